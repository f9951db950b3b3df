"""Which of a file's columns hold the times, or parts of them such as a month or the milliseconds, and what they say."""

import re
from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import takewhile
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.cells import MISSING
from skdither._cli.columns import JITTER, keeps_pace, names_a_time, words
from skdither._cli.dates import (
    are_fractions,
    are_halves,
    are_scattered,
    is_compact,
    join_halves,
    parse_times,
    with_three_fields,
)
from skdither._cli.messages import TimesError, listed
from skdither._cli.sheet import Sheet
from skdither._readings import DAY, as_clock, looks_like_times
from skdither._types import Array

_N_SEARCHED = 20
"""Columns. The times come early in a row, and a sensor array may have thousands."""
_N_NEIGHBOURS = 3
"""The nearest columns, among which the other half of a time is sought."""
_SINCE_1970 = 1e9
"""A count of seconds passed this in 2001. Few readings are so large."""
_ONE_WAY = 9
"""Steps in the clock's direction for each one against it, as at a restart."""
_CALENDAR = {
    **dict.fromkeys(words("year yr yyyy jahr"), "year"),
    **dict.fromkeys(words("month mon mo monat"), "month"),
    **dict.fromkeys(words("day dy dd tag doy"), "day"),
}
_ON_THE_CLOCK = {*words("hour hours hr hh stunde minute minutes min mm second seconds sec secs ss sekunde")}
_SHORT = {*words("y yy m d dd h mn s")}
"""These may be anything, unless the rows are sorted by them."""
_PER_SECOND = {
    **dict.fromkeys(words("ms msec msecs milli millis millisecond milliseconds"), 10**3),
    **dict.fromkeys(words("us µs usec usecs micros microsecond microseconds"), 10**6),
    **dict.fromkeys(words("ns nsec nsecs nanosec nanos nanosecond nanoseconds"), 10**9),
}
_WHOLE_SECONDS = re.compile(r"\d:\d\d:\d\d$")
_N_ROWS = 1000
"""How many are looked at."""
_FEWEST_STEPS = 4
_ONE_WAY_IN_TIES = 0.9
"""The mean sign of the steps within one second, where nothing but a row out of order goes back."""


@dataclass(frozen=True)
class _Times:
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


def find_times(sheet: Sheet, options: Namespace, notes: list[str]) -> _Times:
    wanted = columns.find_each(sheet, options.column, "--column")
    asked = wanted + columns.find_each(sheet, options.by, "--by")
    free = [column for column in range(len(sheet.names)) if column not in asked]
    # A column of that name holds the times even if they are in no order.
    named_time = [column for column in free if sheet.names[column].lower() == "time" and sheet.numeric.sum() > 1]
    rows = pd.Series(np.arange(sheet.n_rows) + 1, name="row")
    if options.time and options.time.lower() == "none" and options.time not in sheet.names:
        return _Times(named_time, None, rows)
    try:
        if options.time:
            return _read_times(sheet, columns.find(sheet, options.time, "--time"), free, notes)
        times = _own_times(sheet, free, named_time, wanted, notes)
    except ValueError as error:
        raise TimesError(str(error)) from error
    if times is None:
        notes.append("The rows are taken to be evenly spaced; --time names a column of times.")
    return times or _Times([], None, rows)


def _own_times(
    sheet: Sheet, free: list[int], named_time: list[int], wanted: list[int], notes: list[str]
) -> _Times | None:
    spread = [column for column in spread_time(sheet) if column in free]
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


def _refuse_spread_time(sheet: Sheet, spread: list[int], times: _Times | None) -> None:
    """Unless another column has the whole time. Years and months alone are evenly spaced."""
    names = [sheet.names[column] for column in spread]
    has_whole_time = times is not None and times.values is not None and times.values.dtype.kind != "m"
    are_year_and_month = {_CALENDAR.get(name.lower()) for name in names} == {"year", "month"}
    if not has_whole_time and len(names) > 1 and not are_year_and_month:
        fault = f"The time is spread over {listed('column', map(repr, names))}."
        raise ValueError(f"{fault} Join them in one column, as 2026-03-04 23:30:00.")


