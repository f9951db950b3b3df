"""One pulse on a level floor: outliers that leave no gap, and may be most of the readings. Lengths are in steps.

Over a gate of length L, the density of a column's n readings is

    k·N(y | μ, s²) + b,

for k good ones, and b of background in each step. Expectation maximisation fits it, from the densest window. The
likelihood of a reading is then P(y | μ, σ) + c, with c = b/k. Readings that adjoin the Gaussian at over twice the
floor's density, and are too many to be chance, are the noise's own tail. The model needs two kinds of evidence.

The pulse stands out. Over one level density, a window of length w with j readings gains

    G = j·log(j/w) + (n − j)·log((n − j)/(L − w)) − n·log(n/L).

With d distinct readings there are d²/2 windows, so the best must gain log(d²/2α), and four times as much as the next.

The floor is flat. With the pulse cut out, its m readings lie at the shares u of its length. Were they level, they would
fit a uniform better than a Gaussian by D = ½·log(2πe/12) each. From that goes the greater of two misfits:

    as a hump      ½·m·log(1/(12·var u)),
    of any shape   χ² = (2/m)·Σₕ (Σ cos(π·h·u))², for h = 1 … 4, less its 95% point unless it may be a tail.

A noise seldom keeps a share p of its readings in a part 1/W of its range. So the log-odds for a floor are

    m·D − misfit + (½ + κ·max(2p − 1, 0))·log(W/W₀) + 3·max(log(W/W₁), 0),

of which the prior gives at most twice the log(1/α) that they must reach.

A frame is judged as one column, which has each reading's distance from the peak of its own column.

References
----------
Box and Tiao (1968), "A Bayesian approach to some outlier problems".
Kulldorff (1997), "A spatial scan statistic".
Müller and Sawitzki (1991), "Excess mass estimates and tests for multimodality".
Neyman (1937), "'Smooth test' for goodness of fit".
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri, gammainc, ndtr, ndtri, xlogy

from skdither._outliers.gaps import FALSE_ALARM, LIKE_SIZE
from skdither._readings import GOLDEN, Levels, Rows, between
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# The gate.
_N_WILD, _WILD_SHARE, _MOST_WILD = 2, 0.05, 0.25
"""Of the distinct steps at each end, so many and that share more may be strays, but no more than a quarter."""
_STRAY_GAP, _STRAY_SPACINGS = 0.3, 20.0
"""The gap before a stray is that part of the gate, and so many of its spacings, most of which may be the pulse's."""

# The fit.
_FIRST_CONTRAST, _TOP = 1.5, 0.9
"""Times the mean density of the gate, and of its densest window: where the search for a pulse starts, and ends."""
_N_ROUNDS = 10
"""Of expectation maximisation. They bring a pulse's centre within a fraction of its standard error."""
_LEAST_VARIANCE = 0.15
"""A narrower Gaussian, sampled at whole steps, no longer sums to one."""
_BEYOND_INLIERS = 0.1
"""So many good readings are expected beyond each end of the inliers, unless the floor hides them."""
_FADED = 0.3
"""Of the floor's density. Where the pulse adds less, it hardly makes the floor uneven."""
_LEAST_DEVIATIONS, _NEXT_LEVEL = 2, 1.01
"""The inliers always reach so far, and to the levels beside their centre."""
_DITHERED, _SHARP_END = 30, 0.15
"""So many distinct, quiet inliers are dithered, and their outermost three lie within that length."""
_OVER_FLOOR = 2
"""Where readings are so many times as dense as the floor, half of them are good."""
_TAIL_REACH, _TAIL_BY_CHANCE = 2.0, 0.001
"""A tail is sought within so many σ of the inliers. A false one lets the floor in as noise, so it must be clear."""
_SAG = 2.0
"""In readings. A tail thins out steadily, so past a stretch that falls so far short, a clump is the floor's own."""
_LIT = 1.0
"""Counts in each bin. A histogram with so full a floor is of light, and its tail is of the timer's own making."""

