"""The one grammar of a number, for tables and logs alike, and what a grid of cells means by it.

    number   = [sign] (decimal [exponent] | "0x" hexadecimal)
    exponent = (E, Fortran's D or "×10^") [sign] digits

A cell is one number, perhaps with a unit. Its edges are known, so there a sign may stand apart from its digits. Where
the decimal mark is not known, a cell such as 1,013 has two values. A cell that is stored as a number is that number.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from skdither._cli.messages import UnknownFormError
from skdither._types import Array

MISSING = {"", "na", "n/a", "#n/a", "#nv", "nan", "-nan", "nat", "<na>", "null", "none", "-", "--", "–", "—", "\\n"}
UNSAVED_FORMULA = "=FORMULA"
TYPOGRAPHY = str.maketrans({**dict.fromkeys("−–—\u2010\u2011\u2012\uff0d", "-"), "’": "'", "\u200b": None})
UNIT = r"(?:[^\W\d_]|[%°‰]|['*](?=[CF]))(?:[^\W\d_]|[%°/·]|\^-?\d){0,11}"
_HEXADECIMAL = r"0[xX][\da-fA-F]{1,16}"
_EXPONENT = r"(?:[eE]| [eE](?=[+-]\d\d)|[dD](?=[+-]|\d\d?\b)| ?[×x*·] ?10\^)[+-]?\d+"
_MOST_CELLS = 10**8
_BITS_IN_DIGIT = 4
_MOST_EXACT_BITS = 32
"""Wider numbers near the top of their range lose digits as floats, so --period cannot help them."""


def unsigned(marks: str) -> str:
    """A regular expression for a number with no sign, in which these marks may stand between the digits."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+(?:[.,]\d+)?(?!\d)|" if " " in marks else ""
    within = marks.replace(" ", "")
    digits = rf"(?:{grouped}\d+(?:[.{within}]\d+|['\xa0\u202f]\d{{3}})*\.?|\.\d+)"
    # In 1E+0.5 the E is a letter before the next number.
    return rf"(?:{_HEXADECIMAL}|{digits}(?:{_EXPONENT}(?!\.?\d))?)"


_PLAIN = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
"""The usual number, which can be read in only one way."""
_CELL = re.compile(rf"([+-]?) *(?:({_HEXADECIMAL})|([.,]?\d(?:[\d.,' ]*\d)?\.?)({_EXPONENT})?\s*({UNIT})?)")
_WITH_MARK = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)({re.escape(mark)}\d*)?")
    for mark, other in ((".", ","), (",", "."))
}
"""For each decimal mark, digits whose thousands may be set off by the other."""
_ACCOUNTANTS_MINUS = re.compile(r"(?:\(\s*[\d.,' ]*\d[^\d)]{0,6}\)|[\d.,' ]*\d(?:[-−](?= )| ?[-−]$)) *(\D{0,6})")


def parse(cell: Any) -> tuple[float, float, str]:
    """The value with a decimal point and with a decimal comma, each NaN if it has none, and the unit."""
    if not isinstance(cell, str):
        typed = float(cell) if pd.api.types.is_number(cell) else np.nan
        return typed, typed, ""
    if _PLAIN.fullmatch(cell):
        return float(cell), np.nan if "." in cell else float(cell), ""
    match = None if ":" in cell else _CELL.fullmatch(_normalised(cell))
    if match is None:
        return np.nan, np.nan, ""
    sign, hexadecimal, digits, exponent, unit = match.groups("")
    if hexadecimal:
        return int(sign + hexadecimal, 16), int(sign + hexadecimal, 16), ""
    power = re.findall(r"[+-]?\d+", exponent)[-1] if exponent else "0"

    def value(decimal: str, thousands: str) -> float:
        bare = re.sub(rf"[{thousands}' ]", "", digits).replace(",", ".")
        return float(f"{sign}{bare}e{power}") if _WITH_MARK[decimal].fullmatch(digits) else np.nan

    return value(".", ","), value(",", "."), unit


def _normalised(text: str) -> str:
    """Undo typography: other minus signs and spaces, full-width digits, and a spreadsheet's marks for text."""
    plain = unicodedata.normalize("NFKC", text.replace("²", "^2").replace("³", "^3"))
    return plain.translate(TYPOGRAPHY).strip().lstrip("'=").strip('"')


def why_not_numbers(texts: Array) -> str:
    """Advice, if some cells of text show why they are not read as numbers."""
    causes = {
        UNSAVED_FORMULA: " It has formulas with no saved values. Open it in a spreadsheet program, and save it.",
        r"(?!.*\d:\d\d:)\[.*,.*\]|\[?\{.*:.*\}\]?": " It has nested lists or objects. Flatten them into columns.",
        r"(?=.*\d)(?=.*[a-fA-F])[\da-fA-F]{2,8}": " If it is hexadecimal, put 0x before each number.",
    }
    for form, cure in causes.items():
        n_matching = sum(bool(re.fullmatch(form, text)) for text in texts)
        # Not most: a good share of hexadecimal numbers have no letter.
        if 3 * n_matching > np.count_nonzero(texts):
            return cure
    return ""


def is_cut_short(texts: Array) -> bool:
    """Whether the last is shorter than all before it, as where a logger was stopped within a number."""
    lengths = [len(text) for text in texts[:-1] if text]
    return len(lengths) > 1 and 0 < len(texts[-1]) < min(lengths)


