"""A closed dither loop, whose size and cost do not grow with the readings: the model of ``AdaptiveDither``.

A reading tells most when a threshold lies at the value. Its information is then 2/(πσ²), whatever the step. To steer
there, the tracker holds p(μ, σ | readings) as slices: for each of a few values of σ, the log-likelihood at a few values
of μ, which follow its mass.

The results come from a memory of a fixed number of weighted points, and so does a slice whenever it moves. When that is
full, the two neighbours whose merging loses the least variance become one. That loss is

    w₁w₂·(x₁ − x₂)²/(w₁ + w₂).

Each reading falls above the threshold nearest to the estimate with a chance p that the posterior gives. If the value
has moved, the log-odds of that have shifted by some δ. For each of a few shifts, the cumulative sum is

    S ← max(0, S + δ·[above] − log(1 + p·(e^δ − 1))),

and the value has moved if one passes log(K/α), for K readings and the rate α of false alarms.

References
----------
Page (1954), "Continuous inspection schemes".
Ward (1963), "Hierarchical grouping to optimize an objective function".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skdither._checks import Drift, Fit, estimate_fields
from skdither._integration import Answer, SharedNoise, by_quadrature, log_noise_prior
from skdither._kernels import log_probability
from skdither._outliers import Outliers, screen
from skdither._readings import HALF_STEP, Instrument, Levels, Origin, Rows, Series, levels_of, measure_spacing
from skdither._stored import Stored
from skdither._types import Array, Fields

# The memory.

_SIZE = 48
"""With this many, 1,000 readings mostly give the exact estimate to a hundredth of a standard error."""
_NEVER = 1e200
"""A cost of merging that any other pair undercuts."""


@dataclass(frozen=True)
class Memory(Stored, Rows):
    """One row for each quantity, in rising order and then empty."""

    points: Array
    weights: Array
    sides: Array
    """−1 or +1 for readings at the low or high rail, else 0."""

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(np.zeros((n, _SIZE)), np.zeros((n, _SIZE)), np.zeros((n, _SIZE), np.int8))

    @property
    def count(self) -> Array:
        return self.weights.sum(axis=1)

    @property
    def median(self) -> Array:
        through = np.cumsum(self.weights, axis=1)
        n_below = (through < 0.5 * through[:, -1:]).sum(axis=1)
        return self.points[np.arange(len(through)), n_below]

    def levels(self) -> Levels:
        used = self.weights > 0
        return Levels.from_flat(used.sum(axis=1), self.points[used], self.weights[used], _bounds_of(self.sides[used]))

    def added(self, reading: Array, side: Array, near: tuple[Array, Array]) -> Self:
        """With one more reading of each quantity, NaN if missing. Those outside ``near`` look like outliers."""
        points = np.column_stack([self.points, np.nan_to_num(reading)])
        weights = np.column_stack([self.weights, ~np.isnan(reading)])
        sides = np.column_stack([self.sides, side])
        rows = np.arange(len(points))
        order = rows[:, None], np.argsort(np.where(weights > 0, points, np.inf), axis=1, kind="stable")
        points, weights, sides = points[order], weights[order], sides[order]

        first = _cost_of_merging(points, weights, sides, near).argmin(axis=1)
        lower, upper = (rows, first), (rows, first + 1)
        both = weights[lower] + weights[upper]
        points[lower] += weights[upper] / np.maximum(both, 1) * (points[upper] - points[lower])
        weights[lower] = both
        kept = np.ones(points.shape, dtype=bool)
        kept[upper] = False
        return type(self)(*(each[kept].reshape(-1, _SIZE) for each in (points, weights, sides)))


def _cost_of_merging(points: Array, weights: Array, sides: Array, near: tuple[Array, Array]) -> Array:
    """For each two neighbours."""
    lower, upper = weights[:, :-1], weights[:, 1:]
    cost = upper * lower * np.diff(points) ** 2 / np.maximum(upper + lower, 1)

    # Outliers must neither crowd the good readings out nor be merged with them.
    low, high = near
    region = (points > high[:, None]).astype(np.int8) - (points < low[:, None])
    cost[region[:, 1:] != 0] = 0
    are_unlike = (region[:, 1:] != region[:, :-1]) | (sides[:, 1:] != sides[:, :-1])
    cost[are_unlike] = _NEVER
    # An empty place goes first.
    return np.where(upper > 0, cost, -1)


def _bounds_of(sides: Array) -> Array | None:
    """As in a block: None unless some reading is at a rail."""
    if not sides.any():
        return None
    is_open = sides[..., None] == [-1, 1]
    return np.where(is_open, [-np.inf, np.inf], HALF_STEP)


# The test for a value that moves.

_SHIFTS = np.array([-3.0, -1.0, 1.0, 3.0])
"""In the log-odds: for a move of about two σ, or of two thirds of one, either way."""
_FALSE_ALARM = 0.002
"""For each shift. A statistic passes h within K readings with a chance below K·e^−h."""


def _nearest_threshold(reading: Array, location: Array, n_codes_below: Array, n_codes_above: Array) -> Array:
    """Which one is asked must not depend on the answer, so a reading at a rail counts too, and none lies beyond one."""
    n_steps_up = np.clip(np.floor(location - reading), -n_codes_below, n_codes_above - 1)
    return reading + n_steps_up + 0.5


def _log_likelihood_ratios(was_above: Array, chance_above: Array) -> Array:
    """For each quantity and shift."""
    if_above = np.where(was_above[:, None], _SHIFTS, 0)
    return if_above - np.log1p(chance_above[:, None] * np.expm1(_SHIFTS))


def _has_moved(cusum: Array, count: Array) -> Array:
    return cusum.max(axis=1) > np.log(np.maximum(count, 1) / _FALSE_ALARM)


# The tracker.

_FACTORS = SharedNoise(np.array([1.0, 1.8, 3.2]), np.array([0.92, 0.04, 0.04]), is_prior=True)
"""Too small a stated σ would make the loop sure of a wrong value and stall there, so larger ones stay in play."""
_UNKNOWN_RATIOS = np.append(2.0 ** np.arange(-12, 2), 2.0 ** np.arange(3, 12, 3))
"""An octave apart where steering matters, and then only close enough to keep the value in view."""
_LEAST_RATIO = 1e-9
"""Stands in for a stated σ of zero."""
_CAUTION = 1.5
"""The power of the prior on σ when steering. Erring high costs less than a stall; 1.5 beat 1 by 3% in simulation."""
_PROBES = np.array([0.0, 1.0, 0.0, -1.0])
_PROBE_IF_STATED, _PROBE_IF_UNKNOWN = 0.42, 0.5
"""Every other threshold is this many σ off the estimate, to show what σ is. That costs about 4% of the information."""

_NODES = np.linspace(-1, 1, 24)
"""Of a slice, in its reach about its centre. Released pickles hold so many."""
_FIRST_STEPS, _FIRST_SIGMAS = 0.55, 4
"""A new slice reaches a little over half a step and so many σ, which holds any value that could give one reading."""
_MOST_SIGMAS = 6
"""And a step. Among outliers, or beside a rail, the likelihood never falls, so a slice grows no further."""
_LEAST_REACH = 1e-13
"""In steps. Closer nodes would be one float64."""
_DEPTH = 9.0
"""A slice holds the log-likelihood down to this far below its top."""
_LEAST_FILL = 1 / 3
"""Of a slice's nodes. Fewer would not resolve its mass."""
_GROWTH = 1.7
"""Of a slice that spills. It then still fills over a half, and need not shrink again."""
_MARGIN = 1.3
"""A slice that is too empty shrinks to so many times what it holds, so that it does not spill at once."""
_MOST_MOVES = 40
"""For one reading. Only a guard: a slice that is still moving goes on at the next."""
_OUT_OF_PLAY = 20.0
"""A σ this far behind in log-probability keeps its slice, until all are laid anew as the count doubles."""
_IN_PLAY = 0.01
"""The probability from which a σ sways the steering, so that its slice must not stay lost until then."""
_NEGLIGIBLE_LOG = -50
"""Below a slice's top. Much lower, and the exponentials would be slow."""
_SLICES_AT_ONCE = 128
"""Their terms stay in the processor's cache."""

