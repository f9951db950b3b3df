"""What only the readings' order or their raw codes can show: a movement, or the tail beside a pile.

Either would pass for outliers. See "The test of gaps" and "The curve" in docs/method.md.
"""

import numpy as np
import scipy

from skdither._outliers.screening import spared
from skdither._readings.core.block import UNDER_TWO_STEPS, Series, is_sorted
from skdither._readings.core.levels import code_levels, raw_codes
from skdither._types import Array

_CLOSE = 0.25
"""Of their distance from the rest: readings of one state differ by less, and spikes on one side mostly by more."""
_NEARBY = 15
"""Readings. So many hold one from a pile of a fifth of them, 96 times in 100."""
_STAY = 5
"""Readings in a row, within a step of each other. A noisy tail seldom has so many."""
_PILE_SHARE = 0.2
"""Of the readings near it in time. An outermost code with fewer may as well be a lone outlier."""
_OWN_TAIL = 5
"""In steps. A stay this near a pile may be chance in its tail. One further off is another level of the value."""
_FEWEST_LEVELS = 4
"""Fewer show no tail."""


def is_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the supposed outliers mostly follow one another closely, as a state or an excursion of the value does."""
    outlier = ~good & ~np.isnan(steps)
    distance = np.abs(steps - location[:, None])

    in_a_row = outlier[:, 1:] & outlier[:, :-1]
    close = np.abs(np.diff(steps, axis=1)) < _CLOSE * np.minimum(distance[:, 1:], distance[:, :-1])
    stays = (in_a_row & close).sum(axis=1) >= 0.5 * outlier.sum(axis=1)
    return stays & ~is_sorted(steps)


def near_a_pile(series: Series) -> Array:
    """For one value that moves: which readings belong to a pile on an outermost code, or to the tail beside it.

    Among the residuals a pile passes for a quiet value with outliers. The codes near it show that they are none.
    """
    codes = raw_codes(series)
    found = np.zeros(codes.shape, dtype=bool)
    # Another level that the value has jumped to is no part of the tail, and would make a spike look like one.
    spread = scipy.ndimage.maximum_filter1d(codes, _STAY) - scipy.ndimage.minimum_filter1d(codes, _STAY)
    in_a_stay = scipy.ndimage.maximum_filter1d(spread < UNDER_TWO_STEPS, _STAY)
    for end in (codes.min(), codes.max()):
        near_in_time = scipy.ndimage.maximum_filter1d(codes == end, _NEARBY)
        if np.mean(codes[near_in_time] == end) <= _PILE_SHARE:
            continue
        on_another_level = in_a_stay & (np.abs(codes - end) > _OWN_TAIL)
        may_be_tail = near_in_time & ~on_another_level
        levels = code_levels(series, may_be_tail)
        if levels.size[0] >= _FEWEST_LEVELS:
            found |= may_be_tail & spared(levels, np.ones(1), codes)
    return found[0]
