"""Tell a text's readings from its titles, header, comments, summaries and cut-off end."""

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from skdither._cli.files.cells import Cells, is_number
from skdither._cli.files.sheet import TextSheet, at_lines
from skdither._cli.files.splitting import NAMES, SINGLE_COLUMN, SPACE, find_separator, split
from skdither._types import Array

# "#N/A" and "#DIV/0!" are a spreadsheet's cells, not comments.
_COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?])')
_SUMMARY = re.compile(
    r"(?<![a-z])(mean|average|avg|median|mode|(sub)?totals?|sum|summe|std|stdev|stddev|sd|deviation|var|variance|"
    r"min|minimum|max|maximum|range|count|rms|mittelwert|moyenne|gesamt)(?![a-z])",
    re.IGNORECASE,
)
_UNIT_ONLY = re.compile(r"|-|[(\[].*[)\]]|[kMmuµμnp]?(s|V|A|m|g|Hz|Pa|W|Ω|K)|°[CF]|%|dBm?|LSB|[Vv]olts?|[Ss]econds?")
_FAILED_READING = re.compile(r"[+-]?(inf(inity)?|∞)|#[A-Z/0]+[!?]|err|ovld?|overload|timeout", re.IGNORECASE)
_MOST_TITLE_ROWS = 40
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
    lines[: max((options.header or 0) - 1, 0)] = [""] * max((options.header or 0) - 1, 0)
    if lines[-1].count('"') % 2:
        notes.append(f"Left out line {len(lines)}: cut short.")
        lines[-1] = ""
    separator = find_separator(lines, options)
    cells = split(lines, separator)

    def leave_out(rows: Array, reason: str) -> None:
        if len(rows):
            notes.append(f"Left out {at_lines(cells.lines[rows])}: {reason}.")

    number, words = cells.is_number(), cells.is_text()
    filled = (cells.texts != "")[cells.codes]
    widths = np.where(filled.any(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1), 0)
    numeric = _numeric_columns(number, words)
    is_data: Any = (number & numeric).any(axis=1) & ~(words & numeric).any(axis=1)
    if not is_data.any():
        raise ValueError(_NO_NUMBERS)
    width = int(np.median(widths[is_data]))
    header, first = _find_header(cells, is_data, numeric, widths, width, options)
    names = _names(cells, header, comments, first, separator, width, options)
    rows = np.flatnonzero(widths > 0)
    leave_out(rows[(rows < first) & (rows != header)], "not part of the table")
    rows = rows[rows >= first]
    if comments:
        notes.append(f"Left out {at_lines(np.array(list(comments)) + 1)}: comments.")
    if header is not None:
        repeated = (cells.codes[rows] == cells.codes[header]).all(axis=1)
        leave_out(rows[repeated], "the header again")
        rows = rows[~repeated]
    if lines[-1].strip() and len(rows) > 2 and _is_cut_short(cells, lines, rows, widths, separator, options):
        leave_out(rows[-1:], "cut short")
        rows = rows[:-1]
    end = _end_of_readings(cells, rows, is_data, numeric, words)
    leave_out(rows[end:], "a summary or footer")
    rows = rows[:end]
    if not len(rows):
        raise ValueError(_NO_NUMBERS)

    if not options.across_rows:
        _check_widths(cells, rows[number[rows].any(axis=1)], widths, names, width, separator)
    n_columns = max(len(names), widths[rows[is_data[rows]]].max(initial=1))
    names = _distinct([*names, *[""] * (n_columns - len(names))])
    named = "" if header is None else f", named on line {cells.lines[header]}"
    between = "" if separator == SINGLE_COLUMN else f" separated by {NAMES.get(separator, repr(separator))}"
    notes.append(f"Read {len(rows):,} rows of {len(names)} column{'s' * (len(names) > 1)}{between}{named}.")
    codes = np.pad(cells.codes[rows], ((0, 0), (0, max(len(names) - cells.codes.shape[1], 0))), mode="edge")
    table = replace(cells, codes=codes[:, : len(names)], lines=cells.lines[rows])
    return TextSheet(names, table, options.decimal, separator == ";", options.skip_unreadable)


