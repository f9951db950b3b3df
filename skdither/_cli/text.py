"""Choose how to read a text: by a pattern, as JSON, as a table or as a log.

The choice is made once, from a sample of the lines. What then cannot be read is refused, and never read another way.
"""

import re
from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np

from skdither._cli.cells import TYPOGRAPHY, UNIT, Cells, split_prefix
from skdither._cli.commas import Sample, marks_within
from skdither._cli.dates import TIME
from skdither._cli.json_records import read_json
from skdither._cli.log import read_log, read_matches, refuse_other_formats
from skdither._cli.sheet import Sheet
from skdither._cli.table import (
    DOUBTFUL_SIGN,
    KEYED,
    SINGLE_COLUMN,
    SPACE,
    find_separator,
    read_table,
    sample_of,
    split,
    with_a_cell_for_each_name,
)
from skdither._types import Array

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACE, " ": SPACE, "none": SINGLE_COLUMN}
# "#N/A" and "#DIV/0!" are a spreadsheet's cells, a "#" by itself names the column that numbers the rows, and a line
# with one closing quote ends a note.
_COMMENT = re.compile(r'\n((?!#[^"\n]*"(?![^,;\n]))[ \t]*"?#(?!N/A|NV\b|[A-Z/0]+[!?]|"? *[,;]|"\s).*)')
_NOTE = re.compile(r'(?m)(?:^|(?<=[,;\t|]))"(?:[^"]|""){0,1000}"(?=[,;\t|]|$)')
_SERIAL_MONITOR = re.compile(r"(?m)^(\d\d:\d\d:\d\d(?:\.\d+)?) -> ")
_STARTS_AS_A_LOG = re.compile(r"->|^\s*(\((?![^,;\t]*\))|[\[{](?![^,]*\][,;\t]))")
"""With a serial monitor's arrow, or a bracket that is around more than one cell."""
_WORDED_NUMBER = re.compile(r"([^\W\d][\w\]\"']*\s*[:= ]|[(\[{]|^\W*[\s,])\s*[+-]?\s*\.?\d|[^\W\d]([+-]\s*|\d+[.,])\d")
"""One that a cell of text holds after a name, a bracket or a bullet."""
_COMMON = 0.1
"""A kind of line is common if it has this share of the lines."""
_N_LINES, _RUN, _N_CHARACTERS = 200, 20, 2000
"""How many are looked at."""
_BETWEEN_NUMBERS = {r"[;\t]": ";\t", ", ": ",", " ": " ", ",": ","}
"""What may part the numbers of one long line, the surest first; and the characters at which to cut it then."""
FEWEST_GAPS = 4
"""A line with fewer is a row of a table."""
UNFOLDED = "The one line of numbers was read as one quantity, a number to a row."


def read_text(text: str, options: Namespace, notes: list[str]) -> Sheet:
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    if options.pattern is not None:
        return read_matches(text, options, notes)
    sheet = read_json(text, options, notes)
    if sheet is not None:
        return sheet
    if options.sep is None and not options.header and not options.column:
        refuse_other_formats(text)
    unfolded = None if options.across_rows or options.header else _unfolded(text)
    sheet = _read_lines(unfolded or text, options, notes)
    if unfolded:
        notes.append(UNFOLDED)
        sheet.lines = None
    return sheet


def _read_lines(text: str, options: Namespace, notes: list[str]) -> Sheet:
    table, comments = _without_comments(text)
    separator = None if options.sep is None else _SEPARATORS.get(options.sep, options.sep)
    if separator not in (None, SPACE, SINGLE_COLUMN) and " -> " in table:
        # A serial monitor puts its time and an arrow before each row of a table.
        table = _SERIAL_MONITOR.sub(lambda time: f"{time[1]}{separator}", table)
    sample = sample_of(table)
    # If there is nothing but comments, they are a log whose lines begin with a hash.
    lines = _few_lines(sample, options) or _few_lines(sample_of(text), options)
    separator = separator or find_separator(lines, options)

    named, has_header = with_a_cell_for_each_name(table, separator, comments, lines, options)
    sample = sample if named is table else sample_of(named)
    is_table = options.sep is not None or options.header
    if is_table or not (table.isspace() or _is_a_log(_few_lines(sample, options), separator, has_header, options)):
        return read_table(named, sample, separator, list(comments), options, notes)
    return read_log(text, *marks_within(lines, options.decimal), options, notes)


