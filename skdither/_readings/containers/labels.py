"""The one rule for settings: a labelled one is matched to the quantities by label, and any other by position."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.containers.alignment import index_levels, is_numbered
from skdither._readings.containers.foreign import as_twin, has_index
from skdither._readings.containers.units import Unit, in_unit, is_data_array, unit_of
from skdither._readings.core.cautions import warn
from skdither._stored import Stored
from skdither._types import Array
from skdither.theory._arguments import as_numbers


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
        setting = in_unit(name, as_twin(value), self.unit, position=position)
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

    def _by_position(self, twin: pd.Series | pd.DataFrame) -> Any:
        """For a column or table whose index was made up in converting it."""
        if twin.ndim == 1 and len(twin) == prod(self.shape):
            return twin.to_numpy()
        if self.axes and len(twin) == len(self.axes[0]):
            return twin.set_axis(self.axes[0])
        return twin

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
