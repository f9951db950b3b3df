"""The test of gaps: a few readings are outliers only if an empty gap parts them from the rest. Lengths are in steps.

A gap must be wide in two ways.

Against the body, which is all the readings that are nearer the median than the gap is: it must be a quarter of their
extent. If the body is a row of lumps, as when levels carry a little jitter, their spacing counts as that of the levels.

Against the tail, of which we assume only that it falls at least exponentially. Beyond any point such a tail is
exponential again, so the k outermost readings inside the gap show its scale s. On levels a unit u apart it is
geometric. With its ratio integrated out, the chance that the next reading lies g further out than one unit is

    B(1 + (k·s + g)/u, k) / B(1 + k·s/u, k),

which tends to Fisher's F, (1 + g/(k·s))^(−k), as u → 0. A stated σ bounds it by 2·Φ(−g/σ). A gap is real if that chance
is below the rate of false alarms. The more readings lie just beyond it, the wider it must be, since they may be another
part of the noise. With over a third of them there, it parts two populations.

References
----------
Rényi (1953), "On the theory of order statistics".
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, ndtr, ndtri

from skdither._outliers import error_codes
from skdither._readings import UNDER_TWO_STEPS, Levels, Rows, group_max
from skdither._types import Array

FALSE_ALARM = 0.005
"""The chance that an exponential tail loses its outermost reading. A Gaussian one does so less often."""
LIKE_SIZE = 1 / 3
"""The share that the lesser of two populations exceeds."""
_DOUBT = 0.05
"""No gap is real that the tail would cross so often, however many readings lie beyond it."""
_SCALES_IN_DOUBT = -np.log(_DOUBT)
_SIGMAS_IN_DOUBT = -ndtri(0.5 * _DOUBT)
"""How far an exponential and a Gaussian tail reach with that chance."""
_LEAST_WIDTH = 0.25
"""Of the body's extent beyond one step. No narrower gap counts for anything. At this width the body asks about as
much of a gap as a Gaussian tail does, so a greater one would keep more near spikes."""
_FAR = 19.0
"""In deviations of the body, or spacings of its levels. Readings so far off are no part of the noise."""
_RARE = 0.15
"""A greater share of the readings may be another state of the value, so it must be further off in proportion."""
_CROWD_REACH = 30.0
"""In tail scales plus a step. A nearer crowd must lie further out than a lone reading, by its share of this."""
_CROWD_OVER_ROOT = 3
"""A crowd has over √K/3 readings, since more spikes fall together by chance in a longer log."""
_LEAST_SPACINGS = 6.0
"""Of the middle readings. Narrower gaps are too likely to be worth the test."""
_MIDDLE_SHARE = 0.1
"""Of the readings. Their spacing is taken over so many on each side of the median, and the denser side counts."""
_LEAST_RATIO = 1e-3
"""Is added to a stated σ, which may be zero."""
FEWEST_READINGS = 3
"""Of two, neither can be called the outlier."""
_NO_OUTLIER, _AGREES_WITH_SIGMA = 6.0, 8.0
"""In stated σ, beyond one step: a range that holds no outlier, and the widest that agrees with that σ."""
FEWEST_IN_TAIL = 3
MOST_IN_TAIL = 20
"""With so many readings, a gap must be only 15% wider than if the tail's scale were known."""

_ALMOST = 1 - 1e-9
"""Stopping this short of a reading treats the two directions alike."""
_LUMP_DEPTH = 1 / 3
"""Of a gap's width. A lump has its first readings so near the gap, and scattered spikes seldom do."""
_LIKE_DEPTH = 3.0
"""Times the extent of the lump inside a gap: the most that a like lump beyond it may take up."""
_FEWEST_IN_LUMP, _LEAST_SHARE_IN_LUMP = 2, 0.003
_SHARE_OF_BODY, _FEWEST_OF_BODY = 0.1, 6
"""Lumps that together hold more readings than both are the body's own. Fewer may be spikes that fell together."""
_LIKE_WIDTHS, _EVEN_WIDTHS = 4.0, 1.25
"""The factors within which two gaps are alike. Single values must be evenly spaced, or they may be error codes."""