_LOG_OUTLIER = -12.0
"""The lower bound on a reading's log-probability. It is deeper than the slices go, or they would never narrow."""
_BOUNDED_FROM = 6
"""In σ beyond its interval. From there that bound has taken over, and the far tail is slow to compute."""
_NEAR = 8
"""In σ, beyond one step. A reading that is further from the value is no part of the noise."""
_SETTLING = 8
"""Readings within which the good ones are expected to have outvoted an early outlier."""


class _Moments(NamedTuple):
    """For each quantity and σ: its probability, and the mean and variance of μ."""

    weight: Array
    mean: Array
    variance: Array

    def expected(self, of_each_sigma: Array) -> Array:
        return (self.weight * of_each_sigma).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Tracker(Stored):
    """Readings in steps, one row for each quantity. Updating returns a new tracker."""

    memory: Memory
    stated: bool
    ratio: Array
    """Of shape (quantities, values of σ), as are ``centre`` and ``reach``."""
    centre: Array
    reach: Array
    log_likelihood: Array
    """With a further axis for the nodes."""
    cusum: Array
    """The statistics of the test for drift."""
    drifted: Array

    @classmethod
    def start(cls, n: int, ratio: Array | None, memory: Memory | None = None) -> Self:
        if ratio is None:
            ratios = np.tile(_UNKNOWN_RATIOS, (n, 1))
        else:
            ratios = np.outer(np.maximum(ratio, _LEAST_RATIO), _FACTORS.sigma)
        tracker = cls(
            memory=Memory.empty(n) if memory is None else memory,
            stated=ratio is not None,
            ratio=ratios,
            centre=np.zeros(ratios.shape),
            reach=_first_reach(ratios),
            log_likelihood=np.zeros((*ratios.shape, len(_NODES))),
            cusum=np.zeros((n, len(_SHIFTS))),
            drifted=np.zeros(n, dtype=bool),
        )
        if memory is None:
            return tracker
        return tracker._laid_anew(np.ones(ratios.shape, dtype=bool), memory.median[:, None])

    def target(self) -> Array:
        """Where the next threshold should be."""
        moments = self._moments()
        # The geometric mean, since a long tail in σ would throw the thresholds far out while they still search.
        ratio = np.exp(moments.expected(np.log(self.ratio)))
        side = _PROBES[self.memory.count.astype(int) % len(_PROBES)]
        n_sigmas = _PROBE_IF_STATED if self.stated else _PROBE_IF_UNKNOWN
        return moments.expected(moments.mean) + side * n_sigmas * ratio

    def updated(self, reading: Array, below: Array, above: Array) -> Self:
        """Take one reading of each quantity, NaN if missing, with the converter's number of codes on each side."""
        present = ~np.isnan(reading)
        filled = np.nan_to_num(reading)
        count = self.memory.count + present
        side = (above == 0).astype(np.int8) - (below == 0)
        before = self._moments()
        location = before.expected(before.mean)
        room = 1 + _NEAR * before.expected(self.ratio)

        threshold = _nearest_threshold(filled, location, below, above)
        cusum = self._next_cusum(before, threshold, filled > threshold, present & (count > _SETTLING))
        terms = _log_terms(filled[:, None], side[:, None], self.centre, self.reach, self.ratio)
        terms[~present] = 0
        tracker = replace(
            self,
            memory=self.memory.added(reading, side, near=(location - room, location + room)),
            log_likelihood=self.log_likelihood + terms,
            cusum=cusum,
            drifted=self.drifted | _has_moved(cusum, count),
        )
        tracker = tracker._recentred(location, before.weight, present, count)
        log_weight, _ = tracker._posterior()
        return tracker._followed(log_weight > -_OUT_OF_PLAY)

    def shifted(self, by: Array) -> Self:
        """About a new origin."""
        memory = replace(self.memory, points=self.memory.points - by[:, None])
        return replace(self, memory=memory, centre=self.centre - by[:, None])

    def _posterior(self) -> tuple[Array, Array]:
        """The log-probability of each σ, from the best; and the probability of each node in its slice."""
        top = self.log_likelihood.max(axis=2)
        density = np.exp(np.maximum(self.log_likelihood - top[..., None], _NEGLIGIBLE_LOG))
        mass = density.sum(axis=2)
        log_prior = np.log(_FACTORS.weights) if self.stated else _CAUTION * log_noise_prior(self.ratio[0])
        log_weight = top + np.log(mass * self.reach) + log_prior
        return log_weight - log_weight.max(axis=1, keepdims=True), density / mass[..., None]

    def _moments(self) -> _Moments:
        log_weight, of_nodes = self._posterior()
        weight = np.exp(log_weight)
        weight /= weight.sum(axis=1, keepdims=True)
        mean = of_nodes @ _NODES
        variance = of_nodes @ _NODES**2 - mean**2
        return _Moments(weight, self.centre + self.reach * mean, self.reach**2 * variance)

    def _next_cusum(self, before: _Moments, threshold: Array, was_above: Array, is_tested: Array) -> Array:
        spread = np.sqrt(before.variance.clip(0) + self.ratio**2)
        chance_above = before.expected(ndtr((before.mean - threshold[:, None]) / spread))
        # If the greatest σ is the likeliest, the true one may be greater still, and that chance is not to be trusted.
        sigma_is_in_view = self.stated | (before.weight[:, -1] < 0.5)
        counts = is_tested & sigma_is_in_view
        gain = np.where(counts[:, None], _log_likelihood_ratios(was_above, chance_above), 0)
        return np.maximum(self.cusum + gain, 0)

    def _recentred(self, location: Array, weight: Array, present: Array, count: Array) -> Self:
        """A slice that began on an outlier is brought to the median. All are laid anew whenever the count doubles."""
        has_doubled = present & (np.log2(np.maximum(count, 1)) % 1 == 0)
        median = self.memory.median[:, None]
        is_far = np.abs(median - self.centre) > 1 + _NEAR * self.ratio + self.reach
        all_are_checked = has_doubled | (count < _SETTLING)
        is_lost = is_far & ((weight > _IN_PLAY) | all_are_checked[:, None])

        all_are_renewed = has_doubled & (count >= 2 * _SETTLING)
        anew = is_lost | all_are_renewed[:, None]
        if not anew.any():
            return self
        return self._laid_anew(anew, np.where(is_lost, median, location[:, None]))

    def _laid_anew(self, chosen: Array, location: Array) -> Self:
        centre = np.where(chosen, location, self.centre)
        reach = np.where(chosen, _first_reach(self.ratio), self.reach)
        log_likelihood = self.log_likelihood.copy()
        log_likelihood[chosen] = self._from_memory(np.nonzero(chosen), centre, reach)
        return replace(self, centre=centre, reach=reach, log_likelihood=log_likelihood)._followed(chosen)

    def _followed(self, chosen: Array) -> Self:
        """Move each chosen slice until its mass neither spills over an end nor fills too little of it."""
        centre = self.centre.copy()
        reach = self.reach.copy()
        log_likelihood = self.log_likelihood.copy()
        slices = np.nonzero(chosen)
        for _ in range(_MOST_MOVES):
            moves, shift, factor = _next_move(log_likelihood[slices], reach[slices], self.ratio[slices])
            if not moves.any():
                break
            slices = tuple(index[moves] for index in slices)
            centre[slices] += reach[slices] * shift[moves]
            reach[slices] *= factor[moves]
            log_likelihood[slices] = self._from_memory(slices, centre, reach)
        return replace(self, centre=centre, reach=reach, log_likelihood=log_likelihood)

    def _from_memory(self, slices: tuple[Array, ...], centre: Array, reach: Array) -> Array:
        """The log-likelihood at the nodes of some slices, given by their quantities and their places among its σ."""
        quantity, which = slices
        total = np.empty((len(quantity), len(_NODES)))
        used = slice(np.count_nonzero(self.memory.weights.any(axis=0)))
        for start in range(0, len(quantity), _SLICES_AT_ONCE):
            part = slice(start, start + _SLICES_AT_ONCE)
            memory = self.memory.select(quantity[part])
            at = quantity[part, None], which[part, None]
            terms = _log_terms(memory.points[:, used], memory.sides[:, used], centre[at], reach[at], self.ratio[at])
            total[part] = np.einsum("ij,ijk->ik", memory.weights[:, used], terms)
        return total


