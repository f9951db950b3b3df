"""The contract for whatever comes beside the readings, in any container and at any entry point.

What has labels is aligned on them, what has none goes by position, and what has a unit is converted. Every answer is
held to that of plain arrays. All readings are simulated.
"""

from functools import cache
from itertools import product

import astropy.units as u
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import cross_val_score

import skdither as sd
from tests.seeds import generator, typical

N = 40
RNG = generator(0)
TIMES = np.cumsum(RNG.choice([1.0, 1.0, 9.0], N))
DITHER = RNG.uniform(-0.5, 0.5, N)
CODES = np.round(typical(RNG, 20 + 0.05 * TIMES, 0.3) + DITHER)
PLAIN = {"dither": DITHER, "counts": RNG.integers(1, 9, N), "times": TIMES, "by": RNG.permutation(N) % 2}
# Any index that is made up for the readings or a companion is these same numbers, in another order.
LABELS = RNG.permutation(N)
SHUFFLE = RNG.permutation(N)
UNITS = pint.get_application_registry()

# Each makes one column, or a table of that column, from values and their labels.
LABELLED = {
    "pandas": (pd.Series, pd.DataFrame),
    "xarray": (
        lambda values, labels: xr.DataArray(values, {"row": labels}),
        lambda values, labels: xr.DataArray(values[:, None], {"row": labels}, ("row", "probe")),
    ),
    "dask table": (
        lambda values, labels: dd.from_pandas(pd.Series(values, labels), 2, sort=False),
        lambda values, labels: dd.from_pandas(pd.DataFrame(values, labels), 2, sort=False),
    ),
}
UNLABELLED = {
    "numpy": (np.asarray, np.vstack),
    "list": (np.ndarray.tolist, lambda values: values[:, None].tolist()),
    "polars": (pl.Series, lambda values: pl.DataFrame({"v": values})),
    "arrow": (pa.array, lambda values: pa.table({"v": values})),
    "dask array": (da.from_array, lambda values: da.from_array(values[:, None])),
    "bare xarray": (
        lambda values: xr.DataArray(values, dims="row"),
        lambda values: xr.DataArray(values[:, None], dims=("row", "probe")),
    ),
}
CONTAINERS = [*LABELLED, *UNLABELLED]
EVERY_PAIR = list(product(CONTAINERS, CONTAINERS))
# All entry points come in by one way, so one tries every pair. These have each container on each side.
SOME_PAIRS = [*zip(CONTAINERS, np.roll(CONTAINERS, 1), strict=True), ("pandas", "pandas")]


def held_in(container, values, labels, as_table=False):
    return (
        LABELLED[container][as_table](values, labels)
        if container in LABELLED
        else UNLABELLED[container][as_table](values)
    )


def fit_and_score(make, argument):
    def run(X, companion):
        fitted = make().fit(X, **{argument: companion})
        return [*fitted.location_, fitted.score(X, **{argument: companion})]

    return run


def regress(y, weights):
    fitted = sd.QuantizedRegressor().fit(TIMES[:, None], y, weights)
    return [*fitted.coef_, fitted.score(TIMES[:, None], y, weights)]


def estimate(name):
    return lambda readings, companion: sd.estimate(readings, delta=1, sigma=2, **{name: companion}).location


def smooth(name):
    return lambda readings, companion: sd.smooth(readings, delta=1, **{"times": TIMES, name: companion}).rate


# For each: the companion, whether the readings are a table, and the call.
ENTRIES = {
    **{f"estimate, {name}": (name, False, estimate(name)) for name in ("dither", "counts", "by")},
    **{f"estimate of a table, {name}": (name, True, estimate(name)) for name in ("dither", "counts", "by")},
    **{f"smooth, {name}": (name, False, smooth(name)) for name in ("dither", "times", "by")},
    "posterior mean, dither": ("dither", True, fit_and_score(sd.PosteriorMeanEstimator, "dither")),
    "paper's estimator, dither": ("dither", True, fit_and_score(sd.MeanEstimator, "dither")),
    "paper's estimator, weights": ("counts", True, fit_and_score(sd.MeanEstimator, "sample_weight")),
    "regressor, weights": ("counts", False, regress),
    "code edges, counts": ("counts", False, lambda codes, counts: sd.code_edges(codes, counts=counts)),
}


