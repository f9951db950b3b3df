"""The quantities in a caller's data: their shape and labels, and the parts in which their readings are kept."""

from collections.abc import Callable, Iterable, Iterator, ValuesView
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from skdither._readings.conversion import numeric_array
from skdither._readings.labels import Labels, Source
from skdither._readings.records import Instrument, Readings, column_name
from skdither._readings.rows import Columns, starts_of, store
from skdither._readings.times import as_clock
from skdither._readings.units import is_data_array, is_instance
from skdither._stored import Stored
from skdither._types import Array, Fields


@dataclass(frozen=True)
class Positions:
    """Names for the columns of an unlabelled stack, or of a piece of it that starts at ``corner``."""

    shape: tuple[int, ...]
    corner: tuple[int, ...] | int = 0

    def __getitem__(self, column: int) -> Any:
        position = tuple(np.add(np.unravel_index(column, self.shape or 1), self.corner).tolist())
        return position if len(position) > 1 else position[0]


@dataclass(frozen=True)
class Groups(Stored):
    keys: pd.Index
    size: Array
    rows: Array
    """Row numbers, group after group, each in the order in which its readings were taken."""

    @property
    def members(self) -> list[Array]:
        """Each group's rows."""
        return np.split(self.rows, np.cumsum(self.size)[:-1])

    @property
    def of_each_row(self) -> Array:
        """The number of each row's group, in the smallest type that holds it."""
        group = np.empty(len(self.rows), np.min_scalar_type(len(self.size)))
        group[self.rows] = np.repeat(np.arange(len(self.size)), self.size)
        return group


@dataclass(frozen=True)
class Timeline:
    """When the rows were read, and the way back for a result that has a value at each."""

    stamps: pd.Index
    """The time of each row, as given; or its number, counted within its group."""
    shaped: Callable[[Array], Any]
    """Gives a field, which has a row for each of the table's columns, the form of the readings."""
    axis: int
    """Of that form, along which the times run."""
    unit: str | None
    """For the attributes of a DataArray's rate, if it is known."""


@dataclass(frozen=True)
class Track:
    """One quantity that moves."""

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
class Quantities:
    """Readings that are at hand. Each part comes with the flat positions of its quantities."""

    labels: Labels
    parts: list[tuple[Any, Any]]
    wrap: Callable[[Array, str], Any] | None = None
    """Puts a named, shaped field into the caller's kind of container, if that is not pandas or NumPy."""
    groups: Groups | None = None
    """If the first axis of ``shape`` counts groups of rows."""
    timeline: Timeline | None = None
    """If the values move."""

    @classmethod
    def of(cls, readings: Readings) -> "Quantities":
        """The columns of one matrix."""
        return cls(Labels((readings.n_columns,)), [(slice(None), readings)])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def n_columns(self) -> int:
        """Of the caller's table. Each group has a quantity in each."""
        return self.size // (1 if self.groups is None else len(self.groups.keys))

    @property
    def readings(self) -> Readings:
        """Where they are all in one part."""
        ((_, readings),) = self.parts
        return readings

    def tracks(self) -> Iterator[Track]:
        assert self.timeline is not None
        clock = as_clock(self.timeline.stamps)
        members = [np.arange(len(clock))] if self.groups is None else self.groups.members
        for where, part in self.parts:
            for column, quantity in enumerate(np.arange(self.size)[where].tolist()):
                group, place = divmod(quantity, self.n_columns)
                rows = members[group]
                own_clock = np.full(part.n_rows, np.nan)
                own_clock[: len(rows)] = clock[rows]
                yield Track(quantity, part, where, column, own_clock, (place, rows))

    def name(self, column: int) -> str:
        return column_name(self.labels.flat if self.labels.axes else Positions(self.shape), column)

    def apply(
        self,
        function: Callable[..., Any],
        instrument: Instrument,
        advance: Callable[[int], object] | None = None,
        among: Array | None = None,
    ) -> Iterator[tuple[Columns, Any]]:
        """For each part, yield the positions of its quantities that are ``among`` some, and what ``function`` gives.

        That takes their readings and instrument, and ``advance`` if there is one.
        """
        options = {} if advance is None else {"advance": advance}
        for where, chosen, readings in self._parts_with(among):
            yield where, function(readings.only(chosen), instrument.select(where), **options)

    def _parts_with(self, among: Array | None) -> Iterator[tuple[Any, Array, Any]]:
        for where, readings in self.parts:
            if among is None:
                yield where, np.asarray(True), readings
            elif (chosen := among[where]).any():
                yield np.flatnonzero(chosen) if isinstance(where, slice) else where[chosen], chosen, readings

    def arrange(self, field: Array, name: str) -> Any:
        """Give one value per quantity the form of the data: a scalar, an array, a Series or a DataFrame."""
        shaped = field.reshape(self.shape)
        axes = self.labels.axes
        if self.wrap is not None:
            return self.wrap(shaped, name)
        if len(axes) == 2:
            return pd.DataFrame(shaped, *axes, copy=True)
        if axes:
            return pd.Series(shaped, axes[0], name=name, copy=True)
        return shaped if self.shape else shaped.item()

    def collect(self, parts: Iterable[tuple[Columns, Fields]]) -> Fields:
        """Join the fields that :meth:`apply` yields."""
        results: Fields = {}
        for where, fields in parts:
            if isinstance(where, slice):
                return fields
            # A part of short groups counts in fewer bits than a later one may need.
            if "count" in fields and fields["count"].dtype.kind == "u":
                fields["count"] = fields["count"].astype(np.int64)
            store(results, fields, where, self.size)
        return results


