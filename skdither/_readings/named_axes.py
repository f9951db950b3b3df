"""xarray's DataArrays: axes by name on the way in, and coordinates on the way out."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from skdither._readings.records import warn
from skdither._readings.units import is_data_array
from skdither._types import Array

_TIMES = {"t", "time", "date", "datetime", "timestamp", "second", "minute", "hour", "day"}
_COUNTERS = {"sample", "reading", "frame", "repeat", "shot", "step", "scan", "obs", "row", "index"}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "least_significant_digit"}
_PACKING |= {"valid_min", "valid_max", "valid_range", "actual_range"}
"""The attributes by which a netCDF reader would scale, round or mask a result as if it were the stored codes."""


def is_named_like_a_time(name: Any) -> bool:
    """As "time_s" is. In "exposure_time" the first word makes it a setting."""
    first_word = re.split(r"[^a-z]", str(name).lower())[0]
    return _has_a_word(first_word, _TIMES)


def is_named_like_a_count(name: Any) -> bool:
    return _has_a_word(name, _COUNTERS)


def _has_a_word(name: Any, words: set[str]) -> bool:
    """In the singular or the plural."""
    parts = re.findall(r"[a-z]+", str(name).lower())
    return any(part in words or part.removesuffix("s") in words for part in parts)


def _time_like(array: Any) -> list[Any]:
    """The dimensions with dates or durations, or else those named like a time, or else like a count of readings."""
    dated = [each for each in array.dims if each in array.coords and array[each].dtype.kind in "mM"]
    return dated or _named(array, _TIMES) or _named(array, _COUNTERS)


def _beside_dates(array: Any) -> list[Any]:
    """The dimensions along which any coordinate has dates or durations."""
    dated = [each.dims for each in array.coords.values() if each.dtype.kind in "mM"]
    return [each for each in array.dims if (each,) in dated]


def _named(array: Any, words: set[str]) -> list[Any]:
    return [each for each in array.dims if _has_a_word(each, words)]


def _listed(array: Any) -> str:
    return ", ".join(map(repr, array.dims))


def _check_dim(array: Any, dim: Any) -> None:
    if dim is not None and dim not in array.dims:
        raise ValueError(f"dim must be one of {_listed(array)}; got {dim!r}.")


def dimension_of_time(array: Any, dim: Any, times: Any) -> Any:
    """The one along which a value moves."""
    _check_dim(array, dim)
    if dim is not None:
        return dim
    times = array.coords.get(times) if isinstance(times, str) else times
    if is_data_array(times) and times.ndim == 1 and times.dims[0] in array.dims:
        return times.dims[0]
    # Dimensions that were never named are those of a plain array.
    if array.ndim == 1 or array.dims[:2] == ("dim_0", "dim_1"):
        return array.dims[0]
    likely = _time_like(array) or _beside_dates(array)
    if len(likely) != 1:
        raise ValueError(f"It is not clear along which dimension time runs. Give dim, one of {_listed(array)}.")
    return likely[0]


def dimension_of_readings(array: Any, dim: Any, axis: int) -> Any:
    """The one along which a steady value was read again and again."""
    _check_dim(array, dim)
    if dim is not None:
        return dim
    if axis not in range(-array.ndim, array.ndim):
        raise ValueError(f"axis is out of range; got {axis!r}. Give dim, one of {_listed(array)}.")
    along = array.dims[axis]
    likely = _time_like(array)
    if axis == 0 and likely and along not in likely + _named(array, _COUNTERS):
        warn(
            f"The readings were taken to run along {along!r}, the first dimension, and not along {likely[0]!r}. "
            f"Say which with dim={likely[0]!r} or dim={along!r}."
        )
    return along


def way_back(array: Any, along: Any, as_data_arrays: bool) -> Callable[[Array, str], Any]:
    """What gives a named field, with one value for each quantity, the other dimensions of the ``array``."""
    import xarray

    others = [each for each in array.dims if each != along]
    coordinates = {name: each.variable for name, each in array.coords.items() if along not in each.dims}

    def wrap(field: Array, name: str) -> Any:
        if as_data_arrays:
            return xarray.DataArray(field.copy(), coordinates, others, name)
        return field if others else field.item()

    return wrap


def axes_of(array: Any, dims: Any) -> tuple[pd.Index, ...]:
    """The labels along ``dims``, each index named after its dimension."""
    indexes = (array.get_index(each) for each in dims)
    return tuple(index if index.nlevels > 1 else index.rename(each) for index, each in zip(indexes, dims, strict=True))


def relabelled(field: Array, readings: Any) -> Any:
    """A DataArray with the labels of the ``readings``, but not the way in which they were stored."""
    result = readings.copy(deep=False, data=field)
    result.encoding = {}
    result.attrs = {name: each for name, each in readings.attrs.items() if name not in _PACKING}
    return result


def unit_of_times(stamps: pd.Index | None, times: Any, readings: Any) -> str | None:
    """That in which a rate counts the ``stamps``, if it is known. They came from ``times``, or from a coordinate."""
    if stamps is None:
        return None
    if stamps.dtype.kind in "mM":
        return "s"
    origin = readings.coords.get(stamps.name) if times is None or isinstance(times, str) else times
    unit = origin.attrs.get("units") if is_data_array(origin) else None
    # As in "hours since 2026-03-04".
    return unit.partition(" since ")[0] if isinstance(unit, str) else None


def as_a_rate(field: Any, per: str | None) -> Any:
    """A DataArray that was labelled like the readings, with the attributes of their rate. Any other field as it is."""
    if not is_data_array(field):
        return field
    attributes = dict(field.attrs)
    attributes.pop("standard_name", None)
    unit = attributes.pop("units", None)
    if unit and per:
        attributes["units"] = f"{unit}/{per}" if per.isidentifier() else f"{unit}/({per})"
    if "long_name" in attributes:
        attributes["long_name"] = f"rate of change of {attributes['long_name']}"
    field.attrs = attributes
    return field
