"""Linear regression on quantized targets."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdither._estimators.features import Features, unmasked
from skdither._estimators.inputs import in_order
from skdither._posterior.checks.sentences import WRONG_STEP
from skdither._posterior.models.regression.model import fit_linear_model, rough_residuals
from skdither._readings.blocks.loading import Layout, load
from skdither._readings.containers.foreign import unwrap
from skdither._readings.containers.labels import Labels
from skdither._readings.containers.matrix import columns_to_keep
from skdither._readings.containers.numeric import float_array
from skdither._readings.containers.source import Source
from skdither._readings.containers.units import Unit, kind_of
from skdither._readings.core.cautions import warn
from skdither._readings.core.readings import Readings
from skdither._readings.settings.arguments import check_weights
from skdither._readings.tables.quantities import Quantities
from skdither._step import describe_instrument, steps_of_targets
from skdither._stored import Stored
from skdither._types import Array

_UNSAID = {"clipped", "no_step", "uneven_dither"}
"""The first is what ``limits`` was given for, the second is least squares, and no dither was recorded for the third."""
_BLAME_THE_GRID = {"one_level", "sigma_unidentified", "pile_up"}
"""These are about the levels of the step, and mean nothing if that is wrong."""


class QuantizedRegressor(Stored, RegressorMixin, BaseEstimator):
    """Linear regression for quantized or dithered targets, under the exact likelihood.

    Each target says that X·coef + intercept, plus Gaussian noise, lay within half a step of it. The coefficients
    are their posterior mean, which exists even where maximum likelihood has no answer. With σ from 0.4 steps up it
    is least squares; with less noise it has several times less squared error.

    The fit goes through the checks of :func:`estimate`. Each flag that asks something of you becomes a
    :class:`ReadingsWarning` that starts with its name. Outliers are set aside. The other faults widen
    ``covariance_`` as they would an interval, and so does noise that grows along a feature. Drift shows only if the
    rows are in the order in which they were taken.

    Parameters
    ----------
    delta : float or None, default=None
        The quantizer's step, in the targets' unit. None infers it; a spacing that the features explain is no step.
        Targets on no grid get 1 if they scatter widely enough for that, and otherwise ordinary least squares.
    sigma : float or None, default=None
        The Gaussian noise before the quantizer. None integrates it out.
    fit_intercept : bool, default=True
        Whether to fit a constant as well.
    limits : tuple of two or None, default=None
        The converter's lowest and highest output; either may be None. A target there is only a bound.
    rounding : {"nearest", "floor"}, default="nearest"
        ``"floor"`` is for a converter that truncates.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Collinear features share their effect, and have a very large variance.
    intercept_ : float
        Zero without ``fit_intercept``. Its standard error is that of ``predict`` at zero.
    delta_ : float
        ``delta``, or the step that was inferred; NaN if the targets show none.
    sigma_ : float
        ``sigma``, or its posterior mean.
    covariance_ : ndarray of shape (n_features, n_features)
        The posterior covariance of ``coef_``, widened if the noise is evidently correlated or uneven.

    Examples
    --------
    >>> import numpy as np
    >>> hours = np.linspace(0, 10, 500)[:, None]
    >>> readings = np.round(np.random.default_rng(0).normal(20.2 + 0.31 * hours[:, 0], 0.04))
    >>> fitted = QuantizedRegressor().fit(hours, readings)
    >>> fitted.coef_.round(2), round(fitted.intercept_, 1)
    (array([0.31]), 20.2)
    """

    def __init__(
        self,
        *,
        delta: float | None = None,
        sigma: float | None = None,
        fit_intercept: bool = True,
        limits: tuple[float | None, float | None] | None = None,
        rounding: str = "nearest",
    ) -> None:
        self.delta = delta
        self.sigma = sigma
        self.fit_intercept = fit_intercept
        self.limits = limits
        self.rounding = rounding

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features, taken to be exact. Durations count in seconds, and dates in seconds since 1970.
        y : array-like of shape (n_samples,)
            Plain readings, or readings with their dither subtracted. None may be missing.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was read. These are counts, so their scale matters.
        """
        if isinstance(self.sigma, str) or not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError("sigma must be a number or None, and fit_intercept must be True or False.")
        given = Features.of(X)
        targets, weights, unit = _targets(y, sample_weight, given.rows)
        # On a copy, so that a refused fit leaves an earlier one whole.
        features, targets = validate_data(type(self)(), given.numbers, targets, dtype=float, y_numeric=True)
        weights = np.broadcast_to(1.0 if weights is None else check_weights(weights, len(targets)), len(targets))
        readings = Readings(targets[None], weights[None], names=["y"])
        settings = {name: getattr(self, name) for name in ("delta", "sigma", "limits", "rounding")}
        rough_fit = partial(rough_residuals, features, targets, weights, bool(self.fit_intercept))
        find_step = partial(steps_of_targets, Quantities.of(readings), rough_fit)
        instrument = describe_instrument(Labels((), unit=unit), find_step, **settings)
        block, _ = load(readings, instrument, slice(0, 1), Layout.SORTED_AND_SERIES)
        model = fit_linear_model(features, block, bool(self.fit_intercept))
        _warn_of(model.flags, instrument.inferred)
        validate_data(self, given.numbers, skip_check_array=True)
        self.coef_, self.intercept_, self.sigma_ = model.coef, model.intercept, model.sigma
        self.delta_ = instrument.known_step.item()
        self._centre, self._factor = model.centre, model.factor
        self._unit = unit
        self._columns = columns_to_keep(given.numbers)
        self._feature_units, self._time_kinds, self._zones = given.units, given.time_kinds, given.zones
        self.covariance_ = model.factor[1:] @ model.factor[1:].T
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The value at each row of ``X``; with ``return_std``, also its standard error, which leaves out the noise.

        Features with a unit are converted to the one that was fitted, and bare numbers are taken to be in it.
        """
        check_is_fitted(self)
        if self._time_kinds is None:
            features = validate_data(self, unmasked(unwrap(X, "X")[0], "X"), dtype=float, reset=False)
        else:
            given = Features.of(X, self._feature_units, self._columns)
            features = validate_data(self, given.numbers, dtype=float, reset=False)
            given.check_times(self._time_kinds, self._feature_units, self._zones)
        value = features @ self.coef_ + self.intercept_
        if not return_std:
            return value
        return value, np.linalg.norm(self._factor[0] + (features - self._centre) @ self._factor[1:], axis=1)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predictions for ``X``. Targets with a unit are converted to the one that was fitted."""
        check_is_fitted(self)
        features = Source.of(X, "X")
        targets, weights, _ = _targets(y, sample_weight, features.rows, self._unit)
        return float(super().score(features.twin, targets, weights))


