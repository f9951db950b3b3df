"""A fixed number of weighted points that stands for any number of readings.

When it is full, the two neighbours whose merging loses the least variance become one (Ward, 1963).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._readings.block import HALF_STEP
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array

SIZE = 48
"""With this many, the estimate from 1,000 readings is within a hundredth of a standard error of the exact one."""
_NEVER = 1e200


@dataclass(frozen=True)
class Memory(Rows):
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
        return self.points[np.arange(len(through)), (through < 0.5 * through[:, -1:]).sum(axis=1)]

    def levels(self) -> Levels:
        used = self.weights > 0
        return Levels.from_flat(np.nonzero(used)[0], self.points[used], self.weights[used], bounds_of(self.sides[used]))

    def added(self, reading: Array, side: Array, near: tuple[Array, Array]) -> Self:
        """With one more reading of each quantity, NaN if missing. Those outside ``near`` look like outliers."""
        pairs = (self.points, np.nan_to_num(reading)), (self.weights, ~np.isnan(reading)), (self.sides, side)
        points, weights, sides = map(np.column_stack, pairs)
        rows = np.arange(len(points))
        order = rows[:, None], np.argsort(np.where(weights > 0, points, np.inf), axis=1, kind="stable")
        points, weights, sides = points[order], weights[order], sides[order]
        both = weights[:, 1:] + weights[:, :-1]
        cost = weights[:, 1:] * weights[:, :-1] * np.diff(points) ** 2 / np.maximum(both, 1)
        # Outliers must neither crowd the good readings out nor be merged with them. An empty place costs nothing.
        region = (points > near[1][:, None]).astype(np.int8) - (points < near[0][:, None])
        cost[region[:, 1:] != 0] = 0
        cost += _NEVER * ((region[:, 1:] != region[:, :-1]) | (sides[:, 1:] != sides[:, :-1]))
        pair = np.where(weights[:, 1:] > 0, cost, -1).argmin(axis=1)
        share = weights[rows, pair + 1] / np.maximum(both[rows, pair], 1)
        points[rows, pair] += share * (points[rows, pair + 1] - points[rows, pair])
        weights[rows, pair] = both[rows, pair]
        kept = np.arange(SIZE + 1) != pair[:, None] + 1
        return type(self)(*(each[kept].reshape(-1, SIZE) for each in (points, weights, sides)))


def bounds_of(sides: Array) -> Array | None:
    return np.where(sides[..., None] == [-1, 1], [-np.inf, np.inf], HALF_STEP) if sides.any() else None
