"""The interval for σ. How often it covers is in the calibrations. All readings are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import skdither as sd
from tests import oracle
from tests.seeds import generator, shifted, typical

GAUSSIAN = {"delta": 1, "correlation": "none", "outliers": 0}


def ends(result):
    return np.array([result.sigma_low, result.sigma_high])


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
@pytest.mark.parametrize(("n", "sigma"), [(2, 50), (3, 20), (10, 20), (300, 20), (10, 5000), (9000, 20)])
def test_fine_steps_give_the_chi_squared_interval(n, sigma, confidence):
    y = np.round(typical(generator(0), 0, sigma, n))
    expected = np.sqrt(n * y.var() / stats.chi2.isf([0.5 - confidence / 2, 0.5 + confidence / 2], n - 1))
    found = ends(sd.estimate(y, confidence=confidence, **GAUSSIAN))
    assert_allclose(np.log(found), np.log(expected), atol=0.04 * np.ptp(np.log(expected)))


@pytest.mark.parametrize(("n", "ratio", "dithered"), [(300, 0.05, True), (30, 0.4, True), (30, 0.7, False)])
def test_against_a_dense_grid(n, ratio, dithered):
    X = oracle.simulate(n, ratio, 4, dithered=dithered)[1]
    for y, found in zip(X.T, ends(sd.estimate(X, **GAUSSIAN)).T, strict=True):
        expected = oracle.sigma_interval(y, y.mean() + np.linspace(-0.7, 0.7, 401), np.geomspace(0.003, 3, 150))
        assert_allclose(found, expected, atol=0.04 * np.ptp(expected))


@pytest.mark.parametrize("counts", [[50, 0], [49, 1], [500, 500]])
def test_one_or_two_levels_may_have_no_noise(counts):
    result = sd.estimate([7, 8], counts=counts, delta=1)
    assert 0 == result.sigma_low < result.sigma < result.sigma_high < 0.5


def test_one_level_allows_the_noise_that_the_middle_of_a_step_would_hide():
    high = sd.estimate([7] * 300, delta=1).sigma_high
    assert (2 * stats.norm.cdf(0.5 / high) - 1) ** 300 == pytest.approx(0.025)


def test_a_given_sigma_one_reading_and_none():
    X = np.array([[1, 1, np.nan], [2, np.nan, np.nan], [4, np.nan, np.nan]]) * 0.5
    assert_array_equal(ends(sd.estimate(X[:, :2], delta=0.5, sigma=0.75)), 0.75)
    with pytest.warns(sd.ReadingsWarning, match="missing"):
        assert_array_equal(ends(sd.estimate(X, delta=0.5))[:, 1:], [[0, np.nan], [np.inf, np.nan]])


def test_it_is_in_the_readings_unit_in_every_result():
    X = np.round(typical(generator(0), 50.3, 1, (40, 2)))
    in_steps = ends(sd.estimate(X))
    assert_allclose(ends(sd.estimate(0.25 * X)), 0.25 * in_steps)
    assert_allclose(sd.PosteriorMeanEstimator().fit(X).sigma_interval_, in_steps.T)
    assert_allclose(sd.estimate(X).to_frame()[["sigma_low", "sigma_high"]], in_steps.T)


def test_a_pool_has_the_degrees_of_freedom_of_all():
    X = np.round(typical(generator(0), 0, 30, (5, 40)))
    expected = np.sqrt(5 * X.var(axis=0).sum() / stats.chi2.isf([0.025, 0.975], 160))
    assert_allclose(ends(sd.estimate(X, sigma="pooled", **GAUSSIAN))[:, 0], expected, rtol=0.01)


def test_a_pool_of_few_photons_has_one_too():
    rng = generator(0)
    echo, light = rng.normal(rng.uniform(1000, 7000, 500), 28, (8, 500)), rng.uniform(0, 8000, (8, 500))
    result = sd.estimate(np.round(np.where(rng.random(echo.shape) < 0.5, light, echo)), sigma="pooled")
    assert 1.06 < result.sigma_high[0] / result.sigma_low[0] < 1.15


def test_correlation_widens_it():
    y = np.round(signal.lfilter([3], [1, -0.9], generator(0).standard_normal(2000)))
    allowed, ignored = (np.ptp(ends(sd.estimate(y, correlation=each))) for each in ("auto", "none"))
    assert allowed > 2 * ignored


def test_correlation_widens_that_of_a_pool():
    rng = generator(0)
    X = np.round(signal.lfilter([3], [1, -0.9], rng.standard_normal((1000, 10)), axis=0))
    in_order, shuffled = (
        np.ptp(np.median(ends(sd.estimate(each, sigma="pooled")), 1)) for each in (X, rng.permutation(X))
    )
    assert in_order > 2 * shuffled


def test_the_loop_has_one():
    rng = generator(0)
    loop = sd.AdaptiveDither(delta=1, random_state=shifted(0))
    for value in typical(rng, 3.3, 0.5, 200):
        loop.tell(np.round(value + loop.ask()))
    assert_allclose(ends(loop.result())[:, 0], [0.45, 0.56], rtol=0.15)
