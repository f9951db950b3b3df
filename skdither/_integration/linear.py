"""The posterior of a few coefficients β, under a prior that is all but flat within the rails:

    p(β | y) ∝ ∫ Π P(yᵢ | xᵢ·β, σ) p(σ) dσ.

At each σ of the `trapezoid` rule, expectation `propagation` gives a Gaussian. With the sites τ and ν, the counts w and
the prior variance v, it has the covariance and mean

    C = (I/v + Σ wᵢ·τᵢ·xᵢxᵢᵀ)⁻¹,        m = C·Σ wᵢ·νᵢ·xᵢ.

With little noise the posterior is nearly uniform on a polytope, for which that Gaussian is too narrow. Importance
sampling corrects it: draws from a wider distribution q are weighted by L·p/q, with the exact likelihood L. The answer
has the mean and covariance of the mixture over σ.

References
----------
Minka (2001), "Expectation propagation for approximate Bayesian inference".
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax

from skdither._integration.prior import RailPrior
from skdither._integration.propagation import Sites
from skdither._integration.trapezoid import GUESS_TAIL, USUAL_DEPTH, Guess, integrate_sigma
from skdither._kernels import log_probability
from skdither._readings import Intervals
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

_PRIOR_SPREAD = 100.0
"""Of each coefficient, in units of the readings' range: as good as flat."""


@dataclass(frozen=True)
class Problem:
    """Distinct readings less their least-squares fit. The basis is orthonormal under the weights, per reading."""

    basis: Array
    readings: Intervals
    residual: Array
    weights: Array
    extent: float
    """The range of the readings, plus a step."""
    rail_prior: RailPrior | None

    @property
    def prior_variance(self) -> float:
        return (_PRIOR_SPREAD * self.extent) ** 2


@dataclass(frozen=True)
class _Gaussian:
    """The posterior of the coefficients at one σ."""

    ratio: float
    mean: Array
    covariance: Array
    log_evidence: float
    sites: Sites


# Expectation propagation at each σ.

LEAST_RATIO = 1e-4
"""Stands in for no noise, with which the sites would have no finite precision."""
_FAR_BEHIND = 12
"""In log-probability. A node that far behind the best is not worth its draws."""
_LEAST_GUESSES = 0.01, 0.2
"""Of the grid's two ends. Rounding may hide ratios up to these, however little the readings scatter."""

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


def fit_coefficients(problem: Problem, ratio: float) -> tuple[Array, Array, float]:
    """The mean and covariance of the coefficients, and the mean of σ/Δ, which is NaN on the way in if unknown."""
    if np.isnan(ratio):
        nodes, log_prior = _over_ratios(problem)
    else:
        nodes = [_propagate(problem, ratio, None)]
        log_prior = np.zeros(1)
    log_weight = log_prior + [each.log_evidence for each in nodes]
    chosen = np.flatnonzero(log_weight > log_weight.max() - _FAR_BEHIND)
    corrected = [_importance_sampled(problem, nodes[index]) for index in chosen]
    weights = softmax(log_prior[chosen] + [each.log_evidence for each in corrected])

    means = np.array([each.mean for each in corrected])
    mean = weights @ means
    within = np.tensordot(weights, [each.covariance for each in corrected], 1)
    between = (weights * (means - mean).T) @ (means - mean)
    if np.isnan(ratio):
        ratio = float(weights @ [each.ratio for each in corrected])
    return mean, within + between, ratio


def _over_ratios(problem: Problem) -> tuple[list[_Gaussian], Array]:
    """The posterior at each node of the grid, and the log of its prior."""
    gaussians: dict[float, _Gaussian] = {}

    def log_weight_at(_: Array, ratios: Array, log_prior: Array) -> Array:
        # From the greatest down, each from the sites of its nearest neighbour.
        for ratio in sorted(ratios.tolist(), reverse=True):
            nearest = min(gaussians.values(), key=lambda each: abs(each.ratio - ratio), default=None)
            gaussians[ratio] = _propagate(problem, ratio, None if nearest is None else nearest.sites)
        return log_prior + [gaussians[ratio].log_evidence for ratio in ratios.tolist()]

    nodes = integrate_sigma(log_weight_at, _guess(problem), bounded=True, depth=USUAL_DEPTH)
    return [gaussians[ratio] for ratio in nodes.ratio.tolist()], nodes.log_prior


def _guess(problem: Problem) -> Guess:
    freedom = max(problem.weights.sum() - problem.basis.shape[1], 1)
    squares = problem.weights @ problem.residual**2
    variances = squares / chdtri(freedom, [GUESS_TAIL, 1 - GUESS_TAIL]) - UNIFORM_VARIANCE
    least, greatest = np.maximum(np.sqrt(variances.clip(0)), _LEAST_GUESSES)
    return Guess(np.array([min(least, problem.extent)]), np.array([greatest]), np.array([problem.extent]))


def _propagate(problem: Problem, ratio: float, sites: Sites | None) -> _Gaussian:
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
    return _Gaussian(ratio, mean, covariance, float(log_evidence), sites)


# Importance sampling.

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


def _importance_sampled(problem: Problem, gaussian: _Gaussian) -> _Gaussian:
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
