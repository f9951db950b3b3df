"""``skdither edges``, and the table that it writes."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.commands.opening import open_sheet
from skdither._cli.drawing import save_panels
from skdither._cli.files.sheet import listed
from skdither._types import Array
from skdither._workflows.calibration import code_edges


def run(options: Namespace, notes: list[str]) -> str:
    sheet = open_sheet("edges", options, notes)
    named = {option: getattr(options, option) for option in ("column", "counts", "inputs")}
    found = {option: columns.find(sheet, name, f"--{option}") for option, name in named.items() if name}
    if "column" not in found:
        left = [int(column) for column in np.flatnonzero(sheet.numeric) if column not in found.values()]
        if not found and (counts := columns.counts_column(sheet, left, None)) is not None:
            found["counts"] = left.pop(left.index(counts))
        left = [
            column for column in left if columns.words(sheet.names[column]) & {"code", "codes", "adc", "raw"}
        ] or left
        if len(left) != 1:
            raise ValueError(
                f"Name the codes with --column. The file has {listed('column', map(repr, sheet.names), 30)}."
            )
        found["column"] = left[0]
        notes.append(
            "Read "
            + " and ".join(
                f"column {sheet.names[column]!r} as the {option.replace('column', 'codes')}"
                for option, column in found.items()
            )
            + "."
        )
    parts = {option: sheet.numbers([column], notes).iloc[:, 0] for option, column in found.items()}
    edges = code_edges(parts.pop("column"), signal=options.signal, period=options.period, **parts)
    if options.plot:
        from skdither import plot

        with save_panels(options.plot, 1, notes) as (ax,):
            plot.nonlinearity(edges, ax=ax)
    return (
        pd.DataFrame({"lower": edges[:-1], "upper": edges[1:]}).to_csv(index_label="code", lineterminator="\n").strip()
    )


def read_edges(path: str) -> Array:
    """The table that ``run`` wrote, also if a spreadsheet has saved it again with semicolons."""
    wrong = (
        f"--edges: {path!r} must be a table from 'skdither edges', with a row of code, lower and upper for each code"
    )
    try:
        semicolons = b";" in Path(path).read_bytes()[:100]
        table = pd.read_csv(
            path, sep=";" if semicolons else ",", decimal="," if semicolons else ".", float_precision="round_trip"
        )
        code, lower, upper = table[["code", "lower", "upper"]].to_numpy(float).T
    except (ValueError, KeyError) as error:
        raise ValueError(f"{wrong} ({error}).") from error
    if not len(code) or (code != np.arange(len(code))).any() or (lower[1:] != upper[:-1]).any():
        raise ValueError(f"{wrong} from 0 up, each starting where the last one ends.")
    return np.append(lower, upper[-1])
