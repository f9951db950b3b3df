"""A simulated thermometer's staircase, a rolling mean, and the curve. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skdither as sd

STEP, NOISE = 0.5, 0.04  # °C
minutes = np.linspace(0, 60, 2000)
truth = 18.1 + 3.2 * (1 - np.exp(-minutes / 25))
readings = STEP * np.round(np.random.default_rng(0).normal(truth, NOISE) / STEP)

curve = sd.smooth(readings, times=minutes)
rolling = pd.Series(readings).rolling(161, center=True, min_periods=1).mean()
errors = {name: np.sqrt(np.mean((each - truth) ** 2)) for name, each in (("rolling", rolling), ("curve", curve.value))}

figure, (top, bottom) = plt.subplots(2, figsize=(8, 5.5), sharex=True, height_ratios=[2, 1], layout="constrained")
top.plot(minutes, rolling, linewidth=1, label="rolling mean")
sd.plot.curve(readings, curve, ax=top).set(xlabel="", ylabel="°C", title="A simulated thermometer with 0.5 °C steps")
bottom.plot(minutes, rolling - truth, linewidth=1, label=f"rolling mean, {errors['rolling']:.3f} RMS")
bottom.plot(minutes, curve.value - truth, color="#D55E00", label=f"curve, {errors['curve']:.3f} RMS")
bottom.set(xlabel="minutes", ylabel="error in °C", ylim=(-0.17, 0.25))
bottom.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
