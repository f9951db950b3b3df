"""Figures of a log: its estimate, where more readings stop helping, and its curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from skdither._checks import good_range
from skdither._readings import float_array, unwrap
from skdither._step import UnknownStepError
from skdither._types import Array
from skdither._workflows import Curve, Estimate, as_text, estimate, readings_of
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


# A value that moves.

_LONG_NUMBER = 1e6
_RATE_SHARE = 0.3
"""Of the height, at the bottom."""


def curve(readings: ArrayLike, result: Curve, *, quantity: Any = None, ax: Axes | None = None) -> Axes:
    """The readings against time, with the curve from :func:`skdither.smooth`, its rate below, and their bands.

    If ``result`` has several quantities, ``quantity`` is the label of one, and ``readings`` is that one's column or
    the whole table. Subtract any recorded dither first.
    """
    quantity, table, values, times, flags = _chosen(unwrap(readings)[0], result, quantity)
    order = np.flatnonzero(times.notna())[times.dropna().argsort()]
    per = "second" if times.dtype.kind in "mM" else "unit of time"
    name = "reading number" if isinstance(times, pd.RangeIndex) else times.name or "time"
    times = times.total_seconds() if isinstance(times, pd.TimedeltaIndex) else times
    table, values, x = table.iloc[order], values[order], times[order]

    ax = axes(ax)
    dots: dict[str, Any] = {"markersize": 4 if len(values) < 500 else 1.5, "rasterized": len(values) > 5000}
    ax.plot(x, values, ".", color="0.6", label="readings", **dots)
    # An outlier far off would flatten the picture.
    step = np.nanmax(np.append(result.delta, 0))
    margin = max(1.2 * step, 5 * np.nanmedian(np.abs(values - table["value"])), 0.05 * np.ptp(table["value"]))
    bottom, top = table["value"].min() - margin, table["value"].max() + margin
    band = f"{100 * result.confidence:g}% band"
    _draw(ax, x, table[["value", "low", "high"]], (bottom, top), COLOURS[1], "curve", band)
    # A curve that an earlier release stored has no rate.
    has_rate = table["rate"].notna().any()
    ax.set_ylim(bottom - has_rate * (top - bottom) * _RATE_SHARE / (1 - _RATE_SHARE), top)
    if has_rate:
        ax.yaxis.set_major_locator(_Within(bottom, top))
        _draw_rate(ax, x, table, "reading" if name == "reading number" else per)
    if isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), tz=x.tz))
    elif np.abs(x).max() >= _LONG_NUMBER:
        # Written in full, as the log has them, only a few fit.
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        ax.locator_params(axis="x", nbins=4)
    title = [literal(quantity)] * (quantity is not None) + [f"flags: {', '.join(flags)}"] * bool(flags)
    ax.set(xlabel=literal(name), ylabel="reading", title="; ".join(title))
    legend_beside(ax)
    return ax


def _chosen(data: Any, result: Curve, quantity: Any) -> tuple[Any, pd.DataFrame, Array, pd.Index, Any]:
    """One quantity's label, rows of the result, readings, times and flags."""
    (labels, flags), table, groups = result._each_quantity(), result.to_frame(), result._groups
    if labels == [None] and groups is None:
        place = 0
    elif quantity is None and len(labels) == 1:
        place, quantity = 0, labels[0]
    elif quantity in labels:
        place = labels.index(quantity)
    else:
        raise ValueError(
            f"Choose one of the result's {len(labels):,} quantities with quantity=, such as {labels[0]!r}."
        )
    n_columns = len(labels) // (1 if groups is None else len(groups.keys))
    group, column = divmod(place, n_columns)
    if np.ndim(result.value) > 1:
        width = table.shape[1] // n_columns
        label = table.columns.droplevel(-1)[column * width]
        table = table.iloc[:, column * width : (column + 1) * width]
        table.columns = table.columns.get_level_values(-1)
        data = pd.DataFrame(result._down_the_rows(data))[label] if np.ndim(data) > 1 else data
    if len(values := one_quantity(data)) != len(table):
        raise ValueError(f"readings must be the {len(table):,} that the curve was made from; got {len(values):,}.")
    rows = slice(None) if groups is None else groups.members[group]
    return quantity, table.iloc[rows], values[rows], result._times[rows], flags[place]


def _draw(ax: Axes, x: Any, table: pd.DataFrame, ends: tuple[float, float], colour: str, *labels: str) -> None:
    middle, low, high = table.clip(*ends).to_numpy().T
    ax.plot(x, middle, color=colour, linewidth=1.2, label=labels[0])
    ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0, label=labels[1])


def _draw_rate(ax: Axes, x: Any, table: pd.DataFrame, per: str) -> None:
    # A jump or a wide band at one end would flatten the rest.
    edges = table[["rate_low", "rate_high"]].replace([-np.inf, np.inf], [-1, 1])
    low, high = edges["rate_low"].quantile(0.03), edges["rate_high"].quantile(0.97)
    bottom, top = low - 0.1 * (high - low), high + 0.1 * (high - low)
    twin: Any = ax.twinx()
    _draw(twin, x, table[["rate", "rate_low", "rate_high"]], (bottom, top), COLOURS[2], "rate", "_band")
    twin.set_ylim(bottom, bottom + (top - bottom) / _RATE_SHARE)
    twin.yaxis.set_major_locator(_Within(bottom, top, 3))
    twin.yaxis.set_major_formatter("{x:.4g}")
    twin.tick_params(axis="y", colors=COLOURS[2])
    twin.set_ylabel(f"rate per\n{per}", color=COLOURS[2], y=0.5 * _RATE_SHARE)


class _Within(MaxNLocator):
    """Ticks only beside the part of the picture that their axis is for."""

    def __init__(self, bottom: float, top: float, n_bins: int = 6) -> None:
        super().__init__(n_bins, steps=[1, 2, 2.5, 5, 10])
        self._ends = bottom, top

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = max(vmin, self._ends[0]), min(vmax, self._ends[1])
        ticks = np.asarray(super().tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
