"""A grid search finds the paper's three regimes in simulated readings. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skdither as sd

rng = np.random.default_rng(0)
pipeline = Pipeline([("converter", sd.DitheredQuantizer(random_state=0)), ("estimator", sd.AlphaTrimmedEstimator())])
alphas = [0, 0.05, 0.15, 0.4, 1]

rows = []
for sigma in (0.001, 0.003, 0.015, 0.04, 0.1, 0.4, 1):
    signals = rng.normal(rng.uniform(0, 100, 500), sigma, (125, 500))
    search = GridSearchCV(pipeline, {"estimator__alpha": alphas}, refit=False).fit(signals)
    found = search.best_params_["estimator__alpha"]
    rows.append((sigma, sd.theory.regime(sigma, 100), 2 / sd.theory.gg_shape(sigma), found))
table = pd.DataFrame(rows, columns=["sigma", "regime", "paper's alpha", "best alpha"])
print(table.round(3).to_string(index=False))

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ratios = np.geomspace(7e-4, 1.4, 200)
ax.semilogx(ratios, 2 / sd.theory.gg_shape(ratios), color="0.5", label="the paper's α")
ax.plot(table["sigma"], table["best alpha"], "o", label="the search's choice")
for name, boundary in (("ξ1", sd.theory.xi1(100)), ("ξ2", sd.theory.xi2(100))):
    ax.axvline(boundary, color="0.7", linestyle=":")
    ax.annotate(f" {name}", (boundary, 0.5))
ax.set(xlabel="σ/Δ", ylabel="α: 0 is the midrange, 1 the mean", title="Simulated: 500 channels of 125 readings")
ax.legend(loc="upper left")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
