"""The state of a closed dither loop, whose size and cost do not grow with the readings.

A grid filter holds p(μ, σ | readings): for each of a few values of σ, the log-likelihood at a few values of μ, which
follow its mass. The filter only steers. Results come from the memory, and so does the filter whenever a grid moves.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from skdither._kernels.likelihood import log_probability
from skdither._posterior.integration.common.noise import SharedNoise, log_noise_prior
from skdither._posterior.models.loop.memory import Memory, bounds_of
from skdither._types import Array

FACTORS = SharedNoise(np.array([1.0, 1.8, 3.2]), np.array([0.92, 0.04, 0.04]), is_prior=True)
"""Too small a stated σ would make the loop sure of a wrong value and stall there, so larger ones stay in play."""
_UNKNOWN_RATIOS = np.append(2.0 ** np.arange(-12, 2), 2.0 ** np.arange(3, 12, 3))
"""An octave apart where steering matters, and then only close enough to keep the value in view."""
_PROBES = np.array([0.0, 1.0, 0.0, -1.0])
_PROBE_IF_STATED = {True: 0.42, False: 0.5}
"""Every other threshold is this many σ off the estimate, to show what σ is. That costs about 4% of the information."""
_CAUTION = 1.5
"""The power of the prior on σ when steering. Erring high costs less than a stall; 1.5 beat 1 by 3% in simulation."""
_GRID = np.linspace(-1, 1, 24)
_DEPTH = 9.0
"""A grid holds the log-likelihood down to this far below its top."""
_LOG_OUTLIER = -12.0
"""The lower bound on a reading's log-probability. It is deeper than the grids go, or they would never narrow."""
_OUT_OF_PLAY = 20.0
"""A σ this far behind in log-probability keeps its grid, until all are laid anew as the count doubles."""
_SETTLING = 8
"""Readings within which the good ones are expected to have outvoted an early outlier."""
_SHIFTS = np.array([-3.0, -1.0, 1.0, 3.0])
"""The changes in the log-odds of reading high that the test for drift looks for."""


