"""Which of a file's columns hold the times, and what they say."""

from argparse import Namespace
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.errors import TimesError
from skdither._cli.files.cells import MISSING
from skdither._cli.files.sheet import Sheet
from skdither._cli.names import names_a_time, words
from skdither._cli.times import time_parts
from skdither._cli.times.parsing import are_halves, is_compact, join_halves, parse_times
from skdither._cli.times.stopwatch import with_three_fields
from skdither._cli.wording import listed
from skdither._readings.tables.written_times import looks_like_times

_N_SEARCHED = 20
"""Columns. The times come early in a row, and a sensor array may have thousands."""
_N_NEIGHBOURS = 3
"""The nearest columns, among which the other half of a time is sought."""
_SINCE_1970 = 1e9
"""A count of seconds passed this in 2001. Few readings are so large."""
_ONE_WAY = 9
"""Steps in the clock's direction for each one against it, as at a restart."""


@dataclass(frozen=True)
class Times:
    columns: list[int]
    """Those that are taken up by the times, and so hold no readings."""
    values: pd.Series | None
    """None if the rows are evenly spaced."""
    written: pd.Series
    """As the file has them, or the rows' numbers."""

    @property
    def unit(self) -> str:
        if self.values is None:
            return "row"
        return "second" if self.values.dtype.kind in "mM" else f"unit of column {self.written.name!r}"


def time_column(sheet: Sheet, among: list[int]) -> int | None:
    """The first that is written as times or is named so; or else one that rises as only a clock does."""
    # The only column of numbers holds the readings.
    among = [column for column in among[:_N_SEARCHED] if sheet.numeric.sum() > sheet.numeric[column]]
    for column in among:
        is_named_clock = names_a_time(sheet.names[column]) and sheet.numeric[column] and columns.is_index(sheet, column)
        if is_named_clock or _is_written_as_times(sheet, column, among):
            return column
    rising = [column for column in among if sheet.numeric[column] and _rises_as_a_clock(sheet, column)]
    # A clock says more than a count of the rows does.
    return min(rising, key=lambda column: columns.is_surely_an_index(sheet, column), default=None)


def _is_written_as_times(sheet: Sheet, column: int, among: list[int]) -> bool:
    if sheet.numeric[column]:
        return False
    is_named = names_a_time(sheet.names[column])
    if not looks_like_times(sheet.top(column), is_named) and sheet.typed_times(column) is None:
        return False
    # A date that never changes says nothing, unless a time of day goes with it.
    has_other_half = _with_other_half(sheet, column, among) != [column]
    return has_other_half or len({*sheet.top(column), *sheet.text(column, slice(-1, None))}) > 1


def _rises_as_a_clock(sheet: Sheet, column: int) -> bool:
    """For a column whose name does not say that it holds times. The less its name says, the less it has to show."""
    name = sheet.names[column]
    steps = columns.changes(sheet, column)
    start = sheet.rough_numbers(column)[0]
    if words(name) and name != "t":
        # It may be named in another language. Then it comes first, and is even but for the jitter that no counter has.
        is_even = len(steps) >= columns.FEWEST_STEPS and steps.sum() > 0 and columns.keeps_pace(steps, columns.JITTER)
        return column == 0 and is_even and not columns.is_index(sheet, column)

    n_up = int((steps > 0).sum())
    n_down = int((steps < 0).sum())
    rises = n_up > _ONE_WAY * n_down
    if start > _SINCE_1970:
        # Such a log may also run from its newest row to its oldest.
        falls = n_down > _ONE_WAY * n_up
        return (rises or falls) and (name == "t" or n_up + n_down >= columns.FEWEST_STEPS)
    if name == "t":
        return rises

    # A clock stays level at times if it is coarse or serves several sensors. So do readings, which rise by one.
    is_first_and_whole = name == "1" and not (steps % 1).any()
    may_stay_level = is_first_and_whole and (start < 2 or (steps > 1).any())
    return columns.ticks_on(steps[steps != 0] if may_stay_level else steps)


def find_times(sheet: Sheet, options: Namespace, notes: list[str]) -> Times:
    wanted = columns.find_each(sheet, options.column, "--column")
    asked = wanted + columns.find_each(sheet, options.by, "--by")
    free = [column for column in range(len(sheet.names)) if column not in asked]
    # A column of that name holds the times even if they are in no order.
    named_time = [column for column in free if sheet.names[column].lower() == "time" and sheet.numeric.sum() > 1]
    rows = pd.Series(np.arange(sheet.n_rows) + 1, name="row")
    if options.time and options.time.lower() == "none" and options.time not in sheet.names:
        return Times(named_time, None, rows)
    try:
        if options.time:
            return _read_times(sheet, columns.find(sheet, options.time, "--time"), free, notes)
        times = _own_times(sheet, free, named_time, wanted, notes)
    except ValueError as error:
        raise TimesError(str(error)) from error
    if times is None:
        notes.append("The rows are taken to be evenly spaced; --time names a column of times.")
    return times or Times([], None, rows)


