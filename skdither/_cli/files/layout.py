"""Tell a table's readings from its titles, header, summaries and cut-off end.

The start and the end are found from a sample of the rows. Between them, only rows that are not plain numbers need a
look. A workbook goes the same way as a text, with all its rows as the sample.
"""

import re
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from skdither._cli.errors import UnknownFormError
from skdither._cli.files.cells import Cells, is_cut_short, why_not_numbers
from skdither._cli.files.header import FAILED_READING, Draft, column_names, find_header
from skdither._cli.files.sheet import Sheet, distinct_names
from skdither._cli.wording import at_lines, counted, listed
from skdither._types import Array

_SUMMARY = re.compile(
    r"(?<![a-z])(mean|average|avg|median|mode|(sub)?totals?|sum|summe|std|stdev|stddev|sd|deviation|var|variance|"
    r"min|minimum|max|maximum|range|count|rms|mittelwert|moyenne|gesamt)(?![a-z])",
    re.IGNORECASE,
)
_MESSAGE = re.compile(rf"(?![\dA-F]+$|(?i:{FAILED_READING.pattern})$).*[^\W\d]{{3}}.*")
"""Three letters in a row, in what is no hexadecimal number. A word for a failed reading is for the user to judge."""
NO_NUMBERS = "The file has no column of numbers."
_N_LOOKED_AT = 200
_N_COLUMNS = 20
"""How many are tried for a total."""
_FEWEST_SUMMED = 5
"""With fewer readings, the last might equal their sum or mean by chance."""
_MEAN_AS_PRINTED = 0.01
"""In standard deviations of the readings."""
_STRAY, _FOOTER = "not part of the table", "a summary or footer"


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
        is_stray |= (
            draft.is_spaced & (cells.widths != draft.width) & has_message.any(axis=1) & (n_numbers < len(columns))
        )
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

    header = find_header(draft, options)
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
        names = [""] * header.skips_first_column + column_names(cells, header.row)
        form += f", named on line {lines[header.row]}" + ", which has no name for the first" * header.skips_first_column
    widths = np.sort(cells.widths[rows[:end]][draft.is_data[rows[:end]]])
    # With no names, a column takes two rows. One row that is longer is more likely two lines that ran together.
    widest = widths[-1:] if options.across_rows else widths[-2:-1] * (not names and not is_spaced)
    width = widest.max(initial=draft.width)
    names += [""] * (width - len(names))
    aside = np.union1d(beside, len(names) + np.flatnonzero(cells.is_filled[rows[:end], len(names) :].any(axis=0)))
    if len(aside):
        form += f". Left out the summary or settings in {listed('column', map(str, aside + 1))}"

    other_rows = (distinct_names(column_names(cells, row))[: len(names)] for row in header.others)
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
