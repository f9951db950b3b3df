"""One σ for a frame: where it is too large to search whole, and where some quantities do not share it."""

import numpy as np
import pytest

import skdither as sd
from skdither._posterior.models.constant import pooling
from tests.oracle import fits_rate, simulate
from tests.seeds import generator


@pytest.mark.parametrize(
    ("n", "ratio", "dithered", "seed"),
    [(125, 0.04, True, 0), (4, 3, True, 0), (40, 0.01, True, 0), *((100, 0.15, False, seed) for seed in range(4))],
)
def test_refining_a_sample_gives_what_searching_all_does(n, ratio, dithered, seed, monkeypatch):
    X = simulate(n, ratio, 60_000 // n, dithered=dithered, seed=seed)[1]
    refined = sd.estimate(X, delta=1, sigma="pooled")
    monkeypatch.setattr(pooling, "_FIRST_READINGS", 10**9)
    searched = sd.estimate(X, delta=1, sigma="pooled")
    assert refined.sigma[0] == pytest.approx(searched.sigma[0], rel=0.01)
    assert np.abs((refined.location - searched.location) / searched.standard_error).max() < 0.05


def test_every_column_counts_even_if_the_sample_misses_the_telling_ones():
    X = np.zeros((50, 3000))
    X[:, 1:40:4] = np.round(simulate(50, 0.2, 10)[1] + 0.5)
    found = [sd.estimate(np.roll(X, shift, axis=1), delta=1, sigma="pooled").sigma[0] for shift in (0, 1234)]
    assert found[0] == pytest.approx(found[1], rel=0.05)


def test_a_few_gross_outliers_among_short_columns_do_not_raise_sigma():
    X = simulate(4, 28, 1000)[1]
    X[0, :5] += 3000
    assert sd.estimate(X, delta=1, sigma="pooled").sigma[0] == pytest.approx(28, rel=0.05)


@pytest.mark.parametrize(("n", "n_noisier", "ratio"), [(12, 80, 1), (40, 4, 1), (200, 2, 0.2)])
def test_a_noisier_quantity_is_flagged_and_gets_a_wider_interval(n, n_noisier, ratio):
    rng = generator(0)
    truth, noisier = 50 + rng.random(400), np.arange(400) < n_noisier
    result = sd.estimate(
        np.round(rng.normal(truth, np.where(noisier, 3, 1) * ratio, (n, 400))), sigma="pooled", delta=1
    )
    flagged = np.array(["pooled sigma" in flags.get("step_mismatch", "") for flags in result.flags])
    assert flagged[noisier].mean() > 0.6
    assert fits_rate(flagged[~noisier], 0.01)
    assert fits_rate(((truth < result.low) | (truth > result.high))[flagged & noisier], 0.05)


@pytest.mark.parametrize(("n", "ratio"), [(3, 1), (8, 5), (100, 0.2), (100, 1)])
@pytest.mark.parametrize("dithered", [False, True])
def test_quantities_with_one_noise_seldom_contradict_their_pool(n, ratio, dithered):
    result = sd.estimate(simulate(n, ratio, 1000, dithered=dithered)[1], sigma="pooled", delta=1)
    assert fits_rate(["step_mismatch" in flags for flags in result.flags], 0.005)