@dataclass(frozen=True)
class Gaps(Rows):
    """The real gaps. Each has the minority of its column's readings beyond it."""

    row: Array
    middle: Array
    above: Array
    """Whether the minority lies above it."""
    n_beyond: Array
    chance: Array
    """That the tail would leave it, allowing that a crowd beyond may be another part of the noise."""
    far: Array
    """Whether what lies beyond is too far off, or too like an error code, to be a part of the noise."""
    splits: Array
    """Whether it parts two populations of like size, of which neither is an error code."""


@dataclass(frozen=True)
class Edges(Rows):
    """The last point inside each of some gaps."""

    row: Array
    place: Array
    outward: Array
    """1 if the gap lies above it, and −1 if below."""
    n_inside: Array
    """How many points lie further in."""

    def inward(self, levels: Levels, n_points: Array | int) -> Array:
        """The value so many points further in. A negative number goes across the gap."""
        return levels.values.take(self.row * levels.values.shape[1] + self.place - self.outward * n_points)


@dataclass(frozen=True)
class Tail(Rows):
    count: Array
    """The readings that show the scale, less the innermost, from which it is measured."""
    scale: Array

    def chance(self, length: Array, unit: Array) -> Array:
        """That the next reading out lies so much further than one ``unit``, which is the spacing of the levels."""
        n_passed = 1 + self.count * self.scale / unit
        n_skipped = np.maximum(length, 0) / unit
        return np.exp(betaln(n_passed + n_skipped, self.count) - betaln(n_passed, self.count))


@dataclass(frozen=True)
class _Candidates(Rows):
    edges: Edges
    width: Array
    unit: Array
    """The finest length that the readings resolve: their levels' spacing, or else the step over their number."""
    extent: Array
    """Of the readings inside."""
    stated: Array
    """σ/Δ, or NaN."""

    @property
    def excess(self) -> Array:
        """How much of the width is more than the levels' spacing, and than the rounding of a dithered reading."""
        return self.width - np.maximum(self.unit, 1 - self.extent)

    @property
    def spread(self) -> Array:
        """Rounding alone spreads readings over a step, so only the rest of their extent shows the noise."""
        return np.maximum(self.extent - 1, 0)

    @property
    def most_scale(self) -> Array:
        """Of the tail: half the spread, and the two units by which the extent may fall short."""
        return 0.5 * self.spread + 2 * self.unit

    @property
    def ratio(self) -> Array:
        """The stated σ/Δ if the readings inside agree with it, else NaN."""
        return np.where(self.spread <= _AGREES_WITH_SIGMA * self.stated, self.stated, np.nan)

    def chance(self, tail: Tail, explained: Array | float = 0.0) -> Array:
        """That the noise leaves so much more than is ``explained``. A stated σ says that the noise is Gaussian."""
        length = np.maximum(self.excess - explained, 0)
        of_any_shape = replace(tail, scale=np.minimum(tail.scale, self.most_scale)).chance(length, self.unit)
        if_gaussian = 2 * ndtr(-length / (self.ratio + _LEAST_RATIO))
        return np.fmin(of_any_shape, if_gaussian)


def find_gaps(
    levels: Levels, level_gap: Array, ratio: Array | float = np.nan, rate: float = FALSE_ALARM
) -> Gaps | None:
    """``level_gap`` is 1 where the readings keep to levels and 0 where they are dithered. ``ratio`` is a stated σ/Δ."""
    ordinary, widths, railed = _with_widths(levels)
    # Readings at a rail or in a wide code are not known to better than a step, however they were dithered.
    irregular = levels.has_rail | levels.is_uneven
    unit = np.maximum(level_gap, np.where(irregular, 1, 1 / levels.size))
    wide = _wide_gaps(ordinary, widths, unit, np.full(len(levels), ratio))
    if wide is None:
        return None

    # The tail is the cheaper test, and clears nearly all columns.
    gaps = wide.select(_is_worth_a_test(ordinary, wide, rate))
    if not len(gaps.width):
        return None
    tail = tail_inside(ordinary, gaps.edges, level_gap > 0, railed)
    suspect = gaps.chance(tail) < _DOUBT
    if not suspect.any():
        return None
    found = _judged_by_the_body(ordinary, wide.edges, gaps.select(suspect), tail.select(suspect))
    real = found.chance < rate
    return found.select(real) if real.any() else None


