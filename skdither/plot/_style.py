"""What the figures have in common."""

from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C510A", "#7B3294", "#999933"]
MARKERS = ["o", "s", "^", "v", "D", "P", "X", "<", ">", "*", "h"]
REGIME_COLOURS = ["#FBE9E4", "#E6F4EA", "#E5EEF9"]


def axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(8, 4.8), layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """A user's label as it is: not mathematics, and not hidden from the legend by an underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend_beside(ax: Axes, left: float = 1.01) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(left, 1), frameon=False, fontsize="small")
