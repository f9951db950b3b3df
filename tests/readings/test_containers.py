"""Whatever people hold their data in gives the answer of its pandas or NumPy form."""

import datetime
import pickle

import astropy.units as u
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from astropy.nddata import CCDData, NDData
from astropy.table import QTable
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.pipeline import make_pipeline

import skdither as sd
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical

RNG = generator(0)
FRAME = pd.DataFrame(np.round(typical(RNG, [20.3, 7.6], [0.15, 0.6], (120, 2))), columns=["a", "b"])
SIGMA = pd.Series({"b": 0.6, "a": 0.15})
EXPECTED = sd.estimate(FRAME, delta=1, sigma=[0.15, 0.6])
LONG = FRAME.assign(id=["x", "y", "z"] * 40)
TABLES = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "lazy polars": lambda frame: pl.LazyFrame(frame.to_dict("list")),
    "pyarrow": lambda frame: pa.table(frame.to_dict("list")),
    "record batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
    "records": lambda frame: frame.to_records(index=False),
    "astropy": lambda frame: QTable(frame.to_dict("list")),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "nullable": lambda frame: frame.astype({"a": "Float32", "b": "Float32"}),
}
UNITS = pint.get_application_registry()


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_tables_match_settings_by_label(make):
    assert_frame_equal(sd.estimate(make(FRAME), sigma=SIGMA).to_frame(), EXPECTED.to_frame())
    fitted = sd.PosteriorMeanEstimator(sigma=SIGMA).fit(make(FRAME))
    assert_allclose(fitted.location_, EXPECTED.location)
    assert list(fitted.feature_names_in_) == ["a", "b"]
    assert_allclose(sd.estimate(make(LONG), by="id").location, sd.estimate(LONG, by="id").location)


def test_columns_iterators_and_gaps():
    column, expected = FRAME["b"], sd.estimate(FRAME["b"]).location
    for readings in (pl.Series(column.tolist()), pa.array(column), pa.chunked_array([column]), iter(column)):
        assert sd.estimate(readings).location == expected
    assert sd.MeanEstimator().fit(row for row in FRAME.to_numpy()).location_[1] == pytest.approx(column.mean())
    assert sd.estimate(pl.Series([10**18 + each for each in (1, 2, 2, 3, 2)] + [None])).delta == 1
    tenths = (column / 10).astype("Float32").mask(column.index == 3)
    for readings in (tenths, tenths.to_frame()):
        assert_allclose(sd.estimate(readings).delta, 0.1, rtol=1e-6)
    by = pl.Series("id", LONG["id"].tolist())
    assert_allclose(sd.estimate(column, by=by).location, sd.estimate(LONG, by="id").location["b"])


def test_settings_with_groups():
    table = pd.DataFrame({"b": [0.5, 0.6, 0.7], "a": [0.14, 0.15, 0.16]}, ["z", "x", "y"])
    for sigma in (table, table.T, table.stack()):
        assert_frame_equal(
            sd.estimate(LONG, by="id", sigma=sigma).sigma, table.loc[["x", "y", "z"], ["a", "b"]], check_names=False
        )
    assert (
        sd.estimate(LONG.assign(b=2 * LONG["b"]), by="id", delta={"b": 2, "a": 1}).delta.to_numpy().tolist()
        == [[1, 2]] * 3
    )
    assert sd.estimate(LONG, by="id", sigma=table["b"]).sigma["a"].to_dict() == table["b"].to_dict()
    assert sd.estimate(LONG[["id", "b"]], by="id", sigma=SIGMA).sigma.tolist() == [0.6] * 3


