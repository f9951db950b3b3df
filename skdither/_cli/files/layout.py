"""Tell a text's readings from its titles, header, comments, summaries and cut-off end."""

import re
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdither._cli.files.cells import Cells
from skdither._cli.files.footer import end_of_readings, is_cut_short
from skdither._cli.files.header import FAILED_READING, column_names, distinct_names, find_header
from skdither._cli.files.sheet import TextSheet, at_lines
from skdither._cli.files.splitting import NAMES, SINGLE_COLUMN, SPACE, find_separator, split
from skdither._types import Array

# "#N/A" and "#DIV/0!" are a spreadsheet's cells, not comments.
_COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?])')
_NO_NUMBERS = "The file has no column of numbers. If it should, check --encoding; hexadecimal needs 0x before it."


class NotATableError(ValueError):
    """The text is no table, rather than an ambiguous one, so it may be a log."""


@dataclass(frozen=True)
class Table:
    sheet: TextSheet
    separator: str
    has_header: bool


def find_table(lines: list[str], options: Namespace, notes: list[str]) -> Table:
    """This blanks the ``lines`` that it leaves out."""
    if options.header is not None and not 0 <= options.header <= len(lines):
        raise ValueError(f"--header must be a line from 1 to {len(lines)}, or 0 for none; got {options.header}.")
    comments = {index: line for index, line in enumerate(lines) if "#" in line and _COMMENT.match(line)}
    for index in comments:
        lines[index] = ""
    n_above = max((options.header or 0) - 1, 0)
    if skipped := [number for number, line in enumerate(lines[:n_above], start=1) if line.strip()]:
        notes.append(f"Left out {at_lines(np.array(skipped))}: above the header.")
    lines[:n_above] = [""] * n_above
    if lines[-1].count('"') % 2 and not lines[-1].endswith('"'):
        notes.append(f"Left out line {len(lines)}: cut short.")
        lines[-1] = ""
    separator = find_separator(lines, options)
    cells = split(lines, separator)

    def leave_out(rows: Array, reason: str) -> None:
        if len(rows):
            notes.append(f"Left out {at_lines(cells.lines[rows])}: {reason}.")

    number, words = cells.is_number, cells.is_text
    filled = (cells.texts != "")[cells.codes]
    widths = np.where(filled.any(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1), 0)
    numeric = _numeric_columns(cells)
    is_setting = _settings(number, words, numeric)
    is_data: Any = (number & numeric).any(axis=1) & ~(words & numeric).any(axis=1) & ~is_setting
    if not is_data.any():
        raise NotATableError(_NO_NUMBERS)
    width = int(np.median(widths[is_data]))
    header, first = find_header(cells, is_data, numeric, widths, width, separator, options)
    names = column_names(cells, header, comments, first, separator, width, options)
    rows = np.flatnonzero(widths > 0)
    leave_out(rows[(rows < first) & (rows != header)], "not part of the table")
    rows = rows[rows >= first]
    if comments:
        notes.append(f"Left out {at_lines(np.array(list(comments)) + 1)}: comments.")
    if header is not None:
        repeated = (cells.codes[rows] == cells.codes[header]).all(axis=1)
        leave_out(rows[repeated], "the header again")
        rows = rows[~repeated]
    if lines[-1].strip() and len(rows) > 2 and is_cut_short(cells, lines, rows, widths, separator, options):
        leave_out(rows[-1:], "cut short")
        rows = rows[:-1]
    end = end_of_readings(cells, rows, is_data, numeric)
    leave_out(rows[end:], "a summary or footer")
    rows = rows[:end]
    is_banner = is_setting[rows] | _banners(cells, rows, numeric & (number[rows].mean(axis=0) > 0.5))
    leave_out(rows[is_banner], "not part of the table")
    if not len(rows := rows[~is_banner]):
        raise NotATableError(_NO_NUMBERS)

    if not options.across_rows:
        _check_widths(cells, rows[number[rows].any(axis=1)], widths, names, width, separator)
    n_columns = max(len(names), widths[rows[is_data[rows]]].max(initial=1))
    names = distinct_names([*names, *[""] * (n_columns - len(names))])
    named = "" if header is None else f", named on line {cells.lines[header]}"
    between = "" if separator == SINGLE_COLUMN else f" separated by {NAMES.get(separator, repr(separator))}"
    size = f"{len(rows):,} row{'s' * (len(rows) > 1)} of {len(names)} column{'s' * (len(names) > 1)}"
    notes.append(f"Read {size}{between}{named}.")
    codes = np.pad(cells.codes[rows], ((0, 0), (0, max(len(names) - cells.codes.shape[1], 0))), mode="edge")
    table = replace(cells, codes=codes[:, : len(names)], lines=cells.lines[rows])
    sheet = TextSheet(names, table, options.decimal, options.skip_unreadable, semicolons=separator == ";")
    sheet.numeric[: len(numeric)] &= ~_beside_keys(cells)[: len(names)]
    return Table(sheet, separator, header is not None)


