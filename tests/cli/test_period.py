"""The option --period."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.noises import CASES


def test_estimate_names_the_outliers_and_not_the_wrapped_readings(read):
    (row,), notes = read((CASES / "wrapped_angle.csv").read_text() + "2000\n", "--period", 4096)
    assert row["location"] == pytest.approx(4095.2, abs=0.15)
    assert "Outliers in 'code': 2000 on line 202." in notes


def test_smooth_gives_and_draws_one_curve(call, path, tmp_path):
    truth = 300 + 0.37 * np.arange(500)
    file = path("angle\n" + "".join(f"{round(each) % 360}\n" for each in truth))
    status, out, _ = call("smooth", file, "--period", 360, "--plot", tmp_path / "curve.png")
    assert status == 0
    assert np.abs(pd.read_csv(io.StringIO(out))["value"] + 360 - truth).max() < 0.2


def test_edges_run_from_zero_to_the_period(call, path):
    status, out, _ = call("edges", path("code,count\n0,1000\n1,2000\n2,1000\n"), "--period", 8)
    assert (status, out.split()) == (0, ["code,lower,upper", "0,0.0,2.0", "1,2.0,6.0", "2,6.0,8.0"])
