"""The accuracy table for a few photons a pixel, with σ = 28 bins on a background over 8,000."""

import warnings
from itertools import product

import numpy as np
from scipy.signal import argrelmin
from scipy.stats import norm
from simulation import percent

import skdither as sd

SIGMA, SPAN, FAR = 28, 8000, 100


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


def photon_table(rng, trials):
    for step, (n, share) in product((1, 25 * SIGMA), ((4, 0.1), (8, 0.5), (1.5, 0.1))):
        count = rng.poisson(n, trials) if n % 1 else np.full(trials, n)
        depth, shape = rng.uniform(500, SPAN - 500, trials), (count.max(), trials)
        times = np.where(rng.random(shape) < share, rng.uniform(0, SPAN, shape), rng.normal(depth, SIGMA, shape))
        X = sd.DitheredQuantizer(delta=step, dither="uniform" if step > 1 else None, random_state=rng).fit_transform(
            times
        )
        X[np.c_[: shape[0]] >= count] = np.nan
        lit, several = count > 0, count >= 3
        row = {"Photons": f"Poisson, mean {n}" if n % 1 else n, "background": f"{share:.0%}", "step": step}
        if step == 1:
            row["the median"] = (
                f"{percent(np.mean(np.abs(np.nanmedian(X[:, several], axis=0) - depth[several]) > FAR))}% far"
            )
        else:
            row["the median"], best = (
                "",
                np.mean(([with_all_known(y, share, step) for y in X.T[lit]] - depth[lit]) ** 2),
            )
        for name, sigma in (("σ given", SIGMA), ("σ pooled", "pooled")):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sd.ReadingsWarning)
                result = sd.estimate(X, delta=step, sigma=sigma, n_jobs=-1)
            error = np.abs(result.location - depth)
            row[name] = (
                f"{percent(np.mean(error[several] > FAR))}% far"
                if step == 1
                else f"{np.mean(error[lit] ** 2) / best:.2f} ×"
            )
            row[f"{name}: cover %"] = percent(np.mean(((result.low <= depth) & (depth <= result.high))[lit]))
        yield row | {"pooled σ": f"{np.nanmax(result.sigma):.1f}"}
