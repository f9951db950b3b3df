"""Columns as weighted points: each distinct reading once, with its count."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdither._readings.records import FLOAT_SLACK, HALF_STEP, Block, Series
from skdither._readings.rows import Columns, Rows, cached, is_everything, sorted_by, starts_of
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
    each_once: bool = False
    """Whether each point is known to be one reading, as under dither."""

    def __len__(self) -> int:
        return len(self.values)

    def select(self, rows: Columns) -> Self:
        if is_everything(rows):
            return self
        size = self.size[rows]
        part = rows, slice(size.max(initial=1))
        bounds = None if self.bounds is None else self.bounds[part]
        pivot = None if self.fixed_pivot is None else self.fixed_pivot[rows]
        return type(self)(self.values[part], self.weights[part], size, bounds, pivot, self.each_once)

    def where(self, kept: Array) -> Self:
        """Only the points ``kept``, of which each row must have one."""
        # Most rows lose nothing, so only the others are closed up.
        rows = np.flatnonzero((self.present > kept).any(axis=1))
        if not len(rows):
            return self
        moved = kept[rows] & self.present[rows]
        size = self.size.copy()
        size[rows] = np.count_nonzero(moved, axis=1)
        width = size.max()
        used = np.arange(width) < size[rows, None]

        def closed_up(array: Array, padding: Array | float) -> Array:
            new = np.full((len(rows), width, *array.shape[2:]), padding, array.dtype)
            new[used] = array[rows][moved]
            result = array[:, :width].copy()
            result[rows] = new
            return result

        least = self.values[rows, moved.argmax(axis=1)]
        values = closed_up(self.values, least[:, None])
        weights = closed_up(self.weights, 0)
        if self.bounds is None:
            return type(self)(values, weights, size, each_once=self.each_once)
        return type(self)(values, weights, size, closed_up(self.bounds, HALF_STEP), self.pivot, self.each_once)

    def shifted(self, by: Array) -> Self:
        pivot = None if self.fixed_pivot is None else self.fixed_pivot + by
        return replace(self, values=self.values + by[:, None], fixed_pivot=pivot)

    @classmethod
    def from_flat(cls, size: Array, values: Array, weights: Array, bounds: Array | None = None) -> Self:
        """Lay out points that are listed row by row, with so many in each."""
        if len(size) == 1:
            return cls(values[None], weights[None], size, None if bounds is None else bounds[None])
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
        return self.size.astype(float) if self.each_once else self.weights.sum(axis=1)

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

    @cached
    def variance(self) -> Array:
        squares = self.values - self.mean[:, None]
        squares *= squares
        return np.einsum("ij,ij->i", self.weights, squares) / self.count

    @cached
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

    @cached
    def railed(self) -> Array:
        if self.bounds is None:
            return np.zeros(self.values.shape, dtype=bool)
        return np.asarray(self._is_open[0] | self._is_open[1])

    @cached
    def _is_open(self) -> Array:
        """Of shape (2, columns, points): at its lower end, and at its upper."""
        assert self.bounds is not None
        return np.array([np.isinf(self.bounds[..., end]) for end in (0, 1)])

    @cached
    def rails(self) -> Array:
        """Of shape (2, columns): whether any reading is at the low rail, and at the high one."""
        return np.zeros((2, len(self)), dtype=bool) if self.bounds is None else np.asarray(self._is_open.any(axis=2))

    @cached
    def has_rail(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self.bounds is None else np.asarray(self.rails.any(axis=0))

    @property
    def is_stuck(self) -> Array:
        """Which columns have all their readings at one rail."""
        return np.asarray((self._is_open.sum(axis=2) == self.size).any(axis=0))

    @cached
    def is_uneven(self) -> Array:
        """Which columns have an interval that ends other than half a step out or at infinity."""
        if self.bounds is None:
            return np.zeros(len(self), dtype=bool)
        reach = np.abs(self.bounds).reshape(len(self), -1)
        return np.asarray(((reach != 0.5) & (reach < np.inf)).any(axis=1))

    @cached
    def is_ordinary(self) -> Array:
        """Which columns have only intervals that end half a step out."""
        return ~(self.has_rail | self.is_uneven)

    @cached
    def is_unweighted(self) -> bool:
        return self.each_once or bool((self.count == self.size).all() and self.weights.max() == 1)

    def about(self, rows: Array, centre: Array) -> tuple[Array, Array | None]:
        """Those columns' values less their ``centre``; and their weights, as a mask or None if that says as much."""
        size = self.size[rows]
        width = size.max()
        offsets = self.values.take(rows, axis=0)[:, :width]
        offsets -= centre[:, None]
        if self.is_unweighted:
            return offsets, None if size.min() == width else np.arange(width) < size[:, None]
        return offsets, self.weights.take(rows, axis=0)[:, :width]

    def extremes(self, among: Array) -> tuple[Array, Array]:
        """Least and greatest of the points ``among``: +inf and −inf if there are none."""
        return np.where(among, self.values, np.inf).min(axis=1), np.where(among, self.values, -np.inf).max(axis=1)

    def moments(self, among: Array | None = None) -> tuple[Array, Array, Array]:
        """Count, mean and variance of all points, or of those ``among``."""
        if among is not None:
            return Levels(self.values, self.weights * among, self.size).moments()
        return self.count, self.mean, self.variance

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
        lowest, highest = self._room
        ends = np.hstack([np.maximum(lowest, self.least[:, None]), np.minimum(highest, self.greatest[:, None])])
        if not self.is_unweighted:
            return _in_order(ends, np.tile(self.weights, 2), 2 * self.size, is_unweighted=False).median
        ends[np.tile(~self.present, 2)] = np.inf
        ends.sort(axis=1)
        return ends[np.arange(len(self)), np.rint(self.size - 0.5).astype(np.intp)]

    @cached
    def _room(self) -> tuple[Array, Array]:
        assert self.bounds is not None
        return _room(self.values, self.bounds)

    @cached
    def imputed(self) -> Array:
        """For each point, the ordinary reading that is most like it; see :func:`impute`."""
        return self.values if self.bounds is None else _nearest(self.pivot, *self._room)

    def within(self, low: Array, high: Array) -> Array:
        """Which points have their imputed values in each column's range."""
        return between(self.imputed, low, high, self.present)

    def inside(self, ranges: Array) -> Self:
        """Only the points within ``ranges``, of shape (2, columns). Several stages ask for the same."""
        if not np.isfinite(ranges).any():
            return self
        key = ranges.tobytes()
        if key not in self._last_inside:
            found = self.where(self.within(*ranges))
            if found is self:
                return self
            self._last_inside.clear()
            self._last_inside[key] = found
        return self._last_inside[key]

    @cached
    def _last_inside(self) -> dict[bytes, Self]:
        return {}

    def count_inside(self, ranges: Array) -> Array:
        rows = np.flatnonzero(np.isfinite(ranges).any(axis=0))
        count = self.count.copy()
        if len(rows):
            low, high = ranges[:, rows, None]
            values = self.imputed[rows]
            count[rows] = np.einsum("ij,ij->i", self.weights[rows], (values >= low) & (values <= high))
        return count

    def as_ordinary(self) -> "Levels":
        """The imputed values in rising order, for tests of spread that know nothing of rails and wide codes."""
        return self if self.bounds is None else self._ordinary

    @cached
    def _ordinary(self) -> "Levels":
        return _in_order(self.imputed, self.weights, self.size, self.is_unweighted)

    def in_ordinary_order(self, *of_points: Array) -> list[Array]:
        """In the order of :meth:`as_ordinary`."""
        return sorted_by(np.where(self.present, self.imputed, np.inf), *of_points)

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
    return _nearest(pivot, *_room(values, bounds))


