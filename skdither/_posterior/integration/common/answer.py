"""An estimate with its interval."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._readings.readings import Rows
from skdither._types import Array


@dataclass(frozen=True)
class Answer(Rows):
    """In steps, for each column. For one value that moves, the first four run along the readings instead."""

    location: Array
    standard_error: Array
    low: Array
    high: Array
    sigma: Array
    stuck: Array
    """Whether every reading is at one rail."""
    unbounded: Array
    """Whether nothing bounds σ."""

    @classmethod
    def blank(cls, n: int) -> Self:
        return cls(*np.full((5, n), np.nan), *np.zeros((2, n), dtype=bool))

    @classmethod
    def gaussian(cls, value: Array, variance: Array, ratio: float, stuck: bool, confidence: float) -> Self:
        """For one value that moves."""
        error = np.sqrt(variance)
        reach, at_rail = ndtri(0.5 + 0.5 * confidence) * error, np.array([stuck])
        return cls(value, error, value - reach, value + reach, np.array([ratio]), at_rail, at_rail)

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
        location, reach = self.location, ndtri(0.5 + 0.5 * confidence) * error
        below, above = np.hypot([self.low, self.high] - location, reach)
        return self.covering(error > 0, location - below, location + above, np.hypot(self.standard_error, error))

    def covering(self, where: Array, low: Array, high: Array, error: Array | float = 0.0) -> Self:
        """Widened, ``where`` asked, to reach ``low`` and ``high`` and to have at least that standard error."""
        if not where.any():
            return self
        low = np.where(where & (low < self.low), low, self.low)
        high = np.where(where & (high > self.high), high, self.high)
        error = np.where(where & (error > self.standard_error), error, self.standard_error)
        return replace(self, low=low, high=high, standard_error=error)
