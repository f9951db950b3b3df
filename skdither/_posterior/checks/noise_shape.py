"""Plain readings on a few levels cannot show the shape of the noise, and the Gaussian answer leans on it.

The interval for any shape is that of the mean, less the bias that rounding may have given it, which `shapes` finds.
See "The shape of the noise" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.checks import shapes
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.submission import AnyShape
from skdither._posterior.integration.common.quantiles import gaussian_reach
from skdither._posterior.integration.constant import plain_mean
from skdither._posterior.integration.constant.histograms import Memo
from skdither._readings.core.block import UNDER_TWO_STEPS
from skdither._readings.core.levels import Levels
from skdither._types import Array

_EITHER_WAY = 0.069
"""In steps. Up to this size the counts show how large a bias may be, but not its sign. It is the most by which uniform
noise biases the mean the other way than Gaussian noise does: the first trough of the sinc function, over π."""
_NEARLY_ALL = 0.95
"""Of the readings. Even Laplace's noise then puts only one in 8,000 two levels away."""


def allowing_for_shape(fit: Diagnostics, memo: Memo) -> Diagnostics:
    has_a_spread = (fit.good.size > 1) & (fit.good.count >= 2)
    candidates = np.flatnonzero(fit.spacing.plain & has_a_spread & ~fit.known & ~fit.answer.stuck)
    if not len(candidates):
        return fit
    ordinary = fit.good.select(candidates).as_ordinary()
    quiet = ordinary.variance < shapes.WIDEST
    if not quiet.any():
        return fit

    rows = candidates[quiet]
    any_shape = AnyShape(*np.full((3, len(fit.good)), np.nan))
    low, high = _interval(fit, rows, ordinary.select(quiet), memo)
    any_shape.low[rows] = low
    any_shape.high[rows] = high
    any_shape.standard_error[rows] = 0.5 * (high - low) / gaussian_reach(fit.confidence)
    return replace(fit, any_shape=any_shape)


def _interval(fit: Diagnostics, rows: Array, levels: Levels, memo: Memo) -> tuple[Array, Array]:
    """For those ``rows``, whose ``levels`` these are."""

    def solver(histograms: Levels, _: Array) -> Array:
        return shapes.rounding_bias(histograms, fit.confidence)

    biases, _ = memo.solve(solver, levels, settings=np.ones((len(rows), 1)))
    bias, least_bias, most_bias = biases.T
    plain = plain_mean.summarise(levels, fit.confidence)
    mean = plain["location"]
    growth = np.broadcast_to(fit.growth, len(fit.good))[rows]
    random_below = growth * (mean - plain["low"])
    random_above = growth * (plain["high"] - mean)

    # A rail or an uneven code biases the mean in another way, which the Gaussian answer has allowed for.
    irregular = (fit.good.has_rail | fit.good.is_uneven)[rows]
    centre = np.where(irregular, fit.answer.location[rows], mean - bias)
    # The greater the bias, the lower the value.
    if_sign_is_right = (
        centre - np.hypot(most_bias - bias, random_below),
        centre + np.hypot(least_bias - bias, random_above),
    )
    doubtful_size = np.minimum(np.maximum(np.abs(least_bias), np.abs(most_bias)), _EITHER_WAY)
    if_either_sign = (
        centre + bias - np.hypot(doubtful_size, random_below),
        centre + bias + np.hypot(doubtful_size, random_above),
    )
    # On two levels, no noise at all would put the value at their threshold.
    threshold = 0.5 * (levels.least + levels.greatest)
    if_two_levels = np.where(levels.size == 2, [threshold, mean], centre)
    # No noise that keeps nearly all readings on one level reaches past the next. If some do, or there is a background,
    # the few others may all be strays, and the value anywhere in that level.
    fullest = levels.values[np.arange(len(levels)), levels.weights.argmax(axis=1)]
    reaches_past = np.maximum(levels.greatest - fullest, fullest - levels.least) > UNDER_TWO_STEPS
    has_glitches = (reaches_past | fit.borrows_sigma[rows]) & (levels.weights.max(axis=1) > _NEARLY_ALL * levels.count)
    if_glitches = np.where(has_glitches, [fullest - 0.5, fullest + 0.5], centre)

    reached = np.array([*if_sign_is_right, *if_either_sign, *if_two_levels, *if_glitches])
    return reached.min(axis=0), reached.max(axis=0)
