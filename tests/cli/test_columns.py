"""Which columns are readings, labels or neither, and that no row is lost. All readings are simulated."""

import io
import json
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import skdither as sd
from tests.cli.conftest import assert_curves
from tests.cli.test_command_line import EXPECTED, ROWS, VOLTS, each_row
from tests.seeds import generator, typical

WARMING = np.round(16 * (52 - 30 * np.exp(-np.arange(40) / 25))) / 16


def beside_the_volts(name, readings):
    return pd.DataFrame({"time": 10 * np.arange(40), name: readings, "volts": VOLTS}).to_csv(index=False)


@pytest.mark.parametrize(
    "name", ["temp", "T", "t", "T1", "S2", "Temp (K)", "Sample temp", "speed (m/s)", "flow l/min", "NO ppm"]
)
@pytest.mark.parametrize("readings", [WARMING, WARMING[::-1]], ids=["rising", "falling"])
def test_a_value_that_runs_one_way_is_a_reading(read, name, readings):
    assert [row["quantity"] for row in read(beside_the_volts(name, readings))[0]] == [name, "volts"]


@pytest.mark.parametrize("name", ["T", "t", "speed (m/s)"])
def test_nor_does_smooth_take_it_for_the_time(call, path, name):
    curves = pd.read_csv(io.StringIO(call("smooth", path(beside_the_volts(name, WARMING)))[1]))
    assert curves["quantity"].unique().tolist() == [name, "volts"]


@pytest.mark.parametrize("text", ["time,v\n" + each_row("{i},2{i:02d}"), each_row("2026-01-05 10:00:{i:02d},2{i:02d}")])
def test_an_even_ramp_is_a_reading_if_nothing_else_is(call, path, text):
    assert_curves(call("smooth", path(text))[1], 1)


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("packet", np.delete(np.arange(42), [7, 20]) + 500),
        ("Zaman", np.cumsum(typical(generator(1), 0.1, 0.003, 40)).round(4)),
        ("Transmission #", np.cumsum(generator(1).integers(1, 4, 40))),
        ("run", np.arange(40) // 8),
        ("", np.cumsum(generator(1).integers(90, 200, 40))),
        ("", np.arange(40) // 3),
    ],
)
def test_counters_and_clocks_are_left_out(read, name, index):
    (row,), err = read(pd.DataFrame({name: index, "v": VOLTS}).to_csv(index=False, header=bool(name), sep="\t"))
    assert (row["location"], "a timestamp or counter" in err) == (pytest.approx(EXPECTED.location), True)


def test_a_start_up_value_and_then_a_constant(read):
    frame = pd.DataFrame({"v": VOLTS, "code": np.round(1600 * VOLTS), "kPa": [80.25] + 39 * [99.61], "gain": 3})
    rows, err = read(frame.to_csv(index=False))
    assert [(row["quantity"], row["delta"]) for row in rows] == [("v", 0.01), ("code", 16), ("kPa", 0.01)]
    assert (rows[2]["location"], rows[2]["n_outliers"]) == (pytest.approx(99.61), 1)
    assert "'gain': it never changes" in err


@pytest.mark.parametrize(
    "text",
    [
        "probe,v\n" + each_row("a,{v}\nb,1{v}"),
        "k,v\n" + each_row("72,{v}\n73,1{v}"),
        "Channel,v\n" + each_row("3,{v}") + each_row("7,1{v}"),
        each_row("Probe 1 reads {v}\nProbe 2 reads 1{v}"),
        each_row("0\t{v}\n1\t1{v}"),
    ],
)
def test_labels_are_pointed_out(read, text):
    rows, _ = read(text, *re.search(r"--by \d", read(text)[1])[0].split())
    assert [row["location"] for row in rows] == pytest.approx([EXPECTED.location, 100 + EXPECTED.location])


def test_many_labels_are_pointed_out_beside_a_named_column(read):
    assert "--by 1" in read("part,v\n" + each_row("p{i},{v}") * 3, "--column", "v")[1]


