"""Checks for readings that wrap: whether they show a direction at all, and whether they wrap with no period given."""

import numpy as np
from scipy.special import ndtri

from skdither._readings.block import Origin, changes
from skdither._readings.levels import Levels
from skdither._types import Array

_FALSE_DIRECTION = 1e-3
"""The chance that readings spread evenly round the circle are found to have a direction, by Rayleigh's test."""
_WIDEST_SCATTER = 1 / 8
"""In turns. With more deviation about a curve, it can no longer be told when a turn is gained or lost."""
_LEAST_PERIOD = 16
"""In steps, and for a power of two in the readings' unit as well."""
_NEAR_AN_END, _MOST_BETWEEN = 1 / 6, 0.2
"""A part of the period; and the share of a steady value's readings that may lie further from both ends, as outliers."""
_USUAL_GAPS = 4.0
"""Across the wrap, readings are no further apart than this many times their usual distance, or their noise."""


def half_width(levels: Levels, turn: Array, efficiency: Array, confidence: float) -> Array:
    """For readings that span over half a ``turn``, that of their circular mean's interval (Fisher, 1993); else 0.

    On a line they would seem to say more, since the circle was cut where that suits them best.
    """
    found = np.zeros(len(levels))
    if (rows := np.flatnonzero(levels.greatest - levels.least > 0.5 * turn)).size:
        part, count = levels.select(rows), (levels.count * efficiency)[rows]
        unit = np.exp(2j * np.pi * part.values / turn[rows, None])
        first, second = (np.einsum("ij,ij->i", part.weights, each) / part.count for each in (unit, unit**2))
        power = count * np.abs(first) ** 2 + 1e-12
        dispersion = 0.5 * (1 - (second * np.exp(-2j * np.angle(first))).real)
        sine = ndtri(0.5 + 0.5 * confidence) * np.sqrt(dispersion / power)
        directed = (power > -np.log(_FALSE_DIRECTION)) & (sine < 1)
        found[rows] = turn[rows] * np.where(directed, np.arcsin(np.minimum(sine, 1)) / (2 * np.pi), 0.5)
    return found


def half_width_of_curve(usual_surprise: float, turn: Array) -> Array:
    """Half a turn, if the readings lie too far from where the others would put them; else 0."""
    deviation = usual_surprise / ndtri(0.75)
    return np.where(deviation > _WIDEST_SCATTER * turn, 0.5 * turn, 0)


def likely_period(levels: Levels, origin: Origin, ratio: Array, path: Array | None) -> Array:
    """360, 2π or a power of two, where readings lie at both its ends and cross from one to the other; else NaN.

    ``path`` has the steps, in order, of a value that moves, which may also visit all that lies between.
    """
    found, extent = np.full(len(levels), np.nan), levels.greatest - levels.least
    if not (extent * origin.delta > (1 - 2 * _NEAR_AN_END) * 2 * np.pi).any():
        return found
    power_of_two = 2 ** np.rint(np.log2(np.maximum(extent * origin.delta, _LEAST_PERIOD)))
    periods = np.array(np.broadcast_arrays(power_of_two, 360, 2 * np.pi))
    turns, zero = periods / origin.delta, origin.steps(np.zeros(1))
    # Two levels at the ends are taken for one step apart, which says nothing of the real step.
    slack = 1.5 * np.where(turns >= _LEAST_PERIOD, 1, turns / 256)
    starts = zero - 0.5 * turns * (levels.least < zero - slack)
    fits = (levels.least >= starts - slack) & (levels.greatest <= starts + turns + slack)
    fits &= extent > (1 - 2 * _NEAR_AN_END) * turns
    if path is not None:
        moves = np.abs(changes(path))
        crosses = (moves > (1 - 2 * _NEAR_AN_END) * turns).any(axis=1, keepdims=True)
        fits &= crosses & (turns - extent <= np.maximum(slack, _USUAL_GAPS * np.median(moves) if moves.size else 0))
    elif (at := np.nonzero(fits & (turns - extent <= np.fmax(slack, _USUAL_GAPS * ratio))))[1].size:
        part, turn = levels.select(at[1]), turns[at][:, None]
        beyond = (part.values - starts[at][:, None] + 0.5 * turn) % turn - 0.5 * turn
        near = (np.abs(beyond) < _NEAR_AN_END * turn) & part.present
        usual = np.ptp(beyond * near, axis=1) / np.maximum(near.sum(axis=1), 2 * _USUAL_GAPS)
        close = (turns - extent)[at] <= np.maximum(slack[at], _USUAL_GAPS * usual)
        fits[:] = False
        fits[at] = close & ((part.weights * near).sum(axis=1) >= (1 - _MOST_BETWEEN) * part.count)
    else:
        return found
    return np.fmin.reduce(np.where(fits, periods, np.nan))
