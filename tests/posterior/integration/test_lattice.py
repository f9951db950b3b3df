"""The posterior with σ known, on a lattice, against the adaptive quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from skdither._posterior.integration.adaptive import quadrature
from skdither._posterior.integration.constant import lattice
from tests.oracle import simulate
from tests.seeds import generator


def both_ways(X, monkeypatch, **options):
    """How many standard errors the two are apart, and the share of columns that were left to the quadrature."""
    left, integrate = [], quadrature.integrate
    monkeypatch.setattr(quadrature, "integrate", lambda each, *rest: left.append(len(each)) or integrate(each, *rest))
    fast, share = sd.estimate(X, delta=1, correlation="none", **options), sum(left) / X.shape[1]
    monkeypatch.setattr(lattice, "MOST_READINGS", 0)
    slow = sd.estimate(X, delta=1, correlation="none", **options)
    apart = [getattr(fast, name) - getattr(slow, name) for name in ("location", "standard_error", "low", "high")]
    return np.abs(apart) / slow.standard_error, share


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize("ratio", [0.004, 0.04, 0.3, 28])
@pytest.mark.parametrize("n", [2, 25, 125, 2000])
def test_a_lattice_agrees_with_the_quadrature(n, ratio, dithered, monkeypatch):
    apart, left = both_ways(simulate(n, ratio, 60, dithered=dithered)[1], monkeypatch, sigma=ratio, outliers=0)
    assert apart.max() < 1e-3
    assert left <= 0.2 or not dithered or n == 2


def test_among_outliers(monkeypatch):
    rng, X = generator(1), simulate(125, 0.3, 60)[1]
    X = np.where(rng.random(X.shape) < 0.1, rng.uniform(-20, 20, X.shape), X)
    apart, left = both_ways(X, monkeypatch, sigma=0.3, outliers=0.1)
    assert apart.max() < 0.05
    assert left <= 0.2


def test_a_sigma_for_each_column_gives_what_one_for_all_does():
    X, sigma = simulate(30, 0.1, 40)[1], np.append(np.full(39, 0.1), 0.2)
    each, one = sd.estimate(X, delta=1, sigma=sigma), sd.estimate(X, delta=1, sigma=0.1)
    assert_allclose(each.location[:39], one.location[:39], rtol=0, atol=1e-8)
