"""A regression's covariance, widened for noise that is uneven or correlated.

To first order the coefficients' error is R·Uᵀs/rms(s). Here RRᵀ is their covariance under the model, s has the readings'
scores, and the orthonormal columns of U say how each reading bears on them. So the true covariance is R·M·Rᵀ, where M is
that of Uᵀs/rms(s). It is the identity for even, independent noise, and is kept so unless the scores show otherwise:

    uneven noise       M₁ = Σ uᵢuᵢᵀ·sᵢ²/(1 − hᵢ)² / mean(s²),   with the leverage hᵢ = uᵢᵀuᵢ;
    correlated noise   M₂ = Σ ũₖũₖᵀ·S(ωₖ),                      over the cosines k, with the spectrum from `correlation`.

No direction is ever narrowed, and the two are put together as M = √M₁·M₂·√M₁. The noise is uneven if K·R² is too great for
χ², where R² is the share of the squared scores that the features and the leverage explain. See "The regressor" in
docs/method.md.

References
----------
White (1980), "A heteroskedasticity-consistent covariance matrix estimator and a direct test for heteroskedasticity".
Koenker (1981), "A note on studentizing a test for heteroscedasticity".
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from skdither._posterior.checks import correlation
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.integration.moving.coefficients import LEAST_RATIO
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.models.regression.design import Design
from skdither._posterior.models.regression.fitting import LinearFit
from skdither._readings.core.block import Intervals
from skdither._types import Array

_FALSE_ALARM = 0.01
"""Of the test for uneven noise."""
_DEEP = 2.0
"""In σ. A value that lies deeper within its step hardly ever leaves it, so its reading says nothing of the noise."""
_WILDEST = 6
"""In deviations. No one reading may decide a test of correlation."""
_MOST_LEVERAGE = 0.9
"""A reading that fixes its own value has no residual to enlarge."""
_UNSEEN = 1e-6
"""Of the greatest singular value. Loadings are of like size, so a smaller one is rounding error."""
_ONE_WAY = 0.9
"""Of the targets' changes. A table that was sorted within groups falls back at each new one."""
_LEAP = 0.5
"""Of the fit's scatter. From one sorted target to the next, it moves by about three times as much."""
_FEWEST_CHANGES = 8
"""Among rows with equal features. So many go one way by chance less than once in 100 times."""


class Order(NamedTuple):
    """The rows as they came."""

    reading: Array
    """Which of the fit's distinct readings each is; −1 for an outlier."""
    weights: Array
    same_features: Array
    """Whether they are those of the row before."""

    @classmethod
    def of(cls, reading: Array, weights: Array, features: Array) -> Self:
        """A row that is only repeated, until the features change, is one row with a weight."""
        same_features = np.append(False, (features[1:] == features[:-1]).all(axis=1))
        is_repeat = np.diff(reading, prepend=-1) == 0
        stay = np.cumsum(~same_features)
        target_changes = np.bincount(stay, same_features & ~is_repeat) > 0
        starts = np.flatnonzero(~is_repeat | target_changes[stay])
        return cls(reading[starts], np.add.reduceat(weights, starts), same_features[starts])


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
    if len(rows) - len(root) >= correlation.FEWEST and not _is_sorted_by_target(order, targets, value):
        correlated = _for_correlation(loadings[rows], order.weights[good], tilt.slope[rows], good)

    factor = root @ _root(uneven, least=1) @ _root(correlated, least=1)
    return Sandwich(factor @ factor.T, drifts=np.linalg.norm(correlated, 2) > correlation.SLIGHT_GROWTH**2)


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

    along = Design.of(np.column_stack([loadings, leverage / curvature]), weights, fit_intercept=True).basis
    excess -= np.average(excess, weights=weights)
    explained = np.square((weights * excess) @ along).sum()
    n_slopes = along.shape[1] - 1
    if not n_slopes or explained <= chdtri(n_slopes, _FALSE_ALARM) * (weights @ excess**2):
        return np.eye(loadings.shape[1])
    left_out = scores / np.sqrt(overall * curvature) / (1 - leverage.clip(max=_MOST_LEVERAGE))
    influence = directions * left_out[:, None]
    return np.asarray(influence.T @ influence)


def _for_correlation(loadings: Array, weights: Array, scores: Array, good: Array) -> Array:
    """From the ``good`` rows."""
    directions = _orthonormal(loadings, weights)
    scores = scores - directions @ (directions.T @ scores)
    scores = (scores / (scores.std() or 1)).clip(-_WILDEST, _WILDEST)
    with_gaps = np.zeros(len(good))
    with_gaps[good] = scores - scores.mean()
    return correlation.of_a_fit(with_gaps, good, directions, USUAL_CONFIDENCE)


def _is_sorted_by_target(order: Order, targets: Array, value: Array) -> bool:
    """Targets may run one way in time too, but then with the fit: not while the features stay, nor as it leaps about."""
    is_kept = order.reading >= 0
    rows = order.reading[is_kept]
    rises = np.diff(targets[rows])
    at_equal_features = rises[order.same_features[is_kept][1:]]
    if np.count_nonzero(at_equal_features) >= _FEWEST_CHANGES and _way(at_equal_features):
        return True

    way = _way(rises)
    if not way:
        return False
    # Among equal targets, the fit would scatter by this much.
    scatter = np.std(targets - value) * np.std(value) / np.std(targets)
    advances = np.where(way * rises >= 0, way * np.diff(value[rows]), 0)
    travel = np.cumsum(np.append(0, advances))
    goes_back = np.max(np.maximum.accumulate(travel) - travel) > scatter
    leaps = np.mean(advances[rises != 0] ** 2) > (_LEAP * scatter) ** 2
    return bool(goes_back and leaps)


def _way(rises: Array) -> int:
    """1 if they nearly all go up, −1 if down, and else 0."""
    n_up, n_down = np.count_nonzero(rises > 0), np.count_nonzero(rises < 0)
    return int(np.sign(n_up - n_down)) if max(n_up, n_down) >= _ONE_WAY * (n_up + n_down) else 0
