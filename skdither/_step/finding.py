"""The step that each kind of call takes, and the instrument that has it.

All take the grid that the readings show. They differ in what else they know of the readings, and in what they do where
there is no grid.

Set points, a clock that is read daily and the jumps between plateaus all give evenly spaced levels. Rounding shows
more: it scatters readings about a fit by up to half a step, and a value that moves crosses its levels one by one.

Readings with a dither of one step subtracted have a density of 1 at most, whatever the noise. So the distance from the
i-th of K to the j-th is no likelier to be short than for uniform ones, for which it is Beta(j − i, K − j + i + 1).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import gcd
from typing import Any

import numpy as np
from scipy.special import betainc, chdtrc

from skdither._outliers import LIKE_SIZE
from skdither._readings import (
    FLOAT_SLACK,
    UNDER_TWO_STEPS,
    UNLIKELY,
    Instrument,
    Quantities,
    Track,
    check_instrument,
    check_period,
    is_whole,
)
from skdither._step.census import NARROW, Census
from skdither._step.spacing import COARSER, Steps, find_steps, negligible_step, step_across, tidy
from skdither._types import Array

_MOST_STRAYS = 3
"""Readings. A value that moves has been where more than these lie."""
_FINER = 0.1
"""Of the usual second difference along a track, which is 1.7 σ. Rounding to that adds 0.2% to the variance."""
_OF_A_LINE, _OF_A_CURVE = 1e-14, 1e-8
"""Of the readings' range: the finest step that the arithmetic of each fit can bear."""
_DIGIT_MATTERS = 8
"""In digits: the residuals' inner range, or a track's usual bend. Under more noise the last digit changes no result."""


StepFinder = Callable[[Quantities, Array, int | None], Steps]
"""From the quantities, their period and the number of threads."""


class UnknownStepError(ValueError):
    """The readings do not show their step."""


def describe_instrument(
    quantities: Quantities, find: StepFinder, n_jobs: int | None, *, delta: Any, edges: Any = None, **settings: Any
) -> Instrument:
    """Check the settings. Without a step or edges, ``find`` gives the step."""
    labels = quantities.labels
    if delta is not None or edges is not None:
        return check_instrument(labels, delta, edges=edges, **settings)
    steps = find(quantities, check_period(labels, settings.get("period")), n_jobs)
    instrument = check_instrument(labels, _one_if_alike(steps.delta), **settings)
    instrument = replace(instrument, inferred=True, stepless=_one_if_alike(steps.stepless))
    return instrument if np.isnan(steps.figures).all() else _with_figures(instrument, steps)


def _with_figures(instrument: Instrument, steps: Steps) -> Instrument:
    """Readings that pile up on a power of ten have lost no digit there, if it is one of the limits."""
    census = steps.census
    is_a_limit = (census.mode == instrument.low) | (census.mode == instrument.high)
    at_a_rail = is_a_limit & (census.extent < NARROW * census.digit) & ~np.isnan(steps.figures)
    if not steps.figures.ndim or not at_a_rail.any():
        return replace(instrument, figures=steps.figures)
    delta = np.where(at_a_rail, census.digit, steps.delta)
    return replace(instrument, delta=delta, figures=np.where(at_a_rail, np.nan, steps.figures))


def _one_if_alike(each: Array) -> Array:
    return np.asarray(each.flat[0]) if (each == each.flat[0]).all() else each


def steps_of_steady_values(quantities: Quantities, period: Array, n_jobs: int | None) -> Steps:
    """For ``estimate``."""
    steps = find_steps(quantities, period, n_jobs)
    _refuse_one_level(steps, LIKE_SIZE * steps.census.count, period)
    return _as_coarse_as_the_levels(steps)


