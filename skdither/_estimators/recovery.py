"""A scorer that judges a whole Pipeline by how near it comes to the value."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from skdither._estimators.inputs import columns_to_keep, fitted_labels, from_matrix
from skdither._estimators.posterior import PosteriorMeanEstimator
from skdither._estimators.quantizer import DitheredQuantizer
from skdither._readings import (
    Labels,
    Source,
    Unit,
    as_pandas_or_numpy,
    is_numbered,
    numeric_array,
    order_of,
    unit_of,
    warn,
)
from skdither._types import Array


def recovery_score(estimator: Any, X: ArrayLike, y: ArrayLike | None = None) -> float:
    """Minus the mean squared distance of ``location_`` from the truth; pass it as ``scoring=``.

    Use it where the truth is known, as in a simulation. It then tells close candidates apart better than the
    estimators' own ``score``, which has only the held-out readings to go by.

    Parameters
    ----------
    estimator : fitted location estimator, or a Pipeline that ends in one
    X : array-like of shape (n_samples, n_features)
        Held-out input, not quantized. Without ``y``, the truth is the mean of each column after the Pipeline's
        steps, with every ``DitheredQuantizer`` bypassed, also within a ``ColumnTransformer`` or ``FeatureUnion``.
    y : array-like of shape (n_samples, n_features) or (n_features,), optional
        The true values, as a row for each row of ``X``. Labelled columns are matched by name, and others are in the
        order of ``location_``. Values with a unit are converted to the readings'. If the estimator has a ``period``,
        each distance is taken the short way round.

    Examples
    --------
    >>> from skdither import MeanEstimator
    >>> recovery_score(MeanEstimator().fit([[1.0], [2.0]]), [[1.0], [1.0]])
    -0.25
    """
    *steps, final = flatten(estimator)
    if not hasattr(final, "location_"):
        raise ValueError(
            f"recovery_score needs a fitted estimator with location_, or a Pipeline that ends in one; got {final!r}."
        )
    n_estimates = np.size(final.location_)
    steps, quantizers = _bypassed(steps)
    if y is None:
        name = "X"
        for step in steps:
            X = step.transform(X)
        _, truth = from_matrix(X, unit=getattr(final, "_unit", None))
        order = _order_of_columns(name, truth.labels, final, [], None)
    else:
        name = "y"
        inputs = as_pandas_or_numpy(X)
        units = [getattr(each, "_unit", None) for each in [final, *quantizers]] + [unit_of(inputs)]
        _, truth = from_matrix(_as_table(y, next(filter(None, units), None), n_estimates))
        order = _order_of_columns(name, truth.labels, final, steps, columns_to_keep(inputs))

    values, offset = truth.readings.all_floats()
    if order is not None:
        values, offset = values[order], offset[order]
    if len(values) != n_estimates:
        raise ValueError(f"{name} needs a column for each of {n_estimates} estimates; got {len(values)}.")
    errors = np.ma.masked_invalid(values - (np.asarray(final.location_) - offset)[:, None])
    if not errors.count():
        raise ValueError("There is no true value for any column that has an estimate.")
    if isinstance(final, PosteriorMeanEstimator) and final.period is not None:
        period = final._instrument(fitted_labels(final)).period[..., None]
        errors -= period * np.rint(errors / period)
    return -float(np.mean((errors.mean(axis=1) if y is None else errors) ** 2))


# A stored search names its scorer, which must not depend on this module's place.
recovery_score.__module__ = "skdither"


def _bypassed(steps: list[Any]) -> tuple[list[Any], list[DitheredQuantizer]]:
    """A copy of the steps whose quantizers pass the signal unchanged; and those quantizers."""
    # Copying visits every object, however it is nested, and lists the copies.
    copies: dict[int, Any] = {}
    steps = deepcopy(steps, copies)
    quantizers = [each for each in copies.values() if isinstance(each, DitheredQuantizer)]
    for quantizer in quantizers:
        quantizer._bypassed = True
    return steps, quantizers


def _as_table(y: Any, unit: Unit, n_estimates: int) -> Any:
    """A sequence is one true value for each estimate, or if there is one estimate, for each row."""
    source = Source.of(y, "y", unit, position=True)
    has_labels = any(index is not None for index in source.indexes[-1:])
    data = source.as_table().data if has_labels else numeric_array(source.data, "y")
    if data.ndim > 1:
        return data
    if isinstance(data, pd.Series):
        return data.to_frame() if n_estimates == 1 else data.to_frame().T
    return data.reshape((-1, 1) if n_estimates == 1 else (1, -1))


def _order_of_columns(name: str, truth: Labels, final: Any, steps: list[Any], inputs: list[Any] | None) -> Array | None:
    """The truth's column for each estimate, or None to go by position. ``inputs`` are X's labels, if not text."""
    if not truth.axes:
        return None
    labels = truth.flat
    if labels.inferred_type == "string":
        return _by_name(name, labels, _names_in(final, steps, ()))
    if getattr(final, "_columns", None) is not None:
        return order_of(name, labels, pd.Index(final._columns), "column")
    if inputs is None or (is_numbered(labels) and (labels.tolist() == inputs or not set(inputs) <= set(labels))):
        return None
    # scikit-learn follows such columns through its steps as x0, x1 and so on.
    imputed = {label: f"x{place}" for place, label in enumerate(inputs)}
    renamed = pd.Index([imputed.get(label, repr(label)) for label in labels])
    return _by_name(name, renamed, _names_in(final, steps, list(imputed.values())))


def _names_in(final: Any, steps: list[Any], names: Any) -> Any:
    """The names of the columns that reach the final estimator. They start as ``names``, unless a step knows them."""
    for step in () if hasattr(final, "feature_names_in_") else steps:
        names = getattr(step, "feature_names_in_", names)
        # A step that has no way to name its output is taken to keep its columns in order.
        if len(names) and hasattr(step, "get_feature_names_out"):
            try:
                names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                warn(
                    f"{type(step).__name__} cannot name its columns, so y is used by position. "
                    "Keep the labels with set_output(transform='pandas'), or pass an array in the estimates' order."
                )
                return ()
    return getattr(final, "feature_names_in_", names)


def _by_name(name: str, labels: pd.Index, names: Any) -> Array | None:
    def as_labelled(column: str) -> str:
        # A ColumnTransformer or FeatureUnion puts "step__" before a column's name.
        while column not in labels and "__" in column:
            column = column.partition("__")[2]
        return column

    return order_of(name, labels, pd.Index(map(as_labelled, names)), "column") if len(names) else None


def flatten(estimator: Any) -> list[Any]:
    """The steps of a Pipeline, however nested, or of a search's best one."""
    if isinstance(estimator, Pipeline):
        return [each for _, step in estimator.steps if step not in (None, "passthrough") for each in flatten(step)]
    return flatten(estimator.best_estimator_) if hasattr(estimator, "best_estimator_") else [estimator]
