"""A dash, a bracket or a letter against a number is read rightly or refused. All readings are simulated."""

import re
import shlex

import pytest

import skdither as sd
from tests.seeds import generator, typical

NEAR_ZERO = typical(generator(0), 0, 0.3, 40).round(1) + 0.0
SIZES = typical(generator(1), 3.01, 0.01, 40).round(2)


def text(line, header=""):
    """``z`` is of either sign, and ``m`` is positive."""
    rows = []
    for i, (z, m) in enumerate(zip(NEAR_ZERO, SIZES, strict=True)):
        ways = {"apart": f"- {-z}", "brackets": f"({-z})", "after": f"{-z}-"}
        signed = ways if z < 0 else dict.fromkeys(ways, z)
        rows.append(line.format(z=z, m=m, i=i, c=f"10:00:{i:02d}", level="INFO" if i % 15 else "WARNING", **signed))
    return header + "\n".join(rows) + "\n"


def assert_reads(rows, *columns):
    expected = [(40, pytest.approx(sd.estimate(column).location, abs=1e-9)) for column in columns]
    assert [(row["n_readings"], row["location"]) for row in rows] == expected


SETTLED = {
    "T{z}C": [NEAR_ZERO],
    "x{z:=+9}": [NEAR_ZERO],
    "T{z:+}C": [NEAR_ZERO],
    "X{m} Y{z}": [SIZES, NEAR_ZERO],
    "{m:+07.2f}{z:+07.2f}": [SIZES, NEAR_ZERO],
    "{m:12.5E}{z:12.5E}": [SIZES, NEAR_ZERO],
    "07B{z:+09.3f}": [NEAR_ZERO],
    "{c} - {z} g": [NEAR_ZERO],
    "{c} – {z}": [NEAR_ZERO],
    "{c} {apart} g": [NEAR_ZERO],
    "{c} {level} - {m}": [SIZES],
    "{c} - rig - {m} V": [SIZES],
    "{c} -     {m} g": [-SIZES],
    "w: - {m}": [-SIZES],
    "{i};- {m}": [-SIZES],
    "DHT-22: T={m}": [SIZES],
    "PM2.5 {m}": [SIZES],
    "{m}D+01": [10 * SIZES],
    "v={m}d-2": [SIZES / 100],
    "U={m} E-03 V": [SIZES / 1000],
    "{m}×10^-3": [SIZES / 1000],
}


@pytest.mark.parametrize("line", SETTLED)
def test_what_the_file_settles(read, line):
    assert_reads(read(text(line))[0], *SETTLED[line])


@pytest.mark.parametrize("header", ["# time mass\n", "Started 2026-03-04 today\n"])
def test_a_remark_with_a_word_for_the_sign_is_no_header(read, header):
    assert_reads(read(text("{c} -     {m}", header))[0], -SIZES)


def test_a_line_with_no_dash_does_not_make_signs_of_the_others(call, path, read):
    assert_reads(read(text("{c} - {m}", "09:59:59 2 sensors found\n"))[0], SIZES)
    assert "may be a minus sign" in call("estimate", path(text("{c} - {m}", "09:59:59 2\n")))[2]


@pytest.mark.parametrize(
    "line", ["T-{m}C", "{c} - {m} kg", "- {m}", "{c}-{m}", "{i}-{m}", "[{c}] it's-{m}", "{c} --{m}"]
)
def test_a_dash_in_doubt_gets_a_pattern_for_each_meaning(call, path, read, line):
    status, _, err = call("estimate", path(text(line)))
    as_sign, as_text = map(shlex.split, re.findall(r"--pattern '.*?'", err))
    assert status == 1
    assert_reads(read(text(line), *as_sign)[0], -SIZES)
    assert_reads(read(text(line), *as_text)[0], SIZES)


@pytest.mark.parametrize("options", [[], ["--skip-unreadable"]])
@pytest.mark.parametrize(
    "content",
    [
        *map(text, ["{brackets}", "v={brackets}", "{c} ({m}) kg", "{i} {brackets}", "W {after} kg"]),
        text("{i},({m})", "n,v\n"),
        text("{m};{m}-", "a;b\n"),
        text("{m} V", "(0.01) V\n"),
        text("{m} V", "v\n0.01- V\n"),
        text("{brackets} V,{m}", "v,w\n"),
    ],
    ids=range(10),
)
def test_an_accountants_minus_is_refused_by_its_cell(call, path, content, options):
    status, _, err = call("estimate", path(content), *options)
    assert (status, bool(re.search(r"Line \d+ has '.*' in column .* may be negative", err))) == (1, True), err


def test_a_number_in_brackets_before_a_word_is_a_label(call, path):
    content = "step,v\n" + "".join(f"({i % 2}) start,{m}\n" for i, m in enumerate(SIZES))
    status, _, err = call("estimate", path(content))
    assert (status, "Left out column 'step'" in err) == (0, True), err


@pytest.mark.parametrize("line", ["{}k{}", "R={}k{} ok", "ADC: {}A{}"])
def test_a_letter_between_digits_is_refused(call, path, line):
    content = "".join(line.format(4 + i % 2, round(100 * m)) + "\n" for i, m in enumerate(SIZES))
    status, _, err = call("estimate", path(content))
    assert (status, "--pattern" in err) == (1, True)


@pytest.mark.parametrize("header", ["", "a b\n"])
@pytest.mark.parametrize("cell", ["??", "3.0.1", "2x1", "<3"])
def test_a_table_never_falls_back_to_a_log(call, path, header, cell):
    content = text("{z} {m}", header).replace(f"{SIZES[9]}\n", f"{cell}\n", 1)
    status, _, err = call("estimate", path(content))
    assert (status, f"has {cell!r} in column" in err) == (1, True), err
