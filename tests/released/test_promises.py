"""What version 0.1.0 stored still opens, and what it offered is still there. ``record.py`` made the two files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skdither as sd
from skdither._cli import arguments
from skdither._cli.main import main
from tests.released import record

FOLDER = Path(__file__).parent
FACTS = json.loads((FOLDER / "version_1.json").read_text())
# The defaults that were changed on purpose, because the old ones gave wrong results on real logs.
NEW_DEFAULTS = {"outliers": "'auto'"}


@pytest.fixture
def stored():
    return pickle.loads((FOLDER / "version_1.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:.*is made for dithered")
@pytest.mark.parametrize("name", FACTS["locations"])
def test_an_estimator_opens_prints_scores_clones_and_refits(stored, name):
    estimator, X = stored[name], pd.DataFrame(stored["record"].readings, columns=["a", "b"])
    assert repr(estimator).startswith(name)
    assert estimator.location_.tolist() == FACTS["locations"][name]
    assert estimator.score(X) == pytest.approx(FACTS["scores"][name], rel=1e-9)
    for each in (
        clone(estimator),
        pickle.loads(pickle.dumps(estimator)),
        estimator,
        *getattr(estimator, "estimators_", {}).values(),
    ):
        assert_allclose(each.fit(X).location_, FACTS["locations"][name], rtol=1e-9)


def test_the_posterior_mean_keeps_its_model(stored):
    old = stored["PosteriorMeanEstimator"]
    assert (old.outliers, old.correlation, old.rounding, old.n_outliers_.tolist()) == (0, "none", "nearest", [0, 0])
    assert [dict(flags) for flags in old.flags_] == [{}, {}]


def test_the_quantizer_goes_on_with_its_sequence(stored):
    assert stored["quantizer"].draw_dither(2).tolist() == FACTS["next_dither"]
    assert clone(stored["quantizer"]).get_params() == stored["quantizer"].get_params()
    assert np.abs(stored["quantizer"].transform([[1.2, 3.4]]) - [1.2, 3.4]).max() <= 0.5


def test_results_and_advice_print_and_tabulate(stored):
    for name in ("one", "advice"):
        assert repr(stored[name]) == FACTS["printed"][name]
    many = pickle.loads(pickle.dumps(stored["many"]))
    assert set(FACTS["printed"]["many"].split()) <= set(repr(many).split())
    assert list(many.to_frame()) == [*FACTS["columns"], "n_outliers", "n_effective"]
    assert many.n_outliers.to_dict() == {"a": 0, "b": 0, "c": 0}
    assert (stored["one"].n_outliers, stored["one"].n_effective) == (0, 1000)


def test_the_closed_loop_resumes(stored):
    loop, before = stored["loop"], FACTS["loop"]
    assert loop.ask().tolist() == before["pending"]
    for name in ("location", "low", "high", "n_readings", "sigma"):
        assert_allclose(getattr(loop.result(), name), before[name], atol=0.05 * min(before["standard_error"]))
    for row in np.random.default_rng(1).normal([20.3, 7.6], 0.05, (300, 2)):
        loop.tell(np.round(row + loop.ask()))
    result = loop.result()
    assert (result.standard_error < 0.5 * np.array(before["standard_error"])).all()
    assert (np.abs(result.location - [20.3, 7.6]) < 3 * result.standard_error).all()


def test_signatures():
    now = {name: record.signature(each) for name, each in record.public_callables()}
    for name, released in FACTS["signatures"].items():
        current = {parameter: (kind, default) for parameter, kind, default in now[name]}
        for parameter, kind, default in released:
            assert current[parameter][0] == kind, name
            assert default is None or current[parameter][1] == NEW_DEFAULTS.get(parameter, default), name
        positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
        assert [each[0] for each in now[name][: len(positional)]] == [each[0] for each in positional], name
        assert all(each[2] is not None for each in now[name] if each[0] not in [old[0] for old in released]), name


def test_options_and_output_columns(capsys, tmp_path):
    for command, options in FACTS["options"].items():
        assert set(options) <= set(record.options_of(getattr(arguments, f"_{command}")))
    (log := tmp_path / "log.csv").write_text("v\n1\n2\n2\n1\n3\n")
    assert main(["estimate", str(log), "--format", "csv"]) == 0
    assert capsys.readouterr().out.startswith(",".join(["quantity", *FACTS["columns"]]))
    assert main(["estimate", str(log), "--format", "json"]) == 0
    assert list(json.loads(capsys.readouterr().out)[0])[:10] == ["quantity", *FACTS["columns"]]


def test_an_estimate_can_be_built_without_the_new_fields(stored):
    fields = {name: getattr(stored["one"], name) for name in [*FACTS["columns"], "confidence"]}
    assert sd.Estimate(**fields).n_effective == 1000
