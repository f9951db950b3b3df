"""Which readings of a steady value to set aside: a minority beyond `gaps`, or the `background` under a pulse.

Outliers may hide others, so what the gaps leave is tested again, but they never take half. If that is no Gaussian, by
Kuiper's distance, a pulse on a floor is fitted too. Where the floor is believed it speaks, since it also accounts for
the outliers that lie near the good readings. A reading then has the likelihood P + c, where

    c = b/k              for a floor of b readings in each step, under a pulse of k;
    c = ε/((1 − ε)·L)    for a stated share ε of outliers, over a length L.

References
----------
Box and Tiao (1968), "A Bayesian approach to some outlier problems".
Kuiper (1960), "Tests concerning random points on a circle".
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy.special import chdtri, ndtr

from skdither._outliers.background import FEWEST_ON_FLOOR, Background, Cluster, Pulse, find_pulse, gate_of
from skdither._outliers.gaps import FALSE_ALARM, LIKE_SIZE, Gaps, find_gaps
from skdither._readings import UNDER_TWO_STEPS, Levels, Rows, Series, between, code_levels, is_sorted, raw_codes
from skdither._types import Array
from skdither.theory import MOST_ROUNDING_VARIANCE, UNIFORM_VARIANCE

BACKGROUND_SHARE = 0.03
"""If more of the readings are near outliers, others must lie among the good ones. Fewer may be the noise's own tail."""
OUTLIER_SPAN = 20.0
"""A few outliers are taken to spread over this many times the width of the good readings, which is √12 deviations."""
_MOST_PASSES = 6
"""Of the test of gaps. Each uncovers outliers of a finer scale than the last."""
LEAST_EXTENT = 4
"""The inliers, and the fewest steps of a floor, take up more."""
_WIDEST_NOISE = 7
"""In stated σ. So wide a range is still that of the noise alone."""
_QUANTILES = (np.arange(16) + 0.5) / 16
_KUIPER = 1.05
"""Over √K: Kuiper's distance from a fitted Gaussian, which at most a tenth of Gaussian columns pass."""
_ROUNDED_BELOW, _ROUNDED_TO = 20, 0.4
"""With fewer readings of the floor under a pulse, so coarse a log c hardly matters, and lets columns share tables."""
_TOO_WIDE = 2.0
"""Times the variance that σ gives. A pulse that is less so hardly misleads."""
_NO_OUTLIERS = np.array([-np.inf, np.inf, np.nan, np.nan, 0, 0, 0, 0, np.nan])[:, None]
_NOTHING_FOUND = np.array([[-np.inf, np.inf], [-np.inf, np.inf], [np.nan, np.nan]])[..., None]


@dataclass(frozen=True)
class Screening:
    """The first three have the shape (2, columns)."""

    far: Array
    """Readings outside this range are too far off to be a state of the value."""
    good: Array
    populations: Array
    """The middles of two of like size, or NaN."""
    on_background: Array
    """The columns whose likelihood is to allow for one. Their ``good`` range has the inliers of their pulse."""
    background: Background | None
    too_wide: Array
    """Whether each column's pulse contradicts a stated σ."""

    @classmethod
    def of_none(cls, n: int) -> Self:
        far, good, populations = _NOTHING_FOUND.repeat(n, axis=2)
        return cls(far, good, populations, np.arange(0), None, np.zeros(n, dtype=bool))

    def with_pulses(self, rows: Array, pulse: Pulse, background: Array, ratio: Array) -> Self:
        """In those ``rows``, for each one's c and any stated σ/Δ."""
        far, good, populations = np.array([self.far, self.good, self.populations])
        too_wide = self.too_wide.copy()
        is_alone = np.isnan(pulse.second)
        far[:, rows] = pulse.gate.low, pulse.gate.high
        # Between two populations nothing is set aside.
        good[:, rows] = np.where(is_alone, [pulse.whole.low, pulse.whole.high], far[:, rows])
        populations[:, rows] = np.where(is_alone, np.nan, np.sort([pulse.gaussian.centre, pulse.second], axis=0))
        too_wide[rows] = _is_too_wide(pulse, ratio)

        exact = np.log(background)
        is_sparse = pulse.density * pulse.inliers.length < _ROUNDED_BELOW
        rounded = np.where(is_sparse, np.round(exact / _ROUNDED_TO) * _ROUNDED_TO, exact)
        # Any other pulse would lose its flanks to the floor, so it is cut out whole.
        is_gaussian = is_alone & ~pulse.has_tail & ~too_wide[rows]
        return type(self)(far, good, populations, rows[is_gaussian], pulse.on(rounded).select(is_gaussian), too_wide)

    def with_glitches(self, levels: Levels, chance: float) -> Self:
        """With that c in each column of one population that has no floor. What the gaps have cut off stays off."""
        is_new = np.isnan(self.populations[0])
        is_new[self.on_background] = False
        if not is_new.any():
            return self
        rest = levels.select(is_new).as_ordinary()
        background = _about(rest, rest.within(*self.good[:, is_new]), np.full(len(rest), np.log(chance)))
        return replace(
            self,
            far=np.where(is_new, self.good, self.far),
            on_background=np.append(self.on_background, np.flatnonzero(is_new)),
            background=background if self.background is None else Background.join([self.background, background]),
        )

    @property
    def kept(self) -> Array:
        """The range that is integrated. On a background only the far readings are cut off."""
        if not len(self.on_background):
            return self.good
        kept = self.good.copy()
        kept[:, self.on_background] = self.far[:, self.on_background]
        return kept

    @property
    def is_empty(self) -> bool:
        """Whether it leaves every column as it is."""
        return self.background is None and not np.isfinite([self.far, self.good, self.populations]).any()

    @property
    def finds_any(self) -> Array:
        """Whether each column has outliers, or two populations."""
        return np.asarray(np.isfinite(self.good).any(axis=0) | np.isfinite(self.populations[0]))


