"""The speed tables that need other processes: R's survreg, the command line beside pandas, and an earlier commit."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import skdither as sd

SURVREG = """
library(survival)
readings <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
one <- function(y) tryCatch({
  fit <- suppressWarnings(survreg(Surv(y - 0.5, y + 0.5, type = "interval2") ~ 1, dist = "gaussian"))
  c(coef(fit), sqrt(vcov(fit)[1, 1]))
}, error = function(e) c(NA, NA))
seconds <- system.time(fits <- apply(readings, 2, one))[["elapsed"]]
cat(seconds, ifelse(is.na(fits), "nan", fits))
"""
# A child starts with its parent's peak memory, so the measuring is done from a small process of its own.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
# It times one call for each line that it is sent, so that two trees can take turns.
TIME_CALLS = """
import functools, sys, time, numpy as np, skdither as sd

@functools.lru_cache(1)
def calls_for(line):
    ratio, n, n_columns, n_calls = map(float, line.split())
    rng = np.random.default_rng(0)
    dither = rng.uniform(-0.5, 0.5, (int(n), int(n_columns * n_calls)))
    X = np.round(rng.normal(rng.uniform(-0.5, 0.5, dither.shape[1]), ratio, dither.shape) + dither) - dither
    return [each.squeeze().copy() for each in np.hsplit(X, n_calls)]

for line in sys.stdin:
    calls = calls_for(line)
    start = time.perf_counter()
    for readings in calls:
        sd.estimate(readings, delta=1)
    print(time.perf_counter() - start, flush=True)
"""
N_TURNS = 8


def against_table(n, n_runs, options):
    """The lowest of the runs."""
    root = Path(__file__).resolve().parent.parent
    archive = subprocess.check_output(["git", "archive", options.against, "skdither"], cwd=root)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with timer_of(folder) as earlier, timer_of(root) as ours:
            for name, n_columns, n_calls in (("many columns", options.columns // 5, 1), ("one column a call", 1, 100)):
                row = {"Dithered readings": name}
                for ratio in (0.004, 0.04, 0.3, 1, 2, 10):
                    line = f"{ratio} {n} {n_columns} {n_calls}"
                    turns = [[ask(earlier, line), ask(ours, line)] for _ in range(n_runs * N_TURNS)]
                    before, after = np.reshape(turns, (n_runs, N_TURNS, 2)).min(axis=1).T
                    row[f"σ/Δ = {ratio}"] = f"{(before / after).min():.2f} ×"
                yield row


def timer_of(tree):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", TIME_CALLS], cwd=tree, env=os.environ | {"PYTHONPATH": tree}, **pipes
    )


def ask(timer, line):
    print(line, file=timer.stdin, flush=True)
    return float(timer.stdout.readline())


def survreg_table(ratios, n, n_runs, timed, options):
    rng = np.random.default_rng(0)
    for dither in ("uniform", None):
        for ratio in ratios:
            truth = rng.uniform(-0.5, 0.5, options.columns // 5)
            X = sd.DitheredQuantizer(dither=dither, random_state=1).fit_transform(
                rng.normal(truth, ratio, (n, len(truth)))
            )
            with tempfile.TemporaryDirectory() as folder:
                np.savetxt(readings := Path(folder, "readings.csv"), X[:, :1000], delimiter=",")
                (script := Path(folder, "fit.R")).write_text(SURVREG)
                runs = []
                for _ in range(n_runs):
                    seconds, *fits = map(float, subprocess.check_output(["Rscript", script, readings]).split())
                    ours, result = timed(lambda X=X: sd.estimate(X, delta=1))
                    runs.append((seconds / ours, seconds, ours))
            _, seconds, ours = min(runs)
            location, error = np.reshape(fits, (-1, 2)).T
            fitted = np.isfinite(location) & np.isfinite(error) & (error > 0)
            yield {
                "Readings": "dithered" if dither else "plain",
                "σ/Δ": ratio,
                "survreg, ms a column": f"{1e3 * seconds / len(location):.2f}",
                "our speed-up": f"{seconds / len(location) / (ours / len(truth)):,.0f} ×",
                "its failed fits": f"{1 - fitted.mean():.0%}",
                "its cover": f"{np.mean((abs(location - truth[: len(location)]) < 1.96 * error)[fitted]):.0%}",
                "our cover": f"{np.mean((result.low <= truth) & (truth <= result.high)):.0%}",
            }


def measure(*words):
    """The seconds and the peak megabytes of a Python process. Linux counts the peak in kilobytes."""
    start = time.perf_counter()
    peak = subprocess.run(
        [sys.executable, "-c", MEASURE, sys.executable, *words], capture_output=True, check=True
    ).stdout
    return time.perf_counter() - start, int(peak) / 1e3


def command_line_table(options):
    # An ordinary install does this, and has done it for pandas.
    compileall.compile_dir(Path(sd.__file__).parent, quiet=1)
    rng, n = np.random.default_rng(0), 26 * options.columns
    codes = rng.normal([[512.3], [300.5], [87.6]], 1, (3, n)).round().astype(int)
    stamps = np.datetime_as_string(np.datetime64("2026-01-01") + np.arange(n) * np.timedelta64(10, "ms"))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "log")
        pd.DataFrame({"timestamp": stamps, **dict(zip("abc", codes, strict=True))}).to_csv(file, index=False)
        # They take turns, so that a busy spell slows both.
        commands = ("-c", f"import pandas; pandas.read_csv({str(file)!r})"), ("-m", "skdither", "estimate", file)
        rounds = [[measure(*command) for command in commands] for _ in range(5)]
        theirs, ours = map(min, zip(*rounds, strict=True))
        size = file.stat().st_size / 1e6
        yield f"`pandas.read_csv`, a clean table of {size:.0f} MB", f"{theirs[0]:.1f}", round(theirs[1])
        yield "`skdither estimate`, the same", f"{ours[0]:.1f}", round(ours[1])
        texts = {
            f"a log of {k:,} lines": "".join(map("{} -> a:{}, b:{}\n".format, stamps[:k], *codes[:2]))
            for k in (n // 26, 10 * n // 26)
        }
        for name, text in (texts | {"one line": ",".join(map(str, codes[:2].ravel() % 3 + 511))}).items():
            file.write_text(text)
            seconds, megabytes = measure("-m", "skdither", "estimate", file)
            yield f"`skdither estimate`, {name}, {len(text) / 1e6:.0f} MB", f"{seconds:.1f}", round(megabytes)