# The evidence.
_OVER_THE_NEXT = 4.0
"""In gain. The turns of a hum, uneven codes and lumps are each nearly matched by another."""
_OVER_THE_NEXT_IN_A_FRAME = 2.0
"""The same for the sum over many columns, which chance hardly moves. Flat noise gives about 1.5."""
_FLANKED = 0.6
"""Of a pulse's length. One whose middle lies so far inside the gate has floor on both sides."""
_TOWERS = 8.0
"""Times the floor's density. The turns of a hum end its range, and rise less."""
_WIDEST_CODE = 1.5
"""In steps more than usual. A pulse with fewer readings than so much floor has may be only a wide code."""
FEWEST_ON_FLOOR = 3
"""Distinct steps. Fewer cannot show a floor, and are left to the test of gaps."""
_N_COSINES = 4
"""They show a slope, a hump, a hollow and a broad lump."""
_CHI_SQUARE_BY_CHANCE = chdtri(_N_COSINES, 0.05)
_LONGEST_TAIL = 6.0
"""In lengths of the pulse. A shorter floor on one side of it is too like a skewed noise to be let off that much."""
_MISFIT_IF_LIT = 1 / 3
"""Of that χ². A real timer's floor may fall to a third along the gate."""
_LEVEL_GAIN = 0.5 * (1 + np.log(2 * np.pi / 12))
"""D."""
_WIDTH_POWER, _USUAL_WIDTH = 10.0, 1.6
"""κ, and W₀, which is about what the outermost readings of a long-tailed noise give."""
_TELLING_WIDTH, _TELLING_IF_QUIET, _QUIET = 4.0, 10.0, 0.7
"""W₁, beyond which even a minority of the readings is a pulse. One of a lesser deviation may be a sticky code."""

_ALMOST_HALF = 0.4999
"""From a window's end to its outermost reading, less what rounding could lose."""
_CLASS_WIDTH = 0.1
"""In log c. No column's readings show c to a tenth, and a finer class would need more tables."""


@dataclass(frozen=True)
class Cluster(Rows):
    """Readings that belong together."""

    count: Array
    centre: Array
    deviation: Array
    """With the rounding."""

    @property
    def height(self) -> Array:
        """In readings for each step, if they are Gaussian."""
        return self.count / (np.sqrt(2 * np.pi) * self.deviation)


@dataclass(frozen=True)
class Background(Rows):
    """What the integrators need: c, and where to look for the pulse."""

    log_background: Array
    low: Array
    high: Array
    """The ends of the inliers, which are the readings that are not obviously outliers."""
    good: Cluster

    @property
    def log_class(self) -> Array:
        """log c, rounded so that columns can share a table."""
        return np.round(self.log_background / _CLASS_WIDTH) * _CLASS_WIDTH

    def inliers(self, levels: Levels) -> Array:
        return levels.within(self.low, self.high)


@dataclass(frozen=True)
class Window(Rows):
    """From half a step below its least reading to half a step above its greatest."""

    low: Array
    high: Array
    count: Array

    @property
    def length(self) -> Array:
        """Beside a huge error code a step is lost in rounding, so it is put back."""
        return np.maximum(self.high - self.low, 1)

    @property
    def density(self) -> Array:
        return self.count / self.length

    @property
    def middle(self) -> Array:
        return 0.5 * (self.low + self.high)

    def length_outside(self, inner: "Window") -> Array:
        """With a step more, so that it is never zero."""
        return np.maximum(self.length - inner.length, 0) + 1

    def inset(self, position: Array) -> Array:
        """From the nearer end."""
        return np.minimum(position - self.low, self.high - position)


@dataclass(frozen=True)
class Pulse(Rows):
    """The fit to each column, and the evidence for it."""

    gate: Window
    gaussian: Cluster
    inliers: Window
    whole: Window
    """The inliers, and what adjoins them too densely."""
    has_tail: Array
    """Whether that is more than chance."""
    floor: Window
    """The gate with the pulse cut out, and any second one."""
    stands_out: Array
    log_odds: Array
    """That the floor is flat."""
    second: Array
    """Where another pulse of like size stands, or NaN."""

    @property
    def density(self) -> Array:
        """b. Half a reading is added, so that it is never zero."""
        return (self.floor.count + 0.5) / (self.floor.length + 1)

    def is_believed(self, rate: float = FALSE_ALARM) -> Array:
        return self.stands_out & (self.log_odds > -np.log(rate))

    def on(self, log_background: Array) -> Background:
        return Background(
            log_background, self.inliers.low + _ALMOST_HALF, self.inliers.high - _ALMOST_HALF, self.gaussian
        )


