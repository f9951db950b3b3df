"""Whether a spacing came of rounding, and whether readings on no grid could have had a step of 1.

Set points, a clock that is read daily and the jumps between plateaus all give evenly spaced levels. Rounding shows
more: it scatters readings about a fit by up to half a step, and a value that moves crosses its levels one by one.

Readings with a dither of one step subtracted have a density of 1 at most, whatever the noise. So the distance from the
i-th of K to the j-th is no likelier to be short than for uniform ones, for which it is Beta(j − i, K − j + i + 1).
"""

import numpy as np
from scipy.special import betainc, chdtrc

from skdither._readings.core.block import FLOAT_SLACK, UNDER_TWO_STEPS
from skdither._readings.grid.grid import UNLIKELY, is_whole
from skdither._readings.tables.tracks import Track
from skdither._step.sharing import Steps
from skdither._types import Array

_EXPLAINED, _OUTLYING = 0.25, 2.5
"""In steps. Rounding leaves half of all residuals beyond the first; those beyond the second are not its work."""
_REST = 4
"""Readings in a row on one level."""
_FLICKER, _JUMP = 4, -2
"""What a brief visit to a neighbouring level and a jump from rest to rest count for, beside a level that is passed."""
_MANY_CODES, _CODE_SLACK = 200, 1e-3
"""Set points are seldom so many spacings from zero, and so nearly a whole number of them."""
_FINE_DIGIT, _HANDFUL = 5e-3, 8
"""Over so many readings that all end in a coarser digit are plain ones. A subtracted dither is kept more finely."""
_FEW_LEVELS, _OFTEN = 16, 4
"""Nor would it leave under so many levels, each with over so many readings."""
_DENSE = 14
"""Gaps of a single step. Rounding would have made half as many repeats, so that none is a chance of 1 in 1,000."""


def fit_explains(residuals: Array, step: float) -> bool:
    """Whether a fit leaves none of the scatter that rounding to the step would."""
    size = np.abs(residuals) / step
    return bool(np.median(size) < _EXPLAINED and not ((size > _EXPLAINED) & (size < _OUTLYING)).any())


def path_of(track: Track) -> tuple[Array, Array]:
    """The times and the readings, in order and with none missing."""
    values = track.part.floats(slice(track.column, track.column + 1))[0][0]
    known = np.flatnonzero(~np.isnan(values + track.clock))
    in_order = known[np.argsort(track.clock[known], kind="stable")]
    return track.clock[in_order], values[in_order]


def track_explains(track: Track, step: float) -> bool:
    """Whether the spacing of its levels comes of jumps, or of a steady rate."""
    times, path = path_of(track)
    if len(path) < 2:
        return False
    times = (times - times.mean()) / (np.ptp(times) or 1)
    off_line = path - path.mean() - times * (times @ (path - path[0])) / (times @ times or 1)
    return _only_jumps(path, step) or fit_explains(off_line, step)


def _only_jumps(path: Array, step: float) -> bool:
    """Whether readings, in the order of time, rest on their levels and jump between them."""
    codes = (path - path[0]) / step
    starts = np.flatnonzero(np.abs(np.diff(codes)) > 0.5) + 1
    moves = np.rint(codes[starts] - codes[starts - 1])
    is_single = np.abs(moves) < UNDER_TWO_STEPS

    # These are of the levels between two moves. The log may have cut its first and last short.
    is_brief = np.diff(starts) < _REST
    is_passed = is_single[1:] & (moves[1:] == moves[:-1])
    is_flicker = is_single[1:] & (moves[1:] == -moves[:-1]) & is_brief
    rests = np.r_[True, ~is_brief, True][: len(moves) + 1]
    is_jump = ~is_single & rests[1:] & rests[:-1]

    code = abs(path[0]) / step
    looks_like_a_code = code > _MANY_CODES and is_whole(code, _CODE_SLACK)
    for_rounding = np.where(is_flicker, _FLICKER, is_brief | is_passed).sum() + looks_like_a_code
    return bool(for_rounding + _JUMP * is_jump.sum() <= 0)


def may_be_dithered(steps: Steps) -> Array:
    """Which columns of the census look as if a dither had been subtracted, whatever its size."""
    census = steps.census
    is_lumpy = (census.n_levels < _FEW_LEVELS) & (census.count > _OFTEN * census.n_levels)
    is_printed = (census.digit > _FINE_DIGIT) & (census.count > _HANDFUL)
    is_off_grid = steps.stepless & ~is_printed & ~is_lumpy

    # An even dither leaves a grid on which no two readings meet. It is shifted at random, or else it is a dense ramp.
    is_shifted = (census.digit == 0) & ~is_whole(census.mode / steps.delta, FLOAT_SLACK)
    divides_one = (steps.delta < 1) & is_whole(1 / steps.delta, FLOAT_SLACK)
    is_dense = divides_one & (census.n_gaps**2 * steps.delta > _DENSE * census.extent)
    is_swept = ~steps.stepless & (is_shifted | is_dense) & (not census.n_repeats.any())
    return np.asarray(is_off_grid | is_swept)


def agree_with_a_unit_step(n_levels: Array, extent: Array, inner_range: Array, mark: Array) -> Array:
    """Which columns spread widely enough, each by itself and all together, in range and between quartiles.

    Those with the same ``mark`` shared one dither, and so its luck.
    """
    n = np.maximum(n_levels, 2)
    spans = np.array([n - 1, n - 1 - 2 * (n // 4)])
    chance = betainc(spans, n - spans + 1, np.minimum([extent, inner_range], 1))
    chance[:, n_levels < 2] = 1
    agree = chance.min(axis=0) > UNLIKELY / (4 * len(n))

    # Fisher's method, in which each dither counts once.
    tested = agree & (n_levels > 1)
    _, dither, n_sharing = np.unique(mark[tested].round(4), return_inverse=True, return_counts=True)
    together = chdtrc(2 * max(len(n_sharing), 1), -2 * np.log(chance[:, tested]) @ (1 / n_sharing[dither]))
    return np.asarray(agree & (together.min() > UNLIKELY / 4))
