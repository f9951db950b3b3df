"""Photons on a background. Unless it is given, σ is 28 bins and the gate 8,000. A trial is a pixel."""

import numpy as np
from scipy.signal import find_peaks
from scipy.special import ndtr

import skdither as sd
from experiments.measures import Mean, Ratio, Share
from experiments.simulation import cover

SIGMA, SPAN, FAR = 28, 8000, 100
SIGMAS = {"told σ": SIGMA, "σ pooled": "pooled"}


def frame(rng, trials, n, share, step=1):
    """The depths of the pixels that have a photon, and their times. A step over 1 has its dither subtracted.

    A fraction for ``n`` is the mean of a Poisson count, and the stack is then padded with NaN.
    """
    count = rng.poisson(n, trials) if n % 1 else np.full(trials, n)
    depth = rng.uniform(500, SPAN - 500, trials)
    shape = count.max(), trials
    times = np.where(rng.random(shape) < share, rng.uniform(0, SPAN, shape), rng.normal(depth, SIGMA, shape))
    X = sd.DitheredQuantizer(delta=step, dither="uniform" if step > 1 else None, random_state=rng).fit_transform(times)
    X[np.c_[: shape[0]] >= count] = np.nan
    return depth[count > 0], X[:, count > 0]


def with_all_known(y, share, step=1):
    """For one pixel, on a dense grid: the mean of the posterior's heaviest peak, and the 95% interval."""
    grid = np.arange(-step - 200, SPAN + step + 200, 4.0)
    distance = y[~np.isnan(y), None] - grid
    odds = (ndtr((distance + step / 2) / SIGMA) - ndtr((distance - step / 2) / SIGMA)) / step
    excess = np.prod(1 + odds * SPAN * (1 - share) / share, axis=0) - 1
    valleys = find_peaks(-excess, height=-0.1 * excess.max())[0]
    peak = max(np.split(np.arange(len(grid)), valleys), key=lambda part: excess[part].sum())
    density = excess + ((grid >= 0) & (grid <= SPAN))
    ends = np.interp([0.025, 0.975], (np.cumsum(density) - density / 2) / density.sum(), grid)
    return np.average(grid[peak], weights=excess[peak]), *ends


def few_photons(rng, trials, n, share):
    depth, X = frame(rng, trials, n, share)
    several = (~np.isnan(X)).sum(axis=0) >= 3
    measures = {"median: far": Share(np.abs(np.nanmedian(X, axis=0) - depth)[several] > FAR)}
    for name, sigma in SIGMAS.items():
        result = sd.estimate(X, delta=1, sigma=sigma, n_jobs=-1)
        measures[f"{name}: far"] = Share(np.abs(result.location - depth)[several] > FAR)
        measures[f"{name}: cover"] = cover(result, depth)
    return measures


def against_the_best(rng, trials, n, share, step, sigma):
    """The rival is slow and exact, and is told all but the depth."""
    depth, X = frame(rng, trials, n, share, step)
    best = np.array([with_all_known(y, share, step)[0] for y in X.T])
    result = sd.estimate(X, delta=step, sigma=sigma)
    return {"MSE ×": Ratio((result.location - depth) ** 2, over=(best - depth) ** 2), "cover": cover(result, depth)}


def bright_pixels(rng, trials, sigma):
    """Eleven steps are too few for one pixel to prove a floor."""
    depth, X = frame(rng, trials, 125, 0.1, step=700)
    result = sd.estimate(X, delta=700, sigma=sigma)
    bound = 700**2 * sd.theory.ncrb(SIGMA / 700, 112)
    return {"MSE over the bound": Mean((result.location - depth) ** 2 / bound), "cover": cover(result, depth)}


