"""The search for a curve: from several starts, to the best smooth fit and the best rough one.

A round solves the spline, and takes one step in all that varies smoothly: the sites of expectation propagation, each
reading's chance of being good, σ and the process noise. After a stage of rounds come the choices: which jumps stay,
where σ changes, and which cells are split. A search that falls far behind is given up.

Fits are compared by their merit. Let P be the log-probability of each reading given all the others, summed. The
log-evidence is P less a charge c for detail. Without that charge, detail would be found in a constant. In full, it
takes a fast sine for noise, since a spline's prior expects far wider swings. What detail can gain by chance grows only
as a square root, and so, beyond some c₀, does the charge:

    merit = P − 2c/(1 + √(1 + c/c₀)).

A search finds only the nearest optimum. With the process noise q and readings of the precision p per unit of time, a
spline averages over a time of about

    (qp)^(−1/2) for a walk,    (qp)^(−1/4) for a cubic,    (qp)^(−1/6) for a quintic,

and each start sets q from such a time. The first is stiff. If it has missed detail, its residuals have more power below
some frequency. For n₁ and n₂ frequencies with l₁ and l₂ times the mean power, that gains −n₁·log l₁ − n₂·log l₂ in
Whittle's likelihood, and the best such cutoff gives a second start. The rough fit starts from the better of the two.

References
----------
Minka (2001), "Expectation propagation for approximate Bayesian inference".
Wahba (1978), "Improper priors, spline smoothing and the problem of guarding against model errors in regression".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from skdither._integration import JUMP, QUINTIC, WALK, Mesh, Sites, Spline, Tilt, fit_spline, least_variance
from skdither._models.curve_log import LEAST_IN_A_CELL, N_FIRST_CELLS, Log
from skdither._models.curve_noise import Noise, ProcessNoise, log_prior_of_jumps, proposed_jumps, pruned_jumps
from skdither._outliers import OUTLIER_SPAN
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# What a search has learnt.

_PRIOR_OUTLIERS = 0.1
"""Counted beside those that were found, so that the first one can be."""
_FULL_CHARGE = 20.0
"""c₀, in log-probability."""


@dataclass(frozen=True)
class _State:
    mesh: Mesh
    sites: Sites
    noise: Noise
    process_noise: ProcessNoise
    jumps: Array
    """For the gap after each reading, the prior variance of a jump there; mostly zero."""
    responsibility: Array
    """Each reading's chance of not being an outlier."""
    suspects: Array
    """The readings whose responsibility is being learnt."""

    def within_digits(self, log: Log) -> Self:
        """A reading that is far finer than the curve is lively only has to be passed through."""
        least = least_variance(self.mesh, self.process_noise.cells) + log.resolution**2 * log.first_state[0]
        share = 1 / np.maximum(least * self.sites.precision, 1)
        return replace(self, sites=Sites(share * self.sites.precision, share * self.sites.shift))

    def solve(self, log: Log) -> Spline:
        jump_in_cell = np.add.reduceat(self.jumps + log.reset_variance, self.mesh.starts)
        return fit_spline(self.mesh, self.sites, self.process_noise.cells, jump_in_cell, log.first_state)

    def learnt_responsibility(self, log: Log, tilt: Tilt) -> Array:
        responsibility = self.responsibility.copy()
        responsibility[self.suspects] = expit(tilt.log_mass[self.suspects] - self._log_mass_as_outlier(log))
        return responsibility

    def log_prediction(self, log: Log, tilt: Tilt) -> float:
        """The probability of each reading, given all the others, summed in logs."""
        log_mass = np.nan_to_num(log.given, nan=1) * tilt.log_mass
        log_mass[self.suspects] = np.logaddexp(log_mass[self.suspects], self._log_mass_as_outlier(log))
        return float(log_mass.sum())

    def log_prior(self) -> float:
        return self.process_noise.log_prior() + self.noise.log_prior() + log_prior_of_jumps(self.jumps)

    def _log_mass_as_outlier(self, log: Log) -> Array:
        """For each suspect. The outliers' share comes from the other readings, so that none accuses itself."""
        doubt = 1 - self.responsibility
        share = (doubt.sum() - doubt[self.suspects] + _PRIOR_OUTLIERS) / len(doubt)
        n_levels = OUTLIER_SPAN * log.pilot.local_spread[self.suspects] / np.sqrt(UNIFORM_VARIANCE)
        return np.asarray(np.log(share / n_levels))


