"""A simulated battery that reports whole percent, and the time it has left. Give a file name to save the figure."""

import sys

import numpy as np

import skdither as sd

rng = np.random.default_rng(0)
minutes = np.arange(120)
drain = 0.3 + rng.normal(0, 0.05, len(minutes))  # percent a minute; the load varies
percent = np.round(92.4 - drain.cumsum())

curve = sd.smooth(percent, times=minutes)
charge = curve.value[-1]
left, least, most = (charge / -rate[-1] for rate in (curve.rate, curve.rate_low, curve.rate_high))
summary = f"{charge:.1f}% left, for {left:.0f} minutes ({least:.0f} to {most:.0f})"
print(summary)

ax = sd.plot.curve(percent, curve)
ax.set(xlabel="minutes", ylabel="percent", title=f"A simulated battery: {summary}")
if len(sys.argv) > 1:
    ax.figure.savefig(sys.argv[1], dpi=100)
