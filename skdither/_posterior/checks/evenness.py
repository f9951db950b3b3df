"""Whether a dither covers the step evenly: the condition of Schuchman (1964), that no harmonic of the step survives.

The kth has the strength |mean of exp(2πik·dither)|, and the noise damps it by exp(−2π²k²r²). See "The checks" in
docs/method.md.
"""

import numpy as np

from skdither._kernels.products import product
from skdither._types import Array

_ORDERS = np.arange(1, 9)
"""A dither of up to eight evenly spaced values leaves one of these whole."""
_N_BINS = 64
"""Into which the step is cut. The highest harmonic loses 3% of its strength by that."""
_HARMONICS = 2 * np.pi * np.outer(np.arange(_N_BINS) / _N_BINS, _ORDERS)
_WAVES = np.hstack([np.cos(_HARMONICS), np.sin(_HARMONICS)])
_FALSE_ALARM = 0.005
"""For all the harmonics together."""
_MATTERS = 0.1
"""The share of a harmonic that must outlast both the dither and the noise."""
_FADED = 1.0
"""A σ/Δ under which no harmonic is left."""


def places_in_step(steps: Array) -> Array:
    """From −0.5 to 0.5, in single precision, which is plenty there and several times as fast."""
    return (steps - np.rint(steps)).astype(np.float32)


def is_uneven(places: Array, weights: Array, ratio: Array) -> Array:
    """For each row of ``places`` in the step. ``ratio`` is σ/Δ."""
    noise = np.minimum(np.where(np.isnan(ratio), 0, ratio), _FADED)
    outlasts_noise = np.exp(-2 * (np.pi * _ORDERS * noise[:, None]) ** 2)
    if not (outlasts_noise > _MATTERS).any():
        return np.zeros(len(places), dtype=bool)

    histogram = _histogram(places, weights)
    count = histogram.sum(axis=1, keepdims=True)
    squares = (product(histogram, _WAVES) / count) ** 2
    power = squares[:, : len(_ORDERS)] + squares[:, len(_ORDERS) :]
    # For even dither, each harmonic's power times the count is exponential.
    real = count * power > np.log(len(_ORDERS) / _FALSE_ALARM)
    matters = np.sqrt(power) * outlasts_noise > _MATTERS
    return np.asarray((real & matters).any(axis=1))


def _histogram(places: Array, weights: Array) -> Array:
    n_rows = len(places)
    # The two ends of the step are one place. For a power of two, & takes the remainder, and is quicker than %.
    bins = np.rint(places * _N_BINS).astype(np.int32) & (_N_BINS - 1)
    cells = bins + _N_BINS * np.arange(n_rows)[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), n_rows * _N_BINS).reshape(n_rows, _N_BINS)
