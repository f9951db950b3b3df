"""Text that would give a wrong number in silence, beside its innocent twins. All readings are simulated."""

import json
import re
import shlex

import numpy as np
import pytest

import skdither as sd
from tests.seeds import generator, typical

RNG = generator(0)
VALUES = {
    "a": typical(RNG, 512.3, 1, 60).round().astype(int),
    "b": typical(RNG, 287.6, 1, 60).round().astype(int),
    "t": typical(RNG, 21.5, 0.1, 60).round(1),
    "p": typical(RNG, 1013.25, 0.01, 60).round(2),
    "q": typical(RNG, 1213.25, 0.01, 60).round(2),
    "x": typical(RNG, 1000, 0.02, 60).round(2),
    "n": typical(RNG, 8_388_608, 3, 60).round().astype(int),
    "w": typical(RNG, 101_325, 3, 60).round().astype(int),
    "r": 10 * typical(RNG, 100, 1, 60).round(),
}
MILLISECONDS = RNG.integers(0, 1000, 60)


def text(line, header=""):
    rows = ({name: each[i] for name, each in VALUES.items()} for i in range(60))
    extras = (
        {"i": i, "c": f"09:14:{i:02d}", "ms": MILLISECONDS[i], "late": 120 + i, "tick": 250 * i} for i in range(60)
    )
    return header + "".join(line.format(**row, **extra) + "\n" for row, extra in zip(rows, extras, strict=True))


def assert_reads(out, channels):
    expected = [sd.estimate(VALUES[channel]).location for channel in channels]
    assert [(row["n_readings"], row["location"]) for row in json.loads(out)] == [
        (60, pytest.approx(e)) for e in expected
    ]


THOUSANDS = [
    (text("P = {q:,.2f} hPa"), "q"),
    (text("{p:,.2f}"), "p"),
    (text("{q:,.2f}", "pressure\n"), "q"),
    (text("{c} p={w:,} Pa T={t}"), "wt"),
    (text("{c} -> {x:,.2f}"), "x"),
    (text("count {n:,}"), "n"),
    (text("{w:,}", "counts\n"), "w"),
    (text("{c},{p:,.2f}", "time,p\n"), "p"),
    (text("T={t}\tP={q:,.2f}"), "tq"),
    (text("P: {q:_.2f} hPa").replace("_", " "), "q"),
]


@pytest.mark.parametrize(("content", "channels"), THOUSANDS, ids=[each[0].split("\n")[1] for each in THOUSANDS])
def test_thousands_are_refused_until_the_decimal_mark_is_known(call, path, content, channels):
    status, _, err = call("estimate", path(content))
    assert (status, "thousands" in err) == (1, True), err
    advice = shlex.split(re.search("--decimal .", err)[0])
    assert_reads(call("estimate", path(content), "--format", "json", *advice)[1], channels)


def test_thousands_in_a_reading_that_never_changes(call, read, path):
    content = text("P: 1,013.25 hPa T: {t}")
    assert "thousands" in call("estimate", path(content))[2]
    (row,), _ = read(content, "--decimal", ".", "--column", "P", "--delta", "0.01")
    assert row["location"] == pytest.approx(1013.25)


def test_a_label_that_ends_in_a_digit_gets_advice_that_reads_the_table(call, path):
    file = path(text("{c},Lab 2,{a}"))
    assert "give --sep ," in call("estimate", file)[2]
    assert_reads(call("estimate", file, "--sep", ",", "--format", "json")[1], "a")


def test_a_long_row_of_three_digit_readings_is_no_single_number(call, path):
    content = "".join(f"{name}: {' '.join(map(str, VALUES[name]))}\n" for name in "ab")
    assert_reads(call("estimate", path(content), "--across-rows", "--format", "json")[1], "ab")


def in_ranges(line, upper, lower):
    """Resistances near 1000, with the upper suffix from there on."""
    return "".join(
        line.format(f"{r / 1000:.2f}{upper}" if r >= 1000 else f"{r:.0f}{lower}") + "\n" for r in VALUES["r"]
    )


