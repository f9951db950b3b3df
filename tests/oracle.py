"""Slow, plain versions of the numerics, and simulated readings. Nothing here uses the package."""

import numpy as np
from scipy import optimize, special, stats
from scipy.signal import find_peaks

from tests.seeds import generator


def simulate(n, ratio, n_columns, *, dithered=True, seed=0):
    """The truth, uniform over a step of 1, and readings of shape (n, n_columns)."""
    rng = generator(seed)
    truth = rng.uniform(-0.5, 0.5, n_columns)
    signal = truth + ratio * rng.standard_normal((n, n_columns))
    dither = rng.uniform(-0.5, 0.5, signal.shape) * dithered
    return truth, np.floor(signal + dither + 0.5) - dither


def mse(estimates, truth):
    return np.mean((estimates - truth) ** 2)


def nist(path):
    """The readings and the certified mean of a NIST reference file."""
    text = path.read_text()
    certified = next(line for line in text.splitlines() if line.startswith("Sample Mean")).split()[-1]
    return np.array(text.rsplit("---", 1)[1].split(), dtype=float), float(certified)


def log_probability(error, ratio):
    near, far = (special.log_ndtr((edge - np.abs(error)) / ratio) for edge in (0.5, -0.5))
    return near + np.log1p(-np.exp(far - near))


def maximum_likelihood(y, ratio):
    """Bisect on which edge of the steps pushes harder, in logs."""

    def balance(location):
        log_p = log_probability(y - location, ratio)
        up, down = (stats.norm.logpdf((y - location + edge) / ratio) - log_p for edge in (-0.5, 0.5))
        return special.logsumexp(up) - special.logsumexp(down)

    return optimize.brentq(balance, y.min(), y.max(), xtol=1e-13) if np.ptp(y) else y[0]


def alpha_trimmed(y, alpha):
    """The paper's weights, case by case."""
    n, weights = len(y), np.zeros(len(y))
    if n * alpha <= 2:
        return (y.min() + y.max()) / 2
    whole = int(n * alpha / 2)
    weights[:whole] = weights[n - whole :] = 1
    if n % 2 and whole == n // 2:
        weights[whole] = n * alpha - 2 * whole
    elif whole < n // 2:
        weights[whole] = weights[n - 1 - whole] = n * alpha / 2 - whole
    return weights @ np.sort(y) / (n * alpha)


def nearly_best(y, shape):
    f = np.pad(stats.gennorm.pdf(stats.gennorm.ppf(np.arange(1, len(y) + 1) / (len(y) + 1), shape), shape), 1)
    return np.average(np.sort(y), weights=f[1:-1] * (f[:-2] - 2 * f[1:-1] + f[2:]))


def nonlinear(y, shape):
    lower, upper = np.sort(y)[: len(y) // 2], np.sort(y)[::-1][: len(y) // 2]
    return np.average((lower + upper) / 2, weights=((upper - lower) / np.ptp(y)) ** (shape - 2))


def ggml(y, shape):
    return optimize.brentq(
        lambda m: np.sum(np.sign(y - m) * np.abs((y - m) / np.abs(y - m).max()) ** (shape - 1)), y.min(), y.max()
    )


def posterior(y, locations, ratios, *, counts=1, high_rail=None, outlier=0.0):
    """Mean, deviation, 95% interval and mean σ on a dense grid. Several ``ratios`` must be even in log."""
    log_posterior = []
    for ratio in ratios:
        terms = log_probability(y - locations[:, None], ratio)
        if high_rail is not None:
            terms = np.where(y > high_rail - 0.5, special.log_ndtr((locations[:, None] - y + 0.5) / ratio), terms)
        if outlier:
            terms = np.logaddexp(terms, np.log(outlier))
        share = ratio / np.sqrt(ratio**2 + 1 / 12)
        log_posterior.append((terms * counts).sum(axis=1) + np.log(np.sqrt(share) * (1 + share)))
    joint = special.softmax(np.array(log_posterior))
    marginal = joint.sum(axis=0)
    mean = marginal @ locations
    low, high = np.interp([0.025, 0.975], np.cumsum(marginal) - marginal / 2, locations)
    return mean, np.sqrt(marginal @ (locations - mean) ** 2), low, high, joint.sum(axis=1) @ ratios


def coverage(result, truth):
    return np.mean(~misses(result, truth))


def misses(result, truth):
    return ~((result.low <= truth) & (truth <= result.high))


def fits_rate(events, rate):
    """Whether so many ``events`` are what a true ``rate`` gives, at least once in a thousand runs."""
    return stats.binom.sf(np.sum(events) - 1, np.size(events), rate) > 1e-3


def photons(n, share, n_pixels, *, step=1, mean=False, seed=0):
    """Depths, and arrival times with σ = 28 on a background over 8,000. A step over 1 has its dither subtracted.

    With ``mean`` the number of photons is Poisson, and the stack is padded with NaN.
    """
    rng = generator(seed)
    depth, count = rng.uniform(500, 7500, n_pixels), rng.poisson(n, n_pixels) if mean else np.full(n_pixels, n)
    shape = count.max(), n_pixels
    times = np.where(rng.random(shape) < share, rng.uniform(0, 8000, shape), rng.normal(depth, 28, shape))
    dither = step * rng.uniform(-0.5, 0.5, shape) * (step > 1)
    return depth, np.where(np.c_[: shape[0]] < count, step * np.round((times + dither) / step) - dither, np.nan)


def on_background(y, share, step=1):
    """For one such pixel, on a dense grid: the mean of the heaviest peak, and the 95% interval."""
    grid, y = np.arange(-step - 200, 8200 + step, 4.0), y[~np.isnan(y), None]
    odds = (special.ndtr((y + step / 2 - grid) / 28) - special.ndtr((y - step / 2 - grid) / 28)) / step
    excess = np.prod(1 + odds * 8000 * (1 - share) / share, axis=0) - 1
    valleys = find_peaks(-excess, height=-0.1 * excess.max())[0]
    peak = max(np.split(np.arange(len(grid)), valleys), key=lambda part: excess[part].sum())
    density = excess + ((grid >= 0) & (grid <= 8000))
    ends = np.interp([0.025, 0.975], (np.cumsum(density) - density / 2) / density.sum(), grid)
    return np.average(grid[peak], weights=excess[peak]), *ends
