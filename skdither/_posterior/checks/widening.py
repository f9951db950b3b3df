"""Ways to widen an answer for what the likelihood leaves out, ``where`` a check has failed. No location moves."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.integration.common.answer import Answer
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_ALIVE_BY_SPAN, _ALIVE_BY_COUNT = 0.006, 0.01
"""Chances that a live converter with no noise keeps its code: one less the share that the dither has spanned, and
2/(K + 1) under random dither. Widening at the first adds under 3% to the mean width for 125 readings."""
_DEAD = 1.05
"""Dither that spans so much of a code's width must change it."""
_BURSTS_FOR_A_SKIP = 4
"""Bursts of up to two steps, of any size alike, skip a level once in four times."""
_OVERSHOOT = 1 / 3
"""The mean square distance of a place in a step from its edge."""


def to_level(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    """Identical readings fit any value in their step if there is no noise, whatever the prior prefers."""
    return answer.covering(fit.one_level & ~fit.known, *fit.good.first_ends)


def to_any_shape(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    if fit.any_shape is None:
        return answer
    low, high, error = fit.any_shape
    known = ~np.isnan(low)
    wider = for_printing(fit, replace(answer, low=low, high=high, standard_error=error), known)
    return answer.covering(known, wider.low, wider.high, wider.standard_error)


def to_code(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """If the converter is dead, the dither has told nothing."""
    dead = where & ((1 - fit.unchanged < _ALIVE_BY_SPAN) | (2 / (fit.good.count + 1) < _ALIVE_BY_COUNT))
    reach = np.where(fit.unchanged > _DEAD, np.inf, 0.5 * np.ptp(fit.good.first_ends, axis=0))
    return answer.covering(dead, answer.location - reach, answer.location + reach, reach / np.sqrt(3))


def for_kept(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    return _to_other_answer(fit, answer, ~fit.sets_aside)


def for_set_aside(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    return _to_other_answer(fit, answer, fit.sets_aside)


def _to_other_answer(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """The two answers of a close call count alike."""
    other = fit.outliers
    close = where & ~np.isnan(other.other_location)
    if not close.any():
        return answer
    error = np.hypot(answer.standard_error, np.sqrt(0.5) * (other.other_location - answer.location))
    return answer.covering(close, other.other_low, other.other_high, error)


def to_populations(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    lower, upper = fit.outliers.lower_population, fit.outliers.upper_population
    # Each median is rounded, and may be a third of a σ off, where σ is at most a quarter of the distance.
    margin = 0.5 + 0.1 * (upper - lower)
    return answer.covering(where, lower - margin, upper + margin, 0.5 * (upper - lower))


def for_dependence(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    wider, grew = fit.stretched
    return answer.covering(grew > 1, wider.low, wider.high, wider.standard_error)


def to_movement(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """The movement passes for noise, so the values that were visited lie within about two such σ."""
    spread = np.nan_to_num(_without_sigma(fit, where, np.zeros_like(where)).sigma, nan=np.inf)
    return answer.covering(where, answer.location - 2 * spread, answer.location + 2 * spread, spread)


def to_sigma_unknown(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    free, growth = _without_sigma(fit, where, fit.efficiency > 0.5), fit.efficiency**-0.5
    low, high = (free.location + growth * (end - free.location) for end in (free.low, free.high))
    return answer.covering(where, low, high, np.hypot(growth * free.standard_error, free.location - answer.location))


def _without_sigma(fit: Diagnostics, where: Array, seek_near: Array) -> Answer:
    free = fit.without_sigma(np.flatnonzero(where), seek_near[where])
    return free if where.all() else Answer.blank(len(where)).with_rows(where, free)


def to_dither_line(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """Also cover the answer as moved to dither 0 along the line that the codes themselves follow."""
    offset, reach = fit.mismatch.offset, fit.mismatch.reach
    error = np.hypot(answer.standard_error, np.hypot(offset, reach / ndtri(0.5 + 0.5 * fit.confidence)))
    return answer.covering(where, answer.low + offset - reach, answer.high + offset + reach, error)


def for_bursts(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """In a log on change, a value that moves in a burst between two polls lands anywhere in the new step.

    Only some bursts show, by skipping a level. The others pass for slow crossings, and any row may be one of them.
    """
    error = np.sqrt(min(_BURSTS_FOR_A_SKIP * fit.skipping * _OVERSHOOT, UNIFORM_VARIANCE))
    reach = ndtri(0.5 + 0.5 * fit.confidence) * error
    return answer.covering(where, answer.location - reach, answer.location + reach, error)


def for_printing(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    return answer.with_error(fit.printing[0], fit.confidence)


def for_float64(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    gap = fit.origin.resolution
    return answer.covering(where, answer.low - gap, answer.high + gap, np.hypot(answer.standard_error, 0.5 * gap))


def to_circle(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    """This alone may also narrow an interval, since one period holds every value."""
    if fit.turn is None:
        return answer
    location, reach, half = answer.location, fit.round_the_circle, 0.5 * fit.turn
    answer = answer.covering(reach > 0, location - reach, location + reach, reach / ndtri(0.5 + 0.5 * fit.confidence))
    whole = answer.high - answer.low >= fit.turn * (1 - 1e-9)
    low = np.where(whole, location - half, np.minimum(answer.low, location))
    high = np.where(whole, location + half, np.maximum(answer.high, location))
    error = np.where(whole, fit.turn / np.sqrt(12), answer.standard_error)
    return replace(answer, low=low, high=high, standard_error=error)
