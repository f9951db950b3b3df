"""Plain readings on a few levels, whose noise may have any shape."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skdither as sd
from tests.noises import CASES, readings
from tests.seeds import generator, typical


@pytest.mark.parametrize(("n", "ratio"), [(2000, 0.3), (10, 0.6), (125, 0.6), (2000, 0.6), (2000, 1)])
def test_an_unknown_shape_only_widens_the_interval(n, ratio):
    X = readings("gaussian", n, ratio, 50)[1]
    auto, gaussian = (sd.estimate(X, delta=1, noise=noise) for noise in ("auto", "gaussian"))
    assert_array_equal(auto.location, gaussian.location)
    assert ((auto.low <= gaussian.low) & (auto.high >= gaussian.high)).all()


@pytest.mark.parametrize("dithered", [False, True])
@pytest.mark.parametrize("sigma", [0.3, "pooled"])
def test_a_known_sigma_stays_gaussian(sigma, dithered):
    X = readings("gaussian", 125, 0.3, 20, dithered=dithered)[1]
    auto, gaussian = (sd.estimate(X, delta=1, sigma=sigma, noise=each) for each in ("auto", "gaussian"))
    assert_array_equal([auto.low, auto.high], [gaussian.low, gaussian.high])


@pytest.mark.parametrize("rounding", ["nearest", "floor"])
@pytest.mark.parametrize("counts", [[120, 5], [1, 1999], [900, 100], [3, 4]])
def test_two_levels_get_the_threshold_and_the_means_own_interval(counts, rounding):
    y = np.repeat([48.0, 64.0], counts) + 8 * (rounding == "floor")
    result = sd.estimate([48, 64], counts=counts, rounding=rounding)
    low, high = stats.t.interval(0.95, len(y) - 1, y.mean(), stats.sem(y))
    assert result.low <= min(low, (y.min() + y.max()) / 2) + 1e-9
    assert result.high >= max(high, (y.min() + y.max()) / 2) - 1e-9
    assert f"mean, {round(y.mean(), 2):g}." in result.flags["sigma_unidentified"]
    assert 'noise="uniform"' in result.flags["sigma_unidentified"]


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("n", [25, 500])
@pytest.mark.parametrize("fraction", [0.001, 0.01, 0.1, 0.45])
def test_clock_ticks_get_their_mean(fraction, n, jitter):
    rng = generator(0)
    X = np.floor(3 + fraction + rng.random((n, 50)) + typical(rng, 0, jitter, (n, 50)))
    result = sd.estimate(X, delta=1, noise="uniform")
    assert_allclose(result.location, X.mean(axis=0))
    assert not any({"one_level", "sigma_unidentified"} & set(flags) for flags in result.flags)


@pytest.mark.parametrize("n_above", [0, 1, 30])
def test_a_rare_level_has_wilsons_bound(n_above):
    result = sd.estimate([7, 8], counts=[1000 - n_above, n_above], delta=1, noise="uniform")
    assert result.high - 7 == pytest.approx(stats.binomtest(n_above, 1000).proportion_ci(method="wilson").high)


def test_an_encoder_and_a_triangle_wave():
    encoder = pd.read_csv(CASES / "encoder_counts.csv")
    triangle = np.round(5.23 + 2 * np.abs(np.arange(2000) / 37.3 % 1 - 0.5) - 0.5)
    for y, truth in ((encoder.iloc[:, 0], 0.1317), (triangle, 5.23)):
        result = sd.estimate(y, noise="uniform")
        assert (result.location, list(result.flags)) == (pytest.approx(truth, abs=0.003), [])
    fitted = sd.PosteriorMeanEstimator(noise="uniform", sigma=0.01).fit(encoder)
    assert (fitted.location_[0], fitted.sigma_[0]) == (pytest.approx(encoder.iloc[:, 0].mean()), 0.01)


def test_uniform_noise_keeps_a_rare_level_but_not_an_error_code():
    result = sd.estimate([3, 5, 8190], counts=[5000, 1, 2], delta=1, noise="uniform")
    assert (result.location, result.n_outliers) == (pytest.approx(3 + 2 / 5001), 2)


def test_an_unknown_noise_is_refused():
    with pytest.raises(ValueError, match="noise must be one of 'auto', 'gaussian', 'uniform'"):
        sd.estimate([1, 2], noise="laplace")


def test_the_dithered_estimate_is_the_mean_less_the_expected_rounding_errors():
    y = readings("exponential", 4000, 0.15, 1, dithered=True)[1][:, 0]
    gaussian = sd.estimate(y, delta=1, noise="gaussian", outliers=0)
    # A reading's code is k steps from the one that it has, with these chances.
    distance, k = (y - gaussian.location)[:, None], np.arange(-8, 9)
    chances = np.diff(stats.norm.cdf(distance + np.append(k, 9) - 0.5, scale=gaussian.sigma))
    expected = y.mean() - np.mean(chances @ k + distance[:, 0])
    assert abs(expected - gaussian.location) > 5e-3
    assert sd.estimate(y, delta=1, outliers=0).location == pytest.approx(expected, abs=5e-4)


def test_a_histogram_of_dithered_readings_is_corrected_as_the_readings_are():
    dither = np.tile(np.arange(32) / 32, 200)
    y = np.round(0.3 + 0.15 * (generator(0).exponential(size=len(dither)) - 1) + dither) - dither
    levels, counts = np.unique(y, return_counts=True)
    listed, counted = sd.estimate(y, delta=1), sd.estimate(levels, counts=counts, delta=1)
    assert counted.location == pytest.approx(listed.location, abs=1e-6)
    assert abs(listed.location - sd.estimate(y, delta=1, noise="gaussian").location) > 5e-3


@pytest.mark.parametrize("recorded", [False, True])
def test_uneven_dither_keeps_the_gaussian_estimate(recorded):
    rng = generator(0)
    dither = rng.uniform(-0.15, 0.15, (200, 20))
    codes = np.round(typical(rng, 0.5, 0.03, dither.shape) + dither)
    given = {"readings": codes, "dither": dither} if recorded else {"readings": codes - dither}
    auto, gaussian = (sd.estimate(**given, delta=1, noise=each) for each in ("auto", "gaussian"))
    assert_array_equal(auto.location, gaussian.location)


def test_uniform_noise_on_uneven_codes_is_refused():
    with pytest.raises(ValueError, match=r"noise='uniform' cannot be used with edges.*Leave noise at 'auto'"):
        sd.estimate([1, 2, 2, 1], edges=[0, 1.2, 1.9, 3.1, 4], noise="uniform")
