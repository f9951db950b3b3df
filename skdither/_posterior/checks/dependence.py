"""What the order of a constant's readings does to its interval.

`correlation` finds the growth from their scores. Readings that were sorted have no order, and dithered ones that are
held count once each. The interval is then stretched, but not past the readings' own range. See "Correlation" in
docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from skdither._posterior.checks import correlation, shapes
from skdither._posterior.checks.correlation import Correlation
from skdither._posterior.checks.scores import Scores
from skdither._posterior.checks.submission import Drift, Submission
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._readings.core.block import changes, is_sorted
from skdither._readings.core.levels import Levels
from skdither._types import Array

_FEWEST_HOLDS = 20
"""Fewer runs of equal dithered readings are more likely a dither that steps slowly."""
_MOSTLY_DISTINCT = 0.75
"""Of the readings. With more distinct values, or more runs, too few are held to matter."""
_RUNS_FOR_A_VALUE = 1.3
"""A held value has one run. With more than so many, the repeats come from a dither of few values."""
_LEVERAGE = 2.0
"""Steps that the estimate from two levels may move for each step that their mean does, as when one level is rare."""
_MOSTLY = 0.7
"""With that share of the readings on an outermost level, the value may lie on its far side."""

Fit = TypeVar("Fit", bound=Submission)


@dataclass(frozen=True)
class Dependence(Correlation):
    in_order: Array
    """Whether the readings run one way only, and so are taken to have been sorted."""


def measure_dependence(fit: Submission, scores: Scores, posterior: Posterior, noise_scale: Array) -> Dependence:
    series = fit.series
    good = fit.good
    assert series is not None
    measured = correlation.of_means(scores.about_mean, scores.good, fit.confidence)
    found = Correlation.none(len(good)).with_rows(scores.row, measured)
    growth = found.growth
    evident = found.evident

    in_order = np.zeros(len(good), dtype=bool)
    suspects = np.flatnonzero(evident | (growth != 1))
    if len(suspects):
        in_order[suspects] = is_sorted(series.steps[suspects])
        growth[in_order] = 1

    dithered = ~fit.spacing.repeats
    repeating = np.flatnonzero(dithered & ~in_order & (good.size < _MOSTLY_DISTINCT * good.count))
    if len(repeating):
        steps = series.steps[repeating]
        levels = good.select(repeating)
        answer = fit.answer.select(repeating)
        held = _growth_from_holds(steps, levels, answer, posterior, noise_scale[repeating])
        growth[repeating] = np.maximum(growth[repeating], held)
        evident[repeating] |= held > 1
    return Dependence(growth, evident, found.hums, in_order)


def allowing_for_dependence(fit: Fit, found: Dependence, widen: bool) -> Fit:
    """Unless asked to ``widen`` the interval, this only notes what the order shows."""
    if not (found.evident | found.hums | (found.growth != 1)).any():
        return fit
    kind = np.where(found.in_order, Drift.SORTED, Drift.ALLOWED_FOR if widen else Drift.IGNORED)
    noted = replace(fit, drift=np.where(found.evident, kind, Drift.NONE), hums=found.hums)
    if not widen:
        return noted
    return replace(noted, answer=_narrowed(fit, found.growth), growth=np.maximum(found.growth, 1))


def _narrowed(fit: Submission, growth: Array) -> Answer:
    """Where a hum has passed for noise. Not on a few plain levels, whose rounding has a bias that must be covered."""
    if not (growth < 1).any():
        return fit.answer
    few_levels = fit.spacing.plain & (fit.good.as_ordinary().variance < shapes.WIDEST)
    return fit.answer.scaled(np.where(few_levels, 1, np.minimum(growth, 1)))


def _growth_from_holds(steps: Array, good: Levels, answer: Answer, posterior: Posterior, noise_scale: Array) -> Array:
    """For dithered readings that are each repeated: the interval of one from each run, over that of all.

    With little noise most scores are zero, so they hardly show it, and the error falls faster than 1/√K.
    """
    n_runs = 1 + (np.abs(changes(steps)) > 0).sum(axis=1)
    n_outliers = (~np.isnan(steps)).sum(axis=1) - good.count
    has_long_runs = (n_runs >= _FEWEST_HOLDS) & (n_runs < _MOSTLY_DISTINCT * good.count)
    runs_are_distinct = n_runs < _RUNS_FOR_A_VALUE * good.size + n_outliers
    held = has_long_runs & runs_are_distinct
    growth = np.ones(len(good))
    if not held.any():
        return growth

    part = good.select(held)
    once_each = Levels(part.values, part.weights * (n_runs[held] / part.count)[:, None], part.size, part.bounds)
    of_runs = posterior.integrate(once_each, noise_scale[held])
    of_all = answer.select(held)
    with np.errstate(invalid="ignore"):
        reach = np.maximum(of_runs.high - of_all.location, of_all.location - of_runs.low)
        growth[held] = np.fmax(2 * reach / of_all.width, 1)
    return growth


class Stretched(NamedTuple):
    answer: Answer
    growth: Array
    """By which its interval really grew."""


def stretch(answer: Answer, good: Levels, growth: Array, unidentified: Array) -> Stretched:
    """``growth`` is that of the random error. Where σ is ``unidentified``, that is only a part of the interval."""
    factor = growth.copy()
    rows = np.flatnonzero(unidentified)
    # The rest is ignorance of σ, which correlation leaves as it is.
    random_variance = _LEVERAGE**2 * good.select(rows).variance / good.count[rows]
    random_share = np.minimum(random_variance / answer.standard_error[rows] ** 2, 1)
    factor[rows] = np.sqrt(1 + (growth[rows] ** 2 - 1) * random_share)

    on_least, on_greatest = good.outermost_weights
    lowest = good.least - np.where(on_least > _MOSTLY * good.count, 0.5, 0)
    highest = good.greatest + np.where(on_greatest > _MOSTLY * good.count, 0.5, 0)
    scaled = answer.scaled(factor)
    low = np.maximum(scaled.low, lowest)
    high = np.minimum(scaled.high, highest)

    wider = answer.covering((factor > 1) & np.isfinite(answer.width), low, high)
    grew = np.fmax(wider.width / answer.width, 1)
    return Stretched(replace(wider, standard_error=answer.standard_error * grew), grew)
