"""Logs that have a row only where the reading changed. Each level then held until the next row.

Such a log moves by exactly one step on each row, however long the gap. Noise does that at most half the time. A steady
ramp that gains a step in the time T does it, in a gap g, with the chance

    max(0, 1 − |g/T − 1|).

So the number of single steps is put to a binomial test, against the greater of a half and the mean of that chance at
the best T. Some of the readings that were left out are then put back, the last of them one poll before the next row.
"""

import numpy as np
from scipy.special import bdtrc

from skdither._outliers import FALSE_ALARM
from skdither._readings import GRID_SLACK, UNDER_TWO_STEPS, runs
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
"""The chance that gaps which keep to no beat are taken to."""
_SHORT_MULTIPLES = (1.25, 8)
"""Of the shortest gap. Shorter ones are multiples of themselves, and over longer ones the clock's jitter adds up."""
_ON_THE_BEAT = 0.8
"""The share of those gaps that must fit a beat. The rest may follow a restart."""
_RESTLESS = 0.4
"""The share of the rows that undo the last. A random walk has half, and a wave across three levels a third."""
_SINGLE_POLLS = 0.3
"""The quantile of the gaps that is taken for one poll. At less the band is too narrow, at more the curve blurs."""


def is_logged_on_change(steps: Array, clock: Array) -> bool:
    """Whether the readings change by one step, however long the gap, more often than any sampled value would.

    The ``clock`` does not fall.
    """
    gaps = np.diff(clock)
    moves = np.abs(np.diff(steps))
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
    poll = _regular_poll(gaps[gaps > 0]) or _irregular_poll(steps, gaps[gaps > 0])
    wanted = np.minimum(np.ceil(_N_HELD * gaps / np.median(gaps[gaps > 0])), _MOST_HELD)
    n_held = np.append(np.clip(np.rint(gaps / poll) - 1, 0, wanted), 0).astype(np.intp)
    rows, place = runs(n_held + 1)
    gap = np.append(gaps, 0)[rows]
    last = n_held[rows]
    # They crowd towards both ends, where the value is near a threshold. The last comes one poll before the next row.
    crowded = gap * np.sin(0.5 * np.pi * place / (last + 1)) ** 2
    offset = np.clip(crowded, place * poll, gap - (last + 1 - place) * poll)
    offset = np.where(place == last, gap - poll, offset)
    return rows, clock[rows] + np.where(place > 0, offset, 0)


def share_of_skips(steps: Array) -> float:
    """Of the rows, those that skip a level. One is not counted, since it may be a real jump or a lost row."""
    n_skips = int(np.count_nonzero(np.abs(np.diff(steps)) > UNDER_TWO_STEPS))
    return max(n_skips - 1, 0) / len(steps)


def _regular_poll(gaps: Array) -> float | None:
    """The longest time of which the gaps are multiples, more nearly than by chance."""
    shortest = _shortest(gaps)
    multiples = np.unique((gaps / shortest).round(6))
    least, most = _SHORT_MULTIPLES
    multiples = multiples[(multiples > least) & (multiples < most)]
    if not len(multiples):
        return None
    # A value that repeats its course repeats its gaps, and those count once.
    n_distinct = len(np.unique(multiples.round(1)))
    for parts in range(1, _FINEST_POLL):
        misfit = np.quantile(2 * np.abs(parts * multiples - np.rint(parts * multiples)), _ON_THE_BEAT)
        if misfit < 0.5 and parts * misfit**n_distinct < _FALSE_POLL:
            return shortest / parts
    return None


def _irregular_poll(steps: Array, gaps: Array) -> float:
    """The usual time between polls, if they keep to no beat.

    A value that skips levels, or keeps turning back, can change at any poll. Its short gaps are then single polls, and
    a row says only that the crossing came since the last one. Any other value seems to be watched all the time.
    """
    moves = np.diff(steps)
    turns_back = np.mean(moves[1:] * moves[:-1] < 0) > _RESTLESS
    if turns_back or share_of_skips(steps) > 0:
        return float(np.quantile(gaps, _SINGLE_POLLS))
    return _shortest(gaps) / _FINEST_POLL


def _shortest(gaps: Array) -> float:
    """But for a few, such as a restart of the logger leaves."""
    return float(np.quantile(gaps, 0.05, method="lower"))