def odd_frame(rng, trials, n, share, oddity):
    """The depths, and the result with σ pooled."""
    depth, X = frame(rng, trials, n, share)
    settings = {"delta": 1}
    if oddity == "no step":
        X, settings = X + rng.uniform(-0.5, 0.5, X.shape), {}
    elif oddity in ("error code", "overload", "garbage"):
        wild = {"error code": 65535, "overload": 9.9e37, "garbage": rng.integers(0, 2**31, X.shape)}[oddity]
        X = np.where(rng.random(X.shape) < 0.003, wild, X)
    elif oddity in ("one stray", "three strays"):
        strays = [-2400] if oddity == "one stray" else [9000, 11_000, 13_000]
        X[0, : len(strays)] = strays
    elif oddity == "limits":
        settings = {"limits": (0, SPAN)}
    else:
        widths = rng.uniform(0.5, 1.5, 400)
        edges = np.append(0, np.cumsum(widths)) * SPAN / widths.sum()
        X, settings = np.searchsorted(edges, (X + 0.25) % SPAN) - 1, {"edges": edges, "period": SPAN}
    return depth, sd.estimate(X, sigma="pooled", **settings)


def oddities(rng, trials, n, share, oddity):
    depth, result = odd_frame(rng, trials, n, share, oddity)
    return {"far": Share(np.abs(result.location - depth) > FAR)}


def near_wall(rng, trials):
    """At the start of the range, under a coarse step."""
    shape = 8, trials
    times = np.where(rng.random(shape) < 0.5, rng.uniform(0, SPAN, shape), rng.normal(200, SIGMA, shape))
    result = sd.estimate(times + rng.uniform(-350, 350, shape), delta=700, sigma="pooled")
    return {"far": Share(np.abs(result.location - 200) > 450)}


def range_gates(rng, trials, n, share, off_centre, sigma):
    """Each pixel has its own, of 1,600 bins."""
    depth = rng.uniform(1000, 7000, trials)
    shape = n, trials
    light = depth + rng.uniform(-off_centre, off_centre, trials) + rng.uniform(-800, 800, shape)
    X = np.round(np.where(rng.random(shape) < share, light, rng.normal(depth, SIGMA, shape)))
    result = sd.estimate(X, sigma=sigma)
    ours, medians = (np.abs(location - depth) > FAR for location in (result.location, np.median(X, axis=0)))
    return {"far, less the median's": Mean(1.0 * ours - medians), "cover": cover(result, depth)}


def histograms(rng, trials, n_bins, sigma, n_echo, n_light):
    """The depths, and Poisson counts with a row for each bin."""
    depth = rng.uniform(2, n_bins - 3, trials)
    echo = np.diff(ndtr((np.arange(n_bins + 1)[:, None] - 0.5 - depth) / sigma), axis=0)
    return depth, rng.poisson(n_echo * echo + n_light / n_bins)


def short_gate(rng, trials, n_bins, sigma, n_light, told):
    """With 100 photons in the echo. The rival is the centroid of the three bins about the fullest."""
    depth, counts = histograms(rng, trials, n_bins, sigma, 100, n_light)
    bins = np.arange(n_bins)
    near_peak = counts * (np.abs(bins[:, None] - counts.argmax(axis=0)) <= 1)
    centroid = bins @ near_peak / near_peak.sum(axis=0)
    result = sd.estimate(bins, counts=counts, sigma=sigma if told == "sigma" else told)
    return {"MSE ×": Ratio((result.location - depth) ** 2, over=(centroid - depth) ** 2), "cover": cover(result, depth)}


def no_echo(rng, trials, n_bins, n_echo, n_light):
    """Every other pixel has only background."""
    is_empty = np.arange(2 * trials) % 2 == 0
    depth, counts = histograms(rng, 2 * trials, n_bins, 1, n_echo * ~is_empty, n_light)
    result = sd.estimate(np.arange(n_bins), counts=counts, sigma="pooled")
    return {
        "under half the gate": Share((result.high - result.low)[is_empty] < 0.5 * n_bins),
        "cover of the others": Share(((result.low <= depth) & (depth <= result.high))[~is_empty]),
    }
