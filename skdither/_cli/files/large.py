"""A large, clean table goes straight through pandas, once a sample of its lines has shown its layout.

Whatever the closer look might read otherwise is left to that, so that a file's size does not change the answer.
"""

import io
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
import pandas as pd

from skdither._cli.files.cells import MISSING
from skdither._cli.files.footer import SUMMARY, sums_up
from skdither._cli.files.layout import Table
from skdither._cli.files.sheet import ALL, ArraySheet, Sheet, note_reading
from skdither._cli.files.splitting import SPACE
from skdither._readings.readings import EXACT_INTEGERS
from skdither._types import Array

_END = 30_000
"""Characters, at least, taken from each end."""
_FEWEST_LINES = 8
_N_BETWEEN = 50
_MISSING = [*MISSING, *(each.upper() for each in MISSING), "NaN", "None"]


@dataclass(frozen=True)
class Sample:
    """Lines from both ends of a text, and a few from all through it."""

    lines: list[str]
    n_head: int
    n_tail: int

    @classmethod
    def of(cls, text: str) -> Self | None:
        """None if the text has too few lines to leave many out."""
        places = range(0, len(text), len(text) // _N_BETWEEN + 1)
        lengths = [(text.find("\n", place) % (len(text) + 1)) - text.rfind("\n", 0, place) for place in places]
        reach = max(_END, _FEWEST_LINES * int(np.median(lengths)))
        if 4 * reach >= len(text):
            return None
        head, tail = text[:reach].split("\n")[:-1], text[-reach:].split("\n")[1:]
        inner = (place for place in places if reach <= place < len(text) - reach)
        between = (text[place : place + reach].split("\n", 2)[1:-1] for place in inner)
        return cls([*head, *chain(*between), *tail], len(head), len(tail))


class _LargeSheet(ArraySheet):
    """Its text is parsed only when asked for: making strings of timestamps costs more than all the numbers."""

    lines: Array
    is_text = True

    def __init__(self, table: Table, body: bytes) -> None:
        sample = table.sheet
        self._sample, self.separator, self._body = sample, table.separator, body
        self.other_names = sample.other_names
        ends = np.append(np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")), len(body))
        filled = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
        self.lines, self._starts = sample.lines[0] + filled, np.append(0, ends[filled] + 1)
        self._width = max(len(sample.names), body[: ends[0]].count(table.separator.encode()) + 1)
        # One byte of each text will do, except between spaces, where a missing cell would move the later ones.
        types = dict.fromkeys(np.flatnonzero(~sample.numeric).tolist(), str if table.separator == SPACE else "S1")
        decimal = "," if any(map(sample.has_decimal_commas, np.flatnonzero(sample.numeric).tolist())) else "."
        frame = self._parse(body, dtype=types, decimal=decimal, na_values=_MISSING, keep_default_na=False)
        super().__init__(frame.iloc[:, : len(sample.names)].set_axis(sample.names, axis=1))
        moved = table.separator == SPACE and frame.isna().sum().nunique() > 1
        self._is_ragged = moved or len(frame) != len(filled) or frame.iloc[:, len(self.names) :].notna().any(axis=None)

    def _parse(self, lines: bytes, **settings: object) -> pd.DataFrame:
        form = {"sep": self.separator, "names": range(self._width), "index_col": False, "skipinitialspace": True}
        return pd.read_csv(io.BytesIO(lines), **form, **settings)

    def numbers(self, columns: list[int], notes: list[str]) -> pd.DataFrame:
        self._sample.numbers(columns, [])
        frame = super().numbers(columns, notes)
        note_reading(self.lines, frame.isna().to_numpy(), self._sample.guesses_commas(columns), notes)
        return frame.apply(lambda each: each if each.abs().max() >= EXACT_INTEGERS else each.astype(float))

    def text(self, column: int, rows: slice = ALL) -> Array:
        first, last, _ = rows.indices(len(self.lines))
        part, types = self._body[self._starts[first] : self._starts[last]], defaultdict(lambda: "S1", {column: "O"})
        return ArraySheet(self._parse(part, dtype=types, na_filter=False)).text(column)

    def is_like_its_sample(self) -> bool:
        if self._is_ragged or (self.numeric != self._sample.numeric).any():
            return False
        empty = np.ones(len(self.lines), dtype=bool)
        for column in np.flatnonzero(self.numeric).tolist():
            values, first = self.rough_numbers(column), self._sample.rough_numbers(column)[0]
            if abs(values[0] - first) > 1e-15 * abs(first) or np.isinf(values).any() or sums_up(values, True):
                return False
            empty &= np.isnan(values)
        # A row without a number is a missing reading if it has all its cells, and may otherwise be a message.
        rows = (self._body[self._starts[row] : self._starts[row + 1]].decode() for row in np.flatnonzero(empty))
        return all(re.search(r"\w", row) and row.count(self.separator) >= len(self.names) - 1 for row in rows)


def read_large(text: str, sample: Sample, table: Table, notes: list[str]) -> Sheet | None:
    """``table`` is that of the sample. None if anything in the whole text needs a closer look."""
    lines = sample.lines
    first, last = table.sheet.lines[[0, -1]]
    reaches_both_ends = first <= sample.n_head and last > len(lines) - sample.n_tail
    is_broken = any(((left > first) & (left < last)).any() for left, _ in table.left_out)
    is_summed = SUMMARY.search(lines[last - 1]) and not SUMMARY.search(lines[first - 1])
    if not reaches_both_ends or is_broken or is_summed:
        return None

    n_above, n_below = (sum(len(line) + 1 for line in part) for part in (lines[: first - 1], lines[last:]))
    body = text[n_above : len(text) - n_below].encode()
    # A search for one byte is much the quicker, and mostly settles it.
    has_comments = b"#" in body and re.search(rb'\n *"?#', body)
    has_loose_signs = b" " in body and (b"- " in body or b"+ " in body)
    if has_comments or has_loose_signs:
        return None

    # pandas only warns of a row with too many cells, and of a column that is not all numbers.
    with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        large = _LargeSheet(table, body)
        if large.is_like_its_sample():
            n_unseen = large.lines[-1] - last
            left_out = [(np.where(left > last, left + n_unseen, left), why) for left, why in table.left_out]
            notes += replace(table, left_out=left_out).notes(large.n_rows)
            return large
    return None
