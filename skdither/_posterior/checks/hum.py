"""A hum makes neighbouring readings agree, but averages out over each cycle. Its cycles' means show what is left."""

import numpy as np
from scipy import fft

from skdither._types import Array

_FEWEST_CYCLES = 8
"""With fewer, a hum cannot be told from wander, and is allowed for as that."""
_MOST_BLOCKS = 64
_FALSE_ALARM = 0.01
_PADDING = 2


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
    start, stop = peak // 8, (0.8 * peak).astype(np.intp)
    n_below = (stop - start) / _PADDING
    contrast = power[rows, peak] * (stop - start) / (below[rows, stop] - below[rows, start] + 1e-30)
    is_line = n_below * np.log1p(contrast / n_below) > np.log(peak / _PADDING / _FALSE_ALARM)
    # It must also be more than the highest peak of white noise.
    is_line &= power[rows, peak] > np.log(n / _FALSE_ALARM) * below[:, -1] / power.shape[1]
    before, top, after = np.log(power[rows, peak + np.array([[-1], [0], [1]])])
    shift = np.clip(0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-9), -0.5 * (peak > first), 0.5)
    return np.asarray(is_line * (peak + shift) / _PADDING)


def cycle_means(scores: Array, cycles: Array) -> tuple[Array, Array]:
    """The means of blocks of whole cycles, followed by zeros; and their number."""
    n, together = scores.shape[1], np.ceil(cycles / _MOST_BLOCKS)
    n_blocks, length = (cycles // together).astype(np.intp), n * together / cycles
    ends = np.minimum(np.arange(_MOST_BLOCKS + 1), n_blocks[:, None]) * length[:, None]
    # The reading that an end falls within is shared between the two blocks.
    at = np.arange(len(scores))[:, None], np.minimum(ends.astype(np.intp), n - 1)
    sums = np.cumsum(scores, axis=1, dtype=float)[at] - (at[1] + 1 - ends) * scores[at]
    return np.diff(sums, axis=1) / length[:, None], n_blocks