@dataclass(frozen=True)
class _Gated(Rows):
    """Each column's points in rising order. Those outside its gate have no weight."""

    values: Array
    weights: Array
    gate: Window

    @classmethod
    def of(cls, levels: Levels, low: Array, high: Array) -> Self:
        weights = levels.weights * levels.within(low, high)
        values = np.maximum.accumulate(levels.values, axis=1).clip(low[:, None], high[:, None])
        return cls(values, weights, Window(low, high, weights.sum(axis=1)))

    def between(self, low: Array, high: Array) -> Array:
        return between(self.values, low, high, self.weights > 0)

    def distance_from(self, position: Array) -> Array:
        """Of each point; infinite for those with no weight."""
        return np.where(self.weights > 0, np.abs(self.values - position[:, None]), np.inf)

    def window(self, among: Array) -> Window:
        """That of the points ``among``, which follow one another."""
        rows = np.arange(len(among))
        least = self.values[rows, among.argmax(axis=1)]
        greatest = self.values[rows, -1 - among[:, ::-1].argmax(axis=1)]
        return Window(least - 0.5, greatest + 0.5, np.einsum("ij,ij->i", self.weights, among))

    def without(self, low: Array, high: Array) -> Self:
        """With that stretch cut out, so that its two sides meet."""
        low, high = np.clip([low, high], self.gate.low, self.gate.high)
        weights = self.weights * ~self.between(low, high)
        values = self.values - (self.values.clip(low[:, None], high[:, None]) - low[:, None])
        return type(self)(values, weights, Window(self.gate.low, self.gate.high - (high - low), weights.sum(axis=1)))

    def excess(self, density: Array) -> tuple[Array, Array]:
        """The running count less what that density gives, before and after each point's step."""
        charge = density[:, None] * (self.values - self.gate.low[:, None])
        through = np.cumsum(self.weights, axis=1) - charge
        half_step = 0.5 * density[:, None]
        return through - self.weights + half_step, through - half_step

    @property
    def n_steps(self) -> Array:
        """The distinct ones that have readings."""
        return _starts_a_step(self.values, self.weights > 0).sum(axis=1)


def gate_of(levels: Levels) -> tuple[Array, Array]:
    """The range of ordinary levels, less the few at each end that a wide gap parts from it, such as error codes."""
    rank = np.cumsum(_starts_a_step(levels.values, levels.present), axis=1)
    n_steps = rank[:, -1:]
    n_wild = np.floor(np.minimum(_N_WILD + _WILD_SHARE * n_steps, np.maximum(_MOST_WILD * n_steps, 1)))
    low, high = levels.extremes(levels.present & (rank > n_wild) & (rank <= n_steps - n_wild))
    median = levels.median
    low, high = np.minimum(low, median), np.maximum(high, median)
    n_inside = np.maximum(n_steps - 2 * n_wild, 1)[:, 0]
    widest = (high - low + 1) * np.maximum(_STRAY_GAP, _STRAY_SPACINGS / n_inside)

    is_wide = np.diff(levels.values, axis=1) > widest[:, None]
    before, after = levels.values[:, :-1], levels.values[:, 1:]
    low = np.max(after, axis=1, where=is_wide & (after <= low[:, None]), initial=-np.inf)
    high = np.min(before, axis=1, where=is_wide & (before >= high[:, None]), initial=np.inf)
    return np.maximum(low, levels.least) - 0.5, np.minimum(high, levels.greatest) + 0.5


def _starts_a_step(values: Array, present: Array) -> Array:
    steps = np.maximum.accumulate(np.where(present, np.rint(values), -np.inf), axis=1)
    return np.column_stack([present[:, 0], steps[:, 1:] > steps[:, :-1]])


