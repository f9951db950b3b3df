"""Tell a table's readings from its titles, header, summaries and cut-off end.

The start and the end are found from a sample of the rows. Between them, only rows that are not plain numbers need a
look. A workbook goes the same way as a text, with all its rows as the sample.
"""

import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from statistics import median_low
from typing import Self

import numpy as np

from skdither._cli.cells import Cells, is_cut_short, is_known_unit, why_not_numbers
from skdither._cli.columns import names_an_index
from skdither._cli.commas import change_as_one
from skdither._cli.messages import UnknownFormError, at_lines, counted, listed
from skdither._cli.sheet import Sheet, distinct_names
from skdither._readings import looks_like_times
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
_FAILED_READING = re.compile(
    r"[+-]?(inf(inity)?|∞)|#[A-Z/0]+[!?]|err|ovld?|ovf|(over|under) ?(load|range|flow)?|timeout", re.IGNORECASE
)
_RULE = re.compile(r"[-=_+|: ]+")
_MOST_TITLE_ROWS = 200
_MOST_HEADER_ROWS = 4
_N_LOOKED_AT = 1000
_MOSTLY = 0.8
"""Of a column's readings have decimals. The others may have lost a last zero."""
_SUMMARY = re.compile(
    r"(?<![a-z])(mean|average|avg|median|mode|(sub)?totals?|sum|summe|std|stdev|stddev|sd|deviation|var|variance|"
    r"min|minimum|max|maximum|range|count|rms|mittelwert|moyenne|gesamt)(?![a-z])",
    re.IGNORECASE,
)
_MESSAGE = re.compile(rf"(?![\dA-F]+$|(?i:{_FAILED_READING.pattern})$).*[^\W\d]{{3}}.*")
"""Three letters in a row, in what is no hexadecimal number. A word for a failed reading is for the user to judge."""
NO_NUMBERS = "The file has no column of numbers."
_N_COLUMNS = 20
"""How many are tried for a total."""
_FEWEST_SUMMED = 5
"""With fewer readings, the last might equal their sum or mean by chance."""
_MEAN_AS_PRINTED = 0.01
"""In standard deviations of the readings."""
_STRAY, _FOOTER = "not part of the table", "a summary or footer"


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
class _Header:
    row: int | None
    """None if the table has no names."""
    first: int
    """The first row of readings."""
    others: Sequence[int] = ()
    """Further rows with a word for each column, such as its unit, type or second name."""
    skips_first_column: bool = False


