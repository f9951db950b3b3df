"""The one way in: from whatever the caller gave, to one record of readings and labels.

The container becomes pandas or NumPy, and its unit is noted. Its rows get their groups and times. The counts and the
dither are matched to the readings, and all three become views with each quantity's readings along the last axis.

tests/readings/test_companions.py tries each container with each companion and entry point. Add any new one there.
"""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.conversion import computed, from_frame, is_bare, is_dask, is_stored, numeric_array, transposed
from skdither._readings.labels import Labels, Source
from skdither._readings.named_axes import (
    axes_of,
    dimension_of_readings,
    dimension_of_time,
    relabelled,
    unit_of_times,
    way_back,
)
from skdither._readings.quantities import (
    Groups,
    Positions,
    Quantities,
    Timeline,
    find_groups,
    split_into_chunks,
    split_into_groups,
)
from skdither._readings.records import Readings
from skdither._readings.rows import runs
from skdither._readings.times import Timing, find_times
from skdither._readings.units import Unit, is_data_array
from skdither._types import Array


def take_in(
    readings: Any,
    *,
    counts: Any = None,
    dither: Any = None,
    by: Any = None,
    axis: int = 0,
    dim: Any = None,
    moves: bool = False,
    times: Any = None,
    in_memory: bool = False,
) -> Quantities:
    """The record of a value that ``moves`` also has a timeline. That, and one ``in_memory``, has no lazy part."""
    if dim is None and by is None and not moves and all(map(is_bare, (readings, counts, dither))):
        return _stacked(readings, counts, dither, axis, axes=(), column=None)
    source = Source.of(readings)
    if moves:
        source = _along_time(source, times, by, dim)
    elif by is not None:
        source = _as_long_table(source, axis, dim)
    if (moves or by is not None) and not is_data_array(source.data):
        # That dimension now runs down the rows.
        dim = None

    groups, table = (None, source) if by is None else find_groups(source, by)
    timing = Timing()
    if moves:
        timing = _times_of_rows(source, times, by, groups)
        table = table.without([timing.column])
        _refuse_labels(table.data)

    columns = _side_by_side(table, counts, dither, axis, dim, in_memory or moves)
    quantities = columns if groups is None else split_into_groups(columns, groups)
    if not moves:
        return quantities
    return replace(quantities, timeline=_timeline(source, columns.labels, groups, timing.stamps, times))


def _as_long_table(source: Source, axis: int, dim: Any) -> Source:
    if is_data_array(source.data) and source.data.ndim in (1, 2):
        along = source.dims[0] if dim is None else dimension_of_readings(source.data, dim, axis)
        source = replace(source, along=source.dims.index(along)).as_table()
    if axis != 0 or is_dask(source.data) or np.ndim(source.data) not in (1, 2):
        raise ValueError("by groups the rows of a table or list in memory. Leave axis at 0, or reshape the readings.")
    return source


# The readings beside their counts and dither, matched by label.


def _side_by_side(source: Source, counts: Any, dither: Any, axis: int, dim: Any, in_memory: bool) -> Quantities:
    """A quantity for each place across the ``axis``."""
    readings = source.without([each for each in (counts, dither) if isinstance(each, str)])
    if not readings.indexes:
        readings = replace(readings, data=_as_lazy_numbers(readings.data, "readings"))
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


def _along(source: Source, axis: int, dim: Any) -> Source:
    """With the axis on which its readings lie. That of a bare array is checked once the counts' shape is known."""
    if is_data_array(source.data):
        return replace(source, along=source.dims.index(dimension_of_readings(source.data, dim, axis)))
    if dim is not None:
        raise ValueError(f"dim={dim!r} names an axis of an xarray DataArray. For other readings, give axis.")
    if not source.indexes:
        return source
    _check_axis(axis, len(source.indexes))
    return replace(source, along=axis % len(source.indexes))


def _bare(data: Any) -> Any:
    return data.data if is_data_array(data) else data


