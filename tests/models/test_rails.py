"""Rails, the prior beyond them, and dither that was subtracted too early."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import skdither as sd
from tests.oracle import assert_covers
from tests.seeds import generator, shifted, typical


def wide_dither(value):
    rng = generator(0)
    dither = rng.uniform(-6, 6, 400)
    return np.minimum(np.round(value + typical(rng, 0, 0.2, 400) + dither), 255), dither


@pytest.mark.parametrize("value", [253.2, 256.0])
def test_wide_dither_beside_a_rail_must_be_given(value):
    codes, dither = wide_dither(value)
    with pytest.raises(ValueError, match="dither="):
        sd.estimate(codes - dither, delta=1, limits=(0, 255))
    result = sd.estimate(codes, dither=dither, limits=(0, 255), sigma=0.2)
    assert result.location == pytest.approx(value, abs=4.5 * result.standard_error)
    assert "clipped" in result.flags


def test_wide_dither_far_from_the_rails_is_harmless():
    codes, dither = wide_dither(240.2)
    assert sd.estimate(codes - dither, delta=1, limits=(0, 255)).location == pytest.approx(240.2, abs=0.08)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("limit", "threshold"), [(10.3, 10.3), (10.7, 10.5)])
def test_a_rail_off_the_grid(limit, threshold, sign):
    signal = typical(generator(0), 10.2, 1, 5000)
    readings = np.where(signal >= threshold, limit, np.round(signal))
    lower = np.where(readings == limit, threshold, readings - 0.5)
    upper = np.where(readings == limit, np.inf, np.minimum(readings + 0.5, threshold))
    best = optimize.minimize_scalar(
        lambda m: -np.log(stats.norm.cdf(upper - m) - stats.norm.cdf(lower - m)).sum(), (10, 10.4)
    )
    result = sd.estimate(sign * readings, delta=1, sigma=1, limits=(None, limit) if sign > 0 else (-limit, None))
    assert sign * result.location == pytest.approx(best.x, abs=0.05 * result.standard_error)
    assert "clipped" in result.flags


@pytest.mark.parametrize(
    "settings",
    [
        {"limits": (0, 1023)},
        {"limits": (0, 1023), "noise": "uniform"},
        {"limits": (0, 1023), "sigma": "pooled"},
        {"edges": [-np.inf, 0.5, 1.5, 2.6]},
    ],
)
@pytest.mark.parametrize("n_inside", [1, 2, 5, 15])
def test_a_few_readings_off_the_rail_keep_the_value_near_it(n_inside, settings):
    result = sd.estimate([0, 1], counts=[50 - n_inside, n_inside], **settings)
    assert -0.5 < result.location < 0.5


def test_the_two_rails_mirror_each_other():
    y = np.minimum(np.round(typical(generator(0), 1, 2, 30)), 0)
    high, low = sd.estimate(y, delta=1, limits=(None, 0)), sd.estimate(-y, delta=1, limits=(0, None))
    assert (high.location, high.low, high.high) == pytest.approx((-low.location, -low.high, -low.low), abs=0.01)


@pytest.mark.parametrize("sigma", [1, 300])
@pytest.mark.parametrize("n_sigmas", [1, 2])
def test_a_value_beyond_the_rail_is_recovered(n_sigmas, sigma):
    result = sd.estimate(
        np.minimum(np.round(typical(generator(0), n_sigmas * sigma, sigma, 10_000)), 0), limits=(None, 0)
    )
    assert result.location == pytest.approx(n_sigmas * sigma, rel=0.15)
    assert_covers(result, n_sigmas * sigma)


def test_dithered_readings_that_are_stuck_give_their_mean_within_the_interval():
    dither = np.linspace(-0.45, 0.45, 20)
    result = sd.estimate(np.full(20, 255), dither=dither, delta=1, limits=(0, 255))
    assert (result.location, result.low) == pytest.approx((255, 254.95))


def line_and_curve(y):
    x = np.linspace(-1, 1, len(y))[:, None]
    with warnings.catch_warnings(action="ignore", category=sd.ReadingsWarning):
        line = sd.QuantizedRegressor(delta=1, limits=(None, 0)).fit(x, y)
    return line.predict(x), sd.smooth(y, delta=1, limits=(None, 0)).value


@pytest.mark.parametrize("inside", [[], [0], [17], [3, 4], [5, 20, 31]])
def test_a_line_and_a_curve_stay_near_the_rail(inside):
    y = np.zeros(40)
    y[inside] = -1
    for fitted in line_and_curve(y):
        assert np.abs(fitted).mean() < 1


def test_a_line_and_a_curve_follow_a_ramp_past_the_rail():
    truth = np.linspace(-20, 10, 300)
    for fitted in line_and_curve(np.minimum(np.round(typical(generator(0), truth, 0.5)), 0)):
        assert fitted[250] == pytest.approx(truth[250], abs=1)


def test_a_loop_stays_near_the_rail():
    rng = generator(0)
    truth = 255 + rng.uniform(-0.2, 0.1, 50)
    loop = sd.AdaptiveDither(delta=1, limits=(0, 255), n_quantities=50, random_state=shifted(0))
    for _ in range(20):
        loop.tell(np.minimum(np.round(rng.normal(truth, 0.1) + loop.ask()), 255))
    assert np.sqrt(np.mean((loop.result().location - truth) ** 2)) < 0.25
