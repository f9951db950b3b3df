"""σ along the log. It is constant within each of a few stretches, which the readings choose.

A reading's log-probability has the slope (s² − c)/2 in σ², where s is its score and c its curvature. The best σ makes
that sum to zero over a stretch. The stretches are the likeliest path through a ladder of σ, by the Viterbi algorithm.
See "The curve" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr

from skdither._posterior.integration.common.noise import SMALL_RATIO_POWER, log_noise_prior
from skdither._posterior.integration.moving.propagation import Tilt
from skdither._readings.core.block import Intervals
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_LEAST_RATIO = 1e-3
"""Stands in for no noise. With less, the sites would take too many rounds to settle."""
_MOST_CHANGE = 3.0
"""The factor by which σ² may change in a round. The curve has to keep up."""
_LEAST_IN_A_SEGMENT = 4
_MOST_SEGMENTS = 1000
"""σ changes only between segments of readings, which keeps the search for the path short."""
_LOWEST_RUNG = 0.02
_LEAST_TOP_RUNG = 0.5
"""The ladder spans at least these ratios, in factors of two."""
_HIDDEN = 0.25
"""Of the error of a reading's prediction. All lower rungs predict alike, and σ could not climb back from them."""
_SAME_RUNG = 0.7
"""In rungs. A stretch that is put so near its old σ keeps that, which was learnt more exactly."""
_LEAST_MASS = 3e-3
"""Of any reading, so that a few stray ones cannot pay for a stretch of their own. It falls with the reading's distance,
or the least σ would be the best for readings that no σ explains."""
_COST_OF_A_LEVEL = 3.0
"""In log-probability. Each change of σ pays that for its size, and log n for its place."""


@dataclass(frozen=True)
class Noise:
    sizes: Array
    """The number of readings in each stretch."""
    ratios: Array
    """σ/Δ in each."""

    @classmethod
    def constant(cls, ratio: float, n_readings: int) -> Self:
        return cls(np.array([n_readings]), np.array([max(ratio, _LEAST_RATIO)]))

    @cached_property
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def at_readings(self) -> Array:
        return self.ratios.repeat(self.sizes)

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.average(self.ratios**2, weights=self.sizes)))

    def totals(self, terms: Array) -> Array:
        """Over each stretch."""
        return np.add.reduceat(terms, self.starts)

    def log_prior(self) -> float:
        n_changes = len(self.sizes) - 1
        return float(np.mean(log_noise_prior(self.ratios)) - n_changes * self._cost_of_a_change)

    def learnt(self, tilt: Tilt, responsibility: Array, lean_low: bool) -> Self:
        """One step towards the best σ of each stretch; or, with ``lean_low``, to one standard error below that.

        A rough value and noise look much alike. Leaning low gives the doubt to the value, so that a fast one is not
        smoothed away, and the band of a slow one is wider.
        """
        variance = self.ratios**2
        observed = variance * self.totals(responsibility * tilt.slope**2)
        expected = variance * self.totals(responsibility * tilt.curvature)
        if lean_low:
            expected += variance * np.sqrt(2 * self.totals(responsibility * tilt.curvature**2))
        # The prior of a constant's σ rises as √σ while σ is small against the step.
        prior = SMALL_RATIO_POWER * UNIFORM_VARIANCE / (UNIFORM_VARIANCE + variance)

        # MacKay's fixed point is quick for a large σ, but crawls for a small one, where Newton's step is the longer.
        fixed_point = (observed + prior) / (expected + 1e-9)
        information = variance**2 * self.totals(responsibility * (tilt.slope**2 - tilt.curvature) ** 2)
        newton = 1 + 2 * (observed + prior - expected) / (information + 2 * prior)
        factor = np.where(np.abs(newton - 1) > np.abs(fixed_point - 1), newton, fixed_point)
        ratios = self.ratios * np.sqrt(factor.clip(1 / _MOST_CHANGE, _MOST_CHANGE))
        return replace(self, ratios=np.maximum(ratios, _LEAST_RATIO))

    def divided(self, readings: Intervals, tilt: Tilt, responsibility: Array) -> Self:
        """Into the stretches that best predict each reading from the others."""
        n_readings = len(responsibility)
        segments = np.arange(0, n_readings, max(_LEAST_IN_A_SEGMENT, n_readings // _MOST_SEGMENTS))
        # Each interval is mirrored to lie mostly below its prediction, where the normal's tail keeps its digits.
        lower = readings.lower - tilt.cavity_mean
        upper = readings.upper - tilt.cavity_mean
        near_end = np.minimum(upper, -lower)
        far_end = np.minimum(lower, -upper)
        miss = np.maximum(-near_end, 0)
        ladder = self._ladder(worst_miss=np.max(miss * responsibility))

        log_mass = np.empty((len(segments), len(ladder)))
        for rung, ratio in enumerate(ladder):
            spread = np.sqrt(tilt.cavity_variance + ratio**2)
            within = np.maximum(ndtr(near_end / spread) - ndtr(far_end / spread), 0)
            mass = within + _LEAST_MASS / (1 + spread + miss)
            log_mass[:, rung] = np.add.reduceat(responsibility * np.log(mass), segments)
        path = _likeliest_path(log_mass, self._cost_of_a_change)

        first_segments = np.flatnonzero(np.diff(path, prepend=-1))
        starts = segments[first_segments]
        if np.array_equal(starts, self.starts):
            return self
        sizes = np.diff(starts, append=n_readings)

        def usual(each: Array) -> Array:
            return np.exp(np.add.reduceat(np.log(each), starts) / sizes)

        old = usual(self.at_readings)
        hidden = _HIDDEN * np.sqrt(usual(tilt.cavity_variance))
        new = np.maximum(ladder[path[first_segments]], np.minimum(hidden, old))
        return type(self)(sizes, np.where(np.abs(np.log2(new / old)) < _SAME_RUNG, old, new))

    def _ladder(self, worst_miss: float) -> Array:
        """The ratios to try. That of the longest stretch is among them."""
        usual = self.ratios[self.sizes.argmax()]
        top = max(worst_miss, self.ratios.max(), _LEAST_TOP_RUNG)
        lowest = min(np.ceil(np.log2(_LOWEST_RUNG / usual)), 0)
        highest = np.floor(np.log2(top / usual))
        return np.asarray(usual * 2.0 ** np.arange(lowest, highest + 1))

    @property
    def _cost_of_a_change(self) -> float:
        return float(np.log(self.sizes.sum()) + _COST_OF_A_LEVEL)


def _likeliest_path(log_mass: Array, cost: float) -> Array:
    """The column for each row that gives the greatest sum, if each change of column has that ``cost``."""
    best = log_mass.copy()
    for row in range(1, len(best)):
        before = best[row - 1]
        best[row] += np.maximum(before, before.max() - cost)
    path = best.argmax(axis=1)
    for row in reversed(range(len(best) - 1)):
        later = path[row + 1]
        if best[row, later] >= best[row, path[row]] - cost:
            path[row] = later
    return np.asarray(path)
