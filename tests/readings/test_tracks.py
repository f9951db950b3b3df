"""Where ``smooth`` finds its quantities and their times."""

import pickle

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.time import Time, TimeDelta
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose

import skdither as sd
from tests.seeds import generator, typical

N = 60
DATES = pd.date_range("2026-03-04", periods=N, freq="min", name="time")
WIDE = pd.DataFrame(np.round(typical(generator(0), np.outer(np.arange(N) + 200, [0.1, -0.2]), 0.2)), DATES, ["a", "b"])
LONG = WIDE.melt(var_name="sensor", value_name="v", ignore_index=False).reset_index()
ARRAY = xr.DataArray(WIDE.T.to_numpy(), {"ch": ["a", "b"], "time": DATES})
ORDER = generator(1).permutation(N)


@pytest.fixture(scope="module")
def expected():
    return sd.smooth(WIDE)


def assert_same(found, expected):
    assert_allclose(np.asarray(found), expected, rtol=1e-5, atol=1e-8)


def test_each_group_has_its_own_curve_in_the_callers_order(expected):
    order = generator(0).permutation(2 * N)
    table = LONG.iloc[order]
    for curve in (
        sd.smooth(table, by="sensor", times="time"),
        sd.smooth(table, by="sensor"),
        sd.smooth(table.set_index(["sensor", "time"])["v"], by="sensor"),
        sd.smooth(table["v"].to_numpy(), by=table["sensor"].to_numpy(), times=table["time"].to_numpy()),
    ):
        assert_same(np.ravel(curve.value), expected.value.T.to_numpy().ravel()[order])
        assert_same(np.ravel(curve.rate), expected.rate.T.to_numpy().ravel()[order])
        assert curve.sigma.to_dict() == pytest.approx(expected.sigma.to_dict(), rel=1e-5)
        assert len(pickle.loads(pickle.dumps(curve)).to_frame()) == 2 * N


def test_groups_of_unlike_size_with_several_columns_and_their_own_settings(expected):
    table = LONG.assign(w=0.5 * LONG["v"]).iloc[: N + 9].drop(columns="time").iloc[np.r_[N : N + 9, :N]]
    curve = sd.smooth(table, by="sensor", delta={"v": 1, "w": 0.5})
    assert curve.value.index.equals(table.index)
    assert_same(curve.value[9:], np.outer(expected.value["a"], [1, 0.5]))
    assert_same(curve.rate["v"][:9], sd.smooth(table["v"][:9], delta=1).rate)
    assert curve.delta.loc["b"].to_dict() == {"v": 1, "w": 0.5}
    assert "rate" not in repr(curve)


def test_rows_of_a_group_are_counted_within_it(expected):
    curve = sd.smooth(LONG.sort_values("time").drop(columns="time"), by="sensor")
    assert_same(curve.rate["v"].sort_index()[:N], 60 * expected.rate["a"])


def test_a_data_array_is_smoothed_along_its_time(expected):
    named, found = sd.smooth(ARRAY, dim="time"), sd.smooth(ARRAY)
    assert named.value.dims == named.rate.dims == ARRAY.dims
    assert named.sigma.dims == ("ch",)
    for curve in (named, found, sd.smooth(ARRAY.rename(time="x"))):
        assert_same(curve.value, expected.value.T)
        assert_same(curve.to_frame(), expected.to_frame())
        assert "step 1, 1" in repr(curve)
    assert_same(sd.smooth(ARRAY.T).value, expected.value)
    assert_same(sd.smooth(ARRAY.assign_coords(time=60.0 * np.arange(N))).rate, expected.rate.T)
    stack = sd.smooth(xr.concat([ARRAY, ARRAY + 1], "row").transpose("row", "time", "ch"), dim="time")
    assert_same(stack.value[1], expected.value + 1)
    assert_same(stack.to_frame()[1, "b", "rate"], expected.rate["b"])


def test_an_unclear_dimension_is_refused():
    with pytest.raises(ValueError, match="Give dim, one of 'ch', 'x'"):
        sd.smooth(xr.DataArray(ARRAY.values, dims=("ch", "x")))
    with pytest.raises(ValueError, match="dim must be one of"):
        sd.smooth(ARRAY, dim="t")
    with pytest.raises(ValueError, match="DataArray"):
        sd.smooth(WIDE, dim="time")


def test_estimate_says_when_it_may_take_channels_for_readings():
    with pytest.warns(sd.ReadingsWarning, match="dim='time'"):
        assert sd.estimate(ARRAY, delta=1).location.shape == (N,)
    assert sd.estimate(ARRAY.rename(ch="repeat"), delta=1).location.shape == (N,)