def steps_of_tracks(quantities: Quantities, period: Array, n_jobs: int | None) -> Steps:
    """For ``smooth``, which knows the order of the readings and their times."""
    steps = find_steps(quantities, period, n_jobs)
    _refuse_one_level(steps, _MOST_STRAYS, period)
    if not steps.delta.ndim:
        return steps
    by_quantity = {track.quantity: track for track in quantities.tracks()}
    steps = _unless_explained(steps, lambda quantity, step: _track_explains(by_quantity[quantity], step))

    # The second differences of a track show its noise, which its levels do not.
    delta, stepless, census = steps.delta.copy(), steps.stepless.copy(), steps.census
    for each in np.flatnonzero(stepless).tolist():
        bends = np.abs(np.diff(_path_of(by_quantity[each])[1], 2))
        usual_bend = np.median(bends) if len(bends) else np.inf
        if usual_bend < _DIGIT_MATTERS * census.digit[each]:
            delta[each], stepless[each] = census.digit[each], False
        elif usual_bend > 0:
            delta[each] = min(delta[each], max(_FINER * usual_bend, _OF_A_CURVE * census.extent[each]))
    return replace(steps, delta=delta, stepless=stepless)


def steps_of_columns(quantities: Quantities, period: Array, n_jobs: int | None) -> Steps:
    """For a location estimator, which refuses no readings, and takes those on no grid to have had a step of 1."""
    steps = _as_coarse_as_the_levels(find_steps(quantities, period, n_jobs))
    census = steps.census
    if _show_nothing(steps):
        return replace(steps, delta=np.asarray(_widest_step(census)))
    may_be_dithered = _may_be_dithered(steps)
    if not may_be_dithered.any():
        return steps
    part = census.select(may_be_dithered)
    agree = np.zeros(len(census), dtype=bool)
    spread = part.n_levels, part.extent, part.inner_range
    agree[may_be_dithered] = _agree_with_a_unit_step(*spread, mark=part.least_fraction)
    return _with_unit_step(steps, agree if steps.delta.ndim else np.asarray(agree.mean() > 0.5))


