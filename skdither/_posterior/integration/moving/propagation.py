"""Expectation propagation (Minka, 2001) for readings whose value f is linear in some coefficients.

Each reading's likelihood, Φ((b − f)/σ) − Φ((a − f)/σ), is replaced by a Gaussian site exp(−τf²/2 + νf), so that the
coefficients have a Gaussian posterior, which is weighted least squares. A site is chosen so that, with the cavity
(what all other readings say of f), it gives f the mean and variance that the exact likelihood would. The caller
solves the least squares, densely for a regression and in a band for a curve.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skdither._kernels.likelihood import truncated_moments
from skdither._readings.block import Intervals
from skdither._types import Array
from skdither.theory._density import LOG_SQRT_TAU

_FINE = 0.5
"""An interval narrower than this, in deviations, acts as a point with the variance of its width, to 0.1%."""
_DEEP = 7.0
"""Deviations inside both ends, from which a reading says nothing."""


@dataclass(frozen=True)
class Tilt:
    """Each reading's probability under its cavity, with the slope and minus the curvature of its logarithm."""

    cavity_mean: Array
    cavity_variance: Array
    log_mass: Array
    slope: Array
    curvature: Array


class Sites(NamedTuple):
    precision: Array
    shift: Array
    """τ and ν."""

    @classmethod
    def none(cls, n_readings: int) -> Self:
        """Sites that say nothing."""
        return cls(np.zeros(n_readings), np.zeros(n_readings))

    def tilt(
        self, readings: Intervals, mean: Array, variance: Array, ratio: Array | float, share: Array | float = 1.0
    ) -> Tilt:
        """Compare the readings with their cavities: the posterior of f, less that ``share`` of each one's own site."""
        own = share * variance
        kept = np.maximum(1 - self.precision * own, 1e-9)
        cavity_mean, cavity_variance = (mean - self.shift * own) / kept, variance / kept
        spread = np.sqrt(cavity_variance + ratio**2)
        lower, upper = (readings.lower - cavity_mean) / spread, (readings.upper - cavity_mean) / spread
        log_mass, slope, curvature = np.zeros((3, len(mean)))
        fine = upper - lower < _FINE
        if (rows := np.flatnonzero(~fine & ((lower > -_DEEP) | (upper < _DEEP)))).size:
            log_mass[rows], slope[rows], curvature[rows] = truncated_moments(lower[rows], upper[rows])
        if fine.any():
            chosen = slice(None) if fine.all() else fine
            width = (readings.upper - readings.lower)[chosen] / spread[chosen]
            middle = 0.5 * (lower[chosen] + upper[chosen])
            curvature[chosen] = inverse = 1 / (1 + width**2 / 12)
            slope[chosen] = middle * inverse
            log_mass[chosen] = np.log(width * np.sqrt(inverse)) - 0.5 * middle**2 * inverse - LOG_SQRT_TAU
        return Tilt(cavity_mean, cavity_variance, log_mass, slope / spread, curvature / spread**2)

    def moved(self, tilt: Tilt, damping: float, responsibility: Array | float = 1.0) -> Self:
        """Part of the way to the sites that match the moments. A likely outlier has little ``responsibility``."""
        gain = damping * responsibility / np.maximum(1 - tilt.curvature * tilt.cavity_variance, 1e-9)
        shift = (1 - damping) * self.shift + gain * (tilt.curvature * tilt.cavity_mean + tilt.slope)
        return type(self)((1 - damping) * self.precision + gain * tilt.curvature, shift)

    def log_scales(self, tilt: Tilt) -> Array:
        """The factor by which each site has the mass of its exact likelihood under the cavity, for the evidence."""
        mean, variance, spread = tilt.cavity_mean, tilt.cavity_variance, 1 + self.precision * tilt.cavity_variance
        exponent = self.shift * (self.shift * variance + 2 * mean) - self.precision * mean**2
        return tilt.log_mass + 0.5 * np.log(spread) - 0.5 * exponent / spread

    def log_gains(self, tilt: Tilt, mean: Array) -> Array:
        """How far each site, so scaled, lies above its reading's probability at the posterior ``mean``."""
        narrowing = np.log1p(self.precision * tilt.cavity_variance)
        return 0.5 * (narrowing + (mean - tilt.cavity_mean) ** 2 / tilt.cavity_variance)
