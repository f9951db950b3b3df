"""Where to put a table's grid in μ and σ, and its knots in the readings, for one class of columns.

A class is a number of readings K and a spread, each rounded. With little noise the posterior is set by the
extremes, so the spread is the range, the grid is about the midrange, and σ runs over the values under which that
range is not absurd. Otherwise they are the standard deviation, the mean, and the χ² limits of the variance.
Quiet plain readings have a grid about their commonest level. A grid need only be roughly right, since each
column's answer is checked against it.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skdither._posterior.integration.common.contamination import Cluster
from skdither._posterior.integration.common.noise import node_at, position
from skdither._posterior.integration.common.rough import rough_bound
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE, log_density, lower_tail

FEW = 10
"""Up to so many readings the posterior's tails are long, and its grid reaches far out in ever longer steps."""
QUIET = 0.36
"""Plain readings with a variance below this keep to the few levels for which the posterior can be a ridge."""
_RIDGE_KNEE = 0.03
"""Below this σ/Δ a ridge has 3% of its mass, so the ratios may thin out."""
_SMOOTH, _SHARP, _AMONG_OUTLIERS = 36, 56, 20
"""Locations in a grid, and knots on each side of its centre: for a posterior that the noise rounds off, for one that
may be square, and more with outliers. Interval ends are then within 0.07 standard errors."""
_FAR_TAIL = 3.5
_ROUNDED_OFF = 5
"""The class of range from which the posterior is smooth."""
_N_INSIDE, _N_OUTSIDE = 37, 18
"""Locations on each side of the commonest level, within its step and beyond."""
_NARROW = 1.55
"""The range, in steps, below which it says more of σ than the variance does."""
_MIDRANGE_SLACK, _MOST_FINER = 1.3, 4
"""In √(K·σ/Δ), for each multiple of the usual locations; and the greatest multiple. With more slack, a column with one
stray reading is too sharp for its grid, whose middle that reading has pulled aside."""
_FARTHEST = 7, 12
"""In deviations: how far the knots reach. Within these bounds it is √K, beyond which no reading can lie."""
_ABSURD = 1e-7
_CLASSES_PER_OCTAVE = 2
_RANGE_CLASSES = 3.0
"""Per unit of asinh(K × the half range's excess over half a step)."""
_WIDTH = {False: 1, True: 2}
"""Of a class of spread. With outliers each comes in several densities, and finer ones would overflow the cache."""
_OUTLIER_SLACK = 2.0
"""Among outliers the rough fit is poorer, so a grid reaches as far as it would for this many times fewer readings."""


class Basis(IntEnum):
    """What a grid is laid out from."""

    VARIANCE = 0
    RANGE = 1
    LEVELS = 2
    FEW = 3


class Class(NamedTuple):
    basis: Basis
    size: int
    spread: int
    log_background: float

    @property
    def n_readings(self) -> float:
        return 2 ** (self.size / _CLASSES_PER_OCTAVE)


def classify(good: Cluster, least: Array, greatest: Array, mode: Array, log_background: Array) -> tuple[Array, Array]:
    """The fields of each column's class, as the columns of an array, and the centre of its grid.

    ``mode`` is the commonest level of a column that is plain and quiet, and NaN for the others.
    """
    size = np.rint(_CLASSES_PER_OCTAVE * np.log2(good.count))
    n, width = 2 ** (size / _CLASSES_PER_OCTAVE), _WIDTH[bool(log_background[0] > -np.inf)]
    few = good.count <= FEW
    narrow, free = (greatest - least < _NARROW) | few, np.isnan(mode)
    range_class = _RANGE_CLASSES * np.arcsinh(0.5 * (greatest - least - 1) * n)
    variance_class = np.log(np.maximum(good.deviation**2, 0.5 * UNIFORM_VARIANCE)) / _variance_class_width(n)
    spread = np.rint(np.where(narrow, range_class, variance_class) / width) * width * free
    centre = np.where(free, np.where(narrow, 0.5 * (least + greatest), good.centre), mode)
    basis = np.where(few, Basis.FEW.value, np.where(free, narrow, Basis.LEVELS.value))
    return np.array([basis, size, spread, log_background]).T, centre


def _variance_class_width(n: Array | float) -> Array:
    """In the logarithm of the variance: about two of its standard errors."""
    return np.minimum(3 / np.sqrt(n), 0.4)


