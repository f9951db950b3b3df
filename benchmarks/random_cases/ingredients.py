"""The noises that several kinds of case share."""

import numpy as np
from scipy.signal import lfilter

SHAPES = {
    "gaussian": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(-1, 1, size) * 3**0.5,
    "laplace": lambda rng, size: rng.laplace(size=size) / 2**0.5,
    "student": lambda rng, size: rng.standard_t(5, size) * 0.6**0.5,
    "gamma": lambda rng, size: (rng.gamma(4, size=size) - 4) / 2,
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
}
"""Each has mean 0 and variance 1."""


def wander(rng, size, time_constant):
    """A stationary AR(1) process of variance 1, along the first axis."""
    memory, kicks = np.exp(-1 / time_constant), rng.standard_normal(size)
    kicks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], kicks, axis=0)
