"""Find where a table starts, and what its columns are called."""

import re
from argparse import Namespace

import numpy as np

from skdither._cli.files.cells import Cells, is_number
from skdither._cli.files.splitting import SPACE, split
from skdither._types import Array

_UNIT_ONLY = re.compile(r"|-|[(\[].*[)\]]|[kMmuµμnp]?(s|V|A|m|g|Hz|Pa|W|Ω|K)|°[CF]|%|dBm?|LSB|[Vv]olts?|[Ss]econds?")
FAILED_READING = re.compile(
    r"[+-]?(inf(inity)?|∞)|#[A-Z/0]+[!?]|err|ovld?|ovf|(over|under) ?(load|range|flow)?|timeout", re.IGNORECASE
)
_MOST_TITLE_ROWS = 40


def find_header(
    cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, separator: str, options: Namespace
) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of readings."""
    if options.header:
        header = int(np.searchsorted(cells.lines, options.header))
        below = np.flatnonzero(is_data[header + 1 :])
        return header if widths[header] else None, header + 1 + int(below[0] if len(below) else 0)
    first = int(is_data.argmax())
    first = _past_settings(cells, is_data, numeric, widths, width, first)
    if options.header == 0:
        return None, first
    _refuse_numbers_that_may_be_names(cells, np.flatnonzero(is_data[first:])[:200] + first, width)
    number = cells.is_number[:first]
    above = [int(row) for row in np.flatnonzero(cells.is_text[:first].any(axis=1))]
    while above:
        under_header = len(above) > 1 and widths[above[-2]] >= width and not number[above[-2]].any()
        if _is_spoilt_reading(cells, above[-1], np.flatnonzero(is_data)[:1000], numeric, under_header):
            first = above.pop()
        elif under_header and width > 1 and all(map(_UNIT_ONLY.fullmatch, cells.row(above[-1]))):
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
            FAILED_READING.fullmatch(text) or is_number(text) or set(text.split()) & set(below)
        ):
            return True
    return False


def _past_settings(cells: Cells, is_data: Array, numeric: Array, widths: Array, width: int, first: int) -> int:
    """Skip lines such as "rate,50" that look like readings but have a header below them."""
    words = cells.is_text[: first + _MOST_TITLE_ROWS]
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
    """pandas names unnamed columns 0, 1, 2, which would pass for a row of readings."""
    top = [text for text in cells.row(rows[0])[:width] if text]
    values = cells.with_either[cells.codes[rows, width - 1]]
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


def column_names(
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
        return [
            re.sub(r"[ \t\n]+", " ", name)
            for name in names[: max(index + 1 for index, name in enumerate(names) if name)]
        ]
    index = (options.header or int(cells.lines[first]) - 1) - 1
    if index in comments and options.header != 0 and (width > 1 or options.header):
        names = split([comments[index].strip().removeprefix("#").strip()], separator).row(0)
        if len(names) == width:
            del comments[index]
            return [names[0] or "#", *names[1:]]
    return []


def distinct_names(names: list[str]) -> list[str]:
    """Unnamed columns go by their number, and repeated names get it added."""
    seen: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        name = name or str(number)
        while name in seen:
            name = f"{name} ({number})"
        seen[name] = None
    return list(seen)