@pytest.mark.parametrize("labels", [("in", "out"), (4, 9)])
@pytest.mark.parametrize("form", ["{i}", "2026-01-05 10:00:{i:02d}"])
def test_repeated_times_ask_for_their_labels(call, path, form, labels):
    file = path("time,sensor,v\n" + "".join(each_row(f"{form},{label},{{v}}") for label in labels))
    status, _, err = call("smooth", file)
    assert (status, "Give --by 2" in err) == (1, True)
    _, out, err = call("smooth", file, "--by", 2)
    assert_curves(out, 1, 2)
    assert "goes back" not in err


@pytest.mark.parametrize("twin", ["küche", unicodedata.normalize("NFD", "Küche")])
def test_labels_that_look_alike(read, twin):
    rows, err = read("room,v\n" + each_row("Küche,{v}") + each_row(twin + ",{v}"), "--by", "room")
    assert (len(rows), "differ only in case or Unicode form" in err) == (2, True)


@pytest.mark.parametrize("usual", ["V", "mV"])
@pytest.mark.parametrize("share", [1, 15])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{} {}"),
        ("", "DC {} {}"),
        ("", "12:00:01 U={}{}, range auto"),
        ("v\n", "{}{}"),
        ("v,unit\n", "{},{}"),
        ("v,mode,unit\n", "{},DC,{}"),
        ("v;note\n", "{} {};ok"),
    ],
)
def test_millivolts_among_volts(call, path, header, line, share, usual):
    cells = {"V": [f"{v:.2f}" for v in VOLTS], "mV": [f"{1000 * v:.0f}" for v in VOLTS]}
    units = np.full(40, usual, object)
    units[generator(0).choice(40, share, replace=False)] = "V" if usual == "mV" else "mV"
    text = header + "".join(line.format(cells[unit][i], unit) + "\n" for i, unit in enumerate(units))
    _, out, err = call("estimate", path(text), "--format", "json")
    (row,) = json.loads(out)
    assert (row["n_readings"], row["location"]) == (
        40,
        pytest.approx(EXPECTED.location * (1 if usual == "V" else 1000)),
    )
    assert f"Converted {share} of" in err


def test_groups_keep_their_own_units(read):
    rows, _ = read("k,v,unit\n" + each_row("a,{v},V") + each_row("b,{v},mV"), "--by", "k")
    assert [row["location"] for row in rows] == pytest.approx([EXPECTED.location] * 2)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("length", [1, 2, 9])
def test_an_open_quote_swallows_no_row(call, path, separator, length):
    lines = each_row(f"a{separator}{{v}}").splitlines()
    lines[5], lines[5 + length] = '"' + lines[5], lines[5 + length].replace("a", '"c"')
    status, _, err = call("estimate", path("\n".join([f"tag{separator}v", *lines, ""])))
    assert (status, "Line 7 opens a quotation" in err) == (1, True)


@pytest.mark.parametrize(
    "top",
    [
        '"#","volts"\n',
        "#,volts\n",
        '"Plot Title: 7"\n"#","volts","Event"\n',
        '"# of sample","volts"\n',
        "# n,volts\n# -,V\n",
        "n,volts\n,Volt\n",
        "n,volts\n[-],[V]\n,Avg\n",
        '"TOA5","rig","CR1000","1234"\n"RECORD","volts"\n"RN","Volts"\n"","Smp"\n',
        "Run,A\nn,volts\nunits,degC\n",
        "PAR1,volts\n",
        "n,volts\nunit,V\n-,float\n",
        "RIFF,volts\n",
    ],
)
def test_headers(call, path, top):
    (row,) = json.loads(call("estimate", path(top + ROWS), "--format", "json")[1])
    assert (row["quantity"], row["location"]) == ("volts", pytest.approx(EXPECTED.location))


