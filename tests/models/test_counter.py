"""Running totals, with their resets, rollovers and glitches. All but the solar meter are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from experiments.simulation import covers
from tests.oracle import mse
from tests.seeds import generator, typical

TIME = np.arange(400)
POWER = 0.3 + 0.2 * np.sin(TIME / 40)
TOTAL = 0.3 * TIME + 8 * (1 - np.cos(TIME / 40))
RESET = np.floor(TOTAL - np.where(TIME >= 250, TOTAL[249], 0))


def follow(readings, **options):
    curve = sd.smooth(readings, delta=1, rounding="floor", counter=True, **options)
    order = np.argsort(options.get("times", np.arange(len(readings))))
    assert (np.diff(curve.value[order]) >= 0).all()
    assert ((curve.low <= curve.value) & (curve.value <= curve.high)).all()
    assert ((curve.rate_low >= 0) & (curve.rate_low <= curve.rate) & (curve.rate <= curve.rate_high)).all()
    return curve


@pytest.mark.parametrize("sigma", [None, 0])
def test_the_total_runs_on_across_a_reset(sigma):
    order = generator(0).permutation(400)
    curve = follow(RESET[order], times=TIME[order], sigma=sigma)
    assert mse(curve.value, TOTAL[order]) < 0.15**2
    assert np.abs(curve.rate - POWER[order]).max() < 0.05
    assert covers(curve, TOTAL[order]).mean() > 0.9
    assert list(curve.flags) == ["counter_reset"]
    assert "1 reset," in curve.flags["counter_reset"]


def test_without_the_option_a_reset_gets_the_advice():
    assert "counter=True" in sd.smooth(RESET).flags["counter_reset"]


@pytest.mark.parametrize("gap", [100, 101, 103])
def test_a_rollover_loses_nothing_of_an_uneven_flow(gap):
    counted = np.resize([12, 10, 14, 12, 2, 11, 13, 22], 200).cumsum()
    total = counted - counted[gap] + 10_001
    assert_allclose(follow(total % 10_000).value, follow(total).value, atol=0.01)


def test_a_rest_has_no_rate_and_the_whole_step():
    power = 0.4 * np.maximum(np.sin(TIME / 30), 0) ** 2
    total = power.cumsum()
    curve = follow(np.floor(total - np.where(TIME >= 140, total[140], 0)))
    night = slice(105, 180)
    assert curve.rate[night].max() < 0.01
    assert curve.rate_high[night].max() < 0.05
    assert (curve.high - curve.low)[night].min() > 0.999
    assert covers(curve, total).mean() > 0.9


BRISK = 5000 + 3 * TIME[:300] + 40 * np.sin(TIME[:300] / 20)


@pytest.mark.parametrize(
    ("rows", "codes"),
    [
        ([100], 0),
        ([100, 101], 0),
        ([100, 102], 0),
        (range(100, 140), 0),
        ([100], 65535),
        (range(100, 110), 65535),
        ([100, 101], [17, 4000]),
        ([100], 5400),
        ([0], 0),
        ([299], 0),
        ([299], 65535),
        ([299], 999_999),
        ([299], 3e9),
    ],
)
def test_a_total_that_comes_back_had_a_glitch(rows, codes):
    readings = np.floor(BRISK)
    readings[list(rows)] = codes
    curve = follow(readings)
    assert f"{len(rows)} of 300" in curve.flags["outliers"]
    assert "counter_reset" not in curve.flags
    # A total is held level beyond its first and last good readings.
    assert np.abs(curve.value - BRISK)[1:-1].max() < 1


@pytest.mark.parametrize(("flow", "noise"), [(0, 0), (0.1, 0), (0.1, 0.3), (3, 0)])
@pytest.mark.parametrize("n_after", [1, 2, 8])
@pytest.mark.parametrize("draw", [60, 4000])
def test_a_draw_at_the_very_end_is_kept(flow, noise, n_after, draw):
    total = 5000.5 + flow * TIME + draw * (400 - n_after <= TIME)
    assert np.abs(follow(np.floor(typical(generator(0), total, noise))).value - total).max() < 2


@pytest.mark.parametrize(("modulus", "period"), [(256, None), (128, None), (360, 360), (12, 12)])
def test_a_rollover_is_undone_exactly(modulus, period):
    curve = follow(np.floor(BRISK) % modulus, period=period)
    assert np.ptp(curve.value - BRISK) < 0.5
    assert f"{BRISK[-1] // modulus - BRISK[0] // modulus:.0f} reset" in curve.flags["counter_reset"]


@pytest.mark.parametrize("restart", [0, 2000])
def test_a_reset_or_a_new_meter_is_joined_to_a_step(restart):
    readings = np.floor(BRISK) - np.where(TIME[:300] >= 150, np.floor(BRISK[150]) - restart, 0)
    assert np.abs(follow(readings).value - BRISK).max() < 1.5
    assert ("counter_reset" in sd.smooth(readings, delta=1).flags) == (restart == 0)


def test_a_day_that_counts_one_step_is_not_lost():
    curve = follow(np.tile(np.repeat([0, 1], 20), 4))
    assert "3 resets" in curve.flags["counter_reset"]
    assert curve.value[-1] > 4


@pytest.mark.parametrize("readings", [np.round(20 + 20 * np.sin(TIME / 9)), np.repeat([0, 20, 0, 20, 0], 30)])
def test_a_value_that_goes_up_and_down_is_no_counter(readings):
    assert "counter_reset" not in sd.smooth(readings, delta=1).flags


@pytest.mark.parametrize("counter", [False, True])
def test_bursts_are_neither_outliers_nor_noise(counter):
    rng = generator(0)
    total = np.cumsum((rng.random(300) < 0.15) * rng.uniform(20, 400, 300))
    curve = sd.smooth(np.floor(total), delta=1, rounding="floor", counter=counter)
    assert "outliers" not in curve.flags
    assert np.abs(curve.value - total).max() < 1.5


@pytest.mark.parametrize("readings", [[5], [5, 0], [5, 5, 5], [3, np.nan, 4, 0, 1], [0, 1, 0, 1, 0, 1]])
def test_a_few_readings_get_a_total(readings):
    assert_allclose(follow(np.array(readings, float)).value[0], readings[0] + 0.5, atol=1)


def test_a_value_that_goes_down_is_refused():
    with pytest.raises(ValueError, match="no running total"):
        sd.smooth(np.round(50 + 20 * np.sin(TIME / 40)), counter=True)
    with pytest.raises(ValueError, match="give period"):
        sd.smooth(RESET, counter=10_000)


@pytest.mark.parametrize("counter", [False, True])
def test_a_real_solar_meter_has_no_outliers(data, counter):
    wh = pd.read_csv(data / "solar_meter.csv")["energy_wh"].interpolate().to_numpy()
    assert "outliers" not in sd.smooth(wh[:600], counter=counter).flags


def test_a_small_total_that_is_reset_near_a_power_of_two_has_not_rolled_over():
    total = 0.143 * np.arange(1, 401)
    since_reset = total - np.repeat([0, *total[99:300:100]], 100)
    curve = sd.smooth(np.floor(since_reset), delta=1, counter=True, rounding="floor")
    assert curve.value[-1] == pytest.approx(total[-1], abs=1)
