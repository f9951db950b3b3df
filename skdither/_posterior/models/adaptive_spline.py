"""A moving value under the exact likelihood: an adaptive smoothing spline, fitted by expectation propagation.

Four things are learnt along with the sites. The noise σ follows the fixed point of MacKay (1992) on the cavities.
The process noise is learnt in each cell. Suspect readings are weighed against a background of outliers. And cells are
split where the scores still show structure.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skdither._posterior.checks.correlation import come_in_runs
from skdither._posterior.integration.noise import log_noise_prior
from skdither._posterior.integration.propagation import Sites, Tilt
from skdither._posterior.integration.splines import JUMP, WALK, Mesh, Spline
from skdither._posterior.models.pilot import FAR, Pilot, look
from skdither._posterior.models.process_noise import ProcessNoise
from skdither._posterior.outliers.stated import OUTLIER_SPAN
from skdither._readings.block import Intervals
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_N_FIRST_CELLS, _LEAST_IN_A_CELL = 32, 4
_MOST_AT_FIRST, _THINNING = 3000, 5
"""Least squares on many plain readings follows their stairs, and the fit would stay there. So a long log starts
from the curve through every fifth reading."""
_OTHER_PACE = 16
"""A fit finds its own way from a start that is off by less."""
_DAMPING = 0.5
_ROUNDS_ON_A_MESH, _LAST_ROUNDS, _MOST_MESHES = 4, 40, 16
_LEAST_RATIO = 1e-3
_SETTLED = 0.01
"""The RMS change of the curve in a round, in standard errors, at which it has converged. Twice that will do for
a fit that lags behind another."""
_HOPELESS = 20.0
"""A fit that lags so far in log-evidence, even after as much progress four times over, would have no weight."""
_MOST_IN_A_CELL, _MOST_IN_A_BRIDGE = 1.2, 0.3
"""Degrees of freedom at which a cell is split: those that it takes, and those that a walk within it would."""


@dataclass(frozen=True)
class Log:
    """Readings in the order of their ``times``, which are in one of the :func:`units_of_time`."""

    times: Array
    values: Array
    """In steps."""
    readings: Intervals
    ratio: float
    """σ/Δ, or NaN where that is to be learnt."""
    given: Array
    """Each reading's responsibility, or NaN where that is to be learnt."""

    @cached_property
    def pilot(self) -> Pilot:
        return look(self.values)

    @cached_property
    def first_state(self) -> Array:
        """The prior variances of the value, slope and curvature: wide enough for the fastest change in the log."""
        median, spread, duration = self.pilot.median, self.pilot.spread, 8.0
        for lag in 2 ** np.arange(int(np.log2(len(median)))):
            moved = np.abs(median[lag:] - median[:-lag]) > 0.1 * np.ptp(median) + FAR * spread
            duration = np.min(self.times[lag:] - self.times[:-lag], where=moved, initial=duration)
        return np.asarray((10 * (np.ptp(median) + spread) / max(duration, 0.02) ** np.arange(3)) ** 2)

    def thinned(self) -> "Log":
        few = slice(None, None, _THINNING)
        fewer = Intervals(self.readings.lower[few], self.readings.upper[few])
        return Log(self.times[few], self.values[few], fewer, self.ratio, self.given[few])


@dataclass
class _State:
    mesh: Mesh
    sites: Sites
    ratio: float
    process_noise: ProcessNoise
    responsibility: Array
    """Each reading's chance of not being an outlier."""


class FittedCurve(NamedTuple):
    state: _State
    spline: Spline
    scores: Array
    log_evidence: float
    log_prediction: float
    """The probability of each reading, given all the others, summed in logs."""


