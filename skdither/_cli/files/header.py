"""Find where a table starts, and what its columns are called."""

import re
from argparse import Namespace

import numpy as np

from skdither._cli.files.cells import Cells, is_number
from skdither._cli.files.splitting import SPACE, split
from skdither._types import Array

_UNIT_ONLY = re.compile(
    r"|-+|[(\[].*[)\]]|[kMmuµμnpch]?([sVAmgWΩKNS]|Hz|Pa|bar|[Oo]hms?)(/\S+)?|[°%].*|dB\w?|LSB|[CF]|TS|RN|Smp|Avg|UTC|"
    r"(?i:(milli)?volts?|sec(ond)?s?|min|deg ?\w*|celsius|metres|pp[mb]|rpm|psi|lux|units?|float|hh?:mm.*|.*-mm-.*)"
)
FAILED_READING = re.compile(
    r"[+-]?(inf(inity)?|∞)|#[A-Z/0]+[!?]|err|ovld?|ovf|(over|under) ?(load|range|flow)?|timeout", re.IGNORECASE
)
_MOST_TITLE_ROWS = 200


def find_header(
    cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, separator: str, options: Namespace
) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of readings."""
    if options.header:
        header = int(np.searchsorted(cells.lines, options.header))
        below = np.flatnonzero(is_data[header + 1 :])
        return header if widths[header] else None, header + 1 + int(below[0] if len(below) else 0)
    first = _past_settings(cells, is_data, numeric, widths, width, int(is_data.argmax()))
    if options.header == 0:
        return None, first
    _refuse_numbers_that_may_be_names(cells, np.flatnonzero(is_data[first:])[:200] + first, width)
    number = cells.is_number[:first]
    above = [int(row) for row in np.flatnonzero(cells.is_text[:first].any(axis=1))]
    while above:
        names = [row for row in above[-4:-1] if widths[row] >= width and not number[row].any()]
        is_unit = [bool(_UNIT_ONLY.fullmatch(text)) for text in cells.row(above[-1])[:width]]
        under_header = len(above) > 1 and above[-2] in names
        if _is_spoilt_reading(cells, above[-1], np.flatnonzero(is_data)[:1000], numeric, under_header):
            first = above.pop()
        elif names and 2 * sum(is_unit) > width - (width > 2) and (width > 1 or cells.row(above[-1])[0][0] in "(["):
            above.pop()
        else:
            break
    while above and re.fullmatch(r"[-=_+|: ]+", "".join(cells.row(above[-1]))):
        above.pop()
    # Any sentence splits at spaces, so there only an exact count of words makes a header.
    if not above or widths[above[-1]] == 1 < width or (separator == SPACE and widths[above[-1]] != width):
        return None, first
    header = above[-1]
    if widths[header] < width or (widths[header] > width and number[header].any() and not options.across_rows):
        fault = f"Line {cells.lines[header]} has {widths[header]} cells but the rows below it have {width}."
        raise ValueError(f"{fault} If it is a title, give --header 0; otherwise check --sep and --decimal.")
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
            FAILED_READING.fullmatch(text) or is_number(text) or set(text.split()) & set(below)
        ):
            return True
    return False


def _past_settings(cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, first: int) -> int:
    """Skip lines such as "rate,50" that look like readings but have a header below them."""
    words, start = cells.is_text[: first + _MOST_TITLE_ROWS], first
    # Keys such as times differ from row to row only in their digits.
    keys = np.array([re.sub(r"\d+", "0", text) for text in cells.texts[cells.codes[: len(words) + 1000, 0]]])
    has_unit = (cells.units != "")[cells.codes].any(axis=1)
    unlike = (widths < width) | (has_unit & (has_unit[is_data].mean() < 0.5))
    for row in np.flatnonzero(words[:, :width].all(axis=1) & (np.arange(len(words)) > first)):
        earlier, later = np.flatnonzero(is_data[:row]), row + np.flatnonzero(is_data[row : len(keys)])
        is_setting = ~numeric[0] & (len(set(keys[earlier])) == len(earlier)) & ~np.isin(keys[earlier], keys[later])
        is_table = len(later) > len(earlier) or (len(later) > 1 and keys[later[0]].startswith("0"))
        repeats_header = (cells.codes[:first] == cells.codes[row]).all(axis=1).any()
        if is_table and (is_setting | unlike[earlier]).all() and not repeats_header:
            start = int(later[0])
    return start


def _refuse_numbers_that_may_be_names(cells: Cells, rows: Array, width: int) -> None:
    """pandas names unnamed columns 0, 1, 2, which would pass for a row of readings."""
    top = [text for text in cells.row(rows[0])[:width] if text]
    values = cells.with_either[cells.codes[rows, width - 1]]
    counting = top == [str(index) for index in range(len(top))] and len(rows) > 2
    low, high = np.fmin.reduce(values[1:], initial=np.inf), np.fmax.reduce(values[1:], initial=-np.inf)
    apart = not low - 1 <= values[0] <= high + 1
    if counting and (apart or (len(top) > 2 and not (values[1:] == values[0]).any())):
        line = cells.lines[rows[0]]
        raise ValueError(f"Line {line} may be readings or names. Give --header {line} for names, or else --header 0.")


def column_names(cells: Cells, header: int) -> list[str]:
    names = [re.sub(r"[ \t\n]+", " ", name) for name in cells.row(header)]
    return names[: max(index + 1 for index, name in enumerate(names) if name)]


def commented_names(comments: dict[int, str], index: int, separator: str, width: int) -> list[str]:
    """From the comment at ``index``, as NumPy writes them, or from one above a row of units. That one is removed."""
    if index not in comments:
        return []
    names = split([re.sub(r'^\s*("?)# *', r"\1", comments[index]).rstrip()], separator).row(0)
    names = names[1:] if len(names) > width and not names[0] else names
    if all(map(_UNIT_ONLY.fullmatch, names)) and (above := commented_names(comments, index - 1, separator, width)):
        return above
    if len(names) != width:
        return []
    del comments[index]
    return [names[0] or "#", *names[1:]]


def distinct_names(names: list[str]) -> list[str]:
    """Unnamed columns go by their number, and repeated names get it added."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        name = name or str(number)
        while name in seen:
            name = f"{name} ({number})"
        seen[name] = None
    return list(seen)
