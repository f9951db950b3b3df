"""The shape of a column's readings, judged without the likelihood: its bulk, a pulse on background, two populations.

Every function takes ordinary levels, and ``plain``: whether each column's readings are rounded to one grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from skdither._posterior.integration.contamination import Cluster
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import LOG_SQRT_TAU, UNIFORM_VARIANCE

LIKE_SIZE = 1 / 3
"""The lesser population's least share."""
NEIGHBOUR = 1.95
"""Plain levels up to this many steps apart are neighbours, as printing or uneven codes may have moved them."""
_N_GROWTHS = 5
_N_EM_ROUNDS = 10
"""From the densest window, ten rounds bring a pulse's centre within a fraction of its standard error."""
_LEAST_PULSE_VARIANCE = 0.15
"""A narrower Gaussian, sampled at whole steps, no longer sums to one."""
_PULSE_GAIN = 12.0
"""In log-likelihood over a Gaussian or a uniform alone. Simulated Gaussian readings pass it under once in 10⁴."""
_QUARTILES_OF_SIDES = np.array(
    [[split / 4 * k, split + (1 - split) / 4 * k] for split in (0.37, 0.5, 0.63) for k in (1, 2, 3)]
)
_LOCAL = 5.0
"""In deviations. On photon histograms any window from 4 to 8 does as well; within 3 the pulse can collapse."""
_DOUBT = 8.0
"""An excess of background near the pulse counts half at this many Poisson deviations."""
_IQR_PER_DEVIATION = 1.349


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


def greatest_deviate(bulk: Cluster, count: Array, chance: float) -> Array:
    """How many deviations out the wildest of ``count`` Gaussian readings lies with the given small chance.

    It is Student's quantile. Having kept the tightest readings multiplies the chance, which matters for few.
    """
    freedom = np.maximum(np.round(np.minimum(bulk.count, 300)) - 1, 1)
    # Whole powers of two make few distinct cases, and the quantile is slow to compute.
    halvings = np.round(np.log2(np.maximum(count, 1) * np.where(count > bulk.count, 1 + 8 / freedom, 1)))
    cases, which = np.unique(freedom + 1j * halvings, return_inverse=True)
    return -stdtrit(cases.real, 0.5 * chance / 2**cases.imag)[which]


def grow_bulk(levels: Levels, half: Window, plain: Array) -> tuple[Cluster, Array]:
    """Grow the shortest half until no further reading is plausibly one of them. Also returns how far it reaches."""
    neighbour = np.where(plain, NEIGHBOUR, 1.01)
    centre, reach, last = 0.5 * (half.low + half.high), np.maximum(2 * (half.high - half.low), neighbour), None
    for _ in range(_N_GROWTHS):
        count, centre, variance = levels.moments(np.abs(levels.values - centre[:, None]) <= reach[:, None])
        bulk = Cluster(count, centre, np.sqrt(np.maximum(variance + plain * UNIFORM_VARIANCE, UNIFORM_VARIANCE)))
        if np.array_equal(count, last):  # type: ignore[arg-type]
            break
        reach, last = np.maximum(greatest_deviate(bulk, levels.count, 0.03) * bulk.deviation, neighbour), count
    return bulk, reach


@dataclass(frozen=True)
class Pulse(Cluster):
    background: Array
    """Background readings in each step near it."""
    needed: Array
    """Whether it fits far better than a Gaussian or a uniform alone."""
    share: Array
    """Each point's chance of belonging to it."""


def fit_pulse(levels: Levels, half: Window) -> Pulse:
    """A Gaussian on uniform background, by expectation maximisation (EM)."""
    total, span = levels.count, levels.greatest - levels.least + 1
    # The start is the window that stands out most from a uniform: the scan statistic of Kulldorff (1997).
    windows = half, shortest_window(levels, 0.25), shortest_window(levels, 0.1)
    low, high, count = np.stack([list(vars(each).values()) for each in windows], axis=1)
    length, rest = high - low + 1, np.maximum(total - count, 1e-9)
    best = (count * np.log(count / length) + rest * np.log(rest / (span - length + 1))).argmax(axis=0)
    low, high, count = (np.choose(best, each) for each in (low, high, np.minimum(count, 0.95 * total)))
    good = Cluster(count, 0.5 * (low + high), (high - low + 1) / np.sqrt(6))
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


def two_populations(levels: Levels, plain: Array) -> tuple[Array, Array]:
    """The medians of two populations of like size, NaN if there is one; and the value of an error code, or NaN.

    The test is the D of Ashman et al. (1994): the distance between a split's sides over their deviation, by quartiles.
    One Gaussian gives 2.2, a uniform 2.7 and a sine 3.5. The margin over 4 for few readings keeps simulated
    false alarms near one in a thousand.
    """
    populations, code = np.full((len(levels), 2), np.nan), np.full(len(levels), np.nan)
    inner = levels.quantiles([0.5 * LIKE_SIZE, 1 - 0.5 * LIKE_SIZE])
    if (rows := np.flatnonzero((inner[:, 1] - inner[:, 0] > NEIGHBOUR) & (levels.count >= 6))).size:
        populations[rows], code[rows] = _split(levels.select(rows), plain[rows])
    return populations, code


def _split(levels: Levels, plain: Array) -> tuple[Array, Array]:
    quartiles = levels.quantiles(_QUARTILES_OF_SIDES.ravel()).reshape(len(levels), -1, 3, 2)
    ranges = quartiles[:, :, 2] - quartiles[:, :, 0]
    deviation = np.maximum(ranges.mean(axis=-1) + 0.25 * plain[:, None], 0.5) / _IQR_PER_DEVIATION
    separation = (quartiles[:, :, 1, 1] - quartiles[:, :, 1, 0]) / deviation
    best = np.arange(len(levels)), separation.argmax(axis=1)
    medians, separation, count = quartiles[:, :, 1][best], separation[best], levels.count
    upper = levels.values > medians.mean(axis=1, keepdims=True)
    share = (levels.weights * upper).sum(axis=1) / count
    shares = np.column_stack([1 - share, share])
    split = (separation > 4 + 10 / np.sqrt(count) + 60 / count + 2e3 / count**2) & (shares.min(axis=1) >= LIKE_SIZE)
    # A pulse on background has one tight side too, but a broad other one and no valley.
    distance = medians[:, 1] - medians[:, 0]
    valley = np.abs(levels.values - medians.mean(axis=1, keepdims=True)) < distance[:, None] / 6
    split &= ((levels.weights * valley).sum(axis=1) < 0.08 * count) & (distance > 2.5 * ranges[best].max(axis=1))
    split &= distance > NEIGHBOUR

    if not split.any():
        return np.full(medians.shape, np.nan), np.full(len(levels), np.nan)

    # A side that is one value over and over, far off, is an error code if it is the lesser or the other has noise.
    alike = np.einsum("ij,ijk->ik", levels.weights, levels.values[..., None] == medians[:, None]) / count[:, None]
    is_code = (alike > 0.9 * shares) & ((shares < 0.45) | (alike < 0.7 * shares)[:, ::-1])
    is_code &= (split & (separation > 12))[:, None]
    code = np.where(is_code.sum(axis=1) == 1, (medians * is_code).sum(axis=1), np.nan)
    return np.where((split & np.isnan(code))[:, None], medians, np.nan), code
