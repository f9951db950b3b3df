"""A value that is linear in some features: the model of ``QuantizedRegressor``.

Each target is q(x·β + noise), for the rounding q. The features are made orthonormal under the weights, so that the
coefficients' errors are of like size and nearly independent. A direction that they do not span is kept apart. Outliers
are found among the residuals, and the rest are integrated.

The covariance is then widened for noise that is uneven or correlated. To first order the coefficients' error is R·Uᵀz.
Here RRᵀ is their covariance under the model, z has the readings' scores in units of their deviation, and each row u of
the orthonormal U says how a reading bears on them. So the true covariance is the sandwich R·M·Rᵀ, where M is that of
Uᵀz. It is the identity, unless the scores show otherwise:

    uneven noise       M₁ = Σ u·uᵀ·z²/(1 − h)²,   over the readings, with the leverage h = uᵀu;
    correlated noise   M₂ = Σ ũ·ũᵀ·S(ω),          over the cosine transform of U, for the scores' spectrum S.

No direction is ever narrowed, and the two are put together as M = √M₁·M₂·√M₁. The noise is uneven if K·r² is too great
for χ², where r² is the share of the squared scores that the features and the leverage explain.

References
----------
MacKinnon and White (1985), "Some heteroskedasticity-consistent covariance matrix estimators with improved finite sample
properties".
Koenker (1981), "A note on studentizing a test for heteroscedasticity".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from skdither._checks import (
    FEWEST_SCORES,
    RAIL_ERROR,
    SCALE_ERROR,
    SLIGHT_GROWTH,
    WILDEST,
    Drift,
    Fit,
    Flags,
    covariance_for_correlation,
    lone_threshold,
    run_checks,
)
from skdither._integration import LEAST_RATIO, USUAL_CONFIDENCE, Answer, Problem, RailPrior, Sites, fit_coefficients
from skdither._outliers import outliers_about, robust_residuals, too_far_to_fit
from skdither._readings import Block, Instrument, Intervals, Series, with_implied_dither
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# The design.

_ROUNDING = 4 * np.finfo(float).eps
"""Of a feature's size: the error that a few operations leave in it."""
_COLLINEAR = 1e-9
"""A fall by this factor, from one singular value to the next, is to the rounding of features that were shifted or
printed since. Those of features that are only alike, as the powers of one are, fall by degrees."""