@dataclass
class Layout:
    draft: Draft
    rows: Array
    """Those of the sample from the first reading to the last."""
    names: list[str]
    """For each column, and empty if it has none."""
    header: list[str]
    """The cells of its row, if there is one."""
    other_names: dict[str, int]
    beside: Array
    """The columns of a summary or of settings at the side."""
    may_be_ragged: bool
    form: str
    """How it was read, as the end of a sentence."""
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """Lines, by the reason."""

    def finish(self, sheet: Sheet, rows: Array, cells: Cells, notes: list[str]) -> Sheet:
        """Leave out what is no reading. ``cells`` are those of the sheet's ``rows`` that need a look."""
        assert sheet.lines is not None
        is_kept = np.ones(sheet.n_rows, dtype=bool)
        cells = _blanked(cells, self.beside)
        for reason, is_odd in self._odd_rows(cells, rows, sheet.n_rows).items():
            self.left_out[reason] += sheet.lines[rows[is_odd & is_kept[rows]]].tolist()
            is_kept[rows[is_odd]] = False
        is_kept[rows[cells.widths == 0]] = False
        if not self.may_be_ragged:
            self._check_widths(cells, sheet.lines[rows], is_kept[rows] & cells.is_number.any(axis=1))
        if not is_kept.any():
            raise UnknownFormError(NO_NUMBERS)
        if not is_kept.all():
            sheet.keep(is_kept)
        while any(_ends_in_a_total(sheet.rough_numbers(each)) for each in np.flatnonzero(sheet.numeric)[:_N_COLUMNS]):
            self.left_out[_FOOTER].append(sheet.lines[-1])
            sheet.keep(slice(-1))

        sheet.other_names = self.other_names
        notes += [f"Left out {at_lines(np.sort(lines))}: {reason}." for reason, lines in self.left_out.items() if lines]
        notes.append(f"Read {counted(sheet.n_rows, 'row')} of {counted(len(self.names), 'column')}{self.form}.")
        return sheet

    def _odd_rows(self, cells: Cells, rows: Array, n_rows: int) -> dict[str, Array]:
        draft, sample = self.draft, self.draft.cells
        width = len(self.header)
        is_header = (cells.texts[cells.codes[:, :width]] == self.header).all(axis=1) & (width > 0)

        # A message stands where the first number should be. With its other numbers in order, it is a row after all.
        columns = np.flatnonzero(draft.numeric & (2 * sample.is_number[self.rows].sum(axis=0) > len(self.rows)))
        n_numbers = cells.is_number[:, columns].sum(axis=1)
        has_message = cells.matches(_MESSAGE) & cells.is_text
        is_stray = has_message[:, columns[:1]].any(axis=1) & (n_numbers < max(len(columns) - 1, 1))
        # Between spaces, it has as many cells as words.
        has_other_width = draft.is_spaced & (cells.widths != draft.width)
        is_stray |= has_other_width & has_message.any(axis=1) & (n_numbers < len(columns))
        # An instrument that starts again repeats the settings above its header.
        keys = sample.texts[sample.codes[:, 0]]
        if 2 * sample.is_text[self.rows, 0].sum() < len(self.rows):
            is_stray |= cells.is_text[:, 0] & np.isin(cells.texts[cells.codes[:, 0]], keys[: self.rows[0]])

        # With no names, nothing says which cells a short row lacks. At the end, the last columns may just be shorter.
        is_cut = (cells.n_written < draft.width) & (cells.widths > 0) & ~cells.is_text[:, columns].any(axis=1)
        is_cut &= not any(self.names) and not self.may_be_ragged
        is_at_the_end = np.cumsum(is_cut[::-1])[::-1] == n_rows - rows
        return {"the header again": is_header, _STRAY: is_stray, "cut short": is_cut & ~is_at_the_end}

    def _check_widths(self, cells: Cells, lines: Array, is_reading: Array) -> None:
        """A cell too many, or with spaces one too few, puts numbers under the wrong names."""
        expected = len(self.names)
        # A remark beyond an empty column has moved nothing.
        is_wrong = (cells.is_filled if any(self.names) else cells.is_number)[:, expected : expected + 1].any(axis=1)
        is_wrong |= self.draft.is_spaced & (cells.widths < self.draft.width)
        is_wrong &= is_reading
        if is_wrong.any():
            first = is_wrong.argmax()
            fault = f"Line {lines[first]} has {cells.widths[first]} cells where {expected} are expected."
            raise UnknownFormError(f"{fault} Mend the line, or check --sep and --decimal.")


def find_layout(cells: Cells, lines: Array, options: Namespace, is_spaced: bool, may_be_cut: bool) -> Layout:
    if options.header and options.header > lines[-1]:
        raise ValueError(f"--header must be a line from 1 to {lines[-1]}, or 0 for none; got {options.header}.")
    is_above = (lines < (options.header or 0)) & (cells.widths > 0)
    cells = replace(cells, codes=np.where(is_above[:, None], -1, cells.codes))
    beside = _side_table(cells)
    cells = _blanked(cells, beside)
    draft = Draft.of(cells, lines, is_spaced)
    if not draft.is_data.any():
        raise UnknownFormError(NO_NUMBERS + why_not_numbers(cells.texts[cells.codes[-_N_LOOKED_AT:].ravel()]))

    header = _find_header(draft, options)
    filled = np.flatnonzero(cells.widths)
    rows = filled[filled >= header.first]
    is_cut = may_be_cut and len(rows) > 2 and _is_cut_short(cells, rows, options.across_rows)
    end = len(rows) - is_cut
    while end > 0 and _ends_in_a_footer(draft, rows[:end]):
        end -= 1
    if not end:
        raise UnknownFormError(NO_NUMBERS)

    form = ""
    names = []
    if header.row is not None:
        names = [""] * header.skips_first_column + _column_names(cells, header.row)
        form += f", named on line {lines[header.row]}" + ", which has no name for the first" * header.skips_first_column
    widths = np.sort(cells.widths[rows[:end]][draft.is_data[rows[:end]]])
    # With no names, a column takes two rows. One row that is longer is more likely two lines that ran together.
    widest = widths[-1:] if options.across_rows else widths[-2:-1] * (not names and not is_spaced)
    width = widest.max(initial=draft.width)
    names += [""] * (width - len(names))
    aside = np.union1d(beside, len(names) + np.flatnonzero(cells.is_filled[rows[:end], len(names) :].any(axis=0)))
    if len(aside):
        form += f". Left out the summary or settings in {listed('column', map(str, aside + 1))}"

    other_rows = (distinct_names(_column_names(cells, row))[: len(names)] for row in header.others)
    other_names = {name: column for row in other_rows for column, name in enumerate(row)}
    header_cells = [] if header.row is None else cells.row(header.row)[: len(names)]
    layout = Layout(draft, rows[:end], names, header_cells, other_names, beside, options.across_rows, form)
    layout.left_out["above the header"] += lines[is_above].tolist()
    layout.left_out[_STRAY] += lines[filled[(filled < header.first) & (filled != header.row)]].tolist()
    layout.left_out["cut short"] += lines[rows[len(rows) - is_cut :]].tolist()
    layout.left_out[_FOOTER] += lines[rows[end : len(rows) - is_cut]].tolist()
    return layout


