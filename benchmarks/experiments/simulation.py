"""Steady signals, their readings, and what most experiments ask of a result."""

import numpy as np
from scipy.signal import lfilter

import skdither as sd
from experiments.measures import Ratio, Share

INDEPENDENT = {"outliers": 0, "correlation": "none"}
"""The options with which `estimate` takes every reading to be sound, and new."""


class Signal:
    """A column for each trial, with the truth uniform over a step of 1."""

    def __init__(self, rng, n, ratio, trials, memory=0.0):
        """The noise is AR(1) with coefficient ``memory``."""
        self.rng = rng
        self.truth = rng.uniform(-0.5, 0.5, trials)
        noise = rng.standard_normal((n, trials))
        if memory:
            noise[1:] *= np.sqrt(1 - memory**2)
            noise = lfilter([1], [1, -memory], noise, axis=0)
        self.values = self.truth + ratio * noise

    def record(self, values=None, **settings):
        values = self.values if values is None else values
        return sd.DitheredQuantizer(random_state=self.rng, **settings).fit(values).quantize(values)

    def readings(self, dithered):
        return self.record(dither="uniform" if dithered else None).readings

    def squared_errors(self, location):
        return (location - self.truth) ** 2

    def error_ratio(self, location, other, form=".2f"):
        return Ratio(self.squared_errors(location), form, over=self.squared_errors(other))

    def cover(self, result):
        return cover(result, self.truth)


def estimate(readings, **settings):
    return sd.estimate(readings, delta=1, n_jobs=-1, **settings)


def fit(record, **settings):
    return estimate(record.codes, dither=record.dither if record.dither.any() else None, **settings)


def covers(result, truth):
    return (result.low <= truth) & (truth <= result.high)


def cover(result, truth):
    return Share(covers(result, truth))


def width(result):
    return result.high - result.low


def flagged(result, flag, words=""):
    return Share([flag in flags and words in flags[flag] for flags in result.flags])


def any_flag(result, apart_from=()):
    return Share([bool(flags.keys() - set(apart_from)) for flags in result.flags])


def pick(rng, options):
    return options[rng.integers(len(options))]


def between(rng, low, high):
    """Evenly on a logarithmic scale, to two digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
