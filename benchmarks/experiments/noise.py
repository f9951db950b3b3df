"""Noise that is not Gaussian, against the plain mean."""

import numpy as np
from scipy import stats

from experiments.measures import Mean, Ratio, Share
from experiments.simulation import cover, covers, estimate


def drawn_from(law):
    return lambda rng, shape: (law.rvs(shape, random_state=rng) - law.mean()) / law.std()


def hum(rng, shape, cycles=None):
    """A sine with 90% of the variance. Unless told, it has from ten cycles to one in eight readings."""
    if cycles is None:
        cycles = rng.uniform(10, max(shape[0] / 8, 11), shape[1])
    turns = np.arange(shape[0])[:, None] / shape[0] * cycles + rng.random(shape[1])
    return np.sqrt(1.8) * np.sin(2 * np.pi * turns) + np.sqrt(0.1) * rng.standard_normal(shape)


def two_states(rng, shape):
    """They have 90% of the variance, and swap once in 50 readings."""
    n_swaps = np.cumsum(rng.random(shape) < 0.02, axis=0) + rng.integers(2, size=shape[1])
    return np.sqrt(0.9) * (2 * (n_swaps % 2) - 1) + np.sqrt(0.1) * rng.standard_normal(shape)


def flicker(rng, size):
    """Noise of variance 1 with equal power in each octave, as most real instruments have, along the first axis."""
    length = 4 * size[0]
    spectrum = np.fft.rfft(rng.standard_normal((length, size[1])), axis=0)
    spectrum[0] = 0
    spectrum[1:] /= np.sqrt(np.arange(1, len(spectrum)))[:, None]
    noise = np.fft.irfft(spectrum, length, axis=0)
    return noise[: size[0]] / noise.std()


NOISES = {
    "gaussian": drawn_from(stats.norm()),
    "student": drawn_from(stats.t(5)),
    "laplace": drawn_from(stats.laplace()),
    "triangular": drawn_from(stats.triang(0.5)),
    "uniform": drawn_from(stats.uniform()),
    "gamma": drawn_from(stats.gamma(4)),
    "exponential": drawn_from(stats.expon()),
    "lognormal": drawn_from(stats.lognorm(1)),
    "hum": hum,
    "two states": two_states,
}
"""Each has mean 0 and variance 1."""


def positions(rng, trials):
    """Truths that fill the step evenly."""
    return (np.arange(trials) + rng.random(trials)) / trials - 0.5


def readings_under(rng, trials, noise, ratio, dithered, n):
    """The truth, and the readings."""
    truth = positions(rng, trials)
    dither = rng.uniform(-0.5, 0.5, (n, trials)) * dithered
    return truth, np.round(truth + ratio * NOISES[noise](rng, dither.shape) + dither) - dither


def any_shape(rng, trials, noise, ratio, dithered, n):
    truth, readings = readings_under(rng, trials, noise, ratio, dithered, n)
    result = estimate(readings)
    means_error = readings.mean(axis=0) - truth
    mean_covers = abs(means_error) <= stats.t.ppf(0.975, n - 1) * stats.sem(readings)
    return {
        "MSE ×": Ratio((result.location - truth) ** 2, over=means_error**2),
        "cover": cover(result, truth),
        "the mean's cover": Share(mean_covers),
        "cover less the mean's": Mean(1.0 * covers(result, truth) - mean_covers),
    }


def any_shape_pooled(rng, trials, noise):
    """A dozen noisy readings a quantity, whose tails must not pass for a background that all share."""
    truth, readings = readings_under(rng, trials, noise, ratio=10, dithered=False, n=12)
    location = estimate(readings, sigma="pooled").location
    return {"MSE ×": Ratio((location - truth) ** 2, over=(readings.mean(axis=0) - truth) ** 2)}
