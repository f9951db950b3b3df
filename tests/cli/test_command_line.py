import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import skdither as sd
from tests.seeds import generator, shifted, typical

ROOT = Path(__file__).parents[2]
VOLTS = np.round(typical(generator(0), 11.234, 0.012, 40), 2)
EXPECTED = sd.estimate(VOLTS)
ROWS = "".join(f"{index},{volts:.2f}\n" for index, volts in enumerate(VOLTS))
TABLE = "sample,volts\n" + ROWS
COLUMN = "".join(f"{volts:.2f}\n" for volts in VOLTS)
FIRST = f"{VOLTS[0]:.2f}".replace(".", ",")
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def each_row(form):
    return "".join(
        form.format(i=index, v=volts, c=f"{volts:.2f}".replace(".", ",")) + "\n" for index, volts in enumerate(VOLTS)
    )


SAME_AS_CLEAN = {
    "clean": (TABLE, "Left out column 'sample'"),
    "no header": (ROWS, "40 rows of 2 columns"),
    "one column": (COLUMN, "step of 0.01"),
    "no final line end": (TABLE.rstrip(), "40 rows"),
    "titles": ("Bench log, day 2\nrate,50\n\n" + TABLE, "lines 1-2: not part"),
    "settings above labels": ("rate,50\ngain,2\nname,volts\n" + each_row("a,{v}"), "lines 1-2: not part"),
    "settings above one column": ("Fs,50.00\nLogging time,3600\nd\n" + COLUMN, "named on line 3"),
    "title without header": ("Bench log\n" + ROWS, "line 1: not part"),
    "comments": ('# by "me\n' + TABLE.replace("\n7,", "\n# 1,2\n7,"), "lines 1, 10: comments"),
    "header in a comment": ("# sample volts\n" + ROWS.replace(",", " "), "column 'sample'"),
    "units row": ("time,volts\ns,V\n" + ROWS, "named on line 1"),
    "blank lines": (TABLE.replace("\n", "\n\n") + ",\n", "40 rows"),
    "CRLF": (TABLE.replace("\n", "\r\n"), "40 rows"),
    "CR": (TABLE.replace("\n", "\r"), "40 rows"),
    "byte-order mark": (ROWS.encode("utf-8-sig"), "40 rows"),
    "UTF-16": (TABLE.replace(",", "\t").encode("utf-16"), "tabs"),
    "UTF-16 without a mark": (TABLE.encode("utf-16-be"), "40 rows"),
    "UTF-16 in Cyrillic": (("где,volts\n" + each_row("подвал,{v}")).encode("utf-16"), "column 'где'"),
    "UTF-8 with a stray byte": (b"\xff\n" + TABLE.replace("sample", "№").encode(), "column '№'"),
    "code page": (TABLE.replace("volts", "µV").encode("cp1252"), "cp1252"),
    "decimal commas": (EUROPEAN, "decimal marks"),
    "separator hint": ("sep=;\n" + EUROPEAN, "semicolons"),
    "quoted decimal commas": ("n,volts\n" + each_row('{i},"{c}"'), "decimal marks"),
    "one column of decimal commas": ("volts\n" + COLUMN.replace(".", ","), "decimal marks"),
    "spaces and decimal commas": ("n volts\n" + each_row("{i},5 {c}"), "decimal marks"),
    "aligned": ("  n   volts (V)\n" + each_row("{i:3d}   {v:.2f}"), "named on line 1"),
    "names of two words": ("Sample no   Probe voltage\n" + each_row("{i}   {v}"), "column 'Sample no'"),
    "title above spaces": ("My bench log\n" + each_row("{i} {v}"), "line 1: not part"),
    "empty comment": ("#\n" + each_row("{i} {v}"), "line 1: comments"),
    "dates and spaces": ("when volts\n" + each_row("2026-01-05 10:00:{i:02d} {v}"), "column 'when'"),
    "epoch": (each_row("17237144{i:02d}.5,{v}"), "timestamp or counter"),
    "wrapping counter": ("seq,volts\n" + "".join(f"{i % 16},{v}\n" for i, v in enumerate(VOLTS)), "column 'seq'"),
    "unit": ("n,volts\n" + each_row("{i},{v:.2f} V"), "is in V"),
    "unit in one column": (each_row("{v:.2f} mm"), "is in mm"),
    "unit among spaces": ("n volts\n" + each_row("{i} {v:.2f} V"), "is in V"),
    "trailing separator": (TABLE.replace("\n", ",\n"), "40 rows"),
    "empty cells": (TABLE.replace("\n0,", "\n-1,\n0,").replace("\n7,", "\n6.5,NaN\n7,"), "missing"),
    "first reading missing": ("id,volts\na,\n" + each_row("a,{v}"), "named on line 1"),
    "repeated header": (TABLE.replace("\n7,", "\nsample,volts\n7,"), "line 9: the header again"),
    "cut within a number": (TABLE + "40,11.", "line 42: cut short"),
    "cut within a row": (TABLE + "4", "line 42: cut short"),
    "cut in one column": (COLUMN + "1", "line 41: cut short"),
    "summary": (TABLE + "\nMean,11.23\nStd,0.01\n", "lines 43-44: a summary"),
    "summary under labels": ("id,volts\n" + each_row("a,{v}") + "Average,11.23", "line 42: a summary"),
    "labels like a summary's": ("id,volts\n" + each_row("mode {i},{v}"), "40 rows"),
    "bare sum": (COLUMN + f"{VOLTS.sum():.2f}\n", "line 41: a summary"),
    "bare mean": (TABLE + f",{VOLTS.mean():.5f}\n", "line 42: a summary"),
    "npy": (VOLTS, "step of 0.01"),
    "npy table": (np.c_[np.arange(40), VOLTS].astype(">f8"), "column '1'"),
    "npy records": (np.rec.fromarrays([np.arange(40), VOLTS], names="n,volts"), "column 'n'"),
}


