"""One sheet of a workbook. It has the same titles, headers and summaries as a table in a text, but typed cells."""

import re
import zipfile
from argparse import Namespace
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import IO, Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.utils.datetime import to_excel

from skdither._cli.cells import UNSAVED_FORMULA, Cells
from skdither._cli.layout import find_layout
from skdither._cli.messages import listed
from skdither._cli.opening import guarded
from skdither._cli.sheet import Sheet, Writing
from skdither._cli.text import FEWEST_GAPS, UNFOLDED, read_text
from skdither._types import Array

Place = tuple[int, int]
"""A cell's row and column, from 1."""
Filled = dict[Place, Any]
"""The cells that hold anything. The rectangle around them may be a million times larger."""
_FAR_ROWS, _FAR_COLUMNS = 1000, 100
"""A stray cell beyond so long a gap is left out, or the rectangle around the table would be huge."""
_FORMULA = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+\d+)"[^>]*>\s*<(?:\w+:)?f\b')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


class _Duration(timedelta):
    """It is shown as a spreadsheet shows it, with hours that go past 24."""

    def __str__(self) -> str:
        hours, rest = divmod(self, timedelta(hours=1))
        return f"{hours:02d}{str(rest)[1:]}"


def read_workbook(file: IO[bytes], options: Namespace, notes: list[str]) -> Sheet:
    book = guarded("workbook", openpyxl.load_workbook, file, read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    choices = listed("sheet", map(repr, titles), 30)
    wanted = titles if options.sheet is None else [_title(options.sheet, titles, choices)]
    sheets = {title: guarded("workbook", _cells, book[title], file) for title in wanted}

    title = max(sheets, key=lambda each: len(sheets[each][0]))
    others = f", the largest of {choices}; --sheet chooses another" if len(sheets) > 1 else ""
    notes.append(f"Read sheet {title!r}{others}.")
    filled, repeats = sheets[title]
    if not filled:
        raise ValueError(f"Sheet {title!r} is empty. The workbook has {choices}.")
    grid = _as_grid(filled if options.pattern else filled | repeats, notes)
    cells = Cells.of(grid)
    is_one_long_row = np.count_nonzero(cells.widths > 1) == 1 and cells.is_number[-1].sum() > FEWEST_GAPS
    if is_one_long_row and not options.across_rows and not options.header:
        notes.append(UNFOLDED)
        column = grid[-1, cells.is_number[-1].argmax() :, None]
        return Sheet(pd.DataFrame(column, columns=[""]), Writing(options.decimal, options.skip_unreadable))
    is_pasted = not cells.is_number.any() and UNSAVED_FORMULA not in cells.texts
    if options.pattern is not None or is_pasted:
        lines = ("\t".join(row).rstrip() + "\n" for row in cells.texts[cells.codes])
        return read_text("".join(lines), options, notes)
    sheet = _as_sheet(grid, cells, options, notes)
    sheet.repeats = [(line, column - 1) for line, column in repeats]
    return sheet


def _as_sheet(grid: Array, cells: Cells, options: Namespace, notes: list[str]) -> Sheet:
    lines = np.arange(len(grid)) + 1
    is_comment = np.array([text.startswith("# ") for text in cells.texts])[cells.codes[:, 0]] & (cells.widths == 1)
    cells = replace(cells, codes=np.where(is_comment[:, None], -1, cells.codes))
    layout = find_layout(cells, lines, options, is_spaced=False, may_be_cut=False)
    layout.left_out["comments"] += lines[is_comment].tolist()
    rows = layout.rows
    frame = pd.DataFrame(grid[rows, : len(layout.names)], columns=layout.names, dtype=object)
    frame.iloc[:, layout.beside[layout.beside < len(layout.names)]] = None
    writing = Writing(options.decimal, options.skip_unreadable, cells.usual_mark(rows))
    readings = replace(cells, codes=cells.codes[rows], n_written=cells.n_written[rows])
    return layout.finish(Sheet(frame, writing, lines[rows]), np.arange(len(rows)), readings, notes)


def _title(wanted: str, titles: list[str], choices: str) -> str:
    """Of the sheet of that name, or whose name has that number, or in that place."""
    known = {str(number): title for number, title in enumerate(titles, 1)}
    for title in reversed(titles):
        numbered = re.fullmatch(r"\D*0*(\d+)", title)
        if numbered:
            known[numbered[1]] = title
    known |= {title.casefold(): title for title in titles}
    if wanted.casefold() not in known:
        raise ValueError(f"--sheet {wanted!r} is not in the workbook, which has {choices}.")
    return known[wanted.casefold()]


def _cells(sheet: Any, file: IO[bytes]) -> tuple[Filled, Filled]:
    """A sheet's own cells, and the repeats of each merged cell in the further rows that it spans."""
    sheet.reset_dimensions()
    filled = (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)
    cells = {(cell.row, cell.column): _value(cell, sheet.parent.epoch) for cell in filled}

    # In the mode that spares memory and gives values, openpyxl reports neither formulas nor merged cells.
    archive = zipfile.ZipFile(file)
    source = archive.read(sheet._worksheet_path)
    formulas = [coordinate_to_tuple(address.decode()) for address in _FORMULA.findall(source)]
    # A program that cannot calculate saves no value; or it saves 0, and asks the spreadsheet to calculate.
    asks = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    calculated = {column for row, column in formulas if cells.get((row, column)) not in (None, 0 if asks else None)}
    cells |= {(row, column): UNSAVED_FORMULA for row, column in formulas if column not in calculated}

    last_row = max((row for row, _ in cells), default=0)
    repeats: Filled = {}
    for span in _MERGED.findall(source):
        column, top, _, bottom = range_boundaries(span.decode())
        if (top, column) in cells:
            repeats |= {(row, column): cells[top, column] for row in range(top + 1, min(bottom, last_row) + 1)}
    return cells, repeats


def _value(cell: Any, epoch: datetime) -> Any:
    value = cell.value
    if cell.data_type == "e":
        return "#N/A"
    if isinstance(value, str | bool):
        return " ".join(str(value).split())
    # From 24 hours on, a time comes as one of the calendar's first days.
    if isinstance(value, datetime) and value.year <= epoch.year + 1 and "y" not in cell.number_format.lower():
        value = timedelta(milliseconds=round(86_400_000 * to_excel(value, epoch)))
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    return _Duration(value.days, value.seconds, value.microseconds) if isinstance(value, timedelta) else value


def _as_grid(cells: Filled, notes: list[str]) -> Array:
    places = np.array(list(cells))
    near = _in_main_stretch(places[:, 0], _FAR_ROWS) & _in_main_stretch(places[:, 1], _FAR_COLUMNS)
    far = [f"{get_column_letter(column)}{row}" for row, column in places[~near].tolist()]
    if far:
        notes.append(f"Left out {listed('cell', far)}: far from the table.")
    grid = np.full(places[near].max(axis=0), None, dtype=object)
    grid[tuple(places[near].T - 1)] = np.array(list(cells.values()), dtype=object)[near]
    return grid


def _in_main_stretch(places: Array, longest_gap: int) -> Array:
    used, which = np.unique(places, return_inverse=True)
    stretch = np.cumsum(np.diff(used, prepend=used[0]) > longest_gap)[which]
    return np.asarray(stretch == np.bincount(stretch).argmax())
