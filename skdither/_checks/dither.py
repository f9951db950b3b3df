"""Whether a dither was even, and whether the codes bear out its record.

A dither d is even if no harmonic of the step survives it (Schuchman's condition). The kth has the strength

    aₖ = |mean of exp(2πi·k·d)|,    which the noise damps by  exp(−2π²k²r²).

Over K even values, K·aₖ² is exponential. A harmonic counts if it is too strong for that, and outlasts the noise.

The record is tested on the errors e = code − d − value. Each statistic holds for noise of any shape, and is at most
standard normal if the record is right and the order does not matter:

    rivals          K·cov(code, D − d), over its deviation in a random order, for D the record negated or moved a row;
    trend           Student's t for the slope of e on d, less the slope that rounding can give;
    across steps    the correlation of e with d's whole steps, among readings at like places in the step.

If one fails, a line is fitted to the codes against d: by maximum likelihood for intervals, in a few rounds of Newton's
method. A regression would give the whole posterior, but is too slow for a frame of faulty columns. The line's slope is
the gain that the codes show, and the interval also covers its value at d = 0.

References
----------
Schuchman (1964), "Dither signals and their effect on quantization noise".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from scipy import fft
from scipy.special import chdtr, ndtri, stdtrit

from skdither._checks.fit import Finding, Fit, once_per_fit
from skdither._checks.misfit import WRONG_STEP, misses_the_step, was_told_a_grid
from skdither._integration import Answer, gaussian_reach
from skdither._kernels import product, sums_by_bin, truncated_moments
from skdither._readings import HALF_STEP, UNDER_TWO_STEPS, UNLIKELY, Levels, Rows, Series
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# Whether it was even.

_ORDERS = np.arange(1, 9)
"""A dither of up to eight evenly spaced values leaves one of these whole."""
_N_BINS = 64
"""Into which the step is cut. The highest harmonic loses 3% of its strength by that."""
_HARMONICS = 2 * np.pi * np.outer(np.arange(_N_BINS) / _N_BINS, _ORDERS)
_WAVES = np.hstack([np.cos(_HARMONICS), np.sin(_HARMONICS)]).astype(np.float32)
_REAL_HARMONIC = np.log(len(_ORDERS) / 0.005)
"""An even dither has any harmonic so strong one time in 200."""
_HARMONIC_MATTERS = 0.1
"""The share of a harmonic that must outlast both the dither and the noise."""
_FADED = 0.35
"""A σ/Δ under which so much is left of none."""


def uneven_dither(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.series is None or fit.series.dither is None:
        return
    where = _was_uneven(fit)
    if where.any():
        # A record that is in doubt says nothing of how the real dither was spread.
        yield Finding(
            "uneven_dither",
            where & (_mismatch(fit).fault == Fault.NONE) & ~fit.instrument.gain_unseen,
            "The dither does not cover the step evenly (Schuchman's condition), so some values are resolved poorly. "
            "Spread it over a whole number of steps.",
        )


@once_per_fit
def _was_uneven(fit: Fit) -> Array:
    series = fit.series
    if fit.uneven_dither is not None:
        return fit.uneven_dither
    if series is None or series.dither is None:
        return np.zeros(len(fit), dtype=bool)
    # A value that moves adds to the dither. A lively curve leans towards each reading's own code, so it is left out.
    dither = series.dither if fit.predicted is None else series.dither + fit.predicted
    # The error of a fitted value blurs its place in the step, as the noise does.
    blur = np.hypot(fit.answer.sigma, np.sqrt(fit.fit_variance))
    return has_uneven_dither(replace(series, dither=dither), blur)


def has_uneven_dither(series: Series, ratio: Array) -> Array:
    """``ratio`` is σ/Δ."""
    assert series.dither is not None
    present = ~np.isnan(series.steps)
    places = places_in_step(series.dither if present.all() else np.where(present, series.dither, 0))
    return is_uneven(places, present if series.weights is None else series.weights, ratio)


def places_in_step(steps: Array) -> Array:
    """From −0.5 to 0.5, in single precision, which is plenty there and several times as fast."""
    return (steps - np.rint(steps)).astype(np.float32, copy=False)


def is_uneven(places: Array, weights: Array, ratio: Array) -> Array:
    """For each row of ``places`` in the step. ``ratio`` is σ/Δ."""
    if ratio.min() >= _FADED:
        return np.zeros(len(places), dtype=bool)
    histogram = _histogram(places, weights)
    count = np.einsum("ij->i", histogram)[:, None]
    squares = (product(histogram, _WAVES) / count) ** 2
    power = squares[:, : len(_ORDERS)] + squares[:, len(_ORDERS) :]
    # For even dither, each harmonic's power times the count is exponential.
    real = count * power > _REAL_HARMONIC
    if not real.any():
        return np.zeros(len(places), dtype=bool)
    noise = np.minimum(np.nan_to_num(ratio), _FADED)
    outlasts_noise = np.exp(-2 * (np.pi * _ORDERS * noise[:, None]) ** 2)
    return np.asarray((real & (np.sqrt(power) * outlasts_noise > _HARMONIC_MATTERS)).any(axis=1))


def _histogram(places: Array, weights: Array) -> Array:
    n_rows = len(places)
    # The two ends of the step are one place. For a power of two, & takes the remainder, and is quicker than %.
    bins = np.rint(places * _N_BINS).astype(np.int8) & (_N_BINS - 1)
    (counts,) = sums_by_bin(bins + np.arange(0, _N_BINS * n_rows, _N_BINS)[:, None], n_rows * _N_BINS, weights)
    return counts.reshape(n_rows, _N_BINS).astype(np.float32)


# The line that the codes follow.

CLEAR_GAIN = 3.0
"""In standard errors. A gain that is nearer to zero is not reported."""
_ROUNDS = 10
"""Enough for σ to fall from its start to the least, and for the line to follow."""
_FIRST_RATIO, _LEAST_RATIO = 0.25, 0.02
"""Of σ/Δ. With less at the start, or at any time, too few readings are near a threshold to steer the line."""
_LEAST_CURVATURE = 0.005
"""Added to each reading's, of at most 1. It bounds a step where the codes leave the slope open."""
_BAND = 9
"""Frequencies that are averaged for each point of the residuals' spectrum."""
_TINY = 1e-300
"""Keeps a row without weight, or a dither without spread, from dividing by zero."""


