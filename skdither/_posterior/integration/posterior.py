"""The posterior of a constant, by the quickest way that is accurate for each column."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._posterior.integration import lattice, plain_mean, quadrature, student, table
from skdither._posterior.integration.contamination import Background
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array, Fields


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
        n = len(levels)
        answer, left = Answer.blank(n), np.ones(n, dtype=bool)
        for rows, fields in self._shortcuts(levels, background, noise):
            store(vars(answer), {name: fields[name] for name in fields.keys() & vars(answer)}, rows, n)
            left[rows] = False
            if not left.any():
                return answer
        rest = levels.select(left), background and background.select(left), noise[left]
        store(vars(answer), quadrature.integrate(*rest, self.shared, self.confidence), left, n)
        return answer

    def _shortcuts(self, levels: Levels, background: Background | None, noise: Array) -> Iterator[tuple[Array, Fields]]:
        """The columns that need no quadrature, and their answers."""
        if self.shared is not None:
            ratio = np.where(self.shared.is_as_known(levels.count), noise * self.shared.mean, np.nan)
            yield lattice.integrate(levels, background, ratio, self.confidence)
        elif not np.isnan(noise).all():
            yield lattice.integrate(levels, background, noise, self.confidence)
        else:
            for way in (plain_mean,) if self.uniform else (table, student):
                yield way.integrate(levels, background, self.confidence)
