"""The one spacing that fits all the gaps in a census.

That is a grid which fits them to within their printing, or else their common divisor, or their last digit. Any readings
have some such spacing, so each must be too good for luck. If printing may put a gap off by e, luck would bring it so
near a grid of step Δ with a chance of 2e/Δ, and would make a reading repeat with one of e/Δ.
"""

import numpy as np

from skdither._readings.core.block import UNDER_TWO_STEPS
from skdither._step import digits
from skdither._step.census import LONGEST_GAP, Census, Tally
from skdither._types import Array

COARSER = 1.6
"""Times a step. A gap that is longer is no rounding of that step, but belongs to a coarser grid."""
_COARSER_SHARE = 0.1
"""Of the columns. If more are sure of a coarser grid, they share no one step."""
_MOST_DIVISIONS = 200
"""Of the shortest gap, in search of a grid. Sparse readings may never fall on neighbouring levels."""
_FIRST_GAPS = 16
"""The shortest, which rule out nearly all of those divisions at little cost."""
_REACHES = (2.5, 8, 32, np.inf)
"""In shortest gaps. The gaps within each fix the step well enough to count the steps in those within the next."""
_ARITHMETIC_ERROR, _CALIBRATION_ERROR = 1e-9, 3e-4
"""Of a step. The first is allowed in any gap, and the second between levels that repeat, as after a calibration."""
_MOST_ERRORS = 2
"""Of printing, in a gap of many steps: its own, and that of a step which was fitted to all the gaps."""
_MARGIN = 1.01
"""On an error of rounding, which has been rounded in its turn."""
_ODDS_FOR_A_GRID, _ODDS_FOR_A_DIVISOR = 1000, 100
"""Against luck. A grid needs more, since its step is fitted to the same gaps."""
_REPEATS_FOR_A_DIGIT = 0.1
"""For each gap. Readings repeat so often only if their last digit is coarse enough to matter."""
_PLENTY_OF_GAPS = 30
"""In a column. Its noise is then many steps, however often the readings repeat."""
_QUIET_SHARE = 0.5
"""Of the readings. With more on one level the noise is under 0.75 steps, and the plain mean may be biased."""
_GLITCH_SHARE = 0.1
"""Of the readings. Fewer that lie off the commonest level may all be glitches."""
_NEGLIGIBLE = 1000
"""The shortest gap over a step that is too small to matter."""


def negligible_step(least_gap: Array | float) -> Array:
    return np.asarray(least_gap / _NEGLIGIBLE)


def seldom_repeat(census: Census) -> bool:
    n_varying = np.count_nonzero(census.n_gaps)
    return bool(census.n_gaps.sum() > min(census.n_repeats.sum(), _PLENTY_OF_GAPS * n_varying))


def often_repeat(census: Census) -> Array:
    return np.asarray(census.n_repeats > _REPEATS_FOR_A_DIGIT * census.n_gaps)


def quiet_step(column: Census) -> float | None:
    """Of one column on no grid. If it is quiet, the gap that it crosses most, as if that were its only one."""
    is_quiet = column.n_on_mode[0] > _QUIET_SHARE * column.count[0] and not seldom_repeat(column)
    return tidy(column.gap_at_mode[0]) if is_quiet and np.isfinite(column.gap_at_mode[0]) else None


def common_step(census: Census) -> float | None:
    """The step of the one grid that the columns sit on, or None if the readings do not show one."""
    if not census.n_gaps.any():
        return None
    gaps = census.gaps
    gaps = gaps.first(int(gaps.values.searchsorted(LONGEST_GAP * gaps.values[0])))
    noise = census.noise.max()
    (divisor,), (digit,) = digits.common_divisor(gaps.values[None], noise[None])

    printing = max(digit, noise, np.max(census.greatest_place, where=census.figures > 0, initial=0))
    step = _rounded_grid(gaps, census.n_repeats.sum(), printing, divisor)
    if step is None and digit:
        step = _divisor_or_digit(gaps, census, divisor, min(digit, 1.0))
    if step is None:
        return None
    n_sure_of_more = np.count_nonzero(census.is_sure & (_least_multiple(census, step) > COARSER))
    if n_sure_of_more > _COARSER_SHARE * np.count_nonzero(census.n_gaps) or _never_meet_nearby(census, step):
        return None
    return tidy(step)


def _least_multiple(census: Census, step: float) -> Array:
    """The least gap, in steps, of each column that repeats. Under significant figures it says nothing."""
    return np.where((census.n_repeats > 0) & (census.figures == 0), census.least_gap / step, 1)


