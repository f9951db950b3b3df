"""The manual's firmware, compiled for this computer and for a simulated ATmega328P."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skdither as sd

EXAMPLES = Path(__file__).parent.parent / "docs/examples"
COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
SHARE = 1004 / (1004 + 497e3 + 12.05e3)
"""Of the DAC's voltage that reaches the ADC, on the simulated board."""
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]

pytestmark = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler (cc, gcc or clang) on the PATH")
on_a_chip = pytest.mark.skipif(not all(map(shutil.which, ["avr-gcc", "simavr"])), reason="needs avr-gcc and simavr")


def output_of(folder, *options):
    sources = [EXAMPLES / "dither.c", EXAMPLES / "simulated_board.c"]
    subprocess.run([COMPILER, *STRICT, *options, *sources, "-lm", "-o", folder / "dither"], check=True)
    return subprocess.run([folder / "dither"], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("volts", [0.0, 0.7771, 2.5016, 4.9602])
def test_the_device_gives_pythons_answer(tmp_path, volts):
    output = output_of(tmp_path, f"-DINPUT_VOLTS={volts}")
    log = pd.read_csv(io.StringIO(output), comment="#")
    dac, codes = (log[name].to_numpy().reshape(-1, 256).T for name in ("dac", "code"))
    assert (np.sort(dac, axis=0) == np.arange(256)[:, None]).all()
    assert not (dac[:, 0] == dac[:, 1]).all()

    on_device = [float(each) for each in re.findall(r"# trimmed mean (\S+)", output)]
    in_python = sd.AlphaTrimmedEstimator(sigma=0.05).fit(codes, dither=dac / 128).location_
    assert on_device == pytest.approx(in_python, abs=1e-3)

    result = sd.estimate(log["code"], dither=log["dac"], dither_gain="auto", limits=(0, 1023))
    assert result.location == pytest.approx((1 - SHARE) * volts * 1024 / 5, abs=0.04)
    assert result.dither_gain == pytest.approx(4 * SHARE, rel=0.03)


def test_the_manuals_log_is_what_the_program_prints(tmp_path):
    assert output_of(tmp_path) == (EXAMPLES / "simulated_dither.csv").read_text(encoding="utf-8")


def output_of_chip(folder, board):
    program = folder / "dither.elf"
    sources = [EXAMPLES / "dither.c", EXAMPLES / board]
    subprocess.run(["avr-gcc", "-mmcu=atmega328p", "-Os", *STRICT, *sources, "-lm", "-o", program], check=True)
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", program]
    shown = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=120).stdout
    # simavr shows each line from the serial port in green, with a dot for its end.
    return re.findall(r"\x1b\[32m(.*)\.\n", shown)


@on_a_chip
def test_the_chip_prints_the_manuals_log(tmp_path):
    assert output_of_chip(tmp_path, "simulated_board.c") == output_of(tmp_path).splitlines()


@on_a_chip
def test_the_real_board_reads_its_grounded_input(tmp_path):
    lines = output_of_chip(tmp_path, "atmega328p_board.c")
    log = pd.read_csv(io.StringIO("\n".join(lines)), comment="#")
    assert len(log) == 1024
    assert not log["code"].any()
    assert lines[-1] == f"# trimmed mean {-127.5 / 128:.3f}"
