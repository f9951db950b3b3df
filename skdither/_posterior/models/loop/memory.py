"""A fixed number of weighted points that stands for any number of readings.

When it is full, the two neighbours whose merging loses the least variance become one (Ward, 1963). That loss is
w₁w₂(x₁ − x₂)²/(w₁ + w₂). See "The closed loop" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._readings.core.block import HALF_STEP
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Rows
from skdither._stored import Stored
from skdither._types import Array

SIZE = 48
"""With this many, 1,000 readings mostly give the exact estimate to a hundredth of a standard error."""
_NEVER = 1e200
"""A cost of merging that any other pair undercuts."""


@dataclass(frozen=True)
class Memory(Stored, Rows):
    """One row for each quantity, in rising order and then empty."""

    points: Array
    weights: Array
    sides: Array
    """−1 or +1 for readings at the low or high rail, else 0."""

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(np.zeros((n, SIZE)), np.zeros((n, SIZE)), np.zeros((n, SIZE), np.int8))

    @property
    def count(self) -> Array:
        return self.weights.sum(axis=1)

    @property
    def median(self) -> Array:
        through = np.cumsum(self.weights, axis=1)
        n_below = (through < 0.5 * through[:, -1:]).sum(axis=1)
        return self.points[np.arange(len(through)), n_below]

    def levels(self) -> Levels:
        used = self.weights > 0
        return Levels.from_flat(np.nonzero(used)[0], self.points[used], self.weights[used], bounds_of(self.sides[used]))

    def added(self, reading: Array, side: Array, near: tuple[Array, Array]) -> Self:
        """With one more reading of each quantity, NaN if missing. Those outside ``near`` look like outliers."""
        points = np.column_stack([self.points, np.nan_to_num(reading)])
        weights = np.column_stack([self.weights, ~np.isnan(reading)])
        sides = np.column_stack([self.sides, side])
        rows = np.arange(len(points))
        order = rows[:, None], np.argsort(np.where(weights > 0, points, np.inf), axis=1, kind="stable")
        points, weights, sides = points[order], weights[order], sides[order]

        first = _cost_of_merging(points, weights, sides, near).argmin(axis=1)
        lower, upper = (rows, first), (rows, first + 1)
        both = weights[lower] + weights[upper]
        points[lower] += weights[upper] / np.maximum(both, 1) * (points[upper] - points[lower])
        weights[lower] = both
        kept = np.ones(points.shape, dtype=bool)
        kept[upper] = False
        return type(self)(*(each[kept].reshape(-1, SIZE) for each in (points, weights, sides)))


def _cost_of_merging(points: Array, weights: Array, sides: Array, near: tuple[Array, Array]) -> Array:
    """For each two neighbours."""
    lower, upper = weights[:, :-1], weights[:, 1:]
    cost = upper * lower * np.diff(points) ** 2 / np.maximum(upper + lower, 1)

    # Outliers must neither crowd the good readings out nor be merged with them.
    low, high = near
    region = (points > high[:, None]).astype(np.int8) - (points < low[:, None])
    cost[region[:, 1:] != 0] = 0
    are_unlike = (region[:, 1:] != region[:, :-1]) | (sides[:, 1:] != sides[:, :-1])
    cost[are_unlike] = _NEVER
    # An empty place goes first.
    return np.where(upper > 0, cost, -1)


def bounds_of(sides: Array) -> Array | None:
    """As in a block: None unless some reading is at a rail."""
    if not sides.any():
        return None
    is_open = sides[..., None] == [-1, 1]
    return np.where(is_open, [-np.inf, np.inf], HALF_STEP)
