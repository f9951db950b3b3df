"""Student's t for noisy readings, against the adaptive quadrature and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skdither as sd
from tests.integration.shortcuts import both_ways, count_columns
from tests.oracle import simulate
from tests.seeds import generator

GAUSSIAN = {"outliers": 0, "correlation": "none", "noise": "gaussian"}


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize(("n", "ratio"), [(3, 8), (10, 2), (125, 0.8), (125, 1), (2000, 0.7), (2000, 30)])
def test_it_agrees_with_the_quadrature(n, ratio, dithered, monkeypatch):
    ways = both_ways("student", simulate(n, ratio, 60, dithered=dithered)[1], monkeypatch, **GAUSSIAN)
    assert ways.apart("location", "low", "high").max() < 0.05
    fast, slow = (np.array([each.sigma_low, each.sigma, each.sigma_high]) for each in (ways.fast, ways.slow))
    assert (np.abs(fast - slow) < 0.1 * (slow[2] - slow[0])).all()
    assert ways.share > 0.3


def test_a_step_of_noise_gives_the_textbook_interval():
    y = simulate(125, 1.3, 1)[1][:, 0]
    found = sd.estimate(y, delta=1, **GAUSSIAN)
    assert_allclose([found.low, found.high], stats.ttest_1samp(y, 0).confidence_interval(), rtol=0, atol=1e-12)


def test_skewed_readings_are_left_where_rounding_would_move_the_posterior(monkeypatch):
    rng = generator(1)
    dither = rng.uniform(-0.5, 0.5, (2000, 40))
    X = np.round(np.geomspace(0.7, 4, 40) * rng.exponential(size=dither.shape) + dither) - dither
    ways = both_ways("student", X, monkeypatch, **GAUSSIAN)
    assert ways.apart("location").max() < 0.05
    assert 0 < ways.share < 1


def test_so_many_plain_readings_that_their_mean_is_biased_are_left(monkeypatch):
    by_student = count_columns("student", monkeypatch)
    levels = np.arange(-4, 5)
    shares = np.diff(stats.norm(0.25, 0.62).cdf(np.arange(-4.5, 5)))
    found = sd.estimate(levels, counts=np.round(1e9 * shares), delta=1, **GAUSSIAN)
    assert by_student == [0]
    assert abs(found.location - 0.25) < found.standard_error < abs(levels @ shares - 0.25) / 3
