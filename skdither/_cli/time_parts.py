"""Columns of numbers that are only part of a time, such as a month or the milliseconds. They are no readings."""

import re

import numpy as np
import pandas as pd

from skdither._cli.files.milliseconds import are_fractions, are_scattered
from skdither._cli.files.sheet import Sheet
from skdither._cli.names import names_a_time, words
from skdither._readings.written_times import looks_like_times
from skdither._types import Array

_CALENDAR = {
    **dict.fromkeys(words("year yr yyyy jahr"), "year"),
    **dict.fromkeys(words("month mon mo monat"), "month"),
    **dict.fromkeys(words("day dy dd tag doy"), "day"),
}
_ON_THE_CLOCK = {*words("hour hours hr hh stunde minute minutes min mm second seconds sec secs ss sekunde")}
_PER_SECOND = {
    **dict.fromkeys(words("ms msec msecs milli millis millisecond milliseconds"), 10**3),
    **dict.fromkeys(words("us µs usec usecs micros microsecond microseconds"), 10**6),
    **dict.fromkeys(words("ns nsec nsecs nanosec nanos nanosecond nanoseconds"), 10**9),
}
_WHOLE_SECONDS = re.compile(r"\d:\d\d:\d\d$")
_N_COLUMNS, _N_ROWS = 20, 1000
"""How many are looked at."""
_FEWEST_STEPS = 4


def spread_time(sheet: Sheet) -> list[int]:
    """The columns over which one date or time is spread, as year, month and day are. Mostly there are none."""
    names = [name.lower() for name in sheet.names[:_N_COLUMNS]]
    calendar = [column for column, name in enumerate(names) if name in _CALENDAR]
    # A month may be written as a word.
    calendar = [column for column in calendar if _is_whole(sheet, column) or not sheet.numeric[column]]
    parts = set(calendar) if len({_CALENDAR[names[column]] for column in calendar}) > 1 else set()
    for column, name in enumerate(names[1:], 1):
        if name not in _ON_THE_CLOCK | _PER_SECOND.keys() or not _is_whole(sheet, column):
            continue
        before = column - 1
        # "min" and "mm" may be the least reading, or rainfall.
        continues = before in parts and (name not in ("min", "mm") or names[before] in _ON_THE_CLOCK)
        is_after_time = names[before] in _ON_THE_CLOCK or names_a_time(names[before]) or _is_written(sheet, before)
        if continues or (is_after_time and _orders_ties(sheet, column) and not fraction_after(sheet, before)):
            parts |= {before, column}
    return sorted(parts)


def are_year_and_month(names: list[str]) -> bool:
    return {_CALENDAR.get(name.lower()) for name in names} == {"year", "month"}


def fraction_after(sheet: Sheet, times: int) -> int | None:
    """If the next column holds the fractions of these times' seconds: how many of its units make a second.

    Python's logging writes 09:14:00,123, which a table of commas cuts in two.
    """
    column = times + 1
    if column >= len(sheet.names) or sheet.numeric[times] or not _is_whole(sheet, column):
        return None
    if not _WHOLE_SECONDS.search(sheet.top(times)[0]):
        return None
    n_digits = {len(text) for text in sheet.text(column, slice(_N_ROWS))}
    is_cut_off = sheet.separator == "," and not words(sheet.names[column]) and n_digits in ({3}, {6})
    per_second = 10 ** max(n_digits) if is_cut_off else _PER_SECOND.get(sheet.names[column].lower())
    if per_second is None or sheet.numeric.sum() == 1:
        return None
    fractions = _values(sheet, column) / per_second
    if len(fractions) <= _FEWEST_STEPS or fractions.min() < 0 or fractions.max() >= 1:
        return None
    # Under a name such as ms, steady numbers are more likely a delay that was measured.
    behaves_so = are_fractions(fractions) if is_cut_off else are_scattered(fractions)
    return per_second if behaves_so or _orders_ties(sheet, column) else None


def fractions(sheet: Sheet) -> list[int]:
    """The columns that hold fractions of the seconds before them."""
    return [column + 1 for column in range(min(len(sheet.names), _N_COLUMNS)) if fraction_after(sheet, column)]


def _values(sheet: Sheet, column: int) -> Array:
    return sheet.rough_numbers(column)[:_N_ROWS]


def _is_whole(sheet: Sheet, column: int) -> bool:
    return bool(sheet.numeric[column] and (_values(sheet, column) % 1 == 0).all())


def _is_written(sheet: Sheet, column: int) -> bool:
    return not sheet.numeric[column] and looks_like_times(sheet.top(column))


def _orders_ties(sheet: Sheet, column: int) -> bool:
    """Whether it runs one way while the column before it stands still, and starts again when that moves on."""
    coarse = pd.factorize(sheet.text(column - 1, slice(_N_ROWS)))[0]
    is_tie = np.diff(coarse) == 0
    signs = np.sign(np.diff(_values(sheet, column)))
    within, between = signs[is_tie & (signs != 0)], signs[~is_tie]
    if len(within) < _FEWEST_STEPS or not len(between):
        return False
    return bool(abs(within.mean()) > 0.9 and np.sign(within.mean()) * between.mean() < 0)