def is_bare_hexadecimal(texts: Array) -> bool:
    """19A beside 199 is no current, and 1E3 no thousand. One same letter after every number is a unit."""
    if not all(re.fullmatch(r"[\da-fA-F]{1,8}", text) for text in texts):
        return False
    letters = {text.lstrip("0123456789") for text in texts}
    return len(letters) > 1 or any(re.search(r"\d", each) for each in letters)


def doubt_about_sign(texts: Array, name: str) -> list[str]:
    """A note, if hexadecimal numbers have their top bit set. In two's complement those are negative."""
    written = [text for text in texts if re.fullmatch(_HEXADECIMAL, text)]
    values = [int(text, 16) for text in written]
    n_bits = max(values, default=0).bit_length()
    period = 2**n_bits
    # Readings on both sides of the middle are unsigned: signed, they would leap from one end to the other.
    if n_bits < 2 * _BITS_IN_DIGIT or any(period / 4 <= value < period / 2 for value in values):
        return []
    fills_its_digits = n_bits == _BITS_IN_DIGIT * (max(map(len, written)) - len("0x"))
    is_at_both_ends = min(values) < period / 4 and max(values) > 3 * period / 4
    if not (fills_its_digits or is_at_both_ends):
        return []
    cure = "write them in decimal"
    if n_bits <= _MOST_EXACT_BITS:
        cure += f", or give --period {period} and take {period} from any result over {period // 2}"
    doubt = f"Column {name!r} has numbers from 0x{period // 2:X} up, which were read as unsigned."
    return [f"{doubt} If they are signed, {cure}."]


@dataclass(frozen=True)
class Cells:
    """A column or a grid of cells. Readings repeat, so each distinct one is parsed once, and has a code."""

    codes: Array
    texts: Array
    with_point: Array
    with_comma: Array
    units: Array
    blanks: Array
    n_written: Array
    """For each row of a grid, its cells with the empty ones that the line had at its end."""

    @classmethod
    def of(cls, grid: Array) -> Self:
        codes, distinct = pd.factorize(grid.ravel())
        # A missing cell has the code −1, which points to the last.
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in (*distinct, "")]
        texts = np.array(list(map(str, cells)), dtype=object)
        point, comma, units = zip(*map(parse, cells), strict=True)
        values = np.array([point, comma], dtype=float)
        values[np.isinf(values)] = np.nan
        blanks = np.array([text.lower() in MISSING for text in texts])
        codes[(texts == "")[codes]] = -1
        n_written = np.broadcast_to(grid.shape[-1], len(grid))
        return cls(codes.reshape(grid.shape), texts, values[0], values[1], np.array(units, object), blanks, n_written)

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], least_width: int = 1) -> Self:
        width = max(least_width, max(map(len, rows), default=0))
        if width * len(rows) > _MOST_CELLS:
            fault = f"The text has over {_MOST_CELLS:,} cells, up to {width:,} a line."
            raise UnknownFormError(f"{fault} Check --sep, or use .npy.")
        grid = np.full((len(rows), width), "", dtype=object)
        for cells, row in zip(grid, rows, strict=True):
            cells[: len(row)] = row
        return replace(cls.of(grid), n_written=np.array(list(map(len, rows)), dtype=int))

    def row(self, index: int) -> list[str]:
        return self.texts[self.codes[index]].tolist()

    def matches(self, pattern: re.Pattern[str]) -> Array:
        return np.array([bool(pattern.fullmatch(text)) for text in self.texts])[self.codes]

    @cached_property
    def values(self) -> Array:
        """Under whichever mark gives one; good enough to judge a layout by."""
        return np.fmin(self.with_point, self.with_comma)[self.codes]

    @cached_property
    def may_be_negative(self) -> Array:
        """As (3.01) and 3.01- are in accounts. Such a cell counts as a number, but has no value."""
        found = map(_ACCOUNTANTS_MINUS.fullmatch, self.texts)
        # A unit may follow. With any other word, as in "(1) start", the cell is a label.
        in_doubt = [match is not None and (not match[1] or is_known_unit(match[1].strip("()"))) for match in found]
        return np.array(in_doubt)[self.codes]

    @cached_property
    def is_number(self) -> Array:
        return ~np.isnan(self.values) | self.may_be_negative

    @cached_property
    def is_filled(self) -> Array:
        return self.codes != -1

    @cached_property
    def is_text(self) -> Array:
        return ~(self.is_number | self.blanks[self.codes])

    @cached_property
    def widths(self) -> Array:
        """For each row, the cells up to its last that is not empty."""
        n_empty = self.is_filled[:, ::-1].argmax(axis=1)
        return np.where(self.is_filled.any(axis=1), self.codes.shape[1] - n_empty, 0)

    def votes(self, rows: Array | slice = slice(None)) -> tuple[int, int]:
        """How many cells are a number only with a decimal point, and how many only with a decimal comma."""
        has_point, has_comma = ~np.isnan([self.with_point, self.with_comma])
        codes = self.codes[rows]
        return int((has_point & ~has_comma)[codes].sum()), int((has_comma & ~has_point)[codes].sum())

    def usual_mark(self, rows: Array | slice = slice(None), separator: str = "") -> str | None:
        """The decimal mark, or None if there are both. Between semicolons, 1,013 has a decimal comma."""
        n_points, n_commas = self.votes(rows)
        has_commas = n_commas or (separator == ";" and (self.matches(re.compile(".*,.*")) & self.is_number)[rows].any())
        if has_commas:
            return None if n_points else ","
        return "."


# Readings in several ranges of one unit, such as V and mV, or 990 and 1.01k.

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
