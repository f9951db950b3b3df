"""The command ``edges``, and the table that it writes."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.columns import words
from skdither._cli.opening import read_table
from skdither._cli.output import check_plot_path, save_panels
from skdither._cli.selection import counts_column, has_labels
from skdither._cli.sheet import Sheet
from skdither._types import Array
from skdither._workflows import code_edges

_CODES = {"code", "codes", "adc", "raw"}


def run_edges(options: Namespace, notes: list[str]) -> str:
    check_plot_path(options.plot, [options.file])
    sheet = read_table(options, notes)
    named = {option: getattr(options, option) for option in ("column", "counts", "inputs")}
    found = {option: columns.find(sheet, name, f"--{option}") for option, name in named.items() if name}
    if "column" not in found:
        found |= _find_codes(sheet, found, notes)
        roles = (f"{sheet.names[each]!r} as the {role.replace('column', 'codes')}" for role, each in found.items())
        notes.append(f"Read column {' and column '.join(roles)}.")
    for column, name in enumerate(sheet.names):
        if column not in found.values() and has_labels(sheet, column):
            notes.append(f"Column {name!r} has repeating labels, but all rows are taken as one converter's.")

    codes = sheet.readings([found.pop("column")], notes).iloc[:, 0]
    parts = {option: sheet.numbers([column], notes).iloc[:, 0] for option, column in found.items()}
    edges = code_edges(codes, signal=options.signal, period=options.period, **parts)
    if options.plot:
        from skdither import plot

        with save_panels(options.plot, 1, notes) as (ax,):
            plot.nonlinearity(edges, ax=ax)
    table = pd.DataFrame({"lower": edges[:-1], "upper": edges[1:]})
    return table.to_csv(index_label="code", lineterminator="\n").strip()


def _find_codes(sheet: Sheet, named: dict[str, int], notes: list[str]) -> dict[str, int]:
    """Their column, and that of their counts if the file is a histogram, each under the name of its option."""
    left = [column for column in np.flatnonzero(sheet.numeric).tolist() if column not in named.values()]
    found = {}
    counts = None if named else counts_column(sheet, left, None, notes)
    if counts is not None:
        found["counts"] = counts
        left.remove(counts)
    likely = [column for column in left if _CODES & {*words(sheet.names[column])}] or left
    if len(likely) != 1:
        raise ValueError(f"Name the codes with --column. The file has {columns.all_names(sheet)}.")
    return found | {"column": likely[0]}


def read_edges(path: str) -> Array:
    """The table that ``run_edges`` wrote, also if a spreadsheet has saved it again with semicolons."""
    wrong = f"--edges: {path!r} must be a table from 'skdither edges', with the code, lower and upper of each code"
    try:
        header, _, _ = Path(path).read_bytes().partition(b"\n")
        # Python's own float gives each edge back to the last bit.
        table = pd.read_csv(path, sep=";" if b";" in header else ",", dtype=object).replace(",", ".", regex=True)
        code, lower, upper = table[["code", "lower", "upper"]].to_numpy(float).T
    except (ValueError, KeyError) as error:
        raise ValueError(f"{wrong} ({error}).") from error
    if not len(code) or (code != np.arange(len(code))).any() or (lower[1:] != upper[:-1]).any():
        raise ValueError(f"{wrong} from 0 up, each starting where the last one ends.")
    return np.append(lower, upper[-1])