def _read_times(sheet: Sheet, column: int, free: list[int], notes: list[str]) -> _Times:
    name = sheet.names[column]
    halves = _with_other_half(sheet, column, free)
    after = halves[-1] + 1
    per_second = _fraction_after(sheet, halves[-1]) if after in free else None
    taken = [*halves, after] if per_second else halves
    names = " and ".join(repr(sheet.names[each]) for each in taken)
    notes.append(f"The times are in column {names}; --time overrides.")
    if halves == [column] and sheet.numeric[column] and not is_compact(sheet.top(column)):
        numbers = _bare_numbers(sheet, column, notes)
        return _Times(halves, numbers, numbers)

    written = reduce(join_halves, (pd.Series(sheet.text(each), dtype=object) for each in halves))
    written = written.rename(name)
    typed = [times for times in map(sheet.typed_times, halves) if times is not None]
    values = reduce(add, typed) if len(typed) == len(halves) else _parsed(sheet, written, notes)
    if per_second:
        seconds = sheet.rough_numbers(after) / per_second
        values += pd.to_timedelta(seconds, "s")
        digits = [f"{each:.{len(str(per_second)) - 1 or 6}f}"[1:] for each in seconds]
        written = (written + digits).where(written != "", "")
    return _Times(taken, values.rename(name), written)


def _bare_numbers(sheet: Sheet, column: int, notes: list[str]) -> pd.Series:
    numbers = sheet.numbers([column], notes).iloc[:, 0]
    if _are_clock_digits(numbers.dropna().to_numpy(float)):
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


def spread_time(sheet: Sheet) -> list[int]:
    """The columns over which one date or time is spread, as year, month and day are. Mostly there are none."""
    names = [name.lower() for name in sheet.names[:_N_SEARCHED]]
    calendar = [column for column, name in enumerate(names) if name in _CALENDAR]
    # A month may be written as a word.
    calendar = [column for column in calendar if _is_whole(sheet, column) or not sheet.numeric[column]]
    parts = set(calendar) if len({_CALENDAR[names[column]] for column in calendar}) > 1 else set()
    named = [name in _ON_THE_CLOCK or name in _CALENDAR or name in _SHORT for name in names]

    for column, name in enumerate(names[1:], 1):
        before = column - 1
        if not (named[column] or _per_second(name)) or not sheet.numeric[column]:
            continue
        # "min" and "mm" may be the least reading, or rainfall.
        is_clear = name not in (*_SHORT, "min", "mm") or names[before] in (*_ON_THE_CLOCK, "h", "m")
        is_after_time = named[before] or names_a_time(names[before]) or _is_written(sheet, before)
        if before in parts and is_clear and _is_whole(sheet, column):
            parts.add(column)
        elif is_after_time and _orders_ties(sheet, column) and not _fraction_after(sheet, before):
            parts |= {column, before, *takewhile(named.__getitem__, reversed(range(before)))}
    return sorted(parts)


def _per_second(name: str) -> int | None:
    """How many of the unit in this name make a second, if it is a part of one."""
    if re.match(r"(?i)(frac(tion(al)?)?|sub)[\W_]*(of (a )?)?s(ec(ond)?s?)?$", name):
        return 1
    return _PER_SECOND.get("".join(words(name)[-1:]))


def _fraction_after(sheet: Sheet, times: int) -> int | None:
    """If the next column holds the fractions of these times' seconds: how many of its units make a second.

    Python's logging writes 09:14:00,123, which a table of commas cuts in two.
    """
    column = times + 1
    # Other columns must hold the readings.
    if column == len(sheet.names) or sheet.numeric[times] or not sheet.numeric[column] or sheet.numeric.sum() == 1:
        return None
    if not _WHOLE_SECONDS.search(sheet.top(times)[0]):
        return None
    name = sheet.names[column]
    by_name = _per_second(name)
    is_cut_off = _may_be_cut_off(sheet, column)
    per_second = 10 ** len(sheet.top(column)[0]) if is_cut_off else by_name or 1
    fractions = _values(sheet, column) / per_second
    if len(fractions) <= _FEWEST_STEPS or not ((fractions >= 0) & (fractions < 1)).all():
        return None
    # Under a name such as ms, steady numbers are more likely a delay that was measured. Under delay_ms, any may be.
    is_named_so = by_name == 1 or (name.lower() in _PER_SECOND and are_scattered(fractions))
    behaves_so = are_fractions(fractions) if is_cut_off else is_named_so
    return per_second if behaves_so or _orders_ties(sheet, column) else None


def _may_be_cut_off(sheet: Sheet, column: int) -> bool:
    """Whether it is written as the digits after a time's decimal comma would be."""
    if not column or sheet.writing is None or sheet.writing.separator != "," or words(sheet.names[column]):
        return False
    if sheet.numeric[column - 1] or not _WHOLE_SECONDS.search(sheet.top(column - 1)[0]):
        return False
    return {len(text) * text.isdigit() for text in sheet.text(column, slice(_N_ROWS))} in ({3}, {6})


