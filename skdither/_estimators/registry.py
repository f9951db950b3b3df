"""Every location estimator by its short name. ``compare`` and the shared tests run over this list."""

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
