"""What only the readings' order or their raw codes can show: a movement, an error code, the tail beside a pile."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from skdither._posterior.outliers import rails
from skdither._posterior.outliers.robust import held_out
from skdither._readings.block import Series, is_sorted
from skdither._readings.levels import Levels, code_levels, raw_codes
from skdither._types import Array

_LONGEST_ERROR_RUN = 3
"""On average. A far level that the readings stay on for longer is a state of the value."""
_NEARBY = 15
"""Readings. So many hold one from a pile of a fifth of them, 96 times in 100."""


def is_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the value crept out to the supposed outliers and moved on among them. True outliers are jumped to."""
    outlier = ~good & ~np.isnan(steps)
    # On a logarithmic scale one wild reading cannot outvote the rest.
    distance = np.log(np.abs(np.where(outlier, steps - location[:, None], 1)) + 1e-9)
    typical = np.exp(distance.sum(axis=1) / np.maximum(outlier.sum(axis=1), 1))[:, None]
    small = np.abs(np.diff(steps, axis=1)) < 0.5 * typical
    crossing = (outlier[:, 1:] & good[:, :-1]) | (good[:, 1:] & outlier[:, :-1])
    among = outlier[:, 1:] & outlier[:, :-1]
    crept = (small & crossing).sum(axis=1) >= 0.5 * crossing.sum(axis=1)
    stayed = (small & among).sum(axis=1) > 0.7 * outlier.sum(axis=1)
    return crept & stayed & ~is_sorted(steps)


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


def in_pile_or_tail(levels: Levels, codes: Array) -> Array:
    """Which ``codes`` belong to a pile on the outermost of their column's ``levels``, or to the tail beside it.

    Dither or movement spreads a pile out until it passes for a quiet value among outliers. The codes still show it.
    """
    spared = np.zeros(codes.shape, dtype=bool)
    if (rows := np.flatnonzero(rails.without_pile(levels).count < levels.count)).size:
        spared[rows] = held_out(levels.select(rows), np.ones(len(rows), dtype=bool)).spares(codes[rows])
    return spared


def near_a_pile(series: Series) -> Array:
    """The same for one value that moves, judged among the readings that are near one on an outermost code."""
    codes = raw_codes(series)
    spared = np.zeros(codes.shape, dtype=bool)
    for end in (codes.min(), codes.max()):
        near = maximum_filter1d(codes == end, _NEARBY)
        # The pile must be on that code, which may as well be a lone outlier.
        if np.mean(codes[near] == end) > 0.2:
            spared |= near & in_pile_or_tail(code_levels(series, near), codes)
    return spared[0]
