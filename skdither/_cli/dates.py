"""Find dates and times of day in text, and read them with pandas.

Each is first put into a form that pandas reads in one way only. What it cannot know is settled from the whole column:
the order of day and month, a missing year, a zone's name, and whether 12:30 is in hours or in minutes.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli.columns import words
from skdither._cli.messages import TimesError
from skdither._readings import CLOCK, COMPACT_DATE, DATE, HALF_DAY, MONTH, OFFSET, WEEKDAY, in_most, parse_iso
from skdither._types import Array

# Where a line has a date, a time of day or both.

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


# Reading them.

_DURATION = r"\d+ days?,? [\d:.]+"
_COMPACT = rf"{COMPACT_DATE}(?:[T ]?\d{{4}}(?:\d\d)?Z?)?"
_READABLE = re.compile(rf"(?:{TIME}|{CLOCK}(?:,? {DATE})?)(?:[+-]\d\d| {OFFSET})?|\d{{4}}-\d\d|{_DURATION}|{_COMPACT}")
"""pandas would make a date of much else, such as 3/4 or 12h."""
_DATE_IN_DIGITS = r"(?<![\w:.-])(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)"
_ZONE_NAME = r"(?<=[\dM]) (?![AP]M\b)([A-Z]{3,5})(?=$| \d{4}$)"
_SUMMER = re.compile(r"\w+DT|[CEWM]ES[TZ]|BST")
_MIDNIGHT = r"[T ]00:00:00"
"""A workbook keeps a date as its midnight."""
_ANY_DAY = "2000-01-01"
_TIDYING = {
    r"\s+": " ",
    # Brackets; a zone's long name; the decimal point of a date that was kept as a number.
    r"^\[|\]$| \(\D+\)$|(?<=\d{8})\.0$": "",
    # 2026:23:30:00, 04_23:30 and 2026-23:30:00; GMT+0100, whose sign dateutil would turn round.
    r"(?<=\d{4}):(?=\d\d:\d\d:)|(?<=\d)_|(?<=\d\d) ?- ?(?=\d\d?:\d\d:|\d{6}$)| ?(?:UTC|GMT)(?=[+-])": " ",
    # 23:30:00,123 and 23:30:00.123,456.
    r"(?<=:\d\d:\d\d)[,:](?=\d)": ".",
    r"(?<=:\d\d\.\d{3}),(?=\d{3}$)": "",
    # 23.30.00; p. m.
    r"(?<=\d )(\d\d?)[-.](\d\d)[-.](\d\d)$": r"\1:\2:\3",
    r" ([ap])\. ?m\.$": r" \1m",
}
_TWO_FIELDS = r"^\[?\s*(\d+):([0-5]\d(?:[.,]\d+)?)\s*\]?$"
_HOURS_OF_THREE_FIELDS = r"^\[?\s*(\d+):\d\d:[\d.,]+\s*\]?$"
_NAMED_MINUTES = re.compile(r"(?i)(?<![a-z])(?<!h[\W_])(mm?|min)[\W_]?(ss|sec|(?<=:)s)(?![a-z])")
_NAMED_HOURS = re.compile(r"(?i)(?<![a-z])(hh?|hr)[\W_]?(mm|min)(?![a-z])")
_DURATIONS = {*words("elapsed duration stopwatch timer lap runtime uptime")}
_IF_MINUTES = "If they are minutes and seconds, put mm:ss in the column's name, or write them as 0:12:30."
_IF_HOURS = "If they are hours and minutes, put hh:mm in the column's name, or write them as 12:30:00."


def is_compact(texts: Any) -> bool:
    """Whether numbers spell dates, as 20260304233000 does."""
    return all(re.fullmatch(rf"({COMPACT_DATE}([0-2]\d([0-5]\d){{1,2}})?(\.0)?)?", text) for text in texts)


def are_halves(dates: Any, clocks: Any, name: str) -> bool:
    """Whether one column has the date, and the other the time of day. Under the ``name`` time, that may be 233000."""
    date_or_nothing = rf"((?:{DATE}|{COMPACT_DATE})({_MIDNIGHT})?)?"
    if not any(dates) or not all(re.fullmatch(date_or_nothing, text) for text in dates):
        return False
    is_in_digits = name.lower() == "time" and is_compact(dates) and in_most(r"\d{1,6}$", clocks)
    return is_in_digits or in_most(rf"\[?{CLOCK}(,\d+| {OFFSET})?\]?$", clocks)


def join_halves(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    # As a number, 093000 has lost its zero.
    clocks = clocks.str.replace(r"^\d+$", lambda digits: digits[0].zfill(6), regex=True)
    return (dates.str.replace(rf"{_MIDNIGHT}$", "", regex=True) + " " + clocks).str.strip()


def parse_times(written: pd.Series, notes: list[str]) -> pd.Series:
    """As dates, or as durations if there is no date; NaT where they cannot be read. The notes say what was guessed."""
    return _parse(written[written != ""], notes).reindex(written.index)


def _parse(texts: pd.Series, notes: list[str]) -> pd.Series:
    # The usual form needs no tidying, and is much the quickest to read.
    if texts.str.match(r"\d{4}-\d\d-\d\d").all():
        times = parse_iso(texts)
        if times.notna().all():
            return _in_own_zone(times, texts)

    for pattern, replacement in _TIDYING.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    texts = _without_zone_names(texts)
    texts = texts[texts.str.fullmatch(_READABLE).astype(bool)]
    if texts.str.fullmatch(rf"\d+:[\d:.]+|{_DURATION}").all():
        with_seconds = texts.where(texts.str.count(":") > 1, texts + ":00")
        return pd.to_timedelta(with_seconds.str.replace(",", ""), errors="coerce")
    if texts.str.fullmatch(rf"{CLOCK}(?: {OFFSET})?").all():
        # pandas reads AM, PM and zones only beside a date.
        return _dates(f"{_ANY_DAY} " + texts, notes).dt.tz_localize(None) - pd.Timestamp(_ANY_DAY)
    return _dates(texts, notes)


def _dates(texts: pd.Series, notes: list[str]) -> pd.Series:
    texts = _year_first(_with_year(texts), notes)
    return _in_own_zone(pd.to_datetime(texts, format="mixed", errors="coerce", utc=True), texts)


def _in_own_zone(times: pd.Series, texts: pd.Series) -> pd.Series:
    """From UTC to the zone of the first, or to none if it has none."""
    zone = pd.Timestamp(texts[times.first_valid_index()]).tz if times.count() else None
    return times.dt.tz_convert(zone)


def _without_zone_names(texts: pd.Series) -> pd.Series:
    """One name may stand for several zones, but all that matters is whether it changes to summer time and back."""
    names = set(texts.str.extract(_ZONE_NAME)[0].dropna())
    winter_names = [name for name in names if not _SUMMER.fullmatch(name)]
    if len(winter_names) > 1:
        return texts[:0]

    def offset(zone: re.Match[str]) -> str:
        if len(names) == 1:
            return ""
        return " +0000" if zone[1] in winter_names else " +0100"

    return texts.str.replace(_ZONE_NAME, offset, regex=True)


def _with_year(texts: pd.Series) -> pd.Series:
    """A system log leaves it out. The log is taken to begin in this year."""
    parts = texts.str.extract(r"^([A-Za-z]{3})( +\d\d?)( \d\d?:.*)(?<! \d{4})$")
    month, day, clock = parts[0], parts[1], parts[2]
    if texts.empty or month.isna().any():
        return texts
    turn = month.shift(fill_value="") + month
    year = pd.Timestamp.now().year + (turn == "DecJan").cumsum() - (turn == "JanDec").cumsum()
    return month + day + " " + year.astype(str) + clock


def _year_first(texts: pd.Series, notes: list[str]) -> pd.Series:
    """Read dates such as 03/04/26 in the order that leaves the smallest gaps. The wrong one leaps by whole months."""
    # Left to itself, pandas would take a month of 13 for the day.
    texts = texts[~texts.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)").astype(bool)]
    parts = texts.str.extract(_DATE_IN_DIGITS).dropna().drop_duplicates()
    if parts.empty:
        return texts
    dates = parts[0] + "/" + parts[2] + "/" + parts[3]
    _, mark, _, last_field = parts.iloc[0]
    year = "%Y" if len(last_field) == 4 else "%y"
    forms = {"month first": f"%m/%d/{year}", "day first": f"%d/%m/{year}", "year first": "%y/%m/%d"}
    if mark == ".":
        forms = {"day first": forms["day first"]}
    read = {order: pd.to_datetime(dates, format=form, errors="coerce") for order, form in forms.items()}

    def misfit(order: str) -> tuple[int, float]:
        gaps = read[order].sort_values().diff().dt.days
        return read[order].isna().sum(), (gaps**2).sum()

    best = min(read, key=misfit)
    possible = {order for order in read if read[order].notna().all()}
    # The days of one month, or the same day of each month: either is a usual log.
    is_one_a_date = len(dates) == texts.nunique() and (parts.nunique() > 1).sum() == 1
    if {"month first", "day first"} <= possible and is_one_a_date and parts[3].nunique() == 1:
        fault = f"Dates such as {dates.iloc[1]} may be a day or a month apart."
        raise ValueError(f"{fault} Write them with the year first, as 2026-03-04.")
    if len(possible) > 1:
        taken = f"They were taken {best}, so {dates.iloc[0]} is {read[best].iloc[0]:%d %B %Y}."
        notes.append(f"The day and month could be either way round. {taken} If not, write dates as 2026-03-04.")
    iso = dict(zip(dates, read[best].dt.strftime("%Y-%m-%d").fillna("unreadable"), strict=True))
    return texts.str.replace(_DATE_IN_DIGITS, lambda date: iso[f"{date[1]}/{date[3]}/{date[4]}"], regex=True)


def with_three_fields(written: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """The times, with each of two fields written as hours, minutes and seconds."""
    fields = written.str.extract(_TWO_FIELDS).dropna()
    if fields.empty:
        return written
    first = fields[0].astype(int)
    second = fields[1].str.replace(",", ".")
    has_decimals = second.str.contains(".", regex=False).any()
    example = written[first.index[0]]

    hours_of_others = written.str.extract(_HOURS_OF_THREE_FIELDS)[0].dropna().astype(int)
    if hours_of_others.empty:
        are_minutes = _are_minutes(example, first, second, has_decimals, name, notes)
    elif hours_of_others.min() == 1 and first.index.to_series().diff().eq(1).any():
        # A stopwatch adds the hours when it reaches one.
        notes.append(f"Times such as {example!r} were taken as minutes and seconds, to suit the others.")
        are_minutes = True
    elif has_decimals:
        notes.append(f"Times such as {example!r} have lost their hours, so their rows get no value.")
        return written.mask(written.index.isin(first.index), "")
    else:
        # Some clocks leave out seconds that are zero.
        are_minutes = False

    if are_minutes:
        whole = (first // 60).astype(str) + ":" + (first % 60).astype(str).str.zfill(2) + ":" + second
    else:
        whole = fields[0] + ":" + second + ":00"
    return whole.reindex(written.index).fillna(written).astype(object)


def _are_minutes(
    example: str, first: pd.Series, second: pd.Series, has_decimals: bool, name: str, notes: list[str]
) -> bool:
    taken = f"Times such as {example!r} were taken as"
    if has_decimals:
        notes.append(f"{taken} minutes and seconds.")
        return True
    if _NAMED_MINUTES.search(name) or _NAMED_HOURS.search(name):
        return bool(_NAMED_MINUTES.search(name))

    clock = 60 * first + second.astype(int)
    if _wraps_at(clock, 60 * 60):
        notes.append(f"{taken} minutes and seconds, since they wrap at 60.")
        return True
    # A stopwatch starts at zero. So does a day, but that runs on to midnight.
    may_be_stopwatch = first.min() == 0 or _DURATIONS & {*words(name)}
    if first.max() <= 24 and (not may_be_stopwatch or _wraps_at(clock, 24 * 60) or first.max() == 23):
        notes.append(f"{taken} hours and minutes. {_IF_MINUTES}")
        return False
    raise TimesError(
        f"Column {name!r} has times such as {example!r}, which can be read two ways. {_IF_MINUTES} {_IF_HOURS}"
    )


def _wraps_at(clock: pd.Series, period: int) -> bool:
    """Whether some step from one end of the period to the other is, around it, like the other steps."""
    steps = np.abs(np.diff(clock))
    is_across = steps > period / 2
    if clock.max() >= period or not is_across.any() or is_across.all():
        return False
    return bool((period - steps[is_across]).min() <= 2 * steps[~is_across].max())
