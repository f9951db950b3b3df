"""The accuracy tables for uneven codes, for the closed loop without σ, and for a recorded dither."""

import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from simulation import Experiment, closed_loop, percent, share

import skdither as sd

N_CODES = 256


def uneven_edges(rng):
    """Widths that scatter by 0.3 step, with four codes nine steps wide."""
    widths = np.maximum(rng.normal(1, 0.3, N_CODES - 2), 0.05)
    widths[31::64] = 9
    return np.r_[-np.inf, 0.5 + np.cumsum(np.r_[0, widths]), np.inf]


def edges_table(rng, trials):
    """Widths scatter by 0.3 step, and four of 256 codes are nine steps wide. `estimate` is given the `edges`."""
    edges = uneven_edges(rng)
    for n, sigma in product((12, 125), (0.1, 0.5)):
        run, row = Experiment(rng, n, sigma, trials // 5), {"K": n, "σ/Δ": sigma}
        offset = rng.uniform(5, edges[-2] - 5, len(run.truth))
        run.truth, run.signal = run.truth + offset, run.signal + offset
        for kind, dither in (("plain", None), ("dithered", "uniform")):
            record = run.record(dither=dither, edges=edges)
            result = sd.estimate(record.codes, dither=record.dither if dither else None, edges=edges, n_jobs=-1)
            row[f"{kind}: cover %"] = run.cover(result)
            row[f"{kind}: RMS error"] = f"{run.mse(result.location) ** 0.5:.2f}"
            row[f"{kind}: as stated"] = f"{np.mean(result.standard_error**2) ** 0.5:.2f}"
        yield row


def calibration_table(rng, _):
    """`code_edges` on that converter. The real Arduino's table is made from half of a ramp, and tried on the rest."""
    edges = uneven_edges(rng)
    span, n = edges[-2] - edges[1], 1000 * N_CODES
    for signal, course in (("ramp", np.linspace(-1, 1, n)), ("sine", np.sin(np.linspace(0, 2 * np.pi * 37, n)))):
        codes = np.searchsorted(edges, rng.normal(0.5 + span / 2 + 0.52 * span * course, 0.5)) - 1
        widths = np.diff(sd.code_edges(codes, signal=signal)[1:-1]) * span / (N_CODES - 2)
        error = np.sqrt(np.mean((widths - np.diff(edges[1:-1])) ** 2))
        yield f"{signal}, 1,000 readings a code: RMS error of the widths, in steps", f"{error:.3f}"
    if not os.environ.get("SKDITHER_DATA"):
        return
    log = pd.read_csv(Path(os.environ["SKDITHER_DATA"], "arduino_ramp_sw_0.csv"))
    made, held = log[::2], log[1::2].query("8 < code < 1015")
    line = np.polyfit(made["code"], made["vout_meas"], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.ReadingsWarning)
        tables = {
            "counts": sd.code_edges(made["code"]),
            "known inputs": sd.code_edges(made["code"], inputs=made["vout_meas"]),
        }
    codes, inputs = held["code"].to_numpy(int), held["vout_meas"].to_numpy()
    for name, table in {
        "no table": np.arange(1025) - 0.5,
        **{f"a table from {key}": each for key, each in tables.items()},
    }.items():
        centres = (table[codes] + table[codes + 1]) / 2
        error = (np.polyval(np.polyfit(centres, inputs, 1), centres) - inputs) / line[0]
        means = error[: len(error) // 16 * 16].reshape(-1, 16).mean(axis=1)
        yield f"Arduino, {name}: RMS error in steps of one reading, and of 16", f"{error.std():.3f}, {means.std():.3f}"


def loop_table(rng, trials):
    """`AdaptiveDither` when it has to learn σ. No loop can beat πσ²/(2K) when the noise is far below a step."""
    for ratio in (0.004, 0.04, 0.1, 0.2, 0.4, 1.0):
        row = {"σ/Δ": ratio}
        for n in (25, 125):
            result = closed_loop(run := Experiment(rng, n, ratio, trials // 5), None)
            row[f"K = {n}: MSE over πσ²/(2K)"] = f"{run.mse(result.location) / (np.pi * ratio**2 / (2 * n)):.2f}"
            row[f"K = {n}: cover %"] = run.cover(result)
        yield row | {"K = 125: flagged %": percent(np.mean([bool(flags) for flags in result.flags]))}


def record_table(rng, trials):
    cases = [
        (1, "the right gain", lambda dac, gain: (dac, gain)),
        (1, "the DAC's codes, with no gain", lambda dac, gain: (dac, 1)),
        (1, "the wrong sign", lambda dac, gain: (dac, -gain)),
        (1, "a record one row late", lambda dac, gain: (np.roll(dac, 1, axis=0), gain)),
        (1, "a gain a quarter too high", lambda dac, gain: (dac, 1.25 * gain)),
        (1, "to learn the gain", lambda dac, gain: (dac, "auto")),
        (2, "the right gain", lambda dac, gain: (dac, gain)),
        (2, "a gain a quarter too high", lambda dac, gain: (dac, 1.25 * gain)),
        (2, "to learn the gain", lambda dac, gain: (dac, "auto")),
        (2, "to learn it, with the codes from 0 to 255", lambda dac, gain: (dac + 127.5, "auto")),
    ]
    for span, name, told in cases:
        run = Experiment(rng, 200, 0.05, trials // (40 if "learn" in name else 10))
        dac, gain = rng.integers(0, 256, run.signal.shape) - 127.5, span / 256
        dither, dither_gain = told(dac, gain)
        result = sd.estimate(np.round(run.signal + gain * dac), dither=dither, dither_gain=dither_gain, delta=1)
        if "from 0" in name:
            run.truth -= 127.5 * gain
        yield {
            "Span": span,
            "told": name,
            "flagged": percent(share(result, "dither_mismatch")),
            "RMS error": f"{np.sqrt(run.mse(result.location)):.3f}",
            "cover": run.cover(result),
        }
