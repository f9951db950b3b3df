"""The posterior of a steady value, against a dense grid and Student's t. All readings are simulated."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import skdither as sd
from tests import oracle
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical


def answers(result):
    return result.location, result.standard_error, result.low, result.high, result.sigma


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize(("n", "ratio"), [(1, 0.1), (5, 0.004), (25, 0.04), (125, 0.004), (125, 0.3), (40, 3)])
def test_known_sigma_against_a_dense_grid(n, ratio, dithered):
    for y in simulate(n, ratio, 3, dithered=dithered)[1].T:
        found = answers(sd.estimate(y, delta=1, sigma=ratio, outliers=0, correlation="none"))
        expected = oracle.posterior(y, found[0] + 10 * found[1] * np.linspace(-1, 1, 5001), [ratio])
        assert_allclose(found[:2], expected[:2], atol=1e-4 * found[1])
        assert_allclose(found[2:4], expected[2:4], atol=1e-3 * found[1])


def test_two_levels_and_a_million_readings():
    """The posterior is then a thin ridge in location and σ."""
    levels, counts = np.array([0.0, 1.0]), np.array([900_000, 100_000])
    found = answers(sd.estimate(levels, counts=counts, noise="gaussian"))
    expected = oracle.posterior(levels, np.linspace(0.2, 0.5, 5001), np.geomspace(1e-3, 0.23, 1000), counts=counts)
    assert_allclose(found[:4], expected[:4], atol=0.04 * found[1])


@pytest.mark.parametrize("ratio", [1e-4, 0.04, 0.4])
def test_a_million_dithered_readings(ratio):
    truth, X = simulate(10**6, ratio, 1)
    settings = {"delta": 1, "outliers": 0, "correlation": "none"}
    known, unknown = (sd.estimate(X[:, 0], sigma=sigma, **settings) for sigma in (ratio, None))
    assert known.standard_error == pytest.approx(
        np.sqrt(sd.theory.ncrb(ratio, 10**6)), rel=0.3 if ratio < 1e-3 else 0.01
    )
    assert abs(known.location - truth[0]) < 4.5 * known.standard_error
    assert unknown.location == pytest.approx(known.location, abs=0.5 * known.standard_error)
    assert unknown.sigma == pytest.approx(ratio, rel=0.6 if ratio < 1e-3 else 0.02)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("n", [2, 3, 4, 10, 125, 5000])
@pytest.mark.parametrize("ratio", [1e3, 1e8])
def test_fine_steps_give_students_interval(ratio, n, confidence):
    y = np.round(ratio * typical(generator(0), 0, 1, n) ** 3)
    result = sd.estimate(y, delta=1, confidence=confidence, outliers=0, correlation="none")
    low, high = stats.t.interval(confidence, n - 1, y.mean(), stats.sem(y))
    assert result.location == pytest.approx(y.mean(), abs=1e-4 * stats.sem(y))
    assert_allclose([result.low, result.high], [low, high], atol=0.005 * (high - low))


@pytest.mark.parametrize("n", [2, 5, 125, 5000])
def test_readings_on_one_level_get_the_whole_step(n):
    result = sd.estimate([7] * n, delta=1, noise="gaussian")
    assert result.low <= 6.5 < 7.5 <= result.high


@pytest.mark.parametrize("sigma", [0.04, None])
def test_a_stated_share_of_outliers_takes_in_the_wildest(sigma):
    X = simulate(125, 0.04, 20)[1]
    clean = sd.estimate(X[1:], delta=1, sigma=sigma, outliers=0.01)
    X[0, ::2], X[0, 1::2] = 1e6, -9.9e37
    result = sd.estimate(X, delta=1, sigma=sigma, outliers=0.01)
    assert np.median(np.abs(result.location - clean.location) / clean.standard_error) < 0.05


def test_sigma_comes_from_one_place():
    _, X = simulate(25, 0.2, 20)
    for sigma in (None, "pooled"):
        expected = sd.estimate(X, delta=1, sigma=sigma).sigma
        for make in (sd.AlphaTrimmedEstimator, sd.DitheredMLEstimator, sd.PosteriorMeanEstimator):
            assert_allclose(make(sigma=sigma).fit(X).sigma_, expected, rtol=2e-3)


@pytest.mark.parametrize("dither", ["uniform", None])
def test_the_estimator_finds_the_rails_in_readings_with_their_dither_subtracted(dither):
    signal = generator(0).standard_normal((125, 20))
    record = sd.DitheredQuantizer(dither=dither, limits=(-1, 9), random_state=shifted(1)).fit(signal).quantize(signal)
    result = sd.estimate(record.codes, dither=record.dither if dither else None, limits=(-1, 9))
    fitted = sd.PosteriorMeanEstimator(limits=(-1, 9)).fit(record.readings)
    assert_allclose(fitted.interval_, np.c_[result.low, result.high], atol=1e-9)


@pytest.mark.parametrize("sigma", [None, 0.2, "pooled"])
def test_stuck_at_a_rail(sigma):
    X = np.c_[np.full(30, 255), np.zeros(30), np.arange(30) % 3 + 7]
    result = sd.estimate(X, sigma=sigma, limits=(0, 255))
    assert (result.low[0], result.high[0], result.low[1], result.high[1]) == (254.5, np.inf, -np.inf, 0.5)
    assert ["stuck_at_rail" in flags for flags in result.flags] == [True, True, False]


def test_readings_that_cannot_bound_sigma():
    for result in (sd.estimate([3.0], delta=1), sd.estimate([0, 1], counts=[30, 70], limits=(0, 1))):
        assert (result.low, result.high) == (-np.inf, np.inf)
        assert "sigma_unidentified" in result.flags
    one_bit = sd.estimate([0, 1], counts=[3000, 7000], limits=(0, 1), sigma=2)
    assert one_bit.location == pytest.approx(0.5 + 2 * stats.norm.ppf(0.7), abs=1e-3)


@pytest.mark.parametrize("gap", [1 - 1e-9, 0.9999, 0.9, 1.1])
def test_levels_printed_off_their_grid_act_as_if_on_it(gap):
    exact = sd.estimate([0, 1], counts=[700, 300], delta=1)
    printed = sd.estimate([0, gap], counts=[700, 300], delta=1)
    assert printed.high - printed.low == pytest.approx(exact.high - exact.low, rel=1e-6)


def test_coarse_dither_with_a_step_slightly_too_large():
    dither = np.tile(np.arange(8) / 8 - 0.5, 50)
    y = np.floor(0.125 + typical(generator(0), 0, 0.02, 400) + dither + 0.5) - dither
    assert sd.estimate(y, delta=1.0001).sigma == pytest.approx(sd.estimate(y, delta=1).sigma, rel=0.01)


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_too_little_sigma_is_flagged_not_fatal(sigma):
    y = simulate(200, 2.0, 1)[1][:, 0]
    result = sd.estimate(y, delta=1, sigma=sigma)
    assert y.min() < result.location < y.max()
    assert "step_mismatch" in result.flags


@given(
    n=st.sampled_from([1, 2, 3, 5, 30]),
    ratio=st.sampled_from([0, 0.04, 1, 1e11]),
    stated=st.sampled_from([None, 0, 1, 30]),
    outlier=st.sampled_from([None, 3, 1e30]),
    outliers=st.sampled_from([0, 0.01, 0.5]),
    repeats=st.sampled_from([1, 0.37, 1e9]),
    dithered=st.booleans(),
)
@example(n=5, ratio=1e11, stated=None, outlier=1e30, outliers=0.5, repeats=1e9, dithered=False)
@settings(max_examples=50)
def test_any_readings_get_an_ordered_answer(n, ratio, stated, outlier, outliers, repeats, dithered):
    y = simulate(n, ratio, 1, dithered=dithered)[1][:, 0]
    if outlier:
        y[: n // 3] = outlier
    sigma = None if stated is None else stated * ratio
    result = sd.estimate(y, delta=1, sigma=sigma, outliers=outliers, counts=np.full(n, repeats))
    assert np.isfinite(result.location)
    assert result.low <= result.high
    assert result.standard_error > 0


def test_a_column_does_not_depend_on_its_neighbours_threads_or_chunks():
    X = np.hstack([simulate(125, ratio, 700, dithered=ratio != 0.2)[1] for ratio in (0.004, 0.2, 0.3)])
    X[5, ::7] += 6
    whole, order = sd.estimate(X, delta=1), generator(0).permutation(X.shape[1])[:300]
    for columns, other in [
        (order, sd.estimate(X[:, order], delta=1)),
        (7, sd.estimate(X[:, 7], delta=1)),
        (slice(None), sd.estimate(X, delta=1, n_jobs=2)),
        (slice(None), sd.estimate(da.from_array(X, chunks=(125, 333)), delta=1)),
    ]:
        for name in ("location", "low", "high"):
            assert_allclose((getattr(other, name) - getattr(whole, name)[columns]) / other.standard_error, 0, atol=1e-3)


@pytest.mark.parametrize(("n", "ratio"), [(125, 0.004), (125, 0.3), (2000, 0.04)])
def test_equal_columns_get_equal_answers(n, ratio):
    found = sd.estimate(simulate(n, ratio, 1)[1].repeat(37, axis=1), delta=1, outliers=0)
    for each in (found.location, found.low, found.sigma):
        assert np.ptp(each) < 1e-12


def test_calls_from_several_threads_give_the_same_answers():
    records = [simulate(n, ratio, 20)[1] for n in (13, 41, 126, 401) for ratio in (0.01, 0.1, 1)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda X: sd.estimate(X, delta=1).location, 2 * records))
    assert_allclose(found, 2 * [sd.estimate(X, delta=1).location for X in records], rtol=0, atol=1e-12)
