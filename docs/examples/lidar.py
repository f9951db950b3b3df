"""A simulated lidar depth image: plain, dithered and closed-loop. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import skdither as sd

STEP, NOISE, PULSES = 150.0, 3.0, 25  # mm, mm, readings per pixel

# A dome and a low block on a sloping wall.
y, x = np.mgrid[-1:1:64j, -1:1:64j]
dome = np.sqrt(np.maximum(0.3 - (x + 0.25) ** 2 - (y + 0.15) ** 2, 0))
depth = 3040 + 45 * x - 170 * dome - 12 * ((abs(x - 0.55) < 0.25) & (abs(y - 0.55) < 0.25))
signal = depth.ravel() + np.random.default_rng(0).normal(0, NOISE, (PULSES, depth.size))

converter = sd.DitheredQuantizer(delta=STEP, dither=None).fit(signal)
dithered = sd.DitheredQuantizer(delta=STEP, random_state=1).fit_transform(signal)
loop = sd.AdaptiveDither(delta=STEP, n_quantities=depth.size, random_state=2)
for pulse in signal:
    loop.tell(converter.transform([pulse + loop.ask()])[0])

images = {
    "no dither, mean": converter.transform(signal).mean(axis=0),
    "dither, mean": dithered.mean(axis=0),
    "dither, estimate()": sd.estimate(dithered, delta=STEP).location,
    "closed loop": loop.result().location,
}
errors = {name: np.sqrt(np.mean((image - depth.ravel()) ** 2)) for name, image in images.items()}

figure, axes = plt.subplots(1, 5, figsize=(12, 3.1), layout="constrained")
for ax, (name, image) in zip(axes, {"truth": depth, **images}.items(), strict=True):
    shown = ax.imshow(image.reshape(depth.shape), vmin=depth.min(), vmax=depth.max())
    ax.set(title=name, xticks=[], yticks=[], xlabel=f"RMS error {errors[name]:.1f} mm" if name in errors else "")
figure.colorbar(shown, ax=axes, label="depth (mm)", shrink=0.8)
figure.suptitle(f"Simulated lidar: {STEP:.0f} mm steps, {NOISE:.0f} mm of noise, {PULSES} readings per pixel")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
