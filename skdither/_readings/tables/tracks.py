"""The quantities of a value that moves: which rows each one has, at what times, and the way back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.containers.foreign import computed
from skdither._readings.containers.named_axes import dimension_of_time, relabelled, unit_of_times
from skdither._readings.containers.numeric import numeric_array
from skdither._readings.containers.source import Source
from skdither._readings.containers.units import is_data_array
from skdither._readings.core.ragged import runs
from skdither._readings.core.readings import Readings
from skdither._readings.tables.arranging import side_by_side
from skdither._readings.tables.grouping import find_groups, split_into_groups
from skdither._readings.tables.quantities import Quantities
from skdither._readings.tables.times import as_clock
from skdither._readings.tables.timing import find_times
from skdither._types import Array


@dataclass(frozen=True)
class Track:
    """One quantity."""

    quantity: int
    part: Readings
    where: Any
    """The positions of the part's quantities."""
    column: int
    """Its own place in the part."""
    clock: Array
    """NaN where a reading has no time, and for the part's padding."""
    cells: tuple[int, Array]
    """The column of the caller's table that it is in, and its rows there."""


@dataclass(frozen=True)
class Tracks:
    quantities: Quantities
    stamps: pd.Index
    """The time of each row, as given; or its number, counted within its group."""
    shaped: Callable[[Array], Any]
    """Gives a field, which has a row for each of the table's columns, the form of the readings."""
    axis: int = 0
    """Of that form, along which the times run."""
    time_unit: str | None = None
    """For the attributes of a DataArray's rate, if it is known."""

    @property
    def n_columns(self) -> int:
        groups = self.quantities.groups
        return self.quantities.size // (1 if groups is None else len(groups.keys))

    def __iter__(self) -> Iterator[Track]:
        clock = as_clock(self.stamps)
        groups = self.quantities.groups
        members = [np.arange(len(clock))] if groups is None else groups.members
        for where, part in self.quantities.parts:
            for column, quantity in enumerate(np.arange(self.quantities.size)[where].tolist()):
                group, place = divmod(quantity, self.n_columns)
                rows = members[group]
                own_clock = np.full(part.n_rows, np.nan)
                own_clock[: len(rows)] = clock[rows]
                yield Track(quantity, part, where, column, own_clock, (place, rows))


def find_tracks(readings: Any, *, times: Any, dither: Any, by: Any, dim: Any) -> Tracks:
    source = Source.of(readings)
    if not is_data_array(source.data):
        if dim is not None:
            raise ValueError(f"dim={dim!r} names an axis of an xarray DataArray. Other readings run down the rows.")
        return _of_table(source, times, dither, by)

    along = dimension_of_time(source.data, dim, times)
    source = replace(source, data=computed(source.data), along=source.dims.index(along))
    if dim is not None and by is None:
        return _of_data_array(source, times, dither)
    if source.data.ndim > 2:
        raise ValueError(f"readings has {source.data.ndim} dimensions. Give dim={along!r}, and no by.")
    tracks = _of_table(source.as_table(), times, dither, by)
    if source.along == 0:
        return tracks
    return replace(tracks, shaped=lambda field: tracks.shaped(field).T, axis=1)


def _of_data_array(source: Source, times: Any, dither: Any) -> Tracks:
    array, axis = source.data, source.along
    quantities = side_by_side(source, None, dither, dim=array.dims[axis], in_memory=True)
    n_rows = array.shape[axis]
    stamps = find_times(source, times, np.zeros(n_rows, int), ()).stamps

    def shaped(field: Array) -> Any:
        return relabelled(np.moveaxis(field.reshape(*quantities.shape, -1), -1, axis), array)

    time_unit = unit_of_times(stamps, times, array)
    return Tracks(quantities, pd.RangeIndex(n_rows) if stamps is None else stamps, shaped, axis, time_unit)


def _of_table(source: Source, times: Any, dither: Any, by: Any) -> Tracks:
    if not source.indexes:
        source = replace(source, data=_checked_array(source.data))
    readings = source.data
    groups, table = (None, source) if by is None else find_groups(source, by)
    group = np.zeros(len(readings), int) if groups is None else groups.of_each_row
    # Times that were only binned to make the groups, as by a Grouper, are still the times.
    keys = set(filter(pd.api.types.is_hashable, by if isinstance(by, list | tuple) else [by]))
    timing = find_times(source, times, group, keys)

    table = table.without([timing.column])
    if isinstance(table.data, pd.DataFrame):
        _refuse_labels(table.data)
    quantities = side_by_side(table, None, dither, in_memory=True)
    columns = quantities.labels.axes
    numbers = pd.RangeIndex(len(readings))
    if groups is not None:
        quantities = split_into_groups(quantities, groups)
        _, place_in_group = runs(groups.size)
        numbers = pd.Index(place_in_group[np.argsort(groups.rows)], name="reading number")

    def shaped(field: Array) -> Any:
        if isinstance(readings, pd.DataFrame):
            return pd.DataFrame(field.T, readings.index, *columns)
        if isinstance(readings, pd.Series):
            return pd.Series(field[0], readings.index, name=readings.name)
        return field.T if readings.ndim == 2 else field[0]

    return Tracks(quantities, numbers if timing.stamps is None else timing.stamps, shaped)


def _checked_array(readings: Any) -> Array:
    array = numeric_array(readings, "readings")
    if not array.ndim:
        raise ValueError("readings must be a sequence of readings, not a single value.")
    if array.ndim > 2:
        raise ValueError("readings must be a sequence or a table. Reshape a stack to (readings, quantities).")
    return array


def _refuse_labels(table: pd.DataFrame) -> None:
    for label, column in table.items():
        is_text = column.dtype.kind in "OU" and pd.api.types.infer_dtype(column.dropna().astype(object)) == "string"
        if is_text and pd.to_numeric(column.astype(object), errors="coerce").isna().all():
            raise ValueError(
                f"Column {label!r} holds the text {column.dropna().iloc[0]!r}. "
                f"If it names the sensors, pass by={label!r}; otherwise leave it out."
            )
