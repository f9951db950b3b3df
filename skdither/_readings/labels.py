"""How the readings' dither, counts, times, groups and settings are matched to them.

What has labels is aligned on them, what has none goes by position, and what has a unit is converted. Only the labels
that the caller gave count. Converting a polars column makes up an index, which is never aligned on.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from math import prod
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from skdither._readings.conversion import as_pandas_or_numpy, computed, has_index, numeric_array, unwrap
from skdither._readings.records import warn
from skdither._readings.units import Unit, in_unit, is_data_array, unit_of
from skdither._stored import Stored
from skdither._types import Array
from skdither.theory import as_numbers

# Along one axis. ``own`` are a companion's labels and ``wanted`` are the readings'; either may be None.

_CURE = "Label it like the readings, or pass an array in their order."


def is_numbered(labels: pd.Index) -> bool:
    """Whether they are 0, 1, 2 and so on, which pandas makes up when it is given none."""
    return bool(labels.equals(pd.RangeIndex(len(labels))))


def index_levels(index: pd.Index) -> list[pd.Index]:
    """In order. Asked for level 0, pandas would give the one that is *named* 0, as a column without a header is."""
    unnamed = index.set_names([None] * index.nlevels)
    return [unnamed.get_level_values(place).rename(name) for place, name in enumerate(index.names)]


def order_of(
    name: str, own: pd.Index | None, wanted: pd.Index | None, entry: Literal["row", "column"], strict: bool = False
) -> Array | None:
    """The places to take from the companion, if all labels are found; or None, to use it by position.

    Position is refused or warned of where the labels speak against it. With ``strict``, both are known to label the
    same thing, so position never stands in.
    """
    if own is None or wanted is None or own.equals(wanted):
        return None
    match = Match(own, wanted)
    if match.is_complete and (strict or not match.may_be_chance):
        return match.places
    if is_numbered(own) and not strict and not match.may_be_chance:
        return None

    fault = match.fault(name, entry)
    are_both_given = not is_numbered(own) and not is_numbered(wanted)
    if strict or len(own) != len(wanted) or (match.is_out_of_place and are_both_given):
        raise ValueError(f"{fault}. {_CURE}")
    # A companion's columns often have names of their own, such as "dither_a" beside "a". Its rows do not.
    if match.is_out_of_place or (entry == "row" and are_both_given):
        warn(f"{fault}, so it is used by position. {_CURE}")
    return None


class Match:
    """How two sets of labels overlap."""

    def __init__(self, own: pd.Index, wanted: pd.Index) -> None:
        self._own = own
        self._wanted = _levels_named_in(own, wanted)
        # Equal labels get equal codes. If the companion's are distinct, their codes are their places.
        codes = own.append(self._wanted).factorize(use_na_sentinel=False)[0]
        self._own_codes = codes[: len(own)]
        self.places = codes[len(own) :]
        self._is_found = self.places <= self._own_codes.max(initial=-1)

    @property
    def is_complete(self) -> bool:
        return bool(self._own.is_unique and self._is_found.all())

    @property
    def may_be_chance(self) -> bool:
        """Tables that were put end to end repeat their numbers, and all of those are found in a numbered companion."""
        same_length = len(self._own) == len(self._wanted)
        return self.is_complete and same_length and is_numbered(self._own) and not self._wanted.is_unique

    @property
    def is_out_of_place(self) -> bool:
        """Whether a label that both have stands in different places, given that they are equally long."""
        return bool((self._is_found & (self.places != self._own_codes)).any())

    def fault(self, name: str, entry: str) -> str:
        if self._is_found.all():
            return f"{name} cannot be matched to the readings by label, since some labels are repeated"
        first = np.flatnonzero(~self._is_found)[:1]
        return f"{name} has no {entry} {self._wanted[first].tolist()[0]!r}"


def _levels_named_in(own: pd.Index, wanted: pd.Index) -> pd.Index:
    """A companion may have the readings' levels in another order, or only some, such as the time without the sensor."""
    if wanted.nlevels == 1 or None in own.names or not set(own.names) <= set(wanted.names):
        return wanted
    levels = [wanted.get_level_values(name) for name in own.names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


# Companions, which have a value for each reading. After :meth:`Source.beside`, nothing looks at their labels again.


@dataclass(frozen=True)
class Source:
    """Something that the caller passed, with what it says of itself."""

    container: Any
    """As :func:`as_pandas_or_numpy` gives it, and so still with its units and coordinates."""
    data: Any
    """As :func:`unwrap` gives it."""
    unit: Unit
    indexes: tuple[pd.Index | None, ...]
    """The labels along each axis, but none that were made up in converting it. Empty for a bare array."""
    dims: tuple[Hashable, ...]
    """The names of those axes."""
    along: int = 0
    """The axis along which one quantity's readings lie."""

    @classmethod
    def of(cls, given: Any, name: str = "readings", unit: Unit = None, *, position: bool = False) -> Self:
        """Numbers. If they have a unit and ``unit`` is given, they are converted to that, as in :func:`in_unit`."""
        if isinstance(given, cls):
            return given
        container = as_pandas_or_numpy(given)
        converted = container if unit is None else in_unit(name, container, unit, position=position)
        data, own_unit = unwrap(converted, name)
        return cls(container, data, unit or own_unit, *_axes_of(data, has_index(given)))

    @classmethod
    def of_labels(cls, given: Any) -> Self:
        """Labels, which need not be searched for a unit."""
        container = computed(as_pandas_or_numpy(given))
        return cls(container, container, None, *_axes_of(container, has_index(given)))

    @property
    def rows(self) -> pd.Index | None:
        return self.indexes[self.along] if self.indexes else None

    @property
    def was_transposed(self) -> bool:
        """In making a table of a DataArray."""
        return is_data_array(self.container) and self.container.dims != self.dims

    def as_table(self) -> Self:
        """A DataArray of one or two dimensions as a pandas object, with its readings down the rows."""
        if not is_data_array(self.data):
            return self
        order = slice(None, None, -1 if self.along else 1)
        table = computed(self.data).transpose(*self.dims[order]).to_pandas()
        return replace(self, data=table, indexes=self.indexes[order], dims=self.dims[order], along=0)

    def has_column(self, label: Any) -> bool:
        return isinstance(self.data, pd.DataFrame) and pd.api.types.is_hashable(label) and label in self.data.columns

    def without(self, labels: Collection[Any]) -> Self:
        """Less those of its columns that have another use. Any other ``labels`` are passed over."""
        columns = [label for label in labels if self.has_column(label)]
        if not columns:
            return self
        table = self.data.drop(columns=columns)
        unit = self.unit
        if isinstance(unit, dict):
            unit = {label: each for label, each in unit.items() if label not in columns} or None
        return replace(self, data=table, unit=unit, indexes=(self.indexes[0], table.columns))

    def named(self, name: str, label: str) -> Any:
        """The column, level of the index, or coordinate that a companion names. It is in the readings' order."""
        if self.has_column(label):
            return self.data[label]
        if isinstance(self.data, pd.Series | pd.DataFrame) and label in self.data.index.names:
            return self.data.index.get_level_values(label)
        if is_data_array(self.container) and label in self.container.coords:
            return self.beside(name, Source.of_labels(self.container[label]))
        columns = f" The columns are {list(self.data.columns)}." if isinstance(self.data, pd.DataFrame) else ""
        raise ValueError(f"{name}={label!r} is not a column of the readings.{columns}")

    def beside(self, name: str, companion: "Source") -> Any:
        """The companion's data, laid out so that it goes with these readings by position."""
        axes = self._axes_for(name, companion)
        data = companion.data
        if axes is None:
            return _without_labels(data) if is_data_array(data) else data
        strict = is_data_array(data) and is_data_array(self.container)
        for own_axis, own in enumerate(companion.indexes):
            axis = axes[own_axis]
            order = order_of(name, own, self.indexes[axis], "row" if axis == self.along else "column", strict)
            if order is not None:
                data = data[{data.dims[own_axis]: order}] if is_data_array(data) else data.take(order, axis=own_axis)
        if is_data_array(data):
            return self._spread(name, data, axes)
        return data.T if axes == (1, 0) else data

    def _axes_for(self, name: str, companion: "Source") -> tuple[int, ...] | None:
        """For each of the companion's axes, the one of ours that it lies along. None if only shapes can tell."""
        data = companion.data
        if not self.indexes:
            return None
        has_our_names = None not in companion.dims and set(companion.dims) <= set(self.dims)
        # Only a DataArray can be spread over the axes that it lacks.
        is_whole_table = len(set(companion.dims)) == len(self.dims) == 2
        if has_our_names and (is_data_array(data) or is_whole_table):
            return tuple(self.dims.index(dim) for dim in companion.dims)
        if len(companion.indexes) == 1:
            return (self.along,)
        if is_data_array(data) and is_data_array(self.container):
            raise ValueError(
                f"{name} must have the dimensions of the readings, {self.container.dims}; got {data.dims}."
            )
        if self.was_transposed and getattr(data, "shape", None) == self.container.shape:
            return (1, 0)
        return tuple(range(len(self.dims))) if len(companion.indexes) == len(self.dims) else None

    def _spread(self, name: str, array: Any, axes: tuple[int, ...]) -> Any:
        """A DataArray as a bare array of our shape; or if it lies along the readings, as a sequence."""
        import xarray

        if axes == (self.along,):
            return _without_labels(array)
        numbered = xarray.Variable(axes, array.data)
        try:
            return numbered.set_dims(dict(enumerate(np.shape(self.data)))).data
        except ValueError as error:
            raise ValueError(f"{name} must fit the readings' shape, {self.data.shape}; got {array.shape}.") from error


def _without_labels(array: Any) -> Any:
    """A DataArray's values in memory. A sequence keeps its name, which will name the groups or the times."""
    values = computed(array).data
    return pd.Series(values, name=array.name) if array.ndim == 1 else values


def as_sequence(source: Source, name: str) -> Source:
    """A table of one column as that column, since scikit-learn's users keep a single feature so."""
    data = source.data if source.indexes else numeric_array(source.data, name)
    if data.ndim != 2 or data.shape[1] != 1:
        return replace(source, data=data)
    column = data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]
    return replace(source, data=column, indexes=source.indexes[:1], dims=source.dims[:1])


