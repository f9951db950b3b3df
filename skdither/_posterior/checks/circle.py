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
_MIDDLE = 2 / 3
"""The share of a period that the readings jump where they wrap."""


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
        sine = ndtri(0.5 + 0.5 * confidence) * np.sqrt(
            (1 - (second * np.exp(-2j * np.angle(first))).real) / (2 * power)
        )
        directed = (power > -np.log(_FALSE_DIRECTION)) & (sine < 1)
        found[rows] = turn[rows] * np.where(directed, np.arcsin(np.minimum(sine, 1)) / (2 * np.pi), 0.5)
    return found


def half_width_of_curve(residuals: Levels, turn: Array) -> Array:
    return 0.5 * turn * (residuals.moments()[2] > (_WIDEST_SCATTER * turn) ** 2)


def likely_period(levels: Levels, origin: Origin, ratio: Array, in_order: Array | None) -> Array:
    """360, 2π or a power of two, where readings lie at both its ends and jump from one to the other; else NaN.

    ``in_order`` has the steps of a value that moves, which may also visit all that lies between.
    """
    found, extent = np.full(len(levels), np.nan), (levels.greatest - levels.least) * origin.delta
    if not (rows := np.flatnonzero(extent > _MIDDLE * 2 * np.pi)).size:
        return found
    ends, step = origin.position(np.array([levels.least, levels.greatest]))[:, rows], origin.delta[rows]
    extent, periods = extent[rows], np.array([[2 * np.pi], [360.0], [_LEAST_PERIOD]]).repeat(len(rows), axis=1)
    periods[2] = np.maximum(periods[2], 2 ** np.rint(np.log2(extent)))
    # Two levels at the ends are taken for one step apart, which says nothing of the real step.
    slack = 1.5 * np.where(_LEAST_PERIOD * step <= periods, step, periods / 256)
    start = np.where(ends[0] < -slack, -0.5 * periods, 0)
    fits = (ends[0] >= start - slack) & (ends[1] <= start + periods + slack) & (extent > _MIDDLE * periods)
    if (some := np.flatnonzero(fits.any(axis=0))).size:
        moves = np.diff(levels.select(rows[some]).values, axis=1) if in_order is None else np.abs(changes(in_order))
        jump, period = np.nanmax(moves, axis=1) * step[some], periods[:, some]
        # Across the wrap, readings are no further apart than a few times their usual distance, or than their noise.
        if in_order is None:
            usual = np.fmin((period - jump) / np.maximum(levels.size[rows[some]], 8), ratio[rows[some]] * step[some])
        else:
            usual = np.nanmedian(moves) * step
        wraps = (
            fits[:, some] & (jump > _MIDDLE * period) & (period - extent[some] <= np.maximum(slack[:, some], 4 * usual))
        )
        found[rows[some]] = np.fmin.reduce(np.where(wraps, period, np.nan))
    return found
