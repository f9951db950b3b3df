"""A hum passes for noise or for wander, but averages out over each cycle. Find it, and take it out of the scores.

It is a line in their periodogram I, which must pass two tests, each allowing for where else it might have been. Against
the m frequencies below it, which wander would raise, F = I/mean(I) has the tail

    (1 + F/m)^−m.

Against white noise, I is exponential about its mean. A sine is then fitted to the line by least squares. The mean of
that sine, which is that of its unfinished cycle, stays as a known error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import chdtri

from skdither._types import Array

SPILL = 0.2
"""Of a hum's frequency: how far its power may spill to each side, if it is not quite steady."""
_FEWEST_CYCLES = 8
"""With fewer, a hum cannot be told from wander, and is allowed for as that."""
_FALSE_ALARM = 0.01
"""For each of the two tests that a line must pass."""
_WORTH_A_LOOK = chdtri(2, 0.001)
"""For the quick look, which independent readings pass once in 1,000."""
_PADDING = 2
"""The periodogram has so many points for each cycle, so that a line between two cycles loses little of its height."""
_SPAN_BELOW = 8
"""A line is compared with the frequencies down to this factor below its own: three octaves."""
_MOST_LINES = 3
"""A hum may have harmonics, or there may be several. Further lines count as correlation."""


@dataclass(frozen=True)
class _TakenOut:
    lines: Array
    """The cycles of each line that was found, and then zeros."""
    rest: Array
    """The scores without those lines, scaled up to the power that they had with them."""
    rest_deviation: Array
    """What that scaling undid."""
    leftover: Array
    """The mean of the lines, which is that of their unfinished cycles, in standard errors of independent scores."""


def may_hum(correlations: Array, size: Array) -> Array:
    """A quick look: a sine of any frequency correlates the readings that are one apart, or those that are two apart."""
    first, second = correlations**2
    return np.asarray(size * (first + second) > _WORTH_A_LOOK)


def on_their_clocks(scores: Array, good: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each group of rows that last equally long: which they are, their scores at each tick, and which are there.

    A hum goes on while a reading is lost, so that gap stays open. Gaps that recur are the logger's own schedule, as
    when it has two rates. Left open, they would repeat any wander as a line at their own frequency.
    """
    tick = np.cumsum(good, axis=1) - 1
    for row in np.flatnonzero(~good.all(axis=1)):
        places = np.flatnonzero(good[row])
        places = (places - places[0]) // np.gcd.reduce(np.diff(places))
        is_there = np.bincount(places)
        if not count_cycles(is_there[None] - is_there.mean()):
            tick[row, good[row]] = places

    length = 1 + tick.max(axis=1, where=good, initial=0)
    for n in np.unique(length).tolist():
        rows = np.flatnonzero(length == n)
        is_there = np.zeros((len(rows), n), dtype=bool)
        is_there[np.nonzero(good[rows])[0], tick[rows][good[rows]]] = True
        clocked = np.zeros(is_there.shape, scores.dtype)
        clocked[is_there] = scores[rows][good[rows]]
        yield rows, clocked, is_there


def take_out(scores: Array, good: Array) -> _TakenOut:
    """Find the lines among the ``good`` scores, the strongest first, and subtract each."""
    rest = scores.copy()
    lines = np.zeros((len(scores), _MOST_LINES))
    leftover = np.zeros(len(scores))
    rows = np.arange(len(scores))
    for line in lines.T:
        line[rows] = count_cycles(rest[rows])
        rows = np.flatnonzero(line)
        if not len(rows):
            break
        rest[rows], mean = _without_sine(rest[rows], good[rows], line[rows])
        leftover[rows] += mean

    norm = np.linalg.norm(scores, axis=1) + 1e-9
    deviation = np.linalg.norm(rest, axis=1) / norm + 1e-9
    return _TakenOut(lines, rest / deviation[:, None], deviation, leftover * good.sum(axis=1) / norm)


def count_cycles(scores: Array) -> Array:
    """How many cycles each row has of a line that stands out above the lower frequencies; 0 if it has none.

    Wander is strongest at the lowest frequencies, so it has no such line.
    """
    n = scores.shape[1]
    if n <= 2 * (_FEWEST_CYCLES + 1):
        return np.zeros(len(scores))
    power = np.abs(fft.rfft(scores, _PADDING * n, axis=1)).astype(float) ** 2 + 1e-30
    lowest = _PADDING * _FEWEST_CYCLES
    peak = lowest + power[:, lowest:-1].argmax(axis=1)
    place = peak + _shift_to_top(power, peak)
    return np.where(_is_a_line(power, peak, n), place / _PADDING, 0)


def _is_a_line(power: Array, peak: Array, n: int) -> Array:
    """Each test allows for the number of frequencies at which the ``peak`` might have been."""
    rows = np.arange(len(power))
    height = power[rows, peak]
    running_sum = np.cumsum(power, axis=1)

    start = peak // _SPAN_BELOW
    stop = ((1 - SPILL) * peak).astype(np.intp)
    contrast = height * (stop - start) / (running_sum[rows, stop] - running_sum[rows, start] + 1e-30)
    n_below = (stop - start) / _PADDING
    above_wander = n_below * np.log1p(contrast / n_below) > np.log(peak / _PADDING / _FALSE_ALARM)

    above_white_noise = height > np.log(n / _FALSE_ALARM) * running_sum[:, -1] / power.shape[1]
    return above_wander & above_white_noise


def _shift_to_top(power: Array, peak: Array) -> Array:
    """From each ``peak`` to the top of the parabola through the log of the power there and on each side."""
    rows = np.arange(len(power))
    before, top, after = np.log(power[rows, peak + np.array([[-1], [0], [1]])])
    shift = 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-9)
    return np.clip(shift, -0.5, 0.5)


def _without_sine(scores: Array, good: Array, cycles: Array) -> tuple[Array, Array]:
    """The ``good`` scores less the sine that fits them best, and that sine's mean over them."""
    n = scores.shape[1]
    turns = cycles[:, None] * np.arange(n) / n
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1) * good[:, None]
    means = waves.sum(axis=2, dtype=float) / good.sum(axis=1, keepdims=True)
    centred = (waves - means[..., None]) * good[:, None]

    # At two readings a cycle one of the waves vanishes, so the inverse may not exist.
    inverse = np.linalg.pinv(np.einsum("ian,ibn->iab", centred, centred), 1e-6)
    amplitudes = np.einsum("iab,ib->ia", inverse, np.einsum("ibn,in->ib", centred, scores))
    rest = scores - np.einsum("ia,ian->in", amplitudes, centred)
    return rest, np.einsum("ia,ia->i", amplitudes, means)
