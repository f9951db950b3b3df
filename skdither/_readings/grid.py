"""How readings sit on the quantizer's grid: plain, dithered, or at odds with the step.

Under dither, a reading's place in the step is uniform. So if no gap between neighbouring levels is further than e from
a whole number of steps, K dithered readings would come so near to one grid with the chance

    (2e)^(K − 1).

Where that is too small to be luck, they are plain. A reading falls within a range w with a chance p that is at most w,
and at most erf(w/(2√2·σ)). So K readings span so little with a chance of at most K·p^(K − 1).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erf

from skdither._readings.levels import Levels, merge_equal
from skdither._readings.records import DISTINCT_SHARE, GRID_SLACK, UNDER_TWO_STEPS, Block, Series
from skdither._readings.rows import cached
from skdither._types import Array

UNLIKELY = 1e-4
"""A chance below which a pattern is not put down to luck."""
MANY_REPEATS = 8
"""Readings that return to a level so often are not dithered, or their dither has few values."""
DITHER_SPAN = 0.9
"""The share of a step that dithered readings must span for their codes to be judged."""
_SAME_LEVEL = 1e-3
"""In steps. Readings that are nearer may be one level in two spellings, as after a calibration."""
_DISTINCT_LEVEL = 0.2
"""In steps. Readings that are nearer, and not the same, lie on no grid that a wrong step could explain."""
_FROM_THE_END, _FROM_THE_MIDDLE = 4 ** np.arange(11), np.arange(6)
"""In levels: where a quick look is taken at the gaps. However many and however noisy the readings, some are narrow."""
_DISTANT = 20
"""In least gaps. A step that is known to a few digits says nothing of where so distant an outlier should be."""
_SLIP = 0.3
"""In steps. Printing leaves the last level less far from the grid through the first; a wrong step adds up to more."""
_SEVERAL_LEVELS = 5
"""With more, the errors of printing can be told from those of a wrong step, and so may be twice as large."""
_NARROW, _NARROW_AT_FIRST = 0.8, 0.6
"""In steps: a range that dither would soon exceed, for all the readings and for the first few."""


@dataclass(frozen=True)
class Spacing:
    """What the gaps between each column's levels show."""

    plain_chance: Array
    """That dithered readings would sit as near to one grid."""
    other_grid: Array
    """The readings keep returning to levels that are not a step apart."""
    repeats: Array
    """The readings are plain, or keep to a few values as if they were."""
    off_grid: Array | None
    """Each level's distance from the grid through the lowest; None if no column is near one."""

    @cached
    def plain(self) -> Array:
        return self.plain_chance < UNLIKELY


def is_whole(steps: Array, slack: float = 1e-9) -> Array:
    """By default, but for the rounding of float64."""
    return np.abs(steps - np.round(steps)) < slack


def on_grid(block: Block) -> tuple[Levels, Spacing]:
    """A sorted block's levels, with those of plain columns put exactly on their grid."""
    levels = merge_equal(block)
    spacing = measure_spacing(levels)
    return snap(levels, spacing), spacing


def with_implied_dither(block: Block) -> Series:
    """One column's series. Where dither has been subtracted, each code is taken to be the nearest whole step."""
    series = block.series
    assert series is not None
    if block.instrument.stepless.any():
        return series
    levels, spacing = on_grid(block)
    if (spacing.repeats | spacing.other_grid)[0] or levels.extent[0] < DITHER_SPAN:
        return series
    logged = series.steps - block.origin.steps(np.zeros(1)) - block.instrument.truncation
    return replace(series, dither=np.round(logged) - logged)


def measure_spacing(levels: Levels, among: Array | None = None) -> Spacing:
    """Judge all levels, or the run of them ``among``."""
    rows = _may_have_a_grid(levels) if among is None else np.flatnonzero(~levels.is_uneven)
    if len(rows) == len(levels):
        return _spacing(levels, levels.present if among is None else among)

    chance = np.ones(len(levels))
    other_grid, repeats = np.zeros((2, len(levels)), dtype=bool)
    off_grid = None
    if not len(rows) and levels.each_once:
        return Spacing(chance, other_grid, repeats, off_grid)
    if len(rows):
        part = levels.select(rows)
        width = part.values.shape[1]
        found = _spacing(part, part.weights > 0 if among is None else among[rows, :width])
        chance[rows] = found.plain_chance
        other_grid[rows] = found.other_grid
        if found.plain.any():
            off_grid = np.zeros(levels.values.shape)
            off_grid[rows, :width] = found.off_grid
    # Uneven codes have no grid. They are plain if they repeat, but a dither of few values repeats too.
    repeating = np.flatnonzero(levels.is_uneven & (levels.size < DISTINCT_SHARE * levels.count))
    if len(repeating):
        chance[repeating[~_overlap(levels.select(repeating))]] = 0
    return Spacing(chance, other_grid, _repeats(levels, chance), off_grid)


