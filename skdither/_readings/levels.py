"""Columns as weighted points: each distinct reading once, with its count."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdither._readings.records import HALF_STEP, Block, Series
from skdither._readings.rows import Columns, Rows, cached, is_everything, starts_of
from skdither._types import Array


@dataclass(frozen=True)
class Levels(Rows):
    """Each row holds one column's points in rising order, then padding at its first value with no weight."""

    values: Array
    weights: Array
    size: Array
    bounds: Array | None = None
    """As in :class:`Block`."""
    fixed_pivot: Array | None = None
    """Set when points are dropped, so that the rest keep their imputed values."""

    def __len__(self) -> int:
        return len(self.values)

    def select(self, rows: Columns) -> Self:
        if is_everything(rows):
            return self
        size = self.size[rows]
        part = rows, slice(size.max(initial=1))
        bounds = None if self.bounds is None else self.bounds[part]
        pivot = None if self.fixed_pivot is None else self.fixed_pivot[rows]
        return type(self)(self.values[part], self.weights[part], size, bounds, pivot)

    def where(self, kept: Array) -> Self:
        """Only the points ``kept``, of which each row must have one."""
        dropped = self.present & ~kept
        # Most rows lose nothing, so only the others are closed up.
        changed = np.asarray(dropped.any(axis=1))
        rows = np.flatnonzero(changed)
        if not len(rows):
            return self
        moved = kept & self.present & changed[:, None]
        size = self.size.copy()
        size[rows] = np.count_nonzero(moved[rows], axis=1)
        width = size.max()
        used = np.arange(width) < size[rows, None]

        def closed_up(array: Array, padding: Array | float) -> Array:
            new = np.full((len(rows), width, *array.shape[2:]), padding, array.dtype)
            new[used] = array[moved]
            result = array[:, :width].copy()
            result[rows] = new
            return result

        least = self.values[rows, moved[rows].argmax(axis=1)]
        values = closed_up(self.values, least[:, None])
        weights = closed_up(self.weights, 0)
        if self.bounds is None:
            return type(self)(values, weights, size)
        return type(self)(values, weights, size, closed_up(self.bounds, HALF_STEP), self.pivot)

    def shifted(self, by: Array) -> Self:
        pivot = None if self.fixed_pivot is None else self.fixed_pivot + by
        return replace(self, values=self.values + by[:, None], fixed_pivot=pivot)

    @classmethod
    def from_flat(cls, row: Array, values: Array, weights: Array, bounds: Array | None = None) -> Self:
        """Lay out points that are listed row by row."""
        size = np.bincount(row)
        used = np.arange(size.max()) < size[:, None]
        padded = np.repeat(values[starts_of(size)], used.shape[1]).reshape(used.shape)
        ordinary_bounds = None if bounds is None else np.tile(HALF_STEP, (*used.shape, 1))
        levels = cls(padded, np.zeros(used.shape), size, ordinary_bounds)
        levels.values[used] = values
        levels.weights[used] = weights
        if levels.bounds is not None:
            levels.bounds[used] = bounds
        return levels

    @cached
    def count(self) -> Array:
        return self.weights.sum(axis=1)

    @cached
    def present(self) -> Array:
        return self.weights > 0

    @property
    def least(self) -> Array:
        return self.values[:, 0]

    @cached
    def greatest(self) -> Array:
        return self.values[np.arange(len(self)), self.size - 1]

    @property
    def ends(self) -> tuple[Array, Array]:
        """The lower and upper end of each interval."""
        bounds = HALF_STEP if self.bounds is None else self.bounds
        return self.values + bounds[..., 0], self.values + bounds[..., 1]

    @property
    def first_ends(self) -> Array:
        """Those of each column's least point alone, of shape (2, columns)."""
        return (self.values[:, :1] + (HALF_STEP if self.bounds is None else self.bounds[:, 0])).T

    @cached
    def mean(self) -> Array:
        return np.einsum("ij,ij->i", self.weights, self.values) / self.count

    @property
    def variance(self) -> Array:
        return self.moments()[2]

    @property
    def extent(self) -> Array:
        return self.greatest - self.least

    @property
    def span(self) -> Array:
        """From the lower end of the least reading's step to the upper end of the greatest's."""
        return self.extent + 1

    @property
    def outermost_weights(self) -> Array:
        """Of each column's least point and of its greatest, of shape (2, columns)."""
        return np.array([self.weights[:, 0], self.weights[np.arange(len(self)), self.size - 1]])

    @property
    def railed(self) -> Array:
        if self.bounds is None:
            return np.zeros(self.values.shape, dtype=bool)
        return np.isinf(self.bounds[..., 0]) | np.isinf(self.bounds[..., 1])

    @cached
    def is_uneven(self) -> Array:
        """Which columns have an interval that ends other than half a step out or at infinity."""
        if self.bounds is None:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(((np.abs(self.bounds) != 0.5) & np.isfinite(self.bounds)).any(axis=(1, 2)))

    @property
    def is_ordinary(self) -> Array:
        """Which columns have only intervals that end half a step out."""
        if self.bounds is None:
            return np.ones(len(self), dtype=bool)
        return np.asarray((np.abs(self.bounds) == 0.5).all(axis=(1, 2)))

    @cached
    def has_rail(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self.bounds is None else np.asarray(self.railed.any(axis=1))

    @cached
    def is_unweighted(self) -> bool:
        return bool((self.count == self.size).all() and self.weights.max() == 1)

    def about(self, rows: Array, centre: Array) -> tuple[Array, Array | None]:
        """Those columns' values less their ``centre``, and their weights unless all are 1."""
        size = self.size[rows]
        width = size.max()
        offsets = self.values[rows, :width]
        offsets -= centre[:, None]
        if self.is_unweighted and size.min() == width:
            return offsets, None
        return offsets, self.weights[rows, :width]

    def extremes(self, among: Array) -> tuple[Array, Array]:
        """Least and greatest of the points ``among``: +inf and −inf if there are none."""
        return np.where(among, self.values, np.inf).min(axis=1), np.where(among, self.values, -np.inf).max(axis=1)

    def moments(self, among: Array | None = None) -> tuple[Array, Array, Array]:
        """Count, mean and variance of all points, or of those ``among``."""
        if among is not None:
            return Levels(self.values, self.weights * among, self.size).moments()
        squares = self.values - self.mean[:, None]
        squares *= squares
        return self.count, self.mean, np.einsum("ij,ij->i", self.weights, squares) / self.count

    def ranked(self, ranks: Array) -> Array:
        """The readings at a row of ranks for each column, counted from zero as if each were listed singly."""
        rows = np.arange(len(self))[:, None]
        if self.is_unweighted:
            place = ranks.astype(np.intp)
        else:
            # One search serves all rows, once each row's shares are moved to a range of their own.
            through = np.cumsum(self.weights, axis=1) / self.count[:, None] + 2 * rows
            wanted = (np.floor(ranks) + 0.5) / self.count[:, None]
            place = np.searchsorted(through.ravel(), np.clip(wanted, 0, 1) + 2 * rows) - rows * self.values.shape[1]
        return self.values[rows, np.minimum(np.maximum(place, 0), self.size[:, None] - 1)]

    @property
    def median(self) -> Array:
        return self.ranked(np.round(0.5 * (self.count[:, None] - 1)))[:, 0]

    @cached
    def pivot(self) -> Array:
        """The point that is nearest to all the intervals together: the median of their ends."""
        if self.fixed_pivot is not None:
            return self.fixed_pivot
        if self.bounds is None:
            return self.median
        ends = np.hstack([impute(self.values, self.bounds, end) for end in (self.least, self.greatest)])
        weights = np.tile(self.weights, 2)
        return _in_order(ends, weights, 2 * self.size, _rising(ends, weights)).median

    @cached
    def imputed(self) -> Array:
        """For each point, the ordinary reading that is most like it; see :func:`impute`."""
        return self.values if self.bounds is None else impute(self.values, self.bounds, self.pivot)

    def within(self, low: Array, high: Array) -> Array:
        """Which points have their imputed values in each column's range."""
        return between(self.imputed, low, high, self.present)

    def inside(self, ranges: Array) -> Self:
        """Only the points within ``ranges``, of shape (2, columns)."""
        return self.where(self.within(*ranges)) if np.isfinite(ranges).any() else self

    def count_inside(self, ranges: Array) -> Array:
        if not np.isfinite(ranges).any():
            return self.count
        within = self.within(*ranges)
        if self.is_unweighted:
            return np.count_nonzero(within, axis=1).astype(float)
        return np.asarray((self.weights * within).sum(axis=1))

    @cached
    def order(self) -> tuple[Array, Array]:
        """The index that puts the imputed values in rising order, with the padding last."""
        return _rising(self.imputed, self.weights)

    def as_ordinary(self) -> "Levels":
        """The imputed values in rising order, for tests of spread that know nothing of rails and wide codes."""
        return self if self.bounds is None else _in_order(self.imputed, self.weights, self.size, self.order)

    def without_rails(self) -> "Levels":
        """Without the readings at a rail, unless there are no others."""
        if self.bounds is None:
            return self
        only_rails = self.railed.all(axis=1, where=self.present, keepdims=True)
        return self.where(~self.railed | only_rails)


def between(values: Array, low: Array, high: Array, present: Array) -> Array:
    """Which of the ``values`` that are ``present`` lie in their row's range. Most ranges have no ends."""
    ended = np.flatnonzero(~((low == -np.inf) & (high == np.inf)))
    # Picking rows out costs more than it saves, unless they are few.
    rows = slice(None) if 3 * len(ended) > len(values) else ended
    found = present.copy()
    found[rows] &= (values[rows] >= low[rows, None]) & (values[rows] <= high[rows, None])
    return found


def impute(values: Array, bounds: Array, pivot: Array) -> Array:
    """The middle of the one step, within each interval, that is nearest to the pivot.

    A reading at a rail or in a wide code is no further from the rest than its nearest end is.
    """
    room_below = np.minimum(bounds[..., 0] + 0.5, 0)
    room_above = np.maximum(bounds[..., 1] - 0.5, 0)
    return np.clip(pivot[:, None], values + room_below, values + room_above)


def _rising(values: Array, weights: Array) -> tuple[Array, Array]:
    return np.arange(len(values))[:, None], np.argsort(np.where(weights > 0, values, np.inf), axis=1)


def _in_order(values: Array, weights: Array, size: Array, order: tuple[Array, Array]) -> Levels:
    levels = Levels(values[order], weights[order], size)
    return replace(levels, values=np.where(levels.weights > 0, levels.values, levels.values[:, :1]))


def merge_equal(block: Block) -> Levels:
    """Turn a sorted block into its distinct values and their counts."""
    return _merge(block.steps, block.size, block.weights, block.bounds)


def _merge(steps: Array, size: Array, weights: Array | None, bounds: Array | None) -> Levels:
    width = steps.shape[1]
    starts = np.ones(steps.shape, dtype=bool)
    np.greater(steps[:, 1:], steps[:, :-1], out=starts[:, 1:])
    if starts.all():
        return Levels(steps, np.ones(steps.shape) if weights is None else weights, size, bounds)
    if bounds is not None:
        starts[:, 1:] |= (bounds[:, 1:] != bounds[:, :-1]).any(axis=-1) & ~np.isnan(steps[:, 1:])
    first = np.flatnonzero(starts)
    row = first // width
    if weights is None:
        stop = np.minimum(np.append(first[1:], steps.size), row * width + size[row])
        weights = (stop - first).astype(float)
    else:
        weights = np.add.reduceat(weights.ravel(), first)
    bounds = None if bounds is None else bounds.reshape(-1, 2)[first]
    return Levels.from_flat(row, steps.ravel()[first], weights, bounds)


def levels_of(series: Series, good: Array) -> Levels:
    """The distinct values among the ``good`` readings of a series, of which each row must have one."""
    steps = np.where(good, series.steps, np.nan)
    order = np.arange(len(steps))[:, None], np.argsort(steps, axis=1)
    weights = None if series.weights is None else (series.weights * good)[order]
    return _merge(steps[order], good.sum(axis=1), weights, None if series.bounds is None else series.bounds[order])


def code_levels(series: Series, good: Array) -> Levels:
    """The same for the raw codes, in steps."""
    return levels_of(replace(series, steps=raw_codes(series, good), bounds=None), good)


def raw_codes(series: Series, good: Array | bool = True) -> Array:
    if series.dither is None:
        return series.steps
    codes = np.where(good, series.steps + series.dither, np.nan)
    # Rounding undoes the little that subtracting the dither and adding it again has changed.
    first = np.take_along_axis(codes, np.nanargmin(np.abs(codes), axis=1, keepdims=True), axis=1)
    return first + np.round(codes - first, 6)
