"""A curve through one column, with its rate, bands and flags, in the readings' unit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from skdither._posterior.checks.evidence import Drift
from skdither._posterior.checks.moving import SCALE_ERROR, dither_records, lone_threshold, moving_evidence
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration.posterior import Answer
from skdither._posterior.models.curve.log import Log
from skdither._posterior.models.curve.blend import Blend
from skdither._posterior.outliers import context
from skdither._readings.block import Block, Intervals, Series
from skdither._readings.driver import in_readings_unit
from skdither._readings.levels import raw_codes
from skdither._readings.loading import Layout, load
from skdither._readings.on_change import held_readings, is_logged_on_change
from skdither._readings.readings import Instrument, Readings
from skdither._posterior.models.curve.rests import find_rests
from skdither._types import Array, Fields


def follow(readings: Readings, instrument: Instrument, column: int, clock: Array, confidence: float) -> Fields | None:
    """None if there is no reading. ``clock`` is NaN where a reading has no time, and so no value."""
    block, _ = load(readings, instrument, slice(column, column + 1), Layout.SORTED_AND_SERIES, clock)
    if not len(block) or block.series is None:
        return None
    if not (rows := np.flatnonzero(~np.isnan(block.series.steps[0] + clock))).size:
        return None
    rows = rows[np.argsort(clock[rows], kind="stable")]
    return _follow(block, block.series.at(rows), clock[rows], clock, confidence)


def _follow(block: Block, every: Series, read_at: Array, wanted_at: Array, confidence: float) -> Fields:
    rows = np.flatnonzero(~context.is_error_code(raw_codes(every)[0]))
    read_at = read_at[rows]
    if on_change := every.dither is None and is_logged_on_change(every.steps[0, rows], read_at):
        held, read_at = held_readings(read_at)
        rows = rows[held]
    series, middle = every.at(rows), np.median(read_at)
    times = wanted_at - middle
    # Outliers are found with σ unknown, or too low a stated one would make outliers of the noise.
    given = np.where(context.near_a_pile(series), 1, np.nan)
    log = Log(read_at - middle, series.steps[0], Intervals.of(series), np.nan, given)
    blend = Blend.of(log)
    state, spline, scores = blend.likelier.state, blend.likelier.spline, blend.likelier.scores
    kept = state.responsibility >= 0.5
    good, used = np.bincount(rows[kept], minlength=every.steps.shape[1]) > 0, series.at(kept)

    free, rate = _bands(blend, times, used, confidence, learnt=True)
    value, variance = state.mesh.at_readings(spline.value())
    fitted = value[kept], variance[kept], scores[kept]
    fit = moving_evidence(block, every, good, used, fitted, free, confidence, lambda: free)
    drift = Drift.ROUGH if blend.is_rough and fit.drift is Drift.NONE else fit.drift
    if used.dither is not None:
        fit = replace(fit, dither_records=dither_records(used, value[kept]))
    fit = replace(fit, may_wrap=True, path=every.steps, on_change=on_change, drift=drift)
    if fit.known[0] and not fit.refutes_sigma[0]:
        # If this fit breaks down, the one that learnt σ stands.
        with suppress(ValueError):
            blend = Blend.of(replace(log, ratio=block.ratio[0], given=state.responsibility))
            stated, rate = _bands(blend, times, used, confidence, learnt=False)
            fit = replace(fit, answer=stated)

    answer, flags, _ = run_checks(fit)
    fields = {name: getattr(answer, name) for name in ("location", "standard_error", "low", "high")}
    fields["sigma"] = np.where(fit.known, fit.stated, free.sigma)
    origin = block.origin.turned_to(np.nanmedian(answer.location))
    rates = _widened(rate, fit.answer, answer) * origin.delta
    return (
        in_readings_unit(fields, origin)
        | dict(zip(("rate", "rate_low", "rate_high"), rates, strict=True))
        | {"count": fit.every.count, "flags": flags}
    )


def _bands(blend: Blend, times: Array, good: Series, confidence: float, learnt: bool) -> tuple[Answer, Answer]:
    """The value and the rate at all the ``times``, of which some may be NaN. σ was ``learnt`` or stated."""
    timed, steps, readings = np.argsort(times)[: np.count_nonzero(~np.isnan(times))], good.steps[0], Intervals.of(good)
    mean, variance = np.full((2, 2, len(times)), np.nan)
    mean[:, timed], variance[:, timed] = blend.at(times[timed])
    threshold = lone_threshold(steps) if learnt else None
    value, rate = (Answer.gaussian(mean[row], variance[row], blend.ratio, readings.stuck, confidence) for row in (0, 1))
    if readings.stuck or np.ptp(steps) < 1e-6:
        # The value may be anywhere in that one interval, however little the noise, and may have crossed all of it.
        (low, high), flat = sorted([readings.lower.max(), readings.upper.min()]), 0 * times
        error, duration = (high - low) / np.sqrt(12) + flat, blend.unit * np.ptp(blend.likelier.state.mesh.times)
        pace = flat + ((high - low) / duration if duration else np.inf)
        value = replace(value, location=steps.mean() + flat, standard_error=error, low=low + flat, high=high + flat)
        return value, replace(rate, location=flat, low=-pace, high=pace)
    log = blend.log
    at = log.times * blend.unit
    low, high = value.low.copy(), value.high.copy()
    for first, last, middle in zip(*find_rests(at, blend.at(at)[0][0], log.readings)):
        within = (times >= at[first]) & (times <= at[last])
        if np.isfinite(log.readings.upper[middle] - log.readings.lower[middle]):
            low[within] = np.minimum(low[within], log.readings.lower[middle])
            high[within] = np.maximum(high[within], log.readings.upper[middle])
    value = replace(value, low=low, high=high)
    return replace(value, unbounded=value.unbounded | (threshold is not None)), rate


def _widened(rate: Answer, before: Answer, after: Answer) -> Array:
    """The rate and the edges of its band, which grows as the checks made that of the value grow."""
    with np.errstate(invalid="ignore"):
        growth = np.fmax(after.standard_error / before.standard_error, 1)
    return rate.location + np.array([0 * rate.location, *(growth * ([rate.low, rate.high] - rate.location))])
