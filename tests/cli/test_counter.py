"""The option --counter, on a simulated meter."""

import io

import numpy as np
import pandas as pd
import pytest

TOTAL = 0.37 * np.arange(200)
READINGS = np.floor(TOTAL - np.where(np.arange(200) >= 120, TOTAL[119], 0))


def meter(name):
    times = pd.date_range("2026-03-04", periods=200, freq="s")
    return pd.DataFrame({"time": times, name: READINGS.astype(int)}).to_csv(index=False)


def test_a_reset_gets_the_advice(call, path):
    assert "pass --counter." in call("smooth", path(meter("kwh")))[2]


@pytest.mark.parametrize("name", ["kwh", "counter"])
def test_the_advice_gives_the_total(call, path, name):
    status, out, notes = call("smooth", path(meter(name)), "--counter", "--rounding", "floor")
    table = pd.read_csv(io.StringIO(out))
    assert status == 0
    assert "counter_reset: Found 1 reset" in notes
    assert np.abs(table["value"] - TOTAL).max() < 0.2
    assert np.abs(table["rate"] - 0.37).max() < 0.01
