"""Plain columns reduce to a few counts, which most share with another column. Solve each such set once."""

from collections.abc import Callable

import numpy as np

from skdither._readings.levels import Levels
from skdither._types import Array

_FEW_LEVELS = 12
_MOST_REMEMBERED = 20_000


class Memo:
    """The answers of one solver to the histograms met so far. Threads may share it."""

    def __init__(self) -> None:
        self._known: dict[bytes, Array] = {}

    def solve(self, solver: Callable[[Levels, Array], Array], levels: Levels, setting: Array) -> tuple[Array, Array]:
        """A row of ``solver(levels, setting)`` for each column, and the origin that it was solved about."""
        repeating, histograms = _describe(levels, setting)
        origin = np.where(repeating, levels.values[:, 0], 0.0)
        if not repeating.any():
            return solver(levels, setting), origin
        recalled = self._recall(solver, histograms)
        if repeating.all():
            return recalled, origin
        table = np.empty((len(levels), recalled.shape[1]))
        table[repeating] = recalled
        table[~repeating] = solver(levels.select(~repeating), setting[~repeating])
        return table, origin

    def _recall(self, solver: Callable[[Levels, Array], Array], histograms: Array) -> Array:
        # Comparing bytes is fast, and makes NaN equal to NaN.
        as_bytes = histograms.view(np.dtype((np.void, histograms.shape[1] * histograms.itemsize))).ravel()
        distinct, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
        keys = distinct.tolist()
        answers = {key: self._known[key] for key in keys if key in self._known}
        new = np.array([key not in answers for key in keys])
        if new.any():
            rows = histograms[first[new]]
            values, weights, sides = rows[:, :-1].reshape(-1, 3, _FEW_LEVELS).transpose(1, 0, 2)
            levels = Levels(values, weights, sides.astype(np.int8), (weights > 0).sum(axis=1))
            solved = dict(zip(distinct[new].tolist(), solver(levels, rows[:, -1]), strict=True))
            if len(self._known) < _MOST_REMEMBERED:
                self._known.update(solved)
            answers.update(solved)
        return np.array([answers[key] for key in keys])[which]


def _describe(levels: Levels, setting: Array) -> tuple[Array, Array]:
    """Which columns lie on a few whole steps, and for those a row that says all there is to know of them."""
    few = np.flatnonzero(levels.size <= _FEW_LEVELS)
    chosen = levels.select(few)
    offsets = chosen.values - chosen.values[:, :1]
    whole = (np.abs(offsets - np.round(offsets)) < 1e-9).all(axis=1)
    histograms = np.zeros((whole.sum(), 3, _FEW_LEVELS))
    for index, part in enumerate((np.round(offsets), chosen.weights, chosen.sides)):
        histograms[:, index, : part.shape[1]] = part[whole]
    repeating = np.zeros(len(levels), dtype=bool)
    repeating[few[whole]] = True
    return repeating, np.column_stack([histograms.reshape(-1, 3 * _FEW_LEVELS), setting[repeating]])
