"""Bursts of repeated readings, one to a row, as features for a model."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdither._estimators.auto import as_estimator, fitted_attribute
from skdither._estimators.base import LocationEstimator
from skdither._estimators.inputs import from_matrix, remember
from skdither._estimators.posterior import PosteriorMeanEstimator
from skdither._readings import Labels, Quantities, Readings, Source, Unit
from skdither._stored import Stored
from skdither._types import Array


class BurstTransformer(Stored, TransformerMixin, BaseEstimator):
    """Turn each row, a burst of repeated readings of one value, into an estimate of that value.

    ``fit`` learns only what the bursts share: their step, with ``sigma="pooled"`` their noise, and for a posterior mean
    any background. ``transform`` holds that fixed, so a row's result does not depend on the others. Pad short bursts
    with NaN. For several sensors, put one of these for each in a ``ColumnTransformer``.

    Parameters
    ----------
    estimator : estimator, str or None, default=None
        Anything with ``fit`` and ``location_``, or a short name; None is :class:`PosteriorMeanEstimator`. Its settings
        serve every burst. Nested names such as ``estimator__delta`` and ``estimator__n_jobs`` always work.
    with_standard_error : bool, default=False
        Whether to add the estimator's ``standard_error_`` as a second column. It is NaN where it has no limit, as
        for a single reading of unknown noise.

    Attributes
    ----------
    estimator_ : estimator
        What ``transform`` runs on each burst. A pooled ``sigma`` and an inferred ``delta`` have become numbers.

    Examples
    --------
    >>> bursts = [[20, 21, 20, 21], [7, 7, 8, float("nan")]]
    >>> BurstTransformer().fit_transform(bursts).round(1)
    array([[20.5],
           [ 7.4]])
    """

    _unit: Unit = None
    _columns: list[Any] | None = None

    def __init__(self, estimator: Any = None, *, with_standard_error: bool = False) -> None:
        self.estimator = estimator
        self.with_standard_error = with_standard_error

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one first puts the estimator itself in place of a name or None."""
        if any(key.startswith("estimator__") for key in params):
            params["estimator"] = _template(params.get("estimator", self.estimator))
        return super().set_params(**params)

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learn what the rows of ``X``, of shape (n_bursts, n_readings), share. ``y`` is ignored."""
        estimator = self._checked_estimator()
        source, columns = from_matrix(X)
        bursts = _bursts_of(source, columns)
        if isinstance(estimator, LocationEstimator):
            estimator._hold_what_is_shared(bursts)
        remember(self, source)
        self.estimator_ = estimator
        return self

    def transform(self, X: ArrayLike) -> Array:
        """A row for each burst, with its location and perhaps its standard error. An empty burst gets NaN."""
        check_is_fitted(self)
        bursts = _bursts_of(*from_matrix(X, self))
        if isinstance(self.estimator_, LocationEstimator):
            # A copy, since a meta-estimator keeps its fitted branches.
            fields = copy(self.estimator_)._fields_of_each(bursts.readings, self.estimator_._instrument(bursts.labels))
        else:
            fitted = clone(self.estimator_, safe=False)
            fitted.fit(bursts.readings.values.T)
            fields = {name: fitted_attribute(fitted, name, bursts.size) for name in self.get_feature_names_out()}
        features = np.column_stack([fields[name] for name in self.get_feature_names_out()])
        # Models that take NaN refuse an infinity.
        return np.where(np.isinf(features), np.nan, features)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """``"location"``, and then ``"standard_error"`` if it was asked for."""
        check_is_fitted(self)
        if input_features is not None:
            given = np.asarray(input_features, dtype=object)
            if not np.array_equal(getattr(self, "feature_names_in_", given), given):
                raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(given) != self.n_features_in_:
                raise ValueError(f"input_features should have length equal to {self.n_features_in_}; got {len(given)}.")
        return np.array(["location", "standard_error"] if self.with_standard_error else ["location"], dtype=object)

    def _checked_estimator(self) -> Any:
        given = _template(self.estimator)
        if not isinstance(self.with_standard_error, bool | np.bool_):
            raise ValueError(f"with_standard_error must be True or False; got {self.with_standard_error!r}.")
        if isinstance(given, LocationEstimator):
            if self.with_standard_error and not isinstance(given, PosteriorMeanEstimator):
                raise ValueError(
                    f"{type(given).__name__} gives no standard error. "
                    "Use PosteriorMeanEstimator, or leave with_standard_error False."
                )
            for name in ("delta", "sigma"):
                if isinstance(setting := getattr(given, name), dict) or np.ndim(setting):
                    raise ValueError(
                        f"{name} must be one number for all bursts; got {setting!r}. "
                        "For several sensors, use a ColumnTransformer."
                    )
        return clone(given, safe=False)


def _template(given: Any) -> Any:
    return PosteriorMeanEstimator() if given is None else as_estimator("estimator", given)


@dataclass(frozen=True)
class _Bursts(Readings):
    def name(self, column: int) -> str:
        return super().name(column).replace("column", "row", 1)


def _bursts_of(source: Source, columns: Quantities) -> Quantities:
    """A quantity for each row."""
    unit = source.unit
    if isinstance(unit, dict):
        if len(set(unit.values())) > 1:
            raise ValueError(
                "The columns of X differ in unit, but a row is readings of one value. Convert them to one."
            )
        unit = next(iter(unit.values()))
    values, offset = columns.readings.all_floats()
    bursts = _Bursts(values.T + offset, names=source.rows)
    return Quantities(Labels((bursts.n_columns,), unit=unit), [(slice(None), bursts)])
