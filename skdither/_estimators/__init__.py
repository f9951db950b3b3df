"""The scikit-learn classes, their scores, and their warnings about readings that do not suit them."""

from skdither._estimators.auto import (
    ESTIMATORS,
    MADE_FOR_PLAIN,
    AutoDitherEstimator,
    as_estimator,
    fitted_attribute,
    tell,
)
from skdither._estimators.bursts import BurstTransformer
from skdither._estimators.inputs import fitted_labels
from skdither._estimators.paper import (
    AlphaTrimmedEstimator,
    DitheredMLEstimator,
    GGMLEstimator,
    MeanEstimator,
    MidrangeEstimator,
    NearlyBestEstimator,
    NonlinearEstimator,
    QuantizedMeanEstimator,
    QuantizedMLEstimator,
)
from skdither._estimators.posterior import PosteriorMeanEstimator
from skdither._estimators.quantizer import USUAL_DITHER, DitheredQuantizer
from skdither._estimators.recovery import flatten, recovery_score
from skdither._estimators.regressor import QuantizedRegressor