# Quantities in a Dask array. Functions travel to the chunks, and only their results come back.

_CHUNKS_PER_UPDATE = 16


@dataclass(frozen=True)
class _ChunkedQuantities(Quantities):
    """The readings of each part are delayed."""

    def apply(
        self,
        function: Callable[..., Any],
        instrument: Instrument,
        advance: Callable[[int], object] | None = None,
        among: Array | None = None,
    ) -> Iterator[tuple[Columns, Any]]:
        from dask.base import compute
        from dask.delayed import delayed

        parts = list(self._parts_with(among))
        at_once = len(self.parts) if advance is None else _CHUNKS_PER_UPDATE
        for start in range(0, len(parts), at_once):
            batch = parts[start : start + at_once]
            tasks = []
            for where, chosen, readings in batch:
                # Dask would otherwise take the dataclasses apart in search of further collections.
                work = delayed((function, instrument.select(where), chosen), traverse=False)
                tasks.append(delayed(_call, pure=False)(work, readings))
            for (where, _, _), result in zip(batch, compute(*tasks), strict=True):
                if advance is not None:
                    advance(len(where))
                yield where, result


def _call(work: tuple[Callable[..., Any], Instrument, Array], readings: Readings) -> Any:
    function, instrument, chosen = work
    return function(readings.only(chosen), instrument)


def _as_readings(corner: tuple[int, ...], *arrays: Any) -> Readings:
    values, weights, dither = (each[None] if each is not None and each.ndim == 1 else each for each in arrays)
    return Readings(values, weights, dither, names=Positions(values.shape[:-1], corner or 0))


def split_into_chunks(values: Any, counts: Any, dither: Any, labels: Labels) -> Quantities:
    from dask.array.core import slices_from_chunks
    from dask.delayed import delayed

    if values.numblocks[-1] > 1:
        # A quantity's readings must meet in one chunk, but no chunk need grow beyond the caller's.
        limit = max(prod(values.chunksize), values.shape[-1]) * values.itemsize
        values = values.rechunk((*["auto"] * (values.ndim - 1), -1), block_size_limit=limit)
    pieces = [
        [None] * values.npartitions if each is None else each.rechunk(values.chunks).to_delayed().ravel()
        for each in (values, counts, dither)
    ]
    parts = []
    for box, *arrays in zip(slices_from_chunks(values.chunks), *pieces, strict=True):
        if all(side.stop > side.start for side in box):
            corner = tuple(side.start for side in box[:-1])
            where = np.ravel_multi_index(tuple(np.ogrid[box[:-1]]), labels.shape) if corner else np.zeros(1, np.intp)
            parts.append((np.ravel(where), delayed(_as_readings, pure=False)(corner, *arrays)))
    return _ChunkedQuantities(labels, parts)


# Make each group of a long table's rows a quantity, as ``DataFrame.groupby`` would.


def find_groups(source: Source, by: Any) -> tuple[Groups, Source]:
    """The groups of its rows; and the readings as a table, less the columns that the groups come from."""
    frame = _as_frame(source)
    table = frame.data
    if isinstance(by, Iterator | ValuesView):
        by = list(by)
    is_list = isinstance(by, list) or (isinstance(by, tuple) and by not in table)
    keys = list(by) if is_list else [by]
    # A list may also be a label for each row, which is too long to look through.
    is_long = len(keys) > table.shape[1] + table.index.nlevels
    is_label_for_each_row = is_long and len(keys) == len(table) and is_hashable(keys[0])
    names = []
    if not is_label_for_each_row:
        keys = [_as_key(source, table, key) for key in keys]
        names = [key.name if isinstance(key, pd.Series) else getattr(key, "key", key) for key in keys]
    try:
        groups = _grouped_by(table, keys)
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"by must name columns of the table, or give a label for each of its {len(table)} rows ({error})."
        ) from error
    # A sequence holds the readings, whatever it is called.
    return groups, frame.without(names) if np.ndim(source.data) == 2 else frame