def _are_clock_digits(numbers: Array) -> bool:
    """Whether they skip from 59 to the next hundred, as 23:30:00 does when it is written 233000."""
    steps = np.abs(np.diff(numbers))
    is_carry = np.abs(np.diff(numbers // 100)) == 1
    within = steps[~is_carry & (steps > 0)]
    if (numbers % 100 >= 60).any() or len(within) < _FEWEST_STEPS or not is_carry.any():
        return False
    usual = np.median(within)
    carried = np.median(steps[is_carry]) - (100 - 60)
    return bool(abs(carried - usual) <= usual / 2)


def fraction_columns(sheet: Sheet) -> list[int]:
    """The columns that hold fractions of the seconds before them."""
    return [column + 1 for column in range(min(len(sheet.names), _N_SEARCHED)) if _fraction_after(sheet, column)]


def _values(sheet: Sheet, column: int) -> Array:
    return sheet.rough_numbers(column)[:_N_ROWS]


def _is_whole(sheet: Sheet, column: int) -> bool:
    return bool(sheet.numeric[column] and not (_values(sheet, column) % 1 > 0).any())


def _is_written(sheet: Sheet, column: int) -> bool:
    return not sheet.numeric[column] and looks_like_times(sheet.top(column))


def _orders_ties(sheet: Sheet, column: int) -> bool:
    """Whether it runs one way while the column before it stands still, and starts again when that moves on."""
    coarse = pd.factorize(sheet.text(column - 1, slice(_N_ROWS)))[0]
    is_tie = np.diff(coarse) == 0
    signs = np.sign(np.diff(_values(sheet, column)))
    within = signs[is_tie & (signs != 0)]
    between = signs[~is_tie]
    if len(within) < _FEWEST_STEPS or not len(between):
        return False
    return bool(abs(within.mean()) > _ONE_WAY_IN_TIES and np.sign(within.mean()) * between.mean() < 0)


def doubt_the_fractions(sheet: Sheet, fractions: list[int], chosen: list[int]) -> list[str]:
    """The digits after 09:14:00 and a comma may be its milliseconds or a reading, whichever they were taken for."""
    notes = []
    for column in fractions:
        taken_for = f"Column {sheet.names[column]!r} was taken for the fractions of the seconds before it"
        notes.append(f"{taken_for}. If it holds readings, give --column {column + 1}.")
    for column in chosen:
        if _may_be_cut_off(sheet, column) and sheet.numeric.sum() > 1:
            doubt = f"Column {sheet.names[column]!r} may be the fractions of the seconds before it"
            notes.append(f"{doubt}. If so, name the readings with --column.")
    return notes


# What to make of a clock that goes back. Sorting the rows by such a clock would fold the log onto itself.

_HOUR = 3600
_END_OF_NIGHT = 4 * _HOUR
"""Summer time ends before this hour, wherever it is kept."""
_RARE = 0.1
"""If a greater share of the steps go back, the rows are in no order, unless they end near the clock's start."""
_SHUFFLED = 0.4
"""In shuffled rows, about half of the steps go back."""
_FAR = 100
"""A date that falls by this many times the log's length has been reset, to 1970 or 2000 perhaps."""
_N_COLUMNS = 20
"""How many are looked at, for one by which the rows were sorted."""
_RESTART = "a wrap or a restart, so the rows run on. To keep the times as written, sort the rows by them"


@dataclass(frozen=True)
class _Steps:
    """For each row, the step of the clock from the row before it in its group. Dates and durations are in seconds."""

    clock: pd.Series
    before: pd.Series
    way: int
    """−1 if the log runs from its newest row to its oldest."""
    moves: pd.Series
    """The steps that are not zero, in the log's direction. A time of day takes the short way round."""

    @classmethod
    def of(cls, times: pd.Series, group: Array) -> Self:
        clock = pd.Series(as_clock(pd.Index(times)))
        before = clock.groupby(group).ffill().groupby(group).shift()
        steps = clock - before
        moves = steps[steps.abs() > 0]
        if times.dtype.kind == "m" and not (clock >= DAY).any():
            moves = (moves + DAY / 2) % DAY - DAY / 2
        way = -1 if moves.median() < 0 else 1
        return cls(clock, before, way, way * moves)

    @cached_property
    def usual(self) -> float:
        return float(self.moves[self.moves > 0].median())

    @cached_property
    def drop(self) -> pd.Series:
        return self.way * (self.before - self.clock)

    @cached_property
    def lower(self) -> pd.Series:
        return np.fmin(self.clock, self.before)

    @cached_property
    def upper(self) -> pd.Series:
        return np.fmax(self.clock, self.before)


def run_on(times: pd.Series, group: Array, sheet: Sheet, notes: list[str]) -> pd.Series:
    """The times, moved on where a clock goes back at midnight, for winter time, or because it wraps or restarts."""
    steps = _Steps.of(times, group)
    if 2 * len(steps.moves) < steps.drop.count():
        notes.append("Most rows have the time of the row before, and so get its value; --time none spaces them evenly.")
    unexplained = steps.drop > 0
    if not unexplained.any():
        return times

    # For each cause: the rows that fit it, and how far it moves the clock on.
    causes: dict[str, tuple[Any, Any]] = {}
    if _is_in_order(steps, group):
        causes["the end of summer time"] = _repeats_an_hour(times, steps), _HOUR
        causes["a new day"] = _starts_a_day(times, steps), DAY
        causes[_RESTART] = _restarts(times, steps, group, sheet), steps.drop + steps.usual
    shifts = pd.Series(0.0, steps.clock.index)
    for cause, (fits, shift) in causes.items():
        rows = unexplained & fits
        shifts = shifts.mask(rows, shift)
        unexplained &= ~rows
        notes += _tell(sheet, rows, cause)
    notes += _tell(sheet, unexplained, "rows out of order, so the times are used as written")

    if not shifts.any():
        return times
    total = steps.way * shifts.groupby(group).cumsum()
    return times + (pd.to_timedelta(total, unit="s") if times.dtype.kind in "mM" else total).to_numpy()


def _tell(sheet: Sheet, rows: pd.Series, cause: str) -> list[str]:
    if not rows.any():
        return []
    return [f"The clock goes back on {sheet.where(np.flatnonzero(rows))}. That was taken for {cause}."]


def _is_in_order(steps: _Steps, group: Array) -> bool:
    """Whether the rows are as they were logged, and not shuffled or sorted by something else."""
    backward = steps.moves.index[steps.moves < 0]
    if len(backward) > 1 + _RARE * len(steps.moves):
        end_low = steps.lower[backward].median() < steps.clock.quantile(0.25)
        return bool(end_low and len(backward) < _SHUFFLED * len(steps.moves))
    sorted_steps = steps.clock.sort_values().groupby(pd.Series(group)).diff().dropna().to_numpy()
    return keeps_pace(steps.moves.to_numpy(), JITTER) or not keeps_pace(sorted_steps, JITTER)


def _is_time_of_day(times: pd.Series, steps: _Steps) -> pd.Series:
    """Elapsed time is written the same way. That goes back to zero, without having come up to midnight."""
    is_zeroed = (steps.lower <= 2 * steps.usual) & (steps.upper < DAY - 3 * steps.usual)
    return ~is_zeroed & (times.dtype.kind == "m")


def _repeats_an_hour(times: pd.Series, steps: _Steps) -> pd.Series:
    if times.dtype.kind == "M":
        at_night = (times.dt.hour < _END_OF_NIGHT / _HOUR) & (times.dt.tz is None)
    else:
        at_night = _is_time_of_day(times, steps) & (steps.clock < _END_OF_NIGHT)
    return at_night & steps.drop.between(_HOUR - 3 * steps.usual, _HOUR)


def _starts_a_day(times: pd.Series, steps: _Steps) -> pd.Series:
    is_one_after_twelve = (steps.upper // _HOUR == 12) & (steps.lower // _HOUR == 1)
    return _is_time_of_day(times, steps) & (steps.drop > _HOUR) & ~is_one_after_twelve


def _restarts(times: pd.Series, steps: _Steps, group: Array, sheet: Sheet) -> Array:
    # A count starts again near zero. A date has no such start, so it must fall far.
    is_near_start = (steps.lower <= steps.upper / 2) & (times.dtype.kind != "M")
    falls_far = steps.drop > _FAR * steps.moves[steps.moves > 0].sum()
    starts_afresh = (is_near_start | falls_far).to_numpy()
    lasts = _lasts(steps.way * steps.clock, group, starts_afresh)
    return lasts & starts_afresh if _is_sorted_by_a_column(sheet, (steps.drop > 0).to_numpy()) else lasts


def _is_sorted_by_a_column(sheet: Sheet, is_back: Array) -> bool:
    """Whether some column changes wherever the clock goes back, and seldom elsewhere."""
    for column in range(min(len(sheet.names), _N_COLUMNS)):
        cells = sheet.text(column)
        changes = np.append(False, cells[1:] != cells[:-1])
        if changes[is_back].all() and changes.sum() <= 2 * is_back.sum() + 1:
            return True
    return False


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
