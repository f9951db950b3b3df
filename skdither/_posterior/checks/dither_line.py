"""The straight line that codes follow against a recorded dither, roughly, and for many columns at once.

Least squares is bent by the staircase, so it is repeated on the input that is expected within each code: the
iteration of Schmee and Hahn (1979). The regression model is exact, but too slow for a frame of faulty columns.
Lengths are in steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from skdither._kernels.likelihood import truncated_moments
from skdither._readings.block import HALF_STEP
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

CLEAR_GAIN = 3.0
"""In standard errors. A gain that is nearer to zero is not reported."""
_ROUNDS = 16
_LEAST_RATIO = 0.15
"""The least σ/Δ that is assumed. With less, the rounds would not be enough."""
_BAND = 9
"""Frequencies that are averaged for each point of the residuals' spectrum."""
_TINY = 1e-300


def weighted_mean(values: Array, weights: Array) -> Array:
    """Of each row; zero for one without weight."""
    return np.einsum("ij,ij->i", weights, values) / np.maximum(weights.sum(axis=1), _TINY)


def centred(values: Array, weights: Array) -> Array:
    return values - weighted_mean(values, weights)[:, None]


@dataclass(frozen=True)
class RoughLine:
    height: Array
    """At the dither's mean."""
    slope: Array
    centre: Array
    spread: Array
    """The dither's mean and standard deviation."""
    error: Array
    """The standard error of the height. Over ``spread``, it is that of the slope."""
    noise: Array
    """What is expected of each reading's noise, given its code; zero for readings without weight."""


def fit_rough_line(codes: Array, bounds: Array | None, dither: Array, weights: Array) -> RoughLine:
    """``bounds`` are as in a block."""
    centre = weighted_mean(dither, weights)
    offsets = dither - centre[:, None]
    variance = np.maximum(weighted_mean(offsets**2, weights), _TINY)
    ends = HALF_STEP if bounds is None else bounds

    height, slope = np.zeros((2, len(codes)))
    noise = codes
    for _ in range(_ROUNDS):
        height = height + weighted_mean(noise, weights)
        slope = slope + weighted_mean(noise * offsets, weights) / variance
        residuals = codes - (height[:, None] + slope[:, None] * offsets)
        scatter = weighted_mean(residuals**2, weights)
        ratio = np.sqrt(np.maximum(scatter - UNIFORM_VARIANCE, _LEAST_RATIO**2))[:, None]
        noise = ratio * truncated_moments((residuals + ends[..., 0]) / ratio, (residuals + ends[..., 1]) / ratio)[1]
    error = np.sqrt(np.maximum(scatter, UNIFORM_VARIANCE) / weights.sum(axis=1))
    return RoughLine(height, slope, centre, np.sqrt(variance), error, np.where(weights > 0, noise, 0))


def leverage(centre: Array, spread: Array) -> Array:
    """How many times as uncertain a line is at dither 0 as at the dither's mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.hypot(1, np.where(centre == 0, 0, centre / spread))


def growth_from_order(noise: Array, regressor: Array) -> Array:
    """How much more the sum of their products varies than it would in a random order; at least 1.

    Drift or hum in the ``noise`` matters only at the frequencies where the ``regressor`` has its power.
    """
    spectrum = uniform_filter1d(np.abs(fft.fft(noise)) ** 2, _BAND, axis=1, mode="wrap")
    met = weighted_mean(spectrum, np.abs(fft.fft(regressor)) ** 2)
    return np.sqrt(np.maximum(met / np.maximum(spectrum.mean(axis=1), _TINY), 1))
