"""A table that is too wide for the terminal, made to fit it."""

from collections.abc import Collection
from itertools import zip_longest

import pandas as pd

from skdither._cli.terminal import length, wrapped

Columns = dict[str, list[str]]
_NO_BREAK = "\xa0"


def fitted(labels: pd.DataFrame, values: pd.DataFrame, width: int, results: Collection[str]) -> str:
    """All cells are text. The columns in ``results`` stay in the table, even if they are the same in every row."""
    shared = [name for name in values if name not in results and values[name].nunique() == 1]
    own: Columns = {name: values[name].tolist() for name in values if name not in shared}
    named: Columns = {name: labels[name].tolist() for name in labels}
    if "flags" in own and _width(named | own) > width:
        own["flags"] = [flags.replace(", ", ",\n") for flags in own["flags"]]
    named = _narrowed(named, width - 1 - max(_width({name: cells}) for name, cells in own.items()))

    # What is still too wide goes on in a further table, under the same labels.
    tables: list[Columns] = [{}]
    for name, cells in own.items():
        if tables[-1] and _width(named | tables[-1] | {name: cells}) > width:
            tables.append({})
        tables[-1][name] = cells
    text = "\n\n".join(_laid_out(named | table) for table in tables)

    if not shared:
        return text
    facts = "; ".join(f"{name}{_NO_BREAK}{values[name].iloc[0]}" for name in shared)
    line = f"for all: {facts}" if len(values) > 1 else facts
    return f"{text}\n{wrapped(line, width).replace(_NO_BREAK, ' ')}"


def _column_width(name: str, cells: list[str]) -> int:
    return max(length(line) for cell in {name, *cells} for line in cell.split("\n"))


def _width(columns: Columns) -> int:
    return sum(_column_width(name, cells) + 1 for name, cells in columns.items()) - 1


def _narrowed(labels: Columns, width: int) -> Columns:
    """Labels that leave no room for a value run on over several lines."""
    if _width(labels) <= width:
        return labels
    share = max(width // (2 * len(labels)), 2)
    return {_broken(name, share): [_broken(cell, share) for cell in cells] for name, cells in labels.items()}


def _broken(text: str, width: int) -> str:
    lines = [""]
    for character in text:
        if length(lines[-1] + character) > width:
            lines.append("")
        lines[-1] += character
    return "\n".join(lines)


def _laid_out(columns: Columns) -> str:
    widths = [_column_width(name, cells) for name, cells in columns.items()]
    lines = []
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        for parts in zip_longest(*(cell.split("\n") for cell in row), fillvalue=""):
            padded = (" " * (width - length(part)) + part for part, width in zip(parts, widths, strict=True))
            lines.append(" ".join(padded).rstrip())
    return "\n".join(lines)
