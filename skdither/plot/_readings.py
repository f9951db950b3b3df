"""Figures of readings and converters: the noise, the weights, and the widths of the codes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from skdither import theory
from skdither._kernels import alpha_weights, nearly_best_weights, nonlinear_weights
from skdither._readings import Instrument, Layout, Readings, check_count, check_edges, load
from skdither.plot._logs import one_quantity
from skdither.plot._style import COLOURS, MARKERS, axes, legend_beside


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
    values = one_quantity(readings)
    values = values[~np.isnan(values)]
    block, _ = load(Readings(values[None]), Instrument.of(1.0), slice(0, 1), Layout.SORTED)
    n, shape = len(values), theory.gg_shape([ratio])
    ax = axes(ax)
    for index, (name, pairs) in enumerate(
        {
            "α-trimmed": alpha_weights(block.size, 2 / shape),
            "nearly-best": nearly_best_weights(n, shape),
            "nonlinear": nonlinear_weights(block, shape),
        }.items()
    ):
        half = np.pad(pairs[0], (0, n - pairs.shape[1])) / (2 * pairs.sum())
        style = {"color": COLOURS[index], "marker": MARKERS[index], "markersize": (7 - 1.5 * index) / (1 + n / 150)}
        ax.plot(np.arange(1, n + 1), half + half[::-1], fillstyle="none", linewidth=0.8, label=name, **style)  # type: ignore[arg-type]
    ax.set(xlabel="rank of the reading", ylabel="weight", title=f"σ/Δ = {ratio:g}, p = {shape[0]:.3g}, K = {n:,}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")
    return ax


def nonlinearity(edges: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Differential and integral nonlinearity, in steps, from :func:`skdither.code_edges`.

    The differential is each code's width less one step, so a missing code is at −1. The integral is the distance
    of its lower edge from the straight line through the first and last finite edge.
    """
    table = check_edges(edges)[0]
    codes = np.flatnonzero(np.isfinite(table))
    if len(codes) < 2 or table[codes[0]] == table[codes[-1]]:
        raise ValueError("edges must give at least one code a finite width.")
    steps = (table[codes] - table[codes[0]]) / np.ptp(table[codes]) * (len(codes) - 1)
    ax = axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(
        codes[:-1], np.diff(steps) - 1, color=COLOURS[0], linewidth=0.8, drawstyle="steps-mid", label="differential"
    )
    ax.plot(codes, steps - np.arange(len(codes)), color=COLOURS[1], linewidth=1.2, label="integral")
    ax.set(xlabel="code", ylabel="nonlinearity in steps")
    legend_beside(ax)
    return ax
