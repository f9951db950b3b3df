"""``--dither-gain``, and the advice that leads to it. All readings are simulated."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from tests.seeds import generator, typical

RNG = generator(0)
DAC = RNG.integers(0, 256, 600)
CODES = np.round(typical(RNG, 20.3, 0.05, 600) - DAC / 100).astype(int)


def log(codes=CODES):
    return "dac,code\n" + "".join(f"{dac},{code}\n" for dac, code in zip(DAC, codes, strict=True))


def test_each_piece_of_advice_cures_a_mismatch(read):
    (row,), notes = read(log(), "--dither", "dac")
    assert (row["flags"], row["dither_gain"]) == (["dither_mismatch"], 1)
    advised = re.findall(r"--dither-gain (\S+)[,.] ", notes)
    assert len(advised) == 2
    for gain in [*advised, "-1e-2"]:
        (row,), _ = read(log(), "--dither", "dac", "--dither-gain", gain)
        assert "dither_mismatch" not in row["flags"]
        assert row["location"] == pytest.approx(20.3, abs=0.1)
        assert row["dither_gain"] == pytest.approx(-0.01, rel=0.07)


def test_the_outlier_is_named_with_the_dither_scaled(read):
    _, notes = read(log(CODES + 30 * (np.arange(600) == 7)), "--dither", "dac", "--dither-gain", "auto")
    assert f"Outliers in 'code': {CODES[7] + 30} on line 9." in notes


def test_smooth_takes_a_number_and_says_how_to_find_one(call, path):
    status, out, _ = call("smooth", path(log()), "--dither", "dac", "--dither-gain", "-0.01")
    assert status == 0
    assert pd.read_csv(io.StringIO(out))["value"].mean() == pytest.approx(20.3, abs=0.03)
    status, _, error = call("smooth", path(log()), "--dither", "dac", "--dither-gain", "auto")
    assert status == 2
    assert "run estimate" in error
