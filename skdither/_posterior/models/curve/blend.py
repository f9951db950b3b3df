"""The curve that is reported: a smooth fit and a rough one, averaged by their merit.

Where the readings cannot tell which is right, the band holds both. See "The curve" in docs/method.md.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from skdither._outliers import FALSE_ALARM
from skdither._posterior.models.curve.log import Log, in_unit, units_of_time
from skdither._posterior.models.curve.moments import moments_at
from skdither._posterior.models.curve.race import smooth_and_rough
from skdither._posterior.models.curve.state import Fit
from skdither._types import Array

_RESOLUTIONS = 1e-10, 1e-7, 1e-4, 0.1
"""A fit that runs out of digits is made again to fewer. At the last, no reading is finer than the value's range."""
_NO_WEIGHT = 1e-9
"""A fit with less is not worth the time that it takes to evaluate."""


@dataclass(frozen=True)
class Blend:
    fits: tuple[Fit, Fit]
    """The smooth one, and the rough."""
    weights: Array
    log: Log
    """As it was fitted."""
    unit: float
    """Of its times, in that of the caller's."""

    @classmethod
    def of(cls, log: Log) -> Self:
        """Where the times allow two paces, the one that predicts the readings better."""
        blends = []
        for unit in units_of_time(log.times):
            for resolution in _RESOLUTIONS:
                scaled = log.resolved(unit, resolution)
                with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(all="raise", under="ignore"):
                    fits = smooth_and_rough(scaled)
                    merits = [fit.merit for fit in fits]
                    # LAPACK passes on a NaN without raising.
                    if np.isfinite(merits).all():
                        blends.append(cls(fits, softmax(merits), scaled, unit))
                        break
        if not blends:
            raise ValueError("The readings are too many steps apart to compute with. Check delta, or mark them as NaN.")
        return max(blends, key=lambda blend: blend.likelier.log_prediction)

    @property
    def likelier(self) -> Fit:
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
        counted = np.flatnonzero(self.weights > _NO_WEIGHT)
        moments = np.array([moments_at(self.fits[each], self.log, in_unit(times, self.unit)) for each in counted])
        means, variances = moments[:, 0], moments[:, 1]
        mean = np.average(means, axis=0, weights=self.weights[counted])
        variance = np.average(variances + (means - mean) ** 2, axis=0, weights=self.weights[counted])
        scale = np.array([[1], [self.unit]])
        return mean / scale, variance / scale**2
