"""Logs that have a row only where the reading changed. Each level then held until the next row."""

import numpy as np
from scipy.special import bdtrc

from skdither._readings.gaps import FALSE_ALARM
from skdither._readings.ragged import runs
from skdither._readings.readings import GRID_SLACK
from skdither._types import Array

_BY_NOISE = 0.5
"""Noise alone changes a reading by exactly one step at most this often."""
_MOST_REPEATS = 0.2
"""A logger may add a row when it starts, or after a long silence."""
_N_HELD, _MOST_HELD = 8, 32
"""Readings that stand for a level that was held for the usual time, and for the longest."""
_FINEST_POLL = 64
"""In parts of the shortest gap."""
_FALSE_POLL = 0.01


def is_logged_on_change(steps: Array, clock: Array) -> bool:
    """Whether the readings change by one step, however long the gap, more often than any sampled value would.

    The ``clock`` does not fall.
    """
    gaps, moves = np.diff(clock), np.abs(np.diff(steps))
    if not gaps.any() or np.mean(moves < 0.5) >= _MOST_REPEATS:
        return False
    if np.mean(np.abs(moves - np.rint(moves)) > GRID_SLACK) > _MOST_REPEATS:
        return False
    # A steady ramp, sampled at these gaps, moves by one step most often at a pace of one step in one of them.
    usual = np.quantile(gaps[gaps > 0], np.linspace(0, 1, 201))
    by_ramp = np.maximum(1 - np.abs(usual / usual[:, None] - 1), 0).mean(axis=1).max()
    chance = bdtrc(np.count_nonzero(np.rint(moves) == 1) - 1, len(moves), max(by_ramp, _BY_NOISE))
    return bool(chance < FALSE_ALARM)


def held_readings(steps: Array, clock: Array) -> tuple[Array, Array]:
    """The rows again, each followed by some of the readings that equalled it and were left out; and their times."""
    gaps = np.diff(clock)
    poll = _polling_interval(gaps[gaps > 0])
    wanted = np.minimum(np.ceil(_N_HELD * gaps / np.median(gaps[gaps > 0])), _MOST_HELD)
    n_held = np.append(np.clip(np.rint(gaps / poll) - 1, 0, wanted), 0).astype(np.intp)
    rows, place = runs(n_held + 1)
    gap, last = np.append(gaps, 0)[rows], n_held[rows]
    # They crowd towards both ends, where the value is near a threshold. The last comes one poll before the next row.
    offset = np.clip(gap * np.sin(0.5 * np.pi * place / (last + 1)) ** 2, place * poll, gap - (last + 1 - place) * poll)
    return rows, clock[rows] + (place > 0) * np.where(place == last, gap - poll, offset)


def _polling_interval(gaps: Array) -> float:
    """The longest time of which the gaps are multiples, more nearly than by chance; or else a negligible one."""
    shortest = np.quantile(gaps, 0.05, method="lower")
    # The shortest are multiples of themselves, and over the longest the clock's jitter adds up.
    multiples = np.unique((gaps / shortest).round(6))
    multiples = multiples[(multiples > 1.25) & (multiples < 8)]
    # A value that repeats its course repeats its gaps, and those count once.
    n_distinct = len(np.unique(multiples.round(1)))
    for parts in range(1, _FINEST_POLL if n_distinct else 1):
        misfit = np.quantile(2 * np.abs(parts * multiples - np.rint(parts * multiples)), 0.8)
        if misfit < 0.5 and parts * misfit**n_distinct < _FALSE_POLL:
            return float(shortest / parts)
    return float(shortest / _FINEST_POLL)
