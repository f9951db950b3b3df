"""A pulse on a floor: in one column, and in a frame that shares it."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skdither as sd
from experiments.noise import NOISES, drawn_from
from experiments.photons import frame, histograms, odd_frame
from tests.oracle import assert_pooled, simulate
from tests.seeds import generator, typical

pytestmark = pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
SIGMAS = [28, "pooled"]


def photons(n, share, n_pixels):
    return frame(generator(0), n_pixels, n, share)[1]


def says(result, words):
    return np.array([words in flags.get("outliers", "") for flags in result.flags])


@pytest.mark.parametrize("sigma", SIGMAS)
def test_a_poisson_number_of_photons_as_a_stack_and_as_a_long_table(sigma):
    X = photons(1.5, 0.2, 2000)
    rows, pixels = np.nonzero(~np.isnan(X))
    table = sd.estimate(pd.DataFrame({"pixel": pixels, "time": X[rows, pixels]}), by="pixel", sigma=sigma)
    stack = sd.estimate(X, sigma=sigma)
    assert_allclose(table.sigma, 28, rtol=0.15)
    for name in ("location", "low", "high"):
        assert_allclose(getattr(table, name), getattr(stack, name), atol=1e-4)


def test_separate_peaks_give_the_heaviest_an_interval_over_both_and_a_flag():
    X = photons(4, 0.1, 500)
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
    X = photons(20, 0.2, 200)
    X[:, 0] = np.round(typical(generator(1), [2000] * 11 + [5000] * 9, 28))
    result = sd.estimate(X, sigma=28)
    assert "two populations" in result.flags[0]["outliers"]
    assert result.low[0] < 2000 < 5000 < result.high[0]


def test_a_noisier_column_in_the_frame_keeps_its_mean():
    X = photons(30, 0.2, 200)
    X[:, 0] = np.round(4000 + 130 * stats.norm.ppf(generator(1).permutation(np.arange(0.5, 30) / 30)))
    result = sd.estimate(X, sigma=28)
    assert result.location[0] == pytest.approx(4000, abs=1)
    assert "step_mismatch" in result.flags[0]


def test_one_column_of_three():
    assert sd.estimate([1010, 2300, 990], sigma=28).location == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_threads_chunks_and_the_estimator_give_one_answer(sigma):
    X = photons(6, 0.3, 1100)
    whole = sd.estimate(X, delta=1, sigma=sigma)
    for other in (
        sd.estimate(X, delta=1, sigma=sigma, n_jobs=2),
        sd.estimate(da.from_array(X, (6, 634)), delta=1, sigma=sigma),
    ):
        pd.testing.assert_frame_equal(other.to_frame(), whole.to_frame(), rtol=1e-9, atol=1e-5)
    assert_allclose(sd.PosteriorMeanEstimator(sigma=sigma).fit(X).location_, whole.location, rtol=1e-12)


@pytest.mark.parametrize("oddity", ["error code", "overload", "garbage", "one stray", "limits", "uneven codes"])
def test_a_frames_oddities_leave_its_sigma(oddity):
    assert_allclose(odd_frame(generator(0), 500, 8, 0.3, oddity)[1].sigma, 28, rtol=0.1)


def test_times_with_no_step():
    X = photons(4, 0.1, 2000) + generator(1).uniform(-0.5, 0.5, (4, 2000))
    assert_allclose(sd.estimate(1e-12 * X, sigma="pooled").sigma, 28e-12, rtol=0.1)


def test_spikes_among_quiet_plain_columns_leave_pooled_sigma_alone():
    """It scatters by 3.4%, since it comes from a sample of the columns. Taken for noise, the spikes would treble it."""
    rng = generator(1)
    X = simulate(125, 0.15, 600, dithered=False)[1]
    result = sd.estimate(np.where(rng.random(X.shape) < 0.01, rng.integers(-10, 11, X.shape), X), sigma="pooled")
    assert_pooled(result, 0.15, rtol=0.2)


def assert_as_if_alone(X, sigma):
    together = sd.estimate(X, delta=1, sigma=sigma)
    alone = [sd.estimate(y, delta=1, sigma=sigma) for y in X.T[:8]]
    assert_allclose(together.location[:8], [each.location for each in alone], rtol=0, atol=1e-5)
    assert_allclose(together.high[:8], [each.high for each in alone], rtol=0, atol=1e-3)


# The longer tail of the benchmarks' lognormal does pass for a background now and then.
SHAPES = NOISES | {"lognormal": drawn_from(stats.lognorm(0.8))}


@pytest.mark.parametrize("name", SHAPES)
def test_no_noise_passes_for_background(name):
    X = np.round(10 * SHAPES[name](generator(0), (12, 200)))
    assert_as_if_alone(X, 10)
    assert_as_if_alone(X, None)


@pytest.mark.parametrize(("n", "amplitude"), [(6, 20), (30, 5), (30, 100)])
def test_the_turns_of_a_pure_hum_are_no_pulse(n, amplitude):
    rng = generator(0)
    truth = rng.uniform(-0.5, 0.5, 200)
    X = np.round(truth + amplitude * typical(rng, np.cos(2 * np.pi * rng.random((n, 200))), 0.01))
    assert_pooled(sd.estimate(X, sigma="pooled"), amplitude / np.sqrt(2), rtol=0.1)


def test_channels_of_different_ranges_keep_their_own_outliers():
    rng, shape = generator(0), (40, 100)
    truth = 10 ** rng.uniform(0, 5, shape[1])
    X = np.round(truth + np.where(rng.random(shape) < 0.05, rng.uniform(-60, 60, shape), rng.standard_normal(shape)))
    alone = [sd.estimate(y, delta=1, sigma=1).location for y in X.T[:8]]
    assert_allclose(sd.estimate(X, delta=1, sigma=1).location[:8], alone, rtol=0, atol=1 / np.sqrt(40))
    pooled = sd.estimate(X, sigma="pooled")
    assert_allclose(pooled.sigma, 1, rtol=0.1)


@pytest.mark.parametrize(("n", "share"), [(4, 0.1), (8, 0.5)])
def test_with_no_options_faint_pixels_take_the_frames_sigma_and_say_so(n, share):
    X = photons(n, share, 1000)
    result = sd.estimate(X)
    assert_allclose(result.sigma, 28, rtol=0.1)
    assert np.median(np.abs(result.location - sd.estimate(X, sigma=28).location)) < 0.1
    assert 'sigma="pooled"' in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "pooled" not in repr(sd.estimate(photons(n, 0, 500)))


def test_a_frames_piles_at_a_rail_are_no_pulse():
    rng = generator(0)
    dither = rng.uniform(-0.5, 0.5, (10, 400))
    codes = np.minimum(np.round(rng.normal(rng.uniform(495, 502, 400), 2.2, dither.shape) + dither), 500)
    result = sd.estimate(codes - dither, delta=1, limits=(0, 500), sigma="pooled")
    assert result.sigma[0] > 1.5


def test_a_few_noisier_channels_are_no_floor():
    X = generator(0).standard_normal((12, 200)) * np.where(np.arange(200) % 5, 3, 90)
    assert_as_if_alone(np.round(X), None)


@pytest.mark.parametrize("n_copies", [1, 2])
def test_flat_noise_that_clumps_is_no_pulse(n_copies):
    """In uneven codes, and with each sample held."""
    rng = generator(0)
    codes = np.digitize(rng.uniform(0, 20, (25, 200)), np.arange(20) + rng.uniform(-0.3, 0.3, 20))
    assert_as_if_alone(codes.repeat(n_copies, axis=0), None)


@pytest.mark.parametrize("sigma", [None, 0.4, "pooled"])
@pytest.mark.parametrize("n_bins", [8, 12])
def test_a_short_gate(n_bins, sigma):
    """The plain mean is 0.3 bins off or more."""
    depth, counts = histograms(generator(0), 200, n_bins, 0.4, n_echo=100, n_light=50)
    result = sd.estimate(np.arange(n_bins), counts=counts, sigma=sigma)
    assert np.sqrt(np.mean((result.location - depth) ** 2)) < 0.08
    assert np.mean(["step_mismatch" in flags for flags in result.flags]) < 0.05


@pytest.mark.parametrize("outliers", ["auto", 1 / 3])
def test_one_histogram_in_a_short_gate(outliers):
    counts = 25 + np.round(400 * np.diff(stats.norm.cdf(np.arange(9) - 0.5, 2.3, 0.4)))
    result = sd.estimate(np.arange(8), counts=counts, outliers=outliers)
    assert result.location == pytest.approx(2.3, abs=0.05)
    assert result.n_outliers == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize("sigma", [None, 1, "pooled"])
@pytest.mark.parametrize("n_photons", [200, 5000])
def test_a_pixel_with_no_echo_gets_the_gate(n_photons, sigma):
    depth, counts = histograms(generator(0), 60, 64, 1, n_echo=n_photons, n_light=n_photons)
    counts[:, 0] = generator(1).permutation(stats.poisson.ppf(np.arange(0.5, 64) / 64, n_photons / 64))
    result = sd.estimate(np.arange(64), counts=counts, sigma=sigma)
    assert result.low[0] <= 0 < 63 <= result.high[0]
    assert says(result, "separate values").tolist() == [True] + [False] * 59
    assert_allclose(result.location[1:], depth[1:], atol=0.6)


def test_quiet_readings_on_a_sparse_floor():
    """With the nearest strays taken for noise, the worst would be a step off."""
    rng = generator(0)
    truth, X = simulate(125, 0.05, 300)
    result = sd.estimate(np.where(rng.random(X.shape) < 0.15, rng.uniform(-40, 40, X.shape), X), delta=1)
    assert_allclose(result.location, truth, atol=0.15)


@pytest.mark.parametrize("case", range(40))
def test_any_frame_on_a_floor_gets_ordered_answers(case):
    rng = generator(case)
    shape = rng.choice([2, 5, 30]), rng.choice([3, 9, 40])
    gate = rng.choice([5, 20, 1e5])
    depth = rng.uniform(0, gate * rng.choice([1, 50]), shape[1])
    light = rng.uniform(0, gate, shape)
    X = np.round(np.where(rng.random(shape) < rng.random(), light, rng.normal(depth, rng.choice([0, 0.4, 2]), shape)))
    X[:, 0] = rng.choice([9.9e37, -5e6, 0])
    X[rng.random(shape) < 0.02] = -9.9e37
    result = sd.estimate(X, delta=1, sigma=[None, 0.4][case % 2], outliers=["auto", "auto", 0.5][case % 3])
    assert np.isfinite(result.location).all()
    assert (result.low <= result.high).all()
    assert (result.n_outliers < result.n_readings).all()


def test_real_histograms_are_all_judged_alike(data):
    """The nearest targets have a floor that slopes."""
    scenes = json.loads((data / "tmf8820_distance_data.json").read_text())
    counts = [scene["hists"][4] for scene in scenes if 0.05 <= scene["dist_to_plane"] < 0.12]
    assert_allclose(sd.estimate(np.arange(128), counts=counts, axis=1).sigma, 1.35, rtol=0.1)


def test_a_pulse_among_as_many_strays_is_no_second_population():
    readings = [607, 1084, 2652, 2679, 5505, 5505, 5505, 5507, 5507, 5511, 6044, 7882]
    for sigma in (None, "pooled"):
        assert sd.estimate(readings, delta=1, sigma=sigma).location == pytest.approx(5506.7, abs=1)
