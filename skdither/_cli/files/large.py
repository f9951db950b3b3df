"""A large, clean table goes straight through pandas, once a sample of its lines has shown its layout.

Whatever the closer look might read otherwise is left to that, so that a file's size does not change the answer.
"""

import io
import re
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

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
_MISSING = [*MISSING, *(each.upper() for each in MISSING), "NaN", "None"]


class _LargeSheet(ArraySheet):
    """Its text is parsed only when asked for: making strings of timestamps costs more than all the numbers."""

    lines: Array

    def __init__(self, table: Table, body: bytes) -> None:
        self._sample, self._separator, self._body = (sample := table.sheet), table.separator, body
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
        form = {"sep": self._separator, "names": range(self._width), "index_col": False, "skipinitialspace": True}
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
        return all(re.search(r"\w", row) and row.count(self._separator) >= len(self.names) - 1 for row in rows)


def read_large(text: str, options: Namespace, notes: list[str], choose: Callable[..., Any]) -> Sheet | None:
    """None if anything in it needs a closer look."""
    n_lines, own = text.count("\n") + 1, list[str]()
    if 4 * (reach := max(_END, _FEWEST_LINES * len(text) // n_lines)) >= len(text):
        return None
    head, tail = text[:reach].split("\n")[:-1], text[-reach:].split("\n")[1:]
    between = (text[at : at + reach].split("\n", 2)[1:-1] for at in range(reach, len(text) - reach, len(text) // 50))
    sample = [*head, *chain(*between), *tail]
    # pandas only warns of a row with too many cells, and of a column that is not all numbers.
    with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        if (table := choose(sample, options, own)[1]) is None or own != table.notes(len(table.sheet.lines)):
            return None
        first, last = table.sheet.lines[[0, -1]]
        start, stop = (sum(len(line) + 1 for line in part) for part in (head[: first - 1], sample[last:]))
        body = text[start : len(text) - stop].encode()
        is_broken = any(((lines > first) & (lines < last)).any() for lines, _ in table.left_out)
        is_summed = SUMMARY.search(sample[last - 1]) and not SUMMARY.search(sample[first - 1])
        # Comments and detached signs. A search for one byte is much the quicker, and mostly settles it.
        is_odd = (b"#" in body and re.search(rb'\n *"?#', body)) or (b" " in body and (b"- " in body or b"+ " in body))
        is_whole = first <= len(head) and last > len(sample) - len(tail) and not (is_broken or is_summed or is_odd)
        if is_whole and (large := _LargeSheet(table, body)).is_like_its_sample():
            left_out = [(lines + (lines > len(head)) * (n_lines - len(sample)), why) for lines, why in table.left_out]
            notes += replace(table, left_out=left_out).notes(len(large.lines))
            return large
    return None