PROSE = "Report\nData: real\n  1 Response : y\n  0 Predictors\n  40 Observations\n\nMean y: 11.23\nData: Y\n------\n"
SETTINGS = "Logger\tX1\nSerial\t1234\nRate\t50\n\nChannels\t1\nGain\t2\nOffset\t0.0\n"


@pytest.mark.parametrize("options", [[], ["--skip-unreadable"]])
@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize(
    ("top", "line"),
    [(PROSE, "  {v}"), (SETTINGS + "n\tvolts\n", "{i}\t{v}"), (SETTINGS + "time\tvolts\n", "10:00:{i:02d}\t{v}")],
    ids=["prose", "settings", "settings above times"],
)
def test_a_preamble_is_never_readings(call, path, top, line, n, options):
    text = top + "".join(each_row(line).splitlines(keepends=True)[:n])
    status, out, err = call("estimate", path(text), "--format", "json", "--delta", 0.01, *options)
    assert status == 0, err
    (row,) = json.loads(out)
    assert (row["n_readings"], row["location"]) == (n, pytest.approx(sd.estimate(VOLTS[:n], delta=0.01).location))


def test_a_message_among_times_loses_no_row(read):
    lines = each_row("10:00:{i:02d},{v}")
    assert read(lines.replace("10:00:05", "Error,retrying\n10:00:05"))[0][0]["n_readings"] == 40


@pytest.mark.parametrize("end", ["", ","])
@pytest.mark.parametrize("gap", [",", ",,"])
@pytest.mark.parametrize("settings", [["gain,2", "rate,50"], ["gain,2", "rate,50", "range,5"]])
def test_settings_to_the_left_of_the_readings(read, settings, gap, end):
    left = settings + [","] * (40 - len(settings))
    (row,), err = read("".join(f"{cells}{gap}{v:.2f}{end}\n" for cells, v in zip(left, VOLTS, strict=True)))
    assert (row["n_readings"], row["location"]) == (40, pytest.approx(EXPECTED.location))
    assert "settings in columns 1, 2" in err


@pytest.mark.parametrize("line", ["{}\t{}", "T={} H={}"])
@pytest.mark.parametrize("readings", [WARMING, np.round(16 * WARMING), 20 + np.arange(40) // 4], ids=range(3))
def test_a_warm_up_is_no_clock(read, line, readings):
    assert len(read("".join(line.format(*row) + "\n" for row in zip(readings, VOLTS, strict=True)))[0]) == 2


@pytest.mark.parametrize("line", ["28-0000056ab12f {v}", "id=28ab77c01f t={v}", "28:FF:64:1A:33:07 t={v}"])
def test_a_sensors_address_is_a_name(read, line):
    rows, _ = read(each_row(line + "\n" + line.replace("28", "10").replace("{v}", "1{v}")))
    assert [row["location"] for row in rows] == pytest.approx([EXPECTED.location, 100 + EXPECTED.location])


def test_counts_beside_an_index_are_a_histogram(read):
    (row,), _ = read("Index,Counts\n0,3\n1,40\n2,90\n3,40\n4,3\n")
    assert (row["n_readings"], row["location"]) == (176, pytest.approx(2))


@pytest.mark.parametrize("header", ["#\tvolts\n", "#\tn\tvolts\n", "#\tn, GMT-05:00\tvolts\n"])
def test_a_hash_before_a_tab(read, header):
    assert [row["quantity"] for row in read(header + ROWS.replace(",", "\t"))[0]] == ["volts"]


@pytest.mark.parametrize("line", ["12:00:01 {}", "12:00:01 -> ch 1 decibel {}", "2026-03-04 12:00:01 {} mA"])
def test_a_reading_is_no_part_of_a_time(read, line):
    codes = typical(generator(0), -1000 if "ch" not in line else 45, 1, 40).round()
    rows, _ = read("".join(line.format(int(code)) + "\n" for code in codes))
    assert (rows[-1]["n_readings"], rows[-1]["location"]) == (40, pytest.approx(sd.estimate(codes).location))
