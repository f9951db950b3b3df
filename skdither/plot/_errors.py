"""Figures of error against noise and count, and the map of the regimes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from skdither import theory
from skdither._types import Array
from skdither.plot._style import COLOURS, MARKERS, REGIME_COLOURS, axes, legend_beside, literal

_MARKER_SIZES = 7.0, 3.5


def nmse_vs_ratio(table: pd.DataFrame, *, n_readings: int | None = None, ax: Axes | None = None) -> Axes:
    """NMSE against σ/Δ, with the formulas and the regimes.

    ``table`` is from :func:`skdither.compare`. If it has several counts, ``n_readings`` chooses one. A ratio
    of zero has no place on the logarithmic axis, and is left out.
    """
    n, rows = _one_value(table, "n_readings", n_readings)
    ax, ratios = _draw_curves(rows, "ratio", ax)
    _draw_theory(ax, ratios, ratios, np.full_like(ratios, n))
    ax.set(xlabel="σ/Δ", title=f"K = {n:,.0f}")
    return ax


def nmse_vs_count(table: pd.DataFrame, *, ratio: float | None = None, ax: Axes | None = None) -> Axes:
    """NMSE against the number of readings, with the formulas and the regimes.

    ``table`` is from :func:`skdither.compare`. If it has several ratios, ``ratio`` chooses one.
    """
    ratio, rows = _one_value(table, "ratio", ratio)
    ax, counts = _draw_curves(rows, "n_readings", ax)
    counts = np.maximum(counts, 1)
    _draw_theory(ax, counts, np.full_like(counts, ratio), counts)
    ax.set(xlabel="number of readings K", title=f"σ/Δ = {ratio:g}")
    return ax


def regime_map(*, ratio: float | None = None, n_readings: int | None = None, ax: Axes | None = None) -> Axes:
    """The three regimes over count and σ/Δ, with your instrument marked if you give both."""
    if (ratio is None) != (n_readings is None):
        raise ValueError("Give both ratio and n_readings to mark a point, or neither.")
    bottom, top, first, last = 1e-4, 2.0, 3.0, 1e4
    if ratio is not None and n_readings is not None:
        regime = theory.regime(ratio, n_readings)
        bottom, top = min(bottom, ratio / 2 or bottom), max(top, 2 * ratio)
        first, last = min(first, n_readings), max(last, 2 * n_readings)
    ax = axes(ax)
    counts = np.geomspace(first, last, 300)
    upper = np.maximum(theory.xi2(counts), bottom)
    edges = [np.full_like(counts, bottom), np.clip(theory.xi1(counts), bottom, upper), upper, np.full_like(counts, top)]
    advice = ["dither, midrange", "dither, α-trimmed mean", "no dither, mean"]
    for index in (2, 1, 0):
        label = f"{index + 1}: {advice[index]}"
        ax.fill_between(counts, edges[index], edges[index + 1], color=REGIME_COLOURS[index], label=label)
    ax.plot(counts, edges[2], color=COLOURS[0], label="ξ2")
    ax.plot(counts, edges[1], color=COLOURS[1], linestyle="--", label="ξ1")
    if ratio is not None and n_readings is not None:
        ax.plot(n_readings, max(ratio, bottom), "k*", markersize=13, clip_on=False, label=f"yours: regime {regime}")
    ax.set(xscale="log", yscale="log", xlim=(first, last), ylim=(bottom, top))
    ax.set(xlabel="number of readings K", ylabel="σ/Δ")
    legend_beside(ax)
    return ax


def _one_value(table: pd.DataFrame, column: str, value: float | None) -> tuple[float, pd.DataFrame]:
    if not {"estimator", "ratio", "n_readings", "nmse"} <= set(getattr(table, "columns", ())):
        raise ValueError("table must be a DataFrame from skdither.compare.")
    values = table[column].unique()
    matches = values if value is None else values[np.isclose(values, value, rtol=1e-9, atol=0)]
    if len(matches) != 1:
        raise ValueError(f"Set {column} to one of the table's values: {', '.join(f'{each:g}' for each in values)}.")
    return matches[0], table[table[column] == matches[0]]


def _draw_curves(rows: pd.DataFrame, across: str, ax: Axes | None) -> tuple[Axes, Array]:
    """Returns the Axes, and a fine grid across it."""
    rows = rows[rows[across] > 0].sort_values(across, kind="stable")
    if rows.empty:
        raise ValueError(f"The table needs a {across} above zero for a logarithmic axis.")
    ax = axes(ax)
    curves = list(rows.groupby("estimator", sort=False))
    for index, (name, curve) in enumerate(curves):
        ax.plot(
            curve[across].to_numpy(float),
            curve["nmse"].to_numpy(float),
            color=COLOURS[index % len(COLOURS)],
            marker=MARKERS[index % len(MARKERS)],
            # Hollow markers of different sizes all show where curves coincide.
            markersize=np.linspace(*_MARKER_SIZES, len(curves))[index],
            markerfacecolor="none",
            linewidth=1.1,
            label=literal(name),
        )
    low, high = rows[across].min(), rows[across].max()
    low, high = (low, high) if high > low else (low / 2, high * 2)
    ax.set(xscale="log", yscale="log", xlim=(low, high), ylim=(rows["nmse"].min() / 3, rows["nmse"].max() * 3))
    ax.set_ylabel("mean squared error / Δ²")
    return ax, np.geomspace(low, high, 400)


def _draw_theory(ax: Axes, x: Array, ratio: Array, n: Array) -> None:
    for label, values, dashes in (
        ("NMSE(mean)", theory.nmse_mean(ratio, n), (5, 2)),
        ("NMSE(midrange)", theory.nmse_midrange(n), (5, 2, 1, 2)),
        ("NVar(GGML)", theory.nvar_ggml(ratio, n), (1, 2)),
        ("Cramér–Rao bound", theory.ncrb(ratio, n), (10, 3)),
    ):
        ax.plot(x, values, color="0.45", linewidth=0.9, dashes=dashes, zorder=1, label=label)
    regimes = theory.regime(ratio, n)
    starts = np.flatnonzero(np.diff(regimes, prepend=0))
    for start, stop in zip(starts, [*starts[1:], len(x) - 1], strict=True):
        ax.axvspan(x[start], x[stop], color=REGIME_COLOURS[regimes[start] - 1], linewidth=0, zorder=0)
        if stop - start > len(x) / 20:
            name, middle = str(regimes[start]), np.sqrt(x[start] * x[stop])
            ax.text(middle, 0.98, name, transform=ax.get_xaxis_transform(), ha="center", va="top", color="0.35")
    legend_beside(ax)
