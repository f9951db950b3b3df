"""x"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skdither._posterior.checks.correlation import come_in_runs
from skdither._posterior.integration.propagation import Sites, Tilt
from skdither._posterior.integration.splines import JUMP, WALK, Mesh, Spline
from skdither._posterior.models.curve.bandwidth import missed_bandwidth
from skdither._posterior.models.curve.knobs import K
from skdither._posterior.models.curve.log import LEAST_IN_A_CELL, N_FIRST_CELLS, Log
from skdither._posterior.models.curve.noise import Noise
from skdither._posterior.models.curve.process_noise import ProcessNoise
from skdither._posterior.outliers.stated import OUTLIER_SPAN
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_MOST_AT_FIRST, _THINNING = 3000, 5
"""Least squares on many plain readings follows their stairs, and the fit would stay there. So a long log starts
from the curve through every fifth reading."""
_DAMPING = 0.5
_ROUNDS_ON_A_MESH, _LAST_ROUNDS, _MOST_MESHES = 4, 40, 16
_SETTLED = 0.01
"""The RMS change of the curve in a round, in standard errors, at which it has converged. Twice that will do for
a fit that lags behind another."""
_HOPELESS = 20.0
"""A fit that lags so far in log-evidence, even after as much progress four times over, would have no weight."""
_MOST_IN_A_CELL, _MOST_IN_A_BRIDGE = 1.2, 0.3
"""Degrees of freedom at which a cell is split: those that it takes, and those that a walk within it would."""


@dataclass
class _State:
    mesh: Mesh
    sites: Sites
    noise: Noise
    process_noise: ProcessNoise
    jumps: Array
    responsibility: Array
    """Each reading's chance of not being an outlier."""

    def solve(self, log, sites=None):
        return self.mesh.fit(sites or self.sites, self.process_noise.cells, np.add.reduceat(self.jumps, self.mesh.starts), log.first_state)


class FittedCurve(NamedTuple):
    state: _State
    spline: Spline
    tilt: Tilt
    log_evidence: float
    log_prediction: float
    """The probability of each reading, given all the others, summed in logs."""

    @property
    def scores(self):
        return self.state.responsibility * self.tilt.slope


class Search:
    def __init__(self, log, state, suspects):
        self.log, self.state, self.suspects = log, state, suspects
        self.rounds = self.quiet = 0
        self.mean = np.zeros(len(log))
        self.fit = None
        self.gain = np.inf
        self.settled = False
        self.pending = None

    def advance(self):
        log, state, suspects = self.log, self.state, self.suspects
        rough = state.process_noise.is_rough
        least_ratio = log.pilot.spread * (len(log.values) <= _MOST_AT_FIRST and not np.isnan(log.ratio) and not rough)
        for _ in range(_ROUNDS_ON_A_MESH):
            self.rounds += 1
            spline = state.solve(log)
            mean, variance = state.mesh.at_readings(spline.fitted)
            tilt = state.sites.tilt(log.readings, mean, variance, np.maximum(state.noise.at_readings, least_ratio * 0.7**self.rounds))
            change, self.mean = np.sqrt(np.mean((mean - self.mean) ** 2 / variance)), mean
            before = replace(state)
            if rough or self.rounds > _ROUNDS_ON_A_MESH:
                state.responsibility = state.responsibility.copy()
                state.responsibility[suspects] = expit(tilt.log_mass[suspects] - _log_background(state, log, suspects))
            state.sites = state.sites.moved(tilt, K("DAMP", .5), state.responsibility)
            if np.isnan(log.ratio):
                state.noise = state.noise.learnt(tilt, state.responsibility, K("CAUTION", 1) * rough)
            state.process_noise = state.process_noise.learnt(spline, state.mesh.sizes)
        fit = _fitted(before, log, suspects, spline, tilt, mean)
        self.gain = np.inf if self.fit is None else fit.log_evidence - self.fit.log_evidence
        self.fit = fit
        changed = False
        if self.rounds <= _MOST_MESHES * _ROUNDS_ON_A_MESH:
            changed = _prune(state, spline)
            if np.isnan(log.ratio) and K("DIVIDE", 1):
                noise = state.noise.divided(log.readings, tilt, state.responsibility)
                changed |= len(noise.sizes) != len(state.noise.sizes)
                state.noise = noise
            changed |= _refine(state, spline, tilt)
        self.quiet = 0 if changed else self.quiet + 1
        self.settled = self.quiet > 10 or (self.quiet >= 1 and self.rounds >= K("LEAST", 12) and change < K("SETTLED", 0.01))

    def run(self, stages):
        for _ in range(int(stages)):
            if not self.settled:
                self.advance()
        return self


