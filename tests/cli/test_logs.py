"""What instruments write. Everything here is simulated, but for the last test."""

import gzip
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import skdither as sd
from tests.seeds import generator, typical


def run(line, n=40, seed=0):
    """A log of channels a (near 512) and b (near 88), t (near 21.5) and w (near −5.12), and their readings."""
    rng = generator(seed)
    values = {"a": typical(rng, 512.3, 1, n).round(), "b": typical(rng, 87.6, 1, n).round()}
    values |= {"t": typical(rng, 21.5, 0.1, n).round(1), "w": typical(rng, -5.12, 0.01, n).round(2)}
    rows = []
    for i, (a, b, t, w) in enumerate(zip(*values.values(), strict=True)):
        cells = {
            "i": i,
            "a": int(a),
            "b": int(b),
            "t": t,
            "w": w,
            "size": f"{-w:.2f}",
            "comma": f"{t}".replace(".", ","),
        }
        cells |= {
            "clock": f"12:{i // 60 % 60:02d}:{i % 60:02d}",
            "ms": 1000 + 103 * i,
            "state": "OK" if i % 7 else "WARN",
        }
        rows.append(line.format(**cells) + "\n")
    return rows, values


# Each line's form, the channels in it, and their labels where the text names them.
LAYOUTS = [
    ("{a}", "a", None),
    ("{a},{b}", "ab", None),
    ("{a}\t{b}", "ab", None),
    ("a:{a},b:{b}", "ab", ["a", "b"]),
    ("a:{a} b:{b}", "ab", ["a", "b"]),
    ("x = {a}; y = {b}", "ab", ["x", "y"]),
    ("ADC {a}, REF {b}", "ab", ["ADC", "REF"]),
    ("Temp: {t} C, Raw: {a}", "ta", ["Temp", "Raw"]),
    ("Temp={t}°C Weight={w}g", "tw", ["Temp", "Weight"]),
    ("T = {comma} C", "t", None),
    ("T{t} H{b}", "tb", ["T", "H"]),
    ("({a}, {b})", "ab", None),
    ("({a},{b},{t})", "abt", None),
    ("[{a} {b}]", "ab", None),
    ("{{'a': {a}, 'b': {b}}}", "ab", ["a", "b"]),
    ('{{"ms": {ms}, "v": {{"a": {a}, "w": {w}}}}}', "aw", None),
    ("{clock}.250 -> {a}", "a", None),
    ("{clock}.250 -> {a},{b},{t}", "abt", None),
    ("{clock}.250 -> a:{a}, b:{b}", "ab", ["a", "b"]),
    ("[{clock}] w={w}", "w", ["w"]),
    ("2026-03-04 {clock},123 - rig - INFO - code {a}", "a", None),
    ("2026-03-04 {clock} - {a}", "a", None),
    ("2026-03-04T{clock}Z,{a}", "a", None),
    ("Mar  4 {clock} pi sensor[77]: t={t}", "t", ["pi sensor[77]: t"]),
    ("INFO:root:reading {a}", "a", None),
    ("I ({ms}) adc: raw={a}", "a", ["adc: raw"]),
    ("Sample {i}: {a}", "a", None),
    ("CH 1: {a}\nCH 2: {b}", "ab", ["CH 1", "CH 2"]),
    ("adc[0]={a}\nadc[1]={b}", "ab", ["adc[0]", "adc[1]"]),
    ("T {t}\nP {a}", "ta", ["T", "P"]),
    ("T,{t}\nP,{a}", "ta", ["T", "P"]),
    ("{t} C\n{a} hPa", "ta", ["C", "hPa"]),
    ("Humidity: {b} %\nTemperature: {t} *C\n-----", "bt", ["Humidity", "Temperature"]),
    ("{a} {state}", "a", None),
    ("ST,GS,-   {size} g", "w", None),
    ("-   {size}", "w", None),
    ("{i};- {size} kg", "w", None),
    ("S S -{size} g", "w", None),
    ("0x{a:04X}", "a", None),
    ("raw=0x{a:x} t={t}", "at", ["raw", "t"]),
]
BANNERS = ["", "Starting sensor...\n", "rst:0x1 (POWERON_RESET),boot:0x13\nBaud rate: 9600\nsetup done\n"]


