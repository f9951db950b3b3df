"""The priors on the noise and on the value.

The ratio r = σ/Δ has this prior for each unit of log r, where u is the noise's share of a dithered reading's scatter:

    p(r) ∝ √u·(1 + u),    u = r/√(r² + 1/12).

For large r that is Jeffreys' prior, which gives Student's t. For small r the readings cannot tell one σ from another,
so it must fall off, or its mass there would make every interval too narrow. The factor 1 + u was chosen by simulation.
It lifts the worst cover, at r from 0.1 to 0.4, by about a point, and costs 2% in error where there is no noise. The
prior is integrated out in the coordinate

    t = asinh √(r/knee),

which goes as √r below the knee and as log r above it. The prior is nearly flat in t, and the posterior is even in it.

The prior on μ is flat, except beyond a rail while σ is unknown. Readings there show only how many σ the value lies
beyond it, so under a flat prior far values with a large σ would outweigh all others. At a distance d beyond the
outermost threshold that any reading met, it falls off as Cauchy's density does:

    p(μ) ∝ 1/(1 + d²/s²).

The scale s is twice the mean depth of the other readings below that threshold, which is about σ, plus half the gap
between the thresholds at which readings were clipped. With no reading between the rails, as from a comparator, nothing
sets a scale, and the prior stays flat. Along a line or a curve, each of the m clipped readings has that prior on its
own value, to the power k/m. Together they weigh as k priors, however many they are.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from skdither._integration.answer import gaussian_density, gaussian_reach
from skdither._readings import FLOAT_SLACK, Intervals, Rows
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# The noise.

_KNEE = 0.3
"""About the ratio at which the prior turns from √r to Jeffreys', which is that of the rounding error, √(1/12)."""
SMALL_RATIO_POWER = 0.5
"""The prior rises as this power of r while r is small."""
_IDENTIFIED_ERROR = 0.25
"""The relative error below which a shared σ counts as known to the checks. One that rests on its prior has 0.45."""
_MOST_DOUBT = 0.95 * _IDENTIFIED_ERROR
_NEGLIGIBLE_DOUBT = 0.1
"""Of count × relative error², which is about the most that the doubt can add to a column's log-likelihood."""
_LEAST_COUNT = 40
"""Fewer readings count as this many, so that a σ never passes for known with an error of over 5%."""
_N_NODES = 5
"""Of the Gauss–Hermite rule that stands for a posterior. They reach nearly three errors to each side."""


def log_noise_prior(ratio: Array) -> Array:
    """Per unit of log r."""
    share = noise_share(ratio)
    return SMALL_RATIO_POWER * np.log(share) + np.log1p(share)


def noise_share(ratio: Array) -> Array:
    """u. The prior suits μ, but leans too low for the upper end of σ's own interval, so there it is multiplied by u."""
    return np.asarray(ratio / np.sqrt(ratio**2 + UNIFORM_VARIANCE))


def t_of(ratio: Array | float, knee: float = _KNEE) -> Array:
    return np.arcsinh(np.sqrt(ratio / knee))


def ratio_at(t: Array, knee: Array | float = _KNEE) -> Array:
    return knee * np.sinh(t) ** 2


def ratio_and_prior_at(t: Array, knee: float = _KNEE) -> tuple[Array, Array]:
    """The ratio, and the log of the prior per unit of t. The Jacobian d log r/dt is 2/tanh t."""
    ratio = ratio_at(t, knee)
    return ratio, log_noise_prior(ratio) - np.log(np.tanh(t))


def log_normal_interval(centre: float, error: float, confidence: float) -> tuple[float, float]:
    factor = np.exp(gaussian_reach(confidence) * error)
    return centre / factor, centre * factor


@dataclass(frozen=True)
class SharedNoise:
    """The posterior of one σ for all columns, at a few values in the readings' unit."""

    sigma: Array
    weights: Array
    is_prior: bool = False
    """Whether each column's own evidence has yet to be weighed in."""
    interval: tuple[float, float] = (0.0, np.inf)

    @classmethod
    def at(cls, sigma: float) -> Self:
        return cls(np.array([sigma]), np.ones(1))

    @classmethod
    def log_normal(cls, centre: float, error: float, interval: tuple[float, float]) -> Self:
        """With that ``error`` of log σ."""
        nodes, weights = hermegauss(_N_NODES)
        return cls(centre * np.exp(error * nodes), weights / weights.sum(), interval=interval)

    def doubted(self, error: float) -> Self:
        """With the same mean and interval, but a further ``error`` of log σ, as far as σ still counts as known."""
        total = min(np.hypot(self.relative_error, error), _MOST_DOUBT)
        if total <= self.relative_error:
            return self
        return self.log_normal(self.mean * np.exp(-0.5 * total**2), total, self.interval)

    @property
    def mean(self) -> float:
        return float(self.sigma @ self.weights)

    @property
    def relative_error(self) -> float:
        variance = (self.sigma - self.mean) ** 2 @ self.weights
        return float(np.sqrt(variance) / self.mean)

    @property
    def identified(self) -> bool:
        return self.relative_error < _IDENTIFIED_ERROR

    def is_as_known(self, count: Array) -> Array:
        """Whether it is known so well, beside what ``count`` readings show of it, that its mean serves for them."""
        return np.maximum(count, _LEAST_COUNT) * self.relative_error**2 < _NEGLIGIBLE_DOUBT


