"""The tables and figures of docs/accuracy.md: error, cover and false alarms, on simulated readings and on real ones.

python benchmarks/accuracy.py [--trials N] [--only SECTION ...] [--write]
"""

import argparse
from itertools import product

import numpy as np

import against_the_mean
import skdither as sd
from experiments import batches, correlation, curves, dither, lines, noise, outliers, photons, real_logs, steady
from experiments.simulation import INDEPENDENT, rms, width
from pages import DOCS, Section, report

COUNTS = (5, 25, 125)
RATIOS = (0.004, 0.04, 0.1, 0.2, 0.4, 1.0)
KINDS = {False: "plain", True: "dithered"}
NOISES = {
    "gaussian": "Gaussian",
    "student": "long tails (Student's t, 5)",
    "laplace": "long tails (Laplace)",
    "triangular": "triangular",
    "uniform": "flat (uniform)",
    "gamma": "lopsided (gamma, 4)",
    "exponential": "lopsided (exponential)",
    "lognormal": "lopsided (lognormal, 1)",
    "hum": "hum",
    "two states": "two states",
}


def noise_table(rng, trials):
    for name, ratio, dithered, n in product(NOISES, (0.1, 0.2, 0.3, 0.4, 1, 4, 10), KINDS, (25, 125, 2000)):
        measures = noise.any_shape(rng, trials // (5 if n < 2000 else 20), name, ratio, dithered, n)
        figures = {key: measure.figure for key, measure in measures.items()}
        yield {"noise": NOISES[name], "σ/Δ": ratio, "readings": KINDS[dithered], "K": n} | figures


def model_table(rng, trials):
    for n, ratio in product(COUNTS, RATIOS):
        yield {"K": n, "σ/Δ": ratio} | steady.gaussian_noise(rng, trials, n, ratio)


def sigma_table(rng, trials):
    for n, ratio in product((10, 30, 300), (0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 3.0)):
        yield {"K": n, "σ/Δ": ratio} | steady.sigma_interval(rng, trials, n, ratio)


def rail_table(rng, trials):
    for n, ratio, dithered in product((10, 125), (0.04, 0.3, 3.0), KINDS):
        labels = {"K": n, "σ/Δ": ratio, "readings": KINDS[dithered]}
        yield labels | steady.near_a_rail(rng, trials // 5, n, ratio, dithered)


def batch_table(rng, trials):
    for dithered, ratio in [*product([False], (0.02, 0.1, 0.3, 0.6)), *product([True], (0.02, 0.3))]:
        yield {"Readings": KINDS[dithered], "σ/Δ": ratio} | batches.two_batches(rng, trials // 5, dithered, ratio)


def correlation_table(rng, trials):
    for memory, n, ratio in product((0.5, 0.9), (100, 1000), (0.3, 1.0)):
        measures = correlation.correlated(rng, trials // 5, n, ratio, memory=memory)
        yield {"Noise": f"AR(1), φ = {memory}", "K": n, "σ/Δ": ratio} | measures
    for hold, ratio in product((4, 8), (0.04, 0.3, 1.0)):
        measures = correlation.correlated(rng, trials // 5, 400, ratio, hold=hold)
        yield {"Noise": f"held for {hold}", "K": 400, "σ/Δ": ratio} | measures


def outlier_table(rng, trials):
    for ratio in RATIOS:
        yield {"σ/Δ": ratio} | outliers.one_in_a_hundred(rng, trials // 4, ratio)


def photon_table(rng, trials):
    for n, share in ((4, 0.1), (8, 0.5), (1.5, 0.1)):
        labels = {"Photons": f"{n} on average" if n % 1 else n, "background": f"{share:.0%}"}
        yield labels | photons.few_photons(rng, trials, n, share)


def dither_table(rng, trials):
    for n, ratio in product(COUNTS, RATIOS):
        yield {"K": n, "σ/Δ": ratio} | dither.better_than_random(rng, trials // 2, n, ratio)


def record_table(rng, trials):
    right, _, _, _, too_high, _ = records = list(dither.RECORDS)
    for span, told in [*product([1], records), *product([2], [right, too_high])]:
        yield {"Span": span, "told": told} | dither.recorded(rng, trials // (40 if "learn" in told else 10), span, told)


def gain_table(rng, trials):
    for recipe in dither.GAIN_RECIPES:
        yield {"The gain is": recipe} | dither.gain_recipe(rng, trials // 20, recipe)


def regression_table(rng, trials):
    for dithered, ratio in product((True, False), (0.02, 0.04, 0.1, 0.4, 1.0)):
        yield {"Readings": KINDS[dithered], "σ/Δ": ratio} | lines.line(rng, trials // 100, dithered, ratio)


def line_errors_table(rng, trials):
    cases = product(("none", "wander", "growing"), ("time", "two groups", "shuffled"), (100, 600))
    for flaw, feature, n in cases:
        yield {"Flaw": flaw, "feature": feature, "K": n} | lines.flawed_noise(rng, trials // 50, feature, flaw, n)


def curve_table(rng, trials):
    cases = (False, 0.02), (False, 0.1), (True, 0.02), (False, 0.4), (True, 0.4)
    for shape, (dithered, ratio) in product(curves.SHAPES, cases):
        labels = {"Curve": shape, "Readings": KINDS[dithered], "σ/Δ": ratio}
        yield labels | curves.smooth_curve(rng, trials // 500, shape, dithered, ratio)


def rate_table(rng, trials):
    for shape, ratio in product(curves.SHAPES, (0.02, 0.1)):
        yield {"Curve": shape, "σ/Δ": ratio} | curves.rate(rng, trials // 500, shape, ratio)


ROUGH = ["Curve, and step", "stretches", "readings", "best window", "`smooth`", "cover"]


def rough_table(rng, trials):
    yield {ROUGH[0]: "a simulated random walk of 0.15 steps a reading"} | curves.rounded_walk(rng, trials // 500)
    for log, step in [*product(["battery"], (1, 5, 10)), *product(["room"], (0.5, 1))] if real_logs.FOLDER else []:
        unit = "%" if log == "battery" else " °C"
        yield {ROUGH[0]: f"a real {log}, {step}{unit}"} | real_logs.rough_log(rng, None, log, step)


def real_table(rng, _):
    both = {}, INDEPENDENT
    for log, n in (("rangefinder", 1000), ("rangefinder", 10_000), ("Arduino", 1000)):
        agreements = (real_logs.neighbouring_blocks(rng, None, log, n, **options)["agree"] for options in both)
        yield f"{log}: neighbouring blocks of {n:,} agree, %", *agreements
    wholes = (sd.estimate(real_logs.LOGS["rangefinder"](), **options) for options in both)
    yield "rangefinder: half-width for the whole log, mm", *(f"{width(each) / 2:.4f}" for each in wholes)
    for log in ("Arduino", "oscilloscope"):
        results = (sd.estimate(real_logs.LOGS[log](), **options) for options in both)
        yield f"{log} with one glitch: estimate", *(f"{each.location:.4f}" for each in results)

    truth, counts, thinned = real_logs.photon_histograms(rng, 10)
    for name, trials in (("as measured", [counts]), ("1,000 photons and 1,000 of simulated background", thinned)):
        errors = (rms([real_logs.timing_error(truth, each, **options) for each in trials]) for options in both)
        yield f"photon timing, {name}: RMS error, mm", *(f"{error:.2f}" for error in errors)


def real_shape_table(rng, trials):
    for log, ratio in product(("Arduino", "rangefinder"), (0.2, 0.3, 0.4)):
        yield {"Log": log, "σ/Δ": ratio} | real_logs.real_noise(rng, trials // 20, log, ratio)


def meter_table(rng, _):
    for step in (1.0, 0.1):
        yield {"Step in kWh": step} | real_logs.solar_meter(rng, None, step)


def rangefinder_table(rng, _):
    for method in real_logs.COARSE_METHODS:
        yield {"Method": method} | real_logs.coarse_rangefinder(rng, 20, method)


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
        noise_table,
        draw=against_the_mean.draw_by_shape,
        summarise=against_the_mean.worst_by_shape,
    ),
    "model": Section("Gaussian noise", model_table, on_page={"σ/Δ": [0.004, 0.1, 1]}),
    "sigma": Section("The interval for σ", sigma_table, on_page={"σ/Δ": [0.1, 0.3, 1]}),
    "rail": Section("Near a rail", rail_table),
    "batches": Section("Two parts", batch_table),
    "correlation": Section("Correlated readings", correlation_table, on_page={"σ/Δ": [0.3]}),
    "outliers": Section("1% outliers", outlier_table),
    "photons": Section("A few photons a pixel", photon_table),
    "regression": Section("A line through 500 readings", regression_table, on_page={"σ/Δ": [0.02, 0.1, 1]}),
    "line_errors": Section("A line's errors under flawed noise", line_errors_table, on_page={"K": [100]}),
    "curve": Section("A curve through 2,000 readings", curve_table),
    "rough": Section("Rough curves: RMS error in steps", rough_table, ROUGH),
    "rate": Section("The rate, from 1,000 plain readings", rate_table),
    "dither": Section("Better dither", dither_table, on_page={"σ/Δ": [0.004, 0.1, 0.4]}),
    "record": Section("A recorded dither and its gain", record_table),
    "gain": Section("Ways to the gain of the manual's circuit", gain_table),
}
ON_REAL_READINGS = {
    "real": Section("Real logs", real_table, ["Case", "No options", "With no allowance"]),
    "real_shape": Section("Real noise, rounded again", real_shape_table),
    "meter": Section("The power behind a real solar meter: RMS error in kW", meter_table),
    "rangefinder": Section("A real rangefinder", rangefinder_table),
    "edges": Section("A real Arduino's uneven codes: RMS error in steps", lambda *_: real_logs.arduino_edges()),
}


def main():
    sections = SECTIONS | (ON_REAL_READINGS if real_logs.FOLDER else {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections), metavar="SECTION")
    parser.add_argument("--write", action="store_true", help="also put the tables and figures into docs/accuracy.md")
    options = parser.parse_args()
    if options.write and "rough" in options.only and not real_logs.FOLDER:
        parser.error("the table 'rough' would lose its real rows. Set SKDITHER_DATA, or leave it out with --only.")
    for key in options.only:
        rng = np.random.default_rng(list(key.encode()))
        report(key, sections[key], (rng, options.trials), DOCS / "accuracy.md" if options.write else None)


if __name__ == "__main__":
    main()