def _few_lines(sample: Sample, options: Namespace) -> Sample:
    """From the start, and in runs from the rest, so that lines which take turns are all seen."""
    numbers = [number for number, line in sample.items() if line.strip() and number >= (options.header or 0)]
    stride = len(numbers) // _N_LINES + 1
    few = [number for place, number in enumerate(numbers) if place < _N_LINES or not place // _RUN % stride]
    # A note in quotes may run over a few lines, which are no rows.
    text = _NOTE.sub(lambda note: note[0].replace("\n", "\v"), "\n".join(sample[number] for number in few))
    rows = text.split("\n")
    starts = np.cumsum([0, *(row.count("\v") + 1 for row in rows)])
    return {few[start]: row for start, row in zip(starts, rows, strict=False) if start < len(few)}


def _without_comments(text: str) -> tuple[str, dict[int, str]]:
    """The text with those lines emptied, and the lines by their number."""
    parts = _COMMENT.split("\n" + text) if "#" in text else []
    if len(parts) < 2:
        return text, {}
    others, comments = parts[::2], parts[1::2]
    numbers = np.cumsum([part.count("\n") + 1 for part in others[:-1]]).tolist()
    return "\n".join(others)[1:], dict(zip(numbers, comments, strict=True))


def _is_a_log(sample: Sample, separator: str, has_header: bool, options: Namespace) -> bool:
    """Lines are a table, unless that would lose numbers among words, or pool the quantities that words keep apart."""
    written = [line[:_N_CHARACTERS].translate(TYPOGRAPHY) for line in sample.values() if re.search(r"\d", line)]
    if not written:
        return False
    lines = [re.sub(TIME, "#", line) for line in written]
    cells = Cells.of_rows([split(line, separator) for line in written])
    words = np.where(cells.is_text, np.array([re.sub(TIME, "", text) for text in cells.texts], object)[cells.codes], "")
    hidden = [tuple(filter(_WORDED_NUMBER.search, row)) for row in words]
    # Titles and settings come early.
    late = slice(len(lines) // 2, None)

    def mostly(results: Any) -> bool:
        return bool(np.mean([bool(each) for each in results][late]) > 0.5)

    is_keyed = mostly(map(KEYED.search, lines))
    starts_as_a_log = mostly(map(_STARTS_AS_A_LOG.search, lines))
    if not mostly(cells.is_number.any(axis=1)):
        return not has_header or mostly(hidden) or starts_as_a_log
    if options.across_rows:
        return False
    if separator == SPACE and (is_keyed or _has_doubtful_signs(lines[late], cells.widths[late], has_header)):
        return True
    # A number that never changes is part of a label, such as "Room 101".
    hides_numbers = mostly(hidden) and len(set(hidden[late])) > 1
    if starts_as_a_log or (not has_header and (is_keyed or hides_numbers)):
        return True
    # Between spaces, a title may pass for a header.
    if separator == SPACE and hides_numbers and not cells.is_number[late, 1:].any():
        return True
    is_named = has_header and separator not in (SPACE, SINGLE_COLUMN)
    return not is_named and _names_quantities(cells, words, separator, has_header, options)


def _has_doubtful_signs(lines: list[str], widths: Array, has_header: bool) -> bool:
    """Between spaces, a dash is an empty cell if other rows or the header have a cell there. A log reads any other."""
    is_doubtful = np.array([bool(DOUBTFUL_SIGN.search(line)) for line in lines])
    if not is_doubtful.any():
        return False
    if is_doubtful.mean() > 1 - _COMMON:
        return not (has_header and re.search(r"[\d#]\"? +- +[+-]?[\d.]", lines[is_doubtful.argmax()]))
    return bool(np.median(widths[is_doubtful]) != np.median(widths[~is_doubtful]))


def _names_quantities(cells: Cells, words: Array, separator: str, has_header: bool, options: Namespace) -> bool:
    """Whether the words and units among the numbers are names, and not the labels of a table."""
    bases = np.array([split_prefix(unit)[1] for unit in cells.units], dtype=object)[cells.codes]
    readings: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for row in np.flatnonzero(cells.is_number.any(axis=1)):
        readings[tuple(filter(None, words[row] + bases[row]))].append(cells.values[row, cells.is_number[row]][-1])
    named = {key: each for key, each in readings.items() if key and len(each) >= max(_COMMON * len(words), 2)}
    is_bare = separator == SPACE and not has_header
    if len(named) < 2:
        return is_bare and any(words[len(words) * 3 // 4]) and 2 * sum(map(len, named.values())) > len(words)
    if separator == SINGLE_COLUMN or options.by:
        return not options.by
    gap = max(map(min, named.values())) - min(map(max, named.values()))
    # A few readings may lie apart by chance.
    are_unlike = gap > np.std(max(named.values(), key=len)) and min(map(len, named.values())) > 2
    are_channels = any(re.search(r"\d|^.$", word) for key in named for word in key)
    return bool(are_unlike or (is_bare and (are_channels or len(set(map(len, named))) > 1)))


def _unfolded(text: str) -> str | None:
    """One long line of numbers as a column, under any title. None for any other text."""
    has_many_lines = re.match(r"(.*\n){9}", text)
    if has_many_lines:
        return None
    title, _, line = text.strip().rpartition("\n")
    if re.search(r"(?m)^\W*\d", title):
        return None
    # As in "data: [1, 2, 3]".
    line = re.sub(r"^([^\W\d][\w ]*[:=])?\s*[\[(]?", "", line).rstrip("]) ")

    def has_many(gap: str, part: str) -> bool:
        return len(re.findall(gap, part)) >= FEWEST_GAPS

    gap = next((each for each in _BETWEEN_NUMBERS if has_many(each, line[:_N_CHARACTERS])), None)
    # A title with as many cells is the header of a table that has one row.
    if gap is None or has_many(gap, title):
        return None
    if gap == " ":
        line = re.sub(rf" ({UNIT})(?= |$)", r"\1", line)
    column = re.sub(f"[{_BETWEEN_NUMBERS[gap]}]", "\n", line)
    return "\n".join(filter(None, [title, column, "\n"]))