def assert_exact(rows, values, channels):
    expected = [sd.estimate(values[channel]) for channel in channels]
    assert [row["n_readings"] for row in rows] == [each.n_readings for each in expected]
    assert [row["location"] for row in rows] == pytest.approx([each.location for each in expected], abs=1e-9)


def doubt_about(line):
    """The only refusal that is right, and the options that settle it. Every other layout must be read."""
    if line == "{a},{b}":
        return "could be one number or two", ["--sep", ","]
    return None, []


@pytest.mark.parametrize("banner", BANNERS[::2], ids=["bare", "restart"])
@pytest.mark.parametrize(("line", "channels", "labels"), LAYOUTS, ids=[layout[0] for layout in LAYOUTS])
def test_layouts(call, path, line, channels, labels, banner):
    lines, values = run(line)
    text = banner + "".join(lines[:25]) + banner * banner.startswith("rst") + "".join(lines[25:])
    status, out, err = call("estimate", path(text), "--format", "json")
    if line == "{a},{b}" and "could be one number or two" in err:
        status, out, err = call("estimate", path(text), "--format", "json", "--sep", ",")
    assert status == 0, err
    assert_exact(rows := json.loads(out), values, channels)
    assert labels is None or [row["quantity"] for row in rows] == labels


@given(
    layout=st.sampled_from(LAYOUTS),
    banner=st.sampled_from(BANNERS),
    n=st.sampled_from([20, 77, 300]),
    seed=st.integers(0, 99),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    cut=st.booleans(),
    pack=st.sampled_from([bytes, gzip.compress]),
)
@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_readings_come_back_exactly(call, path, layout, banner, n, seed, line_end, cut, pack):
    lines, values = run(layout[0], n, seed)
    text = (banner + "".join(lines)).replace("\n", line_end) + lines[0][:2] * cut
    words = "estimate", path(pack(text.encode())), "--format", "json"
    status, out, err = call(*words)
    doubt, cure = doubt_about(layout[0])
    if doubt:
        assert (status, doubt in err) == (1, True), err
        status, out, err = call(*words, *cure)
    assert status == 0, err
    assert_exact(json.loads(out), values, layout[1])


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("line", ["{clock}.250 -> a:{a}, b:{b}", "2026-03-04 {clock},123 - rig - INFO - a {a} b {b}"])
def test_a_line_that_was_cut_within_its_time_is_no_table(read, line, end):
    lines, values = run(line)
    assert_exact(read("".join(lines) + lines[0][:2] + end, "--delta", 1)[0], values, "ab")


@pytest.mark.parametrize("separator", [",", ", ", " ", ";", "\t"])
@pytest.mark.parametrize("frame", ["{}", "[{}]\n", "Run 5\ndata: {}\n"])
def test_one_long_line(read, separator, frame):
    values = run("")[1]
    assert_exact(read(frame.format(separator.join(map(str, values["w"]))))[0], values, "w")


def test_real_instruments(data, read):
    rows, _ = read((data / "short.lvm").read_bytes())
    assert [(row["quantity"], round(row["location"], 3)) for row in rows] == [
        ("Excitation (Trigger)", 0.692),
        ("Response (Trigger)", 1.214),
    ]
    rows, err = read((data / "DS1204B-A-original.csv").read_bytes())
    assert [row["quantity"] for row in rows] == ["CH1", "CH2", "CH3", "CH4"]
    assert (round(rows[1]["location"], 4), rows[1]["n_outliers"]) == (9.2186, 1)
    assert "2.8 on line 8194" in err
    for options in ([], ["--skip-unreadable"]):
        (row,), _ = read((data / "nist/Mavro.dat").read_bytes(), *options)
        assert (row["n_readings"], round(row["location"], 5)) == (50, 2.00186)
    rows, _ = read((data / "arduino_input_noise_0.csv").read_bytes())
    assert {row["quantity"]: round(row["location"], 3) for row in rows}["code"] == 554.723