def find_pulse(levels: Levels, low: Array, high: Array, histogram: bool = False) -> Pulse:
    """Among ordinary levels, in a gate. ``histogram`` says whether they came with counts."""
    every = _Gated.of(levels, low, high)
    densest, gain = _densest(every)
    gaussian = _fit(every, _top(every, densest))
    inliers = _inliers(every, gaussian, floor=np.maximum(every.gate.count - gaussian.count, 0.5) / every.gate.length)
    has_tail = _has_tail(every, gaussian, inliers)
    whole = inliers
    if has_tail.any():
        whole = inliers.with_rows(has_tail, _with_tail(every.select(has_tail), inliers.select(has_tail)))

    least_gain = np.log(0.5 * levels.size**2 / FALSE_ALARM)
    floor, stands_out, second = _beside(every, gaussian, whole, gain, least_gain)
    by_chance = 2 * np.sqrt(floor.gate.density * inliers.length)
    stands_out &= gaussian.count > _WIDEST_CODE * floor.gate.density + by_chance
    is_lit = histogram & (floor.gate.density > _LIT)
    may_be_tail = ~_is_flanked(every.gate, whole) & (every.gate.length < _LONGEST_TAIL * whole.length)
    log_odds = _log_likelihood_ratio(floor, is_lit, may_be_tail) + _log_prior_odds(every.gate, gaussian, whole)

    pulse = Pulse(every.gate, gaussian, inliers, whole, has_tail, floor.gate, stands_out, log_odds, second)
    return _without_tails(every, pulse, has_tail & is_lit)


# The fit.


def _densest(points: _Gated) -> tuple[Window, Array]:
    """The window with the most gain G, and that gain."""
    gate = points.gate
    first = _most_excess(points, _FIRST_CONTRAST * gate.density)
    return _likeliest(points, first.density, (gate.count - first.count) / gate.length_outside(first))


def _likeliest(points: _Gated, inside: Array, outside: Array) -> tuple[Window, Array]:
    """For those two densities, it is the window with the most excess over their logarithmic mean. Also its gain."""
    gate = points.gate
    outside = outside + 0.5 / gate.length
    contrast = np.maximum(inside / outside, 1.001)
    window = _most_excess(points, outside * (contrast - 1) / np.log(contrast))

    # One reading only places the window, and is no evidence for it.
    count = np.maximum(window.count - 1, 0)
    total = np.maximum(gate.count - 1, 1e-9)
    part = np.minimum(window.length / gate.length, 1 - 1e-9)
    others = np.maximum(total - count, 0)
    gain = xlogy(count, count / (total * part)) + xlogy(others, others / (total * (1 - part)))
    return window, np.where(count > total * part, gain, 0)


def _most_excess(points: _Gated, density: Array) -> Window:
    """The window whose count most exceeds what that density gives."""
    before, after = points.excess(density)
    lowest_so_far = np.minimum.accumulate(before, axis=1)
    rows = np.arange(len(density))
    last = (after - lowest_so_far).argmax(axis=1)
    first = (before == lowest_so_far[rows, last, None]).argmax(axis=1)
    places = np.arange(before.shape[1])
    return points.window((places >= first[:, None]) & (places <= last[:, None]))


def _top(points: _Gated, densest: Window) -> Window:
    """The part of a pulse that is about as dense as its mean, or more. Of two that share a window, that is one."""
    return _most_excess(points, _TOP * densest.density)


def _fit(points: _Gated, start: Window) -> Cluster:
    """The Gaussian, by expectation maximisation."""
    gate = points.gate
    # In lengths of the first window, single precision is enough, and quicker.
    offsets = ((points.values - start.middle[:, None]) / start.length[:, None]).clip(-1e6, 1e6).astype(np.float32)
    weights = points.weights.astype(np.float32)
    count = np.maximum(start.count, 1e-9)
    mean = np.zeros(len(count))
    deviation = np.full(len(count), 0.5)
    for _ in range(_N_ROUNDS):
        # Half a reading is always left to the floor, so that it can grow again.
        floor = np.maximum(gate.count - count, 0.5) * start.length / gate.length
        z = (offsets - _single(mean)) / _single(deviation)
        squares = z**2
        # Both densities are over that at the pulse's top. Smaller exponentials would be slow.
        of_pulse = np.exp(-0.5 * np.minimum(squares, 80))
        of_floor = _single(np.maximum(floor * np.sqrt(2 * np.pi) * deviation / count, 1e-12))
        good = weights * of_pulse / (of_pulse + of_floor)

        count = np.maximum(good.sum(axis=1, dtype=float), 1e-9)
        shift = np.einsum("ij,ij->i", good, z) / count
        variance = np.einsum("ij,ij->i", good, squares) / count - shift**2
        mean = mean + shift * deviation
        deviation = np.sqrt(np.maximum(variance * deviation**2, _LEAST_VARIANCE / start.length**2))
    return Cluster(count, start.middle + mean * start.length, deviation * start.length)


