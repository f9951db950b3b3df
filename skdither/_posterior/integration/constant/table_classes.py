"""Which columns a table can serve, and which of them can share one. See "The integral" in docs/method.md.

A class is a basis, a number of readings K, a spread and a background, the last three rounded. A wrong choice here costs
only time, since `table` checks each column's answer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from skdither._outliers import Background, Cluster
from skdither._posterior.integration.common.quantiles import FEWEST_FOR_MEAN
from skdither._posterior.integration.constant.shortcut import MOST_READINGS, count_of_class, size_class
from skdither._posterior.integration.constant.student import FINE_STEPS
from skdither._readings.core.levels import Levels
from skdither._readings.core.ragged import equal_rows
from skdither._readings.grid.grid import is_whole
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

FEW = 10
"""Up to so many readings the posterior's tails are long, and its table reaches far out in ever longer steps."""
QUIET = 0.36
"""Plain readings with a variance below this keep to the few levels for which the posterior can be a ridge."""
NARROW = 1.55
"""The range, in steps, below which it says more of σ than the variance does."""
RANGE_CLASSES = 3.0
"""Per unit of asinh(K × the half range's excess over half a step)."""
WIDER_AMONG_OUTLIERS = 2
"""With outliers each class of spread comes in several densities, and finer ones would overflow the cache."""

_MOST_QUIET_LEVELS = 5
"""Quiet readings hardly reach more than two levels on each side of their own."""
_MOST_ON_LEVELS = 2_500
"""The ridge of quiet plain readings narrows as they grow in number, and needs ever more ratios."""
_DISTINCT_SHARE = 0.4
"""Dithered readings are mostly distinct. With fewer, their posterior is nearer to the ridge of plain ones."""
_LEAST_RANGE = 0.4
"""In steps. Over ten readings under a step of dither are hardly ever closer together than this."""
_THREE_LEVELS = 1.9
"""A range of two steps, with room for printing."""
_LEAST_VARIANCE = 0.5 * UNIFORM_VARIANCE
"""Only keeps the logarithm finite, since readings that vary less are classed by their range."""
_VARIANCE_CLASS = 3
"""In the logarithm, times √K. The standard error of that is √2, so a class is about two of them wide."""
_WIDEST_VARIANCE_CLASS = 0.4
"""Each class must reach the ratios of all its members, so a wider one has too many."""


class Basis(IntEnum):
    """What a table is laid out from."""

    VARIANCE = 0
    """For noisy readings, about their mean."""
    RANGE = 1
    """For quiet dithered readings, whose posterior is set by the extremes: about their midrange."""
    LEVELS = 2
    """For quiet plain readings, about their commonest level."""
    FEW = 3
    """For up to ten readings, about their midrange."""


class TableClass(NamedTuple):
    basis: Basis
    size: int
    spread: int
    log_background: float

    @property
    def n_readings(self) -> float:
        return count_of_class(self.size)

    @property
    def has_outliers(self) -> bool:
        return self.log_background > -np.inf

    @property
    def half_width(self) -> float:
        """How far a member's spread may be from ``spread``."""
        return 0.5 * WIDER_AMONG_OUTLIERS if self.has_outliers else 0.5


@dataclass(frozen=True)
class Classes:
    """For each column."""

    usable: Array
    keys: Array
    """A row of the fields of its class."""
    centre: Array
    """About which its table is laid."""

    def groups(self) -> Iterator[tuple[TableClass, Array]]:
        """Each class of the usable columns, with its members."""
        for rows in equal_rows(self.keys, self.usable):
            basis, size, spread, log_background = self.keys[rows[0]].tolist()
            yield TableClass(Basis(basis), int(size), int(spread), log_background), rows


