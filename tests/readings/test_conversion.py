"""What a container knows must survive its conversion: an order, fine ticks and an index. All readings are simulated."""

import io

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.time import TimeDelta
from numpy.testing import assert_allclose

import skdither as sd
from tests.seeds import generator, typical

CODES = typical(generator(0), 512.3, 0.4, 60).round()
PICOSECONDS = 25 * typical(generator(1), 512.3, 2, 60).round().astype(int)
RAMP = np.round(20 + np.arange(60) / 10)
GAINS = ["low", "high"] * 30


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"gain": pl.Series(GAINS, dtype=pl.Enum(["low", "high"])), "code": CODES}),
        pa.Table.from_pandas(pd.DataFrame({"gain": pd.Categorical(GAINS, ["low", "high"], True), "code": CODES})),
    ],
    ids=["polars", "Arrow"],
)
def test_settings_follow_the_order_of_the_groups(table):
    sigma = sd.estimate(table, by="gain", sigma=[0.4, 0.5]).sigma
    assert (list(sigma.index), np.ravel(sigma).tolist()) == (["low", "high"], [0.4, 0.5])


FINE = {
    "a dict": {"echo": PICOSECONDS.astype("m8[ps]")},
    "ticks of 25": {"echo": (PICOSECONDS // 25).astype("m8[25ps]")},
    "femtoseconds": {"echo": (1000 * PICOSECONDS).astype("m8[fs]")},
    "records": np.rec.fromarrays([PICOSECONDS.astype("m8[ps]")], names="echo"),
    "astropy": TimeDelta(PICOSECONDS * u.ps),
}


@pytest.mark.parametrize("durations", FINE.values(), ids=FINE)
def test_picoseconds_are_kept(durations):
    result = sd.estimate(durations)
    assert_allclose(1e12 * np.ravel(result.delta), 25)
    assert_allclose(1e12 * np.ravel(result.location), sd.estimate(PICOSECONDS).location)


@pytest.mark.parametrize("wrap", [np.asarray, list], ids=["array", "list"])
@pytest.mark.parametrize(("kind", "seconds"), [("m8[5m]", 300), ("M8[10s]", 10), ("m8[25ps]", 25e-12)])
def test_a_rate_is_per_second_whatever_the_tick(kind, seconds, wrap):
    times = np.arange(60).astype(kind)
    assert_allclose(seconds * sd.smooth(RAMP, times=wrap(times)).rate, sd.smooth(RAMP).rate, rtol=1e-3)


@pytest.mark.parametrize(("kind", "seconds"), [("m8[5m]", 300), ("m8[25ps]", 25e-12)])
def test_so_is_a_slope(kind, seconds):
    slope = sd.QuantizedRegressor().fit(np.arange(60).astype(kind)[:, None], RAMP).coef_
    assert_allclose(seconds * slope, 0.1, rtol=0.05)


def through_parquet(table):
    return pl.read_parquet(io.BytesIO(table.to_parquet()))


@pytest.mark.parametrize(
    ("convert", "name"),
    [
        (pa.Table.from_pandas, None),
        (pa.Table.from_pandas, "run"),
        (pa.RecordBatch.from_pandas, "run"),
        (through_parquet, None),
    ],
)
def test_a_saved_index_is_no_quantity(convert, name):
    table = pd.DataFrame({"code": CODES}, pd.Index(generator(2).permutation(60), name=name))
    assert sd.estimate(convert(table)).location.to_dict() == sd.estimate(table).location.to_dict()
    assert sd.MeanEstimator().fit(convert(table)).feature_names_in_.tolist() == ["code"]


@pytest.mark.parametrize("name", [None, "when"])
def test_a_saved_index_of_times_is_the_clock(name):
    table = pd.DataFrame({"code": RAMP}, pd.date_range("2026", periods=60, freq="5min", name=name))
    assert_allclose(sd.smooth(pa.Table.from_pandas(table)).rate, sd.smooth(table).rate)
