"""Time skdither and its peers on the same simulated readings, check that they agree, and report memory.

python benchmarks/speed.py [--columns N] [--stack-gb G] [--only SECTION ...] [--against COMMIT] [--write]
"""

import argparse
import os
import platform
import shutil
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import interpolate, optimize, special, stats
from sklearn.base import clone

import skdither as sd
from pages import DOCS, Section, put, report
from processes import against_table, command_line_table, survreg_table

K = 125
RATIOS = (0.004, 0.04, 0.3)
NOISY = 2
THREADS = 2
"""For the large inputs. Every ratio is of one thread."""
N_RUNS = 3
N_SAMPLED = 24
N_BINS = 128
MOST_TURNS = 30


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


def in_turns(*calls, seconds=3):
    """Each call's best time, and its result. They take turns, so that a busy spell on the machine slows all alike.

    The first turn also fills the caches.
    """
    times, results = [], [None] * len(calls)
    while len(times) < MOST_TURNS and np.sum(times) < (seconds if len(times) > 2 else 4 * seconds):
        times.append([])
        for place, call in enumerate(calls):
            start = time.perf_counter()
            results[place] = call()
            times[-1].append(time.perf_counter() - start)
    return list(zip(np.min(times, axis=0), results, strict=True))


def timed(call):
    return in_turns(call, seconds=2)[0]


def worst_of_runs(ours, theirs, seconds=2):
    """Our time for each answer, and its ratio to theirs in the run that favours us least; and both results."""
    runs = [in_turns(ours, theirs, seconds=seconds) for _ in range(N_RUNS)]
    (_, our_result), (_, their_result) = runs[0]
    our_times, their_times = np.transpose([[time / len(result) for time, result in run] for run in runs])
    return our_times.min(), (our_times / their_times).max(), our_result, their_result


def fit(make, X, n_jobs=1, **settings):
    return make(delta=1, n_jobs=n_jobs, **settings).fit(X).location_


def each_column(function, X, n_columns=N_SAMPLED):
    """A call that gives ``function`` the first few columns, one at a time."""

    def call():
        with warnings.catch_warnings(action="ignore"):
            return np.array([function(y) for y in X.T[:n_columns]])

    return call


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


class Race(NamedTuple):
    """Two calls that each give a location for some columns, and how far apart those may be."""

    name: str
    peer: str
    ours: Callable
    theirs: Callable
    agree: Callable
    """Takes both answers."""


def within(limit, expected=None):
    """The test that our answers are near the ``expected`` ones, which by default are the peer's."""

    def agree(ours, theirs):
        wanted = theirs if expected is None else expected
        n = min(len(ours), len(wanted))
        return np.abs(ours[:n] - wanted[:n]).max() <= limit

    return agree


def inside_our_interval(X, defined=True):
    """The test that the peer's answers lie in our intervals, where they are ``defined``."""
    found = sd.estimate(X[:, :N_SAMPLED], delta=1)
    return lambda ours, theirs: (
        np.allclose(ours[:N_SAMPLED], found.location, rtol=0, atol=1e-6)
        and np.all((found.low <= theirs) & (theirs <= found.high), where=defined)
    )


def locate(X, **settings):
    return sd.estimate(X, delta=1, **settings).location


def estimate_races(ratio, n_columns):
    X, plain = simulate(ratio, n_columns), simulate(ratio, n_columns, dither=None)
    free, fixed = each_column(censored_fit, X), each_column(partial(censored_fit, fscale=ratio), X)
    name = "the censored fit"
    yield Race("many dithered columns at once", name, partial(locate, X), free, inside_our_interval(X))
    # On two levels or fewer, SciPy's answer is arbitrary.
    agree = inside_our_interval(plain, defined=np.ptp(plain[:, :N_SAMPLED], axis=0) > 1)
    yield Race("many plain columns at once", name, partial(locate, plain), each_column(censored_fit, plain), agree)
    yield Race("one dithered column a call", name, each_column(locate, X, 200), free, inside_our_interval(X))
    at_once = locate(X[:, :200], sigma=ratio)
    told = each_column(partial(locate, sigma=ratio), X, 200)
    yield Race("the same, told σ", "the same, told σ", told, fixed, within(1e-9, at_once))