def _other_axes(source: Source) -> tuple[pd.Index, ...]:
    """The labels of the quantities."""
    if is_data_array(source.data):
        return axes_of(source.data, [dim for axis, dim in enumerate(source.dims) if axis != source.along])
    return (source.data.axes[1 - source.along],) if isinstance(source.data, pd.DataFrame) else ()


def _dither(readings: Source, dither: Any, unit: Unit) -> Any:
    """Beside the readings, and in their ``unit``."""
    given = Source.of(dither, "dither", unit)
    if unit is None and given.unit is not None:
        raise ValueError(f"dither is in {given.unit}, but the readings have no unit. Give both with one, or neither.")
    return readings.beside("dither", given)


def _named_dither(table: Source, label: str, unit: Unit) -> Any:
    """Beside bare codes, such a column keeps its own unit, and ``dither_gain`` says what that adds."""
    has_unit = isinstance(table.unit, dict) and label in table.unit
    if has_unit and unit is not None:
        return _dither(table, table.container[label], unit)
    return table.named("dither", label)


def _stacked(readings: Any, counts: Any, dither: Any, axis: int, axes: tuple[pd.Index, ...], column: Any) -> Quantities:
    """The three go together by position. ``axes`` label the quantities, and ``column`` names a lone one."""
    offset = None
    if isinstance(readings, pd.DataFrame):
        found = from_frame(readings.T if axis else readings)
        readings = found.values if axis else found.values.T
        offset = found.offset
    values, counts, dither = _stack(axis, readings, counts, dither)

    labels = Labels(values.shape[:-1], axes, column=column)
    if is_dask(values):
        return split_into_chunks(values, counts, dither, labels)
    names: Any = axes[0] if len(axes) == 1 else Positions(labels.shape)
    if not labels.shape:
        values, counts, dither = (each if each is None else each[None] for each in (values, counts, dither))
        names = names if column is None else [column]
    return Quantities(labels, [(slice(None), Readings(values, counts, dither, offset, names))])


# The three as views of one shape. Only their positions matter here.


def _check_axis(axis: Any, n_axes: int) -> None:
    if not (isinstance(axis, Integral) and -n_axes <= int(axis) < n_axes):
        raise ValueError(f"axis must be an integer from {-n_axes} to {n_axes - 1} for these readings; got {axis!r}.")


def _as_lazy_numbers(data: Any, name: str) -> Any:
    """As :func:`numeric_array`, except that a Dask array or a stored stack is not read yet."""
    if is_stored(data) and data.ndim > 1:
        return data
    if is_dask(data):
        # An empty array of its type is refused as the whole would be.
        numeric_array(np.empty(0, data.dtype), name)
        if np.isnan(data.shape).any():
            raise ValueError(f"{name} has chunks of unknown size. Call .compute_chunk_sizes() on it first.")
        return data / np.timedelta64(1, "s") if data.dtype.kind == "m" else data
    if isinstance(data, pd.DataFrame):
        found = from_frame(data)
        return (found.values if found.offset is None else found.values + found.offset[:, None]).T
    return numeric_array(data, name)


def _stack(axis: int, readings: Any, counts: Any, dither: Any) -> list[Any]:
    """The three, with ``axis`` last. A 1-D array lies along ``axis`` and serves every quantity."""
    arrays = {"readings": _as_lazy_numbers(readings, "readings")}
    for name, companion in (("counts", counts), ("dither", dither)):
        if companion is not None:
            arrays[name] = _as_lazy_numbers(companion, name)
    shape = _shape_of_all(arrays["readings"], arrays.get("counts"))
    _check_axis(axis, len(shape))
    last = axis % len(shape)
    order = [each for each in range(len(shape)) if each != last] + [last]
    final_shape = tuple(shape[each] for each in order)

    is_lazy = any(map(is_dask, arrays.values()))
    for name, array in arrays.items():
        if array.shape not in (shape, (shape[axis],)):
            raise ValueError(
                f"{name} must have shape {shape}, or length {shape[axis]} to serve every quantity; got {array.shape}."
            )
        if is_lazy and not is_dask(array):
            from dask.array import from_array

            array = from_array(array)
        arrays[name] = transposed(array, order) if array.shape == shape else _repeated(array, final_shape)
    return [arrays.get(name) for name in ("readings", "counts", "dither")]