@cache
def answer_of_plain_arrays(entry):
    name, as_table, run = ENTRIES[entry]
    return np.ravel(run(held_in("numpy", CODES, None, as_table), PLAIN[name]))


@pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
@pytest.mark.parametrize("entry", ENTRIES)
def test_every_container_gives_the_answer_of_plain_arrays(entry):
    name, as_table, run = ENTRIES[entry]
    for of_readings, of_companion in EVERY_PAIR if entry == "estimate, dither" else SOME_PAIRS:
        readings = held_in(of_readings, CODES, LABELS, as_table)
        # Only where both have labels can a shuffle be undone. Elsewhere the companion's labels must be ignored.
        order = SHUFFLE if of_readings in LABELLED and of_companion in LABELLED else np.arange(N)
        companion = held_in(of_companion, PLAIN[name][order], LABELS[SHUFFLE])
        if name == "by" and of_readings == "dask array" and "estimate" in entry:
            with pytest.raises(ValueError, match="in memory"):
                run(readings, companion)
            continue
        found = np.ravel(run(readings, companion))
        assert_allclose(found, answer_of_plain_arrays(entry), err_msg=f"{of_companion} beside {of_readings}")


@pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if "weights" not in entry])
def test_labels_that_cannot_be_matched_are_refused(entry):
    name, as_table, run = ENTRIES[entry]
    for of_readings, of_companion in product(LABELLED, LABELLED):
        readings = held_in(of_readings, CODES, LABELS, as_table)
        with pytest.raises(ValueError, match=f"{name} has no row 0. Label it like the readings"):
            run(readings, held_in(of_companion, PLAIN[name], LABELS + 1))


def location(readings, **companions):
    return sd.estimate(readings, delta=1, sigma=2, **companions).location


