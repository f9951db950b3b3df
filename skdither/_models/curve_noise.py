"""What a curve learns of its noises: σ along the log, the strength of each Wiener process, and its jumps.

σ is constant within each of a few stretches. A reading's log-probability has the slope (s² − c)/2 in σ², where s is its
score and c its curvature. So the best σ of a stretch has

    Σ s² = Σ c,

but for its prior; and a rough fit takes one standard error less. The stretches are the likeliest path through a grid of
σ, by the Viterbi algorithm.

At a process's best strength q, the penalty R that the curve pays equals the degrees of freedom F that it takes. One
cell says little of its own, so the prior charges λ for each rise and fall of log q. A round moves log q by the x that
minimises

    Σ (R·e⁻ˣ + F·x)/2 + λ·Σ |change of log q between neighbouring cells|.

That total variation keeps the strength level where the value is alike, yet lets it change by any factor at once. The
prior also adds a little to R, so that in doubt the rough processes are as strong as the readings allow.

In a jump the value may change by any amount, and keep its slope. The pilot proposes them. With the R and F of one jump,
its Bayes factor against the same curve without it is the Savage–Dickey ratio,

    log B = (log(1 − F) + R/(1 − F))/2.

It stays while that outweighs the odds against a jump in any one gap. A change that is merely fast loses its jumps as
the curve learns to bend.

References
----------
MacKay (1992), "Bayesian interpolation".
Wood and Fasiolo (2017), "A generalized Fellner–Schall method for smoothing parameter optimization".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from scipy.special import ndtr

from skdither._integration import CUBIC, JUMP, QUINTIC, SMALL_RATIO_POWER, WALK, Mesh, Spline, Tilt, log_noise_prior
from skdither._models.curve_log import MEDIAN_SPAN, Pilot
from skdither._readings import Intervals, starts_of
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# σ.

_LEAST_RATIO = 1e-3
"""Stands in for no noise. With less, the sites would take too many rounds to settle."""
_MOST_CHANGE = 3.0
"""The factor by which σ² may change in a round. The curve has to keep up."""
_LEAST_IN_A_SEGMENT = 4
_MOST_SEGMENTS = 1000
"""σ changes only between segments of readings, which keeps the search for the path short."""
_LOWEST_NODE = 0.02
_LEAST_TOP_NODE = 0.5
"""The grid spans at least these ratios, in factors of two."""
_HIDDEN = 0.25
"""Of the error of a reading's prediction. All lower nodes predict alike, and σ could not climb back from them."""
_SAME_NOISE = 0.7
"""In octaves. A stretch that is put so near its old σ keeps that, which was learnt more exactly."""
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
        return starts_of(self.sizes)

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
        grid = self._grid(worst_miss=np.max(miss * responsibility))

        log_mass = np.empty((len(segments), len(grid)))
        for node, ratio in enumerate(grid):
            spread = np.sqrt(tilt.cavity_variance + ratio**2)
            within = np.maximum(ndtr(near_end / spread) - ndtr(far_end / spread), 0)
            mass = within + _LEAST_MASS / (1 + spread + miss)
            log_mass[:, node] = np.add.reduceat(responsibility * np.log(mass), segments)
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
        new = np.maximum(grid[path[first_segments]], np.minimum(hidden, old))
        return type(self)(sizes, np.where(np.abs(np.log2(new / old)) < _SAME_NOISE, old, new))

    def _grid(self, worst_miss: float) -> Array:
        """The ratios to try. That of the longest stretch is among them."""
        usual = self.ratios[self.sizes.argmax()]
        top = max(worst_miss, self.ratios.max(), _LEAST_TOP_NODE)
        lowest = min(np.ceil(np.log2(_LOWEST_NODE / usual)), 0)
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


# The Wiener processes.

_COST = {WALK: 1.5, CUBIC: 0.7, QUINTIC: 0.7}
"""In log-probability, for a factor of e between neighbouring cells. At less, the curve chases the noise here and there.
At more, a lively stretch loosens the quiet ones beside it."""
_PRIOR_PENALTY = {WALK: 2.0, CUBIC: 0.5, QUINTIC: 1e-3}
"""Added over the whole log. In doubt, the rough processes are then as strong as the readings allow."""
_PRIOR_FREEDOM = 1e-3
"""Keeps a strength finite where the readings say nothing."""
_LEVEL = 0.05
"""A change of log-strength below which the cost is rounded off, so that it has a slope at zero."""
_MOST_LOG_CHANGE = np.log(5)
"""In a round. The penalty and the freedom hold only near the strengths at which they were found."""
_NEWTON_STEPS = 3
"""In a round. More would be wasted, as the next round changes the penalty and the freedom."""


