"""Clear cases of a value that moves. Its error and cover are in the calibrations. All readings are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skdither as sd
from tests.oracle import mse
from tests.seeds import generator, typical

TIME = np.linspace(0, 1, 2000)
SHAPES = {"warm-up": 6 * (1 - np.exp(-3 * TIME)), "sine": 2.5 * np.sin(3 * np.pi * TIME + 1)}


def read(truth, ratio, dithered=False, seed=0):
    rng = generator(seed)
    dither = dithered * rng.uniform(-0.5, 0.5, len(truth))
    return np.round(typical(rng, truth, ratio) + dither) - dither


@pytest.mark.parametrize("period", [40, 400])
def test_fast_detail_in_a_long_log(period):
    truth = 2 * np.sin(2 * np.pi * np.arange(10_000) / period)
    curve = sd.smooth(read(truth, 0.3))
    assert mse(curve.value, truth) < 10 * (0.3**2 + 1 / 12) / period
    assert curve.sigma == pytest.approx(0.3, rel=0.1)


def test_the_error_of_a_noisy_walk_is_the_kalman_smoothers():
    stride, noise = 1, 2**2 + 1 / 12
    curve = sd.smooth(read(generator(1).normal(0, stride, 1000).cumsum(), 2), delta=1, sigma=2)
    steady_variance = noise / np.sqrt(1 + 4 * noise / stride**2)
    assert np.median(curve.standard_error) == pytest.approx(np.sqrt(steady_variance), rel=0.16)


def test_one_level_and_one_rail():
    curve = sd.smooth([21.5] * 200, delta=0.5)
    assert_array_equal([curve.low, curve.value, curve.high], np.c_[[21.25, 21.5, 21.75]] + np.zeros(200))
    assert "one_level:" in repr(curve)
    stuck = sd.smooth([255] * 50, delta=1, limits=(0, 255))
    assert (stuck.low[0], stuck.high[0], "stuck_at_rail" in stuck.flags) == (254.5, np.inf, True)


def test_rows_come_back_in_their_order_with_their_labels():
    rng = generator(0)
    rows = np.sort(rng.choice(np.r_[:800, 1000:2000], 700, replace=False))
    times = pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(rows, "s")
    y = pd.Series(0.5 * read(SHAPES["sine"][rows], 0.1), times, name="v").mask(rng.random(700) < 0.05)
    expected, order = sd.smooth(y), rng.permutation(700)
    assert (expected.delta, expected.value.name) == (0.5, "v")
    assert mse(expected.value, 0.5 * SHAPES["sine"][rows]) < 0.03**2
    shuffled = y.iloc[order]
    for value in (
        sd.smooth(shuffled).value,
        sd.smooth(shuffled.tolist(), times=rows[order]).value,
        sd.smooth(shuffled.to_numpy(), times=list(times[order].to_pydatetime())).value,
        sd.smooth(shuffled.reset_index(), times="index").value["v"],
        sd.smooth(shuffled.to_frame().assign(w=shuffled + 1)).to_frame()["v", "value"],
    ):
        assert_allclose(value, expected.value.iloc[order], atol=1e-5)
    assert list(expected.to_frame()) == ["value", "standard_error", "low", "high", "rate", "rate_low", "rate_high"]


def test_recorded_dither_rails_floor_rounding_and_an_error_code():
    rng = generator(0)
    dither, truth = rng.uniform(0, 3, 2000), SHAPES["sine"]
    codes = np.minimum(np.floor(typical(rng, truth, 0.05) + dither), 3)
    codes[rng.random(2000) < 0.2] = -127
    curve = sd.smooth(codes, dither=dither, limits=(None, 3), rounding="floor")
    assert mse(curve.value, truth) < 0.03**2
    assert {"clipped", "outliers"} <= set(curve.flags)


@given(
    n=st.sampled_from([1, 2, 3, 5, 13, 200]),
    ratio=st.sampled_from([0, 0.3, 1e4]),
    sigma=st.sampled_from([None, 0, 1]),
    times=st.sampled_from(["even", "repeated", "bursts", "same"]),
    outlier=st.sampled_from([0, 9.9e37]),
)
def test_any_log_gets_a_curve_near_its_readings(n, ratio, sigma, times, outlier):
    y, number = read(np.linspace(0, 5, n), ratio), np.arange(n)
    times = {"even": number, "repeated": number // 3, "bursts": number + 1e7 * (number // 7), "same": 0 * number}[times]
    logged = y + outlier * ((number == 6) & (n > 5))
    curve = sd.smooth(logged, times=times, delta=1, sigma=sigma and sigma * ratio)
    assert (np.abs(curve.value - np.median(y)) < 2 * np.ptp(y) + 1).all()
    assert (curve.low < curve.high).all()
    assert ((curve.rate_low < curve.rate) & (curve.rate < curve.rate_high)).all()


UNIT = np.linspace(0, 1, 300)
PATHS = {
    "sine": np.sin(40 * UNIT),
    "line": UNIT,
    "decay": np.exp(-5 * UNIT),
    "meter": np.cumsum(np.maximum(np.sin(20 * UNIT), 0)) / 100,
    "jumps": np.repeat([0, 0.371, 0.213, 1, 0.587], 60),
}


@hypothesis_settings(max_examples=40)
@given(
    path=st.sampled_from(list(PATHS)),
    steps=st.integers(1, 12),
    noise=st.sampled_from([0, 1e-6, 1e-4, 0.02]),
    offset=st.sampled_from([0, 2.5, -3e3]),
    scale=st.integers(-12, 12),
    told=st.booleans(),
)
def test_a_clean_log_is_followed_at_any_scale_and_step(path, steps, noise, offset, scale, told):
    """The path is ``10**steps`` steps high. Its noise and its offset are in units of that height."""
    truth, step = 10.0**steps * (PATHS[path] + offset), 10.0**scale
    y = read(truth, noise * 10.0**steps)
    curve = sd.smooth(y * step, delta=step if told else None)
    assert np.isfinite([curve.low, curve.high, curve.rate_low, curve.rate_high]).all()
    assert mse(curve.value / step, truth) < 1.5 * mse(y, truth) + 0.1 + (1e-6 * 10.0**steps) ** 2


@pytest.mark.parametrize("readings", [1e3 * np.arange(5), 1e7 * np.arange(12), 1e7 * np.arange(4).repeat(50)])
def test_a_few_levels_that_are_many_steps_apart_lose_no_reading(readings):
    assert_allclose(sd.smooth(readings, delta=1).value, readings, atol=0.5)


@pytest.mark.parametrize("times", [np.cumsum(10 ** generator(0).uniform(-9, 6, 300)), np.r_[np.arange(299), 1e200]])
def test_any_finite_times_get_a_curve(times):
    curve = sd.smooth(read(1e6 * PATHS["sine"], 10), times=times, delta=1)
    assert np.isfinite([curve.low, curve.high]).all()


def test_exact_readings_in_distant_bursts_get_a_curve():
    y, times = np.round(np.linspace(0, 5, 13)), np.arange(13) + 1e7 * (np.arange(13) // 7)
    curve = sd.smooth(y, times=times, delta=1, sigma=0)
    assert np.abs(curve.value - y).max() < 3


@pytest.mark.parametrize(
    ("readings", "settings", "message"),
    [
        ([1, 2, 3], {"times": [1, 2]}, "times must have one value"),
        ([1, 2, 3], {"times": ["a", "b", "c"]}, "times holds the text"),
        ([1, 2, 3], {"times": "t"}, "not a column"),
        ([1, 2, np.inf], {}, "infinity"),
        (np.ones((4, 2, 2)), {}, "Reshape"),
        ([1, 2, 3], {"sigma": "pooled"}, "sigma must"),
        ([], {}, "empty"),
    ],
)
def test_bad_input(readings, settings, message):
    with pytest.raises(ValueError, match=message):
        sd.smooth(readings, **settings)


def test_a_long_staircase_is_not_followed_stair_by_stair():
    truth = 6 * (1 - np.exp(-np.linspace(0, 3, 20_000)))
    curve = sd.smooth(read(truth, 0.02))
    assert mse(curve.value, truth) < 0.02**2
    assert curve.sigma == pytest.approx(0.02, rel=0.25)


def test_one_crossing_does_not_show_sigma():
    assert list(sd.smooth(np.repeat([3, 4], [100, 200])).flags) == ["sigma_unidentified"]


def test_a_time_that_was_lost_harms_no_other_reading():
    times = np.where(np.arange(600) == 300, 0, 1.7e9 + np.arange(600))
    errors = sd.smooth(read(SLOW, 0.15), times=times).value - SLOW
    assert mse(np.delete(errors, 300), 0) < 0.08**2


def test_a_random_walk_is_flagged():
    assert "drift" in sd.smooth(read(typical(generator(1), 0, 0.05, 5000).cumsum(), 0.1)).flags


def test_two_readings_that_refute_sigma_are_both_kept():
    curve = sd.smooth([1257.0, -1316.0], times=[0, 0], delta=1, sigma=0)
    assert ((curve.value >= -1316) & (curve.value <= 1257)).all()
    assert "outliers" not in curve.flags


def test_a_jump_over_several_levels_is_no_other_step():
    assert list(sd.smooth(np.repeat([20, 25], 100), delta=1).flags) == ["sigma_unidentified"]
    assert "step_mismatch" not in sd.smooth(np.repeat([20, 25, 33, 11], 100), delta=1).flags
    assert "step_mismatch" in sd.smooth(4 * np.round(np.linspace(0, 5, 200)), delta=1).flags


def test_an_outlier_beside_a_quiet_stretch_is_not_the_tail_of_a_pile():
    y = np.tile([20, 21, 20, 20, 20, 20, 21, 20, 20, 20], 10)
    y[43:58] = 21, 20, 21, 20, 20, 22, 21, 26, 20, 21, 20, 20, 20, 20, 21
    assert "outliers" in sd.smooth(y, delta=1).flags


SLOW = 20 + 3 * np.sin(np.arange(600) / 80)


@pytest.mark.parametrize("length", [30, 150])
def test_bursts_far_apart(length):
    place = np.arange(600) % length
    times, level = place + 1e7 * (np.arange(600) // length), 20 + np.sin((np.arange(600) - place) / 100)
    y = read(level, 0.4)
    assert mse(sd.smooth(y, times=times).value, level) < 10 * (0.4**2 + 1 / 12) / length
    warming = 20 + 5 * np.exp(-3 * place / length)
    y = read(warming, 0.15)
    assert mse(sd.smooth(y, times=times).value, warming) < mse(y, warming)


@pytest.mark.parametrize(
    ("codes", "limits"),
    [
        ([255], (0, 255)),
        ([0, 0], (0, 255)),
        ([8190] * 3, None),
        ([8190, 8191] * 10, None),
        ([9.9e37] * 5, None),
        ([8189.7, 8190.1, 8190.4], None),
    ],
)
def test_error_codes_are_outliers(codes, limits):
    y = read(SLOW, 0.15)
    y[50 : 50 + len(codes)] = codes
    curve = sd.smooth(y, delta=1, limits=limits)
    assert np.abs(curve.value - SLOW).max() < 0.4
    assert f"Set aside {len(codes)} of 600" in curve.flags["outliers"]


def test_a_state_that_lasts_is_followed():
    truth = np.where(np.arange(600) // 50 == 4, 60, SLOW)
    assert np.abs(sd.smooth(read(truth, 0.1)).value - truth).max() < 1


def test_outliers_on_a_steep_slope():
    rng, truth = generator(1), 130.0 * np.arange(600)
    y = read(truth, 1) + (rng.random(600) < 0.03) * rng.integers(-100, 100, 600)
    assert mse(sd.smooth(y, delta=1).value, truth) < 0.3**2


def test_a_quiet_state_far_off_is_no_error_code():
    for lengths in ([180, 10, 10], [190, 10, 0]):
        y = np.repeat([0, 500, 0], lengths)
        assert np.abs(sd.smooth(y, delta=1).value - y).max() < 0.5


def test_a_sawtooth_stays_sharp():
    truth = 0.1 * (np.arange(400) % 130) + 0.35
    assert np.abs(sd.smooth(read(truth, 0.2), delta=1).value - truth).max() < 1


@pytest.mark.parametrize("length", [200, 4000])
def test_a_value_at_rest_may_be_anywhere_in_its_step(length):
    rise = np.linspace(0, 6, 100)
    truth = 0.4 + np.concatenate([rise, np.full(length, 6), 6 + rise])
    curve = sd.smooth(read(truth, 0.02), delta=1)
    rest = slice(100, 100 + length)
    assert curve.low[rest].max() <= 5.5
    assert curve.high[rest].min() >= 6.5
    assert curve.standard_error[rest].min() > 0.28


def test_a_spike_just_before_a_jump_does_not_move_it():
    truth = 0.45 * (np.arange(150) % 50)
    readings = read(truth, 0.2)
    readings[97] -= 37
    assert np.abs(sd.smooth(readings, delta=1).value - truth).max() < 1


def test_a_spike_near_a_jump_is_no_tail_of_a_pile():
    truth = np.repeat([100, 90, 78.5, 96], [28, 39, 22, 61])
    readings = read(truth, 0.09)
    readings[81] += 30
    assert np.abs(sd.smooth(readings, delta=1).value - truth).max() < 1


def test_the_rate_is_in_the_units_of_the_readings_and_the_times():
    y = np.round(typical(generator(0), 0.05 * np.arange(200), 0.1))
    per_row, minutes = sd.smooth(y).to_frame(), pd.date_range("2026-01-01", periods=200, freq="min")
    per_second = sd.smooth(pd.Series(0.5 * y, minutes)[::-1]).to_frame()[::-1]
    assert_allclose(per_second.filter(like="rate"), 0.5 / 60 * per_row.filter(like="rate"), rtol=1e-3)
    assert per_row["rate"].median() == pytest.approx(0.05, rel=0.05)


def test_one_level_bounds_the_rate():
    curve = sd.smooth([21.5] * 101, delta=0.5)
    assert_allclose([curve.rate_low, curve.rate, curve.rate_high], np.c_[[-0.005, 0, 0.005]] + np.zeros(101))
