"""The quantities in a caller's data: their shape and labels, and the parts in which their readings are kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.blocks.driver import store
from skdither._readings.containers.labels import Labels
from skdither._readings.core.readings import Columns, Readings, Rows, column_name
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
class Quantities:
    """Readings that are at hand. Each part comes with the flat positions of its quantities."""

    labels: Labels
    parts: list[tuple[Any, Any]]
    wrap: Callable[[Array, str], Any] | None = None
    """Puts a named, shaped field into the caller's kind of container, if that is not pandas or NumPy."""
    groups: Groups | None = None
    """If the first axis of ``shape`` counts groups of rows."""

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

    def name(self, column: int) -> str:
        return column_name(self.labels.flat if self.labels.axes else Positions(self.shape), column)

    def apply(
        self,
        function: Callable[..., Any],
        instrument: Rows,
        advance: Callable[[int], object] | None = None,
    ) -> Iterator[tuple[Columns, Any]]:
        """Yield each part's positions and ``function(readings, instrument)``, which gets ``advance`` if given."""
        options = {} if advance is None else {"advance": advance}
        for where, readings in self.parts:
            yield where, function(readings, instrument.select(where), **options)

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
