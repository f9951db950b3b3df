"""A real cluster of two worker processes on loopback."""

import os
import tracemalloc

import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import skdither as sd
from tests.oracle import simulate
from tests.seeds import shifted

STACK = 16 * (50 + simulate(40, 0.2, 60, dithered=False)[1]).reshape(40, 6, 10)


@pytest.fixture(scope="module", autouse=True)
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster) as client:
        yield client


def assert_same(lazy, in_memory):
    assert_frame_equal(lazy.to_frame(), in_memory.to_frame(), rtol=1e-9)


@pytest.mark.parametrize(
    ("chunks", "sigma"),
    [((7, 6, 10), None), ((40, 4, 6), "pooled"), ((40, 4, 6), np.linspace(2, 4, 60).reshape(6, 10))],
    ids=["free", "pooled", "each"],
)
def test_a_dask_array_gives_the_in_memory_answer(chunks, sigma):
    assert_same(sd.estimate(da.from_array(STACK, chunks), sigma=sigma), sd.estimate(STACK, sigma=sigma))


def test_counts_dither_axis_and_one_quantity():
    counts, ramp = np.arange(40) % 3, np.linspace(-8, 8, 40)
    rows = np.moveaxis(STACK, 0, -1)
    for settings in ({"counts": counts}, {"dither": ramp}):
        lazy = sd.estimate(da.from_array(rows, (3, 10, 20)), axis=-1, progress=True, **settings)
        assert_same(lazy, sd.estimate(rows, axis=-1, **settings))
    assert_same(sd.estimate(da.from_array(rows[0, 0], 9), delta=16), sd.estimate(rows[0, 0], delta=16))


def test_readings_stay_on_the_workers(client):
    codes = STACK[:, 0].repeat(25, axis=0)
    stack = client.persist(da.tile(da.from_array(codes), (1, 200)).rechunk((1000, 1000)))
    # The first call also imports modules and builds tables.
    sd.estimate(stack[:, :10], delta=16, correlation="none")
    tracemalloc.start()
    result = sd.estimate(stack, delta=16, correlation="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * stack.nbytes
    assert result.location == pytest.approx(np.tile(sd.estimate(codes, delta=16).location, 200))


def test_a_bad_reading_is_named_by_its_place_in_the_whole():
    stack = STACK.copy()
    stack[3, 5, 7] = np.inf
    with pytest.raises(ValueError, match=r"column \(5, 7\) include an infinity"):
        sd.estimate(da.from_array(stack, (40, 2, 5)), delta=16)


def test_compare_spreads_over_the_cluster():
    here = os.getpid()

    class Elsewhere:
        def fit(self, X):
            self.location_ = np.full(X.shape[1], 100.0 * (os.getpid() != here))

    settings = {"ratios": [0.04, 0.4], "n_readings": 25, "n_trials": 100, "random_state": shifted(0)}
    with joblib.parallel_config(backend="dask"):
        spread = sd.compare(n_jobs=-1, **settings)
        assert (sd.compare([Elsewhere()], n_jobs=-1, **settings)["bias"] > 99).all()
    assert_frame_equal(spread.drop(columns="seconds"), sd.compare(**settings).drop(columns="seconds"))
