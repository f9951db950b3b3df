import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

import skdither as sd
from tests.noises import CASES, noise, readings
from tests.oracle import coverage, fits_rate, mse, simulate
from tests.seeds import generator

INDEPENDENT = {"outliers": 0, "correlation": "none"}


def autoregressive(memory, n, ratio, dithered, trials=1500):
    rng = generator(0)
    truth, white = rng.uniform(-0.5, 0.5, trials), rng.standard_normal((n + 100, trials))
    signal = truth + ratio * lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[100:]
    dither = rng.uniform(-0.5, 0.5, signal.shape) * dithered
    return truth, np.round(signal + dither) - dither


@pytest.mark.parametrize("dithered", [False, True])
@pytest.mark.parametrize(("memory", "n", "ratio"), [(0.5, 100, 0.3), (0.9, 100, 0.3), (0.9, 100, 1), (0.5, 1000, 1)])
def test_autoregressive_noise(memory, n, ratio, dithered):
    truth, X = autoregressive(memory, n, ratio, dithered)
    result = sd.estimate(X, delta=1)
    assert coverage(result, truth) >= 0.9
    assert np.median(result.high - result.low) / 2 <= 2 * 1.96 * np.sqrt(mse(result.location, truth))
    clean = result.n_outliers == 0
    assert clean.mean() > 0.97
    assert_array_equal(result.location[clean], sd.estimate(X, delta=1, correlation="none").location[clean])


def test_the_effective_number_is_the_textbook_one():
    result = sd.estimate(autoregressive(0.8, 20_000, 3, False, trials=20)[1], delta=1)
    assert np.median(result.n_effective) == pytest.approx(20_000 * 0.2 / 1.8, rel=0.2)
    assert f"grew {np.sqrt(20_000 / result.n_effective[0]):.1f} times" in result.flags[0]["drift"]
    assert "smooth" in result.flags[0]["drift"]