def _as_frame(source: Source) -> Source:
    """A sequence or an array as a table, since only a table can be grouped."""
    data = source.data
    if isinstance(data, pd.DataFrame):
        return source
    if isinstance(data, pd.Series):
        table = data.to_frame()
    else:
        array = numeric_array(data, "readings")
        table = pd.DataFrame(array.tolist() if np.ma.isMaskedArray(array) else array)
    return replace(source, data=table, indexes=(source.rows, None), dims=(table.index.name, None))


def _as_key(source: Source, table: pd.DataFrame, key: Any) -> Any:
    """What ``groupby`` takes. Labels for the rows get the table's own index, so that pandas aligns nothing again."""
    if isinstance(key, str):
        if key in table.columns:
            return _decoded(table[key])
        is_coordinate = (
            is_data_array(source.container) and key in source.container.coords and key not in table.index.names
        )
        if not is_coordinate:
            return key
        key = source.container[key]
    labels = _decoded(source.beside("by", Source.of_labels(key)))
    if np.ma.isMaskedArray(labels):
        # A masked label is a missing one.
        return pd.Series(labels.tolist()).values
    if isinstance(labels, pd.Series):
        return labels.set_axis(table.index) if len(labels) == len(table) else labels.to_numpy()
    return labels


def _decoded(labels: Any) -> Any:
    """pandas 2.2 gives the nulls of an Arrow dictionary column one of its labels."""
    kind: Any = getattr(getattr(labels, "dtype", None), "pyarrow_dtype", None)
    return labels.astype(pd.ArrowDtype(kind.value_type)) if is_instance(kind, "pyarrow", "DictionaryType") else labels


def _grouped_by(table: pd.DataFrame, keys: list[Any]) -> Groups:
    keys = list(keys)
    order = np.arange(len(table))
    bins = None
    for place, key in enumerate(keys):
        if isinstance(key, pd.Grouper) and key.freq is not None:
            keys[place], bins, order = _time_bins(table, key)
    grouped = table.groupby(keys, dropna=False, observed=True)
    group = grouped.ngroup().to_numpy()
    labels = grouped.size().index
    if bins is not None and len(keys) == 1:
        # A bin without a row is a quantity too, as in pandas.
        bins = bins.append(labels[labels.isna()])
        group = bins.get_indexer(labels)[group]
        labels = bins
    rows = order[np.argsort(group[order], kind="stable")]
    return Groups(labels, np.bincount(group, minlength=len(labels)), rows)


def _time_bins(table: pd.DataFrame, grouper: pd.Grouper) -> tuple[pd.Index, pd.Index, Array]:
    """Each row's bin, all bins from the first to the last, and the rows in time order.

    pandas sorts the rows to bin them, and then numbers their groups in that order, not the table's.
    """
    times = pd.Index(table.index.get_level_values(grouper.level or 0) if grouper.key is None else table[grouper.key])
    timed = np.flatnonzero(times.notna())
    timed = timed[times[timed].argsort(kind="stable")]
    size = table.iloc[timed].groupby(grouper).size()
    place = np.full(len(table), -1)
    place[timed] = np.repeat(np.arange(len(size)), size)
    return size.index.take(place, fill_value=pd.NaT), size.index, np.append(timed, np.flatnonzero(times.isna()))


def split_into_groups(columns: Quantities, groups: Groups) -> Quantities:
    """Lay groups of like size side by side, so that one long group does not pad all the others."""
    whole = columns.readings
    one_column = whole.n_columns == 1
    axes = (groups.keys,) if one_column else (groups.keys, whole.names)
    labels = Labels(tuple(map(len, axes)), axes, columns.labels.unit, whole.names[0] if one_column else None)

    size_class = np.ceil(np.log2(np.maximum(groups.size, 1)))
    parts = []
    for each in np.unique(size_class):
        members = np.flatnonzero(size_class == each)
        where = (members * whole.n_columns + np.arange(whole.n_columns)[:, None]).ravel()
        parts.append((where, replace(_padded(whole, groups, members), names=labels.flat[where])))
    return Quantities(labels, parts, groups=groups)


def _padded(whole: Readings, groups: Groups, members: Array) -> Readings:
    """Each column's readings in each of those groups. The shorter groups are filled up with masked ones."""
    size = groups.size[members, None]
    place = np.arange(max(size.max(), 1))
    rows = groups.rows[starts_of(groups.size)[members, None] + np.minimum(place, size - 1)]
    is_padding = np.broadcast_to(place >= size, (whole.n_columns, *rows.shape))
    return Readings(
        np.ma.masked_where(is_padding, whole.values[:, rows]),
        weights=None if whole.weights is None else whole.weights[:, rows],
        dither=None if whole.dither is None else whole.dither[:, rows],
        offset=None if whole.offset is None else whole.offset.repeat(len(members)),
    )
