"""A value that is linear in some features: the model of ``QuantizedRegressor``."""

from dataclasses import dataclass, replace

import numpy as np

from skdither._posterior.checks.flags import Flags
from skdither._posterior.checks.moving import moving_evidence
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration import coefficients
from skdither._posterior.integration.posterior import Answer
from skdither._posterior.integration.propagation import Sites
from skdither._posterior.outliers import context
from skdither._posterior.outliers.screening import spared
from skdither._readings.block import Block, Intervals, Series
from skdither._readings.grid import with_implied_dither
from skdither._readings.levels import levels_of
from skdither._types import Array

_CONFIDENCE = 0.95
"""The checks widen an interval, although a regression reports only its covariance."""
_COLLINEAR = 1e-9
"""A singular value below this share of the greatest is rounding error."""
_UNKNOWN = 10.0
"""The deviation reported for a direction that the features leave open, in units of the readings' range."""


@dataclass(frozen=True)
class LinearModel:
    coef: Array
    intercept: float
    sigma: float
    centre: Array
    factor: Array
    """A square root of the covariance of the value at ``centre``, and then of the coefficients."""
    flags: Flags


def fit_linear_model(features: Array, block: Block, fit_intercept: bool) -> LinearModel:
    """``block`` has the targets as its one column, with their series and weights."""
    features, series, weights = _distinct_rows(features, block)
    origin, share = block.origin, weights / weights.sum()
    varies = np.ptp(features, axis=0) > 0
    centre = np.where(varies, share @ features, features[0]) * fit_intercept
    scale = np.sqrt(share @ (features - centre) ** 2)
    scale = np.append(1, np.where(scale > 0, scale, 1))
    design = np.column_stack([np.full(len(share), 1.0 * fit_intercept), features - centre]) / scale
    _, singular, directions = np.linalg.svd(np.linalg.qr(np.sqrt(share)[:, None] * design, mode="r"))
    rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
    if not rank:
        raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
    to_coefficients = directions[:rank].T / singular[:rank]
    basis = design @ to_coefficients

    # Without an intercept, zero is no arbitrary origin.
    base = float(origin.position(np.zeros(1))[0]) if fit_intercept else 0.0
    zero = origin.steps(np.array(base))
    start = (share * (series.steps[0] - zero)) @ basis
    least_squares = zero + basis @ start
    about = replace(series, steps=series.steps - least_squares)
    extent = float(max(np.ptp(series.steps), np.abs(about.steps).max())) + 1
    problem = coefficients.Problem(basis, Intervals.of(about), about.steps[0], weights, extent)

    def at_readings(mean: Array, covariance: Array, ratio: float) -> Answer:
        variance = np.einsum("ij,ij->i", basis @ covariance, basis).clip(1e-300)
        return Answer.gaussian(least_squares + basis @ mean, variance, ratio, problem.readings.stuck, _CONFIDENCE)

    mean, covariance, ratio = coefficients.fit(problem, block.ratio[0])
    answer = at_readings(mean, covariance, ratio)
    good = _good(series, answer.location) if weights.sum() > 4 * rank else np.ones(len(share), dtype=bool)
    value, variance = answer.location[good], answer.standard_error[good] ** 2
    # Outliers draw the fit away from the other readings, whose scores then say nothing of correlation.
    scores = Sites(0 * value, 0 * value).tilt(Intervals.of(series.at(good)), value, variance, ratio).slope * good.all()
    fitted, without_sigma = (value, variance, scores), lambda: at_readings(*coefficients.fit(problem, np.nan))
    fit = moving_evidence(block, series, good, series.at(good), fitted, answer, _CONFIDENCE, without_sigma)
    widened, flags, _ = run_checks(replace(fit, screening="reported"))
    growth = share @ widened.standard_error**2 / (share @ answer.standard_error**2)

    delta, (values, vectors) = float(origin.delta[0]), np.linalg.eigh(growth * covariance)
    coef = delta * to_coefficients @ (start + mean) / scale
    factor = np.hstack([to_coefficients @ vectors * np.sqrt(values.clip(0)), _UNKNOWN * extent * directions[rank:].T])
    factor[0] *= fit_intercept
    intercept = float(base + coef[0] * fit_intercept - centre @ coef[1:])
    return LinearModel(coef[1:], intercept, delta * ratio, centre, delta * factor / scale[:, None], flags[0])


def _distinct_rows(features: Array, block: Block) -> tuple[Array, Series, Array]:
    """Equal rows become one, so that a weight and a repeated row are the same. They keep the order first met."""
    series = with_implied_dither(block)
    assert series.weights is not None
    used = np.flatnonzero(series.weights[0] > 0)
    rows = np.column_stack([features, series.steps[0]])[used]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    places, weights = used[np.sort(first)], np.bincount(which.ravel(), series.weights[0, used])[np.argsort(first)]
    return features[places], replace(series.at(places), weights=weights[None]), weights


def _good(series: Series, value: Array) -> Array:
    """Which readings are not far from the fitted ``value``."""
    about, order = replace(series, steps=series.steps - value, bounds=None), np.argsort(value, kind="stable")
    good = np.isinf((readings := Intervals.of(series)).upper - readings.lower)
    if np.count_nonzero(~good) < 3:
        return np.ones_like(good)
    # A plain reading is up to half a step off whatever the noise, so only a whole step counts as far.
    good |= spared(levels_of(about, ~good[None]), np.ones(1), about.steps)[0]
    good[order] |= good.all() or context.near_a_pile(series.at(order))
    return good
