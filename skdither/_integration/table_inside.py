"""Which `table` serves a column that has no reading at a rail.

A class has like counts, spreads and backgrounds. Its values of μ reach as far as the posterior of any member does, and
its ratios run over those under which its range, or its variance, is not absurd. Outliers only change the table, from
log P to log(P + c).

A table is the same in a mirror, T(−x, −μ) = T(x, μ). So it is kept as an even and an odd part, for x ≥ 0 and μ > 0,
which halves the multiplications:

    Σₓ hₓ·T(x, ±μ) = Σ (hₓ + h₋ₓ)·E(x, μ) ± Σ (hₓ − h₋ₓ)·O(x, μ),        E, O = (T(x, μ) ± T(x, −μ))/2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from skdither._integration.answer import FEWEST_FOR_MEAN
from skdither._integration.fixed_points import (
    MOST_READINGS,
    Solved,
    can_give,
    count_of_class,
    rough_bound,
    size_class,
    together,
)
from skdither._integration.prior import t_of
from skdither._integration.student import FINE_STEPS
from skdither._integration.table import (
    Axes,
    Knots,
    Marginals,
    Ratios,
    Table,
    answers,
    bounded_log_density,
    less_binning_error,
    midpoints,
    range_of_t,
    stretched,
    table_of,
)
from skdither._outliers import Background
from skdither._readings import HALF_STEP, Levels, equal_rows, is_whole
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE, lower_tail

# Classes: which columns a table can serve, and which of them can share one.

FEW = 10
"""Up to so many readings the posterior's tails are long, and its table reaches far out in ever longer steps."""
QUIET = 0.36
"""Plain readings with a variance below this keep to the few levels for which the posterior can be a ridge."""
_NARROW = 1.55
"""The range, in steps, below which it says more of σ than the variance does."""
_RANGE_CLASSES = 3.0
"""Per unit of asinh(K × the half range's excess over half a step)."""
_WIDER_AMONG_OUTLIERS = 2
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


class _Basis(IntEnum):
    """What a table is laid out from."""

    VARIANCE = 0
    """For noisy readings, about their mean."""
    RANGE = 1
    """For quiet dithered readings, whose posterior is set by the extremes: about their midrange."""
    LEVELS = 2
    """For quiet plain readings, about their commonest level."""
    FEW = 3
    """For up to ten readings, about their midrange."""
    REPEATS = 4
    """For noisy plain readings, about their mean. The errors of binning do not average out over their few values."""


class _TableClass(NamedTuple):
    basis: _Basis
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
        return 0.5 * _WIDER_AMONG_OUTLIERS if self.has_outliers else 0.5


@dataclass(frozen=True)
class _Classes:
    """For each column."""

    usable: Array
    keys: Array
    """A row of the fields of its class."""
    centre: Array
    """About which its table is laid."""

    def groups(self) -> Iterator[tuple[_TableClass, Array]]:
        """Each class of the usable columns, with its members."""
        for rows in equal_rows(self.keys, self.usable):
            basis, size, spread, log_background = self.keys[rows[0]].tolist()
            yield _TableClass(_Basis(basis), int(size), int(spread), log_background), rows


@dataclass(frozen=True)
class _Inliers:
    """The readings that are not obviously outliers."""

    count: Array
    least: Array
    greatest: Array
    extent: Array
    n_distinct: Array
    moments: Callable[[], tuple[Array, Array]]
    """Their mean and variance, which quiet dithered readings do not need."""

    @classmethod
    def of(cls, levels: Levels, background: Background | None) -> Self:
        if background is None:
            ends = levels.least, levels.greatest, levels.extent
            return cls(levels.count, *ends, levels.size, lambda: (levels.mean, levels.variance))
        good = background.good
        ends = background.low, background.high, background.high - background.low
        return cls(good.count, *ends, background.inliers(levels).sum(axis=1), lambda: (good.centre, good.deviation**2))


