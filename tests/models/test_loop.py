"""The closed loop. Its gain and cover are in the calibrations. All readings are simulated."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import skdither as sd
from tests.oracle import log_probability, mse
from tests.seeds import generator, shifted


def run(loop, truth, sigma, n, convert=np.round):
    """Feed the loop simulated readings. Returns the dither that it asked for, and the codes."""
    rng, record = generator(1), []
    for _ in range(n):
        dither = loop.ask()
        record.append((dither, convert(truth + sigma * rng.standard_normal(len(truth)) + dither)))
        loop.tell(record[-1][1])
    return np.swapaxes(record, 0, 1)


def far_values(size):
    return generator(0).uniform(-1000, 1000, size)


def test_its_memory_loses_nothing_that_matters():
    loop = sd.AdaptiveDither(delta=1, sigma=0.02, n_quantities=10, random_state=shifted(0))
    run(loop, far_values(10), 0.02, 10)
    size = len(pickle.dumps(loop))
    loop = sd.AdaptiveDither(delta=1, sigma=0.02, n_quantities=10, random_state=shifted(0))
    dither, codes = run(loop, far_values(10), 0.02, 600)
    result = loop.result()
    apart = []
    for y, location, error in zip((codes - dither).T, result.location, result.standard_error, strict=True):
        # The loop's own model, three values of σ, on every reading.
        grid = location + error * np.linspace(-12, 12, 241)
        joint = [log_probability(y - grid[:, None], 0.02 * factor).sum(axis=1) for factor in (1, 1.8, 3.2)]
        exact = softmax(joint + np.log([[0.92], [0.04], [0.04]])).sum(axis=0) @ grid
        apart.append(abs(location - exact) / error)
    assert np.median(apart) < 0.01
    assert max(apart) < 0.1
    assert len(pickle.dumps(loop)) == size


@pytest.mark.parametrize("sigma", [0, 0.5, 40])
def test_a_coarse_dac_and_a_truncating_converter(sigma):
    truth = far_values(50)
    loop = sd.AdaptiveDither(
        delta=8, sigma=sigma, n_quantities=50, dither_step=0.3, rounding="floor", random_state=shifted(0)
    )
    dither, _ = run(loop, truth, sigma, 60, convert=lambda x: 8 * np.floor(x / 8))
    result = loop.result()
    assert_allclose(dither / 0.3, np.round(dither / 0.3), atol=1e-9)
    assert np.abs(dither).max() <= 4
    assert np.sqrt(mse(result.location, truth)) < 0.15 + 0.2 * sigma


def test_a_refused_tell_leaves_the_state_whole():
    loop, twin = (sd.AdaptiveDither(delta=1, sigma=0.1, n_quantities=2, random_state=shifted(0)) for _ in range(2))
    with pytest.raises(RuntimeError, match="ask"):
        loop.tell([3, 4])
    for each in (loop, twin):
        run(each, np.array([3.2, 4.1]), 0.1, 5)
    dither = loop.ask()
    for bad in ([3], [[3, 4]], [3, np.inf], [3, "4"], [3, 4.5]):
        with pytest.raises(ValueError, match="quantized"):
            loop.tell(bad)
    assert_array_equal([loop.ask(), twin.ask()], [dither, dither])
    for each in (loop, twin):
        each.tell([3, 4])
    assert loop.result().to_frame().equals(twin.result().to_frame())
    with pytest.raises(RuntimeError, match="ask"):
        loop.tell([3, 4])


def test_missed_readings():
    loop = sd.AdaptiveDither(delta=1, sigma=0.1, n_quantities=2, random_state=shifted(0))
    assert np.isnan(loop.result().location).all()
    for codes in ([np.nan, 7], [500, np.nan], [500, 7]):
        loop.ask()
        loop.tell(codes)
    assert_array_equal(loop.result().n_readings, [2, 2])
    assert_allclose(loop.result().location, [500, 7], atol=1)


@pytest.mark.parametrize(
    "settings", [{"sigma": "pooled"}, {"limits": (3, 1)}, {"delta": 0}, {"n_quantities": 0}, {"dither_step": 0.8}]
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        sd.AdaptiveDither(**{"delta": 1, "sigma": 0.1} | settings)


def feed(values, **settings):
    loop, rng = sd.AdaptiveDither(delta=1, random_state=shifted(0), **settings), generator(0)
    for value in values:
        noisy = value + 0.02 * rng.standard_normal() + loop.ask()
        loop.tell(np.minimum(np.round(noisy), 255) if 0 < value < 1000 else value)
    return loop.result().to_frame().iloc[0]


@pytest.mark.parametrize("sigma", [None, 0.02])
@pytest.mark.parametrize(
    ("outlier", "place"), [(141.3, 0), (141.3, 1), (141.3, 75), (44.3, 2), (-127.4, 0), (9.9e37, 0)]
)
def test_an_outlier(outlier, place, sigma):
    row = feed(np.where(np.arange(150) == place, outlier, 41.3), sigma=sigma)
    assert ("outliers" in row["flags"], row["n_outliers"]) == (True, 1)
    assert row["standard_error"] < 2 * 0.02 * np.sqrt(np.pi / 300)
    assert row["location"] == pytest.approx(41.3, abs=4.5 * row["standard_error"])


@pytest.mark.parametrize("sigma", [None, 0.02])
@pytest.mark.parametrize("jump", [0.3, -30])
def test_a_jump(jump, sigma):
    row = feed(np.repeat([41.3, 41.3 + jump], 150), sigma=sigma)
    assert "drift" in row["flags"]
    assert row["low"] < 41.3 + jump / 2 < row["high"]


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_an_input_at_or_beyond_the_rail(sigma):
    stuck, unknown = (feed([300] * 60, sigma=sigma, limits=limits) for limits in ((0, 255), None))
    assert (stuck["low"], stuck["high"]) == (pytest.approx(255, abs=1e-3), np.inf)
    assert "stuck_at_rail" in stuck["flags"]
    assert (unknown["flags"], unknown["high"] - unknown["low"]) == ("one_level", pytest.approx(1))
    near = feed([254.8] * 100, sigma=sigma, limits=(0, 255))
    assert near["location"] == pytest.approx(254.8, abs=0.01)


def test_a_value_just_beyond_the_rail_does_not_show_sigma():
    truth = np.array([-0.02, 0.2, 255.02])
    loop = sd.AdaptiveDither(delta=1, limits=(0, 255), n_quantities=3, random_state=shifted(0))
    run(loop, truth, 0.02, 200, convert=lambda x: np.round(x).clip(0, 255))
    assert ["sigma_unidentified" in flags for flags in loop.result().flags] == [True, False, True]
    assert (loop.result().high[0], loop.result().low[2]) == pytest.approx((0, 255), abs=0.05)
