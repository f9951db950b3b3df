"""A moving value under the exact likelihood: an adaptive smoothing spline, fitted by expectation propagation.

Three things are learnt along with the sites. The noise σ follows the fixed point of MacKay (1992) on the cavities.
Each cell's process noise q follows the Fellner–Schall update (Wood and Fasiolo, 2017), pooled over its neighbours and
shrunk towards the whole record's, so that a lively stretch loosens only its own cells. And cells are split where the
scores still show structure.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skdither._posterior.checks.correlation import come_in_runs
from skdither._posterior.integration.propagation import Sites, Tilt
from skdither._posterior.integration.splines import Mesh, Spline
from skdither._posterior.models.pilot import Pilot, look
from skdither._posterior.outliers.background import OUTLIER_SPAN
from skdither._readings.block import Intervals
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

N_FIRST_CELLS = 32
_MOST_AT_FIRST, _THINNING = 3000, 5
"""Least squares on many plain readings follows their stairs, and the fit would stay there. So a long log starts
from the curve through every fifth reading."""
_DAMPING = 0.5
_ROUNDS_ON_A_MESH, _LAST_ROUNDS, _MOST_MESHES = 4, 40, 16
_SHRINKAGE = 2.0
"""Degrees of freedom that the record's process noise counts for in each cell's. Fewer adapt sooner, and are noisier."""
_POOL = np.array([0.5, 1, 0.5])
_LEAST_RATIO = 1e-3
_SETTLED = 0.01
"""The RMS change of the curve in a round, in standard errors, at which it has converged."""


@dataclass
class _State:
    mesh: Mesh
    sites: Sites
    ratio: float
    overall: float
    """The record's process noise."""
    process_noise: Array
    responsibility: Array
    """Each reading's chance of not being an outlier."""


class FittedCurve(NamedTuple):
    state: _State
    spline: Spline
    scores: Array


def fit_curve(times: Array, values: Array, readings: Intervals, ratio: float, given: Array) -> FittedCurve:
    """``times`` rise from 0 to ``N_FIRST_CELLS``, ``values`` are readings in steps, and ``ratio`` is σ/Δ or NaN.

    ``given`` is each reading's responsibility, or NaN where that is to be learnt.
    """
    pilot = look(values)
    # Only a reading that stands out from its neighbours can be an outlier. One on the way through a change does not.
    distance = np.abs(values - pilot.median) * np.isfinite(readings.upper - readings.lower) / pilot.spread
    # Two readings cannot outvote one another.
    distance *= len(values) > 2
    suspects = np.flatnonzero((distance > np.where(pilot.jump > 0, 6, 1)) & np.isnan(given))
    responsibility = np.where(np.isnan(given), distance < 6, given)
    state = _start(times, values, pilot, responsibility, pilot.spread if np.isnan(ratio) else max(ratio, _LEAST_RATIO))
    if len(values) > _MOST_AT_FIRST:
        few = slice(None, None, _THINNING)
        fewer = Intervals(readings.lower[few], readings.upper[few])
        _take_over(state, fit_curve(times[few], values[few], fewer, ratio, given[few]), values, readings)
    reach = 10 * (np.ptp(pilot.median) + pilot.spread)
    settling, last = 0, np.zeros(len(values))
    for round_ in range(1, _MOST_MESHES * _ROUNDS_ON_A_MESH + _LAST_ROUNDS):
        mesh = state.mesh
        first_state = (reach / np.maximum(mesh.widths[:4].sum(), 0.02) ** np.arange(3)) ** 2
        spline = mesh.fit(state.sites, state.process_noise, np.add.reduceat(pilot.jump, mesh.starts), first_state)
        mean, variance = mesh.at_readings(spline)
        change, last, settling = np.sqrt(np.mean((mean - last) ** 2 / variance)), mean, settling + 1
        if settling > _LAST_ROUNDS or (settling > 3 * _ROUNDS_ON_A_MESH and change < _SETTLED):
            break
        # Until the curve is near the readings, a small stated σ would make it chase every misfit.
        least = pilot.spread * 0.7**round_ * (len(values) <= _MOST_AT_FIRST and not np.isnan(ratio))
        tilt = state.sites.tilt(readings, mean, variance, max(state.ratio, least))
        if round_ > _ROUNDS_ON_A_MESH:
            _weigh_outliers(state, tilt, suspects, pilot.spread)
        state.sites = state.sites.moved(tilt, _DAMPING, state.responsibility)
        if np.isnan(ratio):
            _learn_noise(state, tilt)
        _learn_process_noise(state, spline)
        due = round_ % _ROUNDS_ON_A_MESH == 0 and round_ <= _MOST_MESHES * _ROUNDS_ON_A_MESH
        if due and _refine(state, spline, tilt):
            settling = 0
    return FittedCurve(state, spline, state.responsibility * tilt.slope)