def test_groups_from_columns_that_are_named_by_numbers():
    table = LONG.assign(half=np.arange(120) // 60)
    found = sd.estimate(table.rename(columns={"id": 1, "half": 0}), by=[1, 0]).to_frame()
    assert_frame_equal(
        found, sd.estimate(table, by=["id", "half"]).to_frame(), check_names=False, check_index_type=False
    )


def test_lost_labels_are_warned_of():
    with pytest.warns(sd.ReadingsWarning, match="set_output"):
        make_pipeline(sd.DitheredQuantizer(), sd.PosteriorMeanEstimator(sigma=SIGMA)).fit(FRAME)
    pipeline = make_pipeline(sd.DitheredQuantizer(), sd.PosteriorMeanEstimator(sigma=SIGMA))
    assert pipeline.set_output(transform="pandas").fit(FRAME)[-1].sigma_.tolist() == [0.15, 0.6]


def test_the_closed_loop_matches_by_label():
    loop = sd.AdaptiveDither(delta=pd.Series({"a": 1, "b": 2}), sigma=SIGMA, n_quantities=2, random_state=shifted(0))
    for _ in range(5):
        loop.ask()
        loop.tell(pd.Series({"b": 100, "a": 7}))
    assert loop.result().sigma.tolist() == [0.15, 0.6]
    assert_allclose(loop.result().location, [7, 100], atol=1)


@pytest.mark.parametrize("order", [np.arange(120), np.arange(120)[::-1], RNG.permutation(120)])
def test_time_bins_as_pandas_has_them(order):
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.r_[0:60, 120:180] * 2, "s")
    series = pd.Series(FRAME["b"].to_numpy() + 10 * times.minute, times, name="v").iloc[order]
    expected = series.groupby(pd.Grouper(freq="min")).mean()
    for readings, by in ((series, pd.Grouper(freq="min")), (series.reset_index(), pd.Grouper(key="index", freq="min"))):
        with pytest.warns(sd.ReadingsWarning, match="missing"):
            result = sd.estimate(readings, by=by)
        assert_series_equal(result.location, expected, atol=0.2, rtol=0, check_names=False, check_freq=False)
        assert ["no_readings" in flags for flags in result.flags] == expected.isna().tolist()
    table = series.reset_index().assign(id=order % 2)
    by = [pd.Grouper(key="index", freq="min"), "id"]
    expected = sd.estimate(table["v"], by=[table["index"].dt.floor("min"), table["id"]]).location
    assert_series_equal(sd.estimate(table, by=by).location, expected, check_index_type=False)


@pytest.mark.parametrize(("mV", "V", "s"), [(u.mV, u.V, u.s), (UNITS.mV, UNITS.V, UNITS.s)], ids=["astropy", "pint"])
def test_units(mV, V, s):
    x, expected = FRAME["a"].to_numpy(), EXPECTED.location["a"]
    for readings in (x * mV, [each * mV for each in x], {"a": x * mV}):
        result = sd.estimate(readings, delta=1e-3 * V, sigma=150e-6 * V, limits=(0 * V, 1 * V))
        assert_allclose(result.location, expected)
    assert sd.estimate(x * mV, dither=np.full(120, 0.1) * V, sigma=0.15, delta=1).location == pytest.approx(
        expected - 100
    )
    assert_allclose(sd.estimate({"a": x * mV, "b": x / 1e3 * V}, sigma=0.15 * mV).sigma, [0.15, 0.15e-3])
    fitted = sd.PosteriorMeanEstimator(sigma=150e-6 * V).fit(np.c_[x] * mV)
    assert fitted.score(np.c_[x] / 1e3 * V) == pytest.approx(fitted.score(np.c_[x]))
    assert sd.AdaptiveDither(delta=1 * mV, sigma=150e-6 * V).result().sigma == pytest.approx(0.15)
    with pytest.raises(ValueError, match=r"sigma is in s.*cannot be converted"):
        sd.estimate(x * mV, sigma=1 * s)
    with pytest.raises(ValueError, match="have no unit"):
        sd.estimate(x, sigma=1 * V)
    with pytest.raises(ValueError, match="one unit"):
        sd.theory.noise_distribution(1 * mV, 1 * V)


def test_temperature_scales_move_limits_but_not_sigma():
    x = FRAME["b"].to_numpy()
    expected = sd.estimate(x, sigma=0.6, limits=(None, 9))
    for readings, kelvin in ((x * u.deg_C, u.K), (UNITS.Quantity(x, "degC"), UNITS.K)):
        assert sd.estimate(readings, sigma=0.6 * kelvin, limits=(None, 282.15 * kelvin)).high == pytest.approx(
            expected.high
        )