@pytest.mark.parametrize(
    "form",
    [
        DATES.astype(pd.ArrowDtype(pa.timestamp("us"))),
        DATES.tz_localize("Asia/Tokyo").astype(pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))),
        DATES.strftime("%Y-%m-%dT%H:%M:%SZ"),
        DATES.astype(str).astype(pd.ArrowDtype(pa.string())),
        DATES.astype(object),
        DATES.to_period(),
        (DATES - DATES[0]).astype(pd.ArrowDtype(pa.duration("ms"))),
    ],
    ids=["arrow", "arrow with a zone", "text", "arrow text", "objects", "periods", "arrow durations"],
)
def test_times_in_any_form(expected, form):
    shuffled = WIDE["a"].set_axis(form.rename("when")).iloc[ORDER]
    table = shuffled.reset_index()
    named = sd.smooth(table, times=None if form.dtype.kind != "m" else "when")
    for curve in (sd.smooth(shuffled), sd.smooth(shuffled.to_numpy(), times=table["when"]), named):
        assert_same(np.ravel(curve.rate), expected.rate["a"].iloc[ORDER])


def test_the_advice_for_other_text_works(expected):
    text = DATES.strftime("%d/%m/%Y %H:%M")
    table = WIDE.reset_index().assign(time=text)
    for times in (None, "time"):
        with pytest.raises(ValueError, match="to_datetime"):
            sd.smooth(table, times=times)
    with pytest.warns(sd.ReadingsWarning, match="to_datetime"):
        sd.smooth(WIDE.set_axis(text))
    assert_same(sd.smooth(table.assign(time=pd.to_datetime(text, format="%d/%m/%Y %H:%M"))).rate, expected.rate)
    assert np.isnan(sd.smooth(WIDE["a"], times=["", *DATES.astype(str)[1:]]).value).sum() == 1
    with pytest.raises(ValueError, match="to_datetime"):
        sd.smooth(WIDE["a"], times=["unknown", *DATES.astype(str)[1:]])
    with pytest.raises(ValueError, match="by='sensor'"):
        sd.smooth(LONG)
    with pytest.raises(ValueError, match="times="):
        sd.smooth(WIDE.reset_index().assign(sent=DATES))


def test_results_are_not_packed_like_the_readings():
    packed = ARRAY.assign_attrs(long_name="level", scale_factor=0.5, _FillValue=-1, valid_range=(0, 9))
    packed.encoding = {"dtype": "int16", "add_offset": 3}
    curve, result = sd.smooth(packed, dim="time"), sd.estimate(packed, dim="time")
    for field in (curve.value, curve.rate_high, curve.sigma, result.location, result.low):
        assert not field.encoding
        assert set(field.attrs) <= {"long_name"}
    assert curve.value.attrs == {"long_name": "level"}
    assert (packed.encoding["dtype"], packed.attrs["scale_factor"]) == ("int16", 0.5)


@pytest.mark.parametrize(
    ("coordinate", "units"),
    [
        (DATES, {"units": "degC/s"}),
        (("time", np.arange(N) / 2, {"units": "hours since 2026-03-04"}), {"units": "degC/hours"}),
        (np.arange(N) / 2, {}),
    ],
)
def test_a_rate_has_its_own_attributes(coordinate, units):
    attributes = {"units": "degC", "standard_name": "air_temperature", "long_name": "warmth", "source": "simulated"}
    array = ARRAY.assign_coords(time=coordinate).assign_attrs(attributes)
    curve = sd.smooth(array, dim="time")
    for field in (curve.rate, curve.rate_low, curve.rate_high):
        assert field.attrs == units | {"long_name": "rate of change of warmth", "source": "simulated"}
    assert curve.value.attrs == array.attrs == attributes


SECONDS = np.cumsum(generator(2).choice([10, 10, 10, 300], N))
UNEVEN = (pd.Timestamp("2026-03-04 23:30") + pd.to_timedelta(SECONDS, "s")).rename("when")
STAIRS = WIDE["a"].to_numpy()
LEVELS = {"sensor": ["a"] * N, "n": np.arange(N), "when": UNEVEN}


def with_levels(*names):
    return pd.Series(STAIRS, pd.MultiIndex.from_arrays([LEVELS[name] for name in names], names=names))


