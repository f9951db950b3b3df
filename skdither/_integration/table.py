"""The posterior of many columns as matrix products, with σ unknown.

A table has log P(x | μ, σ) for a reading at each of some knots x, at fixed values of μ and σ. Each reading is shared
between the two knots beside it (linear binning), which gives a column's histogram h. The log-posterior is linear in it:

    log p(μ, σ | y) = Σₓ hₓ·log P(x | μ, σ) + log p(σ) + a constant.

So all the columns of one class take one product of their histograms with one table. Outliers only change the table, to
log(P + c). A class has like counts, spreads and backgrounds. Its values of μ reach as far as the posterior of any
member does, and its ratios run over those under which its range, or its variance, is not absurd. They are the midpoint
rule in the coordinate t of the `prior`.

A column whose posterior spills over its table, or is too sharp for it, is left to the `quadrature`. So the numbers that
choose a class or set a reach cost only time. Those that set a spacing decide the accuracy, which the tests hold to 0.1
standard errors at an interval's ends.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from math import ceil
from threading import Lock
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from skdither._integration.answer import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    USUAL_CONFIDENCE,
    interval_ends,
)
from skdither._integration.fixed_points import (
    MOST_READINGS,
    Solved,
    can_give,
    count_of_class,
    is_held_and_resolved,
    moved,
    only_where,
    places_of_quantiles,
    quantiles,
    rough_bound,
    size_class,
    summarise,
)
from skdither._integration.prior import noise_share, ratio_and_prior_at, ratio_at, t_of
from skdither._integration.student import FINE_STEPS
from skdither._kernels import MOST_MULTIPLICATIONS, product
from skdither._outliers import Background, Cluster
from skdither._readings import HALF_STEP, Levels, Rows, equal_rows, is_whole, store
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE, log_density, lower_tail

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

    good: Cluster
    least: Array
    greatest: Array
    n_distinct: Array

    @classmethod
    def of(cls, levels: Levels, background: Background | None) -> Self:
        if background is not None:
            return cls(background.good, background.low, background.high, background.inliers(levels).sum(axis=1))
        count, mean, variance = levels.moments()
        return cls(Cluster(count, mean, np.sqrt(variance)), levels.least, levels.greatest, levels.size)

    @property
    def extent(self) -> Array:
        return self.greatest - self.least


def _classify(levels: Levels, background: Background | None) -> _Classes:
    inliers = _Inliers.of(levels, background)
    mode = _mode_if_quiet_and_plain(levels, inliers)
    on_levels = ~np.isnan(mode)
    few = inliers.good.count <= FEW
    by_range = few | (inliers.extent < _NARROW)

    basis = np.where(by_range, _Basis.RANGE.value, _Basis.VARIANCE.value)
    basis[on_levels] = _Basis.LEVELS.value
    basis[few] = _Basis.FEW.value
    centre = np.where(by_range, 0.5 * (inliers.least + inliers.greatest), inliers.good.centre)
    centre[on_levels] = mode[on_levels]

    size = size_class(inliers.good.count)
    width = 1 if background is None else _WIDER_AMONG_OUTLIERS
    spread = np.rint(_spread(inliers, count_of_class(size), by_range) / width) * width
    spread[on_levels] = 0

    log_background = np.full(len(levels), -np.inf) if background is None else background.log_class
    keys = np.array([basis, size, spread, log_background]).T
    return _Classes(_is_usable(levels, inliers, on_levels, background is not None), keys, centre)


def _variance_class_width(n_readings: Array | float) -> Array:
    """In the logarithm of the variance."""
    return np.minimum(_VARIANCE_CLASS / np.sqrt(n_readings), _WIDEST_VARIANCE_CLASS)


def _spread(inliers: _Inliers, n_readings: Array, by_range: Array) -> Array:
    """In widths of a class."""
    excess = 0.5 * (inliers.extent - 1)
    of_range = _RANGE_CLASSES * np.arcsinh(excess * n_readings)
    log_variance = np.log(np.maximum(inliers.good.deviation**2, _LEAST_VARIANCE))
    return np.where(by_range, of_range, log_variance / _variance_class_width(n_readings))


def _mode_if_quiet_and_plain(levels: Levels, inliers: _Inliers) -> Array:
    """The commonest level; NaN for the other columns."""
    mode = np.full(len(levels), np.nan)
    quiet = (inliers.n_distinct <= _MOST_QUIET_LEVELS) & (inliers.good.deviation**2 < QUIET)
    rows = np.flatnonzero(quiet & (inliers.good.count < _MOST_ON_LEVELS))
    if len(rows):
        values = levels.values[rows]
        commonest = values[np.arange(len(rows)), levels.weights[rows].argmax(axis=1)]
        # An outlier beyond the reach of the inliers may be off the grid.
        furthest = _MOST_QUIET_LEVELS - 1
        plain = is_whole(np.clip(values - commonest[:, None], -furthest, furthest)).all(axis=1)
        mode[rows[plain]] = commonest[plain]
    return mode


def _is_usable(levels: Levels, inliers: _Inliers, on_levels: Array, has_outliers: bool) -> Array:
    count = inliers.good.count
    n_distinct = inliers.n_distinct
    dithered = (n_distinct > _DISTINCT_SHARE * count) & (inliers.extent > _LEAST_RANGE)
    noisy = (n_distinct > 2) & (inliers.extent > _THREE_LEVELS)
    many = (count > FEW) & (on_levels | dithered | noisy)

    # Two readings have no mean, and their median is the midrange only if they weigh the same.
    pair = (count == 2) & (n_distinct == 2) & (levels.weights[:, 0] == 1)
    has_a_centre = (count >= FEWEST_FOR_MEAN) | pair
    # A few plain readings have a ridge too sharp for their table, and few histograms to solve.
    few = (count <= FEW) & has_a_centre & ~on_levels & (n_distinct > 1)

    has_a_table = many if has_outliers else many | few
    return has_a_table & levels.is_ordinary & (count <= MOST_READINGS) & (inliers.good.deviation < FINE_STEPS)


# A table's ratios. Here n is the number of readings, and an excess is that of their half range over half a step.

_ABSURD = 1e-7
"""The chance of a class's spread under its first ratio, or its last."""
_MISSING_READINGS, _MOST_MISSING = 15, 0.85
"""The ratios end where so many readings are expected beyond a class's range; or that share of them, if it is fewer."""
_LEAST_SPAN = 1.5
"""The greatest ratio over the least."""
_FROM_ZERO = 0.25
"""Ratios that would start below this share of their end, in t, start at zero. A few more then leave nothing below."""
_SPACING = 1.9
"""In standard errors of t. The midpoint rule is then within 1% on a Gaussian."""
_SIZE = 11, 40
"""The fewest and the most. The posterior of t is far from Gaussian where the readings hardly show σ."""
_INSIDE_THE_END = 0.2
"""In t. The information is taken so far below the last ratio, where the posterior may still have mass."""
_LOOKED_UP = 1e-3, 4, 200
"""The ratios among which a bound is sought: from that share of a spacing of the readings, which is as good as none, to
one that no narrow range could have; and how many."""
_REACH, _N_DISTANCES = 6, 300
"""The information is summed over so many errors of a reading, out to so many σ beyond half a step."""
_NUDGE = 0.001
"""In t, for a finite difference."""
_N_FINER = 32
"""σ's interval is found on a multiple of so many cells, at least twice as many as the ratios."""
_FLOOR = 1e-9
"""Under the probabilities, since a parabola through a steeper fall would overshoot."""


