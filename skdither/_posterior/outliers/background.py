"""Background: a level floor of outliers, far wider than the pulse of good readings that stands on it.

Its density is the c of the contaminated Gaussian, learnt from the readings (empirical Bayes) or from a stated share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration.contamination import Background, Cluster
from skdither._readings.gaps import FALSE_ALARM, LIKE_SIZE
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
_LENIENCY = np.array([1.2, 2.0])
"""Times the usual evidence is waived for a floor with few of the readings; none is for one with half."""
_LEVEL_GAIN = LOG_SQRT_TAU + 0.5 + 0.5 * np.log(UNIFORM_VARIANCE)
"""How much better a uniform fits uniform readings than a Gaussian does, in log-likelihood for each."""
_PULSE_GAIN = 12.0
"""In log-likelihood over a Gaussian or a uniform alone. Simulated Gaussian readings pass it under once in 10⁴."""
_N_EM_ROUNDS = 10
"""From the densest window, ten rounds bring a pulse's centre within a fraction of its standard error."""
_LEAST_PULSE_VARIANCE = 0.15
"""A narrower Gaussian, sampled at whole steps, no longer sums to one."""
_LOCAL = 5.0
"""In deviations. On photon histograms any window from 4 to 8 does as well; within 3 the pulse can collapse."""
_DOUBT = 8.0
"""An excess of background near the pulse counts half at this many Poisson deviations."""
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


def find_background(levels: Levels, more_beyond: Array, rate: float) -> Floors | None:
    """``more_beyond`` says, for each end of each column, whether far outliers were taken from there."""
    rows = np.flatnonzero((levels.size > _FEWEST) & (levels.greatest - levels.least > _LEAST_SPAN))
    if not len(rows):
        return None
    part = levels.select(rows)
    # A pile at a rail is no pulse.
    part = part.where(~part.railed | part.railed.all(axis=1, where=part.weights > 0, keepdims=True)).as_ordinary()
    start = _densest_window(part)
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
    floors = Floors(rows, background, _log_odds(part, pulse, flanked) + np.log(rate), _second_pulse(part, pulse))
    possible = np.isfinite(floors.log_odds) & (flanked | np.isnan(floors.second))
    return floors.select(possible) if possible.any() else None


def _log_odds(levels: Levels, pulse: "Pulse", flanked: Array) -> Array:
    """For a level floor under the pulse, against a hump or a tail of the noise. −inf if it is not far wider."""
    floor, span = levels.weights * (1 - pulse.share), levels.greatest - levels.least + 1
    share, width = 1 - pulse.count / levels.count, span / (4 * pulse.deviation + 1)
    n_floor, misfit = _misfit(levels, floor, span)
    # A pulse may have a long tail, so it is enough that the half of the floor furthest from it is plainly level.
    end = np.where(2 * pulse.centre < levels.least + levels.greatest, levels.greatest, levels.least)
    outer = (np.abs(levels.values - end[:, None]) <= 0.5 * np.abs(end - pulse.centre)[:, None]) & (levels.weights > 0)
    n_outer, outer_misfit = _misfit(levels, floor * outer, np.ptp(levels.extremes(outer), axis=0) + 1)
    whole, half = (n * (_LEVEL_GAIN - np.maximum(each, 0)) for n, each in ((n_floor, misfit), (n_outer, outer_misfit)))
    level = np.where(flanked, np.maximum(whole, half + np.log(FALSE_ALARM)), n_floor * (_LEVEL_GAIN - 2 * abs(misfit)))
    kind = flanked.astype(np.intp)
    waived = -np.log(FALSE_ALARM) * _LENIENCY[kind] * np.maximum(1 - 2 * share, 0)
    far_wider = pulse.needed & (n_floor > _FEWEST - 0.5) & (width > _LEAST_WIDTH + share * _MORE_WIDTH[kind])
    return np.where(far_wider, level + waived + 3 * np.log(np.maximum(width / _TELLING_WIDTH[kind], 1)), -np.inf)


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


@dataclass(frozen=True)
class Window(Rows):
    low: Array
    high: Array
    count: Array


def shortest_window(levels: Levels, share: Array | float) -> Window:
    """The shortest run with more than ``share`` of the readings: at a half, the shortest half of Rousseeuw (1984)."""
    rows, width = np.arange(len(levels)), levels.values.shape[1]
    needed = np.minimum(np.floor(share * levels.count) + 1, levels.count)[:, None]
    through = np.cumsum(levels.weights).reshape(-1, width)
    before = through - levels.weights
    if levels.is_unweighted:
        last = np.arange(through.size).reshape(-1, width) + needed.astype(np.intp) - 1
    else:
        last = np.searchsorted(through.ravel(), before + needed * (1 - 1e-9))
    fits = (last < (rows * width + levels.size)[:, None]) & (levels.weights > 0)
    last = np.where(fits, last, 0)
    ends, count = levels.values.ravel()[last], through.ravel()[last] - before
    # Plain readings tie often; the heavier window wins.
    best = rows, np.argmin(np.where(fits, ends - levels.values - 1e-6 * count / levels.count[:, None], np.inf), axis=1)
    return Window(levels.values[best], ends[best], count[best])


