"""One σ for a frame. All readings are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import skdither as sd
from tests.oracle import assert_pooled, log_probability, simulate
from tests.seeds import generator, typical


@pytest.mark.parametrize(("n", "ratio", "n_columns"), [(100, 0.25, 30), (100, 0.15, 600), (4, 3, 5000)])
def test_against_a_dense_grid(n, ratio, n_columns):
    X = simulate(n, ratio, n_columns, dithered=False)[1]
    found = sd.estimate(X, delta=1, sigma="pooled", outliers=0).sigma
    X, found = X[:, found == np.median(found)], np.median(found)
    levels = np.arange(X.min(), X.max() + 1)
    counts = (X[..., None] == levels).sum(axis=0)
    distances = levels[:, None] - np.linspace(levels[0] - ratio, levels[-1] + ratio, 201 if ratio > 1 else 601)
    ratios = found * np.geomspace(0.8, 1.25, 31 if ratio > 1 else 41) ** (0.2 if ratio > 1 else 1)
    evidence = [logsumexp(counts @ log_probability(distances, each), axis=1).sum() for each in ratios]
    assert found == pytest.approx(softmax(evidence) @ ratios, rel=0.01)


def test_quantities_with_different_steps_share_sigma_in_their_unit():
    mixed = np.hstack([simulate(100, 0.3, 50)[1], 3 * simulate(100, 0.1, 50, seed=1)[1]])
    assert_pooled(sd.estimate(mixed, delta=[1] * 50 + [3] * 50, sigma="pooled"), 0.3, rtol=0.07)


def test_every_column_counts_even_if_the_sample_misses_the_telling_ones():
    X = np.zeros((50, 3000))
    X[:, 1:40:4] = np.round(simulate(50, 0.2, 10)[1] + 0.5)
    found = [sd.estimate(np.roll(X, shift, axis=1), delta=1, sigma="pooled").sigma[0] for shift in (0, 1234)]
    assert found[0] == pytest.approx(found[1], rel=0.05)


def test_a_few_gross_outliers_among_short_columns_do_not_raise_sigma():
    X = simulate(4, 28, 1000)[1]
    X[0, :5] += 3000
    assert np.median(sd.estimate(X, delta=1, sigma="pooled").sigma) == pytest.approx(28, rel=0.06)


def test_a_noisier_quantity_is_flagged_and_gets_a_wider_interval():
    X = np.round(typical(generator(0), 50, np.r_[4, np.ones(99)], (100, 100)))
    result = sd.estimate(X, sigma="pooled", delta=1)
    assert "pooled sigma" in result.flags[0]["step_mismatch"]
    assert result.standard_error[0] > 2 * np.median(result.standard_error)


@pytest.mark.parametrize(("ratio", "dithered"), [(0.25, False), (0.1, True), (2, False)])
@pytest.mark.parametrize("factor", [4, 300])
def test_noisier_quantities_keep_their_own_answer_and_have_no_pull(ratio, dithered, factor):
    sound = simulate(200, ratio, 90, dithered=dithered)[1]
    odd = simulate(200, factor * ratio, 10, dithered=dithered, seed=1)[1]
    together = sd.estimate(np.hstack([odd, sound]), delta=1, sigma="pooled")
    alone = sd.estimate(odd, delta=1)
    assert all("keeps its own" in flags["step_mismatch"] for flags in together.flags[:10])
    for name in ("location", "low", "high", "sigma", "sigma_low", "sigma_high"):
        assert_allclose(getattr(together, name)[:10], getattr(alone, name), atol=0.1 * alone.standard_error.min())
    without = sd.estimate(sound, delta=1, sigma="pooled")
    assert np.median(together.sigma) == pytest.approx(np.median(without.sigma), rel=0.01)


def test_the_few_short_columns_that_show_any_noise_stay_in_the_pool():
    result = sd.estimate(simulate(10, 0.02, 4000)[1], delta=1, sigma="pooled")
    assert_pooled(result, 0.02, rtol=0.25)


def test_a_dead_channel_does_not_lower_the_pool():
    X = np.round(typical(generator(0), 50.3, 2, (100, 5)))
    X[:, 0] = 7
    result = sd.estimate(X, delta=1, sigma="pooled")
    assert "keeps its own" in result.flags[0]["step_mismatch"]
    assert_allclose(result.sigma[1:], 2, rtol=0.05)


@pytest.mark.parametrize("dithered", [False, True])
@pytest.mark.parametrize("sizes", [(-2, -1, 1, 2), (-1, 1), (1, 2, 3, 4)])
def test_glitches_do_not_raise_sigma(sizes, dithered):
    truth, X = simulate(125, 0.06, 600, dithered=dithered)
    rng = generator(1)
    result = sd.estimate(X + (rng.random(X.shape) < 0.005) * rng.choice(sizes, X.shape), delta=1, sigma="pooled")
    assert np.median(result.sigma) == pytest.approx(0.06, rel=0.35)
    assert np.mean((result.low <= truth) & (truth <= result.high)) > 0.88


def test_noise_about_the_middle_of_a_step_is_no_glitch():
    X = np.round(generator(0).normal(0, 0.2, (125, 400)))
    assert np.median(sd.estimate(X, delta=1, sigma="pooled").sigma) == pytest.approx(0.2, rel=0.12)


def test_where_no_sigma_fits_each_has_its_own():
    rng = generator(0)
    table = pd.DataFrame({"part": np.repeat(range(10), 9), "repeat": np.tile([1, 2, 3], 30)})
    table["mm"] = np.round(rng.normal(rng.normal(10, 0.03, 10)[table["part"]], 0.004), 2)
    pooled, own = (sd.estimate(table, by="part", sigma=sigma) for sigma in ("pooled", None))
    assert all("No one pooled sigma" in flags["step_mismatch"] for flags in np.ravel(pooled.flags))
    pd.testing.assert_frame_equal(*(each.to_frame().drop(columns="flags") for each in (pooled, own)))


def test_the_papers_estimators_and_bursts_say_what_is_not_pooled():
    X = np.hstack([simulate(100, 0.05, 9)[1], simulate(100, 3, 9, seed=1)[1]])
    with pytest.warns(sd.ReadingsWarning, match="keeps its own"):
        fitted = sd.DitheredMLEstimator(sigma="pooled", delta=1).fit(X[:, :10])
    assert (np.median(fitted.sigma_), fitted.sigma_[9]) == pytest.approx((0.05, 3), rel=0.35)
    with pytest.warns(sd.ReadingsWarning, match="No one pooled sigma"):
        bursts = sd.BurstTransformer(sd.PosteriorMeanEstimator(sigma="pooled", delta=1)).fit(X.T)
    assert bursts.estimator_.sigma is None
