"""Which readings to set aside: a minority beyond a gap, or background. Where that is a close call, both ways."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._posterior.integration.contamination import Background
from skdither._posterior.outliers.background import find_background
from skdither._posterior.outliers.pulse import LEAST_PULSE_VARIANCE
from skdither._readings.gaps import FALSE_ALARM, find_gaps
from skdither._readings.levels import Levels, between
from skdither._readings.readings import Rows
from skdither._types import Array

_PAST_DOUBT = 20.0
"""A call is close until its evidence is this many times stronger than it need be."""
_MOST_PASSES = 6
_WITHIN_CORE = 2.8
"""In deviations: a little inside the core of any pulse."""


@dataclass(frozen=True)
class Verdict:
    """Ranges of readings, each of shape (2, columns), and each within the one before."""

    far: Array
    """Those outside are too far off to be a state of the value."""
    widest: Array
    """Those outside are outliers past doubt."""
    good: Array
    narrowest: Array
    """Those outside may be outliers."""
    populations: Array
    """The medians of two of like size, or NaN."""
    on_background: Array
    """The columns that have one. Their ``good`` range is the core of their pulse."""
    background: Background | None

    @property
    def finds_any(self) -> Array:
        """Whether each column has outliers, or two populations."""
        return np.asarray(np.isfinite(self.good).any(axis=0) | np.isfinite(self.populations[0]))


@dataclass(frozen=True)
class Outliers(Rows):
    """What was set aside in each column. The first seven are positions, in steps."""

    good_low: Array
    good_high: Array
    lower_population: Array
    upper_population: Array
    """NaN unless there are two of like size."""
    other_location: Array
    other_low: Array
    other_high: Array
    """The answer had a close call gone the other way, if that moves it; else NaN."""
    n_far: Array
    n_near: Array
    """Those that would be kept if their order showed them to be a state of the value."""
    n_unexplained: Array
    """Those that only the likelihood discounted, which is the sign of too small a stated σ."""
    peak_probability: Array
    """That of the peak whose mean is the location, if the interval reaches others; else NaN."""

    N_POSITIONS = 7

    @classmethod
    def of(cls, good: Array, populations: Array, n_far: Array, n_near: Array | float = 0) -> Self:
        no_other = np.full((3, len(n_far)), np.nan)
        return cls(*np.vstack([good, populations, no_other, n_far, n_near + 0 * n_far, 0 * n_far, no_other[0]]))

    @classmethod
    def none(cls, n: int) -> Self:
        return cls.of(np.tile([[-np.inf], [np.inf]], n), np.full((2, n), np.nan), np.zeros(n))

    def spares(self, steps: Array) -> Array:
        """Which of each column's readings lie in its good range."""
        return between(steps, self.good_low, self.good_high, ~np.isnan(steps))

    @property
    def count(self) -> Array:
        return self.n_far + self.n_near


def screen(levels: Levels, pitch: Array, ratio: Array | float = np.nan, rate: float = FALSE_ALARM) -> Verdict:
    """The arguments are those of :func:`find_gaps`, and the rate of false alarms."""
    ranges, populations = _beyond_gaps(levels, pitch, np.broadcast_to(ratio, len(levels)), rate)
    far, widest, good, narrowest = ranges
    if (floors := find_background(levels, far, _is_cleared(levels, widest), rate)) is None:
        return Verdict(far, widest, good, narrowest, populations, np.arange(0), None)
    two = floors.select(~np.isnan(floors.second))
    populations[:, two.row] = np.sort([two.background.good.centre, two.second], axis=0)
    # A sparse floor may be wholly beyond gaps already.
    rest = levels.select(floors.row).inside(widest[:, floors.row]).as_ordinary()
    remains = (rest.least < floors.background.low) | (rest.greatest > floors.background.high)
    floors = floors.select(remains & np.isnan(populations[0, floors.row]))
    found, margin = floors.select(floors.log_odds > 0), np.log(_PAST_DOUBT)
    widest[:, found.row] = far[:, found.row]
    for each, least_odds in ((widest, margin), (good, 0), (narrowest, -margin)):
        chosen = floors.select(floors.log_odds > least_odds)
        each[:, chosen.row] = chosen.background.low - 0.5, chosen.background.high + 0.5
    return Verdict(far, widest, good, narrowest, populations, found.row, found.background)


def _is_cleared(levels: Levels, widest: Array) -> Array:
    """Whether gaps have taken a small minority past doubt, and left a pulse with no floor around it."""
    cleared = np.zeros(len(levels), dtype=bool)
    if (rows := np.flatnonzero(np.isfinite(widest).any(axis=0))).size and levels.bounds is None:
        part = levels.select(rows)
        count, mean, variance = part.moments(rest := part.within(*widest[:, rows]))
        reach = np.abs(np.array(part.extremes(rest)) - mean).max(axis=0)
        cleared[rows] = (count > 0.75 * part.count) & (
            reach < _WITHIN_CORE * np.sqrt(np.maximum(variance, LEAST_PULSE_VARIANCE))
        )
    return cleared


def _beyond_gaps(levels: Levels, pitch: Array, ratio: Array, rate: float) -> tuple[Array, Array]:
    """The four ranges of a verdict, and the populations. Outliers may hide others, so the rest are tested again."""
    ranges, populations = np.tile([[-np.inf], [np.inf]], (4, 1, len(levels))), np.full((2, len(levels)), np.nan)
    rows, rest = np.arange(len(levels)), levels
    for _ in range(_MOST_PASSES):
        if (gaps := find_gaps(rest, pitch[rows], ratio[rows])) is None:
            # Each pass judges the close calls anew, whether or not another column still has a gap.
            ranges[3][:, rows] = ranges[2][:, rows]
            break
        before = ranges[:, :, rows]
        apart = (gaps.chance < rate) & ~gaps.splits
        # The far ones go first, so that the rest are judged just as if they had come alone.
        far = apart & gaps.far
        due = (np.bincount(gaps.row, far)[gaps.row] == 0) | far
        certain, after = apart & (gaps.chance < rate / _PAST_DOUBT), before[[0, 1, 2, 2]]
        for (low, high), chosen in zip(after, due & [far & certain, certain, apart, ~gaps.splits], strict=True):
            np.maximum.at(low, gaps.row[chosen & ~gaps.above], gaps.middle[chosen & ~gaps.above])
            np.minimum.at(high, gaps.row[chosen & gaps.above], gaps.middle[chosen & gaps.above])
        # A majority is never set aside so. It stays a close call.
        outvoted = rest.count_inside(after[2]) <= 0.5 * levels.count[rows]
        after[:3, :, outvoted] = before[:3, :, outvoted]
        ranges[:, :, rows] = after
        if (split := gaps.select(due & gaps.splits & (gaps.chance < rate))).row.size:
            part = rest.select(split.row).as_ordinary()
            n_below = np.where(split.above, part.count - split.n_beyond, split.n_beyond)
            populations[:, rows[split.row]] = part.ranked(0.5 * np.column_stack([n_below, n_below + part.count - 1])).T
        if not (again := (after[2] != before[2]).any(axis=0)).any():
            break
        rows, rest = rows[again], rest.select(again).inside(after[2][:, again])
    return ranges, populations


def spared(levels: Levels, pitch: Array, steps: Array) -> Array:
    """Which ``steps`` are no outliers among their column's ``levels``, whatever estimate they are compared with."""
    low, high = screen(levels, pitch).good[..., None]
    return (steps >= low) & (steps <= high)
