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


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


RAMPS = np.tile(np.arange(200), 3)
CENTRED = RNG.uniform(-0.5, 0.5, 600)
QUIET = np.round(RNG.normal(20.3, 0.05, 600) + CENTRED)
FORGOTTEN = {
    "by its name": (log(), "dac"),
    "with no header": (log().split("\n", 1)[1].replace(",", "\t"), "1"),
    "by its spread": (table(code=CODES, **{"bias setting": DAC}), "'bias setting'"),
    "in ramps": (table(PWM=RAMPS, adc=np.round(RNG.normal(20.3, 0.05, 600) + RAMPS / 100)), "PWM"),
    "beside an error code": (table(d=DAC, code=np.where(np.arange(600) % 50, CODES, 8190)), "d"),
    "in the readings' unit": (table(d=CENTRED, code=QUIET, corrected=QUIET - CENTRED), "d"),
}


@pytest.mark.parametrize("case", FORGOTTEN)
def test_a_forgotten_dither_is_asked_for(call, path, read, case):
    text, name = FORGOTTEN[case]
    status, out, error = call("estimate", path(text))
    assert (status, out) == (1, "")
    assert f"give --dither {name}, with --dither-gain auto" in error
    assert "--limits" not in error

    gain = [] if "unit" in case else ["--dither-gain", "auto"]
    rows, _ = read(text, "--dither", name.strip("'"), *gain, "--delta", 1)
    assert rows[0]["location"] == pytest.approx(20.3, abs=0.1)


def test_readings_that_were_named_get_only_a_note(read):
    (row,), notes = read(log(), "--column", "code")
    assert row["n_readings"] == 600
    assert "give --dither dac" in notes


SHARED = {
    "noise": RNG.standard_normal(600),
    "drift": np.linspace(-2, 2, 600),
    "hum": 2 * np.sin(1.57 * np.arange(600)),
}


@pytest.mark.parametrize("shared", SHARED)
def test_two_channels_of_one_signal_are_no_dither(read, shared):
    fine = np.round(700 + 20 * SHARED[shared] + generator(1).normal(0, 3, 600))
    rows, notes = read(table(fine=fine, coarse=np.round(20.3 + SHARED[shared])))
    assert len(rows) == 2
    assert "looks like the dither" not in notes


def test_neither_corrected_readings_nor_an_idle_dac_are_a_dither(read):
    for text in (table(code=QUIET, corrected=QUIET - CENTRED), table(dac=DAC, code=QUIET)):
        assert "looks like the dither" not in read(text, "--delta", 1)[1]


def test_a_heaters_drive_is_no_dither(read):
    swing = np.sin(np.arange(600) / 40) + np.sin(np.arange(600) / 23)
    rows, _ = read(table(pwm=np.round(128 - 50 * swing), celsius=np.round(20 + swing)))
    assert len(rows) == 2