def _dot(first: Array, second: Array) -> Array:
    """Of each pair of rows."""
    return np.asarray(np.einsum("ij,ij->i", first, second))


def _weighted_mean(values: Array, weights: Array) -> Array:
    """Of each row; zero for one without weight."""
    return _dot(weights, values) / _total(weights)


def _total(weights: Array) -> Array:
    return np.maximum(weights.sum(axis=1), _TINY, dtype=float)


def _centred(values: Array, weights: Array) -> Array:
    return values - _weighted_mean(values, weights)[:, None]


@dataclass(frozen=True)
class _RoughLine:
    height: Array
    """At the dither's mean."""
    slope: Array
    centre: Array
    spread: Array
    """The dither's mean and standard deviation."""
    error: Array
    """The standard error of the height. Over ``spread``, it is that of the slope."""
    ratio: Array
    """σ/Δ."""
    residuals: Array
    """The codes less the line."""
    noise: Array
    """What is expected of each reading's noise, given its code; zero for readings without weight."""


def fit_rough_line(codes: Array, bounds: Array | None, dither: Array, weights: Array) -> _RoughLine:
    """``bounds`` are as in a block."""
    centre = _weighted_mean(dither, weights)
    offsets = dither - centre[:, None]
    variance = np.maximum(_weighted_mean(offsets**2, weights), _TINY)
    ends = HALF_STEP if bounds is None else bounds

    height, slope = _least_squares(codes, offsets, weights)
    residuals = codes - (height[:, None] + slope[:, None] * offsets)
    scatter = _weighted_mean(residuals**2, weights)
    error = np.sqrt(np.maximum(scatter, UNIFORM_VARIANCE) / weights.sum(axis=1))
    ratio = np.sqrt(np.maximum(scatter - UNIFORM_VARIANCE, _FIRST_RATIO**2))

    for _ in range(_ROUNDS):
        lower, upper = ((residuals + ends[..., end]) / ratio[:, None] for end in (0, 1))
        _, pull, curvature = truncated_moments(lower, upper)
        noise = ratio[:, None] * pull
        # Newton's step is a least-squares line, in which each reading weighs as its curvature.
        stiffness = curvature + _LEAST_CURVATURE
        rise, tilt = _least_squares(noise / stiffness, offsets, weights * stiffness)
        height = height + rise
        slope = slope + tilt
        residuals = residuals - (rise[:, None] + tilt[:, None] * offsets)
        # At the best σ, the mean squared pull equals the mean curvature.
        change = np.sqrt(_weighted_mean(pull**2, weights) / np.maximum(_weighted_mean(curvature, weights), _TINY))
        ratio = np.maximum(ratio * change, _LEAST_RATIO)
    return _RoughLine(
        height, slope, centre, np.sqrt(variance), error, ratio, residuals, np.where(weights > 0, noise, 0)
    )


