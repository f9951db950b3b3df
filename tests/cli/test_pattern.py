"""``--pattern``. All readings are simulated."""

import gzip
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skdither as sd
from tests.cli.conftest import assert_curves
from tests.cli.test_cases import CASES
from tests.cli.test_cases import EXPECTED as CASE_RESULTS
from tests.cli.test_command_line import EXPECTED, VOLTS, each_row
from tests.cli.test_workbooks import workbook
from tests.seeds import generator


@pytest.mark.parametrize(
    ("content", "pattern", "name"),
    [
        (each_row("U {v} ok"), r"-?[\d.]+", "1"),
        (each_row("U {v} ok"), r"[\d.]*", "1"),
        (each_row("{i}: U={v}"), r"U=(\S+)", "1"),
        (each_row("{i}: U={v}"), r"^(?:\d+): U=(?P<volts>.*)$", "volts"),
        (each_row("{i}: U={v}").replace("\n", "\r\n"), r"=(.*)$", "1"),
        (each_row("<v>{v}</v>").replace("\n", ""), r"<v>(.*?)</v>", "1"),
        (each_row("U\n  {c} V"), r"U\s+(.+)", "1"),
        (each_row("\x1b[32m{v}\x1b[0m"), r"[\d.]+", "1"),
        (each_row('{{"u": {v}}}'), r'"u": ([\d.]+)', "1"),
        (each_row("U={v:.2f}") + "U=11.", r"U=([\d.]+)", "1"),
        (gzip.compress(each_row("U={v}").encode("utf-16")), r"U=(.*)", "1"),
        (workbook(), r"\t(\d.*)", "1"),
    ],
    ids=range(12),
)
def test_each_match_is_a_reading(read, content, pattern, name):
    (row,), err = read(content, "--pattern", pattern)
    assert (row["quantity"], row["n_readings"], row["location"]) == (name, 40, pytest.approx(EXPECTED.location))
    assert re.search("Found 4[01] matches", err)


def test_groups_work_as_columns(read):
    dither = generator(0).uniform(-0.5, 0.5, 80).round(3)
    codes, labels = np.round(7.3 + dither).astype(int), ["x", "y"] * 40
    text = "".join(map("[{}] dac {} gives {}\n".format, labels, dither, codes))
    rows, _ = read(
        text, "--pattern", r"(?P<id>\w)\] dac (\S+) gives (\d+)", "--by", "id", "--dither", "2", "--column", "3"
    )
    expected = sd.estimate(codes, dither=dither, by=labels)
    assert {row["id"]: row["location"] for row in rows} == pytest.approx(expected.location.to_dict())


def test_alternatives_are_quantities_of_their_own(read):
    rows, err = read(each_row("a={v}\nb=1{v}"), "--pattern", r"a=(?P<a>.*)|b=(?P<b>.*)")
    assert [row["location"] for row in rows] == pytest.approx([EXPECTED.location, 100 + EXPECTED.location])
    assert "empty" not in err


def test_smooth_and_edges_take_a_pattern(call, path):
    text = each_row("<v>{v}</v>\n<at>2026-03-04T10:{i:02d}:00Z</at>")
    _, out, _ = call("smooth", path(text), "--pattern", r"<v>(.*)</v>\s*<at>(?P<at>.*)</at>", "--time", "at")
    assert_curves(out, 60)
    ramp = np.arange(16).repeat(200)
    _, out, _ = call("edges", path("".join(f"code={code};" for code in ramp)), "--pattern", r"=(\d+)")
    assert [float(line.split(",")[1]) for line in out.splitlines()[1:]] == pytest.approx(sd.code_edges(ramp)[:-1])


def test_an_outlier_is_named_by_the_line_of_its_number(read):
    assert "85 on line 82" in read(each_row("U\n{v}") + "U\n85.00\n", "--pattern", r"U\n(.*)")[1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (each_row("U={v}"), [r"V=(.*)"], f"no match in the file. Check it against a line such as 'U={VOLTS[0]}'"),
        (each_row("U={v}"), [r"U=(.*"], "no regular expression: missing )"),
        (each_row("U={v}"), [r"U=(?<u>.*)"], "(?P<volts>...)"),
        (each_row("U={v}"), [r"U=.*"], f"'U={VOLTS[0]}' on line 1, which is no number"),
        (each_row("U={v}") + "U=ERR\n", [r"U=(.*)"], "Line 41 has 'ERR'"),
        (each_row("U={v}"), [r"U=(.*)", "--sep", ","], "cannot go with --sep"),
        (VOLTS, [r"\d"], "--pattern is for text"),
        (pd.DataFrame({"v": VOLTS}).to_parquet(), [r"\d"], "--pattern is for text"),
    ],
    ids=range(8),
)
def test_errors(call, path, content, options, message):
    status, out, err = call("estimate", path(content), "--pattern", *options)
    is_wrong_for_any_file = message.startswith(("no regular", "(?P", "cannot go"))
    assert (status, out, err.count("\n")) == (2 if is_wrong_for_any_file else 1, "", 1)
    assert message in err


@pytest.mark.parametrize(
    "text",
    [
        "no numbers\nat all\n",
        "<log>\n" + each_row("<r n='{i}'><v>{v}</v></r>") + "</log>\n",
        each_row("$WIMTW,{v},C*{i:02X}"),
        each_row("{i:08x}  {i:02x} 02 ff 7f"),
        "static const float d[N] PROGMEM =\n{\n" + each_row("{v}, {v},") + "};\n",
        json.dumps([{"v": f"U is {each}"} for each in VOLTS]),
        "<<" + ">><<".join(map(str, VOLTS)),
    ],
    ids=range(7),
)
def test_an_unknown_format_points_to_it(call, path, text):
    status, _, err = call("estimate", path(text))
    assert (status, "--pattern" in err) == (1, True), err


def test_the_manuals_patterns(call):
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    commands = re.findall(r"(?m)^skdither (\w+) \S+\.(\w+) (--pattern .*)$", manual)
    files = {"txt": "w1_slave.txt", "nmea": "nmea_gga.nmea", "gpx": "gpx_track.gpx", "h": "c_array.h"}
    assert {ending for _, ending, _ in commands} == set(files)
    for command, ending, options in commands:
        _, out, _ = call(command, CASES / files[ending], *shlex.split(options), "--format", "json")
        wanted, rows = CASE_RESULTS[files[ending]], json.loads(out)
        found = rows[0]["location"] if command == "estimate" else np.mean([row["value"] for row in rows])
        assert found == pytest.approx(wanted["location"][0], abs=wanted["within"])


def test_the_manuals_gpx_pattern_stays_within_a_point(call, path):
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    options = shlex.split(re.search(r"track.gpx (.*)", manual)[1])
    points = each_row("<trkpt><ele>{v}</ele><time>2026-03-04T10:{i:02d}:00Z</time></trkpt>").replace("\n", "")
    text = points.replace("<trkpt>", "<trkpt><ele>99</ele></trkpt><trkpt>", 3)
    _, out, _ = call("smooth", path(text), *options, "--format", "json")
    assert [row["reading"] for row in json.loads(out)] == VOLTS.tolist()
