"""What else stands on a floor beside its pulse: a second pulse, or so many lumps that there is no floor at all."""

from dataclasses import dataclass

import numpy as np

from skdither._posterior.outliers.floor import is_too_many
from skdither._posterior.outliers.pulse import Pulse, Window
from skdither._readings.body import Ranks
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.levels import Levels
from skdither._types import Array

_MOST_CROWDING = 2.5
"""Times the close pairs of a level floor. A floor that slopes or has an empty middle has under twice as many."""
_FEWEST_OTHERS = 12


@dataclass(frozen=True)
class Rivals:
    second: Array
    """The middle of another pulse of like size, clear of the first; or NaN."""
    lumpy: Array
    """Whether the other readings lie mostly in lumps. The pulse is then just one lump of the body."""


def find_rivals(levels: Levels, pulse: Pulse, good: Window) -> Rivals:
    """Slide a window as wide as the pulse over the readings that are not ``good``."""
    rows = np.arange(len(levels))
    outside = levels.present & ~levels.within(good.low, good.high)
    width = pulse.width[:, None]
    count = _count_around(levels, outside, width)

    expected = pulse.background[:, None] * width
    excess = count - expected
    alike = excess > LIKE_SIZE * (excess + pulse.count[:, None])
    clear = np.abs(levels.values - pulse.centre[:, None]) > 1.5 * width
    rival = alike & clear & is_too_many(count, expected, n_tries=levels.size[:, None])
    strongest = levels.values[rows, np.where(rival, count, 0).argmax(axis=1)]
    second = np.where(rival.any(axis=1), strongest, np.nan)

    # One lump may be a second echo. So the fullest is left out, if enough are left to show a floor.
    fullest = levels.values[rows, count.argmax(axis=1)]
    others = outside & (np.abs(levels.values - fullest[:, None]) > width)
    enough = levels.weights.sum(axis=1, where=others, keepdims=True) >= _FEWEST_OTHERS
    others = np.where(enough | rival.any(axis=1, keepdims=True), others, outside)
    n_others = levels.weights.sum(axis=1, where=others)
    mostly_rivals = levels.weights.sum(axis=1, where=others & rival) > 0.5 * n_others

    # On a level floor, the share of all pairs that lie close is the window's share of its length (Ripley, 1977).
    # A sample that was held is no pair with itself.
    hold = levels.weights.min(axis=1, where=levels.present, initial=np.inf, keepdims=True)
    n_close_pairs = 0.5 * np.sum(levels.weights * (count - hold), axis=1, where=others)
    length = levels.greatest - levels.least + 1 - (good.high - good.low)
    n_if_level = 0.5 * n_others**2 * pulse.width / length
    crowded = is_too_many(n_close_pairs, _MOST_CROWDING * n_if_level)
    return Rivals(second, mostly_rivals | crowded)


def _count_around(levels: Levels, among: Array, width: Array) -> Array:
    """For each point ``among`` some, how many of their readings lie in a window about it; 0 for the other points."""
    rows = np.arange(len(levels))[:, None]
    ranks = Ranks(levels.where(among | ~among.any(axis=1, keepdims=True)))
    count = ranks.below(rows, levels.values + 0.5 * width) - ranks.below(rows, levels.values - 0.5 * width)
    return np.where(among, count, 0)