@dataclass(frozen=True)
class CurveFit:
    """A state, and the curve that it gives."""

    state: _State
    spline: Spline
    tilt: Tilt
    log_prediction: float
    merit: float
    """By which fits are compared."""

    @classmethod
    def of(cls, log: Log, state: _State, spline: Spline, tilt: Tilt, mean: Array) -> Self:
        """``mean`` is the curve at the readings."""
        log_prediction = state.log_prediction(log, tilt)
        log_likelihood = log_prediction + state.sites.log_gains(tilt, mean).sum()
        log_evidence = log_likelihood + spline.log_occam_factor() + state.log_prior()
        return cls(state, spline, tilt, log_prediction, _merit(log_prediction, log_evidence))

    @property
    def scores(self) -> Array:
        """How hard each reading pulls at the curve: the slope of its log-likelihood."""
        return np.asarray(self.state.responsibility * self.tilt.slope)


def _merit(log_prediction: float, log_evidence: float) -> float:
    """The evidence for a simple curve, and more nearly the prediction for a detailed one."""
    charge = np.maximum(log_prediction - log_evidence, 0)
    return float(log_prediction - 2 * charge / (1 + np.sqrt(1 + charge / _FULL_CHARGE)))


# One search.

_ROUNDS_IN_A_STAGE = 4
"""So many damped rounds go most of the way, so that the choices are made on a curve that suits the state."""
_LEAST_STAGES = 3
"""A start may stand still at first, until its σ and its process noise have moved."""
_MOST_STAGES_WITH_CHOICES = 16
"""After that the choices stand, since two of them can undo each other for ever."""
_MOST_QUIET_STAGES = 10
"""In a row, with no choice changed. A curve that still moves then is circling, not converging."""
_DAMPING = 0.5
"""All sites move at once, and would overshoot with a whole step."""
_SETTLED = 0.02
"""The RMS change of the curve in a round, in standard errors, at which it has converged."""
_COOLING = 0.7
"""The factor by which the least σ falls in each round."""