# A value beyond a rail.

_OUTWARD = np.array([-1.0, 1.0])
"""At the low rail, and at the high one."""
_SIGMA_OVER_DEPTH = 2.0
"""For a value one σ beyond the knee, the readings that fall short of it do so by 0.53 σ on average."""


class _Pull(NamedTuple):
    """The log of a prior as a parabola about some values: its height, its slope and minus its curvature."""

    log_prior: Array
    slope: Array
    precision: Array


@dataclass(frozen=True)
class RailPrior(Rows):
    """Each array has a row for each value, and a column for each rail."""

    knee: Array
    """Infinite at a rail that no reading has reached."""
    scale: Array
    power: Array

    @classmethod
    def of_constants(cls, lower: Array, upper: Array, weights: Array) -> Self:
        """From the ends of the intervals, with a row for each column of readings."""
        at_low_rail = _knee_and_scale(-upper, -lower, weights)
        at_high_rail = _knee_and_scale(lower, upper, weights)
        knee, scale = np.stack([at_low_rail, at_high_rail], axis=-1)
        return cls(_OUTWARD * knee, scale, np.ones(knee.shape))

    @classmethod
    def along(cls, readings: Intervals, weights: Array, ratio: float, n_priors: float) -> Self | None:
        """For the value at each reading; None if none is clipped. The scale is no less than a stated ``ratio``."""
        clipped = np.isinf([readings.lower, readings.upper]).T
        if not clipped.any():
            return None
        whole = cls.of_constants(readings.lower[None], readings.upper[None], weights[None])
        knee = np.where(clipped, whole.knee, _OUTWARD * np.inf)
        scale = np.broadcast_to(np.fmax(whole.scale, ratio), knee.shape)
        return cls(knee, scale, clipped * n_priors / (weights @ clipped.any(axis=1)))

    def log_density(self, values: Array) -> Array:
        """At a row of ``values`` for each of its own."""
        found = np.zeros(values.shape)
        for rail in np.flatnonzero(np.isfinite(self.knee).any(axis=0)):
            beyond = np.maximum(_OUTWARD[rail] * (values - self.knee[:, rail, None]), 0)
            found -= self.power[:, rail, None] * np.log1p((beyond / self.scale[:, rail, None]) ** 2)
        return found

    def pull(self, mean: Array, variance: Array) -> _Pull:
        """On values that are Gaussian. Cauchy's density is bounded by the Gaussian that touches it at the mean d²."""
        deviation = np.sqrt(variance)[:, None]
        z = np.maximum(_OUTWARD * (mean[:, None] - self.knee) / deviation, -10)
        chance_beyond = ndtr(z)
        mean_beyond = deviation * (z * chance_beyond + gaussian_density(z))
        mean_square = deviation * (z * mean_beyond + deviation * chance_beyond)
        stiffness = 2 * self.power / (self.scale**2 + mean_square)
        return _Pull(
            log_prior=-(self.power * np.log1p(mean_square / self.scale**2)).sum(axis=1),
            slope=-(stiffness * mean_beyond) @ _OUTWARD,
            precision=(stiffness * chance_beyond).sum(axis=1),
        )


def _knee_and_scale(lower: Array, upper: Array, weights: Array) -> Array:
    """At the high rail."""
    clipped = np.isinf(upper) & (weights > 0)
    if not clipped.any():
        return np.repeat([[np.inf], [1.0]], len(clipped), axis=1)
    threshold = np.where(np.isinf(upper), lower, upper)
    knee = threshold.max(axis=1, where=weights > 0, initial=-np.inf)

    of_others = weights * ~clipped
    depth = np.einsum("ij,ij->i", of_others, knee[:, None] - threshold) / np.maximum(of_others.sum(axis=1), FLOAT_SLACK)
    # Those thresholds spread over the one step of the dither, if there is any.
    clipped_at = np.sort(np.where(clipped, lower, np.nan), axis=1)
    gap = 1 / (1 + np.count_nonzero(np.diff(clipped_at, axis=1) > FLOAT_SLACK, axis=1))
    has_a_scale = (np.isfinite(upper - lower) & (weights > 0)).any(axis=1)
    return np.array([np.where(clipped.any(axis=1) & has_a_scale, knee, np.inf), _SIGMA_OVER_DEPTH * depth + 0.5 * gap])