READ = {
    "a list of three-digit readings": (text("{c} -> {a},{b},{t}"), "abt"),
    "a keyed pair": (text("x: {a},{b}"), "ab"),
    "thousands in quotes": (text('{c},"{p:,.2f}"', "time,p\n"), "p"),
    "thousands between semicolons": (text("{c};{p:,.2f}"), "p"),
    "points between thousands": (text("Druck: {p:,.2f} hPa").translate(str.maketrans(",.", ".,")), "p"),
    "apostrophes between thousands": (text("P={q:_.2f}").replace("_", "'"), "q"),
    "padded readings": (text("{i},{t:06.2f}"), "t"),
    "colours": (text("\x1b[32m{a}\x1b[0m"), "a"),
    "colours and a cursor": (text("\x1b[2J\x1b[1;1Htemp: \x1b[38;5;208m{t}\x1b[m"), "t"),
    "colours spelt out": (text("␛[0;32mI ({tick}) adc: raw={a}␛[0m"), "a"),
    "colours without their escape": (text("[0;32mI ({tick}) adc: raw={a}[0m"), "a"),
    "colours in a system log": (text("#033[0;32mI ({tick}) adc: raw={a}#033[0m"), "a"),
    "colours with colons": (text("\x1b[38:2::255:100:0madc={a}\x1b(B\x1b[m"), "a"),
    "a cursor between readings": (text("\x1b[1;1H{t}\x1b[2;1H{a}"), "ta"),
    "thousands in a banner": ("Baud rate: 115,200\n" + text("adc: {a}"), "a"),
    "Zephyr": (text("[00:00:{i:02d}.123,456] \x1b[0m<inf> main: adc {a}\x1b[0m"), "a"),
    "milliseconds": (text("2026-03-17 {c},{ms:03d},{a}"), "a"),
    "milliseconds that creep": (text("2026-03-17 {c},{late},INFO,{t}"), "t"),
    "milliseconds in a log": (text("2026-03-17 {c},{ms:03d},temp={t}"), "t"),
    "a reading after the seconds": (text("{c},{a},{t}"), "at"),
    "k": (in_ranges("{}", "k", ""), "r"),
    "k in a log": (in_ranges("R={}", " k", ""), "r"),
    "k in a table": ("R,note\n" + in_ranges("{},ok", "k", ""), "r"),
    "names between numbers": (text("{c} temp {t} hum {a} %"), "ta"),
    "units between numbers": (text("{t} C {a} mV"), "ta"),
    "LabVIEW's times": (text("{i}.{ms:03d}\t{t}\t{i}.{ms:03d}\t{a}", "X_Value\tV\tX_Value\tW\n"), "ta"),
    "UTF-32 without a mark": (text("{a}").encode("utf-32-le"), "a"),
}


@pytest.mark.parametrize(("content", "channels"), READ.values(), ids=READ)
def test_only_the_readings_are_read(call, path, content, channels):
    status, out, err = call("estimate", path(content), "--format", "json")
    assert status == 0, err
    assert_reads(out, channels)


@pytest.mark.parametrize(("upper", "lower"), [("K", ""), ("", "m"), ("M", "k"), (" kWh", " Wh"), ("kΩ", "")])
def test_other_suffixes_are_converted_to_the_commonest(read, upper, lower):
    (row,), _ = read(in_ranges("R={}", upper, lower))
    scale = 1000 if np.mean(VALUES["r"] >= 1000) > 0.5 else 1
    assert scale * row["location"] == pytest.approx(sd.estimate(VALUES["r"]).location)


@pytest.mark.parametrize("unit", ["m", "mV", "kg"])
def test_a_reading_without_its_unit_changes_no_scale(read, unit):
    rows, _ = read("d,n\n" + text(f"{{a}} {unit},{{i}}") + "512,60\n5,61\n")
    expected = sd.estimate([*VALUES["a"], 512])
    assert (rows[0]["location"], rows[0]["n_outliers"]) == (pytest.approx(expected.location), 1)


def test_like_numbers_in_unlike_units_are_two_quantities(read):
    rows, _ = read(text("{t} V\n{t} A"))
    assert [(row["quantity"], row["n_readings"]) for row in rows] == [("V", 60), ("A", 60)]


