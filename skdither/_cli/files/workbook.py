"""One sheet of a workbook as text, since it has the same titles, headers and summaries as a table saved from it."""

import csv
import io
import re
import zipfile
from typing import IO, Any

import numpy as np
import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from skdither._cli.files.sheet import listed
from skdither._types import Array

Filled = dict[tuple[int, int], Any]
"""The cells that hold anything, by row and column from 1. The rectangle around them may be a million times larger."""
_FAR_ROWS, _FAR_COLUMNS = 1000, 100


def filled_cells(file: IO[bytes]) -> dict[str, Filled]:
    """For each sheet. A formula gives its saved value, or itself in a sheet that was never calculated."""
    saved, typed = (openpyxl.load_workbook(file, read_only=True, data_only=each) for each in (True, False))
    sheets = {}
    for sheet in saved.worksheets:
        # In the mode that spares memory, openpyxl does not report merged cells.
        source = zipfile.ZipFile(file).read(sheet._worksheet_path)
        cells = sheets[sheet.title] = _filled(sheet)
        if re.search(rb"<(\w+:)?f[ >]", source) and not re.search(rb"(f>|<(\w+:)?f [^>]*/>)<(\w+:)?v>[^<]", source):
            cells |= _filled(typed[sheet.title])
        last_row = max((row for row, _ in cells), default=0)
        for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source):
            column, top, _, bottom = range_boundaries(span.decode())
            if (top, column) in cells:
                cells |= {(row, column): cells[top, column] for row in range(top, min(bottom, last_row) + 1)}
    return sheets


def _filled(sheet: Any) -> Filled:
    sheet.reset_dimensions()
    cells = (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)
    return {(cell.row, cell.column): "#N/A" if cell.data_type == "e" else cell.value for cell in cells}


def as_text(sheets: dict[str, Filled], wanted: str | None, notes: list[str]) -> str:
    """The sheet of that name, or whose name has that number, or in that place; by default the fullest."""
    names, choices = list(sheets), listed("sheet", map(repr, sheets), 30)
    known = {str(number): name for number, name in enumerate(names, 1)}
    known |= {match[1]: name for name in names[::-1] if (match := re.fullmatch(r"\D*0*(\d+)", name))}
    known |= {name.casefold(): name for name in names}
    if wanted is not None and wanted.casefold() not in known:
        raise ValueError(f"--sheet {wanted!r} is not in the workbook, which has {choices}.")
    name = max(names, key=lambda each: len(sheets[each])) if wanted is None else known[wanted.casefold()]
    others = f", the largest of {choices}; --sheet chooses another" * (len(names) > 1 and wanted is None)
    notes.append(f"Read sheet {name!r}{others}.")
    if not sheets[name]:
        raise ValueError(f"Sheet {name!r} is empty. The workbook has {choices}.")
    places = np.array(list(sheets[name]))
    near = _in_main_stretch(places[:, 0], _FAR_ROWS) & _in_main_stretch(places[:, 1], _FAR_COLUMNS)
    if far := [f"{get_column_letter(column)}{row}" for row, column in places[~near].tolist()]:
        notes.append(f"Left out {listed('cell', far)}: far from the table.")
    grid = np.full(places[near].max(axis=0), "", dtype=object)
    texts = np.array([" ".join(str(value).split()) for value in sheets[name].values()], dtype=object)
    grid[tuple(places[near].T - 1)] = texts[near]
    csv.writer(text := io.StringIO(), delimiter="\t").writerows(row if any(row) else () for row in grid.tolist())
    return text.getvalue()


def _in_main_stretch(places: Array, longest_gap: int) -> Array:
    used, which = np.unique(places, return_inverse=True)
    stretch = np.cumsum(np.diff(used, prepend=used[0]) > longest_gap)[which]
    return np.asarray(stretch == np.bincount(stretch).argmax())
