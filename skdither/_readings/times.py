"""When each row was read: as the caller says, or as the readings' own labels show.

What looks like times is used. If it cannot be, an error or a warning names it.
"""

import datetime
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.conversion import computed, for_pandas, numeric_array, unwrap
from skdither._readings.labels import Source, index_levels
from skdither._readings.named_axes import is_named_like_a_count, is_named_like_a_time
from skdither._readings.records import to_floats, warn
from skdither._readings.units import is_data_array, is_instance
from skdither._types import Array

# What a date or a time of day looks like as text. The library reads only ISO 8601, and names any other form.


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


# What counts as times: dates, durations and times of day, in whatever form a library keeps them.

DAY = 86_400
"""In seconds."""
_N_LOOKED_AT = 200


def as_index(values: Any) -> pd.Index:
    """In its most specific type. Empty text is missing."""
    if not isinstance(values, pd.Index):
        values = pd.Index(pd.Series(for_pandas(values)).infer_objects())
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(object)
    if _kind(values) == "string":
        return values.astype(object).where(values.astype(object) != "")
    return values


def as_times(values: pd.Index) -> pd.Index | None:
    """A DatetimeIndex or a TimedeltaIndex; None for anything else. A time of day is the time since midnight."""
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        return values
    if isinstance(values, pd.IntervalIndex):
        return as_times(values.mid)
    if values.dtype.kind in "biufc":
        return None
    kind = _kind(values)
    if kind == "period":
        return pd.PeriodIndex(values).to_timestamp()
    if values.dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values.astype(object))
    if values.dtype.kind == "M" or kind in ("date", "datetime64"):
        return pd.DatetimeIndex(pd.to_datetime(values.astype(object)), name=values.name)
    if kind == "datetime":
        return _in_first_zone(pd.to_datetime(values, utc=True), values)
    if _are_times_of_day(values):
        return pd.TimedeltaIndex([_since_midnight(each) for each in values], name=values.name)
    if is_written_as_times(values):
        dates = pd.DatetimeIndex(parse_iso(values))
        return _in_first_zone(dates, values) if dates.isna().sum() == values.isna().sum() else None
    return None


def _are_times_of_day(values: pd.Index) -> bool:
    return values.dtype.kind == "O" and _kind(values.astype(object)) == "time"


def is_written_as_times(values: pd.Index) -> bool:
    return _kind(values) == "string" and looks_like_times(values.dropna()[:_N_LOOKED_AT].tolist())


def as_clock(stamps: pd.Index) -> Array:
    """As floats, NaN where missing. Dates and durations are in seconds."""
    elapsed = stamps - stamps.min() if isinstance(stamps, pd.DatetimeIndex) else stamps
    floats, _ = to_floats(numeric_array(elapsed, "times")[None])
    if np.isinf(floats).any():
        raise ValueError("times includes an infinity. Mark a missing time with NaN.")
    return np.asarray(floats[0])


def _kind(values: pd.Index) -> str:
    return str(pd.api.types.infer_dtype(values.dropna()))


def _in_first_zone(in_utc: pd.DatetimeIndex, values: pd.Index) -> pd.DatetimeIndex:
    """Dates may differ in their zones, so they are read in UTC. Those that had no zone must not gain one."""
    return in_utc.tz_convert(pd.Timestamp(values.dropna()[0]).tz)


def _since_midnight(time: datetime.time) -> datetime.timedelta | None:
    if pd.isna(time):
        return None
    on_the_clock = datetime.timedelta(0, time.second, time.microsecond, minutes=time.minute, hours=time.hour)
    return on_the_clock - (time.utcoffset() or datetime.timedelta(0))


# The times of the rows.

_COARSE = 1 / 3
"""Of the rows. If so many repeat a time, something else tells them apart. Two sensors that take turns repeat half."""
_CONVERT = 'Convert it with pandas.to_datetime(..., format=..., errors="coerce"), or with pandas.to_timedelta.'


@dataclass(frozen=True)
class Timing:
    stamps: pd.Index | None = None
    """None if the rows are evenly spaced."""
    column: Any = None
    """The label of the column that they came from, if any."""


