import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import skdither as sd
from skdither._posterior.integration.constant import table
from tests import oracle
from tests.oracle import coverage, mse, simulate
from tests.posterior.integration.constant.shortcuts import switch_off
from tests.seeds import generator, shifted


def answers(result):
    return result.location, result.standard_error, result.low, result.high, result.sigma


def noise_of(share, trials):
    """Three standard errors of a simulated share."""
    return 3 * np.sqrt(share * (1 - share) / trials)


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize(("n", "ratio"), [(1, 0.1), (5, 0.004), (25, 0.04), (125, 0.004), (125, 0.3), (40, 3)])
def test_known_sigma_against_a_dense_grid(n, ratio, dithered):
    for y in simulate(n, ratio, 3, dithered=dithered)[1].T:
        found = answers(sd.estimate(y, delta=1, sigma=ratio))
        expected = oracle.posterior(y, found[0] + 10 * found[1] * np.linspace(-1, 1, 10_001), [ratio])
        assert_allclose(found[:2], expected[:2], atol=1e-4 * found[1])
        assert_allclose(found[2:4], expected[2:4], atol=1e-3 * found[1])


@pytest.mark.parametrize(
    ("n", "ratio", "dithered", "options"),
    [
        (8, 0.04, True, {}),
        (25, 0.1, True, {}),
        (125, 0.004, True, {}),
        (125, 0.3, True, {}),
        (30, 0.5, False, {}),
        (40, 1.0, True, {"limits": (None, 1)}),
        (40, 0.1, True, {"outliers": 0.05}),
    ],
)
def test_unknown_sigma_against_a_dense_grid(n, ratio, dithered, options, monkeypatch):
    """This is the quadrature. The tables are held to it in their own tests."""
    switch_off(table, monkeypatch)
    y = simulate(n, ratio, 1, dithered=dithered)[1][:, 0]
    model = {}
    if "limits" in options:
        y, model = y - np.maximum(np.round(y) - 1, 0), {"high_rail": 1}
    if "outliers" in options:
        model = {"outlier": 0.05 / 0.95 / (20 * max(np.sqrt(12) * y[2:].std(), 1))}
        y[:2] = 6, -4
    found = answers(sd.estimate(y, delta=1, correlation="none", noise="gaussian", **options))
    locations = found[0] + 25 * found[1] * np.linspace(-1, 1, 2501)
    expected = oracle.posterior(y, locations, np.geomspace(1e-8, 30, 150), **model)
    assert_allclose(found[:4], expected[:4], atol=0.02 * found[1])
    assert found[4] == pytest.approx(expected[4], rel=0.02)


def test_two_levels_and_a_million_readings():
    """The posterior is then a thin ridge in location and σ."""
    levels, counts = np.array([0.0, 1.0]), np.array([900_000, 100_000])
    found = answers(sd.estimate(levels, counts=counts, noise="gaussian"))
    expected = oracle.posterior(levels, np.linspace(0.2, 0.5, 10_001), np.geomspace(1e-3, 0.23, 2000), counts=counts)
    assert_allclose(found[:4], expected[:4], atol=0.04 * found[1])


@pytest.mark.parametrize("ratio", [1e-5, 0.04, 0.4])
def test_a_million_dithered_readings(ratio):
    truth, X = simulate(10**6, ratio, 1)
    settings = {"delta": 1, "outliers": 0, "correlation": "none"}
    known, unknown = (sd.estimate(X[:, 0], sigma=sigma, **settings) for sigma in (ratio, None))
    assert known.standard_error == pytest.approx(
        np.sqrt(sd.theory.ncrb(ratio, 10**6)), rel=0.3 if ratio < 1e-4 else 0.01
    )
    assert abs(known.location - truth[0]) < 4 * known.standard_error
    assert unknown.location == pytest.approx(known.location, abs=0.5 * known.standard_error)
    assert unknown.sigma == pytest.approx(ratio, rel=0.6 if ratio < 1e-4 else 0.01)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("n", [2, 3, 4, 10, 125, 5000])
@pytest.mark.parametrize("ratio", [1e3, 1e8])
def test_fine_steps_give_students_interval(ratio, n, confidence):
    y = simulate(n, ratio, 1, dithered=False)[1][:, 0]
    result = sd.estimate(y, delta=1, confidence=confidence, outliers=0, correlation="none")
    low, high = stats.t.interval(confidence, n - 1, y.mean(), stats.sem(y))
    assert result.location == pytest.approx(y.mean(), abs=1e-4 * stats.sem(y))
    assert_allclose([result.low, result.high], [low, high], atol=0.005 * (high - low))


@pytest.mark.parametrize(("n", "ratio"), [(5, 0.4), (25, 0.1), (125, 0.004), (125, 0.04)])
def test_error_and_coverage(n, ratio):
    truth, X = simulate(n, ratio, 3000)
    known, unknown = sd.estimate(X, delta=1, sigma=ratio), sd.estimate(X, delta=1)
    best = mse(known.location, truth)
    assert coverage(known, truth) == pytest.approx(0.95, abs=noise_of(0.95, 3000))
    assert best < 1.01 * mse(sd.DitheredMLEstimator(sigma=ratio).fit(X).location_, truth)
    assert coverage(unknown, truth) >= 0.92
    assert mse(unknown.location, truth) <= 1.15 * best
    assert mse(sd.AutoDitherEstimator().fit(X).location_, truth) <= 1.35 * best


