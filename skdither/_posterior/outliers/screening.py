"""Which readings may be outliers, and how dense outliers are among the good ones.

The contaminated Gaussian's c is estimated from the readings that lie apart (empirical Bayes), and the likelihood then
decides which readings are outliers. A tail that merely continues the bulk is never cause for this model.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration.contamination import Background, Cluster
from skdither._posterior.outliers import clusters, rails
from skdither._posterior.outliers.clusters import NEIGHBOUR, fit_pulse, shortest_window
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

OUTLIER_SPAN = 20.0
"""A few outliers are taken to spread over this many times the width of the good readings, which is √12 deviations."""
_NEAR = 0.5 * OUTLIER_SPAN * np.sqrt(12)
"""Half that span, in deviations."""
_LONG_TAIL = 8.0
"""In deviations. The skewed noise of the real logs in the tests reaches 5.3; a photon pulse's tail, 50."""
_NARROW = 2.6
"""In steps. Within this range there is no room for a second population or a background."""
_ROUNDED_BELOW = 500
_WITHIN_NOISE = 6.0
"""A range up to a step and this many stated σ holds no reading that the likelihood could call an outlier."""
_FEW = 30
"""Added to the good readings in the odds, so that one odd reading among five does not make outliers common."""


@dataclass(frozen=True)
class Outliers(Rows):
    """What was set aside in each column. The first four are positions, in steps."""

    good_low: Array
    good_high: Array
    lower_population: Array
    upper_population: Array
    """NaN unless there are two of like size."""
    n_far: Array
    """Those that are outliers past doubt, and were left out."""
    n_near: Array
    """Those that the likelihood discounted."""
    n_unexplained: Array
    """Those of them that do not lie apart, which is the sign of too small a stated σ."""

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(*np.repeat([[-np.inf], [np.inf], [np.nan], [np.nan], [0], [0], [0]], n, axis=1))

    def spares(self, steps: Array) -> Array:
        """Which of each column's readings lie in its good range."""
        return (steps >= self.good_low[:, None]) & (steps <= self.good_high[:, None])

    @property
    def count(self) -> Array:
        return self.n_far + self.n_near


def may_have_outliers(levels: Levels, plain: Array, ratio: Array | float = np.nan) -> Array:
    """A quick test that clears most columns, which need no :func:`screen`. ``ratio`` is a stated σ/Δ, or NaN."""
    ordinary = levels.as_ordinary()
    low, high = _without_lonely_ends(ordinary, plain)
    wide = ordinary.greatest - ordinary.least > _NARROW
    if (rows := np.flatnonzero(wide & plain & (ordinary.size > 2))).size:
        # Levels that are all several steps apart, and evenly, show a wrong step and not outliers.
        gaps = np.diff(ordinary.values[rows], axis=1)
        least = np.where(gaps > 0, gaps, np.inf).min(axis=1)
        coarser = (least > 1.5) & (gaps.max(axis=1) < 1.2 * least) & ((ordinary.weights[rows] > 2).sum(axis=1) > 2)
        wide[rows[coarser]], low[rows[coarser]], high[rows[coarser]] = False, -np.inf, np.inf
    explained = ordinary.greatest - ordinary.least < 1 + _WITHIN_NOISE * ratio
    return (levels.count >= 3) & ~explained & (wide | (low > ordinary.least) | (high < ordinary.greatest))


