"""Columns as weighted points: equal readings merged, and close ones condensed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._readings.readings import Block, Columns
from skdither._types import Array


@dataclass(frozen=True)
class Levels:
    """Each row holds one column's points in rising order, then padding at its first value with no weight."""

    values: Array
    weights: Array
    sides: Array
    size: Array

    def __len__(self) -> int:
        return len(self.values)

    def select(self, rows: Columns) -> Self:
        size = self.size[rows]
        width = size.max(initial=1)
        return type(self)(self.values[rows, :width], self.weights[rows, :width], self.sides[rows, :width], size)

    @classmethod
    def from_flat(cls, row: Array, values: Array, weights: Array, sides: Array) -> Self:
        """Lay out points that are listed row by row."""
        size = np.bincount(row)
        first = np.cumsum(size) - size
        used = np.arange(size.max()) < size[:, None]
        levels = cls(
            np.repeat(values[first], used.shape[1]).reshape(used.shape),
            np.zeros(used.shape),
            np.zeros(used.shape, dtype=np.int8),
            size,
        )
        levels.values[used], levels.weights[used], levels.sides[used] = values, weights, sides
        return levels

    @property
    def count(self) -> Array:
        return self.weights.sum(axis=1)

    def extremes(self, among: Array) -> tuple[Array, Array]:
        """Least and greatest of the points ``among``: +inf and −inf if there are none."""
        return (
            np.min(self.values, axis=1, where=among, initial=np.inf),
            np.max(self.values, axis=1, where=among, initial=-np.inf),
        )

    def moments(self, among: Array) -> tuple[Array, Array, Array]:
        """Count, mean and variance of the points ``among``."""
        weights = self.weights * among
        count = weights.sum(axis=1)
        mean = np.einsum("ij,ij->i", weights, self.values) / count
        return count, mean, np.einsum("ij,ij->i", weights, (self.values - mean[:, None]) ** 2) / count


def merge_equal(block: Block) -> Levels:
    """Turn a sorted block into its distinct values and their counts."""
    steps, width = block.steps, block.steps.shape[1]
    starts = np.ones(steps.shape, dtype=bool)
    np.greater(steps[:, 1:], steps[:, :-1], out=starts[:, 1:])
    if block.sides is not None:
        starts[:, 1:] |= (block.sides[:, 1:] != block.sides[:, :-1]) & ~np.isnan(steps[:, 1:])
    first = np.flatnonzero(starts)
    row = first // width
    if block.weights is None:
        stop = np.minimum(np.append(first[1:], steps.size), row * width + block.size[row])
        weights = (stop - first).astype(float)
    else:
        weights = np.add.reduceat(block.weights.ravel(), first)
    sides = np.zeros(len(first), dtype=np.int8) if block.sides is None else block.sides.ravel()[first]
    return Levels.from_flat(row, steps.ravel()[first], weights, sides)


def condense(levels: Levels, core: Array, growth: Array) -> Levels:
    """Replace runs of close points by the two points that have the same count and first three moments.

    The likelihood bends sharply only for readings near a step's edge, which are the outermost of the
    ``core``. So runs lengthen with their depth in it, each about ``1 + growth`` times the last. Points
    outside the core stay as they are.
    """
    used = np.arange(levels.values.shape[1]) < levels.size[:, None]
    from_below = np.cumsum(core, axis=1)
    from_above = from_below[:, -1:] + 1 - from_below
    rate = growth[:, None]
    depth = np.minimum(from_below, from_above) * core
    # A run of two points is kept exactly, and the outermost six points are in such runs.
    run = 0.5 * np.minimum(depth, 4) + np.log1p(0.5 * rate * np.maximum(depth - 4, 0)) / np.log1p(rate)
    run = np.ceil(run - 1e-9) * np.sign(from_above - from_below)
    starts = ~core
    starts[:, 0] = True
    starts[:, 1:] |= (run[:, 1:] != run[:, :-1]) | (levels.sides[:, 1:] != levels.sides[:, :-1]) | ~core[:, :-1]

    first = np.flatnonzero(starts[used])
    values, weights = levels.values[used], levels.weights[used]
    length = np.diff(first, append=len(values))
    count = np.add.reduceat(weights, first)
    mean = np.add.reduceat(weights * values, first) / count
    deviation = values - np.repeat(mean, length)
    squares = weights * deviation**2
    variance = np.add.reduceat(squares, first) / count
    split = (length > 1) & (variance > 0)
    variance = np.where(split, variance, 1.0)
    lean = np.add.reduceat(squares * deviation, first) / (2 * count * variance)
    reach = np.sqrt(variance + lean**2)
    lower_share = np.where(split, 0.5 + 0.5 * lean / reach, 1.0)

    points = np.column_stack([np.where(split, mean + lean - reach, mean), mean + lean + reach])
    shares = np.column_stack([lower_share, 1 - lower_share])
    kept = shares > 0
    source = first[np.nonzero(kept)[0]]
    row = np.repeat(np.arange(len(levels)), levels.size)
    return Levels.from_flat(row[source], points[kept], (shares * count[:, None])[kept], levels.sides[used][source])
