"""Where a line of text has a date, a time of day or both."""

import re

import numpy as np

from skdither._readings.tables.written_times import CLOCK, DATE, HALF_DAY, MONTH, OFFSET, WEEKDAY
from skdither._types import Array

# Wed Mar  4 23:30:00 2026, as C's ctime writes it.
_CTIME = rf"{WEEKDAY} +{MONTH} +\d\d? {CLOCK}(?: {OFFSET})? \d{{4}}\b"
_DATE_AND_ANY_CLOCK = rf"{DATE}(?:(?:[T_:-]|,? +| - ){CLOCK})?"
# Within a line, 1:23 may be a channel and its reading. A clock has seconds or AM or PM, or begins the line.
_SURELY_A_CLOCK = rf"(?=\d+:\d\d?(?::\d\d?(?!\d)|{HALF_DAY})|^[0-2]\d:[0-5]\d\s+(?!\d+:)){CLOCK}"
_MINUTES = r"\d+:[0-5]\d(?:\.\d+)?"
_MINUTES_IN_BRACKETS = rf"(?<=\[){_MINUTES}(?=\])"
# The line must go on to a number, and have no other channel. Even then, 1:23.5 is more likely a channel's reading.
_MINUTES_AT_THE_START = rf"^(?!\d:\d\d\.\d\d?(?!\d)){_MINUTES}(?=[ \t,;].*\d)(?!.*\d:\d)"

_FORMS = (_CTIME, _DATE_AND_ANY_CLOCK, _SURELY_A_CLOCK, _MINUTES_AT_THE_START, _MINUTES_IN_BRACKETS)
TIME = rf"(?<![\w.])(?:{'|'.join(_FORMS)})"
"""It has no groups, so that it can stand within other patterns."""
_LEAST_LEAP = 0.05
"""Unrelated fractions of a second differ by 0.3, and those of a steady logger by its period. Readings differ less."""


def like(text: str, is_a_time: bool = False) -> str:
    """A regular expression for texts that differ from this one in their digits and spaces, or a time in its words."""
    text = re.sub(r"[^\w\s,;:=<>/%°#-]", lambda mark: "." if mark[0] == "'" else "\\" + mark[0], text)
    text = re.sub(r"[A-Za-z]{2,}", "[A-Za-z]+", text) if is_a_time else text
    return re.sub(r" +", " +", re.sub(r"\d+", r"\\d+", text)).replace("\t", r"\t")


def are_scattered(fractions: Array) -> bool:
    """Over the second, and from row to row."""
    return bool(np.ptp(fractions) >= 0.5 and np.median(np.abs(np.diff(fractions))) > _LEAST_LEAP)


def are_fractions(fractions: Array) -> bool:
    """Whether the digits after a time and a comma, as in 09:14:00,123, behave as fractions of a second do."""
    steps = np.diff(fractions)
    # A loop that sleeps for whole seconds falls a little further behind each time, which a noisy reading does not.
    creeps = steps.any() and (steps % 1 < _LEAST_LEAP).all()
    has_leading_zeros = fractions.min() < 0.1
    return bool(creeps or has_leading_zeros or are_scattered(fractions))