def test_masked_is_missing():
    x, mask = FRAME["b"].to_numpy(), np.arange(120) % 3 == 0
    expected, spoilt = sd.estimate(x[~mask]).location, np.where(mask, x + 1, x)
    masked = np.ma.masked_array(spoilt, mask)
    for readings in (
        Masked(spoilt, mask),
        Masked(spoilt * u.V, mask),
        list(masked),
        masked.astype(object),
        {"v": masked},
        {"v": Masked(spoilt, mask)},
    ):
        assert_allclose(sd.estimate(readings).location, expected)
    assert_allclose(sd.estimate([masked, Masked(spoilt, mask)], axis=1).location, expected)


def test_durations_are_read_in_seconds():
    durations = pd.to_timedelta([*FRAME["b"], None], "ms")
    objects = [*durations[:-1].to_pytimedelta(), None]
    for readings in (
        durations,
        durations.to_numpy(),
        pd.DataFrame({"t": durations}),
        objects,
        pl.Series(objects),
        da.from_array(durations.to_numpy()),
    ):
        result = sd.estimate(readings, sigma=datetime.timedelta(microseconds=600))
        assert_allclose(result.location, EXPECTED.location["b"] / 1e3)
        assert_allclose([result.delta, result.n_readings], np.reshape([1e-3, 120], (2, *np.shape(result.delta))))
    with pytest.raises(ValueError, match="Subtract a reference time"):
        sd.estimate(pd.Timestamp(0) + durations)


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray(lazy):
    coords = {"probe": ["a", "b"], "depth": ("probe", [1.5, 2.5]), "site": [10, 20, 30], "run": 7}
    array = xr.DataArray(np.tile(FRAME.to_numpy().T[..., None], 3), coords, ("probe", "time", "site"))
    array = array.chunk(site=2) if lazy else array
    for sigma in (SIGMA, xr.DataArray.from_series(SIGMA.rename_axis("probe"))):
        result = sd.estimate(array, dim="time", sigma=sigma)
        xr.testing.assert_allclose(
            result.location, xr.zeros_like(array.isel(time=0)).compute() + EXPECTED.location.to_numpy()[:, None]
        )
    assert result.to_frame().loc[("b", 20), "low"] == pytest.approx(EXPECTED.low["b"])
    assert isinstance(sd.estimate(array, axis=1, sigma=SIGMA).location, np.ndarray)
    one = sd.estimate(array.sel(probe="b", site=10), dim="time")
    assert (one.location["run"], repr(one)) == (7, repr(sd.estimate(FRAME["b"])))
    shifted = sd.estimate(array, dim="time", sigma=SIGMA, dither=xr.DataArray([2, 1], {"probe": ["b", "a"]}))
    assert_allclose(result.location - shifted.location, [[1] * 3, [2] * 3])
    with pytest.raises(ValueError, match="dim must be one of"):
        sd.estimate(array, dim="t")


@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
def test_arrays_on_disk_are_read_a_part_at_a_time(kind, tmp_path, monkeypatch):
    codes = (900 + simulate(200, 0.5, 50, dithered=False)[1]).astype(np.uint16)
    stack = np.tile(codes[:, None], (1, 600, 1))
    sizes = []
    with h5py.File(tmp_path / "stack.h5", "w") as file:

        def keep(name, data):
            chunks = (len(data), min(data.shape[1], 40), 10)[: data.ndim]
            return (
                file.create_dataset(name, data=data, chunks=chunks)
                if kind == "hdf5"
                else zarr.array(data, chunks=chunks)
            )

        on_disk = keep("stack", stack)
        read = type(on_disk).__getitem__

        def spy(array, place):
            part = read(array, place)
            sizes.append(part.size)
            return part

        monkeypatch.setattr(type(on_disk), "__getitem__", spy)
        result = sd.estimate(on_disk, delta=1, n_jobs=2, correlation="none")
        assert_allclose(result.location, np.tile(sd.estimate(codes, delta=1).location, (600, 1)))
        assert max(sizes) < 0.5 * stack.size

        small = stack[:30, :9]
        found, expected = (sd.estimate(each, axis=1, delta=1).location for each in (keep("small", small), small))
        assert_allclose(found, expected)
        assert_allclose(sd.MeanEstimator().fit(keep("table", codes)).location_, codes.mean(axis=0))


