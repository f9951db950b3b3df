"""A value that is linear in some features: the model of ``QuantizedRegressor``.

Each target is q(x·β + noise), and β has a flat prior within the rails. See "The regressor" in docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from skdither._outliers import robust_residuals
from skdither._posterior.checks.flags import Flags
from skdither._posterior.checks.moving import Fitted, moving_diagnostics
from skdither._posterior.checks.submission import Drift
from skdither._posterior.checks.verdict import run_checks
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.models.regression.design import Design
from skdither._posterior.models.regression.fitting import LinearFit, fit_the_good
from skdither._posterior.models.regression.order import Order
from skdither._posterior.models.regression.sandwich import widened
from skdither._readings.core.block import Block, Intervals, Series
from skdither._readings.core.readings import Instrument
from skdither._readings.grid.grid import with_implied_dither
from skdither._types import Array

_UNKNOWN = 10.0
"""The deviation reported for a direction that the features leave open, in units of the readings' range."""
_NOISY = 6.0
"""In steps. Under more noise, rounding adds less than 0.25% to the variance."""
_FINE = 1e-6
"""Of the usual gap between the targets. It stands in for a step that is not yet known."""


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


def fit_linear_model(features: Array, block: Block, fit_intercept: bool) -> LinearModel:
    """``block`` has the targets as its one column, with their series and weights."""
    features, series, order = _distinct_rows(features, block)
    # Without an intercept, zero is no arbitrary origin.
    base = float(block.origin.position(np.zeros(1))[0]) if fit_intercept else 0.0
    zero = float(block.origin.steps(np.array(base))[0])
    good, fit = fit_the_good(features, series, fit_intercept, zero, block.ratio[0], _plain_from(block.instrument))
    flags, covariance = _checked(block, series, good, fit, order)

    design = fit.design
    delta = float(block.origin.delta[0])
    coefficients = delta * design.to_coefficients @ fit.mean / design.scale
    slopes = coefficients[1:]
    at_centre = base + coefficients[0] if fit_intercept else base
    factor = delta * _covariance_factor(fit, covariance) / design.scale[:, None]
    if not fit_intercept:
        factor[0] = 0
    intercept = float(at_centre - design.centre @ slopes)
    return LinearModel(slopes, intercept, delta * fit.ratio, design.centre, factor, flags)


def _plain_from(instrument: Instrument) -> float:
    """The σ/Δ from which the fit is least squares. A step that was given, or is 1, always gets the posterior."""
    if instrument.stepless.any():
        return 0.0
    return _NOISY if instrument.inferred and (instrument.delta != 1).all() else np.inf


def rough_residuals(features: Array, targets: Array, weights: Array, fit_intercept: bool) -> tuple[Array, int]:
    """About a robust fit that needs no step, one for each distinct row that counts; and the number of coefficients."""
    used = weights > 0
    rows, which = np.unique(np.column_stack([features, targets])[used], axis=0, return_inverse=True)
    counts = np.bincount(which.ravel(), weights[used])
    basis = Design.of(rows[:, :-1], counts, fit_intercept).basis
    gaps = np.diff(np.unique(rows[:, -1]))
    unit = _FINE * np.median(gaps) if len(gaps) else 1.0
    about_middle = rows[:, -1] - fit_intercept * np.median(rows[:, -1])
    return unit * robust_residuals(basis, about_middle / unit, counts), basis.shape[1]


def fit_line(feature: Array, block: Block) -> Line:
    """The same for one feature, in steps and without the checks."""
    features, series, _ = _distinct_rows(feature[:, None], block)
    good, fit = fit_the_good(features, series, fit_intercept=True, zero=0.0, ratio=block.ratio[0])
    to_line = fit.design.to_coefficients / fit.design.scale[:, None]
    return Line(
        slope=float(to_line[1] @ fit.mean),
        covariance=to_line @ fit.covariance @ to_line.T,
        centre=float(fit.design.centre[0]),
        spread=float(fit.design.scale[1]) if np.ptp(features[good]) else 0.0,
        ratio=fit.ratio,
        good=Intervals.of(series.at(good)),
    )


def _checked(block: Block, series: Series, good: Array, fit: LinearFit, order: Order) -> tuple[Flags, Array]:
    """The flags, and the covariance as the checks leave it."""
    kept = series.at(good)
    among_good = np.where(good, np.cumsum(good) - 1, -1)
    sandwich = widened(fit, Intervals.of(kept), kept.steps[0], order._replace(reading=among_good[order.reading]))
    answer = replace(fit, covariance=sandwich.covariance).answer

    def mean_variance(of: Answer) -> float:
        return float(np.average(of.standard_error**2, weights=fit.problem.weights))

    def without_sigma() -> Answer:
        return LinearFit.of(fit.design, kept, fit.zero, np.nan).answer

    # Few coefficients lean little towards any one reading.
    fitted = Fitted(answer.location, fit.answer.standard_error**2, predicted=answer.location)
    diagnostics = replace(
        moving_diagnostics(block, series, good, kept, fitted, answer, USUAL_CONFIDENCE, without_sigma),
        screening="residuals",
        drift=Drift.ALLOWED_FOR if sandwich.drifts else Drift.NONE,
        growth=np.sqrt(mean_variance(answer) / mean_variance(fit.answer)),
    )
    checked = run_checks(diagnostics)
    return checked.flags[0], sandwich.covariance * mean_variance(checked.answer) / mean_variance(answer)


def _covariance_factor(fit: LinearFit, covariance: Array) -> Array:
    """For the scaled coefficients, in steps: a column for each fitted direction, each open one, and the level."""
    variances, directions = np.linalg.eigh(covariance)
    fitted = fit.design.to_coefficients @ directions * np.sqrt(variances.clip(0))
    level = fit.level_error * np.eye(len(fitted), 1)
    return np.hstack([fitted, _UNKNOWN * fit.problem.extent * fit.design.open_directions, level])


def _distinct_rows(features: Array, block: Block) -> tuple[Array, Series, Order]:
    """Equal rows become one, so that a weight and a repeated row are the same. They keep the order first met."""
    series = with_implied_dither(block)
    assert series.weights is not None
    used = np.flatnonzero(series.weights[0] > 0)
    rows = np.column_stack([features, series.steps[0]])[used]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(which.ravel(), series.weights[0, used])
    as_met = np.argsort(first)
    places = used[first[as_met]]
    order = Order.of(np.argsort(as_met)[which.ravel()], series.weights[0, used], features[used])
    return features[places], replace(series.at(places), weights=weights[None, as_met]), order