def units_of_time(clock: Array) -> list[float]:
    """Widths for a first cell, at the usual pace of the readings, which neither a gap nor a wrong timestamp changes.

    A log of bursts has two paces: that within a burst, and that from one to the next.
    """
    n, units = len(clock), list[float]()
    for lag in (n // _N_FIRST_CELLS, n // 4, 0):
        lag = max(min(max(lag, _LEAST_IN_A_CELL), n // 3), 1)
        if (durations := clock[lag:] - clock[:-lag]).any():
            usual = np.quantile(durations[durations > 0], 0.5, method="lower")
            unit = float(usual * (np.count_nonzero(durations) + lag - 1) / lag / _N_FIRST_CELLS)
            units += [unit] * all(max(unit / other, other / unit) > _OTHER_PACE for other in units)
    return units or [1.0]


def fit_smooth(log: Log) -> FittedCurve:
    """The quintic spline alone."""
    state = _start(log)
    if len(log.values) > _MOST_AT_FIRST:
        _take_over(state, fit_smooth(log.thinned()), log)
    return _settle(state, log, np.flatnonzero(log.pilot.stands_out & np.isnan(log.given)))


def fit_rough(log: Log, smooth: FittedCurve) -> FittedCurve:
    """Go on from the ``smooth`` curve, with a random walk in the value and another in its slope."""
    variance = float(np.mean(smooth.state.mesh.at_readings(smooth.spline.fitted)[1]))
    process_noise = smooth.state.process_noise.roughened(variance, _N_FIRST_CELLS / (smooth.spline.freedom.sum() + 3))
    # A rough value's changes have heavy tails, so only a reading beyond a gap can be told from one of them.
    learnt, suspect = np.isnan(log.given), log.pilot.stands_out & log.pilot.beyond_a_gap()
    responsibility = np.where(learnt & ~suspect, 1, smooth.state.responsibility)
    state = replace(smooth.state, process_noise=process_noise, responsibility=responsibility)
    return _settle(state, log, np.flatnonzero(learnt & suspect), rival=smooth.log_evidence)


def _settle(state: _State, log: Log, suspects: Array, rival: float = -np.inf) -> FittedCurve:
    """Iterate until the curve settles, or has no hope of the evidence of its ``rival``."""
    pilot, rough = log.pilot, state.process_noise.is_rough
    # A rough fit has the smooth one's start behind it.
    least_rounds = _ROUNDS_ON_A_MESH * (1 if rough else 3)
    # Until the curve is near the readings, a small stated σ would make it chase every misfit.
    least_ratio = pilot.spread * (len(log.values) <= _MOST_AT_FIRST and not np.isnan(log.ratio) and not rough)
    settling, last, lag = 0, np.zeros(len(log.values)), np.inf
    for round_ in range(1, _MOST_MESHES * _ROUNDS_ON_A_MESH + _LAST_ROUNDS + 2):
        mesh = state.mesh
        spline = mesh.fit(
            state.sites, state.process_noise.cells, np.add.reduceat(pilot.jump, mesh.starts), log.first_state
        )
        mean, variance = mesh.at_readings(spline.fitted)
        tilt = state.sites.tilt(log.readings, mean, variance, max(state.ratio, least_ratio * 0.7**round_))
        change, last, settling = np.sqrt(np.mean((mean - last) ** 2 / variance)), mean, settling + 1
        if settling > _LAST_ROUNDS or (settling > least_rounds and change < _SETTLED * (2 if rough and lag > 0 else 1)):
            break
        due = round_ % _ROUNDS_ON_A_MESH == 0 and round_ <= _MOST_MESHES * _ROUNDS_ON_A_MESH
        if rough and due:
            lag, before = rival - _fitted(state, log, suspects, spline, tilt, mean).log_evidence, lag
            if lag > _HOPELESS + _ROUNDS_ON_A_MESH * max(before - lag, 0):
                break
        if rough or round_ > _ROUNDS_ON_A_MESH:
            state.responsibility[suspects] = expit(tilt.log_mass[suspects] - _log_background(state, log, suspects))
        state.sites = state.sites.moved(tilt, _DAMPING, state.responsibility)
        if np.isnan(log.ratio):
            _learn_noise(state, tilt)
        state.process_noise = state.process_noise.learnt(spline, mesh.sizes)
        if due and _refine(state, spline, tilt):
            settling = 0

    return _fitted(state, log, suspects, spline, tilt, mean)


def _fitted(state: _State, log: Log, suspects: Array, spline: Spline, tilt: Tilt, mean: Array) -> FittedCurve:
    log_mass = np.nan_to_num(log.given, nan=1) * tilt.log_mass
    log_mass[suspects] = np.logaddexp(log_mass[suspects], _log_background(state, log, suspects))
    log_likelihood = log_mass.sum() + state.sites.log_gains(tilt, mean).sum()
    log_prior = state.process_noise.log_prior() + log_noise_prior(np.array(state.ratio))
    log_evidence = float(log_likelihood + spline.log_occam_factor() + log_prior)
    return FittedCurve(state, spline, state.responsibility * tilt.slope, log_evidence, float(log_mass.sum()))


def _start(log: Log) -> _State:
    """Least squares on cells of equal counts. A long gap, and each within a sudden change, has a cell to itself."""
    n, pilot, mesh = len(log.values), log.pilot, Mesh(log.times, np.zeros(1, dtype=np.intp))
    alone = np.flatnonzero((pilot.jump[:-1] > 0) | (np.diff(log.times) > 2))
    even = mesh.cut(mesh.starts, min(n // _LEAST_IN_A_CELL + 1, _N_FIRST_CELLS))
    mesh = mesh.refined(np.concatenate([even, alone, alone + 1]))
    # A smoothing spline averages over (qp)^(−1/6), with p the precision per unit of time. It starts at one cell.
    strength = pilot.spread**2 * _N_FIRST_CELLS / n * min(n / (_LEAST_IN_A_CELL * _N_FIRST_CELLS), 1) ** 6
    responsibility = np.where(np.isnan(log.given), ~pilot.far_out, log.given)
    sites = Sites(responsibility / pilot.spread**2, responsibility * log.values / pilot.spread**2)
    ratio = pilot.spread if np.isnan(log.ratio) else max(log.ratio, _LEAST_RATIO)
    return _State(mesh, sites, ratio, ProcessNoise.of_quintic(strength, len(mesh.starts)), responsibility)


def _take_over(state: _State, fitted: FittedCurve, log: Log) -> None:
    """Start from the curve through a part of the readings, wherever that comes near them."""
    coarse = fitted.state
    nodes = coarse.mesh.times[coarse.mesh.starts]
    state.mesh = state.mesh.refined(np.searchsorted(log.times, nodes))
    parent = np.searchsorted(nodes, log.times[state.mesh.starts], side="right") - 1
    state.ratio, state.process_noise = coarse.ratio, coarse.process_noise.inherited(parent)
    mean, variance = coarse.mesh.at(fitted.spline.fitted, log.times)
    empty = Sites(*np.zeros((2, len(mean))))
    sites = empty.moved(empty.tilt(log.readings, mean, variance, coarse.ratio), 1.0, state.responsibility)
    near = np.abs(log.values - mean) < 1 + 4 * coarse.ratio
    state.sites = Sites(*np.where(near, sites, state.sites))


def _log_background(state: _State, log: Log, suspects: Array) -> Array:
    """The chance of an outlier in one step. Their share comes from the other readings, so none accuses itself."""
    doubt = 1 - state.responsibility
    share = (doubt.sum() - doubt[suspects] + 0.1) / len(doubt)
    return np.asarray(np.log(share / (OUTLIER_SPAN * np.sqrt(12) * log.pilot.spread)))


def _learn_noise(state: _State, tilt: Tilt) -> None:
    """At the best σ the squared slopes add up to the curvatures, less a half for the prior, which is √σ near zero."""
    squared_score, information = (state.responsibility @ each for each in (tilt.slope**2, tilt.curvature))
    prior = 0.5 * UNIFORM_VARIANCE / (UNIFORM_VARIANCE + state.ratio**2)
    factor = (state.ratio**2 * squared_score + prior) / (state.ratio**2 * information + 1e-9)
    state.ratio = max(state.ratio * min(max(factor, 0.3), 3) ** 0.5, _LEAST_RATIO)


def _refine(state: _State, spline: Spline, tilt: Tilt) -> bool:
    """Split the cells that the readings would bend more than a polynomial can."""
    mesh, misfit = state.mesh, _misfit(state, tilt)
    information = state.responsibility * tilt.curvature
    bridge = spline.strengths[:, WALK] * np.add.reduceat(mesh.places * (1 - mesh.places) * information, mesh.starts)
    need = np.maximum(bridge / _MOST_IN_A_BRIDGE, 1.0 * (spline.freedom[:, :JUMP].sum(axis=1) > _MOST_IN_A_CELL))
    cuts = mesh.cut(np.flatnonzero(misfit | (need >= 4)), 4), mesh.cut(np.flatnonzero(need >= 1), 2)
    finer = mesh.refined(np.concatenate(cuts))
    if len(finer.starts) == len(mesh.starts):
        return False
    parent = np.searchsorted(mesh.starts, finer.starts, side="right") - 1
    # A process noise that was learnt while the cells could not follow the readings would keep the new ones from trying.
    loose = (state.ratio**2 + UNIFORM_VARIANCE) / (finer.sizes * np.maximum(finer.widths, mesh.widths[parent] / 4) ** 5)
    state.mesh, state.process_noise = finer, state.process_noise.inherited(parent, loose * misfit[parent])
    return True


def _misfit(state: _State, tilt: Tilt) -> Array:
    """The cells in which a run of scores is too large for chance."""
    mesh, scores = state.mesh, state.responsibility * tilt.slope
    misfit = np.zeros(len(mesh.starts), dtype=bool)
    total, information = (np.append(0, np.cumsum(each)) for each in (scores, state.responsibility * tilt.curvature))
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
    products = scores * np.append(scores[1:], 0)
    lagged, squares = (np.add.reduceat(each, mesh.starts) for each in (products, products**2))
    return np.asarray(misfit | (lagged > (1.5 if come_in_runs(scores, 5) else 5) * np.sqrt(squares + single**2)))
