"""`smooth`, against the readings and against windows that are tuned on the truth. A trial is a log."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter

import skdither as sd
from experiments.measures import PERCENT, Mean, Median, Ratio, Share
from experiments.simulation import covers, flagged, pick, rms

N = 2000
TIME = np.linspace(0, 1, N)
SHAPES = {
    "warm-up": lambda rng: 6 * (1 - np.exp(-3 * TIME)) + rng.random(),
    "sine": lambda rng: 2.5 * np.sin(2 * np.pi * (1.5 * TIME + rng.random())) + rng.random(),
}
ROWS = np.arange(400)[:, None]
"""Of the shorter logs, which lie side by side."""


def read(rng, truth, ratio, dithered=False):
    dither = dithered * rng.uniform(-0.5, 0.5, truth.shape)
    return np.round(rng.normal(truth, ratio) + dither) - dither


def outliers(rng, n, dithered):
    return (rng.random(n) < 0.01) * rng.uniform(-10, 10, n).round(9 * dithered)


def squared_errors(values, truth):
    """The mean down each log."""
    return np.mean((np.asarray(values) - truth) ** 2, axis=0)


def best_of(rivals, truth):
    return min((squared_errors(each, truth) for each in rivals), key=np.mean)


def cover_along(covered):
    return Mean(covered.mean(axis=0), PERCENT)


def smooth_curve(rng, trials, shape, dithered, ratio):
    logs = []
    for _ in range(trials):
        truth = SHAPES[shape](rng)
        logs.append([truth, read(rng, truth, ratio, dithered)])
    truth, readings = np.transpose(logs, (1, 2, 0))
    curve = sd.smooth(readings, delta=1)
    ours = squared_errors(curve.value, truth)
    table = pd.DataFrame(readings)
    means = (table.rolling(n, center=True, min_periods=1).mean() for n in (21, 41, 81, 121, 161, 241, 321, 481))
    filters = (savgol_filter(readings, n, 3, axis=0) for n in (101, 201, 301, 451, 651, 901, 1301, 1801))
    return {
        "gain over the rolling mean": Ratio(best_of(means, truth), ".1f", over=ours),
        "gain over Savitzky–Golay": Ratio(best_of(filters, truth), over=ours),
        "cover": cover_along(covers(curve, truth)),
    }


def rate(rng, trials, shape, ratio):
    truth = np.column_stack([SHAPES[shape](rng)[::2] for _ in range(trials)])
    readings = np.round(rng.normal(truth, ratio))
    slope = np.gradient(truth, axis=0, edge_order=2)
    curve = sd.smooth(readings, delta=1)
    windows = product(range(101, 1000, 50), (2, 3, 4, 5))
    best = best_of((savgol_filter(readings, n, order, deriv=1, axis=0) for n, order in windows), slope)
    return {
        "gain over Savitzky–Golay": Ratio(best, ".1f", over=squared_errors(curve.rate, slope)),
        "cover": cover_along((curve.rate_low < slope) & (slope < curve.rate_high)),
    }


def rounded_again(truth):
    """Finely resolved logs, with no noise added."""
    readings = np.round(truth)
    curve = sd.smooth(readings, delta=1)
    best = best_of((savgol_filter(readings, n, 1, axis=0) for n in range(3, 149, 2)), truth)
    return {
        "stretches": truth.shape[1],
        "readings": f"{rms(readings - truth):.3f}",
        "best window": f"{np.sqrt(best.mean()):.3f}",
        "`smooth`": f"{rms(curve.value - truth):.3f}",
        "cover": cover_along(covers(curve, truth)),
        "MSE over the best window's": Ratio(squared_errors(curve.value, truth), over=best),
    }


def rounded_walk(rng, trials):
    return rounded_again(rng.normal(0, 0.15, (150, trials)).cumsum(axis=0))


def disturbed(rng, trials, shape, dithered, ratio, change):
    """A drop of 40 steps, or else outliers within ten. The cost is judged away from the drop."""
    since = np.arange(N) - 900
    course = {"abrupt": since >= 0, "ramp": np.clip(since / 20, 0, 1), "plunge": -np.expm1(-since.clip(0) / 5)}
    calm = np.column_stack([SHAPES[shape](rng) for _ in range(trials)])
    truth = calm - 40 * course.get(change, np.zeros(N))[:, None]
    noise = rng.normal(0, ratio, calm.shape)
    dither = dithered * rng.uniform(-0.5, 0.5, calm.shape)
    before, after = (np.round(each + noise + dither) - dither for each in (calm, truth))
    if change == "outliers":
        after += outliers(rng, after.shape, dithered)
    value = sd.smooth(after, delta=1).value
    away = np.abs(since) > 60
    undisturbed = squared_errors(sd.smooth(before, delta=1).value[away], calm[away])
    return {
        "MSE × elsewhere": Ratio(squared_errors(value[away], truth[away]), over=undisturbed),
        "MSE over the readings'": Ratio(squared_errors(value, truth), over=squared_errors(after, truth)),
    }


def _followed(rng, truth, ratio):
    readings = read(rng, truth, ratio)
    curve = sd.smooth(readings, delta=1)
    return {
        "MSE over the readings'": Ratio(squared_errors(curve.value, truth), over=squared_errors(readings, truth)),
        "cover": cover_along(covers(curve, truth)),
    }


def fast_sine(rng, trials, cycle, amplitude, ratio):
    return _followed(rng, amplitude * np.sin(2 * np.pi * (ROWS / cycle + rng.random(trials))), ratio)


def fast_walk(rng, trials, stride, ratio):
    return _followed(rng, rng.normal(0, stride, (150, trials)).cumsum(axis=0), ratio)


def one_crossing(rng, trials):
    """Two levels hardly show σ, so the readings leave the slope open. A band that ignored that would miss often."""
    below, above = rng.uniform(0.1, 0.45, (2, trials))
    return _followed(rng, np.linspace(0.5 - below, 0.5 + above, 300), 0.01)


def constant(rng, trials, ratio, dithered):
    """The curve costs a few degrees of freedom, where the constant costs one. The rare log costs a dozen."""
    readings = read(rng, np.full((N, trials), 7.3), ratio, dithered)
    errors = squared_errors(sd.smooth(readings, delta=1).value, 7.3)
    return {"MSE over the constant's": Median(errors / sd.estimate(readings, delta=1).standard_error ** 2)}


def noisier_stretch(rng, trials):
    truth = 3 * np.sin(ROWS / 60) + rng.random(trials)
    noisy = ROWS[:, 0] >= 280
    curve = sd.smooth(read(rng, truth, np.where(noisy, 2.5, 0.3)[:, None]), delta=1)
    width = curve.high - curve.low
    return {
        "cover where noisy": cover_along(covers(curve, truth)[noisy]),
        "cover where quiet": cover_along(covers(curve, truth)[~noisy]),
        "width ×": Ratio(np.median(width[noisy], axis=0), over=np.median(width[~noisy], axis=0)),
        "outliers": flagged(curve, "outliers"),
    }


def rest_and_rise(rng, trials):
    power = 4 * np.maximum(np.sin(ROWS / 30 - 1) - 0.3, 0)
    readings = read(rng, power.cumsum(axis=0) - power / 2 + rng.random(trials), 0.05)
    best = best_of((savgol_filter(readings, n, 3, deriv=1, axis=0) for n in range(5, 41, 2)), power)
    ours = squared_errors(sd.smooth(readings, delta=1).rate, power)
    return {"rate's MSE over the best window's": Ratio(ours, over=best)}


def falling_walk(rng, trials):
    """Its rate is that of its trend. The last quarter of its readings is missing."""
    truth = rng.normal(-0.3, 0.1, (400, trials)).cumsum(axis=0)
    curve = sd.smooth(np.where(ROWS < 300, np.round(truth), np.nan), delta=1)
    return {
        "rate's error": Mean(np.median(np.abs(curve.rate[:300] + 0.3), axis=0)),
        "rate's cover": cover_along(((curve.rate_low < -0.3) & (curve.rate_high > -0.3))[:300]),
        "cover beyond the readings": cover_along(covers(curve, truth)[300:]),
    }


def pause(rng, trials, length):
    """Halfway through, against each half smoothed alone."""
    rows = np.arange(600)
    truth = 3 * np.sin(rows[:, None] / 80) + rng.random(trials)
    readings = read(rng, truth, 0.15)
    together = sd.smooth(readings, times=rows + length * (rows >= 300)).value
    alone = np.vstack([sd.smooth(half).value for half in np.split(readings, 2)])
    return {"MSE ×": Ratio(squared_errors(together, truth), over=squared_errors(alone, truth))}


def logged_on_change(rng, trials, ratio, stride):
    """A row only where the reading changed, against the whole log."""
    polls = 60.0 * np.arange(600)
    errors, covered, noticed = [], [], []
    for _ in range(trials):
        truth = 3.2 * np.sin(polls / 4000) + rng.normal(0, stride, 600).cumsum() + rng.random()
        readings = read(rng, truth, ratio)
        times = polls + rng.uniform(0, 2, 600)
        rows = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
        curve = sd.smooth(readings[rows], times=times[rows], delta=1)
        whole = sd.smooth(readings, times=times, delta=1)
        errors.append([squared_errors(value[1:], truth[rows[1:]]) for value in (curve.value, whole.value[rows])])
        covered.append(covers(curve, truth[rows]).mean())
        noticed.append("on_change" in curve.flags)
    ours, of_whole = np.transpose(errors)
    return {"MSE ×": Ratio(ours, over=of_whole), "cover": Mean(covered, PERCENT), "noticed": Share(noticed)}


def sampled(rng, trials, n):
    """At any pace and spacing. Such a log has no row left out."""
    flags = []
    for _ in range(trials):
        gaps = np.ones(n), rng.uniform(0.7, 1.3, n), rng.exponential(1, n), 1 + 9 * (rng.random(n) < 0.05)
        times = pick(rng, gaps).cumsum()
        pace = pick(rng, [0, 0.2, 0.5, 0.9, 1, 1.2, 2, 5])
        truth = pick(rng, [pace * times, 20 * pace * np.sin(times / 20)]) + rng.random()
        readings = read(rng, truth, pick(rng, [0, 0.3, 0.7, 1, 3]))
        flags.append(sd.smooth(readings, times=times, delta=1).flags)
    return {"said to be on change": Share(["on_change" in each for each in flags])}


def noisy_counter(rng, trials, ratio):
    curve = sd.smooth(read(rng, 0.2 * ROWS + rng.random(trials), ratio), delta=1, counter=True)
    return {"said to reset": flagged(curve, "counter_reset")}


def reset_in_uneven_flow(rng, trials):
    """The counter is reset somewhere within the middle gap, and what it had counted there is lost."""
    total = rng.gamma(4, 3, (len(ROWS), trials)).cumsum(axis=0)
    middle = len(ROWS) // 2
    at_reset = rng.uniform(total[middle - 1], total[middle])
    readings = np.floor(total - (middle <= ROWS) * at_reset)
    curve = sd.smooth(readings, delta=1, rounding="floor", counter=True)
    return {"cover at the end": Share(covers(curve, total)[-1])}
