"""Linear regression on quantized targets."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from skdither._checks import WRONG_STEP
from skdither._estimators.inputs import columns_to_keep, features_of, in_order
from skdither._models import fit_linear_model, rough_residuals
from skdither._readings import (
    Labels,
    Layout,
    Source,
    Unit,
    as_index,
    as_times,
    check_weights,
    computed,
    float_array,
    for_pandas,
    is_data_array,
    kind_of,
    load,
    take_in,
    unwrap,
    warn,
)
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
        given = _Features.of(X)
        targets, weights, unit = _targets(y, sample_weight, given.rows)
        # On a copy, so that a refused fit leaves an earlier one whole.
        features, targets = validate_data(type(self)(), given.numbers, targets, dtype=float, y_numeric=True)
        weights = np.broadcast_to(1.0 if weights is None else check_weights(weights, len(targets)), len(targets))
        y_alone = take_in(pd.Series(targets, name="y", copy=False), counts=weights)
        quantities = replace(y_alone, labels=Labels((), unit=unit))
        settings = {name: getattr(self, name) for name in ("delta", "sigma", "limits", "rounding")}
        rough_fit = partial(rough_residuals, features, targets, weights, bool(self.fit_intercept))
        instrument = describe_instrument(quantities, partial(steps_of_targets, rough_fit), None, **settings)
        block, _ = load(quantities.readings, instrument, slice(0, 1), Layout.SORTED_AND_SERIES)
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
            features = validate_data(self, _unmasked(unwrap(X, "X")[0], "X"), dtype=float, reset=False)
        else:
            given = _Features.of(X, self._feature_units, self._columns)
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
        return float(super().score(features.container, targets, weights))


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
    return _unmasked(source.data, "y"), sample_weight, unit


# ``X`` as numbers, which mean the same at ``predict`` as they did at ``fit``.

_EPOCH = np.datetime64(0, "s")


@dataclass(frozen=True)
class _Features:
    """Columns are known by their place."""

    numbers: Any
    """A DataFrame or an array, with dates in seconds since 1970 and durations in seconds."""
    rows: pd.Index | None
    units: dict[int, str]
    """Of each column that has one."""
    time_kinds: dict[int, str]
    """NumPy's letter for each column of dates (M) or durations (m)."""
    zones: dict[int, str | None]
    """For each column of dates, its time zone or None."""

    @classmethod
    def of(cls, X: Any, fitted_units: dict[int, str] | None = None, fitted_columns: list[Any] | None = None) -> Self:
        """Each column that has a unit is converted to the one that it was fitted in."""
        source = features_of(X, fitted_columns=fitted_columns)
        data = _unmasked(source.data, "X")
        table = _as_table(data, has_unit=source.unit is not None)
        if table is None:
            return cls(data, source.rows, {}, {}, {})

        columns, units, time_kinds, zones = [], {}, {}, {}
        for place, (label, column) in enumerate(table.items()):
            unit = source.unit.get(label) if isinstance(source.unit, dict) else source.unit
            stamps = _times_in(column)
            if stamps is not None:
                time_kinds[place] = stamps.dtype.kind
                column = pd.Series(_seconds(stamps), column.index)
            if isinstance(stamps, pd.DatetimeIndex):
                zones[place] = _zone_of(stamps)
            elif unit is not None:
                units[place] = (fitted_units or {}).get(place, unit)
                column = _converted(source, label, column, unit, units[place])
            columns.append(column)
        numbers = pd.concat(columns, axis=1).set_axis(table.columns, axis=1)
        return cls(
            numbers if isinstance(data, pd.DataFrame) else numbers.to_numpy(), source.rows, units, time_kinds, zones
        )

    def check_times(self, time_kinds: dict[int, str], units: dict[int, str], zones: dict[int, str | None]) -> None:
        """Against those that were fitted. A duration may stand for a quantity of time, and the other way round."""
        for place in self.time_kinds.keys() | time_kinds.keys():
            was_converted = place in self.units and place in units
            if self.time_kinds.get(place) != time_kinds.get(place) and not was_converted:
                raise ValueError("X must have dates and durations in the same columns as when it was fitted.")
        for place, fitted_zone in zones.items():
            _check_zone(place, self.zones[place], fitted_zone)


def _check_zone(place: int, zone: str | None, fitted_zone: str | None) -> None:
    """Dates without a zone count as UTC, so beside any other zone they may mean another moment than was meant."""
    if zone is None and fitted_zone not in (None, "UTC"):
        raise ValueError(
            f"The dates in column {place} of X have no time zone, but those that were fitted are in {fitted_zone}. "
            "Say which they are in, with tz_localize."
        )
    if fitted_zone is None and zone not in (None, "UTC"):
        warnings.warn(
            f"The dates in column {place} of X are in {zone}, but those that were fitted had no time zone, and count "
            "as UTC. If they were local times, drop the zone here too, with tz_localize(None).",
            DataConversionWarning,
            stacklevel=4,
        )


def _unmasked(data: Any, name: str) -> Any:
    """In memory. scikit-learn would drop a mask; as NaN it is refused."""
    data = computed(data)
    return float_array(data, name) if np.ma.isMaskedArray(data) else data


def _as_table(data: Any, has_unit: bool) -> pd.DataFrame | None:
    """None if it holds bare numbers only, or is something for scikit-learn to refuse."""
    if isinstance(data, pd.DataFrame):
        are_numbers = all(dtype.kind in "biuf" for dtype in data.dtypes)
        return None if are_numbers and not has_unit else data
    if not isinstance(data, np.ndarray | list | tuple) and not is_data_array(data):
        return None
    array = np.asarray(data)
    return pd.DataFrame(for_pandas(array)) if array.ndim == 2 and (has_unit or array.dtype.kind in "mMO") else None


def _times_in(column: pd.Series) -> pd.Index | None:
    stamps = None if column.dtype.kind in "biuf" else as_times(as_index(column))
    if stamps is not None and stamps.hasnans:
        raise ValueError(f"Column {column.name!r} of X has a missing time (NaT). Leave those rows out.")
    return stamps


def _seconds(stamps: pd.Index) -> Array:
    if isinstance(stamps, pd.DatetimeIndex):
        stamps = (stamps.tz_convert(None) if stamps.tz else stamps) - _EPOCH
    return np.asarray(stamps.to_numpy() / np.timedelta64(1, "s"))


def _zone_of(dates: pd.DatetimeIndex) -> str | None:
    if dates.tz is None:
        return None
    is_utc = dates.tz.utcoffset(None) == pd.Timedelta(0)
    return "UTC" if is_utc else str(dates.tz)


def _converted(source: Source, label: Any, column: pd.Series, unit: str, fitted_unit: str) -> pd.Series:
    """``column`` is in ``unit``. The caller's own container still knows how to convert it."""
    if unit == fitted_unit:
        return column
    name = f"Column {label!r} of X"
    if isinstance(source.container, dict | pd.DataFrame):
        values = Source.of(source.container[label], name, fitted_unit, position=True).data
    else:
        whole = Source.of(source.container, name, fitted_unit, position=True).data
        values = whole.to_pandas()[label] if is_data_array(whole) else float_array(whole, name)[:, label]
    return pd.Series(float_array(values, name), column.index)
