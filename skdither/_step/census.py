"""Count the gaps between the levels of each column's plain readings, and note what else bears on its step."""

from dataclasses import dataclass, replace
from functools import partial
from math import gcd
from typing import Self

import numpy as np

from skdither._outliers import LIKE_SIZE, find_gaps
from skdither._readings import (
    FLOAT_SLACK,
    MANY_REPEATS,
    UNDER_TWO_STEPS,
    Block,
    Instrument,
    Layout,
    Levels,
    Origin,
    Quantities,
    Readings,
    Rows,
    last_place,
    merge_equal,
    run_kernel,
    store,
)
from skdither._types import Array, Fields

LONGEST_GAP = 1000
"""In units of the least. Longer ones are outliers, whose rounding errors hide the grid."""
_MOST_GAPS = 4096
"""Distinct ones that are kept. The least of them show the step, and so memory stays bounded."""
_FEW_VISITS = 2
"""A level with no more readings than this may be a glitch."""
_FEWEST_STEADY = 4
"""Readings on one level. Fewer do not make the others look like outliers."""
_MULTIPLE_SLACK = 1e-3
"""How far from a whole number a multiple of a gap may be, through the rounding of its digits."""
_LONGEST_STEP_TO_ZERO = 64
"""A common reading of 0 that is further from the rest is a dropout. A converter's step is seldom so many units."""
_LONGEST_STEP_FROM_ZERO = 256
"""Where most readings are 0, one that is further off is an error code. This is an 8-bit code's step in 16 bits."""
_LARGE_PART, _SMALL_PART = 0.25, 0.005
"""Of the readings' size: a gap that is too long for a step, and one that is so if it was hardly ever crossed."""
_LIKE_STEP = 1.2
"""Times the gap beside the mode. The other levels must be no further apart, to be on the same grid."""
_CLEAR_OF_FLOAT32 = 16
"""Times its rounding error. Levels that are nearer than this may be exact, as those of a 24-bit converter are."""
_GLANCE_READINGS, _GLANCE_ROWS = 2**15, 64
"""A glance takes so many readings, and at least so many of each column."""


@dataclass(frozen=True)
class Tally:
    """Gaps, and how often each occurs."""

    values: Array
    counts: Array

    def distinct(self) -> "Tally":
        """The least of them, in rising order."""
        values, which = np.unique(self.values, return_inverse=True)
        return Tally(values[:_MOST_GAPS], np.bincount(which, self.counts, len(values))[:_MOST_GAPS])

    def first(self, n: int) -> "Tally":
        return Tally(self.values[:n], self.counts[:n])


