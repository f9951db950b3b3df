"""What a date or a time of day looks like as text. The library reads only ISO 8601, and names any other form."""

import re
from typing import Any

import pandas as pd


def _any_of(names: str) -> str:
    """Each name in full or by its first three letters, in any case."""
    return "(?i:" + "|".join(f"{name}|{name[:3]}" for name in names.split()) + ")"


MONTH = _any_of("January February March April May June July August September October November December Sept")
WEEKDAY = _any_of("Monday Tuesday Wednesday Thursday Friday Saturday Sunday")

# 2026-03-04, or 20260304 before a time of day.
_YEAR_FIRST = r"\d{4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d\d?|\d{8}(?=[T -]\d\d:)"
# 04.03.2026, 3/4/26 or 4 Mar 2026.
_YEAR_LAST = rf"\d\d?(?:-\d\d?-|/\d\d?/|\.\d\d?\.|[-/. ]{MONTH}[-/. ])\d{{2,4}}"
# March 4, 2026; or Mar 4 before a time of day.
_MONTH_FIRST = rf"{MONTH} +\d\d?(?:,? (?:19|20)\d\d|(?= \d\d?:))"
DATE = rf"(?:{WEEKDAY},? +)?(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_MONTH_FIRST})"
COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"

# Python's logging puts a comma before the milliseconds, and Zephyr one before the microseconds.
_FRACTION = r"\.\d{3},\d{3}(?=\])|\.\d+|[,:]\d{3}(?=[ \]]+\S|:[A-Z])"
_SECONDS = rf":\d\d?(?!\d)(?:{_FRACTION})?"
HALF_DAY = r"\s?[AaPp]\.?[Mm]\b\.?"
_NAMED_ZONE = r" (?:UTC|GMT|[CEWM]ES?[TZ]|(?:[ECMP]|AK|AE|NZ)[SD]T|[BIJK]ST)\b"
OFFSET = r"[+-]\d\d:?\d\d(?!\.?\d)"
# After a space, a signed number may be a reading and no zone. So there it counts only before a closing bracket.
_ZONE = rf"(?:Z|{OFFSET}| {OFFSET}(?=\])|{_NAMED_ZONE}(?:{OFFSET})?)?"
CLOCK = rf"\d+:(?:\d\d?{_SECONDS}|\d\d)(?:{HALF_DAY})?{_ZONE}"

_BEGINNINGS = {
    "a date": rf"{DATE}(?![.\d])",
    "a time of day alone": rf"{CLOCK}$",
    "a year and month alone": r"\d{4}-[01]\d$",
    "a date and time in digits": rf"{COMPACT_DATE}[T_ -]?\d{{4}}",
    "hours and minutes after any words, but no address": r"(?:[^:]* )?(?<![\w:])\d\d?:\d\d(?!\w|:\w\w:\w\w:)",
}
_LIKE_A_TIME = rf"\W*(?:{'|'.join(_BEGINNINGS.values())})"


def in_most(pattern: str, texts: Any) -> bool:
    """Whether it matches the start of most texts that are not empty."""
    return 2 * sum(bool(re.match(pattern, text)) for text in texts) > sum(map(bool, texts))


def looks_like_times(texts: Any, named_so: bool = False) -> bool:
    """Under a name such as "time", any text with a digit will do."""
    return in_most(_LIKE_A_TIME, texts) or (named_so and in_most(r".*\d", texts))


def parse_iso(texts: Any) -> Any:
    """In UTC, and NaT for whatever is not ISO 8601."""
    return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
