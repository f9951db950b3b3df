"""The state of a closed dither loop: a posterior whose size and cost do not grow with the readings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skdither._posterior.mixture import Mixture
from skdither._posterior.quadrature import PRECISE, summarise
from skdither._posterior.sample import describe
from skdither._readings.levels import Levels
from skdither._types import Array, Fields
from skdither.theory._noise import log_density

# Too small a σ would make the loop sure of a wrong value and stall there, so larger ones stay in play.
_FACTORS = np.array([1.0, 1.8, 3.2])
_LOG_PRIOR = np.log([0.92, 0.04, 0.04])
_PROBES = np.array([0.0, 0.42, 0.0, -0.42])
"""Thresholds' offsets from the estimate in turn, in σ. They cost 3% of the information, and show what σ is."""
_LEAST_RATIO = 1e-9
_MEMORY = 48
_GRID = np.linspace(-1, 1, 48)
_DEPTH = 14.0


@dataclass(frozen=True)
class Tracker:
    """Readings in steps, one row for each quantity. Updating returns a new tracker.

    A fixed number of weighted ``points`` stands for all the readings. The log-posterior on a grid steers the
    loop, and is recomputed from the points whenever the grid has to move.
    """

    ratio: Array
    """Of shape (quantities, factors)."""
    points: Array
    weights: Array
    centre: Array
    reach: Array
    log_posterior: Array
    """Of shape (quantities, factors, grid)."""

    @classmethod
    def start(cls, ratio: Array) -> Self:
        n = len(ratio)
        ratios = np.maximum(ratio, _LEAST_RATIO)[:, None] * _FACTORS
        prior = np.tile(_LOG_PRIOR[:, None], (n, 1, len(_GRID)))
        return cls(ratios, np.zeros((n, _MEMORY)), np.zeros((n, _MEMORY)), np.zeros(n), 0.55 + 5 * ratios[:, -1], prior)

    @property
    def count(self) -> Array:
        return self.weights.sum(axis=1)

    def target(self) -> Array:
        """Where the next threshold should be."""
        joint = np.exp(self.log_posterior - self.log_posterior.max(axis=(1, 2), keepdims=True))
        joint /= joint.sum(axis=(1, 2), keepdims=True)
        probe = _PROBES[self.count.astype(int) % len(_PROBES)] * (joint.sum(axis=2) * self.ratio).sum(axis=1)
        return self.centre + self.reach * (joint.sum(axis=1) @ _GRID) + probe

    def updated(self, reading: Array) -> Self:
        """Take one reading of each quantity, NaN if it is missing. The first must be within half a step of zero."""
        present = ~np.isnan(reading)
        reading = np.nan_to_num(reading)
        points, weights = _remember(self.points, self.weights, reading, present)
        evidence = _log_likelihood(reading, self.centre, self.reach, self.ratio) * present[:, None, None]
        centre, reach, log_posterior = self.centre.copy(), self.reach.copy(), self.log_posterior + evidence
        rows = np.arange(len(reading))
        for _ in range(100):
            profile = log_posterior[rows].max(axis=1)
            holds = profile > profile.max(axis=1, keepdims=True) - _DEPTH
            first, last = holds.argmax(axis=1), len(_GRID) - 1 - holds[:, ::-1].argmax(axis=1)
            spills = holds[:, 0] | holds[:, -1]
            moves = spills | (last - first + 2 < len(_GRID) / 3)
            if not moves.any():
                break
            rows, first, last, spills = rows[moves], first[moves], last[moves], spills[moves]
            centre[rows] += reach[rows] * (_GRID[first] + _GRID[last]) / 2
            reach[rows] *= np.where(spills, 1.7, 1.3 * (last - first + 2) / (len(_GRID) - 1))
            log_posterior[rows] = _LOG_PRIOR[:, None]
            for slot in np.flatnonzero(weights[rows].any(axis=0)):
                terms = _log_likelihood(points[rows, slot], centre[rows], reach[rows], self.ratio[rows])
                log_posterior[rows] += weights[rows, slot, None, None] * terms
        return replace(self, points=points, weights=weights, centre=centre, reach=reach, log_posterior=log_posterior)

    def summary(self, rows: Array, confidence: float) -> tuple[Fields, Array]:
        """The posterior of ``rows``, which have readings, and the probability left to the stated σ."""
        points, weights = self.points[rows], self.weights[rows]
        used = weights > 0
        levels = Levels.from_flat(np.nonzero(used)[0], points[used], weights[used])
        column = np.repeat(np.arange(len(rows)), len(_FACTORS))
        sample = describe(levels, None, PRECISE.coarseness)
        mixture = Mixture.of(sample, column, self.ratio[rows].ravel(), PRECISE, np.tile(_LOG_PRIOR, len(rows)))
        return summarise(mixture, confidence), mixture.weights[:: len(_FACTORS)]


def _log_likelihood(reading: Array, centre: Array, reach: Array, ratio: Array) -> Array:
    distance = np.abs((reading - centre)[:, None] - reach[:, None] * _GRID)
    return log_density(distance[:, None, :], ratio[:, :, None])


def _remember(points: Array, weights: Array, reading: Array, present: Array) -> tuple[Array, Array]:
    """Add a reading, in order, and free a place by merging the two neighbours that it changes least."""
    points, weights = np.column_stack([points, reading]), np.column_stack([weights, present])
    order = np.argsort(np.where(weights > 0, points, np.inf), axis=1, kind="stable")
    points, weights = np.take_along_axis(points, order, 1), np.take_along_axis(weights, order, 1)
    both = weights[:, 1:] + weights[:, :-1]
    # The cost is the variance lost. An empty place costs nothing.
    cost = np.where(
        weights[:, 1:] > 0, weights[:, 1:] * weights[:, :-1] * np.diff(points) ** 2 / np.maximum(both, 1), -1
    )
    rows, pair = np.arange(len(points)), cost.argmin(axis=1)
    share = weights[rows, pair + 1] / np.maximum(both[rows, pair], 1)
    points[rows, pair] += share * (points[rows, pair + 1] - points[rows, pair])
    weights[rows, pair] = both[rows, pair]
    kept = np.arange(_MEMORY + 1) != pair[:, None] + 1
    return points[kept].reshape(-1, _MEMORY), weights[kept].reshape(-1, _MEMORY)
