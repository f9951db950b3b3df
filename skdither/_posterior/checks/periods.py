"""Whether readings wrap although no period was given. See "The checks" in docs/method.md.

The periods tried are a power of two, 360 and 2π. The readings must fill one turn from end to end, and lie no further
apart across the wrap than they do elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from skdither._readings.core.block import UNDER_TWO_STEPS, Origin, changes
from skdither._readings.core.levels import Levels
from skdither._types import Array

_LEAST_PERIOD = 16
"""In steps, and for a power of two in the readings' unit as well."""
_OFF_THE_GRID = 0.1
"""In steps. A circle has a whole number of levels, which a shorter period can show."""
_NEAR_AN_END = 1 / 6
"""Of the period."""
_ACROSS = 1 - 2 * _NEAR_AN_END
"""Readings that are near opposite ends are more than this part of it apart."""
_MOST_BETWEEN = 0.2
"""The share of a steady value's readings that may lie further from both ends, as outliers."""
_USUAL_GAPS = 4.0
"""Across the wrap, readings are no further apart than this many times their usual distance, or their noise."""
_FEWEST_NEAR = 2 * _USUAL_GAPS
"""Fewer readings near the ends count as so many, or their whole range would pass for a usual gap."""
_LIKELY_LEVELS = 256
"""Two levels at the ends are taken for one step apart, which says nothing of the real step. So many are assumed."""


@dataclass(frozen=True)
class _Turns:
    """Each of shape (periods, columns), in steps."""

    length: Array
    start: Array
    """Zero, or half a turn below it for signed readings."""
    slack: Array
    """A little more than the real step."""
    gap: Array
    """From the greatest reading, across the wrap, to the least."""


def likely_period(levels: Levels, origin: Origin, ratio: Array, path: Array | None) -> Array:
    """In the readings' unit; NaN where there is none.

    ``path`` has the steps, in order, of a value that moves, which may also visit all that lies between the ends.
    """
    extent = levels.extent * origin.delta
    if not (extent > _ACROSS * 2 * np.pi).any():
        return np.full(len(levels), np.nan)
    power_of_two = 2 ** np.rint(np.log2(np.maximum(extent, _LEAST_PERIOD)))
    periods = np.array(np.broadcast_arrays(power_of_two, 360, 2 * np.pi))
    turns = _turns(levels, periods / origin.delta, zero=origin.steps(np.zeros(1)))

    within = (levels.least >= turns.start - turns.slack) & (levels.greatest <= turns.start + turns.length + turns.slack)
    on_the_grid = (turns.length >= _LEAST_PERIOD) | (np.abs(turns.length - np.rint(turns.length)) < _OFF_THE_GRID)
    fills = within & on_the_grid & (levels.extent > _ACROSS * turns.length)
    wraps = _steady_wraps(levels, turns, ratio, fills) if path is None else fills & _path_wraps(path, turns)
    return np.fmin.reduce(np.where(wraps, periods, np.nan))


def _turns(levels: Levels, length: Array, zero: Array) -> _Turns:
    slack = UNDER_TWO_STEPS * np.where(length >= _LEAST_PERIOD, 1, length / _LIKELY_LEVELS)
    is_signed = levels.least < zero - slack
    return _Turns(length, np.where(is_signed, zero - 0.5 * length, zero), slack, length - levels.extent)


def _path_wraps(path: Array, turns: _Turns) -> Array:
    """Whether it goes straight from one end to the other, by a move that would be a usual one on a circle."""
    moves = np.abs(changes(path))
    usual_move = np.median(moves) if moves.size else 0
    longest_usual = np.maximum(turns.slack, _USUAL_GAPS * usual_move)
    # Noise may leap from end to end too, but it comes from the middle and goes back there.
    on_circle = np.minimum(moves, turns.length - moves)
    is_leap = np.pad(on_circle > np.maximum(longest_usual, _NEAR_AN_END * turns.length), ((0, 0), (1, 1)))
    crosses = (moves > _ACROSS * turns.length) & ~is_leap[:, :-2] & ~is_leap[:, 2:]
    return crosses.any(axis=1, keepdims=True) & (turns.gap <= longest_usual)


def _steady_wraps(levels: Levels, turns: _Turns, ratio: Array, among: Array) -> Array:
    """Whether most readings lie near the two ends, and would be one close group on a circle."""
    wraps = np.zeros(among.shape, dtype=bool)
    suspects = np.nonzero(among & (turns.gap <= np.fmax(turns.slack, _USUAL_GAPS * ratio)))
    _, columns = suspects
    if not len(columns):
        return wraps

    part = levels.select(columns)
    turn = turns.length[suspects][:, None]
    from_wrap = (part.values - turns.start[suspects][:, None] + 0.5 * turn) % turn - 0.5 * turn
    near = (np.abs(from_wrap) < _NEAR_AN_END * turn) & part.present
    usual_gap = np.ptp(np.where(near, from_wrap, 0), axis=1) / np.maximum(near.sum(axis=1), _FEWEST_NEAR)
    is_close = turns.gap[suspects] <= np.maximum(turns.slack[suspects], _USUAL_GAPS * usual_gap)
    are_most = (part.weights * near).sum(axis=1) >= (1 - _MOST_BETWEEN) * part.count
    wraps[suspects] = is_close & are_most
    return wraps