def _judged_by_the_body(levels: Levels, wide: Edges, gaps: _Candidates, tail: Tail) -> Gaps:
    """Those ``gaps`` that are wide against it. ``wide`` has every wide gap, to show any lumps."""
    suspect = np.bincount(gaps.edges.row, minlength=len(levels)) > 0
    ranks = Ranks(levels.select(suspect))
    new_row = np.cumsum(suspect) - 1

    def renumbered(edges: Edges) -> Edges:
        return replace(edges, row=new_row[edges.row])

    sides = Sides.of(ranks, renumbered(gaps.edges))
    lumps = spacing_of_lumps(ranks, renumbered(wide.select(suspect[wide.row])))
    body = Body.inside(ranks, sides)
    # The lumps of a body count as its levels.
    in_body = replace(gaps, unit=np.maximum(gaps.unit, lumps[sides.row]))
    least_width = _LEAST_WIDTH * np.maximum(body.extent - 1, 0)
    distance = np.abs(sides.outer - body.median) / np.maximum(body.deviation, in_body.unit)

    # However sharply the body ends, its tail is taken to be long enough to cross a gap of the least width.
    least_scale = scale_on_levels(least_width / _SCALES_IN_DOUBT, in_body.unit)
    long_tail = replace(tail, scale=np.clip(tail.scale, least_scale, in_body.most_scale))

    found = _weighed(in_body, long_tail, sides, distance, levels.count[gaps.edges.row])
    return found.select(in_body.excess > least_width)


def _weighed(gaps: _Candidates, tail: Tail, sides: "Sides", distance: Array, count: Array) -> Gaps:
    """Allow for how many readings lie beyond each gap.

    The ``distance`` of those readings from the median is in deviations of the body.
    """
    step = np.maximum(gaps.unit, 1)
    few = np.maximum(error_codes.MOST_BY_CHANCE, np.sqrt(count) / _CROWD_OVER_ROOT)
    share = sides.n_beyond / count
    far = distance > _FAR * np.maximum(share / _RARE, 1)
    crowd = sides.n_close > few

    error_code = crowd & error_codes.among_steady_readings(sides.one_value, share, distance > _FAR, tail.scale > step)
    splits = crowd & (sides.n_close > LIKE_SIZE * count) & ~error_code

    # A missing code may lie before a crowd. And the more readings lie beyond, the further out they must be.
    missing_code = np.where(crowd, step, 0)
    share_in_excess = np.where(far | error_code, 0, np.maximum(sides.n_beyond - few, 0) / count)
    of_outliers = gaps.chance(tail, missing_code + share_in_excess * _CROWD_REACH * (tail.scale + step))

    # Between populations nothing is set aside, and the more readings lie beyond, the less a tail explains the gap.
    least_crowd = error_codes.MOST_BY_CHANCE + 1
    of_populations = gaps.chance(tail) * np.minimum(least_crowd / sides.n_beyond, 1)
    chance = np.where(splits, np.where(gaps.excess > missing_code, of_populations, 1), of_outliers)
    above = sides.outward > 0
    return Gaps(gaps.edges.row, sides.middle, above, sides.n_beyond, chance, far | error_code, splits)


def _with_widths(levels: Levels) -> tuple[Levels, Array, Array | None]:
    """Ordinary levels, the gap after each, and which are at a rail. Beside a wide code a gap starts at its end."""
    if levels.bounds is None:
        return levels, levels.values[:, 1:] - levels.values[:, :-1], None
    present = levels.present
    lower, upper = (np.where(present, end, np.inf) for end in levels.ends)
    lower, upper, railed = levels.in_ordinary_order(lower, upper, levels.railed)
    # A gap runs from the highest end of any interval before it to the lowest of any after it, and one step more.
    start = np.maximum.accumulate(upper, axis=1)[:, :-1]
    stop = np.minimum.accumulate(lower[:, ::-1], axis=1)[:, -2::-1]
    widths = np.subtract(stop + 1, start, where=present[:, 1:], out=np.zeros(start.shape))
    return levels.as_ordinary(), widths, railed


