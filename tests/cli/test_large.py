"""Files of over a megabyte, which are judged by a sample of their lines. All readings are simulated."""

import json

import numpy as np
import pytest

import skdither as sd
from tests.cli.conftest import assert_curves
from tests.cli.test_command_line import COLUMN, VOLTS, each_row

MANY = 100
ALL = np.tile(VOLTS, MANY)
HALF = np.tile(VOLTS, MANY // 2)
# A long note on each row makes a large file of few readings, which are quick to fit.
NOTE = "n" * 250


def rows(form, times=MANY):
    return each_row(form.replace("NOTE", NOTE)) * times


def around(middle):
    return "k,v,note\n" + middle.join([rows("a,{v},NOTE", MANY // 2)] * 2)


# For each: the text, and either each quantity's readings or the refusal.
LARGE = {
    "labels that are equal as numbers": (
        "k,v,note\n" + rows("1.1,{v},NOTE\n1.10,1{v},\n01,{v},"),
        [ALL, 100 + ALL, ALL],
    ),
    "labels that pandas takes as missing": ("k,v,note\n" + rows("NA,{v},NOTE\nNone,1{v},"), [ALL, 100 + ALL]),
    "a sum": (COLUMN * 4500 + f"{4500 * VOLTS.sum():.2f}\n", [np.tile(VOLTS, 4500)]),
    "a mean": ("sample,v,note\n" + rows("{i},{v},NOTE") + f",{VOLTS.mean():.6f},\n", [ALL]),
    "a maximum": (around("a,11.3,\n") + "Max,11.3,\n", [np.r_[HALF, 11.3, HALF]]),
    "titles and a footer": ("Bench\n\n# by me\nsample,v,note\n" + rows("{i},{v},NOTE") + "\nMean,11.23\n", [ALL]),
    "a row of units": ("sample,v,note\n[-],[V],\n" + rows("{i},{v},NOTE"), [ALL]),
    "decimal commas": ("n;note;v\n" + rows("{i};NOTE;{c}") + "40;;11,", [ALL]),
    "spaces": (rows("{i}" + " " * 250 + "{v}"), [ALL]),
    "times between spaces": (rows("2026-01-05 10:00:{i:02d}" + " " * 250 + "{v}"), [ALL]),
    "whole numbers": ("note,code\n" + "".join(f"{NOTE},{round(100 * v)}\n" for v in ALL), [100 * ALL]),
    "a long title": ("Bench notes\n" * 3000 + "v,note\n" + rows("{v},NOTE"), [ALL]),
    "gaps and no header": (rows("10:00:{i:02d},{v},1{v},NOTE\n10:00:{i:02d},,1{v},"), [ALL, np.repeat(100 + ALL, 2)]),
    "a note over lines": (around('a,11.2,"moved\nto 1, 2"\n'), [np.r_[HALF, 11.2, HALF]]),
    "a reading in brackets": (around("a,(11.2),\n"), "Line 2002 has '(11.2)' in column 'v'"),
    "a log": (rows("NOTE: T={v} C"), [ALL]),
    **{
        repr(middle): (around(middle), [ALL])
        for middle in ("a,,\n", "a,NaN,\n", "\n", ",,\n", "Restart\n", "k,v,note\n", " # 1,2\n")
    },
    "an outlier": (around("a,85,\n"), [np.r_[HALF, 85, HALF]]),
    "a rare label": (around("b,11.2,\n" * 9), [np.r_[HALF, [11.2] * 9, HALF]]),
    "a failed reading": (around("a,OVLD,\n"), "Line 2002 has 'OVLD' in column 'v'"),
    "a cell too many": (around("a,1,2,3\n"), "Line 2002 has 4 cells where 3 are expected"),
}


@pytest.mark.parametrize("name", LARGE)
def test_size_does_not_change_the_answer(call, path, name):
    text, wanted = LARGE[name]
    assert len(text) > 1e6
    options = ["--by", "k"] if name.startswith("labels") else []
    status, out, err = call("estimate", path(text), "--format", "json", *options)
    if isinstance(wanted, str):
        assert (status, wanted in err) == (1, True), err
        return
    assert status == 0, err
    found = json.loads(out)
    assert [row["n_readings"] for row in found] == list(map(len, wanted))
    assert [row["location"] for row in found] == pytest.approx([sd.estimate(each).location for each in wanted])


@pytest.mark.parametrize("time", ["2026-01-05 10:{:02d}:{:02d}", "10:{:02d}:{:02d}", "05.01.2026 10:{:02d}:{:02d}"])
def test_the_times_of_a_large_table(call, path, time):
    lines = (f"{time.format(*divmod(7 * row, 60))},{20 + row // 50},{10 * NOTE}\n" for row in range(420))
    assert_curves(call("smooth", path("time,v,note\n" + "".join(lines)))[1], 7)
