"""Which readings may be outliers, and how dense outliers are among the good ones.

The model is a contaminated Gaussian: a reading's probability is P(y | μ, σ) + c, with c the odds of an outlier times
its density. Here c is estimated from the readings that lie apart (empirical Bayes), and the likelihood then
decides which readings are outliers. A tail that merely continues the bulk is never cause for this model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration.contamination import Background, Cluster, within
from skdither._posterior.outliers import rails
from skdither._posterior.outliers.clusters import (
    NEIGHBOUR,
    fit_pulse,
    greatest_deviate,
    grow_bulk,
    second_pulse,
    shortest_window,
    two_populations,
)
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array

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


@dataclass(frozen=True, kw_only=True)
class Screening(Rows):
    """What the shape of each column's readings shows."""

    background: Background
    first: Array
    last: Array
    """Readings beyond these are outliers past doubt, and are left out."""
    populations: Array
    """Of shape (columns, 2): where two populations of like size lie, or NaN."""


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


def screen(levels: Levels, plain: Array) -> Screening:
    every = rails.gathered(levels)
    populations, code = two_populations(every, plain)
    uncoded = every.where(every.values != code[:, None])
    ordinary = rails.without_pile(uncoded)
    half = shortest_window(ordinary, 0.5)
    bulk, reach = grow_bulk(ordinary, half, plain)
    first, last = _unbroken_range(ordinary, bulk, reach)
    near = ordinary.where(within(ordinary, first, last))
    low, high = near.extremes(within(near, bulk.centre - reach, bulk.centre + reach))

    # An outsider counts if a gap parts it from the bulk, or if it lies very far out.
    below = low - near.extremes(within(near, first, np.nextafter(low, -np.inf)))[1]
    above = near.extremes(within(near, np.nextafter(high, np.inf), last))[0] - high
    gap = np.maximum(np.nan_to_num(below, posinf=0), np.nan_to_num(above, posinf=0))
    farthest = np.maximum(near.greatest - bulk.centre, bulk.centre - near.least)
    suspect = (gap > np.maximum(plain + bulk.deviation, NEIGHBOUR * plain)) | (
        farthest > np.maximum(_LONG_TAIL * bulk.deviation, reach)
    )
    for _ in range(2):
        ends = _without_lonely_ends(near.where(within(near, low, high)), plain)
        if not (lonely := (ends[0] > low) | (ends[1] < high)).any():
            break
        suspect, (low, high) = suspect | lonely, ends

    log_background = _log_background(near, bulk, low, high)
    good = Cluster(*(each.copy() for each in vars(bulk).values()))
    crowded = (near.count >= _FEW) & (first < last - 8) & ((high - low > 8) | (bulk.count < 0.95 * near.count))
    if (rows := np.flatnonzero(crowded & np.isnan(populations[:, 0]))).size:
        pulse = fit_pulse(part := near.select(rows), half.select(rows))
        other = np.where(pulse.needed, second_pulse(part, pulse), np.nan)
        populations[rows] = np.sort(np.column_stack([pulse.centre + 0 * other, other]), axis=1)
        rows, pulse = rows[pulse.needed], pulse.select(pulse.needed)
        suspect[rows] = True
        good.count[rows], good.centre[rows], good.deviation[rows] = pulse.count, pulse.centre, pulse.deviation
        part = near.select(rows)
        low[rows], high[rows] = part.extremes(_usual_core(part, pulse))
        log_background[rows] = _rounded(np.log(pulse.background / pulse.count), pulse.count, 0.4)

    # Beside a rail that most readings are at, only those far beyond the tail can be called outliers.
    n_railed = (levels.weights * levels.railed * (levels.stand_ins != code[:, None])).sum(axis=1)
    # Cutting a pile down must not hand the majority to the outliers.
    outvoted = (ordinary.count < uncoded.count) & (
        (uncoded.weights * within(uncoded, first, last)).sum(axis=1) < 0.5 * uncoded.count
    )
    if (whole := (n_railed > 0.5 * uncoded.count) | outvoted).any():
        first[whole], last[whole] = rails.range_with_tail(uncoded.select(whole))
        # Dither spreads the rail's own readings over a step.
        first[whole], last[whole] = first[whole] - 1, last[whole] + 1
    # Of two populations neither is an outlier.
    split, room = ~np.isnan(populations[:, 0]), 2 * np.diff(populations)[:, 0]
    first, last = (
        np.where(split, populations[:, 0] - room, first),
        np.where(split, populations[:, 1] + room, last),
    )
    log_background = np.where(suspect & ~split & ~whole, log_background, -np.inf)
    background = Background(log_background=log_background, low=low, high=high, good=good)
    return Screening(background=background, first=first - 0.5, last=last + 0.5, populations=populations)


