"""The accuracy tables for logs that break the model: correlation, outliers, rails and printing."""

import json
import os
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from simulation import COUNTS, RATIOS, Experiment, fit, percent, share

import skdither as sd

INDEPENDENT = {"outliers": 0, "correlation": "none"}


def rangefinder_log():
    return pd.read_csv(Path(os.environ["SKDITHER_DATA"], "static_tof_dist_data_1_h.csv"), skiprows=2)["d"].to_numpy()


def arduino_log():
    return pd.read_csv(Path(os.environ["SKDITHER_DATA"], "arduino_input_noise_0.csv"))["code"].to_numpy()


def width(result):
    return result.high - result.low


def correlation_table(rng, trials):
    cases = [(f"AR(1), φ = {each}", each, 1, n, r) for each, n, r in product((0.5, 0.9), (100, 1000), (0.3, 1))]
    cases += [(f"held for {hold}", 0, hold, 400, r) for hold, r in product((4, 8), (0.04, 0.3, 1))]
    for name, memory, hold, n, ratio in cases:
        run = Experiment(rng, n // hold, ratio, trials // 5, memory)
        plain = run.record(dither=None).readings.repeat(hold, axis=0)
        dithered = run.record().readings.repeat(hold, axis=0)
        estimate = partial(sd.estimate, delta=1, n_jobs=-1)
        result = estimate(dithered)
        ideal_width = 2 * 1.96 * np.sqrt(run.mse(result.location))
        yield {
            "Noise": name,
            "K": n,
            "σ/Δ": ratio,
            "plain: cover": run.cover(estimate(plain)),
            "dithered: cover": run.cover(result),
            "if taken as independent": run.cover(estimate(dithered, **INDEPENDENT)),
            "width ×": f"{np.median(width(result)) / ideal_width:.2f}",
        }


def cost_table(rng, trials):
    """The default against `outliers=0, correlation="none"`. "Same" answers moved by under 0.05 standard errors."""
    for n, ratio in product(COUNTS, RATIOS):
        run, row = Experiment(rng, n, ratio, trials // 2), {"K": n, "σ/Δ": ratio}
        for kind, dither in (("plain", None), ("dithered", "uniform")):
            record = run.record(dither=dither)
            result, naive = fit(record), fit(record, **INDEPENDENT)
            moved = np.max([abs(getattr(result, end) - getattr(naive, end)) for end in ("location", "low", "high")], 0)
            row[f"{kind}: same %"] = percent(np.mean(moved <= 0.05 * naive.standard_error))
            row[f"{kind}: width ×"] = f"{width(result).mean() / width(naive).mean():.3f}"
            row[f"{kind}: MSE ×"] = f"{run.mse(result.location) / run.mse(naive.location):.3f}"
        yield row


def outlier_table(rng, trials):
    for ratio in RATIOS:
        run, row = Experiment(rng, 125, ratio, trials // 4), {"σ/Δ": ratio}
        for kind, dither, sigma in (
            ("dithered", "uniform", None),
            ("dithered, told σ", "uniform", ratio),
            ("plain", None, None),
        ):
            clean = run.record(dither=dither).readings
            outliers = run.truth + rng.uniform(-10, 10, clean.shape)
            contaminated = np.where(rng.random(clean.shape) < 0.01, outliers if dither else np.round(outliers), clean)
            best = sd.estimate(clean, delta=1, sigma=sigma, n_jobs=-1, **INDEPENDENT)
            result = sd.estimate(contaminated, delta=1, sigma=sigma, n_jobs=-1)
            row[f"{kind}: MSE ×"] = f"{run.mse(result.location) / run.mse(best.location):.2f}"
            row[f"{kind}: cover"] = run.cover(result)
        yield row


def background_table(rng, trials):
    """A photon timer's histogram. `estimate` learns the background's share, and is compared with being told it."""
    for background, ratio in product((0.5, 0.8), (0.3, 1, 3)):
        run = Experiment(rng, 200, ratio, trials // 20)
        centre = rng.integers(20, 108, len(run.truth))
        pulse = (np.round(run.signal + centre)[..., None] == np.arange(128)).sum(axis=0).T
        counts = pulse + rng.poisson(200 * background / (1 - background) / 128, pulse.shape)
        run.truth = run.truth + centre
        learnt, given = (
            sd.estimate(np.arange(128), counts=counts, outliers=each, n_jobs=-1) for each in ("auto", background)
        )
        yield {
            "Background": f"{background:.0%}",
            "σ in bins": ratio,
            "MSE over that with the share given": f"{run.mse(learnt.location) / run.mse(given.location):.3f}",
            "cover %": run.cover(learnt),
            "share learnt": f"{np.mean(learnt.n_outliers / learnt.n_readings):.1%}",
        }


def other_table(rng, trials):
    """An error code counts as handled if it is set aside, and the answer is that of the good readings alone."""
    trials //= 10
    for code, n in product((8190, -127, 9.9e37), (40, 400)):
        run = Experiment(rng, n, 1, trials)
        readings, bad = 120 + run.record(dither=None).readings, rng.permutation(n) < 0.4 * n
        good = sd.estimate(readings[~bad], delta=1)
        readings[bad] = code
        result = sd.estimate(readings)
        same = (abs(result.location - good.location) < 0.01 * good.standard_error) & (result.n_outliers >= bad.sum())
        yield f"{code:g} in 40% of {n} readings: the good readings' answer, flagged, %", percent(same.mean())
    for distance in (6, 10, 30):
        run = Experiment(rng, 200, 1, trials)
        result = sd.estimate(np.round(run.signal + distance * (rng.random(run.signal.shape) < 0.5)), delta=1)
        told = ["two populations" in flags.get("outliers", "") for flags in result.flags]
        yield (
            f"two populations {distance} σ apart, K = 200: told so, %",
            percent(np.mean(told & (width(result) > distance / 2))),
        )
    for ratio in (1, 5):
        run = Experiment(rng, 200, ratio, trials)
        clipped = np.maximum(run.record(dither=None).readings, 0)
        case = f"half the readings at a rail, σ/Δ = {ratio}, K = 200"
        yield f"{case}: `pile_up` without `limits`, %", percent(share(sd.estimate(clipped, delta=1), "pile_up"))
        yield (
            f"{case}: `outliers` with them, %",
            percent(share(sd.estimate(clipped, delta=1, limits=(0, None)), "outliers")),
        )
    for name, step, digits in (("3.3/1023", 3.3 / 1023, 3), ("3.3/4095", 3.3 / 4095, 3), ("1.8/16", 1.8 / 16, 1)):
        run, code = Experiment(rng, 1000, 0.5, trials), rng.integers(100, 900, trials)
        printed = np.round((run.record(dither=None).readings + code) * step, digits)
        run.truth = (run.truth + code) * step
        yield (
            f"codes × {name} to {digits} decimals, K = 1,000, `delta` given: cover %",
            run.cover(sd.estimate(printed, delta=step)),
        )


def real_table(rng, _):
    folder = Path(os.environ["SKDITHER_DATA"])
    distance, codes = rangefinder_log(), arduino_log()
    volts = pd.read_csv(folder / "DS1204B-A-original.csv", skiprows=2, header=None)[2].to_numpy()

    def both(measure, readings, **settings):
        return [measure(sd.estimate(readings, **settings, **each)) for each in ({}, INDEPENDENT)]

    def agreement(result):
        half = width(result) / 2
        return percent(np.mean(abs(np.diff(result.location)) < np.hypot(half[1:], half[:-1])))

    for name, log, n in (("rangefinder", distance, 1000), ("rangefinder", distance, 10_000), ("Arduino", codes, 1000)):
        yield (
            f"{name}: neighbouring blocks of {n:,} agree, %",
            *both(agreement, log[: len(log) // n * n].reshape(-1, n).T),
        )
    yield "rangefinder: half-width for the whole log, mm", *both(lambda result: f"{width(result) / 2:.4f}", distance)
    for name, log in (("Arduino", codes), ("oscilloscope", volts)):
        yield f"{name} with one glitch: estimate", *both(lambda result: f"{result.location:.4f}", log)

    scenes = json.loads((folder / "tmf8820_distance_data.json").read_text())
    scenes = [scene for scene in scenes if scene["dist_to_plane"] >= 0.05]
    truth, counts = (
        np.array([1e3 * each["dist_to_plane"] for each in scenes]),
        np.array([each["hists"][4] for each in scenes]),
    )

    def about_a_line(result):
        per_photon = [
            np.polyval(np.polyfit(part, truth, 1), part) - truth for part in result.location.reshape(-1, len(truth))
        ]
        return f"{np.sqrt(np.mean(np.square(per_photon))):.2f}"

    thinned = rng.multinomial(1000, counts / counts.sum(axis=1, keepdims=True), (10, len(counts)))
    thinned = (thinned + rng.multinomial(1000, np.full(128, 1 / 128), thinned.shape[:2])).reshape(-1, 128)
    for name, each in (("as measured", counts), ("1,000 photons and 1,000 of simulated background", thinned)):
        yield f"photon timing, {name}: RMS error, mm", *both(about_a_line, np.arange(128), counts=each, axis=1)
