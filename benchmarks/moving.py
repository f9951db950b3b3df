"""The accuracy tables for a value that moves: the regressor and the curve."""

import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter
from simulation import percent
from sklearn.linear_model import LinearRegression

import skdither as sd

N = 2000
TIME = np.linspace(0, 1, N)
SHAPES = {
    "warm-up": lambda rng: 6 * (1 - np.exp(-3 * TIME)) + rng.random(),
    "sine": lambda rng: 2.5 * np.sin(2 * np.pi * (1.5 * TIME + rng.random())) + rng.random(),
}


def read(rng, truth, ratio, dithered):
    dither = dithered * rng.uniform(-0.5, 0.5, len(truth))
    return np.round(rng.normal(truth, ratio) + dither) - dither


def outliers(rng, n, dithered):
    return (rng.random(n) < 0.01) * rng.uniform(-10, 10, n).round(9 * dithered)


def regression_table(rng, trials):
    x = np.linspace(0, 1, 500)[:, None]
    for dithered, ratio in product((True, False), (0.02, 0.04, 0.1, 0.4, 1)):
        errors, covered, spikes = [], [], rng.spawn(1)[0]
        for _ in range(trials // 100):
            start, slope = rng.random(), rng.uniform(3, 4)
            y = read(rng, start + slope * x[:, 0], ratio, dithered)
            ours, theirs = sd.QuantizedRegressor().fit(x, y), LinearRegression().fit(x, y)
            with warnings.catch_warnings(action="ignore", category=sd.ReadingsWarning):
                spoilt = sd.QuantizedRegressor().fit(x, y + outliers(spikes, len(y), dithered))
            fits = ours, theirs, spoilt
            errors.append([np.mean((each.predict(x) - start - slope * x[:, 0]) ** 2) for each in fits])
            deviations = ours.predict([[0]], return_std=True)[1][0], np.sqrt(ours.covariance_[0, 0])
            covered.append(np.abs([ours.intercept_ - start, ours.coef_[0] - slope]) < 1.96 * np.array(deviations))
        mse, cover = np.mean(errors, axis=0), np.mean(covered, axis=0)
        yield {
            "Readings": "dithered" if dithered else "plain",
            "σ/Δ": ratio,
            "gain over least squares": f"{mse[1] / mse[0]:.2f}",
            "cover of the intercept": percent(cover[0]),
            "cover of the slope": percent(cover[1]),
            "cost of 1% outliers": f"{mse[2] / mse[0]:.2f}",
        }


def curve_table(rng, trials):
    for shape, (dithered, ratio) in product(SHAPES, ((0, 0.02), (0, 0.1), (1, 0.02), (0, 0.4), (1, 0.4))):
        ours, rolling, savgol, covered = [], [], [], []
        for _ in range(trials // 500):
            truth = SHAPES[shape](rng)
            y = read(rng, truth, ratio, dithered)
            curve = sd.smooth(y, delta=1)
            ours.append(np.mean((curve.value - truth) ** 2))
            covered.append(np.mean((curve.low < truth) & (truth < curve.high)))
            means = (
                pd.Series(y).rolling(n, center=True, min_periods=1).mean()
                for n in (21, 41, 81, 121, 161, 241, 321, 481)
            )
            rolling.append([np.mean((mean - truth) ** 2) for mean in means])
            savgol.append(
                [np.mean((savgol_filter(y, n, 3) - truth) ** 2) for n in (101, 201, 301, 451, 651, 901, 1301, 1801)]
            )
        yield {
            "Curve": shape,
            "Readings": "dithered" if dithered else "plain",
            "σ/Δ": ratio,
            "gain over the rolling mean": f"{np.mean(rolling, axis=0).min() / np.mean(ours):.1f}",
            "gain over Savitzky–Golay": f"{np.mean(savgol, axis=0).min() / np.mean(ours):.2f}",
            "cover": percent(np.mean(covered)),
        }


def change_table(rng, trials):
    """A drop of 40 steps, abrupt or over 20 readings; or else outliers within ten steps.

    The first figure is the MSE away from the drop, over what it was with no drop and no outlier. The second is the
    whole curve's MSE over that of the raw readings.
    """
    for shape, (dithered, ratio) in product(SHAPES, ((0, 0.02), (0, 0.1), (1, 0.02), (0, 0.4))):
        errors = {}
        for _ in range(trials // 1000):
            truth, start = SHAPES[shape](rng), rng.integers(600, 1400)
            since = np.arange(N) - start
            away, seed = np.abs(since) > 60, rng.integers(2**32)
            changes = {
                "none": 0,
                "abrupt": since >= 0,
                "over 20": -np.expm1(-np.maximum(since, 0) / 5),
                "1% outliers": 0,
            }
            for name, change in changes.items():
                y = read(np.random.default_rng(seed), moved := truth - 40 * change, ratio, dithered)
                if name == "1% outliers":
                    y += outliers(rng, N, dithered)
                squares = (sd.smooth(y, delta=1).value - moved) ** 2
                errors.setdefault(name, []).append([squares[away].mean(), squares.mean(), np.mean((y - moved) ** 2)])
        mse = {name: np.mean(each, axis=0) for name, each in errors.items()}
        calm = mse.pop("none")[0]
        yield {"Curve": shape, "Readings": "dithered" if dithered else "plain", "σ/Δ": ratio} | {
            name: f"{each[0] / calm:.2f}, {each[1] / each[2]:.3f}" for name, each in mse.items()
        }


def rough_table(rng, trials):
    for name, truth in rough_curves(rng, trials):
        readings = np.round(truth)
        curve = sd.smooth(readings, delta=1)
        window = min(rms(savgol_filter(readings, n, 1, axis=0) - truth) for n in range(3, 149, 2))
        yield {
            "Curve, and step": name,
            "stretches": truth.shape[1],
            "readings": f"{rms(readings - truth):.3f}",
            "best window": f"{window:.3f}",
            "`smooth`": f"{rms(curve.value - truth):.3f}",
            "cover": percent(np.mean((curve.low < truth) & (truth < curve.high))),
        }


def rough_curves(rng, trials):
    """Stretches of 150 readings side by side, in steps."""
    yield "a simulated random walk of 0.15 steps a reading", rng.normal(0, 0.15, (150, trials // 500)).cumsum(axis=0)
    if not (folder := os.environ.get("SKDITHER_DATA")):
        return
    discharges = pd.read_csv(Path(folder, "battery_discharges.csv")).groupby("discharge")["percent"]
    for step in (1, 5, 10):
        yield f"a real battery, {step}%", np.column_stack([each[:150] for _, each in discharges]) / step
    times, celsius = np.loadtxt(Path(folder, "Room1_Temperature.csv")).T
    room = np.interp(np.arange(times[0], times[-1], 1200), times, celsius)
    for step in (0.5, 1):
        yield f"a real room, {step} °C", room[: len(room) // 150 * 150].reshape(-1, 150).T / step


def rate_table(rng, trials):
    for shape, ratio in product(SHAPES, (0.02, 0.1)):
        truth = np.column_stack([SHAPES[shape](rng)[::2] for _ in range(trials // 500)])
        readings, rate = np.round(rng.normal(truth, ratio)), np.gradient(truth, axis=0, edge_order=2)
        curve, filters = sd.smooth(readings, delta=1), product(range(101, 1000, 50), (2, 3, 4, 5))
        best = min(rms(savgol_filter(readings, n, order, deriv=1, axis=0) - rate) for n, order in filters)
        yield {
            "Curve": shape,
            "σ/Δ": ratio,
            "gain over Savitzky–Golay": f"{(best / rms(curve.rate - rate)) ** 2:.1f}",
            "cover": percent(np.mean((curve.rate_low < rate) & (rate < curve.rate_high))),
        }


def meter_table(rng, trials):
    path = Path(os.environ["SKDITHER_DATA"], "solar_meter.csv")
    log = pd.read_csv(path, parse_dates=["time"]).dropna(subset="energy_wh")
    hours = (log["time"] - log["time"].iloc[0]).dt.total_seconds().to_numpy() / 3600
    wh = log["energy_wh"].to_numpy()
    power = np.gradient(wh - wh[0], hours).round(3) / 1000
    for step in (1000, 100):
        kwh = wh // step * step / 1000
        windows = ((n, order) for n in range(3, 75, 2) for order in range(1, min(n, 4)))
        slopes = (savgol_filter(kwh - kwh[0], n, order, deriv=1, delta=5 / 60) for n, order in windows)
        row = {
            "Step in kWh": step / 1000,
            "central difference": f"{rms(np.gradient(kwh, hours) - power):.2f}",
            "best window": f"{min(rms(slope - power) for slope in slopes):.2f}",
        }
        for name, counter in (("`smooth`", False), ("`counter=True`", True)):
            curve = sd.smooth(kwh, times=hours, rounding="floor", counter=counter)
            row[name] = f"{rms(curve.rate - power):.2f}"
            row[f"{name}: cover"] = percent(np.mean((curve.rate_low <= power) & (power <= curve.rate_high)))
        yield row


def rms(errors):
    return np.sqrt(np.mean(errors**2))