def _numeric_columns(cells: Cells) -> Array:
    number, words, rows = cells.is_number, cells.is_text, cells.is_number.any(axis=1)
    return (number[rows].sum(axis=0) >= words[rows].sum(axis=0)) & number.any(axis=0) & ~_beside_keys(cells)


def _beside_keys(cells: Cells) -> Array:
    """A column of settings beside the readings, as Tektronix writes it: a few cells, each after a key of its own."""
    found, keyed = np.zeros(cells.codes.shape[1], dtype=bool), cells.is_text[:, 0]
    if len(found) > 2 and 2 < keyed.sum() == len(set(cells.codes[keyed, 0])):
        rest = ~keyed & cells.is_number[:, 2:].any(axis=1)
        found[1] = rest.any() and cells.blanks[cells.codes[rest, :2]].all()
    return found


def _settings(number: Array, words: Array, numeric: Array) -> Array:
    """Lines such as "Samples, 10" in a block that ends with a line of words, where the readings start with no word."""
    keyed = words[:, 0] & ((~words[:, 0] & (number & numeric).any(axis=1)).sum() > 3)
    block, ends = np.cumsum(~keyed), np.flatnonzero(keyed & ~number.any(axis=1))
    last = np.full(block[-1] + 1, -1)
    last[block[ends]] = ends
    return keyed & (np.arange(len(keyed)) < last[block])


def _banners(cells: Cells, rows: Array, numeric: Array) -> Array:
    """Rows with a message where the first number should be. A word for a failed reading is for the user to judge."""
    column = numeric.argmax()
    codes, suspects = cells.codes[rows, column], np.unique(cells.codes[rows, column][cells.is_text[rows, column]])
    messages = [
        code
        for code in suspects
        if re.search(r"[^\W\d]{3}", text := cells.texts[code])
        and not FAILED_READING.fullmatch(text)
        and not re.fullmatch(r"[\dA-F]+", text)
    ]
    # With other numbers in order, it is a row of readings after all.
    others = cells.is_number[rows][:, numeric].sum(axis=1)
    return np.isin(codes, messages) & (others < max(numeric.sum() - 1, 1)) & numeric.any()


def _check_widths(cells: Cells, rows: Array, widths: Array, names: list[str], width: int, separator: str) -> None:
    """A cell too many, or with spaces one too few, puts numbers under the wrong names."""
    expected = max(len(names), width) if names or separator == SPACE else widths[rows].max(initial=0)
    wrong = (widths[rows] > expected) | ((widths[rows] < width) & (separator == SPACE))
    if wrong.any():
        row = rows[wrong.argmax()]
        raise (ValueError if names and separator != SPACE else NotATableError)(
            f"Line {cells.lines[row]} has {widths[row]} cells where {expected} are expected, so its columns are "
            "unclear. Mend the line, or check --sep and --decimal."
        )
