"""Let a grid search choose the estimator for a table of simulated channels."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skdither as sd

rng = np.random.default_rng(0)
truth = pd.Series(rng.uniform(0, 100, 200)).add_prefix("channel_")
signals = pd.DataFrame(rng.normal(truth, 0.1, (125, len(truth))), columns=truth.index)

pipeline = Pipeline([("converter", sd.DitheredQuantizer(random_state=0)), ("estimator", sd.MeanEstimator())])
candidates = [sd.MeanEstimator(sigma=0.1), sd.MidrangeEstimator(sigma=0.1), sd.AlphaTrimmedEstimator(sigma=0.1)]
search = GridSearchCV(pipeline.set_output(transform="pandas"), {"estimator": candidates}).fit(signals)
print(pd.DataFrame(search.cv_results_)[["param_estimator", "mean_test_score"]])

best = search.best_estimator_["estimator"]
table = pd.DataFrame({"estimate": best.location_}, index=best.feature_names_in_).assign(truth=truth)
print(table.head())