@dataclass(frozen=True)
class _Ratios:
    values: Array
    log_prior: Array
    from_zero: bool
    """Whether they start at σ = 0, so that no mass can lie below them."""
    cells: Array
    """The knee, start and width in t of finer cells over the same range."""
    noise_shares: Array
    """In each of those."""
    to_finer: Array
    """Interpolates a log-density to those, by a parabola through the three nearest values."""

    def finer_mass(self, mass: Array) -> Array:
        """From the posterior at the values, in proportion to that for σ's interval in each finer cell."""
        log_density = np.log(mass + _FLOOR)
        return np.asarray(np.exp(product(log_density, self.to_finer), dtype=np.float32) * self.noise_shares)

    @classmethod
    def even_in_t(cls, knee: float, start: float, stop: float, size: int) -> Self:
        values, log_prior = ratio_and_prior_at(start + (stop - start) * _midpoints(size), knee)
        n_finer = _N_FINER * ceil(2 * size / _N_FINER)
        finer = ratio_at(start + (stop - start) * _midpoints(n_finer), knee)
        cells = np.array([knee, start, (stop - start) / n_finer])
        return cls(values, log_prior, start == 0, cells, noise_share(finer), _to_finer(size, n_finer))

    @classmethod
    def resolving(cls, low: float, high: float, n: float) -> Self:
        """From ``low`` to ``high``, and enough for the information that ``n`` dithered readings hold on σ."""
        # A σ below the spacing of the sorted readings cannot be seen.
        knee = 1 / n
        start, stop = _range_of_t(low, max(high, _LEAST_SPAN * low), knee, _FROM_ZERO)
        n_errors = (stop - start) * np.sqrt(n * _information(stop - _INSIDE_THE_END, knee, high))
        return cls.even_in_t(knee, start, stop, int(np.clip(n_errors / _SPACING, *_SIZE)))


