"""Tables as text, CSV or JSON, and figures. Labels come from users' files, and stay text in each."""

import io
import json
import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from skdither._cli.messages import length, printable, width_of, wrapped

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NO_BREAK = "\xa0"
_NUMBER = re.compile(r"[+-]?\d+\.?\d*")


def render(labels: pd.DataFrame, values: pd.DataFrame, form: str) -> str:
    table = pd.concat([_escaped(labels, values, form), values.reset_index(drop=True)], axis=1)
    if form == "csv":
        return table.to_csv(index=False, lineterminator="\n").removesuffix("\n")
    if form == "table":
        with pd.option_context("display.unicode.east_asian_width", True):
            return "\n".join(line.rstrip() for line in table.to_string(index=False).splitlines())
    if "flags" in table:
        table["flags"] = [flags.split(", ") if flags else [] for flags in table["flags"]]
    return to_json([{name: _finite(value) for name, value in row.items()} for row in table.to_dict("records")])


def for_screen(labels: pd.DataFrame, values: pd.DataFrame, results: Collection[str], idle: Collection[str] = ()) -> str:
    """As a table. If the terminal is too narrow, the ``idle`` columns go, and any but ``results`` may move below."""
    width = width_of(sys.stdout)
    whole = render(labels, values, "table")
    if width is None or _width(whole) <= width:
        return whole

    def is_too_wide(names: list[str]) -> bool:
        return _width(render(labels, values[names], "table")) > width

    values = values.drop(columns=list(idle))
    shared = [name for name in values if name not in results and values[name].nunique() == 1]
    facts = "; ".join(f"{name}{_NO_BREAK}{values[name].iloc[0]}" for name in shared)
    below = [f"for all: {facts}" if len(values) > 1 else facts] if shared else []
    own = [name for name in values if name not in shared]
    if is_too_wide(own[:2]):
        # Labels that leave no room for the values give way to numbers.
        below += [f"{row}: {printable(', '.join(map(str, label)))}" for row, label in enumerate(labels.to_numpy(), 1)]
        labels = pd.DataFrame({labels.columns[-1]: range(1, len(labels) + 1)})

    # What is still too wide goes on in a further table, under the same labels.
    tables: list[list[str]] = [[]]
    for name in own:
        if tables[-1] and is_too_wide([*tables[-1], name]):
            tables.append([])
        tables[-1].append(name)
    text = "\n\n".join(render(labels, values[names], "table") for names in tables)
    return f"{text}\n{sentences(below).replace(_NO_BREAK, ' ')}".rstrip()


def _width(text: str) -> int:
    return max(map(length, text.split("\n")))


def sentences(lines: Iterable[str]) -> str:
    return "\n".join(wrapped(line, width_of(sys.stdout)) for line in lines)


def _escaped(labels: pd.DataFrame, values: pd.DataFrame, form: str) -> pd.DataFrame:
    escape = _ESCAPES[form]
    labels = labels.map(lambda label: escape(label) if isinstance(label, str) else label).reset_index(drop=True)
    # A grouping column may be named like one of ours.
    labels.columns = [escape(f"{name}_label" if name in values else name) for name in labels]
    return labels


def to_json(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return printable(f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text)


_ESCAPES: dict[str, Callable[[str], str]] = {"table": printable, "csv": _inert, "json": str}


# The figure of ``--plot``.

_MOST_PANELS = 12


def check_plot_path(path: str | None, sources: list[str]) -> None:
    """Refuse before the work, not after it."""
    if not path:
        return
    import_module("skdither.plot")
    target = Path(path)
    if not target.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {str(target.parent)!r}.")
    if target.exists() and any(Path(source).exists() and target.samefile(source) for source in sources):
        raise ValueError("--plot names the input file. Choose another name.")


@contextmanager
def save_panels(path: str, n_quantities: int, notes: list[str]) -> Iterator[list[Any]]:
    """Gives an Axes for each of the first few quantities, and saves the figure once they are drawn."""
    from matplotlib.figure import Figure

    n_panels = min(n_quantities, _MOST_PANELS)
    if n_panels < n_quantities:
        notes.append(f"The plot shows {n_panels} of the {n_quantities:,} quantities.")
    figure = Figure(figsize=(9, 0.6 + 2.6 * n_panels), layout="constrained")
    yield [figure.add_subplot(n_panels, 1, panel + 1) for panel in range(n_panels)]
    # Drawn in memory first, so that a failure leaves an older file whole.
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=120, bbox_inches="tight")
    Path(path).write_bytes(image.getvalue())
