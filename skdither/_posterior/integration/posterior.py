"""The posterior of a constant, by the quickest way that is accurate for each column."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration import plain_mean, quadrature, student, table
from skdither._posterior.integration.contamination import Background
from skdither._readings.driver import store
from skdither._readings.levels import Levels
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

    def covering(self, where: Array, low: Array, high: Array, error: Array | float = 0.0) -> Self:
        """Widened, ``where`` asked, to reach ``low`` and ``high`` and to have at least that standard error."""
        if not where.any():
            return self
        low = np.where(where & (low < self.low), low, self.low)
        high = np.where(where & (high > self.high), high, self.high)
        error = np.where(where & (error > self.standard_error), error, self.standard_error)
        return replace(self, low=low, high=high, standard_error=error)


@dataclass(frozen=True)
class Posterior:
    """What is wanted of the integral."""

    confidence: float | None
    """None where no interval is."""
    shared: quadrature.SharedNoise | None = None
    uniform: bool = False
    """Whether the noise includes a whole step of uniform dither, which makes the plain mean unbiased."""

    def integrate(self, levels: Levels, noise: Array, background: Background | None = None) -> Answer:
        """``noise`` is σ/Δ, NaN if unknown, or what turns the shared σ into it."""
        answer, left = Answer.blank(len(levels)), np.ones(len(levels), dtype=bool)
        shortcuts = (plain_mean.integrate,) if self.uniform else (table.integrate, student.integrate)
        for shortcut in shortcuts if self.shared is None and np.isnan(noise).all() else ():
            if left.any():
                rows, fields = shortcut(levels, background, self.confidence)
                store(vars(answer), fields, rows, len(levels))
                left[rows] = False
        if left.any():
            rest = levels.select(left), background and background.select(left), noise[left]
            store(vars(answer), quadrature.integrate(*rest, self.shared, self.confidence), left, len(levels))
        return answer
