"""Give each quantity its step: one for all where one fits, and otherwise its own."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import bdtrc

from skdither._readings.blocks.driver import run_kernel
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.block import FLOAT_SLACK, Block
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.grid.grid import is_whole
from skdither._readings.tables.quantities import Quantities
from skdither._step import spacing
from skdither._step.census import Census
from skdither._step.spacing import COARSER
from skdither._types import Array, Fields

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
    if step is None and spacing.seldom_repeat(census):
        return Steps.for_all(spacing.negligible_step(census.least_gap[census.n_gaps > 0].min()), census, stepless=True)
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
    step = spacing.common_step(census)
    if census.was_thinned.any() and not (step is None and census.is_continuous.all()):
        census = Census.of(quantities, period, n_jobs, chosen)
        step = spacing.common_step(census)
    return census, step


def _for_each(quantities: Quantities, census: Census, common: float | None) -> Steps:
    own = np.full(len(census), np.nan)
    for column in np.flatnonzero(_may_have_its_own(census, common)):
        alone = census.select(slice(column, column + 1))
        step = spacing.common_step(alone) if len(census) > 1 else common
        if step is None and common is None:
            step = spacing.quiet_step(alone)
        own[column] = step or np.nan
    if common is not None:
        own[~(own > COARSER * common)] = np.nan

    # Where the step is only the last figure, it is as coarse as the readings are large.
    is_a_figure = ~(np.fmax(own, common or 0) > COARSER * census.usual_place)
    has_figures = (census.figures > 0) & is_a_figure & spacing.often_repeat(census)
    own = np.where(has_figures, census.usual_place, own)
    own = _within_columns(quantities, own)

    varies = census.n_gaps > 0
    stepless = np.isnan(own) & varies & (common is None)
    delta = np.where(np.isnan(own) & varies, common or spacing.negligible_step(census.least_gap), own)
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
        is_coarse = spacing.often_repeat(census) | (census.digit == 1) | fill_their_digits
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
