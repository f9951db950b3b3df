"""Find the quantities in a list, a stack, a table or a long table, with their counts and dither."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.containers.foreign import computed, is_dask
from skdither._readings.containers.labels import Labels
from skdither._readings.containers.matrix import Matrix
from skdither._readings.containers.named_axes import axes_of, dimension_of_readings, way_back
from skdither._readings.containers.numeric import from_frame
from skdither._readings.containers.source import Source, as_sequence
from skdither._readings.containers.units import Unit, is_data_array
from skdither._readings.core.readings import Readings
from skdither._readings.tables.chunked import split_into_chunks
from skdither._readings.tables.grouping import find_groups, split_into_groups
from skdither._readings.tables.quantities import Positions, Quantities
from skdither._readings.tables.stacking import as_lazy_numbers, check_axis, stack


def find_quantities(
    readings: Any, *, counts: Any = None, dither: Any = None, axis: int = 0, by: Any = None, dim: Any = None
) -> Quantities:
    source = Source.of(readings)
    if by is None:
        return side_by_side(source, counts, dither, axis=axis, dim=dim)

    if is_data_array(source.data) and source.data.ndim in (1, 2):
        along = source.dims[0] if dim is None else dimension_of_readings(source.data, dim, axis)
        source = replace(source, along=source.dims.index(along)).as_table()
    if axis != 0 or is_dask(source.data) or np.ndim(source.data) not in (1, 2):
        raise ValueError("by groups the rows of a table or list in memory. Leave axis at 0, or reshape the readings.")
    groups, table = find_groups(source, by)
    return split_into_groups(side_by_side(table, counts, dither), groups)


def side_by_side(
    source: Source, counts: Any, dither: Any, *, axis: int = 0, dim: Any = None, in_memory: bool = False
) -> Quantities:
    """A quantity for each place across the ``axis``. Those ``in_memory`` come in one part."""
    readings = source.without([each for each in (counts, dither) if isinstance(each, str)])
    if not readings.indexes:
        readings = replace(readings, data=as_lazy_numbers(readings.data, "readings"))
    counted = Source.of(None if isinstance(counts, str) else counts, "counts")

    # Many histograms may share one list of readings. Their counts then have the shape and the labels.
    if len(counted.indexes) > len(readings.indexes) and counted.data.ndim >= readings.data.ndim:
        leader = _along(counted, axis, dim)
        values = leader.beside("readings", readings)
        weights = _bare(counted.data)
    else:
        leader = _along(readings, axis, dim)
        values = _bare(readings.data)
        weights = leader.beside("counts", counted)

    with_named_columns = replace(source, along=leader.along)
    if isinstance(counts, str):
        weights = with_named_columns.named("counts", counts)
    if isinstance(dither, str):
        added = _named_dither(with_named_columns, dither, readings.unit)
    else:
        added = _dither(leader, dither, readings.unit)
    if in_memory or isinstance(values, pd.DataFrame):
        weights = computed(weights)
        added = computed(added)

    column = readings.data.name if isinstance(readings.data, pd.Series) else None
    found = _stacked(values, weights, added, leader.along if leader.indexes else axis, _other_axes(leader), column)
    found = replace(found, labels=replace(found.labels, unit=readings.unit))
    if is_data_array(leader.data):
        return replace(found, wrap=way_back(leader.data, leader.dims[leader.along], as_data_arrays=dim is not None))
    return found


def dither_beside(matrix: Matrix, dither: Any) -> Any:
    """An estimator's dither, laid out as the values of the matrix's readings are."""
    added = computed(_dither(matrix.source, dither, matrix.labels.unit, may_be_a_column=True))
    # Only the shape of the readings is needed here.
    like_readings = np.broadcast_to(0.0, matrix.data.shape)
    return stack(0, like_readings, None, added)[2]


def _along(source: Source, axis: int, dim: Any) -> Source:
    """With the axis on which its readings lie. That of a bare array is checked once the counts' shape is known."""
    if is_data_array(source.data):
        return replace(source, along=source.dims.index(dimension_of_readings(source.data, dim, axis)))
    if dim is not None:
        raise ValueError(f"dim={dim!r} names an axis of an xarray DataArray. For other readings, give axis.")
    if not source.indexes:
        return source
    check_axis(axis, len(source.indexes))
    return replace(source, along=axis % len(source.indexes))


def _bare(data: Any) -> Any:
    return data.data if is_data_array(data) else data


def _other_axes(source: Source) -> tuple[pd.Index, ...]:
    """The labels of the quantities."""
    if is_data_array(source.data):
        return axes_of(source.data, [dim for axis, dim in enumerate(source.dims) if axis != source.along])
    return (source.data.axes[1 - source.along],) if isinstance(source.data, pd.DataFrame) else ()


def _dither(readings: Source, dither: Any, unit: Unit, may_be_a_column: bool = False) -> Any:
    """Beside the readings, and in their ``unit``."""
    given = Source.of(dither, "dither", unit)
    if unit is None and given.unit is not None:
        raise ValueError(f"dither is in {given.unit}, but the readings have no unit. Give both with one, or neither.")
    return readings.beside("dither", as_sequence(given, "dither") if may_be_a_column else given)


def _named_dither(table: Source, label: str, unit: Unit) -> Any:
    """Beside bare codes, such a column keeps its own unit, and ``dither_gain`` says what that adds."""
    has_unit = isinstance(table.unit, dict) and label in table.unit
    if has_unit and unit is not None:
        return _dither(table, table.twin[label], unit)
    return table.named("dither", label)


def _stacked(readings: Any, counts: Any, dither: Any, axis: int, axes: tuple[pd.Index, ...], column: Any) -> Quantities:
    """The three go together by position. ``axes`` label the quantities, and ``column`` names a lone one."""
    offset = None
    if isinstance(readings, pd.DataFrame):
        found = from_frame(readings.T if axis else readings)
        readings = found.values if axis else found.values.T
        offset = found.offset
    values, counts, dither = stack(axis, readings, counts, dither)

    labels = Labels(values.shape[:-1], axes, column=column)
    if is_dask(values):
        return split_into_chunks(values, counts, dither, labels)
    names: Any = axes[0] if len(axes) == 1 else Positions(labels.shape)
    if not labels.shape:
        values, counts, dither = (each if each is None else each[None] for each in (values, counts, dither))
        names = names if column is None else [column]
    return Quantities(labels, [(slice(None), Readings(values, counts, dither, offset, names))])