def _stretched(low: float, high: float, middle: float, scale: float, n: int) -> Array:
    """Points middle + scale · sinh(t) for even t: close together near the middle, and ever further apart outside."""
    start, stop = np.arcsinh(np.subtract([low, high], middle) / scale)
    return np.asarray(middle + scale * np.sinh(np.linspace(start, stop, n)))


@dataclass(frozen=True)
class Grid:
    locations: Array
    knots: Array
    """Distances of a reading from the centre."""
    ratios: Array
    log_prior: Array
    """Of each ratio, with its weight in the quadrature."""
    from_zero: bool
    """Whether the ratios start at σ = 0, so that no mass can lie below them."""
    widths: Array | None = None
    """Of the locations' cells, where they grow too fast to be found by differences."""

    @cached_property
    def signed_knots(self) -> Array:
        """The knots on both sides of the centre."""
        return np.append(-self.knots[:0:-1], self.knots)


def lay_out(kind: Class) -> Grid:
    n, outliers = kind.n_readings, bool(np.isfinite(kind.log_background))
    loose = n / _OUTLIER_SLACK if outliers else n
    return (_from_variance, _from_range, _from_levels, _from_few)[kind.basis](n, loose, kind.spread, outliers)


def _excesses(n: float, spread: int, outliers: bool) -> Array:
    """The half range's excess over half a step: in the middle of its class, at the least, and at the most."""
    return np.sinh((spread + np.array([0, -0.5, 0.5]) * _WIDTH[outliers]) / _RANGE_CLASSES) / n


def _from_range(n: float, loose: float, spread: int, outliers: bool) -> Grid:
    excess, least_excess, most_excess = _excesses(n, spread, outliers)
    # An outlier may be among the extremes, or a good reading among the supposed outliers.
    low, high = _ratios_for_range(n, least_excess * (not outliers), most_excess + outliers * 8 / n)
    size = (_SMOOTH + 6 if spread >= _ROUNDED_OFF else _SHARP) + _AMONG_OUTLIERS * outliers
    plateau, typical = max(-excess, 0), max(excess, 0) / 2
    scale = 0.8 * plateau + 0.35 / n + np.sqrt(rough_bound(typical) / n)
    reach = plateau + _n_errors(loose) * np.sqrt(rough_bound(0.6 * high) / loose) + max(excess, 0)
    farthest = 0.5 + (reach + 5 * high if outliers else most_excess)
    # The midrange errs by a share of σ, which is ever more standard errors as the readings grow in number.
    finer = int(np.clip(np.sqrt(n * typical) / _MIDRANGE_SLACK, 1, _MOST_FINER))
    n_knots = size if finer < _MOST_FINER else 2 * size
    knots = _stretched(0, farthest, 0.5 + excess, 0.4 * max(abs(excess), 0.3 / n), n_knots)
    locations = _stretched(-reach, reach, 0, scale * finer, size * finer)
    return Grid(locations, knots, *_smooth_ratios(n, low, high))


def _from_variance(n: float, loose: float, spread: int, outliers: bool) -> Grid:
    variance, half_class = np.exp(np.array([spread, 0.5 * _WIDTH[outliers]]) * _variance_class_width(n))
    limits = variance * loose / chdtri(loose - 1, [_ABSURD, 1 - _ABSURD]) * [1 / half_class, half_class]
    # Rounding explains a part of the variance. It does not explain a stray reading, which may ask for all of it.
    low = np.sqrt(max(limits[0] - UNIFORM_VARIANCE, 0))
    high = np.sqrt(limits[1])
    # The range is wide, which takes some noise whatever the variance says.
    least = _ratios_for_range(n, 0.5 * (_NARROW - 1), 1)[0]
    low, high = max(low, least * (not outliers)), max(high, 4 * least)
    size = _SMOOTH + _AMONG_OUTLIERS * outliers
    scale, reach = 2.5 * np.sqrt(variance / n), _n_errors(loose) * np.sqrt(variance / loose)
    farthest = 0.5 + reach + 5 * high if outliers else np.clip(np.sqrt(n), *_FARTHEST) * np.sqrt(variance)
    knots = _stretched(0, farthest, 0.5, 0.3 * high if high < 0.5 else 2 * high, size)
    return Grid(_stretched(-reach, reach, 0, scale, size), knots, *_smooth_ratios(n, low, high))


