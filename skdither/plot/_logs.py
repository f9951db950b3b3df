"""Figures of a log: its estimate, and where more readings stop helping."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from skdither._posterior.checks.flags import good_range
from skdither._readings.containers.foreign import unwrap
from skdither._readings.containers.numeric import float_array
from skdither._step import UnknownStepError
from skdither._types import Array
from skdither._workflows.estimation import estimate
from skdither._workflows.result import Estimate, as_text, readings_of
from skdither.plot._style import COLOURS, axes, legend_beside, literal

_MOST_DOTS = 1_000
"""More readings than this merge into stripes."""
_N_BLOCKS = 40
_SHORTEST_BLOCK = 25
_MOST_BARS = 60


def fit(readings: ArrayLike, result: Estimate, *, quantity: Any = None, ax: Axes | None = None) -> Axes:
    """One quantity's estimate and interval, with its counts per level, block estimates against time, and outliers.

    If ``result`` has several quantities, ``quantity`` is a label from the index of ``result.to_frame()``.
    ``readings`` is that quantity's, or the whole table that the result was made from, with ``by`` or without.
    Subtract any recorded dither first. A short log also shows each reading.
    """
    table = result.to_frame()
    position = _position(table.index, quantity)
    values = one_quantity(readings_of(result, position, readings))
    row, text = table.iloc[position], as_text(table.iloc[[position]]).iloc[0]
    low, high = good_range(result._flat("flags")[position])
    is_outlier, number = (values < low) | (values > high), np.arange(1, len(values) + 1)
    good = np.where(is_outlier & ~(is_outlier | np.isnan(values)).all(), np.nan, values)

    ax = axes(ax)
    if len(values) <= _MOST_DOTS:
        ax.plot(number, good, ".", color="0.6", markersize=4, label="readings")
    _draw_blocks(ax, good, row["delta"])
    ax.axhline(row["location"], color=COLOURS[1], label=f"estimate {text['location']}")
    _draw_counts(ax, good[~np.isnan(good)], row["delta"])
    bottom, top = ax.get_ylim()
    ends = np.nan_to_num([row["low"], row["high"]], nan=bottom, neginf=bottom, posinf=top)
    label = f"{100 * result.confidence:g}% interval\n{text['low']} to {text['high']}"
    ax.axhspan(*ends, color=COLOURS[1], alpha=0.25, linewidth=0, label=label)
    if is_outlier.any():
        # An outlier off the scale is drawn at its edge.
        bottom, top = ax.set_ylim(ax.get_ylim())
        dots: dict[str, Any] = {"color": COLOURS[3], "clip_on": False, "rasterized": is_outlier.sum() > 5000}
        ax.plot(
            number[is_outlier],
            values[is_outlier].clip(bottom, top),
            "x",
            label=f"outliers ({is_outlier.sum():,})",
            **dots,
        )
    title = [literal(quantity)] * (quantity is not None) + [f"flags: {row['flags']}"] * bool(row["flags"])
    ax.set(xlabel="reading number", ylabel="reading", title="; ".join(title))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_beside(ax, 1.25)
    return ax


def _position(index: pd.Index, quantity: Any) -> int:
    if quantity is None and len(index) > 1:
        raise ValueError(f"result has {len(index):,} quantities. Choose one with quantity=, such as {index[0]!r}.")
    places = np.arange(len(index))
    if quantity is not None:
        places = np.atleast_1d(places[index.get_loc(quantity)] if quantity in index else [])
    if len(places) != 1:
        raise ValueError(f"quantity={quantity!r} is not one label of the result. Its first is {index[0]!r}.")
    return int(places[0])


def _draw_blocks(ax: Axes, good: Array, delta: float) -> None:
    rows = np.flatnonzero(~np.isnan(good))
    length = max(len(rows) // _N_BLOCKS, _SHORTEST_BLOCK)
    if len(rows) < 4 * length:
        return
    members = rows[: len(rows) // length * length].reshape(-1, length)
    step = delta if np.isfinite(delta) else 1e-6 * np.nanstd(good)
    blocks = estimate(good[members], axis=1, delta=step, outliers=0, correlation="none")
    errors = np.abs([blocks.low, blocks.high] - blocks.location)
    style: dict[str, Any] = {"fmt": "o", "color": COLOURS[0], "markersize": 3, "elinewidth": 0.8}
    ax.errorbar(members.mean(axis=1) + 1, blocks.location, errors, label=f"blocks of {length:,}", **style)


def _draw_counts(ax: Axes, values: Array, delta: float) -> None:
    levels, counts = np.unique(values, return_counts=True)
    height = 0.7 * (delta if np.isfinite(delta) else np.ptp(levels) / _MOST_BARS)
    if len(levels) > min(_MOST_BARS, 1.5 * np.ptp(levels) / delta + 2) or not np.isfinite(delta):
        counts, edges = np.histogram(values, min(_MOST_BARS, len(values) // 5 + 1))
        levels, height = 0.5 * (edges[1:] + edges[:-1]), edges[1] - edges[0]
    side = ax.inset_axes((1.02, 0, 0.2, 1), sharey=ax)
    side.barh(levels, counts, height, color="0.6")
    side.set_xlabel("count")
    side.xaxis.set_major_locator(MaxNLocator(2, integer=True, prune="lower"))
    side.tick_params(labelleft=False)
    ax.update_datalim([(1, levels[0] - height), (len(values), levels[-1] + height)])
    ax.autoscale_view()


def stability(readings: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The error of an average against the number of readings in it, beside the 1/√K of independent readings.

    The error is the overlapping Allan (1966) deviation, with missing readings and outliers left out. Where it leaves
    the line, more readings stop helping. A table gives a curve for each column.
    """
    data = unwrap(readings)[0]
    columns = list(pd.DataFrame(data).items()) if np.ndim(data) == 2 else [(None, data)]
    ax = axes(ax)
    for index, (name, column) in enumerate(columns):
        counts, deviation = _allan_deviation(_without_outliers(one_quantity(column)))
        label = "Allan deviation" if len(columns) == 1 else literal(name)
        ax.plot(counts, deviation, "o-", color=COLOURS[index % len(COLOURS)], markersize=3, label=label)
        ax.plot(counts, deviation[0] / np.sqrt(counts), "--", color="0.45", label="_" * bool(index) + "1/√K")
    ax.set(xscale="log", yscale="log", xlabel="readings averaged, K", ylabel="error of the average")
    legend_beside(ax)
    return ax


def _without_outliers(values: Array) -> Array:
    values = values[~np.isnan(values)]
    if len(values) < 8 or not np.ptp(values):
        raise ValueError("readings must number at least 8 and must vary, or they show no error to draw.")
    try:
        low, high = good_range(estimate(values, correlation="none").flags)
    except UnknownStepError:
        return values
    return values[(values >= low) & (values <= high)]


def _allan_deviation(values: Array) -> tuple[Array, Array]:
    """The RMS difference of neighbouring averages over √2, for averages of up to a quarter of the record."""
    counts = np.unique(np.geomspace(1, max(len(values) // 4, 1), 40).round().astype(int))
    total = np.append(0, np.cumsum(values - values.mean()))
    differences = ((total[2 * k :] - 2 * total[k:-k] + total[: -2 * k]) / k for k in counts)
    return counts, np.sqrt([np.mean(each**2) / 2 for each in differences])


def one_quantity(readings: ArrayLike) -> Array:
    values = float_array(readings, "readings")
    if values.size != max(values.shape, default=0) or np.isnan(values).all():
        raise ValueError(f"readings must be those of one quantity, and not all missing; got shape {values.shape}.")
    return values.ravel()
