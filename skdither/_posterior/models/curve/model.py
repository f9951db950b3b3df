"""A curve through one column, with its rate, bands and flags, in the readings' unit.

See "The curve" in docs/method.md.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.moving import Fitted, dither_records, moving_diagnostics
from skdither._posterior.checks.submission import Drift
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.models.curve.bands import bands, widened_alike
from skdither._posterior.models.curve.blend import Blend
from skdither._posterior.models.curve.column import Column, read_column
from skdither._posterior.models.curve.total import falls_clearly, never_falling, without_seams
from skdither._readings.blocks.driver import in_readings_unit
from skdither._readings.core.block import Series
from skdither._readings.core.readings import Instrument, Readings
from skdither._types import Array, Fields

_IN_RUNS = -ndtri(2e-4)
"""Runs raise a flag but widen nothing, so clear proof is asked."""
_NOT_A_COUNTER = (
    "The readings in {name} go down as well as up, so they are no running total. Do not pass counter for them. "
    "For a counter that counts down, negate the readings."
)


def follow(
    readings: Readings, instrument: Instrument, place: int, clock: Array, confidence: float, counter: bool
) -> Fields | None:
    """For the column at that ``place``; None if it has no reading. ``clock`` is NaN where a reading has no time."""
    column = read_column(readings, instrument, place, clock, counter)
    if column is None:
        return None
    times = clock - column.epoch

    # Outliers are found with σ unknown, or too low a stated one would make outliers of the noise.
    blend = Blend.of(column.log)
    responsibility = blend.likelier.state.responsibility
    kept = responsibility >= 0.5
    good = column.series.at(kept)
    read_at = column.log.times[kept]
    free, rate = bands(blend, good, read_at, times, confidence)
    diagnostics = _diagnostics(column, blend, kept, good, free, confidence)

    if diagnostics.known[0] and not diagnostics.refutes_sigma[0]:
        blend = Blend.of(replace(column.log, ratio=column.block.ratio[0], given=responsibility))
        stated, rate = bands(blend, good, read_at, times, confidence)
        diagnostics = replace(diagnostics, answer=stated)

    value, flags, _ = run_checks(diagnostics)
    rate = widened_alike(rate, diagnostics.answer, value)
    if counter:
        value, rate = without_seams(value, rate, blend, times, confidence)
        if falls_clearly(value, times):
            raise ValueError(_NOT_A_COUNTER.format(name=readings.name(place)))
        value, rate = never_falling(value, rate, times)

    origin = column.block.origin.turned_to(np.nanmedian(value.location))
    fields = {name: getattr(value, name) for name in ("location", "standard_error", "low", "high")}
    fields["sigma"] = np.where(diagnostics.known, diagnostics.stated, free.sigma)
    return in_readings_unit(fields, origin) | {
        "rate": rate.location * origin.delta,
        "rate_low": rate.low * origin.delta,
        "rate_high": rate.high * origin.delta,
        "count": diagnostics.every.count,
        "flags": flags,
    }


def _diagnostics(
    column: Column, blend: Blend, kept: Array, good: Series, answer: Answer, confidence: float
) -> Diagnostics:
    """What the checks need of the fit that learnt σ, and ``kept`` the ``good`` ones of the log's readings."""
    fit = blend.likelier
    is_good = np.bincount(column.rows[kept], minlength=column.every.steps.shape[1]) > 0
    value, variance = fit.state.mesh.at_readings(fit.spline.value())
    fitted = Fitted(value[kept], variance[kept], fit.tilt.cavity_mean[kept])
    diagnostics = moving_diagnostics(
        column.block, column.every, is_good, good, fitted, answer, confidence, lambda: answer
    )
    # A total is the sum of an uneven flow, so it is no news that it wanders.
    wanders = blend.is_rough and not column.is_counter
    return replace(
        diagnostics,
        drift=_drift(fit.scores[kept], wanders),
        dither_records=() if good.dither is None else dither_records(good, value[kept]),
        may_wrap=not column.is_counter,
        path=column.every.steps,
        on_change=column.on_change,
        skipping=column.skipping,
        is_counter=column.is_counter,
        n_resets=column.n_resets,
    )


def _drift(scores: Array, wanders: bool) -> Drift:
    """The curve has taken up the slow end of the scores' spectrum, so it is only asked whether neighbours agree."""
    products = scores[1:] * scores[:-1]
    if products.sum() > _IN_RUNS * np.linalg.norm(products):
        return Drift.RUNS
    return Drift.ROUGH if wanders else Drift.NONE
