"""Where one class's table has its points: its locations μ, its ratios σ/Δ, and its knots in the readings.

The locations reach as far as the posterior of any member does. The ratios run over those under which its range, or its
variance, is not absurd. The numbers here are of two kinds. Those that set a reach cost only time: a column that spills
over goes to the quadrature. Those that set a spacing decide the accuracy, and the tests of `table` hold the interval's
ends within 0.1 standard errors. See "The integral" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from skdither._posterior.integration.common.noise import t_of
from skdither._posterior.integration.common.rough import rough_bound
from skdither._posterior.integration.constant.table_classes import (
    NARROW,
    QUIET,
    RANGE_CLASSES,
    Basis,
    TableClass,
    variance_class_width,
)
from skdither._posterior.integration.constant.table_ratios import (
    ABSURD,
    Ratios,
    greatest_ratio_for,
    least_ratio_for,
    midpoints,
    range_of_t,
)
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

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
    ratios: Ratios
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
    def of(cls, kind: TableClass) -> Self:
        spreads = kind.spread + np.array([0, -1, 1]) * kind.half_width
        return cls(*np.sinh(spreads / RANGE_CLASSES) / kind.n_readings)

    @property
    def half_plateau(self) -> float:
        return max(-self.usual, 0)

    @property
    def overshoot(self) -> float:
        return max(self.usual, 0)


def lay_out(kind: TableClass) -> Axes:
    ways = {Basis.VARIANCE: _from_variance, Basis.RANGE: _from_range, Basis.LEVELS: _on_levels, Basis.FEW: _for_few}
    return ways[kind.basis](kind)


_EVEN_ERRORS = 2.5
"""The locations are about evenly spaced within so many standard errors, which holds an interval's ends."""
_EVEN_KNOTS_IF_QUIET, _EVEN_KNOTS_IF_NOISY = 0.3, 2
_NOISY = 0.5
"""How far the knots are evenly spaced about half a step, in the greatest ratio. Unless that is noisy, log P bends
sharply at half a step, and needs them closer."""


def _from_variance(kind: TableClass) -> Axes:
    """The ratios are the χ² limits of the variance."""
    n = kind.n_readings
    n_trusted = _n_trusted(kind)
    class_width = float(variance_class_width(n))
    variance = float(np.exp(kind.spread * class_width))
    slack = np.exp(kind.half_width * class_width)
    chi_squared = chdtri(n_trusted - 1, [ABSURD, 1 - ABSURD])
    least_variance, most_variance = variance * n_trusted / chi_squared * [1 / slack, slack]
    # Rounding explains a part of the variance. It does not explain a stray reading, which may ask for all of it.
    low = np.sqrt(max(least_variance - UNIFORM_VARIANCE, 0))
    high = np.sqrt(most_variance)

    # The range is wide, which takes some noise whatever the variance says; unless it is an outlier's doing.
    if not kind.has_outliers:
        low = max(low, least_ratio_for(0.5 * (NARROW - 1), n))

    size = _size(kind, _N_SMOOTH)
    reach = _n_errors(n_trusted) * np.sqrt(variance / n_trusted)
    locations = _stretched(-reach, reach, middle=0, scale=_EVEN_ERRORS * np.sqrt(variance / n), size=size)

    last_knot = (
        0.5 + reach + _TAIL * high if kind.has_outliers else np.clip(np.sqrt(n), *_KNOT_REACH) * np.sqrt(variance)
    )
    even_knots = _EVEN_KNOTS_IF_QUIET if high < _NOISY else _EVEN_KNOTS_IF_NOISY
    knots = _stretched(0, last_knot, middle=0.5, scale=even_knots * high, size=size)
    return Axes(locations, knots, Ratios.resolving(low, high, n))


_EVEN_PLATEAU, _EVEN_SPACINGS = 0.8, 0.35
"""The locations are about evenly spaced over that share of the plateau, so many spacings of the sorted readings, and a
standard error: the three things that can set the posterior's width."""
_EVEN_EXCESS, _LEAST_EXCESS = 0.4, 0.3
"""The knots are about evenly spaced within that share of the excess, which counts as at least so many spacings."""


def _from_range(kind: TableClass) -> Axes:
    """Only the outermost readings say anything, so the knots crowd where those lie."""
    n = kind.n_readings
    n_trusted = _n_trusted(kind)
    excess = _Excess.of(kind)
    if kind.has_outliers:
        # An outlier may be among the extremes, or a good reading among the supposed outliers.
        low, high = 0.0, greatest_ratio_for(excess.most + _HIDDEN_SPACINGS / n, n)
    else:
        low, high = least_ratio_for(excess.least, n), greatest_ratio_for(excess.most, n)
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
    return Axes(locations, knots, Ratios.resolving(low, high, n))


_N_INSIDE, _N_OUTSIDE = 37, 18
"""Locations on each side of the commonest level, within its step and beyond."""
_CROWDING = 2.5
"""Beyond the threshold the locations go as this power of their number, and so crowd towards it as those inside do."""
_RIDGE_KNEE = 0.03
"""Below this σ/Δ a ridge has 3% of its mass, so the ratios may thin out."""
_RIDGE_DENSITY, _LEAST_RIDGE_DENSITY = 1.1, 8
"""A unit of t has 1.1 √K ratios, since a ridge narrows as 1/√K; and at least 8."""


def _on_levels(kind: TableClass) -> Axes:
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


def _for_few(kind: TableClass) -> Axes:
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
    knots = _stretched(0, half_range, middle=0.5 + excess.usual, scale=knot_scale, size=_FEW_KNOTS)
    return Axes(scale * np.sinh(s), knots, ratios, widths)


def _n_trusted(kind: TableClass) -> float:
    return kind.n_readings / _OUTLIER_SLACK if kind.has_outliers else kind.n_readings


def _size(kind: TableClass, usual: int) -> int:
    return usual + _N_MORE_AMONG_OUTLIERS if kind.has_outliers else usual


def _n_errors(n: float) -> float:
    return _N_ERRORS + _MORE_ERRORS / n


def _stretched(low: float, high: float, middle: float, scale: float, size: int) -> Array:
    """Points middle + scale · sinh(s) for even s: about evenly spaced within the scale, and ever wider outside."""
    start, stop = np.arcsinh(np.subtract([low, high], middle) / scale)
    return middle + scale * np.sinh(np.linspace(start, stop, size))