def _classify(levels: Levels, background: Background | None) -> _Classes:
    inliers = _Inliers.of(levels, background)
    size = size_class(inliers.count)
    n_readings = count_of_class(size)
    few = inliers.count <= FEW
    usable = levels.is_ordinary & (inliers.count <= MOST_READINGS)

    basis = np.where(few, int(_Basis.FEW), int(_Basis.RANGE))
    centre = 0.5 * (inliers.least + inliers.greatest)
    spread = _RANGE_CLASSES * np.arcsinh(0.5 * (inliers.extent - 1) * n_readings)
    is_wide = inliers.extent >= _NARROW
    if is_wide.any():
        mean, variance = inliers.moments()
        by_variance = is_wide & ~few
        repeat = inliers.n_distinct <= _DISTINCT_SHARE * inliers.count
        basis = np.where(by_variance, np.where(repeat, int(_Basis.REPEATS), int(_Basis.VARIANCE)), basis)
        centre = np.where(by_variance, mean, centre)
        of_variance = np.log(np.maximum(variance, _LEAST_VARIANCE)) / _variance_class_width(n_readings)
        spread = np.where(by_variance, of_variance, spread)
        usable &= variance < FINE_STEPS**2

    on_levels = inliers.n_distinct <= _MOST_QUIET_LEVELS
    if on_levels.any():
        mode = _mode_if_quiet_and_plain(levels, inliers, on_levels)
        on_levels = ~np.isnan(mode)
        basis[on_levels & ~few] = int(_Basis.LEVELS)
        centre[on_levels] = mode[on_levels]
        spread[on_levels] = 0

    has_a_table = _many_have_a_table(inliers, on_levels)
    if few.any():
        has_a_table = np.where(few, background is None and _few_have_a_table(levels, on_levels), has_a_table)

    keys = np.full((4, len(levels)), -np.inf)
    keys[:3] = basis, size, np.rint(spread)
    if background is not None:
        keys[2:] = np.rint(spread / _WIDER_AMONG_OUTLIERS) * _WIDER_AMONG_OUTLIERS, background.log_class
    return _Classes(usable & has_a_table, keys.T, centre)


def _variance_class_width(n_readings: Array | float) -> Array:
    """In the logarithm of the variance."""
    return np.minimum(_VARIANCE_CLASS / np.sqrt(n_readings), _WIDEST_VARIANCE_CLASS)


def _mode_if_quiet_and_plain(levels: Levels, inliers: _Inliers, on_few_levels: Array) -> Array:
    """The commonest level; NaN for the other columns."""
    mode = np.full(len(levels), np.nan)
    _, variance = inliers.moments()
    rows = np.flatnonzero(on_few_levels & (variance < QUIET) & (inliers.count < _MOST_ON_LEVELS))
    if len(rows):
        values = levels.values[rows]
        commonest = values[np.arange(len(rows)), levels.weights[rows].argmax(axis=1)]
        # An outlier beyond the reach of the inliers may be off the grid.
        furthest = _MOST_QUIET_LEVELS - 1
        plain = is_whole(np.clip(values - commonest[:, None], -furthest, furthest)).all(axis=1)
        mode[rows[plain]] = commonest[plain]
    return mode


def _many_have_a_table(inliers: _Inliers, on_levels: Array) -> Array:
    dithered = (inliers.n_distinct > _DISTINCT_SHARE * inliers.count) & (inliers.extent > _LEAST_RANGE)
    noisy = (inliers.n_distinct > 2) & (inliers.extent > _THREE_LEVELS)
    return on_levels | dithered | noisy


def _few_have_a_table(levels: Levels, on_levels: Array) -> Array:
    # Two readings have no mean, and their median is the midrange only if they weigh the same.
    pair = (levels.count == 2) & (levels.size == 2) & (levels.weights[:, 0] == 1)
    has_a_centre = (levels.count >= FEWEST_FOR_MEAN) | pair
    # A few plain readings have a ridge too sharp for their table, and few histograms to solve.
    return has_a_centre & ~on_levels & (levels.size > 1)


# A table's ratios. Here n is the number of readings, and an excess is that of their half range over half a step.

_ABSURD = 1e-7
"""The chance of a class's spread under its first ratio, or its last."""
_MISSING_READINGS, _MOST_MISSING = 15, 0.85
"""The ratios end where so many readings are expected beyond a class's range; or that share of them, if it is fewer."""
_LOOKED_UP = 1e-3, 4, 200
"""The ratios among which a bound is sought: from that share of a spacing of the readings, which is as good as none, to
one that no narrow range could have; and how many."""


def _least_ratio_for(excess: float, n: float) -> float:
    """Below it, no reading would be so far out."""
    if excess <= 0:
        return 0.0
    return _ratio_that_expects(_ABSURD, excess, n)


def _greatest_ratio_for(excess: float, n: float) -> float:
    """Above it, many readings would be further out."""
    # Readings that leave a plateau have missed a part of the step even without noise.
    without_noise = 2 * n * max(-excess, 0)
    return _ratio_that_expects(min(without_noise + _MISSING_READINGS, _MOST_MISSING * n), excess, n)


