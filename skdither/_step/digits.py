"""What the digits of readings show: their common divisor, their last place, their format and their significant figures.

Each function takes a row of numbers for each column of readings.
"""

import numpy as np

from skdither._readings.blocks.figures import last_place
from skdither._types import Array

_MOST_DIGITS = 10
"""Below the least number's first. One that needs so many has all the digits that a float can."""
_CLEAR_OF_NOISE = 20
"""Times the format's rounding error. Any number would pass for a multiple of a digit that is not so large."""
_LEAST_SLACK = 2e-3
"""Of the finest digit. Arithmetic may have left more error than the format alone does."""
_SHORT_MANTISSA = 2**18
"""Sixteenths and the like fit in so few of a float32's 24 bits. What was rounded to a float32 seldom does."""
_MOST_FIGURES = 7
_COARSE_LEVELS = 4
"""With fixed decimals, each level ends in a zero one time in ten. So many are no luck, and neighbours count double."""
_FEWEST_BELOW, NARROW = 8, 12
"""Readings two or more digits under the commonest level, as many of which should lie over it; and their range."""


def common_divisor(numbers: Array, noise: Array) -> tuple[Array, Array]:
    """Each row's greatest decimal divisor, and the greatest power of ten in that; 0 if it has all a float's digits.

    Zeros are padding, and ``noise`` is the error that the number format leaves in each row.
    """
    least = np.min(numbers, axis=1, where=numbers > 0, initial=np.inf)
    least[np.isinf(least)] = 1
    by_digits = np.floor(np.log10(least)) - _MOST_DIGITS
    by_noise = np.ceil(np.log10(_CLEAR_OF_NOISE * noise + np.finfo(float).tiny))
    # Whole numbers are held exactly, however large the format's error for fractions.
    finest = 10.0 ** np.maximum(by_digits, np.minimum(by_noise, 0))
    allowed = np.where(by_noise > 0, 0, np.maximum(noise / finest, _LEAST_SLACK))

    in_digits = numbers / finest[:, None]
    whole = np.rint(in_digits)
    rows = np.flatnonzero(((np.abs(in_digits - whole) <= allowed[:, None]) & (whole < 2**62)).all(axis=1))
    divisor = np.zeros(len(numbers), np.int64)
    divisor[rows] = np.gcd.reduce(whole[rows].astype(np.int64), axis=1)
    power = np.gcd(divisor, 10**18)
    n_zeros = (power[:, None] % 10 ** np.arange(1, 19) == 0).sum(axis=1)
    digit = 10.0 ** (np.rint(np.log10(finest)) + n_zeros)
    has_digit = (divisor > 0) & (digit > 10.0**by_digits * 1.5)
    return np.where(has_digit, divisor // 10**n_zeros * digit, 0), np.where(has_digit, digit, 0)


def last_digit(levels: Array, epsilon: Array) -> Array:
    """The last place in which the levels have a digit, but 1 at most; 0 if they have all a float's digits."""
    fractional = np.where(levels == np.rint(levels), 0, np.abs(levels))
    _, digit = common_divisor(fractional, 2 * epsilon * fractional.max(axis=1))
    return np.where(fractional.any(axis=1), np.where(digit < 1, digit, 0), 1)


def were_float32(levels: Array) -> Array:
    """Whether they were rounded to a float32 once, as a column is that a table has since widened to match another."""
    mantissa = np.frexp(levels)[0]
    fit = (mantissa.astype(np.float32) == mantissa).all(axis=1)
    are_long = (mantissa * _SHORT_MANTISSA % 1 > 0) & (levels != np.rint(levels))
    return np.asarray(fit & are_long.any(axis=1))


def significant_figures(levels: Array, weights: Array, digit: Array, epsilon: Array) -> Array:
    """How many, where levels lose their last ``digit`` beyond a power of ten, as 9.99, 10.0 and 10.1 do; else NaN."""
    figures = np.full(len(levels), np.nan)
    size = np.where(weights > 0, np.abs(levels), np.nan)
    size[size == 0] = np.nan
    first_place = last_place(size, 1)
    rows = np.flatnonzero((np.fmax.reduce(first_place, axis=1) > np.fmin.reduce(first_place, axis=1)) & (digit > 0))
    if not len(rows):
        return figures

    size, first_place, digit = size[rows], first_place[rows], digit[rows, None]
    slack = np.maximum(epsilon[rows, None], 1e-12) * size / first_place
    fewest = np.full(len(rows), np.nan)
    for n in range(_MOST_FIGURES, 0, -1):
        in_digits = size / first_place * 10.0 ** (n - 1)
        has_more = np.abs(in_digits - np.rint(in_digits)) > slack * 10.0 ** (n - 1)
        fewest[~has_more.any(axis=1)] = n

    place = last_place(size, fewest[:, None])
    is_coarse = place > 2 * np.maximum(digit, np.fmin.reduce(place, axis=1, keepdims=True))
    are_neighbours = is_coarse[:, 1:] & is_coarse[:, :-1] & (np.abs(np.diff(size, axis=1)) < 1.5 * place[:, 1:])
    lose_a_digit = is_coarse.sum(axis=1) + 2 * are_neighbours.sum(axis=1) >= _COARSE_LEVELS
    figures[rows] = np.where(lose_a_digit | _pile_on_a_power(size, weights[rows], is_coarse, digit), fewest, np.nan)
    return figures


def _pile_on_a_power(size: Array, weights: Array, is_coarse: Array, digit: Array) -> Array:
    """Whether quiet decimals stop at a power of ten that is their commonest level, as if it were a wide one."""
    mode = np.arange(len(size)), weights.argmax(axis=1)
    below = np.nan_to_num(size[mode][:, None] - size) / digit
    is_power = np.isclose(size[mode], last_place(size[mode], 1), rtol=1e-6, atol=0) & is_coarse[mode]
    are_one_sided = (below.min(axis=1) == 0) & ((weights * (below > 1.5)).sum(axis=1) >= _FEWEST_BELOW)
    return np.asarray(is_power & are_one_sided & (below.max(axis=1) < NARROW) & (digit[:, 0] < 1))
