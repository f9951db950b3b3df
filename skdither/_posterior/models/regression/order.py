"""The order of a regression's rows, which is taken to be that of time unless they were sorted by their target.

Targets may run one way in time too, but then the fit goes with them. So a table was sorted if its targets run one way
while the features stay the same, or while the fit leaps to and fro. See "The regressor" in docs/method.md.
"""

from typing import NamedTuple, Self

import numpy as np

from skdither._types import Array

_ONE_WAY = 0.9
"""Of the targets' changes. A table that was sorted within groups falls back at each new one."""
_LEAP = 0.5
"""Of the fit's scatter. From one sorted target to the next, it moves by about three times as much."""
_FEWEST_CHANGES = 8
"""Among rows with equal features. So many go one way by chance less than once in 100 times."""


class Order(NamedTuple):
    """The rows as they came."""

    reading: Array
    """Which of the fit's distinct readings each is; −1 for an outlier."""
    weights: Array
    same_features: Array
    """Whether they are those of the row before."""

    @classmethod
    def of(cls, reading: Array, weights: Array, features: Array) -> Self:
        """A row that is only repeated, until the features change, is one row with a weight."""
        same_features = np.append(False, (features[1:] == features[:-1]).all(axis=1))
        is_repeat = np.diff(reading, prepend=-1) == 0
        stay = np.cumsum(~same_features)
        target_changes = np.bincount(stay, same_features & ~is_repeat) > 0
        starts = np.flatnonzero(~is_repeat | target_changes[stay])
        return cls(reading[starts], np.add.reduceat(weights, starts), same_features[starts])

    def is_sorted_by_target(self, targets: Array, value: Array) -> bool:
        """``targets`` and their fitted ``value`` are those of the distinct readings."""
        is_kept = self.reading >= 0
        rows = self.reading[is_kept]
        rises = np.diff(targets[rows])
        at_equal_features = rises[self.same_features[is_kept][1:]]
        if np.count_nonzero(at_equal_features) >= _FEWEST_CHANGES and _way(at_equal_features):
            return True

        way = _way(rises)
        if not way:
            return False
        # Among equal targets, the fit would scatter by this much.
        scatter = np.std(targets - value) * np.std(value) / np.std(targets)
        advances = np.where(way * rises >= 0, way * np.diff(value[rows]), 0)
        travel = np.cumsum(np.append(0, advances))
        goes_back = np.max(np.maximum.accumulate(travel) - travel) > scatter
        leaps = np.mean(advances[rises != 0] ** 2) > (_LEAP * scatter) ** 2
        return bool(goes_back and leaps)


def _way(rises: Array) -> int:
    """1 if they nearly all go up, −1 if down, and else 0."""
    n_up, n_down = np.count_nonzero(rises > 0), np.count_nonzero(rises < 0)
    return int(np.sign(n_up - n_down)) if max(n_up, n_down) >= _ONE_WAY * (n_up + n_down) else 0
