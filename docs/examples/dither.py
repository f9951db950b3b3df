"""The log of dither.c on its simulated board, beside the plain mean. Give a file name to save the figure."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skdither as sd

TRUTH, GAIN = 511.3192, 1 / 128  # steps at the ADC's pin, and steps for each DAC code by the schematic
log = pd.read_csv(Path(__file__).with_name("simulated_dither.csv"), comment="#")

counts = np.geomspace(16, len(log), 25).round().astype(int)
results = [sd.estimate(log["code"][:n], dither=log["dac"][:n], dither_gain=GAIN, delta=1) for n in counts]
location, low, high = (np.array([getattr(each, name) for each in results]) for name in ("location", "low", "high"))
dithered_mean = (log["code"] - GAIN * log["dac"]).expanding().mean().to_numpy()[counts - 1]
plain_mean = log["code"][log["dac"] == 0].mean()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), width_ratios=[2, 3], layout="constrained")
left.plot(log["dac"], log["code"], "|", color="black", alpha=0.3)
left.set(xlabel="DAC code", ylabel="ADC code", yticks=log["code"].unique(), title="The simulated log")
right.axhline(TRUTH, color="black", linewidth=1, linestyle=":", label="true value")
right.axhline(plain_mean, color="grey", label="mean without dither")
right.plot(counts, dithered_mean, color="#0072B2", label="mean with the dither subtracted")
right.plot(counts, location, color="#D55E00", label="estimate, and its 95% interval")
right.fill_between(counts, low, high, color="#D55E00", alpha=0.2, linewidth=0)
right.set(xscale="log", xlabel="readings so far", ylabel="steps", title="The value that it gives")
right.ticklabel_format(axis="y", useOffset=False)
right.legend(frameon=False, fontsize="small", loc=(0.45, 0.15))
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