def _first_reach(ratio: Array) -> Array:
    return _FIRST_STEPS + _FIRST_SIGMAS * ratio


def _next_move(log_likelihood: Array, reach: Array, ratio: Array) -> tuple[Array, Array, Array]:
    """For each slice: whether it must move; how far, in its reach; and the factor on that reach."""
    holds_mass = log_likelihood > log_likelihood.max(axis=1, keepdims=True) - _DEPTH
    first = holds_mass.argmax(axis=1)
    last = len(_NODES) - 1 - holds_mass[:, ::-1].argmax(axis=1)
    # The mass may run on as far as the next node on each side.
    n_cells = last - first + 2

    spills = (holds_mass[:, 0] | holds_mass[:, -1]) & (reach < 1 + _MOST_SIGMAS * ratio)
    is_too_empty = (n_cells < _LEAST_FILL * len(_NODES)) & (reach > _LEAST_REACH)
    factor = np.where(spills, _GROWTH, _MARGIN * n_cells / (len(_NODES) - 1))
    return spills | is_too_empty, 0.5 * (_NODES[first] + _NODES[last]), factor


def _log_terms(reading: Array, side: Array, centre: Array, reach: Array, ratio: Array) -> Array:
    """Each reading's log-probability, along a new last axis for the nodes."""
    residual = (reading - centre)[..., None] - reach[..., None] * _NODES
    farthest = (0.5 + _BOUNDED_FROM * ratio)[..., None]
    clipped = np.clip(residual, -farthest, farthest)
    return np.maximum(log_probability(clipped, _bounds_of(side[..., None]), ratio[..., None]), _LOG_OUTLIER)


