"""Readings that wrap are moved by whole turns, so that every model can treat them as readings on a line.

For a steady value, the circle is cut opposite the peak of the readings' density. That is the series of their first few
harmonics, of which the first always counts, and another only if its power is too great for an even spread:

    f(x) = Re Σₕ mₕ·exp(−2πi·h·x),    mₕ = Σ exp(2πi·h·xᵢ).

A value that moves is followed along a running median of its changes, each taken within half a turn.

Each function takes readings in turns, with NaN for missing, and gives the whole turns to take from them. Only their
differences count, so shifting all round the circle changes nothing.
"""

import numpy as np
import scipy

from skdither._types import Array

_HALF_A_TURN = 0.499
"""Less a little for rounding. Readings that span less than this lie on one side of the circle, and need no search."""
_N_HARMONICS, _N_DIRECTIONS = 12, 96
"""Enough to place a peak a twelfth of a turn wide, with eight trial directions across it."""
_REAL_POWER = 4.0
"""A harmonic of readings spread evenly has exponential power, which passes this one time in 55."""
_OFF_GRID = 1e-7
"""In turns. It keeps the cut off any level, where rounding would decide the side."""
_WINDOW = 7
"""Changes in a running median. One outlier spoils two of them, so this outvotes it."""
_SHORT = 1.5
"""Times the lower quartile of the gaps. It takes in all the gaps of an even log, with their jitter."""
_N_FOR_A_RATE = 15
"""Gaps on either side, at least."""
_CLEAR = 6
"""Standard errors from zero. It takes so many because the changes of a value that swings are not independent."""
_JUMP = 0.25
"""In turns. A reading this far from where the one before leads may be an outlier, and so must not set the turn."""


def about_peak(phases: Array, weights: Array | None) -> Array:
    """For a steady value in each row: cut the circle opposite to where the readings are densest."""
    present = ~np.isnan(phases)
    phases = phases - phases[np.arange(len(phases)), present.argmax(axis=1), None]
    turns = np.rint(phases)
    nearest = phases - turns
    extent = np.fmax.reduce(nearest, axis=1) - np.fmin.reduce(nearest, axis=1)
    rows = np.flatnonzero(extent > _HALF_A_TURN)
    if rows.size:
        peak = _peak(np.nan_to_num(nearest[rows]), present[rows].astype(float) if weights is None else weights[rows])
        turns[rows] += np.rint(nearest[rows] - peak[:, None] + _OFF_GRID)
    return np.nan_to_num(turns)


def _peak(phases: Array, weights: Array) -> Array:
    """The circular mean, unless higher harmonics show a narrow peak on a floor elsewhere."""
    turn = np.exp(2j * np.pi * phases)
    orders = np.arange(1, _N_HARMONICS + 1)
    moments = np.empty((len(phases), _N_HARMONICS), complex)
    term = weights.astype(complex)
    for order in orders:
        term *= turn
        moments[:, order - 1] = term.sum(axis=1)
    count = weights.sum(axis=1, keepdims=True)
    # Rounding, here and below, keeps the last digits of a float from deciding between equals.
    mean = np.angle(moments[:, :1].round(9))
    is_real = (np.abs(moments) ** 2 > _REAL_POWER * count) | (orders == 1)
    moments *= np.where(is_real, np.exp(-1j * orders * mean), 0)
    directions = np.arange(_N_DIRECTIONS) / _N_DIRECTIONS
    density = np.einsum("ij,jk->ik", moments / count, np.exp(-2j * np.pi * orders[:, None] * directions)).real
    return np.asarray(mean[:, 0] / (2 * np.pi) + directions[density.round(9).argmax(axis=1)])


