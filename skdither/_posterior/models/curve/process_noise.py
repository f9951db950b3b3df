"""How fast a value changes: the strength of each Wiener process of its spline, in each cell.

At the best strength, the penalty that the curve pays equals the degrees of freedom that it takes (Wood and Fasiolo,
2017). One cell says little of its own, so the prior charges for each rise and fall of the log-strength along the log.
That total variation keeps the strength level where the value is alike, yet lets it change by any factor at once.
See "The curve" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solveh_banded

from skdither._posterior.integration.moving.splines import Spline
from skdither._posterior.integration.moving.wiener import CUBIC, QUINTIC, WALK
from skdither._types import Array

_COST = {WALK: 1.5, CUBIC: 0.7, QUINTIC: 0.7}
"""In log-probability, for a factor of e between neighbouring cells. At less, the curve chases the noise here and there.
At more, a lively stretch loosens the quiet ones beside it."""
_PRIOR_PENALTY = {WALK: 2.0, CUBIC: 0.5, QUINTIC: 1e-3}
"""Added over the whole log. In doubt, the rough processes are then as strong as the readings allow."""
_PRIOR_FREEDOM = 1e-3
"""Keeps a strength finite where the readings say nothing."""
_LEVEL = 0.05
"""A change of log-strength below which the cost is rounded off, so that it has a slope at zero."""
_MOST_CHANGE = np.log(5)
"""In a round. The penalty and the freedom hold only near the strengths at which they were found."""
_NEWTON_STEPS = 3
"""In a round. More would be wasted, as the next round changes the penalty and the freedom."""


@dataclass(frozen=True)
class ProcessNoise:
    cells: Array
    """A row for each cell, and a column for each process."""
    processes: tuple[int, ...]
    """Those that are not zero."""

    @classmethod
    def smooth(cls, quintic: Array) -> Self:
        cells = np.zeros((len(quintic), 3))
        cells[:, QUINTIC] = quintic
        return cls(cells, (QUINTIC,))

    @classmethod
    def rough(cls, walk: Array, cubic: Array, quintic: float) -> Self:
        return cls(np.column_stack(np.broadcast_arrays(walk, cubic, quintic)), (WALK, CUBIC, QUINTIC))

    @property
    def is_rough(self) -> bool:
        return CUBIC in self.processes

    def inherited(self, parent: Array) -> Self:
        """For the cells of a finer mesh."""
        return replace(self, cells=self.cells[parent])

    def loosened(self, least_quintic: Array) -> Self:
        cells = self.cells.copy()
        cells[:, QUINTIC] = np.maximum(cells[:, QUINTIC], least_quintic)
        return replace(self, cells=cells)

    def learnt(self, spline: Spline, sizes: Array) -> Self:
        """``sizes`` is the number of readings in each cell."""
        cells = self.cells.copy()
        share = sizes / sizes.sum()
        for process in self.processes:
            roughness = spline.roughness[:, process] + _PRIOR_PENALTY[process] * share
            freedom = spline.freedom[:, process] + _PRIOR_FREEDOM * share
            cells[:, process] = _best_strengths(cells[:, process], roughness, freedom, _COST[process])
        return replace(self, cells=cells)

    def log_prior(self) -> float:
        variation = {each: np.abs(np.diff(np.log(self.cells[:, each]))).sum() for each in self.processes}
        return -float(sum(_COST[each] * variation[each] for each in self.processes))


def _best_strengths(strengths: Array, roughness: Array, freedom: Array, cost: float) -> Array:
    """Minimise Σ (roughness · e^−x + freedom · x)/2 + cost · Σ |change of log-strength between neighbours|.

    Here x is how far each log-strength moves. Newton's method bounds each absolute change by a parabola, which ties
    neighbours together in a tridiagonal system.
    """
    before = after = np.log(strengths)
    for _ in range(_NEWTON_STEPS):
        penalty = roughness * np.exp(before - after)
        curvature = np.maximum(penalty, freedom) + 1e-9
        ties = 2 * cost / np.hypot(np.diff(after), _LEVEL)
        diagonal = curvature + np.append(ties, 0) + np.append(0, ties)
        bands = [diagonal, np.append(-ties, 0)] if len(ties) else [diagonal]
        after = solveh_banded(np.array(bands), curvature * after + penalty - freedom, lower=True, check_finite=False)
        after = after.clip(before - _MOST_CHANGE, before + _MOST_CHANGE)
    return np.asarray(np.exp(after))