def _midpoints(size: int) -> Array:
    """Of so many equal parts of the range from 0 to 1."""
    return (np.arange(size) + 0.5) / size


def _to_finer(size: int, n_finer: int) -> Array:
    places = size * _midpoints(n_finer) - 0.5
    nearest = np.clip(np.rint(places), 1, size - 2).astype(np.intp)
    x = places - nearest
    matrix = np.zeros((size, n_finer))
    matrix[nearest + np.array([[-1], [0], [1]]), np.arange(n_finer)] = x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2
    return matrix


def _range_of_t(low: float, high: float, knee: float, from_zero: float) -> tuple[float, float]:
    start, stop = t_of(np.array([low, high]), knee)
    return start if start > from_zero * stop else 0.0, stop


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


def _information(t: float, knee: float, greatest_ratio: float) -> float:
    """Fisher's, on t, of one dithered reading: its mean squared score, summed over all that it may be off."""
    distance, spacing = np.linspace(0, 0.5 + _REACH * greatest_ratio, _N_DISTANCES, retstep=True)
    at_t, nudged = (log_density(distance, knee * np.sinh(each) ** 2) for each in (t, t - _NUDGE))
    score = (at_t - nudged) / _NUDGE
    return float(2 * spacing * np.exp(at_t) @ score**2)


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
"""Locations, and knots on each side: for a posterior that is nearly Gaussian, has round corners, or may be square."""
_N_MORE_AMONG_OUTLIERS = 20
"""Their tables reach further."""
_ROUNDED_FROM = 5
"""The class of range from which the noise has rounded the corners."""
_MIDRANGE_SLACK, _MOST_FINER = 1.3, 4
"""In √(K·σ/Δ), for each multiple of the usual locations; and the greatest multiple. With more slack, a column with one
stray reading is too sharp for its table, whose middle that reading has pulled aside."""


