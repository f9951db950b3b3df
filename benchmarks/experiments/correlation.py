"""Readings that repeat one another: wander, held samples and hum."""

import numpy as np

from experiments.measures import Median, Share
from experiments.noise import flicker, hum
from experiments.simulation import INDEPENDENT, Signal, any_flag, estimate, flagged, rms, width


def correlated(rng, trials, n, ratio, memory=0, hold=1):
    signal = Signal(rng, n // hold, ratio, trials, memory)
    plain = signal.readings(dithered=False).repeat(hold, axis=0)
    dithered = signal.readings(dithered=True).repeat(hold, axis=0)
    result = estimate(dithered)
    ideal_width = 2 * 1.96 * rms(result.location - signal.truth)
    return {
        "plain: cover": signal.cover(estimate(plain)),
        "dithered: cover": signal.cover(result),
        "if taken as independent": signal.cover(estimate(dithered, **INDEPENDENT)),
        "width ×": Median(width(result) / ideal_width),
    }


def noticed(rng, trials, n, memory):
    readings = Signal(rng, n, 1, trials, memory).readings(dithered=False)
    return {"flagged": flagged(estimate(readings), "drift")}


def hum_alone(rng, trials, n, cycles, ratio, dithered):
    signal = Signal(rng, n, 0, trials)
    values = signal.values + ratio * hum(rng, (n, trials), cycles)
    readings = signal.record(values, dither="uniform" if dithered else None).readings
    result = estimate(readings)
    growth = width(result) / width(estimate(readings, **INDEPENDENT))
    return {
        "cover": signal.cover(result),
        "flagged": any_flag(result),
        "widened by 30%": Share(growth > 1.3),
        "width ×": Median(growth),
    }


def hidden_wander(rng, trials, n, memory, white=0, amplitude=0, cycles=0, hold=1, missing=0):
    """A wander of five steps, beside white noise and a hum of so many steps."""
    signal = Signal(rng, n, 5, trials, memory)
    turns = np.arange(n)[:, None] * cycles / n + rng.random(trials)
    readings = np.round(rng.normal(signal.values, white) + amplitude * np.sin(2 * np.pi * turns))
    readings[rng.random(readings.shape) < missing] = np.nan
    result = estimate(readings[np.arange(n) // hold * hold])
    return {"cover": signal.cover(result), "flagged": flagged(result, "drift")}


def under_flicker(rng, trials, n, strength):
    """It has no long-run mean, so each log is held to the one that follows it."""
    readings = np.round(rng.normal(2 * strength * flicker(rng, (2 * n, trials)), 2))
    first, second = estimate(readings[:n]), estimate(readings[n:])
    return {"agree": Share(abs(first.location - second.location) < np.hypot(width(first), width(second)) / 2)}
