"""Simulated signals and their readings, for the accuracy tables."""

import numpy as np
from scipy.signal import lfilter

import skdither as sd

COUNTS = (5, 25, 125)
RATIOS = (0.004, 0.04, 0.1, 0.2, 0.4, 1.0)


class Experiment:
    """One signal, with the truth uniform over a step of 1."""

    def __init__(self, rng, n, ratio, trials, memory=0.0):
        """The noise is AR(1) with coefficient ``memory``."""
        self.rng = rng
        self.truth = rng.uniform(-0.5, 0.5, trials)
        noise = rng.standard_normal((n, trials))
        if memory:
            noise[1:] *= np.sqrt(1 - memory**2)
            noise = lfilter([1], [1, -memory], noise, axis=0)
        self.signal = self.truth + ratio * noise

    def record(self, signal=None, **settings):
        signal = self.signal if signal is None else signal
        return sd.DitheredQuantizer(random_state=self.rng, **settings).fit(signal).quantize(signal)

    def mse(self, location):
        return np.mean((location - self.truth) ** 2)

    def cover(self, result):
        return percent(covers(result, self.truth).mean())


def covers(result, truth):
    return (result.low <= truth) & (truth <= result.high)


def fit(record, **settings):
    dither = record.dither if record.dither.any() else None
    return sd.estimate(record.codes, dither=dither, delta=1, n_jobs=-1, **settings)


def share(result, flag):
    return np.mean([flag in flags for flags in result.flags])


def percent(fraction):
    return f"{100 * fraction:.1f}"


def closed_loop(run, sigma):
    loop = sd.AdaptiveDither(delta=1, sigma=sigma, n_quantities=len(run.truth), random_state=run.rng)
    for row in run.signal:
        loop.tell(np.floor(row + loop.ask() + 0.5))
    return loop.result()
