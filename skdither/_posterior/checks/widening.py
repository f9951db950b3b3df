"""Ways to widen an answer for what the likelihood leaves out, ``where`` a check has failed. No location moves.

See "The checks" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.quantiles import UNIFORM_REACH, gaussian_reach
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
_MEDIAN_ERROR = 0.1
"""Of the distance between two populations. Each one's median may be a third of a σ off, and σ a quarter of that."""
_VISITED = 2
"""A movement passes for noise, so the values that were visited lie within about so many of that σ."""
_INDEPENDENT_ENOUGH = 0.5
"""In readings that are worth a smaller share of their number, near outliers may be the value's own wander."""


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
    unlikely_by_span = 1 - fit.unchanged < _ALIVE_BY_SPAN
    unlikely_by_count = 2 / (fit.good.count + 1) < _ALIVE_BY_COUNT
    dead = where & (unlikely_by_span | unlikely_by_count)
    reach = np.where(fit.unchanged > _DEAD, np.inf, 0.5 * fit.code_width)
    return answer.reaching(dead, reach, reach / UNIFORM_REACH)


def to_populations(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    lower, upper = fit.outliers.lower_population, fit.outliers.upper_population
    # Each median is also rounded.
    margin = 0.5 + _MEDIAN_ERROR * (upper - lower)
    return answer.covering(where, lower - margin, upper + margin, 0.5 * (upper - lower))


def for_dependence(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    wider, grew = fit.stretched
    return answer.covering(grew > 1, wider.low, wider.high, wider.standard_error)


def to_movement(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    free = _without_sigma(fit, where, seek_near=np.zeros_like(where))
    spread = np.nan_to_num(free.sigma, nan=np.inf)
    return answer.reaching(where, _VISITED * spread, spread)


def to_sigma_unknown(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """Also cover the answer with σ unknown, as far as dependence would stretch that."""
    free = _without_sigma(fit, where, seek_near=fit.efficiency > _INDEPENDENT_ENOUGH)
    stretched = free.scaled(fit.efficiency**-0.5)
    error = np.hypot(stretched.standard_error, free.location - answer.location)
    return answer.covering(where, stretched.low, stretched.high, error)


def _without_sigma(fit: Diagnostics, where: Array, seek_near: Array) -> Answer:
    free = fit.without_sigma(np.flatnonzero(where), seek_near[where])
    return free if where.all() else Answer.blank(len(where)).with_rows(where, free)


def to_dither_line(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """Also cover the answer as moved to dither 0 along the line that the codes themselves follow."""
    offset = fit.mismatch.offset
    reach = fit.mismatch.reach
    error = np.hypot(answer.standard_error, np.hypot(offset, reach / gaussian_reach(fit.confidence)))
    return answer.covering(where, answer.low + offset - reach, answer.high + offset + reach, error)


def for_bursts(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    """In a log on change, a value that moves in a burst between two polls lands anywhere in the new step.

    Only some bursts show, by skipping a level. The others pass for slow crossings, and any row may be one of them.
    """
    error = np.sqrt(min(_BURSTS_FOR_A_SKIP * fit.skipping * _OVERSHOOT, UNIFORM_VARIANCE))
    return answer.reaching(where, gaussian_reach(fit.confidence) * error, error)


def for_printing(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    return answer.with_error(fit.printing.error, fit.confidence)


def for_float64(fit: Diagnostics, answer: Answer, where: Array) -> Answer:
    gap = fit.origin.resolution
    return answer.covering(where, answer.low - gap, answer.high + gap, np.hypot(answer.standard_error, 0.5 * gap))


def to_circle(fit: Diagnostics, answer: Answer, _: Array) -> Answer:
    """This alone may also narrow an interval, since one period holds every value."""
    if fit.turn is None:
        return answer
    reach = fit.round_the_circle
    wider = answer.reaching(reach > 0, reach, reach / gaussian_reach(fit.confidence))
    is_whole_turn = wider.width >= fit.turn * (1 - 1e-9)
    location = answer.location
    return replace(
        wider,
        low=np.where(is_whole_turn, location - 0.5 * fit.turn, np.minimum(wider.low, location)),
        high=np.where(is_whole_turn, location + 0.5 * fit.turn, np.maximum(wider.high, location)),
        standard_error=np.where(is_whole_turn, 0.5 * fit.turn / UNIFORM_REACH, wider.standard_error),
    )
