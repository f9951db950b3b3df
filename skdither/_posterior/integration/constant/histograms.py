"""Plain columns reduce to a few counts, which most share with another column. Solve each such histogram once.

The prior on μ moves with the readings, so whole steps added to the readings just add to the answer.
See "The integral" in docs/method.md.
"""

from collections.abc import Callable

import numpy as np

from skdither._readings.core.block import HALF_STEP
from skdither._readings.core.levels import Levels
from skdither._readings.grid.grid import is_whole
from skdither._types import Array

Solver = Callable[[Levels, Array], Array]
"""Maps columns, and a row of settings for each, to a row of answers for each."""

_FEW_LEVELS = 12
"""With more, two columns hardly ever have the same counts."""
_WIDEST = 1e6
"""In steps. About a lowest level that is further off, such as an error code, the answer would lose its digits."""
_MOST_REMEMBERED = 20_000
"""Histograms, which take a few MB."""


def may_recur(levels: Levels) -> Array:
    """Which columns have a few levels, whole steps apart, and so a histogram that another may have too."""
    found = levels.size <= _FEW_LEVELS
    few = np.flatnonzero(found)
    if len(few):
        offsets = levels.values[few, :_FEW_LEVELS] - levels.least[few, None]
        found[few] = (is_whole(offsets) & (offsets < _WIDEST)).all(axis=1)
    return found


class Memo:
    """The answers of one solver to the histograms met so far. Threads may share it."""

    def __init__(self) -> None:
        self._known: dict[bytes, Array] = {}

    def solve(self, solver: Solver, levels: Levels, settings: Array) -> tuple[Array, Array]:
        """A row of ``solver(levels, settings)`` for each column, and the origin that it was solved about."""
        repeating = may_recur(levels)
        origin = np.where(repeating, levels.least, 0.0)
        if not repeating.any():
            return solver(levels, settings), origin
        recalled = self._recall(solver, levels.select(repeating), settings[repeating])
        answers = np.empty((len(levels), recalled.shape[1]))
        answers[repeating] = recalled
        if not repeating.all():
            answers[~repeating] = solver(levels.select(~repeating), settings[~repeating])
        return answers, origin

    def _recall(self, solver: Solver, levels: Levels, settings: Array) -> Array:
        from_zero = Levels(np.round(levels.values - levels.least[:, None]), levels.weights, levels.size, levels.bounds)
        distinct, first, which = np.unique(_keys(from_zero, settings), return_index=True, return_inverse=True)
        keys = distinct.tolist()
        answers = {key: self._known[key] for key in keys if key in self._known}

        is_new = np.array([key not in answers for key in keys])
        if is_new.any():
            rows = first[is_new]
            solved = dict(zip(distinct[is_new].tolist(), solver(from_zero.select(rows), settings[rows]), strict=True))
            answers.update(solved)
            if len(self._known) < _MOST_REMEMBERED:
                self._known.update(solved)
        return np.array([answers[key] for key in keys])[which]


def _keys(levels: Levels, settings: Array) -> Array:
    """One string of bytes for each column. Those are fast to compare, and make NaN equal to NaN.

    A string drops its trailing zeros. The padding is all zeros here, so a key does not depend on the block's width.
    """
    of_each_point = [levels.values[..., None], levels.weights[..., None]]
    if levels.bounds is not None:
        of_each_point.append(levels.bounds - HALF_STEP)
    points = np.concatenate(of_each_point, axis=-1).reshape(len(levels), -1)
    rows = np.hstack([settings, points])
    return rows.view(f"S{rows[0].nbytes}").ravel()
