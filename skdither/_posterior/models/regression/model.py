"""A value that is linear in some features: the model of ``QuantizedRegressor``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skdither._posterior.checks.flags import Flags
from skdither._posterior.checks.moving import SCALE_ERROR, Fitted, lone_threshold, moving_diagnostics
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.moving import coefficients
from skdither._posterior.integration.moving.linear import Problem
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.outliers import residuals
from skdither._readings.block import Block, Intervals, Series
from skdither._readings.grid import with_implied_dither
from skdither._types import Array

_CONFIDENCE = 0.95
"""The checks widen an interval, although a regression reports only its covariance."""
_COLLINEAR = 1e-9
"""A singular value below this share of the greatest is rounding error."""
_UNKNOWN = 10.0
"""The deviation reported for a direction that the features leave open, in units of the readings' range."""
_READINGS_A_COEFFICIENT = 4
"""With no more, the residuals cannot show an outlier."""
_MOST_FITS = 4


@dataclass(frozen=True)
class LinearModel:
    coef: Array
    intercept: float
    sigma: float
    centre: Array
    factor: Array
    """A square root of the covariance of the value at ``centre``, and then of the coefficients."""
    flags: Flags


@dataclass(frozen=True)
class Line:
    slope: float
    covariance: Array
    """Of the value at ``centre``, and the slope."""
    centre: float
    spread: float
    """The feature's mean and standard deviation."""
    ratio: float
    good: Intervals
    """The readings that are not outliers."""


@dataclass(frozen=True)
class _Design:
    """Features made orthonormal under the weights."""

    centre: Array
    scale: Array
    basis: Array
    to_coefficients: Array
    open_directions: Array

    @classmethod
    def of(cls, features: Array, weights: Array, fit_intercept: bool) -> Self:
        share, varies = weights / weights.sum(), np.ptp(features, axis=0) > 0
        centre = np.where(varies, share @ features, features[0]) * fit_intercept
        scale = np.sqrt(share @ (features - centre) ** 2)
        scale = np.append(1, np.where(scale > 0, scale, 1))
        design = np.column_stack([np.full(len(share), 1.0 * fit_intercept), features - centre]) / scale
        _, singular, directions = np.linalg.svd(np.linalg.qr(np.sqrt(share)[:, None] * design, mode="r"))
        if not (rank := np.count_nonzero(singular > _COLLINEAR * singular[0])):
            raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
        to_coefficients = directions[:rank].T / singular[:rank]
        return cls(centre, scale, design @ to_coefficients, to_coefficients, directions[rank:].T)


@dataclass(frozen=True)
class _Fit:
    """The posterior of the coefficients of a design's basis, in steps from ``zero``."""

    design: _Design
    zero: float
    mean: Array
    covariance: Array
    ratio: float
    problem: Problem

    @classmethod
    def of(cls, design: _Design, series: Series, zero: float, ratio: float) -> Self:
        assert series.weights is not None
        steps, weights, basis = series.steps[0], series.weights[0], design.basis
        least_squares = (weights / weights.sum() * (steps - zero)) @ basis
        about = replace(series, steps=series.steps - (zero + basis @ least_squares))
        extent = float(max(np.ptp(steps), np.abs(about.steps).max())) + 1
        problem = Problem(basis, Intervals.of(about), about.steps[0], weights, extent)
        mean, covariance, found = coefficients.fit(problem, ratio)
        mean = least_squares + mean
        if np.isnan(ratio) and np.ptp(basis, axis=0).any() and (threshold := lone_threshold(steps)) is not None:
            away = mean - (threshold - zero) * (weights / weights.sum()) @ basis
            covariance = covariance + SCALE_ERROR**2 * np.outer(away, away)
        return cls(design, zero, mean, covariance, found, problem)

    @cached_property
    def answer(self) -> Answer:
        basis, stuck = self.design.basis, self.problem.readings.stuck
        variance = np.einsum("ij,ij->i", basis @ self.covariance, basis).clip(1e-300)
        return Answer.gaussian(self.zero + basis @ self.mean, variance, self.ratio, stuck, _CONFIDENCE)


