"""The prior on the ratio r = σ/Δ, and the coordinate in which r is integrated out.

That coordinate is t = asinh √(r/knee). It goes as √r below the knee and as log r above it, so the prior is nearly flat
in t, and the posterior is an even function of it. See "The prior" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from skdither._posterior.integration.common.quantiles import gaussian_reach
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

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
    """√u·(1 + u) per unit of log r, where u is σ over the total noise of a dithered reading.

    For large r this is Jeffreys' prior, which gives Student's t. For small r the readings cannot tell one σ
    from another, so the prior must fall off, or its mass there would make every interval too narrow.
    """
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
