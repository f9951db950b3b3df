"""The posterior of a few coefficients: p(β | y) ∝ ∫ Π P(yᵢ | xᵢ·β, σ) p(σ) dσ, under a prior on β that is all but flat.

Only values beyond the `rails` are less likely. Expectation propagation gives a Gaussian at each rung of a ladder of σ,
and `importance` corrects it where the noise is slight. See "The regressor" in docs/method.md.
"""

import numpy as np
from scipy.special import chdtri, softmax

from skdither._posterior.integration.common import ladder
from skdither._posterior.integration.moving.importance import importance_sampled
from skdither._posterior.integration.moving.linear import Gaussian, Problem
from skdither._posterior.integration.moving.propagation import Sites
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

LEAST_RATIO = 1e-4
"""Stands in for no noise, with which the sites would have no finite precision."""
_FAR_BEHIND = 12
"""In log-probability. A rung that far behind the best is not worth its draws."""
_LEAST_GUESSES = 0.01, 0.2
"""Of the ladder's two ends. Rounding may hide ratios up to these, however little the readings scatter."""

_MOST_ROUNDS = 80
"""Sites that have not settled by then are circling, and are taken as they are."""
_TOLERANCE = 0.01
"""The change in an undamped round, in standard errors, below which the sites have converged."""
# All sites move at once, and overshoot where many say the same. So they go only a part of the way.
_FIRST_DAMPING = 0.7
_DAMPING_RANGE = 0.05, 0.9
_PROGRESS = 0.9
_BOLDER, _WARIER = 1.05, 0.6
"""That part grows a little while each change is under ``_PROGRESS`` times the last, and else shrinks sharply."""


def fit(problem: Problem, ratio: float) -> tuple[Array, Array, float]:
    """The mean and covariance of the coefficients, and the mean of σ/Δ, which is NaN on the way in if unknown."""
    if np.isnan(ratio):
        rungs, log_prior = _over_ratios(problem)
    else:
        rungs = [_propagate(problem, ratio, None)]
        log_prior = np.zeros(1)
    log_weight = log_prior + [each.log_evidence for each in rungs]
    chosen = np.flatnonzero(log_weight > log_weight.max() - _FAR_BEHIND)
    corrected = [importance_sampled(problem, rungs[index]) for index in chosen]
    weights = softmax(log_prior[chosen] + [each.log_evidence for each in corrected])

    means = np.array([each.mean for each in corrected])
    mean = weights @ means
    within = np.tensordot(weights, [each.covariance for each in corrected], 1)
    between = (weights * (means - mean).T) @ (means - mean)
    if np.isnan(ratio):
        ratio = float(weights @ [each.ratio for each in corrected])
    return mean, within + between, ratio


def _over_ratios(problem: Problem) -> tuple[list[Gaussian], Array]:
    """The posterior at each rung of the ladder, and the log of its prior."""
    gaussians: dict[float, Gaussian] = {}

    def log_weight_at(_: Array, ratios: Array, log_prior: Array) -> Array:
        # From the greatest down, each from the sites of its nearest neighbour.
        for ratio in sorted(ratios.tolist(), reverse=True):
            nearest = min(gaussians.values(), key=lambda each: abs(each.ratio - ratio), default=None)
            gaussians[ratio] = _propagate(problem, ratio, None if nearest is None else nearest.sites)
        return log_prior + [gaussians[ratio].log_evidence for ratio in ratios.tolist()]

    rungs = ladder.search(log_weight_at, _guess(problem), bounded=True, depth=ladder.USUAL_DEPTH)
    return [gaussians[ratio] for ratio in rungs.ratio.tolist()], rungs.log_prior


def _guess(problem: Problem) -> ladder.Guess:
    freedom = max(problem.weights.sum() - problem.basis.shape[1], 1)
    squares = problem.weights @ problem.residual**2
    variances = squares / chdtri(freedom, [ladder.GUESS_TAIL, 1 - ladder.GUESS_TAIL]) - UNIFORM_VARIANCE
    least, greatest = np.maximum(np.sqrt(variances.clip(0)), _LEAST_GUESSES)
    return ladder.Guess(np.array([min(least, problem.extent)]), np.array([greatest]), np.array([problem.extent]))


def _propagate(problem: Problem, ratio: float, sites: Sites | None) -> Gaussian:
    """From the given ``sites``, or else from least squares."""
    basis = problem.basis
    weights = problem.weights
    ratio = max(ratio, LEAST_RATIO)
    prior_precision = np.eye(basis.shape[1]) / problem.prior_variance
    if sites is None:
        total_variance = ratio**2 + UNIFORM_VARIANCE
        sites = Sites(np.full(len(weights), 1 / total_variance), problem.residual / total_variance)

    damping = _FIRST_DAMPING
    last_fitted = last_variance = None
    last_change = np.inf
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        precision = prior_precision + (basis.T * (weights * sites.precision)) @ basis
        shift = (weights * sites.shift) @ basis
        covariance = np.linalg.inv(precision)
        mean = covariance @ shift
        fitted = basis @ mean
        variance = np.einsum("ij,ij->i", basis @ covariance, basis) + 1e-30
        # The cavity of a reading that stands for several lacks only one of them.
        tilt = sites.tilt(problem.readings, fitted, variance, ratio, share=np.minimum(weights, 1))
        tilt = tilt.held_by(problem.rail_prior)

        if last_fitted is not None:
            change = np.max(np.abs(fitted - last_fitted) / np.sqrt(variance) + np.abs(np.log(variance / last_variance)))
            # The evidence needs the very sites that gave this posterior, also where they have not settled.
            if change < _TOLERANCE * damping or not rounds_left:
                break
            factor = _WARIER if change > _PROGRESS * last_change else _BOLDER
            damping = min(max(damping * factor, _DAMPING_RANGE[0]), _DAMPING_RANGE[1])
            last_change = change
        last_fitted = fitted
        last_variance = variance
        sites = sites.moved(tilt, damping)

    _, log_determinant = np.linalg.slogdet(precision)
    log_evidence = weights @ sites.log_scales(tilt) + 0.5 * (shift @ mean - log_determinant)
    return Gaussian(ratio, mean, covariance, float(log_evidence), sites)
