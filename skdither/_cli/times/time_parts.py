"""Columns of numbers that are only part of a time, such as a month or the milliseconds. They are no readings."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from skdither._cli.files.sheet import Sheet
from skdither._cli.names import names_a_time, words
from skdither._cli.times.in_text import are_fractions, are_scattered
from skdither._readings.tables.written_times import looks_like_times
from skdither._types import Array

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
_N_COLUMNS, _N_ROWS = 20, 1000
"""How many are looked at."""
_FEWEST_STEPS = 4
_ONE_WAY = 0.9
"""The mean sign of the steps within one second, where nothing but a row out of order goes back."""


def spread_time(sheet: Sheet) -> list[int]:
    """The columns over which one date or time is spread, as year, month and day are. Mostly there are none."""
    names = [name.lower() for name in sheet.names[:_N_COLUMNS]]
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
        elif is_after_time and _orders_ties(sheet, column) and not fraction_after(sheet, before):
            parts |= {column, before, *takewhile(named.__getitem__, reversed(range(before)))}
    return sorted(parts)


def _per_second(name: str) -> int | None:
    """How many of the unit in this name make a second, if it is a part of one."""
    if re.match(r"(?i)(frac(tion(al)?)?|sub)[\W_]*(of (a )?)?s(ec(ond)?s?)?$", name):
        return 1
    return _PER_SECOND.get("".join(words(name)[-1:]))


def are_year_and_month(names: list[str]) -> bool:
    return {_CALENDAR.get(name.lower()) for name in names} == {"year", "month"}


def fraction_after(sheet: Sheet, times: int) -> int | None:
    """If the next column holds the fractions of these times' seconds: how many of its units make a second.

    Python's logging writes 09:14:00,123, which a table of commas cuts in two.
    """
    column = times + 1
    # Other columns must hold the readings.
    if column == len(sheet.names) or sheet.numeric[times] or not sheet.numeric[column] or sheet.numeric.sum() == 1:
        return None
    name = sheet.names[column]
    is_cut_off = may_be_cut_off(sheet, column)
    per_second = 10 ** len(sheet.top(column)[0]) if is_cut_off else _per_second(name)
    if per_second is None or not _WHOLE_SECONDS.search(sheet.top(times)[0]):
        return None
    fractions = _values(sheet, column) / per_second
    if len(fractions) <= _FEWEST_STEPS or fractions.min() < 0 or fractions.max() >= 1:
        return None
    # Under a name such as ms, steady numbers are more likely a delay that was measured. Under delay_ms, any may be.
    is_named_so = per_second == 1 or (name.lower() in _PER_SECOND and are_scattered(fractions))
    behaves_so = are_fractions(fractions) if is_cut_off else is_named_so
    return per_second if behaves_so or _orders_ties(sheet, column) else None


def may_be_cut_off(sheet: Sheet, column: int) -> bool:
    """Whether it is written as the digits after a time's decimal comma would be."""
    if not column or sheet.writing is None or sheet.writing.separator != "," or words(sheet.names[column]):
        return False
    if sheet.numeric[column - 1] or not _WHOLE_SECONDS.search(sheet.top(column - 1)[0]):
        return False
    return {len(text) * text.isdigit() for text in sheet.text(column, slice(_N_ROWS))} in ({3}, {6})


def are_clock_digits(numbers: Array) -> bool:
    """Whether they skip from 59 to the next hundred, as 23:30:00 does when it is written 233000."""
    steps = np.abs(np.diff(numbers))
    is_carry = np.abs(np.diff(numbers // 100)) == 1
    within = steps[~is_carry & (steps > 0)]
    if (numbers % 100 >= 60).any() or len(within) < _FEWEST_STEPS or not is_carry.any():
        return False
    usual = np.median(within)
    carried = np.median(steps[is_carry]) - (100 - 60)
    return bool(abs(carried - usual) <= usual / 2)


def fractions(sheet: Sheet) -> list[int]:
    """The columns that hold fractions of the seconds before them."""
    return [column + 1 for column in range(min(len(sheet.names), _N_COLUMNS)) if fraction_after(sheet, column)]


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
    return bool(abs(within.mean()) > _ONE_WAY and np.sign(within.mean()) * between.mean() < 0)
