"""σ along the log. It is constant within each of a few stretches, which the readings choose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr

from skdither._posterior.integration.noise import log_noise_prior
from skdither._posterior.integration.propagation import Tilt
from skdither._posterior.models.curve.knobs import K
from skdither._readings.block import Intervals
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

LEAST_RATIO = 1e-3
_LEAST_IN_A_BLOCK = 4
_MOST_BLOCKS = 1000


@dataclass(frozen=True)
class Noise:
    sizes: Array
    """The number of readings in each stretch."""
    ratios: Array
    """σ/Δ in each."""

    @classmethod
    def constant(cls, ratio: float, n: int) -> Self:
        return cls(np.array([n]), np.array([max(ratio, LEAST_RATIO)]))

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def at_readings(self) -> Array:
        return self.ratios.repeat(self.sizes)

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.average(self.ratios**2, weights=self.sizes)))

    def totals(self, terms: Array) -> Array:
        return np.add.reduceat(terms, self.starts)

    def log_prior(self) -> float:
        return float(np.mean(log_noise_prior(self.ratios)) - (len(self.sizes) - 1) * _cost_of_a_change(self.sizes.sum()))

    def learnt(self, tilt: Tilt, responsibility: Array, caution: float) -> Self:
        variance = self.ratios**2
        squared_score = self.totals(responsibility * tilt.slope**2)
        information = self.totals(responsibility * tilt.curvature)
        information += caution * np.sqrt(2 * self.totals(responsibility * tilt.curvature**2))
        prior = 0.5 * UNIFORM_VARIANCE / (UNIFORM_VARIANCE + variance)
        factor = (variance * squared_score + prior) / (variance * information + 1e-9)
        if K("NEWTON", 1):
            scatter = self.totals(responsibility * (tilt.slope**2 - tilt.curvature) ** 2)
            gradient = variance * (squared_score - information) + prior
            newton = 1 + K("NEWTON", 1) * 2 * gradient / (variance**2 * scatter + 2 * prior)
            factor = np.where(np.abs(newton - 1) > np.abs(factor - 1), newton, factor)
        return replace(self, ratios=np.maximum(self.ratios * np.sqrt(factor.clip(0.3, 3)), LEAST_RATIO))

    def divided(self, readings: Intervals, tilt: Tilt, responsibility: Array) -> Self:
        n = len(responsibility)
        blocks = np.arange(0, n, max(_LEAST_IN_A_BLOCK, n // _MOST_BLOCKS))
        lower, upper = readings.lower - tilt.cavity_mean, readings.upper - tilt.cavity_mean
        flip = lower > -upper
        near, far = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
        greatest = max(np.max(-near * responsibility), self.ratios.max(), 0.5)
        usual = self.ratios[self.sizes.argmax()]
        powers = np.arange(min(np.ceil(np.log2(0.02 / usual)), 0), np.log2(greatest / usual) + 0.1)
        levels = usual * 2.0**powers
        log_mass = np.empty((len(blocks), len(levels)))
        for place, level in enumerate(levels):
            spread = np.sqrt(tilt.cavity_variance + level**2)
            mass = ndtr(near / spread) - ndtr(far / spread)
            log_mass[:, place] = np.add.reduceat(responsibility * np.log(mass + K("FLOOR", 1e-4) / (1 + spread)), blocks)
        path = _likeliest_path(log_mass, _cost_of_a_change(n))
        first = np.flatnonzero(np.diff(path, prepend=-1))
        starts = blocks[first]
        if np.array_equal(starts, self.starts):
            return self
        sizes = np.diff(starts, append=n)
        before = np.exp(np.add.reduceat(np.log(self.at_readings), starts) / sizes)
        found = levels[path[first]]
        return type(self)(sizes, np.where(np.abs(np.log2(found / before)) < 0.7, before, found))


def _cost_of_a_change(n: int) -> float:
    return float(np.log(n) + K("COST", 3))


def _likeliest_path(log_mass: Array, cost: float) -> Array:
    best = log_mass.copy()
    for block in range(1, len(best)):
        before = best[block - 1]
        best[block] += np.maximum(before, before.max() - cost)
    leaders, leads = best.argmax(axis=1), best.max(axis=1)
    path = leaders.copy()
    for block in reversed(range(len(best) - 1)):
        later = path[block + 1]
        if best[block, later] >= leads[block] - cost:
            path[block] = later
    return path