def estimator_races(ratio, n_columns):
    X, plain = simulate(ratio, n_columns), simulate(ratio, n_columns, dither=None)
    shape, scale = sd.theory.gg_shape(ratio), sd.theory.gg_approximation(1, ratio).kwds["scale"]
    weights = outer_weights(2 / shape)

    def midrange():
        return (X.min(axis=0) + X.max(axis=0)) / 2

    def sort():
        return weights @ np.sort(X, axis=0)

    auto = sort() if sd.theory.regime(ratio, K) == 2 else midrange()
    gennorm = each_column(lambda y: stats.gennorm.fit(y, fbeta=shape, fscale=scale)[1], X)
    for make, peer, theirs, agree in (
        (sd.MeanEstimator, "`X.mean(axis=0)`", partial(X.mean, axis=0), within(1e-12)),
        (sd.MidrangeEstimator, "`min` and `max`", midrange, within(1e-12)),
        (sd.AlphaTrimmedEstimator, "`weights @ np.sort`", sort, within(1e-12)),
        (sd.AutoDitherEstimator, "`weights @ np.sort`", sort, within(1e-12, auto)),
        (sd.NearlyBestEstimator, "`weights @ np.sort`", sort, within(0.15)),
        (sd.NonlinearEstimator, "`weights @ np.sort`", sort, within(0.15)),
        (sd.GGMLEstimator, "`gennorm.fit`", gennorm, within(1e-3)),
    ):
        yield Race(f"`{make.__name__}`", peer, partial(fit, make, X, sigma=ratio), theirs, agree)

    peer = "the censored fit, told σ"
    for make, data in ((sd.QuantizedMLEstimator, plain), (sd.DitheredMLEstimator, X)):
        theirs = each_column(partial(censored_fit, fscale=ratio), data)
        agree = within(1e-6, each_column(partial(true_maximiser, ratio=ratio), data, 200)())
        yield Race(f"`{make.__name__}`", peer, partial(fit, make, data, sigma=ratio), theirs, agree)
    singly = each_column(lambda y: fit(sd.DitheredMLEstimator, y[:, None], sigma=ratio)[0], X)
    yield Race("the same, one column a call", peer, singly, theirs, agree)

    posterior = sd.estimate(X, delta=1)
    yield Race(
        "`AutoDitherEstimator`, not told σ",
        "the censored fit",
        partial(fit, sd.AutoDitherEstimator, X),
        each_column(censored_fit, X),
        lambda ours, _: np.median(np.abs(ours - posterior.location) / posterior.standard_error) <= 0.5,
    )


def race_table(races, ratios, options):
    rows, our_times = {}, {}
    for ratio in ratios:
        for race in races(ratio, options.columns):
            our_time, share_of_theirs, ours, theirs = worst_of_runs(race.ours, race.theirs)
            if not race.agree(ours, theirs):
                raise SystemExit(f"{race.name} does not give the expected answer at σ/Δ = {ratio}")
            row = rows.setdefault(race.name, {"Ours": race.name, "Peer": race.peer})
            row[f"σ/Δ = {ratio}"] = f"{rounded(1 / share_of_theirs)} ×"
            our_times.setdefault(race.name, []).append(our_time)
    for name, row in rows.items():
        yield row | {"our µs a column": rounded(1e6 * np.median(our_times[name]))}


def rounded(number):
    """To two digits, since no more of them repeat from run to run."""
    return f"{float(f'{number:.2g}'):,.{max(1 - int(np.floor(np.log10(number))), 0)}f}"