MASK = np.arange(120) % 3 == 0
SPOILT = FRAME.to_numpy() + MASK[:, None]
WITH_MASK = {
    "numpy": np.ma.masked_array,
    "dask": lambda values, mask: da.ma.masked_array(da.from_array(values, chunks=50), mask),
    "astropy": Masked,
    "nddata": lambda values, mask: NDData(values, mask=mask),
    "ccddata": lambda values, mask: CCDData(values, mask=mask, unit="adu"),
    "ccddata rows": lambda values, mask: [
        CCDData(np.array(row), mask=np.array(hidden), unit="adu") for row, hidden in zip(values, mask, strict=True)
    ],
    "dask rows": lambda values, mask: list(da.ma.masked_array(da.from_array(values), mask)),
}


@pytest.fixture(scope="module")
def curve_through_gaps():
    return sd.smooth(np.where(MASK[:, None], np.nan, SPOILT)[:30, 1:], delta=1).value


@pytest.mark.parametrize("make", WITH_MASK.values(), ids=WITH_MASK)
def test_every_door_keeps_a_mask(make, curve_through_gaps):
    mask = np.c_[MASK, MASK]
    masked, gaps = make(SPOILT, mask), np.where(mask, np.nan, SPOILT)
    assert_allclose(sd.estimate(masked).location, sd.estimate(gaps).location)
    assert_allclose(sd.smooth(make(SPOILT[:30, 1:], mask[:30, 1:]), delta=1).value, curve_through_gaps)
    fitted = sd.MeanEstimator().fit(masked)
    assert_allclose(fitted.location_, FRAME[~MASK].mean())
    assert fitted.score(masked) == fitted.score(gaps)
    assert sd.recovery_score(fitted, gaps, masked) == sd.recovery_score(fitted, gaps, gaps)
    assert np.isnan(sd.DitheredQuantizer().fit_transform(masked)[MASK]).all()
    with pytest.raises(ValueError, match="contains NaN"):
        sd.QuantizedRegressor().fit(masked, FRAME["b"])


@pytest.mark.parametrize("kind", ["numpy", "dask", "astropy", "ccddata"])
def test_a_masked_target_or_weight_is_refused(kind):
    masked = WITH_MASK[kind](SPOILT[:, 1], MASK)
    with pytest.raises(ValueError, match="contains NaN"):
        sd.QuantizedRegressor().fit(FRAME, masked)
    with pytest.raises(ValueError, match="sample_weight must be finite"):
        sd.MeanEstimator().fit(FRAME, sample_weight=masked)
    with pytest.raises(ValueError, match="sigma must be finite"):
        sd.estimate(FRAME, sigma=np.ma.masked_array([0.2, 0.6], [True, False]))


LABELS = ["x", None, "y"] * 40
WITH_NULLS = {
    "dictionary": pa.array(LABELS).dictionary_encode(),
    "null in the dictionary": pa.array(LABELS).dictionary_encode(null_encoding="encode"),
    "chunks": pa.chunked_array([pa.array(part).dictionary_encode() for part in (LABELS[:50], LABELS[50:])]),
    "numbers": pa.array([1, None, 2] * 40).dictionary_encode(),
    "categorical": pl.Series(LABELS, dtype=pl.Categorical),
    "enum": pl.Series(LABELS, dtype=pl.Enum(["x", "y"])),
    "arrow in pandas": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(LABELS).dictionary_encode())),
    "another index": pd.Series([1, np.nan, 2] * 40, range(500, 620)),
    "masked": np.ma.masked_array([1, 1, 2] * 40, [False, True, False] * 40),
    "dask": da.from_array(np.array([1, np.nan, 2] * 40)),
    "sparse": pd.Series([1, np.nan, 2] * 40, dtype="Sparse[float]"),
}


@pytest.mark.parametrize("by", WITH_NULLS.values(), ids=WITH_NULLS)
def test_rows_without_a_label_are_a_group(by):
    expected = [sd.estimate(FRAME["b"][start::3]).location for start in (0, 2, 1)]
    result = sd.estimate(FRAME["b"], by=by)
    assert_allclose(result.location, expected)
    assert result.location.index.isna().tolist() == [False, False, True]
    if isinstance(by, pd.Series):
        assert_allclose(sd.estimate(FRAME[["b"]].assign(id=by.array), by="id").location, expected)
    if isinstance(by, pa.Array | pa.ChunkedArray):
        assert_allclose(sd.estimate(pa.table({"id": by, "b": FRAME["b"]}), by="id").location, expected)