@pytest.mark.parametrize(("ratio", "dithered"), [(0.04, True), (0.3, True), (0.3, False), (1, False)])
@pytest.mark.parametrize("hold", [4, 8])
def test_held_samples(hold, ratio, dithered):
    truth, X = simulate(400 // hold, ratio, 1000, dithered=dithered)
    assert coverage(sd.estimate(X.repeat(hold, axis=0), delta=1), truth) >= 0.92


@pytest.mark.parametrize("dithered", [False, True])
@pytest.mark.parametrize(("n", "ratio"), [(5, 1), (25, 0.4), (125, 0.004), (125, 0.2), (125, 1)])
def test_independent_readings_keep_their_answer(n, ratio, dithered):
    truth, X = simulate(n, ratio, 3000, dithered=dithered)
    result, naive = sd.estimate(X, delta=1), sd.estimate(X, delta=1, **INDEPENDENT)
    moved = np.max([np.abs(getattr(result, name) - getattr(naive, name)) for name in ("location", "low", "high")], 0)
    assert np.mean(moved <= 0.05 * naive.standard_error) >= 0.95
    assert np.mean(result.high - result.low) <= 1.05 * np.mean(naive.high - naive.low)
    assert mse(result.location, truth) <= 1.02 * mse(naive.location, truth)
    assert np.mean(result.n_effective == n) >= 0.95


@pytest.mark.parametrize("shape", [lambda t: 12 * t, lambda t: 30 * np.exp(-12 * t), lambda t: 5 * np.sin(9 * t)])
def test_a_moving_value_is_no_outlier_and_widens_only_to_its_range(shape):
    y = np.round(shape(np.linspace(0, 1, 2000)) + generator(0).normal(0, 0.5, 2000))
    result, naive = sd.estimate(y), sd.estimate(y, **INDEPENDENT)
    assert y.min() <= result.low < naive.low - 0.5
    assert y.max() >= result.high > naive.high + 0.5
    assert (result.location, list(result.flags)) == (naive.location, ["drift"])
    assert "too narrow" in naive.flags["drift"]


def test_sorted_readings_and_counts_have_no_order():
    y = autoregressive(0.9, 300, 1, False, trials=1)[1][:, 0]
    naive = sd.estimate(y, **INDEPENDENT)
    levels, counts = np.unique(y, return_counts=True)
    for result in (sd.estimate(np.sort(y)), sd.estimate(np.sort(y)[::-1]), sd.estimate(levels, counts=counts)):
        assert (result.low, result.high, result.n_effective) == pytest.approx((naive.low, naive.high, 300))


def test_gaps_and_outliers_do_not_hide_correlation():
    y = autoregressive(0.9, 600, 1, False, trials=1)[1][:, 0]
    expected = sd.estimate(y).high
    for filler in (np.nan, 8190):
        assert sd.estimate(np.insert(y, np.arange(0, 600, 3), filler)).high == pytest.approx(expected)


def test_the_rangefinder(data):
    log = pd.read_csv(data / "static_tof_dist_data_1_h.csv", skiprows=2)["d"].to_numpy()
    for n, wanted in ((1000, 0.7), (10_000, 0.85)):
        blocks = sd.estimate(log[:200_000].reshape(-1, n), axis=1)
        half = (blocks.high - blocks.low) / 2
        assert np.mean(np.abs(np.diff(blocks.location)) < np.hypot(half[1:], half[:-1])) >= wanted
    whole = sd.estimate(log)
    assert 0.1 < (whole.high - whole.low) / 2 < 0.6


def test_a_correlation_too_weak_to_matter_earns_no_flag():
    """A million readings prove it. About one record in seven also seems to wander, and is flagged for that."""
    white = generator(0).standard_normal((1_000_001, 6))
    result = sd.estimate(np.round(white[1:] + 0.01 * white[:-1]))
    assert fits_rate([bool(flags) for flags in result.flags], 0.15)
    assert "drift" in sd.estimate(np.round(white[1:, 0] + 0.3 * white[:-1, 0])).flags


@pytest.mark.parametrize(("ratio", "dithered"), [(0.2, True), (1, False), (4, True)])
@pytest.mark.parametrize(("n", "cycles"), [(125, 10), (500, 10.5), (2000, 13.3), (2000, 100), (2000, 290.7)])
def test_a_hum_averages_out(n, cycles, ratio, dithered):
    truth, X = readings("hum", n, ratio, 200, dithered=dithered, cycles=cycles)
    result, naive = sd.estimate(X, delta=1), sd.estimate(X, delta=1, **INDEPENDENT)
    assert fits_rate(result.high - result.low > 1.3 * (naive.high - naive.low), 0.05)
    assert fits_rate([bool(flags) for flags in [*result.flags, *naive.flags]], 0.03)
    assert coverage(result, truth) >= 0.9


def test_a_hum_hides_neither_wander_nor_its_own_last_part_of_a_cycle():
    truth, X = autoregressive(0.95, 2000, 1, False, trials=300)
    result = sd.estimate(X + np.round(3 * noise("hum", 2000, 300, cycles=50)))
    assert np.mean(["drift" in flags for flags in result.flags]) > 0.9
    assert coverage(result, truth) >= 0.88
    truth, X = readings("hum", 20_000, 4, 100, dithered=True, cycles=10.5)
    assert coverage(sd.estimate(X, delta=1), truth) >= 0.9 > coverage(sd.estimate(X, delta=1, **INDEPENDENT), truth)


def test_a_movement_gets_one_interval_however_finely_it_is_read():
    ramp = sd.estimate(pd.read_csv(CASES / "ramp_fine_and_coarse.csv"))
    swing = 3 * np.sin(np.linspace(0, 7, 1000))
    swings = sd.estimate(np.round(swing[:, None] / [1, 0.1, 0.001]) * [1, 0.1, 0.001], delta=[1, 0.1, 0.001])
    for widths in (ramp.high - ramp.low, swings.high - swings.low):
        assert widths.max() < 2 * widths.min()


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("cycles", [20.3, 290.7])
def test_a_wander_gets_the_same_cover_beside_a_hum(cycles, missing):
    rng = generator(1)
    truth, X = autoregressive(0.99, 1000, 5, False, trials=400)
    X = np.where(rng.random(X.shape) < missing, np.nan, X + np.round(rng.normal(0, 10, X.shape)))
    hum = np.round(20 * np.sin(2 * np.pi * (np.c_[:1000] * cycles / 1000 + rng.random(400))))
    assert coverage(sd.estimate(X + hum), truth) > coverage(sd.estimate(X), truth) - 0.03


def test_a_strong_hum_does_not_count_as_noise():
    truth, X = readings("hum", 2000, 4, 300, cycles=290.7)
    result, naive = sd.estimate(X), sd.estimate(X, **INDEPENDENT)
    assert np.median((result.high - result.low) / (naive.high - naive.low)) < 0.6
    assert fits_rate((truth < result.low) | (truth > result.high), 0.05)
    assert_array_equal(result.location, naive.location)


@pytest.mark.parametrize("hold", [2, 4])
def test_held_samples_do_not_hide_a_slow_wander(hold):
    truth, X = autoregressive(0.98, 2000, 2, False, trials=200)
    X += np.round(generator(1).normal(0, 2, X.shape))
    assert coverage(sd.estimate(X[np.arange(2000) // hold * hold]), truth) >= 0.88
