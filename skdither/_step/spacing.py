"""The one spacing that fits all the gaps in a census, and which quantities have it.

That is a grid which fits them to within their printing, or else their common divisor, or their last digit. Any readings
have some such spacing, so each must be too good for luck. If printing may put a gap off by e, luck would bring it so
near a grid of step Δ with a chance of 2e/Δ, and would make a reading repeat with one of e/Δ.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import bdtrc

from skdither._readings import (
    FLOAT_SLACK,
    UNDER_TWO_STEPS,
    Block,
    Instrument,
    Layout,
    Quantities,
    Readings,
    is_whole,
    run_kernel,
)
from skdither._step.census import LONGEST_GAP, Census, Tally, common_divisor
from skdither._types import Array, Fields

COARSER = 1.6
"""Times a step. A gap that is longer is no rounding of that step, but belongs to a coarser grid."""
_COARSER_SHARE = 0.1
"""Of the columns. If more are sure of a coarser grid, they share no one step."""
_MOST_DIVISIONS = 200
"""Of the shortest gap, in search of a grid. Sparse readings may never fall on neighbouring levels."""
_FIRST_GAPS = 16
"""The shortest, which rule out nearly all of those divisions at little cost."""
_REACHES = (2.5, 8, 32, np.inf)
"""In shortest gaps. The gaps within each fix the step well enough to count the steps in those within the next."""
_ARITHMETIC_ERROR, _CALIBRATION_ERROR = 1e-9, 3e-4
"""Of a step. The first is allowed in any gap, and the second between levels that repeat, as after a calibration."""
_MOST_ERRORS = 2
"""Of printing, in a gap of many steps: its own, and that of a step which was fitted to all the gaps."""
_MARGIN = 1.01
"""On an error of rounding, which has been rounded in its turn."""
_ODDS_FOR_A_GRID, _ODDS_FOR_A_DIVISOR = 1000, 100
"""Against luck. A grid needs more, since its step is fitted to the same gaps."""
_REPEATS_FOR_A_DIGIT = 0.1
"""For each gap. Readings repeat so often only if their last digit is coarse enough to matter."""
_PLENTY_OF_GAPS = 30
"""In a column. Its noise is then many steps, however often the readings repeat."""
_QUIET_SHARE = 0.5
"""Of the readings. With more on one level the noise is under 0.75 steps, and the plain mean may be biased."""
_GLITCH_SHARE = 0.1
"""Of the readings. Fewer that lie off the commonest level may all be glitches."""
_NEGLIGIBLE = 1000
"""The shortest gap over a step that is too small to matter."""


def negligible_step(least_gap: Array | float) -> Array:
    return np.asarray(least_gap / _NEGLIGIBLE)


def _seldom_repeat(census: Census) -> bool:
    n_varying = np.count_nonzero(census.n_gaps)
    return bool(census.n_gaps.sum() > min(census.n_repeats.sum(), _PLENTY_OF_GAPS * n_varying))


def _often_repeat(census: Census) -> Array:
    return np.asarray(census.n_repeats > _REPEATS_FOR_A_DIGIT * census.n_gaps)


def _quiet_step(column: Census) -> float | None:
    """Of one column on no grid. If it is quiet, the gap that it crosses most, as if that were its only one."""
    is_quiet = column.n_on_mode[0] > _QUIET_SHARE * column.count[0] and not _seldom_repeat(column)
    return tidy(column.gap_at_mode[0]) if is_quiet and np.isfinite(column.gap_at_mode[0]) else None


def _common_step(census: Census) -> float | None:
    """The step of the one grid that the columns sit on, or None if the readings do not show one."""
    if not census.n_gaps.any():
        return None
    gaps = census.gaps
    gaps = gaps.first(int(gaps.values.searchsorted(LONGEST_GAP * gaps.values[0])))
    noise = census.noise.max()
    (divisor,), (digit,) = common_divisor(gaps.values[None], noise[None])

    printing = max(digit, noise, np.max(census.greatest_place, where=census.figures > 0, initial=0))
    step = _rounded_grid(gaps, census.n_repeats.sum(), printing, divisor)
    if step is None and digit:
        step = _divisor_or_digit(gaps, census, divisor, min(digit, 1.0))
    if step is None:
        return None
    n_sure_of_more = np.count_nonzero(census.is_sure & (_least_multiple(census, step) > COARSER))
    if n_sure_of_more > _COARSER_SHARE * np.count_nonzero(census.n_gaps) or _never_meet_nearby(census, step):
        return None
    return tidy(step)


def _least_multiple(census: Census, step: float) -> Array:
    """The least gap, in steps, of each column that repeats. Under significant figures it says nothing."""
    return np.where((census.n_repeats > 0) & (census.figures == 0), census.least_gap / step, 1)


def _never_meet_nearby(census: Census, step: float) -> bool:
    """Whether readings repeat, yet are never a step apart. Two under m steps apart are equal once in 2m − 1."""
    # The commonest level counts once at most, since the others may be glitches.
    others_are_many = census.n_on_mode < (1 - _GLITCH_SHARE) * census.count
    n_meetings = census.n_repeats - (census.n_on_mode - 1) + others_are_many
    log_odds = n_meetings * np.log(np.maximum(2 * np.rint(_least_multiple(census, step)) - 1, 1))
    return bool((log_odds[census.n_gaps > 0] > np.log(_ODDS_FOR_A_DIVISOR)).all())


def step_across(levels: Array) -> float:
    """The decimal divisor of the distances between columns that each keep to one level; 0 unless it is past luck."""
    gaps = np.diff(np.unique(levels))
    if not len(gaps):
        return 0.0
    noise = 2 * np.finfo(float).eps * np.abs(levels).max()
    (divisor,), (digit,) = common_divisor(gaps[None], noise[None])
    return tidy(divisor) if digit and _is_past_luck(divisor, min(digit, 1), len(gaps) - 1) else 0.0


def tidy(step: float) -> float:
    """So that a tenth is 0.1, and not 0.09999999999999964."""
    return float(f"{step:.12g}")


def _is_past_luck(divisor: float, digit: float, n_gaps: float) -> bool:
    """By luck, each gap after the first would be a multiple of the divisor with a chance of digit / divisor."""
    return bool((n_gaps - 1) * np.log(divisor / digit) > np.log(_ODDS_FOR_A_DIVISOR))


def _divisor_or_digit(gaps: Tally, census: Census, divisor: float, digit: float) -> float | None:
    n_gaps, n_repeats = census.n_gaps.sum(), census.n_repeats.sum()
    if divisor > digit and (n_repeats or _is_past_luck(divisor, digit, gaps.counts.sum())):
        return divisor
    are_whole = digit >= 1
    n_of_one_or_two_digits = gaps.counts[np.round(gaps.values / digit) <= 2].sum()
    if not (are_whole or n_repeats > _REPEATS_FOR_A_DIGIT * n_gaps or n_of_one_or_two_digits > n_gaps / 2):
        return None
    return digit


def _rounded_grid(gaps: Tally, n_repeats: float, printing: float, divisor: float) -> float | None:
    """The coarsest step above the ``divisor`` that fits the gaps to within their ``printing``, if that is not luck."""
    least = gaps.values[0]
    # One step may be printed as two lengths, a digit apart, unless it is only one digit long.
    spelling = _MARGIN * printing if least > UNDER_TWO_STEPS * printing else 0.0
    is_shortest = gaps.values <= least + spelling
    shortest = gaps.values[is_shortest] @ gaps.counts[is_shortest] / gaps.counts[is_shortest].sum()

    divisions = np.arange(1, _MOST_DIVISIONS + 1)
    divisions = divisions[shortest / divisions >= max(UNDER_TWO_STEPS * divisor, 2 * printing)]
    for some, most_errors in ((gaps.first(_FIRST_GAPS), np.inf), (gaps, _MOST_ERRORS)):
        if not len(divisions):
            return None
        step, multiples = _refined(some, shortest / divisions[:, None])
        # That readings repeat says nothing for a finer grid than that of their levels.
        repeats = np.where(divisions == 1, n_repeats, 0)[:, None]
        relative = np.where(repeats > 0, _CALIBRATION_ERROR, _ARITHMETIC_ERROR)
        error = np.maximum(_MARGIN * printing, relative * step)
        n_errors = (multiples + 1) / 2
        # A far longer gap may lead to an error code, which need not be on the grid.
        is_near = some.values < _REACHES[-2] * least
        allowed = np.where(is_near, np.minimum(n_errors, most_errors), n_errors) * error
        allowed = np.maximum(allowed, n_errors * relative * step)
        fits = (np.abs(some.values - multiples * step) <= allowed).all(axis=1)
        divisions = divisions[fits]

    surprise = np.maximum(np.log(step / (2 * allowed)), 0)
    # The first gap only sets the grid.
    log_odds = surprise @ gaps.counts - surprise[:, 0] + (repeats * np.log(step / error))[:, 0]
    found = step[fits, 0][log_odds[fits] > np.log(_ODDS_FOR_A_GRID * divisions**2)]
    return float(found[0]) if len(found) else None


def _refined(gaps: Tally, step: Array) -> tuple[Array, Array]:
    """From a column of rough steps, those that fit the gaps best; and how many of each the gaps are."""
    for reach in _REACHES:
        multiples = np.maximum(np.round(gaps.values / step), 1)
        counts = np.where(gaps.values < reach * gaps.values[0], gaps.counts, 0)
        step = (gaps.values @ counts / (multiples @ counts))[:, None]
    return step, multiples


# One step for all quantities where one fits, and otherwise one for each.

_MOST_INSTRUMENTS = 1_000
"""More quantities than this are one sensor array, which has one step if one fits."""
_SAMPLED_COLUMNS, _ENOUGH_GAPS = 256, 30
"""Of such an array, so many columns show its step if they have so many gaps."""
_LUCK = 0.01
"""The chance, for a whole table, that a column of the common step is given a coarser one."""
_OFTEN = 4
"""Readings to a level, on average. Levels that are visited so often have few unvisited ones between them."""
_SHORT_TABLE = 12
"""Columns. In a longer one, a grid of its own is not sought for a column that spreads too widely for it to matter."""
_SEVERAL = 3
"""So many like columns show that one on a round level is there by luck."""


@dataclass(frozen=True)
class Steps:
    """Each array is 0-d, or flat with an element for each quantity."""

    delta: Array
    stepless: Array
    """Where the readings show no grid, and ``delta`` is merely too small to matter."""
    guessed: Array
    """In a table, where they keep to one level and have no step to borrow, so that ``delta`` is their last digit."""
    figures: Array
    """As in ``Instrument``."""
    census: Census
    """Of every quantity, or of a sample where all have one step."""

    @classmethod
    def for_all(cls, delta: float | Array, census: Census, stepless: bool = False) -> Self:
        return cls(np.asarray(delta), np.asarray(stepless), np.asarray(False), np.asarray(np.nan), census)


def find_steps(quantities: Quantities, period: Array, n_jobs: int | None) -> Steps:
    """From plain readings or raw codes, in any order."""
    survey = partial(_survey, quantities, period, n_jobs)
    everything = np.ones(quantities.size, dtype=bool)
    if quantities.size <= _MOST_INSTRUMENTS:
        return _for_each(quantities, *survey(everything))

    census, step = survey(_sample(everything))
    if census.n_gaps.sum() < _ENOUGH_GAPS:
        varies = quantities.collect(quantities.apply(partial(_varies, n_jobs), Instrument.of(1.0)))["varies"]
        if not varies.any():
            return Steps.for_all(1.0, census)
        census, step = survey(_sample(varies))
    if step is not None and not census.figures.any():
        return Steps.for_all(step, census)
    if step is None and _seldom_repeat(census):
        return Steps.for_all(negligible_step(census.least_gap[census.n_gaps > 0].min()), census, stepless=True)
    return _for_each(quantities, *survey(everything))


def _sample(among: Array) -> Array:
    chosen = np.zeros_like(among)
    n_chosen = min(_SAMPLED_COLUMNS, int(among.sum()))
    chosen[np.random.default_rng(0).choice(np.flatnonzero(among), n_chosen, replace=False)] = True
    return chosen


def _varies(n_jobs: int | None, readings: Readings, unscaled: Instrument) -> Fields:
    def kernel(block: Block) -> Fields:
        assert block.summary is not None
        return {"varies": block.summary.spread > 0}

    codes = replace(readings, dither=None, subtracted=None)
    return run_kernel(kernel, codes, unscaled, layout=Layout.EXTREMES, n_jobs=n_jobs)


def _survey(quantities: Quantities, period: Array, n_jobs: int | None, chosen: Array) -> tuple[Census, float | None]:
    """The census of those quantities, and any step that they share. A glance can only show that there is none."""
    census = Census.of(quantities, period, n_jobs, chosen, at_a_glance=True)
    step = _common_step(census)
    if census.was_thinned.any() and not (step is None and census.is_continuous.all()):
        census = Census.of(quantities, period, n_jobs, chosen)
        step = _common_step(census)
    return census, step


def _for_each(quantities: Quantities, census: Census, common: float | None) -> Steps:
    own = np.full(len(census), np.nan)
    for column in np.flatnonzero(_may_have_its_own(census, common)):
        alone = census.select(slice(column, column + 1))
        step = _common_step(alone) if len(census) > 1 else common
        if step is None and common is None:
            step = _quiet_step(alone)
        own[column] = step or np.nan
    if common is not None:
        own[~(own > COARSER * common)] = np.nan

    # Where the step is only the last figure, it is as coarse as the readings are large.
    is_a_figure = ~(np.fmax(own, common or 0) > COARSER * census.usual_place)
    has_figures = (census.figures > 0) & is_a_figure & _often_repeat(census)
    own = np.where(has_figures, census.usual_place, own)
    own = _within_columns(quantities, own)

    varies = census.n_gaps > 0
    stepless = np.isnan(own) & varies & (common is None)
    delta = np.where(np.isnan(own) & varies, common or negligible_step(census.least_gap), own)
    if not varies.all():
        shown = np.where(stepless, np.nan, delta)
        delta = np.where(np.isnan(delta), _for_one_level(quantities, census, shown, common), delta)
    guessed = np.isnan(delta) & (census.count > 0)
    delta = np.where(np.isnan(delta), np.where(census.digit > 0, census.digit, 1), delta)
    return Steps(delta, stepless, guessed, np.where(has_figures, census.figures, np.nan), census)


def _may_have_its_own(census: Census, common: float | None) -> Array:
    varies = census.n_gaps > 0
    if common is None:
        fill_their_digits = census.extent < 2 * census.count * census.divisor
        is_coarse = _often_repeat(census) | (census.digit == 1) | fill_their_digits
        return varies & (is_coarse | (len(census) <= _SHORT_TABLE))
    # Levels that are each visited often need not be exact multiples: they may have been printed coarsely.
    are_well_visited = (census.count > _OFTEN * census.n_levels) | (census.n_gaps == 1)
    multiple = np.rint(np.where(are_well_visited & varies, census.least_gap, census.divisor) / common).clip(1)

    # By luck, each reading off the commonest level would fall on every n-th level with a chance of 1/n.
    # It is one more coincidence if the coarser grid passes through zero.
    from_zero = census.mode / (multiple * common)
    n_coincidences = census.count - census.n_on_mode + is_whole(from_zero, FLOAT_SLACK)
    return np.asarray(n_coincidences * np.log(multiple) > np.log(len(census) / _LUCK))


def _within_columns(quantities: Quantities, steps: Array) -> Array:
    """In a grouped table, a group that shows no step takes the finest that the other groups of its column show."""
    if quantities.groups is None or len(quantities.shape) == 1:
        return steps
    table = steps.reshape(quantities.shape[0], -1)
    return np.where(np.isnan(table), np.fmin.reduce(table, axis=0), table).ravel()


def _for_one_level(quantities: Quantities, census: Census, shown: Array, common: float | None) -> Array:
    """What each column would borrow of the steps that are ``shown``, if it kept to one level; NaN for nothing."""
    if np.isnan(shown).all():
        return shown
    if common is None and np.nanmax(shown) < COARSER * np.nanmin(shown):
        common = float(np.nanmedian(shown))
    borrowed = np.full(len(census), common or np.nan)

    # A level that is rounder than the step was probably read by another instrument.
    is_shown = ~np.isnan(shown)
    rests = ~is_shown & (census.n_gaps == 0) & (census.count > 0)
    is_alone = rests & (_n_kin(quantities, census, is_shown) < _SEVERAL)
    for digit in np.unique(census.digit[is_alone & (census.digit > COARSER * borrowed)]):
        is_round = is_alone & (census.digit >= digit)
        n_round, n_resting = np.count_nonzero(is_round), np.count_nonzero(rests)
        if n_resting - n_round < _SEVERAL or bdtrc(n_round - 1, n_resting, common / digit) < _LUCK:
            borrowed[is_round] = digit
    return borrowed


def _n_kin(quantities: Quantities, census: Census, among: Array) -> Array:
    """For each quantity, how many ``among`` the others are groups of its column, or else lie within a digit of it."""
    if quantities.groups is not None:
        n_groups = quantities.shape[0]
        return np.tile(among.reshape(n_groups, -1).sum(axis=0), n_groups)
    levels = np.sort(census.mode[among])
    return levels.searchsorted(census.mode + census.digit) - levels.searchsorted(census.mode - census.digit)
