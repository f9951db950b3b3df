"""How fast a value changes, for each Wiener process of its spline and in each cell.

The update is Fellner and Schall's (Wood and Fasiolo, 2017): at the best process noise, the penalty that the curve
pays equals the degrees of freedom that it takes. A cell's is pooled over its neighbours and shrunk towards the whole
record's, so that a lively stretch loosens only its own cells.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdither._posterior.integration.splines import CUBIC, QUINTIC, WALK, Spline
from skdither._types import Array

_SHRINKAGE = {WALK: 10.0, CUBIC: 1e9, QUINTIC: 2.0}
"""Degrees of freedom that the record's process noise counts for in each cell's. With few, a walk would explain a
staircase by a leap at each stair. That of the slope is the same throughout."""
_PRIOR_PENALTY = {WALK: 2.0, CUBIC: 0.5, QUINTIC: 1e-3}
"""A prior that rises from zero keeps each rough process as strong as the readings allow, and so widens the band."""
_POOL = np.array([0.5, 1, 0.5])
_TAIL = 0.5
"""The power by which the prior falls off, as a lively stretch's process noise rises above the record's."""


@dataclass(frozen=True)
class ProcessNoise:
    overall: Array
    """The record's, for each process; zero for one that is left out."""
    cells: Array

    @classmethod
    def of_quintic(cls, strength: float, n_cells: int) -> Self:
        overall = strength * (np.arange(3) == QUINTIC)
        return cls(overall, np.tile(overall, (n_cells, 1)))

    @property
    def is_rough(self) -> bool:
        return bool(self.overall[WALK])

    def roughened(self, variance: float, duration: float) -> Self:
        """With the other two processes as well, each about so strong as to add that variance in that time."""
        overall, cells = self.overall.copy(), self.cells.copy()
        overall[:QUINTIC] = cells[:, :QUINTIC] = variance / duration, variance / duration**3
        return type(self)(overall, cells)

    def inherited(self, parent: Array, least_quintic: Array | float = 0.0) -> Self:
        """For the cells of a finer mesh."""
        cells = self.cells[parent]
        cells[:, QUINTIC] = np.maximum(cells[:, QUINTIC], least_quintic)
        return replace(self, cells=cells)

    def learnt(self, spline: Spline, sizes: Array) -> Self:
        """``sizes`` is the number of readings in each cell."""
        overall, cells = self.overall.copy(), self.cells.copy()
        for process in np.flatnonzero(overall).tolist():
            own, roughness, freedom = self.cells[:, process], spline.roughness[:, process], spline.freedom[:, process]
            # A cell that has gone its own way says little of the record.
            say = np.minimum(overall[process] / own, 1)
            overall[process] *= min(max((say @ roughness + _PRIOR_PENALTY[process]) / (say @ freedom + 1e-3), 0.2), 5)
            if say @ sizes < 0.3 * sizes.sum():
                # If most readings are in such cells, it is the record that has changed.
                overall[process] = max(overall[process], 0.3 * np.median(np.repeat(own, sizes)))
            energy, freedom = (np.convolve(each, _POOL)[1:-1] for each in (roughness * own, freedom))
            cells[:, process] = (energy + _SHRINKAGE[process] * overall[process]) / (freedom + _SHRINKAGE[process])
        return type(self)(overall, cells)

    def log_prior(self) -> float:
        """Each lively stretch pays once, on the way up and down, however many cells it has."""
        return float(-0.5 * _TAIL * np.abs(np.diff(np.log(self.cells[:, self.overall > 0]), axis=0)).sum())
