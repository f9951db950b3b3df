"""The figure of a value that moves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike

from skdither._readings.foreign import unwrap
from skdither._workflows.smoothing import Curve
from skdither.plot._logs import one_quantity
from skdither.plot._style import COLOURS, axes, legend_beside, literal


def curve(readings: ArrayLike, result: Curve, *, quantity: Any = None, ax: Axes | None = None) -> Axes:
    """The readings against time, with the curve and its band from :func:`skdither.smooth`.

    If ``result`` has several quantities, ``quantity`` is the label of one, and ``readings`` is that one's or the
    whole table. Subtract any recorded dither first.
    """
    table, data, flags = result.to_frame(), unwrap(readings)[0], result.flags
    if np.ndim(result.value) == 2:
        labels = pd.DataFrame(result.value).columns
        quantity = labels[0] if quantity is None and len(labels) == 1 else quantity
        if quantity not in labels:
            raise ValueError(
                f"Choose one of the result's {len(labels):,} quantities with quantity=, such as {labels[0]!r}."
            )
        table, flags = table[quantity], list(flags)[labels.get_loc(quantity)]
        data = pd.DataFrame(data)[quantity] if np.ndim(data) == 2 else data
    values, times = one_quantity(data), result._times
    if len(values) != len(table):
        raise ValueError(f"readings must be the {len(table):,} that the curve was made from; got {len(values):,}.")
    order = np.flatnonzero(times.notna())[times.dropna().argsort()]
    times = times.total_seconds() if isinstance(times, pd.TimedeltaIndex) else times
    table, x = table.iloc[order], times[order]

    ax = axes(ax)
    dots: dict[str, Any] = {"markersize": 4 if len(values) < 500 else 1.5, "rasterized": len(values) > 5000}
    ax.plot(x, values[order], ".", color="0.6", label="readings", **dots)
    ax.plot(x, table["value"], color=COLOURS[1], linewidth=1.2, label="curve")
    # An outlier far off would flatten the picture.
    step = np.nan_to_num(np.max(result.delta))
    margin = max(1.2 * step, 5 * np.nanmedian(np.abs(values[order] - table["value"])), 0.05 * np.ptp(table["value"]))
    bottom, top = ax.set_ylim(table["value"].min() - margin, table["value"].max() + margin)
    band: dict[str, Any] = {
        "color": COLOURS[1],
        "alpha": 0.3,
        "linewidth": 0,
        "label": f"{100 * result.confidence:g}% band",
    }
    ax.fill_between(x, table["low"].clip(bottom, top), table["high"].clip(bottom, top), **band)
    if isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=x.tz))
    title = [literal(quantity)] * (quantity is not None) + [f"flags: {', '.join(flags)}"] * bool(flags)
    name = "reading number" if isinstance(times, pd.RangeIndex) else "time"
    ax.set(xlabel=literal(times.name or name), ylabel="reading", title="; ".join(title))
    legend_beside(ax)
    return ax
