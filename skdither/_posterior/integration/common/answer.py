"""A location with its interval, and the ways to widen that. See "The checks" in docs/method.md."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdither._posterior.integration.common.quantiles import gaussian_reach
from skdither._readings.core.readings import Rows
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
