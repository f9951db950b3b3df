"""``--pattern``: each match of a regular expression is a row, and each of its groups a column."""

import re
from argparse import Namespace
from array import array

import numpy as np
import pandas as pd

from skdither._cli.files.cells import Cells, is_cut_short, why_not_numbers
from skdither._cli.files.sheet import Sheet, Writing
from skdither._cli.wording import counted
from skdither._types import Array

_N_LOOKED_AT = 20_000


# What gives each away, and a pattern for some of its readings. Its numbers would pass for a table or a log.
_FORMATS = {
    "a 1-Wire thermometer's log": (r"(?m)crc=\w\w (YES|NO)$", "its temperatures", r"YES\n.*t=(-?\d+)"),
    "NMEA": (r"(?m)\$[A-Z]{4,6},.*\*[\dA-F]{2}$", "altitudes in GGA sentences", r"GGA,(?:[^,]*,){8}([^,]*),M"),
    "XML": (r"\A\s*<(\?xml|!(?i:doctype)|[A-Za-z][^<>]*>\s*<)", "elements named ele", r"<ele>(.*?)</ele>"),
    "an array in source code": (
        r"\w \w+ ?\[\w*\][\w ]*=\s*\{\s*[-+.\d][^\s,]*, *[-+.\d]",
        "all its numbers",
        r"[{,]\s*([-+.\d][^\s,}]*)",
    ),
}


def refuse_other_formats(text: str) -> None:
    for kind, (sign, readings, pattern) in _FORMATS.items():
        if re.search(sign, text[:_N_LOOKED_AT]):
            cure = f"Pick out the readings with a regular expression. For {readings}, give --pattern '{pattern}'"
            raise ValueError(f"This is {kind}. {cure}")


def read_matches(text: str, options: Namespace, notes: list[str]) -> Sheet:
    pattern = options.pattern
    grid, lines, ends_the_text = _matches(pattern, text)
    if not len(grid):
        example = next((line for line in text[:10_000].split("\n") if re.search(r"\d", line)), text).strip()[:80]
        raise ValueError(f"--pattern has no match in the file. Check it against a line such as {example!r}.")
    has_gaps = np.equal(grid, None)  # type: ignore[call-overload]
    grid[has_gaps] = ""

    named = {number: name for name, number in pattern.groupindex.items()}
    names = [named.get(number + 1, "") for number in range(grid.shape[1])]
    notes.append(f"Found {counted(len(grid), 'match', 'matches')} of --pattern, with {counted(len(names), 'column')}.")
    if ends_the_text and is_cut_short(grid[:, -1]):
        notes.append(f"Left out the last match, on line {lines[-1]}: cut short.")
        grid, lines = grid[:-1], lines[:-1]

    mark = Cells.of(grid[:_N_LOOKED_AT]).usual_mark()
    # Alternatives such as a=(\d+)|b=(\d+) leave a group out of each match, which is no missing reading.
    writing = Writing(options.decimal, options.skip_unreadable, mark, has_gaps=bool(has_gaps.any()))
    sheet = Sheet(pd.DataFrame(grid, columns=names, dtype=object), writing, lines)
    if not sheet.numeric.any():
        sheet.numeric = np.array([sheet.cells(column).is_number.any() for column in range(len(names))])
    if not sheet.numeric.any():
        last = sheet.top(len(names) - 1)
        cure = why_not_numbers(last) or " Put a group, in round brackets, around just the number."
        raise ValueError(f"--pattern gives {last[0][:40]!r} on line {lines[0]}, which is no number.{cure}")
    return sheet


def _matches(pattern: re.Pattern[str], text: str) -> tuple[Array, Array, bool]:
    """The cells, with None for a group that took no part; each row's line; and whether the last cell ends the text."""
    cells: list[str | None] = []
    lines = array("q")
    line = 1
    position = end = 0
    for match in pattern.finditer(text):
        row = match.groups() or (match[0],)
        # A pattern such as \d* also matches the nothing between any two letters.
        if not match[0] and not any(row):
            continue
        start, end = match.span(match.lastindex or 0)
        line += text.count("\n", position, start)
        position = max(position, start)
        lines.append(line)
        cells += row
    grid = np.array(cells, dtype=object).reshape(len(lines), max(pattern.groups, 1))
    return grid, np.array(lines), end == len(text)