@dataclass(frozen=True)
class Axes:
    locations: Array
    knots: Array
    """Distances of a reading from the centre."""
    ratios: _Ratios
    widths: Array | None = None
    """Of the locations' cells, where they grow too fast to be found by differences."""

    @cached_property
    def signed_knots(self) -> Array:
        """The knots on both sides of the centre."""
        return np.append(-self.knots[:0:-1], self.knots)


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
    ways = {_Basis.VARIANCE: _from_variance, _Basis.RANGE: _from_range, _Basis.LEVELS: _on_levels, _Basis.FEW: _for_few}
    return ways[kind.basis](kind)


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
    locations = _stretched(-reach, reach, middle=0, scale=_EVEN_ERRORS * np.sqrt(variance / n), size=size)

    last_knot = (
        0.5 + reach + _TAIL * high if kind.has_outliers else np.clip(np.sqrt(n), *_KNOT_REACH) * np.sqrt(variance)
    )
    even_knots = _EVEN_KNOTS_IF_QUIET if high < _NOISY else _EVEN_KNOTS_IF_NOISY
    knots = _stretched(0, last_knot, middle=0.5, scale=even_knots * high, size=size)
    return Axes(locations, knots, _Ratios.resolving(low, high, n))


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
    locations = _stretched(-reach, reach, middle=0, scale=scale * finer, size=size * finer)

    last_knot = 0.5 + (reach + _TAIL * high if kind.has_outliers else excess.most)
    knot_scale = _EVEN_EXCESS * max(abs(excess.usual), _LEAST_EXCESS / n)
    n_knots = size if finer < _MOST_FINER else 2 * size
    knots = _stretched(0, last_knot, middle=0.5 + excess.usual, scale=knot_scale, size=n_knots)
    return Axes(locations, knots, _Ratios.resolving(low, high, n))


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
    ratios = _Ratios.even_in_t(_RIDGE_KNEE, 0, stop, int(stop * density))

    beyond = _n_errors(n_trusted) * np.sqrt(QUIET / n_trusted)
    inside = 0.5 * np.sin(0.5 * np.pi * _midpoints(_N_INSIDE))
    outside = 0.5 + beyond * _midpoints(_N_OUTSIDE) ** _CROWDING
    upper_half = np.append(inside, outside)

    # A knot on each level, up to the first that only an outlier could be on.
    last_knot = np.ceil(0.5 + beyond + _TAIL * high)
    return Axes(np.append(-upper_half[::-1], upper_half), np.arange(last_knot + 1), ratios)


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
_FEW_KNOTS, _FEW_EVEN_SPACINGS = 20, 0.15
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
    start, stop = _range_of_t(low, high, knee, _FEW_FROM_ZERO)
    ratios = _Ratios.even_in_t(knee, start, stop, int(_FEW_RATIO_DENSITY * (stop - start) * np.cbrt(n)) + 1)

    # The locations are scale · sinh(s), where s is itself the sinh of evenly spaced points.
    scale = finest + _FEW_EVEN_ERRORS * excess.overshoot / np.sqrt(n)
    reach = half_range + _FEW_ERRORS * high / np.sqrt(n)
    last = _FAR_TAIL * np.arcsinh(np.arcsinh(reach / scale) / _FAR_TAIL)
    size = _FEW_SIZE_STEP * int(_FEW_DENSITY / _FEW_SIZE_STEP * last * n**0.25 + 1)
    s = _FAR_TAIL * np.sinh(np.linspace(-last, last, size) / _FAR_TAIL)
    widths = np.cosh(s) * np.gradient(s, edge_order=2)

    knot_scale = _FEW_EVEN_SPACINGS / n + excess.overshoot
    knots = _stretched(0, half_range, middle=0.5 + excess.usual, scale=knot_scale, size=_FEW_KNOTS)
    return Axes(scale * np.sinh(s), knots, ratios, widths)


def _n_trusted(kind: _TableClass) -> float:
    return kind.n_readings / _OUTLIER_SLACK if kind.has_outliers else kind.n_readings


def _size(kind: _TableClass, usual: int) -> int:
    return usual + _N_MORE_AMONG_OUTLIERS if kind.has_outliers else usual


def _n_errors(n: float) -> float:
    return _N_ERRORS + _MORE_ERRORS / n


