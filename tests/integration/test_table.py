"""The posterior by tables, against the adaptive quadrature and a dense grid."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from experiments.measures import Share, at_most
from skdither._integration.fixed_points import MOST_READINGS
from skdither._integration.table_inside import FEW
from tests import oracle
from tests.integration.shortcuts import beside_rail, both_ways, count_columns
from tests.oracle import simulate
from tests.seeds import generator

RELEASED = {"outliers": 0, "correlation": "none", "noise": "gaussian"}
RATIOS = 0.004, 0.04, 0.3, 3
COUNTS = 2, 3, 4, 7, FEW, FEW + 1, 125, 2000, MOST_READINGS
DITHERED = [(n, ratio, True) for n, ratio in product(COUNTS, RATIOS)]
NOISY_PLAIN = [(n, 3, False) for n in COUNTS]
QUIET_PLAIN = [(n, ratio, False) for n, ratio in [*product([FEW + 1, 125], RATIOS[:3]), (2000, 0.004), (2000, 0.04)]]


def assert_agree(found, location, error, low, high):
    """Long, quiet records come nearest to these bounds, and pass them a little in about one column in a thousand."""
    apart = np.abs([found.location - location, found.low - low, found.high - high]) / error
    share_of_bound = (apart.T / [0.05, 0.1, 0.1]).max(axis=-1)
    assert Share(share_of_bound > 1).allows(at_most(0.001))
    assert share_of_bound.max() < 2


def assert_ways_agree(ways):
    slow = ways.slow
    assert_agree(ways.fast, slow.location, slow.standard_error, slow.low, slow.high)


@pytest.mark.parametrize(("n", "ratio", "dithered"), DITHERED + NOISY_PLAIN + QUIET_PLAIN)
def test_tables_agree_with_the_quadrature(n, ratio, dithered, monkeypatch):
    ways = both_ways("table", simulate(n, ratio, 40, dithered=dithered)[1], monkeypatch, **RELEASED)
    assert_ways_agree(ways)
    # Two plain readings have few histograms, of which those on one level or on neighbours have no table.
    assert ways.share >= (0.5 if (n, dithered) == (2, False) else 0.8)


@pytest.mark.parametrize(("n", "ratio"), [(7, 0.3), (FEW, 0.3), (FEW, 0.6), (2000, 0.3)])
def test_tables_keep_only_the_plain_columns_that_they_can_do(n, ratio, monkeypatch):
    """The others have a ridge that is too sharp."""
    ways = both_ways("table", simulate(n, ratio, 2000 if n <= FEW else 100, dithered=False)[1], monkeypatch, **RELEASED)
    assert_ways_agree(ways)
    assert 0 < ways.share < 1


@pytest.mark.parametrize("ratio", [0.004, 0.04, 0.3])
def test_tables_agree_with_the_quadrature_among_outliers(ratio, monkeypatch):
    """Where a reading may or may not be an outlier the posterior has two modes, and the tables resolve it less well."""
    rng, (truth, X) = generator(1), simulate(125, ratio, 200)
    X = np.where(rng.random(X.shape) < 0.01, truth + rng.uniform(-10, 10, X.shape), X)
    ways = both_ways("table", X, monkeypatch, correlation="none")
    apart = ways.apart("location", "low", "high")
    assert Share((apart.T > [0.05, 0.1, 0.1]).any(axis=1)).allows(at_most(0.006))
    assert Share(apart.max(axis=0) > 0.5).allows(at_most(0.001))
    assert ways.share >= 0.8


def test_background_does_not_blur_many_quiet_readings(monkeypatch):
    """A stray reading near the good ones stretches their table, until its knots are too far apart for their edges."""
    rng, X = generator(1), simulate(400, 0.001, 60)[1]
    X = np.where(rng.random(X.shape) < 0.15, rng.uniform(-64, 64, X.shape), X)
    ways = both_ways("table", X, monkeypatch, correlation="none")
    apart = ways.apart("location", "low", "high")
    assert Share(apart.max(axis=0) > 0.5).allows(at_most(0.001))
    assert ways.share >= 0.4


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize("ratio", [0.004, 0.12])
@pytest.mark.parametrize("n", [125, 500])
def test_tables_do_not_give_up_a_stray_reading_that_is_kept(n, ratio, dithered, monkeypatch):
    """With outliers=0 it must raise σ, however well the other readings would fit a small one."""
    X = simulate(n, ratio, 30, dithered=dithered)[1]
    stray = np.median(X, axis=0) + generator(2).uniform(0.5, 4, 30)
    X[0] = stray if dithered else np.round(stray)
    ways = both_ways("table", X, monkeypatch, **RELEASED)
    assert_ways_agree(ways)
    assert_allclose(ways.fast.sigma, ways.slow.sigma, rtol=0.05)
    assert ways.share >= (0.6 if n == 125 else 0.1)


@pytest.mark.parametrize("ratio", [0.004, 0.3])
@pytest.mark.parametrize("n", [FEW, FEW + 1, 200])
def test_each_kind_of_table_against_a_dense_grid(n, ratio, monkeypatch):
    by_table = count_columns("table", monkeypatch)
    y = simulate(n, ratio, 1, seed=n)[1][:, 0]
    found = sd.estimate(y, delta=1, **RELEASED)
    assert by_table == [1]
    locations = found.location + 20 * found.standard_error * np.linspace(-1, 1, 601)
    assert_agree(found, *oracle.posterior(y, locations, np.geomspace(1e-7, 10, 90))[:4])


@pytest.mark.parametrize("ratio", [0.15, 0.25, 0.4])
def test_sigmas_interval_agrees_for_long_plain_logs(ratio, monkeypatch):
    """Their posterior of σ is far narrower than the range of their table's ratios."""
    ways = both_ways("table", simulate(2000, ratio, 100, dithered=False)[1], monkeypatch, **RELEASED)
    fast, slow = (np.array([each.sigma_low, each.sigma_high]) for each in (ways.fast, ways.slow))
    assert (np.abs(fast - slow) < 0.1 * (slow[1] - slow[0])).all()
    assert ways.share > 0