def fit_linear_model(features: Array, block: Block, fit_intercept: bool) -> LinearModel:
    """``block`` has the targets as its one column, with their series and weights."""
    features, series, weights = _distinct_rows(features, block)
    # Without an intercept, zero is no arbitrary origin.
    base = float(block.origin.position(np.zeros(1))[0]) if fit_intercept else 0.0
    zero = float(block.origin.steps(np.array(base))[0])
    good, fit = _fit_the_good(features, series, fit_intercept, zero, block.ratio[0])
    design, answer, kept = fit.design, fit.answer, series.at(good)

    value, variance = answer.location, answer.standard_error**2
    scores = Sites.none(len(value)).tilt(Intervals.of(kept), value, variance, fit.ratio).slope
    # Few coefficients lean little towards any one reading.
    fitted = Fitted(value, variance, scores, predicted=value)

    def without_sigma() -> Answer:
        return _Fit.of(design, kept, zero, np.nan).answer

    evidence = moving_diagnostics(block, series, good, kept, fitted, answer, _CONFIDENCE, without_sigma)
    widened, flags, _ = run_checks(replace(evidence, screening="residuals"))
    growth = weights[good] @ widened.standard_error**2 / (weights[good] @ variance)

    delta, (values, vectors) = float(block.origin.delta[0]), np.linalg.eigh(growth * fit.covariance)
    coef = delta * design.to_coefficients @ fit.mean / design.scale
    known = design.to_coefficients @ vectors * np.sqrt(values.clip(0))
    factor = delta * np.hstack([known, _UNKNOWN * fit.problem.extent * design.open_directions]) / design.scale[:, None]
    factor[0] *= fit_intercept
    intercept = float(base + coef[0] * fit_intercept - design.centre @ coef[1:])
    return LinearModel(coef[1:], intercept, delta * fit.ratio, design.centre, factor, flags[0])


def fit_line(feature: Array, block: Block) -> Line:
    """The same for one feature, in steps and without the checks."""
    features, series, _ = _distinct_rows(feature[:, None], block)
    good, fit = _fit_the_good(features, series, True, 0.0, block.ratio[0])
    to_line = fit.design.to_coefficients / fit.design.scale[:, None]
    centre, spread = float(fit.design.centre[0]), float(fit.design.scale[1]) if np.ptp(features[good]) else 0.0
    slope, covariance = float(to_line[1] @ fit.mean), to_line @ fit.covariance @ to_line.T
    return Line(slope, covariance, centre, spread, fit.ratio, Intervals.of(series.at(good)))


def _fit_the_good(
    features: Array, series: Series, fit_intercept: bool, zero: float, ratio: float
) -> tuple[Array, _Fit]:
    """Outliers blur the fit and so hide nearer ones. It is repeated until none is left."""
    assert series.weights is not None
    weights, good = series.weights[0], np.ones(len(features), dtype=bool)
    design = _Design.of(features, weights, fit_intercept)
    if weights.sum() <= _READINGS_A_COEFFICIENT * design.basis.shape[1]:
        return good, _Fit.of(design, series, zero, ratio)
    good = ~residuals.too_far_to_fit(design.basis, series, weights, zero)
    for fits_left in reversed(range(_MOST_FITS)):
        design = design if good.all() else _Design.of(features[good], weights[good], fit_intercept)
        fit = _Fit.of(design, kept := series.at(good), zero, ratio)
        if not fits_left or not (found := residuals.beyond_a_gap(kept, fit.answer.location)).any():
            break
        good[good.copy()] = ~found
    return good, fit


def _distinct_rows(features: Array, block: Block) -> tuple[Array, Series, Array]:
    """Equal rows become one, so that a weight and a repeated row are the same. They keep the order first met."""
    series = with_implied_dither(block)
    assert series.weights is not None
    used = np.flatnonzero(series.weights[0] > 0)
    rows = np.column_stack([features, series.steps[0]])[used]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    places, weights = used[np.sort(first)], np.bincount(which.ravel(), series.weights[0, used])[np.argsort(first)]
    return features[places], replace(series.at(places), weights=weights[None]), weights
