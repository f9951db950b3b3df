"""What only the readings' order or their raw codes can show: a movement, an error code, the tail beside a pile."""

import numpy as np
import scipy

from skdither._posterior.outliers.screening import spared
from skdither._readings.block import Series, is_sorted
from skdither._readings.levels import code_levels, raw_codes
from skdither._types import Array

_LONGEST_ERROR_RUN = 3
"""On average. A far level that the readings stay on for longer is a state of the value."""
_APART, _ABSURD = 10, 1e5
"""In the usual gaps between levels: far enough for an error code, and too far for anything else."""
_RARE = 0.1
_CLOSE = 0.25
"""Of their distance from the rest: readings of one state differ by less, and spikes on one side mostly by more."""
_NEARBY = 15
"""Readings. So many hold one from a pile of a fifth of them, 96 times in 100."""
_STAY = 5
"""Readings in a row, within a step of each other. A noisy tail seldom has so many."""


def is_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the supposed outliers mostly follow one another closely, as a state or an excursion of the value does."""
    outlier = ~good & ~np.isnan(steps)
    distance = np.abs(steps - location[:, None])

    in_a_row = outlier[:, 1:] & outlier[:, :-1]
    close = np.abs(np.diff(steps, axis=1)) < _CLOSE * np.minimum(distance[:, 1:], distance[:, :-1])
    stays = (in_a_row & close).sum(axis=1) >= 0.5 * outlier.sum(axis=1)
    return stays & ~is_sorted(steps)


def is_error_code(codes: Array) -> Array:
    """Readings within a step of each other and far from the rest, which the log visits too briefly for the distance."""
    levels, which = np.unique(codes, return_inverse=True)
    gaps = np.diff(levels)
    usual = max(np.median(gaps), 1) if len(levels) > 6 else 1.0
    if not (wide := gaps > _APART * usual).any():
        return np.zeros(len(codes), dtype=bool)
    cluster_of, between = np.append(0, np.cumsum(wide)), np.r_[np.inf, gaps[wide], np.inf]
    cluster, apart = cluster_of[which], np.minimum(between[1:], between[:-1])
    counts, n_runs = np.bincount(cluster), np.bincount(cluster[np.diff(cluster, prepend=-1) != 0])
    is_one_code = np.bincount(cluster_of[1:], gaps * ~wide, len(counts)) < 1.5
    extent = np.ptp(np.quantile(codes, [_RARE, 1 - _RARE], method="nearest")) + 1
    # Beside a value that varies, a rare code that the log returns from may last longer, the further off it is.
    returns = ~np.isin(np.arange(len(counts)), cluster[[0, -1]])
    may_last = returns & (counts < _RARE * len(codes)) & (not is_one_code.all())
    longest = np.maximum(_LONGEST_ERROR_RUN, may_last * apart / extent)
    # A lone far reading may be on the way through a change.
    found = ((counts > 2) & (counts <= longest * n_runs)) | (apart > _ABSURD * usual)
    found &= is_one_code & (counts < 0.5 * len(codes)) & ~_is_on_the_way(cluster)
    found[np.sort(cluster)[len(codes) // 2]] = False
    return np.asarray(found[cluster])


def _is_on_the_way(cluster: Array) -> Array:
    """For each cluster, numbered upwards: whether every visit to it came from one side and left by the other."""
    visits = cluster[np.diff(cluster, prepend=-1) != 0]
    directions = np.sign(np.diff(visits))
    passes = np.zeros(len(visits), dtype=bool)
    passes[1:-1] = directions[:-1] == directions[1:]
    return np.asarray(np.bincount(visits, ~passes) == 0)


def near_a_pile(series: Series) -> Array:
    """For one value that moves: which readings belong to a pile on an outermost code, or to the tail beside it.

    Among the residuals a pile passes for a quiet value with outliers. The codes near it show that they are none.
    """
    codes = raw_codes(series)
    found = np.zeros(codes.shape, dtype=bool)
    # Another level that the value has jumped to is no part of the tail, and would make a spike look like one.
    stays = scipy.ndimage.maximum_filter1d(codes, _STAY) - scipy.ndimage.minimum_filter1d(codes, _STAY) < 1.5
    in_a_stay = scipy.ndimage.maximum_filter1d(stays, _STAY)
    for end in (codes.min(), codes.max()):
        near = scipy.ndimage.maximum_filter1d(codes == end, _NEARBY)
        # The pile must be on that code, which may as well be a lone outlier.
        if np.mean(codes[near] == end) <= 0.2:
            continue
        near &= ~in_a_stay | (np.abs(codes - end) <= _APART / 2)
        levels = code_levels(series, near)
        if levels.size[0] > 3:
            found |= near & spared(levels, np.ones(1), codes)
    return found[0]
