"""When each reading was taken."""

from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.containers import numeric_array
from skdither._readings.foreign import computed, unwrap
from skdither._readings.named_axes import is_data_array
from skdither._readings.readings import to_floats
from skdither._readings.units import Unit
from skdither._types import Array

_CLOCKS = pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex


def with_times(readings: Any, times: Any) -> tuple[Any, pd.Index, Array, Unit]:
    """The readings without their time column; the times as given, and as floats (NaN if missing); and the unit."""
    table, unit = unwrap(readings)
    if is_data_array(table) and table.ndim in (1, 2):
        table = table.to_pandas()
    if not isinstance(table, pd.Series | pd.DataFrame):
        table = numeric_array(table, "readings")
        if not table.ndim:
            raise ValueError("readings must be a sequence of readings, not a single value.")
    index = table.index if isinstance(table, pd.Series | pd.DataFrame) else None
    if isinstance(times, str):
        if index is not None and times in index.names:
            times = index.get_level_values(times)
        elif isinstance(table, pd.DataFrame) and times in table.columns:
            if isinstance(unit, dict):
                unit = {label: each for label, each in unit.items() if label != times} or None
            times, table = table[times], table.drop(columns=times)
        else:
            raise ValueError(f"times={times!r} is not a column of the readings.")
    elif times is None:
        times = index if isinstance(index, _CLOCKS) else pd.RangeIndex(len(table))
    times = computed(unwrap(times, "times")[0])
    if isinstance(times, pd.Series) and index is not None and times.index.is_unique and index.isin(times.index).all():
        times = times.reindex(index)
    if np.shape(times) != (len(table),):
        raise ValueError(f"times must have one value for each of the {len(table)} rows; got shape {np.shape(times)}.")
    stamps = times if isinstance(times, pd.Index) else pd.Index(pd.Series(times).infer_objects())
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    elif stamps.inferred_type in ("date", "datetime"):
        stamps = pd.DatetimeIndex(pd.to_datetime(stamps, utc=stamps.inferred_type == "datetime"))
    clock = to_floats(
        numeric_array(stamps - stamps.min() if isinstance(stamps, pd.DatetimeIndex) else stamps, "times")[None]
    )[0][0]
    if np.isinf(clock).any():
        raise ValueError("times includes an infinity. Mark a missing time with NaN.")
    return table, stamps, clock, unit
