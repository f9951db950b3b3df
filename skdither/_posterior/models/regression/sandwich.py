"""A regression's covariance, widened for noise that is uneven or correlated.

To first order the coefficients' error is R·Uᵀz. Here RRᵀ is their covariance under the model, z has the readings'
scores in units of their deviation, and each row u of the orthonormal U says how a reading bears on them. So the true
covariance is R·M·Rᵀ, where M is that of Uᵀz. It is the identity, unless the scores show otherwise:

    uneven noise       M₁ = Σ u·uᵀ·z²/(1 − h)²,   over the readings, with the leverage h = uᵀu;
    correlated noise   M₂ = Σ ũ·ũᵀ·S(ω),          over the cosine transform of U, with S from `correlation`.

No direction is ever narrowed, and the two are put together as M = √M₁·M₂·√M₁. The noise is uneven if K·r² is too great
for χ², where r² is the share of the squared scores that the features and the leverage explain. See "The regressor" in
docs/method.md.

References
----------
MacKinnon and White (1985), "Some heteroskedasticity-consistent covariance matrix estimators with improved finite
sample properties".
Koenker (1981), "A note on studentizing a test for heteroscedasticity".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skdither._posterior.checks import correlation
from skdither._posterior.checks.scores import WILDEST
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.integration.moving.coefficients import LEAST_RATIO
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.models.regression.design import Design
from skdither._posterior.models.regression.fitting import LinearFit
from skdither._posterior.models.regression.order import Order
from skdither._readings.core.block import Intervals
from skdither._types import Array

_FALSE_ALARM = 0.01
"""Of the test for uneven noise."""
_DEEP = 2.0
"""In σ. A value that lies deeper within its step hardly ever leaves it, so its reading says nothing of the noise."""
_EXACT = 0.01
"""In deviations. What an exact fit leaves is the rounding of its own arithmetic, which has patterns but is no noise."""
_MOST_LEVERAGE = 0.9
"""A reading that fixes its own value has no residual to enlarge."""
_UNSEEN = 1e-6
"""Of the greatest singular value. Loadings are of like size, so a smaller one is rounding error."""


class Sandwich(NamedTuple):
    covariance: Array
    drifts: bool
    """Whether correlation has widened it enough for a flag."""


def widened(fit: LinearFit, readings: Intervals, targets: Array, order: Order) -> Sandwich:
    value = fit.answer.location
    weights = fit.problem.weights
    ratio = max(fit.ratio, LEAST_RATIO)
    tilt = Sites.none(len(value)).tilt(readings, value, np.zeros(len(value)), ratio)
    is_telling = np.minimum(value - readings.lower, readings.upper - value) < _DEEP * ratio
    if np.count_nonzero(is_telling) <= len(fit.mean) or readings.stuck or not tilt.slope[is_telling].any():
        return Sandwich(fit.covariance, drifts=False)

    root = _root(fit.covariance, least=0)
    loadings = fit.design.basis @ root
    uneven = _for_uneven_noise(*(each[is_telling] for each in (loadings, weights, tilt.slope, tilt.curvature)))

    correlated = np.eye(len(root))
    good = (order.reading >= 0) & is_telling[order.reading]
    rows = order.reading[good]
    if len(rows) - len(root) >= correlation.FEWEST and not order.is_sorted_by_target(targets, value):
        scores = tilt.slope[rows] / np.sqrt(tilt.curvature[rows].mean())
        correlated = _for_correlation(loadings[rows], order.weights[good], scores, good)

    factor = root @ _root(uneven, least=1) @ _root(correlated, least=1)
    greatest_growth = float(np.linalg.norm(correlated, 2)) ** 0.5
    return Sandwich(factor @ factor.T, drifts=greatest_growth > correlation.SLIGHT_GROWTH)


def _root(covariance: Array, least: float) -> Array:
    """The symmetric square root, once no direction has less variance than that."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(variances.clip(least)) @ directions.T)


def _orthonormal(loadings: Array, weights: Array) -> Array:
    """The nearest orthonormal columns to the weighted ``loadings``; but zero in a direction that none bears on."""
    left, singular, right = np.linalg.svd(np.sqrt(weights)[:, None] * loadings, full_matrices=False)
    return np.asarray(left * (singular > _UNSEEN * singular[0]) @ right)


def _for_uneven_noise(loadings: Array, weights: Array, scores: Array, curvature: Array) -> Array:
    """Under even noise a squared score is expected to equal its curvature, wherever the value lies in its step."""
    directions = _orthonormal(loadings, weights * curvature)
    leverage = (directions**2).sum(axis=1) / weights
    # A σ that is wrong throughout is for the checks.
    overall = max((weights @ scores**2) / (weights @ curvature), 1)
    excess = scores**2 - overall * curvature
    excess -= np.average(excess, weights=weights)

    along = Design.of(np.column_stack([loadings, leverage / curvature]), weights, fit_intercept=True).basis
    explained = np.square((weights * excess) @ along).sum()
    n_slopes = along.shape[1] - 1
    if not n_slopes or explained <= chdtri(n_slopes, _FALSE_ALARM) * (weights @ excess**2):
        return np.eye(loadings.shape[1])
    left_out = scores / np.sqrt(overall * curvature) / (1 - leverage.clip(max=_MOST_LEVERAGE))
    influence = directions * left_out[:, None]
    return np.asarray(influence.T @ influence)


def _for_correlation(loadings: Array, weights: Array, scores: Array, good: Array) -> Array:
    """From the ``good`` rows. Their ``scores`` are in the deviations that the model expects."""
    directions = _orthonormal(loadings, weights)
    scores = scores - directions @ (directions.T @ scores)
    if scores.std() < _EXACT:
        return np.eye(loadings.shape[1])
    scores = ((scores - scores.mean()) / scores.std()).clip(-WILDEST, WILDEST)
    with_gaps = np.zeros(len(good))
    with_gaps[good] = scores - scores.mean()
    return correlation.of_a_fit(with_gaps, good, directions, USUAL_CONFIDENCE)