@dataclass(frozen=True, kw_only=True)
class Tracker:
    """Readings in steps, one row for each quantity. Updating returns a new tracker."""

    memory: Memory
    stated: bool
    ratio: Array
    """Of shape (quantities, values of σ), as are ``centre`` and ``reach``."""
    centre: Array
    reach: Array
    log_likelihood: Array
    """With a further axis for the grid."""
    cusum: Array
    """Page's statistic for each of the shifts."""
    drifted: Array

    @classmethod
    def start(cls, n: int, ratio: Array | None, memory: Memory | None = None) -> Self:
        ratios = np.tile(_UNKNOWN_RATIOS, (n, 1)) if ratio is None else np.outer(ratio.clip(1e-9), FACTORS.sigma)
        tracker = cls(
            memory=Memory.empty(n) if memory is None else memory,
            stated=ratio is not None,
            ratio=ratios,
            centre=np.zeros(ratios.shape),
            reach=0.55 + 4 * ratios,
            log_likelihood=np.zeros((*ratios.shape, len(_GRID))),
            cusum=np.zeros((n, len(_SHIFTS))),
            drifted=np.zeros(n, dtype=bool),
        )
        return tracker if memory is None else tracker._laid_anew(ratios > 0, memory.median[:, None])

    def _log_weights(self) -> tuple[Array, Array]:
        """Of each σ, from the best; and the posterior of μ on its grid."""
        top = self.log_likelihood.max(axis=2)
        density = np.exp(np.maximum(self.log_likelihood - top[..., None], -50))
        mass = density.sum(axis=2)
        prior = np.log(FACTORS.weights) if self.stated else _CAUTION * log_noise_prior(self.ratio[0])
        log_weight = top + np.log(mass * self.reach) + prior
        return log_weight - log_weight.max(axis=1, keepdims=True), density / mass[..., None]

    def _moments(self) -> tuple[Array, Array, Array]:
        """For each σ its probability, and the mean and variance of μ."""
        log_weight, density = self._log_weights()
        weight, first, second = np.exp(log_weight), density @ _GRID, density @ _GRID**2
        weight /= weight.sum(axis=1, keepdims=True)
        return weight, self.centre + self.reach * first, self.reach**2 * (second - first**2)

    def target(self) -> Array:
        """Where the next threshold should be."""
        weight, mean, _ = self._moments()
        # The geometric mean, since a long tail in σ would throw the thresholds far out while they still search.
        ratio = np.exp((weight * np.log(self.ratio)).sum(axis=1))
        probe = _PROBES[self.memory.count.astype(int) % len(_PROBES)] * _PROBE_IF_STATED[self.stated]
        return (weight * mean).sum(axis=1) + probe * ratio

    def updated(self, reading: Array, below: Array, above: Array) -> Self:
        """Take one reading of each quantity, NaN if missing, with the converter's number of codes on each side."""
        present, count = ~np.isnan(reading), self.memory.count + ~np.isnan(reading)
        side = (above == 0).astype(np.int8) - (below == 0)
        weight, mean, variance = self._moments()
        location, room = (weight * mean).sum(axis=1), 1 + 8 * (weight * self.ratio).sum(axis=1)
        memory = self.memory.added(reading, side, (location - room, location + room))
        reading = np.nan_to_num(reading)

        # Did it read above or below the threshold nearest to the estimate, and how likely was that? Which threshold is
        # asked must not depend on the answer, so a reading at a rail counts too, and none lies beyond one.
        threshold = reading + np.clip(np.floor(location - reading), -below, above - 1) + 0.5
        high = (weight * ndtr((mean - threshold[:, None]) / np.sqrt(variance.clip(0) + self.ratio**2))).sum(axis=1)
        gain = _SHIFTS * (reading > threshold)[:, None] - np.log1p(high[:, None] * np.expm1(_SHIFTS))
        informative = present & (count > _SETTLING) & (self.stated | (weight[:, -1] < 0.5))
        cusum = np.maximum(self.cusum + gain * informative[:, None], 0)
        # The test of Page (1954) gives a false alarm within K readings with a chance below K·e^−limit for each shift.
        drifted = self.drifted | (cusum.max(axis=1) > np.log(500 * np.maximum(count, 1)))

        terms = _log_terms(reading[:, None], side[:, None], self.centre, self.reach, self.ratio)
        log_likelihood = self.log_likelihood + terms * present[:, None, None]
        tracker = replace(self, memory=memory, log_likelihood=log_likelihood, cusum=cusum, drifted=drifted)
        # A grid that began on an outlier has to be brought to the other readings.
        median, doubled = memory.median[:, None], present & (np.log2(np.maximum(count, 1)) % 1 == 0)
        lost = np.abs(median - self.centre) > 1 + 8 * self.ratio + self.reach
        lost &= (weight > 0.01) | (doubled | (count < _SETTLING))[:, None]
        if (anew := lost | (doubled & (count >= 2 * _SETTLING))[:, None]).any():
            tracker = tracker._laid_anew(anew, np.where(lost, median, location[:, None]))
        return tracker._followed(tracker._log_weights()[0] > -_OUT_OF_PLAY)

    def shifted(self, by: Array) -> Self:
        """About a new origin."""
        memory = replace(self.memory, points=self.memory.points - by[:, None])
        return replace(self, memory=memory, centre=self.centre - by[:, None])

    def _laid_anew(self, chosen: Array, location: Array) -> Self:
        centre, reach = np.where(chosen, location, self.centre), np.where(chosen, 0.55 + 4 * self.ratio, self.reach)
        log_likelihood = self.log_likelihood.copy()
        log_likelihood[chosen] = self._from_memory(np.nonzero(chosen), centre, reach)
        return replace(self, centre=centre, reach=reach, log_likelihood=log_likelihood)._followed(chosen)

    def _followed(self, chosen: Array) -> Self:
        """Move each chosen grid until its mass neither spills over an end nor fills less than a third of it."""
        centre, reach, log_likelihood = self.centre.copy(), self.reach.copy(), self.log_likelihood.copy()
        rows = np.nonzero(chosen)
        for _ in range(40):
            profile = log_likelihood[rows]
            holds = profile > profile.max(axis=1, keepdims=True) - _DEPTH
            first, last = holds.argmax(axis=1), len(_GRID) - 1 - holds[:, ::-1].argmax(axis=1)
            # Among outliers, or beside a rail, the likelihood never falls, so a grid grows only so far.
            spills = (holds[:, 0] | holds[:, -1]) & (reach[rows] < 1 + 6 * self.ratio[rows])
            moves = spills | ((last - first + 2 < len(_GRID) / 3) & (reach[rows] > 1e-13))
            if not moves.any():
                break
            rows, first, last, spills = (rows[0][moves], rows[1][moves]), first[moves], last[moves], spills[moves]
            centre[rows] += reach[rows] * (_GRID[first] + _GRID[last]) / 2
            reach[rows] *= np.where(spills, 1.7, 1.3 * (last - first + 2) / (len(_GRID) - 1))
            log_likelihood[rows] = self._from_memory(rows, centre, reach)
        return replace(self, centre=centre, reach=reach, log_likelihood=log_likelihood)

    def _from_memory(self, grids: tuple[Array, ...], centre: Array, reach: Array) -> Array:
        quantity, which = grids
        total = np.empty((len(quantity), len(_GRID)))
        used = slice(np.count_nonzero(self.memory.weights.any(axis=0)))
        for start in range(0, len(quantity), 128):
            part = slice(start, start + 128)
            memory, rows = self.memory.select(quantity[part]), (quantity[part], which[part])
            grid = (each[rows][:, None] for each in (centre, reach, self.ratio))
            terms = _log_terms(memory.points[:, used], memory.sides[:, used], *grid)
            total[part] = np.einsum("ij,ijk->ik", memory.weights[:, used], terms)
        return total


def _log_terms(reading: Array, side: Array, centre: Array, reach: Array, ratio: Array) -> Array:
    """Each reading's log-probability along a new last axis for the grid."""
    # Beyond six σ the bound has taken over, and the far tail is slow to compute.
    farthest = (0.5 + 6 * ratio)[..., None]
    residual = np.clip((reading - centre)[..., None] - reach[..., None] * _GRID, -farthest, farthest)
    return np.maximum(log_probability(residual, bounds_of(side[..., None]), ratio[..., None]), _LOG_OUTLIER)