def _stretched(low: float, high: float, middle: float, scale: float, size: int) -> Array:
    """Points middle + scale · sinh(s) for even s: about evenly spaced within the scale, and ever wider outside."""
    start, stop = np.arcsinh(np.subtract([low, high], middle) / scale)
    return middle + scale * np.sinh(np.linspace(start, stop, size))


# The table, and its product with histograms.

_LEAST_BOUND, _BOUND_PER_READING = 60.0, 2.0
"""On what one reading can cost in log-likelihood. It keeps a cliff between two knots from reaching into the next cell.
It must exceed what all the other readings gain from too small a σ, or a far reading would simply be given up."""
_NEGLIGIBLE_LOG_ODDS = -30
"""Of a reading's being good. Single precision loses any less."""
_NEGLIGIBLE_LOG = -40.0
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""
_TILES = 16, 8, 4
"""Columns in one product: the most that leave it too small to wake BLAS's threads."""
_CACHE_BYTES = 100e6
"""A frame of dithered readings among background counts cycles through about 90 MB of tables."""


@dataclass(frozen=True)
class _Table:
    kind: _TableClass
    axes: Axes
    log_terms: Array
    """Of shape (σ, μ, the knots below and above the centre and a last one for the prior)."""

    @property
    def n_cells(self) -> int:
        return self.log_terms[..., 0].size

    def posterior(self, offsets: Array, weights: Array | None) -> tuple[Array, Array]:
        """For each row of readings about the centre: the posterior of μ and that of σ, each summing to one."""
        log_joint = _log_joint(_bin(offsets, weights, self.axes.signed_knots), self.log_terms)
        log_joint -= log_joint.max(axis=(0, 1))
        log_joint.clip(_NEGLIGIBLE_LOG, 0, out=log_joint)
        joint = np.exp(log_joint, out=log_joint)

        def summed_over(axis: int) -> Array:
            mass = joint.sum(axis=axis).T[: len(offsets)].astype(float, order="C")
            return mass / mass.sum(axis=1, keepdims=True)

        return summed_over(axis=0), summed_over(axis=1)


_CACHE: dict[_TableClass, _Table] = {}
"""The tables last used, oldest first. Threads share it."""
_LOCK = Lock()


def _table_of(kind: _TableClass) -> _Table:
    with _LOCK:
        if kind in _CACHE:
            # Put back, it is the newest.
            table = _CACHE.pop(kind)
            _CACHE[kind] = table
            return table
    table = _tabulate(kind)
    with _LOCK:
        _CACHE[kind] = table
        while sum(each.log_terms.nbytes for each in _CACHE.values()) > _CACHE_BYTES:
            oldest = next(iter(_CACHE))
            del _CACHE[oldest]
    return table


def _tabulate(kind: _TableClass) -> _Table:
    axes = _lay_out(kind)
    above = _log_probabilities(kind, axes)
    # A constant for each knot cancels from the posterior. Without it the sums are small, and fit single precision.
    above -= above.max(axis=(0, 2), keepdims=True)
    # The knots below the centre mirror those above it.
    below = above[:, :0:-1, ::-1]
    widths = np.gradient(axes.locations, edge_order=2) if axes.widths is None else axes.widths
    prior = axes.ratios.log_prior[:, None, None] + np.log(widths)
    log_terms = np.concatenate([below, above, prior], axis=1).swapaxes(1, 2)
    return _Table(kind, axes, log_terms.astype(np.float32, order="C"))


def _log_probabilities(kind: _TableClass, axes: Axes) -> Array:
    """Of shape (σ, knots from the centre up, μ)."""
    ratio = axes.ratios.values[:, None, None]
    most_cost = _LEAST_BOUND + _BOUND_PER_READING * kind.n_readings
    # From this far out the bound has taken over, and the far tail is slow to compute.
    bounded_from = 0.5 + np.sqrt(2 * most_cost) * ratio
    distance = np.abs(axes.knots[:, None] - axes.locations)
    log_if_good = log_density(np.minimum(distance, bounded_from), ratio)
    if not kind.has_outliers:
        return np.maximum(log_if_good, -most_cost)
    # log(1 + P/c), which is log(P + c) but for a constant.
    log_odds = np.maximum(log_if_good - kind.log_background, _NEGLIGIBLE_LOG_ODDS)
    return np.log1p(np.exp(log_odds))


