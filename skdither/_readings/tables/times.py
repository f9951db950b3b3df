"""What counts as times: dates, durations and times of day, in whatever form a library keeps them."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.containers.foreign import for_pandas
from skdither._readings.containers.numeric import numeric_array
from skdither._readings.core.readings import to_floats
from skdither._readings.tables.written_times import looks_like_times, parse_iso
from skdither._types import Array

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
    if are_times_of_day(values):
        return pd.TimedeltaIndex([_since_midnight(each) for each in values], name=values.name)
    if is_written_as_times(values):
        dates = pd.DatetimeIndex(parse_iso(values))
        return _in_first_zone(dates, values) if dates.isna().sum() == values.isna().sum() else None
    return None


def are_times_of_day(values: pd.Index) -> bool:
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