def option_times(ratio, n_columns):
    """Each case's name, and its time for a column over that of the default call."""
    X, rng = simulate(ratio, n_columns // 5), np.random.default_rng(6)

    def relative(call):
        return worst_of_runs(call, partial(locate, X))[1]

    def among_outliers(share, reach):
        return np.where(rng.random(X.shape) < share, rng.uniform(-reach, reach, X.shape), X)

    yield "`sigma` given", relative(partial(locate, X, sigma=ratio))
    yield '`sigma="pooled"`', relative(partial(locate, X, sigma="pooled"))
    yield "`limits` that no reading reaches", relative(partial(locate, X, limits=(-100, 100)))
    dither = rng.uniform(-0.5, 0.5, X.shape)
    codes = np.round(rng.normal(rng.uniform(-0.5, 0.5, X.shape[1]), ratio, X.shape) + dither)
    yield "`dither` recorded", relative(partial(locate, codes, dither=dither))
    clipped = np.minimum(np.round(rng.normal(rng.uniform(-1, 0, X.shape[1]), ratio, X.shape) + dither), 0) - dither
    yield "`limits`, with the values within a step of one", relative(partial(locate, clipped, limits=(None, 0)))
    yield "the same, with `sigma` given", relative(partial(locate, clipped, limits=(None, 0), sigma=ratio))
    for n in (3, 10):
        yield f"{n} readings a column", relative(partial(locate, simulate(ratio, X.shape[1], n)))

    contaminated, clean = among_outliers(0.01, 10), sd.estimate(X, delta=1)
    if np.median(np.abs(locate(contaminated) - clean.location) / clean.standard_error) > 0.1:
        raise SystemExit(f"1% outliers move the answers at σ/Δ = {ratio}")
    yield "1% outliers, within 10 steps", relative(partial(locate, contaminated))
    yield "10% background, within 64 steps", relative(partial(locate, among_outliers(0.1, 64)))

    truth, counts = histograms(rng, ratio, X.shape[1])
    of_histograms = partial(locate, np.arange(N_BINS), counts=counts)
    if np.abs(of_histograms() - truth).max() > 1:
        raise SystemExit(f"a histogram's pulse was missed at σ/Δ = {ratio}")
    yield f"histograms of {N_BINS} bins, half background", relative(of_histograms)


def option_table(options):
    rows = {}
    for ratio in RATIOS:
        for name, found in option_times(ratio, options.columns):
            rows.setdefault(name, {"Case": name})[f"σ/Δ = {ratio}"] = rounded(found)
    return rows.values()


def step_table(options):
    rng = np.random.default_rng(7)
    jittered = np.round(rng.normal(500.3, 2, (K, 40))) + 0.03 * rng.standard_normal((K, 40))
    many, one = simulate(0.04, options.columns), simulate(0.04, 1)
    for name, make, X in (
        ("40 columns of jittered codes", sd.PosteriorMeanEstimator, jittered),
        ("the same, printed to five decimals", sd.PosteriorMeanEstimator, jittered.round(5)),
        ("one dithered column", sd.PosteriorMeanEstimator, one),
        ("one dithered column", sd.MeanEstimator, one),
        (f"{options.columns:,} dithered columns", sd.MeanEstimator, many),
        ("one plain column of a million readings", sd.MeanEstimator, simulate(0.3, 1, 10**6, dither=None)),
    ):
        inferring, told = (lambda each=each, X=X: each.fit(X).location_ for each in (make(), make(delta=1)))
        yield name, f"`{make.__name__}`", rounded(worst_of_runs(inferring, told, seconds=1)[1])


def scaling_table(options):
    n, ratio = options.columns // 5, 0.04
    X, wide, long = simulate(ratio, n), simulate(ratio, 10 * n), simulate(ratio, n, 10 * K)
    bursts = np.ascontiguousarray(X.T)
    transformer = sd.BurstTransformer(sd.PosteriorMeanEstimator(delta=1)).fit(bursts)
    for name, call, usual in (
        ("ten times the columns", partial(locate, wide), X),
        ("the same, on two threads", partial(locate, wide, n_jobs=2), wide),
        ("ten times the readings in each", partial(locate, long), X),
        ("`BurstTransformer.transform`", partial(transformer.transform, bursts), X),
    ):
        yield name, rounded(worst_of_runs(call, partial(locate, usual))[1])


def growth_table(options):
    """Each time is over that of the plain case, at σ/Δ = 0.04."""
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
            "two threads": seconds(X[:, :width], n_jobs=2) / whole,
        }
        yield {key: f"{value:.1f}".replace("nan", "") if key != "Estimator" else value for key, value in row.items()}


def working_megabytes(call):
    """The peak of allocated memory, less what the result keeps."""
    tracemalloc.start()
    result = call()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return round((peak - kept) / 1e6)


def cost(name, call):
    return name, rounded(timed(call)[0]), working_megabytes(call)


