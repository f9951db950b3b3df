"""Error, coverage and false alarms of the posterior mean and of better dither, on simulated readings.

python benchmarks/accuracy.py [--trials N] [--only SECTION ...] [--output FILE]
"""

import argparse
import os
from itertools import product
from pathlib import Path

import converters
import moving
import noise
import numpy as np
import pandas as pd
import photons
import real_logs
from simulation import COUNTS, RATIOS, Experiment, closed_loop, fit, share
from sklearn.pipeline import make_pipeline
from tables import report

import skdither as sd

PAPER = (
    sd.MeanEstimator,
    sd.MidrangeEstimator,
    sd.AlphaTrimmedEstimator,
    sd.NearlyBestEstimator,
    sd.NonlinearEstimator,
    sd.GGMLEstimator,
    sd.DitheredMLEstimator,
)
ALARMS = ("outliers", "drift", "step_mismatch", "uneven_dither", "pile_up")


def main_table(rng, trials):
    for n, ratio in product(COUNTS, RATIOS):
        run = Experiment(rng, n, ratio, trials)
        dithered, plain = run.record(), run.record(dither=None)
        known, unknown, undithered = fit(dithered, sigma=ratio), fit(dithered), fit(plain)
        best = run.mse(known.location)
        paper = min(run.mse(make(sigma=ratio).fit(dithered.readings).location_) for make in PAPER)
        auto = sd.AutoDitherEstimator(n_jobs=-1).fit(dithered.readings)
        alarms = max(share(result, name) for name in ALARMS for result in (known, unknown, undithered))
        yield {
            "K": n,
            "σ/Δ": ratio,
            "NMSE, σ known": f"{best:.2e}",
            "paper's best ×": f"{paper / best:.3f}",
            "σ unknown ×": f"{run.mse(unknown.location) / best:.3f}",
            "Auto, σ unknown ×": f"{run.mse(auto.location_) / best:.3f}",
            "cover %, σ known": run.cover(known),
            "cover %, σ unknown": run.cover(unknown),
            "cover %, plain": run.cover(undithered),
            "false alarms %": f"{100 * alarms:.1f}",
        }