def _room(values: Array, bounds: Array) -> tuple[Array, Array]:
    """The lowest and the highest middle of a step within each interval."""
    return values + np.minimum(bounds[..., 0] + 0.5, 0), values + np.maximum(bounds[..., 1] - 0.5, 0)


def _nearest(pivot: Array, lowest: Array, highest: Array) -> Array:
    return np.minimum(np.maximum(pivot[:, None], lowest), highest)


def _in_order(values: Array, weights: Array, size: Array, is_unweighted: bool) -> Levels:
    padded = np.where(weights > 0, values, np.inf)
    if is_unweighted:
        ordered, weights = np.sort(padded, axis=1), 1.0 * (np.arange(values.shape[1]) < size[:, None])
    else:
        ordered, weights = sorted_by(padded, padded, weights)
    return Levels(np.where(weights > 0, ordered, ordered[:, :1]), weights, size, each_once=is_unweighted)


_READINGS_FOR_A_TIE = 10_000
"""Equal readings that are rarer than one in so many are equal by chance, and not worth a copy of all the others."""


def merge_equal(block: Block) -> Levels:
    """Turn a sorted block into its distinct values and their counts."""
    return _merge(block.steps, block.size, block.weights, block.bounds)


def _merge(steps: Array, size: Array, weights: Array | None, bounds: Array | None, slack: float = 0.0) -> Levels:
    width = steps.shape[1]
    rises = steps[:, 1:] > (steps[:, :-1] + slack if slack else steps[:, :-1])
    if weights is None and width > _READINGS_FOR_A_TIE:
        by_chance = (size - 1 - np.count_nonzero(rises, axis=1)) * _READINGS_FOR_A_TIE < size
        rises[by_chance] = ~np.isnan(steps[:, 1:])[by_chance]
    if rises.all():
        if weights is not None:
            return Levels(steps, weights, size, bounds)
        # A view takes no memory, but is slower to multiply.
        ones = np.broadcast_to(1.0, steps.shape) if width > _READINGS_FOR_A_TIE else np.ones(steps.shape)
        return Levels(steps, ones, size, bounds, each_once=True)

    starts = np.ones(steps.shape, dtype=bool)
    starts[:, 1:] = rises
    if bounds is not None:
        starts[:, 1:] |= (bounds[:, 1:] != bounds[:, :-1]).any(axis=-1) & ~np.isnan(steps[:, 1:])
    first = np.flatnonzero(starts)
    n_points = np.count_nonzero(starts, axis=1)
    if weights is None:
        weights = np.empty(len(first))
        np.subtract(first[1:], first[:-1], out=weights[:-1])
        last = np.cumsum(n_points) - 1
        weights[last] = size - first[last] % width
    else:
        weights = np.add.reduceat(weights.ravel(), first)
    bounds = None if bounds is None else bounds.reshape(-1, 2)[first]
    return Levels.from_flat(n_points, steps.ravel()[first], weights, bounds)


