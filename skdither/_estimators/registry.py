"""Every location estimator by its short name. ``compare`` runs over this list."""

from typing import Any

import numpy as np

from skdither._estimators.auto import AutoDitherEstimator
from skdither._estimators.base import LocationEstimator
from skdither._estimators.conventional import MeanEstimator, MidrangeEstimator, QuantizedMeanEstimator
from skdither._estimators.generalized import (
    AlphaTrimmedEstimator,
    GGMLEstimator,
    NearlyBestEstimator,
    NonlinearEstimator,
)
from skdither._estimators.likelihood import DitheredMLEstimator, QuantizedMLEstimator
from skdither._estimators.posterior import PosteriorMeanEstimator
from skdither._types import Array
from skdither.theory._arguments import one_of

ESTIMATORS: dict[str, type[LocationEstimator]] = {
    "mean": MeanEstimator,
    "midrange": MidrangeEstimator,
    "alpha": AlphaTrimmedEstimator,
    "nearly_best": NearlyBestEstimator,
    "nonlinear": NonlinearEstimator,
    "ggml": GGMLEstimator,
    "dml": DitheredMLEstimator,
    "q": QuantizedMeanEstimator,
    "qml": QuantizedMLEstimator,
    "auto": AutoDitherEstimator,
    "posterior_mean": PosteriorMeanEstimator,
}

MADE_FOR_PLAIN = tuple(each for each in ESTIMATORS.values() if each._plain_only is not None)


def as_estimator(name: str, given: Any) -> Any:
    """The argument of that ``name``: an estimator as it is, or a new one for a short name."""
    if isinstance(given, str):
        one_of(f"A short name in {name}", given, tuple(ESTIMATORS))
        return ESTIMATORS[given]()
    if isinstance(given, type) or not hasattr(given, "fit"):
        raise ValueError(f"{name} takes a short name, or an instance with fit and location_; got {given!r}.")
    return given


def fitted_attribute(estimator: Any, name: str, n_columns: int) -> Array:
    """Of an estimator that may be another's, and so may not keep to our conventions."""
    found = np.asarray(getattr(estimator, f"{name}_", 0), dtype=float)
    if found.shape != (n_columns,):
        raise ValueError(f"{type(estimator).__name__}.fit(X) must set {name}_, with one value per column of X.")
    return found
