"""A large, clean table goes straight through pandas, once its two ends have shown its layout."""

import io
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd

from skdither._cli.files.layout import Table
from skdither._cli.files.sheet import ALL, ArraySheet, Sheet, at_lines
from skdither._cli.files.splitting import SPACE
from skdither._types import Array

_END = 30_000
"""Characters, at least, taken from each end."""
_FEWEST_LINES = 8


class _LargeSheet(ArraySheet):
    """Its text is parsed only when asked for: making strings of timestamps costs more than all the numbers."""

    def __init__(self, frame: pd.DataFrame, body: bytes, starts: Array, parse: Callable[..., pd.DataFrame]) -> None:
        super().__init__(frame)
        self._body, self._starts, self._parse = body, starts, parse

    def text(self, column: int, rows: slice = ALL) -> Array:
        if self.numeric[column]:
            return super().text(column, rows)
        first, last, _ = rows.indices(len(self._starts) - 1)
        return ArraySheet(self._parse(self._body[self._starts[first] : self._starts[last]], str)).text(column)


def read_large(
    text: str, options: Namespace, notes: list[str], choose: Callable[..., tuple[Sheet, Table | None]]
) -> Sheet | None:
    """None if anything in it needs a closer look."""
    reach = max(_END, _FEWEST_LINES * len(text) // (text.count("\n") + 1))
    head, tail = text[:reach].split("\n")[:-1], text[-reach:].split("\n")[1:]
    try:
        table = choose(head + tail, options, [])[1] if 4 * reach < len(text) else None
    except ValueError:
        return None
    if table is None or table.sheet.lines[0] > len(head) or table.sheet.lines[-1] <= len(head):
        return None
    sheet, first = table.sheet, int(table.sheet.lines[0])
    start = sum(map(len, head[: first - 1])) + first - 1
    foot = tail[sheet.lines[-1] - len(head) :]
    body = text[start : len(text) - sum(map(len, foot)) - len(foot)].encode()
    # Comments and detached signs. A search for one byte is much the quicker, and mostly settles it.
    if (b"#" in body and b"\n#" in body) or (b" " in body and (b"- " in body or b"+ " in body)):
        return None
    numeric = np.flatnonzero(sheet.numeric).tolist()
    width = max(len(sheet.names), head[first - 1].count(table.separator) + 1)

    def parse(lines: bytes, text_type: object) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(lines),
            sep=table.separator,
            names=range(width),
            index_col=False,
            decimal="," if any(map(sheet.has_decimal_commas, numeric)) else ".",
            dtype=dict.fromkeys(np.flatnonzero(~sheet.numeric).tolist(), text_type),
            skipinitialspace=True,
            skip_blank_lines=False,
        )

    try:
        with warnings.catch_warnings():
            # pandas only warns of a row with too many cells, and of a column that is not all numbers.
            warnings.simplefilter("error")
            # One byte of each text will do, except between spaces, where its being missing matters.
            frame = parse(body, str if table.separator == SPACE else "S1")
    except (ValueError, Warning):
        return None
    starts = np.concatenate([[0], np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")) + 1, [len(body)]])
    if len(frame) != len(starts) - 1 or frame.iloc[:, len(sheet.names) :].notna().any(axis=None):
        return None
    columns = [frame[column] for column in numeric]
    # Between spaces, a missing cell would move the later ones into its place.
    if any(each.dtype.kind not in "iuf" or np.isinf(each).any() for each in columns) or (
        table.separator == SPACE and frame.isna().sum().nunique() > 1
    ):
        return None
    large = _LargeSheet(frame.iloc[:, : len(sheet.names)].set_axis(sheet.names, axis=1), body, starts, parse)
    large.lines = first + np.arange(len(frame))
    left = [
        *range(1, first - table.has_header),
        *(large.lines[-1] + 1 + np.flatnonzero([bool(line.strip()) for line in foot])),
    ]
    notes += [f"Left out {at_lines(np.array(left))}: not part of the table."] if left else []
    notes.append(f"Read {len(frame):,} rows of {len(sheet.names)} column{'s' * (len(sheet.names) > 1)}.")
    return large
