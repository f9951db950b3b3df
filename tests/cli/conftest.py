import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from tests.command import main


@pytest.fixture
def call(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def path(tmp_path):
    def write(content):
        file = tmp_path / "log"
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    return write


@pytest.fixture
def read(call, path):
    def run(content, *options):
        status, out, err = call("estimate", path(content), "--format", "json", *options)
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail), err

    return run


@cache
def _smoothed(readings, times):
    return sd.smooth(np.array(readings), times=np.array(times))


def assert_curves(out, seconds, n_quantities=1):
    """Each curve is the library's for these times, which are a list or the time from one row to the next."""
    table = pd.read_csv(io.StringIO(out))
    curves = table.groupby(list(table.columns[1 : table.columns.get_loc("reading")]))
    assert len(curves) == n_quantities
    for _, rows in curves:
        times = seconds if np.ndim(seconds) else seconds * np.arange(len(rows))
        expected = _smoothed(tuple(rows["reading"]), tuple(times))
        assert_allclose(rows["value"], expected.value, atol=0.02 * np.nanmedian(expected.standard_error))
        assert_allclose(rows["rate"], expected.rate, atol=0.02 * np.nanmedian(expected.rate_high - expected.rate_low))
