"""What a search learns about a log, and the merit of the curve that follows from it.

See "The curve" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from skdither._outliers import OUTLIER_SPAN
from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.propagation import Sites, Tilt
from skdither._posterior.integration.moving.splines import Spline, fit_spline, least_variance
from skdither._posterior.models.curve import jumps
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.noise import Noise
from skdither._posterior.models.curve.process_noise import ProcessNoise
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_PRIOR_OUTLIERS = 0.1
"""Counted beside those that were found, so that the first one can be."""
_FULL_CHARGE = 20.0
"""In log-probability. See :func:`_merit`."""


@dataclass(frozen=True)
class State:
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
        jump_in_cell = np.add.reduceat(self.jumps + log.seams, self.mesh.starts)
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
        return self.process_noise.log_prior() + self.noise.log_prior() + jumps.log_prior(self.jumps)

    def _log_mass_as_outlier(self, log: Log) -> Array:
        """For each suspect. The outliers' share comes from the other readings, so that none accuses itself."""
        doubt = 1 - self.responsibility
        share = (doubt.sum() - doubt[self.suspects] + _PRIOR_OUTLIERS) / len(doubt)
        n_levels = OUTLIER_SPAN * log.pilot.local_spread[self.suspects] / np.sqrt(UNIFORM_VARIANCE)
        return np.asarray(np.log(share / n_levels))


@dataclass(frozen=True)
class Fit:
    """A state, and the curve that it gives."""

    state: State
    spline: Spline
    tilt: Tilt
    log_prediction: float
    merit: float
    """By which fits are compared."""

    @classmethod
    def of(cls, log: Log, state: State, spline: Spline, tilt: Tilt, mean: Array) -> Self:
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
    """The evidence for a simple curve, and more nearly the prediction for a detailed one.

    The evidence is the prediction less a charge for detail. Without it, detail would be found in a constant. In full,
    it takes a fast sine for noise, since a spline's prior expects far wider swings. What detail can gain by chance
    grows only as a square root, and so, beyond ``_FULL_CHARGE``, does the charge.
    """
    charge = np.maximum(log_prediction - log_evidence, 0)
    return float(log_prediction - 2 * charge / (1 + np.sqrt(1 + charge / _FULL_CHARGE)))
