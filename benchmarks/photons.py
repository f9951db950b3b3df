"""The accuracy tables for a few photons a pixel, with σ = 28 bins on a background over 8,000."""

import numpy as np
from scipy.signal import argrelmin
from scipy.stats import norm
from simulation import covers, percent

import skdither as sd

SIGMA, SPAN, FAR = 28, 8000, 100
FRAMES = (4, 0.1), (8, 0.5), (1.5, 0.1)
"""Photons a pixel, and the share of background. A fraction is the mean of a Poisson count."""


def with_all_known(y, share, step):
    """The mean of the posterior's heaviest peak, on a dense grid."""
    grid = np.arange(-step, SPAN + step, SIGMA / 3)
    inside = np.diff(norm.cdf(y[~np.isnan(y), None, None] + [-step / 2, step / 2] - grid[:, None], 0, SIGMA))[..., 0]
    excess = np.prod(1 + inside / step * SPAN * (1 - share) / share, axis=0) - 1
    starts = np.append(0, [at for at in argrelmin(excess + 1e-12 * grid)[0] if excess[at] < 0.1 * excess.max()]).astype(
        int
    )
    mass, moment = np.add.reduceat([excess, excess * grid], starts, axis=1)
    return moment[mass.argmax()] / mass.max()


def frame(rng, n, share, step, trials):
    count = rng.poisson(n, trials) if n % 1 else np.full(trials, n)
    depth, shape = rng.uniform(500, SPAN - 500, trials), (count.max(), trials)
    times = np.where(rng.random(shape) < share, rng.uniform(0, SPAN, shape), rng.normal(depth, SIGMA, shape))
    X = sd.DitheredQuantizer(delta=step, dither="uniform" if step > 1 else None, random_state=rng).fit_transform(times)
    X[np.c_[: shape[0]] >= count] = np.nan
    lit = count > 0
    return {"Photons": f"{n} on average" if n % 1 else n, "background": f"{share:.0%}"}, depth[lit], X[:, lit]


def estimates(X, step):
    for name, sigma in (("told σ", SIGMA), ("σ pooled", "pooled")):
        yield name, sd.estimate(X, delta=step, sigma=sigma, n_jobs=-1)


def photon_table(rng, trials):
    for n, share in FRAMES:
        row, depth, X = frame(rng, n, share, 1, trials)
        several = (~np.isnan(X)).sum(axis=0) >= 3
        row["median: far"] = percent(np.mean(np.abs(np.nanmedian(X, axis=0) - depth)[several] > FAR))
        for name, result in estimates(X, 1):
            row[f"{name}: far"] = percent(np.mean(np.abs(result.location - depth)[several] > FAR))
            row[f"{name}: cover"] = percent(covers(result, depth).mean())
        yield row


def coarse_photon_table(rng, trials):
    """A step of 700 bins, with dither. The MSE is over that of a slow, exact method that is told all but the depth."""
    step = 25 * SIGMA
    for n, share in FRAMES:
        row, depth, X = frame(rng, n, share, step, trials)
        best = np.mean(([with_all_known(y, share, step) for y in X.T] - depth) ** 2)
        for name, result in estimates(X, step):
            row[f"{name}: MSE ×"] = f"{np.mean((result.location - depth) ** 2) / best:.2f}"
            row[f"{name}: cover"] = percent(covers(result, depth).mean())
        yield row | {"pooled σ": f"{np.nanmax(result.sigma):.1f}"}
