"""The posterior of a regression's coefficients, from the readings that are not outliers.

`coefficients` integrates it, and `residuals` finds the outliers. See "The regressor" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skdither._outliers import outliers_about, too_far_to_fit
from skdither._posterior.checks.moving import RAIL_ERROR, SCALE_ERROR, lone_threshold
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.integration.common.rails import RailPrior
from skdither._posterior.integration.moving import coefficients
from skdither._posterior.integration.moving.linear import Problem
from skdither._posterior.models.regression.design import Design
from skdither._readings.core.block import Intervals, Series
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_READINGS_A_COEFFICIENT = 4
"""With no more, the residuals cannot show an outlier."""
_TAIL_FREEDOM = 3
"""Beyond a rail, the coefficients' prior falls as Student's t with so many degrees: the fewest with a variance."""
_MOST_FITS = 4
"""Each uncovers outliers of a finer scale than the last, and costs as much as the first."""


@dataclass(frozen=True)
class LinearFit:
    """The posterior of the coefficients of a design's basis, in steps from ``zero``."""

    design: Design
    zero: float
    mean: Array
    covariance: Array
    ratio: float
    problem: Problem
    level_error: float = 0.0
    """A further error of the whole fit. It is kept apart, as it says nothing of how the readings lie about that."""

    @classmethod
    def of(cls, design: Design, series: Series, zero: float, stated_ratio: float, plain_from: float = np.inf) -> Self:
        """From a ratio of ``plain_from`` up, the fit is ordinary least squares."""
        assert series.weights is not None
        steps = series.steps[0]
        weights = series.weights[0]
        share = weights / weights.sum()
        basis = design.basis

        # The basis is orthonormal, so least squares is a projection. The integral is taken about that fit.
        least_squares = (share * (steps - zero)) @ basis
        fitted = zero + basis @ least_squares
        about = replace(series, steps=series.steps - fitted)
        extent = float(max(np.ptp(steps), np.abs(about.steps).max())) + 1
        n_priors = 0.5 * (basis.shape[1] + _TAIL_FREEDOM)
        prior = RailPrior.along(Intervals.of(series), weights, stated_ratio, n_priors)
        prior = prior and replace(prior, knee=prior.knee - fitted[:, None])
        problem = Problem(basis, Intervals.of(about), about.steps[0], weights, extent, prior)
        covariance, ratio = _errors_of_least_squares(problem, stated_ratio)
        if ratio >= plain_from and series.bounds is None:
            return cls(design, zero, least_squares, covariance, ratio, problem)
        if problem.readings.stuck:
            unbounded = np.eye(len(covariance)) * problem.prior_variance
            return cls(design, zero, least_squares, unbounded, stated_ratio, problem)
        correction, covariance, ratio = coefficients.fit(problem, stated_ratio)
        mean = least_squares + correction

        can_slope = np.ptp(basis, axis=0).any()
        threshold = lone_threshold(steps) if np.isnan(stated_ratio) and can_slope else None
        if threshold is not None:
            # With no scale, the whole fit may be stretched about the threshold.
            from_threshold = mean - (threshold - zero) * share @ basis
            covariance = covariance + SCALE_ERROR**2 * np.outer(from_threshold, from_threshold)
            return cls(design, zero, mean, covariance, ratio, problem, RAIL_ERROR * (prior is not None))
        return cls(design, zero, mean, covariance, ratio, problem)

    @cached_property
    def answer(self) -> Answer:
        """At each reading. The checks widen an interval, although a regression reports only its covariance."""
        basis = self.design.basis
        value = self.zero + basis @ self.mean
        variance = np.einsum("ij,ij->i", basis @ self.covariance, basis).clip(1e-300)
        return Answer.gaussian(value, variance, self.ratio, self.problem.readings.stuck, USUAL_CONFIDENCE)


def _errors_of_least_squares(problem: Problem, ratio: float) -> tuple[Array, float]:
    """The textbook's covariance, σ²(XᵀWX)⁻¹, and its σ. With no residual to show that, it is the targets' range."""
    count = problem.weights.sum()
    n_coefficients = problem.basis.shape[1]
    variance = ratio**2 + UNIFORM_VARIANCE
    if np.isnan(ratio):
        freedom = count - n_coefficients
        ratio = np.sqrt(problem.weights @ problem.residual**2 / freedom) if freedom > 0 else problem.extent
        variance = max(ratio**2, UNIFORM_VARIANCE)
    return np.eye(n_coefficients) * variance / count, ratio


def fit_the_good(
    features: Array, series: Series, fit_intercept: bool, zero: float, ratio: float, plain_from: float = np.inf
) -> tuple[Array, LinearFit]:
    """Which readings are good, and their fit. Outliers blur it and so hide nearer ones, so it is repeated."""
    assert series.weights is not None
    weights = series.weights[0]
    design = Design.of(features, weights, fit_intercept)
    if weights.sum() <= _READINGS_A_COEFFICIENT * design.basis.shape[1]:
        return np.ones(len(features), dtype=bool), LinearFit.of(design, series, zero, ratio, plain_from)

    def fit_to(good: Array) -> LinearFit:
        its_design = design if good.all() else Design.of(features[good], weights[good], fit_intercept)
        return LinearFit.of(its_design, series.at(good), zero, ratio, plain_from)

    good = ~too_far_to_fit(design.basis, series, weights, zero)
    fit = fit_to(good)
    for _ in range(_MOST_FITS - 1):
        left_to_half = weights[good].sum() - 0.5 * weights.sum()
        is_outlier = outliers_about(fit.answer.location, series.at(good), most_by_gaps=left_to_half)
        if not is_outlier.any():
            break
        good[np.flatnonzero(good)[is_outlier]] = False
        fit = fit_to(good)
    return good, fit
