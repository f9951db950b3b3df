"""Slow, plain versions of the numerics, and simulated readings. Nothing here uses the package."""

import numpy as np
from scipy import optimize, special, stats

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
    is_held = high_rail is not None and len(ratios) > 1
    joint = special.softmax(np.array(log_posterior) + (log_rail_prior(y, locations, high_rail) if is_held else 0))
    marginal = joint.sum(axis=0)
    mean = marginal @ locations
    low, median, high = np.interp([0.025, 0.5, 0.975], np.cumsum(marginal) - marginal / 2, locations)
    deviation = np.sqrt(marginal @ (locations - mean) ** 2)
    return median if is_held else mean, deviation, low, high, joint.sum(axis=1) @ ratios


def sigma_interval(y, locations, ratios):
    """At 95%, on a dense grid. The ``ratios`` must be even in log."""
    evidence = [special.logsumexp(log_probability(y - locations[:, None], ratio).sum(axis=1)) for ratio in ratios]
    share = ratios / np.sqrt(ratios**2 + 1 / 12)
    weights = special.softmax(evidence + np.log(share**1.5 * (1 + share)))
    return np.exp(np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, np.log(ratios)))


def log_rail_prior(y, locations, high_rail):
    clipped = y > high_rail - 0.5
    knee = max(y[clipped].max() - 0.5, y[~clipped].max() + 0.5)
    scale = 2 * np.mean(knee - y[~clipped] - 0.5) + 0.5 / len(set(y[clipped]))
    return stats.cauchy.logpdf(np.maximum(locations - knee, 0), scale=scale)


def assert_covers(result, truth):
    """With twice the interval's reach, which is about four standard errors, so that chance does not come into it."""
    assert np.all(2 * result.low - result.location <= truth)
    assert np.all(truth <= 2 * result.high - result.location)


def assert_pooled(result, sigma, rtol):
    """About one sound quantity in 1,000 leaves its pool by chance."""
    apart = np.array(["keeps its own" in flags.get("step_mismatch", "") for flags in np.ravel(result.flags)])
    assert apart.sum() <= 2 + 0.005 * len(apart)
    np.testing.assert_allclose(np.ravel(result.sigma)[~apart], sigma, rtol=rtol)