@dataclass(frozen=True)
class _Design:
    """Its first coefficient is the value at ``centre``, and the others are the features'."""

    centre: Array
    scale: Array
    """By which each coefficient's column was divided."""
    basis: Array
    to_coefficients: Array
    """From the coefficients of the basis to those of the scaled columns."""
    open_directions: Array
    """In which those could move, and leave every fitted value as it is."""

    @classmethod
    def of(cls, features: Array, weights: Array, fit_intercept: bool) -> Self:
        share = weights / weights.sum()
        # About the first row, a feature that never varies comes out exactly zero.
        centre = features[0] + share @ (features - features[0]) if fit_intercept else np.zeros(features.shape[1])
        deviation = np.sqrt(share @ (features - centre) ** 2)
        varies = deviation > 2 * _ROUNDING * np.abs(centre)
        scale = np.append(1, np.where(varies, deviation, 1))
        constant = np.ones(len(share)) if fit_intercept else np.zeros(len(share))
        columns = np.column_stack([constant, (features - centre) * varies]) / scale

        # The small triangular factor has the same singular values and directions as the tall matrix.
        triangle = np.linalg.qr(np.sqrt(share)[:, None] * columns, mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        singular = np.pad(singular, (0, len(directions) - len(singular)))
        is_real = _are_real(singular, directions, sizes=np.hypot(1, np.append(0, centre * varies) / scale))
        if not is_real.any():
            raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
        to_coefficients = directions[is_real].T / singular[is_real]
        basis = columns @ to_coefficients

        # Rounding has bent the weakest directions, and a second pass sets them square again.
        squaring = np.linalg.inv(np.linalg.cholesky((share * basis.T) @ basis)).T
        return cls(centre, scale, basis @ squaring, to_coefficients @ squaring, directions[~is_real].T)


def _are_real(singular: Array, directions: Array, sizes: Array) -> Array:
    """Which directions are more than rounding error. ``sizes`` are those of the scaled columns before centring."""
    rounding = _ROUNDING * np.maximum(np.linalg.norm(directions * sizes, axis=1), singular[0])
    before_a_fall = np.logical_and.accumulate(singular > _COLLINEAR * np.append(0, singular[:-1]))
    return np.asarray((singular > rounding) & before_a_fall)


# The posterior, from the readings that are not outliers.

_READINGS_A_COEFFICIENT = 4
"""With no more, the residuals cannot show an outlier."""
_TAIL_FREEDOM = 3
"""Beyond a rail, the coefficients' prior falls as Student's t with so many degrees: the fewest with a variance."""
_MOST_FITS = 4
"""Each uncovers outliers of a finer scale than the last, and costs as much as the first."""


@dataclass(frozen=True)
class _LinearFit:
    """The posterior of the coefficients of a design's basis, in steps from ``zero``."""

    design: _Design
    zero: float
    mean: Array
    covariance: Array
    ratio: float
    problem: Problem
    level_error: float = 0.0
    """A further error of the whole fit. It is kept apart, as it says nothing of how the readings lie about that."""

    @classmethod
    def of(cls, design: _Design, series: Series, zero: float, stated_ratio: float, plain_from: float = np.inf) -> Self:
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
        correction, covariance, ratio = fit_coefficients(problem, stated_ratio)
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


def _fit_the_good(
    features: Array, series: Series, fit_intercept: bool, zero: float, ratio: float, plain_from: float = np.inf
) -> tuple[Array, _LinearFit]:
    """Which readings are good, and their fit. Outliers blur it and so hide nearer ones, so it is repeated."""
    assert series.weights is not None
    weights = series.weights[0]
    design = _Design.of(features, weights, fit_intercept)
    if weights.sum() <= _READINGS_A_COEFFICIENT * design.basis.shape[1]:
        return np.ones(len(features), dtype=bool), _LinearFit.of(design, series, zero, ratio, plain_from)

    def fit_to(good: Array) -> _LinearFit:
        its_design = design if good.all() else _Design.of(features[good], weights[good], fit_intercept)
        return _LinearFit.of(its_design, series.at(good), zero, ratio, plain_from)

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


# The rows' order is that of time, unless they were sorted by their target. Targets may run one way in time too, but
# then the fit goes with them. So they were sorted if they do while the features stay, or while the fit leaps about.

_ONE_WAY = 0.9
"""Of the targets' changes. A table that was sorted within groups falls back at each new one."""
_LEAP = 0.5
"""Of the fit's scatter. From one sorted target to the next, it moves by about three times as much."""
_FEWEST_CHANGES = 8
"""Among rows with equal features. So many go one way by chance less than once in 100 times."""


class _Order(NamedTuple):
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

    def is_sorted_by_target(self, targets: Array, value: Array) -> bool:
        """``targets`` and their fitted ``value`` are those of the distinct readings."""
        is_kept = self.reading >= 0
        rows = self.reading[is_kept]
        rises = np.diff(targets[rows])
        at_equal_features = rises[self.same_features[is_kept][1:]]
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


# The sandwich.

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


class _Sandwich(NamedTuple):
    covariance: Array
    drifts: bool
    """Whether correlation has widened it enough for a flag."""


def _widened(fit: _LinearFit, readings: Intervals, targets: Array, order: _Order) -> _Sandwich:
    value = fit.answer.location
    weights = fit.problem.weights
    ratio = max(fit.ratio, LEAST_RATIO)
    tilt = Sites.none(len(value)).tilt(readings, value, np.zeros(len(value)), ratio)
    is_telling = np.minimum(value - readings.lower, readings.upper - value) < _DEEP * ratio
    if np.count_nonzero(is_telling) <= len(fit.mean) or readings.stuck or not tilt.slope[is_telling].any():
        return _Sandwich(fit.covariance, drifts=False)

    root = _root(fit.covariance, least=0)
    loadings = fit.design.basis @ root
    uneven = _for_uneven_noise(*(each[is_telling] for each in (loadings, weights, tilt.slope, tilt.curvature)))

    correlated = np.eye(len(root))
    good = (order.reading >= 0) & is_telling[order.reading]
    rows = order.reading[good]
    if len(rows) - len(root) >= FEWEST_SCORES and not order.is_sorted_by_target(targets, value):
        scores = tilt.slope[rows] / np.sqrt(tilt.curvature[rows].mean())
        correlated = _for_correlation(loadings[rows], order.weights[good], scores, good)

    factor = root @ _root(uneven, least=1) @ _root(correlated, least=1)
    greatest_growth = float(np.linalg.norm(correlated, 2)) ** 0.5
    return _Sandwich(factor @ factor.T, drifts=greatest_growth > SLIGHT_GROWTH)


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

    along = _Design.of(np.column_stack([loadings, leverage / curvature]), weights, fit_intercept=True).basis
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
    return covariance_for_correlation(with_gaps, good, directions, USUAL_CONFIDENCE)


# The model, in the readings' unit.

_UNKNOWN = 10.0
"""The deviation reported for a direction that the features leave open, in units of the readings' range."""
_NOISY = 6.0
"""In steps. Under more noise, rounding adds less than 0.25% to the variance."""
_FINE = 1e-6
"""Of the usual gap between the targets. It stands in for a step that is not yet known."""


@dataclass(frozen=True)
class _LinearModel:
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


def fit_linear_model(features: Array, block: Block, fit_intercept: bool) -> _LinearModel:
    """``block`` has the targets as its one column, with their series and weights."""
    features, series, order = _distinct_rows(features, block)
    # Without an intercept, zero is no arbitrary origin.
    base = float(block.origin.position(np.zeros(1))[0]) if fit_intercept else 0.0
    zero = float(block.origin.steps(np.array(base))[0])
    good, fit = _fit_the_good(features, series, fit_intercept, zero, block.ratio[0], _plain_from(block.instrument))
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
    return _LinearModel(slopes, intercept, delta * fit.ratio, design.centre, factor, flags)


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
    basis = _Design.of(rows[:, :-1], counts, fit_intercept).basis
    gaps = np.diff(np.unique(rows[:, -1]))
    unit = _FINE * np.median(gaps) if len(gaps) else 1.0
    about_middle = rows[:, -1] - fit_intercept * np.median(rows[:, -1])
    return unit * robust_residuals(basis, about_middle / unit, counts), basis.shape[1]


def fit_line(feature: Array, block: Block) -> Line:
    """The same for one feature, in steps and without the checks."""
    features, series, _ = _distinct_rows(feature[:, None], block)
    good, fit = _fit_the_good(features, series, fit_intercept=True, zero=0.0, ratio=block.ratio[0])
    to_line = fit.design.to_coefficients / fit.design.scale[:, None]
    return Line(
        slope=float(to_line[1] @ fit.mean),
        covariance=to_line @ fit.covariance @ to_line.T,
        centre=float(fit.design.centre[0]),
        spread=float(fit.design.scale[1]) if np.ptp(features[good]) else 0.0,
        ratio=fit.ratio,
        good=Intervals.of(series.at(good)),
    )


def _checked(block: Block, series: Series, good: Array, fit: _LinearFit, order: _Order) -> tuple[Flags, Array]:
    """The flags, and the covariance as the checks leave it."""
    kept = series.at(good)
    among_good = np.where(good, np.cumsum(good) - 1, -1)
    sandwich = _widened(fit, Intervals.of(kept), kept.steps[0], order._replace(reading=among_good[order.reading]))
    answer = replace(fit, covariance=sandwich.covariance).answer

    def mean_variance(of: Answer) -> float:
        return float(np.average(of.standard_error**2, weights=fit.problem.weights))

    def without_sigma(_: Array) -> Answer:
        return _LinearFit.of(fit.design, kept, fit.zero, np.nan).answer

    to_check = Fit.along(
        block,
        series,
        good,
        kept,
        answer.location,
        answer=answer,
        confidence=USUAL_CONFIDENCE,
        # Few coefficients lean little towards any one reading.
        predicted=answer.location,
        fit_variance=float(np.mean(fit.answer.standard_error**2)),
        without_sigma=without_sigma,
        screening="residuals",
        drift=Drift.ALLOWED_FOR if sandwich.drifts else Drift.NONE,
        growth=np.sqrt(mean_variance(answer) / mean_variance(fit.answer)),
    )
    checked, flags = run_checks(to_check)
    return flags[0], sandwich.covariance * mean_variance(checked) / mean_variance(answer)


def _covariance_factor(fit: _LinearFit, covariance: Array) -> Array:
    """For the scaled coefficients, in steps: a column for each fitted direction, each open one, and the level."""
    variances, directions = np.linalg.eigh(covariance)
    fitted = fit.design.to_coefficients @ directions * np.sqrt(variances.clip(0))
    level = fit.level_error * np.eye(len(fitted), 1)
    return np.hstack([fitted, _UNKNOWN * fit.problem.extent * fit.design.open_directions, level])


def _distinct_rows(features: Array, block: Block) -> tuple[Array, Series, _Order]:
    """Equal rows become one, so that a weight and a repeated row are the same. They keep the order first met."""
    series = with_implied_dither(block)
    assert series.weights is not None
    used = np.flatnonzero(series.weights[0] > 0)
    rows = np.column_stack([features, series.steps[0]])[used]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(which.ravel(), series.weights[0, used])
    as_met = np.argsort(first)
    places = used[first[as_met]]
    order = _Order.of(np.argsort(as_met)[which.ravel()], series.weights[0, used], features[used])
    return features[places], replace(series.at(places), weights=weights[None, as_met]), order