@dataclass(frozen=True)
class Outliers(Rows):
    """What was set aside in each column."""

    good_low: Array
    good_high: Array
    lower_population: Array
    upper_population: Array
    """NaN unless there are two of like size."""
    n_far: Array
    n_near: Array
    """Those that would be kept if their order showed them to be a state of the value."""
    too_wide: Array
    """1 where the pulse contradicts a stated σ."""
    borrows: Array
    """1 where it cannot show its own σ on the floor, and has the frame's."""
    peak_probability: Array
    """That of the peak whose mean is the location, if the interval reaches past it; else NaN."""

    POSITIONS = "good_low", "good_high", "lower_population", "upper_population"
    """The fields that move with the origin."""

    @classmethod
    def of(cls, good: Array, populations: Array, n_far: Array) -> Self:
        low, high = good.copy()
        lower, upper = populations.copy()
        n_near, too_wide, borrows = np.zeros((3, len(n_far)))
        return cls(low, high, lower, upper, n_far.astype(float), n_near, too_wide, borrows, np.full(len(n_far), np.nan))

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(*_NO_OUTLIERS.repeat(n, axis=1))

    def spares(self, steps: Array) -> Array:
        """Which of each column's readings lie in its good range."""
        return between(steps, self.good_low, self.good_high, ~np.isnan(steps))

    @property
    def count(self) -> Array:
        return self.n_far + self.n_near

    @property
    def are_any(self) -> bool:
        return bool(np.count_nonzero(self.n_far) or np.count_nonzero(self.n_near))


def screen(
    levels: Levels,
    level_gap: Array,
    ratio: Array | float = np.nan,
    rate: float = FALSE_ALARM,
    histogram: bool = False,
    near: bool = True,
) -> Screening:
    """The arguments are those of :func:`find_gaps`, whether counts were given, and if ``near`` outliers count."""
    ratio = np.full(len(levels), ratio)
    by_gaps = _beyond_gaps(levels, level_gap, ratio, rate)
    if not near:
        return replace(by_gaps, good=by_gaps.far)
    if levels.extent.max() < LEAST_EXTENT:
        return by_gaps
    rows = np.flatnonzero(_worth_a_fit(levels, by_gaps, level_gap, ratio))
    if not len(rows):
        return by_gaps
    # A pile at a rail is no pulse, but it is within the gate.
    part = levels.select(rows)
    ordinary = part.without_rails().as_ordinary()
    pulse = find_pulse(ordinary, *gate_of(part.as_ordinary()), histogram)
    # Gaps allow for a longer tail than a Gaussian's, so they speak if the floor is too sparse to be in what they left.
    least, greatest = ordinary.extremes(ordinary.within(*by_gaps.good[:, rows]))
    matters = (pulse.density * (greatest - least + 1) > 1) | (pulse.gaussian.deviation**2 < MOST_ROUNDING_VARIANCE)
    believed = pulse.is_believed(rate) & matters
    if not believed.any():
        return by_gaps
    rows = rows[believed]
    pulse = pulse.select(believed)
    return by_gaps.with_pulses(rows, pulse, pulse.density / pulse.gaussian.count, ratio[rows])