def _ratio_that_expects(n_beyond: float, excess: float, n: float) -> float:
    """So many of the readings beyond that excess, on both sides together."""
    least, greatest, size = _LOOKED_UP
    ratios = np.geomspace(least / n, greatest, size)
    expected = 2 * n * lower_tail(np.asarray(-0.5 - excess), ratios)
    return float(np.interp(n_beyond, expected, ratios))


# Its locations and knots.

# Reaches.
_ABSURD_ON_LEVELS = 1e-5
"""The chance beyond the last ratio. It may be so great since the class's spread is already the most of any member."""
_OUTLIER_SLACK = 2.0
"""Among outliers the rough fit is poorer, so a table reaches as far as it would for this many times fewer readings."""
_N_ERRORS, _MORE_ERRORS = 6, 60
"""A table reaches 6 + 60/K standard errors, which holds all but a trace of the variance of Student's t."""
_TAIL = 5
"""In σ beyond its interval. A reading that is further out is as good as certain to be an outlier."""
_HIDDEN_SPACINGS = 8
"""Of the sorted readings. Good ones that were taken for outliers may have widened the half range by so many."""
_LIKELY_RATIO = 0.6
"""Of the greatest ratio: the one whose standard error sets the reach. The greatest itself is all but ruled out."""
_KNOT_REACH = 7, 12
"""In deviations: the least and the most. Within these bounds it is √K, beyond which no reading can lie."""

# Spacings.
_N_SMOOTH, _N_ROUNDED, _N_SQUARE = 36, 42, 56
"""Locations: for a posterior that is nearly Gaussian, has round corners, or may be square."""
_KNOTS_FOR_A_LOCATION, _KNOTS_IF_REPEATS = 0.6, 2
"""On each side. Among outliers, whose tables are stretched, there are as many as locations."""
_N_MORE_AMONG_OUTLIERS = 20
"""Their tables reach further."""
_ROUNDED_FROM = 5
"""The class of range from which the noise has rounded the corners."""
_MIDRANGE_SLACK, _MOST_FINER = 1.3, 4
"""In √(K·σ/Δ), for each multiple of the usual locations; and the greatest multiple. With more slack, a column with one
stray reading is too sharp for its table, whose middle that reading has pulled aside."""


class _Excess(NamedTuple):
    """Of the half range over half a step, in one class. It is negative if the readings leave the value a plateau."""

    usual: float
    least: float
    most: float

    @classmethod
    def of(cls, kind: _TableClass) -> Self:
        spreads = kind.spread + np.array([0, -1, 1]) * kind.half_width
        return cls(*np.sinh(spreads / _RANGE_CLASSES) / kind.n_readings)

    @property
    def half_plateau(self) -> float:
        return max(-self.usual, 0)

    @property
    def overshoot(self) -> float:
        return max(self.usual, 0)


def _lay_out(kind: _TableClass) -> Axes:
    ways = {_Basis.RANGE: _from_range, _Basis.LEVELS: _on_levels, _Basis.FEW: _for_few}
    return ways.get(kind.basis, _from_variance)(kind)


_EVEN_ERRORS = 2.5
"""The locations are about evenly spaced within so many standard errors, which holds an interval's ends."""
_EVEN_KNOTS_IF_QUIET, _EVEN_KNOTS_IF_NOISY = 0.3, 2
_NOISY = 0.5
"""How far the knots are evenly spaced about half a step, in the greatest ratio. Unless that is noisy, log P bends
sharply at half a step, and needs them closer."""


def _from_variance(kind: _TableClass) -> Axes:
    """The ratios are the χ² limits of the variance."""
    n = kind.n_readings
    n_trusted = _n_trusted(kind)
    class_width = float(_variance_class_width(n))
    variance = float(np.exp(kind.spread * class_width))
    slack = np.exp(kind.half_width * class_width)
    chi_squared = chdtri(n_trusted - 1, [_ABSURD, 1 - _ABSURD])
    least_variance, most_variance = variance * n_trusted / chi_squared * [1 / slack, slack]
    # Rounding explains a part of the variance. It does not explain a stray reading, which may ask for all of it.
    low = np.sqrt(max(least_variance - UNIFORM_VARIANCE, 0))
    high = np.sqrt(most_variance)

    # The range is wide, which takes some noise whatever the variance says; unless it is an outlier's doing.
    if not kind.has_outliers:
        low = max(low, _least_ratio_for(0.5 * (_NARROW - 1), n))

    size = _size(kind, _N_SMOOTH)
    reach = _n_errors(n_trusted) * np.sqrt(variance / n_trusted)
    locations = stretched(-reach, reach, middle=0, scale=_EVEN_ERRORS * np.sqrt(variance / n), size=size)

    last_knot = (
        0.5 + reach + _TAIL * high if kind.has_outliers else np.clip(np.sqrt(n), *_KNOT_REACH) * np.sqrt(variance)
    )
    even_knots = _EVEN_KNOTS_IF_QUIET if high < _NOISY else _EVEN_KNOTS_IF_NOISY
    knots = Knots.stretched(last_knot, middle=0.5, scale=even_knots * high, size=_n_knots(kind, size))
    return Axes(locations, knots, Ratios.resolving(low, high, n))


