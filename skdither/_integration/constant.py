"""The posterior of a constant, by the quickest way that suits each column:

    p(μ | y) ∝ ∫ Π P(yᵢ | μ, σ) p(σ) dσ.

    σ is given, or well pooled     the lattice
    the noise is uniform           the plain mean
    σ is unknown                   Student's t where the noise hides the step, and else the tables

Each takes the columns that it can do accurately, and the quadrature takes the rest. Plain columns reduce to a few
counts, and whole steps added to the readings just add to the answer. So each such histogram is solved once.

References
----------
Pitman (1939), "The estimation of the location and scale parameters of a continuous population of any given form".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skdither._integration.answer import Answer
from skdither._integration.fixed_points import Solved
from skdither._integration.lattice import by_lattice
from skdither._integration.prior import SharedNoise
from skdither._integration.quadrature import by_quadrature
from skdither._integration.student import by_plain_mean, by_student
from skdither._integration.table_at_rail import by_rail_table
from skdither._integration.table_inside import by_table
from skdither._outliers import Background
from skdither._readings import HALF_STEP, Levels, is_whole, store
from skdither._types import Array


@dataclass(frozen=True)
class Posterior:
    """What is wanted of the integral."""

    confidence: float | None
    """None where no interval is."""
    shared: SharedNoise | None = None
    uniform: bool = False
    """Whether the noise includes a whole step of uniform dither, which makes the plain mean unbiased."""

    def ratio(self, noise_scale: Array) -> Array:
        """Each column's σ/Δ, or NaN. With a shared σ, its ``noise_scale`` is 1/Δ; without, it is that ratio itself."""
        return noise_scale if self.shared is None else noise_scale * self.shared.mean

    def integrate(self, levels: Levels, noise_scale: Array, background: Background | None = None) -> Answer:
        n_columns = len(levels)
        answer = Answer.blank(n_columns)
        unsolved = np.arange(n_columns)
        for shortcut in self._shortcuts(noise_scale):
            rows, fields = shortcut(levels, background, noise_scale)
            if not len(rows):
                continue
            store(vars(answer), fields, unsolved[rows], n_columns)
            if len(rows) == len(unsolved):
                return answer
            rest = np.delete(np.arange(len(unsolved)), rows)
            unsolved, levels, noise_scale = unsolved[rest], levels.select(rest), noise_scale[rest]
            background = background and background.select(rest)

        fields = by_quadrature(levels, background, noise_scale, self.shared, self.confidence)
        store(vars(answer), fields, unsolved, n_columns)
        return answer

    def _shortcuts(self, noise_scale: Array) -> Iterator[Callable[[Levels, Background | None, Array], Solved]]:
        if self.shared is not None or not np.isnan(noise_scale).all():
            yield self._on_lattice
        elif self.uniform:
            yield lambda levels, background, _: by_plain_mean(levels, background, self.confidence)
        else:
            yield lambda levels, background, _: by_student(levels, background, self.confidence)
            yield lambda levels, background, _: by_table(levels, background, self.confidence)
            yield lambda levels, background, _: by_rail_table(levels, background, self.confidence)

    def _on_lattice(self, levels: Levels, background: Background | None, noise_scale: Array) -> Solved:
        ratio = self.ratio(noise_scale)
        if self.shared is not None:
            ratio = np.where(self.shared.is_as_known(levels.count), ratio, np.nan)
        return by_lattice(levels, background, ratio, self.confidence)


# Histograms that recur.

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
