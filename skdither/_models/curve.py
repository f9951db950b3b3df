"""A value that moves: the model of ``smooth``.

A reading at the time t is q(f(t) + noise), for the rounding q, and f is a spline of unknown roughness. One column is
put in the order of time. A log `on_change` gets back the readings that it left out, and `counters` are joined across
each reset. `curve_search` then finds a smooth fit and a rough one, and `curve_bands` averages them.

Outliers are found with σ unknown, or too low a stated one would make outliers of the noise. A stated σ serves a second
fit, unless the first refutes it.

The curve has taken up the slow end of the spectrum of the scores s. So they only count as correlated if neighbours
agree: if Σ sᵢsᵢ₊₁ / √Σ (sᵢsᵢ₊₁)² is too great for a standard Gaussian.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from skdither._checks import Drift, Fit, refutes_sigma, run_checks
from skdither._integration import Answer
from skdither._models.counters import across_resets, count_plain_resets, falls_clearly, join, never_falling
from skdither._models.curve_bands import Blend, bands, widened_alike
from skdither._models.curve_log import Log
from skdither._models.on_change import held_readings, is_logged_on_change, share_of_skips
from skdither._outliers import along_a_path, near_a_pile
from skdither._readings import (
    Block,
    Instrument,
    Intervals,
    Layout,
    Readings,
    Series,
    in_readings_unit,
    load,
    raw_codes,
    take,
)
from skdither._types import Array, Fields

# One column, made ready.

_FLOAT_ERROR = 4 * np.finfo(float).eps
"""Of a reading, by which its interval is widened. Beyond float64's digits, one of a single step would be empty."""


@dataclass(frozen=True)
class _Column:
    block: Block
    every: Series
    """The readings that have a time. Those of a counter run on across its resets."""
    rows: Array
    """Which of them are fitted: no error code or glitch, and those of a log on change several times over."""
    series: Series
    log: Log
    """Both hold those rows."""
    epoch: float
    """From which the log's times are counted, so that they keep their digits."""
    on_change: bool
    skipping: float
    """In a log on change, the share of the rows that skip a level."""
    is_counter: bool
    n_resets: int
    """Counted also if the column was not said to be a counter, but looks like one."""


def _read_column(readings: Readings, instrument: Instrument, place: int, clock: Array, counter: bool) -> _Column | None:
    """None if no reading has a time."""
    period = float(take(instrument.period, np.array([place])).item())
    if counter:
        # A counter's period says only where it rolls over, and its lowest reading hides no value below it.
        instrument = replace(instrument, period=np.asarray(np.nan), low=np.asarray(-np.inf))
    block, _ = load(readings, instrument, slice(place, place + 1), Layout.SORTED_AND_SERIES, clock)
    if not len(block) or block.series is None:
        return None
    timed = np.flatnonzero(~np.isnan(block.series.steps[0] + clock))
    if not timed.size:
        return None
    timed = timed[np.argsort(clock[timed], kind="stable")]
    every = block.series.at(timed)

    delta = float(block.origin.delta[0])
    from_zero = block.origin.position(every.steps[0]) / delta - instrument.truncation
    if counter:
        joined = join(from_zero, clock[timed], delta, period)
        every = replace(every, steps=every.steps + joined.carried)
        rows = np.flatnonzero(~joined.is_glitch)
        reset_variance = joined.reset_variance
        n_resets = joined.n_resets
    else:
        rows = np.flatnonzero(~along_a_path(raw_codes(every)[0]))
        reset_variance = np.zeros(len(timed))
        n_resets = count_plain_resets(from_zero, delta)

    read_at = clock[timed[rows]]
    steps = every.steps[0, rows]
    on_change = every.dither is None and is_logged_on_change(steps, read_at)
    skipping = 0.0
    if on_change:
        skipping = share_of_skips(steps)
        held, read_at = held_readings(steps, read_at)
        rows = rows[held]
    # A reset follows the last of the readings that stand for its row.
    is_last_of_row = np.diff(rows, append=-1) != 0

    series = every.at(rows)
    epoch = float(np.median(read_at))
    log = _log_of(series, read_at - epoch, np.where(is_last_of_row, reset_variance[rows], 0), counter)
    return _Column(block, every, rows, series, log, epoch, on_change, skipping, counter, n_resets)


