"""How fast a value changes: the strength of each Wiener process of its spline, in each cell.

At the best strength, the penalty that the curve pays equals the degrees of freedom that it takes (Wood and Fasiolo,
2017). One cell says little of its own, so the prior charges for each rise and fall of the log-strength along the log.
That total variation keeps the strength level where the value is alike, yet lets it change by any factor at once.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solveh_banded

from skdither._posterior.integration.splines import CUBIC, QUINTIC, WALK, Spline
from skdither._posterior.models.curve.knobs import K
from skdither._types import Array

_COST = {WALK: K("LW", 1.5), CUBIC: K("LC", 0.7), QUINTIC: K("LQ", 0.7)}
_PRIOR_PENALTY = {WALK: K("PW", 2.0), CUBIC: K("PC", 0.5), QUINTIC: K("PQ", 1e-3)}
_PRIOR_FREEDOM = 1e-3
_LEVEL = K("EPS", 0.05)
_MOST_CHANGE = np.log(5)
_NEWTON_STEPS = int(K("INNER", 3))


@dataclass(frozen=True)
class ProcessNoise:
    cells: Array
    """A row for each cell, and a column for each process."""
    learnt_processes: tuple[int, ...]

    @classmethod
    def of_quintic(cls, strength: float, n_cells: int) -> Self:
        cells = np.zeros((n_cells, 3))
        cells[:, QUINTIC] = strength
        return cls(cells, (QUINTIC,))

    @property
    def is_rough(self) -> bool:
        return CUBIC in self.learnt_processes

    def inherited(self, parent: Array, least_quintic: Array | float = 0.0) -> Self:
        """For the cells of a finer mesh."""
        cells = self.cells[parent]
        cells[:, QUINTIC] = np.maximum(cells[:, QUINTIC], least_quintic)
        return replace(self, cells=cells)

    def learnt(self, spline: Spline, sizes: Array) -> Self:
        """``sizes`` is the number of readings in each cell."""
        cells = self.cells.copy()
        share = sizes / sizes.sum()
        for process in self.learnt_processes:
            roughness = spline.roughness[:, process] + _PRIOR_PENALTY[process] * share
            freedom = spline.freedom[:, process] + _PRIOR_FREEDOM * share
            cells[:, process] = _best_strengths(cells[:, process], roughness, freedom, _COST[process])
        return replace(self, cells=cells)

    def log_prior(self) -> float:
        variations = (np.abs(np.diff(np.log(self.cells[:, each]))).sum() * _COST[each] for each in self.learnt_processes)
        return -float(sum(variations)) * K("OCCAM", 1)


def _best_strengths(strengths: Array, roughness: Array, freedom: Array, cost: float) -> Array:
    before = after = np.log(strengths)
    for _ in range(_NEWTON_STEPS):
        penalty = roughness * np.exp(before - after)
        curvature = np.maximum(penalty, freedom) + 1e-9
        ties = 2 * cost / np.hypot(np.diff(after), _LEVEL)
        diagonal = curvature + np.append(ties, 0) + np.append(0, ties)
        bands = np.array([diagonal, np.append(-ties, 0)])[: len(diagonal)]
        after = solveh_banded(bands, curvature * after + penalty - freedom, lower=True, check_finite=False)
        after = after.clip(before - _MOST_CHANGE, before + _MOST_CHANGE)
    return np.asarray(np.exp(after))
