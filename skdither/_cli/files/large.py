"""A large, clean table goes straight through pandas, once its two ends have shown its layout."""

import io
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd

from skdither._cli.files.layout import Table
from skdither._cli.files.sheet import ArraySheet, Sheet, at_lines
from skdither._cli.files.splitting import SPACE

_END = 30_000
"""Characters, at least, taken from each end."""
_FEWEST_LINES = 8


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
    if b"\n#" in body or b"- " in body or b"+ " in body:
        return None
    numeric = np.flatnonzero(sheet.numeric).tolist()
    width = max(len(sheet.names), head[first - 1].count(table.separator) + 1)
    try:
        with warnings.catch_warnings():
            # pandas only warns of a row with too many cells, and of a column that is not all numbers.
            warnings.simplefilter("error")
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=table.separator,
                names=range(width),
                index_col=False,
                decimal="," if any(map(sheet.has_decimal_commas, numeric)) else ".",
                dtype=dict.fromkeys(np.flatnonzero(~sheet.numeric).tolist(), str),
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except (ValueError, Warning):
        return None
    if len(frame) != body.count(b"\n") + 1 or frame.iloc[:, len(sheet.names) :].notna().any(axis=None):
        return None
    columns = [frame[column] for column in numeric]
    # Between spaces, a missing cell would move the later ones into its place.
    if any(each.dtype.kind not in "iuf" or np.isinf(each).any() for each in columns) or (
        table.separator == SPACE and frame.isna().sum().nunique() > 1
    ):
        return None
    large = ArraySheet(frame.iloc[:, : len(sheet.names)].set_axis(sheet.names, axis=1))
    large.lines = first + np.arange(len(frame))
    left = [
        *range(1, first - table.has_header),
        *(large.lines[-1] + 1 + np.flatnonzero([bool(line.strip()) for line in foot])),
    ]
    notes += [f"Left out {at_lines(np.array(left))}: not part of the table."] if left else []
    notes.append(f"Read {len(frame):,} rows of {len(sheet.names)} column{'s' * (len(sheet.names) > 1)}.")
    return large