def _usual_core(levels: Levels, good: Cluster) -> Array:
    """The readings no further out than the wildest good one is likely to be."""
    reach = np.maximum(-ndtri(0.1 / np.maximum(good.count, 50)) * good.deviation, 1.01)
    return within(levels, good.centre - reach, good.centre + reach)


def _without_lonely_ends(levels: Levels, plain: Array) -> tuple[Array, Array]:
    """The range of the readings, less an extreme that is further from the third outermost than noise explains.

    With little noise an outlier only a tenth of a step out would spoil the estimate, so this test is fine. Without
    noise, dithered readings are 1/K apart; noise shows in how far their range exceeds a step. The constants let
    about one in twenty simulated clean columns through to the likelihood, and nearly all outliers that it could find.
    """
    count = levels.count
    depth = np.where(count >= 12, 2, 1)
    low, second_low, inner_low, inner_high, second_high, high = levels.ranked(
        [0, 1, 0, -1, -2, -1] + depth[:, None] * [0, 0, 1, -1, 0, 0] + count[:, None] * [0, 0, 0, 1, 1, 1]
    ).T
    excess = np.maximum(inner_high - inner_low + np.where(plain, 0, 2 * (depth + 1) / count - 1), 0)
    allowed = np.where(plain, 1.01, 12 / count) + excess * (0.375 + 0.3 / (1 + excess)) * (
        1 + 20 / count + 600 / count**3
    )
    allowed = np.where(count < 5, np.inf, np.maximum(allowed, NEIGHBOUR * plain))
    low = np.where(inner_low - low > allowed, np.where(second_low > low, second_low, inner_low), levels.least)
    high = np.where(high - inner_high > allowed, np.where(second_high < high, second_high, inner_high), levels.greatest)
    return low, high


def _unbroken_range(levels: Levels, bulk: Cluster, reach: Array) -> tuple[Array, Array]:
    """How far the readings go from the bulk before a gap that no good reading could be beyond."""
    wide = np.maximum(_NEAR, greatest_deviate(bulk, levels.count, 0.003)) * bulk.deviation
    offsets, gaps = levels.values - bulk.centre[:, None], np.diff(levels.values, axis=1)
    inner = np.minimum(np.abs(offsets[:, 1:]), np.abs(offsets[:, :-1]))
    breaks = gaps > np.maximum(np.maximum(wide, reach)[:, None], inner)
    below = offsets[:, 1:] + offsets[:, :-1] < 0
    return levels.range_between(breaks & below, breaks & ~below)


def _log_background(levels: Levels, good: Cluster, low: Array, high: Array) -> Array:
    """log c from the outsiders near the core, since only their density there can move the estimate."""
    reach = _NEAR * good.deviation
    start, stop = np.maximum(good.centre - reach, levels.least), np.minimum(good.centre + reach, levels.greatest)
    n_outside = np.maximum((levels.weights * (within(levels, start, stop) & ~within(levels, low, high))).sum(axis=1), 1)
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
    usual_extreme = -ndtri(0.1 / np.maximum(levels.count, 50))
    for _ in range(4):
        core = within(levels, centre - reach, centre + reach)
        count, centre, variance = levels.moments(core)
        reach = np.maximum(usual_extreme * np.sqrt(variance), 1.01)
    good = Cluster(count, centre, np.sqrt(np.maximum(variance, 1 / 12)))
    usual_span = OUTLIER_SPAN * np.sqrt(12) * good.deviation
    # A dense background draws that search outwards without end.
    too_many = count > min(1 - 0.7 * share, 1.3 * (1 - share)) * levels.count
    if (rows := np.flatnonzero(too_many & (count >= _FEW) & (variance > 4))).size:
        pulse = fit_pulse(levels.select(rows), half.select(rows))
        rows, pulse = rows[pulse.needed], pulse.select(pulse.needed)
        good.count[rows], good.centre[rows], good.deviation[rows] = pulse.count, pulse.centre, pulse.deviation
        core[rows] = _usual_core(levels, good)[rows]
        # It also shows its own span. A wider one would thin it, and a broad Gaussian would take its place.
        usual_span[rows] = np.minimum(
            OUTLIER_SPAN * np.sqrt(12) * pulse.deviation, (levels.greatest - levels.least + 1)[rows]
        )
    # One or two wild readings do not count.
    dropped, through = 0.25 * share * levels.count[:, None] + 2, np.cumsum(levels.weights, axis=1)
    inner = (through > dropped) & (through - levels.weights < levels.count[:, None] - dropped) & (levels.weights > 0)
    least, greatest = levels.extremes(inner)
    log_background = np.log(share / (1 - share) / np.maximum(usual_span, 2 * (greatest - least)))
    low, high = levels.extremes(core)
    return Background(log_background=log_background, low=low, high=high, good=good)
