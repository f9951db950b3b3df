"""The posterior of a few coefficients: p(β | y) ∝ ∫ Π P(yᵢ | xᵢ·β, σ) p(σ) dσ, under an all but flat prior on β.

Expectation propagation gives a Gaussian at each σ on the lattice that ``estimate`` uses. With little noise the
posterior is nearly uniform on a polytope, for which that Gaussian is too narrow, so importance sampling corrects it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax

from skdither._kernels.likelihood import log_probability
from skdither._posterior.integration.common.noise import search
from skdither._posterior.integration.moving.propagation import Sites
from skdither._readings.block import Intervals
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_PRIOR_SPREAD = 100.0
"""Of each coefficient, in units of the readings' range. It matters only where rails leave a direction unbounded."""
_LEAST_RATIO = 1e-4
_MOST_ROUNDS = 80
_TOLERANCE = 0.01
"""The change, in standard errors, below which the sites have converged."""
_GAUSSIAN_RATIO = 0.4
_SLIGHT = 0.3
"""In σ. Over so small an error of the fit each log-likelihood is a parabola, and the posterior is Gaussian."""
_MOST_SAMPLED = 10
"""With more coefficients the draws would be too few, and the posterior is nearer to a Gaussian anyway."""
_DRAWS, _FEWEST_DRAWS, _TERMS_IN_A_NODE = 512, 64, 2**21
_FREEDOM, _WIDER = 5, 1.25
"""The draws are from Student's t, somewhat wider than the Gaussian, so as to reach the polytope's corners."""


@dataclass(frozen=True)
class Problem:
    """Distinct readings less their least-squares fit. The basis is orthonormal under the weights, per reading."""

    basis: Array
    readings: Intervals
    residual: Array
    weights: Array
    extent: float
    """The range of the readings, plus a step."""


@dataclass(frozen=True)
class Gaussian:
    """The posterior at one σ."""

    ratio: float
    mean: Array
    covariance: Array
    log_evidence: float
    sites: Sites


def fit(problem: Problem, ratio: float) -> tuple[Array, Array, float]:
    """The mean and covariance of the coefficients, and the mean of σ/Δ, which is NaN on the way in if unknown."""
    if np.isnan(ratio):
        nodes, log_prior = _over_noise(problem)
    else:
        nodes, log_prior = [_propagate(problem, max(ratio, _LEAST_RATIO), None)], np.zeros(1)
    log_weight = log_prior + [node.log_evidence for node in nodes]
    chosen = np.flatnonzero(log_weight > log_weight.max() - 12)
    nodes = [_importance_sampled(problem, nodes[index]) for index in chosen]
    weights = softmax(log_prior[chosen] + [node.log_evidence for node in nodes])
    means = np.array([node.mean for node in nodes])
    mean = weights @ means
    between = (weights * (means - mean).T) @ (means - mean)
    covariance = np.tensordot(weights, [node.covariance for node in nodes], 1) + between
    return mean, covariance, float(weights @ [node.ratio for node in nodes]) if np.isnan(ratio) else ratio


def _over_noise(problem: Problem) -> tuple[list[Gaussian], Array]:
    freedom = max(problem.weights.sum() - problem.basis.shape[1], 1)
    squares = problem.weights @ problem.residual**2
    least, greatest = np.sqrt(np.maximum(squares / chdtri(freedom, [1e-4, 1 - 1e-4]) - UNIFORM_VARIANCE, [1e-4, 0.04]))
    gaussians: dict[float, Gaussian] = {}

    def log_weight_at(_: Array, ratios: Array, log_prior: Array) -> Array:
        # From the greatest down, each from the sites of its nearest neighbour.
        for ratio in np.sort(ratios)[::-1].tolist():
            nearest = min(gaussians.values(), key=lambda node: abs(node.ratio - ratio), default=None)
            gaussians[ratio] = _propagate(problem, max(ratio, _LEAST_RATIO), None if nearest is None else nearest.sites)
        return log_prior + [gaussians[ratio].log_evidence for ratio in ratios.tolist()]

    least, greatest, extent = np.c_[[min(least, problem.extent), greatest, problem.extent]]
    nodes = search(log_weight_at, (least, greatest, extent), bounded=True, depth=7.0)
    return [gaussians[ratio] for ratio in nodes.ratio.tolist()], nodes.log_prior