def _wide_gaps(levels: Levels, widths: Array, unit: Array, stated: Array) -> _Candidates | None:
    """Those that are far wider than the spacing of the middle readings, in columns wide enough to have an outlier."""
    narrow = levels.extent < 1 + np.fmax(0.5 * unit, _NO_OUTLIER * stated)
    cleared = narrow | (levels.count < FEWEST_READINGS)
    if cleared.all():
        return None
    median, spacing = _median_and_spacing(levels)
    least_width = np.maximum(_LEAST_SPACINGS * spacing, UNDER_TWO_STEPS * unit)
    least_width[cleared] = np.inf
    flat_place = np.flatnonzero(widths > least_width[:, None])
    if not len(flat_place):
        return None

    row, point_below = np.divmod(flat_place, widths.shape[1])
    point_above = point_below + 1
    above_median = levels.values[row, point_below] >= median[row]
    edges = Edges(
        row=row,
        place=np.where(above_median, point_below, point_above),
        outward=np.where(above_median, 1, -1),
        n_inside=np.where(above_median, point_below, levels.size[row] - 1 - point_above),
    )
    extent = np.abs(edges.inward(levels, 0) - edges.inward(levels, edges.n_inside))
    return _Candidates(edges, widths.take(flat_place), unit[row], extent, stated[row])


def _median_and_spacing(levels: Levels) -> tuple[Array, Array]:
    n_beside = np.ceil(_MIDDLE_SHARE * levels.count)[:, None]
    middle_rank = np.floor(0.5 * levels.count)[:, None]
    around = levels.ranked(middle_rank + n_beside * [-1, 0, 1])
    below, median, above = around.T
    return median, np.minimum(median - below, above - median) / n_beside[:, 0]


