"""The figure of ``--plot``."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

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
