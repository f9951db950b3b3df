"""How much better than the plain mean, and when not: the figures that lead the accuracy page."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from experiments.simulation import Signal, estimate, rms

QUIET = 0.02
"""σ/Δ in the figure of error against the number of readings."""
GREY, BLUE, ORANGE = "0.45", "#0072B2", "#D55E00"


def rms_errors(rng, n, ratio, trials):
    signal = Signal(rng, n, ratio, trials)
    plain, dithered = signal.readings(dithered=False), signal.readings(dithered=True)
    locations = {
        "plain, mean": plain.mean(axis=0),
        "plain, ours": estimate(plain).location,
        "dithered, mean": dithered.mean(axis=0),
        "dithered, ours": estimate(dithered).location,
    }
    return {"K": n, "σ/Δ": ratio} | {name: round(rms(each - signal.truth), 5) for name, each in locations.items()}


def by_count_table(rng, trials):
    for n in (3, 10, 30, 100, 300, 1000, 3000):
        yield rms_errors(rng, n, QUIET, trials // 5)


def draw_by_count(table):
    figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for column, label, colour in (
        ("plain, mean", "mean, no dither", GREY),
        ("dithered, mean", "mean, with dither", BLUE),
        ("dithered, ours", "skdither, with dither", ORANGE),
    ):
        ax.loglog(table["K"], table[column], "o-", color=colour, markersize=4)
        end = table["K"].iloc[-1], table[column].iloc[-1]
        ax.annotate(label, end, (8, 0), textcoords="offset points", color=colour, va="center")
    ax.set(xlabel="number of readings", ylabel="RMS error, in steps")
    _plain_ticks(ax.xaxis, [3, 10, 30, 100, 300, 1000, 3000])
    _plain_ticks(ax.yaxis, [0.003, 0.01, 0.03, 0.1, 0.3])
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def by_noise_table(rng, trials):
    ratios = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.8, 1)
    for n, ratio in product((25, 125, 2000), ratios):
        yield rms_errors(rng, n, ratio, trials // 5)


def draw_by_noise(table):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, (n, part) in zip(axes, table.groupby("K"), strict=True):
        for kind, name, colour in (("plain", "no dither", GREY), ("dithered", "with dither", ORANGE)):
            ax.loglog(part["σ/Δ"], part[f"{kind}, mean"], "--", color=colour, label=f"mean, {name}")
            ax.loglog(part["σ/Δ"], part[f"{kind}, ours"], color=colour, label=f"estimate, {name}")
        ax.set(title=f"{n:,} readings", xlabel="noise, in steps")
        _plain_ticks(ax.xaxis, [0.01, 0.03, 0.1, 0.3, 1])
        _plain_ticks(ax.yaxis, [0.003, 0.01, 0.03, 0.1, 0.3])
    axes[0].set_ylabel("RMS error, in steps")
    axes[0].legend(frameon=False, loc="lower left")
    return figure


def where_the_mean_catches_up(table):
    """For plain readings: our RMS error over the mean's."""
    near = table[table["σ/Δ"].between(0.2, 0.6)]
    share = (near["plain, ours"] / near["plain, mean"]).map("{:.2f}".format)
    wide = near.assign(share=share).pivot(index="K", columns="σ/Δ", values="share")
    return wide.rename(columns="σ/Δ = {:g}".format).reset_index()


def draw_by_shape(table):
    """From the table of ten noises."""
    shown = table[(table["K"] == 125) & (table["σ/Δ"] <= 4)]
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
    for ax, kind, title in zip(axes, ("plain", "dithered"), ("no dither", "with dither"), strict=True):
        part = shown[shown["readings"] == kind]
        share = np.sqrt(part.pivot(index="noise", columns="σ/Δ", values="MSE ×"))
        share = share.loc[part["noise"].unique()]
        ax.imshow(share, cmap="RdBu_r", norm=LogNorm(1 / 4, 4), aspect="auto")
        for (row, column), value in np.ndenumerate(share):
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color="white" if value > 2.2 else "black")
        ax.set_xticks(range(share.shape[1]), [f"{ratio:g}" for ratio in share.columns])
        ax.set_yticks(range(len(share)), share.index)
        ax.set(title=title, xlabel="noise, in steps")
    figure.suptitle("RMS error of estimate over that of the mean, for 125 readings")
    return figure


def worst_by_shape(table):
    quiet = table["σ/Δ"] < 1
    groups = {
        "plain": table[quiet & (table["readings"] == "plain")],
        "dithered": table[quiet & (table["readings"] == "dithered")],
        "noisy": table[~quiet],
    }
    columns = {}
    for name, part in groups.items():
        by_noise = part.groupby("noise", sort=False)
        columns[f"{name}: MSE ×"] = by_noise["MSE ×"].max().map("{:.2f}".format)
        for cover in ("cover", "the mean's cover"):
            columns[f"{name}: {cover}"] = (100 * by_noise[cover].min()).round().astype(int)
    return pd.DataFrame(columns).rename_axis("Noise").reset_index()


def _plain_ticks(axis, ticks):
    axis.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
    axis.set_ticks([], minor=True)
