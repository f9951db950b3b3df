"""One answer to what the step is, for every call. What ``estimate`` finds in plain readings is in its own tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skdither as sd
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical

every_estimator = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
plain_is_fine = pytest.mark.filterwarnings("ignore:.*made for dithered readings")
CODES = np.round(typical(generator(0), np.linspace(200, 203, 8), 0.35, (100, 8)))
TIME = np.linspace(0, 1, 200)


def to_figures(values, n):
    return np.vectorize(lambda value: float(f"{value:.{n}g}"))(values)


def slope_and_error(x, y, **settings):
    line = sd.QuantizedRegressor(**settings).fit(x[:, None], y)
    return line.delta_, line.coef_[0], np.sqrt(line.covariance_[0, 0])


def least_squares(x, y):
    centred = x - x.mean()
    slope = centred @ (y - y.mean()) / (centred @ centred)
    return slope, np.sqrt(np.sum((y - y.mean() - slope * centred) ** 2) / (len(x) - 2) / (centred @ centred))


# The location estimators


@plain_is_fine
@every_estimator
@pytest.mark.parametrize("step", [16, 0.01, 5 / 1023])
def test_readings_on_a_grid_get_that_grid(make, step):
    found, told = make().fit(step * CODES), make(delta=step).fit(step * CODES)
    assert_allclose([found.delta_, told.delta_], step, rtol=1e-9)
    assert_allclose(found.location_, told.location_, rtol=1e-9)
    assert found.score(step * CODES[:20]) == pytest.approx(told.score(step * CODES[:20]))


@pytest.mark.parametrize("name", sorted(ESTIMATORS.keys() - {"q", "qml"}))
def test_raw_codes_show_the_step_beside_their_dither(name):
    dither = generator(1).uniform(-8, 8, 200)
    codes = 16 * np.round((typical(generator(0), [500.0, 507.0], 0.5, (200, 2)) + dither[:, None]) / 16)
    assert_array_equal(ESTIMATORS[name]().fit(codes, dither=dither).delta_, 16)


@pytest.mark.parametrize("dither", ["uniform", "stratified"])
@pytest.mark.parametrize("shape", [(1, 3), (5, 30), (100, 1), (125, 1200), (70_000, 1)], ids=str)
@pytest.mark.parametrize("ratio", [0, 3])
def test_behind_the_default_quantizer_the_step_is_one(dither, shape, ratio):
    signal = typical(generator(0), np.linspace(3, 20, shape[1]), ratio, shape)
    readings = sd.DitheredQuantizer(dither=dither, random_state=shifted(0)).fit_transform(signal)
    found = sd.PosteriorMeanEstimator().fit(readings)
    assert_array_equal(found.delta_, 1)
    assert_array_equal(found.location_, sd.PosteriorMeanEstimator(delta=1).fit(readings).location_)


def test_columns_that_share_a_dither_share_its_luck():
    """This one is somewhat bunched. So many independent ones would not all be."""
    dither = np.array([[-0.11], [0.02], [0.13]]) + np.pi / 100
    readings = np.round(generator(0).uniform(0, 50, 500) + dither) - dither
    assert_array_equal(sd.MidrangeEstimator().fit(readings).delta_, 1)
    assert np.isnan(sd.MeanEstimator().fit(generator(0).normal(np.arange(500), 0.12, (3, 500))).delta_).all()


def test_the_false_alarms_of_a_large_frame_raise_no_warning():
    readings = simulate(10, 0.0, 30_000)[1]
    readings[:, 0] = np.linspace(0, 0.1, 10) ** 2
    assert "step_mismatch" in sd.PosteriorMeanEstimator(delta=1).fit(readings).flags_[0]


@pytest.mark.parametrize("n", [100, 256])
def test_a_subtracted_ramp_is_not_a_grid(n):
    ramp = np.arange(n)[:, None] / n
    assert sd.AutoDitherEstimator().fit(np.round(7.3 + ramp) - ramp).delta_ == 1


@every_estimator
@pytest.mark.parametrize("sigma", [1e-9, 0.05])
def test_readings_too_narrow_for_a_step_of_one_get_their_mean(make, sigma):
    readings = typical(generator(0), 7, sigma, (50, 3))
    fitted = pickle.loads(pickle.dumps(make().fit(readings)))
    assert np.isnan(fitted.delta_).all()
    assert_allclose(fitted.location_, 7, rtol=0, atol=1e-3 * sigma)
    assert -fitted.score(readings) == pytest.approx(sigma**2 / 50, rel=0.1)


def test_each_column_may_have_a_step_of_its_own_kind():
    readings = np.c_[16 * CODES[:, 0], simulate(100, 0.1, 1)[1], typical(generator(0), 7, 0.01, 100)]
    assert_array_equal(sd.PosteriorMeanEstimator().fit(readings).delta_, [16, 1, np.nan])


@pytest.mark.parametrize(
    ("readings", "step"),
    [([[512]] * 9, 1), ([[0]] * 9, 1), ([[512]] * 30 + [[8190]], 1), ([[21.0625]] * 9, 0.0625), ([[np.pi]], 1)]
    + [([16 * np.arange(n) ** 2] * 2, 16) for n in (9, 1100)],
)
def test_an_estimator_refuses_no_readings_for_want_of_a_step(readings, step):
    fitted = sd.PosteriorMeanEstimator().fit(readings)
    assert_array_equal(fitted.delta_, step)
    assert_allclose(fitted.location_, readings[0], atol=1e-6)


def test_a_few_lively_pixels_show_the_step_of_a_large_frame():
    frame = np.full((10, 20_000), 4000)
    frame[:3, 12_345] += 16
    assert_array_equal(sd.QuantizedMeanEstimator().fit(frame).delta_, 16)


@plain_is_fine
@pytest.mark.filterwarnings("ignore:.*lie far from the rest")
@every_estimator
@pytest.mark.parametrize("readings", [16 * CODES, 16 * CODES[:, :1], 0.01 * CODES], ids=["coarser", "alone", "finer"])
def test_a_given_step_is_obeyed_and_warned_of(make, readings):
    with pytest.warns(sd.ReadingsWarning, match="contradicts delta") as caught:
        assert_array_equal(make(delta=1).fit(readings).delta_, 1)
    assert not any("dither" in str(each.message).lower() for each in caught if "contradicts" in str(each.message))


def test_an_error_code_beside_one_level_does_not_contradict_the_step():
    assert sd.PosteriorMeanEstimator(delta=1).fit([[120], [120], [8190]] * 13).n_outliers_ == 13


def test_bursts_keep_the_step_that_was_fitted():
    fitted = sd.BurstTransformer(with_standard_error=True).fit(16 * CODES.T)
    on_one_level = np.full((1, 100), 3200)
    assert fitted.estimator_.delta == 16
    assert fitted.transform(on_one_level)[0, 1] == pytest.approx(sd.estimate(on_one_level[0], delta=16).standard_error)
    fine = typical(generator(0), 7, 0.01, (30, 5)).T
    assert_allclose(sd.BurstTransformer().fit(fine).transform(fine[:1]), 7)


# The regressor


@pytest.mark.parametrize("step", [16, 2.5, 0.01])
@pytest.mark.parametrize("rise", [4.3, 4300.3])
def test_rounded_targets_show_their_step(step, rise):
    targets = step * np.round(typical(generator(0), 100 + rise * TIME, 0.1))
    assert_allclose(slope_and_error(TIME, targets), slope_and_error(TIME, targets, delta=step))


@pytest.mark.parametrize("repeats", [1, 4])
@pytest.mark.parametrize(("sigma", "decimals"), [(5e-6, 5), (3e-5, 5), (3e-3, 5), (1e-7, 17)])
def test_set_points_are_not_the_step(sigma, decimals, repeats):
    volts = np.repeat(np.arange(-20, 21) * 0.5, repeats)
    readings = np.round(typical(generator(0), 1.000237 * volts + 3e-4, sigma), decimals)
    step, slope, error = slope_and_error(volts, readings)
    expected, expected_error = least_squares(volts, readings)
    assert_allclose(step, 1e-5 if decimals == 5 else np.nan)
    assert (slope, error) == (pytest.approx(expected, abs=error), pytest.approx(expected_error, rel=0.25))


@pytest.mark.parametrize(
    ("x", "y", "step"),
    [
        (days := 86400.0 * np.arange(30), np.round(1.000007 * days + 0.4), 1),
        (days, 1.7e9 + days, 1),
        (blocks := np.repeat([1.0, 2, 5, 10, 15, 20, 25], 3), np.round(0.002 + 1.0004 * blocks, 2), 0.01),
        (1.0 * (TIME > 0.8), np.where(TIME > 0.8, 50, 20), 1),
    ],
    ids=["a clock", "a perfect clock", "gauge blocks", "two groups"],
)
def test_levels_that_the_features_explain_get_their_last_digit(x, y, step):
    found, _, error = slope_and_error(x, y)
    assert found == step
    assert error * np.ptp(x) < step


def test_targets_on_no_grid_get_least_squares_without_their_error_codes():
    targets = typical(generator(0), 0.01 * TIME, 0.001)
    assert_allclose(slope_and_error(TIME, targets), [np.nan, *least_squares(TIME, targets)], rtol=1e-6)
    with pytest.warns(sd.ReadingsWarning, match="2 of the targets"):
        spoilt = slope_and_error(TIME, np.r_[8190, 8190, targets[2:]])
    assert_allclose(spoilt, [np.nan, *least_squares(TIME[2:], targets[2:])], rtol=1e-6)


@pytest.mark.parametrize("dither", ["uniform", "stratified"])
def test_dithered_targets_have_a_step_of_one(dither):
    quantizer = sd.DitheredQuantizer(dither=dither, random_state=shifted(0))
    targets = quantizer.fit_transform(typical(generator(0), 3.7 * TIME, 0.02)[:, None])[:, 0]
    assert slope_and_error(TIME, targets) == slope_and_error(TIME, targets, delta=1)


@pytest.mark.parametrize("line", [3 * TIME, TIME - 0.5])
def test_a_wrong_step_is_not_blamed_on_dither(line):
    with pytest.warns(sd.ReadingsWarning) as caught:
        slope_and_error(TIME, typical(generator(0), 0.95 * line, 0.005), delta=1)
    said = " ".join(str(each.message) for each in caught)
    assert "step_mismatch" in said
    assert "dither" not in said


@pytest.mark.parametrize(("name", "step"), [("Norris", 0.1), ("Pontius", 1e-5), ("Filip", 1e-4)])
def test_the_certified_coefficients_and_errors(data, name, step):
    lines = [line.split() for line in (data / "nist" / f"{name}.dat").read_text().splitlines()]
    names = [f"B{power}" for power in range(11)]
    certified = np.array([line[1:] for line in lines[:60] if line and line[0] in names], dtype=float)
    y, x = np.array([line for line in lines[60:] if line], dtype=float).T
    powers = x[:, None] ** np.arange(1, len(certified))
    line = sd.QuantizedRegressor().fit(powers, y)
    assert line.delta_ == pytest.approx(step)
    errors = np.r_[line.predict(0 * powers[:1], return_std=True)[1], np.sqrt(np.diag(line.covariance_))]
    assert_allclose(np.c_[np.r_[line.intercept_, line.coef_], errors], certified, rtol=1e-6)


# A value that moves


@pytest.mark.parametrize(
    ("levels", "step"),
    [([20, 30], 1), ([20, 30, 50, 30], 1), ([0, 5, 0, 10, 0, 5], 1), ([1.5, 3, 4.5, 1.5, 6], 0.1), ([20, 23, 37], 1)],
    ids=str,
)
def test_jumps_between_plateaus_are_not_the_step(levels, step):
    readings = np.repeat(levels, np.arange(len(levels), 0, -1) * 40)
    curve = sd.smooth(readings)
    assert curve.delta == step
    assert_allclose(curve.value, readings, atol=0.5 * step)


@pytest.mark.parametrize(
    "path",
    [6 * TIME, 0.4 + 0.2 * TIME, 30 * np.sin(70 * TIME), 20 * TIME % 5, np.repeat([0, 7.45, 2.2, 11], 50)],
    ids=["a ramp", "one crossing", "a fast wave", "a sawtooth", "jumps and flicker"],
)
def test_a_value_that_crosses_its_levels_shows_the_step(path):
    assert sd.smooth(16 * np.round(typical(generator(0), 500 + path, 0.05))).delta == 16


def test_a_steady_rate_is_not_the_step():
    days = np.arange(60)
    assert sd.smooth(np.round(86400.6 * days)).delta == 1
    finely_read = typical(generator(0), 86400.6 * days, 0.1)
    assert sd.smooth(finely_read).sigma == pytest.approx(0.1, rel=0.3)


# Tables and digits


@pytest.mark.parametrize(
    ("others", "steps"),
    [
        ({"humidity": 45}, [1]),
        ({"humidity": 0, "hPa": 1013.2}, [1, 0.1]),
        ({"gain": 3, "code": 16 * CODES[:, 1]}, [1, 16]),
    ],
)
def test_a_column_on_one_level_borrows_no_finer_step_than_its_digits(others, steps):
    table = pd.DataFrame({"volts": CODES[:, 0] / 100} | others)
    assert sd.estimate(table).delta.tolist() == [0.01, *steps]


def test_a_round_level_among_like_ones_is_luck():
    assert_array_equal(sd.estimate(np.c_[(CODES - 1) / 100, np.full(100, 2)]).delta, 0.01)
    parts = np.c_[(CODES + np.arange(8) * 500) / 100, np.full(100, 77)]
    assert_array_equal(sd.estimate(parts.ravel(), by=np.tile(np.arange(9), 100)).delta, 0.01)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("value", "sigma", "n"), [(10.01, 0.03, 3), (10, 0.01, 3), (-1001, 4, 3), (0.10001, 3e-5, 4), (10.08, 0.04, 3)]
)
def test_significant_figures_across_a_power_of_ten(value, sigma, n, dtype):
    readings = to_figures(typical(generator(0), value, sigma, 500), n).astype(dtype)
    result = sd.estimate(readings, correlation="none")
    assert (result.location, result.sigma) == (pytest.approx(value, abs=0.06 * sigma), pytest.approx(sigma, rel=0.08))
    assert result.n_outliers == 0
    assert sd.PosteriorMeanEstimator().fit(readings[:, None]).location_ == pytest.approx(result.location)
    assert sd.MeanEstimator().fit(readings[:, None]).location_ == pytest.approx(readings.mean(dtype=float))


def test_significant_figures_and_limits():
    clipped = np.minimum(np.round(typical(generator(0), 9.995, 0.02, 500), 2), 10)
    assert repr(sd.estimate(clipped, limits=(0, 10))) == repr(sd.estimate(clipped, limits=(0, 10), delta=0.01))
    readings = np.maximum(to_figures(typical(generator(0), 10.01, 0.03, 500), 3), 9.96)
    result = sd.estimate(readings, limits=(9.96, None))
    assert (result.location, result.sigma) == (pytest.approx(10.01, abs=0.002), pytest.approx(0.03, rel=0.08))


def test_significant_figures_along_a_line():
    truth = 9.7 + 0.6 * TIME
    readings = to_figures(typical(generator(0), truth, 0.005), 3)
    assert_allclose(sd.smooth(readings).value, truth, atol=0.01)
    assert slope_and_error(TIME, readings)[1] == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("n", [10, 25, 100, 2000])
@pytest.mark.parametrize(
    "scale", [lambda code: np.round(np.round(code * 2.45) * 62.5), lambda code: 1e4 / (code - 600)]
)
def test_noisy_readings_on_uneven_levels_get_their_mean(scale, n):
    for value in np.linspace(655, 656, 4):
        readings = scale(np.round(typical(generator(0), value, 1.5, n)))
        result = sd.estimate(readings, correlation="none")
        error = stats.sem(readings)
        assert result.location == pytest.approx(readings.mean(), abs=0.05 * error)
        assert result.high - result.location == pytest.approx(stats.t.ppf(0.975, n - 1) * error, rel=0.2)
        assert not {"outliers", "step_mismatch"} & set(result.flags)


def test_quiet_readings_on_uneven_levels_keep_a_step():
    result = sd.estimate(1e4 / (np.round(typical(generator(0), 655.25, 0.25, 2000)) - 600))
    assert result.delta == pytest.approx(1e4 / 55 - 1e4 / 56)
    assert result.low < 1e4 / 55.25 < result.high
    assert "step_mismatch" not in result.flags


def test_float32_keeps_its_step_when_it_is_widened():
    pressure = (0.1 * (CODES[:, 0] + 10_000)).astype("float32")
    for readings in (pd.DataFrame({"hPa": pressure, "code": CODES[:, 1].astype(int)}), np.c_[pressure, CODES[:, 1]]):
        assert_allclose(sd.estimate(readings).delta, [0.1, 1])
    assert sd.estimate((CODES[:, 0] + 4_150_000) / 4096).delta == pytest.approx(1 / 4096)


def test_a_refusal_says_what_is_true():
    with pytest.raises(ValueError, match="all missing"):
        sd.estimate([np.nan] * 5)
    with pytest.raises(ValueError, match="outliers apart"):
        sd.estimate([0] * 95 + [9.9e37] * 5)
    assert "two populations" in sd.estimate([20] * 50 + [50] * 50).flags["outliers"]
