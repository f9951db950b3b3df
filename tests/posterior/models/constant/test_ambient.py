"""A few photons a pixel: the background, and σ, that a frame shares."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skdither as sd
from tests import noises, oracle
from tests.oracle import coverage, fits_rate, misses, mse, photons, simulate
from tests.seeds import generator

pytestmark = pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
SIGMAS = [28, "pooled"]


def says(result, words):
    return np.array([words in flags.get("outliers", "") for flags in result.flags])


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize(
    ("n", "share", "most_far"), [(4, 0.1, 0.007), (8, 0.5, 0.06), (15, 0.6, 0.02), (60, 0.85, 0.02)]
)
def test_photons_that_agree_outvote_the_background(n, share, most_far, sigma):
    depth, X = photons(n, share, 12_000 // n)
    result = sd.estimate(X, sigma=sigma)
    assert fits_rate(np.abs(result.location - depth) > 100, most_far)
    assert fits_rate(misses(result, depth), 0.06)
    assert_allclose(result.sigma, 28, rtol=0.1)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_a_poisson_number_of_photons_as_a_stack_and_as_a_long_table(sigma):
    depth, X = photons(1.5, 0.2, 6000, mean=True)
    count, stack = (~np.isnan(X)).sum(axis=0), sd.estimate(X, sigma=sigma)
    ours, median = stack.location[count >= 3], np.nanmedian(X[:, count >= 3], axis=0)
    assert np.mean(np.abs(ours - depth[count >= 3]) > 100) < np.mean(np.abs(median - depth[count >= 3]) > 100)
    assert fits_rate(misses(stack, depth)[count > 0], 0.05)
    rows, pixels = np.nonzero(~np.isnan(X))
    table = sd.estimate(pd.DataFrame({"pixel": pixels, "time": X[rows, pixels]}), by="pixel", sigma=sigma)
    assert_allclose(table.sigma, 28, rtol=0.1)
    for name in ("location", "low", "high"):
        assert_allclose(getattr(table, name), getattr(stack, name)[count > 0], atol=1e-4)


@pytest.mark.parametrize("step", [1, 700])
@pytest.mark.parametrize(("n", "share"), [(2, 0.1), (4, 0.1), (8, 0.5)])
def test_against_a_dense_grid_with_all_known(n, share, step):
    depth, X = photons(n, share, 3000, step=step)
    location = np.array([oracle.on_background(y, share, step)[0] for y in X.T[:1500]])
    for sigma in SIGMAS:
        result = sd.estimate(X, delta=step, sigma=sigma)
        assert mse(result.location[:1500], depth[:1500]) < 1.3 * mse(location, depth[:1500])
        assert fits_rate(misses(result, depth), 0.07)


def test_separate_peaks_give_the_heaviest_an_interval_over_both_and_a_flag():
    X = photons(4, 0.1, 500)[1]
    X[:, :3] = np.transpose([[1000, 1010, 5000, 5030], [1000, 1010, 990, 5000], [3000, *[np.nan] * 3]])
    result = sd.estimate(X, sigma=28)
    assert_allclose(result.location[:3], [1005, 1000, 3000], atol=0.1)
    assert result.low[0] < 1000 < 5030 < result.high[0]
    assert result.high[1] - result.low[1] == pytest.approx(2 * 1.96 * 28 / np.sqrt(3), rel=0.02)
    assert result.high[2] - result.low[2] > 2000
    assert says(result, "separate values")[:3].tolist() == [True, False, True]
    assert result.n_outliers[:3].tolist() == [2, 1, 0]
    assert "separate values" in repr(result)


def test_two_returns_of_like_size_are_two_populations():
    X = photons(20, 0.2, 200)[1]
    X[:, 0] = np.round(generator(1).normal([2000] * 11 + [5000] * 9, 28))
    result = sd.estimate(X, sigma=28)
    assert "two populations" in result.flags[0]["outliers"]
    assert result.low[0] < 2000 < 5000 < result.high[0]


def test_a_noisier_column_in_the_frame_keeps_its_mean():
    X = photons(30, 0.2, 200)[1]
    X[:, 0] = np.round(4000 + 130 * stats.norm.ppf(generator(1).permutation(np.arange(0.5, 30) / 30)))
    result = sd.estimate(X, sigma=28)
    assert result.location[0] == pytest.approx(4000, abs=1)
    assert "step_mismatch" in result.flags[0]


def test_times_with_no_step():
    rng, (depth, X) = generator(1), photons(4, 0.1, 2000)
    result = sd.estimate(1e-12 * (X + rng.uniform(-0.5, 0.5, X.shape)), sigma="pooled")
    assert_allclose(result.sigma, 28e-12, rtol=0.1)
    assert fits_rate(np.abs(1e12 * result.location - depth) > 100, 0.007)


def test_one_column_of_three():
    assert sd.estimate([1010, 2300, 990], sigma=28).location == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_threads_chunks_and_the_estimator_give_one_answer(sigma):
    X = photons(6, 0.3, 9000)[1]
    whole = sd.estimate(X, delta=1, sigma=sigma)
    for other in (
        sd.estimate(X, delta=1, sigma=sigma, n_jobs=2),
        sd.estimate(da.from_array(X, (6, 1234)), delta=1, sigma=sigma),
    ):
        pd.testing.assert_frame_equal(other.to_frame(), whole.to_frame(), rtol=1e-9, atol=1e-5)
    assert_allclose(sd.PosteriorMeanEstimator(sigma=sigma).fit(X).location_, whole.location, rtol=1e-12)


@pytest.mark.parametrize("wild", [65535, 9.9e37, "garbage"])
def test_error_codes_do_not_stretch_the_span(wild):
    rng, (depth, X) = generator(1), photons(4, 0.1, 3000)
    X = np.where(rng.random(X.shape) < 0.003, rng.integers(0, 2**31, X.shape) if wild == "garbage" else wild, X)
    result = sd.estimate(X, delta=1, sigma="pooled")
    assert_allclose(result.sigma, 28, rtol=0.1)
    assert fits_rate(np.abs(result.location - depth) > 100, 0.008)


def test_limits_uneven_codes_and_a_period_keep_the_background():
    depth, X = photons(8, 0.5, 1000)
    edges = np.append(0, np.cumsum(widths := generator(1).uniform(0.5, 1.5, 400))) * 8000 / widths.sum()
    codes = np.searchsorted(edges, (X + 0.25) % 8000) - 1
    for readings, settings in ((X, {"limits": (0, 8000)}), (codes, {"edges": edges, "period": 8000})):
        result = sd.estimate(readings, sigma="pooled", **settings)
        assert fits_rate(np.abs(result.location - depth) > 100, 0.06)
        assert_allclose(result.sigma, 28, rtol=0.1)


def test_a_wall_at_the_start_of_the_range_under_a_coarse_step():
    rng, shape = generator(0), (8, 600)
    times = np.where(rng.random(shape) < 0.5, rng.uniform(0, 8000, shape), rng.normal(200, 28, shape))
    result = sd.estimate(times + rng.uniform(-350, 350, shape), delta=700, sigma="pooled")
    assert fits_rate(np.abs(result.location - 200) > 450, 0.12)


def test_bright_pixels_on_a_floor_of_few_steps():
    """Eleven steps are too few for one column to prove a floor."""
    depth, X = photons(125, 0.1, 150, step=700)
    best = 700**2 * sd.theory.ncrb(0.04, 112)
    for sigma in SIGMAS:
        result = sd.estimate(X, delta=700, sigma=sigma)
        assert mse(result.location, depth) < 2 * best
        assert fits_rate(misses(result, depth), 0.06)


def test_spikes_among_quiet_plain_columns_leave_pooled_sigma_alone():
    """One frame's σ scatters by 3.4%, since it comes from a sample of the columns."""
    rng, found = generator(1), []
    for seed in range(2, 5):
        truth, X = simulate(125, 0.15, 600, dithered=False, seed=seed)
        result = sd.estimate(np.where(rng.random(X.shape) < 0.01, rng.integers(-10, 11, X.shape), X), sigma="pooled")
        found.append((result.sigma[0], misses(result, truth)))
    sigmas, missed = zip(*found, strict=True)
    assert_allclose(np.mean(sigmas), 0.15, rtol=0.1)
    assert fits_rate(np.concatenate(missed), 0.07)


