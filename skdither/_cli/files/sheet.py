"""A file's table: named columns that give their numbers, or their text, when asked."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import pandas as pd

from skdither._cli.files.cells import Cells
from skdither._cli.files.header import distinct_names
from skdither._readings.readings import EXACT_INTEGERS
from skdither._types import Array

ALL = slice(None)


def listed(noun: str, items: Iterable[str], most: int = 8) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(items[:most])}{more}"


def at_lines(lines: Array) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    text = listed("line", (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs))
    return text.replace("line ", "lines ") if len(lines) > 1 else text


class Sheet(ABC):
    names: list[str]
    numeric: Array
    """Which columns hold mostly numbers."""
    lines: Array | None = None

    @abstractmethod
    def numbers(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        """The columns' readings. Anything doubtful in them is refused or noted."""

    @abstractmethod
    def rough_numbers(self, column: int) -> Array:
        """Enough to see a column's trend, with no complaint."""

    @abstractmethod
    def text(self, column: int, rows: slice = ALL) -> Array:
        """A column as labels."""


class ArraySheet(Sheet):
    def __init__(self, frame: pd.DataFrame) -> None:
        self.names = distinct_names(list(map(str, frame.columns)))
        self._frame = frame.set_axis(self.names, axis=1) if self.names != list(frame.columns) else frame
        self.numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], dtype=bool)

    def numbers(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        return self._frame if columns == list(range(len(self.names))) else self._frame.iloc[:, columns]

    def rough_numbers(self, column: int) -> Array:
        return self._frame.iloc[:, column].to_numpy(float, na_value=np.nan)

    def text(self, column: int, rows: slice = ALL) -> Array:
        labels = self._frame.iloc[rows, column]
        return labels.astype(str).str.strip().where(labels.notna(), "").to_numpy(object)


class TextSheet(Sheet):
    lines: Array
    has_gaps = False
    """Whether cells are empty by design, as where lines of several shapes take turns."""

    def __init__(
        self, names: list[str], cells: Cells, decimal: str | None, lenient: bool, semicolons: bool = False
    ) -> None:
        self.names, self._cells, self.lines = names, cells, cells.lines
        self._decimal, self._semicolons, self._lenient = decimal, semicolons, lenient
        number = cells.is_number
        self.numeric = (number.sum(axis=0) >= cells.is_text.sum(axis=0)) & (number.sum(axis=0) > (len(number) > 10))
        no_point, no_comma = np.isnan(cells.with_point), np.isnan(cells.with_comma)
        self._point_votes = (no_comma & ~no_point)[cells.codes].sum(axis=0)
        self._comma_votes = (no_point & ~no_comma)[cells.codes].sum(axis=0)
        self._two_ways = (cells.with_point != cells.with_comma) & ~no_point & ~no_comma

    def rough_numbers(self, column: int) -> Array:
        return self._cells.with_either[self._cells.codes[:, column]]

    def text(self, column: int, rows: slice = ALL) -> Array:
        return self._cells.texts[self._cells.codes[rows, column]]

    @property
    def is_plain(self) -> bool:
        return bool(self._cells.is_number.all()) and self.n_units < 2

    @property
    def n_units(self) -> int:
        """Having none counts as one."""
        return len(set(self._cells.units[np.unique(self._cells.codes)]))

    def numbers(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        found = {self.names[column]: self._read(column, notes) for column in columns}
        blank = self._cells.blanks[self._cells.codes[:, columns]]
        if blank.any() and not self.has_gaps:
            cells = f"{blank.sum():,} empty cell{'s' * bool(blank.sum() > 1)}"
            notes.append(f"Took {cells} as missing, on {at_lines(self._cells.lines[blank.any(axis=1)])}.")
        return pd.DataFrame(found)

    def _where(self, column: int, rows: Array) -> str:
        row = rows.argmax()
        return f"Line {self._cells.lines[row]} has {self.text(column)[row][:40]!r} in column {self.names[column]!r}"

    def _read(self, column: int, notes: list[str]) -> object:
        cells, codes = self._cells, self._cells.codes[:, column]
        self._refuse_bare_hexadecimal(column)
        comma = self.has_decimal_commas(column)
        if comma and not self._decimal:
            notes.append("Read commas as decimal marks; --decimal overrides.")
        values = (cells.with_comma if comma else cells.with_point)[codes]
        units = cells.units[codes]
        unit = pd.Series(units[~np.isnan(values)]).mode().max() if (units != "").any() else ""
        if unit and isinstance(unit, str):
            notes.append(f"Column {self.names[column]!r} is in {unit}.")
        # Another unit is another scale. A number without the unit is taken to be in it.
        values[(units != unit) & (units != "")] = np.nan
        if (unreadable := np.isnan(values) & ~cells.blanks[codes]).any():
            if not self._lenient:
                raise ValueError(
                    f"{self._where(column, unreadable)}, which is not a number like the others. "
                    "Mend it, or give --skip-unreadable to take such cells as missing."
                )
            notes.append(
                f"Left out what is unreadable in column {self.names[column]!r}, on {at_lines(cells.lines[unreadable])}."
            )
        if (np.abs(values) >= EXACT_INTEGERS).any():
            texts = [
                None if absent else text for absent, text in zip(np.isnan(values), cells.texts[codes], strict=True)
            ]
            if all(text is None or re.fullmatch(r"[+-]?\d+", text) for text in texts):
                return pd.Series([text and int(text) for text in texts], dtype=object)
        return values

    def _refuse_bare_hexadecimal(self, column: int) -> None:
        """19A beside 199 is no current, and 1E3 no thousand. One same letter after every number is a unit."""
        codes = np.unique(self._cells.codes[:, column])
        texts = self._cells.texts[codes[~self._cells.blanks[codes]]]
        if all(re.fullmatch(r"[\da-fA-F]{1,8}", text) for text in texts):
            letters = {re.sub(r"^\d+", "", text) for text in texts}
            if len(letters) > 1 or any(re.search(r"\d", each) for each in letters):
                lettered = np.array([not (text or "0").isdigit() for text in self.text(column)])
                raise ValueError(
                    f"{self._where(column, lettered)}, which looks hexadecimal. If so, put 0x before each."
                )

    def has_decimal_commas(self, column: int) -> bool:
        """By the column's own cells if any can be read only one way, and otherwise by the rest of the file."""
        if self._decimal:
            return self._decimal == ","
        if self._point_votes[column] or self._comma_votes[column]:
            return bool(self._comma_votes[column] > self._point_votes[column])
        two_ways = self._two_ways[self._cells.codes[:, column]]
        if not two_ways.any():
            return False
        points, commas = self._point_votes.any(), self._comma_votes.any()
        if "," in self.text(column)[two_ways.argmax()]:
            if not points and (commas or self._semicolons):
                return True
        elif not commas:
            return False
        raise ValueError(
            f"{self._where(column, two_ways)}, where the mark could set off decimals or thousands. "
            "Say which mark is decimal, with --decimal . or --decimal ,"
        )
