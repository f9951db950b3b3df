"""Clear cases of outliers. How often they are found, and at what cost, is in the calibrations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import skdither as sd
from tests.oracle import simulate
from tests.seeds import generator, typical


def plain(value, ratio, n, seed=0):
    return np.round(typical(generator(seed), value, ratio, n))


@given(
    code=st.sampled_from([8190, -127, 65535, 9.9e37]),
    share=st.sampled_from([0.02, 0.16, 0.4]),
    n=st.sampled_from([50, 1000]),
    ratio=st.sampled_from([0.35, 1, 4]),
    in_one_run=st.booleans(),
)
@example(code=-127, share=0.02, n=50, ratio=4, in_one_run=False)
@example(code=9.9e37, share=0.4, n=50, ratio=1, in_one_run=False)
@example(code=-9.9e37, share=0.4, n=1000, ratio=0.35, in_one_run=True)
def test_an_error_code_leaves_the_good_readings_answer(code, share, n, ratio, in_one_run):
    y = plain(120.3, ratio, n)
    bad = (np.arange(n) if in_one_run else generator(1).permutation(n)) < share * n
    good, result = sd.estimate(y[~bad]), sd.estimate(np.where(bad, code, y))
    assert (result.location, result.high) == pytest.approx((good.location, good.high), abs=1e-5 * good.standard_error)
    assert result.n_outliers == bad.sum()
    assert f"{bad.sum()} of {n:,} readings" in result.flags["outliers"]
    # Advice may follow: beside readings near 127, a code of −127 could be a signed byte that wrapped.
    quoted = float(result.flags["outliers"].partition("the mean would be ")[2].split()[0].rstrip("."))
    assert quoted == pytest.approx(np.where(bad, code, y).mean(), rel=1e-4)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("sizes", "distance", "ratio"), [((100, 100), 14, 1), ((120, 80), 300, 2), ((20, 20), 8, 0.1)])
def test_two_populations(sizes, distance, ratio, shuffled):
    y = np.append(plain(20, ratio, sizes[0]), plain(20 + distance, ratio, sizes[1], seed=1))
    result = sd.estimate(generator(0).permutation(y) if shuffled else y, delta=1)
    assert "two populations" in result.flags["outliers"]
    assert result.low < 20
    assert result.high > 20 + distance


@pytest.mark.parametrize("period", [25.3, 41.7, 59.1])
def test_a_strong_hum_is_one_population(period):
    y = np.round(typical(generator(0), 2048.3 + 50 * np.sin(2 * np.pi * np.arange(1000) / period), 2.5))
    result = sd.estimate(y)
    assert "outliers" not in result.flags
    assert result.high - result.low < 10


@pytest.mark.parametrize("n_dwell", [400, 2000])
@pytest.mark.parametrize("sides", [(-1, 1), (0, 1)])
def test_hysteresis_beside_a_dwell_is_no_outlier(sides, n_dwell):
    load = np.r_[np.linspace(0, 100, 200), np.linspace(100, 0, 200), np.zeros(n_dwell)]
    loop = 20 * np.repeat([*sides, 0], [200, 200, n_dwell]) * np.sin(np.pi * load / 100)
    y = np.round(typical(generator(0), 1000 + 12.5 * load + loop, 1))
    scatter = np.std(y - np.polyval(np.polyfit(load, y, 1), load))
    order = generator(1).permutation(len(y))
    assert sd.QuantizedRegressor().fit(load[order, None], y[order]).sigma_ == pytest.approx(scatter, rel=0.05)


def test_a_line_on_a_background_of_most_targets():
    rng = generator(0)
    x = rng.uniform(0, 100, 2000)
    y = np.round(2 * x + np.where(rng.random(2000) < 0.6, rng.uniform(-80, 80, 2000), rng.standard_normal(2000)))
    with pytest.warns(sd.ReadingsWarning, match="outliers"):
        assert sd.QuantizedRegressor().fit(x[:, None], y).sigma_ < 3


@pytest.mark.parametrize("places", [slice(8), slice(-8, None), slice(100, 108)])
def test_smooth_leaves_an_error_code_wherever_it_is(places):
    truth = 21 + np.arange(400) / 200
    y = np.round(16 * typical(generator(0), truth, 0.03)) / 16
    y[places] = -127
    assert np.abs(sd.smooth(y).value - truth).max() < 0.2


def test_a_clipped_pulse_on_background_keeps_its_readings_at_the_rail():
    counts = 2 + np.round(1000 * np.diff(stats.norm.cdf(np.r_[np.arange(256) - 0.5, np.inf], 253, 2)))
    assert sd.estimate(np.arange(256), counts=counts, limits=(0, 255)).location == pytest.approx(253, abs=0.05)


def test_two_wide_codes_in_flat_noise_are_no_pulse():
    counts = [26, 37, 40, 19, 32, 45, 22, 41, 28, 62, 48, 31, 40, 28, 1]
    assert sd.estimate(np.arange(15), counts=counts).n_outliers == 0


def test_two_pulses_on_background():
    counts = np.full(128, 4) + np.bincount(np.append(plain(30, 1, 200), plain(90, 1, 170)).astype(int), minlength=128)
    assert "two populations" in sd.estimate(np.arange(128), counts=counts).flags["outliers"]


@pytest.mark.parametrize("counts", [[994, 6], [999, 1], [3, 990, 7]])
def test_a_rare_neighbouring_level_is_no_outlier(counts):
    levels = 7984 + 16 * np.arange(len(counts))
    result = sd.estimate(levels, counts=counts)
    assert (result.location, result.n_outliers) == (sd.estimate(levels, counts=counts, outliers=0).location, 0)


def test_a_gap_does_not_depend_on_the_other_columns():
    levels, counts = [23, 26, 27, 28, 29, 40, 71, 5000], [[1, 2, 19, 16, 1, 0, 1, 0], [0, 5, 15, 15, 5, 1, 0, 1]]
    alone = sd.estimate(levels, counts=counts[0], sigma=1)
    assert sd.estimate(levels, counts=counts, axis=1, sigma=1).high[0] == pytest.approx(alone.high)


def test_outliers_among_pooled_columns():
    X = simulate(100, 0.15, 40)[1]
    expected = sd.estimate(X, delta=1, sigma="pooled", outliers=0).sigma
    X[3, ::2], X[4, ::3] = 9, -500
    assert sd.estimate(X, delta=1, sigma="pooled").sigma == pytest.approx(expected, rel=0.02)


def test_real_outliers(data):
    codes = pd.read_csv(data / "arduino_input_noise_0.csv")["code"]
    volts = pd.read_csv(data / "DS1204B-A-original.csv", skiprows=2, header=None)[2]
    for readings, expected, digits in ((codes, 554.723, 3), (volts, 9.2186, 4)):
        result = sd.estimate(readings)
        assert (round(result.location, digits), result.n_outliers) == (expected, 1)


def test_two_populations_say_how_many_readings_were_set_aside():
    rng = generator(0)
    y = np.round(np.r_[typical(rng, 20, 1, 100), typical(rng, 60, 1, 100), [8190] * 7])
    sentence = sd.estimate(rng.permutation(y)).flags["outliers"]
    assert "two populations" in sentence
    assert "7 of 207 readings were set aside" in sentence