def screen(levels: Levels, plain: Array) -> tuple[Outliers, Background]:
    """The outliers past doubt, and the background that nearer ones may form."""
    every = rails.gathered(levels)
    populations, code = clusters.two_populations(every, plain)
    uncoded = every.where(every.values != code[:, None])
    ordinary = rails.without_pile(uncoded)
    half = shortest_window(ordinary, 0.5)
    bulk, reach = clusters.grow_bulk(ordinary, half, plain)
    first, last = _unbroken_range(ordinary, bulk, reach)
    near = ordinary.where(ordinary.within(first, last))
    low, high = near.extremes(near.within(bulk.centre - reach, bulk.centre + reach))

    # An outsider counts if a gap parts it from the bulk, or if it lies very far out.
    below = low - near.extremes(near.within(first, np.nextafter(low, -np.inf)))[1]
    above = near.extremes(near.within(np.nextafter(high, np.inf), last))[0] - high
    gap = np.maximum(np.nan_to_num(below, posinf=0), np.nan_to_num(above, posinf=0))
    farthest = np.maximum(near.greatest - bulk.centre, bulk.centre - near.least)
    suspect = gap > np.maximum(plain + bulk.deviation, NEIGHBOUR * plain)
    suspect |= farthest > np.maximum(_LONG_TAIL * bulk.deviation, reach)
    for _ in range(2):
        ends = _without_lonely_ends(near.where(near.within(low, high)), plain)
        if not (lonely := (ends[0] > low) | (ends[1] < high)).any():
            break
        suspect, (low, high) = suspect | lonely, ends

    log_background = _log_background(near, bulk, low, high)
    crowded = (near.count >= _FEW) & (first < last - 8) & ((high - low > 8) | (bulk.count < 0.95 * near.count))
    if (rows := np.flatnonzero(crowded & np.isnan(populations[:, 0]))).size:
        pulse = fit_pulse(part := near.select(rows), half.select(rows))
        other = np.where(pulse.needed, clusters.second_pulse(part, pulse), np.nan)
        populations[rows] = np.sort(np.column_stack([pulse.centre + 0 * other, other]), axis=1)
        rows, pulse = rows[pulse.needed], pulse.select(pulse.needed)
        suspect[rows], bulk, part = True, bulk.with_rows(rows, pulse), near.select(rows)
        low[rows], high[rows] = part.extremes(_usual_core(part, pulse.centre, pulse.count, pulse.deviation))
        log_background[rows] = _rounded(np.log(pulse.background / pulse.count), pulse.count, 0.4)

    # Beside a rail that most readings are at, only those far beyond the tail can be called outliers.
    n_railed = (levels.weights * levels.railed * (levels.stand_ins != code[:, None])).sum(axis=1)
    # Cutting a pile down must not hand the majority to the outliers.
    n_within = (uncoded.weights * uncoded.within(first, last)).sum(axis=1)
    outvoted = (ordinary.count < uncoded.count) & (n_within < 0.5 * uncoded.count)
    if (whole := (n_railed > 0.5 * uncoded.count) | outvoted).any():
        first[whole], last[whole] = rails.range_with_tail(uncoded.select(whole))
        # Dither spreads the rail's own readings over a step.
        first[whole], last[whole] = first[whole] - 1, last[whole] + 1
    # Of two populations neither is an outlier.
    lower, upper = populations.T
    split, room = ~np.isnan(lower), 2 * (upper - lower)
    first, last = np.where(split, lower - room, first) - 0.5, np.where(split, upper + room, last) + 0.5
    log_background = np.where(suspect & ~split & ~whole, log_background, -np.inf)
    n_far = (levels.weights * ~levels.within(first, last)).sum(axis=1)
    return Outliers(first, last, lower, upper, n_far, 0 * n_far, 0 * n_far), Background(log_background, low, high, bulk)


def _usual_core(levels: Levels, centre: Array, count: Array, deviation: Array) -> Array:
    """The readings no further out than the wildest of ``count`` good ones is likely to be."""
    reach = np.maximum(-ndtri(0.1 / np.maximum(count, 50)) * deviation, 1.01)
    return levels.within(centre - reach, centre + reach)


def _without_lonely_ends(levels: Levels, plain: Array) -> tuple[Array, Array]:
    """The range of the readings, less an extreme that is further from the third outermost than noise explains.

    With little noise an outlier only a tenth of a step out would spoil the estimate, so this test is fine. Without
    noise, dithered readings are 1/K apart; noise shows in how far their range exceeds a step. The constants let
    about one in twenty simulated clean columns through to the likelihood, and nearly all outliers that it could find.
    """
    count = levels.count
    depth = np.where(count >= 12, 2, 1)
    ranks = [0, 1, 0, -1, -2, -1] + depth[:, None] * [0, 0, 1, -1, 0, 0] + count[:, None] * [0, 0, 0, 1, 1, 1]
    low, second_low, inner_low, inner_high, second_high, high = levels.ranked(ranks).T
    excess = np.maximum(inner_high - inner_low + np.where(plain, 0, 2 * (depth + 1) / count - 1), 0)
    for_few = 1 + 20 / count + 600 / count**3
    allowed = np.where(plain, 1.01, 12 / count) + excess * (0.375 + 0.3 / (1 + excess)) * for_few
    allowed = np.where(count < 5, np.inf, np.maximum(allowed, NEIGHBOUR * plain))
    low = np.where(inner_low - low > allowed, np.where(second_low > low, second_low, inner_low), levels.least)
    high = np.where(high - inner_high > allowed, np.where(second_high < high, second_high, inner_high), levels.greatest)
    return low, high


