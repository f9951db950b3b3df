"""Importance sampling, to correct the Gaussian that expectation propagation gives a regression.

With little noise the posterior is nearly uniform on a polytope, for which that Gaussian is too narrow. Draws from a
wider distribution q are weighted by L·p/q, with the exact likelihood L. See "The regressor" in docs/method.md.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax

from skdither._kernels.likelihood import log_probability
from skdither._posterior.integration.moving.linear import Gaussian, Problem
from skdither._types import Array

_MOST_COEFFICIENTS = 10
"""With more, the draws would be too few, and the posterior is nearer to a Gaussian anyway."""
_GAUSSIAN_RATIO = 0.4
"""From this σ/Δ a reading's likelihood has no flat top, unless it is at a rail."""
_SLIGHT = 0.3
"""In σ. Over so small an error of the fit each log-likelihood is a parabola, and the posterior is Gaussian."""
_NEAR_IN_SIGMAS, _NEAR_IN_ERRORS = 6, 10
"""A reading that lies deeper inside its interval than both together is certain at nearly every draw."""
_MOST_DRAWS, _FEWEST_DRAWS = 512, 64
_MOST_TERMS = 2**21
"""Draws times readings. Many readings make the posterior more nearly Gaussian, so they need fewer draws."""
_READINGS_AT_ONCE = 1024
"""Their terms take a few MB."""
_FREEDOM, _WIDER = 5, 1.25
"""The draws are from Student's t, somewhat wider than the Gaussian, so as to reach the polytope's corners."""
_LEAST_EFFECTIVE = 3
"""Draws for each coefficient, as their weights count them. Fewer give a worse covariance than the Gaussian's."""


def importance_sampled(problem: Problem, gaussian: Gaussian) -> Gaussian:
    """With its moments and evidence corrected, where that is needed and can be done."""
    n_coefficients = len(gaussian.mean)
    if n_coefficients > _MOST_COEFFICIENTS:
        return gaussian
    if gaussian.ratio > _GAUSSIAN_RATIO and np.isfinite(problem.readings.upper - problem.readings.lower).all():
        return gaussian

    # A draw z stands for the coefficients mean + root·z, and moves the fitted values by loadings·z.
    root = np.linalg.cholesky(0.5 * (gaussian.covariance + gaussian.covariance.T))
    loadings = problem.basis @ root
    variance = (loadings**2).sum(axis=1)
    leverage = problem.weights * gaussian.sites.precision * variance
    if leverage @ variance < leverage.sum() * (_SLIGHT * gaussian.ratio) ** 2:
        return gaussian

    fitted = problem.basis @ gaussian.mean
    depth = np.minimum(fitted - problem.readings.lower, problem.readings.upper - fitted)
    near = np.flatnonzero(depth < _NEAR_IN_SIGMAS * gaussian.ratio + _NEAR_IN_ERRORS * np.sqrt(variance))
    n_pairs = int(np.clip(_MOST_TERMS // (len(near) + 1), _FEWEST_DRAWS, _MOST_DRAWS)) // 2
    draws, log_inverse_density = (each[: 2 * n_pairs] for each in _draws(n_coefficients))

    coefficients = gaussian.mean + draws @ root.T
    log_exact = log_inverse_density - 0.5 * (coefficients**2).sum(axis=1) / problem.prior_variance
    for rows in np.array_split(near, len(near) // _READINGS_AT_ONCE + 1):
        residual = (problem.residual - fitted)[rows] - draws @ loadings[rows].T
        log_exact = log_exact + _log_likelihood(problem, rows, residual, gaussian.ratio)
    log_exact = log_exact + _log_rail_prior(problem, coefficients)
    weights = softmax(log_exact)
    n_effective = 1 / (weights @ weights)
    if n_effective < _LEAST_EFFECTIVE * n_coefficients:
        return gaussian

    # The same draws also integrate a standard Gaussian, and the error that they make there is divided out.
    log_standard = log_inverse_density - 0.5 * (draws**2).sum(axis=1)
    standard_covariance = (softmax(log_standard) * draws.T) @ draws
    correction = np.linalg.inv(np.linalg.cholesky(standard_covariance))
    mean_draw = weights @ draws
    deviations = root @ correction @ (draws - mean_draw).T
    return replace(
        gaussian,
        mean=gaussian.mean + root @ mean_draw,
        covariance=(weights * deviations) @ deviations.T,
        log_evidence=logsumexp(log_exact) - logsumexp(log_standard) + np.log(np.diag(root)).sum(),
    )


def _log_likelihood(problem: Problem, rows: Array, residual: Array, ratio: float) -> Array:
    """Of some readings together, for each row of their ``residual``."""
    ends = np.column_stack([problem.readings.lower[rows], problem.readings.upper[rows]])
    return log_probability(residual, ends - problem.residual[rows, None], ratio) @ problem.weights[rows]


def _log_rail_prior(problem: Problem, coefficients: Array) -> Array | float:
    """For each draw. It is an average over the clipped readings, so some of them serve for all."""
    prior = problem.rail_prior
    if prior is None:
        return 0.0
    clipped = np.flatnonzero(prior.power.any(axis=1))
    rows = clipped[:: len(clipped) // _READINGS_AT_ONCE + 1]
    weights = problem.weights[rows] * problem.weights[clipped].sum() / problem.weights[rows].sum()
    return np.asarray(weights @ prior.select(rows).log_density(problem.basis[rows] @ coefficients.T))


@lru_cache(maxsize=_MOST_COEFFICIENTS)
def _draws(n_dimensions: int) -> tuple[Array, Array]:
    """Fixed quasi-random draws in opposite pairs, and minus the log of their density, but for a constant."""
    from scipy.stats import qmc  # Slow to import, and smooth does without it.

    uniform = qmc.Sobol(n_dimensions + 1, seed=0).random(_MOST_DRAWS // 2)
    chi_squared = chdtri(_FREEDOM, uniform[:, :1])
    half = _WIDER * ndtri(uniform[:, 1:]) / np.sqrt(chi_squared / _FREEDOM)
    draws = np.stack([half, -half], axis=1).reshape(-1, n_dimensions)
    squares = (draws**2).sum(axis=1)
    return draws, 0.5 * (_FREEDOM + n_dimensions) * np.log1p(squares / (_FREEDOM * _WIDER**2))