_EVEN_PLATEAU, _EVEN_SPACINGS = 0.8, 0.35
"""The locations are about evenly spaced over that share of the plateau, so many spacings of the sorted readings, and a
standard error: the three things that can set the posterior's width."""
_EVEN_EXCESS, _LEAST_EXCESS = 0.4, 0.3
"""The knots are about evenly spaced within that share of the excess, which counts as at least so many spacings."""


def _from_range(kind: _TableClass) -> Axes:
    """Only the outermost readings say anything, so the knots crowd where those lie."""
    n = kind.n_readings
    n_trusted = _n_trusted(kind)
    excess = _Excess.of(kind)
    if kind.has_outliers:
        # An outlier may be among the extremes, or a good reading among the supposed outliers.
        low, high = 0.0, _greatest_ratio_for(excess.most + _HIDDEN_SPACINGS / n, n)
    else:
        low, high = _least_ratio_for(excess.least, n), _greatest_ratio_for(excess.most, n)
    size = _size(kind, _N_ROUNDED if kind.spread >= _ROUNDED_FROM else _N_SQUARE)

    # The outermost reading lies about two σ beyond half a step.
    usual_ratio = excess.overshoot / 2
    # The midrange errs by a share of σ, which is ever more standard errors as the readings grow in number.
    finer = int(np.clip(np.sqrt(n * usual_ratio) / _MIDRANGE_SLACK, 1, _MOST_FINER))
    usual_error = float(np.sqrt(rough_bound(usual_ratio) / n))
    scale = _EVEN_PLATEAU * excess.half_plateau + _EVEN_SPACINGS / n + usual_error
    error = float(np.sqrt(rough_bound(_LIKELY_RATIO * high) / n_trusted))
    reach = excess.half_plateau + _n_errors(n_trusted) * error + excess.overshoot
    locations = stretched(-reach, reach, middle=0, scale=scale * finer, size=size * finer)

    last_knot = 0.5 + (reach + _TAIL * high if kind.has_outliers else excess.most)
    knot_scale = _EVEN_EXCESS * max(abs(excess.usual), _LEAST_EXCESS / n)
    knots = Knots.stretched(
        last_knot,
        middle=0.5 + excess.usual,
        scale=knot_scale,
        size=_n_knots(kind, size if finer < _MOST_FINER else 2 * size),
    )
    return Axes(locations, knots, Ratios.resolving(low, high, n))


_N_INSIDE, _N_OUTSIDE = 37, 18
"""Locations on each side of the commonest level, within its step and beyond."""
_CROWDING = 2.5
"""Beyond the threshold the locations go as this power of their number, and so crowd towards it as those inside do."""
_RIDGE_KNEE = 0.03
"""Below this σ/Δ a ridge has 3% of its mass, so the ratios may thin out."""
_RIDGE_DENSITY, _LEAST_RIDGE_DENSITY = 1.1, 8
"""A unit of t has 1.1 √K ratios, since a ridge narrows as 1/√K; and at least 8."""


