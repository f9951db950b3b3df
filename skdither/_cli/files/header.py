"""Find where a table starts, and what its columns are called."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median_low
from typing import Self

import numpy as np

from skdither._cli.errors import UnknownFormError
from skdither._cli.files.cells import Cells
from skdither._cli.files.commas import change_as_one
from skdither._cli.files.units import is_known_unit
from skdither._cli.names import names_an_index
from skdither._readings.tables.written_times import looks_like_times
from skdither._types import Array

_TYPES = (
    "u?(small|big|d)?int(eger)?|float|single|double|l?real|byte|d?word|long|short|num(ber|eric)|decimal|"
    "str(ing)?|text|(var)?char|object|bool(ean)?|datetime|[uif](?=8|16|32|64)"
)
_DESCRIPTIONS = {
    "a blank or a rule": r"-*",
    "a remark in brackets": r"[(\[].*[)\]]",
    "a data logger's code": r"TS|RN|Smp|Avg",
    "a form of times": r"UTC|ISO ?8601|(?i:hh?:mm.*|.*[-./]mm[-./].*|mm/dd.*)",
    "a type": rf"(?i:({_TYPES})(8|16|32|64)?(_t|\[.*\]|\(.*\))?)",
    "a type in R": r"<(dbl|int|chr|dttm|date|lgl)>",
}
_DESCRIPTION = re.compile("|".join(_DESCRIPTIONS.values()))
"""What may stand under a column's name, besides a unit."""
_COMPOUND_UNIT = re.compile(r"[^\W\d]{1,4}[/·][^\W\d]{1,4}\^?\d?")
FAILED_READING = re.compile(
    r"[+-]?(inf(inity)?|∞)|#[A-Z/0]+[!?]|err|ovld?|ovf|(over|under) ?(load|range|flow)?|timeout", re.IGNORECASE
)
_RULE = re.compile(r"[-=_+|: ]+")
_MOST_TITLE_ROWS = 200
_MOST_HEADER_ROWS = 4
_N_LOOKED_AT = 1000
_MOSTLY = 0.8


