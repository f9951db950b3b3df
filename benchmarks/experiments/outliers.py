"""Readings that should be set aside, and readings that only look so."""

import numpy as np

import skdither as sd
from experiments.measures import Mean, Median, Ratio, Share
from experiments.noise import NOISES
from experiments.simulation import INDEPENDENT, Signal, cover, estimate, flagged, width

LUMPS = {
    "jitter": lambda rng, codes: rng.normal(codes, 10 ** rng.uniform(-2.7, -1, codes.shape[1])),
    "magnitude": lambda rng, codes: np.hypot(codes, np.round(3 * rng.standard_normal(codes.shape))),
    "calibration curve": lambda rng, codes: rng.normal(codes + (codes - 500) ** 2 / 300, 0.01),
}
"""What turns levels into tight clusters."""


def codes_under(rng, trials, noise, n):
    """The truth near 500; σ, which differs between trials; and plain codes."""
    truth = 500 + rng.random(trials)
    sigma = np.exp(rng.uniform(np.log(0.8), np.log(6), trials))
    return truth, sigma, np.round(truth + sigma * NOISES[noise](rng, (n, trials)))


def one_in_a_hundred(rng, trials, ratio):
    """Anywhere within ten steps of the value. The MSE is over that before they came."""
    signal = Signal(rng, 125, ratio, trials)
    measures = {}
    for kind, dithered, sigma in (("dithered", True, None), ("dithered, told σ", True, ratio), ("plain", False, None)):
        clean = signal.readings(dithered)
        outliers = signal.truth + rng.uniform(-10, 10, clean.shape)
        spoilt = np.where(rng.random(clean.shape) < 0.01, outliers if dithered else np.round(outliers), clean)
        result = estimate(spoilt, sigma=sigma)
        best = estimate(clean, sigma=sigma, **INDEPENDENT)
        measures[f"{kind}: MSE ×"] = signal.error_ratio(result.location, best.location)
        measures[f"{kind}: cover"] = signal.cover(result)
    return measures


def stated_share(rng, trials, share, reach, ratio, dithered, told):
    """The outliers lie within so many steps. The MSE is over that of the good readings alone."""
    signal = Signal(rng, 300, ratio, trials)
    clean = signal.readings(dithered)
    bad = rng.random(clean.shape) < share
    outliers = signal.truth + rng.uniform(-reach, reach, clean.shape)
    sigma = ratio if told else None
    result = estimate(np.where(bad, outliers if dithered else np.round(outliers), clean), sigma=sigma, outliers=share)
    best = estimate(np.where(bad, np.nan, clean), sigma=sigma)
    return {"MSE ×": signal.error_ratio(result.location, best.location), "cover": signal.cover(result)}


def error_codes(rng, trials, codes, share, n, ratio, in_one_run):
    """They count as handled if they are set aside, and the answer is that of the good readings alone."""
    readings = 120 + Signal(rng, n, ratio, trials).readings(dithered=False)
    bad = (np.arange(n) if in_one_run else rng.permutation(n)) < share * n
    good = estimate(readings[~bad])
    readings[bad] = rng.choice(codes, (bad.sum(), trials))
    result = sd.estimate(readings)
    same = abs(result.location - good.location) < 0.01 * good.standard_error
    return {"handled": Share(same & (result.n_outliers >= bad.sum()))}


def far_burst(rng, trials, ratio, dithered, scattered):
    readings = Signal(rng, 500, ratio, trials).readings(dithered)
    readings[200:225] += np.round((ratio + 0.3) * rng.uniform(30, 100, (25, trials) if scattered else trials))
    return {"set aside": Share(estimate(readings).n_outliers == 25)}


def far_spikes(rng, trials, noise, n, share):
    """The noise's own tail should lose no more readings than the spikes' density would put among it."""
    _, sigma, codes = codes_under(rng, trials, noise, n)
    spread = sigma + 0.3
    spiked = rng.random(codes.shape) < share
    spikes = codes + np.round(spread * rng.uniform(25, 100, codes.shape)) * rng.choice([-1, 1], codes.shape)
    result = sd.estimate(np.where(spiked, spikes, codes))
    clean = sd.estimate(np.where(spiked, np.nan, codes))
    n_lost = result.n_outliers - spiked.sum(axis=0) - clean.n_outliers
    predicted = share * n / (2 * 75 * spread) * np.ptp(codes, axis=0)
    return {
        "readings lost": Mean(n_lost),
        "beyond the prediction": Mean(n_lost - predicted),
        "moved, in standard errors": Mean(np.abs(result.location - clean.location) / clean.standard_error),
    }