def find_times(source: Source, times: Any, group: Array, keys: Collection[Any]) -> Timing:
    """``group`` is the number of each row's group. ``keys`` name the columns and levels that give those groups."""
    if times is None:
        return _own_times(source, group, keys)
    if isinstance(times, str):
        return Timing(_given(source.named("times", times), group), times)
    return Timing(_given(computed(source.beside("times", Source.of(times, "times"))), group))


def _given(times: Any, group: Array) -> pd.Index:
    if np.shape(times) != group.shape:
        raise ValueError(f"times must have one value for each of the {len(group)} rows; got shape {np.shape(times)}.")
    values = as_index(unwrap(times, "times")[0])
    stamps = _stamps(values, group)
    if stamps is None and is_written_as_times(values):
        raise ValueError(f"times holds text that is not all ISO 8601. {_CONVERT}")
    return values if stamps is None else stamps


def _own_times(source: Source, group: Array, keys: Collection[Any]) -> Timing:
    """The times among the rows' labels, or else the one column of them."""
    labels = [each for each in _row_labels(source) if each.name is None or each.name not in keys]
    columns = _other_columns(source, keys)
    dimension = source.dims[source.along] if is_data_array(source.container) else None
    coordinate = next((each for each in labels if dimension is not None and each.name == dimension), None)

    # A dimension's own coordinate comes before any other, unless it only numbers the rows.
    if coordinate is not None and _holds_times(coordinate):
        return Timing(_stamps(coordinate, group))
    if coordinate is not None and _is_numbers(coordinate) and not _numbers_the_rows(coordinate):
        return Timing(coordinate)

    timed_labels = list(filter(_holds_times, labels))
    timed_columns = list(filter(_holds_times, columns))
    is_time_index = len(labels) == 1 and bool(timed_labels)
    if timed_columns and not is_time_index:
        column = _only(timed_columns)
        return Timing(_stamps(column, group), column.name)
    if timed_labels and _orders_the_rows(_only(timed_labels), labels, group):
        return Timing(_stamps(timed_labels[0], group))

    if dimension is not None:
        _refuse_times_for_each_quantity(source.container, dimension)
        named = [each for each in labels if _is_numbers(each) and is_named_like_a_time(each.name)]
        # A coordinate such as the hour of the day is named so too.
        fine = [each for each in named if not _is_coarse(each, group)]
        if fine:
            return Timing(_only(fine))
        if coordinate is not None and _is_numbers(coordinate):
            return Timing(coordinate)
    _tell_of_unused(labels, columns)
    return Timing()


def _row_labels(source: Source) -> list[pd.Index]:
    """The levels of an index, or the coordinates along a DataArray's dimension."""
    if is_data_array(source.container):
        along = source.dims[source.along]
        coordinates = [each for each in source.container.coords.values() if each.dims == (along,)]
        indexes = [each.to_index().rename(each.name) for each in coordinates if each.to_index().nlevels == 1]
        return list(map(_read, indexes))
    # Nothing is aligned on an index that pandas saved in an Arrow table, but it may still hold the times.
    rows = source.data.index if isinstance(source.data, pd.DataFrame) else source.rows
    return [] if rows is None else list(map(_read, index_levels(rows)))


def _other_columns(source: Source, keys: Collection[Any]) -> list[pd.Index]:
    """Those that cannot be readings, as durations can."""
    if not isinstance(source.data, pd.DataFrame):
        return []
    columns = source.data.items()
    return [_read(each) for label, each in columns if label not in keys and each.dtype.kind not in "biufm"]


def _read(labels: Any) -> pd.Index:
    """As dates or durations if they are such. Times of day are left for :func:`_stamps`, which knows the groups."""
    values = as_index(labels)
    times = None if _are_times_of_day(values) else as_times(values)
    return values if times is None else times.rename(values.name)


def _is_numbers(values: pd.Index) -> bool:
    return values.dtype.kind in "iuf"


def _numbers_the_rows(values: pd.Index) -> bool:
    if is_named_like_a_time(values.name):
        return False
    return is_named_like_a_count(values.name) or bool((np.diff(np.sort(values)) == 1).all())


def _has_own_calendar(values: pd.Index) -> bool:
    """As climate models do, whose years may have 360 days. pandas cannot hold such dates, only their differences."""
    return len(values) > 0 and is_instance(values[0], "cftime", "datetime")


