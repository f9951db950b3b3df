"""Tell a text's readings from its titles, header, comments, summaries and cut-off end."""

import re
from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np

from skdither._cli.errors import UnknownFormError
from skdither._cli.files.cells import Cells, why_not_numbers
from skdither._cli.files.footer import SUMMARY, end_of_readings, is_cut_short
from skdither._cli.files.header import FAILED_READING, column_names, commented_names, distinct_names, find_header
from skdither._cli.files.sheet import TextSheet, at_lines, counted, listed
from skdither._cli.files.spaces import names_within
from skdither._cli.files.splitting import NAMES, SINGLE_COLUMN, SPACE, find_separator, split
from skdither._types import Array

# "#N/A" and "#DIV/0!" are a spreadsheet's cells, and a "#" by itself names the column that numbers the rows.
_COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?]|"?[,;]|"\s)')
_MESSAGE = re.compile(r"^(?![\dA-F]+$)(?s:.*)[^\W\d]{3}")
_NO_NUMBERS = "The file has no column of numbers."


class NotATableError(UnknownFormError):
    """The text is no table, rather than an ambiguous one, so it may be a log."""


@dataclass(frozen=True)
class Table:
    sheet: TextSheet
    separator: str
    has_header: bool
    left_out: list[tuple[Array, str]]
    """Lines, and the reason."""
    form: str

    def notes(self, n_rows: int) -> list[str]:
        size = f"{counted(n_rows, 'row')} of {counted(len(self.sheet.names), 'column')}"
        left_out = [f"Left out {at_lines(lines)}: {reason}." for lines, reason in self.left_out if len(lines)]
        return [*left_out, f"Read {size}{self.form}."]


def find_table(lines: list[str], options: Namespace) -> Table:
    """This blanks the ``lines`` that it leaves out."""
    if options.header is not None and not 0 <= options.header <= len(lines):
        raise ValueError(f"--header must be a line from 1 to {len(lines)}, or 0 for none; got {options.header}.")
    comments = {index: line for index, line in enumerate(lines) if "#" in line and _COMMENT.match(line)}
    for index in comments:
        lines[index] = ""
    n_above = max((options.header or 0) - 1, 0)
    left_out = [(1 + np.flatnonzero([bool(line.strip()) for line in lines[:n_above]]), "above the header")]
    lines[:n_above] = [""] * n_above
    if lines[-1].count('"') % 2 and not lines[-1].endswith('"'):
        left_out.append((np.array([len(lines)]), "cut short"))
        lines[-1] = ""
    separator = find_separator(lines, options)
    cells, beside = _without_side_table(split(lines, separator))

    def leave_out(rows: Array, unwanted: Array, reason: str) -> Array:
        left_out.append((cells.lines[rows[unwanted]], reason))
        return np.delete(rows, unwanted)

    number, words, widths = cells.is_number, cells.is_text, _widths(cells.is_filled)
    is_setting = _settings(number, words)
    counted = number.any(axis=1) & ~is_setting
    numeric = (number[counted].sum(axis=0) >= words[counted].sum(axis=0)) & number[counted].any(axis=0)
    is_data = (number & numeric).any(axis=1) & ~(words & numeric).any(axis=1) & ~is_setting
    if not is_data.any():
        raise NotATableError(_NO_NUMBERS + why_not_numbers(cells.texts[cells.codes[-200:].ravel()]))
    width = int(np.median(widths[is_data]))
    found = find_header(cells, is_data, numeric, widths, width, separator, options)
    header, first = found.row, found.first
    names = [] if header is None else column_names(cells, header)
    if found.skips_first_column:
        names.insert(0, "")
    if header is None and (options.header or (options.header is None and width > 1)):
        names = commented_names(comments, (options.header or cells.lines[first] - 1) - 1, separator, width)
    rows = np.flatnonzero((widths > 0) & (np.arange(len(widths)) != header))
    rows = leave_out(rows, rows < first, "not part of the table")
    left_out.append((np.array(list(comments), int) + 1, "comments"))
    if header is not None:
        rows = leave_out(rows, (cells.codes[rows] == cells.codes[header]).all(axis=1), "the header again")
    if lines[-1].strip() and len(rows) > 2 and is_cut_short(cells, lines, rows, widths, separator, options.across_rows):
        rows = leave_out(rows, rows == rows[-1], "cut short")
    rows = leave_out(rows, np.arange(end_of_readings(cells, rows, is_data, numeric), len(rows)), "a summary or footer")
    is_banner = is_setting[rows] | _banners(cells, rows, numeric & (2 * number[rows].sum(axis=0) > len(rows)))
    if not len(rows := leave_out(rows, is_banner, "not part of the table")):
        raise NotATableError(_NO_NUMBERS)

    if not options.across_rows:
        _check_widths(cells, rows[number[rows].any(axis=1)], names, width, separator)
    n_columns = max(len(names), widths[rows[is_data[rows]]].max(initial=1))
    if not names and separator == SPACE:
        names = _spread_over(names_within(lines[cells.lines[rows[0]] - 1]), numeric[:n_columns])
    names = distinct_names([*names, *[""] * (n_columns - len(names))])
    form = "" if separator == SINGLE_COLUMN else f" separated by {NAMES.get(separator, repr(separator))}"
    form += "" if header is None else f", named on line {cells.lines[header]}"
    form += ", which has no name for the first" if found.skips_first_column else ""
    form += f". Left out the summary or settings in {listed('column', map(str, beside + 1))}" * bool(len(beside))
    codes = np.pad(cells.codes[rows], ((0, 0), (0, max(len(names) - cells.codes.shape[1], 0))), mode="edge")
    table = replace(cells, codes=codes[:, : len(names)], lines=cells.lines[rows])
    sheet = TextSheet(names, table, options.decimal, options.skip_unreadable, separator)
    other_rows = (distinct_names(column_names(cells, row))[: len(names)] for row in found.others)
    sheet.other_names = {name: column for row in other_rows for column, name in enumerate(row)}
    return Table(sheet, separator, header is not None, left_out, form)


