"""Where the spline's cells are too coarse. Within a cell the curve is one polynomial, so detail needs more cells.

See "The curve" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.wiener import JUMP, WALK
from skdither._posterior.models.curve.state import Fit, State
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_MOST_IN_A_CELL = 1.2
_MOST_IN_A_BRIDGE = 0.3
"""Degrees of freedom at which a cell is halved: those that it takes, and those that a walk within it would."""
_QUARTERS = 4
"""A cell that is far too coarse is cut in so many at once."""
_SLIGHT_GROWTH = 1.05
"""A mesh that grows by less gives much the same curve."""
_MISFIT_MARGIN = 10
"""Added to 2 log n, which is the greatest χ² that n runs of scores are expected to show."""


def refined(state: State, fit: Fit) -> tuple[State, bool]:
    """Split the cells that the readings would bend more than a polynomial can. Also says if that changes much."""
    mesh = state.mesh
    spline = fit.spline
    information = state.responsibility * fit.tilt.curvature
    within_cell = np.add.reduceat(mesh.places * (1 - mesh.places) * information, mesh.starts)
    in_bridge = spline.strengths[:, WALK] * within_cell
    in_cell = spline.freedom[:, :JUMP].sum(axis=1)
    misfit = _misfit(state, fit)

    halved = (in_bridge >= _MOST_IN_A_BRIDGE) | (in_cell > _MOST_IN_A_CELL)
    quartered = (in_bridge >= _QUARTERS * _MOST_IN_A_BRIDGE) | misfit
    cuts = mesh.cut(np.flatnonzero(halved), 2), mesh.cut(np.flatnonzero(quartered), _QUARTERS)
    finer = mesh.refined(np.concatenate(cuts))
    if len(finer.starts) == len(mesh.starts):
        return state, False

    parent = mesh.cell_of(finer.starts)
    process_noise = state.process_noise.inherited(parent)
    if not process_noise.is_rough:
        # A strength that was learnt while the cells could not follow the readings would keep the new ones stiff.
        loose = _loose_quintic(state, finer, mesh.widths[parent])
        process_noise = process_noise.loosened(np.where(misfit[parent], loose, 0))
    grew = len(finer.starts) > _SLIGHT_GROWTH * len(mesh.starts)
    return replace(state, mesh=finer, process_noise=process_noise), bool(grew or misfit.any())


def _loose_quintic(state: State, finer: Mesh, parent_widths: Array) -> Array:
    """The strength at which each new cell takes about one degree of freedom."""
    variance = state.noise.at_readings[finer.starts] ** 2 + UNIFORM_VARIANCE
    widths = np.maximum(finer.widths, parent_widths / _QUARTERS)
    return np.asarray(variance / (finer.sizes * widths**5))


def _misfit(state: State, fit: Fit) -> Array:
    """The cells in which a run of scores is too large for chance. Runs of 2, 4, 8 and more readings are tried."""
    mesh = state.mesh
    tilt = fit.tilt
    total = np.append(0, np.cumsum(state.responsibility * tilt.slope))
    information = np.append(0, np.cumsum(state.responsibility * tilt.curvature))
    # With little noise few readings have a score, so one reading's information is added to the variance.
    single = 1 / (state.noise.at_readings**2 + np.median(tilt.cavity_variance))
    limit = 2 * np.log(len(total)) + _MISFIT_MARGIN

    misfit = np.zeros(len(mesh.starts), dtype=bool)
    length = 2
    while length <= mesh.sizes.max():
        first = np.arange(0, len(total) - length, length // 2)
        run = total[first + length] - total[first]
        variance = information[first + length] - information[first] + single[first]
        middles = first[run**2 > limit * variance] + length // 2
        cells = mesh.cell_of(middles)
        misfit[cells[mesh.sizes[cells] >= length]] = True
        length *= 2
    return misfit
