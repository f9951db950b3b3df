"""The mean and the variance of one fit's value and rate at any time. Each has a row for the value and one for the rate.

The spline's own variance takes σ as known, and ends with the readings. Both gaps are filled here.
See "The curve" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.integration.moving.splines import Spline
from skdither._posterior.integration.moving.wiener import POWERS
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.state import Fit
from skdither._types import Array

_PRIOR_ERROR = 0.5
"""Of log σ, where the readings do not show σ. It is about what ``estimate`` finds for readings on two levels."""
_SHORTFALL = 2
"""Standard errors by which σ² may be too low: one by chance, and in a rough fit one by design."""
_NUDGE = 0.01
"""Of log σ, for a finite difference."""


def moments_at(fit: Fit, log: Log, times: Array) -> tuple[Array, Array]:
    """At rising ``times``. Beyond the readings the means stay as they are, and the bands open."""
    mean, variance = _evaluated(fit.state.mesh, fit.spline, times)
    if log.learns_noise:
        variance += _variance_from_sigma(fit, log, times)
    if log.learns_noise and log.noise_may_change:
        variance[0] += np.interp(times, log.times, _noise_taken_for_value(fit))
    variance += _variance_beyond(fit, times, mean[1] ** 2 + variance[1])
    return mean, variance


def _evaluated(mesh: Mesh, spline: Spline, times: Array) -> tuple[Array, Array]:
    mean, variance = np.stack([mesh.at(spline.value(), times), mesh.at(spline.rate(), times)], axis=1)
    return mean, variance


def _variance_from_sigma(fit: Fit, log: Log, times: Array) -> Array:
    """The delta method in log σ.

    Quiet readings show how many σ the value is from a threshold, so an error in σ moves the curve.
    """
    state = fit.state
    tilt = fit.tilt
    ratios = state.noise.at_readings

    # The curve is linear in the sites' shifts, so the change of those gives the change of the curve.
    noisier = Sites.none(len(log)).tilt(log.readings, tilt.cavity_mean, tilt.cavity_variance, (1 + _NUDGE) * ratios)
    score_change = (noisier.held_by(log.rail_prior).slope - tilt.slope) / _NUDGE
    shift = state.responsibility * score_change / tilt.variance_left
    response = replace(state, sites=Sites(state.sites.precision, shift)).solve(log)

    # Each reading's score for log σ, with its prediction from the other readings moving along.
    moved, variance = state.mesh.at_readings(response.fitted)
    prediction_change = moved - shift * variance
    scores = ratios**2 * (tilt.slope**2 - tilt.curvature) + tilt.slope * prediction_change
    information = state.noise.totals(state.responsibility * scores**2) + _PRIOR_ERROR**-2

    stretch = np.searchsorted(log.times[state.noise.starts[1:]], times, side="right")
    return np.asarray(_evaluated(state.mesh, response, times)[0] ** 2 / information[stretch])


def _noise_taken_for_value(fit: Fit) -> Array:
    """At each reading. Where a fit has put σ² too low, its curve has taken up the rest of the noise.

    The share that it takes up is the reading's leverage: near one for a fast walk, and near zero for a slow one.
    """
    state = fit.state
    tilt = fit.tilt
    information = 0.5 * state.noise.totals(state.responsibility * tilt.curvature**2)
    error = np.maximum(information, 1e-100) ** -0.5
    leverage = state.responsibility * tilt.curvature * tilt.cavity_variance
    return np.asarray(leverage**2 * _SHORTFALL * error.repeat(state.noise.sizes))


def _variance_beyond(fit: Fit, times: Array, squared_rate: Array) -> Array:
    """What the last rate and the process noise add, before the first reading and after the last."""
    first, last = fit.state.mesh.times[[0, -1]]
    rows = np.flatnonzero((times < first) | (times > last))
    is_early = times[rows] < first
    distance = np.where(is_early, first - times[rows], times[rows] - last)
    strengths = fit.state.process_noise.cells[np.where(is_early, 0, -1)]
    walk, cubic, quintic = strengths.T * distance ** POWERS[:, None]

    # Each process adds what it would over a cell of that width.
    variance = np.zeros((2, len(times)))
    variance[0, rows] = squared_rate[rows] * distance**2 + walk + cubic / 3 + quintic / 20
    variance[1, rows] = (cubic + quintic / 3) / distance**2
    return variance
