"""Every location estimator, by the short name that ``compare`` knows it by."""

import skdither as sd

ESTIMATORS = {
    "mean": sd.MeanEstimator,
    "midrange": sd.MidrangeEstimator,
    "alpha": sd.AlphaTrimmedEstimator,
    "nearly_best": sd.NearlyBestEstimator,
    "nonlinear": sd.NonlinearEstimator,
    "ggml": sd.GGMLEstimator,
    "dml": sd.DitheredMLEstimator,
    "q": sd.QuantizedMeanEstimator,
    "qml": sd.QuantizedMLEstimator,
    "auto": sd.AutoDitherEstimator,
    "posterior_mean": sd.PosteriorMeanEstimator,
}