def _start(times: Array, values: Array, pilot: Pilot, responsibility: Array, ratio: float) -> _State:
    """Least squares on cells of equal counts, with a cell for each gap within a sudden change."""
    mesh, sudden = Mesh(times, np.zeros(1, dtype=np.intp)), np.flatnonzero(pilot.jump[:-1])
    even = mesh.cut(mesh.starts, min(len(values) // 4 + 1, N_FIRST_CELLS))
    mesh = mesh.refined(np.concatenate([even, sudden, sudden + 1]))
    # A smoothing spline averages over (qp)^(−1/6), with p the precision per unit of time. It starts at one cell.
    overall = pilot.spread**2 * N_FIRST_CELLS / len(values) * min(len(values) / (4 * N_FIRST_CELLS), 1) ** 6
    sites = Sites(responsibility / pilot.spread**2, responsibility * values / pilot.spread**2)
    return _State(mesh, sites, ratio, overall, np.full(len(mesh.starts), overall), responsibility)


def _take_over(state: _State, fitted: FittedCurve, values: Array, readings: Intervals) -> None:
    """Start from the curve through a part of the readings, wherever that comes near them."""
    rough = fitted.state
    times, nodes = state.mesh.times, rough.mesh.times[rough.mesh.starts]
    state.mesh = state.mesh.refined(np.searchsorted(times, nodes))
    parent = np.searchsorted(nodes, times[state.mesh.starts], side="right") - 1
    state.ratio, state.overall, state.process_noise = rough.ratio, rough.overall, rough.process_noise[parent]
    mean, variance = rough.mesh.at(fitted.spline, times)
    empty = Sites(0 * values, 0 * values)
    sites = empty.moved(empty.tilt(readings, mean, variance, rough.ratio), 1.0, state.responsibility)
    near = np.abs(values - mean) < 1 + 4 * rough.ratio
    state.sites = Sites(*np.where(near, sites, state.sites))


def _weigh_outliers(state: _State, tilt: Tilt, rows: Array, spread: float) -> None:
    share = ((1 - state.responsibility).sum() + 0.1) / len(state.responsibility)
    log_background = np.log(share / (OUTLIER_SPAN * np.sqrt(12) * spread))
    state.responsibility[rows] = expit(tilt.log_mass[rows] - log_background)


def _learn_noise(state: _State, tilt: Tilt) -> None:
    """At the best σ the squared slopes add up to the curvatures, less a half for the prior, which is √σ near zero."""
    squared_score, information = state.ratio**2 * (state.responsibility * [tilt.slope**2, tilt.curvature]).sum(axis=1)
    prior = 0.5 * UNIFORM_VARIANCE / (UNIFORM_VARIANCE + state.ratio**2)
    factor = np.clip((squared_score + prior) / (information + 1e-9), 0.3, 3)
    state.ratio = max(state.ratio * factor**0.5, _LEAST_RATIO)


def _learn_process_noise(state: _State, spline: Spline) -> None:
    # A cell that has gone its own way says little of the record.
    say = np.minimum(state.overall / state.process_noise, 1)
    state.overall *= float(np.clip((say @ spline.roughness + 1e-3) / (say @ spline.freedom + 1e-3), 0.2, 5))
    # If most readings are in such cells, it is the record that has changed.
    order, sizes = np.argsort(state.process_noise), state.mesh.sizes
    typical = state.process_noise[order[np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]]
    state.overall = max(state.overall, 0.3 * typical * (say @ sizes < 0.3 * sizes.sum()))
    freedom = np.convolve(spline.freedom, _POOL)[1:-1]
    energy = np.convolve(spline.roughness * state.process_noise, _POOL)[1:-1]
    state.process_noise = (energy + _SHRINKAGE * state.overall) / (freedom + _SHRINKAGE)


def _refine(state: _State, spline: Spline, tilt: Tilt) -> bool:
    """Split the cells that use most of their freedom, or in which a run of scores is too large for chance."""
    mesh = state.mesh
    misfit = np.zeros(len(mesh.starts), dtype=bool)
    total, information = (np.append(0, np.cumsum(state.responsibility * each)) for each in (tilt.slope, tilt.curvature))
    # With little noise few readings have a score, so one reading's information is added to the variance.
    single = 1 / (state.ratio**2 + np.median(tilt.cavity_variance))
    limit, length = 2 * np.log(len(total)) + 10, 2
    while length <= mesh.sizes.max():
        first = np.arange(0, len(total) - length, length // 2)
        run, variance = (each[first + length] - each[first] for each in (total, information))
        found = first[run**2 > limit * (variance + single)]
        cells = np.searchsorted(mesh.starts, found + length // 2, side="right") - 1
        misfit[cells[mesh.sizes[cells] >= length]] = True
        length *= 2
    # Detail that is small but everywhere shows only in the products of neighbouring scores.
    scores = state.responsibility * tilt.slope
    products = scores * np.append(scores[1:], 0)
    lagged, squares = (np.add.reduceat(each, mesh.starts) for each in (products, products**2))
    misfit |= lagged > (1.5 if come_in_runs(scores, 5) else 5) * np.sqrt(squares + single**2)
    cuts = mesh.cut(np.flatnonzero(misfit), 4), mesh.cut(np.flatnonzero(spline.freedom > 1.2), 2)
    finer = mesh.refined(np.concatenate(cuts))
    if len(finer.starts) == len(mesh.starts):
        return False
    parent = np.searchsorted(mesh.starts, finer.starts, side="right") - 1
    # A process noise that was learnt while the cells could not follow the readings would keep the new ones from trying.
    loose = (state.ratio**2 + UNIFORM_VARIANCE) / (finer.sizes * finer.widths**5)
    state.mesh, state.process_noise = finer, np.maximum(state.process_noise[parent], loose * misfit[parent])
    return True