def scale_table(options):
    rng, n = np.random.default_rng(3), options.columns
    estimate = partial(sd.estimate, delta=1, n_jobs=THREADS)
    X = simulate(0.04, 10 * n).astype(np.float32)
    yield cost(f"{10 * n:,} dithered columns", partial(estimate, X))
    X = X[:, :n].astype(float)
    yield cost(f"{n:,} dithered columns", partial(estimate, X))
    yield cost("the same, with σ pooled", partial(estimate, X, sigma="pooled"))
    yield cost("the same, with readings at a rail", partial(estimate, X, limits=(None, 1)))
    lit = np.where(rng.random(X.shape) < 0.1, rng.uniform(-64, 64, X.shape), X)
    yield cost("the same, with 10% background", partial(estimate, lit))

    yield cost(f"one dithered column of {100 * n:,} readings", partial(estimate, simulate(0.04, 1, 100 * n)[:, 0]))

    few = np.round(np.where(rng.random((8, n)) < 0.5, rng.uniform(0, 8000, (8, n)), rng.normal(3000, 28, (8, n))))
    yield cost(f"{n:,} pixels of 8 photons, half background, σ pooled", partial(estimate, few, sigma="pooled"))
    counts = histograms(rng, 1.0, n)[1]
    name = f"{n:,} histograms of {N_BINS} bins, half background"
    yield cost(name, partial(estimate, np.arange(N_BINS), counts=counts))

    group = np.repeat(np.arange(10_000), rng.integers(25, 226, 10_000))
    signal = rng.uniform(0, 100, 10_000)[group] + 0.3 * rng.standard_normal(len(group))
    table = pd.DataFrame({"group": group, "reading": np.round(signal)}).sample(frac=1, random_state=0)
    name = f"`by=` with 10,000 groups, in {len(table):,} rows"
    yield cost(name, partial(sd.estimate, table, by="group", n_jobs=THREADS))
    yield cost("pandas' `groupby().mean()` of the same", lambda: table.groupby("group").mean())

    with tempfile.TemporaryDirectory() as folder:
        stack = memory_map(Path(folder, "stack.npy"), options.stack_gb)
        name = f"a memory map of {stack.nbytes / 1e9:.1f} GB of `uint16`, with no `delta`"
        yield cost(name, partial(sd.estimate, stack, n_jobs=THREADS))
        for make in (sd.AutoDitherEstimator, sd.MeanEstimator):
            estimator = make(delta=1, sigma=0.15, n_jobs=THREADS)
            yield cost(f"`{make.__name__}` on the same", partial(fitted_copy, estimator, stack.reshape(K, -1)))


def fitted_copy(estimator, X):
    """The whole estimator, so that none of its results count as working memory."""
    return clone(estimator).fit(X)


def memory_map(path, gigabytes):
    width = 2_000
    shape = (K, int(gigabytes * 1e9 / (2 * K * width)), width)
    stack = np.lib.format.open_memmap(path, "w+", np.uint16, shape)
    tile = (2_000 + simulate(0.15, 10 * width, dither=None)).astype(np.uint16).reshape(K, 10, width)
    for start in range(0, shape[1], 10):
        stack[:, start : start + 10] = tile[:, : shape[1] - start]
    return stack


def curve_table(options):
    rng = np.random.default_rng(5)

    def log(n):
        return np.round(rng.normal(6 * (1 - np.exp(-np.linspace(0, 3, n))), 0.1))

    short, long = log(options.columns // 5), log(2 * options.columns)
    walk = np.round(rng.normal(0, 0.15, len(short)).cumsum())
    spline = partial(interpolate.make_smoothing_spline, np.arange(len(short), dtype=float), short)
    yield cost(f"SciPy's `make_smoothing_spline`, {len(short):,} readings", spline)
    yield cost("`smooth`, the same", partial(sd.smooth, short))
    yield cost(f"`smooth`, {len(long):,} readings", partial(sd.smooth, long))
    yield cost(f"`smooth`, {len(walk):,} readings of a random walk", partial(sd.smooth, walk))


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
    costs = ["Case", "seconds", "working memory, MB"]
    sections = {
        "estimate": Section("Speed-up of estimate", partial(race_table, estimate_races, (*RATIOS, NOISY))),
        "survreg": Section("Against R's survreg, on one thread", partial(survreg_table, RATIOS, K, N_RUNS, timed)),
        "estimators": Section("Speed-up of the paper's estimators", partial(race_table, estimator_races, RATIOS)),
        "options": Section("Time for each column, over that of the default call", option_table),
        "step": Section("Time with no delta, over that with it", step_table, ["Readings", "Estimator", "Time"]),
        "scaling": Section("Time for each column, over that of the usual call", scaling_table, ["Case", "Time"]),
        "growth": Section("How the time grows", growth_table),
        "scale": Section("Large inputs", scale_table, costs),
        "curve": Section("A curve", curve_table, costs),
        "files": Section("The command line", command_line_table, ["Case", "seconds", "peak memory, MB"]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--stack-gb", type=float, default=2.0, help="size of the temporary memory-mapped stack")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections), metavar="SECTION")
    parser.add_argument("--against", metavar="COMMIT", help="only compare estimate with what it was at that commit")
    parser.add_argument("--write", action="store_true", help="also put the tables into docs/speed.md")
    options = parser.parse_args()
    page = DOCS / "speed.md" if options.write else None
    setting = f"{K} readings by {options.columns:,} columns, on one thread. {machine()}"
    print(setting, end="\n\n")
    if options.against:
        report("against", Section(f"Speed-up since {options.against}", against_table), (K, N_RUNS, options))
        return
    if page:
        put(page, "machine", setting)
    for key in options.only:
        if key == "survreg" and not shutil.which("Rscript"):
            print("Rscript was not found, so survreg was not run.", end="\n\n")
        else:
            report(key, sections[key], (options,), page)


if __name__ == "__main__":
    main()