def _single(of_each_column: Array) -> Array:
    return of_each_column.astype(np.float32)[:, None]


def _inliers(points: _Gated, gaussian: Cluster, floor: Array | float) -> Window:
    """As far as the Gaussian shows on a ``floor`` of that density, or is likely to have a reading."""
    above_floor = np.sqrt(2 * np.log(np.maximum(gaussian.height / (_FADED * floor + 1e-100), 1)))
    likely = -ndtri(_BEYOND_INLIERS / np.maximum(gaussian.count, 1))
    n_deviations = np.maximum(np.minimum(above_floor, likely), _LEAST_DEVIATIONS)

    distance = points.distance_from(gaussian.centre)
    reach = np.maximum(np.maximum(n_deviations * gaussian.deviation, _NEXT_LEVEL), distance.min(axis=1))
    within = distance <= reach[:, None]
    # Quiet dithered readings end sharply, well short of that. A stray among them would spoil the choice of a table.
    rows = np.flatnonzero((gaussian.deviation**2 < 1.01 * _LEAST_VARIANCE) & (within.sum(axis=1) > _DITHERED))
    if len(rows):
        third_furthest = np.partition(np.where(within[rows], distance[rows], 0), -3, axis=1)[:, -3]
        within[rows] &= distance[rows] <= third_furthest[:, None] + _SHARP_END
    return points.window(within)


def _has_tail(points: _Gated, gaussian: Cluster, inliers: Window) -> Array:
    """Whether the readings beside the inliers, on either side, are twice what the floor gives, and more than chance."""
    gate = points.gate
    noise = np.sqrt(np.maximum(gaussian.deviation**2 - _LEAST_VARIANCE, 0))
    below = np.maximum(inliers.low - _TAIL_REACH * noise, gate.low), inliers.low
    above = inliers.high, np.minimum(inliers.high + _TAIL_REACH * noise, gate.high)
    density = (gate.count - inliers.count + 0.5) / gate.length_outside(inliers)
    found = np.zeros(len(noise), dtype=bool)
    for low, high in (below, above):
        count = np.einsum("ij,ij->i", points.weights, points.between(low, high))
        of_floor = density * np.maximum(high - low, 1)
        of_gaussian = gaussian.count * np.ptp(ndtr(([low, high] - gaussian.centre) / gaussian.deviation), axis=0)
        chance = gammainc(count + 1e-9, of_floor + of_gaussian)
        found |= (count > _OVER_FLOOR * of_floor + of_gaussian) & (chance < _TAIL_BY_CHANCE)
    return found


def _with_tail(points: _Gated, inliers: Window) -> Window:
    """The stretch about the ``inliers`` whose count most exceeds twice that of the floor."""
    gate = points.gate
    whole = inliers
    # The first walk is against a floor that the tail itself has raised.
    for _ in range(2):
        # A few readings show its density only roughly, so two standard errors are added. That of √count is ½.
        most = (np.sqrt(np.maximum(gate.count - whole.count, 0)) + 1) ** 2 / gate.length_outside(whole)
        before, after = points.excess(_OVER_FLOOR * most)
        # The walk downwards is the walk upwards in a mirror.
        high = _end_of_tail(points.values, before, after, inliers.high - 1)
        low = -_end_of_tail(-points.values[:, ::-1], -after[:, ::-1], -before[:, ::-1], -inliers.low - 1)
        whole = points.window(points.between(np.minimum(low, inliers.low), np.maximum(high, inliers.high)))
    return whole


def _end_of_tail(values: Array, before: Array, after: Array, start: Array) -> Array:
    """The point with the most excess, walking up from the ``start`` until that has sagged."""
    score = np.where(values >= start[:, None], after, -np.inf)
    sagged = before[:, 1:] < np.maximum.accumulate(score, axis=1)[:, :-1] - _SAG
    score[:, 1:][np.logical_or.accumulate(sagged, axis=1)] = -np.inf
    return values[np.arange(len(values)), score.argmax(axis=1)]


