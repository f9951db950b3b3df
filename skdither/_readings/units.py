"""Units of measurement: astropy's, pint's, and seconds for durations. Neither library is imported here."""

import sys
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

Unit = str | dict[Any, str] | None
"""The readings' unit by name, or one for each column that has one."""
_BARE = {float, int, bool, np.float64, np.int64, type(None)}


def is_instance(data: object, module: str, name: str) -> bool:
    """``isinstance`` for a class of an optional library, which cannot hold if nobody has imported that."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_nested(data: object) -> bool:
    """Whether a list holds anything but bare numbers, and so must be looked through."""
    return isinstance(data, list | tuple) and not set(map(type, data)) <= _BARE


def _is_astropy(data: Any) -> bool:
    quantity = is_instance(data, "astropy.units", "Quantity") or is_instance(data, "astropy.table", "Column")
    return quantity and data.unit is not None


def _is_pint(data: Any) -> bool:
    return is_instance(data, "pint", "Quantity") or is_instance(data, "pint.facets.plain", "PlainQuantity")


def _is_duration(data: Any) -> bool:
    return isinstance(data, timedelta) or getattr(getattr(data, "dtype", None), "kind", "") == "m"


def unit_of(data: Any) -> Unit:
    """The unit that ``data`` carries. In a list it is that of the first element that has one."""
    if type(data) in _BARE:
        return None
    if _is_astropy(data):
        return str(data.unit)
    if _is_pint(data):
        return f"{data.units:D}"
    if isinstance(data, pd.DataFrame):
        return {label: "s" for label, dtype in data.dtypes.items() if dtype.kind == "m"} or None
    if isinstance(data, dict):
        return {label: unit for label, column in data.items() if isinstance(unit := unit_of(column), str)} or None
    if _is_duration(data):
        return "s"
    if is_instance(data, "xarray", "DataArray"):
        return unit_of(data.data)
    if is_nested(data) or (isinstance(data, pd.Series) and data.dtype == object):
        return next((unit for unit in map(unit_of, data) if isinstance(unit, str)), None)
    return None


def in_unit(name: str, value: Any, unit: Unit, *, position: bool = False) -> Any:
    """``value`` as bare numbers in ``unit``. Numbers that are bare already are taken to be in it.

    A ``position``, such as a limit, moves with the zero of a temperature scale. A length, such as σ, does not.
    """
    own = unit_of(value)
    if own is None:
        return value
    if isinstance(unit, dict) and len(set(unit.values())) == 1:
        unit = next(iter(unit.values()))
    if isinstance(value, dict | pd.Series) and not _is_duration(value):
        units = unit if isinstance(unit, dict) else dict.fromkeys(value.keys(), unit)
        converted = {label: in_unit(name, each, units.get(label), position=position) for label, each in value.items()}
        return converted if isinstance(value, dict) else pd.Series(converted)
    if isinstance(unit, dict):
        if np.ndim(value):
            raise ValueError(f"The readings' columns differ in unit, so give {name} as a dict with their labels.")
        return in_unit(name, dict.fromkeys(unit, value), unit, position=position)
    if isinstance(value, list | tuple):
        return [in_unit(name, each, unit, position=position) for each in value]
    if isinstance(value, pd.DataFrame):
        return value.apply(lambda column: in_unit(name, column, unit))
    if is_instance(value, "xarray", "DataArray"):
        return value.copy(data=in_unit(name, value.data, unit, position=position))
    try:
        return _convert(value, unit or "", position)
    except (ValueError, TypeError, AttributeError) as error:
        theirs = f"cannot be converted to the readings' {unit}" if unit else "the readings have no unit"
        raise ValueError(
            f"{name} is in {own}, but {theirs}. Give both in units of one kind, or {name} as a bare number."
        ) from error


def _convert(value: Any, unit: str, position: bool) -> Any:
    if _is_duration(value):
        return _seconds(value) / _seconds_in(unit)
    if _is_pint(value):
        if position:
            return value.m_as(unit or "dimensionless")
        zero = type(value)(0.0, unit)
        return (value - type(value)(0.0, value.units)).m_as((zero - zero).units)
    if str(value.unit) == unit:
        return value.value
    scales = sys.modules["astropy.units"].temperature()
    zero = value.unit.to(unit, 0.0, scales)
    return value.value * (value.unit.to(unit, 1.0, scales) - zero) + zero * position


def _seconds(durations: Any) -> Any:
    return (pd.Timedelta(durations) if isinstance(durations, timedelta) else durations) / np.timedelta64(1, "s")


def _seconds_in(unit: str) -> float:
    if not unit:
        raise ValueError("no unit")
    return pd.Timedelta(10**3, unit=unit).total_seconds() / 10**3
