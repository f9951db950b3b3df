"""Redraw every data figure of Rapp, Dawson and Goyal from simulation, and check the paper's numeric claims.

python benchmarks/paper.py [--trials N] [--write]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

import skdither as sd
from pages import DOCS, markdown, put
from skdither import plot, theory

NINE = ["mean", "midrange", "alpha", "nearly_best", "nonlinear", "ggml", "dml", "q", "qml"]
GG = ["alpha", "nearly_best", "nonlinear", "ggml"]
COUNTS, RATIOS = (5, 25, 125), (0.004, 0.04, 0.4)
RATIO_SWEEP = np.geomspace(0.001, 1, 25)
COUNT_SWEEP = (3, 5, 8, 13, 20, 32, 50, 80, 125, 200, 320, 500, 1000, 2000, 4000)


def panels(n_rows, n_columns, width, height):
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, np.ravel(figure.subplots(n_rows, n_columns))


def theory_figures():
    figure, (shape, beta) = panels(1, 2, 9, 3.4)
    ratios, shapes = np.geomspace(1e-3, 10, 200), np.geomspace(2, 1000, 200)
    shape.loglog(ratios, theory.gg_shape(ratios))
    shape.axvline(1 / 3, color="0.5", linestyle=":", label="σ/Δ = 1/3")
    shape.set(xlabel="σ/Δ", ylabel="shape p")
    shape.legend(frameon=False)
    beta.semilogx(shapes, theory.beta(shapes))
    beta.set(xlabel="shape p", ylabel="β(p)")
    yield "shape", figure

    figure, axes = panels(1, 3, 11, 3.4)
    for ratio, ax in zip(RATIOS, axes, strict=True):
        plot.noise_density(sigma=ratio, ax=ax)
    yield "densities", figure

    figure, axes = panels(1, 2, 9, 3.4)
    counts = np.geomspace(3, 1e4, 200)
    boundaries = (("ξ1", theory.xi1, ("exact", "cubic", "linear")), ("ξ2", theory.xi2, ("exact", "fit")))
    for ax, (name, xi, methods) in zip(axes, boundaries, strict=True):
        for method, style in zip(methods, ("-", "--", ":"), strict=False):
            ax.semilogx(counts, xi(counts, method), style, label=method)
        ax.set(xlabel="number of readings K", ylabel=name, yscale="log" if name == "ξ1" else "linear")
        ax.legend(frameon=False)
    yield "boundaries", figure

    figure, (ax,) = panels(1, 1, 8, 4)
    plot.regime_map(ratio=0.04, n_readings=125, ax=ax)
    yield "regimes", figure


def weights_figure():
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    axes = figure.subplot_mosaic("abc;def;ggg")
    rng = np.random.default_rng(0)

    def readings(ratio, n):
        return sd.DitheredQuantizer(random_state=rng).fit_transform(rng.normal(0, ratio, (n, 1)))

    for ratio, above, below in zip(RATIOS, "abc", "def", strict=True):
        sample = readings(ratio, 20)
        axes[above].plot(np.arange(1, 21), sample, "o", color="0.4")
        axes[above].set(xlabel="reading number", ylabel="reading", title=f"σ/Δ = {ratio}", ylim=(-1.5, 1.5))
        axes[above].set_xticks([1, 5, 10, 15, 20])
        plot.weights(ratio=ratio, readings=sample, ax=axes[below])
    plot.weights(ratio=0.04, readings=readings(0.04, 100), ax=axes["g"])
    yield "weights", figure


def error_figures(by_ratio, by_count):
    figure, (ax,) = panels(1, 1, 8, 4.4)
    plot.nmse_vs_ratio(by_ratio.query("estimator in ('mean', 'midrange', 'dml')"), n_readings=125, ax=ax)
    yield "motivation", figure
    figure, axes = panels(3, 1, 9, 13)
    for n, ax in zip(COUNTS, axes, strict=True):
        plot.nmse_vs_ratio(by_ratio, n_readings=n, ax=ax)
    yield "error_by_ratio", figure
    figure, axes = panels(3, 1, 9, 13)
    for ratio, ax in zip(RATIOS, axes, strict=True):
        plot.nmse_vs_count(by_count, ratio=ratio, ax=ax)
    yield "error_by_count", figure


def claims(by_ratio, by_count):
    """What is claimed, the paper's figure, ours, and whether they agree."""

    def figures(claim, paper, ours, tolerance, digits=3):
        texts = (", ".join(f"{value:.{digits}g}" for value in np.atleast_1d(each)) for each in (paper, ours))
        return claim, *texts, np.allclose(ours, paper, rtol=tolerance, atol=0)

    def wide(table):
        return table.pivot_table("nmse", ["n_readings", "ratio"], "estimator")

    sweep, growth = wide(by_ratio), wide(by_count).swaplevel().sort_index()
    every = pd.concat([sweep, wide(by_count)])
    yield figures("shape at σ/Δ = 0.004, 0.04, 0.4", [158, 14.3, 2.16], theory.gg_shape(RATIOS), 3e-3)
    yield figures("ξ1 at K = 5, 25, 125", [0.1098, 0.0385, 0.00956], theory.xi1(COUNTS), 1e-3, 4)
    yield figures("ξ2 at K = 5, 25, 125", [0.2296, 0.3132, 0.3737], theory.xi2(COUNTS), 1e-3, 4)
    quiet, noisy = sweep.loc[125].iloc[0], sweep.loc[125].iloc[-1]
    yield figures("NMSE of the midrange, K = 125, regime 1 (at 0.001)", 3.12e-5, quiet["midrange"], 0.05)
    yield figures("NMSE of the mean, K = 125, regime 1", 6.67e-4, quiet["mean"], 0.05)
    yield figures("NMSE of the mean, K = 125, σ/Δ = 1 (the paper drops the 1/12)", 8e-3, noisy["mean"], 0.05)
    yield figures("NMSE of Q and QML, regime 1", [1 / 12] * 2, quiet[["q", "qml"]], 0.05)
    yield figures(
        "ξ2 at K = 25: the fit as printed, and the exact value",
        np.sqrt(np.polyval([-0.000756, 0.328, 0], np.log(25))),
        theory.xi2(25),
        0.05,
    )
    yield figures("the same with 0.0328 for 0.328", theory.xi2(25, "fit"), theory.xi2(25), 0.05)
    for method, n in (("cubic", 125), ("cubic", 10_000), ("linear", 125), ("linear", 10_000)):
        yield figures(
            f"ξ1 at K = {n:,}: the {method} fit, and the exact value", theory.xi1(n, method), theory.xi1(n), 0.05
        )
    yield figures("K at which ξ2 passes 0.4", 359, brentq(lambda n: theory.xi2(n) - 0.4, 3, 1e4), 0.05)
    yield figures("K at which σ/Δ = 0.004 leaves regime 1", 200, brentq(lambda n: theory.xi1(n) - 0.004, 3, 1e4), 0.15)
    last = growth.loc[0.04].iloc[-1]
    yield figures(
        "α over the mean at σ/Δ = 0.04 and large K is about β",
        theory.beta(theory.gg_shape(0.04)),
        last["alpha"] / last["mean"],
        0.15,
    )
    yield figures(
        "NVar(GGML) over the Cramér–Rao bound at 0.04 is about 1",
        1,
        theory.nvar_ggml(0.04, 1) / theory.ncrb(0.04, 1),
        0.1,
    )
    for name in GG:
        excess = (every[name] / every["dml"] - 1) * 100
        n, ratio = excess.idxmax()
        ours = f"median {excess.median():.1f}%, at most {excess.max():.0f}% (K = {n}, σ/Δ = {ratio:.2g})"
        yield f"NMSE of `{name}` above that of `dml`", "a few percent", ours, excess.max() < 10
    margin = (every["alpha"] / every[["mean", "midrange", "q", "qml"]].min(axis=1)).max()
    yield "α over the best of mean, midrange, Q and QML, at worst", "1 or less", f"{margin:.2f}", margin < 1.05
    crossing = growth.loc[0.04].query("mean < midrange").index.min()
    yield "the mean overtakes the midrange at σ/Δ = 0.04", "for large K", f"by K = {crossing}", bool(crossing > 0)
    fine = sweep[theory.regime(sweep.index.get_level_values("ratio"), sweep.index.get_level_values("n_readings")) == 3]
    gain = (fine["qml"] / fine["dml"]).max()
    yield "gain from dither in regime 3 (QML over `dml`), at most", "none", f"{gain:.2f} ×", gain < 1.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    parser.add_argument("--write", action="store_true", help="put the claims and figures into docs/paper.md")
    options = parser.parse_args()
    folder = DOCS / "results" / "paper" if options.write else Path("build/paper")
    folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    settings = {"n_trials": options.trials, "random_state": 0, "n_jobs": -1}
    by_ratio = sd.compare(NINE, ratios=RATIO_SWEEP, n_readings=COUNTS, **settings)
    by_count = sd.compare(NINE, ratios=RATIOS, n_readings=COUNT_SWEEP, **settings)
    for name, figure in (*theory_figures(), *weights_figure(), *error_figures(by_ratio, by_count)):
        figure.savefig(folder / f"{name}.png", dpi=90)
    table = pd.DataFrame(claims(by_ratio, by_count), columns=["Claim", "Paper", "Ours", "Agrees"])
    table["Agrees"] = np.where(table["Agrees"], "yes", "**no**")
    text = f"{markdown(table)}\n\n{options.trials:,} trials a point, {time.perf_counter() - start:.0f} s in all."
    if options.write:
        put(DOCS / "paper.md", "claims", text)
    print(text)


if __name__ == "__main__":
    main()
