"""A test for readings that would ruin the paper's estimators, at the cost of a few order statistics.

It is a test of the studentized extreme deviate, with the spread taken from a range that leaves the suspects out.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from skdither._readings.block import Block
from skdither._readings.grid import too_wide
from skdither._types import Array

_FREEDOM_PER_READING = 0.5
"""A range estimates the spread with about half the freedom that the readings in it would give."""
_QUIET = 3.0
"""With σ unknown, a range of this many steps is let pass."""
_WINDOWS = ((0.125, 0.875), (0.0, 0.55), (0.45, 1.0))
"""As shares of the readings: the middle, and each side, which an error code on the other cannot reach."""


def may_have_outliers(block: Block, ratio: Array) -> Array:
    """Which summarised columns are worth sorting: those wider than a stated σ, or else their first few, would have."""
    assert block.summary is not None
    spread = block.summary.spread
    suspect = spread > np.where(np.isnan(ratio), _QUIET / 5, 0.33 + 1.6 * ratio)
    if (rows := np.flatnonzero(suspect & np.isnan(ratio))).size:
        first = np.sort(block.steps[rows], axis=1)
        # The shortest third of 16 Gaussian readings spans about half a deviation, and seldom under a fifth.
        third = max(first.shape[1] // 3, 1)
        suspect[rows] = ~(
            spread[rows] < 5 * np.fmin.reduce(first[:, third:] - first[:, :-third], axis=1, initial=np.inf)
        )
    return suspect


def has_outliers(block: Block, ratio: Array, chance: float) -> Array:
    """For a sorted block: whether a reading is further out than Gaussian noise puts one with the given chance."""
    least, greatest = block.extremes()
    found = np.zeros(len(block), dtype=bool)
    # Nothing is wrong with readings that the step and the noise explain, whichever are the outermost.
    suspect = greatest - least > np.where(np.isnan(ratio), _QUIET, 1.25 + 8 * ratio)
    if not suspect.any():
        return found
    sizes, which = np.unique(block.size, return_inverse=True) if not block.complete else (block.size[:1], slice(1))
    count, each = block.count, chance / (2 * len(_WINDOWS) * sizes)
    for start, stop in _WINDOWS:
        first, last = np.ceil(start * (sizes - 1)), np.floor(stop * (sizes - 1))
        low, high = (_at_share(block, rank[which], share) for rank, share in ((first, start), (last, stop)))
        expected = np.diff(ndtri((np.array([first, last]) + 0.625) / (sizes + 0.25)), axis=0)[0]
        freedom = np.maximum(_FREEDOM_PER_READING * (last - first) * (stop - start), 1)
        reach = (stdtrit(freedom, 1 - np.maximum(each, 1e-15)) / np.maximum(expected, 1e-9))[which]
        if block.weights is not None:
            reach = np.where(count > 10 * block.size, np.minimum(reach, 12), reach)
        found |= np.maximum(greatest - high, low - least) > reach * (high - low + 1)
        if start == _WINDOWS[0][0]:
            beyond_sigma = greatest - least > 1.25 - 2 * ndtri(chance / (2 * np.maximum(count, 1))) * ratio
            found |= beyond_sigma & ~too_wide(high - low, count, ratio)
    return found & suspect & (count >= 4)


def _at_share(block: Block, rank: Array, share: float) -> Array:
    rank = np.broadcast_to(rank.astype(np.intp), len(block))
    if block.weights is not None:
        through = np.cumsum(block.weights, axis=1)
        rank = np.minimum((through < share * block.count[:, None]).sum(axis=1), block.size - 1)
    return block.steps[np.arange(len(block)), rank]
