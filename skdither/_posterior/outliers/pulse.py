"""Fit a Gaussian pulse on an even floor to ordinary levels, without the quantizer's likelihood."""

from dataclasses import dataclass

import numpy as np

from skdither._posterior.integration.contamination import Cluster
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import LOG_SQRT_TAU

PULSE_GAIN = 12.0
"""In log-likelihood over a Gaussian or a uniform alone. Simulated Gaussian readings pass it under once in 10⁴.
Up to twice as much is asked of a small pulse, which may be a chance clump in flat noise."""
_N_EM_ROUNDS = 10
"""From the densest window, ten rounds bring a pulse's centre within a fraction of its standard error."""
LEAST_PULSE_VARIANCE = 0.15
"""A narrower Gaussian, sampled at whole steps, no longer sums to one."""
_LOCAL = 5.0
"""In deviations. On photon histograms any window from 4 to 8 does as well; within 3 the pulse can collapse."""
_DOUBT = 8.0
"""An excess of background near the pulse counts half at this many Poisson deviations."""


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


def densest_window(levels: Levels) -> Window:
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
    single = _in_single_precision(levels, good)
    for _ in range(_N_EM_ROUNDS):
        background = np.maximum(total - good.count, 0.5) / span
        good, share = _em_round(*single, good, background)
    surprise = np.einsum("ij,ij->i", levels.weights, np.log(np.maximum(1 - share, 1e-7)))
    fit = total * np.log(background / total) - surprise
    gaussian = -LOG_SQRT_TAU - 0.5 - 0.5 * np.log(np.maximum(levels.moments()[2], LEAST_PULSE_VARIANCE))
    needed = fit - total * np.maximum(gaussian, -np.log(span)) > PULSE_GAIN * (2 - good.count / total)
    # A background that hardly reaches past the pulse is only its tail.
    needed &= span > 14 * good.deviation

    # Only the background near the pulse moves it. Where that is plainly denser, as under a long tail, it counts.
    local = _local_background(levels, good, share, background)
    if (rows := np.flatnonzero(needed & (local > 1.5 * background))).size:
        part, near, near_background = levels.select(rows), good.select(rows), local[rows]
        single = _in_single_precision(part, near)
        for _ in range(2 * _N_EM_ROUNDS):
            near, near_share = _em_round(*single, near, near_background)
            near_background = _local_background(part, near, near_share, background[rows])
        good, background[rows] = good.with_rows(rows, near), near_background
    return Pulse(good.count, good.centre, good.deviation, background, needed, share)


def _in_single_precision(levels: Levels, first: Cluster) -> tuple[Array, Array, Cluster]:
    """The deviates about a ``first`` fit, where that precision is enough; the weights; and that fit."""
    deviates = np.clip((levels.values - first.centre[:, None]) / first.deviation[:, None], -1e6, 1e6)
    return deviates.astype(np.float32), levels.weights.astype(np.float32), first


def _em_round(
    deviates: Array, weights: Array, first: Cluster, good: Cluster, background: Array
) -> tuple[Cluster, Array]:
    deviates = deviates - ((good.centre - first.centre) / first.deviation).astype(np.float32)[:, None]
    deviates *= (first.deviation / good.deviation).astype(np.float32)[:, None]
    squares = deviates**2
    share = np.exp(-0.5 * squares.clip(0, 80))
    share /= share + (background * np.sqrt(2 * np.pi) * good.deviation / good.count).astype(np.float32)[:, None]
    taken = weights * share
    count = np.maximum(taken.sum(axis=1, dtype=float), 1e-9)
    shift, spread = (np.einsum("ij,ij->i", taken, each) / count for each in (deviates, squares))
    variance = np.maximum((spread - shift**2) * good.deviation**2, LEAST_PULSE_VARIANCE)
    return Cluster(count, good.centre + shift * good.deviation, np.sqrt(variance)), share


def _local_background(levels: Levels, good: Cluster, share: Array, overall: Array) -> Array:
    """The background's density near the pulse, shrunk towards the ``overall`` one unless the counts leave no doubt."""
    reach = _LOCAL * good.deviation
    inside = np.clip(reach[:, None] + 0.5 - np.abs(levels.values - good.centre[:, None]), 0, 1)
    start = np.maximum(good.centre - reach, levels.least - 0.5)
    length = np.minimum(good.centre + reach, levels.greatest + 0.5) - start
    excess = np.maximum(np.einsum("ij,ij,ij->i", levels.weights, inside, 1 - share) - overall * length, 0)
    return overall + excess / length * excess**2 / (excess**2 + _DOUBT**2 * (overall * length + 1))


def second_pulse(levels: Levels, pulse: Pulse) -> Array:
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
