"""Error, cover and false alarms, on simulated readings and on real ones.

python benchmarks/accuracy.py [--trials N] [--only SECTION ...] [--write]
"""

import argparse
import os
from itertools import product

import against_the_mean
import converters
import moving
import noise
import numpy as np
import photons
import real_logs
from simulation import COUNTS, RATIOS, Experiment, closed_loop, fit, share
from tables import DOCS, Section, report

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
            "RMS error, told σ": f"{np.sqrt(best):#.3g}",
            "MSE ×, not told": f"{run.mse(unknown.location) / best:.2f}",
            "MSE ×, the paper's best": f"{paper / best:.2f}",
            "MSE ×, Auto, not told": f"{run.mse(auto.location_) / best:.2f}",
            "cover, told σ": run.cover(known),
            "cover, not told": run.cover(unknown),
            "cover, plain": run.cover(undithered),
            "false alarms": f"{100 * alarms:.1f}",
        }


def special_table(rng, trials):
    """A pooled σ scatters between runs, so the third row gives the worst of 50."""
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
        right, too_high, too_low = (closed_loop(run, ratio * factor) for factor in (1, 3, 1 / 3))
        yield {
            "K": n,
            "σ/Δ": ratio,
            "stratified: gain": f"{best / stratified:.2f}",
            "loop: gain": f"{best / run.mse(right.location):.3g}",
            "loop: cover": run.cover(right),
            "told 3σ: gain": f"{best / run.mse(too_high.location):.3g}",
            "told σ/3: cover": run.cover(too_low),
        }


def advice_table(rng, trials):
    """The error that `advise` forecasts, over the error that following its advice gave. The columns are σ/Δ."""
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
    methods = {
        "the mean, without dither": (None, lambda readings: readings.mean(axis=0)),
        "the mean, with dither": ("uniform", lambda readings: readings.mean(axis=0)),
        "`estimate`, with dither, told only the step": (
            "uniform",
            lambda readings: sd.estimate(readings, delta=50).location,
        ),
        "`AutoDitherEstimator`, with dither, told σ too": (
            "uniform",
            lambda readings: sd.AutoDitherEstimator(delta=50, sigma=2.16).fit(readings).location_,
        ),
    }
    for name, (dither, locate) in methods.items():
        quantizer = sd.DitheredQuantizer(delta=50, dither=dither, random_state=rng)
        errors = [np.sqrt(np.mean((locate(quantizer.fit_transform(X)) - X.mean(axis=0)) ** 2)) for _ in range(20)]
        yield name, f"{np.mean(errors):.2f}", f"{max(errors):.2f}"


CASES = ["Case", "Measured"]
SECTIONS = {
    "by_count": Section(
        "RMS error against the number of readings", against_the_mean.by_count_table, draw=against_the_mean.draw_by_count
    ),
    "by_noise": Section(
        "Our RMS error over the mean's, for plain readings",
        against_the_mean.by_noise_table,
        draw=against_the_mean.draw_by_noise,
        summarise=against_the_mean.where_the_mean_catches_up,
    ),
    "noise": Section(
        "Ten noises, at their worst",
        noise.noise_table,
        draw=against_the_mean.draw_by_shape,
        summarise=noise.worst_cases,
    ),
    "model": Section("Gaussian noise", main_table),
    "batches": Section("Two batches", against_the_mean.batch_table),
    "shape": Section("A few levels, clock ticks and hum", noise.shape_table, CASES),
    "special": Section("Plain readings, pooling and rails", special_table, CASES),
    "correlation": Section("Correlated readings", real_logs.correlation_table),
    "cost": Section("What the defaults cost on clean, independent readings", real_logs.cost_table),
    "outliers": Section("1% outliers", real_logs.outlier_table),
    "background": Section("A pulse of 200 counts on background, in 128 bins", real_logs.background_table),
    "photons": Section("A few photons a pixel", photons.photon_table),
    "coarse_photons": Section("A few photons a pixel, coarsely timed", photons.coarse_photon_table),
    "other": Section("Error codes, populations, rails and printing", real_logs.other_table, CASES),
    "edges": Section("Uneven codes", converters.edges_table),
    "calibration": Section("Finding the edges", converters.calibration_table, CASES),
    "regression": Section("A line through 500 readings", moving.regression_table),
    "curve": Section("A curve through 2,000 readings", moving.curve_table),
    "change": Section("A change of 40 steps, and outliers", moving.change_table),
    "rough": Section("Rough curves: RMS error in steps", moving.rough_table),
    "rate": Section("The rate, from 1,000 plain readings", moving.rate_table),
    "dither": Section("Better dither", dither_table),
    "record": Section("A recorded dither and its gain", converters.record_table),
    "loop": Section("The closed loop without σ", converters.loop_table),
    "advice": Section("The adviser's RMS error over the simulated one", advice_table),
}
ON_REAL_READINGS = {
    "real": Section("Real logs", real_logs.real_table, ["Case", "No options", "With no allowance"]),
    "real_shape": Section(
        "Real noise, rounded again", noise.real_shape_table, ["Log", "σ/Δ", "cover", 'with `noise="gaussian"`']
    ),
    "meter": Section("The power behind a real solar meter: RMS error in kW", moving.meter_table),
    "rangefinder": Section(
        "A real rangefinder", rangefinder_table, ["Method", "RMS error in mm", "worst of 20 dithers"]
    ),
}


def main():
    has_real_readings = bool(os.environ.get("SKDITHER_DATA"))
    sections = SECTIONS | (ON_REAL_READINGS if has_real_readings else {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections), metavar="SECTION")
    parser.add_argument("--write", action="store_true", help="also put the tables and figures into docs/accuracy.md")
    options = parser.parse_args()
    if options.write and "rough" in options.only and not has_real_readings:
        parser.error("the table 'rough' would lose its real rows. Set SKDITHER_DATA, or leave it out with --only.")
    for key in options.only:
        rng = np.random.default_rng(list(key.encode()))
        report(key, sections[key], (rng, options.trials), DOCS / "accuracy.md" if options.write else None)


if __name__ == "__main__":
    main()