def _from_levels(n: float, loose: float, _: int, outliers: bool) -> Grid:
    """The posterior is a thin ridge, on which μ lies a fixed number of σ from a threshold of the commonest level.

    The ratios are close enough to cross the ridge in small steps. What is left once they are summed over is smooth
    in the square root of the distance from that threshold.
    """
    high = np.sqrt(QUIET * loose / chdtri(loose - 1, 1 - 1e-5))
    beyond = _n_errors(loose) * np.sqrt(QUIET / loose)
    inside = 0.5 * np.sin(0.5 * np.pi * (np.arange(_N_INSIDE) + 0.5) / (_N_INSIDE))
    outside = 0.5 + beyond * ((np.arange(_N_OUTSIDE) + 0.5) / (_N_OUTSIDE)) ** 2.5
    half, n_knots = np.append(inside, outside), int(np.ceil(1.5 + beyond + 5 * high))
    stop = float(position(high, _RIDGE_KNEE))
    ratios = _ratios(_RIDGE_KNEE, 0, stop, int(stop * max(1.1 * np.sqrt(n), 8)))
    return Grid(np.append(-half[::-1], half), np.arange(n_knots, dtype=float), *ratios)


def _from_few(n: float, _: float, spread: int, __: bool) -> Grid:
    """The tails are those of Student's t, and must be followed until they no longer add to the variance.

    The spacings are the widest that keep the interval's ends within 0.07 standard errors, as for more readings.
    """
    excess, least_excess, most_excess = _excesses(n, spread, False)
    finest, beyond = 0.3 * (1 / n + max(-excess, 0)), max(excess, 0)
    high = (0.5 + most_excess) * np.sqrt(0.7 * n / chdtri(n - 1, 1 - max(10 ** (-2.3 * n), 1e-6)))
    scale, reach = finest + 4 * beyond / np.sqrt(n), 0.5 + most_excess + 1.5 * high / np.sqrt(n)
    # Far beyond the interval's ends, even the steps in the logarithm may grow.
    last = _FAR_TAIL * np.arcsinh(np.arcsinh(reach / scale) / _FAR_TAIL)
    t = _FAR_TAIL * np.sinh(np.linspace(-last, last, 8 * int(1.25 * last * n**0.25 + 1)) / _FAR_TAIL)
    knots = _stretched(0, 0.5 + most_excess, 0.5 + excess, 0.15 / n + beyond, 20)
    start, stop = position(np.array([max(least_excess, 0) / 4, high]), knee := 0.1 * finest)
    start *= start > 0.15 * stop
    ratios = _ratios(knee, start, stop, int(2 * (stop - start) * np.cbrt(n)) + 1)
    return Grid(scale * np.sinh(t), knots, *ratios, np.cosh(t) * np.gradient(t, edge_order=2))


def _n_errors(n: float) -> float:
    """How many standard errors hold all but a trace of the variance, under tails like Student's t."""
    return 6 + 60 / n


def _ratios_for_range(n: float, least_excess: float, most_excess: float) -> tuple[float, float]:
    """The σ below which no reading would be so far out, and that above which a dozen would be further."""
    ratios = np.geomspace(1e-3 / n, 4, 200)
    expected = [2 * n * lower_tail(np.asarray(-0.5 - excess), ratios) for excess in (least_excess, most_excess)]
    enough = min(2 * n * max(-most_excess, 0) + 15, 0.85 * n)
    return (least_excess > 0) * np.interp(_ABSURD, expected[0], ratios), np.interp(enough, expected[1], ratios)


def _smooth_ratios(n: float, low: float, high: float) -> tuple[Array, Array, bool]:
    """Enough ratios for the information that ``n`` readings hold on σ."""
    start, stop = position(np.array([low, max(high, 1.5 * low)]), 1 / n)
    start *= start > 0.25 * stop
    distance, step = np.linspace(0, 0.5 + 6 * high, 300, retstep=True)
    near = [log_density(distance, np.sinh(stop + shift) ** 2 / n) for shift in (-0.201, -0.2)]
    information = 2 * step * np.exp(near[1]) @ ((near[1] - near[0]) / 0.001) ** 2
    # The rule is within 1% on a Gaussian once its nodes are 1.9 standard deviations apart.
    return _ratios(1 / n, start, stop, int(np.clip((stop - start) * np.sqrt(n * information) / 1.9, 11, 40)))


def _ratios(knee: float, start: float, stop: float, size: int) -> tuple[Array, Array, bool]:
    """The midpoint rule in t = asinh √(σ/knee), in which the prior is nearly flat, as on the adaptive lattice."""
    return *node_at(start + (stop - start) * (np.arange(size) + 0.5) / size, knee), start == 0
