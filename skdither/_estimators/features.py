"""A regression's ``X`` as numbers, which mean the same at ``predict`` as they did at ``fit``."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from skdither._readings.containers.foreign import computed, for_pandas
from skdither._readings.containers.matrix import features_of
from skdither._readings.containers.numeric import float_array
from skdither._readings.containers.source import Source
from skdither._readings.containers.units import is_data_array
from skdither._readings.tables.times import as_index, as_times
from skdither._types import Array

_EPOCH = np.datetime64(0, "s")


@dataclass(frozen=True)
class Features:
    """Columns are known by their place."""

    numbers: Any
    """A DataFrame or an array, with dates in seconds since 1970 and durations in seconds."""
    rows: pd.Index | None
    units: dict[int, str]
    """Of each column that has one."""
    time_kinds: dict[int, str]
    """NumPy's letter for each column of dates (M) or durations (m)."""
    zones: dict[int, str | None]
    """For each column of dates, its time zone or None."""

    @classmethod
    def of(cls, X: Any, fitted_units: dict[int, str] | None = None, fitted_columns: list[Any] | None = None) -> Self:
        """Each column that has a unit is converted to the one that it was fitted in."""
        source = features_of(X, fitted_columns=fitted_columns)
        data = unmasked(source.data, "X")
        table = _as_table(data, has_unit=source.unit is not None)
        if table is None:
            return cls(data, source.rows, {}, {}, {})

        columns, units, time_kinds, zones = [], {}, {}, {}
        for place, (label, column) in enumerate(table.items()):
            unit = source.unit.get(label) if isinstance(source.unit, dict) else source.unit
            stamps = _times_in(column)
            if stamps is not None:
                time_kinds[place] = stamps.dtype.kind
                column = pd.Series(_seconds(stamps), column.index)
            if isinstance(stamps, pd.DatetimeIndex):
                zones[place] = _zone_of(stamps)
            elif unit is not None:
                units[place] = (fitted_units or {}).get(place, unit)
                column = _converted(source, label, column, unit, units[place])
            columns.append(column)
        numbers = pd.concat(columns, axis=1).set_axis(table.columns, axis=1)
        return cls(
            numbers if isinstance(data, pd.DataFrame) else numbers.to_numpy(), source.rows, units, time_kinds, zones
        )

    def check_times(self, time_kinds: dict[int, str], units: dict[int, str], zones: dict[int, str | None]) -> None:
        """Against those that were fitted. A duration may stand for a quantity of time, and the other way round."""
        for place in self.time_kinds.keys() | time_kinds.keys():
            was_converted = place in self.units and place in units
            if self.time_kinds.get(place) != time_kinds.get(place) and not was_converted:
                raise ValueError("X must have dates and durations in the same columns as when it was fitted.")
        for place, fitted_zone in zones.items():
            _check_zone(place, self.zones[place], fitted_zone)


def _check_zone(place: int, zone: str | None, fitted_zone: str | None) -> None:
    """Dates without a zone count as UTC, so beside any other zone they may mean another moment than was meant."""
    if zone is None and fitted_zone not in (None, "UTC"):
        raise ValueError(
            f"The dates in column {place} of X have no time zone, but those that were fitted are in {fitted_zone}. "
            "Say which they are in, with tz_localize."
        )
    if fitted_zone is None and zone not in (None, "UTC"):
        warnings.warn(
            f"The dates in column {place} of X are in {zone}, but those that were fitted had no time zone, and count "
            "as UTC. If they were local times, drop the zone here too, with tz_localize(None).",
            DataConversionWarning,
            stacklevel=4,
        )


def unmasked(data: Any, name: str) -> Any:
    """In memory. scikit-learn would drop a mask; as NaN it is refused."""
    data = computed(data)
    return float_array(data, name) if np.ma.isMaskedArray(data) else data


def _as_table(data: Any, has_unit: bool) -> pd.DataFrame | None:
    """None if it holds bare numbers only, or is something for scikit-learn to refuse."""
    if isinstance(data, pd.DataFrame):
        are_numbers = all(dtype.kind in "biuf" for dtype in data.dtypes)
        return None if are_numbers and not has_unit else data
    if not isinstance(data, np.ndarray | list | tuple) and not is_data_array(data):
        return None
    array = np.asarray(data)
    return pd.DataFrame(for_pandas(array)) if array.ndim == 2 and (has_unit or array.dtype.kind in "mMO") else None


def _times_in(column: pd.Series) -> pd.Index | None:
    stamps = None if column.dtype.kind in "biuf" else as_times(as_index(column))
    if stamps is not None and stamps.hasnans:
        raise ValueError(f"Column {column.name!r} of X has a missing time (NaT). Leave those rows out.")
    return stamps


def _seconds(stamps: pd.Index) -> Array:
    if isinstance(stamps, pd.DatetimeIndex):
        stamps = (stamps.tz_convert(None) if stamps.tz else stamps) - _EPOCH
    return np.asarray(stamps.to_numpy() / np.timedelta64(1, "s"))


def _zone_of(dates: pd.DatetimeIndex) -> str | None:
    if dates.tz is None:
        return None
    is_utc = dates.tz.utcoffset(None) == pd.Timedelta(0)
    return "UTC" if is_utc else str(dates.tz)


def _converted(source: Source, label: Any, column: pd.Series, unit: str, fitted_unit: str) -> pd.Series:
    """``column`` is in ``unit``. The caller's own container still knows how to convert it."""
    if unit == fitted_unit:
        return column
    name = f"Column {label!r} of X"
    if isinstance(source.twin, dict | pd.DataFrame):
        values = Source.of(source.twin[label], name, fitted_unit, position=True).data
    else:
        whole = Source.of(source.twin, name, fitted_unit, position=True).data
        values = whole.to_pandas()[label] if is_data_array(whole) else float_array(whole, name)[:, label]
    return pd.Series(float_array(values, name), column.index)