def _on_levels(kind: _TableClass) -> Axes:
    """The posterior is a thin ridge, on which μ lies a fixed number of σ from a threshold of the commonest level.

    The ratios are close enough to cross the ridge in small steps. What is left once they are summed over is smooth
    in the square root of the distance from that threshold.
    """
    n_trusted = _n_trusted(kind)
    high = np.sqrt(QUIET * n_trusted / chdtri(n_trusted - 1, 1 - _ABSURD_ON_LEVELS))
    stop = float(t_of(high, _RIDGE_KNEE))
    density = max(_RIDGE_DENSITY * np.sqrt(kind.n_readings), _LEAST_RIDGE_DENSITY)
    ratios = Ratios.even_in_t(_RIDGE_KNEE, 0, stop, int(stop * density))

    beyond = _n_errors(n_trusted) * np.sqrt(QUIET / n_trusted)
    inside = 0.5 * np.sin(0.5 * np.pi * midpoints(_N_INSIDE))
    outside = 0.5 + beyond * midpoints(_N_OUTSIDE) ** _CROWDING
    upper_half = np.append(inside, outside)

    # A knot on each level, up to the first that only an outlier could be on.
    last_knot = np.ceil(0.5 + beyond + _TAIL * high)
    return Axes(np.append(-upper_half[::-1], upper_half), Knots(np.arange(last_knot + 1)), ratios)


_FEW_FINEST = 0.3
"""The finest detail of the posterior, as a share of a spacing of the sorted readings plus the half plateau."""
_FEW_VARIANCE = 0.7
"""Of the squared half range, which is the most that the variance can be."""
_FEW_DECADES, _FEW_ABSURD = 2.3, 1e-6
"""The chance beyond the last ratio falls by 2.3 powers of ten for each reading, down to one in a million. The fewer
the readings, the longer the tail of σ, and the more ratios it would take to follow it so far."""
_FEW_ERRORS = 1.5
"""The locations reach so many standard errors of the last ratio beyond the readings."""
_FEW_EVEN_ERRORS = 4
"""As ``_EVEN_ERRORS``, with the overshoot for σ."""
_FAR_TAIL = 3.5
"""In the logarithm of the distance. Further out than this, even the steps in that logarithm grow."""
_FEW_DENSITY, _FEW_SIZE_STEP = 10, 8
"""Each unit of that logarithm has 10 locations, times the fourth root of K. Their number is rounded up to a multiple
of 8, so that several classes share a summary."""
_FEW_KNOTS, _FEW_EVEN_SPACINGS = 24, 0.15
"""Knots on each side. They are about evenly spaced within the overshoot and so many spacings of the extremes."""
_FEW_FURTHEST = 4
"""In σ. None of ten readings overshoots by more, which gives the least ratio."""
_FEW_KNEE = 0.1
"""Of the finest detail. A smaller σ leaves the posterior as it is, so there the ratios may thin out."""
_FEW_FROM_ZERO = 0.15
"""Ratios that would start below this share of their end, in t, start at zero."""
_FEW_RATIO_DENSITY = 2
"""Ratios in a unit of t, times the cube root of K."""


def _for_few(kind: _TableClass) -> Axes:
    """The tails are those of Student's t, and must be followed until they no longer add to the variance."""
    n = kind.n_readings
    excess = _Excess.of(kind)
    half_range = 0.5 + excess.most
    finest = _FEW_FINEST * (1 / n + excess.half_plateau)

    absurd = max(10 ** (-_FEW_DECADES * n), _FEW_ABSURD)
    low = max(excess.least, 0) / _FEW_FURTHEST
    high = half_range * np.sqrt(_FEW_VARIANCE * n / chdtri(n - 1, 1 - absurd))
    knee = _FEW_KNEE * finest
    start, stop = range_of_t(low, high, knee, _FEW_FROM_ZERO)
    ratios = Ratios.even_in_t(knee, start, stop, int(_FEW_RATIO_DENSITY * (stop - start) * np.cbrt(n)) + 1)

    # The locations are scale · sinh(s), where s is itself the sinh of evenly spaced points.
    scale = finest + _FEW_EVEN_ERRORS * excess.overshoot / np.sqrt(n)
    reach = half_range + _FEW_ERRORS * high / np.sqrt(n)
    last = _FAR_TAIL * np.arcsinh(np.arcsinh(reach / scale) / _FAR_TAIL)
    size = _FEW_SIZE_STEP * int(_FEW_DENSITY / _FEW_SIZE_STEP * last * n**0.25 + 1)
    s = _FAR_TAIL * np.sinh(np.linspace(-last, last, size) / _FAR_TAIL)
    widths = np.cosh(s) * np.gradient(s, edge_order=2)

    knot_scale = _FEW_EVEN_SPACINGS / n + excess.overshoot
    knots = Knots.stretched(half_range, middle=0.5 + excess.usual, scale=knot_scale, size=_FEW_KNOTS)
    return Axes(scale * np.sinh(s), knots, ratios, widths)


def _n_trusted(kind: _TableClass) -> float:
    return kind.n_readings / _OUTLIER_SLACK if kind.has_outliers else kind.n_readings