def _axes_of(data: Any, has_row_labels: bool) -> tuple[tuple[pd.Index | None, ...], tuple[Hashable, ...]]:
    """The labels along each axis, and its name."""
    if is_data_array(data):
        return tuple(data.indexes.get(dim) for dim in data.dims), data.dims
    if isinstance(data, pd.Series | pd.DataFrame):
        rows = data.index if has_row_labels else None
        return (rows, *data.axes[1:]), tuple(axis.name for axis in data.axes)
    return (), ()


# Settings, which have one for each quantity.


@dataclass(frozen=True)
class Labels(Stored):
    """The shape of the quantities, and what they are called."""

    shape: tuple[int, ...]
    axes: tuple[pd.Index, ...] = ()
    """Labels along each axis of ``shape``, if the data had any."""
    unit: Unit = None
    column: Any = None
    """The name of the one column that all the quantities come from."""

    @classmethod
    def of_settings(cls, size: int, *settings: Any) -> "Labels":
        """For use before there are readings: the unit of the first setting, and the first labels among them."""
        axes = [pd.Index(list(each.keys())) for each in settings if isinstance(each, dict | pd.Series)]
        axes = [axis for axis in axes if len(axis) == size and not is_numbered(axis)]
        return cls((size,), tuple(axes[:1]), unit_of(settings[0]))

    @cached_property
    def flat(self) -> pd.Index:
        return flat_labels(self.axes)

    def match(self, name: str, value: Any, *, position: bool = False) -> Array:
        """A setting in the readings' unit: one number (0-d), or a flat array with one for each quantity."""
        if type(value) in (float, int):
            return as_numbers(name, value)
        setting = in_unit(name, as_pandas_or_numpy(value), self.unit, position=position)
        if is_data_array(setting):
            setting = self._from_data_array(setting)
        elif isinstance(setting, dict):
            setting = pd.Series(setting)
        elif isinstance(setting, pd.Series | pd.DataFrame) and not has_index(value):
            setting = self._by_position(setting)
        if isinstance(setting, pd.Series | pd.DataFrame):
            setting = self._by_label(name, setting)

        array = as_numbers(name, setting)
        if array.ndim == 0:
            return array
        shape = self.shape or (1,)
        if array.shape not in (shape, (prod(shape),)):
            wanted = f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"
            raise ValueError(f"{name} must be one number or one per column ({wanted}); got shape {array.shape}.")
        return array.ravel()

    def order(self, name: str, keys: list[Any]) -> list[Any]:
        """``keys`` in the order of the quantities."""
        places = self.match(name, pd.Series(np.arange(len(keys)), keys))
        return [keys[int(place)] for place in places]

    def _from_data_array(self, array: Any) -> Any:
        """A dimension without a coordinate takes the labels of our axis of that name."""
        if not array.ndim or not self.axes:
            return array
        known = {axis.name: axis for axis in self.axes if axis.name in array.dims and axis.name not in array.coords}
        array = array.assign_coords(known)
        return array.to_series() if array.indexes else array

    def _by_position(self, container: pd.Series | pd.DataFrame) -> Any:
        """For a column or table whose index was made up in converting it."""
        if container.ndim == 1 and len(container) == prod(self.shape):
            return container.to_numpy()
        if self.axes and len(container) == len(self.axes[0]):
            return container.set_axis(self.axes[0])
        return container

    def _by_label(self, name: str, value: pd.Series | pd.DataFrame) -> Any:
        if value.ndim == 2 and len(self.shape) < 2 and 1 in value.shape:
            is_one_row = len(value) == 1 and self.column not in value.columns
            value = value.iloc[0] if is_one_row else value.iloc[:, 0]
        own = flat_labels(tuple(value.axes))
        values = value.to_numpy().ravel()
        if not own.is_unique:
            raise ValueError(f"{name} has repeated labels. Label it like the readings, or pass an array in order.")

        targets = _selections(self.flat, own) if self.axes else []
        found = [values[places] for places in map(own.get_indexer, targets) if (places >= 0).all()]
        if len(found) > 1 and own.nlevels < len(self.axes) and (found[0] != found[1]).any():
            raise ValueError(f"The labels of {name} fit more than one axis. Name its index, or give a DataFrame.")
        if found:
            return found[0]
        if self.column is not None and self.column in own:
            return values[own.get_loc(self.column)]

        # Where our own labels are whole numbers, 0, 1, 2 may be meant as labels too.
        numbered = all(map(is_numbered, value.axes))
        has_no_labels = numbered and all(axis.dtype.kind != "i" for axis in self.axes)
        if self.axes and not has_no_labels:
            best = max(targets or [self.flat], key=lambda target: target.isin(own).mean())
            raise ValueError(
                f"{name} has no value for {best[~best.isin(own)].tolist()[0]!r}. "
                "Label it like the readings, or pass an array in their order."
            )
        if not numbered and len(values) > 1:
            warn(
                f"{name} has labels but the readings have none, so it is used by position. Pass a DataFrame; "
                "in a Pipeline, keep the labels with set_output(transform='pandas')."
            )
        return value.to_numpy()


def _selections(flat: pd.Index, own: pd.Index) -> list[pd.Index]:
    """Each way to take as many levels from ``flat`` as ``own`` has; only the one, if their names settle it."""
    if own.nlevels == flat.nlevels == 1:
        return [flat]
    orders = list(permutations(range(flat.nlevels), own.nlevels))
    named = [order for order in orders if [flat.names[level] for level in order] == list(own.names) and any(own.names)]
    levels = index_levels(flat)
    selections = ([levels[place] for place in order] for order in named or orders)
    return [pd.MultiIndex.from_arrays(each) if len(each) > 1 else each[0] for each in selections]


def flat_labels(axes: tuple[pd.Index, ...]) -> pd.Index:
    """One label for each combination, the last axis varying fastest."""
    if len(axes) == 1:
        return axes[0]
    places = np.unravel_index(np.arange(prod(map(len, axes))), tuple(map(len, axes)))
    taken = [axis.take(place) for axis, place in zip(axes, places, strict=True)]
    return pd.MultiIndex.from_arrays([level for axis in taken for level in index_levels(axis)])