def _blanked(cells: Cells, columns: Array) -> Cells:
    is_beside = np.isin(np.arange(cells.codes.shape[1]), columns)
    return replace(cells, codes=np.where(is_beside, -1, cells.codes)) if len(columns) else cells


def _side_table(cells: Cells) -> Array:
    """The columns of a few numbers beside the readings, each after a key of its own, as people put a summary."""
    is_reading = cells.is_number[:, cells.is_number.sum(axis=0).argmax()]
    is_key = cells.is_text[is_reading, :-1] & cells.is_number[is_reading, 1:]
    beside = np.zeros(cells.codes.shape[1], dtype=bool)
    for column in np.flatnonzero(is_key.any(axis=0)).tolist():
        has_key = cells.is_text[:, column]
        keys = [re.sub(r"\d+", "", text) for text in cells.texts[cells.codes[has_key, column]]]
        unkeyed = is_reading & ~has_key
        # Labels of readings repeat, or stand on every row.
        if len(set(keys)) < len(keys) or not unkeyed.any():
            continue
        # A summary has no number without a key, and no other cell but for a heading.
        is_bare = (cells.is_filled[unkeyed, column:].sum(axis=0) < 2) & ~cells.is_number[unkeyed, column:].any(axis=0)
        width = np.logical_and.accumulate(is_bare).sum()
        # The first column has no neighbour to its left. One key there may be a title or a bracket, so it takes two.
        is_apart = len(keys) > 1 if column == 0 else not cells.is_filled[:, column - 1].any()
        if width > 1 and (is_apart or _SUMMARY.search(" ".join(keys))):
            beside[column : column + width] = True
    return np.flatnonzero(beside & cells.is_filled.any(axis=0))


def _is_cut_short(cells: Cells, rows: Array, may_be_ragged: bool) -> bool:
    """Whether a last line without a line end has fewer cells than the rows above, or a shorter last cell."""
    last, above = rows[-1], rows[:-1]
    width, n_written = cells.widths[last], cells.n_written[last]
    if cells.is_text[last, 0] and _SUMMARY.search(cells.row(last)[0]):
        return False
    if not may_be_ragged and width < cells.widths[above].min():
        # With all its separators, the row may just lack a reading.
        return bool(n_written < cells.n_written[above[-1]])
    return bool(n_written == width) and is_cut_short(cells.texts[cells.codes[rows, width - 1]])


def _ends_in_a_footer(draft: Draft, rows: Array) -> bool:
    cells, last, above = draft.cells, rows[-1], rows[:-1]
    for column in np.flatnonzero(cells.is_text[last]):
        text, topmost = cells.texts[cells.codes[[last, rows[0]], column]]
        # A label such as "mode 2" is no summary if the readings above have its like.
        is_new = not _SUMMARY.search(topmost) and cells.codes[last, column] not in cells.codes[above, column]
        if _SUMMARY.search(text) and is_new and not _is_a_name(text, draft, rows):
            return True
    # A row with its other cells in order is a reading that cannot be read, which is for the user to judge.
    has_a_reading = (cells.is_number[last] & draft.numeric).any()
    return not draft.is_data[last] and bool(cells.is_text[last, 0] or not has_a_reading)