def step_of_bursts(bursts: Quantities, period: Array, n_jobs: int | None) -> Steps:
    """For ``BurstTransformer``. All its bursts are of one sensor, whose step is that of the middling one."""
    steps = steps_of_columns(bursts, period, n_jobs)
    if not steps.delta.ndim:
        return steps
    varying = np.flatnonzero(steps.census.n_gaps)
    middling = varying[np.argsort(steps.delta[varying])[(len(varying) - 1) // 2]]
    figures = np.asarray(np.fmax.reduce(steps.figures))
    return replace(steps, delta=steps.delta[middling, ...], stepless=steps.stepless[middling, ...], figures=figures)


def steps_of_targets(
    fit: Callable[[], tuple[Array, int]], quantities: Quantities, period: Array, n_jobs: int | None
) -> Steps:
    """For the regressor. ``fit`` gives the residuals of a robust fit, and its number of coefficients."""
    steps = find_steps(quantities, period, n_jobs)
    census = steps.census
    fit = cache(fit)
    if census.n_levels[0] == 1:
        return replace(steps, delta=np.asarray(_widest_step(census)))
    steps = _unless_explained(steps, lambda _, step: _fit_explains(fit()[0], step))
    may_be_dithered = _may_be_dithered(steps)
    if not (steps.stepless | may_be_dithered)[0]:
        return steps

    # A fit draws about as many residuals to zero as it has coefficients.
    residuals, n_coefficients = fit()
    free = np.sort(residuals[np.argsort(np.abs(residuals))[n_coefficients:]])
    quarter = len(free) // 4
    extent, inner_range = (free[[-1, -1 - quarter]] - free[[0, quarter]]) if len(free) else (0, 0)
    spread = np.array([len(free)]), np.array([extent]), np.array([inner_range])
    agree = _agree_with_a_unit_step(*spread, mark=census.least_fraction)
    digit_matters = inner_range < _DIGIT_MATTERS * census.digit
    if (agree & may_be_dithered & ~digit_matters)[0]:
        return _with_unit_step(steps, agree)
    if not steps.stepless[0]:
        return steps

    # Targets that move need not repeat to be on the grid of their last digit.
    if census.digit[0]:
        return replace(steps, delta=census.digit, stepless=~steps.stepless)
    # Their levels may be far further apart than their noise.
    finest = _OF_A_LINE * np.maximum(census.inner_range, census.least_gap)
    return replace(steps, delta=np.minimum(steps.delta, np.maximum(negligible_step(inner_range), finest)))


def _as_coarse_as_the_levels(steps: Steps) -> Steps:
    """Steady readings that keep to uneven levels are worked on in units of their usual gap.

    They spread over several, so the answer is still their mean. In a finer unit, one level may pass for a pulse.
    """
    census = steps.census
    if not steps.delta.ndim:
        return steps
    delta = steps.delta.copy()
    for each in np.flatnonzero(steps.stepless & (2 * census.n_repeats > census.n_gaps)).tolist():
        delta[each] = np.median(census.short_gaps[each].values)
    return replace(steps, delta=delta)


def _show_nothing(steps: Steps) -> bool:
    return not steps.census.n_gaps.any()


def _refuse_one_level(steps: Steps, most_outliers: Array | int, period: Array) -> None:
    census = steps.census
    n_others = census.count - census.n_on_mode
    are_no_outliers = n_others > np.asarray(most_outliers) * (1 + 1e-9)
    if not _show_nothing(steps) or 2 * are_no_outliers.sum() > np.count_nonzero(n_others):
        return
    reason = "do not leave one level, outliers apart" if n_others.any() else "do not leave one level"
    cure = "Give delta. If they wrap, give period." if n_others.any() and np.isnan(period).all() else "Give delta."
    if not census.count.any():
        reason = "are all missing"
    raise UnknownStepError(f"The step cannot be inferred: the readings {reason}. {cure}")


def _widest_step(census: Census) -> float:
    """For columns that each keep to one level: what divides the distances between them, or else each level and 1."""
    present = census.select(census.count > 0)
    digit = present.digit.min(initial=1)
    if not digit:
        return 1.0
    in_digits = [round(each / digit) for each in (1, *present.mode.tolist())]
    return step_across(present.mode) or tidy(gcd(*in_digits) * digit)


def _unless_explained(steps: Steps, explains: Callable[[int, float], bool]) -> Steps:
    """The last digit takes the place of a spacing that none of the quantities which share it shows to be rounding."""
    census = steps.census
    is_a_spacing = ~steps.stepless & (steps.delta > COARSER * census.digit) & np.isnan(steps.figures)
    explained = np.zeros(len(census), dtype=bool)
    for step in np.unique(steps.delta[is_a_spacing]).tolist():
        share_it = ~steps.stepless & (steps.delta == step)
        if all(explains(each, step) for each in np.flatnonzero(share_it & (census.n_gaps > 0)).tolist()):
            explained |= share_it & is_a_spacing
    finer = np.where(census.digit > 0, census.digit, negligible_step(steps.delta))
    stepless = steps.stepless | (explained & (census.digit == 0))
    return replace(steps, delta=np.where(explained, finer, steps.delta), stepless=stepless)


def _with_unit_step(steps: Steps, where: Array) -> Steps:
    return replace(steps, delta=np.where(where, 1.0, steps.delta), stepless=steps.stepless & ~where)


# Whether a spacing came of rounding, and whether readings on no grid could have had a step of 1.

_EXPLAINED, _OUTLYING = 0.25, 2.5
"""In steps. Rounding leaves half of all residuals beyond the first; those beyond the second are not its work."""
_REST = 4
"""Readings in a row on one level."""
_FLICKER, _JUMP = 4, -2
"""What a brief visit to a neighbouring level and a jump from rest to rest count for, beside a level that is passed."""
_MANY_CODES, _CODE_SLACK = 200, 1e-3
"""Set points are seldom so many spacings from zero, and so nearly a whole number of them."""
_FINE_DIGIT, _HANDFUL = 5e-3, 8
"""Over so many readings that all end in a coarser digit are plain ones. A subtracted dither is kept more finely."""
_FEW_LEVELS, _OFTEN = 16, 4
"""Nor would it leave under so many levels, each with over so many readings."""
_DENSE = 14
"""Gaps of a single step. Rounding would have made half as many repeats, so that none is a chance of 1 in 1,000."""


def _fit_explains(residuals: Array, step: float) -> bool:
    """Whether a fit leaves none of the scatter that rounding to the step would."""
    size = np.abs(residuals) / step
    return bool(np.median(size) < _EXPLAINED and not ((size > _EXPLAINED) & (size < _OUTLYING)).any())


def _path_of(track: Track) -> tuple[Array, Array]:
    """The times and the readings, in order and with none missing."""
    values = track.part.floats(slice(track.column, track.column + 1))[0][0]
    known = np.flatnonzero(~np.isnan(values + track.clock))
    in_order = known[np.argsort(track.clock[known], kind="stable")]
    return track.clock[in_order], values[in_order]


def _track_explains(track: Track, step: float) -> bool:
    """Whether the spacing of its levels comes of jumps, or of a steady rate."""
    times, path = _path_of(track)
    if len(path) < 2:
        return False
    times = (times - times.mean()) / (np.ptp(times) or 1)
    off_line = path - path.mean() - times * (times @ (path - path[0])) / (times @ times or 1)
    return _only_jumps(path, step) or _fit_explains(off_line, step)


def _only_jumps(path: Array, step: float) -> bool:
    """Whether readings, in the order of time, rest on their levels and jump between them."""
    codes = (path - path[0]) / step
    starts = np.flatnonzero(np.abs(np.diff(codes)) > 0.5) + 1
    moves = np.rint(codes[starts] - codes[starts - 1])
    is_single = np.abs(moves) < UNDER_TWO_STEPS

    # These are of the levels between two moves. The log may have cut its first and last short.
    is_brief = np.diff(starts) < _REST
    is_passed = is_single[1:] & (moves[1:] == moves[:-1])
    is_flicker = is_single[1:] & (moves[1:] == -moves[:-1]) & is_brief
    rests = np.r_[True, ~is_brief, True][: len(moves) + 1]
    is_jump = ~is_single & rests[1:] & rests[:-1]

    code = abs(path[0]) / step
    looks_like_a_code = code > _MANY_CODES and is_whole(code, _CODE_SLACK)
    for_rounding = np.where(is_flicker, _FLICKER, is_brief | is_passed).sum() + looks_like_a_code
    return bool(for_rounding + _JUMP * is_jump.sum() <= 0)


def _may_be_dithered(steps: Steps) -> Array:
    """Which columns of the census look as if a dither had been subtracted, whatever its size."""
    census = steps.census
    is_lumpy = (census.n_levels < _FEW_LEVELS) & (census.count > _OFTEN * census.n_levels)
    is_printed = (census.digit > _FINE_DIGIT) & (census.count > _HANDFUL)
    is_off_grid = steps.stepless & ~is_printed & ~is_lumpy

    # An even dither leaves a grid on which no two readings meet. It is shifted at random, or else it is a dense ramp.
    is_shifted = (census.digit == 0) & ~is_whole(census.mode / steps.delta, FLOAT_SLACK)
    divides_one = (steps.delta < 1) & is_whole(1 / steps.delta, FLOAT_SLACK)
    is_dense = divides_one & (census.n_gaps**2 * steps.delta > _DENSE * census.extent)
    is_swept = ~steps.stepless & (is_shifted | is_dense) & (not census.n_repeats.any())
    return np.asarray(is_off_grid | is_swept)


def _agree_with_a_unit_step(n_levels: Array, extent: Array, inner_range: Array, mark: Array) -> Array:
    """Which columns spread widely enough, each by itself and all together, in range and between quartiles.

    Those with the same ``mark`` shared one dither, and so its luck.
    """
    n = np.maximum(n_levels, 2)
    spans = np.array([n - 1, n - 1 - 2 * (n // 4)])
    chance = betainc(spans, n - spans + 1, np.minimum([extent, inner_range], 1))
    chance[:, n_levels < 2] = 1
    agree = chance.min(axis=0) > UNLIKELY / (4 * len(n))

    # Fisher's method, in which each dither counts once.
    tested = agree & (n_levels > 1)
    _, dither, n_sharing = np.unique(mark[tested].round(4), return_inverse=True, return_counts=True)
    together = chdtrc(2 * max(len(n_sharing), 1), -2 * np.log(chance[:, tested]) @ (1 / n_sharing[dither]))
    return np.asarray(agree & (together.min() > UNLIKELY / 4))