def along_path(phases: Array, clock: Array) -> Array:
    """For one row of a value that moves by under half a turn in its shorter gaps: follow it, past any outliers."""
    turns = np.zeros(phases.shape)
    order = np.flatnonzero(~np.isnan(phases[0] + clock))
    if len(order) > 1:
        order = order[np.argsort(clock[order], kind="stable")]
        path = phases[0, order] - phases[0, order[0]]
        changes = _within_half_a_turn(np.diff(path))
        expected = _expected_changes(changes, np.diff(clock[order]))
        jumps = np.abs(_within_half_a_turn(changes - expected)) > _JUMP
        steady = np.flatnonzero(~(np.append(jumps, False) | np.append(False, jumps)))
        guide = np.append(0, np.cumsum(expected))
        if len(steady):
            guide += np.interp(np.arange(len(path)), steady, np.unwrap((path - guide)[steady], period=1))
        turns[0, order] = np.rint(path - guide + _OFF_GRID)
    return turns


def _within_half_a_turn(changes: Array) -> Array:
    return np.asarray(changes - np.rint(changes + _OFF_GRID))


def _expected_changes(changes: Array, gaps: Array) -> Array:
    """In each gap. The short gaps give the rate, which counts the turns in those twice as long, and so on upwards."""
    if not gaps.any():
        return np.asarray(scipy.ndimage.median_filter(changes, _WINDOW, mode="mirror"))
    short = _SHORT * np.quantile(gaps[gaps > 0], 0.25, method="lower")
    octaves = np.where(gaps > 0, np.ceil(np.log2(np.maximum(gaps / short, 1))), -1)
    expected = np.zeros(len(gaps))
    for octave in np.unique(octaves):
        wanted = np.flatnonzero(octaves == octave)
        if octave <= 0:
            expected[wanted] = scipy.ndimage.median_filter(changes[wanted], _WINDOW, mode="mirror")
            continue
        surprises = _within_half_a_turn(changes - expected)
        known = (octaves < octave) & (np.abs(surprises) < _JUMP)
        by_rate = _at_the_rate_nearby(expected + surprises, gaps, known, wanted)
        expected[wanted] = np.where(np.isnan(by_rate), _common_change(changes[wanted]), by_rate)
    return expected


def _common_change(changes: Array) -> Array:
    """That of the neighbouring gaps of like length, if they agree. A value that swings changes at random there."""
    window = 2 * _N_FOR_A_RATE + 1
    usual = scipy.ndimage.median_filter(changes, window, mode="mirror")
    scatter = scipy.ndimage.uniform_filter1d(np.abs(changes - usual), window, mode="mirror")
    return np.where(np.abs(usual) > 2 * scatter, usual, 0)


def _at_the_rate_nearby(changes: Array, gaps: Array, known: Array, wanted: Array) -> Array:
    """The change in each ``wanted`` gap, from the ``known`` ones around it. NaN where they show no clear rate."""
    if np.count_nonzero(known & (gaps > 0)) < _WINDOW:
        return np.full(len(wanted), np.nan)
    # The known gaps are put end to end, as if there were no others.
    time = np.append(0, np.cumsum(np.where(known, gaps, 0)))
    # A value that swings to and fro has a rate, but gets nowhere. So the rate is taken over at least the gap's length.
    reach = np.maximum(gaps[wanted], _N_FOR_A_RATE * gaps[known].mean())
    first = np.searchsorted(time, time[wanted] - reach, side="left")
    stop = np.searchsorted(time, time[wanted] + reach, side="right") - 1

    def nearby_sum(terms: Array) -> Array:
        total = np.append(0, np.cumsum(np.where(known, terms, 0)))
        return np.asarray(total[stop] - total[first])

    duration = nearby_sum(gaps)
    gained = nearby_sum(changes)
    is_covered = duration >= gaps[wanted]
    rate = gained / np.maximum(duration, gaps[wanted])
    scatter = nearby_sum(changes**2) - 2 * rate * nearby_sum(changes * gaps) + rate**2 * nearby_sum(gaps**2)
    is_clear = is_covered & (gained**2 > _CLEAR**2 * scatter)
    # One gap may show a rate by chance, or miss one. So its neighbours of like length vote.
    is_turning = scipy.ndimage.median_filter(is_clear, _N_FOR_A_RATE, mode="mirror")
    return np.where(is_covered & is_turning, rate * gaps[wanted], np.nan)