def _warn_of(flags: Mapping[str, str], step_was_inferred: bool) -> None:
    step_is_wrong = flags.get("step_mismatch") == WRONG_STEP
    for name, sentence in flags.items():
        if name in _UNSAID or (step_is_wrong and name in _BLAME_THE_GRID):
            continue
        cure = " With delta=None the step is inferred." if name == "step_mismatch" and not step_was_inferred else ""
        warn(f"{name}: {sentence}{cure}")


def _targets(y: Any, sample_weight: Any, rows: pd.Index | None, fitted_unit: Unit = None) -> tuple[Any, Any, Unit]:
    """The targets and their weights, in the order of X's ``rows``; and the targets' unit."""
    source = in_order("y", Source.of(y, "y", fitted_unit, position=True), rows, by_numbers=False)
    if sample_weight is not None:
        counted = Source.of(sample_weight, "sample_weight")
        sample_weight = in_order("sample_weight", counted, rows if source.rows is None else source.rows).data
    unit = next(iter(source.unit.values())) if isinstance(source.unit, dict) else source.unit
    # Durations become seconds here, and dates are refused.
    if unit is not None or kind_of(source.data) == "M":
        return float_array(source.data, "y"), sample_weight, unit
    return unmasked(source.data, "y"), sample_weight, unit
