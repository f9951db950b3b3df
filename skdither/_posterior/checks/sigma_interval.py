"""The interval for σ that is reported.

It is that of σ's posterior, with equal tails, under the prior that `noise` gives for it. Where one value lies in the
interval of every reading, they may have had no noise at all, and the lower end is 0. Plain readings on one level may
come of a value in the middle of its step, which hides the most noise. So there the upper end is no less than the σ at
which K readings stay on it with the tail's chance,

    erf(1/(2√2·σ))ᴷ = (1 − confidence)/2.

Correlation leaves a variance less sure too. If it widens the value's interval g times, then under AR(1) noise it widens
that of log σ by

    √((g² + 1/g²)/2).
"""

import numpy as np
from scipy.special import erfinv

from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._readings.core.block import FLOAT_SLACK
from skdither._types import Array


def sigma_interval(fit: Diagnostics) -> Array:
    """In steps, of shape (2, columns)."""
    sigma = fit.answer.sigma
    if fit.pool is not None:
        return np.outer(fit.pool.interval, 1 / fit.origin.delta)
    if not np.isnan(fit.stated).any():
        return np.array([sigma, sigma])

    ends = np.array([fit.answer.sigma_low, fit.answer.sigma_high])
    rows = np.flatnonzero((fit.growth > 1) & (sigma > 0))
    if len(rows):
        growth = np.broadcast_to(fit.growth, len(sigma))
        ends[:, rows] = for_correlation(ends[:, rows], sigma[rows], growth[rows])

    may_be_noiseless = fit.good.as_ordinary().extent <= 1 + FLOAT_SLACK
    ends[0, may_be_noiseless] = 0
    rows = np.flatnonzero(fit.one_level)
    if len(rows):
        stays = (0.5 - 0.5 * fit.confidence) ** (1 / fit.good.count[rows])
        ends[1, rows] = np.fmax(ends[1, rows], fit.code_width[rows] / (np.sqrt(8) * erfinv(stays)))
    # Such readings say nothing of their own σ.
    ends[:, (fit.answer.unbounded & np.isnan(sigma)) | fit.borrows_sigma] = [[0], [np.inf]]
    return ends


def for_correlation(ends: Array, sigma: Array | float, growth: Array | float) -> Array:
    stretch = np.sqrt((growth**2 + growth**-2) / 2)
    return np.asarray(sigma * (ends / sigma) ** stretch)