def _unbroken_range(levels: Levels, bulk: Cluster, reach: Array) -> tuple[Array, Array]:
    """How far the readings go from the bulk before a gap that no good reading could be beyond."""
    wide = np.maximum(_NEAR, clusters.greatest_deviate(bulk, levels.count, 0.003)) * bulk.deviation
    gaps, inner, below = levels.gaps_about(bulk.centre)
    return levels.range_between(gaps > np.maximum(np.maximum(wide, reach)[:, None], inner), below)


def _log_background(levels: Levels, good: Cluster, low: Array, high: Array) -> Array:
    """log c from the outsiders near the core, since only their density there can move the estimate."""
    reach = _NEAR * good.deviation
    start, stop = np.maximum(good.centre - reach, levels.least), np.minimum(good.centre + reach, levels.greatest)
    n_outside = np.maximum((levels.weights * (levels.within(start, stop) & ~levels.within(low, high))).sum(axis=1), 1)
    # Many outsiders show their own span; a few do not.
    span = np.minimum(np.maximum(stop - start - (high - low), 1) + 2 * reach / n_outside, 2 * reach)
    return _rounded(np.log(n_outside / span / (good.count + _FEW)), good.count, np.where(n_outside < 8, 0.8, 0.4))


def _rounded(log_background: Array, count: Array, width: Array | float) -> Array:
    """To about the precision that it has, so that columns share tables. With many readings it would show."""
    return np.where(count < _ROUNDED_BELOW, np.round(log_background / width) * width, log_background)


def with_share(levels: Levels, share: float) -> Background:
    """The background for a stated ``share`` of outliers.

    Their span is twice the range of the middle half of the expected outliers, if that is more than the usual span.
    """
    levels = levels.as_ordinary()
    half = shortest_window(levels, 0.5 * (1 - share))
    centre, reach = 0.5 * (half.low + half.high), np.maximum(2 * (half.high - half.low), 1.01)
    count, centre, variance = levels.moments(core := levels.within(centre - reach, centre + reach))
    for _ in range(3):
        count, centre, variance = levels.moments(core := _usual_core(levels, centre, levels.count, np.sqrt(variance)))
    good = Cluster(count, centre, np.sqrt(np.maximum(variance, UNIFORM_VARIANCE)))
    usual_span = 2 * _NEAR * good.deviation
    # A dense background draws that search outwards without end.
    too_many = count > min(1 - 0.7 * share, 1.3 * (1 - share)) * levels.count
    if (rows := np.flatnonzero(too_many & (count >= _FEW) & (variance > 4))).size:
        pulse = fit_pulse(levels.select(rows), half.select(rows))
        rows, pulse = rows[pulse.needed], pulse.select(pulse.needed)
        good = good.with_rows(rows, pulse)
        core[rows] = _usual_core(levels, good.centre, good.count, good.deviation)[rows]
        # It also shows its own span. A wider one would thin it, and a broad Gaussian would take its place.
        usual_span[rows] = np.minimum(2 * _NEAR * pulse.deviation, (levels.greatest - levels.least + 1)[rows])
    # One or two wild readings do not count.
    dropped, through = 0.25 * share * levels.count[:, None] + 2, np.cumsum(levels.weights, axis=1)
    inner = (through > dropped) & (through - levels.weights < levels.count[:, None] - dropped) & (levels.weights > 0)
    least, greatest = levels.extremes(inner)
    log_background = np.log(share / (1 - share) / np.maximum(usual_span, 2 * (greatest - least)))
    low, high = levels.extremes(core)
    return Background(log_background, low, high, good)
