"""Fit a Gaussian pulse on an even floor to ordinary levels, without the quantizer's likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration.common.contamination import Cluster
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
    """Background readings in each step."""
    width: Array
    """Four deviations and a step, or the spacing of the levels there if that is more."""
    needed: Array
    """Whether it fits far better than a Gaussian or a uniform alone."""


def fit_pulse(levels: Levels, start: Window) -> Pulse:
    """A Gaussian on uniform background, by expectation maximisation (EM)."""
    total = levels.count
    span = levels.greatest - levels.least + 1
    good = Cluster(start.count, 0.5 * (start.low + start.high), (start.high - start.low + 1) / np.sqrt(6))
    single = _in_single_precision(levels, good)
    for _ in range(_N_EM_ROUNDS):
        background = np.maximum(total - good.count, 0.5) / span
        good, share = _em_round(*single, good, background)

    surprise = np.einsum("ij,ij->i", levels.weights, np.log(np.maximum(1 - share, 1e-7)))
    with_pulse = total * np.log(background / total) - surprise
    gaussian = -LOG_SQRT_TAU - 0.5 - 0.5 * np.log(np.maximum(levels.moments()[2], LEAST_PULSE_VARIANCE))
    without_pulse = total * np.maximum(gaussian, -np.log(span))

    # Where levels lie many steps apart, each looks like a sharp pulse. It gets no credit for that.
    fitted_width = 4 * good.deviation + 1
    width = np.maximum(fitted_width, _spacing_at(levels, good.centre))
    gain = with_pulse - without_pulse - good.count * np.log(width / fitted_width)
    needed = gain > PULSE_GAIN * (2 - good.count / total)
    return Pulse(good.count, good.centre, good.deviation, background, width, needed)


def _spacing_at(levels: Levels, centre: Array) -> Array:
    """How far the second nearest point is from each centre."""
    distance = np.where(levels.present, np.abs(levels.values - centre[:, None]), np.inf)
    return np.partition(distance, 1, axis=1)[:, 1]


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


def usual_core(levels: Levels, centre: Array, count: Array, deviation: Array) -> Array:
    """The readings no further out than the wildest of ``count`` good ones is likely to be."""
    reach = np.maximum(-ndtri(0.1 / np.maximum(count, 50)) * deviation, 1.01)
    return levels.within(centre - reach, centre + reach)