def _spread_over(names: list[str], numeric: Array) -> list[str]:
    """Give the names to the columns of numbers, if there is one for each."""
    spread = np.full(len(numeric), "", dtype=object)
    if len(names) == numeric.sum():
        spread[numeric] = names
    return list(spread)


def _widths(filled: Array) -> Array:
    return np.where(filled.any(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1), 0)


def _without_side_table(cells: Cells) -> tuple[Cells, Array]:
    """Blank out a few numbers beside the readings, each after a key of its own. Also gives their columns."""
    filled, n_numbers = cells.is_filled, cells.is_number.sum(axis=0)
    on_readings, beside = cells.is_number[:, n_numbers.argmax()], np.zeros(len(n_numbers), dtype=bool)
    for column in np.flatnonzero((cells.is_text[on_readings, :-1] & cells.is_number[on_readings, 1:]).any(axis=0)):
        keyed = cells.is_text[:, column]
        keys = [re.sub(r"\d+", "", text) for text in cells.texts[cells.codes[keyed, column]]]
        # A summary has no number without a key, and no other cell but for a heading.
        unkeyed = on_readings & ~keyed
        own = (filled[unkeyed, column:].sum(axis=0) < 2) & ~cells.is_number[unkeyed, column:].any(axis=0)
        is_apart = not filled[:, column - 1].any() or (column == 0 and len(keys) > 2) or SUMMARY.search(" ".join(keys))
        is_sparse = len(set(keys)) == len(keys) and unkeyed.any()
        beside[column:] |= np.logical_and.accumulate(own) & own[1] & bool(is_apart and is_sparse)
    beside &= filled.any(axis=0)
    if beside.any():
        cells = Cells.of(np.where(beside, "", cells.texts[cells.codes]), cells.lines)
    return cells, np.flatnonzero(beside)


def _settings(number: Array, words: Array) -> Array:
    """Lines such as "Samples, 10" in a block that ends with a line of words, where the readings start with no word."""
    keyed = words[:, 0] & ((~words[:, 0] & number.any(axis=1)).sum() > 1)
    block, ends = np.cumsum(~keyed & (number | words).any(axis=1)), np.flatnonzero(keyed & ~number.any(axis=1))
    last = np.full(block[-1] + 1, -1)
    last[block[ends]] = ends
    return keyed & (np.arange(len(keyed)) < last[block])


def _banners(cells: Cells, rows: Array, numeric: Array) -> Array:
    """Rows with a message where the first number should be. A word for a failed reading is for the user to judge."""
    column = numeric.argmax()
    codes = cells.codes[rows, column]
    suspects = [each for each in np.unique(codes[cells.is_text[rows, column]]) if _MESSAGE.search(cells.texts[each])]
    messages = [each for each in suspects if not FAILED_READING.fullmatch(cells.texts[each])]
    # With other numbers in order, it is a row of readings after all.
    others = cells.is_number[rows][:, numeric].sum(axis=1)
    return np.isin(codes, messages) & (others < max(numeric.sum() - 1, 1)) & numeric.any()


def _check_widths(cells: Cells, rows: Array, names: list[str], width: int, separator: str) -> None:
    """A cell too many, or with spaces one too few, puts numbers under the wrong names."""
    # A remark beyond an empty column has moved nothing.
    used = cells.is_filled[rows].any(axis=0) | (np.arange(cells.codes.shape[1]) < max(len(names), width))
    widths = _widths(cells.is_filled & np.logical_and.accumulate(used))
    expected = max(len(names), width) if names or separator == SPACE else widths[rows].max(initial=0)
    wrong = (widths[rows] > expected) | ((widths[rows] < width) & (separator == SPACE))
    if wrong.any():
        row = rows[wrong.argmax()]
        fault = f"Line {cells.lines[row]} has {widths[row]} cells where {expected} are expected."
        kind = UnknownFormError if names and separator != SPACE else NotATableError
        raise kind(f"{fault} Mend the line, or check --sep and --decimal.")
