import pickle
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import softmax
from scipy.stats import linregress, sem
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks

import skdither as sd
from tests.oracle import log_probability, simulate
from tests.seeds import generator, typical

X = np.linspace(0, 1, 500)[:, None]


def line(ratio, dithered, seed):
    rng = generator(seed)
    truth, dither = rng.random() + rng.uniform(3, 4) * X[:, 0], dithered * rng.uniform(-0.5, 0.5, len(X))
    return truth, np.round(typical(rng, truth, ratio) + dither) - dither


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore::skdither.ReadingsWarning")
def test_scikit_learn_checks():
    assert {result["status"] for result in estimator_checks.check_estimator(sd.QuantizedRegressor())} <= {
        "passed",
        "skipped",
    }
    estimator_checks.check_dataframe_column_names_consistency("QuantizedRegressor", sd.QuantizedRegressor())


@pytest.mark.parametrize(("ratio", "dithered"), [(0.02, True), (0.02, False), (0.2, False)])
def test_against_a_dense_grid(ratio, dithered):
    x, y = X[::10], line(ratio, dithered, 0)[1][::10]
    fitted = sd.QuantizedRegressor().fit(x, y)
    value, error = fitted.predict([[0.5]], return_std=True)
    span = np.linspace(-7, 7, 57)
    middle, slope = (
        each.ravel() for each in np.meshgrid(value + error * span, fitted.coef_ + fitted.covariance_[0] ** 0.5 * span)
    )
    residual, ratios = y - middle[:, None] - slope[:, None] * (x[:, 0] - 0.5), np.geomspace(1e-4, 1, 50)
    share = ratios / np.hypot(ratios, 12**-0.5)
    joint = softmax(
        [
            log_probability(residual, r).sum(axis=1) + np.log(np.sqrt(u) * (1 + u))
            for r, u in zip(ratios, share, strict=True)
        ]
    )
    weights = joint.sum(axis=0)
    for grid, mean, deviation in (
        (middle, value[0], error[0]),
        (slope, fitted.coef_[0], fitted.covariance_[0, 0] ** 0.5),
    ):
        assert mean == pytest.approx(weights @ grid, abs=0.1 * deviation)
        assert deviation == pytest.approx(np.sqrt(weights @ (grid - weights @ grid) ** 2), rel=0.1)
    assert fitted.sigma_ == pytest.approx(joint.sum(axis=1) @ ratios, rel=0.1)


@pytest.mark.parametrize(
    ("n", "ratio", "dithered"), [(8, 0.1, True), (125, 0.004, True), (125, 0.5, False), (5000, 0.04, True)]
)
def test_the_intercept_alone_is_estimate(n, ratio, dithered):
    for y in simulate(n, ratio, 4, dithered=dithered)[1].T:
        expected = sd.estimate(y, delta=1, noise="gaussian", correlation="none")
        for fitted in (
            sd.QuantizedRegressor().fit(np.zeros((n, 1)), y),
            sd.QuantizedRegressor(fit_intercept=False).fit(np.ones((n, 1)), y),
        ):
            value, error = fitted.predict([[1 - fitted.fit_intercept]], return_std=True)
            assert value[0] == pytest.approx(expected.location, abs=0.25 * expected.standard_error)
            assert error[0] == pytest.approx(expected.standard_error, rel=0.15)


@pytest.mark.parametrize("sigma", [None, 0])
def test_one_level(sigma):
    with pytest.warns(sd.ReadingsWarning) as caught:
        fitted = sd.QuantizedRegressor(sigma=sigma).fit(X, np.full(500, 7.0))
    assert str(caught[0].message).startswith("one_level: ")
    value, error = fitted.predict([[0], [1]], return_std=True)
    assert_allclose(value, 7, atol=0.02)
    assert_allclose(error, 12**-0.5, rtol=0.25)


def test_collinear_features():
    y = line(0.04, True, 0)[1]
    alone, doubled = (
        sd.QuantizedRegressor().fit(X, y),
        sd.QuantizedRegressor().fit(wide := np.c_[X, 1e6 * X + 3, 0 * X], y),
    )
    assert_allclose(doubled.predict(wide, return_std=True), alone.predict(X, return_std=True), atol=1e-3)
    assert doubled.covariance_[0, 0] > 1e4 * alone.covariance_[0, 0]


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("other", [lambda x: x + 273.15, lambda x: (1.7e9 + 3600 * x) / 86400, lambda x: x + 1 - x])
def test_features_that_differ_only_by_rounding_are_collinear(other, scaled):
    y, both = line(0.5, True, 0)[1], np.c_[X, other(X)]
    if scaled and np.ptp(both[:, 1]) > 1e-9:
        both = StandardScaler().fit_transform(both)
    fitted = sd.QuantizedRegressor().fit(both, y)
    assert_allclose(fitted.predict(both), sd.QuantizedRegressor().fit(X, y).predict(X), atol=1e-3)
    assert np.abs(fitted.coef_ * both.std(axis=0)).max() < 2