def test_units_that_only_look_related_are_refused(call, path):
    status, _, err = call("estimate", path("speed,note\n" + text("{t} mph,ok") + "34.6 kph,ok\n"))
    assert (status, "'34.6 kph'" in err) == (1, True)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (text("{t},{a}", "len [m],h [5m]\n"), ["len [m]", "h [5m]"]),
        (text("{t},{a}", "temp,code\nfloat32,uint16\n"), ["temp", "code"]),
        (text("{c},{t}", "time,temp\nDateTime,Single\n"), ["temp"]),
        (text("{t}", "temp\ndouble\n"), ["temp"]),
        (text("{c};{t};{a}", ";temp;code\n;Mean;Mean\nhh:mm:ss;°C;LSB\n"), ["temp", "code"]),
        (text("{tick},{a},{b},{t}", "x,y,z\n"), ["x", "y", "z"]),
        (text("{c},{a},{b}", "left,right\n"), ["left", "right"]),
        (text("temp {t} hum {a} pres {p}"), ["temp", "hum", "pres"]),
        (text("{i},{t},{a}", "Time,flow,turbidity\ns,L/min,NTU\n"), ["flow", "turbidity"]),
        (text("{a},{b},{t}", "d,h,m\n"), ["d", "h", "m"]),
        (text("{p}", "Barometer\np/hPa\n"), ["p/hPa"]),
    ],
    ids=range(11),
)
def test_the_names_are_found(read, content, names):
    assert [row["quantity"] for row in read(content)[0]] == names


@pytest.mark.parametrize("name", ["turbidity", "NTU"])
def test_a_column_answers_to_each_of_its_names(call, path, name):
    content = text("{t},{a}", "oxygen,turbidity\nsaturation,NTU\n")
    assert_reads(call("estimate", path(content), "--column", name, "--format", "json")[1], "a")


@pytest.mark.parametrize("header", ["nr,wert\n", "foo,wert\n"])
def test_a_decimal_comma_is_no_unnamed_clock(call, path, header):
    status, _, err = call("estimate", path(text("{i},{t}", header).replace(".", ",")))
    assert (status, "has 2 cells but the rows below it have 3" in err) == (1, True)


@pytest.mark.parametrize(
    ("level", "form", "period"),
    [(0, "0x{:06X}", 2**24), (-20, "raw=0x{:x}", 2**16), (0, "0x{:04X}", 2**12), (-5, "0x{:02X}", 2**8)],
)
def test_hexadecimal_that_may_be_signed(read, level, form, period):
    signed = VALUES["a"] - 513 + level
    content = "".join(form.format(each % period) + "\n" for each in signed)
    assert f"If they are signed, write them in decimal, or give --period {period} and take" in read(content)[1]
    (row,), _ = read(content, "--period", period)
    assert row["location"] - period == pytest.approx(sd.estimate(signed).location, abs=0.01)


@pytest.mark.parametrize("level", [0, 0x8000 - 512, 0x700])
def test_hexadecimal_that_is_not(read, level):
    assert "signed" not in read("".join(f"0x{each + level:04X}\n" for each in VALUES["a"]))[1]


def test_rows_with_names_of_their_own_get_a_hint(read):
    content = "".join(f"probe {row}," + ",".join(map(str, VALUES["a"][row::12])) + "\n" for row in range(12))
    assert "give --across-rows" in read(content, "--sep", ",")[1]


def test_columns_of_different_levels_get_no_hint(read):
    assert not re.search("--across-rows|--pattern", read(text("{a},{b},{t}"))[1])


@pytest.mark.parametrize("kind", ["<i2", ">i2", "<i4", "<f4", "<f8"])
@pytest.mark.parametrize("level", [0, -462, 19_500])
def test_raw_samples_are_called_binary(call, path, kind, level):
    status, _, err = call("estimate", path((VALUES["a"] + level).astype(kind).tobytes()))
    assert (status, "binary data" in err, "--encoding" in err) == (1, True, False)


def test_with_a_separator_it_is_a_table(read):
    rows, _ = read(text("{c},Room 101,{t}") + text("{c},Room 102,{t}"), "--sep", ",", "--by", 2)
    assert [(row["2"], row["location"]) for row in rows] == [
        (room, pytest.approx(np.mean(VALUES["t"]), abs=0.01)) for room in ("Room 101", "Room 102")
    ]