def _size(kind: _TableClass, usual: int) -> int:
    return usual + _N_MORE_AMONG_OUTLIERS if kind.has_outliers else usual


def _n_knots(kind: _TableClass, n_locations: int) -> int:
    if kind.has_outliers:
        return n_locations
    return int(n_locations * (_KNOTS_IF_REPEATS if kind.basis == _Basis.REPEATS else _KNOTS_FOR_A_LOCATION))


def _n_errors(n: float) -> float:
    return _N_ERRORS + _MORE_ERRORS / n


# The table, and the posterior.

_NEGLIGIBLE_LOG_ODDS = -30
"""Of a reading's being good. Single precision loses any less."""
_WIDEST_KNOT_GAP = 0.8
"""In σ. An outlier near the good readings stretches their table, and wider gaps would blur them as more noise does."""


def _tabulate(kind: _TableClass) -> Table:
    axes = _lay_out(kind)
    distance = np.abs(axes.knots.distances - axes.locations[:, None])
    log_terms = bounded_log_density(distance, axes.ratios.values[:, None, None], kind.n_readings)
    if kind.has_outliers:
        # log(1 + P/c), which is log(P + c) but for a constant.
        log_terms = np.log1p(np.exp(np.maximum(log_terms - kind.log_background, _NEGLIGIBLE_LOG_ODDS)))
    if kind.basis not in (_Basis.LEVELS, _Basis.REPEATS):
        log_terms = less_binning_error(log_terms)
    # A constant for each knot cancels from the posterior. Without it the sums are small, and fit single precision.
    log_terms -= log_terms.max(axis=(0, 1))
    return Table.of(axes, _even_and_odd(log_terms), _even_and_odd(axes.log_prior))


def _even_and_odd(of_cells: Array) -> Array:
    """The second axis has the locations."""
    below, above = np.split(of_cells, 2, axis=1)
    mirrored = below[:, ::-1]
    return 0.5 * np.array([above + mirrored, above - mirrored])


def _log_joint(table: Table, offsets: Array, weights: Array | None) -> Array:
    histograms = table.axes.knots.histograms(offsets, weights).astype(np.float32)
    middle = histograms.shape[1] // 2
    histograms[:, middle] /= 2
    above, below = histograms[:, middle:], histograms[:, middle::-1]
    even, odd = table.times(above + below, above - below)
    n_ratios, n_above, n_columns = even.shape
    log_joint = np.empty((n_ratios, 2 * n_above, n_columns), np.float32)
    np.add(even, odd, out=log_joint[:, n_above:])
    np.subtract(even, odd, out=log_joint[:, n_above - 1 :: -1])
    return log_joint


def by_table(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    if not can_give(confidence):
        return together([])
    classes = _classify(levels, background)
    parts = []
    for kind, rows in classes.groups():
        table = table_of(kind, _tabulate)
        parts += [_marginals(levels, batch, classes.centre[batch], kind, table) for batch in table.batches(rows)]
    rows, fields = answers(parts, classes.centre, levels.count, confidence)
    if len(rows) and levels.count.min() < FEWEST_FOR_MEAN:
        # The median of two readings' posterior is their midrange, which is the table's centre.
        fields["location"] = np.where(levels.count[rows] < FEWEST_FOR_MEAN, classes.centre[rows], fields["location"])
    return rows, fields


def _marginals(levels: Levels, rows: Array, centre: Array, kind: _TableClass, table: Table) -> Marginals:
    axes = table.axes
    offsets, weights = levels.about(rows, centre)
    # Only an outlier's probability is the same beyond the last knot.
    fits = axes.knots.hold(np.maximum(-offsets[:, 0], levels.greatest[rows] - centre)) | kind.has_outliers
    found = Marginals.of(rows, _log_joint(table, offsets, weights), axes, levels.count[rows], fits)
    # Readings on levels lie at the knots themselves, so those are never blurred.
    if not kind.has_outliers or kind.basis == _Basis.LEVELS:
        return found
    gap = _knot_gap_at_edges(found.mass @ axes.locations, axes.knots.distances)
    return replace(found, fits=found.fits & (gap < _WIDEST_KNOT_GAP * found.sigma))


def _knot_gap_at_edges(location: Array, knots: Array) -> Array:
    """The wider of the gaps between knots half a step to each side of the location, where quiet readings end."""
    edges = np.abs(location + HALF_STEP[:, None])
    return np.interp(edges, knots, np.gradient(knots)).max(axis=0)
