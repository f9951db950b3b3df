"""Kinds of file, kinds of column, and the advice that a refusal gives."""

import gzip
import io
import json
import pickle
import re
import shlex
import subprocess
import sys
import tarfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet
from scipy.io import savemat

import skdither as sd
from tests.cli.test_command_line import COLUMN, EXPECTED, ROOT, TABLE, VOLTS, each_row
from tests.seeds import generator, typical

FRAME = pd.DataFrame({"time": pd.date_range("2026-01-01", periods=40, freq="s"), "volts": VOLTS})
HISTOGRAM = list(zip(*np.unique(VOLTS, return_counts=True), strict=True))


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


KINDS = {
    "gzip": lambda: gzip.compress(TABLE.encode()),
    "gzipped npy": lambda: gzip.compress(saved(lambda file: np.save(file, VOLTS))),
    "JSON lines": lambda: FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "JSON records": lambda: FRAME.to_json(orient="records", indent=2, date_format="iso"),
    "JSON lists": lambda: json.dumps({"rate": 50, "volts": VOLTS.tolist()}),
    "nested JSON": lambda: json.dumps({"unit": {"id": 9}, "data": {"feeds": [{"volts": str(v)} for v in VOLTS]}}),
    "JSON with labels": lambda: json.dumps([{"slot": f"{i % 3}{'AB'[i % 2]}", "v": v} for i, v in enumerate(VOLTS)]),
    "JSON in a list in a list": lambda: json.dumps([[{"volts": v} for v in VOLTS]]),
    "Parquet decimals": lambda: pd.DataFrame({"volts": [Decimal(f"{v:.2f}") for v in VOLTS]}).to_parquet(),
    "npz": lambda: saved(lambda file: np.savez_compressed(file, t=np.arange(40), volts=VOLTS, rate=50)),
    "npz table": lambda: saved(lambda file: np.savez(file, VOLTS[:, None])),
    "xlsx": lambda: saved(lambda file: FRAME.to_excel(file, index=False, startrow=2, engine="openpyxl")),
    "Parquet": lambda: saved(FRAME.set_index("time").to_parquet),
    "histogram": lambda: "volts;Count\n" + "".join(f"{v};{n}\n" for v, n in HISTOGRAM),
    "counts first": lambda: "n_hits value\n" + "".join(f"{n} {v}\n" for v, n in HISTOGRAM),
    "restarts": lambda: "Booting\nReady\n" + COLUMN.replace("\n", "\nBooting\nReady\n", 1),
    "segments": lambda: "".join(
        "Channels\t1\nSamples\t20\n***End***\nX_Value\tv\n" + "".join(f"\t{v}\n" for v in half)
        for half in (VOLTS[:20], VOLTS[20:])
    ),
    "label on the first row": lambda: "part,volts\nstart" + each_row(",{v}"),
    "a true maximum": lambda: "who,volts\n" + each_row("Anna,{v}") + f"Max,{VOLTS.max()}\n",
    "notes over lines": lambda: "volts,note\n" + each_row('{v},"moved\n#{i} to\nslots 1, ""2"""'),
    "notes over lines before the readings": lambda: "note,volts\n" + each_row('"slot {i},\nleft",{v}'),
    "a line cut short with no header": lambda: "5\n" + each_row("{i};{v}"),
    "ditto marks": lambda: "volts,note\n" + each_row('{v},"').replace('"', "warm", 1),
    "a dash for a missing cell": lambda: "n a volts\n" + each_row("{i} -  {v}"),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_kinds_of_file(read, make):
    (row,), _ = read(make())
    assert (row["n_readings"], row["location"]) == (40, pytest.approx(EXPECTED.location, abs=1e-12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(lambda file: savemat(file, {"v": VOLTS})), "scipy.io.loadmat"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + bytes(388) + b"\x89HDF", "h5py.File"),
        (tarfile.TarInfo("log.csv").tobuf() + TABLE.encode(), "Unpack it"),
        (gzip.compress(tarfile.TarInfo("log.csv").tobuf() + TABLE.encode(), mtime=0), "Unpack it"),
        (json.dumps({"a": [{"v": 1}, {"v": 2}], "b": [{"v": 1}, {"v": 2}]}), "nested tables 'a', 'b'"),
        (json.dumps([{"v": [1, 2]}, {"v": [1, 3]}]), "nested lists"),
        ("[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ('{"a":' * 100_000 + "1" + "}" * 100_000, "nested too deeply"),
        (json.dumps([{"v": 1}, {"v": 2}, {"v": "ERR"}]), "Row 3 has 'ERR'"),
        ("low,high,count\n1,2,3\n2,3,40\n3,4,90\n4,5,40\n5,6,3\n".replace("1,2,3", "0.5,2,3"), "Give --counts 3"),
        (b"\x89PNG\r\n\x1a\n" + bytes(50), "an image"),
        (b"SIMPLE  =                    T", "astropy.io.fits"),
        (pickle.dumps(VOLTS), "a pickle"),
        (saved(lambda file: np.savez(file, v=np.array([{}, {}]))), "never unpickled"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-30], "cut short"),
        (b"PAR1 and no more", "damaged"),
        ("3FA\n3FB\n3F9\n3FA\n", "hexadecimal"),
        ("1E3\n1E4\n1E2\n1E3\n", "hexadecimal"),
        ("ADC: 19A\nADC: 199\n" * 9, "hexadecimal"),
        ("v,note\n" + each_row("{v},a") + '5"1,"\n' + each_row("{v},a"), "quotation"),
        ("v,note\n" + each_row('{v},"a').replace('"a', "b", 2), "quotation"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_what_is_refused_is_named(call, path, content, message):
    status, _, err = call("estimate", path(content))
    assert (status, message in err) == (1, True), err


@pytest.mark.parametrize(
    "content",
    ["a,b\n", '{"a": "b"}', '[{"a": "on"}, {"a": "off"}]', pd.DataFrame({"a": ["on"]}).to_parquet()],
    ids=range(4),
)
def test_only_hexadecimal_is_called_so(call, path, content):
    status, _, err = call("estimate", path(content))
    assert (status, "0x" in err) == (1, False)


@pytest.mark.parametrize(
    ("readings", "option"),
    [
        ([3] * 90 + [4] * 10, "--noise"),
        (np.minimum(typical(generator(0), 255, 3, 400).round(), 255), "--limits"),
        ([4095, 0, 4094, 1, 4095, 0] * 20, "--period"),
    ],
)
def test_a_flags_advice_names_an_option(read, readings, option):
    text = "".join(f"{each:g}\n" for each in generator(0).permutation(readings))
    (before,), err = read(text)
    (after,), _ = read(text, *re.search(rf"{option}( None)? \w+", err)[0].split())
    assert set(before["flags"]) - set(after["flags"])


@pytest.mark.parametrize(
    "content",
    [
        each_row("T = {c}"),
        COLUMN.replace(".", ","),
        "0\n" + COLUMN,
        "Run 5, bench A\n" + each_row("{i},{i},{v}"),
        "rate,50\ngain,2\nRun 5, bench A, day 2, cold\n" + each_row("{i},{v},{i}"),
        "Samples\t40\nX0\t0\nEnd\nX\tv\n" + each_row("\t{v}").replace("\n", "\n\tOVLD\n", 1),
        TABLE.replace("\n7,", "\n6.5,11.2.3\n7,"),
    ],
)
def test_following_the_advice_gives_the_right_number(call, path, read, content):
    status, _, err = call("estimate", path(content))
    advice = [] if not status else shlex.split(re.findall(r"[Gg]ive (--skip-unreadable|--\w+ [\d,.]+)", err)[0])
    rows, _ = read(content, *advice)
    assert [(row["n_readings"], row["location"]) for row in rows] == [(40, pytest.approx(EXPECTED.location))]


def test_a_histogram_without_names_is_asked_about(call, path, read):
    levels, counts = [11.21, 11.22, 11.23, 11.24, 11.25, 11.26], [2, 7, 13, 11, 6, 1]
    content = "".join(map("{:7d} {}\n".format, counts, levels))
    assert "Give --counts 1" in call("estimate", path(content))[2]
    (row,), _ = read(content, "--counts", 1)
    assert row["location"] == pytest.approx(sd.estimate(levels, counts=counts).location)


def test_a_failed_reading_among_whole_numbers_is_not_called_hexadecimal(call, path):
    assert "give --skip-unreadable" in call("estimate", path("code\n512\n513\nOVLD\n512\n511\n"))[2]


def test_a_line_of_spaces_is_no_header(read):
    (row,), _ = read("n,code\n  \n" + "".join(f"{i},{round(100 * v)}\n" for i, v in enumerate(VOLTS)))
    assert (row["quantity"], row["location"]) == ("code", pytest.approx(100 * EXPECTED.location))


def test_following_the_notes(read):
    text = "part,volts\n" + each_row("a,{v}") + each_row("b,1{v}")
    option = re.search(r"--by \d", read(text)[1])[0].split()
    assert [row["location"] for row in read(text, *option)[0]] == pytest.approx(
        [EXPECTED.location, 100 + EXPECTED.location]
    )
    rows, _ = read(each_row("10:00:{i:02d} -> {v}, 1{v}"), "--sep", ",")
    assert [row["location"] for row in rows] == pytest.approx([EXPECTED.location, 100 + EXPECTED.location])


def test_counts_beside_a_clock_are_readings(read):
    (row,), _ = read("time,counts\n" + "".join(f"{i},{round(100 * v)}\n" for i, v in enumerate(VOLTS)))
    assert row["location"] == pytest.approx(100 * EXPECTED.location)


def test_columns_by_range_pattern_and_key(read):
    text = "ADS0,ADS1,uno,a\xa0b\n" + each_row("{v},{v},{v},{v}")
    for option, names in (("ads*", ["ADS0", "ADS1"]), ("2-4", ["ADS1", "uno", "a\xa0b"]), ("a b", ["a\xa0b"])):
        assert [row["quantity"] for row in read(text, "--column", option)[0]] == names
    assert len(read(each_row("a: {v} b: {v}"), "--column", "b")[0]) == 1


def test_a_no_break_space_is_kept(call, path):
    for form in ("table", "csv"):
        assert "a\xa0b" in call("estimate", path("a\xa0b\n" + COLUMN), "--format", form)[1]


@pytest.mark.parametrize("header", ["", "run,Set point,a,b,c,d,e\n", "id,gain,r1,r2,r3,r4,r5\n"])
def test_settings_beside_a_rows_readings(read, header):
    rows, _ = read(header + "1,10,52,53,52,51,52\n2,20,64,65,64,63,64\n3,20,77,76,77,78,77\n", "--across-rows")
    assert [row["location"] for row in rows] == pytest.approx([52, 64, 77])


def test_several_files(call, tmp_path):
    (first := tmp_path / "=a.csv").write_text(TABLE)
    (second := tmp_path / "b.csv").write_text("code\n1\n2\n2\n1\n3\n")
    status, out, err = call("estimate", first, second, "--format", "csv", "--plot", tmp_path / "both.png")
    table = pd.read_csv(io.StringIO(out))
    assert (status, table["file"].tolist(), table["delta"].tolist()) == (0, [str(first), str(second)], [0.01, 1])
    assert f"{second}: Inferred a step of 1" in err


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_a_gzip_bomb_is_refused_under_a_memory_cap(tmp_path):
    (bomb := tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 5_000_000) * 200)
    program = (
        "import resource, sys; from tests.command import main; main(['estimate', 'no such file']);"
        "cap = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + 150_000_000;"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "estimate", bomb], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert (done.returncode, "500 MB limit" in done.stderr) == (1, True)


def test_edges_are_written_and_read(call, path, read, tmp_path):
    ramp = np.arange(16).repeat(np.where(np.arange(16) == 7, 900, 200))
    status, out, _ = call(
        "edges", path("t,code\n" + "".join(f"{i},{c}\n" for i, c in enumerate(ramp))), "--plot", tmp_path / "e.png"
    )
    (table := tmp_path / "edges.csv").write_text(out)
    codes = [7, 8, 8, 7, 9, 8, 8, 8, 7, 8] * 4 + [1]
    (row,), err = read("".join(f"{code}\n" for code in codes), "--edges", table, "--plot", tmp_path / "f.png")
    assert (status, row["location"]) == (0, sd.estimate(codes, edges=sd.code_edges(ramp)).location)
    assert ("Outliers in '1': 1 on line 41." in err, "deprecated" in err) == (True, False)
    assert "cannot go with --delta" in call("estimate", path(COLUMN), "--edges", table, "--delta", 1)[2]
    assert "from 'skdither edges'" in call("estimate", path(COLUMN), "--edges", path(COLUMN))[2]


def test_smooth_keeps_sensors_apart(call, tmp_path):
    path = tmp_path / "log.csv"
    rows = [
        f"{60 * i + 7 * j},{name},{20 + 9 * j + i // 8}" for i in range(40) for j, name in enumerate(["=in", "out"])
    ]
    path.write_text("\n".join(["time,quantity,celsius", *rows, ""]))
    status, _, err = call("smooth", path)
    assert (status, "--by 2" in err) == (1, True)
    status, out, _ = call("smooth", path, "--by", "2", "--plot", tmp_path / "curves.png")
    table = pd.read_csv(io.StringIO(out))
    assert list(table)[:4] == ["time", "quantity", "quantity_", "reading"]
    assert table["quantity_"].tolist() == ["'=in", "out"] * 40
    assert (table["value"] - table["reading"]).abs().max() < 0.6
    assert table["rate"].median() == pytest.approx(1 / 480, rel=0.05)


def test_a_status_column_does_not_stop_smooth(call, tmp_path):
    path = tmp_path / "log.csv"
    rows = [f"{i},{['idle', 'heating'][i // 10 % 2]},{20 + 9 * (i // 10 % 2) + i // 30}" for i in range(80)]
    path.write_text("\n".join(["time,status,celsius", *rows, ""]))
    status, _, err = call("smooth", path, "--column", "celsius")
    assert (status, "--by 2" in err) == (0, True)


LARGE_INTEGERS = [None, *(10**18 + round(100 * v) for v in VOLTS)]


@pytest.mark.parametrize(
    "content",
    [
        pd.DataFrame({"n": pd.array(LARGE_INTEGERS)}).to_parquet(),
        saved(lambda file: parquet.write_table(pyarrow.table({"n": LARGE_INTEGERS}), file)),
        json.dumps({"n": LARGE_INTEGERS}),
        json.dumps([{"n": each} for each in LARGE_INTEGERS]),
        "n,k\n" + "".join(f"{each or ''},a\n" for each in LARGE_INTEGERS),
    ],
    ids=["Parquet from pandas", "Parquet", "JSON lists", "JSON records", "CSV"],
)
def test_large_integers_keep_their_digits_beside_a_gap(read, content):
    (row,), _ = read(content)
    assert (row["delta"], row["sigma"]) == (1, pytest.approx(100 * EXPECTED.sigma))
