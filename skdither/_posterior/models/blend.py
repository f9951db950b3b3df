"""The curve that is reported: a smooth fit and a rough one, averaged by their evidence.

Where the readings cannot tell which is right, the band holds both.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from skdither._posterior.integration.splines import POWERS
from skdither._posterior.models.adaptive_spline import FittedCurve, Log, fit_rough, fit_smooth, units_of_time
from skdither._readings.gaps import FALSE_ALARM
from skdither._types import Array


@dataclass(frozen=True)
class Blend:
    fits: tuple[FittedCurve, FittedCurve]
    """The smooth one, and the rough."""
    weights: Array
    unit: float
    """Of the fits' times, in that of the log's."""

    @classmethod
    def of(cls, log: Log) -> Self:
        """Where the times allow two starts, the one that predicts the readings better."""
        blends = []
        for unit in units_of_time(log.times):
            scaled = replace(log, times=log.times / unit)
            # Started at the wrong pace, a fit may run out of digits.
            with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
                rough = fit_rough(scaled, smooth := fit_smooth(scaled))
                blends.append(cls((smooth, rough), softmax([smooth.log_evidence, rough.log_evidence]), unit))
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
        return float(self.weights @ [fit.state.ratio for fit in self.fits])

    def at(self, times: Array) -> tuple[Array, Array]:
        """The means and the variances at rising ``times``. Each has a row for the value and one for the rate."""
        means, variances = zip(*(_at(fit, times / self.unit) for fit in self.fits), strict=True)
        (smooth, rough), apart = self.weights, means[1] - means[0]
        variance = smooth * variances[0] + rough * variances[1] + smooth * rough * apart**2
        scale = np.c_[[1, self.unit]]
        return (means[0] + rough * apart) / scale, variance / scale**2


def _at(fit: FittedCurve, times: Array) -> tuple[Array, Array]:
    """Beyond the readings the means stay as they are, and the bands open."""
    mesh, spline = fit.state.mesh, fit.spline
    mean, variance = np.stack([mesh.at(spline.value(), times), mesh.at(spline.rate(), times)], axis=1)
    beyond = np.abs(times - np.clip(times, mesh.times[0], mesh.times[-1]))
    if (rows := np.flatnonzero(beyond)).size:
        beyond, noise = beyond[rows], fit.state.process_noise.cells[np.where(times[rows] < mesh.times[0], 0, -1)]
        walk, cubic, quintic = noise.T * beyond ** POWERS[:, None]
        variance[0, rows] += (mean[1, rows] ** 2 + variance[1, rows]) * beyond**2 + walk + cubic / 3 + quintic / 20
        variance[1, rows] += (cubic + quintic / 3) / beyond**2
    return mean, variance
