"""A file's table: named columns that give their numbers, or their text, when asked."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from types import MappingProxyType

import numpy as np
import pandas as pd

from skdither._cli.cells import Cells, doubt_about_sign, in_one_unit, is_bare_hexadecimal, why_not_numbers
from skdither._cli.messages import UnknownFormError, at_lines, counted
from skdither._readings import EXACT_INTEGERS, as_index, as_times
from skdither._types import Array

ALL = slice(None)
_N_TOP = 100
_COMMAS = "Read commas as decimal marks; --decimal overrides."
_FEW_ROWS = 10
"""In a longer table, a column with just one number is a remark, and no column of numbers."""


@dataclass(frozen=True)
class Writing:
    """How the numbers in a file's cells of text are to be read."""

    stated_mark: str | None
    skips_unreadable: bool
    usual_mark: str | None = "."
    """The decimal mark of the file as a whole. None if it has both."""
    separator: str = ""
    has_gaps: bool = False
    """Whether cells are empty by design, as where lines of several shapes take turns."""


def distinct_names(names: Iterable[str]) -> list[str]:
    """Unnamed columns go by their number, and repeated names get it added."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        name = name or str(number)
        while name in seen:
            name = f"{name} ({number})"
        seen[name] = None
    return list(seen)


class Sheet:
    other_names: Mapping[str, int] = MappingProxyType({})
    """The columns by their names in a header's further rows."""
    repeats: Sequence[tuple[int, int]] = ()
    """The line and column of each cell that only repeats the merged cell above it. It is a label, but no reading."""

    def __init__(self, frame: pd.DataFrame, writing: Writing | None = None, lines: Array | None = None) -> None:
        """With no ``writing``, the file keeps its numbers as numbers, and any text is a label."""
        self.names = distinct_names(map(str, frame.columns))
        self.writing = writing
        self.lines = lines
        self._frame = frame.copy(deep=False)
        self._frame.columns = pd.RangeIndex(len(self.names))
        self._cells: dict[int, Cells] = {}
        self._tops: dict[int, Array] = {}

    @property
    def n_rows(self) -> int:
        return len(self._frame)

    def keep(self, rows: Array | slice) -> None:
        self._frame = self._frame.iloc[rows]
        self.lines = None if self.lines is None else self.lines[rows]
        self._cells, self._tops = {}, {}
        vars(self).pop("numeric", None)

    @cached_property
    def _is_typed(self) -> Array:
        """Which columns hold nothing but numbers already."""
        is_typed = np.zeros(len(self.names), dtype=bool)
        is_typed[self._frame.columns] = [dtype.kind in "biuf" for dtype in self._frame.dtypes]
        return is_typed

    @cached_property
    def numeric(self) -> Array:
        """Which columns hold mostly numbers."""
        if self.writing is None:
            return self._is_typed
        numeric = np.zeros(len(self.names), dtype=bool)
        fewest = 2 if self.n_rows > _FEW_ROWS else 1
        numeric[self._frame.columns] = self._frame.iloc[:_N_TOP].count() >= fewest
        for column in self._frame.columns:
            if not (self._is_typed[column] and numeric[column]):
                # Times are many and all distinct, so a few of them must settle it.
                is_text = Cells.of(self._frame[column].to_numpy(object)[:: self.n_rows // _N_TOP + 1]).is_text.all()
                cells = None if is_text else self.cells(column)
                numeric[column] = cells is not None and cells.is_number.sum() >= max(fewest, cells.is_text.sum())
        return numeric

    def has_text(self) -> Array:
        """Which rows have any among their numbers."""
        written = (column for column in self._frame.columns if not self._is_typed[column])
        return reduce(np.logical_or, (self.cells(column).is_text for column in written), np.zeros(self.n_rows, bool))

    def cells(self, column: int) -> Cells:
        if column not in self._cells:
            is_held = column in self._frame
            self._cells[column] = Cells.of(self._frame[column].to_numpy(object) if is_held else self.text(column))
        return self._cells[column]

    def text(self, column: int, rows: slice = ALL) -> Array:
        """A column as labels."""
        labels = self._frame[column].iloc[rows]
        return labels.astype(str).str.strip().where(labels.notna(), "").to_numpy(object)

    def top(self, column: int) -> Array:
        """Enough of its text to tell what it holds."""
        if column not in self._tops:
            self._tops[column] = self.text(column, slice(_N_TOP))
        return self._tops[column]

    def typed_times(self, column: int) -> pd.Series | None:
        """If the file's format says that the column holds dates, times of day or durations."""
        if column not in self._frame or self._is_typed[column]:
            return None
        values = self._frame[column]
        has_text = values.dtype.kind == "O" and any(isinstance(each, str) for each in values)
        times = None if has_text else as_times(as_index(values))
        return None if times is None else pd.Series(times, name=self.names[column])

    def rough_numbers(self, column: int) -> Array:
        """Enough to see a column's trend, with no complaint."""
        if not self._is_typed[column]:
            return self.cells(column).values
        values = self._frame[column]
        floats = values.to_numpy() if values.dtype == float else values.to_numpy(float, na_value=np.nan)
        return np.where(np.isinf(floats), np.nan, floats) if np.isinf(floats).any() else floats

    def numbers(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        """The columns' numbers. Anything doubtful in them is refused or noted."""
        is_whole_frame = columns == self._frame.columns.tolist()
        frame = self._frame.copy(deep=False) if is_whole_frame else self._frame.reindex(columns=columns)
        frame.index = pd.RangeIndex(len(frame))
        if self.writing is not None:
            frame = self._checked(frame, self.writing, notes)
        frame.columns = [self.names[column] for column in columns]
        return frame

    def readings(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        """Their numbers, in which a merged cell counts once, however many rows it spans."""
        numbers = self.numbers(columns, notes)
        if not self.repeats or self.lines is None:
            return numbers
        lines, places = np.transpose(self.repeats)
        is_repeat = np.column_stack([np.isin(self.lines, lines[places == column]) for column in columns])
        if is_repeat.any():
            where = self.where(np.flatnonzero(is_repeat.any(axis=1)))
            notes.append(f"Each merged cell of readings counts once, and is missing on {where}.")
        return numbers.mask(is_repeat)

    def where(self, rows: Array) -> str:
        """Those rows' lines in the file, or their numbers if it has no lines."""
        return at_lines(rows + 1).replace("line", "row") if self.lines is None else at_lines(self.lines[rows])

    def _first_of(self, column: int, rows: Array) -> str:
        row = rows.argmax()
        text = self.text(column, slice(row, row + 1))[0][:40]
        return f"{self.where(np.array([row])).capitalize()} has {text!r} in column {self.names[column]!r}"

    def _checked(self, frame: pd.DataFrame, writing: Writing, notes: list[str]) -> pd.DataFrame:
        is_plain = self._is_typed[frame.columns]
        typed = (frame if is_plain.all() else frame.iloc[:, is_plain]).to_numpy(float)
        if not writing.stated_mark and writing.usual_mark == "," and (typed[:_N_TOP] % 1 > 0).any():
            notes.append(_COMMAS)
        is_blank = [np.isnan(typed)]
        # The grammar has no infinity, and floats have lost the last digits of large whole numbers.
        is_large = np.fmax(np.fmax.reduce(typed), -np.fmin.reduce(typed)) >= EXACT_INTEGERS
        is_plain[is_plain.copy()] = ~is_large

        for column in frame.columns[~is_plain]:
            frame[column] = self._parsed(column, writing, notes)
            if not self._is_typed[column]:
                is_blank.append(self.cells(column).blanks[self.cells(column).codes, None])
        if any(each.any() for each in is_blank) and not writing.has_gaps:
            rows, _ = np.hstack(is_blank).nonzero()
            notes.append(f"Took {counted(len(rows), 'empty cell')} as missing, on {self.where(np.unique(rows))}.")
        return frame

    def _parsed(self, column: int, writing: Writing, notes: list[str]) -> Array | pd.Series:
        cells, name = self.cells(column), self.names[column]
        codes = cells.codes
        written = cells.texts[~cells.blanks]
        if is_bare_hexadecimal(written):
            lettered = np.array([not (text or "0").isdigit() for text in cells.texts])[codes]
            cure = "If so, put 0x before each."
            raise UnknownFormError(f"{self._first_of(column, lettered)}, which looks hexadecimal. {cure}")
        notes += doubt_about_sign(written, name)

        mark = writing.stated_mark or self._mark_of(column, writing, notes)
        values = cells.with_comma if mark == "," else cells.with_point
        values, in_other_unit = in_one_unit(values[codes], cells.units[codes], name, notes)
        values[in_other_unit] = np.nan
        unreadable = np.isnan(values) & ~cells.blanks[codes]
        if unreadable.any():
            # To skip every negative reading would bias the rest.
            if cells.may_be_negative.any():
                cure = r"If it is, write its sign before it. If not, --pattern '\(?([\d.]+)[)-]' reads the digits."
                raise ValueError(f"{self._first_of(column, cells.may_be_negative)}, which may be negative. {cure}")
            if not writing.skips_unreadable:
                fault = "in the unit of" if in_other_unit[unreadable.argmax()] else "a number like"
                cure = why_not_numbers(self.top(column)) or " Mend it, or give --skip-unreadable to take it as missing."
                raise UnknownFormError(f"{self._first_of(column, unreadable)}, which is not {fault} the others.{cure}")
            where = self.where(np.flatnonzero(unreadable))
            notes.append(f"Left out what is unreadable in column {name!r}, on {where}.")

        if (np.abs(values) >= EXACT_INTEGERS).any():
            texts = np.where(np.isnan(values), "", self.text(column))
            if all(re.fullmatch(r"([+-]?\d+)?", text) for text in texts):
                return pd.Series([int(text) if text else None for text in texts], dtype=object)
        return values

    def _mark_of(self, column: int, writing: Writing, notes: list[str]) -> str:
        """By the column's own cells if any can be read only one way, and otherwise by the rest of the file."""
        cells = self.cells(column)
        n_points, n_commas = cells.votes()
        mark = "," if n_commas > n_points else "."
        two_ways = (np.abs(cells.with_point - cells.with_comma) > 0)[cells.codes]
        if not n_points + n_commas and two_ways.any():
            mark = "," if "," in cells.texts[cells.codes[two_ways.argmax()]] else "."
            if mark != writing.usual_mark:
                doubt = f"{self._first_of(column, two_ways)}, where the mark could set off decimals or thousands."
                raise ValueError(f"{doubt} Say which mark is decimal, with --decimal . or --decimal ,")
        if mark == ",":
            notes.append(_COMMAS)
        return mark