def _is_worth_a_test(levels: Levels, gaps: _Candidates, rate: float) -> Array:
    """A bound that saves time: the inner half of a tail of single readings shows its scale to be at least so much."""
    n_in_tail = np.minimum(gaps.edges.n_inside // 2, MOST_IN_TAIL)
    n_half = np.where(gaps.unit < 1, n_in_tail // 2, 0)
    least_scale = 0.5 * np.abs(gaps.edges.inward(levels, n_half) - gaps.edges.inward(levels, 2 * n_half))
    n_scales: Array | float = _SCALES_IN_DOUBT
    if levels.each_once:
        # Only between two populations can a likelier gap than the ``rate`` be real.
        may_split = gaps.edges.n_inside < (1 - LIKE_SIZE) * levels.size[gaps.edges.row]
        n_scales = np.where(may_split, _SCALES_IN_DOUBT, -np.log(min(rate, _DOUBT)))
    likely_width = n_scales * np.minimum(least_scale, gaps.most_scale)
    return np.asarray(gaps.excess > np.fmin(likely_width, _SIGMAS_IN_DOUBT * gaps.ratio))


# The tail.


def scale_on_levels(scale: Array, unit: Array) -> Array:
    """The mean of the geometric tail that an exponential one of that ``scale`` leaves on levels one ``unit`` apart."""
    decay = unit / (scale + 1e-100)
    return np.asarray(unit * np.exp(-decay) / -np.expm1(-decay))


def tail_inside(levels: Levels, edges: Edges, plain: Array, railed: Array | None) -> Tail:
    """For ordinary levels. ``plain`` marks the columns that keep to levels, and ``railed`` the points at a rail."""
    # Each gap is a column of these arrays, since NumPy is slow to reduce many short rows.
    n_inward = np.arange(MOST_IN_TAIL + 1)[:, None]
    at_edge = edges.row * levels.values.shape[1] + edges.place
    at = at_edge - edges.outward * np.minimum(n_inward, edges.n_inside)
    weights = levels.weights.take(at)
    weights[n_inward > edges.n_inside] = 0

    # Equal dithered readings are one sample that was held.
    np.minimum(weights, np.where(plain[edges.row], np.inf, 1), out=weights)
    if railed is not None:
        weights = _thinned_at_rails(weights, railed.take(at))

    # The tail is at most the outer half of the readings inside.
    n_readings = weights.sum(axis=0) + np.maximum(edges.n_inside - MOST_IN_TAIL, 0)
    wanted = np.clip(0.5 * n_readings, FEWEST_IN_TAIL, MOST_IN_TAIL)
    n_further_out = np.cumsum(weights, axis=0) - weights
    weights[n_further_out > wanted] = 0

    values = levels.values.take(at)
    depth = np.abs(values - values[0])
    depth[weights == 0] = 0
    deepest = depth.max(axis=0)
    count = np.maximum(weights.sum(axis=0) - 1, 1e-9)
    # If the first reading beyond the gap is noise, it too has come all the way through the tail.
    travelled = np.einsum("ij,ij->j", weights, deepest - depth) + deepest
    return Tail(count, travelled / count)


def _thinned_at_rails(weights: Array, railed: Array) -> Array:
    """A pile at a rail hides how far its readings spread, so it counts as only a few."""
    piled = weights.sum(axis=0, where=railed)
    return np.where(railed, weights * FEWEST_IN_TAIL / np.maximum(piled, FEWEST_IN_TAIL), weights)


# The body.


class Ranks:
    """Counts the readings of ordinary levels, for any number of places in each row at once."""

    def __init__(self, levels: Levels) -> None:
        self.levels = levels
        self._values = levels.values.ravel()
        self._width = levels.values.shape[1]
        # The readings before each flat place. Where each point is one reading, places count them already.
        self._before = None if levels.is_unweighted else np.append(0, np.cumsum(levels.weights))

    def below(self, row: Array, position: Array) -> Array:
        """How many readings lie below each position. It is found by bisection, in all rows at once."""
        first = row * self._width
        last = first + self.levels.size[row] - 1
        last_below = first - 1
        for power in reversed(range(self._width.bit_length())):
            trial = np.minimum(last_below + 2**power, last)
            last_below = np.where(self._values.take(trial) < position, trial, last_below)
        return self._count(first, last_below + 1)

    def below_gap(self, edges: Edges) -> Array:
        """The same for gaps, which need no search."""
        first = edges.row * self._width
        n_points = np.where(edges.outward > 0, edges.place + 1, edges.place)
        return self._count(first, first + n_points)

    def value(self, row: Array, n_below: Array) -> Array:
        """The reading that is reached after so many, which may be a fraction."""
        first = row * self._width
        if self._before is None:
            place = first + np.ceil(n_below).astype(np.intp) - 1
        else:
            place = np.searchsorted(self._before, self._before[first] + n_below) - 1
        return self._values.take(np.clip(place, first, first + self.levels.size[row] - 1))

    def _count(self, start: Array, stop: Array) -> Array:
        """The readings between two flat places."""
        if self._before is None:
            return (stop - start).astype(float)
        return self._before[stop] - self._before[start]


@dataclass(frozen=True)
class Sides(Rows):
    """What lies on the two sides of some gaps."""

    row: Array
    outward: Array
    inner: Array
    outer: Array
    """The readings at the gap's two ends."""
    n_below: Array
    n_beyond: Array
    n_close: Array
    """The readings beyond that lie within one more width of the gap, or one step."""
    one_value: Array
    """Whether those are all one code, whatever their dither."""

    @classmethod
    def of(cls, ranks: Ranks, edges: Edges) -> "Sides":
        row, outward = edges.row, edges.outward
        inner = edges.inward(ranks.levels, 0)
        outer = edges.inward(ranks.levels, -1)
        n_below = ranks.below_gap(edges)
        n_beyond = np.where(outward > 0, ranks.levels.count[row] - n_below, n_below)
        # Beside a huge error code, a step is lost in rounding.
        one_code = np.maximum(0.999, 2 * np.abs(np.spacing(outer)))
        reaches = np.array([np.maximum(np.abs(outer - inner), 1), one_code])
        n_close, n_alike = np.abs(ranks.below(row, outer + outward * reaches) - n_below)
        return cls(row, outward, inner, outer, n_below, n_beyond, n_close, n_alike > 0.9 * n_close)

    @property
    def middle(self) -> Array:
        return 0.5 * (self.inner + self.outer)

    @property
    def width(self) -> Array:
        return np.abs(self.outer - self.inner)

    def count_to(self, ranks: Ranks, position: Array) -> Array:
        """The readings between each gap and a position, but not at it."""
        short_of_it = np.nextafter(position, self.middle)
        return np.abs(ranks.below(self.row, short_of_it) - self.n_below)

    def inward(self, ranks: Ranks, count: Array) -> Array:
        """The reading that is reached after so many, going inward from each gap."""
        return ranks.value(self.row, self.n_below - self.outward * _ALMOST * count)


@dataclass(frozen=True)
class Body(Rows):
    """For each gap: all the readings that are nearer the median than it is, and at least half of them."""

    median: Array
    extent: Array
    deviation: Array
    """From the 10% and 90% points, as if they were Gaussian."""

    @classmethod
    def inside(cls, ranks: Ranks, gaps: Sides) -> "Body":
        half = 0.5 * ranks.levels.count[gaps.row]
        median = 0.5 * (ranks.value(gaps.row, half * _ALMOST) + ranks.value(gaps.row, half / _ALMOST))
        mirror_image = 2 * median - gaps.middle
        count = np.maximum(gaps.count_to(ranks, mirror_image), half)
        extent = np.abs(gaps.inner - gaps.inward(ranks, count))
        deviation = np.abs(gaps.inward(ranks, 0.1 * count) - gaps.inward(ranks, 0.9 * count)) / (2 * ndtri(0.9))
        return cls(median, extent, deviation)


def spacing_of_lumps(ranks: Ranks, wide: Edges) -> Array:
    """For each row, the width of the gaps between the lumps of its body, or 0. ``wide`` has all its wide gaps.

    One gap alone may part outliers from the rest. Two or more of like width, with lumps beside each, are a pattern.
    """
    count = ranks.levels.count
    fewest_of_body = np.maximum(_SHARE_OF_BODY * count, _FEWEST_OF_BODY)
    may_be_lumpy = _most_in_lumps(ranks, wide) > fewest_of_body
    if not may_be_lumpy.any():
        return np.zeros(len(count))

    gaps = Sides.of(ranks, wide.select(may_be_lumpy[wide.row]))
    by_width = gaps.select(np.lexsort((gaps.width, gaps.row)))
    n_in_lump = _n_in_outer_lump(ranks, by_width)
    lumps = by_width.select(n_in_lump > 0)

    # In order of width, a family of like gaps runs on until one is much wider than the last.
    tolerance = np.where(lumps.one_value, _EVEN_WIDTHS, _LIKE_WIDTHS)
    starts_family = np.diff(lumps.row, prepend=-1) > 0
    starts_family[1:] |= lumps.width[1:] > tolerance[1:] * lumps.width[:-1]
    family = np.cumsum(starts_family) - 1

    several = np.bincount(family)[family] > 1
    n_in_family = np.bincount(family, n_in_lump[n_in_lump > 0])[family]
    well_filled = n_in_family > fewest_of_body[lumps.row]
    of_body = several & well_filled
    return np.maximum(group_max(lumps.width[of_body], lumps.row[of_body], len(count)), 0)


def _most_in_lumps(ranks: Ranks, wide: Edges) -> Array:
    """A bound that saves time: for each row, the readings that lie near enough beyond its gaps to be in a lump."""
    inner = wide.inward(ranks.levels, 0)
    outer = wide.inward(ranks.levels, -1)
    end_of_lump = outer + _LUMP_DEPTH * (outer - inner)
    n_near = np.abs(ranks.below(wide.row, end_of_lump) - ranks.below_gap(wide))
    return np.bincount(wide.row, np.where(n_near >= _FEWEST_IN_LUMP, n_near, 0), len(ranks.levels))


def _n_in_outer_lump(ranks: Ranks, gaps: Sides) -> Array:
    """The readings in the lump beyond each gap; 0 unless there is one on its inner side too, and the two are alike."""
    count = ranks.levels.count[gaps.row]
    depth = _LUMP_DEPTH * gaps.width
    n_inner = gaps.count_to(ranks, gaps.inner - gaps.outward * depth)
    inner_extent = np.abs(gaps.inner - gaps.inward(ranks, n_inner))
    like_depth = np.minimum(depth, _LIKE_DEPTH * inner_extent + 1)
    n_outer = gaps.count_to(ranks, gaps.outer + gaps.outward * like_depth)
    filled = np.minimum(n_inner, n_outer) >= np.maximum(_LEAST_SHARE_IN_LUMP * count, _FEWEST_IN_LUMP)

    # One value over and over is an error code, if most of the readings are in a lump that varies.
    inner_varies = n_inner > gaps.count_to(ranks, gaps.inner - 0.5 * gaps.outward)
    body_varies = np.isin(gaps.row, gaps.row[inner_varies & (n_inner > 0.5 * count)])
    one_code = gaps.count_to(ranks, gaps.outer + gaps.outward) >= n_outer
    return np.where(filled & ~(one_code & (inner_varies | body_varies)), n_outer, 0)
