"""A scorer that judges a whole Pipeline by how near it comes to the value."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from skdither._estimators.quantizer import DitheredQuantizer
from skdither._readings.containers import from_matrix


def recovery_score(estimator: Any, X: ArrayLike, y: ArrayLike | None = None) -> float:
    """Minus the mean squared distance of ``location_`` from the truth; pass it as ``scoring=``.

    Use it to compare dithers, steps or anything else that changes the readings, whose likelihoods (the estimators'
    own ``score``) cannot be compared.

    Parameters
    ----------
    estimator : fitted location estimator, or a Pipeline that ends in one
    X : array-like of shape (n_samples, n_features)
        Held-out input. Without ``y``, the truth is the mean of each column once every step of a Pipeline but the
        quantizers has transformed it, so it should not be quantized itself.
    y : array-like of shape (n_samples, n_features) or (n_features,), optional
        The true values, as a row for each row of ``X``. Labelled columns are matched by name.

    Examples
    --------
    >>> from skdither import MeanEstimator
    >>> recovery_score(MeanEstimator().fit([[1.0], [2.0]]), [[1.0], [1.0]])
    -0.25
    """
    steps = _flatten(estimator)
    if not hasattr(final := steps.pop(), "location_"):
        raise ValueError(
            f"recovery_score needs a fitted estimator with location_, or a Pipeline that ends in one; got {final!r}."
        )
    if y is None:
        for step in steps:
            X = X if isinstance(step, DitheredQuantizer) else step.transform(X)
    elif np.ndim(y) == 1:
        one_column = np.size(final.location_) == 1
        y = (
            y.to_frame().T
            if hasattr(y, "to_frame") and not one_column
            else np.reshape(y, (-1, 1) if one_column else (1, -1))
        )
    truth = from_matrix(X if y is None else y, getattr(final, "_unit", None))
    values, offset = truth.readings.floats(slice(0, truth.readings.n_columns))
    if len(values) != np.size(final.location_):
        name = "X" if y is None else "y"
        raise ValueError(f"{name} needs a column for each of {np.size(final.location_)} estimates; got {len(values)}.")
    names = next((step.feature_names_in_ for step in [final, *steps[:1]] if hasattr(step, "feature_names_in_")), None)
    if truth.labels.axes and names is not None and set(names) == set(truth.labels.flat):
        order = truth.labels.flat.get_indexer(names)
        values, offset = values[order], offset[order]
    errors = np.ma.masked_invalid(values - (np.asarray(final.location_) - offset)[:, None])
    if not errors.count():
        raise ValueError("There is no true value for any column that has an estimate.")
    return -float(np.mean((errors.mean(axis=1) if y is None else errors) ** 2))


def _flatten(estimator: Any) -> list[Any]:
    if isinstance(estimator, Pipeline):
        return [each for _, step in estimator.steps if step not in (None, "passthrough") for each in _flatten(step)]
    return _flatten(estimator.best_estimator_) if hasattr(estimator, "best_estimator_") else [estimator]
