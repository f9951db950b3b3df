"""One σ for a frame. All readings are simulated."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import skdither as sd
from tests.oracle import log_probability, simulate
from tests.seeds import generator, typical


@pytest.mark.parametrize(("n", "ratio", "n_columns"), [(100, 0.25, 30), (100, 0.15, 600), (4, 3, 5000)])
def test_against_a_dense_grid(n, ratio, n_columns):
    X = simulate(n, ratio, n_columns, dithered=False)[1]
    found = sd.estimate(X, delta=1, sigma="pooled", outliers=0).sigma[0]
    levels = np.arange(X.min(), X.max() + 1)
    counts = (X[..., None] == levels).sum(axis=0)
    distances = levels[:, None] - np.linspace(levels[0] - ratio, levels[-1] + ratio, 201 if ratio > 1 else 601)
    ratios = found * np.geomspace(0.8, 1.25, 31 if ratio > 1 else 41) ** (0.2 if ratio > 1 else 1)
    evidence = [logsumexp(counts @ log_probability(distances, each), axis=1).sum() for each in ratios]
    assert found == pytest.approx(softmax(evidence) @ ratios, rel=0.01)


def test_quantities_with_different_steps_share_sigma_in_their_unit():
    mixed = np.hstack([simulate(100, 0.3, 50)[1], 3 * simulate(100, 0.1, 50, seed=1)[1]])
    assert sd.estimate(mixed, delta=[1] * 50 + [3] * 50, sigma="pooled").sigma == pytest.approx(0.3, rel=0.07)


def test_every_column_counts_even_if_the_sample_misses_the_telling_ones():
    X = np.zeros((50, 3000))
    X[:, 1:40:4] = np.round(simulate(50, 0.2, 10)[1] + 0.5)
    found = [sd.estimate(np.roll(X, shift, axis=1), delta=1, sigma="pooled").sigma[0] for shift in (0, 1234)]
    assert found[0] == pytest.approx(found[1], rel=0.05)


def test_a_few_gross_outliers_among_short_columns_do_not_raise_sigma():
    X = simulate(4, 28, 1000)[1]
    X[0, :5] += 3000
    assert sd.estimate(X, delta=1, sigma="pooled").sigma[0] == pytest.approx(28, rel=0.06)


def test_a_noisier_quantity_is_flagged_and_gets_a_wider_interval():
    X = np.round(typical(generator(0), 50, np.r_[4, np.ones(99)], (100, 100)))
    result = sd.estimate(X, sigma="pooled", delta=1)
    assert "pooled sigma" in result.flags[0]["step_mismatch"]
    assert result.standard_error[0] > 2 * np.median(result.standard_error)
