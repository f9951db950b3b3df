"""The curve that is reported: a smooth fit and a rough one, averaged by their evidence.

Where the readings cannot tell which is right, the band holds both.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from skdither._posterior.integration.splines import POWERS
from skdither._posterior.models.curve.adaptive_spline import FittedCurve, fit_both
from skdither._posterior.models.curve.log import Log, units_of_time
from skdither._readings.gaps import FALSE_ALARM
from skdither._posterior.models.curve.knobs import K
from skdither._posterior.integration.propagation import Sites
from skdither._types import Array


@dataclass(frozen=True)
class Blend:
    fits: tuple[FittedCurve, FittedCurve]
    """The smooth one, and the rough."""
    weights: Array
    unit: float
    log: Log
    """Of the fits' times, in that of the log's."""

    @classmethod
    def of(cls, log: Log) -> Self:
        """Where the times allow two starts, the one that predicts the readings better."""
        blends = []
        for unit in units_of_time(log.times):
            scaled = replace(log, times=log.times / unit)
            # Started at the wrong pace, a fit may run out of digits.
            with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
                smooth, rough = fit_both(scaled)
                blends.append(cls((smooth, rough), softmax([smooth.log_evidence, rough.log_evidence]), unit, scaled))
        if not (blends := [blend for blend in blends if np.isfinite(blend.weights).all()]):
            raise ValueError("No curve could be fitted. Check the times, and mark any wild reading as NaN.")
        return max(blends, key=lambda blend: blend.likelier.log_prediction)

    @property
    def likelier(self) -> FittedCurve:
        return self.fits[self.weights.argmax()]

    @property
    def is_rough(self) -> bool:
        """Past doubt."""
        return bool(self.weights[0] < FALSE_ALARM)

    @property
    def ratio(self) -> float:
        return float(self.weights @ [fit.state.noise.rms for fit in self.fits])

    def at(self, times: Array) -> tuple[Array, Array]:
        """The means and the variances at rising ``times``. Each has a row for the value and one for the rate."""
        means, variances = zip(*(_at(fit, self.log, times / self.unit) for fit in self.fits), strict=True)
        (smooth, rough), apart = self.weights, means[1] - means[0]
        variance = smooth * variances[0] + rough * variances[1] + smooth * rough * apart**2
        scale = np.c_[[1, self.unit]]
        return (means[0] + rough * apart) / scale, variance / scale**2


def _at(fit: FittedCurve, log, times: Array) -> tuple[Array, Array]:
    """Beyond the readings the means stay as they are, and the bands open."""
    mesh, spline = fit.state.mesh, fit.spline
    mean, variance = np.stack([mesh.at(spline.value(), times), mesh.at(spline.rate(), times)], axis=1)
    if np.isnan(log.ratio) and K("SENS", 1):
        state, tilt = fit.state, fit.tilt
        sigma = state.noise.at_readings
        none = Sites(*np.zeros((2, len(log))))
        higher = none.tilt(log.readings, tilt.cavity_mean, tilt.cavity_variance, 1.01 * sigma)
        shift = state.responsibility * (higher.slope - tilt.slope) / 0.01 / np.maximum(1 - tilt.curvature * tilt.cavity_variance, 1e-9)
        moved = state.solve(log, Sites(state.sites.precision, shift))
        score = sigma**2 * (tilt.slope**2 - tilt.curvature) + tilt.slope * (mesh.at_readings(moved.fitted)[0]-shift*mesh.at_readings(moved.fitted)[1])
        information = state.noise.totals(state.responsibility * score**2) + K("SE", 0.5) ** -2
        information = information[np.maximum(np.searchsorted(log.times[state.noise.starts], times, side="right") - 1, 0)]
        variance += np.array([mesh.at(moved.value(), times)[0], mesh.at(moved.rate(), times)[0]]) ** 2 / information
    beyond = np.abs(times - np.clip(times, mesh.times[0], mesh.times[-1]))
    if (rows := np.flatnonzero(beyond)).size:
        beyond, noise = beyond[rows], fit.state.process_noise.cells[np.where(times[rows] < mesh.times[0], 0, -1)]
        walk, cubic, quintic = noise.T * beyond ** POWERS[:, None]
        variance[0, rows] += (mean[1, rows] ** 2 + variance[1, rows]) * beyond**2 + walk + cubic / 3 + quintic / 20
        variance[1, rows] += (cubic + quintic / 3) / beyond**2
    return mean, variance
