"""What to make of a clock that goes back. Sorting the rows by such a clock would fold the log onto itself."""

import numpy as np
import pandas as pd

from skdither._cli.columns import keeps_pace
from skdither._cli.files.sheet import Sheet
from skdither._readings.times import as_clock
from skdither._types import Array

_HOUR, _DAY = 3600, 86_400
_END_OF_NIGHT = 4 * _HOUR
"""Summer time ends before this hour, wherever it is kept."""
_RARE = 0.1
"""If a greater share of the steps go back, the rows are in no order, unless those steps are alike."""
_FAR = 100
"""A date that falls by this many times the log's length has been reset, to 1970 or 2000 perhaps."""
_RESTART = "a wrap or a restart, so the rows run on. To keep the times as written, sort the rows by them"


def run_on(times: pd.Series, group: Array, sheet: Sheet, notes: list[str]) -> pd.Series:
    """The times, moved on where a clock goes back at midnight, for winter time, or because it wraps or restarts."""
    kind = times.dtype.kind
    clock = pd.Series(as_clock(pd.Index(times)))
    before = clock.groupby(group).ffill().groupby(group).shift()
    steps = clock - before
    moves = steps[steps.abs() > 0]
    if 2 * len(moves) < steps.count():
        notes.append("Most rows have the time of the row before, and so get its value; --time none spaces them evenly.")
    if kind == "m" and not (clock >= _DAY).any():
        moves = (moves + _DAY / 2) % _DAY - _DAY / 2

    # A log may run from its newest row to its oldest.
    way = -1 if moves.median() < 0 else 1
    usual = (way * moves)[way * moves > 0].median()
    drop = -way * steps
    is_back = drop > 0
    if not is_back.any():
        return times
    is_reset = is_back if _is_in_order(clock, way * moves, group) else pd.Series(False, clock.index)
    earlier, later = np.fmin(clock, before), np.fmax(clock, before)

    shifts = {}
    if kind in "mM":
        # A count of elapsed time starts again from zero, where a time of day would have come up to midnight.
        is_zeroed = (kind == "m") & (earlier <= 2 * usual) & (later < _DAY - 3 * usual)
        at_night = (
            clock < _END_OF_NIGHT if kind == "m" else (times.dt.hour < _END_OF_NIGHT / _HOUR) & (times.dt.tz is None)
        )
        repeats_hour = is_reset & ~is_zeroed & at_night & drop.between(_HOUR - 3 * usual, _HOUR)
        is_one_after_twelve = (later // _HOUR == 12) & (earlier // _HOUR == 1)
        is_new_day = is_reset & ~is_zeroed & ~is_one_after_twelve & (drop > _HOUR) & (kind == "m")
        shifts["the end of summer time"] = np.where(repeats_hour, _HOUR, 0)
        shifts["a new day"] = np.where(is_new_day, _DAY, 0)
        is_reset = is_reset & ~repeats_hour & ~is_new_day

    # Only dates start far from zero, and so can be told from a count by how far they fall.
    has_far_fall = drop > _FAR * moves.abs()[way * moves > 0].sum()
    starts_afresh = has_far_fall | ((earlier <= later / 2) & (kind != "M"))
    is_restart = is_reset & _lasts(way * clock, group, starts_afresh.to_numpy())
    shifts[_RESTART] = np.where(is_restart, drop + usual, 0)

    total = pd.Series(np.sum(list(shifts.values()), axis=0))
    causes = {cause: shift > 0 for cause, shift in shifts.items()}
    causes["rows out of order, so the times are used as written"] = (is_back & (total == 0)).to_numpy()
    for cause, rows in causes.items():
        if rows.any():
            notes.append(f"The clock goes back on {sheet.where(np.flatnonzero(rows))}. That was taken for {cause}.")
    if not total.any():
        return times
    total = way * total.groupby(group).cumsum()
    return times + (pd.to_timedelta(total, unit="s") if kind in "mM" else total).to_numpy()


def _is_in_order(clock: pd.Series, moves: pd.Series, group: Array) -> bool:
    """Whether the rows are as they were logged, and not shuffled or sorted by something else."""
    backward = moves[moves < 0].to_numpy()
    if len(backward) > 1 + _RARE * len(moves):
        return keeps_pace(backward, 0.3)
    sorted_steps = clock.sort_values().groupby(pd.Series(group)).diff().dropna().to_numpy()
    return keeps_pace(moves.to_numpy(), 0.15) or not keeps_pace(sorted_steps, 0.15)


def _lasts(clock: pd.Series, group: Array, starts_afresh: Array) -> Array:
    """The rows on which a rising clock goes back and then carries on from there, over times that it has shown before.

    A clock that ``starts_afresh`` need not come back to those times.
    """
    lasts = np.zeros(len(clock), dtype=bool)
    for _, own in clock.dropna().groupby(pd.Series(group)):
        starts = np.flatnonzero(np.diff(own) < 0) + 1
        stretches = np.split(own.to_numpy(), starts)
        for row, old, new in zip(own.index[starts], stretches, stretches[1:], strict=False):
            # Rows that are merely out of place have a leap on their other side, which undoes the step back.
            leap = max(_step_across(old, new[0]), _step_across(new, old[-1]))
            is_undone = leap > (old[-1] - new[0]) / 2
            overlaps = new[-1] >= old[0]
            lasts[row] = not is_undone and (overlaps or starts_afresh[row])
    return lasts


def _step_across(stretch: Array, time: float) -> float:
    """The step with which a rising stretch passes that time, or 0 if it does not."""
    place = np.searchsorted(stretch, time, side="right")
    return float(stretch[place] - stretch[place - 1]) if 0 < place < len(stretch) and stretch[0] < time else 0.0