def _log_of(series: Series, times: Array, reset_variance: Array, counter: bool) -> Log:
    changes = np.diff(series.steps[0])
    # Where such a log is uneven, it is the value's pace that varies, and not the noise.
    runs_one_way = bool((changes >= 0).all() or (changes <= 0).all())
    # Noise would show as a fall wherever a total stands still. Without one, no reading is an outlier.
    is_exact = runs_one_way and (counter or (changes == 0).any())
    is_trusted = near_a_pile(series) | is_exact
    readings = Intervals.of(series)
    slack = _FLOAT_ERROR * np.abs(series.steps[0])
    return Log(
        times=times,
        values=series.steps[0],
        readings=Intervals(readings.lower - slack, readings.upper + slack),
        ratio=np.nan,
        given=np.where(is_trusted, 1, np.nan),
        reset_variance=reset_variance,
        noise_may_change=not runs_one_way,
        keeps_ends=counter or is_exact,
    )


# Its curve, rate, bands and flags, in the readings' unit.

_IN_RUNS = -ndtri(2e-4)
"""Runs raise a flag but widen nothing, so clear proof is asked."""
_NOT_A_COUNTER = (
    "The readings in {name} go down as well as up, so they are no running total. Do not pass counter for them. "
    "For a counter that counts down, negate the readings."
)


def fit_curve(
    readings: Readings, instrument: Instrument, place: int, clock: Array, confidence: float, counter: bool
) -> Fields | None:
    """For the column at that ``place``; None if it has no reading. ``clock`` is NaN where a reading has no time."""
    column = _read_column(readings, instrument, place, clock, counter)
    if column is None:
        return None
    times = clock - column.epoch

    blend = Blend.of(column.log)
    responsibility = blend.likelier.state.responsibility
    kept = responsibility >= 0.5
    good = column.series.at(kept)
    read_at = column.log.times[kept]
    free, rate = bands(blend, good, read_at, times, confidence)
    fit = _to_check(column, blend, kept, good, free, confidence)

    if fit.known[0] and not refutes_sigma(fit)[0]:
        blend = Blend.of(replace(column.log, ratio=column.block.ratio[0], given=responsibility))
        stated, rate = bands(blend, good, read_at, times, confidence)
        fit = replace(fit, answer=stated)

    value, flags = run_checks(fit)
    rate = widened_alike(rate, fit.answer, value)
    if counter:
        value, rate = across_resets(value, rate, blend, times, confidence)
        if falls_clearly(value, times):
            raise ValueError(_NOT_A_COUNTER.format(name=readings.name(place)))
        value, rate = never_falling(value, rate, times)

    origin = column.block.origin.turned_to(np.nanmedian(value.location))
    fields = {name: getattr(value, name) for name in ("location", "standard_error", "low", "high")}
    fields["sigma"] = np.where(fit.known, fit.stated, free.sigma)
    return in_readings_unit(fields, origin) | {
        "rate": rate.location * origin.delta,
        "rate_low": rate.low * origin.delta,
        "rate_high": rate.high * origin.delta,
        "count": fit.every.count,
        "flags": flags,
    }


def _to_check(column: _Column, blend: Blend, kept: Array, good: Series, answer: Answer, confidence: float) -> Fit:
    """What the checks need of the fit that learnt σ, and ``kept`` the ``good`` ones of the log's readings."""
    likelier = blend.likelier
    is_good = np.bincount(column.rows[kept], minlength=column.every.steps.shape[1]) > 0
    value, variance = likelier.state.mesh.at_readings(likelier.spline.value())
    # A total is the sum of an uneven flow, so it is no news that it wanders.
    wanders = blend.is_rough and not column.is_counter
    return Fit.along(
        column.block,
        column.every,
        is_good,
        good,
        value[kept],
        answer=answer,
        confidence=confidence,
        predicted=likelier.tilt.cavity_mean[kept],
        fit_variance=float(variance[kept].mean()),
        without_sigma=lambda _: answer,
        drift=_drift(likelier.scores[kept], wanders),
        dither_is_recorded=good.dither is not None,
        may_wrap=not column.is_counter,
        path=column.every.steps,
        on_change=column.on_change,
        skipping=column.skipping,
        is_counter=column.is_counter,
        n_resets=column.n_resets,
    )


def _drift(scores: Array, wanders: bool) -> Drift:
    products = scores[1:] * scores[:-1]
    if products.sum() > _IN_RUNS * np.linalg.norm(products):
        return Drift.RUNS
    return Drift.ROUGH if wanders else Drift.NONE