def _is_a_name(text: str, draft: Draft, rows: Array) -> bool:
    """Max and Min are people too, unless their row, the last, does hold the greatest or least of a column."""
    cells, last = draft.cells, rows[-1]
    extreme = {"max": np.fmax, "min": np.fmin}.get(text.lower())
    if extreme is None or not draft.is_data[last]:
        return False
    readings = [row for row in rows[:-1] if draft.is_data[row] and not _SUMMARY.search(" ".join(cells.row(row)))]
    found = extreme.reduce(cells.values[readings][:, draft.numeric], axis=0, initial=np.nan)
    own = cells.values[last, draft.numeric]
    # Rows that are not in the sample may go further.
    is_sampled = len(draft.lines) < draft.lines[-1]
    return not ((extreme(found, own) if is_sampled else found) == own).any()


def _ends_in_a_total(column: Array) -> bool:
    """Whether the last cell is the sum of the others, or their mean to more digits than any of them has."""
    value, above = column[-1], column[:-1]
    if not np.isfinite(value) or value in above:
        return False
    readings = above[np.isfinite(above)]
    if len(readings) < _FEWEST_SUMMED:
        return False
    has_more_digits = len(f"{value:.15g}") > max(len(f"{each:.15g}") for each in readings[-_N_LOOKED_AT:])
    is_mean = has_more_digits and abs(value - readings.mean()) < _MEAN_AS_PRINTED * readings.std()
    # Readings about zero may add up to a value like their own.
    is_sum = np.isclose(value, readings.sum(), rtol=1e-9) and abs(value) > 2 * np.abs(readings).max()
    return bool(is_mean or is_sum)


def _find_header(draft: Draft, options: Namespace) -> _Header:
    if options.header:
        return _stated_header(draft, options.header)
    first = _past_settings(draft)
    if options.header == 0:
        return _Header(None, first)
    header = _found_header(draft, first, options.across_rows)
    _refuse_numbers_that_may_be_names(draft, draft.data_from(first), header.row is not None and not draft.is_spaced)
    return header


def _found_header(draft: Draft, first: int, may_be_ragged: bool) -> _Header:
    cells, widths, width = draft.cells, draft.cells.widths, draft.width
    data = draft.data_from(first)
    has_number = np.asarray(cells.is_number[:first].any(axis=1))
    above = np.flatnonzero(cells.is_text[:first].any(axis=1)).tolist()
    worded = [row for row in above if widths[row] >= width and not has_number[row]]
    row, first = _row_of_names(draft, above, worded, first)
    if row is None:
        return _Header(None, first)
    # Any sentence splits at spaces, so there only an exact count of words makes a header, and none is a key.
    is_a_sentence = widths[row] != width or any(text.endswith((":", "=")) for text in cells.row(row))
    is_a_title = widths[row] == 1 < width or (draft.is_spaced and is_a_sentence)
    if is_a_title:
        return _Header(None, first)
    if _skips_a_clock(draft, row, data):
        return _Header(row, first, skips_first_column=True)

    may_be_wide_readings = widths[row] > width and has_number[row] and not may_be_ragged
    if widths[row] < width or may_be_wide_readings:
        fault = f"Line {draft.lines[row]} has {widths[row]} cells but the rows below it have {width}."
        raise UnknownFormError(f"{fault} If it is a title, give --header 0; otherwise check --sep and --decimal.")
    near = [each for each in worded if row - _MOST_HEADER_ROWS < each < first and each != row]
    return _Header(row, first, near)


def _stated_header(draft: Draft, line: int) -> _Header:
    row = int(np.searchsorted(draft.lines, line))
    data = draft.data_from(row + 1)
    first = int(data[0]) if len(data) else row + 1
    if not draft.cells.widths[row]:
        return _Header(None, first)
    return _Header(row, first, skips_first_column=_skips_a_clock(draft, row, data))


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
            is_a_number = cells.is_number[row, column] and not cells.row(row)[0].endswith((":", "="))
            if _FAILED_READING.fullmatch(text) or is_a_number or shares_a_word:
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
    for row in (first + np.flatnonzero(is_all_words)).tolist():
        earlier, later = np.flatnonzero(is_data[:row]), draft.data_from(row)
        # Each setting has a key of its own. Labels and times come back, but for their digits.
        firsts = (cells.texts[cells.codes[rows, 0]] for rows in (earlier, later[: len(earlier) + 1]))
        keys, labels = ({re.sub(r"\d+", "0", text) for text in texts} for texts in firsts)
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


def _column_names(cells: Cells, header: int) -> list[str]:
    names = [re.sub(r"[ \t\n]+", " ", name) for name in cells.row(header)]
    return names[: max(index + 1 for index, name in enumerate(names) if name)]