# The estimate: the posterior of a constant, from the points in the memory.

_SURE = 0.95
_DOUBTED = (1 - _SURE) * _FACTORS.sigma[0] + _SURE * _FACTORS.sigma[1]
"""The posterior mean of the factor on a stated σ, once the next larger one is that likely."""


def summarise_loop(
    tracker: Tracker, rows: Array, code_changed: Array, origin: Origin, instrument: Instrument, confidence: float
) -> Fields:
    """For the quantities ``rows``, which have readings."""
    every = tracker.memory.select(rows).levels()
    has_moved = tracker.drifted[rows]
    screening = screen(every, level_gap=np.zeros(len(rows)))
    steady = every.within(*screening.good)
    # After a jump neither side is an outlier.
    good = every.where(steady | has_moved[:, None])
    outliers = Outliers.of(np.array([good.least, good.greatest]), screening.populations, every.count - good.count)
    codes = _codes(every, steady, code_changed)

    stated = tracker.ratio[rows, 0] if tracker.stated else np.full(len(rows), np.nan)
    answer = _integrate(good, stated, confidence)
    doubts_sigma = answer.sigma > _DOUBTED * stated
    answer = _allowing_for_rails(answer, codes, origin, instrument, tracker.stated)

    def without_sigma(chosen: Array) -> Answer:
        return _integrate(good.select(chosen), np.full(len(chosen), np.nan), confidence)

    fit = Fit(
        answer=replace(answer, sigma=stated) if tracker.stated else answer,
        confidence=confidence,
        origin=origin,
        instrument=replace(instrument, sigma=stated * origin.delta),
        without_sigma=without_sigma,
        doubts_sigma=doubts_sigma,
        every=every,
        as_read=good,
        spacing=measure_spacing(good),
        good=good,
        codes=codes,
        outliers=outliers,
        drift=np.where(has_moved, Drift.MOVED, Drift.NONE),
    )
    return estimate_fields(fit)


