"""The accuracy tables for noise that is not Gaussian, against the plain mean."""

from itertools import product

import numpy as np
import pandas as pd
from real_logs import arduino_log, rangefinder_log
from scipy import stats
from simulation import covers, percent, share

import skdither as sd


def drawn_from(law):
    return lambda rng, shape: (law.rvs(shape, random_state=rng) - law.mean()) / law.std()


def hum(rng, shape):
    """A sine with 90% of the variance, and from ten cycles to one in eight readings."""
    cycles = rng.uniform(10, max(shape[0] / 8, 11), shape[1])
    turns = np.arange(shape[0])[:, None] / shape[0] * cycles + rng.random(shape[1])
    return np.sqrt(1.8) * np.sin(2 * np.pi * turns) + np.sqrt(0.1) * rng.standard_normal(shape)


def switching(rng, shape):
    """Two states with 90% of the variance, which swap once in 50 readings."""
    n_swaps = np.cumsum(rng.random(shape) < 0.02, axis=0) + rng.integers(2, size=shape[1])
    return np.sqrt(0.9) * (2 * (n_swaps % 2) - 1) + np.sqrt(0.1) * rng.standard_normal(shape)


NOISES = {
    "Gaussian": drawn_from(stats.norm()),
    "long tails (Student's t, 5)": drawn_from(stats.t(5)),
    "long tails (Laplace)": drawn_from(stats.laplace()),
    "triangular": drawn_from(stats.triang(0.5)),
    "flat (uniform)": drawn_from(stats.uniform()),
    "lopsided (gamma, 4)": drawn_from(stats.gamma(4)),
    "lopsided (exponential)": drawn_from(stats.expon()),
    "lopsided (lognormal, 1)": drawn_from(stats.lognorm(1)),
    "hum": hum,
    "two states": switching,
}


def positions(rng, trials):
    """Truths that fill the step evenly."""
    return (np.arange(trials) + rng.random(trials)) / trials - 0.5


def noise_table(rng, trials):
    for (name, draw), ratio in product(NOISES.items(), (0.1, 0.2, 0.3, 0.4, 1, 4, 10)):
        for kind, n in product(("plain", "dithered"), (25, 125, 2000)):
            truth = positions(rng, trials // (5 if n < 2000 else 20))
            dither = rng.uniform(-0.5, 0.5, (n, len(truth))) * (kind == "dithered")
            readings = np.round(truth + ratio * draw(rng, dither.shape) + dither) - dither
            result, mean_error = sd.estimate(readings, delta=1, n_jobs=-1), readings.mean(axis=0) - truth
            yield {
                "noise": name,
                "σ/Δ": ratio,
                "readings": kind,
                "K": n,
                "MSE over the mean's": np.sum((result.location - truth) ** 2) / np.sum(mean_error**2),
                "cover": covers(result, truth).mean(),
                "the mean's cover": np.mean(abs(mean_error) <= stats.t.ppf(0.975, n - 1) * stats.sem(readings)),
            }


def worst_cases(table):
    quiet = table["σ/Δ"] < 1
    groups = {
        "plain": table[quiet & (table["readings"] == "plain")],
        "dithered": table[quiet & (table["readings"] == "dithered")],
        "noisy": table[~quiet],
    }
    columns = {}
    for name, part in groups.items():
        by_noise = part.groupby("noise", sort=False)
        columns[f"{name}: MSE ×"] = by_noise["MSE over the mean's"].max().map("{:.2f}".format)
        for cover in ("cover", "the mean's cover"):
            columns[f"{name}: {cover}"] = (100 * by_noise[cover].min()).round().astype(int)
    return pd.DataFrame(columns).rename_axis("Noise").reset_index()


def shape_table(rng, trials):
    """What not knowing the shape of the noise costs. Clock ticks are the value plus a random phase, rounded down."""
    for n, ratio in product((125, 2000), (0.3, 0.6)):
        readings = np.round(positions(rng, trials // 5) + ratio * rng.standard_normal((n, trials // 5)))
        results = (sd.estimate(readings, delta=1, noise=noise, n_jobs=-1) for noise in ("auto", "gaussian"))
        yield (
            f'Gaussian noise, K = {n}, σ/Δ = {ratio}: mean half-width in steps, and with `noise="gaussian"`',
            ", ".join(f"{np.mean(each.high - each.low) / 2:.3f}" for each in results),
        )
    truth = np.linspace(0, 0.5, 51).repeat(trials // 50)
    result = sd.estimate(np.round(truth + 0.02 * rng.standard_normal((125, len(truth)))), delta=1, n_jobs=-1)
    worst = covers(result, truth).reshape(51, -1).mean(axis=1).min()
    yield "K = 125, σ/Δ = 0.02: cover % at the worst of 51 positions", percent(worst)
    for n in (25, 2000):
        truth = np.geomspace(0.1 / n, 0.5, 20).repeat(trials // 10)
        result = sd.estimate(np.floor(truth + rng.random((n, len(truth)))), delta=1, noise="uniform", n_jobs=-1)
        cover = covers(result, truth).reshape(20, -1).mean(axis=1)
        yield (
            f'clock ticks, K = {n}, `noise="uniform"`: cover %, and at the worst of 20 positions',
            f"{percent(cover.mean())}, {percent(cover.min())}",
        )
    for n in (125, 2000):
        readings = np.round(positions(rng, trials // 10) + hum(rng, (n, trials // 10)))
        result, naive = (sd.estimate(readings, delta=1, correlation=each, n_jobs=-1) for each in ("auto", "none"))
        growth = (result.high - result.low) / (naive.high - naive.low)
        yield (
            f"hum, K = {n}, σ/Δ = 1: mean width over that of independent readings, `drift` %",
            f"{growth.mean():.2f}, {percent(share(result, 'drift'))}",
        )


def real_shape_table(rng, trials):
    codes, distance = arduino_log(), rangefinder_log()
    for (name, log), ratio in product({"Arduino": codes[codes >= 0], "rangefinder": distance}.items(), (0.2, 0.3, 0.4)):
        starts = rng.integers(len(log) - 2000, size=trials // 20)
        fine = log[starts + np.arange(2000)[:, None]] - log.mean() + rng.uniform(-0.5, 0.5, (2000, len(starts)))
        fine = fine * ratio / np.sqrt(log.var() + 1 / 12) + positions(rng, len(starts))
        results = (sd.estimate(np.round(fine), delta=1, noise=noise, n_jobs=-1) for noise in ("auto", "gaussian"))
        yield name, ratio, *(percent(covers(each, fine.mean(axis=0)).mean()) for each in results)