@dataclass(frozen=True)
class Census(Rows):
    """Each field has an element for each column, which is zero if it has no reading."""

    count: Array
    n_levels: Array
    n_gaps: Array
    """None are counted in a column that leaves one level only for what look like outliers."""
    n_repeats: Array
    short_gaps: Array
    """A tally of those that are short enough to show a grid."""
    least_gap: Array
    is_sure: Array
    """Whether the readings return to both sides of the least gap again and again."""
    divisor: Array
    """Of the short gaps, if they are decimals."""
    noise: Array
    """Rounding error of the number format, in a gap."""
    mode: Array
    """The commonest level."""
    n_on_mode: Array
    gap_at_mode: Array
    """To the commoner of the levels beside it."""
    digit: Array
    """The last in which the readings are written, but 1 at most; 0 if they have all the digits that a float can."""
    figures: Array
    """How many significant ones they were printed to, if that made some coarser than others."""
    usual_place: Array
    greatest_place: Array
    """The unit of the last of those figures: at the quartile that is further from zero, and at the extreme."""
    extent: Array
    inner_range: Array
    """Between the quartiles."""
    least_fraction: Array
    """Of any level. Columns that had the same dither subtracted from whole codes have it in common."""
    was_thinned: Array
    """Whether a glance has left out some of its rows."""

    def __len__(self) -> int:
        return len(self.count)

    @property
    def gaps(self) -> Tally:
        """The short gaps of all the columns together."""
        each = self.short_gaps[self.n_gaps > 0]
        values = np.concatenate([tally.values for tally in each])
        return Tally(values, np.concatenate([tally.counts for tally in each])).distinct()

    @property
    def is_continuous(self) -> Array:
        """Which columns neither repeat nor end in a digit."""
        return np.asarray((self.n_repeats == 0) & (self.digit == 0))

    @classmethod
    def of(
        cls, quantities: Quantities, period: Array, n_jobs: int | None, chosen: Array, at_a_glance: bool = False
    ) -> Self:
        """Of the quantities that are ``chosen``; ``at_a_glance``, from only some of the rows."""
        most_rows = max(_GLANCE_READINGS // int(chosen.sum()), _GLANCE_ROWS) if at_a_glance else None
        place = np.cumsum(chosen) - 1
        fields: Fields = {}
        unscaled = replace(Instrument.of(1.0), period=period)
        for where, part in quantities.apply(partial(_of_part, most_rows, n_jobs), unscaled, among=chosen):
            store(fields, part, place[where], place[-1] + 1)
        empty = np.flatnonzero(fields["count"] == 0)
        for name in fields.keys() - {"was_thinned"}:
            fields[name][empty] = 0
        return cls(**fields)


def _of_part(most_rows: int | None, n_jobs: int | None, readings: Readings, unscaled: Instrument) -> Fields:
    codes = replace(readings, dither=None, subtracted=None)
    if most_rows is not None and codes.weights is None and isinstance(codes.values, np.ndarray):
        stride = max(codes.n_rows // most_rows, 1)
        # A dither may repeat after a round number of rows.
        while gcd(stride, 30) > 1:
            stride -= 1
        codes = replace(codes, values=codes.values[..., ::stride])
    dtype = readings.values.dtype
    epsilon = 0.0 if dtype.kind in "biu" else float(np.finfo(dtype if dtype.itemsize < 8 else float).eps)
    fields = run_kernel(partial(_of_block, epsilon), codes, unscaled, layout=Layout.SORTED, n_jobs=n_jobs)
    was_thinned = np.full(codes.n_columns, codes.n_rows < readings.n_rows)
    return fields | {"count": fields["count"].astype(float), "was_thinned": was_thinned}


def _of_block(least_epsilon: float, block: Block) -> Fields:
    """``least_epsilon`` is the relative rounding error of the readings' number format."""
    levels = merge_equal(block)
    origin = block.origin
    rows = np.arange(len(levels))
    mode = levels.weights.argmax(axis=1)
    quarter = levels.count // 4
    quartiles = levels.ranked(np.column_stack([quarter, np.ceil(levels.count) - 1 - quarter]))
    landmarks = origin.position(np.array([levels.values[rows, mode], levels.least, levels.greatest, *quartiles.T])).T

    gaps = np.diff(levels.values, axis=1)
    furthest = np.abs(origin.centre) + (0 if origin.period is None else origin.period)
    magnitude = furthest[:, None] + np.abs(levels.values[:, 1:])
    # Arithmetic in float64 may spell one level in several ways. A whole number is never such an error.
    spelling_error = np.where(gaps == np.round(gaps), 0, 4 * min(least_epsilon, np.finfo(float).eps) * magnitude)
    is_doubtful = _steady_but_for_outliers(levels, mode, origin.offset + origin.centre)
    is_counted = (gaps > spelling_error) & ~is_doubtful[:, None] & ~_across_a_long_period(levels, origin)
    n_gaps = is_counted.sum(axis=1)
    n_repeats = np.where(n_gaps > 0, np.maximum(block.count - n_gaps - 1, 0), 0)

    least = np.min(gaps, axis=1, where=is_counted, initial=np.inf)
    is_least = is_counted & (gaps < UNDER_TWO_STEPS * least[:, None])
    visits = np.minimum(levels.weights[:, 1:], levels.weights[:, :-1])
    is_short = is_counted & (gaps < LONGEST_GAP * least[:, None])

    single = np.finfo(np.float32).eps
    were_single = _were_float32(landmarks) & (least > _CLEAR_OF_FLOAT32 * single * np.abs(landmarks[:, 0]))
    epsilon = np.maximum(least_epsilon, single * were_single)
    noise = 2 * epsilon * np.max(magnitude, axis=1, where=is_short, initial=0)
    divisor, gaps_digit = common_divisor(np.where(is_short, gaps, 0), noise)
    digit = np.minimum(_last_digit(landmarks, epsilon), np.where(n_gaps > 0, gaps_digit, 1))

    figures = np.full(len(levels), np.nan)
    if origin.period is None and (n_repeats * digit).any():
        positions = origin.position(levels.values.T).T
        finest = np.where(digit < 1, digit, gaps_digit)
        figures = _significant_figures(positions, levels.weights, np.where(n_repeats > 0, finest, 0), epsilon)
    sizes = np.maximum(np.abs(landmarks), digit[:, None] + np.finfo(float).tiny)
    return {
        "n_levels": levels.size,
        "n_gaps": n_gaps,
        "n_repeats": n_repeats,
        "short_gaps": _tallies(gaps, is_short),
        "least_gap": least,
        "is_sure": (is_least & (visits > _FEW_VISITS)).any(axis=1) & (n_repeats >= MANY_REPEATS),
        "divisor": divisor,
        "noise": noise,
        "mode": landmarks[:, 0],
        "n_on_mode": levels.weights[rows, mode],
        "gap_at_mode": _gap_at(mode, gaps, visits * is_counted),
        "digit": digit,
        "figures": np.nan_to_num(figures),
        "usual_place": last_place(sizes[:, 3:].max(axis=1), figures),
        "greatest_place": last_place(sizes.max(axis=1), figures),
        "least_fraction": ((levels.values + origin.centre[:, None]) % 1).min(axis=1),
        "extent": levels.extent,
        "inner_range": quartiles[:, 1] - quartiles[:, 0],
    }


def _tallies(gaps: Array, chosen: Array) -> Array:
    tallies = np.empty(len(gaps), object)
    ones = np.ones(gaps.shape[1])
    for row in np.flatnonzero(chosen.any(axis=1)).tolist():
        own = gaps[row][chosen[row]]
        tally = Tally(own, ones[: len(own)])
        tallies[row] = tally if len(own) < _MOST_GAPS else tally.distinct()
    return tallies


def _beside(level: Array, gaps: Array) -> Array:
    """Which of each column's gaps lie just below and just above that level."""
    place = np.arange(gaps.shape[1]) - level[:, None]
    return np.asarray((place == 0) | (place == -1))


def _gap_at(mode: Array, gaps: Array, visits: Array) -> Array:
    visits = np.where(_beside(mode, gaps), visits, 0)
    is_commoner = (visits > 0) & (visits == visits.max(axis=1, keepdims=True, initial=0))
    return np.min(gaps, axis=1, where=is_commoner, initial=np.inf)


def _across_a_long_period(levels: Levels, origin: Origin) -> Array | np.bool_:
    """The gaps in which readings wrap, where others remain and the period, like 2π, has more digits than they may."""
    if origin.period is None:
        return np.False_
    has_many_digits = origin.period != origin.period.round(6)
    if not has_many_digits.any():
        return np.False_
    turns = np.floor((origin.position(levels.values.T) - origin.start) / origin.period + 1e-9).T
    return (np.diff(turns, axis=1) > 0) & (has_many_digits & (levels.size > 2))[:, None]


def _steady_but_for_outliers(levels: Levels, mode: Array, centre: Array) -> Array:
    """Whether most readings are on one level, the mode, and the others show no believable step."""
    rows = np.arange(len(levels))
    distance = np.abs(levels.values - levels.values[rows, mode, None])
    nearest = np.where((distance > 0) & (levels.weights > 0), distance, np.inf).argmin(axis=1)
    holds_most = levels.weights[rows, mode] >= np.maximum(0.5 * levels.count, _FEWEST_STEADY)
    is_steady = holds_most & (distance[rows, nearest] > 0)

    gap = np.where(is_steady, distance[rows, nearest], 1)
    is_rare = levels.weights[rows, nearest] <= _FEW_VISITS
    size_of_mode = np.abs(centre + levels.values[rows, mode])
    size_of_nearest = np.abs(centre + levels.values[rows, nearest])
    is_dropout = (size_of_nearest == 0) & (gap > np.where(is_rare, 1, _LONGEST_STEP_TO_ZERO))
    is_dropout |= (size_of_mode == 0) & (gap > _LONGEST_STEP_FROM_ZERO)
    is_long = _is_long(gap, np.maximum(size_of_mode, size_of_nearest), is_rare)
    is_doubtful = is_steady & np.where(_could_be_a_code(size_of_mode, gap), is_dropout, is_long)

    have_others = np.flatnonzero(is_doubtful & (levels.size > 2))
    if have_others.size:
        is_doubtful[have_others] = ~_others_show_a_step(levels.select(have_others), mode[have_others], gap[have_others])
    return is_doubtful


def _could_be_a_code(size: Array, step: Array) -> Array:
    """Codes are whole multiples of their step, or odd multiples of half of it."""
    halves = 2 * size / step
    n_halves = np.round(halves)
    return ((np.abs(halves - n_halves) < _MULTIPLE_SLACK) & (n_halves > 0)) | (size == 0)


def _is_long(gap: Array, size: Array, is_rare: Array) -> Array:
    """Whether a gap is a large part of the readings' size, or was crossed hardly ever and has several digits."""
    first_digit = gap / 10 ** np.floor(np.log10(gap) + FLOAT_SLACK)
    has_one_digit = np.abs(first_digit - np.round(first_digit)) < _MULTIPLE_SLACK
    is_a_usual_step = has_one_digit & (gap < 10)
    is_large = (gap > _LARGE_PART * size) & ~is_a_usual_step
    is_odd = is_rare & ~has_one_digit & (gap > _SMALL_PART * size)
    return is_large | is_odd


def _others_show_a_step(levels: Levels, mode: Array, gap: Array) -> Array:
    """Whether the other levels flank the mode evenly, or are as close to each other and hold more than outliers."""
    widths = np.diff(levels.values, axis=1)
    is_beside_mode = _beside(mode, widths)
    step = np.min(widths, axis=1, where=(widths > 0) & ~is_beside_mode, initial=np.inf)

    offsets = levels.values - levels.values[np.arange(len(levels)), mode, None]
    gaps = find_gaps(replace(levels, values=offsets / np.minimum(step, gap)[:, None]), np.ones(len(levels)))
    n_outliers_by_side = np.zeros((len(levels), 2))
    if gaps is not None:
        gaps = gaps.select(~gaps.splits)
        np.maximum.at(n_outliers_by_side, (gaps.row, gaps.above.astype(np.intp)), gaps.n_beyond)
    n_others = levels.count - levels.weights.max(axis=1) - n_outliers_by_side.sum(axis=1)
    are_many = n_others >= np.minimum(MANY_REPEATS, LIKE_SIZE * levels.count)
    flank_it = (is_beside_mode & (widths > 0) & (widths < _LIKE_STEP * gap[:, None])).sum(axis=1) == 2
    return ((step < _LIKE_STEP * gap) & are_many) | flank_it


# What the digits show. Each function takes a row of numbers for each column of readings.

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
    exponent = np.rint(np.log10(finest)) + n_zeros
    digit = _decimal(1, exponent)
    has_digit = (divisor > 0) & (digit > 10.0**by_digits * 1.5)
    return np.where(has_digit, _decimal(divisor // 10**n_zeros, exponent), 0), np.where(has_digit, digit, 0)


def _decimal(digits: Array | int, exponent: Array) -> Array:
    """The float that they would be read as. NumPy's negative powers of ten may be off in the last bit."""
    return digits * 10.0 ** np.maximum(exponent, 0) / 10.0 ** np.maximum(-exponent, 0)


def _last_digit(levels: Array, epsilon: Array) -> Array:
    """The last place in which the levels have a digit, but 1 at most; 0 if they have all a float's digits."""
    fractional = np.where(levels == np.rint(levels), 0, np.abs(levels))
    _, digit = common_divisor(fractional, 2 * epsilon * fractional.max(axis=1))
    return np.where(fractional.any(axis=1), np.where(digit < 1, digit, 0), 1)


def _were_float32(levels: Array) -> Array:
    """Whether they were rounded to a float32 once, as a column is that a table has since widened to match another."""
    mantissa = np.frexp(levels)[0]
    fit = (mantissa.astype(np.float32) == mantissa).all(axis=1)
    are_long = (mantissa * _SHORT_MANTISSA % 1 > 0) & (levels != np.rint(levels))
    return np.asarray(fit & are_long.any(axis=1))


def _significant_figures(levels: Array, weights: Array, digit: Array, epsilon: Array) -> Array:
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