def _holds_times(values: pd.Index) -> bool:
    """For labels that have been through :func:`_read`."""
    return values.dtype.kind in "mM" or _are_times_of_day(values) or _has_own_calendar(values)


def _only(candidates: list[pd.Index]) -> pd.Index:
    if len(candidates) > 1:
        raise ValueError(f"Both {candidates[0].name!r} and {candidates[1].name!r} hold times. Choose one with times=.")
    return candidates[0]


def _stamps(values: pd.Index, group: Array) -> pd.Index | None:
    """As dates or durations; None if they are neither."""
    if _has_own_calendar(values):
        return pd.TimedeltaIndex([each - values[0] for each in values], name=values.name)
    stamps = as_times(values)
    return _past_midnight(stamps, group) if _are_times_of_day(values) else stamps


def _past_midnight(times_of_day: pd.Index, group: Array) -> pd.Index:
    """With a day added at each midnight. Without dates, only the order of the rows can show those."""
    clock = pd.Series(as_clock(times_of_day))
    days = np.zeros(len(clock))
    for _, own in clock.dropna().groupby(pd.Series(group)):
        if _runs_one_way(own.to_numpy()):
            continue
        running_on = np.unwrap(own.to_numpy(), period=DAY)
        if not _runs_one_way(running_on):
            raise ValueError(
                f"{_called(times_of_day)} holds times of day that go back other than at midnight, and has no dates. "
                "Add the dates, or if the rows are all of one day, sort them by their times."
            )
        days[own.index] = np.rint((running_on - own) / DAY)
    return (times_of_day + pd.to_timedelta(days, "D")).rename(times_of_day.name)


def _runs_one_way(clock: Array) -> bool:
    steps = np.diff(clock)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _n_repeats(group: Array, *labels: pd.Index) -> int:
    """The rows that have all the same labels as an earlier one of their group."""
    codes = [group, *(each.factorize()[0] for each in labels)]
    return int(pd.DataFrame(dict(enumerate(codes))).duplicated().sum())


def _is_coarse(times: pd.Index, group: Array) -> bool:
    return _n_repeats(group, times) >= _COARSE * len(times)


def _orders_the_rows(times: pd.Index, labels: list[pd.Index], group: Array) -> bool:
    """They do not if many rows share a time and another level tells those apart, as a count within each day does."""
    if len(labels) == 1 or not _is_coarse(times, group):
        return True
    n_repeats = _n_repeats(group, times)
    telling = [each for each in labels if _n_repeats(group, times, each) < n_repeats]
    if not telling:
        return True
    texts = [each for each in telling if not _is_numbers(each)]
    other = _called((texts or telling)[0], "another level")
    fault = f"{_called(times)} holds times that repeat, and {other} tells their rows apart"
    cure = "If that names the sensors, pass it as by=. To use the times as they are, pass them as times=."
    if texts:
        raise ValueError(f"{fault}. {cure}")
    warn(f"{fault}, so the times are not used. {cure}")
    return False


def _refuse_times_for_each_quantity(array: Any, along: Any) -> None:
    for name, coordinate in array.coords.items():
        if coordinate.ndim > 1 and along in coordinate.dims and coordinate.dtype.kind in "mM":
            raise ValueError(
                f"The coordinate {name!r} gives each quantity its own times. Smooth them one at a time, "
                "or give times= that serve them all."
            )


def _tell_of_unused(labels: list[pd.Index], columns: list[pd.Index]) -> None:
    for column in columns:
        if is_written_as_times(column):
            raise ValueError(f"Column {column.name!r} holds times as text that is not all ISO 8601. {_CONVERT}")
    for label in labels:
        if is_written_as_times(label):
            warn(f"The index is text that is not all ISO 8601, so the rows are taken to be evenly spaced. {_CONVERT}")
        elif _is_numbers(label) and is_named_like_a_time(label.name) and (np.diff(label) != 1).any():
            warn(
                f"The index {label.name!r} holds bare numbers, so the rows are taken to be evenly spaced, and the rate "
                f"is per row. If those are the times, pass times={label.name!r}."
            )


def _called(values: pd.Index, otherwise: str = "The index") -> str:
    return otherwise if values.name is None else repr(values.name)
