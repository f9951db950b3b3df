"""The error left by printing calibrated readings with few digits.

Each level is off by its own amount, within one unit q of the last digit, and has that same error every time. The
errors of levels k = 0, 1, … lie on a sawtooth of unknown phase. So by its Fourier series, with pₖ the levels'
shares, the mean's variance gains q² Σₕ |Σₖ pₖ exp(2πi h k Δ/q)|² / (2π²h²), however many readings there are.
"""

import numpy as np

from skdither._readings.core.block import FLOAT_SLACK, Origin
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import DISTINCT_SHARE, Instrument
from skdither._types import Array

_N_HARMONICS = 12
"""The terms fall as 1/h², so those that are left out hold about 5% of the variance."""
_MOST_LEVELS = 300
"""With more, the error is far below any that the noise leaves."""
_SINGLE_PRECISION = 2e-7
"""The relative error of a float32, in which logs are often kept, and a little more."""


def printing_error(levels: Levels, origin: Origin, instrument: Instrument) -> tuple[Array, Array]:
    """Its standard deviation in steps, for ``levels`` as they were read; and where it explains their uneven gaps."""
    error = np.zeros(len(levels))
    explained = np.zeros(len(levels), dtype=bool)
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
    # Where a digit is wider than a step, codes merge, so k is not known and the errors count as independent at least.
    if_independent = np.where(digit > 1, (shares**2).sum(axis=1) / 12, 0)
    return np.asarray(digit * np.sqrt(np.maximum(power / (2 * np.pi**2), if_independent)))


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
