"""Error codes: a fixed number that an instrument gives in place of a reading. Lengths are in steps.

An error code is one code, held by a minority of the readings, at which the value cannot really have been. Among steady
readings its distance shows that. A value that moves may go anywhere, so there it also takes the readings' order. The
code must lie many usual gaps from all other levels, and its visits must be brief. A rare one at the distance d, beside
a value with the range R, may last d/R readings. One that the log only passes through never counts.
"""

import numpy as np

from skdither._readings import UNDER_TWO_STEPS
from skdither._types import Array

MOST_BY_CHANCE = 2
"""So many spikes may fall on one code by chance. More are a crowd."""

_LONGEST_VISIT = 3
"""Readings, on average. A far level that the log stays on for longer is a state of the value."""
_APART = 10
_ABSURD = 1e5
"""In the usual gaps between levels: far enough for an error code, and too far for anything else."""
_FEWEST_FOR_USUAL_GAP = 7
"""Levels. Among fewer, the median gap may itself be one to an error code, so a step stands in."""
_MOST_CODES = 2
"""Of one instrument, as for too low and too high. Among more levels, the least gap is one of the value's own."""
_RARE = 0.1
"""A share of the readings. The value's own range is taken without so many at each end."""


def among_steady_readings(one_code: Array, share: Array, far: Array, beside_noise: Array) -> Array:
    """For crowds beyond gaps. A nearer one counts too, ``beside_noise`` that is too wide to repeat itself so."""
    return _could_be(one_code, share) & (far | beside_noise)


def along_a_path(codes: Array) -> Array:
    """For each of the ``codes`` of a value that moves, in the order of time."""
    levels, level_of = np.unique(codes, return_inverse=True)
    gaps = np.diff(levels)
    usual_gap = max(np.median(gaps), 1) if len(levels) >= _FEWEST_FOR_USUAL_GAP else 1.0
    is_wide = gaps > _APART * usual_gap
    if not is_wide.any():
        return np.zeros(len(codes), dtype=bool)

    # The wide gaps cut the levels into clusters, which are numbered upwards.
    cluster_of_level = np.append(0, np.cumsum(is_wide))
    cluster = cluster_of_level[level_of]
    count = np.bincount(cluster)
    visits = cluster[np.diff(cluster, prepend=-1) != 0]
    gaps_around = np.r_[np.inf, gaps[is_wide], np.inf]
    distance = np.minimum(gaps_around[1:], gaps_around[:-1])
    extent = np.bincount(cluster_of_level[1:], np.where(is_wide, 0, gaps), len(count))
    one_code = extent < UNDER_TWO_STEPS

    longest = _longest_visits(codes, count, distance, value_varies=not one_code.all())
    is_brief = count <= longest * np.bincount(visits)
    # A lone far reading may be on the way through a change.
    comes_and_goes = (count > MOST_BY_CHANCE) & is_brief
    # Levels that are all far apart are those of a fine step.
    least_gap = gaps.min() if len(levels) > 1 + _MOST_CODES else 1.0
    is_absurd = distance > _ABSURD * max(usual_gap, least_gap)
    found = _could_be(one_code, count / len(codes)) & (comes_and_goes | is_absurd) & ~_is_on_the_way(visits)

    of_the_median = np.sort(cluster)[len(codes) // 2]
    found[of_the_median] = False
    return found[cluster]


def _could_be(one_code: Array, share: Array) -> Array:
    return one_code & (share < 0.5)


def _longest_visits(codes: Array, count: Array, distance: Array, value_varies: bool) -> Array:
    """For each cluster. Beside a value that varies, a rare one may last longer, the further off it is."""
    own_range = np.ptp(np.quantile(codes, [_RARE, 1 - _RARE], method="nearest")) + 1
    may_last = (count < _RARE * len(codes)) & value_varies
    return np.maximum(_LONGEST_VISIT, np.where(may_last, distance / own_range, 0))


def _is_on_the_way(visits: Array) -> Array:
    """For each cluster: whether every visit to it came from one side and left by the other."""
    directions = np.sign(np.diff(visits))
    passes = np.zeros(len(visits), dtype=bool)
    passes[1:-1] = directions[:-1] == directions[1:]
    return np.bincount(visits, ~passes) == 0
