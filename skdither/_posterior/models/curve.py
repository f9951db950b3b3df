"""A curve through each column, with its band and flags, in the readings' unit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.checks.moving import moving_evidence
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration.posterior import Answer
from skdither._posterior.models.adaptive_spline import N_FIRST_CELLS, FittedCurve, fit_curve
from skdither._posterior.outliers import context
from skdither._readings.block import Block, Intervals, Series
from skdither._readings.driver import in_readings_unit, store
from skdither._readings.levels import raw_codes
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array, Fields

_BANDS = ("location", "standard_error", "low", "high")
_SCALE_ERROR = 0.45
"""The relative error of a σ that rests on its prior, as ``estimate`` finds it for two levels."""


def follow(
    readings: Readings, instrument: Instrument, clock: Array, confidence: float, advance: Callable[[int], object] | None
) -> Fields:
    """The bands have a row for each column. ``clock`` is NaN where a reading has no time, and so no value."""
    n = readings.n_columns
    fields: Fields = {name: np.full((n, len(clock)), np.nan) for name in _BANDS}
    fields |= {"count": np.zeros(n), "sigma": np.full(n, np.nan), "flags": np.empty(n, object)}
    for column in range(n):
        block, _ = load(readings, instrument, slice(column, column + 1), Layout.SORTED_AND_SERIES, clock)
        if len(block) and block.series is not None and not np.isnan(block.series.steps[0] + clock).all():
            store(fields, _follow_one(block, clock, confidence), slice(column, column + 1), n)
        if advance is not None:
            advance(1)
    flag_the_empty(fields["flags"], fields["count"])
    return fields


def _follow_one(block: Block, clock: Array, confidence: float) -> Fields:
    assert block.series is not None
    rows = np.flatnonzero(~np.isnan(block.series.steps[0] + clock))
    rows = rows[np.argsort(clock[rows], kind="stable")]
    every = block.series.at(rows)
    good = ~context.is_error_code(raw_codes(every)[0])
    series, rows = every.at(good), rows[good]
    times = N_FIRST_CELLS * (clock - clock[rows[0]]) / (np.ptp(clock[rows]) or 1)
    # Outliers are found with σ unknown, or too low a stated one would make outliers of the noise.
    curve = _fit(times[rows], series, np.nan, np.where(context.near_a_pile(series), 1, np.nan))
    good[good.copy()] = kept = curve.state.responsibility >= 0.5

    free = _band(curve, times, series.at(kept), confidence, learnt=True)
    value, variance = curve.state.mesh.at_readings(curve.spline)
    fitted = value[kept], variance[kept], curve.scores[kept]
    fit = moving_evidence(block, every, good, fitted, free, confidence, lambda: free)
    fit = replace(fit, may_wrap=True, path=every.steps)
    if fit.known[0] and not fit.refutes_sigma[0]:
        # If this fit breaks down, the one that learnt σ stands.
        with suppress(ValueError):
            curve = _fit(times[rows], series, block.ratio[0], curve.state.responsibility)
            fit = replace(fit, answer=_band(curve, times, series.at(kept), confidence, learnt=False))

    answer, flags, _ = run_checks(fit)
    fields = {name: getattr(answer, name) for name in _BANDS} | {"sigma": np.where(fit.known, fit.stated, free.sigma)}
    origin = block.origin.turned_to(np.nanmedian(answer.location))
    return in_readings_unit(fields, origin) | {"count": fit.every.count, "flags": flags}


def _fit(times: Array, series: Series, ratio: float, responsibility: Array) -> FittedCurve:
    try:
        with np.errstate(over="raise"):
            return fit_curve(times, series.steps[0], Intervals.of(series), ratio, responsibility)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise ValueError("No curve could be fitted, as when bursts lie far apart. Smooth each by itself.") from error


def _band(curve: FittedCurve, times: Array, good: Series, confidence: float, learnt: bool) -> Answer:
    """The curve at all the ``times``, of which some may be NaN. σ was ``learnt`` or stated."""
    timed, steps, readings = np.argsort(times)[: np.count_nonzero(~np.isnan(times))], good.steps[0], Intervals.of(good)
    value, variance = np.full((2, len(times)), np.nan)
    value[timed], variance[timed] = curve.state.mesh.at(curve.spline, times[timed])
    # Two plain levels show how many σ the value is from their threshold, but hardly what σ is.
    if two_levels := learnt and len(np.unique(steps.round(6))) == 2:
        variance += (_SCALE_ERROR * (value - 0.5 * (steps.min() + steps.max()))) ** 2
    answer = Answer.gaussian(value, variance, curve.state.ratio, readings.stuck, confidence)
    if readings.stuck or np.ptp(steps) < 1e-6:
        # The value may be anywhere in that one interval, however little the noise.
        (low, high), flat = sorted([readings.lower.max(), readings.upper.min()]), 0 * times
        error = (high - low) / np.sqrt(12) + flat
        return replace(answer, location=steps.mean() + flat, standard_error=error, low=low + flat, high=high + flat)
    return replace(answer, unbounded=answer.unbounded | two_levels)
