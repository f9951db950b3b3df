"""The error that too few digits leave, in a printed log or in a float64.

Each printed level is off by its own amount, within one unit q of the last digit, and has that same error every time.
The errors of levels k = 0, 1, … lie on a sawtooth of unknown phase. With pₖ for the levels' shares, its Fourier series
adds this to the mean's variance, however many readings there are:

    q² Σₕ |Σₖ pₖ·exp(2πi·h·k·Δ/q)|² / (2π²h²).
"""

from collections.abc import Iterator

import numpy as np

from skdither._checks.correlation import stretched
from skdither._checks.fit import Finding, Fit, once_per_fit
from skdither._integration import Answer
from skdither._readings import DISTINCT_SHARE, FLOAT_SLACK, PRECISION_CURE
from skdither._types import Array

_PRINTING_MATTERS, _FLOAT_MATTERS = 0.3, 0.2
"""Of the standard error. A smaller error of printing adds under 5% to it, and a finer float64 under 1%."""
_N_HARMONICS = 12
"""The terms fall as 1/h², so those that are left out hold about 5% of the variance."""
_MOST_LEVELS = 300
"""With more, the error is far below any that the noise leaves."""
_SINGLE_PRECISION = 2e-7
"""The relative error of a float32, in which logs are often kept, and a little more."""


def few_digits(fit: Fit, answer: Answer) -> Iterator[Finding]:
    error, explains_gaps = printing_error(fit)
    if error.any():
        yield Finding(
            "precision",
            explains_gaps & (error > _PRINTING_MATTERS * _standard_error(fit)),
            "The readings were printed with too few digits for their step. That error does not average out, and the "
            "interval allows for it. Log the raw codes, or more digits.",
            answer=answer.with_error(error, fit.confidence),
        )


def finer_than_float64(fit: Fit, answer: Answer) -> Iterator[Finding]:
    where = is_finer_than_float64(fit)
    if where.any():
        gap = fit.origin.resolution
        error = np.hypot(answer.standard_error, 0.5 * gap)
        yield Finding(
            "precision",
            where,
            f"A float64 cannot hold this value to the precision that the readings give. {PRECISION_CURE}",
            answer=answer.covering(where, answer.low - gap, answer.high + gap, error),
        )


@once_per_fit
def is_finer_than_float64(fit: Fit) -> Array:
    return fit.origin.resolution > _FLOAT_MATTERS * _standard_error(fit)


def _standard_error(fit: Fit) -> Array:
    """Once dependence is allowed for; along a curve, its median."""
    error = (stretched(fit)[0] if fit.grows else fit.answer).standard_error
    return np.nanmedian(error, keepdims=True) if fit.moves else error


@once_per_fit
def printing_error(fit: Fit) -> tuple[Array, Array]:
    """Its standard deviation in steps; and where it explains why the gaps between the levels are uneven."""
    levels, origin, instrument = fit.as_read, fit.origin, fit.instrument
    error = np.zeros(len(levels))
    explained = np.zeros(len(levels), dtype=bool)
    if fit.codes is not None or levels.each_once:
        return error, explained
    are_few = levels.size < np.minimum(DISTINCT_SHARE * levels.count, _MOST_LEVELS)
    rows = np.flatnonzero((levels.size > 1) & are_few & np.isnan(instrument.figures) & (instrument.edges is None))
    if not len(rows):
        return error, explained
    part = levels.select(rows)
    offsets = part.values - part.least[:, None]
    is_uneven = np.abs(offsets - np.round(offsets)).max(axis=1) > FLOAT_SLACK
    if not is_uneven.any():
        return error, explained

    rows = rows[is_uneven]
    part = part.select(is_uneven)
    offsets = part.values - part.least[:, None]
    delta = origin.delta[rows]
    digit = _last_digit(offsets, delta, origin.centre[rows])
    error[rows] = _error_of_the_mean(offsets, part.weights / part.count[:, None], digit)
    explained[rows] = _explains_gaps(offsets, part.present, digit, delta)
    return error, explained


def _last_digit(offsets: Array, delta: Array, centre: Array) -> Array:
    """In steps. It is zero if none is found, or if a step is a whole number of digits, and so is printed exactly."""
    lengths = offsets * delta[:, None]
    blur = np.minimum(_SINGLE_PRECISION * np.abs(centre) + 1e-9 * delta, 0.01 * delta)[:, None]
    # A digit of over two steps would merge too many codes, and one of under a fiftieth does no harm.
    coarsest = np.floor(np.log10(2 * delta))
    digit = np.zeros(len(delta))
    for power in (coarsest - 2, coarsest - 1, coarsest):
        unit = 10.0 ** power[:, None]
        fits = (np.abs(lengths - unit * np.round(lengths / unit)) < np.minimum(blur, 0.02 * unit)).all(axis=1)
        digit = np.where(fits, unit[:, 0] / delta, digit)
    per_step = _digits_per_step(digit)
    return np.where(np.abs(per_step - np.round(per_step)) > 1e-4, digit, 0)


def _digits_per_step(digit: Array) -> Array:
    return 1 / np.where(digit > 0, digit, 1)


def _error_of_the_mean(offsets: Array, shares: Array, digit: Array) -> Array:
    phases = np.exp(2j * np.pi * np.round(offsets) * _digits_per_step(digit)[:, None])
    power = sum(np.abs((shares * phases**order).sum(axis=1)) ** 2 / order**2 for order in range(1, _N_HARMONICS + 1))
    return np.asarray(digit * np.sqrt(power / (2 * np.pi**2)))


def _explains_gaps(offsets: Array, present: Array, digit: Array, delta: Array) -> Array:
    gaps = np.where(present[:, 1:], np.diff(offsets, axis=1), np.nan)
    least_gap = np.nanmin(gaps, axis=1)
    slips = np.nancumsum(gaps - np.round(gaps), axis=1)
    stay_within_a_digit = np.maximum(slips.max(axis=1), 0) - np.minimum(slips.min(axis=1), 0) < 0.99 * digit
    are_merged = (digit > 1) & (least_gap < 1.01 * digit)
    # Equal gaps of whole numbers are better explained by a wrong step.
    are_varied = np.nanmax(gaps, axis=1) - least_gap > 1e-3
    are_whole = digit * delta >= 0.5
    return np.asarray((are_varied | ~are_whole) & (stay_within_a_digit | are_merged))
