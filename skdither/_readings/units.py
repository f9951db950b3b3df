"""Units of measurement: astropy's, pint's, and seconds for durations. Neither library is imported here."""

import sys
from datetime import timedelta
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from skdither._stored import Stored

Unit = str | dict[Any, str] | None
"""The readings' unit by name, or one for each column that has one."""
_BARE = {float, int, bool, np.float64, np.int64, type(None)}
_UNITS_OF_TIME = {
    ("d", "day"): 86_400.0,
    ("h", "hour"): 3600.0,
    ("min", "minute"): 60.0,
    ("s", "second"): 1.0,
    ("ms", "millisecond"): 1e-3,
    ("us", "microsecond"): 1e-6,
    ("ns", "nanosecond"): 1e-9,
    ("ps", "picosecond"): 1e-12,
    ("wk", "week"): 7 * 86_400.0,
}
"""In seconds, by astropy's name and pint's. pandas' own names will not do: it takes m for minutes and W for weeks."""


class _AstropyName(Stored, str):
    """A name that keeps its unit, as astropy cannot parse those that people define for themselves."""

    unit: Any

    def __reduce__(self) -> tuple[Any, ...]:
        # Where the name is enough, a pickle opens without astropy.
        name = str(self)
        return (str, (name,)) if _astropy_unit(name) == self.unit else (type(self), (name,), vars(self))


def _astropy_unit(name: str) -> Any:
    if isinstance(name, _AstropyName):
        return name.unit
    units = sys.modules["astropy.units"]
    with import_module("astropy.units.imperial").enable():
        return units.Unit(name, parse_strict="silent")


def is_instance(data: object, module: str, name: str) -> bool:
    """``isinstance`` for a class of an optional library, which cannot hold if nobody has imported that."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_data_array(data: object) -> bool:
    return is_instance(data, "xarray", "DataArray")


def is_nested(data: object) -> bool:
    """Whether a list holds anything but bare numbers, and so must be looked through."""
    return isinstance(data, list | tuple) and not set(map(type, data)) <= _BARE


def _is_astropy(data: Any) -> bool:
    quantity = is_instance(data, "astropy.units", "Quantity") or is_instance(data, "astropy.table", "Column")
    return (quantity or is_instance(data, "astropy.nddata", "NDData")) and data.unit is not None


def astropy_values(data: Any) -> Any:
    """The bare numbers of a quantity, a column or an image such as ``CCDData``, with any mask."""
    if not is_instance(data, "astropy.nddata", "NDData"):
        return data.value
    return data.data if data.mask is None else np.ma.masked_array(data.data, data.mask)


def _is_pint(data: Any) -> bool:
    return is_instance(data, "pint", "Quantity") or is_instance(data, "pint.facets.plain", "PlainQuantity")


def kind_of(data: Any) -> str:
    """NumPy's letter for the type of its elements, such as "m" for durations; empty if it has none."""
    return str(getattr(getattr(data, "dtype", None), "kind", ""))


def _is_duration(data: Any) -> bool:
    return isinstance(data, timedelta) or kind_of(data) == "m"


def unit_of(data: Any) -> Unit:
    """The unit that ``data`` carries. In a list it is that of the first element that has one."""
    if type(data) in _BARE:
        return None
    if _is_astropy(data):
        name = _AstropyName(data.unit)
        name.unit = data.unit
        return name
    if _is_pint(data):
        return f"{data.units:D}"
    if isinstance(data, pd.DataFrame):
        return {label: "s" for label, dtype in data.dtypes.items() if dtype.kind == "m"} or None
    if isinstance(data, dict):
        units = {label: unit_of(column) for label, column in data.items()}
        return {label: unit for label, unit in units.items() if isinstance(unit, str)} or None
    if _is_duration(data):
        return "s"
    if is_data_array(data):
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
        converted = [in_unit(name, each, units.get(label), position=position) for label, each in value.items()]
        return (
            dict(zip(value, converted, strict=True)) if isinstance(value, dict) else pd.Series(converted, value.index)
        )
    if isinstance(unit, dict):
        if np.ndim(value):
            raise ValueError(f"The readings' columns differ in unit, so give {name} as a dict with their labels.")
        return in_unit(name, dict.fromkeys(unit, value), unit, position=position)
    if isinstance(value, list | tuple):
        return [in_unit(name, each, unit, position=position) for each in value]
    if isinstance(value, pd.DataFrame):
        return value.apply(lambda column: in_unit(name, column, unit))
    if is_data_array(value):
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
        return value.m_as(str(unit) or "dimensionless") if position else _pint_length(value, str(unit))
    units = sys.modules["astropy.units"]
    own = value.unit
    target = _astropy_unit(unit)
    if own == target:
        return astropy_values(value)
    if position:
        return own.to(target, 1.0 * astropy_values(value), units.temperature())
    # A length on a scale such as dB(mW) is in its dB.
    own, target = (getattr(each, "function_unit", each) for each in (own, target))
    zero, one = own.to(target, np.array([0.0, 1.0]), units.temperature())
    return astropy_values(value) * (one - zero)


def _pint_length(value: Any, unit: str) -> Any:
    quantity = type(value)
    own_ratio = _log_ratio(quantity(np.arange(3.0), value.units))
    target_ratio = _log_ratio(quantity(np.arange(3.0), unit))
    if own_ratio is None and target_ratio is None:
        # pint knows a length on a temperature scale only as the difference of two temperatures.
        zero = quantity(0.0, unit)
        return (value - quantity(0.0, value.units)).m_as((zero - zero).units)
    if own_ratio is None or target_ratio is None:
        raise ValueError("only one is logarithmic")
    return value.magnitude * round(own_ratio / target_ratio, 12)


def _log_ratio(first_three: Any) -> float | None:
    """For a logarithmic unit such as dB or dBm, the logarithm of the ratio that one of it stands for."""
    zero, one, two = first_three.to_root_units().magnitude
    return float(np.log(one / zero)) if zero > 0 and abs(two * zero / one**2 - 1) < 1e-12 else None


def _seconds(durations: Any) -> Any:
    return (pd.Timedelta(durations) if isinstance(durations, timedelta) else durations) / np.timedelta64(1, "s")


def _seconds_in(unit: str) -> float:
    if isinstance(unit, _AstropyName):
        return float(unit.unit.to("s"))
    for names, seconds in _UNITS_OF_TIME.items():
        if unit in names:
            return seconds
    raise ValueError(f"{unit} is no unit of time")
