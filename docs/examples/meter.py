"""The power behind a simulated solar meter that counts whole kilowatt-hours. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import skdither as sd

hours = np.arange(0, 48, 5 / 60)
sun = np.maximum(-np.cos(2 * np.pi * hours / 24) + 0.2, 0)
cloud = 0.7 * np.exp(-(((hours - 37) / 1.2) ** 2))
power = 4 * sun**1.5 * (1 - cloud)  # kW
energy = np.cumsum(power) * 5 / 60  # kWh

kwh = np.floor(energy - np.where(hours >= 24, np.interp(24, hours, energy), 0))  # it starts again at midnight
kwh[130] = 0  # and one reading is lost

curve = sd.smooth(kwh, times=hours, rounding="floor", counter=True)
error = np.sqrt(np.mean((curve.rate - power) ** 2))
summary = f"{curve.value[-1]:.0f} kWh in all, and the power to {error:.2f} kW"
print(summary, *curve.flags.values(), sep="\n")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
top.plot(hours, kwh, ".", color="0.6", markersize=3, label="readings")
top.plot(hours, curve.value, label="total")
top.set(ylabel="kWh", title=f"A simulated meter: {summary}")
bottom.plot(hours, power, color="black", linewidth=1, label="true power")
bottom.plot(hours, curve.rate, label="rate")
bottom.fill_between(hours, curve.rate_low, curve.rate_high, alpha=0.3, label="95% band")
bottom.set(xlabel="hours", ylabel="kW")
for ax in (top, bottom):
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
