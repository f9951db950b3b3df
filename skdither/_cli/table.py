"""A table in a text. A sample of its lines gives the layout, and pandas reads the rows, whatever their number.

pandas reads plain numbers as our grammar does. A column with anything else in it comes back as text, and goes to the
grammar. Columns of text are read only when asked for: making strings of timestamps costs more than all the numbers.
"""

import csv
import io
import math
import re
from argparse import Namespace
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from skdither._cli.cells import MISSING, UNIT, Cells, is_known_unit
from skdither._cli.columns import names_a_time
from skdither._cli.commas import Sample, marks_within
from skdither._cli.dates import TIME, are_fractions, like
from skdither._cli.layout import Layout, find_layout
from skdither._cli.messages import UnknownFormError
from skdither._cli.sheet import ALL, Sheet, Writing, distinct_names
from skdither._types import Array

SPACE, SINGLE_COLUMN = r"\s+", "\x1f"
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", SPACE: "spaces"}
_N_AT_AN_END, _FEWEST_AT_AN_END = 15_000, 8
"""The least that is sampled, in characters and in lines."""
_N_BETWEEN = 50
_CHUNK = 2**20
"""Characters parsed at a time, which is few enough that their memory is used again."""
_FEW_COLUMNS = 8
_MISSING = [*MISSING, *(each.upper() for each in MISSING), "NaN", "None"]
_FOR_THE_GRAMMAR = re.compile(r"\d+[eE]\d+|.*\.0{3}\d{13}.*")
"""1E3 may be hexadecimal, and pandas drops the last digits after many zeros."""
_ALL_BUT_QUOTES = bytes(set(range(256)) - set(b'"\n'))


def read_table(
    text: str, sample: Sample, separator: str, comments: list[int], options: Namespace, notes: list[str]
) -> Sheet:
    """``comments`` are the lines that have been emptied."""
    written, text = text, _with_rows_on_one_line(text, separator)
    for whole in (False, True):
        sample = sample_of(text, whole) if whole or text is not written else sample
        lines = np.array(list(sample))
        cells = Cells.of_rows([split(line, separator) for line in sample.values()])
        layout = find_layout(cells, lines, options, separator == SPACE, may_be_cut=bool(cells.widths[-1]))
        first, last = layout.rows[[0, -1]]
        # Otherwise the titles or the footer are longer than the sample's ends.
        if lines[first] == first + 1 and lines[-1] - lines[last] == len(lines) - 1 - last:
            break
    layout.left_out["comments"] = comments
    if separator != SINGLE_COLUMN:
        layout.form = f" separated by {_NAMES.get(separator, repr(separator))}{layout.form}"

    lengths = [len(line) + 1 for line in sample.values()]
    span = sum(lengths[:first]), len(text) - sum(lengths[last + 1 :])
    mark = options.decimal or cells.usual_mark(layout.rows, separator)
    writing = Writing(options.decimal, options.skip_unreadable, mark, separator)
    is_usual = layout.draft.is_data & (cells.widths == layout.draft.width)
    sheet = _TextSheet(text, span, sample[lines[is_usual][-1]], layout, writing, options.n_jobs)
    rows, odd_lines = sheet.odd_rows()
    odd_cells = Cells.of_rows([split(line, separator) for line in odd_lines], cells.codes.shape[1])
    return layout.finish(sheet, rows, odd_cells, notes)