@pytest.mark.parametrize(("n", "ratio"), [(5, 1), (25, 0.4), (125, 0.004), (100, 0.15)])
def test_coverage_of_plain_readings(n, ratio):
    truth, X = simulate(n, ratio, 4000, dithered=False)
    result = sd.estimate(X, delta=1, noise="gaussian")
    assert coverage(result, truth) >= 0.92
    same = np.ptp(X, axis=0) == 0
    assert (result.low <= X[0] - 0.5)[same].all()
    assert (result.high >= X[0] + 0.5)[same].all()
    assert ratio != 0.15 or np.mean(result.high - result.low) / 2 <= 0.26


def test_sigma_comes_from_one_place():
    _, X = simulate(25, 0.2, 20)
    for sigma in (None, "pooled"):
        expected = sd.estimate(X, delta=1, sigma=sigma).sigma
        for make in (sd.AlphaTrimmedEstimator, sd.DitheredMLEstimator, sd.PosteriorMeanEstimator):
            assert_allclose(make(sigma=sigma).fit(X).sigma_, expected, rtol=2e-3)


def test_pooled_sigma():
    truth, X = simulate(100, 0.15, 200, dithered=False)
    pooled = sd.estimate(X, sigma="pooled")
    assert_allclose(pooled.sigma, 0.15, rtol=0.1)
    assert mse(pooled.location, truth) < mse(sd.estimate(X).location, truth)
    mixed = np.hstack([simulate(100, 0.3, 50)[1], 3 * simulate(100, 0.1, 50)[1]])
    assert_allclose(sd.estimate(mixed, delta=[1] * 50 + [3] * 50, sigma="pooled").sigma, 0.3, rtol=0.04)


def test_pooling_one_column_changes_nothing(monkeypatch):
    switch_off(table, monkeypatch)
    y = simulate(20, 0.3, 1)[1][:, 0]
    pooled, alone = sd.estimate(y, delta=1, sigma="pooled"), sd.estimate(y, delta=1, noise="gaussian")
    assert_allclose(answers(pooled), answers(alone), atol=2e-3)


@pytest.mark.parametrize("sigma", [0.04, None])
def test_outliers(sigma):
    truth, X = simulate(125, 0.04, 500)
    rng = generator(1)
    contaminated = np.where(rng.random(X.shape) < 0.01, truth + rng.uniform(-10, 10, X.shape), X)
    clean = mse(sd.estimate(X, delta=1, sigma=sigma).location, truth)
    assert mse(sd.estimate(contaminated, delta=1, sigma=sigma, outliers=0.01).location, truth) <= 1.2 * clean
    X[0, ::2], X[0, 1::2] = 1e6, -9.9e37
    assert mse(sd.estimate(X, delta=1, sigma=sigma, outliers=0.01).location, truth) <= 1.1 * clean


def test_a_return_under_background_photons():
    truth, X = simulate(300, 0.5, 100, dithered=False)
    rng = generator(1)
    X = np.where(rng.random(X.shape) < 0.7, rng.integers(-100, 400, X.shape), X)
    result = sd.estimate(X, delta=1, outliers=0.7)
    assert mse(result.location, truth) < 1.5 * sd.theory.nmse_mean(0.5, 90)
    assert coverage(result, truth) > 0.95 - noise_of(0.95, 100)


@pytest.mark.parametrize("dither", ["uniform", None])
def test_rails(dither):
    rng = generator(0)
    truth = rng.uniform(-0.5, 0.5, 1500)
    signal = truth + rng.standard_normal((125, len(truth)))
    record = sd.DitheredQuantizer(dither=dither, limits=(-1, 9), random_state=shifted(1)).fit(signal).quantize(signal)
    result = sd.estimate(record.codes, dither=record.dither if dither else None, limits=(-1, 9))
    assert np.mean(record.codes == -1) == pytest.approx(0.3, abs=0.03)
    assert abs(np.mean(result.location - truth)) < 0.02
    assert coverage(result, truth) >= 0.92
    fitted = sd.PosteriorMeanEstimator(limits=(-1, 9)).fit(record.readings[:, :20])
    assert_allclose(fitted.interval_, np.c_[result.low, result.high][:20], atol=1e-9)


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
    y = np.floor(0.125 + generator(0).normal(0, 0.02, 400) + dither + 0.5) - dither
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
@settings(max_examples=150)
def test_any_readings_get_an_ordered_answer(n, ratio, stated, outlier, outliers, repeats, dithered):
    y = simulate(n, ratio, 1, dithered=dithered)[1][:, 0]
    if outlier:
        y[: n // 3] = outlier
    sigma = None if stated is None else stated * ratio
    result = sd.estimate(y, delta=1, sigma=sigma, outliers=outliers, counts=np.full(n, repeats))
    assert np.isfinite(result.location)
    assert result.low <= result.high
    assert result.standard_error > 0
