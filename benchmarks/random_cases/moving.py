"""`smooth` on a value that moves, against the readings and a window that is tuned on the truth."""

import numpy as np
from scipy.signal import savgol_filter

import skdither
from experiments.measures import at_least, at_most
from experiments.simulation import between, covers, pick, rms

USUAL_COUNT = 120
BOUNDS = {
    "error over the readings'": at_most(1.05),
    "error over the best window's": at_most(1.3),
    "cover": at_least(0.8),
    "cover of the last 30%": at_least(0.7),
    "rate's error over the best window's": at_most(1.5),
    "rate's cover": at_least(0.75),
}


def draw(rng):
    case = {"readings": pick(rng, [150, 400, 1200]), "sigma": between(rng, 0.03, 2)}
    case["path"] = pick(rng, ["sine", "fast sine", "warm-up", "rest and rise", "pours", "jumps", "walk", "sawtooth"])
    case["height"] = between(rng, 2, 300 if case["path"] in ("rest and rise", "pours") else 40)
    case["flaw"] = pick(rng, ["none", "none", "none", "uneven times", "noisier stretch", "spikes", "gap"])
    return case


def simulate_path(case, times, rng):
    """The value at the times; and its rate, or None if it has none."""
    span, height, kind = case["readings"], case["height"], case["path"]
    fine = np.linspace(0, span, 40 * span)
    x = fine / span
    if kind in ("sine", "fast sine"):
        period = span / rng.uniform(1, 6) if kind == "sine" else rng.uniform(8, 30)
        path = 0.5 * height * np.sin(2 * np.pi * (fine / period + rng.random()))
    elif kind == "warm-up":
        path = height * (1 - np.exp(-x / rng.uniform(0.1, 0.5)))
    elif kind == "rest and rise":
        power = np.maximum(np.sin(2 * np.pi * rng.integers(1, 4) * x - 1) - rng.uniform(0.1, 0.5), 0)
        path = height * np.cumsum(power) / power.sum()
    elif kind == "pours":
        starts = rng.uniform(0.1, 0.9, 3)
        path = sum(height / 6 * (1 + np.tanh((x - start) / rng.uniform(0.02, 0.05))) for start in starts)
    elif kind == "jumps":
        starts = rng.uniform(0.1, 0.9, 3)
        path = sum(rng.uniform(0.3, 1) * height * rng.choice([-1, 1]) * (x > start) for start in starts)
    elif kind == "sawtooth":
        path = height * (x * rng.uniform(1.5, 4) % 1)
    else:
        path = np.cumsum(rng.standard_normal(len(x))) * height / np.sqrt(len(x))
    rate = None if kind in ("jumps", "sawtooth", "walk") else np.interp(times, fine, np.gradient(path, fine))
    return 100 + rng.random() + np.interp(times, fine, path), rate


def best_window(readings, times, truth, derivative):
    """The least RMS error of any Savitzky–Golay filter, tuned on the truth."""
    even = np.arange(0, times[-1] + 1)
    filled, errors = np.interp(even, times, readings), []
    for window in (3, 5, 7, 11, 15, 23, 35, 51, 75, 111):
        for order in range(1, min(window, 4)):
            errors.append(rms(np.interp(times, even, savgol_filter(filled, window, order, derivative)) - truth))
    return min(errors)


def judge_one_curve(case, rng):
    count = case["readings"]
    times = np.arange(count, dtype=float)
    if case["flaw"] == "uneven times":
        times += rng.uniform(0, 0.9, count)
    if case["flaw"] == "gap":
        times = np.delete(times, slice(count // 2, count // 2 + count // 10))
    truth, rate = simulate_path(case, times, rng)
    late = times > 0.7 * count
    sigma = case["sigma"] * np.where(late & (case["flaw"] == "noisier stretch"), 5, 1)
    readings = good = np.round(truth + sigma * rng.standard_normal(len(times)))
    if case["flaw"] == "spikes":
        size = np.round(case["height"] + 30 * (case["sigma"] + 0.3))
        readings = good + size * (rng.random(len(times)) < 0.01) * rng.choice([-1, 1], len(times))

    curve = skdither.smooth(readings, times=times, delta=1)
    error = rms(curve.value - truth)
    covered = covers(curve, truth)
    figures = {
        "error over the readings'": error / rms(good - truth),
        "error over the best window's": error / best_window(good, times, truth, 0),
        "cover": covered.mean(),
        "cover of the last 30%": covered[late].mean(),
    }
    if rate is not None:
        figures["rate's error over the best window's"] = rms(curve.rate - rate) / best_window(good, times, rate, 1)
        figures["rate's cover"] = np.mean((curve.rate_low <= rate) & (rate <= curve.rate_high))
    return figures


def judge(case, rng):
    runs = [judge_one_curve(case, rng) for _ in range(4)]
    return {name: (np.mean([run[name] for run in runs]), BOUNDS[name]) for name in runs[0]}