def levels_of(series: Series, good: Array) -> Levels:
    """The distinct values among the ``good`` readings of a series, of which each row must have one."""
    steps = np.where(good, series.steps, np.nan)
    weights = None if series.weights is None else series.weights * good
    ordered, weights, bounds = sort_readings(steps, weights, series.bounds)
    return _merge(ordered, good.sum(axis=1), weights, bounds)


def sort_readings(values: Array, weights: Array | None, bounds: Array | None) -> tuple[Array, Any, Any]:
    """A sorted, contiguous copy of ``values``, and the weights and bounds in its order."""
    if weights is None and bounds is None:
        ordered = np.array(values, order="C")
        ordered.sort(axis=1)
        return ordered, None, None
    ordered, weights, bounds = sorted_by(values, values, weights, bounds)
    return ordered, weights, bounds


def code_levels(series: Series, good: Array) -> Levels:
    """The same for the raw codes, in steps."""
    if series.dither is None:
        return levels_of(replace(series, bounds=None), good)
    codes = series.steps + series.dither
    codes[~good] = np.nan
    ordered, weights, _ = sort_readings(codes, None if series.weights is None else series.weights * good, None)
    levels = _merge(ordered, count_present(ordered), weights, None, slack=FLOAT_SLACK)
    return replace(levels, values=_rounded(levels.values))


def raw_codes(series: Series) -> Array:
    return series.steps if series.dither is None else _rounded(series.steps + series.dither)


def _rounded(codes: Array) -> Array:
    """This undoes the little that subtracting the dither and adding it again has changed."""
    first = np.take_along_axis(codes, np.nanargmin(np.abs(codes), axis=1, keepdims=True), axis=1)
    return first + np.round(codes - first, 6)


def count_present(ordered: Array) -> Array:
    """In each sorted row."""
    size = np.full(len(ordered), ordered.shape[1])
    gappy = np.isnan(ordered[:, -1])
    if gappy.any():
        size[gappy] -= np.isnan(ordered[gappy]).sum(axis=1)
    return size
