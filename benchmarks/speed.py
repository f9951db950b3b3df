"""Time skdither and its peers on the same simulated readings, check that they agree, and report memory.

python benchmarks/speed.py [--columns N] [--stack-gb G] [--output FILE]
"""

import argparse
import os
import platform
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from processes import command_line_table, survreg_table
from scipy import interpolate, optimize, special, stats
from tables import report

import skdither as sd

K = 125
RATIOS = (0.004, 0.04, 0.3)
THREADS = 2
N_SAMPLED = 24
N_BINS = 128


def simulate(ratio, n_columns, n=K, dither="uniform"):
    rng = np.random.default_rng(0)
    signal = rng.uniform(-0.5, 0.5, n_columns) + ratio * rng.standard_normal((n, n_columns))
    return sd.DitheredQuantizer(dither=dither, random_state=1).fit_transform(signal)


def histograms(rng, ratio, n_columns):
    """Pulses of 200 counts, on as many of background."""
    truth = rng.uniform(10, N_BINS - 10, n_columns)
    counts = rng.poisson(200 / N_BINS, (N_BINS, n_columns)).astype(np.uint8)
    for _ in range(200):
        counts[np.round(rng.normal(truth, ratio)).astype(int), np.arange(n_columns)] += 1
    return truth, counts


def timed(call, most_runs=9):
    """The best of some runs within about two seconds, and the result. The first run also fills the caches."""
    times = []
    while len(times) < most_runs and sum(times) < (2 if len(times) > 1 else 8):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def fit(make, X, n_jobs=THREADS, **settings):
    return make(n_jobs=n_jobs, **settings).fit(X).location_


