"""The posterior with σ known, on a lattice, against the adaptive quadrature."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from tests.integration.shortcuts import beside_rail, both_ways, count_columns
from tests.oracle import simulate
from tests.seeds import generator

FIELDS = "location", "standard_error", "low", "high"
DITHERED = [(n, ratio, True) for n, ratio in product([2, 25, 125, 2000], [0.004, 0.04, 0.3, 28])]
PLAIN = [(n, ratio, False) for n, ratio in [*product([2, 25, 125], [0.3, 28]), (2, 0.04), (2000, 0.6), (2000, 28)]]


@pytest.mark.parametrize(("n", "ratio", "dithered"), DITHERED + PLAIN)
def test_a_lattice_agrees_with_the_quadrature(n, ratio, dithered, monkeypatch):
    X = simulate(n, ratio, 60, dithered=dithered)[1]
    ways = both_ways("lattice", X, monkeypatch, sigma=ratio, outliers=0, correlation="none")
    assert ways.apart(*FIELDS).max() < 1e-3
    # Two quiet readings may leave a plateau of more nodes than a lattice has.
    assert ways.share >= (0.5 if (n, ratio) == (2, 0.004) else 0.8)


@pytest.mark.parametrize(("n", "ratio"), [(25, 0.04), (125, 0.04), (2000, 0.04), (2000, 0.3)])
def test_a_lattice_keeps_only_the_plain_columns_that_it_can_do(n, ratio, monkeypatch):
    """Readings that nearly all lie on one level are far from the dithered ones that a lattice is laid out for."""
    X = simulate(n, ratio, 600 if ratio < 0.3 else 60, dithered=False)[1]
    ways = both_ways("lattice", X, monkeypatch, sigma=ratio, outliers=0, correlation="none")
    assert ways.apart(*FIELDS).max() < 1e-3
    assert 0 < ways.share < 1


@pytest.mark.parametrize("outward", [1, -1])
@pytest.mark.parametrize(
    ("n", "ratio", "dithered"), [*product([3, 125], [0.004, 0.04, 0.3, 28], [True]), (5, 0.3, False), (500, 2, False)]
)
def test_a_lattice_agrees_at_a_rail(n, ratio, dithered, outward, monkeypatch):
    X, limits = beside_rail(n, ratio, 60, dithered=dithered, outward=outward)
    ways = both_ways("lattice", X, monkeypatch, sigma=ratio, limits=limits, outliers=0, correlation="none")
    assert ways.apart(*FIELDS).max() < 1e-3
    assert ways.share >= 0.8


def test_among_outliers(monkeypatch):
    rng, X = generator(1), simulate(125, 0.3, 60)[1]
    X = np.where(rng.random(X.shape) < 0.1, rng.uniform(-20, 20, X.shape), X)
    ways = both_ways("lattice", X, monkeypatch, sigma=0.3, outliers=0.1, correlation="none")
    assert ways.apart(*FIELDS).max() < 0.05
    assert ways.share >= 0.8


def test_a_sigma_for_each_column_gives_what_one_for_all_does(monkeypatch):
    by_lattice = count_columns("lattice", monkeypatch)
    X, sigma = simulate(30, 0.1, 40)[1], np.append(np.full(39, 0.1), 0.2)
    each, one = sd.estimate(X, delta=1, sigma=sigma), sd.estimate(X, delta=1, sigma=0.1)
    assert_allclose(each.location[:39], one.location[:39], rtol=0, atol=1e-8)
    assert sum(by_lattice) >= 0.8 * 80