class _Search:
    """``least_ratio`` holds σ up at first. A small stated one would otherwise lock the curve to its start."""

    def __init__(self, log: Log, start: _State, least_ratio: float = 0.0) -> None:
        self._log = log
        self._state = start
        self._least_ratio = least_ratio
        self._mean = np.zeros(len(log))
        self._n_stages = 0
        self._n_quiet_stages = 0
        self.settled = False
        self.movement = np.inf
        """Of the merit over the last stage, up or down. New cells or stretches may lower it before they raise it."""
        self.fit = self._stage()

    def advance(self, n_stages: int = 1) -> None:
        for _ in range(n_stages):
            if not self.settled:
                before = self.fit.merit
                self.fit = self._stage()
                self.movement = abs(self.fit.merit - before)

    def _stage(self) -> CurveFit:
        self._n_stages += 1
        for _ in range(_ROUNDS_IN_A_STAGE):
            state = self._state = self._state.within_digits(self._log)
            spline, tilt, change = self._round()
        fit = CurveFit.of(self._log, state, spline, tilt, self._mean)

        chose_anew = self._n_stages <= _MOST_STAGES_WITH_CHOICES and self._choose(fit)
        self._n_quiet_stages = 0 if chose_anew else self._n_quiet_stages + 1
        converged = not chose_anew and self._n_stages >= _LEAST_STAGES and change < _SETTLED
        self.settled = converged or self._n_quiet_stages > _MOST_QUIET_STAGES
        return fit

    def _round(self) -> tuple[Spline, Tilt, float]:
        """The curve of the state as it was, the readings' verdict on it, and how far it has moved."""
        log = self._log
        state = self._state
        spline = state.solve(log)
        mean, variance = state.mesh.at_readings(spline.fitted)
        change = float(np.sqrt(np.mean((mean - self._mean) ** 2 / variance)))
        self._mean = mean
        self._least_ratio *= _COOLING
        tilt = state.sites.tilt(log.readings, mean, variance, np.maximum(state.noise.at_readings, self._least_ratio))
        tilt = tilt.held_by(log.rail_prior)

        is_rough = state.process_noise.is_rough
        # A smooth start is still far from the readings in its first stage, and would make outliers of good ones.
        may_judge = is_rough or self._n_stages > 1
        responsibility = state.learnt_responsibility(log, tilt) if may_judge else state.responsibility
        self._state = replace(
            state,
            responsibility=responsibility,
            sites=state.sites.moved(tilt, _DAMPING, responsibility),
            noise=state.noise.learnt(tilt, responsibility, lean_low=is_rough) if log.learns_noise else state.noise,
            process_noise=state.process_noise.learnt(spline, state.mesh.sizes),
        )
        return spline, tilt, change

    def _choose(self, fit: CurveFit) -> bool:
        """Returns whether anything changed that could move the curve."""
        log = self._log
        before = self._state
        state = replace(before, jumps=pruned_jumps(before.jumps, before.mesh, fit.spline))
        if log.learns_noise and log.noise_may_change:
            state = replace(state, noise=state.noise.divided(log.readings, fit.tilt, state.responsibility))
        self._state, has_new_cells = _refined(state, fit)
        lost_a_jump = np.count_nonzero(state.jumps) < np.count_nonzero(before.jumps)
        has_other_stretches = len(state.noise.sizes) != len(before.noise.sizes)
        return bool(has_new_cells or lost_a_jump or has_other_stretches)


# Within a cell the curve is one polynomial, so detail needs more cells.

_MOST_IN_A_CELL = 1.2
_MOST_IN_A_BRIDGE = 0.3
"""Degrees of freedom at which a cell is halved: those that it takes, and those that a walk within it would."""
_QUARTERS = 4
"""A cell that is far too coarse is cut in so many at once."""
_SLIGHT_GROWTH = 1.05
"""A mesh that grows by less gives much the same curve."""
_MISFIT_MARGIN = 10
"""Added to 2 log n, which is the greatest χ² that n runs of scores are expected to show."""


def _refined(state: _State, fit: CurveFit) -> tuple[_State, bool]:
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


def _loose_quintic(state: _State, finer: Mesh, parent_widths: Array) -> Array:
    """The strength at which each new cell takes about one degree of freedom."""
    variance = state.noise.at_readings[finer.starts] ** 2 + UNIFORM_VARIANCE
    widths = np.maximum(finer.widths, parent_widths / _QUARTERS)
    return np.asarray(variance / (finer.sizes * widths**5))


def _misfit(state: _State, fit: CurveFit) -> Array:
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


# Detail that a stiff curve has missed.

_LEAST_READINGS = 16
"""Fewer have too few frequencies to show two levels."""
_N_CUTOFFS = 100
"""They are then about a tenth apart, which is closer than a start need be."""
_LEAST_GAIN = 6.0
"""In log-likelihood. A false alarm costs only the time of one more search."""
_HEADROOM = 1.4
"""A spline halves what lies at its own cutoff, so that is put higher than the detail's."""


class _Detail(NamedTuple):
    window: float
    """In readings: over how many a curve may average, and still follow it."""
    noise_left: float
    """The share of the residuals' deviation that is white."""


