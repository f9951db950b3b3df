"""Real readings, from the folder that ``SKDITHER_DATA`` names."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter

import skdither as sd
from experiments.curves import rounded_again
from experiments.measures import PERCENT, Exact, Mean
from experiments.noise import positions
from experiments.simulation import cover, covers, estimate, rms, width

FOLDER = Path(os.environ["SKDITHER_DATA"]) if os.environ.get("SKDITHER_DATA") else None
LOGS = {
    "rangefinder": lambda: pd.read_csv(FOLDER / "static_tof_dist_data_1_h.csv", skiprows=2)["d"].to_numpy(),
    "Arduino": lambda: pd.read_csv(FOLDER / "arduino_input_noise_0.csv")["code"].to_numpy(),
    "oscilloscope": lambda: pd.read_csv(FOLDER / "DS1204B-A-original.csv", skiprows=2, header=None)[2].to_numpy(),
}
COARSE_METHODS = {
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


def coarse_rangefinder(rng, trials, method):
    """Blocks of 125 readings, through a simulated step of 50 mm. A trial is a dither."""
    X = LOGS["rangefinder"]()[:200_000].reshape(1600, 125).T
    dither, locate = COARSE_METHODS[method]
    quantizer = sd.DitheredQuantizer(delta=50, dither=dither, random_state=rng)
    errors = [rms(locate(quantizer.fit_transform(X)) - X.mean(axis=0)) for _ in range(trials)]
    return {"RMS error in mm": Mean(errors), f"worst of {trials} dithers": f"{max(errors):.2f}"}


def neighbouring_blocks(rng, trials, log, n, **options):
    """Two agree if they differ by less than their combined interval."""
    readings = LOGS[log]()
    blocks = sd.estimate(readings[: len(readings) // n * n].reshape(-1, n).T, **options)
    half = width(blocks) / 2
    return {"agree": Exact(np.mean(abs(np.diff(blocks.location)) < np.hypot(half[1:], half[:-1])), PERCENT)}


def real_noise(rng, trials, log, ratio):
    """Scaled, and rounded again. Uniform noise of one of its own steps hides its levels."""
    readings = LOGS[log]()
    readings = readings[readings >= 0]
    starts = rng.integers(len(readings) - 2000, size=trials)
    fine = readings[starts + np.arange(2000)[:, None]] - readings.mean() + rng.uniform(-0.5, 0.5, (2000, trials))
    fine = fine * ratio / np.sqrt(readings.var() + 1 / 12) + positions(rng, trials)
    return {
        "cover": cover(estimate(np.round(fine)), fine.mean(axis=0)),
        'with `noise="gaussian"`': cover(estimate(np.round(fine), noise="gaussian"), fine.mean(axis=0)),
    }


def photon_histograms(rng, trials):
    """The true distances in mm; the counts; and for each trial 1,000 of those photons, on as many of background."""
    scenes = json.loads((FOLDER / "tmf8820_distance_data.json").read_text())
    scenes = [scene for scene in scenes if scene["dist_to_plane"] >= 0.05]
    truth = np.array([1e3 * scene["dist_to_plane"] for scene in scenes])
    counts = np.array([scene["hists"][4] for scene in scenes])
    thinned = rng.multinomial(1000, counts / counts.sum(axis=1, keepdims=True), (trials, len(counts)))
    return truth, counts, thinned + rng.multinomial(1000, np.full(128, 1 / 128), thinned.shape[:2])


def timing_error(truth, counts, **options):
    """RMS, about a straight line through the true distances."""
    location = sd.estimate(np.arange(128), counts=counts, axis=1, **options).location
    return rms(np.polyval(np.polyfit(location, truth, 1), location) - truth)


def photon_timer(rng, trials):
    truth, counts, thinned = photon_histograms(rng, trials)
    peak = counts.argmax(axis=1)
    left, middle, right = (counts[np.arange(len(peak)), peak + side] for side in (-1, 0, 1))
    parabola = peak + 0.5 * (left - right) / (left - 2 * middle + right)
    parabolas_error = rms(np.polyval(np.polyfit(parabola, truth, 1), parabola) - truth)
    return {
        "RMS error over a parabola's": Exact(timing_error(truth, counts) / parabolas_error),
        "on background: RMS error in mm": Mean([timing_error(truth, each) for each in thinned]),
    }


def rough_log(rng, trials, log, step):
    """So many stretches of 150 readings, or all that there are."""
    if log == "battery":
        discharges = pd.read_csv(FOLDER / "battery_discharges.csv").groupby("discharge")["percent"]
        stretches = np.column_stack([each[:150] for _, each in discharges])
    else:
        times, celsius = np.loadtxt(FOLDER / "Room1_Temperature.csv").T
        room = np.interp(np.arange(times[0], times[-1], 1200), times, celsius)
        stretches = room[: len(room) // 150 * 150].reshape(-1, 150).T
    return rounded_again(stretches[:, :trials] / step)


def room_on_change(rng, trials):
    times, celsius = np.loadtxt(FOLDER / "Room1_Temperature.csv")[:1000].T
    readings = np.round(2 * celsius) / 2
    rows = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    return {"cover": Exact(covers(sd.smooth(readings[rows], times=times[rows]), celsius[rows]).mean(), PERCENT)}


def solar_meter(rng, trials, step):
    """The power in kW, from a total that is rounded down to so many kWh."""
    log = pd.read_csv(FOLDER / "solar_meter.csv", parse_dates=["time"]).dropna(subset="energy_wh")
    hours = (log["time"] - log["time"].iloc[0]).dt.total_seconds().to_numpy() / 3600
    wh = log["energy_wh"].to_numpy()
    power = np.gradient(wh - wh[0], hours).round(3) / 1000
    step_in_wh = round(1000 * step)
    kwh = wh // step_in_wh * step_in_wh / 1000
    windows = ((n, order) for n in range(3, 75, 2) for order in range(1, min(n, 4)))
    slopes = (savgol_filter(kwh - kwh[0], n, order, deriv=1, delta=5 / 60) for n, order in windows)
    measures = {
        "central difference": Exact(rms(np.gradient(kwh, hours) - power)),
        "best window": Exact(min(rms(slope - power) for slope in slopes)),
    }
    for name, counter in (("`smooth`", False), ("`counter=True`", True)):
        curve = sd.smooth(kwh, times=hours, rounding="floor", counter=counter)
        measures[name] = Exact(rms(curve.rate - power))
        measures[f"{name}: cover"] = Exact(np.mean((curve.rate_low <= power) & (power <= curve.rate_high)), PERCENT)
    return measures


def arduino_edges():
    """The RMS error in steps of one reading, and of the mean of 16. Half of a ramp makes the table for the rest."""
    log = pd.read_csv(FOLDER / "arduino_ramp_sw_0.csv")
    made, held = log[::2], log[1::2].query("8 < code < 1015")
    volts_per_step = np.polyfit(made["code"], made["vout_meas"], 1)[0]
    with warnings.catch_warnings(action="ignore", category=sd.ReadingsWarning):
        tables = {
            "none": np.arange(1025) - 0.5,
            "from counts": sd.code_edges(made["code"]),
            "from known inputs": sd.code_edges(made["code"], inputs=made["vout_meas"]),
        }
    codes, inputs = held["code"].to_numpy(int), held["vout_meas"].to_numpy()
    for name, table in tables.items():
        centres = (table[codes] + table[codes + 1]) / 2
        error = (np.polyval(np.polyfit(centres, inputs, 1), centres) - inputs) / volts_per_step
        means = error[: len(error) // 16 * 16].reshape(-1, 16).mean(axis=1)
        yield {"Table of edges": name, "one reading": f"{error.std():.3f}", "16 readings": f"{means.std():.3f}"}
