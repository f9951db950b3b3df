"""Linear regression on quantized targets."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdither._posterior.models.regression import fit_linear_model
from skdither._readings.arguments import check_instrument, check_weights
from skdither._readings.cautions import warn
from skdither._readings.containers import float_array
from skdither._readings.foreign import computed, unwrap
from skdither._readings.labels import Labels
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Readings
from skdither._types import Array


class QuantizedRegressor(RegressorMixin, BaseEstimator):
    """Linear regression for quantized or dithered targets, under the exact likelihood.

    Each target says that X·coef + intercept, plus Gaussian noise, lay within half a step of it. The coefficients
    are their posterior mean, which exists even where maximum likelihood has no answer. With σ from 0.4 steps up it
    is least squares; with less noise it has several times less squared error.

    The fit goes through the checks of :func:`estimate`. Each flag but ``clipped`` becomes a :class:`ReadingsWarning`
    that starts with its name. Outliers and correlation are only reported; the other faults widen ``covariance_`` as
    they would an interval.

    Parameters
    ----------
    delta : float, default=1.0
        The quantizer's step, in the targets' unit.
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
    sigma_ : float
        ``sigma``, or its posterior mean.
    covariance_ : ndarray of shape (n_features, n_features)
        The posterior covariance of ``coef_``.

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
        delta: float = 1.0,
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
            The features, taken to be exact.
        y : array-like of shape (n_samples,)
            Plain readings, or readings with their dither subtracted. None may be missing.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was read. These are counts, so their scale matters.
        """
        if isinstance(self.sigma, str) or not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError("sigma must be a number or None, and fit_intercept must be True or False.")
        targets, unit = unwrap(y, "y")
        targets = _unmasked(targets, "y") if unit is None else float_array(targets, "y")
        instrument = check_instrument(Labels((), unit=unit), self.delta, self.sigma, self.limits, self.rounding)
        # On a copy, so that a refused fit leaves an earlier one whole.
        features, targets = validate_data(type(self)(), _unmasked(X, "X"), targets, dtype=float, y_numeric=True)
        weights = np.broadcast_to(
            1.0 if sample_weight is None else check_weights(sample_weight, len(targets)), len(targets)
        )
        readings = Readings(targets[None], weights[None], names=["y"])
        block, _ = load(readings, instrument, slice(0, 1), Layout.SORTED_AND_SERIES)
        model = fit_linear_model(features, block, bool(self.fit_intercept))
        # Clipped targets are what `limits` was given for.
        for name in (name for name in model.flags if name != "clipped"):
            warn(f"{name}: {model.flags[name]}")
        validate_data(self, X, skip_check_array=True)
        self.coef_, self.intercept_, self.sigma_ = model.coef, model.intercept, model.sigma
        self._centre, self._factor = model.centre, model.factor
        self.covariance_ = model.factor[1:] @ model.factor[1:].T
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The value at each row of ``X``; with ``return_std``, also its standard error, which leaves out the noise."""
        check_is_fitted(self)
        features = validate_data(self, _unmasked(X, "X"), dtype=float, reset=False)
        value, centred = features @ self.coef_ + self.intercept_, features - self._centre
        if not return_std:
            return value
        return value, np.linalg.norm(self._factor[0] + centred @ self._factor[1:], axis=1)


def _unmasked(data: Any, name: str) -> Any:
    """scikit-learn would drop a mask; as NaN it is refused."""
    bare = computed(unwrap(data, name)[0])
    return float_array(bare, name) if np.ma.isMaskedArray(bare) else data
