"""Expectation propagation, for readings whose value f is linear in some coefficients.

Each reading's likelihood, Φ((b − f)/σ) − Φ((a − f)/σ), is replaced by a Gaussian site exp(−τf²/2 + νf). The posterior
of the coefficients is then Gaussian, and is found by weighted least squares: densely for a regression, and in a band
for a curve. If that gives f the mean m and the variance v, the cavity is what the other readings say of f:

    V = v/(1 − τv),        M = m + (τm − ν)·V.

Under it the reading has the probability Z = Φ((b − M)/s) − Φ((a − M)/s), where s² = V + σ². With g for the slope of
log Z in M, and c for minus its curvature, f gets the mean and variance of the exact likelihood from the site

    τ = c/(1 − c·V),        ν = (c·M + g)/(1 − c·V).

References
----------
Minka (2001), "Expectation propagation for approximate Bayesian inference".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skdither._integration.prior import RailPrior
from skdither._kernels import truncated_moments
from skdither._readings import Intervals
from skdither._types import Array
from skdither.theory import LOG_SQRT_TAU

_FINE = 0.5
"""An interval narrower than this, in deviations, acts as a point with the variance of its width, to 0.1%."""
_DEEP = 7.0
"""Deviations inside both ends, from which a reading says nothing."""
_LEAST_SHARE = 1e-9
"""Of a variance. Rounding could leave none of it where one reading alone fixes its value."""


@dataclass(frozen=True)
class Tilt:
    """Each reading's probability under its cavity, with the slope and minus the curvature of its logarithm."""

    cavity_mean: Array
    cavity_variance: Array
    log_mass: Array
    slope: Array
    curvature: Array

    @property
    def variance_left(self) -> Array:
        """The share of the cavity's variance that is left once the reading is taken in."""
        return np.maximum(1 - self.curvature * self.cavity_variance, _LEAST_SHARE)

    def held_by(self, prior: RailPrior | None) -> Self:
        """With each reading's share of the prior beyond the rails, taken in after the reading itself."""
        if prior is None:
            return self
        left = self.variance_left
        variance = left * self.cavity_variance
        pull = prior.pull(self.cavity_mean + self.slope * self.cavity_variance, variance)
        gain = left / (1 + pull.precision * variance)
        return replace(
            self,
            log_mass=self.log_mass + pull.log_prior,
            slope=self.slope + gain * pull.slope,
            curvature=self.curvature + gain * left * pull.precision,
        )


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
        own_variance = share * variance
        others_share = np.maximum(1 - self.precision * own_variance, _LEAST_SHARE)
        cavity_mean = mean + (self.precision * mean - self.shift) * own_variance / others_share
        cavity_variance = variance / others_share

        spread = np.sqrt(cavity_variance + ratio**2)
        log_mass, slope, curvature = _standard_moments(readings, cavity_mean, spread)
        return Tilt(cavity_mean, cavity_variance, log_mass, slope / spread, curvature / spread**2)

    def moved(self, tilt: Tilt, damping: float, responsibility: Array | float = 1.0) -> Self:
        """Part of the way to the sites that match the moments. A likely outlier has little ``responsibility``."""
        gain = damping * responsibility / tilt.variance_left
        precision = (1 - damping) * self.precision + gain * tilt.curvature
        shift = (1 - damping) * self.shift + gain * (tilt.curvature * tilt.cavity_mean + tilt.slope)
        return type(self)(precision, shift)

    def log_scales(self, tilt: Tilt) -> Array:
        """The factor by which each site has the mass of its exact likelihood under the cavity, for the evidence."""
        mean, variance = tilt.cavity_mean, tilt.cavity_variance
        narrowing = 1 + self.precision * variance
        exponent = self.shift * (self.shift * variance + 2 * mean) - self.precision * mean**2
        return tilt.log_mass + 0.5 * np.log(narrowing) - 0.5 * exponent / narrowing

    def log_gains(self, tilt: Tilt, mean: Array) -> Array:
        """How far each site, so scaled, lies above its reading's probability at the posterior ``mean``."""
        narrowing = np.log1p(self.precision * tilt.cavity_variance)
        return 0.5 * (narrowing + (mean - tilt.cavity_mean) ** 2 / tilt.cavity_variance)


def _standard_moments(readings: Intervals, mean: Array, spread: Array) -> tuple[Array, Array, Array]:
    """As ``truncated_moments``, for each interval under a Gaussian, but with the two easy cases spared the work."""
    lower = (readings.lower - mean) / spread
    upper = (readings.upper - mean) / spread
    fine = upper - lower < _FINE
    near_an_end = (lower > -_DEEP) | (upper < _DEEP)
    log_mass, slope, curvature = np.zeros((3, len(mean)))

    rows = np.flatnonzero(near_an_end & ~fine)
    if len(rows):
        log_mass[rows], slope[rows], curvature[rows] = truncated_moments(lower[rows], upper[rows])
    if fine.any():
        chosen = slice(None) if fine.all() else fine
        width = (readings.upper - readings.lower)[chosen] / spread[chosen]
        middle = 0.5 * (lower[chosen] + upper[chosen])
        precision = 1 / (1 + width**2 / 12)
        log_mass[chosen] = np.log(width * np.sqrt(precision)) - 0.5 * middle**2 * precision - LOG_SQRT_TAU
        slope[chosen] = middle * precision
        curvature[chosen] = precision
    return log_mass, slope, curvature