def _without_tails(points: _Gated, pulse: Pulse, echoes: Array) -> Pulse:
    """A photon timer's tail says nothing of the distance. So it counts as floor, and the peak is fitted again on it."""
    if not echoes.any():
        return pulse
    lit = points.select(echoes)
    whole = pulse.whole.select(echoes)
    near = _Gated(lit.values, lit.weights * lit.between(whole.low, whole.high), whole)
    peak = _fit(near, _top(near, _densest(near)[0]))
    return replace(
        pulse,
        gaussian=pulse.gaussian.with_rows(echoes, peak),
        inliers=pulse.inliers.with_rows(echoes, _inliers(lit, peak, floor=0.0)),
        has_tail=pulse.has_tail & ~echoes,
        # The floor is then at least as dense as the tail's end.
        floor=replace(pulse.floor, count=pulse.floor.count * np.where(echoes, _OVER_FLOOR, 1)),
    )


# The evidence.


def _beside(
    every: _Gated, gaussian: Cluster, pulse: Window, gain: Array, least_gain: Array
) -> tuple[_Gated, Array, Array]:
    """The floor; whether the ``pulse`` stands out of it, alone or with a second; and where one of like size is."""
    floor = every.without(pulse.low, pulse.high)
    other, other_gain = _densest(floor)
    other_middle = other.middle + np.where(other.middle > pulse.low, pulse.length, 0)
    # A broader lump, or one that adjoins the pulse, is a part of the same noise.
    is_apart = (np.abs(other.middle - pulse.low) > other.length) & (other.length < 2 * pulse.length)
    has_second = is_apart & (other_gain > least_gain)

    # A pulse that ends the gate has more to prove, and so has one whose second does.
    is_flanked = _is_flanked(every.gate, pulse)
    other_is_flanked = every.gate.inset(other_middle) > _FLANKED * pulse.length + other.length
    are_flanked = is_flanked & (other_is_flanked | ~has_second)
    # Among lumps the densest window may take in several, so one as dense as the pulse is sought too.
    next_gain = np.maximum(other_gain, _likeliest(floor, pulse.density, floor.gate.density)[1])
    needed = np.maximum(np.where(is_flanked, 1, 2) * least_gain, _OVER_THE_NEXT * next_gain)
    stands_out = (gain > needed) & (are_flanked | (gaussian.height > _TOWERS * floor.gate.density))

    second = np.full(len(gain), np.nan)
    rows = np.flatnonzero(has_second)
    if not len(rows):
        return floor, stands_out, second
    other = other.select(rows)
    # The densest window has only the middle of a pulse, and about half its height.
    rest = floor.select(rows).without(other.middle - other.length, other.middle + other.length)
    density = rest.gate.density
    other_towers = 2 * other.density > _TOWERS * density
    is_the_last = other_gain[rows] > _OVER_THE_NEXT * _densest(rest)[1]
    is_pair = are_flanked[rows] & other_towers & is_the_last
    stands_out[rows] |= is_pair

    n_first, n_second = (each.count - density * each.length for each in (pulse.select(rows), other))
    second[rows] = np.where(is_pair & (n_second > LIKE_SIZE * (n_first + n_second)), other_middle[rows], np.nan)
    return floor.with_rows(rows[is_the_last], rest.select(is_the_last)), stands_out, second


def _is_flanked(gate: Window, pulse: Window) -> Array:
    return np.asarray(gate.inset(pulse.middle) > _FLANKED * pulse.length)


