"""Tell a text's readings from its titles, header, comments, summaries and cut-off end."""

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from skdither._cli.files.cells import Cells
from skdither._cli.files.footer import end_of_readings, is_cut_short
from skdither._cli.files.header import column_names, distinct_names, find_header
from skdither._cli.files.sheet import TextSheet, at_lines
from skdither._cli.files.splitting import NAMES, SINGLE_COLUMN, SPACE, find_separator, split
from skdither._types import Array

# "#N/A" and "#DIV/0!" are a spreadsheet's cells, not comments.
_COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?])')
_NO_NUMBERS = "The file has no column of numbers. If it should, check --sep, --decimal and --encoding."


def find_table(text: str, options: Namespace, notes: list[str]) -> TextSheet:
    lines = re.split(r"\r*\n|\r", text)
    if not text.strip():
        raise ValueError("The file is empty.")
    if options.header is not None and not 0 <= options.header <= len(lines):
        raise ValueError(f"--header must be a line from 1 to {len(lines)}, or 0 for none; got {options.header}.")
    comments = {index: line for index, line in enumerate(lines) if "#" in line and _COMMENT.match(line)}
    for index in comments:
        lines[index] = ""
    n_above = max((options.header or 0) - 1, 0)
    if skipped := [number for number, line in enumerate(lines[:n_above], start=1) if line.strip()]:
        notes.append(f"Left out {at_lines(np.array(skipped))}: above the header.")
    lines[:n_above] = [""] * n_above
    if lines[-1].count('"') % 2:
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
    numeric = _numeric_columns(number, words)
    is_data: Any = (number & numeric).any(axis=1) & ~(words & numeric).any(axis=1)
    if not is_data.any():
        raise ValueError(_NO_NUMBERS)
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
    if not len(rows):
        raise ValueError(_NO_NUMBERS)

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
    return TextSheet(names, table, options.decimal, separator == ";", options.skip_unreadable)


def _numeric_columns(number: Array, words: Array) -> Array:
    rows = number.any(axis=1)
    return (number[rows].sum(axis=0) >= words[rows].sum(axis=0)) & number.any(axis=0)


def _check_widths(cells: Cells, rows: Array, widths: Array, names: list[str], width: int, separator: str) -> None:
    """A cell too many, or with spaces one too few, puts numbers under the wrong names."""
    expected = max(len(names), width) if names or separator == SPACE else widths[rows].max(initial=0)
    wrong = (widths[rows] > expected) | ((widths[rows] < width) & (separator == SPACE))
    if wrong.any():
        row = rows[wrong.argmax()]
        raise ValueError(
            f"Line {cells.lines[row]} has {widths[row]} cells where {expected} are expected, so its columns are "
            "unclear. Mend the line, or check --sep and --decimal."
        )