def test_null_readings_in_a_dictionary_column_are_missing():
    column = pa.array(FRAME["b"], mask=MASK).dictionary_encode()
    assert sd.estimate(column).location == sd.estimate(FRAME["b"][~MASK]).location


@pytest.mark.parametrize("lazy", [da.from_array, zarr.array, lambda array: xr.DataArray(array).chunk()])
@pytest.mark.parametrize("shape", [(120,), (120, 2)])
def test_lazy_dither_and_counts_beside_readings_in_memory(lazy, shape):
    dither, counts = generator(1).uniform(-0.5, 0.5, shape), generator(2).integers(1, 4, shape)
    for given in ({"dither": dither}, {"counts": counts}):
        found = sd.estimate(LONG, by="id", **{name: lazy(each) for name, each in given.items()})
        assert_frame_equal(found.location, sd.estimate(LONG, by="id", **given).location)
    found, expected = (sd.smooth(FRAME[:20], dither=hold(dither[:20]), delta=1).value for hold in (lazy, np.asarray))
    assert_frame_equal(found, expected)
    large = FRAME.astype({"a": "int64"}) + np.array([2**60, 0])
    assert sd.estimate(large, counts=lazy(counts)).location["a"] == pytest.approx(2**60)


@pytest.mark.parametrize("dtype", [pd.SparseDtype(float), pd.SparseDtype("float32", 8), pd.SparseDtype(int, 8)])
def test_sparse_columns(dtype):
    sparse = FRAME.astype(dtype)
    assert sd.estimate(sparse["b"]).location == sd.estimate(FRAME["b"]).location
    assert_allclose(sd.MeanEstimator().fit(sparse).location_, FRAME.mean())
    assert_allclose(sd.smooth(sparse["b"]).value, sd.smooth(FRAME["b"]).value)
    assert_frame_equal(sd.estimate(sparse, by=LONG["id"]).location, sd.estimate(LONG, by="id").location)


@pytest.mark.parametrize(
    ("unit", "step"),
    [(u.imperial.inch, 25.4 * u.mm), (u.imperial.deg_F, 5 / 9 * u.K), (u.def_unit("tick", 8 * u.ns), 8 * u.ns)],
)
def test_units_that_astropy_cannot_parse(unit, step):
    X = FRAME.to_numpy() * unit
    assert_allclose(sd.estimate(X, delta=step, sigma=[0.15, 0.6] * step).location, EXPECTED.location)
    fitted = sd.MeanEstimator(delta=step).fit(X)
    assert pickle.loads(pickle.dumps(fitted)).score(X.to(step.unit, u.temperature())) == pytest.approx(fitted.score(X))
    assert b"astropy" not in pickle.dumps(sd.MeanEstimator().fit(X.value * u.mV))


@pytest.mark.parametrize(
    ("dBm", "dB", "mW"),
    [
        (lambda x: x * u.dB(u.mW), lambda x: x * u.dB, u.mW),
        (lambda x: UNITS.Quantity(x, "dBm"), lambda x: UNITS.Quantity(x, "dB"), UNITS.mW),
    ],
    ids=["astropy", "pint"],
)
def test_a_step_on_a_logarithmic_scale_is_in_decibels(dBm, dB, mW):
    x = np.minimum(FRAME["b"].to_numpy() + 2, 10)
    expected = sd.estimate(x, delta=1, sigma=0.6, limits=(None, 10))
    for length in (dB, dBm):
        result = sd.estimate(dBm(x), delta=length(1.0), sigma=length(0.6), limits=(None, 10 * mW))
        assert_allclose([result.delta, result.sigma, result.high], [1, 0.6, expected.high])
    with pytest.raises(ValueError, match=r"delta is in m.*cannot be converted"):
        sd.estimate(dBm(x), delta=1 * mW)
    with pytest.raises(ValueError, match=r"delta is in d.*cannot be converted"):
        sd.estimate(x * mW, delta=dBm(1.0))