def _numeric_columns(number: Array, words: Array) -> Array:
    rows = number.any(axis=1)
    return (number[rows].sum(axis=0) >= words[rows].sum(axis=0)) & number.any(axis=0)


def _find_header(
    cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, options: Namespace
) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of readings."""
    if options.header:
        header = int(np.searchsorted(cells.lines, options.header))
        below = np.flatnonzero(is_data[header + 1 :])
        return header if widths[header] else None, header + 1 + int(below[0] if len(below) else 0)
    first = int(is_data.argmax())
    if options.header == 0:
        return None, first
    first = _past_settings(cells, is_data, numeric, widths, width, first)
    _refuse_numbers_that_may_be_names(cells, np.flatnonzero(is_data[first:])[:200] + first, width)
    number = cells.is_number()[:first]
    above = [int(row) for row in np.flatnonzero(cells.is_text()[:first].any(axis=1))]
    while above:
        under_header = len(above) > 1 and widths[above[-2]] >= width and not number[above[-2]].any()
        if _is_spoilt_reading(cells, above[-1], np.flatnonzero(is_data)[:1000], numeric, under_header):
            first = above.pop()
        elif under_header and width > 1 and all(map(_UNIT_ONLY.fullmatch, cells.row(above[-1]))):
            above.pop()
        else:
            break
    while above and re.fullmatch(r"[-=_+| ]+", "".join(cells.row(above[-1]))):
        above.pop()
    if not above or (widths[above[-1]] == 1 < width):
        return None, first
    header = above[-1]
    if widths[header] < width or (widths[header] > width and number[header].any() and not options.across_rows):
        raise ValueError(
            f"Line {cells.lines[header]} has {widths[header]} cells but the rows below it have {width}. "
            "If it is a title, give --header 0; otherwise check --sep and --decimal."
        )
    return header, first


def _is_spoilt_reading(cells: Cells, row: int, data: Array, numeric: Array, under_header: bool) -> bool:
    """Whether a row above the first good one is no header, but a reading that is missing or unreadable."""
    for column, text in enumerate(cells.row(row)):
        below = cells.texts[cells.codes[data, column]]
        if not numeric[column]:
            same_date_form = text[:1].isdigit() and re.sub(r"\d", "0", text) == re.sub(r"\d", "0", below[0])
            if text and (text in below or same_date_form):
                return True
        elif (under_header or text.startswith("#")) and (
            _FAILED_READING.fullmatch(text) or is_number(text) or set(text.split()) & set(below)
        ):
            return True
    return False


def _past_settings(cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, first: int) -> int:
    """Skip lines such as "rate,50" that look like readings but have a header below them."""
    words = cells.is_text()[: first + _MOST_TITLE_ROWS]
    for row in range(first + 1, len(words)):
        if widths[row] >= width and words[row, :width].all() and is_data[row:].sum() > is_data[:row].sum():
            earlier = np.flatnonzero(is_data[:row])
            keys = cells.codes[earlier, 0]
            is_setting = ~numeric[0] & (len(set(keys)) == len(keys)) & ~np.isin(keys, cells.codes[row:, 0])
            repeats_header = (cells.codes[:first] == cells.codes[row]).all(axis=1).any()
            if (is_setting | (widths[earlier] < width)).all() and not repeats_header:
                return row + int(is_data[row:].argmax())
    return first


def _refuse_numbers_that_may_be_names(cells: Cells, rows: Array, width: int) -> None:
    """pandas names unnamed columns 0, 1, 2, and a channel may be called 5V."""
    top = [text for text in cells.row(rows[0])[:width] if text]
    values = np.fmin(cells.with_point, cells.with_comma)[cells.codes[rows, width - 1]]
    counting = top == [str(index) for index in range(len(top))] and len(rows) > 2
    apart = (
        not np.fmin.reduce(values[1:], initial=np.inf) - 1
        <= values[0]
        <= np.fmax.reduce(values[1:], initial=-np.inf) + 1
    )
    if counting and (apart or (len(top) > 2 and not (values[1:] == values[0]).any())):
        raise ValueError(
            f"Line {cells.lines[rows[0]]} may be readings or the columns' names. "
            f"Give --header {cells.lines[rows[0]]} for names, or --header 0 for readings."
        )


def _names(
    cells: Cells,
    header: int | None,
    comments: dict[int, str],
    first: int,
    separator: str,
    width: int,
    options: Namespace,
) -> list[str]:
    """From the header, or from a comment just above the readings, which is where NumPy writes them."""
    if header is not None:
        names = cells.row(header)
        return [" ".join(name.split()) for name in names[: max(index + 1 for index, name in enumerate(names) if name)]]
    index = (options.header or int(cells.lines[first]) - 1) - 1
    if index in comments and options.header != 0 and (width > 1 or options.header):
        names = split([comments[index].strip().removeprefix("#").strip()], separator).row(0)
        if len(names) == width:
            del comments[index]
            return [names[0] or "#", *names[1:]]
    return []


def _distinct(names: list[str]) -> list[str]:
    """Unnamed columns go by their number, and repeated names get it added."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        name = name or str(number)
        while name in seen:
            name = f"{name} ({number})"
        seen[name] = None
    return list(seen)