def _smooth_search(log):
    state = _start(log, max(len(log) / N_FIRST_CELLS, 1) * min(len(log) / (LEAST_IN_A_CELL * N_FIRST_CELLS), 1), log.pilot.spread, min(len(log) // LEAST_IN_A_CELL + 1, N_FIRST_CELLS))
    if len(log) > _MOST_AT_FIRST:
        _take_over(state, _smooth_search(log.part(slice(None, None, _THINNING))).run(K("THIN", 6)).fit, log)
    return Search(log, state, np.flatnonzero(log.pilot.stands_out & np.isnan(log.given)))


def fit_both(log):
    smooth = [_smooth_search(log).run(K("HEAD", 3))]
    fit = smooth[0].fit
    spread = np.sqrt(fit.state.noise.at_readings**2 + UNIFORM_VARIANCE)
    if missed := missed_bandwidth(fit.scores * spread):
        width, share = missed
        state = _start(log, width, max(min(share * np.median(spread), log.pilot.spread), UNIFORM_VARIANCE**0.5), int(len(log) / max(2 * width, 1)) + 1)
        smooth.append(Search(log, state, smooth[0].suspects).run(K("HEAD2", 2)))
    best = lambda each: max((s.fit for s in each), key=lambda f: f.log_evidence)
    rough = _rough_search(log, best(smooth)).run(2)
    every = [*smooth, rough]
    while True:
        lead = best(every).log_evidence
        going = [s for s in every if not s.settled and lead - s.fit.log_evidence < K("HOPE", 10) + 4 * max(s.gain, 0)]
        if not going:
            break
        for s in going:
            s.advance()
    if K("V", 0): print([(s.rounds, len(s.state.mesh.starts), round(s.fit.log_evidence)) for s in every])
    return best(smooth), rough.fit


def _rough_search(log, smooth):
    state = smooth.state
    mesh = state.mesh
    variance = state.noise.at_readings[mesh.starts] ** 2 + UNIFORM_VARIANCE
    # per unit of time
    precision = len(log) / N_FIRST_CELLS / variance
    quintic = state.process_noise.cells[:, 2]
    width = np.minimum((quintic * precision) ** (-1 / 6), 8) / K("FINER", 1)
    cells = np.column_stack([K("W0", .3) / (precision * width**2), 1 / (precision * width**4), quintic if K("KEEP", 0) else 0 * quintic + quintic.min()])
    process_noise = ProcessNoise(cells, (0, 1, 2) if K("Q", 1) else (0, 1))
    learnt, suspect = np.isnan(log.given), log.pilot.stands_out & log.pilot.beyond_a_gap()
    responsibility = np.where(learnt & ~suspect, 1, state.responsibility)
    state = replace(state, process_noise=process_noise, responsibility=responsibility)
    if np.isnan(log.ratio): state.noise = replace(state.noise, ratios=state.noise.ratios * K("S0", 1))
    return Search(log, state, np.flatnonzero(learnt & suspect))


def _jump_cost(state):
    return np.log(len(state.jumps) / max(np.count_nonzero(state.jumps), 1)) + K("JCOST", 0)


def _prune(state, spline):
    at = np.flatnonzero(state.jumps)
    cells = np.searchsorted(state.mesh.starts, at, side="right") - 1
    left = np.maximum(1 - spline.freedom[cells, JUMP], 1e-9)
    weak = 0.5 * (np.log(left) + spline.roughness[cells, JUMP] / left) < _jump_cost(state)
    state.jumps = state.jumps.copy()
    state.jumps[at[weak]] = 0
    return bool(weak.any())


def _fitted(state: _State, log: Log, suspects: Array, spline: Spline, tilt: Tilt, mean: Array) -> FittedCurve:
    log_mass = np.nan_to_num(log.given, nan=1) * tilt.log_mass
    log_mass[suspects] = np.logaddexp(log_mass[suspects], _log_background(state, log, suspects))
    log_likelihood = log_mass.sum() + state.sites.log_gains(tilt, mean).sum()
    log_prior = state.process_noise.log_prior() + state.noise.log_prior() - np.count_nonzero(state.jumps) * _jump_cost(state)
    log_evidence = float(log_likelihood + spline.log_occam_factor() + log_prior)
    log_evidence = (1-K("BETA", 0)) * log_evidence + K("BETA", 0) * float(log_mass.sum()+K("LP",0)*log_prior)
    return FittedCurve(state, spline, tilt, log_evidence, float(log_mass.sum()))


def _start(log: Log, width, spread, n_cells) -> _State:
    """Least squares on cells of equal counts. A long gap, and each within a sudden change, has a cell to itself."""
    n, pilot, mesh = len(log.values), log.pilot, Mesh(log.times, np.zeros(1, dtype=np.intp))
    alone = np.flatnonzero((pilot.jump[:-1] > 0) | (np.diff(log.times) > 2))
    even = mesh.cut(mesh.starts, n_cells)
    mesh = mesh.refined(np.concatenate([even, alone, alone + 1]))
    # A smoothing spline averages over (qp)^(−1/6), with p the precision per unit of time. It starts at one cell.
    if n < 128 and n_cells == min(n // 4 + 1, 32):
        width = 4
    strength = spread**2 * N_FIRST_CELLS / n / (width * N_FIRST_CELLS / n) ** 6
    responsibility = np.where(np.isnan(log.given), ~pilot.far_out, log.given)
    sites = Sites(responsibility / spread**2, responsibility * log.values / spread**2)
    ratio = spread if np.isnan(log.ratio) else log.ratio
    return _State(mesh, sites, Noise.constant(ratio, n), ProcessNoise.of_quintic(strength, len(mesh.starts)), pilot.jump, responsibility)


def _take_over(state: _State, fitted: FittedCurve, log: Log) -> None:
    """Start from the curve through a part of the readings, wherever that comes near them."""
    coarse = fitted.state
    nodes = coarse.mesh.times[coarse.mesh.starts]
    state.mesh = state.mesh.refined(np.searchsorted(log.times, nodes))
    parent = np.searchsorted(nodes, log.times[state.mesh.starts], side="right") - 1
    state.process_noise = coarse.process_noise.inherited(parent)
    state.noise = Noise(np.diff(_THINNING * coarse.noise.starts, append=len(log)), coarse.noise.ratios)
    mean, variance = coarse.mesh.at(fitted.spline.fitted, log.times)
    empty = Sites(*np.zeros((2, len(mean))))
    sites = empty.moved(empty.tilt(log.readings, mean, variance, state.noise.at_readings), 1.0, state.responsibility)
    near = np.abs(log.values - mean) < 1 + 4 * state.noise.at_readings
    state.sites = Sites(*np.where(near, sites, state.sites))


def _log_background(state: _State, log: Log, suspects: Array) -> Array:
    """The chance of an outlier in one step. Their share comes from the other readings, so none accuses itself."""
    doubt = 1 - state.responsibility
    share = (doubt.sum() - doubt[suspects] + 0.1) / len(doubt)
    return np.asarray(np.log(share / (OUTLIER_SPAN * np.sqrt(12) * log.pilot.local_spread[suspects])))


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
    loose = (state.noise.at_readings[finer.starts]**2 + UNIFORM_VARIANCE) / (finer.sizes * np.maximum(finer.widths, mesh.widths[parent] / 4) ** 5)
    state.mesh, state.process_noise = finer, state.process_noise.inherited(parent, loose * misfit[parent] * (K("RL", 1) or not state.process_noise.is_rough))
    return len(finer.starts) > K("GROW", 1.05) * len(mesh.starts) or misfit.any()


def _misfit(state: _State, tilt: Tilt) -> Array:
    """The cells in which a run of scores is too large for chance."""
    mesh, scores = state.mesh, state.responsibility * tilt.slope
    misfit = np.zeros(len(mesh.starts), dtype=bool)
    total, information = (np.append(0, np.cumsum(each)) for each in (scores, state.responsibility * tilt.curvature))
    # With little noise few readings have a score, so one reading's information is added to the variance.
    single = 1 / (state.noise.at_readings**2 + np.median(tilt.cavity_variance))
    limit, length = 2 * np.log(len(total)) + 10, 2
    while length <= mesh.sizes.max():
        first = np.arange(0, len(total) - length, length // 2)
        run, variance = (each[first + length] - each[first] for each in (total, information))
        found = first[run**2 > limit * (variance + single[first])]
        cells = np.searchsorted(mesh.starts, found + length // 2, side="right") - 1
        misfit[cells[mesh.sizes[cells] >= length]] = True
        length *= 2
    if not K("PRODUCTS", 1):
        return misfit
    # Detail that is small but everywhere shows only in the products of neighbouring scores.
    products = scores * np.append(scores[1:], 0)
    lagged, squares = (np.add.reduceat(each, mesh.starts) for each in (products, products**2))
    return np.asarray(misfit | (lagged > (1.5 if come_in_runs(scores, 5) else 5) * np.sqrt(squares + single[mesh.starts]**2)))
