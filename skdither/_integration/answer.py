"""A location with its interval: the ways to widen that, and the quantiles that all integrators share.

An interval at the confidence 1 − α leaves α/2 of the posterior on each side. A widening never narrows it. A further
Gaussian error e moves an end that lay d from the location to √(d² + z²e²), where Φ(z) = 1 − α/2.
"""

from dataclasses import dataclass, replace
from math import sqrt, tau
from typing import Self

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from skdither._readings import Rows
from skdither._types import Array


@dataclass(frozen=True)
class Answer(Rows):
    """In steps, for each column. For one value that moves, the first four run along the readings instead."""

    location: Array
    standard_error: Array
    low: Array
    high: Array
    sigma: Array
    sigma_low: Array
    sigma_high: Array
    """NaN unless σ was learnt from this column."""
    stuck: Array
    """Whether every reading is at one rail."""
    unbounded: Array
    """Whether nothing bounds σ."""

    POSITIONS = "location", "low", "high"
    """The fields that move with the origin."""

    @classmethod
    def blank(cls, n: int) -> Self:
        return cls(*np.full((7, n), np.nan), *np.zeros((2, n), dtype=bool))

    @classmethod
    def gaussian(cls, value: Array, variance: Array, ratio: float, stuck: bool, confidence: float) -> Self:
        """For one value that moves."""
        error = np.sqrt(variance)
        reach = gaussian_reach(confidence) * error
        at_rail = np.array([stuck])
        sigma, unknown = np.array([[ratio], [np.nan]])
        return cls(value, error, value - reach, value + reach, sigma, unknown, unknown, at_rail, at_rail)

    @property
    def width(self) -> Array:
        return self.high - self.low

    def scaled(self, factor: Array | float) -> Self:
        """With the interval and the standard error so many times as wide."""
        same = np.asarray(factor == 1)
        if same.all():
            return self
        with np.errstate(invalid="ignore"):
            low = np.where(same, self.low, self.location + factor * (self.low - self.location))
            high = np.where(same, self.high, self.location + factor * (self.high - self.location))
        return replace(self, low=low, high=high, standard_error=factor * self.standard_error)

    def with_error(self, error: Array, confidence: float) -> Self:
        """Widened for a further, independent Gaussian error."""
        if not error.any():
            return self
        reach = gaussian_reach(confidence) * error
        low = self.location - np.hypot(self.low - self.location, reach)
        high = self.location + np.hypot(self.high - self.location, reach)
        return self.covering(error > 0, low, high, np.hypot(self.standard_error, error))

    def covering(self, where: Array, low: Array, high: Array, error: Array | float = 0.0) -> Self:
        """Widened, ``where`` asked, to reach ``low`` and ``high`` and to have at least that standard error."""
        if not where.any():
            return self
        return replace(
            self,
            low=np.where(where & (low < self.low), low, self.low),
            high=np.where(where & (high > self.high), high, self.high),
            standard_error=np.where(where & (error > self.standard_error), error, self.standard_error),
        )

    def reaching(self, where: Array, reach: Array | float, error: Array | float) -> Self:
        """The same, to ``reach`` so far to each side of the location."""
        return self.covering(where, self.location - reach, self.location + reach, error)


# Quantiles.

USUAL_CONFIDENCE = 0.95
"""For which the integrators' tolerances are set."""

# With σ integrated out, K readings leave μ the tails of Student's t with K − 1 degrees of freedom.
FEWEST_FOR_VARIANCE = 4
"""With fewer readings μ has no variance. Half the distance between the quantiles ``ONE_DEVIATION`` stands in."""
FEWEST_FOR_MEAN = 3
"""With fewer, neither μ nor σ has a mean. The median stands in for that of μ, and a lower moment for that of σ."""
LOWER_MOMENT = 0.25
"""The power of σ that is averaged then. Any below 1 has a mean."""
ONE_DEVIATION = ndtr(np.array([-1.0, 1.0]))

MEDIAN_SIZE = ndtri(0.75)
"""Of a standard Gaussian's absolute value."""
UNIFORM_REACH = np.sqrt(3)
"""How many of its standard deviations an even spread reaches to each side."""
_TINY = 1e-9
"""Probabilities are kept so far from 0 and 1, where the probit is infinite."""


def interval_ends(confidence: float) -> Array:
    """The probabilities below the two ends of an interval that leaves equal tails."""
    return np.array([0.5 - 0.5 * confidence, 0.5 + 0.5 * confidence])


def gaussian_reach(confidence: float) -> float:
    """How many standard errors a Gaussian interval reaches to each side: 1.96 for 95%."""
    return ndtri(0.5 + 0.5 * confidence)


def student_reach(count: Array, probability: float) -> Array:
    """A quantile of Student's t for the mean of ``count`` readings. It is slow, and few of the counts are distinct."""
    distinct, which = np.unique(count, return_inverse=True)
    return stdtrit(distinct - 1, probability)[which]


def variance_interval(count: Array, variance: Array, confidence: float) -> Array:
    """Of shape (2, columns), by χ², for Gaussian readings with that mean square about their mean."""
    distinct, which = np.unique(count, return_inverse=True)
    return np.asarray(count * variance / chdtri(distinct - 1, interval_ends(confidence)[:, None])[:, which])


def to_probit(probability: Array) -> Array:
    return ndtri(probability.clip(_TINY, 1 - _TINY))


def share_of_the_way(start: Array, stop: Array, wanted: Array) -> Array:
    """Linear interpolation, inverted: 0 where ``wanted`` is at the ``start``, and 1 where it is at the ``stop``."""
    return (wanted - start) / np.maximum(stop - start, _TINY)


def gaussian_density(z: Array) -> Array:
    """The slope of a probability against its probit."""
    return np.exp(-0.5 * z**2) / sqrt(tau)
