"""Readings in several ranges of one unit, such as V and mV, or 990 and 1.01k."""

import re
import unicodedata

import numpy as np
import pandas as pd

from skdither._types import Array

_POWERS = {"p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "": 0, "h": 2, "k": 3, "K": 3, "M": 6, "G": 9}
# A display that has only capitals writes MV for millivolts.
_PREFIXED = re.compile(
    r"(?!M[VA])([pnuμmchkKMG]?)([VA](?:DC|AC|pp|rms)?|Ω|[Oo]hms?|Hz|Pa|bar|[WA]h|lu?x|[WsmgFHTNlLJS])"
)
_KNOWN = re.compile(
    r"[kMmuµμnpch]?([sVAmgWΩKNS]|Hz|Pa|bar|[Oo]hms?|k?Wh)(/\S+)?|[°%].*|dB\w?|LSB|[CF]|"
    r"(?i:(milli)?volts?|sec(ond)?s?|min|deg ?\w*|celsius|metres|pp[mb]|rpm|psi|lux|units?)"
)
_LIKE_IN_SIZE = 30
"""The ranges of a meter are a thousand apart, so sizes within this factor are nearer to one range than to two."""


def split_prefix(unit: str) -> tuple[int | None, str]:
    """The prefix's power of ten and the bare unit; or None and the unit as it is, if it is not known."""
    match = _PREFIXED.fullmatch(unicodedata.normalize("NFKC", unit))
    return (_POWERS[match[1]], match[2]) if match else (None, unit)


def is_known_unit(text: str) -> bool:
    return bool(_KNOWN.fullmatch(text))


def are_ranges(unit: str, values: Array, other: str, other_values: Array) -> bool:
    if unit and other:
        return _power_between(unit, values, other, other_values) is not None
    return _lack_only_prefix(other_values, unit, values) if unit else _lack_only_prefix(values, other, other_values)


def _power_between(unit: str, values: Array, usual: str, usual_values: Array) -> int | None:
    """The power of ten that takes ``values`` to the usual unit, or None if they measure something else.

    Where the units do not settle that, the sizes must agree: 1.01krpm goes with 990rpm, but 60kph not with 37mph.
    """
    power, base = split_prefix(unit)
    usual_power, usual_base = split_prefix(usual)
    if power is not None and usual_power is not None:
        return power - usual_power if base == usual_base else None
    powers = _powers_by_base(unit)
    usual_powers = _powers_by_base(usual)
    shifts = (powers[base] - usual_powers[base] for base in powers if base in usual_powers)
    # By itself, k can only be a suffix, while m and K may be units.
    is_sure = {unit, usual} == {"k", ""}
    return next((shift for shift in shifts if is_sure or _are_alike(values * 10.0**shift, usual_values)), None)


def _lack_only_prefix(bare_values: Array, unit: str, values: Array) -> bool:
    """Whether numbers with no unit are in the plain range, as 990 is beside 1.01k or 1.01kΩ."""
    power = _POWERS.get(unicodedata.normalize("NFKC", unit)[:1])
    return bool(power and (unit == "k" or _are_alike(bare_values, values * 10.0**power)))


def _are_alike(values: Array, others: Array) -> bool:
    size = np.median(np.abs(values))
    other_size = np.median(np.abs(others))
    return bool(other_size / _LIKE_IN_SIZE < size < other_size * _LIKE_IN_SIZE)


def _powers_by_base(unit: str) -> dict[str, int]:
    """Each way to read a unit: as it stands, and with its first letter as a prefix."""
    unit = unicodedata.normalize("NFKC", unit)
    ways = {unit: 0}
    if unit[:1] in _POWERS:
        ways[unit[1:]] = _POWERS[unit[:1]]
    return ways


def in_one_unit(values: Array, units: Array, name: str, notes: list[str]) -> tuple[Array, Array]:
    """A meter may change its range. The values in their commonest unit, and which cannot be converted to that."""
    is_read = ~np.isnan(values)
    is_other = np.zeros(len(values), dtype=bool)
    if not any(units[is_read]):
        return values, is_other
    counts = pd.Series(units[is_read], dtype=object).value_counts()

    def values_in(unit: str) -> Array:
        return values[is_read & (units == unit)]

    usual = next(unit for unit in counts.index if unit)
    if "" in counts.index:
        # A number with no unit is in the plain range, or has just lost its unit.
        is_plain_range = _lack_only_prefix(values_in(""), usual, values_in(usual))
        bare = usual[1:] if is_plain_range else usual
        units = np.where(units == "", bare, units)
        if usual == "k" or counts[""] > counts[usual]:
            usual = bare
    if usual:
        notes.append(f"Column {name!r} is in {usual}.")

    converted = values.copy()
    for unit in [each for each in pd.unique(units[is_read]) if each != usual]:
        rows = units == unit
        shift = _power_between(unit, values_in(unit), usual, values_in(usual))
        if shift is None:
            is_other |= rows
            continue
        converted[rows] = _times_ten_to(values[rows], shift)
        notes.append(f"Converted {rows.sum():,} of the readings in column {name!r} {_change(unit, usual)}.")
    return converted, is_other


def _change(unit: str, usual: str) -> str:
    if unit and usual:
        return f"from the unit {unit} to {usual}"
    return f"from the suffix {unit} to plain numbers" if unit else f"to the suffix {usual}"


def _times_ten_to(values: Array, power: int) -> Array:
    """As moving the decimal point would. In floats, 1.005 times 1000 is not quite 1005."""
    distinct, places = np.unique(values, return_inverse=True)
    moved = [
        float(f"{np.format_float_positional(value)}e{power}") if np.isfinite(value) else value for value in distinct
    ]
    return np.asarray(np.array(moved)[places])