DATES = pd.date_range("2026-03-04", periods=N, freq="s")
PAIRS = pd.MultiIndex.from_arrays([["a", "b"] * (N // 2), DATES], names=["sensor", "time"])
COUNTS = PLAIN["counts"]


@pytest.mark.parametrize(
    ("index", "counts"),
    [
        (LABELS, pd.Series(np.r_[COUNTS, 99], np.r_[LABELS, 99])[::-1]),
        (DATES, pd.Series(COUNTS)),
        (3 * np.arange(N), pd.Series(COUNTS)),
        (None, pd.Series(COUNTS, DATES)),
        (LABELS // 2, pd.Series(COUNTS, LABELS // 2)),
        (DATES.tz_localize("UTC"), pd.Series(COUNTS, DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"))[::-1]),
        (DATES.as_unit("s"), pd.Series(COUNTS, DATES.as_unit("ns"))[::-1]),
        (PAIRS, pd.Series(COUNTS, PAIRS.swaplevel())[::-1]),
        (PAIRS, pd.Series(COUNTS, DATES.rename("time"))[::-1]),
        (np.r_[np.nan, 1:N], pd.Series(COUNTS, np.r_[np.nan, 1:N])[::-1]),
    ],
    ids=[
        "more rows",
        "numbered beside dates",
        "numbered beside a selection",
        "dates beside numbered",
        "the same repeats",
        "another zone",
        "another resolution",
        "levels swapped",
        "one level",
        "a missing label",
    ],
)
def test_labels_that_leave_no_doubt(index, counts):
    assert location(pd.Series(CODES, index), counts=counts) == location(CODES, counts=COUNTS)


@pytest.mark.parametrize(
    ("index", "own"),
    [(DATES, DATES + pd.Timedelta("1ms")), (None, LABELS + 1), (np.arange(N) % 20, None)],
    ids=["nothing in common", "numbered readings", "tables put end to end"],
)
def test_labels_that_are_passed_over_are_warned_of(index, own):
    with pytest.warns(sd.ReadingsWarning, match="used by position"):
        assert location(pd.Series(CODES, index), counts=pd.Series(COUNTS, own)) == location(CODES, counts=COUNTS)


def test_repeated_labels_in_another_order_are_refused():
    with pytest.raises(ValueError, match="some labels are repeated"):
        location(pd.Series(CODES, LABELS // 2), counts=pd.Series(COUNTS, LABELS // 2)[::-1])


TABLE = pd.DataFrame(np.c_[CODES, CODES[::-1]], pd.Index(LABELS, name="row"), pd.Index(["a", "b"], name="probe"))
ADDED = pd.DataFrame(np.c_[DITHER, DITHER[::-1] + 3], TABLE.index, TABLE.columns)


@pytest.mark.parametrize(
    "dither",
    [
        ADDED.iloc[SHUFFLE, ::-1],
        ADDED.iloc[SHUFFLE, ::-1].T,
        ADDED.assign(c=0.0),
        xr.DataArray(ADDED.iloc[SHUFFLE, ::-1]).T,
        pl.DataFrame({"b": ADDED["b"].to_numpy(), "a": ADDED["a"].to_numpy()}),
        {"b": ADDED["b"].iloc[SHUFFLE], "a": ADDED["a"]},
        ADDED.to_numpy(),
    ],
    ids=["pandas", "transposed", "a further column", "xarray", "polars", "dict", "numpy"],
)
@pytest.mark.parametrize("hold", [pd.DataFrame, xr.DataArray])
def test_a_dither_for_each_column(hold, dither):
    expected = (TABLE - ADDED).mean()
    assert_allclose(sd.MeanEstimator().fit(hold(TABLE), dither=dither).location_, expected)
    assert_allclose(location(hold(TABLE), dither=dither), location(TABLE.to_numpy(), dither=ADDED.to_numpy()))
    by = PLAIN["by"]
    assert_allclose(location(hold(TABLE), dither=dither, by=by), location(TABLE.values, dither=ADDED.values, by=by))


def test_columns_with_names_of_their_own_go_by_position():
    assert_allclose(location(TABLE, dither=ADDED.add_prefix("dither_")), location(TABLE, dither=ADDED))
    with pytest.raises(ValueError, match="dither has no column 'b'"):
        location(TABLE, dither=ADDED.set_axis(["c", "a"], axis=1))
    with pytest.raises(ValueError, match="dither has no column 'a'"):
        location(xr.DataArray(TABLE), dither=xr.DataArray(ADDED.add_prefix("dither_")))


def test_a_data_array_whose_readings_run_along_its_second_dimension():
    array, by = xr.DataArray(TABLE).T, PLAIN["by"]
    for dither in (ADDED.T.to_numpy(), ADDED.iloc[SHUFFLE], xr.DataArray(ADDED)):
        assert_allclose(location(array, dim="row", dither=dither), location(TABLE, dither=ADDED))
        assert_allclose(location(array, dim="row", dither=dither, by=by), location(TABLE, dither=ADDED, by=by))


@pytest.mark.parametrize("name", ["dither", "counts", "by"])
def test_a_name_may_be_a_column_a_level_or_a_coordinate(name):
    values, expected = PLAIN[name], location(CODES, **{name: PLAIN[name]})
    for readings in (
        pd.DataFrame({"v": CODES, "x": values}),
        {"v": pd.Series(CODES, LABELS), "x": pl.Series(values)},
        {"v": pd.Series(CODES, LABELS), "x": xr.DataArray(values, {"row": LABELS})[SHUFFLE]},
        pd.Series(CODES, pd.Index(values, name="x")),
        xr.DataArray(CODES, {"x": ("row", values)}, "row"),
    ):
        assert_allclose(np.ravel(location(readings, **{name: "x"})), expected)


@pytest.mark.parametrize("name", ["dither", "counts"])
def test_a_coordinate_lies_along_its_own_dimension(name):
    array = xr.DataArray(TABLE).T.assign_coords(x=("row", PLAIN[name]))
    assert_allclose(location(array, dim="row", **{name: "x"}), location(TABLE, **{name: PLAIN[name]}))


def test_several_keys_are_each_aligned():
    keys = [PLAIN["by"], np.arange(N) // 20]
    given = [pd.Series(keys[0], LABELS).iloc[SHUFFLE], pl.Series(keys[1])]
    assert_allclose(location(pd.Series(CODES, LABELS), by=given), location(CODES, by=keys))


def test_a_setting_without_an_index_goes_by_position():
    table = TABLE.set_axis([1, 0], axis=1)
    for sigma in (
        pl.Series([2.0, 3.0]),
        pa.array([2.0, 3.0]),
        xr.DataArray([2.0, 3.0]),
        pl.DataFrame({"s": [2.0, 3.0]}),
    ):
        assert sd.estimate(table, sigma=sigma).sigma.tolist() == [2, 3]
    assert sd.estimate(table, sigma=pd.Series([2.0, 3.0])).sigma.tolist() == [3, 2]


def test_the_closed_loop_reads_a_data_arrays_labels():
    loop = sd.AdaptiveDither(delta={"a": 1, "b": 1}, n_quantities=2)
    loop.ask()
    loop.tell(xr.DataArray([100, 7], {"probe": ["b", "a"]}))
    assert_allclose(loop.result().location, [7, 100], atol=1)


@pytest.mark.parametrize(("mV", "V"), [(u.mV, u.V), (UNITS.mV, UNITS.V)], ids=["astropy", "pint"])
def test_a_column_of_dither_is_converted(mV, V):
    table = {"v": CODES * mV, "dac": DITHER / 1000 * V}
    assert_allclose(location(table, dither="dac"), location(CODES, dither=DITHER))
    assert_allclose(location(table | {"v": CODES}, dither="dac", dither_gain=1000), location(CODES, dither=DITHER))


@pytest.mark.parametrize(
    ("unit", "step"),
    [
        (u.ms, "1ms"),
        (u.us, "1us"),
        (u.h, "1h"),
        (u.def_unit("tick", 8 * u.ns), "8ns"),
        (UNITS.ms, "1ms"),
        (UNITS.min, "60s"),
    ],
)
def test_a_duration_is_converted_to_any_unit_of_time(unit, step):
    for delta in (pd.Timedelta(step), pd.Timedelta(step).to_timedelta64()):
        assert sd.estimate(CODES * unit, delta=delta).delta == pytest.approx(1)


@pytest.mark.parametrize("unit", [u.m, u.W, u.S, UNITS.m])
def test_a_duration_is_converted_to_no_other_unit(unit):
    with pytest.raises(ValueError, match="cannot be converted"):
        sd.estimate(CODES * unit, delta=pd.Timedelta("1s"))


def test_columns_that_are_labelled_by_numbers_keep_their_places():
    table = (TABLE - ADDED).set_axis([10, 20], axis=1)
    fitted = sd.MeanEstimator().fit(table)
    assert fitted.score(table[[20, 10]]) == fitted.score(table)
    line = sd.QuantizedRegressor().fit(table, np.round(table @ [1, 2]))
    assert_allclose(line.predict(table[[20, 10]]), line.predict(table))


# Counts repeat the readings' noise, which may then look like a pile.
@pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
class TestScikitLearnsOwnArguments:
    X = pd.DataFrame({"t": TIMES}, DATES)
    y = pd.Series(CODES, DATES)

    def slope(self, X, y, weights=None):
        return sd.QuantizedRegressor().fit(X, y, weights).coef_[0]

    def test_targets_are_aligned(self):
        assert self.slope(self.X, self.y.iloc[SHUFFLE]) == self.slope(self.X, CODES)
        assert self.slope(self.X, xr.DataArray(self.y)[SHUFFLE]) == self.slope(self.X, CODES)
        fitted = sd.QuantizedRegressor().fit(self.X, self.y)
        assert fitted.score(self.X, self.y.iloc[SHUFFLE]) == fitted.score(self.X, CODES)

    def test_features_that_have_lost_their_index_are_paired_by_position(self):
        X, expected = self.X.reset_index(drop=True), self.slope(self.X, CODES, COUNTS)
        assert self.slope(X, pd.Series(CODES, 3 * LABELS), pd.Series(COUNTS, 3 * LABELS)) == expected
        with pytest.warns(DataConversionWarning, match="used by position"):
            assert self.slope(X, pd.Series(CODES, LABELS), pd.Series(COUNTS, LABELS)) == expected
        with pytest.warns(DataConversionWarning, match="used by position"):
            scores = cross_val_score(sd.QuantizedRegressor(), X, pd.Series(CODES, LABELS + 5), cv=2)
        assert_allclose(scores, cross_val_score(sd.QuantizedRegressor(), X, CODES, cv=2))

    def test_numbered_weights_are_aligned_with_a_warning(self):
        with pytest.warns(DataConversionWarning, match="put in their order"):
            fitted = sd.MeanEstimator().fit(pd.DataFrame(CODES), sample_weight=pd.Series(COUNTS).iloc[SHUFFLE])
        assert_allclose(fitted.location_, np.average(CODES, weights=COUNTS))
