"""The search from one start. It runs in stages, so that a start which falls behind can be given up.

A round solves the spline, and takes one step in all that varies smoothly: the sites of expectation propagation, the
outliers' responsibility, σ and the process noise. After a stage of rounds come the choices: which jumps stay, where σ
changes, and which cells are split. See "The curve" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.moving.propagation import Tilt
from skdither._posterior.integration.moving.splines import Spline
from skdither._posterior.models.curve import jumps
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.refinement import refined
from skdither._posterior.models.curve.state import Fit, State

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


class Search:
    """``least_ratio`` holds σ up at first. A small stated one would otherwise lock the curve to its start."""

    def __init__(self, log: Log, start: State, least_ratio: float = 0.0) -> None:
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

    def _stage(self) -> Fit:
        self._n_stages += 1
        for _ in range(_ROUNDS_IN_A_STAGE):
            state = self._state = self._state.within_digits(self._log)
            spline, tilt, change = self._round()
        fit = Fit.of(self._log, state, spline, tilt, self._mean)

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

    def _choose(self, fit: Fit) -> bool:
        """Returns whether anything changed that could move the curve."""
        log = self._log
        before = self._state
        state = replace(before, jumps=jumps.pruned(before.jumps, before.mesh, fit.spline))
        if log.learns_noise and log.noise_may_change:
            state = replace(state, noise=state.noise.divided(log.readings, fit.tilt, state.responsibility))
        self._state, has_new_cells = refined(state, fit)
        lost_a_jump = np.count_nonzero(state.jumps) < np.count_nonzero(before.jumps)
        has_other_stretches = len(state.noise.sizes) != len(before.noise.sizes)
        return bool(has_new_cells or lost_a_jump or has_other_stretches)