def _propagate(problem: Problem, ratio: float, sites: Sites | None) -> Gaussian:
    basis, weights = problem.basis, problem.weights
    prior = np.eye(basis.shape[1]) / (_PRIOR_SPREAD * problem.extent) ** 2
    sites = sites or Sites(*np.array([np.ones(len(weights)), problem.residual]) / (ratio**2 + UNIFORM_VARIANCE))
    damping, last, last_change = 0.7, None, np.inf
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        precision, shift = prior + (basis.T * (weights * sites.precision)) @ basis, (weights * sites.shift) @ basis
        covariance = np.linalg.inv(precision)
        mean = covariance @ shift
        fitted, variance = basis @ mean, np.einsum("ij,ij->i", basis @ covariance, basis) + 1e-30
        tilt = sites.tilt(problem.readings, fitted, variance, ratio, np.minimum(weights, 1))
        if last is not None:
            change = np.max(np.abs(fitted - last[0]) / np.sqrt(variance) + np.abs(np.log(variance / last[1])))
            # The evidence needs the very sites that gave this posterior, also where they have not settled.
            if change < _TOLERANCE * damping or not rounds_left:
                break
            # All sites move at once, and overshoot where many say the same.
            damping, last_change = max(damping * (0.6 if change > 0.9 * last_change else 1.05), 0.05), change
        last, sites = (fitted, variance), sites.moved(tilt, damping := min(damping, 0.9))
    log_evidence = weights @ sites.log_scales(tilt) + 0.5 * (shift @ mean - np.linalg.slogdet(precision)[1])
    return Gaussian(ratio, mean, covariance, float(log_evidence), sites)


@lru_cache(maxsize=_MOST_SAMPLED)
def _draws(n_dimensions: int) -> tuple[Array, Array]:
    """Fixed quasi-random draws in opposite pairs, and the logs of weights that undo their density."""
    from scipy.stats import qmc  # Slow to import, and smooth does without it.

    points = qmc.Sobol(n_dimensions + 1, seed=0).random(_DRAWS // 2)
    half = _WIDER * ndtri(points[:, 1:]) / np.sqrt(chdtri(_FREEDOM, points[:, :1]) / _FREEDOM)
    draws = np.stack([half, -half], axis=1).reshape(-1, n_dimensions)
    return draws, 0.5 * (_FREEDOM + n_dimensions) * np.log1p((draws**2).sum(axis=1) / (_FREEDOM * _WIDER**2))


def _importance_sampled(problem: Problem, node: Gaussian) -> Gaussian:
    """Correct the Gaussian's moments and evidence by importance sampling."""
    lower, upper, n_dimensions = problem.readings.lower, problem.readings.upper, len(node.mean)
    if n_dimensions > _MOST_SAMPLED or (node.ratio > _GAUSSIAN_RATIO and np.isfinite(upper - lower).all()):
        return node
    root = np.linalg.cholesky(0.5 * (node.covariance + node.covariance.T))
    fitted, loadings = problem.basis @ node.mean, problem.basis @ root
    variance = (loadings**2).sum(axis=1)
    leverage = problem.weights * node.sites.precision * variance
    if leverage @ variance < leverage.sum() * (_SLIGHT * node.ratio) ** 2:
        return node
    near = np.minimum(fitted - lower, upper - fitted) < 6 * node.ratio + 10 * np.sqrt(variance)
    n_draws = int(np.clip(_TERMS_IN_A_NODE // (near.sum() + 1), _FEWEST_DRAWS, _DRAWS)) // 2 * 2
    draws, log_weight = (each[:n_draws] for each in _draws(n_dimensions))
    coefficients = node.mean + draws @ root.T
    exact = log_weight - 0.5 * (coefficients**2).sum(axis=1) / (_PRIOR_SPREAD * problem.extent) ** 2
    for rows in np.array_split(np.flatnonzero(near), near.sum() // 1024 + 1):
        bounds = np.column_stack([lower[rows], upper[rows]]) - problem.residual[rows, None]
        residual = (problem.residual - fitted)[rows] - draws @ loadings[rows].T
        exact = exact + log_probability(residual, bounds, node.ratio) @ problem.weights[rows]
    weights, gaussian = softmax(exact), log_weight - 0.5 * (draws**2).sum(axis=1)
    if 1 / (weights @ weights) < 3 * n_dimensions:
        return node
    # The same draws also integrate the Gaussian itself, and the error that they make there is taken off.
    mean, check = weights @ draws, softmax(gaussian)
    unmix = np.linalg.inv(np.linalg.cholesky((check * draws.T) @ draws))
    spread = root @ unmix @ (draws - mean).T
    log_evidence = logsumexp(exact) - logsumexp(gaussian) + np.log(np.diag(root)).sum()
    return Gaussian(node.ratio, node.mean + root @ mean, (weights * spread) @ spread.T, log_evidence, node.sites)