def _least_squares(response: Array, regressor: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's intercept and slope."""
    offsets = _centred(regressor, weights)
    slope = _weighted_mean(response * offsets, weights) / np.maximum(_weighted_mean(offsets**2, weights), _TINY)
    return _weighted_mean(response, weights) - slope * _weighted_mean(regressor, weights), slope


def leverage(centre: Array, spread: Array) -> Array:
    """How many times as uncertain a line is at dither 0 as at the dither's mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.hypot(1, np.where(centre == 0, 0, centre / spread))


def _growth_from_order(noise: Array, regressor: Array) -> Array:
    """How much more the sum of their products varies than it would in a random order; at least 1.

    Drift or hum in the ``noise`` matters only at the frequencies where the ``regressor`` has its power.
    """
    spectrum = scipy.ndimage.uniform_filter1d(np.abs(fft.fft(noise)) ** 2, _BAND, axis=1, mode="wrap")
    met = _weighted_mean(spectrum, np.abs(fft.fft(regressor)) ** 2)
    return np.sqrt(np.maximum(met / np.maximum(spectrum.mean(axis=1), _TINY), 1))


# The record, and its test statistics.

_FALSE_ALARM = 1e-3
_PAST_DOUBT = -ndtri(_FALSE_ALARM)
"""For each statistic. There are five, and a sound record comes near the limit in two or three at most."""
_FURTHEST = 1e12
"""In steps. Single precision holds sums of its square."""
_MOST_BINS = 64
"""Of the step. Within so narrow a bin, rounding leaves no trend of its own to speak of."""
_VALUES_IN_A_BIN = 3
"""At least, on average. A dither of few values needs wide bins, or no two of them would meet."""
_RISING_TREND = 0.5 * np.sqrt(UNIFORM_VARIANCE)
_FALLING_TREND = np.sqrt(UNIFORM_VARIANCE)
"""The RMS of the trend that rounding gives a step of dither without noise: with the threshold at its middle, or end."""
_QUIET = 0.7, 0.9
"""Shares of the readings within half a step of their mean. Below the first, noise has halved the falling trend."""
_FURTHEST_CODE = 2.5
"""In standard deviations. A code counts as no further out, so that no spike decides a test."""
_SHORT_WINDOW = 9
"""In readings. This running mean keeps up with the value, and leaves a random dither nearly whole."""
_LONG_WINDOWS = 4
"""In the whole log. This one leaves a dither that repeats; one that is slower still cannot be told from the value."""


@dataclass(frozen=True)
class Record:
    """A row for each column of readings. Where a reading is missing, its error is zero."""

    error: Array
    """The code, less the dither and the fitted value."""
    dither: Array
    """Its mean stands in where it is missing."""
    value: Array
    counts: Array
    good: Array
    """The counts again, but zero for outliers."""
    bounds: Array | None
    in_order: bool
    """False for a histogram."""
    close_fit: bool = True
    """Whether the fitted value follows the true one to a small part of a step."""

    @classmethod
    def about(cls, value: Array, series: Series, kept: Array) -> Self:
        """``value`` has one column if it is a constant. ``kept`` marks the good readings."""
        assert series.dither is not None
        present = ~np.isnan(series.steps)
        error = series.steps - value
        dither = series.dither
        if not present.all():
            error = np.where(present, error, 0)
            dither = np.where(np.isnan(dither), np.nanmean(dither, axis=1, keepdims=True), dither)
        counts = present.astype(np.float32) if series.weights is None else series.weights
        good = counts if kept.all() else counts * kept
        return cls(error, dither, value, counts, good, series.bounds, in_order=series.weights is None)

    def select(self, rows: Array) -> Self:
        chosen: dict[str, Any] = {name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **chosen)

    @property
    def inputs(self) -> Array:
        return self.dither + self.value

    @property
    def codes(self) -> Array:
        """Less the fitted value."""
        return self.error + self.dither

    def clear_of_rails(self) -> Array:
        """The good counts, at the inputs at which no reading was clipped."""
        if self.bounds is None:
            return self.good
        at_low, at_high = (np.isinf(self.bounds[..., end]) & (self.good > 0) for end in (0, 1))
        inputs = self.inputs
        above = inputs.max(axis=1, where=at_low, initial=-np.inf, keepdims=True)
        below = inputs.min(axis=1, where=at_high, initial=np.inf, keepdims=True)
        return self.good * ((inputs > above) & (inputs < below))


@once_per_fit
def dither_records(fit: Fit) -> list[Record]:
    """About the fitted value; and for a curve also less two running means, since a faulty dither may have bent it."""
    if not fit.dither_is_recorded:
        return []
    series = fit.series
    assert series is not None
    assert series.dither is not None
    assert fit.value is not None
    assert fit.kept is not None
    records = [Record.about(fit.value, series, fit.kept)]
    if not fit.moves:
        return records
    for window in (_SHORT_WINDOW, max(fit.value.size // _LONG_WINDOWS, 1)):
        fast_dither = series.dither - scipy.ndimage.uniform_filter1d(series.dither, window) + series.dither.mean()
        # The little that is left of a slower dither could match the value's own movement by chance.
        if fast_dither.var() > 0.5 * series.dither.var():
            running_mean = scipy.ndimage.uniform_filter1d(series.steps, window)
            record = Record.about(running_mean, replace(series, dither=fast_dither), fit.kept)
            records.append(replace(record, close_fit=False))
    return records


class _InSingle(NamedTuple):
    """The tests go through a record some thirty times, and single precision is plenty for them."""

    error: Array
    dither: Array
    """About one of its own values, so that a large offset costs no digits."""

    @classmethod
    def of(cls, record: Record) -> Self:
        error, dither = np.empty((2, *record.error.shape), np.float32)
        record.error.clip(-_FURTHEST, _FURTHEST, out=error)
        own_value = np.take_along_axis(record.dither, record.good.argmax(axis=1)[:, None], axis=1)
        with np.errstate(over="ignore"):
            np.subtract(record.dither, own_value, out=dither)
        return cls(error, dither.clip(-_FURTHEST, _FURTHEST, out=dither))


def _centred_single(values: Array, weights: Array, total: Array) -> Array:
    """In place."""
    values -= (_dot(weights, values) / total).astype(np.float32)[:, None]
    return values


class _Statistic(NamedTuple):
    z: Array
    regressor: Callable[[Array], Array]
    """Gives what each reading was multiplied by, in some rows. Few are ever asked for."""


def _across_steps(record: Record, single: _InSingle, n_distinct: Array) -> _Statistic:
    """Dithers that differ by whole steps must leave the same error. Readings are compared within bins of the step.

    ``n_distinct`` counts the distinct readings of each column.
    """
    # A steady value under one step of dither has no two such readings.
    wide = np.ptp(single.dither if record.value.shape[1] == 1 else record.inputs, axis=1, keepdims=True) > 1
    if not (record.close_fit and wide.any()):
        return _Statistic(np.zeros(len(wide)), lambda rows: np.zeros(record.dither[rows].shape))
    weights = record.clear_of_rails() * wide
    n_rows = len(weights)
    count = weights.sum(axis=1, keepdims=True)
    # A code is a whole number, so the error's place in the step is set by the dither's. Only its whole steps can vary.
    whole = np.floor(record.error)
    place = record.error - whole
    n_bins = np.floor(np.minimum(np.sqrt(count), n_distinct[:, None] / _VALUES_IN_A_BIN)).clip(1, _MOST_BINS)
    bins = np.minimum(place * n_bins, n_bins - 1).astype(np.intp)
    # One count serves all the rows, laid end to end.
    cells = bins + _MOST_BINS * np.arange(n_rows)[:, None]

    def totals(values: Array | float) -> Array:
        return np.bincount(cells.ravel(), (weights * values).ravel(), n_rows * _MOST_BINS).reshape(n_rows, -1)

    def within_bins(values: Array) -> Array:
        return values - (totals(values) / np.maximum(size, _TINY)).ravel()[cells]

    size = totals(1.0)
    response = within_bins(whole)
    # But for a constant, these are the dither's whole steps.
    regressor = within_bins(record.dither + place)
    products = totals(response * regressor)
    # Of each bin's sum of products, were its readings paired at random.
    variances = totals(regressor**2) * totals(response**2) / np.maximum(size - 1, 1)

    # Where the dither's range ends beside a threshold, that one bin looks like a fault.
    others = np.arange(_MOST_BINS) != np.abs(products).argmax(axis=1)[:, None]
    total = np.abs(products.sum(axis=1, where=others))
    # The added constant keeps rounding errors of the arithmetic from counting.
    z = total / np.sqrt(variances.sum(axis=1, where=others) + 1e-6)
    return _Statistic(z, lambda rows: regressor[rows] * weights[rows])


def _trend(record: Record, single: _InSingle, uneven: Array) -> _Statistic:
    """The error must not rise or fall with the dither by more than rounding can explain: Student's t on a slope."""
    weights = record.clear_of_rails().astype(np.float32, copy=False)
    count = _total(weights)
    error = _centred_single(single.error.copy(), weights, count)
    offsets = _centred_single(single.dither.copy(), weights, count)
    regressor = weights * offsets
    spread = np.sqrt(_dot(regressor, offsets) / count)
    rise = _dot(regressor, error) / count / np.maximum(spread, _TINY)
    squares = np.square(error, out=error)
    scatter = _dot(weights, squares) / count - rise**2
    quiet = _dot(weights, squares <= 0.25) / count
    allowed = _trend_of_rounding(record, quiet, spread, rises=rise > 0, uneven=uneven)

    freedom = np.maximum(count - 2, 1)
    t = (np.abs(rise) - allowed) / np.sqrt(np.maximum(scatter, UNIFORM_VARIANCE) / freedom)
    # Few readings need a larger t.
    suspect = t > _PAST_DOUBT
    t[suspect] *= _PAST_DOUBT / -stdtrit(freedom[suspect], _FALSE_ALARM)
    return _Statistic(t, lambda rows: regressor[rows])


def _trend_of_rounding(record: Record, quiet: Array, spread: Array, rises: Array, uneven: Array) -> Array:
    """At most, in RMS. Under ``uneven`` dither that is half a step; for uneven codes, half the widest.

    The share ``quiet`` of the readings lies within half a step of their mean.
    """
    # A dither of less than a step has less of its own to take off the codes' rise.
    rising = _RISING_TREND + np.maximum(_FALLING_TREND - spread, 0)
    falling = np.interp(quiet, _QUIET, [_RISING_TREND, _FALLING_TREND])
    for_even_codes = np.where(uneven, 0.5, np.where(rises, rising, falling))
    if record.bounds is None:
        return for_even_codes
    reach = np.abs(np.nan_to_num(record.bounds, posinf=0.5, neginf=0.5))
    has_uneven_codes = (reach != 0.5).any(axis=(1, 2))
    return np.where(has_uneven_codes, np.maximum(reach.max(axis=(1, 2)), 0.5), for_even_codes)


def _against_rivals(record: Record, single: _InSingle) -> list[_Statistic]:
    """Codes rise with their own dither, so no rival may go with them better than the record does.

    Near outliers count here, as the few readings that tell against a record may have been taken for those.
    """
    weights, good = (each.astype(np.float32, copy=False) for each in (record.counts, record.good))
    count, n_good = _total(weights), _total(good)
    response = _centred_single(single.error + single.dither, good, n_good)
    furthest = np.maximum(_FURTHEST_CODE * np.sqrt(_dot(good * response, response) / n_good), 1, dtype=np.float32)
    np.minimum(np.maximum(response, -furthest[:, None], out=response), furthest[:, None], out=response)
    response = _centred_single(response, weights, count)
    variance = _dot(weights * response, response) / count / np.maximum(count - 1, 1)

    def against(rival: Array) -> _Statistic:
        regressor = _centred_single(np.subtract(rival, single.dither, out=rival), weights, count)
        weighted = weights * regressor
        error = np.sqrt(variance * _dot(weighted, regressor) / count)
        # The added constant keeps rounding errors of the arithmetic from counting.
        return _Statistic(_dot(weighted, response) / count / (error + 1e-7), lambda rows: regressor[rows])

    return [against(rival) for rival in _rival_dithers(single.dither, record.in_order).values()]


# What is wrong with it, and where that leaves the value.

_MATTERS = 0.015
"""In steps: the RMS by which the dither must be off. Enough readings would show any real gain to be a hair off."""


class Fault(IntEnum):
    NONE = 0
    OTHER_GAIN = 1
    REVERSED = 2
    UNEXPLAINED = 3
    FOLLOWS_NEXT = 4
    FOLLOWS_LAST = 5
    """The codes follow the dither that is recorded on the next row, or on the one before."""


_SHIFTS = Fault.FOLLOWS_NEXT, Fault.FOLLOWS_LAST
FAULT_SENTENCES = {
    Fault.OTHER_GAIN: (
        "The codes contradict the recorded dither: they show a gain of about {shown_gain:.3g}, not {given_gain:.6g}. "
        'Pass dither_gain={shown_gain:.3g}, or let estimate learn it exactly: pass dither_gain="auto". Clipping, '
        "uneven codes, a dither that has not settled, or drift in time with it can look the same."
    ),
    Fault.REVERSED: (
        "The codes fall as the recorded dither rises, so it has the wrong sign. Pass dither_gain={reversed_gain:.6g} "
        "if its size is right. The codes show the size only if the dither spans two steps."
    ),
    Fault.UNEXPLAINED: (
        "The codes contradict the recorded dither, and show no gain of their own. If it is not in the readings' "
        "unit, give dither_gain. Check that it reaches the converter, and that each dither is on the row of its own "
        "reading. The codes show the gain if the dither spans two steps."
    ),
    Fault.FOLLOWS_NEXT: (
        "The codes follow the dither that is recorded on the next row, so the record is one row late. Move it up one "
        "row."
    ),
    Fault.FOLLOWS_LAST: (
        "The codes follow the dither that is recorded on the row before, so the record is one row early, or the "
        "dither had not settled. Move it down one row, or wait longer before each reading."
    ),
}


def faulty_record(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """The interval also covers the answer as moved to dither 0 along the line that the codes themselves follow."""
    if not fit.dither_is_recorded:
        return
    found = _mismatch(fit)
    where = found.fault != Fault.NONE
    if not where.any():
        return
    error = np.hypot(answer.standard_error, np.hypot(found.offset, found.reach / gaussian_reach(fit.confidence)))
    low = answer.low + found.offset - found.reach
    high = answer.high + found.offset + found.reach
    wider = answer.covering(where, low, high, error)
    gain = fit.instrument.dither_gain
    facts = {"given_gain": gain, "reversed_gain": -gain, "shown_gain": gain * found.gain}
    for fault, sentence in FAULT_SENTENCES.items():
        yield Finding("dither_mismatch", found.fault == fault, sentence, facts, wider)


def unseen_gain(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "dither_mismatch",
        fit.instrument.gain_unseen,
        "The codes do not show the dither's gain, so the value is known only roughly. The dither must carry the "
        "input across two thresholds, and stand out from the noise. Let it span at least two steps, which is "
        "{two_steps:.5g} in the readings' unit; if it does, check that each dither is on the row of its own reading. "
        "Or give dither_gain.",
        {"two_steps": 2 * fit.origin.delta},
    )


def too_little_scatter(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """Readings on no grid of the step have had dither subtracted, and so must scatter over a whole step about a fit."""
    if not fit.moves or fit.spacing.plain[0]:
        return
    count, _, variance = fit.residuals.moments()
    # The fit takes a share of the degrees of freedom: its variance over the readings', and at most half.
    freedom = count * np.maximum(1 - fit.fit_variance / UNIFORM_VARIANCE, 0.5)
    chance = chdtr(freedom, count * variance / UNIFORM_VARIANCE)
    too_close = (chance < UNLIKELY) & (variance < 0.5 * UNIFORM_VARIANCE) & ~fit.residuals.has_rail
    # A curve that follows a faulty dither leaves little scatter too.
    where = too_close & (_mismatch(fit).fault == Fault.NONE) & was_told_a_grid(fit)
    yield Finding("step_mismatch", where, WRONG_STEP)


@dataclass(frozen=True)
class _Mismatch(Rows):
    fault: Array
    gain: Array
    """That the codes show, over the one that was given."""
    offset: Array
    reach: Array
    """In steps: how far the value at dither 0 seems to be from the fitted one, and the doubt about that."""
    z: Array
    """The greatest of the statistics."""

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.full(n, Fault.NONE.value), *np.full((4, n), np.nan))

    def least_reach_of_a_fault(self) -> float:
        return self.reach.min(where=self.fault != Fault.NONE, initial=np.inf)


@once_per_fit
def _mismatch(fit: Fit) -> _Mismatch:
    """Of the records that fail, the sharpest speaks."""
    if fit.codes is None or not fit.dither_is_recorded:
        return _Mismatch.none(len(fit))
    of_each_record = [
        find_mismatch(record, fit.as_read, fit.codes, _was_uneven(fit), fit.confidence)
        for record in dither_records(fit)
    ]
    sharpest = min(of_each_record, key=_Mismatch.least_reach_of_a_fault)
    # A wrong step spoils the tests, and has a flag of its own.
    return replace(sharpest, fault=np.where(misses_the_step(fit), Fault.NONE, sharpest.fault))


def find_mismatch(record: Record, good: Levels, codes: Levels, uneven: Array, confidence: float) -> _Mismatch:
    """``good`` and ``codes`` are the good readings, with the dither subtracted and without."""
    single = _InSingle.of(record)
    rivals = _against_rivals(record, single)
    statistics = [*rivals, _trend(record, single, uneven), _across_steps(record, single, good.size)]
    z_of_all = np.array([each.z for each in statistics])

    found = _Mismatch.none(len(codes))
    rows = np.flatnonzero(z_of_all.max(axis=0) > _PAST_DOUBT)
    if not len(rows):
        return found
    suspects = record.select(rows)
    z = z_of_all[:, rows]
    by_rivals, followed = _best_rival(suspects, z[: len(rivals)] > _PAST_DOUBT)
    line = fit_rough_line(suspects.codes, suspects.bounds, followed, suspects.good)

    if record.in_order:
        # Drift or hum may explain a statistic after all.
        z /= [_growth_from_order(line.noise, each.regressor(rows)) for each in statistics]
    is_past_doubt = z.max(axis=0) > _PAST_DOUBT
    fault = np.where(is_past_doubt, _fault_on_line(by_rivals, line, codes.extent[rows]), Fault.NONE)

    offset = line.height - line.slope * line.centre
    # Rounding may have bent the line by half a step.
    reach = (0.5 + gaussian_reach(confidence) * line.error) * leverage(line.centre, line.spread)
    return found.with_rows(rows, _Mismatch(fault, line.slope, offset, reach, z.max(axis=0)))


def _fault_on_line(by_rivals: Array, line: _RoughLine, extent_of_codes: Array) -> Array:
    """A record on the wrong rows stays that. Any other may prove harmless, or to have another gain."""
    on_wrong_rows = np.isin(by_rivals, _SHIFTS)
    harmless = np.abs(line.slope - 1) * line.spread < np.maximum(_MATTERS, line.error)
    crosses_two_thresholds = extent_of_codes > UNDER_TWO_STEPS
    shows_a_gain = crosses_two_thresholds & (np.abs(line.slope) * line.spread > CLEAR_GAIN * line.error)
    return np.select([on_wrong_rows, harmless, shows_a_gain], [by_rivals, Fault.NONE, Fault.OTHER_GAIN], by_rivals)


def _rival_dithers(dither: Array, in_order: bool) -> dict[Fault, Array]:
    """What the dither really was, under each fault that only rearranges it."""
    rivals = {Fault.REVERSED: -dither}
    if in_order:
        rivals[Fault.FOLLOWS_NEXT] = np.roll(dither, -1, axis=1)
        rivals[Fault.FOLLOWS_LAST] = np.roll(dither, 1, axis=1)
    return rivals


def _best_rival(record: Record, beats_record: Array) -> tuple[Array, Array]:
    """Each column's fault, as far as the rivals show it; and its dither, moved to the right rows."""
    rivals = _rival_dithers(record.dither, record.in_order)
    codes = _centred(record.codes, record.good)
    agreement = [_weighted_mean(codes * dither, record.good) for dither in rivals.values()]
    best = np.where(beats_record, agreement, -np.inf).argmax(axis=0)
    fault = np.where(beats_record.any(axis=0), np.array(list(rivals))[best], Fault.UNEXPLAINED)

    dither = record.dither.copy()
    for shift in rivals.keys() & _SHIFTS:
        dither[fault == shift] = rivals[shift][fault == shift]
    return fault, dither
