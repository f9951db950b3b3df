"""Background: a level floor of outliers, far wider than the pulse of good readings that stands on it.

Its density is the c of the contaminated Gaussian, learnt from the readings (empirical Bayes) or from a stated share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration.contamination import Background, Cluster
from skdither._posterior.outliers.pulse import Pulse, densest_window, fit_pulse, second_pulse, shortest_window
from skdither._readings.gaps import FALSE_ALARM
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import LOG_SQRT_TAU, UNIFORM_VARIANCE

OUTLIER_SPAN = 20.0
"""A few outliers are taken to spread over this many times the width of the good readings, which is √12 deviations."""
_FEWEST = 4
"""Fewer outliers cannot show a floor, and are left to the test of gaps."""
_LEAST_SPAN = 14.0
"""In steps. Over fewer levels, a peak on a floor is as well explained by uneven codes."""
_LEAST_WIDTH = 3.0
"""Of a floor, in widths of its pulse, which are four deviations and a step."""
# Each pair is for a pulse at one end of the range, and for one with floor on both sides. The first may be a rail, the
# turn of a hum or skewed noise, so it has more to prove. The tables `background` and `noise` in benchmarks/accuracy.py
# show what these values find, and what they leave alone.
_MORE_WIDTH = np.array([16.0, 4.0])
"""Asked of a floor in proportion to its share of the readings."""
_TELLING_WIDTH = np.array([30.0, 6.0])
"""Beyond this, the odds of a floor grow as the cube of its width."""
_LENIENCY = np.array([1.5, 2.0])
"""Times the usual evidence is waived for a floor with few of the readings; none is for one with half."""
_LEVEL_GAIN = LOG_SQRT_TAU + 0.5 + 0.5 * np.log(UNIFORM_VARIANCE)
"""How much better a uniform fits uniform readings than a Gaussian does, in log-likelihood for each."""
_ROUNDED_BELOW, _ROUNDED_TO = 500, 0.4
"""With fewer good readings log c is no more precise than this, and once it is rounded, columns share tables."""


@dataclass(frozen=True)
class Floors(Rows):
    """The columns that may have a background."""

    row: Array
    background: Background
    log_odds: Array
    """Above zero, it is set aside."""
    second: Array
    """Where another pulse of like size stands on it, or NaN."""


def find_background(levels: Levels, far: Array, cleared: Array, rate: float) -> Floors | None:
    """Among the readings within the ranges ``far``, of the columns that are not already ``cleared``."""
    rows = np.flatnonzero(~cleared & (levels.size > _FEWEST) & (levels.greatest - levels.least > _LEAST_SPAN))
    if not len(rows):
        return None
    part, more_beyond = levels.select(rows).inside(far[:, rows]), np.isfinite(far)
    if not (wide := (part.size > _FEWEST) & (part.greatest - part.least > _LEAST_SPAN)).any():
        return None
    rows, part = rows[wide], part if wide.all() else part.select(wide)
    # A pile at a rail is no pulse.
    part = part.where(~part.railed | part.railed.all(axis=1, where=part.weights > 0, keepdims=True)).as_ordinary()
    start = densest_window(part)
    if not (wide := part.greatest - part.least > 1.5 * _LEAST_WIDTH * (start.high - start.low + 1)).any():
        return None
    rows, part = rows[wide], part.select(wide)
    pulse = fit_pulse(part, start.select(wide))
    low, high = part.extremes(_usual_core(part, pulse.centre, pulse.count, pulse.deviation))
    flanked = ((part.least < low) | more_beyond[0, rows]) & ((part.greatest > high) | more_beyond[1, rows])
    log_background = np.log(pulse.background / pulse.count)
    rounded = np.round(log_background / _ROUNDED_TO) * _ROUNDED_TO
    good = Cluster(pulse.count, pulse.centre, pulse.deviation)
    background = Background(np.where(pulse.count < _ROUNDED_BELOW, rounded, log_background), low, high, good)
    floors = Floors(rows, background, _log_odds(part, pulse, flanked) + np.log(rate), second_pulse(part, pulse))
    possible = np.isfinite(floors.log_odds) & (low <= high) & (flanked | np.isnan(floors.second))
    return floors.select(possible) if possible.any() else None


def _log_odds(levels: Levels, pulse: Pulse, flanked: Array) -> Array:
    """For a level floor under the pulse, against a hump or a tail of the noise. −inf if it is not far wider."""
    floor, span = levels.weights * (1 - pulse.share), levels.greatest - levels.least + 1
    share, width = 1 - pulse.count / levels.count, span / (4 * pulse.deviation + 1)
    n_floor, misfit = _misfit(levels, floor, span)
    # A pulse may have a long tail, so it is enough that the half of the floor furthest from it is plainly level.
    end = np.where(2 * pulse.centre < levels.least + levels.greatest, levels.greatest, levels.least)
    outer = (np.abs(levels.values - end[:, None]) <= 0.5 * np.abs(end - pulse.centre)[:, None]) & (levels.weights > 0)
    n_outer, outer_misfit = _misfit(levels, floor * outer, np.ptp(levels.extremes(outer), axis=0) + 1)
    whole, half = n_floor * (_LEVEL_GAIN - np.maximum(misfit, 0)), n_outer * (_LEVEL_GAIN - 2 * abs(outer_misfit))
    # Beside a pulse at one end, a minority could be its exponential tail. A majority could be a hum, which is hollow.
    reach = np.abs(np.einsum("ij,ij->i", floor, levels.values - pulse.centre[:, None])) / (n_floor + 2)
    no_tail = n_floor * (1 + np.log((reach + 1e-9) / span))
    at_an_end = np.where(share < 0.5, no_tail, n_floor * (_LEVEL_GAIN - 2 * abs(misfit)))
    level = np.where(flanked, np.maximum(whole, half + np.log(FALSE_ALARM)), at_an_end)
    kind = flanked.astype(np.intp)
    waived = -np.log(FALSE_ALARM) * _LENIENCY[kind] * np.maximum(1 - 2 * share, 0)
    far_wider = pulse.needed & (n_floor > _FEWEST - 0.5) & is_far_wider(width, share, flanked)
    return np.where(far_wider, level + waived + 3 * np.log(np.maximum(width / _TELLING_WIDTH[kind], 1)), -np.inf)


def is_far_wider(width: Array, share: Array | float, flanked: Array | bool) -> Array:
    """Whether a floor of that ``width``, in widths of its pulse, and that ``share`` of the readings may be one."""
    return np.asarray(width > _LEAST_WIDTH + share * _MORE_WIDTH[np.intp(flanked)])


def _misfit(levels: Levels, weights: Array, span: Array) -> tuple[Array, Array]:
    """How many readings have these weights, and the log of a level floor's deviation over theirs."""
    count, _, variance = Levels(levels.values, weights + 1e-12 * levels.weights, levels.size).moments()
    # Few readings stop short of the floor's ends.
    span = span * (count + 1) / np.maximum(count - 1, 1)
    return count, 0.5 * np.log(span**2 * UNIFORM_VARIANCE / (variance + UNIFORM_VARIANCE))


def _usual_core(levels: Levels, centre: Array, count: Array, deviation: Array) -> Array:
    """The readings no further out than the wildest of ``count`` good ones is likely to be."""
    reach = np.maximum(-ndtri(0.1 / np.maximum(count, 50)) * deviation, 1.01)
    return levels.within(centre - reach, centre + reach)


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
    usual_span = OUTLIER_SPAN * np.sqrt(12) * good.deviation
    # A dense background draws that search outwards without end.
    too_many = count > min(1 - 0.7 * share, 1.3 * (1 - share)) * levels.count
    if (rows := np.flatnonzero(too_many & (count >= 30) & (variance > 4))).size:
        pulse = fit_pulse(part := levels.select(rows), densest_window(part))
        rows, pulse = rows[pulse.needed], pulse.select(pulse.needed)
        good = good.with_rows(rows, pulse)
        core[rows] = _usual_core(levels, good.centre, good.count, good.deviation)[rows]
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
    return Background(log_background, low, high, good)