@pytest.mark.parametrize("degree", [5, 7, 8])
def test_a_polynomial_in_kelvin_is_that_in_a_centred_variable(degree):
    kelvin = np.linspace(273, 323, 80)
    y = np.round(typical(generator(0), np.sin((kelvin - 273) / 25), 0.005), 4)
    fitted = sd.QuantizedRegressor().fit(kelvin[:, None] ** np.arange(1, degree + 1), y)
    coefficients, covariance = np.polyfit(kelvin - 298, y, degree, cov=True)
    # The highest power has the same coefficient in both.
    assert fitted.coef_[-1] == pytest.approx(coefficients[0], abs=0.02 * covariance[0, 0] ** 0.5)
    assert fitted.covariance_[-1, -1] == pytest.approx(covariance[0, 0], rel=0.02)


def test_correlated_noise_gets_the_errors_of_its_true_covariance():
    rng, n, memory = generator(0), 20_000, 0.8
    features = np.c_[np.linspace(-1, 1, n), rng.standard_normal(n), (-1.0) ** np.arange(n)]
    y = np.round(lfilter([1], [1, -memory], rng.normal(0, 10, n)))
    with pytest.warns(sd.ReadingsWarning, match="drift: .* grew"):
        fitted = sd.QuantizedRegressor().fit(features, y)
    independent = y.var() / n / features.var(axis=0)
    at_zero_frequency = (1 + memory) / (1 - memory)
    # The alternating feature meets less noise than independent readings would have, but is not narrowed.
    assert_allclose(np.diag(fitted.covariance_) / independent, [at_zero_frequency, 1, 1], rtol=0.2)
    error_of_level = fitted.predict([[0, 0, 0]], return_std=True)[1][0]
    assert error_of_level == pytest.approx(np.sqrt(at_zero_frequency * y.var() / n), rel=0.1)


