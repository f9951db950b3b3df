"""The prior on a value beyond a rail.

Readings at a rail show only how many σ the value lies beyond it. So a far value with a large σ fits almost as well as a
near one, and under a flat prior the far ones outweigh all others. Instead the prior is flat up to the knee, which is
the outermost threshold that any reading met, and at a distance d beyond that it falls off as Cauchy's density does:

    p(μ) ∝ 1/(1 + d²/s²).

The scale s is twice the mean depth of the other readings below the knee, which is about σ, plus half the gap between
the thresholds at which readings were clipped. So slow a fall soon yields to the readings. With none between the rails,
as from a comparator, nothing sets a scale, and the prior stays flat.

Along a line or a curve, each of the m clipped readings has that prior on its own value, to the power k/m. Together they
weigh as k priors, however many they are.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skdither._posterior.integration.common.quantiles import gaussian_density
from skdither._readings.core.block import FLOAT_SLACK, Intervals
from skdither._readings.core.readings import Rows
from skdither._types import Array

_OUTWARD = np.array([-1.0, 1.0])
"""At the low rail, and at the high one."""
_SIGMA_OVER_DEPTH = 2.0
"""For a value one σ beyond the knee, the readings that fall short of it do so by 0.53 σ on average."""


class Pull(NamedTuple):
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
        beyond = np.maximum(_OUTWARD * (values[..., None] - self.knee[:, None]), 0)
        return np.asarray(-(self.power[:, None] * np.log1p((beyond / self.scale[:, None]) ** 2)).sum(axis=-1))

    def pull(self, mean: Array, variance: Array) -> Pull:
        """On values that are Gaussian. Cauchy's density is bounded by the Gaussian that touches it at the mean d²."""
        deviation = np.sqrt(variance)[:, None]
        z = np.maximum(_OUTWARD * (mean[:, None] - self.knee) / deviation, -10)
        chance_beyond = ndtr(z)
        mean_beyond = deviation * (z * chance_beyond + gaussian_density(z))
        mean_square = deviation * (z * mean_beyond + deviation * chance_beyond)
        stiffness = 2 * self.power / (self.scale**2 + mean_square)
        return Pull(
            log_prior=-(self.power * np.log1p(mean_square / self.scale**2)).sum(axis=1),
            slope=-(stiffness * mean_beyond) @ _OUTWARD,
            precision=(stiffness * chance_beyond).sum(axis=1),
        )


def _knee_and_scale(lower: Array, upper: Array, weights: Array) -> Array:
    """At the high rail."""
    clipped = np.isinf(upper) & (weights > 0)
    threshold = np.where(np.isinf(upper), lower, upper)
    knee = threshold.max(axis=1, where=weights > 0, initial=-np.inf)

    of_others = weights * ~clipped
    depth = np.einsum("ij,ij->i", of_others, knee[:, None] - threshold) / np.maximum(of_others.sum(axis=1), FLOAT_SLACK)
    # Those thresholds spread over the one step of the dither, if there is any.
    clipped_at = np.sort(np.where(clipped, lower, np.nan), axis=1)
    gap = 1 / (1 + np.count_nonzero(np.diff(clipped_at, axis=1) > FLOAT_SLACK, axis=1))
    has_a_scale = (np.isfinite(upper - lower) & (weights > 0)).any(axis=1)
    return np.array([np.where(clipped.any(axis=1) & has_a_scale, knee, np.inf), _SIGMA_OVER_DEPTH * depth + 0.5 * gap])