def screen_with_share(levels: Levels, level_gap: Array, share: float) -> Screening:
    """The same pulse on a floor that has a stated ``share`` of the readings, so that c = share/(1 − share)/L."""
    ordinary = levels.as_ordinary()
    by_gaps = _beyond_gaps(levels, level_gap, np.full(len(levels), np.nan), FALSE_ALARM)
    pulse = find_pulse(ordinary, *gate_of(ordinary))
    rest = _about(ordinary, ordinary.within(*by_gaps.good), np.zeros(len(levels)))

    # The good readings are the pulse, or all that the gaps leave: whichever is nearer to the stated share.
    n_good = (1 - share) * levels.count
    is_pulse = np.abs(pulse.gaussian.count - n_good) < np.abs(rest.good.count - n_good) - 1
    found = rest.with_rows(is_pulse, pulse.on(rest.log_background).select(is_pulse))

    shows_its_gate = pulse.floor.count >= np.maximum(0.5 * share * levels.count, FEWEST_ON_FLOOR)
    least_length = np.where(is_pulse & shows_its_gate, 0, OUTLIER_SPAN * np.sqrt(12) * found.good.deviation)
    log_background = np.log(share / (1 - share) / np.maximum(pulse.gate.length, least_length))
    background = replace(found, log_background=log_background)
    return replace(Screening.of_none(len(levels)), on_background=np.arange(len(levels)), background=background)


def _about(ordinary: Levels, inliers: Array, log_background: Array) -> Background:
    count, centre, variance = ordinary.moments(inliers)
    deviation = np.sqrt(np.maximum(variance, UNIFORM_VARIANCE))
    return Background(log_background, *ordinary.extremes(inliers), Cluster(count, centre, deviation))


def spared(levels: Levels, level_gap: Array, steps: Array) -> Array:
    """Which ``steps`` are no outliers among their column's ``levels``, whatever estimate they are compared with."""
    low, high = screen(levels, level_gap).good[..., None]
    return (steps >= low) & (steps <= high)


def _beyond_gaps(levels: Levels, level_gap: Array, ratio: Array, rate: float) -> Screening:
    """Outliers may hide others, so the rest are tested again."""
    found = Screening.of_none(len(levels))
    rows = np.arange(len(levels))
    rest = levels
    for _ in range(_MOST_PASSES):
        gaps = find_gaps(rest, level_gap[rows], ratio[rows], rate)
        if gaps is None:
            break
        apart = gaps.select(~gaps.splits)
        good = _cut(found.good[:, rows], apart)
        far = _cut(found.far[:, rows], apart.select(apart.far))
        n_kept = rest.count_inside(good)
        keeps_most = n_kept > 0.5 * levels.count[rows]
        # A crowd that cannot be set aside, since half would then be gone, is a second population.
        is_left_in = ~keeps_most[gaps.row] & (gaps.n_beyond > LIKE_SIZE * n_kept[gaps.row])
        splits = gaps.select(gaps.splits | is_left_in)
        if len(splits.row):
            found.populations[:, rows[splits.row]] = _medians_beside(rest, splits)

        changed = keeps_most & (good != found.good[:, rows]).any(axis=0)
        if not changed.any():
            break
        rows = rows[changed]
        found.good[:, rows] = good[:, changed]
        found.far[:, rows] = far[:, changed]
        rest = rest.select(changed).inside(good[:, changed])
    return found


def _cut(ranges: Array, gaps: Gaps) -> Array:
    low, high = ranges.copy()
    np.maximum.at(low, gaps.row[~gaps.above], gaps.middle[~gaps.above])
    np.minimum.at(high, gaps.row[gaps.above], gaps.middle[gaps.above])
    return np.array([low, high])


def _medians_beside(levels: Levels, gaps: Gaps) -> Array:
    """Of the readings below each gap, and of those above it."""
    part = levels.select(gaps.row).as_ordinary()
    n_below = np.where(gaps.above, part.count - gaps.n_beyond, gaps.n_beyond)
    last_rank = part.count - 1
    return part.ranked(0.5 * np.column_stack([n_below, n_below + last_rank])).T