@pytest.mark.parametrize("n", [200, 2000])
def test_a_noisier_group_keeps_its_readings_and_gets_its_own_error(n):
    rng, noisier = generator(0), np.arange(n) >= 0.8 * n
    y = np.round(np.r_[typical(rng, 0, 2, (4 * n // 5,)), typical(rng, 5, 9, (n // 5,))])
    order = rng.permutation(n)
    fitted = sd.QuantizedRegressor().fit(noisier[order, None], y[order])
    assert fitted.coef_[0] == pytest.approx(y[noisier].mean() - y[~noisier].mean(), abs=0.01)
    assert fitted.predict([[1]], return_std=True)[1][0] == pytest.approx(sem(y[noisier]), rel=0.05)


@pytest.mark.parametrize("signs", [1, np.array([1, -1, 1, -1, -1, 1])])
def test_a_burst_of_glitches_is_no_noisier_group(signs):
    y = line(0.1, False, 0)[1]
    spoilt = y.copy()
    spoilt[440:446] += 4 * signs
    with pytest.warns(sd.ReadingsWarning, match="outliers: 6 of"):
        fitted = sd.QuantizedRegressor().fit(X, spoilt)
    assert fitted.coef_ == pytest.approx(sd.QuantizedRegressor().fit(X, y).coef_, abs=0.05)


@pytest.mark.parametrize("by", [["y"], ["y", "x"], ["x", "y"]], ids=str)
@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("slope", [0.6, -2])
def test_a_table_sorted_by_its_target_has_no_drift(by, ascending, slope):
    x = np.round(typical(generator(0), 170, 5, (500,)))
    table = pd.DataFrame({"x": x, "y": np.round(typical(generator(1), slope * x, 5))}).sort_values(
        by, ascending=ascending
    )
    fitted = sd.QuantizedRegressor().fit(table[["x"]], table["y"])
    assert fitted.covariance_[0, 0] ** 0.5 == pytest.approx(linregress(table["x"], table["y"]).stderr, rel=0.1)


def test_a_target_that_only_rises_in_time_still_drifts():
    days = np.arange(400.0)
    clock = np.round(86400 * days + generator(0).normal(0, 3, 400).cumsum())
    with pytest.warns(sd.ReadingsWarning, match="drift"):
        fitted = sd.QuantizedRegressor(delta=1).fit(days[:, None], clock)
    assert fitted.covariance_[0, 0] ** 0.5 > 4 * linregress(days, clock - 86400 * days).stderr


def test_a_clipped_truncated_sine_in_a_pipeline():
    truth = 1000 + 8 * np.sin(20 * X[:, 0] + 1)
    y = np.minimum(2 * np.floor(typical(generator(0), truth, 0.2) / 2), 1004)
    regressor = sd.QuantizedRegressor(delta=2, limits=(None, 1004), rounding="floor")
    make_pipeline(FunctionTransformer(lambda t: np.c_[np.sin(20 * t), np.cos(20 * t)]), regressor).fit(X, y)
    assert_allclose([*regressor.coef_, regressor.intercept_], [8 * np.cos(1), 8 * np.sin(1), 1000], atol=0.17)
    assert regressor.sigma_ == pytest.approx(0.2, abs=0.1)


def test_weights_are_repeated_rows():
    y, weights = line(0.1, True, 0)[1], np.arange(500) % 3
    weighted, repeated = (
        sd.QuantizedRegressor().fit(X, y, weights),
        sd.QuantizedRegressor().fit(X.repeat(weights, 0), y.repeat(weights)),
    )
    assert_allclose(weighted.covariance_, repeated.covariance_, rtol=1e-6)
    assert weighted.coef_ != sd.QuantizedRegressor().fit(X, y).coef_


def test_outliers_are_warned_of_and_bad_input_leaves_a_fit_whole():
    y = line(0.1, False, 0)[1]
    with pytest.warns(sd.ReadingsWarning, match="1 of the targets"):
        fitted = sd.QuantizedRegressor().fit(X, y + 30 * (np.arange(500) == 7))
    before = fitted.predict(X)
    for settings, targets, message in (
        ({"limits": (0, 2)}, y, "outside limits"),
        ({"limits": None}, np.ma.masked_equal(y, 2), "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.set_params(**settings).fit(np.c_[X, X**2], targets)
    assert_array_equal(fitted.predict(X), before)


@pytest.mark.parametrize(("n", "limits"), [(400, None), (2000, None), (2000, (0, 21))])
@pytest.mark.parametrize("slope", [0.01, 0.06, 0.09])
def test_one_crossing_leaves_the_slope_open(n, limits, slope):
    hours = np.linspace(0, 10, n)
    y = np.round(typical(generator(0), 20.5 + slope * (hours - 5), slope / 1.5))
    with pytest.warns(sd.ReadingsWarning, match="sigma_unidentified"):
        fitted = sd.QuantizedRegressor(limits=limits).fit(hours[:, None], y)
    assert abs(fitted.coef_[0] - slope) < 1.96 * np.sqrt(fitted.covariance_[0, 0]) < 0.2


@pytest.mark.parametrize("step", [0.001, 0.25, 5])
def test_another_step_is_warned_of_or_inferred(step):
    y = line(0.04, False, 0)[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert sd.QuantizedRegressor(delta=1).fit(X, step * y).delta_ == 1
    assert any("delta=None" in str(each.message) for each in caught)
    inferred, unit = sd.QuantizedRegressor().fit(X, step * y), sd.QuantizedRegressor(delta=1).fit(X, y)
    assert inferred.delta_ == pytest.approx(step)
    assert_allclose(inferred.covariance_, step**2 * unit.covariance_, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*count as UTC")
def test_dates_count_in_seconds_whatever_their_unit():
    y, dates = line(0.04, False, 0)[1], pd.DataFrame({"d": pd.date_range("2026-01-01", periods=500, freq="min")})
    fitted, expected = sd.QuantizedRegressor().fit(dates, y), sd.QuantizedRegressor().fit(499 * 60 * X, y)
    assert fitted.coef_ == pytest.approx(expected.coef_, rel=1e-4)
    zoned = dates.assign(d=dates["d"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    for same in (dates.astype("datetime64[s]"), dates.astype("datetime64[ns]"), zoned):
        assert_allclose(fitted.predict(same), expected.predict(499 * 60 * X), atol=1e-4)
    with pytest.raises(ValueError, match="same columns"):
        fitted.predict(dates.astype("int64"))
    with pytest.raises(ValueError, match="NaT"):
        fitted.fit(dates.shift(), y)


def test_score_takes_targets_as_fit_does():
    y = line(0.04, False, 0)[1]
    expected, volts = sd.QuantizedRegressor().fit(X, y).score(X, y), y * pint.get_application_registry().volt
    assert sd.QuantizedRegressor().fit(X, volts).score(X, volts.to("mV")) == pytest.approx(expected)
    durations = pd.to_timedelta(y, "s")
    assert sd.QuantizedRegressor().fit(X, durations).score(X, durations.as_unit("ms")) == pytest.approx(expected)
    with pytest.raises(ValueError, match="NaN"):
        sd.QuantizedRegressor().fit(X, y).score(X, np.ma.masked_equal(y, 2))


@pytest.mark.parametrize(("code", "n", "limits"), [(9.9e37, 1, None), (9.9e37, 150, None), (255, 2, (0, 255))])
def test_error_codes_leave_the_fit_to_the_others(code, n, limits):
    y = line(0.1, False, 0)[1]
    with pytest.warns(sd.ReadingsWarning, match=f"{n} of the targets"):
        fitted = sd.QuantizedRegressor(limits=limits).fit(X, np.r_[y[:-n], [code] * n])
    expected = sd.QuantizedRegressor().fit(X[:-n], y[:-n])
    assert_allclose(fitted.predict(X, return_std=True), expected.predict(X, return_std=True), atol=1e-3)


HOURS = np.linspace(0, 10, 60)
WARMING = np.round(typical(generator(0), 20 + 0.4 * HOURS, 0.3))
UNITS = pint.get_application_registry()


@pytest.mark.parametrize(
    ("at_fit", "at_predict"),
    [
        (HOURS[:, None] * u.h, 60 * HOURS[:, None] * u.min),
        (HOURS[:, None] * u.h, HOURS[:, None]),
        (HOURS[:, None] * UNITS.h, 60 * HOURS[:, None] * UNITS.min),
        (HOURS[:, None] * u.deg_C, (HOURS[:, None] + 273.15) * u.K),
        (HOURS[:, None] * u.h, pd.to_timedelta(HOURS, "h").to_numpy()[:, None]),
        (pd.DataFrame({"t": pd.to_timedelta(HOURS, "h")}), {"t": HOURS * u.h}),
        (QTable({"t": HOURS * u.h, "v": HOURS % 1 * u.V}), {"t": 60 * HOURS * u.min, "v": HOURS % 1 * 1000 * u.mV}),
        (xr.DataArray(HOURS[:, None] * UNITS.h), xr.DataArray(60 * HOURS[:, None] * UNITS.min)),
    ],
    ids=["astropy", "bare", "pint", "a temperature", "to durations", "from durations", "each column", "xarray"],
)
def test_features_are_converted_to_the_unit_that_was_fitted(at_fit, at_predict):
    fitted = pickle.loads(pickle.dumps(sd.QuantizedRegressor().fit(at_fit, WARMING)))
    assert_allclose(fitted.predict(at_predict), fitted.predict(at_fit))
    assert_allclose(fitted.predict(at_predict), 20 + 0.4 * HOURS, atol=0.6)
    assert fitted.score(at_predict, WARMING) == pytest.approx(fitted.score(at_fit, WARMING))


def test_a_feature_of_another_kind_is_refused():
    with pytest.raises(ValueError, match=r"Column 0 of X is in V.*cannot be converted"):
        sd.QuantizedRegressor().fit(HOURS[:, None] * u.h, WARMING).predict(HOURS[:, None] * u.V)


@pytest.mark.parametrize(
    "form", [pd.Series, lambda dates: dates.astype(str), lambda dates: pd.Series(dates, dtype=object)]
)
def test_dates_without_a_zone_are_not_mixed_with_local_ones(form):
    local = pd.date_range("2026-03-04", periods=60, freq="10min", tz="Asia/Tokyo")
    tokyo, utc, bare = (
        pd.DataFrame({"t": form(each)}) for each in (local, local.tz_convert("UTC"), local.tz_convert(None))
    )
    fitted = sd.QuantizedRegressor().fit(tokyo, WARMING)
    assert_allclose(fitted.predict(utc), fitted.predict(tokyo))
    with pytest.raises(ValueError, match="no time zone"):
        fitted.predict(bare)
    assert_allclose(sd.QuantizedRegressor().fit(utc, WARMING).predict(bare), fitted.predict(tokyo))
    with pytest.warns(DataConversionWarning, match="count as UTC"):
        assert_allclose(sd.QuantizedRegressor().fit(bare, WARMING).predict(tokyo), fitted.predict(tokyo))
