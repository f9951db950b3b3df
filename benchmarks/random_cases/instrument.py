"""Gaussian noise behind the instruments that the options describe, against the mean, the median or a centroid."""

from typing import NamedTuple

import numpy as np
from scipy.stats import mode

import skdither
from experiments.measures import at_least, at_most
from experiments.noise import flicker
from experiments.simulation import between, pick, rms

USUAL_COUNT = 300
RAIL, PERIOD = 500, 510


class Frame(NamedTuple):
    """In steps."""

    readings: np.ndarray
    options: dict
    truth: np.ndarray
    plain: np.ndarray
    """A plain method's answers."""


def draw(rng):
    count = pick(rng, [3, 5, 10, 25, 125, 1000])
    case = {"readings": count, "sigma": between(rng, 0.02, 3)}
    case["dither"] = pick(rng, ["none", "subtracted", "recorded"])
    case["step"] = pick(rng, [1, 1, 0.01, 0.0625, 5])
    traits = ["none", "none", "rail", "wrap", "floor"]
    if case["dither"] == "none":
        traits += ["edges", "counts"]
    if count >= 125:
        traits += ["background", "short gate", "noisier tenth", "glitches"] * 2
    if count == 1000:
        traits += ["flicker"] * 2
    case["trait"] = trait = pick(rng, traits)
    case["told"] = pick(rng, ["step", "step", "step and sigma", "step and pooled"])
    case["call"] = "estimate"
    if trait == "none":
        case["call"] = pick(rng, ["PosteriorMeanEstimator", "AutoDitherEstimator"])
        case["told"] = pick(rng, ["nothing", case["told"]])
    if trait in ("noisier tenth", "glitches"):
        case["told"] = "step and pooled"
    if trait == "flicker":
        case |= {"told": "step", "sigma": between(rng, 0.7, 5)}
    if trait == "short gate":
        case |= {"dither": "none", "sigma": between(rng, 0.25, 0.6), "bins": pick(rng, [8, 10, 12, 16, 24])}
    return case


def simulate_signal(case, rng):
    """The true values, and the noise. Flicker has two logs, end to end."""
    count, trait, sigma = case["readings"], case["trait"], case["sigma"]
    size = (count * (2 if trait == "flicker" else 1), 400 if count < 1000 else 200)
    truth = 500 + 20 * rng.random(size[1])
    noise = sigma * rng.standard_normal(size)
    if trait == "rail":
        truth = RAIL + rng.uniform(-2 * sigma - 1, sigma, size[1])
    if trait == "short gate":
        truth = 500 + rng.uniform(2, case["bins"] - 3, size[1])
    if trait == "flicker":
        noise += rng.uniform(0.3, 1.5) * sigma * flicker(rng, size)
    if trait == "noisier tenth":
        noise[:, ::10] *= 3
    return truth, noise


def simulate(case, rng):
    trait = case["trait"]
    truth, noise = simulate_signal(case, rng)
    size = noise.shape
    dither = rng.uniform(-0.5, 0.5, size) * (case["dither"] != "none")
    signal = truth + noise + dither
    codes = np.floor(signal) if trait == "floor" else np.round(signal)
    options = {}
    if trait == "rail":
        codes = np.minimum(codes, RAIL)
        options["limits"] = np.array([0, RAIL])
    if trait == "edges":
        options["edges"] = np.r_[-np.inf, np.arange(1000) + 0.5 + rng.uniform(-0.3, 0.3, 1000), np.inf]
        codes = np.digitize(signal, options["edges"][1:-1]).astype(float)
    if trait == "glitches":
        codes += (rng.random(size) < 0.005) * rng.choice([-2, -1, 1, 2], size)
    if trait == "background":
        stray = np.round(truth + (40 + 10 * case["sigma"]) * rng.uniform(-1, 1, size) + dither)
        codes = np.where(rng.random(size) < rng.uniform(0.05, 0.4), stray, codes)
    plain = (np.median if trait == "background" else np.mean)(codes - dither, axis=0) + 0.5 * (trait == "floor")
    if trait == "short gate":
        stray = 500 + rng.integers(case["bins"], size=size)
        codes = np.clip(np.where(rng.random(size) < rng.uniform(0.1, 0.5), stray, codes), 500, 499 + case["bins"])
        plain = np.mean(codes, axis=0, where=np.abs(codes - mode(codes).mode) <= 1)
    if trait == "wrap":
        codes %= PERIOD
        options["period"] = PERIOD
    if case["dither"] == "recorded":
        return Frame(codes, options | {"dither": dither}, truth, plain)
    return Frame(codes - dither, options, truth, plain)


def call(case, readings, options):
    """The estimate and its interval, in steps, from the call that a user would make in the readings' own unit."""
    step = 1 if case["trait"] == "edges" else case["step"]
    options = {name: value * step for name, value in options.items()}
    if case["told"] != "nothing" and case["trait"] != "edges":
        options["delta"] = step
    if case["told"] == "step and sigma":
        options["sigma"] = case["sigma"] * step
    if case["told"] == "step and pooled":
        options["sigma"] = "pooled"
    if case["trait"] == "floor":
        options["rounding"] = "floor"
    if "limits" in options:
        options["limits"] = tuple(options["limits"])
    if case["trait"] in ("counts", "short gate"):
        levels = np.arange(readings.min(), readings.max() + 1)
        options["counts"] = (readings[None] == levels[:, None, None]).sum(axis=1)
        readings = np.broadcast_to(levels[:, None], options["counts"].shape)
    if case["call"] == "estimate":
        found = skdither.estimate(readings * step, **options)
        return found.location / step, found.low / step, found.high / step
    dither = options.pop("dither", None)
    fitted = getattr(skdither, case["call"])(**options).fit(readings * step, dither=dither)
    low, high = getattr(fitted, "interval_", np.array([[-np.inf, np.inf]])).T
    return fitted.location_ / step, low / step, high / step


def judge_flicker(case, readings, options):
    """Such noise has no long-run mean, so what a user can ask is that one log agrees with the next."""
    halves = []
    for rows in (slice(case["readings"]), slice(case["readings"], None)):
        halves.append(call(case, readings[rows], {name: value[rows] for name, value in options.items()}))
    (first, low, high), (second, next_low, next_high) = halves
    allowed = np.hypot(high - low, next_high - next_low) / 2
    return {
        "agreement with the next log": (np.mean(np.abs(first - second) <= allowed), at_least(0.88)),
        "width over need": (np.median(allowed) / (1.96 * rms(first - second)), at_most(1.8)),
    }


def judge(case, rng):
    readings, options, truth, plain = simulate(case, rng)
    if case["trait"] == "flicker":
        return judge_flicker(case, readings, options)
    location, low, high = call(case, readings, options)
    turns = PERIOD * np.round((location - truth) / PERIOD) * (case["trait"] == "wrap")
    error = location - turns - truth
    covered = (low - turns <= truth) & (truth <= high - turns)
    # Most values beside a rail are within the range, which favours the mean.
    most, worst, least_cover = (2, 4, 0.85) if case["trait"] == "rail" else (1.3, 2.5, 0.88)
    return {
        "error over the plain method's": (rms(error) ** 2 / rms(plain - truth) ** 2, at_most(most)),
        "worst error over the plain method's": (np.abs(error).max() / np.abs(plain - truth).max(), at_most(worst)),
        "cover": (covered.mean(), at_least(least_cover)),
    }