def assert_as_if_alone(X, sigma):
    together = sd.estimate(X, delta=1, sigma=sigma)
    alone = [sd.estimate(y, delta=1, sigma=sigma) for y in X.T[:15]]
    assert_allclose(together.location[:15], [each.location for each in alone], rtol=0, atol=1e-5)
    assert_allclose(together.high[:15], [each.high for each in alone], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", [*noises.LAWS, "hum", "two states"])
def test_no_noise_passes_for_background(name):
    truth, X = noises.readings(name, 12, 10, 400)
    assert_as_if_alone(X, 10)
    assert mse(sd.estimate(X, sigma="pooled").location, truth) < 1.1 * mse(X.mean(axis=0), truth)
    assert not says(sd.estimate(X), "pooled").any()


@pytest.mark.parametrize(("n", "amplitude"), [(6, 20), (30, 5), (30, 100), (125, 100)])
def test_the_turns_of_a_pure_hum_are_no_pulse(n, amplitude):
    rng = generator(0)
    truth = rng.uniform(-0.5, 0.5, 200)
    X = np.round(truth + amplitude * rng.normal(np.cos(2 * np.pi * rng.random((n, 200))), 0.01))
    assert_allclose(sd.estimate(X, sigma="pooled").sigma, amplitude / np.sqrt(2), rtol=0.1)


def test_channels_of_different_ranges_keep_their_own_outliers():
    rng, shape = generator(0), (40, 100)
    truth = 10 ** rng.uniform(0, 5, shape[1])
    X = np.round(truth + np.where(rng.random(shape) < 0.05, rng.uniform(-60, 60, shape), rng.standard_normal(shape)))
    assert_as_if_alone(X, 1)
    pooled = sd.estimate(X, sigma="pooled")
    assert_allclose(pooled.sigma, 1, rtol=0.1)
    assert coverage(pooled, truth) > 0.87


@pytest.mark.parametrize(("n", "share"), [(4, 0.1), (8, 0.5)])
def test_with_no_options_a_frame_on_background_advises_pooling(n, share):
    result = sd.estimate(photons(n, share, 500)[1])
    assert 'sigma="pooled"' in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "pooled" not in repr(sd.estimate(photons(n, 0, 500)[1]))


@pytest.mark.parametrize("strays", [[5600], [8190], [-1500], [6000, 7000, 8000]])
def test_a_few_strays_beyond_the_range_leave_the_frame_as_it_was(strays):
    rng, shape = generator(0), (8, 1000)
    depth = rng.uniform(500, 4500, shape[1])
    X = np.round(np.where(rng.random(shape) < 0.5, rng.uniform(0, 5000, shape), rng.normal(depth, 28, shape)))
    X[0, : len(strays)] = strays
    result = sd.estimate(X, sigma="pooled")
    assert fits_rate(np.abs(result.location - depth) > 100, 0.05)
    assert_allclose(result.sigma, 28, rtol=0.1)


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize(("n", "share", "off_centre"), [(8, 0.3, 200), (8, 0.5, 700), (60, 0.3, 200)])
def test_pixels_that_each_have_their_own_range_gate(n, share, off_centre, sigma):
    rng, shape = generator(0), (n, 600)
    depth = rng.uniform(1000, 7000, shape[1])
    light = depth + rng.uniform(-off_centre, off_centre, shape[1]) + rng.uniform(-800, 800, shape)
    X = np.round(np.where(rng.random(shape) < share, light, rng.normal(depth, 28, shape)))
    result = sd.estimate(X, sigma=sigma)
    assert np.sum(np.abs(result.location - depth) > 100) <= np.sum(np.abs(np.median(X, axis=0) - depth) > 100)
    assert fits_rate(misses(result, depth), 0.06)
    assert_allclose(result.sigma, 28, rtol=0.15)
