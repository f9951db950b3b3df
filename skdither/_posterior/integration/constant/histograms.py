"""Plain columns reduce to a few counts, which most share with another column. Solve each such histogram once."""

from collections.abc import Callable

import numpy as np

from skdither._readings.block import HALF_STEP
from skdither._readings.levels import Levels
from skdither._types import Array

Solver = Callable[[Levels, Array], Array]
"""Maps columns, and a row of settings for each, to a row of answers for each."""

_FEW_LEVELS = 12
_WIDEST = 1e6
"""In steps. About a lowest level that is further off, such as an error code, the answer would lose its digits."""
_MOST_REMEMBERED = 20_000


def may_recur(levels: Levels) -> Array:
    """Which columns have a few levels, whole steps apart, and so a histogram that another may have too."""
    found = levels.size <= _FEW_LEVELS
    few = np.flatnonzero(found)
    if len(few):
        offsets = levels.values[few, :_FEW_LEVELS] - levels.least[few, None]
        found[few] = ((np.abs(offsets - np.round(offsets)) < 1e-9) & (offsets < _WIDEST)).all(axis=1)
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
        table = np.empty((len(levels), recalled.shape[1]))
        table[repeating] = recalled
        if not repeating.all():
            table[~repeating] = solver(levels.select(~repeating), settings[~repeating])
        return table, origin

    def _recall(self, solver: Solver, levels: Levels, settings: Array) -> Array:
        offsets = np.round(levels.values - levels.least[:, None])
        parts = [offsets[..., None], levels.weights[..., None]]
        parts += [] if levels.bounds is None else [levels.bounds - HALF_STEP]
        rows = np.hstack([settings, np.concatenate(parts, axis=-1).reshape(len(levels), -1)])
        # Comparing bytes is fast, and makes NaN equal to NaN. As strings they also lose the padding's zeros.
        distinct, first, which = np.unique(rows.view(f"S{rows[0].nbytes}").ravel(), True, True)
        keys = distinct.tolist()
        answers = {key: self._known[key] for key in keys if key in self._known}
        if (new := np.array([key not in answers for key in keys])).any():
            unsolved = Levels(offsets, levels.weights, levels.size, levels.bounds).select(first[new])
            solved = dict(zip(distinct[new].tolist(), solver(unsolved, settings[first[new]]), strict=True))
            if len(self._known) < _MOST_REMEMBERED:
                self._known.update(solved)
            answers.update(solved)
        return np.array([answers[key] for key in keys])[which]
