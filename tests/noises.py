"""Simulated noise of many shapes, each with mean 0 and deviation 1."""

from pathlib import Path

import numpy as np
from scipy import stats

from tests.seeds import generator

CASES = Path(__file__).parent / "cases"
"""Small simulated logs, in the shapes that instruments write."""
LAWS = {
    "gaussian": stats.norm(),
    "student": stats.t(5),
    "laplace": stats.laplace(),
    "triangular": stats.triang(0.5),
    "uniform": stats.uniform(),
    "gamma": stats.gamma(4),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(0.8),
}


def noise(name, n, n_columns, cycles=10.4):
    rng = generator(2)
    if name in LAWS:
        return (LAWS[name].rvs((n, n_columns), random_state=rng) - LAWS[name].mean()) / LAWS[name].std()
    if name == "hum":
        slow = np.sqrt(2) * np.cos(2 * np.pi * (np.c_[np.linspace(0, cycles, n)] + rng.random(n_columns)))
    else:
        slow = np.cumprod(np.where(rng.random((n, n_columns)) < 0.02, -1, 1), axis=0) * rng.choice([-1, 1], n_columns)
    return np.sqrt(0.9) * slow + np.sqrt(0.1) * rng.standard_normal(slow.shape)


def readings(name, n, ratio, n_columns, *, dithered=False, **settings):
    """The truth, uniform over a step of 1, and readings of shape (n, n_columns)."""
    truth, dither = generator(0).uniform(-0.5, 0.5, n_columns), generator(1).uniform(-0.5, 0.5, (n, n_columns))
    dither *= dithered
    return truth, np.round(truth + ratio * noise(name, n, n_columns, **settings) + dither) - dither
