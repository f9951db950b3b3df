"""Readings that repeat one another. How often the interval then holds is in the calibrations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdither as sd
from experiments.simulation import INDEPENDENT, Signal
from tests.noises import CASES, readings
from tests.seeds import generator, typical


def wandering(memory, n, ratio, n_columns=1):
    return Signal(generator(0), n, ratio, n_columns, memory).readings(dithered=False)


@pytest.mark.parametrize("make", [lambda: wandering(0.9, 100, 1, 50), lambda: readings("hum", 500, 4, 50)[1]])
def test_correlation_moves_no_estimate(make):
    assert_array_equal(sd.estimate(make(), outliers=0).location, sd.estimate(make(), **INDEPENDENT).location)


def test_the_effective_number_is_the_textbook_one():
    result = sd.estimate(wandering(0.8, 20_000, 3, 20), delta=1)
    assert np.median(result.n_effective) == pytest.approx(20_000 * 0.2 / 1.8, rel=0.2)
    assert f"grew {np.sqrt(20_000 / result.n_effective[0]):.1f} times" in result.flags[0]["drift"]
    assert "smooth" in result.flags[0]["drift"]


@pytest.mark.parametrize("shape", [lambda t: 12 * t, lambda t: 30 * np.exp(-12 * t), lambda t: 5 * np.sin(9 * t)])
def test_a_moving_value_keeps_its_readings_and_widens_only_to_its_range(shape):
    y = np.round(shape(np.linspace(0, 1, 2000)) + typical(generator(0), 0, 0.5, 2000))
    result, naive = sd.estimate(y), sd.estimate(y, **INDEPENDENT)
    assert y.min() <= result.low < naive.low - 0.5
    assert y.max() >= result.high > naive.high + 0.5
    assert (result.location, result.n_outliers) == (naive.location, 0)
    assert "drift" in result.flags
    assert "too narrow" in naive.flags["drift"]


def test_sorted_readings_and_counts_have_no_order():
    y = wandering(0.9, 300, 1)[:, 0]
    naive = sd.estimate(y, **INDEPENDENT)
    levels, counts = np.unique(y, return_counts=True)
    for given, more in ((np.sort(y), {}), (np.sort(y)[::-1], {}), (levels, {"counts": counts})):
        result = sd.estimate(given, outliers=0, **more)
        assert (result.low, result.high, result.n_effective) == pytest.approx((naive.low, naive.high, 300))


def test_gaps_and_outliers_do_not_hide_correlation():
    y = wandering(0.9, 600, 1)[:, 0]
    expected = sd.estimate(y).high
    for filler in (np.nan, 8190):
        assert sd.estimate(np.insert(y, np.arange(0, 600, 3), filler)).high == pytest.approx(expected)


def test_a_movement_gets_one_interval_however_finely_it_is_read():
    ramp = sd.estimate(pd.read_csv(CASES / "ramp_fine_and_coarse.csv"))
    swing = 3 * np.sin(np.linspace(0, 7, 1000))
    swings = sd.estimate(np.round(swing[:, None] / [1, 0.1, 0.001]) * [1, 0.1, 0.001], delta=[1, 0.1, 0.001])
    for widths in (ramp.high - ramp.low, swings.high - swings.low):
        assert widths.max() < 2 * widths.min()


ROWS = np.arange(400)
SCHEDULES = {
    "every second": 2 * ROWS,
    "every tenth": 10 * ROWS + 7,
    "2 in 5": 5 * ROWS // 2,
    "bursts": ROWS + ROWS // 5 * 5,
}


def assert_empty_rows_change_nothing(y, rows):
    spaced = np.full((rows[-1] + 3, y.shape[1]), np.nan)
    spaced[rows] = y
    result, expected = sd.estimate(spaced), sd.estimate(y)
    assert_allclose([result.low, result.high], [expected.low, expected.high], atol=1e-5)
    assert list(result.flags) == list(expected.flags)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("make", [lambda: wandering(0.9, 400, 1, 30), lambda: readings("hum", 400, 4, 30)[1]])
def test_empty_rows_between_the_readings_change_nothing(schedule, make):
    y = make()
    assert_empty_rows_change_nothing(y[:, sd.estimate(y).n_outliers == 0], SCHEDULES[schedule])


def test_a_hum_goes_on_through_lost_readings_on_any_schedule():
    y = readings("hum", 400, 4, 30)[1]
    y[generator(1).random(y.shape) < 0.2] = np.nan
    assert np.median(sd.estimate(y).standard_error / sd.estimate(y, **INDEPENDENT).standard_error) < 0.9
    assert_empty_rows_change_nothing(y, SCHEDULES["every tenth"])