def _never_meet_nearby(census: Census, step: float) -> bool:
    """Whether readings repeat, yet are never a step apart. Two under m steps apart are equal once in 2m − 1."""
    # The commonest level counts once at most, since the others may be glitches.
    others_are_many = census.n_on_mode < (1 - _GLITCH_SHARE) * census.count
    n_meetings = census.n_repeats - (census.n_on_mode - 1) + others_are_many
    log_odds = n_meetings * np.log(np.maximum(2 * np.rint(_least_multiple(census, step)) - 1, 1))
    return bool((log_odds[census.n_gaps > 0] > np.log(_ODDS_FOR_A_DIVISOR)).all())


def step_across(levels: Array) -> float:
    """The decimal divisor of the distances between columns that each keep to one level; 0 unless it is past luck."""
    gaps = np.diff(np.unique(levels))
    if not len(gaps):
        return 0.0
    noise = 2 * np.finfo(float).eps * np.abs(levels).max()
    (divisor,), (digit,) = digits.common_divisor(gaps[None], noise[None])
    return tidy(divisor) if digit and _is_past_luck(divisor, min(digit, 1), len(gaps) - 1) else 0.0


def tidy(step: float) -> float:
    """So that a tenth is 0.1, and not 0.09999999999999964."""
    return float(f"{step:.12g}")


def _is_past_luck(divisor: float, digit: float, n_gaps: float) -> bool:
    """By luck, each gap after the first would be a multiple of the divisor with a chance of digit / divisor."""
    return bool((n_gaps - 1) * np.log(divisor / digit) > np.log(_ODDS_FOR_A_DIVISOR))


def _divisor_or_digit(gaps: Tally, census: Census, divisor: float, digit: float) -> float | None:
    n_gaps, n_repeats = census.n_gaps.sum(), census.n_repeats.sum()
    if divisor > digit and (n_repeats or _is_past_luck(divisor, digit, gaps.counts.sum())):
        return divisor
    are_whole = digit >= 1
    n_of_one_or_two_digits = gaps.counts[np.round(gaps.values / digit) <= 2].sum()
    if not (are_whole or n_repeats > _REPEATS_FOR_A_DIGIT * n_gaps or n_of_one_or_two_digits > n_gaps / 2):
        return None
    return digit


def _rounded_grid(gaps: Tally, n_repeats: float, printing: float, divisor: float) -> float | None:
    """The coarsest step above the ``divisor`` that fits the gaps to within their ``printing``, if that is not luck."""
    least = gaps.values[0]
    # One step may be printed as two lengths, a digit apart, unless it is only one digit long.
    spelling = _MARGIN * printing if least > UNDER_TWO_STEPS * printing else 0.0
    is_shortest = gaps.values <= least + spelling
    shortest = gaps.values[is_shortest] @ gaps.counts[is_shortest] / gaps.counts[is_shortest].sum()

    divisions = np.arange(1, _MOST_DIVISIONS + 1)
    divisions = divisions[shortest / divisions >= max(UNDER_TWO_STEPS * divisor, 2 * printing)]
    for some, most_errors in ((gaps.first(_FIRST_GAPS), np.inf), (gaps, _MOST_ERRORS)):
        if not len(divisions):
            return None
        step, multiples = _refined(some, shortest / divisions[:, None])
        # That readings repeat says nothing for a finer grid than that of their levels.
        repeats = np.where(divisions == 1, n_repeats, 0)[:, None]
        relative = np.where(repeats > 0, _CALIBRATION_ERROR, _ARITHMETIC_ERROR)
        error = np.maximum(_MARGIN * printing, relative * step)
        n_errors = (multiples + 1) / 2
        # A far longer gap may lead to an error code, which need not be on the grid.
        is_near = some.values < _REACHES[-2] * least
        allowed = np.where(is_near, np.minimum(n_errors, most_errors), n_errors) * error
        allowed = np.maximum(allowed, n_errors * relative * step)
        fits = (np.abs(some.values - multiples * step) <= allowed).all(axis=1)
        divisions = divisions[fits]

    surprise = np.maximum(np.log(step / (2 * allowed)), 0)
    # The first gap only sets the grid.
    log_odds = surprise @ gaps.counts - surprise[:, 0] + (repeats * np.log(step / error))[:, 0]
    found = step[fits, 0][log_odds[fits] > np.log(_ODDS_FOR_A_GRID * divisions**2)]
    return float(found[0]) if len(found) else None


def _refined(gaps: Tally, step: Array) -> tuple[Array, Array]:
    """From a column of rough steps, those that fit the gaps best; and how many of each the gaps are."""
    for reach in _REACHES:
        multiples = np.maximum(np.round(gaps.values / step), 1)
        counts = np.where(gaps.values < reach * gaps.values[0], gaps.counts, 0)
        step = (gaps.values @ counts / (multiples @ counts))[:, None]
    return step, multiples
