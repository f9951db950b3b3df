"""The value and the rate with their bands, in steps. See "The curve" and "Two plain levels" in docs/method.md."""

from dataclasses import replace

import numpy as np

from skdither._posterior.checks.moving import RAIL_ERROR, SCALE_ERROR, has_two_levels, lone_threshold
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.models.curve.blend import Blend
from skdither._posterior.models.curve.rests import Rests
from skdither._readings.core.block import FLOAT_SLACK, Intervals, Series
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE


def bands(blend: Blend, good: Series, read_at: Array, times: Array, confidence: float) -> tuple[Answer, Answer]:
    """At all the ``times``, of which some may be NaN. The ``good`` readings were ``read_at`` some of them."""
    steps = good.steps[0]
    readings = Intervals.of(good)
    distinct, place = np.unique(np.concatenate([times, read_at]), return_inverse=True)
    timed = ~np.isnan(distinct)
    mean, variance = np.full((2, 2, len(distinct)), np.nan)
    mean[:, timed], variance[:, timed] = blend.at(distinct[timed])
    threshold = lone_threshold(steps) if blend.log.learns_noise else None
    if threshold is not None:
        # With no scale, the whole curve may be stretched about the threshold.
        variance = np.maximum(variance, (SCALE_ERROR * (mean - [[threshold], [0]])) ** 2)
        variance[0] += RAIL_ERROR**2 * (blend.log.rail_prior is not None)

    wanted, read = np.split(place, [len(times)])
    value = Answer.gaussian(mean[0, wanted], variance[0, wanted], blend.ratio, readings.stuck, confidence)
    rate = Answer.gaussian(mean[1, wanted], variance[1, wanted], blend.ratio, readings.stuck, confidence)
    if readings.stuck or np.ptp(steps) < FLOAT_SLACK:
        return _on_one_level(value, rate, steps.mean(), readings, np.ptp(read_at))
    if blend.log.learns_noise and has_two_levels(steps):
        value = replace(value, unbounded=np.array([True]))
    return Rests.of(read_at, mean[0, read], readings).opened(value, rate, times)


def _on_one_level(
    value: Answer, rate: Answer, level: float, readings: Intervals, duration: float
) -> tuple[Answer, Answer]:
    """The value may be anywhere in that one interval, however little the noise, and may have crossed all of it."""
    low, high = sorted([readings.lower.max(), readings.upper.min()])
    error = (high - low) * np.sqrt(UNIFORM_VARIANCE)
    pace = (high - low) / duration if duration else np.inf
    flat = np.where(np.isnan(value.location), np.nan, 0.0)
    return (
        replace(value, location=flat + level, standard_error=flat + error, low=flat + low, high=flat + high),
        replace(rate, location=flat, low=flat - pace, high=flat + pace),
    )


def widened_alike(rate: Answer, before: Answer, after: Answer) -> Answer:
    """The rate's band grows as the checks made that of the value grow."""
    with np.errstate(invalid="ignore"):
        return rate.scaled(np.fmax(after.standard_error / before.standard_error, 1))