def _own_times(
    sheet: Sheet, free: list[int], named_time: list[int], wanted: list[int], notes: list[str]
) -> Times | None:
    spread = [column for column in time_parts.spread_time(sheet) if column in free]
    whole = [column for column in free if column not in spread]
    column = time_column(sheet, whole)
    if column is None:
        column = next((each for each in named_time if each in whole), None)
    times = None if column is None else _read_times(sheet, _own_clock(sheet, column, wanted), whole, notes)
    _refuse_spread_time(sheet, spread, times)
    return times


def _own_clock(sheet: Sheet, first: int, wanted: list[int]) -> int:
    """Each channel may have a column of times before it, all under like names."""
    like_words = {*words(sheet.names[first])}
    clocks = [each for each, name in enumerate(sheet.names) if names_a_time(name) and like_words & {*words(name)}]
    readings = [each for each in wanted or np.flatnonzero(sheet.numeric).tolist() if each not in clocks]
    # Clocks that stand side by side serve the same readings.
    starts = [each for each in clocks if each > first and each - 1 not in clocks and sheet.numeric[each - 1]]
    own = sorted({max([first, *(each for each in starts if each < column)]) for column in readings}) or [first]
    if any((sheet.text(each) != sheet.text(own[0])).any() for each in own[1:]):
        fault = f"The {listed('column', [repr(sheet.names[each]) for each in own])} give each channel its own times."
        raise ValueError(f"{fault} Name one channel with --column, or one clock with --time.")
    return own[0]


def _refuse_spread_time(sheet: Sheet, spread: list[int], times: Times | None) -> None:
    """Unless another column has the whole time. Years and months alone are evenly spaced."""
    names = [sheet.names[column] for column in spread]
    has_whole_time = times is not None and times.values is not None and times.values.dtype.kind != "m"
    if not has_whole_time and len(names) > 1 and not time_parts.are_year_and_month(names):
        fault = f"The time is spread over {listed('column', map(repr, names))}."
        raise ValueError(f"{fault} Join them in one column, as 2026-03-04 23:30:00.")


def _read_times(sheet: Sheet, column: int, free: list[int], notes: list[str]) -> Times:
    name = sheet.names[column]
    halves = _with_other_half(sheet, column, free)
    after = halves[-1] + 1
    per_second = time_parts.fraction_after(sheet, halves[-1]) if after in free else None
    taken = [*halves, after] if per_second else halves
    names = " and ".join(repr(sheet.names[each]) for each in taken)
    notes.append(f"The times are in column {names}; --time overrides.")
    if halves == [column] and sheet.numeric[column] and not is_compact(sheet.top(column)):
        numbers = _bare_numbers(sheet, column, notes)
        return Times(halves, numbers, numbers)

    written = reduce(join_halves, (pd.Series(sheet.text(each), dtype=object) for each in halves))
    written = written.rename(name)
    typed = [times for times in map(sheet.typed_times, halves) if times is not None]
    values = reduce(add, typed) if len(typed) == len(halves) else _parsed(sheet, written, notes)
    if per_second:
        seconds = sheet.rough_numbers(after) / per_second
        values += pd.to_timedelta(seconds, "s")
        digits = [f"{each:.{len(str(per_second)) - 1 or 6}f}"[1:] for each in seconds]
        written = (written + digits).where(written != "", "")
    return Times(taken, values.rename(name), written)


def _bare_numbers(sheet: Sheet, column: int, notes: list[str]) -> pd.Series:
    numbers = sheet.numbers([column], notes).iloc[:, 0]
    if time_parts.are_clock_digits(numbers.dropna().to_numpy(float)):
        fault = f"Column {numbers.name!r} skips from 59 to the next hundred, as a clock without its colons does."
        raise ValueError(f"{fault} Write the times as 23:30:00.")
    return numbers


def _parsed(sheet: Sheet, written: pd.Series, notes: list[str]) -> pd.Series:
    texts = with_three_fields(written, written.name, notes)
    values = parse_times(texts, notes)
    unread = np.flatnonzero(values.isna() & ~texts.str.lower().isin(MISSING))
    if len(unread):
        example = f"{written[unread[0]][:40]!r} on {sheet.where(unread[:1])}"
        cure = "Write times as 2026-03-04 23:30, or name another column with --time."
        raise ValueError(f"Column {written.name!r} has {example}, which is no time. {cure}")
    return values


def _with_other_half(sheet: Sheet, column: int, among: list[int]) -> list[int]:
    """The columns that together give the time: a date, a time of day, and AM or PM."""
    neighbours = sorted(set(among) - {column}, key=lambda each: (abs(each - column), -each))[:_N_NEIGHBOURS]
    pairs = [pair for other in neighbours for pair in ([column, other], [other, column])]
    halves = [column]
    for date, clock in pairs:
        if are_halves(sheet.top(date), sheet.top(clock), sheet.names[clock]):
            halves = [date, clock]
            break
    after = halves[-1] + 1
    has_half_day = after in among and {*sheet.top(after)} <= {"AM", "PM", "am", "pm"}
    return [*halves, after] if has_half_day else halves