def _worth_a_fit(levels: Levels, by_gaps: Screening, level_gap: Array, ratio: Array) -> Array:
    """A sieve that saves time: what the gaps have left is no Gaussian."""
    has_room = levels.extent >= np.fmax(LEAST_EXTENT, 1 + _WIDEST_NOISE * ratio)
    found = has_room & (levels.size > FEWEST_ON_FLOOR)
    if not found.any():
        return found
    # Picking rows out costs more than it saves, unless they are few.
    rows = slice(None) if 2 * np.count_nonzero(found) > len(found) else found.copy()
    rest = levels.select(rows).inside(by_gaps.good[:, rows]).without_rails().as_ordinary()
    variance = rest.variance
    deviation = np.sqrt(variance + UNIFORM_VARIANCE)
    deviates = (rest.ranked(_QUANTILES * rest.count[:, None]) - rest.mean[:, None]) / deviation[:, None]
    by_rounding = 1 / (np.sqrt(2 * np.pi) * deviation)
    distance = np.ptp(ndtr(deviates) - _QUANTILES, axis=1) - by_rounding

    # Quiet plain readings cannot show the one stray beside them that would mislead the fit.
    n_aside = levels.count[rows] - rest.count
    may_hide_one = (level_gap[rows] > 0) & (variance < MOST_ROUNDING_VARIANCE) & (n_aside > FEWEST_ON_FLOOR)
    found[rows] &= (distance > _KUIPER / np.sqrt(rest.count)) | may_hide_one
    return found


def _is_too_wide(pulse: Pulse, ratio: Array) -> Array:
    """By χ². The floor under a pulse blurs its width, as if it had fewer readings."""
    count = pulse.gaussian.count
    freedom = count**2 / (count + pulse.density * pulse.inliers.length)
    most = np.maximum(chdtri(freedom, FALSE_ALARM) / freedom, _TOO_WIDE)
    return np.asarray(pulse.gaussian.deviation**2 > most * (ratio**2 + MOST_ROUNDING_VARIANCE))


# What would pass for outliers but for the readings' order or their raw codes: a movement, or the tail beside a pile.

_CLOSE = 0.25
"""Of their distance from the rest: readings of one state differ by less, and spikes on one side mostly by more."""
_NEARBY = 15
"""Readings. So many hold one from a pile of a fifth of them, 96 times in 100."""
_STAY = 5
"""Readings in a row, within a step of each other. A noisy tail seldom has so many."""
_PILE_SHARE = 0.2
"""Of the readings near it in time. An outermost code with fewer may as well be a lone outlier."""
_OWN_TAIL = 5
"""In steps. A stay this near a pile may be chance in its tail. One further off is another level of the value."""
_FEWEST_LEVELS = 4
"""Fewer show no tail."""


def is_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the supposed outliers mostly follow one another closely, as a state or an excursion of the value does."""
    outlier = ~good & ~np.isnan(steps)
    distance = np.abs(steps - location[:, None])

    in_a_row = outlier[:, 1:] & outlier[:, :-1]
    close = np.abs(np.diff(steps, axis=1)) < _CLOSE * np.minimum(distance[:, 1:], distance[:, :-1])
    stays = (in_a_row & close).sum(axis=1) >= 0.5 * outlier.sum(axis=1)
    return stays & ~is_sorted(steps)


def near_a_pile(series: Series) -> Array:
    """For one value that moves: which readings belong to a pile on an outermost code, or to the tail beside it.

    Among the residuals a pile passes for a quiet value with outliers. The codes near it show that they are none.
    """
    codes = raw_codes(series)
    found = np.zeros(codes.shape, dtype=bool)
    # Another level that the value has jumped to is no part of the tail, and would make a spike look like one.
    spread = scipy.ndimage.maximum_filter1d(codes, _STAY) - scipy.ndimage.minimum_filter1d(codes, _STAY)
    in_a_stay = scipy.ndimage.maximum_filter1d(spread < UNDER_TWO_STEPS, _STAY)
    for end in (codes.min(), codes.max()):
        near_in_time = scipy.ndimage.maximum_filter1d(codes == end, _NEARBY)
        if np.mean(codes[near_in_time] == end) <= _PILE_SHARE:
            continue
        on_another_level = in_a_stay & (np.abs(codes - end) > _OWN_TAIL)
        may_be_tail = near_in_time & ~on_another_level
        levels = code_levels(series, may_be_tail)
        if levels.size[0] >= _FEWEST_LEVELS:
            found |= may_be_tail & spared(levels, np.ones(1), codes)
    return found[0]