@pytest.mark.parametrize(("content", "note"), SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_files_as_people_save_them(read, content, note):
    (row,), err = read(content)
    assert (row["n_readings"], row["delta"]) == (40, 0.01)
    assert row["location"] == pytest.approx(EXPECTED.location, abs=1e-12)
    assert note in err


@pytest.mark.parametrize(
    ("content", "message", "cure", "scale"),
    [
        (COLUMN.replace(".", ","), f"Line 1, '{FIRST}', could be one number or two", ["--decimal", ","], 1),
        ("n\tmV\n" + each_row("{i}\t{c}0"), f"Line 2 has '{FIRST}0'", ["--decimal", "."], 1000),
        (TABLE.replace("\n7,", "\n6.5,OVLD\n7,"), "Line 9 has 'OVLD'", ["--skip-unreadable"], 1),
        ("volts\ninf\n" + COLUMN, "Line 2 has 'inf'", ["--skip-unreadable"], 1),
        ("v\n" + each_row("{v} V").replace("\n", "\n11.2 A\n", 1), "Line 3 has '11.2 A'", ["--skip-unreadable"], 1),
        ("0\n" + COLUMN, "Line 1 may be readings or", ["--header", "1"], 1),
        ("Run 5, bench A\n" + each_row("{i},{i},{v}"), "Line 1 has 2 cells", ["--header", "0"], 1),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_cure(call, path, read, content, message, cure, scale):
    status, _, err = call("estimate", path(content))
    assert status == 1
    assert message in err
    assert cure[0] in err
    assert read(content, *cure)[0][0]["location"] == pytest.approx(scale * EXPECTED.location)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", [], "empty"),
        ("a,b\n", [], "no column of numbers"),
        (bytes(range(256)), [], "binary data"),
        (b"PK\x03\x04xx", [], "workbook"),
        (np.array([{}]), [], "never unpickled"),
        (b"\x93NUMPY\x01\x00\x10\x00{'descr'", [], "damaged"),
        (np.zeros((0, 2)), [], "shape"),
        ("5\n5\n5\n", [], "Give --delta"),
        ("1\n2\n3\n4\n", [], "No column looks like readings"),
        (TABLE.replace("\n7,11.", "\n7,11,"), [], "Line 9 has 3 cells"),
        (TABLE.replace("\n7,", '\n7,"').replace("\n20,", '\n20,"'), [], "Line 9 opens a quotation"),
        (TABLE, ["--column", "amps"], "'sample', 'volts'"),
        (TABLE, ["--column", "volts", "--by", "volts"], "cannot be both"),
        (TABLE, ["--delta", "-1"], "delta must be positive"),
        (TABLE, ["--delta", "x"], "--delta"),
        (TABLE, ["--limits", "0", "5"], "outside limits"),
        (TABLE, ["--encoding", "klingon"], "--encoding"),
        (TABLE, ["--plot", "figure.txt"], ".png"),
    ],
)
def test_bad_input_ends_with_one_line(call, path, content, options, message):
    status, out, err = call("estimate", path(content), *options)
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_lines_above_a_named_header_are_reported(read):
    (row,), err = read("1,9.99\n2,9.98\n" + TABLE, "--header", "3")
    assert row["n_readings"] == 40
    assert "lines 1-2: above the header" in err


def test_missing_and_oversized_files(call, tmp_path):
    assert "No such file" in call("estimate", tmp_path / "none")[2]
    with (tmp_path / "big").open("wb") as file:
        file.truncate(500_000_001)
    assert "500 MB limit" in call("estimate", tmp_path / "big")[2]


def test_options_reach_the_library(read):
    dither = np.tile(np.arange(20) / 10 - 1, 2)
    codes = np.minimum(2 * np.floor((typical(generator(0), 7.3, 1, 40) + dither) / 2), 8)
    labels = ["y"] * 20 + ["x"] * 20
    text = "id,dac,code\n" + "".join(f"{a},{b},{c}\n" for a, b, c in zip(labels, dither, codes, strict=True))
    flags = ["--by", "id", "--dither", "dac", "--sigma", "pooled", "--limits", "-1e3", "8", "--outliers", "0.02"]
    rows, _ = read(text, *flags, "--rounding", "floor", "--confidence", "0.8")
    settings = {"sigma": "pooled", "limits": (-1e3, 8), "outliers": 0.02, "rounding": "floor", "confidence": 0.8}
    expected = sd.estimate(codes, dither=dither, by=labels, **settings)
    assert {row["id"]: row["low"] for row in rows} == pytest.approx(expected.low.to_dict())


def test_columns_of_different_instruments(read):
    text = "id,volts,code,gain\n" + "".join(f"{'ab'[i % 2]},{v},{round(1600 * v)},3\n" for i, v in enumerate(VOLTS))
    rows, err = read(text, "--by", "id")
    assert [(row["id"], row["quantity"], row["delta"]) for row in rows] == [
        (key, name, step) for key in "ab" for name, step in (("volts", 0.01), ("code", 16))
    ]
    assert "Left out column 'gain'" in err
    assert [row["quantity"] for row in read(text, "--column", "CODE", "--column", "2")[0]] == ["code", "volts"]


def test_one_quantity_to_a_row(read):
    lines = [f"{name}," + ",".join(map(str, VOLTS[:n] + shift)) for name, n, shift in (("p", 40, 0), ("q", 25, 1))]
    rows, _ = read("\n".join(lines) + "\n", "--across-rows")
    assert [(row["quantity"], row["n_readings"]) for row in rows] == [("p", 40), ("q", 25)]
    assert rows[0]["location"] == pytest.approx(EXPECTED.location)
    stack, _ = read(np.tile(VOLTS, (2, 3, 1)), "--across-rows")
    assert [(row["axis_0"], row["axis_1"]) for row in stack] == list(np.ndindex(2, 3))


def test_large_integers_are_read_exactly(read):
    (row,), _ = read("".join(f"{10**18 + round(100 * volts)}\n" for volts in VOLTS))
    assert row["standard_error"] == pytest.approx(np.hypot(100 * EXPECTED.standard_error, np.spacing(1e18) / 2))
    assert row["flags"] == ["precision"]


def test_users_text_stays_text(call, path):
    file = path('=1+1,"\x1b[2Jb"\n' + each_row("{v},{v}"))
    names = [row[0] for row in csv.reader(call("estimate", file, "--format", "csv")[1].splitlines())]
    assert names == ["quantity", "'=1+1", r"\x1b[2Jb"]
    assert "\x1b" not in "".join(call("estimate", file)[1:])


def test_an_open_interval_is_valid_json(read):
    (row,), _ = read("255\n" * 9, "--delta", "1", "--limits", "0,255")
    assert (row["low"], row["high"]) == (254.5, None)


def test_a_plot_is_written_only_on_success(call, path, tmp_path):
    figure = tmp_path / "fit.png"
    figure.write_text("older")
    assert call("estimate", path("5\n5\n"), "--plot", figure)[0] == 1
    assert figure.read_text() == "older"
    assert (
        call("estimate", path("id,v\n" + each_row("a,{v}") + each_row("$b^$,{v}")), "--by", "id", "--plot", figure)[0]
        == 0
    )
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_advise_and_compare(call):
    options = ["advise", "--delta", "2", "--sigma", "0.1", "--target-rmse", "0.05", "--no-subtract"]
    expected = sd.advise(delta=2, sigma=0.1, target_rmse=0.05, can_subtract=False)
    assert call(*options)[1] == f"{expected}\n"
    assert json.loads(call(*options, "--format", "json")[1])["n_readings"] == expected.n_readings
    status, out, err = call(
        "compare", "--ratios", "0.1", "--n-readings", "9", "--n-trials", "50", "--seed", shifted(1), "--format", "json"
    )
    table = sd.compare(ratios=0.1, n_readings=9, n_trials=50, random_state=shifted(1))
    assert (status, err, [row["nmse"] for row in json.loads(out)]) == (0, "", table["nmse"].tolist())


def python(*words, **settings):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False, cwd=ROOT, **settings)


