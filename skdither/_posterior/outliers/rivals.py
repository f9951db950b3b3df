"""What else stands on a floor beside its pulse: a second pulse, or so many lumps that there is no floor at all."""

from dataclasses import dataclass

import numpy as np

from skdither._posterior.outliers.floor import is_too_many
from skdither._posterior.outliers.pulse import Pulse, Window
from skdither._readings.body import Ranks
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.levels import Levels
from skdither._types import Array


@dataclass(frozen=True)
class Rivals:
    second: Array
    """The middle of another pulse of like size, clear of the first; or NaN."""
    lumpy: Array
    """Whether the other readings lie mostly in lumps. The pulse is then just one lump of the body."""


def find_rivals(levels: Levels, pulse: Pulse, good: Window, density: Array) -> Rivals:
    """Slide a window as wide as the pulse over the readings that are not ``good``. ``density`` is their floor's."""
    rows = np.arange(len(levels))
    outside = levels.present & ~levels.within(good.low, good.high)
    n_outside = levels.count - good.count
    half = 0.5 * pulse.width[:, None]
    ranks = Ranks(levels.where(outside | ~outside.any(axis=1, keepdims=True)))
    around = ranks.below(rows[:, None], levels.values + half) - ranks.below(rows[:, None], levels.values - half)
    count = np.where(outside, around, 0)

    expected = (pulse.background * pulse.width)[:, None]
    excess = count - expected
    alike = excess > LIKE_SIZE * (excess + pulse.count[:, None])
    clear = np.abs(levels.values - pulse.centre[:, None]) > 3 * half
    rival = alike & clear & is_too_many(count, expected, n_tries=levels.size[:, None])
    best = np.where(rival, count, 0).argmax(axis=1)
    second = np.where(rival.any(axis=1), levels.values[rows, best], np.nan)

    # One lump may be a second pulse or an error code, so the fullest is left out.
    n_others = n_outside - count.max(axis=1)
    beyond_second = np.abs(levels.values - second[:, None]) > 2 * half
    n_in_rivals = levels.weights.sum(axis=1, where=rival & beyond_second)
    n_on_floor = density * (levels.greatest - levels.least)
    in_lumps = (n_in_rivals > 0.5 * n_others) | is_too_many(0.5 * n_others, n_on_floor)
    return Rivals(second, in_lumps)
