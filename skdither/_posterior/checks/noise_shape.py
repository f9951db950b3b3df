"""Plain readings on a few levels cannot show the shape of the noise, and the Gaussian answer leans on it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.integration.constant import plain_mean, shapes
from skdither._posterior.integration.constant.histograms import Memo

_EITHER_WAY = 0.069
"""In steps. Up to this size the counts show how large a bias may be, but not its sign. It is the most by which uniform
noise biases the mean the other way than Gaussian noise does: the first trough of the sinc function, over π."""


def allowing_for_shape(fit: Diagnostics, memo: Memo) -> Diagnostics:
    """Find the interval that holds for any shape: the mean's own, less the bias that rounding may have given it."""
    few = fit.spacing.plain & ~fit.known & (fit.good.size > 1) & (fit.good.count >= 2) & ~fit.answer.stuck
    if not (rows := np.flatnonzero(few)).size:
        return fit
    levels = fit.good.select(rows).as_ordinary()
    if not (quiet := levels.moments()[2] < shapes.WIDEST).any():
        return fit
    rows, levels, confidence = rows[quiet], levels.select(quiet), fit.confidence
    biases = memo.solve(lambda each, _: shapes.rounding_bias(each, confidence), levels, np.ones((len(rows), 1)))[0]
    (bias, *ends), own = biases.T, plain_mean.summarise(levels, confidence)
    mean, growth = own["location"], (fit.growth * np.ones(len(few)))[rows]
    outward = np.array([[-1], [1]])
    sampling = growth * np.abs(np.array([own["low"], own["high"]]) - mean)
    # A rail or an uneven code biases the mean in another way, which the Gaussian answer has allowed for.
    centre = np.where((fit.good.has_rail | fit.good.is_uneven)[rows], fit.answer.location[rows], mean - bias)
    reached = [
        centre + outward * np.hypot(ends[::-1] - bias, sampling),
        centre + bias + outward * np.hypot(np.minimum(np.abs(ends).max(axis=0), _EITHER_WAY), sampling),
        # On two levels, no noise at all would put the value at their threshold.
        np.where(levels.size == 2, [0.5 * (levels.least + levels.greatest), mean], centre),
    ]
    low, high = np.min(reached, axis=(0, 1)), np.max(reached, axis=(0, 1))
    any_shape = np.full((3, len(few)), np.nan)
    any_shape[:, rows] = low, high, 0.5 * (high - low) / ndtri(0.5 + 0.5 * confidence)
    return replace(fit, any_shape=any_shape)