def _bin(offsets: Array, weights: Array | None, knots: Array) -> Array:
    """Each column's histogram on the knots, and a last entry of 1 for the prior. The outermost take all beyond them."""
    n_columns = len(offsets)
    width = len(knots) + 1
    place = np.interp(offsets, knots, np.arange(len(knots)))
    lower_knot = place.astype(np.intp)
    upper_share = np.subtract(place, lower_knot, out=place)
    # One count serves all columns, laid end to end.
    lower_knot += width * np.arange(n_columns)[:, None]

    def sum_by_knot(terms: Array | None) -> Array:
        flat = None if terms is None else terms.ravel()
        return np.bincount(lower_knot.ravel(), flat, n_columns * width)

    moved_up = sum_by_knot(upper_share if weights is None else upper_share * weights)
    end_to_end = sum_by_knot(weights) - moved_up
    end_to_end[1:] += moved_up[:-1]
    histograms = end_to_end.reshape(n_columns, width)
    histograms[:, -1] = 1
    return histograms


def _log_joint(histograms: Array, log_terms: Array) -> Array:
    """Of shape (σ, μ, columns), with a few empty columns after the last.

    BLAS rounds differently at the ragged edge of a product. So the columns go in whole tiles, along the axis that it
    treats as one vector, and a column's answer is the same in any block.
    """
    n_ratios, n_locations, n_knots = log_terms.shape
    tile = next((each for each in _TILES if each * n_locations * n_knots <= MOST_MULTIPLICATIONS), _TILES[-1])
    n_tiles = ceil(len(histograms) / tile)
    padded = np.zeros((n_tiles * tile, n_knots), np.float32)
    padded[: len(histograms)] = histograms
    tiles = padded.reshape(n_tiles, 1, tile, n_knots).swapaxes(2, 3)
    log_joint = np.empty((n_ratios, n_locations, n_tiles, tile), np.float32)
    np.matmul(log_terms, tiles, out=log_joint.transpose(2, 0, 1, 3))
    return log_joint.reshape(n_ratios, n_locations, -1)


# The answer for each column.

_CELLS_AT_ONCE = 2**18
"""Columns times values of μ and σ. They stay in the processor's cache."""
_SPILL = 4e-4
"""The most probability allowed at a table's two outermost locations, for a 95% interval."""
_SPILL_OF_RATIOS = 5 * _SPILL
"""The same at the ends of the range of σ, which matter less to the location."""
_WIDEST_KNOT_GAP = 0.8
"""In σ. An outlier near the good readings stretches their table, and wider gaps would blur them as more noise does."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""


@dataclass(frozen=True)
class _Marginals(Rows):
    """The posteriors of μ and of σ in some columns."""

    row: Array
    mass: Array
    locations: Array
    """The probability in each cell, and its middle, measured from the column's centre."""
    sigma: Array
    fits: Array
    """Whether the table's ratios and knots suit the column."""
    ratio_mass: Array | None
    ratio_cells: Array
    """As :class:`Ratios` describes them. Their mass does not yet sum to one, and is None if no interval is wanted."""