def _is_cut_short(
    cells: Cells, lines: list[str], rows: Array, widths: Array, separator: str, options: Namespace
) -> bool:
    """Whether a last line without a line end has fewer cells than the rows above, or a shorter last cell."""
    last, before = rows[-1], rows[:-1][-1000:]
    if cells.is_text()[last, 0] and _SUMMARY.search(cells.row(last)[0]):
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


def _end_of_readings(cells: Cells, rows: Array, is_data: Array, numeric: Array, words: Array) -> int:
    """How many of ``rows`` are left once those at the foot that are not readings are dropped."""
    values = np.fmin(cells.with_point, cells.with_comma)

    def is_footer(end: int) -> bool:
        row, above = rows[end], rows[:end]
        for column in np.flatnonzero(words[row]):
            # A label such as "mode 2" is no summary if the readings above have its like.
            text, topmost = cells.texts[cells.codes[[row, rows[0]], column]]
            is_new = not _SUMMARY.search(topmost) and _SUMMARY.search(text)
            if is_new and cells.codes[row, column] not in cells.codes[above, column]:
                return True
        if not is_data[row]:
            # A row with its other cells in order is a reading that cannot be read, which is for the user to judge.
            return words[row, 0] or not (np.isfinite(values[cells.codes[row]]) & numeric).any()
        return end >= 5 and any(_sums_up(values, cells, above, row, column) for column in np.flatnonzero(numeric)[:20])

    end = len(rows)
    while end > 0 and is_footer(end - 1):
        end -= 1
    return end


def _sums_up(values: Array, cells: Cells, above: Array, row: int, column: int) -> bool:
    """Whether a cell without a label is the sum of its column, or its mean to more digits than any reading has."""
    value, codes = values[cells.codes[row, column]], cells.codes[above, column]
    readings = values[codes][np.isfinite(values[codes])]
    if np.isnan(value) or len(readings) < 5 or value in readings:
        return False
    longer = len(cells.row(row)[column]) > max(map(len, cells.texts[np.unique(codes)]))
    is_mean = longer and abs(value - readings.mean()) < 0.01 * readings.std()
    return bool(is_mean or (np.isclose(value, readings.sum(), rtol=1e-9) and abs(value) > 2 * np.abs(readings).max()))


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
