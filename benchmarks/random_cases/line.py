"""`QuantizedRegressor`, against least squares on the good targets."""

import numpy as np

import skdither
from experiments.measures import at_least, at_most
from experiments.simulation import between, pick, rms
from random_cases.ingredients import SHAPES, wander

USUAL_COUNT = 80


def draw(rng):
    case = {"readings": pick(rng, [20, 100, 600]), "features": pick(rng, ["time", "random", "two groups", "quadratic"])}
    case["step"] = pick(rng, [1, 1, 0.01, 5])
    case["told"] = pick(rng, ["step", "nothing"])
    case["dither"] = pick(rng, ["none", "none", "subtracted"])
    long_only = ["wander", "wander", "growing noise", "spikes"] if case["readings"] >= 100 else []
    case["flaw"] = pick(rng, ["none", "none", "student", "gamma", *long_only])
    may_be_quiet = case["flaw"] in ("none", "spikes") and case["features"] != "two groups"
    case["sigma"] = between(rng, 0.03 if may_be_quiet else 0.7, 5)
    return case


def simulate(case, rng):
    """In steps: the features, the targets, the true coefficients, and which targets are good."""
    count, flaw = case["readings"], case["flaw"]
    x = np.linspace(-1, 1, count)
    kinds = {"time": [x], "random": rng.standard_normal((3, count)), "two groups": [x > 0.6], "quadratic": [x, x * x]}
    features = np.array(kinds[case["features"]], dtype=float).T
    coefficients = rng.uniform(2, 6, features.shape[1])
    noise = SHAPES.get(flaw, SHAPES["gaussian"])(rng, count)
    if flaw == "wander":
        noise += 1.5 * wander(rng, count, count / 40)
    if flaw == "growing noise":
        noise *= np.exp(1.5 * x)
    dither = rng.uniform(-0.5, 0.5, count) * (case["dither"] != "none")
    targets = np.round(500 + rng.random() + features @ coefficients + case["sigma"] * noise + dither) - dither
    bad = (rng.random(count) < 0.01) & (flaw == "spikes")
    return features, targets + bad * np.round(50 * (case["sigma"] + 0.3)), coefficients, ~bad


def judge(case, rng):
    step = case["step"]
    options = {"delta": step} if case["told"] == "step" else {}
    errors, plain_errors, spreads = [], [], []
    for _ in range(60):
        features, targets, truth, good = simulate(case, rng)
        line = skdither.QuantizedRegressor(**options).fit(features, targets * step)
        design = np.c_[np.ones(len(features)), features]
        plain_errors.append(np.linalg.lstsq(design[good], targets[good], rcond=None)[0][1:] - truth)
        errors.append(line.coef_ / step - truth)
        spreads.append(np.sqrt(np.diag(line.covariance_)) / step)
    return {
        "error over least squares'": (rms(errors) ** 2 / rms(plain_errors) ** 2, at_most(1.3)),
        "cover": (np.mean(np.abs(errors) <= 1.96 * np.array(spreads)), at_least(0.83)),
        "width over need": (np.median(spreads / np.sqrt(np.mean(np.square(errors), axis=0))), at_most(2)),
    }