def test_standard_input():
    assert f"{EXPECTED.location:.4f}" in python("-m", "skdither", "estimate", "-", input=TABLE).stdout


@pytest.mark.parametrize(("words", "text"), [(["--version"], sd.__version__), (["estimate", "--help"], "examples:")])
def test_help_loads_nothing_heavy(words, text):
    done = python("-X", "importtime", "-m", "skdither", *words)
    assert text in done.stdout
    assert "numpy" not in done.stderr


def test_a_plain_estimate_loads_only_what_it_needs(path):
    program = "import sys; from tests.command import main; main(); print(*sys.modules)"
    loaded = set(python("-c", program, "estimate", path(TABLE)).stdout.split())
    assert "scipy.special" in loaded
    assert not loaded & {"sklearn", "scipy.stats", "scipy.optimize", "scipy.interpolate", "scipy.ndimage"}


def test_a_missing_extra_names_its_install_command(path):
    program = "import sys; sys.modules['matplotlib'] = None; from tests.command import main; sys.exit(main())"
    done = python("-c", program, "estimate", path(TABLE), "--plot", "fit.png")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install '.[plot]'" in done.stderr


def test_real_logs(data, read):
    (row,), _ = read((data / "static_tof_dist_data_1_h.csv").read_bytes())
    assert (row["n_readings"], row["delta"], row["flags"]) == (200_244, 1, ["drift"])
    assert row["location"] == pytest.approx(75.535666, abs=1e-5)
    (row,), err = read((data / "uwb_10m.csv").read_bytes(), "--column", "Distance")
    assert (row["n_readings"], round(row["delta"], 5)) == (90, 0.01876)
    assert "lines 92-97: a summary" in err


def test_outliers_are_named_by_their_lines(read):
    (row,), err = read(TABLE.replace("\n7,", "\n6,-127\n7,").replace("\n30,", "\n29,85\n30,"))
    assert (row["location"], row["n_outliers"]) == (pytest.approx(EXPECTED.location), 2)
    assert "-127 on line 9, 85 on line 33" in err


def test_the_noise_option(read):
    ticks = generator(0).permutation([3] * 90 + [4] * 10)
    for noise in ("auto", "gaussian", "uniform"):
        (row,), _ = read("ticks\n" + "".join(f"{each}\n" for each in ticks), "--noise", noise)
        expected = sd.estimate(ticks, noise=noise)
        assert (row["location"], row["low"]) == pytest.approx((expected.location, expected.low))
    assert row["location"] == pytest.approx(3.1)