def _missed_detail(residuals: Array) -> _Detail | None:
    if len(residuals) < _LEAST_READINGS:
        return None
    power = np.abs(np.fft.rfft(residuals)[1:]) ** 2
    total = power.sum()
    if not total > 0:
        return None
    n_below = np.unique(np.geomspace(1, len(power) - 1, _N_CUTOFFS).astype(int))
    n_above = len(power) - n_below
    cutoffs = 2 * np.pi * n_below / len(residuals)

    # Each level is a multiple of the mean power.
    share_below = (np.cumsum(power)[n_below - 1] / total).clip(1e-12, 1 - 1e-12)
    level_below = share_below * len(power) / n_below
    level_above = (1 - share_below) * len(power) / n_above
    gains = -n_below * np.log(level_below) - n_above * np.log(level_above)
    gains = np.where(level_below > level_above, gains, 0)
    best = gains.argmax()
    if gains[best] < _LEAST_GAIN:
        return None
    return _Detail(window=1 / (_HEADROOM * cutoffs[best]), noise_left=np.sqrt(level_above[best]))


# The starts.

_LONG_GAP = 2
"""In first cells. The curve may do anything in a longer gap, so that must not share a cell with other readings."""
_LEAST_IN_A_FINE_CELL = 3
"""Readings. The search splits those cells that need it, which is far cheaper than to start with all split."""
_NEAR = 4
"""In σ, beyond a step: as far as a reading lies from a curve that has not missed it."""
_FIRST_WALK = 0.5
"""Of the strength at which a walk alone would follow the smooth fit's detail. From a weaker one the search may stall,
and take a fast walk for noise. A stronger one takes quick changes of the rate for jitter, which the rate leaves out."""


