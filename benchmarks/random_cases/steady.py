"""`estimate` on a steady value, against the mean of the good readings."""

from typing import NamedTuple

import numpy as np

import skdither
from experiments.measures import at_least, at_most
from experiments.simulation import between, covers, pick, rms
from random_cases.ingredients import SHAPES, wander

USUAL_COUNT = 300
ERROR_CODE = 8190


class Log(NamedTuple):
    readings: np.ndarray
    options: dict
    truth: np.ndarray
    good: np.ndarray
    """The readings with any dither subtracted, and NaN in place of those that a flaw has spoilt."""


def draw(rng):
    count = pick(rng, [25, 125, 500, 2000, 10000])
    case = {"readings": count, "shape": pick(rng, ["gaussian", *SHAPES])}
    case["dither"] = pick(rng, ["none", "none", "subtracted", "recorded"])
    plain = case["dither"] == "none"
    case["sigma"] = between(rng, 0.7, 10) if plain else between(rng, 0.02, 3)
    if count >= 125 and rng.random() < 0.3:
        case["hum"] = between(rng, 0.5, 4)
        # The odd fraction keeps the hum out of time with the sampling.
        case["hum_period"] = round(between(rng, 3, count / 20) + 0.037, 3)
    if count >= 125 and rng.random() < 0.3:
        case["wander"] = between(rng, 0.2, 2)
        case["wander_time"] = between(rng, 2, count / 30)
    plain_only = ["jitter", "magnitude", "volts", "uneven"] if plain else []
    case["flaw"] = pick(rng, ["none", "none", "spikes", "error code", "missing", *plain_only])
    return case


def simulate_noise(case, rng, size):
    """In units of the case's σ."""
    noise = SHAPES[case["shape"]](rng, size)
    if "hum" in case:
        turns = np.arange(size[0])[:, None] / case["hum_period"] + rng.random(size[1])
        noise += case["hum"] * np.sin(2 * np.pi * turns)
    if "wander" in case:
        noise += case["wander"] * wander(rng, size, case["wander_time"])
    return noise


def convert(case, rng, value, noise, dither):
    """The codes, and what their mean tends to. Rounding shifts it from the value, and no reading can show that."""
    signal = value + noise
    if case["flaw"] == "uneven":
        edges = np.arange(1000) + 0.5 + rng.uniform(-0.3, 0.3, 1000)
        truth = np.array([np.digitize(each + noise, edges).mean() for each in value])
        return np.digitize(signal, edges).astype(float), truth
    codes = np.round(signal + dither)
    if case["dither"] != "none":
        return codes, value
    places = np.arange(16) / 16
    shift = [np.mean(np.round(place + noise) - place - noise) for place in places]
    return codes, value + np.interp(value, places, shift, period=1)


def simulate(case, rng):
    count, flaw, sigma = case["readings"], case["flaw"], case["sigma"]
    size = (count, 100 if count > 2000 else 200)
    value = 500 + rng.random(size[1])
    noise = simulate_noise(case, rng, size)
    dither = rng.uniform(-0.5, 0.5, size)
    if case["dither"] == "none":
        dither = np.zeros(size)
    codes, truth = convert(case, rng, value, sigma * noise, dither)

    if flaw == "jitter":
        codes += 0.03 * rng.standard_normal(size)
    if flaw == "magnitude":
        other_axes = np.round(sigma * rng.standard_normal((2, *size)))
        codes = np.sqrt(codes**2 + (other_axes**2).sum(axis=0))
        truth = truth + sigma**2 / 500
    if flaw == "missing":
        codes[rng.random(size) < 0.2] = np.nan
    good = codes - dither
    if flaw in ("spikes", "error code"):
        bad = rng.random(size) < (0.01 if flaw == "spikes" else 0.1)
        spread = sigma * noise.std() + 0.3
        spikes = np.round(codes + spread * rng.uniform(25, 100, size) * rng.choice([-1, 1], size))
        codes = np.where(bad, spikes if flaw == "spikes" else ERROR_CODE, codes)
        good = np.where(bad, np.nan, good)

    if flaw == "volts":
        return Log(np.round(codes * 3.3 / 1023, 5), {}, truth * 3.3 / 1023, good * 3.3 / 1023)
    if case["dither"] == "recorded":
        return Log(codes, {"dither": dither, "delta": 1}, truth, good)
    hidden_step = case["dither"] == "subtracted" or (flaw in ("jitter", "magnitude") and count < 500)
    return Log(codes - dither, {"delta": 1} if hidden_step else {}, truth, good)


def judge(case, rng):
    """In every case the mean of the good readings is unbiased, so it is the answer to beat."""
    readings, options, truth, good = simulate(case, rng)
    found = skdither.estimate(readings, **options)
    error = rms(found.location - truth)
    error_of_mean = rms(np.nanmean(good, axis=0) - truth)
    width = found.high - found.low
    needed = 2 * 1.96 * error
    n_kept = found.n_readings - found.n_outliers
    unflagged = np.array([not flags for flags in found.flags])
    return {
        "error over the mean's": (error**2 / error_of_mean**2, at_most(1.15)),
        "cover": (covers(found, truth).mean(), at_least(0.86)),
        "good readings lost": (np.mean(n_kept < 0.9 * np.isfinite(good).sum(axis=0)), at_most(0.02)),
        "width over need": (np.median(width) / needed, at_most(2.5)),
        "wide with no flag": (np.mean((width > 3 * needed) & unflagged), at_most(0.03)),
    }