@pytest.mark.parametrize(("n", "ratio"), [(2000, 0.6), (MOST_READINGS, 0.4), (MOST_READINGS, 0.6)])
def test_tables_agree_where_many_readings_share_a_few_levels(n, ratio, monkeypatch):
    """All the readings on a level are binned alike, so the errors of that add up."""
    ways = both_ways("table", simulate(n, ratio, 60, dithered=False)[1], monkeypatch, **RELEASED)
    assert_ways_agree(ways)
    assert ways.share >= 0.3


# At a rail.


@pytest.mark.parametrize("outward", [1, -1])
@pytest.mark.parametrize(
    ("n", "ratio", "dithered"),
    [*product([40, 125, 700], [0.004, 0.04, 0.3, 30], [True]), *product([40, 500], [1, 3, 30], [False])],
)
def test_tables_at_a_rail_agree_with_the_quadrature(n, ratio, dithered, outward, monkeypatch):
    X, limits = beside_rail(n, ratio, 40, dithered=dithered, outward=outward)
    ways = both_ways("rail_table", X, monkeypatch, limits=limits, **RELEASED)
    assert_ways_agree(ways)
    assert_allclose(ways.fast.standard_error, ways.slow.standard_error, rtol=0.1)
    assert ways.share >= 0.75


@pytest.mark.parametrize("n", [3, 6, 12, 25])
def test_few_readings_at_a_rail_keep_an_interval_without_an_end(n, monkeypatch):
    """A table would cut off the posterior that nothing bounds."""
    X, limits = beside_rail(n, 0.3, 60)
    fast, slow, _ = both_ways("rail_table", X, monkeypatch, limits=limits, **RELEASED)
    assert np.array_equal(np.isinf(fast.standard_error), np.isinf(slow.standard_error))
    assert_allclose(fast.standard_error, slow.standard_error, rtol=0.1)


@pytest.mark.parametrize(("ratio", "dithered"), [(0.04, True), (0.5, True), (2, False)])
def test_a_table_at_a_rail_against_a_dense_grid(ratio, dithered, monkeypatch):
    by_table = count_columns("rail_table", monkeypatch)
    rng = generator(4)
    dither = rng.uniform(-0.5, 0.5, 125) * dithered
    y = np.minimum(np.round(rng.normal(-0.5, ratio, 125) + dither), 0) - dither
    found = sd.estimate(y, delta=1, limits=(None, 0), **RELEASED)
    assert by_table == [1]
    locations = found.location + 15 * found.standard_error * np.linspace(-1, 1, 601)
    assert_agree(found, *oracle.posterior(y, locations, np.geomspace(1e-5, 10, 200), high_rail=0)[:4])


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_columns_at_either_rail_or_none_have_the_answers_that_they_have_alone(sigma):
    high, low = (beside_rail(125, 0.1, 6, outward=outward)[0] + 5 * outward for outward in (1, -1))
    X = np.hstack([high, simulate(125, 0.1, 6)[1], low])
    together = sd.estimate(X, delta=1, limits=(-5, 5), sigma=sigma)
    alone = [sd.estimate(y, delta=1, limits=(-5, 5), sigma=sigma) for y in X.T]
    for name in ("location", "low", "high", "sigma"):
        assert_allclose(getattr(together, name), [getattr(each, name) for each in alone], rtol=0, atol=1e-8)