def _coarse_start(log: Log) -> _State:
    """A smooth curve that averages over one of a few dozen cells."""
    n_cells = min(len(log) // LEAST_IN_A_CELL + 1, N_FIRST_CELLS)
    window = max(len(log) / N_FIRST_CELLS, LEAST_IN_A_CELL)
    return _least_squares(log, window, n_cells, log.pilot.spread)


def _fine_start(log: Log, smooth: CurveFit) -> _State | None:
    """A smooth curve that is lively enough for what the ``smooth`` fit took for noise. None if that was noise."""
    spreads = np.sqrt(smooth.state.noise.at_readings**2 + UNIFORM_VARIANCE)
    detail = _missed_detail(smooth.scores * spreads)
    if detail is None:
        return None
    spread = np.clip(detail.noise_left * np.median(spreads), np.sqrt(UNIFORM_VARIANCE), log.pilot.spread)
    # A quintic can follow about two windows' worth of detail.
    n_in_a_cell = max(2 * detail.window, _LEAST_IN_A_FINE_CELL)
    n_cells = int(len(log) / n_in_a_cell) + 1
    return _least_squares(log, detail.window, n_cells, spread)


def _rough_start(log: Log, smooth: CurveFit) -> _State:
    """A curve that follows the same detail as the ``smooth`` fit, but by changes of its slope and of its value."""
    state = smooth.state
    variance = state.noise.at_readings[state.mesh.starts] ** 2 + UNIFORM_VARIANCE
    precision = len(log) / N_FIRST_CELLS / variance
    quintic = state.process_noise.cells[:, QUINTIC]
    width = (quintic * precision) ** (-1 / 6)
    process_noise = ProcessNoise.rough(
        walk=_FIRST_WALK / (precision * width**2), cubic=1 / (precision * width**4), quintic=quintic.min()
    )
    # A rough value has large changes of its own, so only a reading beyond a gap is suspected.
    unjudged = np.isnan(log.given)
    suspect = unjudged & log.pilot.stands_out & log.pilot.beyond_a_gap()
    responsibility = np.where(unjudged & ~suspect, 1, state.responsibility)
    return replace(state, process_noise=process_noise, responsibility=responsibility, suspects=np.flatnonzero(suspect))


def _start_after_thinned(log: Log, thinned: CurveFit) -> _State:
    """The curve that was fitted to some of the readings, wherever that comes near the others."""
    state = _coarse_start(log)
    known = thinned.state
    nodes = known.mesh.start_times
    mesh = state.mesh.refined(np.searchsorted(log.times, nodes))
    parent = np.searchsorted(nodes, mesh.start_times, side="right") - 1
    noise = Noise.constant(known.noise.rms, len(log))

    mean, variance = known.mesh.at(thinned.spline.fitted, log.times)
    no_sites = Sites.none(len(log))
    tilt = no_sites.tilt(log.readings, mean, variance, noise.at_readings)
    near = np.abs(log.values - mean) < 1 + _NEAR * noise.at_readings
    sites = Sites(*np.where(near, no_sites.moved(tilt, 1.0, state.responsibility), state.sites))
    return replace(state, mesh=mesh, sites=sites, noise=noise, process_noise=known.process_noise.inherited(parent))


def _least_squares(log: Log, window: float, n_cells: int, spread: float) -> _State:
    """A quintic spline that averages over ``window`` readings, each taken as a point with that ``spread``."""
    proposed = proposed_jumps(log.pilot)
    # The cells have equal counts, but a jump or a long gap has one to itself.
    alone = np.flatnonzero((proposed + log.reset_variance > 0)[:-1] | (np.diff(log.times) > _LONG_GAP))
    whole = Mesh(log.times, np.zeros(1, dtype=np.intp))
    mesh = whole.refined(np.concatenate([whole.cut(whole.starts, n_cells), alone, alone + 1]))

    usual_gap = N_FIRST_CELLS / len(log)
    strength = spread**2 * usual_gap / (window * usual_gap) ** 6
    unjudged = np.isnan(log.given)
    responsibility = np.where(unjudged, ~log.pilot.far_out, log.given)
    return _State(
        mesh=mesh,
        sites=Sites(responsibility / spread**2, responsibility * log.values / spread**2),
        noise=Noise.constant(spread if log.learns_noise else log.ratio, len(log)),
        process_noise=ProcessNoise.smooth(np.full(len(mesh.starts), strength)),
        jumps=proposed,
        responsibility=responsibility,
        suspects=np.flatnonzero(unjudged & log.pilot.stands_out),
    )


# The race between them.

_MOST_AT_FIRST = 3000
_THINNING = 5
"""Least squares on many plain readings follows their stairs, and the search would stay there. So a long log starts
from the curve through every fifth reading."""
_STAGES_WHEN_THINNED = 5
"""That curve is only a start, and need not settle."""
_HEAD_START = 2
"""Stages that the coarse search runs after its first, since the other starts are made from its fit."""
_HOPELESS = 10.0
_STAGES_OF_HOPE = 2
"""A search that would lag so far in merit, even if it gained so many times its last movement, would have no weight."""


def smooth_and_rough(log: Log) -> tuple[CurveFit, CurveFit]:
    """The best fit of each kind."""
    coarse = _coarse_search(log)
    coarse.advance(_HEAD_START)
    smooth = [coarse]
    fine_start = _fine_start(log, coarse.fit)
    if fine_start is not None:
        fine = _Search(log, fine_start, _least_ratio(log))
        fine.advance()
        smooth.append(fine)
    rough = _Search(log, _rough_start(log, _best(smooth)))
    rough.advance()

    searches = [*smooth, rough]
    running = _still_running(searches)
    while running:
        for search in running:
            search.advance()
        running = _still_running(searches)
    return _best(smooth), rough.fit


def _coarse_search(log: Log) -> _Search:
    if len(log) <= _MOST_AT_FIRST:
        return _Search(log, _coarse_start(log), _least_ratio(log))
    thinned = _coarse_search(log.thinned(_THINNING))
    thinned.advance(_STAGES_WHEN_THINNED)
    return _Search(log, _start_after_thinned(log, thinned.fit))


def _least_ratio(log: Log) -> float:
    """For a start by least squares. A σ that is learnt starts there anyway."""
    return 0.0 if log.learns_noise else log.pilot.spread


def _best(searches: list[_Search]) -> CurveFit:
    return max((search.fit for search in searches), key=lambda fit: fit.merit)


def _still_running(searches: list[_Search]) -> list[_Search]:
    to_beat = _best(searches).merit - _HOPELESS
    hopeful = [each for each in searches if each.fit.merit + _STAGES_OF_HOPE * each.movement > to_beat]
    return [each for each in hopeful if not each.settled]