WITH_TIMES = {
    "times of day across midnight": lambda: pd.Series(STAIRS, UNEVEN.time),
    "times of day in a column": lambda: pd.DataFrame({"v": STAIRS, "at": UNEVEN.time}),
    "times of day in polars": lambda: pl.DataFrame({"v": STAIRS, "at": list(UNEVEN.time)}),
    "times of day in arrow": lambda: pd.Series(STAIRS, pd.Index(UNEVEN.time, pd.ArrowDtype(pa.time64("us")))),
    "durations as objects": lambda: pd.Series(STAIRS, pd.Index((UNEVEN - UNEVEN[0]).to_pytimedelta(), object)),
    "intervals": lambda: pd.Series(STAIRS, pd.IntervalIndex.from_arrays(UNEVEN, UNEVEN + pd.Timedelta("1s"))),
    "a level beside a sensor": lambda: with_levels("sensor", "when"),
    "a level beside a count": lambda: with_levels("when", "n"),
    "a level that is named by a number": lambda: with_levels("sensor", "when").rename_axis([None, 0]),
    "another coordinate": lambda: xr.DataArray(STAIRS, {"when": ("row", UNEVEN)}, "row"),
    "beside the rows' numbers": lambda: xr.DataArray(STAIRS, {"row": range(N), "when": ("row", UNEVEN)}, "row"),
    "numbers named as times": lambda: xr.DataArray(STAIRS, {"row": range(N), "time": ("row", SECONDS)}, "row"),
    "along a dimension of any name": lambda: xr.DataArray([STAIRS], {"when": ("y", UNEVEN)}, ("x", "y")),
    "a stacked dimension": lambda: xr.DataArray(with_levels("sensor", "when")),
    "a calendar of its own": lambda: xr.DataArray(
        STAIRS, {"time": cftime.num2date(SECONDS, "seconds since 2026-02-30 23:30", "360_day")}
    ),
    "astropy's dates": lambda: TimeSeries({"v": STAIRS}, time=Time(UNEVEN.to_numpy())),
}


@pytest.fixture(scope="module")
def rate_per_second():
    return sd.smooth(STAIRS, times=SECONDS).rate


@pytest.mark.parametrize("make", WITH_TIMES.values(), ids=WITH_TIMES)
def test_what_looks_like_times_is_used(rate_per_second, make):
    assert_same(np.ravel(sd.smooth(make()).rate), rate_per_second)


@pytest.mark.parametrize("times", [UNEVEN.time, Time(UNEVEN.to_numpy()), TimeDelta(SECONDS / 86_400, format="jd")])
def test_further_forms_of_given_times(rate_per_second, times):
    assert_same(sd.smooth(STAIRS, times=times).rate, rate_per_second)


def test_times_of_day_run_on_within_each_group_and_in_either_direction(rate_per_second):
    log = pd.Series(STAIRS, UNEVEN.time)
    curve = sd.smooth(pd.concat([log, log[::-1]]), by=np.repeat([0, 1], N))
    assert_same(curve.rate, np.r_[rate_per_second, rate_per_second[::-1]])


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (pd.Series(STAIRS, UNEVEN.time).iloc[ORDER], "times of day that go back"),
        (pd.Series(STAIRS, pd.MultiIndex.from_arrays([UNEVEN.date, UNEVEN.time], names=["d", "t"])), "'d' and 't'"),
        (LONG.set_index(["sensor", "time"])["v"], "'sensor' tells their rows apart. If that names the sensors"),
        (xr.DataArray(STAIRS, {"sent": ("row", UNEVEN), "got": ("row", UNEVEN)}, "row"), "'sent' and 'got'"),
        (xr.DataArray([STAIRS], {"when": (("ch", "row"), [UNEVEN])}, ("ch", "row")), "'when' gives each quantity"),
    ],
    ids=["shuffled times of day", "two levels", "two sensors", "two coordinates", "times for each quantity"],
)
def test_times_that_cannot_be_used_are_refused_by_name(readings, message):
    with pytest.raises(ValueError, match=message):
        sd.smooth(readings)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.MultiIndex.from_product([DATES[:3], range(N // 3)], names=["time", "n"]), "'n' tells their rows apart"),
        (pd.Index(SECONDS, name="time_s"), "pass times='time_s'"),
    ],
    ids=["a count within each date", "bare numbers"],
)
def test_an_index_that_only_orders_the_rows_is_named(expected, index, message):
    with pytest.warns(sd.ReadingsWarning, match=message):
        assert_same(sd.smooth(pd.Series(STAIRS, index)).rate, 60 * expected.rate["a"])


@pytest.mark.parametrize(
    ("dimension", "other"),
    [
        ({"depth": SECONDS / 7}, {"when": UNEVEN}),
        ({"depth": 5 * SECONDS}, {"sent": UNEVEN, "got": UNEVEN}),
        ({"row": np.arange(N)}, {"exposure_time": generator(3).random(N)}),
        ({"row": np.arange(N)}, {"hour": UNEVEN.hour}),
    ],
    ids=["a profile", "a profile in whole numbers", "a setting", "a part of the time"],
)
def test_other_coordinates_do_not_displace_the_dimensions_own(dimension, other):
    ((name, own),) = dimension.items()
    array = xr.DataArray(STAIRS, dimension).assign_coords({label: (name, each) for label, each in other.items()})
    assert_same(sd.smooth(array).rate, sd.smooth(STAIRS, times=own).rate)


def test_times_that_are_binned_to_make_the_groups_are_still_the_times():
    bins = UNEVEN.floor("h")
    expected = sd.smooth(STAIRS, times=SECONDS, by=bins.to_numpy(), delta=1).rate
    table = pd.DataFrame({"when": UNEVEN, "v": STAIRS})
    for by in (pd.Grouper(key="when", freq="h"), pd.Series(bins)):
        assert_same(sd.smooth(table, by=by, delta=1).rate["v"], expected)
