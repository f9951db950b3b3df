"""Values that are not smooth, and the rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter

import skdither as sd
from tests.oracle import coverage, mse
from tests.seeds import generator


def check_against_the_best_window(truth, least_coverage):
    readings = np.round(truth)
    curve = sd.smooth(readings, delta=1)
    assert coverage(curve, truth) >= least_coverage
    assert mse(curve.value, truth) < min(mse(savgol_filter(readings, n, 1, axis=0), truth) for n in range(3, 75, 2))


def test_a_random_walk():
    check_against_the_best_window(generator(0).normal(0, 0.15, (150, 12)).cumsum(axis=0), 0.85)


@pytest.mark.parametrize("step", [1, 5, 10])
def test_real_batteries(data, step):
    discharges = pd.read_csv(data / "battery_discharges.csv").groupby("discharge")["percent"]
    check_against_the_best_window(np.column_stack([each[:150] for _, each in discharges][:12]) / step, 0.88)


@pytest.mark.parametrize("step", [0.5, 1])
def test_a_real_room(data, step):
    times, celsius = np.loadtxt(data / "Room1_Temperature.csv").T
    truth = np.interp(times[0] + 1200 * np.arange(12 * 150), times, celsius)
    check_against_the_best_window(truth.reshape(12, 150).T / step, 0.88)


@pytest.mark.parametrize("ratio", [0.02, 0.1])
@pytest.mark.parametrize("shape", ["warm-up", "sine"])
def test_the_rate_beats_a_derivative_tuned_on_the_truth(shape, ratio):
    # One record's squared error scatters by 60%, and the noisier sine has the least to spare.
    n_records = 64 if (shape, ratio) == ("sine", 0.1) else 16
    time, offset = np.linspace(0, 1, 1000)[:, None], np.arange(n_records) / n_records
    warm_up = 6 * (1 - np.exp(-3 * time)), 18 * np.exp(-3 * time)
    # The gain depends on where in its turn the sine ends, so the records take every phase, as in the benchmark.
    angle = 3 * np.pi * time + 2 * np.pi * offset
    sine = 2.5 * np.sin(angle), 7.5 * np.pi * np.cos(angle)
    value, rate = {"warm-up": warm_up, "sine": sine}[shape]
    readings = np.round(generator(0).normal(value + offset, ratio))
    curve = sd.smooth(readings, times=time[:, 0])
    filters = [(n, order) for n in range(201, 1000, 100) for order in (2, 3, 4, 5)]
    best = min(mse(savgol_filter(readings, n, order, deriv=1, delta=1 / 999, axis=0), rate) for n, order in filters)
    assert 2 * mse(curve.rate, rate) < best
    assert np.mean((curve.rate_low < rate) & (rate < curve.rate_high)) >= 0.9


def test_the_rate_of_a_rough_value_is_its_trend():
    truth = generator(0).normal(-0.3, 0.1, 400).cumsum()
    curve = sd.smooth(np.round(truth))
    assert np.median(np.abs(curve.rate + 0.3)) < 0.03
    assert np.mean((curve.rate_low < -0.3) & (curve.rate_high > -0.3)) > 0.8


def test_the_rate_is_in_the_units_of_the_readings_and_the_times():
    y = np.round(generator(0).normal(0.05 * np.arange(200), 0.1))
    per_row, minutes = sd.smooth(y).to_frame(), pd.date_range("2026-01-01", periods=200, freq="min")
    per_second = sd.smooth(pd.Series(0.5 * y, minutes)[::-1]).to_frame()[::-1]
    assert_allclose(per_second.filter(like="rate"), 0.5 / 60 * per_row.filter(like="rate"), rtol=1e-3)
    assert per_row["rate"].median() == pytest.approx(0.05, rel=0.05)


def test_one_level_bounds_the_rate():
    curve = sd.smooth([21.5] * 101, delta=0.5)
    assert_allclose([curve.rate_low, curve.rate, curve.rate_high], np.c_[[-0.005, 0, 0.005]] + np.zeros(101))


def test_beyond_the_readings_the_band_holds_the_walk():
    truth = generator(0).normal(0, 0.3, (200, 10)).cumsum(axis=0)
    curve = sd.smooth(np.where(np.arange(200)[:, None] < 150, np.round(truth), np.nan), delta=1)
    assert np.mean(((curve.low < truth) & (truth < curve.high))[150:]) > 0.85
