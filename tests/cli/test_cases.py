"""The simulated files in ``cases``.

A file must be read, unless its entry has a ``refusal``; then it must be refused with those words. Where a refusal or a
``hint`` names an option, the file must be read rightly with that option, whose value is in ``cure`` if the user has
to supply it. An entry that reads another's file names it under ``file``.
"""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import assert_curves

CASES = Path(__file__).parent / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
ADVICE = re.compile(r"--(by|counts|header|period) \d+|--across-rows|--decimal \.|--pattern '.*?'|(?<=give )--time none")


@pytest.mark.parametrize("name", EXPECTED)
def test_cases(call, name):
    wanted = EXPECTED[name]
    name = wanted.get("file", name)
    file = CASES / name if (CASES / name).exists() else CASES.parents[1] / "cases" / name
    command = wanted.get("command", "estimate")
    words = command, file, "--format", "csv" if command == "smooth" else "json", *wanted.get("options", [])
    status, out, err = call(*words)
    assert all(wanted.get(key, "") in err for key in ("note", "hint", "refusal")), err
    assert "no_note" not in wanted or wanted["no_note"] not in err
    assert status == (1 if "refusal" in wanted else 0), err
    if wanted.get("needs_editing"):
        return
    if status or "hint" in wanted:
        status, out, err = call(*words, *(wanted.get("cure") or shlex.split(ADVICE.search(err)[0])))
        assert status == 0, err
    if command == "smooth":
        assert_curves(out, wanted["seconds"], wanted["n_quantities"])
        return
    rows = json.loads(out)
    assert len(rows) == len(wanted["location"]), err
    for row, location in zip(rows, wanted["location"], strict=True):
        scale = 1000 ** np.rint(np.log10(row["location"] / location) / 3) if wanted.get("any_prefix") else 1
        if "period" in wanted:
            row["location"] -= wanted["period"]
        assert row["location"] == pytest.approx(scale * location, abs=wanted.get("within", row["standard_error"]))
        assert all(row[key] == wanted[key] for key in wanted.keys() & {"n_readings", "n_outliers"})
        assert row["high"] - row["low"] <= 2 * wanted.get("half_width", np.inf)
    assert "flag" not in wanted or wanted["flag"] in rows[0]["flags"]