def _log_likelihood_ratio(floor: _Gated, is_lit: Array, may_be_tail: Array) -> Array:
    """For a flat floor, against the flanks of a noise."""
    count = np.maximum(floor.gate.count, 2)
    length = floor.gate.length
    shares = ((floor.values - floor.gate.low[:, None]) / length[:, None]).astype(np.float32)

    def mean(of_each: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", floor.weights, of_each) / count)

    variance = mean(shares**2) - mean(shares) ** 2 + UNIFORM_VARIANCE / length**2
    # Few readings stop short of the floor's ends, by more than the half steps that the gate has added.
    variance_if_level = UNIFORM_VARIANCE * (1 + np.maximum(2 / (count - 1) - 1 / length, 0)) ** 2
    as_a_hump = 0.5 * count * np.log(variance_if_level / np.maximum(variance, 1e-12))

    chi_square = 2 * count * sum(mean(np.cos(np.pi * order * shares)) ** 2 for order in range(1, _N_COSINES + 1))
    by_chance = np.where(may_be_tail, 0, _CHI_SQUARE_BY_CHANCE)
    of_any_shape = np.maximum(chi_square - by_chance, 0) * np.where(is_lit, _MISFIT_IF_LIT, 1)
    misfit = np.maximum(as_a_hump, of_any_shape)
    return np.where(floor.n_steps >= FEWEST_ON_FLOOR, count * _LEVEL_GAIN - misfit, -np.inf)


def _log_prior_odds(gate: Window, gaussian: Cluster, pulse: Window) -> Array:
    # Each side counts for itself, since a pulse at one end may be a rail or the mode of a skewed noise.
    room = np.maximum([gaussian.centre - gate.low - 0.5, gate.high - 0.5 - gaussian.centre], 1e-3)
    width = 2 * np.sqrt(room.prod(axis=0)) / pulse.length
    majority = np.maximum(2 * gaussian.count / gate.count - 1, 0)
    log_odds = (0.5 + _WIDTH_POWER * majority) * np.log(width / _USUAL_WIDTH)
    telling_width = np.where(gaussian.deviation < _QUIET, _TELLING_IF_QUIET, _TELLING_WIDTH)
    log_odds += 3 * np.log(np.maximum(width / telling_width, 1))
    most = -2 * np.log(FALSE_ALARM)
    return np.asarray(np.clip(log_odds, -most, most))


# A frame.


def find_pulse_of_frame(levels: Levels, low: Array, high: Array, unit: Array) -> tuple[Pulse, Array]:
    """That of all the columns as one, and each one's count on the floor. ``unit`` scales their steps to the frame's.

    A reading is put on both sides of zero, by half the length of gate that is nearer its peak. Floors stay flat so.
    """
    points = _Gated.of(levels, low, high)
    densest, gain = _densest(points)
    top = _top(points, densest)
    # Of readings that all lie apart, any will do. Always to take the lowest would tilt the floor.
    rows = np.arange(len(levels))
    middle = np.where(top.count > 1, top.middle, points.values[rows, rows % levels.size])
    at_peak = rows, points.distance_from(middle).argmin(axis=1)
    peak = points.values[at_peak]
    # The peak's own reading would make a pulse of any noise.
    weights = points.weights.copy()
    weights[at_peak] = np.maximum(weights[at_peak] - 1, 0)

    # Each column takes its readings from another place in their steps, or levels would make the floor a comb.
    in_step = (rows * GOLDEN) % 1 - 0.5
    distance = np.abs(points.values + (in_step - peak)[:, None])
    nearer = np.minimum(distance, (peak - low)[:, None]) + np.minimum(distance, (high - peak)[:, None])
    places = np.round(0.5 * nearer * unit[:, None], 2)
    counted = weights > 0
    values, place_of = np.unique(np.r_[places[counted], -places[counted], 0], return_inverse=True)
    counts = np.bincount(place_of, np.r_[0.5 * np.tile(weights[counted], 2), 1])
    column = Levels(values[None], counts[None], np.array([len(values)]))
    end = np.clip(0.5 * np.median((high - low) * unit), column.greatest, column.greatest + 0.5)
    pulse = find_pulse(column, -end, end)

    # In that column the pulse is always flanked, wherever the peaks are in their gates.
    n_beside_peak = np.sum(weights, axis=1, where=places <= pulse.whole.high)
    inset = _median_of_the_clear(points.gate.inset(peak) * unit, n_beside_peak)
    is_no_hum = (inset > _FLANKED * pulse.whole.length) | (pulse.gaussian.height > _TOWERS * pulse.density)
    is_no_rail = inset > 1
    # Readings that clump, as held samples and uneven codes do, have a next peak that is nearly as good.
    _, next_gain = _densest(points.without(densest.low, densest.high))
    is_no_clump = gain.sum() > _OVER_THE_NEXT_IN_A_FRAME * next_gain.sum()
    stands_out = pulse.stands_out & is_no_hum & is_no_rail & is_no_clump
    return replace(pulse, stands_out=stands_out), weights.sum(axis=1) - n_beside_peak


def _median_of_the_clear(of_each_peak: Array, n_beside_peak: Array) -> Array:
    """A peak of few readings may be a chance clump, so it weighs little."""
    order = np.argsort(of_each_peak)
    through = np.cumsum(n_beside_peak[order] ** 3)
    return np.asarray(of_each_peak[order[np.searchsorted(through, 0.5 * through[-1])]])
