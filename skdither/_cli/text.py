"""Choose how to read a text: by a pattern, as JSON, as a table or as a log.

The choice is made once, from a sample of the lines. What then cannot be read is refused, and never read another way.
"""

import json
import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli.cells import TYPOGRAPHY, UNIT, Cells, is_known_unit, split_prefix
from skdither._cli.columns import names_a_time
from skdither._cli.commas import Sample, marks_within
from skdither._cli.dates import TIME, are_fractions, like
from skdither._cli.log import read_log, read_matches, refuse_other_formats
from skdither._cli.messages import UnknownFormError
from skdither._cli.sheet import Sheet, Writing, listed
from skdither._cli.table import SINGLE_COLUMN, SPACE, read_table, sample_of, split
from skdither._types import Array

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACE, " ": SPACE, "none": SINGLE_COLUMN}
# "#N/A" and "#DIV/0!" are a spreadsheet's cells, a "#" by itself names the column that numbers the rows, and a line
# with one closing quote ends a note.
_COMMENT = re.compile(r'\n((?!#[^"\n]*"(?![^,;\n]))[ \t]*"?#(?!N/A|NV\b|[A-Z/0]+[!?]|"? *[,;]|"\s).*)')
_NOTE = re.compile(r'(?m)(?:^|(?<=[,;\t|]))"(?:[^"]|""){0,1000}"(?=[,;\t|]|$)')
_SERIAL_MONITOR = re.compile(r"(?m)^(\d\d:\d\d:\d\d(?:\.\d+)?) -> ")
_WHOLE_TIME = re.compile(rf"(?<![\w.])[\d./-]+[,;\t|] *\d+:[\d:.]+( [AP]M)?|{TIME}(,\d{{3}}\b)?")
_STARTS_AS_A_LOG = re.compile(r"->|^\s*(\((?![^,;\t]*\))|[\[{](?![^,]*\][,;\t]))")
"""With a serial monitor's arrow, or a bracket that is around more than one cell."""
_KEYED = re.compile(r"\w[\]\"']?\s*[:=][\s\"]*[+-]?[\s\"]*[\d.]")
_WORDED_NUMBER = re.compile(r"([^\W\d][\w\]\"']*\s*[:= ]|[(\[{]|^\W*[\s,])\s*[+-]?\s*\.?\d|[^\W\d]([+-]\s*|\d+[.,])\d")
"""One that a cell of text holds after a name, a bracket or a bullet."""
_DOUBTFUL_SIGN = re.compile(r"[+-] +\"?[+-]?\.?\d|\d[+-]\d*\.\d")
"""Apart from its digits, or against the number before."""
_NO_NAME = re.compile(r"^[\s+-]*\d|([\s,;=]|\D:)[+-]?[\d.]+($|[\s,;])|\s\d+[-/:]\d\d")
"""A number, a date or a time, as a title has."""
_NAMES_WITH_SPACES = (r"\S+(?: [(\[]\S*)?", r"\S+(?: \S+)*", r"(?i)date +time\b|\S+")
"""A name may have a bracket after it, stand between wide gaps, or be that of a date with its time."""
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
    sheet = _read_json(text, options, notes)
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
    separator = separator or _find_separator(lines, options)

    named, has_header = _with_a_cell_for_each_name(table, separator, comments, lines, options)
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


