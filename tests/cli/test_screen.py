"""Output that fits the terminal. All readings are simulated."""

import os
import subprocess
import sys
from unicodedata import east_asian_width

import pytest

from tests.cli.test_command_line import TABLE, each_row

FILES = {
    "one quantity": TABLE,
    "flags": "quiet,noisy\n" + each_row("11.2,{v}") + "11.2,85\n",
    "long labels": f"{'a long name ' * 9},温度計の読み\n" + each_row("{v},1{v}"),
}


def length(line):
    return sum(2 if east_asian_width(each) == "W" else 1 for each in line)


@pytest.mark.parametrize("width", [40, 80, 100])
@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_everything_fits_and_no_figure_is_lost(call, path, monkeypatch, content, width):
    words = "estimate", path(content), "--delta", 0.01
    header, *rest = call(*words)[1].splitlines()
    monkeypatch.setenv("COLUMNS", str(width))
    _, out, err = call(*words)
    assert max(map(length, (out + err).splitlines())) <= width
    figures = {word for line in rest for word in line.split() if "." in word or "_" in word}
    assert figures <= set(out.replace(";", "").split()) | set(out.split())
    assert set(header.split()) - set(out.split()) <= {"flags", "n_outliers", "n_effective"}


def test_what_all_share_is_said_once(call, path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = call("estimate", path("a,b\n" + each_row("{v},1{v}")))[1].splitlines()
    assert lines[0].split() == ["quantity", "location", "standard_error", "low", "high"]
    assert ("delta 0.01; n_readings 40" in lines[3], lines[3].startswith("for all: ")) == (True, True)


@pytest.mark.parametrize("options", [["--format", "csv"], ["--format", "json"], ["--column", "a name that is wrong"]])
def test_what_programs_read_is_never_changed(call, path, monkeypatch, options):
    words = "estimate", path(FILES["flags"]), *options
    before = call(*words)
    monkeypatch.setenv("COLUMNS", "40")
    assert call(*words) == before


def test_advise_and_compare_fit(call, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    out = call("advise", "--delta", 1, "--sigma", 0.04, "--n-readings", 9)[1]
    out += call("compare", "--ratios", 0.1, "--n-readings", 9, "--n-trials", 20, "--estimators", "nearly_best")[1]
    assert 40 < max(map(len, out.splitlines())) <= 50


def test_a_terminal_gives_its_own_width(path):
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 60))
    command = [sys.executable, "-m", "skdither", "estimate", path(FILES["flags"])]
    subprocess.run(command, stdout=terminal, stderr=terminal, env=dict(os.environ), check=True)
    shown = os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)
    assert 50 < max(map(len, shown.splitlines())) <= 60