@dataclass(frozen=True)
class ProcessNoise:
    cells: Array
    """A row for each cell, and a column for each process."""
    processes: tuple[int, ...]
    """Those that are not zero."""

    @classmethod
    def smooth(cls, quintic: Array) -> Self:
        cells = np.zeros((len(quintic), 3))
        cells[:, QUINTIC] = quintic
        return cls(cells, (QUINTIC,))

    @classmethod
    def rough(cls, walk: Array, cubic: Array, quintic: float) -> Self:
        return cls(np.column_stack(np.broadcast_arrays(walk, cubic, quintic)), (WALK, CUBIC, QUINTIC))

    @property
    def is_rough(self) -> bool:
        return CUBIC in self.processes

    def inherited(self, parent: Array) -> Self:
        """For the cells of a finer mesh."""
        return replace(self, cells=self.cells[parent])

    def loosened(self, least_quintic: Array) -> Self:
        cells = self.cells.copy()
        cells[:, QUINTIC] = np.maximum(cells[:, QUINTIC], least_quintic)
        return replace(self, cells=cells)

    def learnt(self, spline: Spline, sizes: Array) -> Self:
        """``sizes`` is the number of readings in each cell."""
        cells = self.cells.copy()
        share = sizes / sizes.sum()
        for process in self.processes:
            roughness = spline.roughness[:, process] + _PRIOR_PENALTY[process] * share
            freedom = spline.freedom[:, process] + _PRIOR_FREEDOM * share
            cells[:, process] = _best_strengths(cells[:, process], roughness, freedom, _COST[process])
        return replace(self, cells=cells)

    def log_prior(self) -> float:
        variation = {each: np.abs(np.diff(np.log(self.cells[:, each]))).sum() for each in self.processes}
        return -float(sum(_COST[each] * variation[each] for each in self.processes))


def _best_strengths(strengths: Array, roughness: Array, freedom: Array, cost: float) -> Array:
    """Newton's method bounds each absolute change by a parabola, which ties neighbours in a tridiagonal system."""
    before = after = np.log(strengths)
    for _ in range(_NEWTON_STEPS):
        penalty = roughness * np.exp(before - after)
        curvature = np.maximum(penalty, freedom) + 1e-9
        ties = 2 * cost / np.hypot(np.diff(after), _LEVEL)
        diagonal = curvature + np.append(ties, 0) + np.append(0, ties)
        bands = [diagonal, np.append(-ties, 0)] if len(ties) else [diagonal]
        after = scipy.linalg.solveh_banded(
            np.array(bands), curvature * after + penalty - freedom, lower=True, check_finite=False
        )
        after = after.clip(before - _MOST_LOG_CHANGE, before + _MOST_LOG_CHANGE)
    return np.asarray(np.exp(after))


# Jumps.

_LEAST_SIZE = 4
"""In deviations of a reading. Noise proposes smaller ones all the time, and the curve can bend that far by itself."""
_PACE_SPAN = 7
"""Gaps whose median change is the slope, from which a jump stands out."""


def proposed_jumps(pilot: Pilot) -> Array:
    """For the gap after each reading, the prior variance of a jump: the square of the change seen there, or zero."""
    changes = np.diff(pilot.median, append=pilot.median[-1])
    if len(changes) <= MEDIAN_SPAN:
        return np.zeros(len(changes))
    sizes = np.abs(changes - scipy.ndimage.median_filter(changes, _PACE_SPAN, mode="mirror"))
    large = sizes > _LEAST_SIZE * pilot.local_spread
    peaks = large & (sizes == scipy.ndimage.maximum_filter1d(sizes, MEDIAN_SPAN))
    return np.where(peaks, sizes**2, 0.0)


def pruned_jumps(jumps: Array, mesh: Mesh, spline: Spline) -> Array:
    """Without those that the readings do not bear out."""
    gaps = np.flatnonzero(jumps)
    cells = mesh.cell_of(gaps)
    # The prior's density at a jump of zero, over the posterior's.
    variance_left = np.maximum(1 - spline.freedom[cells, JUMP], 1e-9)
    log_bayes_factor = 0.5 * (np.log(variance_left) + spline.roughness[cells, JUMP] / variance_left)
    kept = jumps.copy()
    kept[gaps[log_bayes_factor < _log_odds_against(jumps)]] = 0
    return kept


def log_prior_of_jumps(jumps: Array) -> float:
    return -np.count_nonzero(jumps) * _log_odds_against(jumps)


def _log_odds_against(jumps: Array) -> float:
    """A jump is as rare as this log shows it to be."""
    return float(np.log(len(jumps) / max(int(np.count_nonzero(jumps)), 1)))
