"""Find where a table's readings end: before summaries, and before a line that was cut short."""

import re
from argparse import Namespace

import numpy as np

from skdither._cli.files.cells import Cells
from skdither._cli.files.splitting import SPACE
from skdither._types import Array

_SUMMARY = re.compile(
    r"(?<![a-z])(mean|average|avg|median|mode|(sub)?totals?|sum|summe|std|stdev|stddev|sd|deviation|var|variance|"
    r"min|minimum|max|maximum|range|count|rms|mittelwert|moyenne|gesamt)(?![a-z])",
    re.IGNORECASE,
)


def is_cut_short(
    cells: Cells, lines: list[str], rows: Array, widths: Array, separator: str, options: Namespace
) -> bool:
    """Whether a last line without a line end has fewer cells than the rows above, or a shorter last cell."""
    last, before = rows[-1], rows[:-1][-1000:]
    if cells.is_text[last, 0] and _SUMMARY.search(cells.row(last)[0]):
        return False
    previous = lines[cells.lines[before[-1]] - 1]
    if not options.across_rows and widths[last] < widths[before].min():
        return (
            separator == SPACE
            or lines[-1].count(separator) < previous.count(separator)
            or not lines[-1].endswith(separator)
        )
    column = widths[last] - 1
    others = [text for text in cells.texts[cells.codes[before, column]] if text]
    text = cells.row(last)[column]
    return bool(others) and len(text) < min(map(len, others)) and not lines[-1].rstrip(" ").endswith(separator)


def end_of_readings(cells: Cells, rows: Array, is_data: Array, numeric: Array) -> int:
    """How many of ``rows`` are left once those at the foot that are not readings are dropped."""
    values, words = cells.with_either, cells.is_text

    def is_a_name(text: str, row: int, above: Array) -> bool:
        """Max and Min are people too, unless their row does hold the greatest or least of a column."""
        extreme = {"max": np.fmax, "min": np.fmin}.get(text.lower())
        if extreme is None or not is_data[row]:
            return False
        readings = [each for each in above if is_data[each] and not _SUMMARY.search(" ".join(cells.row(each)))]
        found = extreme.reduce(values[cells.codes[readings][:, numeric]], axis=0, initial=np.nan)
        return not (found == values[cells.codes[row, numeric]]).any()

    def is_footer(end: int) -> bool:
        row, above = rows[end], rows[:end]
        for column in np.flatnonzero(words[row]):
            # A label such as "mode 2" is no summary if the readings above have its like.
            text, topmost = cells.texts[cells.codes[[row, rows[0]], column]]
            is_new = not _SUMMARY.search(topmost) and _SUMMARY.search(text)
            if (
                is_new
                and cells.codes[row, column] not in cells.codes[above, column]
                and not is_a_name(text, row, above)
            ):
                return True
        if not is_data[row]:
            # A row with its other cells in order is a reading that cannot be read, which is for the user to judge.
            return words[row, 0] or not (np.isfinite(values[cells.codes[row]]) & numeric).any()
        return end >= 5 and any(_sums_up(cells, above, row, column) for column in np.flatnonzero(numeric)[:20])

    end = len(rows)
    while end > 0 and is_footer(end - 1):
        end -= 1
    return end


def _sums_up(cells: Cells, above: Array, row: int, column: int) -> bool:
    """Whether a cell without a label is the sum of its column, or its mean to more digits than any reading has."""
    values = cells.with_either
    value, codes = values[cells.codes[row, column]], cells.codes[above, column]
    readings = values[codes][np.isfinite(values[codes])]
    if np.isnan(value) or len(readings) < 5 or value in readings:
        return False
    longer = len(cells.row(row)[column]) > max(map(len, cells.texts[np.unique(codes)]))
    is_mean = longer and abs(value - readings.mean()) < 0.01 * readings.std()
    return bool(is_mean or (np.isclose(value, readings.sum(), rtol=1e-9) and abs(value) > 2 * np.abs(readings).max()))
