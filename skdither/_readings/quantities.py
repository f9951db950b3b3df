"""The quantities in a caller's data: their shape and labels, and the parts in which their readings are kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.readings import Columns, Instrument, column_name
from skdither._types import Array


@dataclass(frozen=True)
class Positions:
    """Names for the columns of an unlabelled stack, or of a piece of it that starts at ``corner``."""

    shape: tuple[int, ...]
    corner: tuple[int, ...] | int = 0

    def __getitem__(self, column: int) -> Any:
        position = tuple(np.add(np.unravel_index(column, self.shape or 1), self.corner).tolist())
        return position if len(position) > 1 else position[0]


@dataclass(frozen=True)
class Quantities:
    """Readings that are at hand. Each part comes with the flat positions of its quantities."""

    shape: tuple[int, ...]
    parts: list[tuple[Any, Any]]
    axes: tuple[pd.Index, ...] = ()
    """Labels along each axis of ``shape``, if the data had any."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def labels(self) -> pd.Index | None:
        return flat_labels(self.axes) if self.axes else None

    def name(self, column: int) -> str:
        return column_name(Positions(self.shape) if self.labels is None else self.labels, column)

    def apply(
        self,
        function: Callable[..., Any],
        instrument: Instrument,
        advance: Callable[[int], object] | None = None,
    ) -> Iterator[tuple[Columns, Any]]:
        """Yield each part's positions and ``function(readings, instrument)``, which gets ``advance`` if given."""
        options = {} if advance is None else {"advance": advance}
        for where, readings in self.parts:
            yield where, function(readings, instrument.select(where), **options)

    def arrange(self, field: Array, name: str) -> Any:
        """Give one value per quantity the form of the data: a scalar, an array, a Series or a DataFrame."""
        shaped = field.reshape(self.shape)
        if len(self.axes) == 2:
            return pd.DataFrame(shaped, *self.axes, copy=True)
        if self.axes:
            return pd.Series(shaped, self.axes[0], name=name, copy=True)
        return shaped if self.shape else shaped.item()


def flat_labels(axes: tuple[pd.Index, ...]) -> pd.Index:
    """One label for each combination, the last axis varying fastest."""
    if len(axes) == 1:
        return axes[0]
    places = np.unravel_index(np.arange(prod(map(len, axes))), tuple(map(len, axes)))
    taken = [axis.take(place) for axis, place in zip(axes, places, strict=True)]
    return pd.MultiIndex.from_arrays([axis.get_level_values(level) for axis in taken for level in range(axis.nlevels)])
