"""What only the readings' order or their raw codes can show: a movement, an error code, the tail beside a pile."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from skdither._posterior.outliers.screening import spared
from skdither._readings.block import Series, is_sorted
from skdither._readings.levels import code_levels, raw_codes
from skdither._types import Array

_LONGEST_ERROR_RUN = 3
"""On average. A far level that the readings stay on for longer is a state of the value."""
_NEARBY = 15
"""Readings. So many hold one from a pile of a fifth of them, 96 times in 100."""


def is_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the supposed outliers mostly follow one another closely, as a state or an excursion of the value does."""
    outlier = ~good & ~np.isnan(steps)
    distance = np.abs(steps - location[:, None])
    close = np.abs(np.diff(steps, axis=1)) < 0.5 * np.minimum(distance[:, 1:], distance[:, :-1])
    n_stayed, n_outliers = (close & outlier[:, 1:] & outlier[:, :-1]).sum(axis=1), outlier.sum(axis=1)
    return (n_stayed >= 0.5 * n_outliers) & ~is_sorted(steps)


def is_error_code(codes: Array) -> Array:
    """Readings of a value that lies far from all others, and that the log only ever visits briefly."""
    levels, which, counts = np.unique(codes, return_inverse=True, return_counts=True)
    n_runs = np.bincount(which[np.append(True, which[1:] != which[:-1])], minlength=len(levels))
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    usual = np.median(gaps[1:-1]) if len(levels) > 6 else 1.0
    apart = np.minimum(gaps[1:], gaps[:-1]) / max(usual, 1)
    # A lone far reading may be on the way through a change, unless it is absurdly far.
    return (
        (apart > np.where(counts > 2, 10, 1e5))
        & (counts < _LONGEST_ERROR_RUN * n_runs)
        & (counts < 0.5 * len(codes))
        & (levels != np.sort(codes)[len(codes) // 2])
    )[which]


def near_a_pile(series: Series) -> Array:
    """For one value that moves: which readings belong to a pile on an outermost code, or to the tail beside it.

    Among the residuals a pile passes for a quiet value with outliers. The codes near it show that they are none.
    """
    codes = raw_codes(series)
    found = np.zeros(codes.shape, dtype=bool)
    for end in (codes.min(), codes.max()):
        near = maximum_filter1d(codes == end, _NEARBY)
        # The pile must be on that code, which may as well be a lone outlier.
        if np.mean(codes[near] == end) > 0.2 and (levels := code_levels(series, near)).size[0] > 3:
            found |= near & spared(levels, np.ones(1), codes)
    return found[0]