def _shape_of_all(readings: Any, counts: Any) -> tuple[int, ...]:
    """That of the readings, or of many histograms that share them."""
    are_histograms = readings.ndim == 1 and counts is not None and counts.ndim > 1
    shape: tuple[int, ...] = counts.shape if are_histograms else readings.shape
    if not shape:
        raise ValueError("readings must be a sequence of repeated readings, not a single value.")
    if 0 in shape:
        raise ValueError(f"readings is empty (shape {shape}). Give at least one reading.")
    return shape


def _repeated(array: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.masked_array(np.broadcast_to(array.data, shape), np.broadcast_to(np.ma.getmaskarray(array), shape))
    return np.broadcast_to(array, shape)


# The times of a value that moves.


def _along_time(source: Source, times: Any, by: Any, dim: Any) -> Source:
    """In memory, with its times down the rows. Only a DataArray whose ``dim`` is given may keep them elsewhere."""
    if not is_data_array(source.data):
        if dim is not None:
            raise ValueError(f"dim={dim!r} names an axis of an xarray DataArray. Other readings run down the rows.")
        return source if source.indexes else replace(source, data=_checked_array(source.data))
    along = dimension_of_time(source.data, dim, times)
    source = replace(source, data=computed(source.data), along=source.dims.index(along))
    if dim is not None and by is None:
        return source
    if source.data.ndim > 2:
        raise ValueError(f"readings has {source.data.ndim} dimensions. Give dim={along!r}, and no by.")
    return source.as_table()


def _times_of_rows(source: Source, times: Any, by: Any, groups: Groups | None) -> Timing:
    group = np.zeros(source.data.shape[source.along], int) if groups is None else groups.of_each_row
    # Times that were only binned to make the groups, as by a Grouper, are still the times.
    keys = set(filter(pd.api.types.is_hashable, by if isinstance(by, list | tuple) else [by]))
    return find_times(source, times, group, keys)


def _timeline(source: Source, columns: Labels, groups: Groups | None, stamps: pd.Index | None, times: Any) -> Timeline:
    """``columns`` label those of the readings. The ``stamps``, if there are any, came from ``times``."""
    readings = source.data
    numbers = pd.RangeIndex(readings.shape[source.along])
    if groups is not None:
        _, place_in_group = runs(groups.size)
        numbers = pd.Index(place_in_group[np.argsort(groups.rows)], name="reading number")
    axis = 1 if source.was_transposed else source.along

    def shaped(field: Array) -> Any:
        if is_data_array(readings):
            return relabelled(np.moveaxis(field.reshape(*columns.shape, -1), -1, axis), readings)
        if isinstance(readings, pd.DataFrame):
            table = pd.DataFrame(field.T, readings.index, *columns.axes)
            return table.T if axis else table
        if isinstance(readings, pd.Series):
            return pd.Series(field[0], readings.index, name=readings.name)
        return field.T if readings.ndim == 2 else field[0]

    unit = unit_of_times(stamps, times, readings) if is_data_array(readings) else None
    return Timeline(numbers if stamps is None else stamps, shaped, axis, unit)


def _checked_array(readings: Any) -> Array:
    array = numeric_array(readings, "readings")
    if not array.ndim:
        raise ValueError("readings must be a sequence of readings, not a single value.")
    if array.ndim > 2:
        raise ValueError("readings must be a sequence or a table. Reshape a stack to (readings, quantities).")
    return array


def _refuse_labels(table: Any) -> None:
    for label, column in table.items() if isinstance(table, pd.DataFrame) else ():
        is_text = column.dtype.kind in "OU" and pd.api.types.infer_dtype(column.dropna().astype(object)) == "string"
        if is_text and pd.to_numeric(column.astype(object), errors="coerce").isna().all():
            raise ValueError(
                f"Column {label!r} holds the text {column.dropna().iloc[0]!r}. "
                f"If it names the sensors, pass by={label!r}; otherwise leave it out."
            )