def by_table(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    if not can_give(confidence):
        return np.arange(0), {}
    classes = _classify(levels, background)
    # One summary serves all the classes that have the same numbers of locations and of finer cells.
    by_size: dict[tuple[int, int], list[_Marginals]] = defaultdict(list)
    for kind, rows in classes.groups():
        table = _table_of(kind)
        n_at_once = max(_CELLS_AT_ONCE // table.n_cells, 1)
        for first in range(0, len(rows), n_at_once):
            part = rows[first : first + n_at_once]
            marginals = _marginals(levels, part, classes.centre[part], table, for_interval=confidence is not None)
            by_size[len(table.axes.locations), len(table.axes.ratios.noise_shares)].append(marginals)

    fields: Fields = {}
    accurate = np.zeros(len(levels), dtype=bool)
    for parts in by_size.values():
        found = _Marginals.join(parts)
        summary = _summarise(found, levels.count[found.row], confidence)
        store(fields, moved(summary, classes.centre[found.row]), found.row, len(levels))
        accurate[found.row] = found.fits & is_held_and_resolved(found.mass, _most_spill(confidence), _SHARPEST)
    return only_where(accurate, fields)


def _marginals(levels: Levels, rows: Array, centre: Array, table: _Table, for_interval: bool) -> _Marginals:
    axes = table.axes
    offsets, weights = levels.about(rows, centre)
    of_location, of_ratio = table.posterior(offsets, weights)

    sigma = of_ratio @ axes.ratios.values
    no_mean = levels.count[rows] < FEWEST_FOR_MEAN
    if no_mean.any():
        lower_moment = of_ratio @ axes.ratios.values**LOWER_MOMENT
        sigma = np.where(no_mean, lower_moment ** (1 / LOWER_MOMENT), sigma)

    spill = of_ratio[:, -1] if axes.ratios.from_zero else of_ratio[:, -1] + of_ratio[:, 0]
    fits = spill < _SPILL_OF_RATIOS
    if not table.kind.has_outliers:
        # A reading beyond the last knot counts as on it. Only an outlier's probability is the same there.
        farthest = np.maximum(-offsets[:, 0], levels.greatest[rows] - centre)
        fits &= farthest <= axes.knots[-1] * (1 + 1e-9)
    elif table.kind.basis != _Basis.LEVELS:
        # Readings on levels lie at the knots themselves, so those are never blurred.
        fits &= _knot_gap_at_edges(of_location @ axes.locations, axes.knots) < _WIDEST_KNOT_GAP * sigma
    return _Marginals(
        row=rows,
        mass=of_location,
        locations=axes.locations[None].repeat(len(rows), axis=0),
        sigma=sigma,
        fits=fits,
        ratio_mass=axes.ratios.finer_mass(of_ratio) if for_interval else None,
        ratio_cells=axes.ratios.cells[None].repeat(len(rows), axis=0),
    )


def _knot_gap_at_edges(location: Array, knots: Array) -> Array:
    """The wider of the gaps between knots half a step to each side of the location, where quiet readings end."""
    edges = np.abs(location + HALF_STEP[:, None])
    return np.interp(edges, knots, np.gradient(knots)).max(axis=0)


def _most_spill(confidence: float | None) -> float:
    """A wider interval has thinner tails, and can bear less spill in proportion."""
    thinner = 1 if confidence is None else min((1 - confidence) / (1 - USUAL_CONFIDENCE), 1)
    return _SPILL * thinner


def _summarise(found: _Marginals, count: Array, confidence: float | None) -> Fields:
    fields = summarise(found.mass, found.locations, confidence) | {"sigma": found.sigma}
    no_variance = np.flatnonzero(count < FEWEST_FOR_VARIANCE)
    if len(no_variance):
        low, high = quantiles(found.mass[no_variance], found.locations[no_variance], ONE_DEVIATION)
        fields["standard_error"][no_variance] = 0.5 * (high - low)
        # The median of two readings' posterior is their midrange, which is the table's centre.
        fields["location"][count < FEWEST_FOR_MEAN] = 0
    if confidence is not None:
        assert found.ratio_mass is not None
        mass = found.ratio_mass / np.einsum("ij->i", found.ratio_mass)[:, None]
        place = places_of_quantiles(mass, interval_ends(confidence))
        knee, start, width = found.ratio_cells.T
        fields["sigma_low"], fields["sigma_high"] = ratio_at(start + width * (place + 0.5), knee)
    return fields
