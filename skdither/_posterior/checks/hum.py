"""A hum passes for noise or for wander, but averages out over each cycle. Find it, and take it out of the scores."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import chdtri

from skdither._posterior.checks.spectrum import SPILL
from skdither._types import Array

_FEWEST_CYCLES = 8
"""With fewer, a hum cannot be told from wander, and is allowed for as that."""
_FALSE_ALARM = 0.01
_WORTH_A_LOOK = chdtri(2, 0.001)
"""For the quick look, which independent readings pass once in 1,000."""
_PADDING = 2
_MOST_LINES = 3
"""A hum may have harmonics, or there may be several. Further lines count as correlation."""


@dataclass(frozen=True)
class TakenOut:
    lines: Array
    """The cycles of each line that was found, and then zeros."""
    rest: Array
    """The scores without those lines, scaled up to the power that they had with them."""
    rest_deviation: Array
    """What that scaling undid."""
    leftover: Array
    """The mean of the lines, which is that of their unfinished cycles, in standard errors of independent scores."""


def may_hum(scores: Array, size: Array) -> Array:
    """A quick look: a sine of any frequency correlates the readings that are one apart, or those that are two apart."""
    power = np.einsum("ij,ij->i", scores, scores) + 1e-9
    first = np.einsum("ij,ij->i", scores[:, 1:], scores[:, :-1]) / power
    second = np.einsum("ij,ij->i", scores[:, 2:], scores[:, :-2]) / power
    return np.asarray(size * (first**2 + second**2) > _WORTH_A_LOOK)


def take_out(scores: Array, good: Array) -> TakenOut:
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
    return TakenOut(lines, rest / deviation[:, None], deviation, leftover * good.sum(axis=1) / norm)


def count_cycles(scores: Array) -> Array:
    """How many cycles each row has of a line that stands out above the lower frequencies; 0 if it has none.

    Wander is strongest at the lowest frequencies, so it has no such line.
    """
    n, rows, first = scores.shape[1], np.arange(len(scores)), _PADDING * _FEWEST_CYCLES
    if n <= 2 * _FEWEST_CYCLES + 2:
        return np.zeros(len(scores))
    power = np.abs(fft.rfft(scores, _PADDING * n, axis=1)).astype(float) ** 2 + 1e-30
    peak, below = first + power[:, first:-1].argmax(axis=1), np.cumsum(power, axis=1)
    # The line over the mean of the octaves below it has Fisher's F distribution.
    start, stop = peak // 8, ((1 - SPILL) * peak).astype(np.intp)
    n_below = (stop - start) / _PADDING
    contrast = power[rows, peak] * (stop - start) / (below[rows, stop] - below[rows, start] + 1e-30)
    is_line = n_below * np.log1p(contrast / n_below) > np.log(peak / _PADDING / _FALSE_ALARM)
    # It must also be more than the highest peak of white noise.
    is_line &= power[rows, peak] > np.log(n / _FALSE_ALARM) * below[:, -1] / power.shape[1]
    before, top, after = np.log(power[rows, peak + np.array([[-1], [0], [1]])])
    shift = np.clip(0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-9), -0.5 * (peak > first), 0.5)
    return np.asarray(is_line * (peak + shift) / _PADDING)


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
