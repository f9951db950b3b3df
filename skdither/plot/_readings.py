"""Figures of readings: their noise, their weights, and the estimate made of them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from skdither import theory
from skdither._kernels import order
from skdither._readings.arguments import check_count
from skdither._readings.containers import numeric_array
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array
from skdither._workflows.result import Estimate, as_text
from skdither.plot._style import COLOURS, MARKERS, axes, legend_beside, literal


def noise_density(*, delta: float = 1.0, sigma: float, ax: Axes | None = None) -> Axes:
    """The exact density of a dithered reading's error, beside its generalized-Gaussian approximation."""
    exact, approximation = theory.noise_distribution(delta, sigma), theory.gg_approximation(delta, sigma)
    error = np.linspace(-1, 1, 1001) * (0.65 * delta + 3.5 * sigma)
    ax = axes(ax)
    ax.plot(error, exact.pdf(error), color=COLOURS[1], linewidth=2.5, label="exact")
    label = f"generalized Gaussian, p = {theory.gg_shape(sigma / delta):.3g}"
    ax.plot(error, approximation.pdf(error), "k--", linewidth=1.2, label=label)
    ax.set(xlabel="error of a reading", ylabel="density", title=f"σ/Δ = {sigma / delta:.3g}")
    ax.locator_params("x", nbins=5)
    ax.set_ylim(0, 1.3 * exact.pdf(0))
    ax.legend(loc="upper center", frameon=False, fontsize="small")
    return ax


def weights(
    *, ratio: float, n_readings: int | None = None, readings: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The weight that each estimator gives to each sorted reading.

    Give ``n_readings``, or one quantity's dithered ``readings``. The nonlinear estimator's weights depend on the
    readings; with only a count they are shown for the noise's evenly spaced quantiles.
    """
    if (n_readings is None) == (readings is None):
        raise ValueError("Give either n_readings or readings.")
    if readings is None:
        n = check_count("n_readings", n_readings)
        readings = theory.noise_distribution(1, ratio).ppf(np.arange(1, n + 1) / (n + 1))
    values = _one_quantity(readings)
    values = values[~np.isnan(values)]
    block, _, _ = load(Readings(values[None]), Instrument.of(1.0), slice(0, 1), Layout.SORTED)
    n, shape = len(values), theory.gg_shape([ratio])
    ax = axes(ax)
    for index, (name, pairs) in enumerate(
        {
            "α-trimmed": order.alpha_weights(block.size, 2 / shape),
            "nearly-best": order.nearly_best_weights(n, shape),
            "nonlinear": order.nonlinear_weights(block, shape),
        }.items()
    ):
        half = np.pad(pairs[0], (0, n - pairs.shape[1])) / (2 * pairs.sum())
        style = {"color": COLOURS[index], "marker": MARKERS[index], "markersize": (7 - 1.5 * index) / (1 + n / 150)}
        ax.plot(np.arange(1, n + 1), half + half[::-1], fillstyle="none", linewidth=0.8, label=name, **style)  # type: ignore[arg-type]
    ax.set(xlabel="rank of the reading", ylabel="weight", title=f"σ/Δ = {ratio:g}, p = {shape[0]:.3g}, K = {n:,}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")
    return ax


def fit(readings: ArrayLike, result: Estimate, *, quantity: Any = None, ax: Axes | None = None) -> Axes:
    """One quantity's readings in order, with its estimate and interval.

    If ``result`` has several quantities, ``quantity`` is a label from the index of ``result.to_frame()``, and
    ``readings`` is that quantity's, or the whole table if it has a column of that label.
    """
    table = result.to_frame()
    if quantity is None and len(table) > 1:
        raise ValueError(
            f"result has {len(table):,} quantities. Choose one with quantity=, such as {table.index[0]!r}."
        )
    if quantity is not None:
        if quantity not in table.index:
            raise ValueError(f"quantity={quantity!r} is not in the result. Its first label is {table.index[0]!r}.")
        table = table.loc[[quantity]]
        if np.ndim(readings) == 2:
            readings = pd.DataFrame(readings)[quantity]
    values, row, text = _one_quantity(readings), table.iloc[0], as_text(table).iloc[0]
    ax = axes(ax)
    dots: dict[str, Any] = {"markersize": 5 if len(values) < 1000 else 1.5, "rasterized": len(values) > 5000}
    ax.plot(np.arange(1, len(values) + 1), values, ".", color="0.5", label="readings", **dots)
    ax.axhline(row["location"], color=COLOURS[1], label=f"estimate {text['location']}")
    bottom, top = ax.get_ylim()
    low, high = np.nan_to_num([row["low"], row["high"]], nan=bottom, neginf=bottom, posinf=top)
    label = f"{100 * result.confidence:g}% interval\n{text['low']} to {text['high']}"
    ax.axhspan(low, high, color=COLOURS[1], alpha=0.25, linewidth=0, label=label)
    title = [literal(quantity)] * (quantity is not None) + [f"flags: {row['flags']}"] * bool(row["flags"])
    ax.set(xlabel="reading number", ylabel="reading", title="; ".join(title))
    legend_beside(ax)
    return ax


def _one_quantity(readings: ArrayLike) -> Array:
    values = np.ma.filled(numeric_array(readings, "readings").astype(float), np.nan)
    if values.size != max(values.shape, default=0) or np.isnan(values).all():
        raise ValueError(f"readings must be those of one quantity, and not all missing; got shape {values.shape}.")
    return values.ravel()