@dataclass(frozen=True)
class Draft:
    """Rows of cells, with what each row and column seems to be before the header and the footer are known."""

    cells: Cells
    lines: Array
    is_spaced: bool
    numeric: Array
    """Which columns hold mostly numbers."""
    is_data: Array
    """Which rows have numbers in those columns, and no text."""

    @classmethod
    def of(cls, cells: Cells, lines: Array, is_spaced: bool) -> Self:
        is_number, is_text = cells.is_number, cells.is_text
        # Titles and settings come early, and may outnumber the rows of a short table.
        voters = np.flatnonzero(is_number.any(axis=1))
        votes = is_number[voters].astype(int) - is_text[voters]
        late = votes[len(voters) // 2 :]
        numeric = (late.sum(axis=0) > 0) | (votes.any(axis=0) & (votes.sum(axis=0) >= 0))
        is_data = (is_number & numeric).any(axis=1) & ~(is_text & numeric).any(axis=1)
        has_time = cells.matches(re.compile(r"\W?\d.*"))[:, 0]
        if 2 * has_time[voters[len(voters) // 2 :]].sum() > len(late):
            # Where the readings begin with a time or a number, a line that begins with a word is none.
            is_data &= has_time | ~is_text[:, 0]
        return cls(cells, lines, is_spaced, numeric, is_data)

    @cached_property
    def width(self) -> int:
        """That of the usual row of readings."""
        widths = self.cells.widths[self.is_data]
        return int(median_low(widths[len(widths) // 3 :]))

    def data_from(self, row: int) -> Array:
        """The first rows of readings from that one on."""
        return row + np.flatnonzero(self.is_data[row:])[:_N_LOOKED_AT]


@dataclass(frozen=True)
class Header:
    row: int | None
    """None if the table has no names."""
    first: int
    """The first row of readings."""
    others: Sequence[int] = ()
    """Further rows with a word for each column, such as its unit, type or second name."""
    skips_first_column: bool = False


def find_header(draft: Draft, options: Namespace) -> Header:
    if options.header:
        return _stated_header(draft, options.header)
    first = _past_settings(draft)
    if options.header == 0:
        return Header(None, first)
    header = _found_header(draft, first, options.across_rows)
    _refuse_numbers_that_may_be_names(draft, draft.data_from(first), header.row is not None and not draft.is_spaced)
    return header


def _found_header(draft: Draft, first: int, may_be_ragged: bool) -> Header:
    cells, widths, width = draft.cells, draft.cells.widths, draft.width
    data = draft.data_from(first)
    has_number = np.asarray(cells.is_number[:first].any(axis=1))
    above = np.flatnonzero(cells.is_text[:first].any(axis=1)).tolist()
    worded = [row for row in above if widths[row] >= width and not has_number[row]]
    row, first = _row_of_names(draft, above, worded, first)
    if row is None:
        return Header(None, first)
    # Any sentence splits at spaces, so there only an exact count of words makes a header, and none is a key.
    is_a_sentence = widths[row] != width or any(text.endswith((":", "=")) for text in cells.row(row))
    is_a_title = widths[row] == 1 < width or (draft.is_spaced and is_a_sentence)
    if is_a_title:
        return Header(None, first)
    if _skips_a_clock(draft, row, data):
        return Header(row, first, skips_first_column=True)

    may_be_wide_readings = widths[row] > width and has_number[row] and not may_be_ragged
    if widths[row] < width or may_be_wide_readings:
        fault = f"Line {draft.lines[row]} has {widths[row]} cells but the rows below it have {width}."
        raise UnknownFormError(f"{fault} If it is a title, give --header 0; otherwise check --sep and --decimal.")
    near = [each for each in worded if row - _MOST_HEADER_ROWS < each < first and each != row]
    return Header(row, first, near)


def _stated_header(draft: Draft, line: int) -> Header:
    row = int(np.searchsorted(draft.lines, line))
    data = draft.data_from(row + 1)
    first = int(data[0]) if len(data) else row + 1
    if not draft.cells.widths[row]:
        return Header(None, first)
    return Header(row, first, skips_first_column=_skips_a_clock(draft, row, data))


def _row_of_names(draft: Draft, above: list[int], worded: list[int], first: int) -> tuple[int | None, int]:
    """Go up through the rows with text ``above`` the readings, past spoilt readings, units, types and rules.

    Those that are ``worded`` have a word for each column. The first row of readings is given too, as it may move up.
    """
    above = list(above)
    while above:
        row = above[-1]
        higher = [each for each in above[-_MOST_HEADER_ROWS:-1] if each in worded]
        is_under_names = len(above) > 1 and above[-2] in higher
        if _is_spoilt_reading(draft, row, is_under_names):
            first = above.pop()
        elif higher and _describes_columns(draft, row, higher[-1]):
            above.pop()
        else:
            break
    while above and _RULE.fullmatch("".join(draft.cells.row(above[-1]))):
        above.pop()
    return above[-1] if above else None, first


def _is_description(text: str) -> bool:
    return is_known_unit(text) or bool(_COMPOUND_UNIT.fullmatch(text) or _DESCRIPTION.fullmatch(text))


def _describes_columns(draft: Draft, row: int, higher: int) -> bool:
    """Whether a row gives units or types, rather than names. Names tell the columns apart."""
    cells, width = draft.cells, draft.width
    texts = cells.row(row)[:width]
    if width == 1:
        # Under a title, a unit may well be the name.
        return bool(_DESCRIPTION.fullmatch(texts[0]))
    # The first column often holds times, which may be described in any way.
    n_judged = width - 1 if width > 2 else width
    if 2 * sum(map(_is_description, texts)) > n_judged:
        return True
    readings = np.flatnonzero(draft.numeric[:width])[-n_judged:]
    are_all_alike = len(set(cells.codes[row, readings])) == 1
    higher_are_distinct = len(set(cells.codes[higher, readings])) == len(readings) > 1
    return are_all_alike and higher_are_distinct


def _skips_a_clock(draft: Draft, row: int, data: Array) -> bool:
    """Whether a header is one name short because it has none for a clock or counter in the first column."""
    cells = draft.cells
    if draft.cells.widths[row] != draft.width - 1 or len(data) < 2 or names_an_index(cells.row(row)[0]):
        return False
    texts = cells.texts[cells.codes[data, : draft.width]]
    first_steps, second_steps = np.diff(cells.values[data, :2], axis=0).T
    starts_with_clock = (first_steps > 0).all() or looks_like_times(texts[:, 0])
    if not starts_with_clock or (second_steps > 0).all():
        return False
    # A decimal comma gives a cell too many as well.
    for left, right in pairwise(texts.T[1:]):
        pairs = list(map("{},{}".format, left, right))
        if all(re.fullmatch(r"[+-]?\d+,\d+", pair) for pair in pairs) and change_as_one(pairs):
            return False
    return True


def _is_spoilt_reading(draft: Draft, row: int, is_under_names: bool) -> bool:
    """Whether a row above the first good one is no header, but a reading that is missing or unreadable."""
    cells = draft.cells
    data = draft.data_from(0)
    for column, text in enumerate(cells.row(row)):
        below = cells.texts[cells.codes[data, column]]
        if not draft.numeric[column]:
            is_a_like_date = text[:1].isdigit() and re.sub(r"\d", "0", text) == re.sub(r"\d", "0", below[0])
            if text and (text in below or is_a_like_date):
                return True
        elif is_under_names or text.startswith("#"):
            shares_a_word = bool(set(text.split()) & set(below))
            is_a_number = cells.is_number[row, column] and not (draft.is_spaced and cells.widths[row] > draft.width)
            if FAILED_READING.fullmatch(text) or is_a_number or shares_a_word:
                return True
    return False


def _past_settings(draft: Draft) -> int:
    """The first row of readings, past any lines such as "rate,50" that look like them but have a header below."""
    cells, is_data = draft.cells, draft.is_data
    first = int(is_data.argmax())
    has_unit = (cells.units != "")[cells.codes].any(axis=1)
    is_unlike_readings = (cells.widths < draft.width) | (has_unit & (has_unit[is_data].mean() < 0.5))
    is_all_words = cells.is_text[first : first + _MOST_TITLE_ROWS, : draft.width].all(axis=1)
    start = first
    for row in first + np.flatnonzero(is_all_words):
        earlier, later = np.flatnonzero(is_data[:row]), draft.data_from(row)
        # Each setting has a key of its own. Labels and times come back, but for their digits.
        keys, labels = (
            {re.sub(r"\d+", "0", cells.row(each)[0]) for each in rows} for rows in (earlier, later[: len(earlier) + 1])
        )
        have_own_keys = len(keys - labels) == len(earlier)
        is_a_repeat = (cells.codes[:first] == cells.codes[row]).all(axis=1).any()
        if len(later) > len(earlier) and (have_own_keys or is_unlike_readings[earlier].all()) and not is_a_repeat:
            start = int(later[0])
    return start


def _refuse_numbers_that_may_be_names(draft: Draft, rows: Array, has_names: bool) -> None:
    """Set points such as 50g or 50, and the numbers of the columns, would pass for a row of readings."""
    cells = draft.cells
    columns = np.flatnonzero(cells.is_number[rows[0]])
    if len(rows) <= 2:
        return
    codes, values = cells.codes[np.ix_(rows, columns)], cells.values[np.ix_(rows, columns)]
    has_unit = (cells.units != "")[codes]
    has_decimals = cells.matches(re.compile(r".*[.,].*"))[np.ix_(rows, columns)]
    only_it_has_units = has_unit[0].all() and not has_unit[1:].any()
    only_it_is_whole = not has_decimals[0].any() and np.count_nonzero(has_decimals[1:].mean(axis=0) > _MOSTLY) > 1

    # pandas numbers its columns from 0, and people from 1.
    numbers_the_columns = values[0, 0] in ((0, 1) if len(columns) > 1 else (0,)) and (np.diff(values[0]) == 1).all()
    last, below = values[0, -1], values[1:, -1]
    is_apart = not np.fmin.reduce(below, initial=np.inf) - 1 <= last <= np.fmax.reduce(below, initial=-np.inf) + 1
    # Readings are 0 and 1 by chance more often than 0, 1 and 2.
    never_recurs = len(columns) > 2 and last not in below
    is_a_numbering = numbers_the_columns and not has_decimals[0].any() and (is_apart or never_recurs)
    if is_a_numbering or (not has_names and (only_it_has_units or only_it_is_whole)):
        line = draft.lines[rows[0]]
        raise ValueError(f"Line {line} may be readings or names. Give --header {line} for names, or else --header 0.")


def column_names(cells: Cells, header: int) -> list[str]:
    names = [re.sub(r"[ \t\n]+", " ", name) for name in cells.row(header)]
    return names[: max(index + 1 for index, name in enumerate(names) if name)]
