"""A simulated single-photon lidar under background light. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import skdither as sd

STEP, NOISE, RANGE = 150.0, 6.0, 6000.0  # mm
PHOTONS, BACKGROUND = 10, 0.4  # for each pixel, and their share that is background

# A dome and a low block on a sloping wall.
y, x = np.mgrid[-1:1:64j, -1:1:64j]
dome = np.sqrt(np.maximum(0.3 - (x + 0.25) ** 2 - (y + 0.15) ** 2, 0))
depth = 2040 + 90 * x - 450 * dome - 80 * ((abs(x - 0.55) < 0.25) & (abs(y - 0.55) < 0.25))

rng, shape = np.random.default_rng(0), (PHOTONS, depth.size)
signal = np.where(rng.random(shape) < BACKGROUND, rng.uniform(0, RANGE, shape), rng.normal(depth.ravel(), NOISE, shape))
plain = sd.DitheredQuantizer(delta=STEP, dither=None).fit_transform(signal)
dithered = sd.DitheredQuantizer(delta=STEP, random_state=1).fit_transform(signal)

images = {
    "dither, mean": dithered.mean(axis=0),
    "no dither, median": np.median(plain, axis=0),
    "dither, median": np.median(dithered, axis=0),
    'dither, sigma="pooled"': sd.estimate(dithered, delta=STEP, sigma="pooled").location,
}
errors = {name: np.median(np.abs(image - depth.ravel())) for name, image in images.items()}

figure, axes = plt.subplots(1, 5, figsize=(12, 3.3), layout="constrained")
for ax, (name, image) in zip(axes, {"truth": depth, **images}.items(), strict=True):
    shown = ax.imshow(image.reshape(depth.shape), vmin=depth.min() - 50, vmax=depth.max() + 50)
    ax.set(title=name, xticks=[], yticks=[])
    if name in errors:
        far = np.mean(np.abs(image - depth.ravel()) > STEP)
        ax.set_xlabel(f"median error {errors[name]:.0f} mm\n{far:.1%} over a step off")
figure.colorbar(shown, ax=axes, label="depth (mm)", shrink=0.8, extend="both")
figure.suptitle(f"Simulated lidar: {STEP:.0f} mm steps, {PHOTONS} photons a pixel, {BACKGROUND:.0%} background")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
