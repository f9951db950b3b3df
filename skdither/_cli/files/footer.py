"""Find where a table's readings end: before summaries, and before a line that was cut short."""

import re

import numpy as np

from skdither._cli.files.cells import Cells
from skdither._cli.files.splitting import SPACE
from skdither._types import Array

SUMMARY = re.compile(
    r"(?<![a-z])(mean|average|avg|median|mode|(sub)?totals?|sum|summe|std|stdev|stddev|sd|deviation|var|variance|"
    r"min|minimum|max|maximum|range|count|rms|mittelwert|moyenne|gesamt)(?![a-z])",
    re.IGNORECASE,
)


def is_cut_short(cells: Cells, lines: list[str], rows: Array, widths: Array, separator: str, ragged: bool) -> bool:
    """Whether a last line without a line end has fewer cells than the rows above, or a shorter last cell."""
    last, before = rows[-1], rows[:-1][-1000:]
    if cells.is_text[last, 0] and SUMMARY.search(cells.row(last)[0]):
        return False
    if not ragged and widths[last] < widths[before].min():
        has_fewer = lines[-1].count(separator) < lines[cells.lines[before[-1]] - 1].count(separator)
        return separator == SPACE or has_fewer or not lines[-1].endswith(separator)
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
        readings = [each for each in above if is_data[each] and not SUMMARY.search(" ".join(cells.row(each)))]
        found = extreme.reduce(values[cells.codes[readings][:, numeric]], axis=0, initial=np.nan)
        return not (found == values[cells.codes[row, numeric]]).any()

    def is_footer(end: int) -> bool:
        row, above = rows[end], rows[:end]
        for column in np.flatnonzero(words[row]):
            # A label such as "mode 2" is no summary if the readings above have its like.
            text, topmost = cells.texts[cells.codes[[row, rows[0]], column]]
            is_new = not SUMMARY.search(topmost) and cells.codes[row, column] not in cells.codes[above, column]
            if SUMMARY.search(text) and is_new and not is_a_name(text, row, above):
                return True
        if not is_data[row]:
            # A row with its other cells in order is a reading that cannot be read, which is for the user to judge.
            return words[row, 0] or not (np.isfinite(values[cells.codes[row]]) & numeric).any()
        return end >= 5 and any(is_total(cells.codes[rows[: end + 1], each]) for each in np.flatnonzero(numeric)[:20])

    def is_total(codes: Array) -> bool:
        return sums_up(values[codes], len(cells.texts[codes[-1]]) > max(map(len, cells.texts[np.unique(codes[:-1])])))

    end = len(rows)
    while end > 0 and is_footer(end - 1):
        end -= 1
    return end


def sums_up(column: Array, has_more_digits: bool) -> bool:
    """Whether the last cell is the sum of the others, or their mean to more digits than any of them has."""
    value = column[-1]
    if np.isnan(value) or value in column[:-1]:
        return False
    readings = column[:-1][np.isfinite(column[:-1])]
    if len(readings) < 5:
        return False
    is_mean = has_more_digits and abs(value - readings.mean()) < 0.01 * readings.std()
    return bool(is_mean or (np.isclose(value, readings.sum(), rtol=1e-9) and abs(value) > 2 * np.abs(readings).max()))