def beside_a_rail(rng, trials, ratio, dithered):
    """A tail that runs in from the rail, and then one true outlier beyond that tail."""
    truth = 254.5 + ratio * rng.uniform(-1, 1.5, trials)
    dither = dithered * rng.uniform(-0.5, 0.5, (125, trials))
    codes = np.minimum(np.round(rng.normal(truth, ratio, dither.shape) + dither), 255)
    settings = {"limits": (0, 255), "correlation": "none"}
    clean = estimate(codes[1:], dither=dither[1:] if dithered else None, **settings)
    codes[0] = 20
    spoilt = estimate(codes, dither=dither if dithered else None, **settings)
    return {
        "tail set aside": Share(clean.n_outliers > 0),
        "unmoved by the outlier": Share(np.abs(spoilt.location - clean.location) < 0.05 * clean.standard_error),
    }


def pulse_on_background(rng, trials, background, ratio):
    """A histogram of 128 bins, with 200 counts in the pulse. The rival is told the background's share."""
    signal = Signal(rng, 200, ratio, trials)
    centre = rng.integers(20, 108, trials)
    bins = np.arange(128)
    counts = (np.round(signal.values + centre)[..., None] == bins).sum(axis=0).T
    counts += rng.poisson(200 * background / (1 - background) / 128, counts.shape)
    learnt, told = (sd.estimate(bins, counts=counts, outliers=each) for each in ("auto", background))
    return {
        "MSE ×": signal.error_ratio(learnt.location - centre, told.location - centre),
        "MSE over the pulse's own mean's": signal.error_ratio(
            learnt.location - centre, np.round(signal.values).mean(0)
        ),
        "a bin from the rival": Share(np.abs(learnt.location - told.location) > 1),
        "cover": cover(learnt, signal.truth + centre),
        "share learnt, less the true": Mean(learnt.n_outliers / learnt.n_readings - background),
    }


def skewed_pulse(rng, trials):
    """On a floor of a tenth of the readings. A Gaussian pulse would have a hundred times the error."""
    truth = 500 + rng.random(trials)
    good = np.round(truth + 3 * NOISES["exponential"](rng, (2000, trials)))
    floor = rng.random(good.shape) < 0.1
    result = sd.estimate(np.where(floor, rng.integers(300, 800, good.shape), good))
    return {
        "MSE ×": Ratio((result.location - truth) ** 2, over=(good.mean(axis=0, where=~floor) - truth) ** 2),
        "cover": cover(result, truth),
    }


def populations(rng, trials, n, ratio, distance):
    """Every other reading is so many steps higher."""
    readings = Signal(rng, n, ratio, trials).readings(dithered=True) + distance * (np.arange(n)[:, None] % 2)
    return {"told of two": flagged(estimate(readings), "outliers", "two populations")}


def strong_hum(rng, trials, n, noise):
    """Of 50 steps, which crowds the readings at its two turns."""
    turns = np.arange(n)[:, None] / rng.uniform(25, 60, trials) + rng.random(trials)
    result = estimate(np.round(rng.normal(50 * np.sin(2 * np.pi * turns), noise)))
    return {"outliers": flagged(result, "outliers")}


def exponential_tail(rng, trials, n):
    """The longest tail that the test of gaps allows for."""
    result = estimate(np.round(rng.exponential(1e3, (n, trials))), correlation="none")
    return {"readings set aside": Share(result.n_outliers > 0)}


def tight_minority(rng, trials, n, place):
    """Three readings in ten sit on one level, among wide noise. That is no pulse on a background."""
    readings = np.round(np.where(rng.random((n, trials)) < 0.3, place, rng.normal(0, 7, (n, trials))))
    return {"most set aside": Share(estimate(readings).n_outliers > 0.5 * n)}


def lumpy(rng, trials, lumps, noise, n):
    """The body is taken to be all but the outermost 2%."""
    readings = LUMPS[lumps](rng, codes_under(rng, trials, noise, n)[2])
    result = sd.estimate(readings, delta=1e-9)
    means_error = readings.std(axis=0) / np.sqrt(n)
    return {
        "body set aside": Share(result.n_outliers > 0.02 * n),
        "told of two": flagged(result, "outliers", "two populations"),
        "far from the mean": Share(np.abs(result.location - readings.mean(axis=0)) > 1.5 * means_error),
        "width over the mean's": Median(width(result) / (2 * 1.96 * means_error)),
    }


def accelerometer(rng, trials, n_axes, gravity):
    """At rest. The length of a vector of codes has a few exact values in each cluster."""
    rest = np.array([gravity, 0, 0])[:n_axes] + rng.random((trials, n_axes))
    codes = np.round(rng.normal(rest, rng.uniform(0.8, 2, (trials, 1)), (1000, trials, n_axes)))
    return {"body set aside": Share(sd.estimate(9.81 / gravity * np.linalg.norm(codes, axis=2)).n_outliers > 20)}