def _in_most(results: Iterable[object]) -> bool:
    """For lines that have digits. Above a short table, titles and settings may outnumber its rows."""
    passed = list(map(bool, results))
    return any(2 * sum(part) > len(part) for part in (passed, passed[len(passed) // 2 :]))


def _find_separator(sample: Sample, options: Namespace) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample.values() if re.search(r"\d", line)]
    for separator in ";\t|":
        if _in_most(separator in line.strip() for line in lines):
            return separator
    marks, _ = marks_within(sample, options.decimal)
    if "," not in marks and _in_most("," in line for line in lines):
        return ","
    if _in_most("\t" in line for line in lines):
        return "\t"
    with_a_unit = re.compile(rf"\S*\d ({UNIT}|[Ee][+-]\d\d+)")
    have_gaps = (_DOUBTFUL_SIGN.search(line) or (" " in line and not with_a_unit.fullmatch(line)) for line in lines)
    return SPACE if _in_most(have_gaps) and " " not in marks else SINGLE_COLUMN


def _with_a_cell_for_each_name(
    text: str, separator: str, comments: dict[int, str], sample: Sample, options: Namespace
) -> tuple[str, bool]:
    """The text, with quotes around any cells that hold the separator, and whether it has a header.

    Names in a comment take their place in the text, and leave the ``comments``.
    """
    rows = {number: line for number, line in sample.items() if re.search(r"(?<![\w.])\d", line)}
    if not rows:
        return text, False
    row = list(rows.values())[len(rows) * 2 // 3]
    usual = _outline(row, separator)
    first = next(number for number, line in rows.items() if _outline(line, separator) == usual)
    number = options.header or max(each for each in (0, *sample, *comments) if each < first)
    if separator == SINGLE_COLUMN and not options.header:
        return text, number in sample and re.sub(r"[\W\d]", "", sample[number]) != re.sub(r"[\W\d]", "", row)
    if number - 1 in comments and all(map(is_known_unit, re.findall(r"[\w°%]+", comments.get(number, "no")))):
        # The names stand above their units.
        number -= 1

    headers = _ways_to_name(sample.get(number) or comments.get(number, ""), number in comments, separator, options)
    times = [like(time[0], is_a_time=True) for time in _WHOLE_TIME.finditer(row) if len(split(time[0], separator)) > 1]
    units = [unit for unit in re.findall(r"\d ([^\s\d+.-]\S*)", _WHOLE_TIME.sub("", row)) if is_known_unit(unit)]
    with_units = [*times, rf"(?<!\S)\S*\d {UNIT}(?!\S)"] if separator == SPACE and units else times
    # The header may instead have no name for the time, and one for a reading of three digits.
    digits = np.array(re.findall(r":\d\d:\d\d,(\d{3}),", "\n".join(rows.values())), dtype=float)
    is_a_reading = len(set(digits)) > 1 and not are_fractions(digits / 1000) and not names_a_time("".join(headers[:1]))
    for cells, names in product([[]] if is_a_reading else [[], times, with_units], headers):
        if len(split(names, separator)) == len(split(_quoted(row, cells), separator)):
            comments.pop(number, None)
            if cells or names != sample.get(number):
                *above, _, below = text.split("\n", number)
                text = "\n".join([*above, names, _quoted(below, cells)])
            return text, True

    if separator != SPACE:
        return text, any(number in sample and separator in names and not _KEYED.search(names) for names in headers)
    return _quoted(text, with_units), False


def _ways_to_name(line: str, is_comment: bool, separator: str, options: Namespace) -> list[str]:
    """Each way to write the line as a header. There is none if it is more likely a remark."""
    has_a_number = _NO_NAME.search(re.sub(r"\(.*?\)", "", line))
    if not line or options.header == 0 or (has_a_number and not options.header and (is_comment or separator == SPACE)):
        return []
    bare = re.sub(r'^\s*("?)#\s*', r"\1", line).rstrip() if is_comment else line
    if separator == SPACE:
        return [bare, *(re.sub(name, r'"\g<0>"', bare) for name in _NAMES_WITH_SPACES)]
    # The hash may also be the name of the first column.
    return [bare, line] if is_comment else [line]


def _outline(line: str, separator: str) -> tuple[int, bool]:
    """Its number of cells, and whether the first begins with a word."""
    return len(split(line, separator)), bool(re.match(r'[\s"]*[^\W\d]', line))


def _quoted(text: str, cells: list[str]) -> str:
    return re.sub(rf"(?<![\w.\"])(?:{'|'.join(cells)})", r'"\g<0>"', text) if cells else text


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

    is_keyed = mostly(map(_KEYED.search, lines))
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
    is_doubtful = np.array([bool(_DOUBTFUL_SIGN.search(line)) for line in lines])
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


# JSON: records, one to a line or in a list, or an object of lists.


def _read_json(text: str, options: Namespace, notes: list[str]) -> Sheet | None:
    """None if it does not parse, as it may still be a log."""
    if not re.match(r'[\s\[]*\{\s*"|(\s*\[){9}', text):
        return None
    try:
        tables = dict(_tables(_loaded(text), ""))
    except RecursionError as error:
        raise UnknownFormError("The JSON is nested too deeply. Save one list of records by itself.") from error
    except json.JSONDecodeError:
        return None
    path, *others = sorted(tables, key=lambda each: -len(tables[each])) or [""]
    frame = tables.get(path, pd.DataFrame())
    # A table at the top is the one that is meant. Among nested ones, it must be much the longest.
    has_a_rival = bool(path and others) and 2 * len(tables[others[0]]) > len(frame)
    if frame.empty or has_a_rival:
        found = f"nested {listed('table', map(repr, tables))}" if others else "no list of readings, nested or not"
        raise UnknownFormError(f"The JSON has {found}. Save one list of records, or one object of lists, by itself.")
    if path:
        notes.append(f"Read the nested table {path!r}.")
    if others:
        notes.append(f"Left out the nested {listed('table', map(repr, others))}.")
    texts = frame.select_dtypes(exclude="number").columns
    for name in texts:
        frame[name] = [str(cell) if isinstance(cell, list | dict) else cell for cell in frame[name]]
    sheet = Sheet(frame, Writing(options.decimal, options.skip_unreadable, has_gaps=True))
    # Many loggers quote their numbers. Other text, such as "10s", is a label.
    for column in map(frame.columns.get_loc, texts):
        sheet.numeric[column] = sheet.numeric[column] and not any(sheet.cells(column).units)
    return sheet


def _loaded(text: str) -> Any:
    # Beside a null, pandas would make a float of a long integer, and lose its last digits.
    load = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 16 else Decimal(digits)).decode
    try:
        return [load(line) for line in text.split("\n") if line.strip()]
    except json.JSONDecodeError:
        return load(text)


def _tables(data: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each list of records and each object of lists, with the path to it."""
    if isinstance(data, dict):
        lists = {key: each for key, each in data.items() if isinstance(each, list) and not _is_nested(each)}
        if lists:
            yield path, pd.DataFrame({key: pd.Series(each) for key, each in lists.items()})
        for key, each in data.items():
            if key not in lists:
                yield from _tables(each, f"{path}.{key}".lstrip("."))
    elif isinstance(data, list) and len(data) > 1 and not any(map(_is_nested, data)):
        records = [each for each in data if isinstance(each, dict)]
        yield path, pd.json_normalize(records) if records else pd.DataFrame(data).rename(columns=lambda n: n + 1)
    elif isinstance(data, list):
        for place, each in enumerate(data):
            yield from _tables(each, f"{path}[{place}]" if len(data) > 1 else path)


def _is_nested(items: Any) -> bool:
    return isinstance(items, list) and any(isinstance(each, dict | list) for each in items)