@dataclass(frozen=True)
class _Core:
    """The readings that are not obviously outliers."""

    good: Cluster
    least: Array
    greatest: Array
    n_distinct: Array

    @classmethod
    def of(cls, levels: Levels, background: Background | None) -> Self:
        if background is not None:
            return cls(background.good, background.low, background.high, background.core(levels).sum(axis=1))
        count, mean, variance = levels.moments()
        return cls(Cluster(count, mean, np.sqrt(variance)), levels.least, levels.greatest, levels.size)

    @property
    def extent(self) -> Array:
        return self.greatest - self.least


def classify(levels: Levels, background: Background | None) -> Classes:
    core = _Core.of(levels, background)
    mode = _mode_if_quiet_and_plain(levels, core)
    on_levels = ~np.isnan(mode)
    few = core.good.count <= FEW
    by_range = few | (core.extent < NARROW)

    basis = np.where(by_range, Basis.RANGE.value, Basis.VARIANCE.value)
    basis[on_levels] = Basis.LEVELS.value
    basis[few] = Basis.FEW.value
    centre = np.where(by_range, 0.5 * (core.least + core.greatest), core.good.centre)
    centre[on_levels] = mode[on_levels]

    size = size_class(core.good.count)
    width = 1 if background is None else WIDER_AMONG_OUTLIERS
    spread = np.rint(_spread(core, count_of_class(size), by_range) / width) * width
    spread[on_levels] = 0

    log_background = np.full(len(levels), -np.inf) if background is None else background.log_class
    keys = np.array([basis, size, spread, log_background]).T
    return Classes(_is_usable(levels, core, on_levels, background is not None), keys, centre)


def variance_class_width(n_readings: Array | float) -> Array:
    """In the logarithm of the variance."""
    return np.minimum(_VARIANCE_CLASS / np.sqrt(n_readings), _WIDEST_VARIANCE_CLASS)


def _spread(core: _Core, n_readings: Array, by_range: Array) -> Array:
    """In widths of a class."""
    excess = 0.5 * (core.extent - 1)
    of_range = RANGE_CLASSES * np.arcsinh(excess * n_readings)
    log_variance = np.log(np.maximum(core.good.deviation**2, _LEAST_VARIANCE))
    return np.where(by_range, of_range, log_variance / variance_class_width(n_readings))


def _mode_if_quiet_and_plain(levels: Levels, core: _Core) -> Array:
    """The commonest level; NaN for the other columns."""
    mode = np.full(len(levels), np.nan)
    quiet = (core.n_distinct <= _MOST_QUIET_LEVELS) & (core.good.deviation**2 < QUIET)
    rows = np.flatnonzero(quiet & (core.good.count < _MOST_ON_LEVELS))
    if len(rows):
        values = levels.values[rows]
        commonest = values[np.arange(len(rows)), levels.weights[rows].argmax(axis=1)]
        # An outlier beyond the reach of the core may be off the grid.
        furthest = _MOST_QUIET_LEVELS - 1
        plain = is_whole(np.clip(values - commonest[:, None], -furthest, furthest)).all(axis=1)
        mode[rows[plain]] = commonest[plain]
    return mode


def _is_usable(levels: Levels, core: _Core, on_levels: Array, has_outliers: bool) -> Array:
    count = core.good.count
    n_distinct = core.n_distinct
    dithered = (n_distinct > _DISTINCT_SHARE * count) & (core.extent > _LEAST_RANGE)
    noisy = (n_distinct > 2) & (core.extent > _THREE_LEVELS)
    many = (count > FEW) & (on_levels | dithered | noisy)

    # Two readings have no mean, and their median is the midrange only if they weigh the same.
    pair = (count == 2) & (n_distinct == 2) & (levels.weights[:, 0] == 1)
    has_a_centre = (count >= FEWEST_FOR_MEAN) | pair
    # A few plain readings have a ridge too sharp for their table, and few histograms to solve.
    few = (count <= FEW) & has_a_centre & ~on_levels & (n_distinct > 1)

    has_a_table = many if has_outliers else many | few
    return has_a_table & levels.is_ordinary & (count <= MOST_READINGS) & (core.good.deviation < FINE_STEPS)
