"""Logs with a row only where the reading changed. All are simulated."""

import numpy as np
import pandas as pd

import skdither as sd
from experiments.simulation import covers
from tests.noises import CASES
from tests.oracle import mse

LOG = pd.read_csv(CASES / "on_change.csv", index_col="time")["celsius"]


def day(seconds):
    return 20 + 1.6 * np.sin(2 * np.pi * np.asarray(seconds) / 86400)


def test_each_row_marks_a_crossing():
    curve = sd.smooth(LOG, times=LOG.index)
    assert list(curve.flags) == ["on_change"]
    assert mse(curve.value, day(LOG.index)) < 0.05**2
    assert covers(curve, day(LOG.index)).mean() > 0.85


def test_empty_rows_get_the_value_between():
    grid = np.arange(0, LOG.index[-1], 600)
    filled = LOG.reindex(LOG.index.union(grid))
    assert mse(sd.smooth(filled, times=filled.index).value[grid], day(grid)) < 0.05**2


def test_an_error_code_is_counted_among_the_rows():
    log = pd.concat([LOG, pd.Series([9.9e37, LOG[12360]], [20000, 20060])]).sort_index()
    curve = sd.smooth(log, times=log.index, delta=0.5)
    assert "Set aside 1 of 27" in curve.flags["outliers"]
    assert mse(curve.value, day(log.index)) < 0.05**2