def per_column(function, X):
    """A peer that takes one column at a time, run on a sample and scaled to all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, answers = timed(lambda: np.array([function(y) for y in X.T[:N_SAMPLED]]))
    return seconds * X.shape[1] / N_SAMPLED, answers


def censored_fit(y, **fixed):
    return stats.norm.fit(stats.CensoredData.interval_censored(y - 0.5, y + 0.5), **fixed)[0]


def true_maximiser(y, ratio):
    """In logs, since for a small ratio the likelihood is flat to machine precision."""

    def balance(location):
        near, far = (special.log_ndtr((edge - np.abs(y - location)) / ratio) for edge in (0.5, -0.5))
        log_p = near + np.log1p(-np.exp(far - near))
        up, down = (-0.5 * ((y - location + edge) / ratio) ** 2 - log_p for edge in (-0.5, 0.5))
        return special.logsumexp(up) - special.logsumexp(down)

    return optimize.brentq(balance, y.min(), y.max(), xtol=1e-12) if np.ptp(y) else y[0]


def outer_weights(alpha):
    depth = np.minimum(np.arange(K), np.arange(K)[::-1])
    weights = np.clip(max(K * alpha / 2, 1) - depth, 0, 1) * np.where(depth == K // 2, 2 if alpha < 1 else 1, 1)
    return weights / weights.sum()


def posterior_races(ratio, X, plain):
    """The default call, with no option but the step."""
    n_columns, rng = X.shape[1], np.random.default_rng(4)
    estimate = partial(sd.estimate, delta=1, n_jobs=THREADS)
    for name, wanted, data in (("`estimate`, plain", 4500, plain), ("`estimate`, dithered", 2500, X)):
        theirs, expected = per_column(censored_fit, data)
        ours, found = timed(partial(estimate, data))
        # SciPy's answer should lie in our interval, unless two levels or fewer leave it arbitrary.
        outside = np.maximum(found.low[:N_SAMPLED] - expected, expected - found.high[:N_SAMPLED])
        defined = (np.ptp(data[:, :N_SAMPLED], axis=0) > 1) | (data is X)
        yield name, "censored fit, σ free", wanted, ours, theirs, np.max(outside, where=defined, initial=0), 0
    clean, error = ours, found.standard_error

    def disagreement(location):
        """The typical one, in standard errors."""
        return np.median(np.abs(location - found.location[: len(location)]) / error[: len(location)])

    ours, auto = timed(partial(fit, sd.AutoDitherEstimator, X))
    yield "Auto, σ unknown", "censored fit, σ free", 2500, ours, theirs, disagreement(auto), 0.5
    ours, singly = timed(lambda: [sd.estimate(y, delta=1).location for y in X.T[:200]])
    yield (
        "`estimate`, one column a call",
        "censored fit, σ free",
        15,
        ours / 200,
        theirs / n_columns,
        disagreement(singly),
        1e-6,
    )
    contaminated = np.where(rng.random(X.shape) < 0.01, rng.uniform(-10, 10, X.shape), X)
    ours, robust = timed(partial(estimate, contaminated))
    yield "`estimate`, 1% outliers", "itself on clean readings", 0.333, ours, clean, disagreement(robust.location), 0.1
    truth, counts = histograms(rng, ratio, n_columns // 2)
    ours, pulses = timed(partial(estimate, np.arange(N_BINS), counts=counts))
    name = f"`estimate`, {N_BINS} bins, half background"
    yield name, "`estimate`, dithered", 0.2, 2 * ours, clean, np.abs(pulses.location - truth).max(), 1


def races(ratio, n_columns):
    """Name, peer, the speed-up wanted, both times, and the greatest disagreement with its limit."""
    X, plain = simulate(ratio, n_columns), simulate(ratio, n_columns, dither=None)
    shape, scale = sd.theory.gg_shape(ratio), sd.theory.gg_approximation(1, ratio).kwds["scale"]
    weights = outer_weights(2 / shape)
    sort = timed(lambda: weights @ np.sort(X, axis=0))
    auto = sort[1] if sd.theory.regime(ratio, K) == 2 else (X.min(axis=0) + X.max(axis=0)) / 2
    gennorm = per_column(lambda y: stats.gennorm.fit(y, fbeta=shape, fscale=scale)[1], X)
    for name, peer, wanted, make, (theirs, expected), limit in (
        ("mean", "`X.mean(axis=0)`", 0.4, sd.MeanEstimator, timed(lambda: X.mean(axis=0)), 1e-12),
        ("midrange", "`min` and `max`", 0.4, sd.MidrangeEstimator, timed(lambda: (X.min(0) + X.max(0)) / 2), 1e-12),
        ("α-trimmed", "`weights @ np.sort`", 1.3, sd.AlphaTrimmedEstimator, sort, 1e-12),
        ("Auto", "`weights @ np.sort`", 1.3, sd.AutoDitherEstimator, (sort[0], auto), 1e-12),
        ("nearly-best", "`weights @ np.sort`", None, sd.NearlyBestEstimator, sort, 0.15),
        ("nonlinear", "`weights @ np.sort`", None, sd.NonlinearEstimator, sort, 0.15),
        ("GGML", "`gennorm.fit`", 100, sd.GGMLEstimator, gennorm, 1e-3),
    ):
        ours, found = timed(partial(fit, make, X, sigma=ratio))
        yield name, peer, wanted, ours, theirs, np.abs(found[: len(expected)] - expected).max(), limit

    for name, make, data in (
        ("dithered ML", sd.DitheredMLEstimator, X),
        ("quantized ML", sd.QuantizedMLEstimator, plain),
    ):
        theirs, _ = per_column(partial(censored_fit, fscale=ratio), data)
        ours, found = timed(partial(fit, make, data, sigma=ratio))
        error = np.abs(found[:200] - [true_maximiser(y, ratio) for y in data.T[:200]]).max()
        yield name, "censored fit, σ fixed", 2000, ours, theirs, error, 1e-6

    yield from posterior_races(ratio, X, plain)

    theirs, _ = per_column(partial(censored_fit, fscale=ratio), X[:, :N_SAMPLED])
    ours, found = timed(lambda: [fit(sd.DitheredMLEstimator, y[:, None], sigma=ratio)[0] for y in X.T[:N_SAMPLED]])
    error = np.abs(np.subtract(found, [true_maximiser(y, ratio) for y in X.T[:N_SAMPLED]])).max()
    yield (
        "dithered ML, one column a call",
        "censored fit, σ fixed",
        10,
        ours / N_SAMPLED,
        theirs / N_SAMPLED,
        error,
        1e-6,
    )
    ours, found = timed(lambda: [sd.estimate(y, delta=1, sigma=ratio).location for y in X.T[:N_SAMPLED]])
    error = np.abs(np.subtract(found, fit(sd.PosteriorMeanEstimator, X[:, :N_SAMPLED], sigma=ratio))).max()
    name = "`estimate`, σ given, one column a call"
    yield name, "censored fit, σ fixed", None, ours / N_SAMPLED, theirs / N_SAMPLED, error, 1e-9


def race_table(options):
    rows = {}
    for ratio in RATIOS:
        for name, peer, wanted, ours, theirs, error, limit in races(ratio, options.columns):
            if not error <= limit:
                raise SystemExit(f"{name} is {error:.1e} steps from the expected answer at σ/Δ = {ratio}")
            row = rows.setdefault(
                name, {"Ours": name, "Peer": peer, "Target": f"{round(wanted, 2):,} ×" if wanted else ""}
            )
            speed_up = theirs / ours
            text = f"{speed_up:,.{2 * (speed_up < 10)}f} × ({1e3 * ours:,.{2 * (ours < 0.01)}f} ms)"
            row[f"σ/Δ = {ratio}"] = text + " **missed**" * (speed_up < (wanted or 0))
    return rows.values()


def option_times(ratio, n_columns):
    """Name, the most wanted, and the time for each column over that of the default call."""
    X, rng = simulate(ratio, n_columns // 5), np.random.default_rng(6)
    estimate = partial(sd.estimate, delta=1, n_jobs=THREADS)

    def relative(data, **settings):
        """The two calls take turns, so that both meet the same load on the machine."""
        calls = partial(estimate, data, **settings), partial(estimate, X)
        ours, theirs = np.min([[timed(call, 2)[0] for call in calls] for _ in range(4)], axis=0)
        return ours / data.shape[1] / (theirs / X.shape[1])

    def singly(**settings):
        return timed(lambda: [sd.estimate(y, delta=1, **settings) for y in X.T[:100]], 2)[0]

    yield "one σ given", 0.75, relative(X, sigma=ratio)
    given, default = np.min([[singly(sigma=ratio), singly()] for _ in range(4)], axis=0)
    yield "the same, one column a call", 1, given / default
    yield f'`sigma="pooled"`, {X.shape[1]:,} columns', 2.5, relative(X, sigma="pooled")
    yield f"the same, {2 * n_columns:,} columns", 2.5, relative(simulate(ratio, 2 * n_columns), sigma="pooled")
    yield "`limits` that no reading reaches", 1.15, relative(X, limits=(-100, 100))
    for n in (2, 3, 5, 10):
        yield f"K = {n}", 1, relative(simulate(ratio, X.shape[1], n))
    yield "10% background", 4, relative(np.where(rng.random(X.shape) < 0.1, rng.uniform(-64, 64, X.shape), X))


def option_table(options):
    rows = {}
    for ratio in RATIOS:
        for name, wanted, found in option_times(ratio, options.columns):
            row = rows.setdefault(name, {"Case": name, "Target": str(wanted)})
            row[f"σ/Δ = {ratio}"] = f"{found:.2f}" + " **missed**" * bool(round(found, 2) > wanted)
    return rows.values()


def growth_table(options):
    n, ratio = options.columns, 0.04
    rng = np.random.default_rng(2)
    X = simulate(ratio, n)
    gappy, sigmas = np.where(rng.random(X.shape) < 0.05, np.nan, X), ratio * rng.uniform(0.5, 2, n)
    makers = {
        "mean": sd.MeanEstimator,
        "α-trimmed": sd.AlphaTrimmedEstimator,
        "Auto": sd.AutoDitherEstimator,
        "nearly-best": sd.NearlyBestEstimator,
        "nonlinear": sd.NonlinearEstimator,
        "GGML": sd.GGMLEstimator,
        "dithered ML": sd.DitheredMLEstimator,
        "posterior mean, σ unknown": sd.PosteriorMeanEstimator,
    }
    for name, make in makers.items():
        slow = make is sd.PosteriorMeanEstimator
        width, sigma = (n // 2, None) if slow else (n, ratio)

        def seconds(data, make=make, sigma=sigma, **settings):
            return timed(partial(fit, make, data, **{"sigma": sigma} | settings))[0]

        whole, tenth = seconds(X[:, :width]), seconds(X[:, : width // 10].copy())
        row = {
            "Estimator": name,
            "10 × columns": whole / tenth,
            "10 × readings": seconds(simulate(ratio, width // 10, n=10 * K)) / tenth,
            "σ per column": np.nan if slow else seconds(X, sigma=sigmas) / whole,
            "5% missing": seconds(gappy[:, :width]) / whole,
            "one thread": seconds(X[:, :width], n_jobs=1) / whole,
        }
        yield {key: f"{value:.1f}".replace("nan", "") if key != "Estimator" else value for key, value in row.items()}


def working_megabytes(call):
    """The peak of allocated memory, less what the result keeps."""
    tracemalloc.start()
    result = call()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return f"{(peak - kept) / 1e6:.0f} MB"


def scale_table(options):
    rng = np.random.default_rng(3)
    group = np.repeat(np.arange(10_000), rng.integers(25, 226, 10_000))
    signal = rng.uniform(0, 100, 10_000)[group] + 0.3 * rng.standard_normal(len(group))
    table = pd.DataFrame({"group": group, "reading": np.round(signal)}).sample(frac=1, random_state=0)
    ours, _ = timed(lambda: sd.estimate(table, by="group", n_jobs=THREADS))
    theirs, _ = timed(lambda: table.groupby("group").mean())
    yield (
        f"`estimate(by=)`, 10,000 plain groups in {len(table):,} rows",
        f"{ours:.2f} s, {ours / theirs:.0f} × the time of `groupby().mean()`",
    )
    X = simulate(0.04, options.columns // 5)
    yield (
        f"working memory, `estimate`, {X.shape[1]:,} dithered columns",
        working_megabytes(lambda: sd.estimate(X, delta=1, n_jobs=THREADS)),
    )

    for name, settings in (
        ("σ given", {"sigma": 0.04}),
        ("σ pooled", {"sigma": "pooled"}),
        ("a rail", {"limits": (None, 1)}),
    ):
        yield f"the same with {name}", working_megabytes(partial(sd.estimate, X, delta=1, n_jobs=THREADS, **settings))
    few = np.round(
        np.where(
            rng.random((8, options.columns)) < 0.5,
            rng.uniform(0, 8000, (8, options.columns)),
            rng.normal(3000, 28, (8, options.columns)),
        )
    )
    pooled = partial(sd.estimate, few, delta=1, sigma="pooled", n_jobs=THREADS)
    yield (
        f"{options.columns:,} pixels of 8 photons, half background, σ pooled",
        f"{timed(pooled)[0]:.1f} s, {working_megabytes(pooled)}",
    )
    contaminated = np.where(rng.random(X.shape) < 0.01, rng.uniform(-10, 10, X.shape), X)
    yield (
        "working memory, dithered columns with 1% outliers",
        working_megabytes(lambda: sd.estimate(contaminated, delta=1, n_jobs=THREADS)),
    )
    counts = histograms(rng, 1.0, 10 * options.columns)[1]
    frame = partial(sd.estimate, np.arange(N_BINS), delta=1, n_jobs=THREADS)
    yield (
        f"{counts.shape[1]:,} histograms of {N_BINS} bins, half background",
        f"{timed(partial(frame, counts=counts))[0]:.0f} s",
    )
    yield "working memory, a tenth of those", working_megabytes(partial(frame, counts=counts[:, : options.columns]))
    X = simulate(0.04, 10 * options.columns).astype(np.float32)
    yield f"{X.shape[1]:,} dithered columns", f"{timed(lambda: sd.estimate(X, delta=1, n_jobs=THREADS))[0]:.0f} s"
    X = X[:, : options.columns]
    background = rng.random(X.shape, np.float32) < 0.1
    X[background] = rng.uniform(-64, 64, background.sum())
    yield "a tenth of those, with 10% background", f"{timed(lambda: sd.estimate(X, delta=1, n_jobs=THREADS))[0]:.0f} s"

    with tempfile.TemporaryDirectory() as folder:
        width = 2_000
        shape = (K, int(options.stack_gb * 1e9 / (2 * K * width)), width)
        stack = np.lib.format.open_memmap(Path(folder, "stack.npy"), "w+", np.uint16, shape)
        tile = (2_000 + simulate(0.15, 10 * width, dither=None)).astype(np.uint16).reshape(K, 10, width)
        for start in range(0, shape[1], 10):
            stack[:, start : start + 10] = tile[:, : shape[1] - start]
        calls = {"`estimate`, step inferred": lambda: sd.estimate(stack, n_jobs=THREADS)} | {
            f"`{make.__name__}`": lambda make=make: make(sigma=0.15, n_jobs=THREADS).fit(stack.reshape(K, -1))
            for make in (sd.MeanEstimator, sd.AutoDitherEstimator)
        }
        for name, call in calls.items():
            yield f"working memory, {name}, {stack.nbytes / 1e9:.1f} GB `uint16` memory map", working_megabytes(call)


def curve_table(options):
    rng = np.random.default_rng(5)

    def log(n):
        return np.round(rng.normal(6 * (1 - np.exp(-np.linspace(0, 3, n))), 0.1))

    short, long = log(options.columns // 5), log(2 * options.columns)
    theirs = timed(lambda: interpolate.make_smoothing_spline(np.arange(len(short), dtype=float), short))[0]
    yield f"`make_smoothing_spline`, {len(short):,} readings", f"{theirs:.1f} s"
    walk = np.round(rng.normal(0, 0.15, len(short)).cumsum())
    first, memory = timed(partial(sd.smooth, short))[0], working_megabytes(partial(sd.smooth, short))
    yield f"`smooth`, {len(short):,} readings", f"{first:.2f} s, {first / theirs:.2f} × that; {memory}"
    for readings, kind in ((long, ""), (walk, " of a random walk")):
        ours, memory = timed(partial(sd.smooth, readings))[0], working_megabytes(partial(sd.smooth, readings))
        yield (
            f"`smooth`, {len(readings):,} readings{kind}",
            f"{ours:.2f} s, {ours / first:.1f} × the first `smooth`; {memory}",
        )


def machine():
    cpu = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in cpu.read_text().splitlines() if "model name" in line]
        if cpu.exists()
        else []
    )
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} logical cores; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}."
    )


def main():
    sections = {
        "peers": ("Speed-up over the peer (and our time)", race_table, None),
        "options": ("Time for each column, over that of the default call", option_table, None),
        "survreg": ("Against R's survreg, on one thread", partial(survreg_table, RATIOS, K, timed), None),
        "growth": ("Time relative to the plain case, at σ/Δ = 0.04", growth_table, None),
        "scale": ("Long tables and memory", scale_table, ["Case", "Measured"]),
        "curve": ("A curve", curve_table, ["Case", "Measured"]),
        "files": ("The command line, as whole processes", command_line_table, ["Case", "Measured"]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--stack-gb", type=float, default=2.0, help="size of the temporary memory-mapped stack")
    parser.add_argument("--only", choices=sections, help="run one section")
    parser.add_argument("--output", type=Path, help="also write the tables here, as Markdown")
    options = parser.parse_args()
    tables = (
        (title, pd.DataFrame(rows(options), columns=columns))
        for key, (title, rows, columns) in sections.items()
        if options.only in (None, key)
    )
    report(
        tables, options.output, f"{K} readings by {options.columns:,} columns, on {THREADS} threads. {machine()}\n\n"
    )


if __name__ == "__main__":
    main()