def sample_of(text: str, whole: bool = False) -> Sample:
    """Lines from both ends of a text, and a few from all through it; or all of a short one."""
    starts = [text.rfind("\n", 0, place) + 1 for place in range(0, len(text) + 1, len(text) // _N_BETWEEN + 1)]
    length = np.median([_end_of_line(text, start) - start for start in starts])
    reach = max(_N_AT_AN_END, _FEWEST_AT_AN_END * int(length))
    if whole or 4 * reach >= len(text):
        return dict(enumerate(text.split("\n"), 1))

    tail = text.rfind("\n", 0, len(text) - reach) + 1
    sample: Sample = {}
    line, position = 1, 0
    for start, stop in [(0, reach), *((start, start) for start in starts if start < tail), (tail, len(text))]:
        line += text.count("\n", position, start)
        position = start
        sample |= enumerate(text[start : _end_of_line(text, stop)].split("\n"), line)
    return sample


def _end_of_line(text: str, place: int) -> int:
    end = text.find("\n", place)
    return len(text) if end < 0 else end


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return re.findall(r"[^ \t]+", line) if separator == SPACE else line.split(separator)
    if separator == SPACE:
        line, separator = line.replace("\t", " ").strip(" "), " "
    csv.field_size_limit(max(len(line), csv.field_size_limit()))
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _with_rows_on_one_line(text: str, separator: str) -> str:
    """A note in quotes may run over lines. It is joined, and the lines that it leaves are empty."""
    quotes = text.encode(errors="replace").translate(None, _ALL_BUT_QUOTES) if '"' in text else b""
    unpaired = quotes.replace(b'""', b"")
    if b'"' not in unpaired:
        return text
    delimiter = " " if separator == SPACE else separator
    # A cell that is nothing but a quotation mark is a ditto.
    ditto = re.compile(rf'(?<={re.escape(delimiter)})"(?= *({re.escape(delimiter)}[^"]*)?$)')
    lines = text.split("\n")
    for first in [index for index, left in enumerate(unpaired.split(b"\n")) if left]:
        n_lines = _length_of_row(lines, first, delimiter)
        if n_lines:
            lines[first : first + n_lines] = [" ".join(lines[first : first + n_lines]), *[""] * (n_lines - 1)]
        elif ditto.search(lines[first]):
            lines[first] = ditto.sub("〃", lines[first])
        elif first == len(lines) - 1:
            # The file was cut short there, which the length of the last cell will show.
            lines[first] += '"'
        else:
            cure = "Close it, or remove the quote."
            raise UnknownFormError(f"Line {first + 1} opens a quotation that it does not close. {cure}")
    return "\n".join(lines)


def _length_of_row(lines: list[str], first: int, delimiter: str) -> int:
    """In lines; or 0 if its quotes do not close, or would swallow lines that are readings in their own right."""
    following = (lines[index].rstrip(" ") + "\n" for index in range(first, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 0
    cells = Cells.of_rows([line.replace('"', "").split(delimiter) for line in lines[first : first + reader.line_num]])
    is_like_the_first = (cells.is_number == cells.is_number[0]).all(axis=1) & (cells.n_written == cells.n_written[0])
    return 0 if cells.is_number[0].any() and is_like_the_first[1:].any() else reader.line_num


def _cuts(lines: bytes, separator: str) -> tuple[Array, Array]:
    """Whether each line has anything; and a code for its number of cells and for whether the last is empty."""
    codes = np.frombuffer(lines, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    last = codes[ends - 1]
    if separator == SINGLE_COLUMN:
        return last != ord("\n"), np.zeros_like(last)
    is_cut = (codes > ord(" ")) & (np.roll(codes, -1) <= ord(" ")) if separator == SPACE else codes == ord(separator)
    counts = np.add.reduceat(is_cut.view(np.uint8), np.append(0, ends[:-1] + 1), dtype=np.uint16)
    is_open = separator != SPACE and (last == ord(separator)) | (last == ord(" "))
    return last != ord("\n"), 2 * counts + is_open


class _TextSheet(Sheet):
    writing: Writing

    def __init__(
        self, text: str, span: tuple[int, int], usual_row: str, layout: Layout, writing: Writing, n_jobs: int
    ) -> None:
        self.writing = writing
        self._text = text
        self._width = len(layout.names)
        sample, rows = layout.draft.cells, layout.rows
        is_text = sample.is_text[rows].mean(axis=0) > 0.5
        self._held = [each for each in range(self._width) if not is_text[each] and each not in layout.beside] or [0]
        # With both decimal marks in one file, each column must be judged by itself.
        is_tricky = sample.matches(_FOR_THE_GRAMMAR)[rows].any(axis=0) | (writing.usual_mark is None)
        self._types = dict.fromkeys(np.flatnonzero(is_tricky).tolist(), "O")
        _, self._usual_cuts = _cuts(f"{usual_row}\n".encode(errors="replace"), writing.separator)

        # pandas has a cost for each column of each chunk, so a wide table needs longer ones.
        size = _CHUNK * math.ceil(self._width / _FEW_COLUMNS)
        self._bounds = [span[0]]
        while self._bounds[-1] < span[1]:
            self._bounds.append(min(_end_of_line(text, self._bounds[-1] + size) + 1, span[1]))
        # pandas lets other threads run while it parses.
        with ThreadPoolExecutor(effective_n_jobs(n_jobs)) as threads:
            frames, filled, odd = zip(*threads.map(self._read_chunk, range(len(self._bounds) - 1)), strict=True)
        self._first_lines = layout.draft.lines[rows[0]] + np.cumsum([0, *map(len, filled)])
        self._is_odd = np.concatenate(odd)

        lines = self._first_lines[0] + np.flatnonzero(np.concatenate(filled))
        super().__init__(pd.concat(frames, ignore_index=True), writing, lines)
        self._frame.index, self._frame.columns = lines, self._held
        self.names = distinct_names(layout.names)

    def _chunk(self, chunk: int) -> str:
        return self._text[self._bounds[chunk] : self._bounds[chunk + 1]].removesuffix("\n") + "\n"

    def _parse(self, lines: bytes, columns: list[int], **settings: Any) -> pd.DataFrame:
        """With a row for each line. A first line of our own tells pandas the width, however ragged the rest."""
        separator = self.writing.separator
        full_line = (" " if separator == SPACE else separator).join("x" * self._width).encode()
        form = {"sep": separator, "header": 0, "names": range(self._width), "index_col": False}
        form |= {"usecols": columns, "skip_blank_lines": False, "skipinitialspace": b" " in lines, "low_memory": False}
        return pd.read_csv(io.BytesIO(full_line + b"\n" + lines), **form, **settings)

    def _read_chunk(self, chunk: int) -> tuple[pd.DataFrame, Array, Array]:
        """The columns that may hold numbers, which lines are not empty, and which of those need a look."""
        lines = self._chunk(chunk).encode(errors="replace")
        is_filled, cuts = _cuts(lines, self.writing.separator)
        numbers = {"decimal": self.writing.usual_mark or ".", "na_values": _MISSING, "keep_default_na": False}
        frame = pd.DataFrame()
        with suppress(pd.errors.ParserError):
            frame = self._parse(lines, self._held, dtype=self._types, **numbers)
        if len(frame) != len(is_filled):
            raise UnknownFormError("A quotation within a line is never closed. Close it, or remove the quote.")
        held = frame if is_filled.all() else frame[is_filled]
        if all(dtype.kind in "iuf" for dtype in held.dtypes):
            # In one array, which spares later copies.
            held = pd.DataFrame(held.to_numpy(float), columns=self._held, copy=False)
        else:
            held = held.astype(dict.fromkeys(held.select_dtypes(bool), str))
        return held, is_filled, (cuts != self._usual_cuts)[is_filled] | held.isna().to_numpy().all(axis=1)

    def odd_rows(self) -> tuple[Array, list[str]]:
        """Those that are not just numbers in the right places, and their lines of text."""
        is_odd = self._is_odd | self.has_text()
        texts = []
        for chunk, places in self._places(is_odd):
            lines = self._chunk(chunk).split("\n")
            texts += [lines[place] for place in places]
        return np.flatnonzero(is_odd), texts

    def text(self, column: int, rows: slice = ALL) -> Array:
        parts = []
        for chunk, places in self._places(rows):
            lines = self._chunk(chunk).encode(errors="replace")
            cells = self._parse(lines, [column], dtype=object, na_filter=False, nrows=places[-1] + 1)[column]
            parts.append(cells.str.strip().to_numpy(object)[places])
        return np.concatenate(parts)

    def _places(self, rows: Array | slice) -> list[tuple[int, Array]]:
        """Each chunk that has some of these rows, and where they are in it."""
        lines = self._frame.index.to_numpy()[rows]
        parts = np.split(lines, np.searchsorted(lines, self._first_lines[1:-1]))
        return [(chunk, part - self._first_lines[chunk]) for chunk, part in enumerate(parts) if len(part)]


# What parts the cells, and which of them hold that separator themselves.

_WHOLE_TIME = re.compile(rf"(?<![\w.])[\d./-]+[,;\t|] *\d+:[\d:.]+( [AP]M)?|{TIME}(,\d{{3}}\b)?")
KEYED = re.compile(r"\w[\]\"']?\s*[:=][\s\"]*[+-]?[\s\"]*[\d.]")
DOUBTFUL_SIGN = re.compile(r"[+-] +\"?[+-]?\.?\d|\d[+-]\d*\.\d")
"""Apart from its digits, or against the number before."""
_NO_NAME = re.compile(r"^[\s+-]*\d|([\s,;=]|\D:)[+-]?[\d.]+($|[\s,;])|\s\d+[-/:]\d\d")
"""A number, a date or a time, as a title has."""
_NAMES_WITH_SPACES = (r"\S+(?: [(\[]\S*)?", r"\S+(?: \S+)*", r"(?i)date +time\b|\S+")
"""A name may have a bracket after it, stand between wide gaps, or be that of a date with its time."""


def _in_most(results: Iterable[object]) -> bool:
    """For lines that have digits. Above a short table, titles and settings may outnumber its rows."""
    passed = list(map(bool, results))
    return any(2 * sum(part) > len(part) for part in (passed, passed[len(passed) // 2 :]))


def find_separator(sample: Sample, options: Namespace) -> str:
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
    have_gaps = (DOUBTFUL_SIGN.search(line) or (" " in line and not with_a_unit.fullmatch(line)) for line in lines)
    return SPACE if _in_most(have_gaps) and " " not in marks else SINGLE_COLUMN


def with_a_cell_for_each_name(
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
        return text, any(number in sample and separator in names and not KEYED.search(names) for names in headers)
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