def _codes(every: Levels, among: Array, code_changed: Array) -> Levels:
    """The dither is within half a step, so a point's code is the nearest whole step."""
    codes = np.where(code_changed[:, None], np.round(every.values), 0)
    return levels_of(Series(steps=codes, weights=every.weights, bounds=None, dither=None), among)


def _allowing_for_rails(answer: Answer, codes: Levels, origin: Origin, instrument: Instrument, stated: bool) -> Answer:
    """No threshold gets past a rail, so a value beyond it is seen from one threshold only, as by two plain levels."""
    as_logged = origin.position(answer.location - instrument.truncation)
    beyond_a_rail = (as_logged < instrument.low) | (as_logged > instrument.high)
    pinned = beyond_a_rail & (codes.size <= 2)
    if not stated:
        # With no noise at all, the value would be at that last threshold.
        last = origin.steps(np.clip(as_logged, instrument.low, instrument.high)) + instrument.truncation
        answer = answer.covering(pinned, last, last)
    return replace(answer, unbounded=answer.unbounded | pinned)


def _integrate(levels: Levels, ratio: Array, confidence: float) -> Answer:
    """The tables are laid out for dither that covers the step, which a loop's does not."""
    factors = None if np.isnan(ratio).any() else _FACTORS
    return replace(Answer.blank(len(levels)), **by_quadrature(levels, None, ratio, factors, confidence))