def _may_have_a_grid(levels: Levels) -> Array:
    """Those rows, by a quick look. Two levels a small part of a step apart rule a grid out."""
    middle = levels.size // 2
    rows = np.arange(len(levels))
    gap = levels.values[rows, middle] - levels.values[rows, middle - levels.size // 16]
    rows = np.flatnonzero(~(_is_part_of_a_step(gap) | levels.is_uneven))
    if len(rows) and levels.each_once:
        middle = middle[rows, None]
        places = np.hstack([np.minimum(_FROM_THE_END, middle), np.maximum(middle - _FROM_THE_MIDDLE, 0)])
        gaps = levels.values[rows[:, None], places] - levels.values[rows[:, None], np.maximum(places - 1, 0)]
        rows = rows[~_is_part_of_a_step(gaps).any(axis=1)]
    return rows


def _is_part_of_a_step(gap: Array) -> Array:
    return (gap >= 4 * _SAME_LEVEL) & (gap <= _DISTINCT_LEVEL)


def _overlap(levels: Levels) -> Array:
    """Whether the intervals of any two neighbouring levels share half a step, as only dither makes them do."""
    lower, upper = levels.ends
    return np.asarray(((upper[:, :-1] > lower[:, 1:] + 0.5) & levels.present[:, 1:]).any(axis=1))


def _repeats(levels: Levels, plain_chance: Array) -> Array:
    mostly_repeat = 2 * levels.size < levels.count
    about_one_to_a_step = levels.size < 2 + levels.greatest - levels.least + MANY_REPEATS
    return (plain_chance < UNLIKELY) | (mostly_repeat & about_one_to_a_step)


def _spacing(levels: Levels, among: Array) -> Spacing:
    least, greatest = levels.extremes(among)
    gaps = np.diff(levels.values, axis=1)
    inner = among[:, 1:] & among[:, :-1]
    # If the whole range is tiny, it is not one level in several spellings.
    apart = inner & (gaps > _SAME_LEVEL * np.minimum(greatest - least, 1)[:, None])
    least_gap = np.min(gaps, axis=1, where=apart, initial=np.inf)
    count = (levels.weights * among).sum(axis=1)
    n_levels = 1 + apart.sum(axis=1)

    distant = inner & (gaps > _DISTANT * least_gap[:, None])
    errors = np.where(inner & ~distant, gaps - np.round(gaps), 0)
    worst = np.abs(errors).max(axis=1, initial=0)
    off_grid = np.zeros(among.shape)
    np.cumsum(errors, axis=1, out=off_grid[:, 1:])
    # Errors of printing go both ways, while those of a wrong step add up.
    adds_up = np.abs(off_grid[:, -1]) > np.maximum(_SLIP, 0.5 * np.abs(errors).sum(axis=1))
    slack = GRID_SLACK * np.where(n_levels > _SEVERAL_LEVELS, 2, 1)
    near_grid = (worst < slack) & ~adds_up & (least_gap > 0.5)

    # Under dither, each reading after the first would come so near to the grid with a chance of twice the error.
    n_tests = np.maximum(count - 1 - distant.sum(axis=1), 0)
    chance = np.where(near_grid, np.minimum(2 * worst + 1e-12, 1) ** n_tests, 1.0)
    keeps_returning = (count - n_levels >= np.maximum(MANY_REPEATS, n_levels)) & (n_levels > 1)
    is_our_grid = near_grid & (least_gap < UNDER_TWO_STEPS)
    other_grid = keeps_returning & (least_gap > _DISTINCT_LEVEL) & ~is_our_grid
    return Spacing(chance, other_grid, _repeats(levels, chance), off_grid)


def snap(levels: Levels, spacing: Spacing, among: Array | None = None) -> Levels:
    """Put plain readings exactly on their grid.

    Two levels printed a hair less than a step apart would both be certain for a value between them and no
    noise. That thin overlap would outweigh the whole true posterior.
    """
    if spacing.off_grid is None or not spacing.plain.any():
        return levels
    weights = levels.weights if among is None else levels.weights * among
    shift = np.einsum("ij,ij->i", weights, spacing.off_grid) / weights.sum(axis=1)
    is_moved = spacing.plain[:, None] if among is None else spacing.plain[:, None] & among
    values = levels.values + np.where(is_moved, shift[:, None] - spacing.off_grid, 0)
    return replace(levels, values=np.where(levels.weights > 0, values, values[:, :1]))


def snap_extremes(levels: Levels, among: Array) -> Levels:
    """Set repeated extremes exactly a step apart where they nearly are, for the reason that :func:`snap` gives.

    This is for dither that takes few values, so that one of them can fall on both sides of a threshold.
    """
    least, greatest = levels.extremes(among)
    overlap = 1 - (greatest - least)
    suspect = (overlap > 0) & (overlap < _SAME_LEVEL)
    if not suspect.any():
        return levels
    bottom = levels.values == least[:, None]
    top = levels.values == greatest[:, None]
    suspect &= ((levels.weights * bottom).sum(axis=1) > 1) & ((levels.weights * top).sum(axis=1) > 1)
    shift = np.where(suspect, 0.5 * overlap, 0)[:, None]
    return replace(levels, values=levels.values + np.select([top, bottom], [shift, -shift], 0))


def narrowness_chance(extent: Array, count: Array, ratio: Array | float, plain: Array | bool) -> Array:
    """An upper bound on the chance of so small a range, from the step and σ (NaN if unknown)."""
    width = extent + np.where(plain, 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        within = np.fmin(np.minimum(width, 1), erf(width / (2 * np.sqrt(2) * ratio)))
    # Any one reading may be the least, and all the others must then fall within the width. One alone shows nothing.
    return count * within ** np.maximum(count - 1, 0) + np.where(count < 2, 1, 0)


def _is_too_wide(inner_range: Array, count: Array, ratio: Array) -> Array:
    """Whether the middle three quarters of the readings span clearly more than the step and σ allow."""
    # Those of Gaussian noise span 2.3σ, give or take 2.1σ/√K. Both terms leave a wide margin.
    return inner_range > 1 + GRID_SLACK + ratio * (3 + 10 / np.sqrt(count))


def chances_of_misuse(block: Block) -> tuple[Array, Array]:
    """For a sorted block, the chance that dither would look so plain, and that the step would look so wrong.

    Dithered columns give themselves away by two readings, so they cost next to nothing.
    """
    least, greatest = block.extremes()
    middle = block.size // 2
    gap = block.ranked(middle) - block.ranked(np.maximum(middle - 1, 0))
    suspect = (gap <= 1e-9) | (gap > _DISTINCT_LEVEL)
    plain_chance = np.ones(len(block))
    other_grid = np.zeros(len(block), dtype=bool)
    if suspect.any():
        spacing = measure_spacing(merge_equal(block if suspect.all() else block.select(suspect)))
        plain_chance[suspect] = spacing.plain_chance
        other_grid[suspect] = spacing.other_grid

    trim = block.size // 8
    wide = _is_too_wide(block.ranked(block.size - 1 - trim) - block.ranked(trim), block.count, block.ratio)
    wrong_chance = np.ones(len(block))
    narrow = (greatest - least < _NARROW) & (plain_chance >= UNLIKELY)
    if narrow.any():
        wrong_chance[narrow] = narrowness_chance((greatest - least)[narrow], block.count[narrow], np.nan, False)
    return plain_chance, np.where(other_grid | wide, 0.0, wrong_chance)


def needs_screening(block: Block) -> Array:
    """Which columns their first few readings do not show to be dithered over one step."""
    steps = block.steps
    extent = np.fmax.reduce(steps, axis=1) - np.fmin.reduce(steps, axis=1)
    errors = np.rint(steps)
    errors -= steps
    worst = np.fmax.reduce(np.abs(errors, out=errors), axis=1)
    looks_dithered = (worst > GRID_SLACK) & (extent > _NARROW_AT_FIRST)
    repeats = (steps[:, 1:] == steps[:, :-1]).any(axis=1)
    return repeats | _is_too_wide(extent, block.count, block.ratio) | ~looks_dithered
