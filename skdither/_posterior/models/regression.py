"""From features and readings to a well-conditioned regression, and back to coefficients in the caller's units."""

from dataclasses import dataclass

import numpy as np

from skdither._posterior.integration import coefficients
from skdither._posterior.integration.propagation import Intervals
from skdither._posterior.outliers.solver import held_out_outliers
from skdither._readings.block import HALF_STEP, Block
from skdither._readings.levels import Levels
from skdither._types import Array

_COLLINEAR = 1e-9
"""A singular value below this share of the greatest is rounding error."""
_UNKNOWN = 10.0
"""The deviation reported for a direction that the features leave open, in units of the readings' range."""


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    coef: Array
    intercept: float
    sigma: float
    centre: Array
    factor: Array
    """A square root of the covariance of the value at ``centre``, and then of the coefficients."""
    n_outliers: float


def fit_linear_model(features: Array, block: Block, fit_intercept: bool) -> LinearModel:
    """``block`` has the targets as its one column, with their series and weights."""
    series, origin = block.series, block.origin
    assert series is not None
    assert series.weights is not None
    bounds = np.broadcast_to(HALF_STEP, (len(features), 2)) if series.bounds is None else series.bounds[0]
    # Equal rows become one, so that a weight and a repeated row are the same to the last digit.
    used = series.weights[0] > 0
    rows, which = np.unique(np.column_stack([features, series.steps[0], bounds])[used], axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), series.weights[0, used])
    features, steps, bounds, share = rows[:, :-3], rows[:, -3], rows[:, -2:], weights / weights.sum()

    varies = np.ptp(features, axis=0) > 0
    centre = np.where(varies, share @ features, features[0]) * fit_intercept
    scale = np.sqrt(share @ (features - centre) ** 2)
    scale = np.append(1, np.where(scale > 0, scale, 1))
    design = np.column_stack([np.full(len(rows), 1.0 * fit_intercept), features - centre]) / scale
    _, singular, directions = np.linalg.svd(np.linalg.qr(np.sqrt(share)[:, None] * design, mode="r"))
    rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
    if not rank:
        raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
    to_coefficients = directions[:rank].T / singular[:rank]
    basis = design @ to_coefficients

    # Without an intercept, zero is no arbitrary origin.
    base = float(origin.position(np.zeros(1))[0]) if fit_intercept else 0.0
    steps = steps - origin.steps(np.array(base))
    start = (share * steps) @ basis
    residual, extent = steps - basis @ start, float(max(np.ptp(steps), np.abs(steps - basis @ start).max())) + 1
    intervals = Intervals(residual + bounds[:, 0], residual + bounds[:, 1])
    mean, covariance, ratio = coefficients.fit(
        coefficients.Problem(basis, intervals, residual, weights, extent), block.ratio[0]
    )

    delta, (values, vectors) = float(origin.delta[0]), np.linalg.eigh(covariance)
    coef = delta * to_coefficients @ (start + mean) / scale
    factor = np.hstack([to_coefficients @ vectors * np.sqrt(values.clip(0)), _UNKNOWN * extent * directions[rank:].T])
    factor[0] *= fit_intercept
    return LinearModel(
        coef=coef[1:],
        intercept=float(base + coef[0] * fit_intercept - centre @ coef[1:]),
        sigma=delta * ratio,
        centre=centre,
        factor=delta * factor / scale[:, None],
        n_outliers=_n_outliers(residual - basis @ mean, weights * np.isfinite(bounds).all(axis=1))
        if weights.sum() > 4 * rank
        else 0,
    )


def _n_outliers(residual: Array, weights: Array) -> float:
    order = np.argsort(residual)[weights[np.argsort(residual)] > 0]
    if len(order) < 3:
        return 0
    levels = Levels(residual[None, order], weights[None, order], np.array([len(order)]))
    # A plain reading is up to half a step off whatever the noise, so only a whole step counts as far.
    return float((levels.weights * held_out_outliers(levels, np.ones(1, dtype=bool))).sum())
