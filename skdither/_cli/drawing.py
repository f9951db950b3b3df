"""The figure of ``skdither estimate --plot``."""

import io
from importlib import import_module
from pathlib import Path

import numpy as np

from skdither._cli.selection import Selection
from skdither._workflows.result import Estimate

_FORMATS = (".png", ".svg", ".pdf")
_MOST_PANELS = 12


def check_plot_path(path: str, source: str) -> None:
    """Refuse before the work, not after it."""
    import_module("skdither.plot")
    target = Path(path)
    if target.suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot needs a file name that ends in {', '.join(_FORMATS)}; got {path!r}.")
    if not target.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {str(target.parent)!r}.")
    if target.exists() and Path(source).exists() and target.samefile(source):
        raise ValueError("--plot names the input file. Choose another name.")


def draw(path: str, selection: Selection, result: Estimate, notes: list[str]) -> None:
    from matplotlib.figure import Figure

    from skdither import plot

    table = result.to_frame()
    shown = np.flatnonzero(table["n_readings"] > 0)[:_MOST_PANELS]
    if len(shown) < len(table):
        notes.append(f"The plot shows {len(shown)} of the {len(table):,} quantities.")
    figure = Figure(figsize=(9, 0.6 + 2.6 * len(shown)), layout="constrained")
    for panel, position in enumerate(shown):
        ax = figure.add_subplot(len(shown), 1, panel + 1)
        values, dither, _ = selection.record(int(position))
        plot.fit(values - dither, result, quantity=table.index[position], ax=ax)
    # Drawn in memory first, so that a failure leaves an older file whole.
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=120)
    Path(path).write_bytes(image.getvalue())