def special_table(rng, trials):
    run = Experiment(rng, 100, 0.15, trials)
    result = fit(run.record(dither=None))
    yield "plain, K = 100, σ/Δ = 0.15: mean half-width in steps", f"{np.mean(result.high - result.low) / 2:.3f}"
    yield "the same: cover %", run.cover(result)
    pooled = [fit(Experiment(rng, 100, 0.15, 200).record(dither=None), sigma="pooled").sigma[0] for _ in range(50)]
    yield (
        "the same, σ pooled over 200 columns: worst error % in 50 runs",
        f"{100 * max(abs(np.divide(pooled, 0.15) - 1)):.1f}",
    )
    for dither, sigma in product(("uniform", None), (1.0, None)):
        run = Experiment(rng, 125, 1.0, trials // 2)
        record = run.record(dither=dither, limits=(None, 1))
        result = fit(record, sigma=sigma, limits=(None, 1))
        case = f"{'dithered' if dither else 'plain'}, σ {'known' if sigma else 'unknown'}"
        yield (
            f"{np.mean(record.codes == 1):.0%} at a rail, K = 125, σ/Δ = 1, {case}: bias in steps, cover %",
            f"{np.mean(result.location - run.truth):+.4f}, {run.cover(result)}",
        )


def dither_table(rng, trials):
    for n, ratio in product(COUNTS, RATIOS):
        run = Experiment(rng, n, ratio, trials // 2)
        best = run.mse(fit(run.record(), sigma=ratio).location)
        stratified = run.mse(fit(run.record(dither="stratified"), sigma=ratio).location)
        row = {"K": n, "σ/Δ": ratio, "stratified gain": f"{best / stratified:.2f}"}
        for label, factor in (("", 1), (", σ stated 3 × high", 3), (", σ stated 3 × low", 1 / 3)):
            result = closed_loop(run, ratio * factor)
            row[f"closed loop{label}: gain, cover %"] = f"{best / run.mse(result.location):.3g}, {run.cover(result)}"
        yield row


def advice_table(rng, trials):
    for n in (3, 5, 25, 125, 1000, 10_000):
        first, second = sd.theory.xi1(n), sd.theory.xi2(n)
        cases = {
            "ξ1/10": (first / 10, True),
            "just below ξ1": (first * 0.999, True),
            "ξ1": (first, True),
            "√(ξ1 ξ2)": (np.sqrt(first * second), True),
            "just below ξ2": (second * 0.999, True),
            "ξ2": (second, True),
            "1": (1.0, True),
            "0.01, Gaussian dither": (0.01, False),
        }
        row = {"K": n}
        for label, (ratio, can_subtract) in cases.items():
            advice = sd.advise(delta=1, sigma=ratio, n_readings=n, can_subtract=can_subtract)
            nmse = sd.compare(
                [advice.estimator],
                ratios=ratio,
                n_readings=n,
                n_trials=trials // 2,
                dither=advice.dither,
                random_state=rng,
                n_jobs=-1,
            )["nmse"][0]
            row[label] = f"{advice.rmse / np.sqrt(nmse):.3f}"
        yield row


def rangefinder_table(rng, _):
    X = real_logs.rangefinder_log()[:200_000].reshape(1600, 125).T
    for name, dither, make in (
        ("no dither, mean", None, sd.QuantizedMeanEstimator),
        ("dither, mean", "uniform", sd.MeanEstimator),
        ("dither, `AutoDitherEstimator`", "uniform", sd.AutoDitherEstimator),
    ):
        quantizer = sd.DitheredQuantizer(delta=50, dither=dither, random_state=rng)
        pipeline = make_pipeline(quantizer, make(delta=50, sigma=2.16))
        errors = [np.sqrt(np.mean((pipeline.fit(X)[-1].location_ - X.mean(axis=0)) ** 2)) for _ in range(20)]
        yield name, f"{np.mean(errors):.2f}", f"{max(errors):.2f}"


SECTIONS = {
    "model": ("Error and coverage", main_table, None),
    "noise": ("Every noise against the plain mean", noise.noise_table, None),
    "shape": ("A few levels, clock ticks and hum", noise.shape_table, ["Case", "Measured"]),
    "special": ("Plain readings, pooling and rails", special_table, ["Case", "Measured"]),
    "correlation": ("Correlated readings", real_logs.correlation_table, None),
    "cost": ("What the defaults cost on clean, independent readings", real_logs.cost_table, None),
    "outliers": ("1% outliers", real_logs.outlier_table, None),
    "background": ("A pulse of 200 counts on background, in 128 bins", real_logs.background_table, None),
    "photons": ("A few photons a pixel", photons.photon_table, None),
    "other": ("Error codes, populations, rails and printing", real_logs.other_table, ["Case", "Measured"]),
    "edges": ("Uneven codes", converters.edges_table, None),
    "calibration": ("Finding the edges", converters.calibration_table, ["Case", "Measured"]),
    "regression": ("A line through 500 readings", moving.regression_table, None),
    "curve": ("A curve through 2,000 readings", moving.curve_table, None),
    "change": ("A change of 40 steps, and outliers", moving.change_table, None),
    "rough": ("Rough curves: RMS error in steps", moving.rough_table, None),
    "rate": ("The rate, from 1,000 plain readings", moving.rate_table, None),
    "dither": ("Better dither", dither_table, None),
    "record": ("A recorded dither and its gain", converters.record_table, None),
    "loop": ("The closed loop without σ", converters.loop_table, None),
    "advice": ("The adviser's RMS error over the simulated one", advice_table, None),
}
ON_REAL_READINGS = {
    "real": ("Real logs", real_logs.real_table, ["Case", "No options", "Keeping every reading"]),
    "real_shape": (
        "Real noise, rounded again",
        noise.real_shape_table,
        ["Log", "σ/Δ", "cover %", 'with `noise="gaussian"`'],
    ),
    "meter": ("The power behind a real solar meter: RMS error in kW", moving.meter_table, None),
    "rangefinder": ("A real rangefinder", rangefinder_table, ["Method", "RMS error in mm", "worst of 20 dithers"]),
}


def main():
    sections = SECTIONS | (ON_REAL_READINGS if os.environ.get("SKDITHER_DATA") else {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections), metavar="SECTION")
    parser.add_argument("--output", type=Path, help="also write the tables here, as Markdown")
    options = parser.parse_args()
    tables = (
        (title, pd.DataFrame(rows(np.random.default_rng(list(key.encode())), options.trials), columns=columns))
        for key, (title, rows, columns) in sections.items()
        if key in options.only
    )
    report(tables, options.output)


if __name__ == "__main__":
    main()
