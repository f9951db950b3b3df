"""Which of a file's columns hold the times, and what to make of a clock that goes back."""

from argparse import Namespace
from functools import reduce

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.files.cells import MISSING
from skdither._cli.files.sheet import Sheet, at_lines
from skdither._readings import written_times
from skdither._readings.times import as_clock
from skdither._types import Array

_HOUR, _DAY = 3600, 86_400
_N_SEARCHED = 20


def time_column(sheet: Sheet, among: list[int]) -> int | None:
    """The first that is written as times or is named so; or else one that rises as only a clock does."""
    among = [column for column in among[:_N_SEARCHED] if sheet.numeric.sum() > sheet.numeric[column]]
    for column in among:
        named = columns.names_a_time(sheet.names[column])
        is_written = not sheet.numeric[column] and written_times.looks_like_times(sheet.top(column), named)
        # A date that never changes says nothing, unless a time of day goes with it.
        if is_written and _with_other_half(sheet, column, among) == [column]:
            is_written = len({*sheet.top(column), *sheet.text(column, slice(-1, None))}) > 1
        if is_written or (named and sheet.numeric[column] and columns.is_index(sheet, column)):
            return column
    rising = [column for column in among if sheet.numeric[column] and _rises_as_a_clock(sheet, column)]
    return min(rising, key=lambda column: columns.is_index(sheet, column, is_last_hope=True), default=None)


def _rises_as_a_clock(sheet: Sheet, column: int) -> bool:
    name, steps, start = sheet.names[column], columns.changes(sheet, column), sheet.rough_numbers(column)[0]
    if name != "t" and columns.words(name):
        is_even = column == 0 and len(steps) >= 7 and steps.sum() > 0 and columns.keeps_pace(steps, 0.15)
        return is_even and not columns.is_index(sheet, column)
    if name == "t" or start > 1e9:
        # Seconds since 1970 may also run from the newest row to the oldest.
        n_up, n_down = (steps > 0).sum(), (steps < 0).sum()
        return bool(n_up > 9 * n_down or (n_down > 9 * n_up and start > 1e9)) and (name == "t" or n_up + n_down >= 7)
    # A clock stays level at times if it is coarse or serves several sensors. So do readings, which rise by one.
    may_stay = name == "1" and not (steps % 1).any() and (start < 2 or (steps > 1).any())
    return len(moves := steps[steps != 0] if may_stay else steps) >= 7 and columns.ticks_on(moves)


def find_times(sheet: Sheet, options: Namespace, notes: list[str]) -> tuple[list[int], pd.Series | None, pd.Series]:
    """The columns of the times, which may be none; their values; and how the file writes them."""
    asked = columns.find_each(sheet, options.column, "--column") + columns.find_each(sheet, options.by, "--by")
    free = {column: name.lower() for column, name in enumerate(sheet.names) if column not in asked}
    if not options.time and {"month", "day"} <= set(free.values()):
        raise ValueError("The date is spread over several columns. Join them as 2026-03-04, or name one with --time.")
    column = columns.find(sheet, options.time, "--time") if options.time else time_column(sheet, list(free))
    shuffled = (each for each in free if free[each] == "time" and sheet.numeric.sum() > 1)
    if column is None and (column := next(shuffled, None)) is None:
        notes.append("The rows are taken to be evenly spaced; --time names a column of times.")
        return [], None, pd.Series(np.arange(sheet.n_rows) + 1, name="row")
    name, used = sheet.names[column], _with_other_half(sheet, column, list(free))
    notes.append(f"The times are in column {' and '.join(repr(sheet.names[each]) for each in used)}; --time overrides.")
    if used == [column] and sheet.numeric[column] and not written_times.is_compact(sheet.top(column)):
        return used, (numbers := sheet.numbers(used, notes)[name]), numbers
    written = reduce(written_times.joined, (pd.Series(sheet.text(each), dtype=object) for each in used)).rename(name)
    if (
        unread := (times := written_times.parse_times(written, notes)).isna() & ~written.str.lower().isin(MISSING)
    ).any():
        fault = f"Column {name!r} has {written[unread].iloc[0][:40]!r} on {_where(sheet, np.flatnonzero(unread)[:1])}"
        raise ValueError(f"{fault}, which is no time. Write times as 2026-03-04 23:30, or name others with --time.")
    return used, times.rename(name), written


def _with_other_half(sheet: Sheet, column: int, among: list[int]) -> list[int]:
    """The columns that together give the time: a date, a time of day, and AM or PM."""
    others = sorted(set(among) - {column}, key=lambda each: (abs(each - column), -each))[:3]
    pairs = [pair for other in others for pair in ([column, other], [other, column])]
    halves = ([a, b] for a, b in pairs if written_times.are_halves(sheet.top(a), sheet.top(b), sheet.names[b]))
    used = next(halves, [column])
    return used + [each for each in among if each == used[-1] + 1 and {*sheet.top(each)} <= {"AM", "PM", "am", "pm"}]


def _where(sheet: Sheet, rows: Array) -> str:
    return at_lines(rows + 1).replace("line", "row") if sheet.lines is None else at_lines(sheet.lines[rows])


def run_on(times: pd.Series, group: Array, sheet: Sheet, may_restart: bool, notes: list[str]) -> pd.Series:
    """The times, moved on where a clock goes back at midnight, for winter time, or because it has started again."""
    clock, kind = pd.Series(as_clock(pd.Index(times))), times.dtype.kind
    steps = clock - (before := clock.groupby(group).ffill().groupby(group).shift())
    moves = steps[steps.abs() > 0]
    notes += ["Most rows have the time of the row before, and so get its value."] * bool(2 * len(moves) < steps.count())
    moves = (moves + _DAY / 2) % _DAY - _DAY / 2 if kind == "m" and not (clock >= _DAY).any() else moves
    # A log may run from its newest row to its oldest. Rows in no order say nothing of the clock.
    way, usual = 1 - 2 * (moves.median() < 0), moves.abs().median()
    drop = -way * steps
    back = (drop > 0) & (np.count_nonzero(way * moves < 0) <= 1 + 0.1 * len(moves))
    if kind in "mM":
        at_night = clock < 4 * _HOUR if kind == "m" else (times.dt.hour < 4) & (times.dt.tz is None)
        repeats = back & at_night & drop.between(_HOUR - 3 * usual, _HOUR)
        days = back & (drop > _HOUR) & (kind == "m")
        shifts = {"the end of summer time": _HOUR * repeats, "a new day": _DAY * days}
    else:
        restarts = back & (clock <= 0.5 * before) & (drop > 3 * usual) & may_restart
        shifts = {"a restart, and the rows run on; --time keeps them as written": (drop + usual).where(restarts, 0)}
    total = sum(shifts.values(), 0 * back)
    shifts["rows out of order, so the times are used as written"] = (drop > 0) & (total == 0)
    for cause, rows in shifts.items():
        if rows.any():
            notes.append(f"The clock goes back on {_where(sheet, np.flatnonzero(rows))}. That was taken for {cause}.")
    total = way * total.groupby(group).cumsum()
    return times + (pd.to_timedelta(total, unit="s") if kind in "mM" else total).to_numpy() if total.any() else times