def _densest_window(levels: Levels) -> Window:
    """The window that stands out most from a uniform: the scan statistic of Kulldorff (1997)."""
    windows = [list(vars(shortest_window(levels, share)).values()) for share in (0.5, 0.25, 0.1)]
    low, high, count = np.stack(windows, axis=1)
    span, length, rest = levels.greatest - levels.least + 1, high - low + 1, np.maximum(levels.count - count, 1e-9)
    best = (count * np.log(count / length) + rest * np.log(rest / (span - length + 1))).argmax(axis=0)
    return Window(*(np.choose(best, each) for each in (low, high, np.minimum(count, 0.95 * levels.count))))


@dataclass(frozen=True)
class Pulse(Cluster):
    background: Array
    """Background readings in each step near it."""
    needed: Array
    """Whether it fits far better than a Gaussian or a uniform alone."""
    share: Array
    """Each point's chance of belonging to it."""


def fit_pulse(levels: Levels, start: Window) -> Pulse:
    """A Gaussian on uniform background, by expectation maximisation (EM)."""
    total, span = levels.count, levels.greatest - levels.least + 1
    good = Cluster(start.count, 0.5 * (start.low + start.high), (start.high - start.low + 1) / np.sqrt(6))
    for _ in range(_N_EM_ROUNDS):
        background = np.maximum(total - good.count, 0.5) / span
        good, share = _em_round(levels, good, background)
    surprise = np.einsum("ij,ij->i", levels.weights, np.log(np.maximum(1 - share, 1e-7)))
    fit = total * np.log(background / total) - surprise
    gaussian = -LOG_SQRT_TAU - 0.5 - 0.5 * np.log(np.maximum(levels.moments()[2], _LEAST_PULSE_VARIANCE))
    needed = fit - total * np.maximum(gaussian, -np.log(span)) > _PULSE_GAIN
    # A background that hardly reaches past the pulse is only its tail.
    needed &= span > 14 * good.deviation

    # Only the background near the pulse moves it. Where that is plainly denser, as under a long tail, it counts.
    local = _local_background(levels, good, share, background)
    if (rows := np.flatnonzero(needed & (local > 1.5 * background))).size:
        part, near, near_background = levels.select(rows), good.select(rows), local[rows]
        for _ in range(2 * _N_EM_ROUNDS):
            near, near_share = _em_round(part, near, near_background)
            near_background = _local_background(part, near, near_share, background[rows])
        good, background[rows] = good.with_rows(rows, near), near_background
    return Pulse(good.count, good.centre, good.deviation, background, needed, share)


def _em_round(levels: Levels, good: Cluster, background: Array) -> tuple[Cluster, Array]:
    # Single precision is enough about the centre.
    deviates = np.clip((levels.values - good.centre[:, None]) / good.deviation[:, None], -1e6, 1e6).astype(np.float32)
    squares = deviates**2
    share = np.exp(np.maximum(-0.5 * squares, -40))
    share /= share + (background * np.sqrt(2 * np.pi) * good.deviation / good.count).astype(np.float32)[:, None]
    taken = levels.weights * share
    count = np.maximum(taken.sum(axis=1), 1e-9)
    shift, spread = (np.einsum("ij,ij->i", taken, each) / count for each in (deviates, squares))
    variance = np.maximum((spread - shift**2) * good.deviation**2, _LEAST_PULSE_VARIANCE)
    return Cluster(count, good.centre + shift * good.deviation, np.sqrt(variance)), share


def _local_background(levels: Levels, good: Cluster, share: Array, overall: Array) -> Array:
    """The background's density near the pulse, shrunk towards the ``overall`` one unless the counts leave no doubt."""
    reach = _LOCAL * good.deviation
    inside = np.clip(reach[:, None] + 0.5 - np.abs(levels.values - good.centre[:, None]), 0, 1)
    start = np.maximum(good.centre - reach, levels.least - 0.5)
    length = np.minimum(good.centre + reach, levels.greatest + 0.5) - start
    excess = np.maximum(np.einsum("ij,ij,ij->i", levels.weights, inside, 1 - share) - overall * length, 0)
    return overall + excess / length * excess**2 / (excess**2 + _DOUBT**2 * (overall * length + 1))


def _second_pulse(levels: Levels, pulse: Pulse) -> Array:
    """Where the readings that a pulse leaves over hold another of like size; NaN if they do not."""
    rest = levels.weights * (1 - pulse.share)
    total, span = rest.sum(axis=1), levels.greatest - levels.least + 1
    found = np.full(len(levels), np.nan)
    odds = LIKE_SIZE / (1 - LIKE_SIZE)
    # On a grid, a window as wide as the pulse can hold only so much.
    most = np.where(levels.size <= span, rest.max(axis=1) * (4 * pulse.deviation + 2), np.inf)
    if (rows := np.flatnonzero((total > odds * pulse.count) & (most > 0.8 * odds * pulse.count))).size:
        left = Levels(levels.values[rows], rest[rows] + 1e-9 * levels.weights[rows], levels.size[rows])
        window = shortest_window(left, 0.8 * odds * pulse.count[rows] / total[rows])
        length, centre, deviation = window.high - window.low + 1, (window.low + window.high) / 2, pulse.deviation[rows]
        expected = total[rows] * length / span[rows]
        stands_out = window.count - expected > np.maximum(5 * np.sqrt(expected + 1), 0.6 * odds * pulse.count[rows])
        apart = np.abs(centre - pulse.centre[rows]) > 5 * deviation
        found[rows] = np.where(stands_out & apart & (length < 4 * deviation + 1), centre, np.nan)
    return found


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
        pulse = fit_pulse(part := levels.select(rows), _densest_window(part))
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
