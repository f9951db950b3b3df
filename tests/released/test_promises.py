"""What each release stored still opens, and what it offered is still there. ``record.py`` makes the files."""

import dataclasses
import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skdither as sd
from tests import oracle
from tests.released import record
from tests.seeds import generator

FOLDER = Path(__file__).parent
FACTS = {version: json.loads((FOLDER / f"version_{version}.json").read_text()) for version in (1, 2, 3, 4)}
# The defaults that were changed on purpose, because they gave wrong results on real logs.
NEW_DEFAULTS = {"outliers": "'auto'"}
NEW_OF_ESTIMATORS = NEW_DEFAULTS | {"delta": "None"}

# Only the package builds these, so the order of their fields is promised, and not their signatures.
RESULTS = {"skdither.Estimate": sd.Estimate, "skdither.Curve": sd.Curve, "skdither.Advice": sd.Advice}

every_version = pytest.mark.parametrize("version", FACTS)
since_version_2 = pytest.mark.parametrize("version", list(FACTS)[1:])


def load(version):
    return pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:.*is made for dithered")
@pytest.mark.parametrize(("version", "name"), [(each, name) for each in FACTS for name in FACTS[each]["locations"]])
def test_an_estimator_opens_prints_scores_clones_and_refits(version, name):
    stored, facts = load(version), FACTS[version]
    estimator, X = stored[name], pd.DataFrame(stored["record"].readings, columns=["a", "b"])
    assert repr(estimator).startswith(name)
    assert estimator.location_.tolist() == facts["locations"][name]
    assert estimator.to_frame()["location"].to_dict() == dict(zip(X, estimator.location_, strict=True))
    assert estimator.score(X) == pytest.approx(clone(estimator).fit(X).score(X), rel=1e-3)
    expected = facts["locations"][name]
    if name == "PosteriorMeanEstimator":
        # The stored integral is good to its sixth decimal, so a new one is held to a dense grid instead.
        grids = np.add.outer(expected, np.linspace(-0.3, 0.3, 2001))
        expected = [oracle.posterior(X[y].to_numpy(), grid, [0.05])[0] for y, grid in zip(X, grids, strict=True)]
        assert_allclose(expected, facts["locations"][name], atol=1e-6, rtol=0)
    for each in (
        clone(estimator),
        pickle.loads(pickle.dumps(estimator)),
        estimator,
        *getattr(estimator, "estimators_", {}).values(),
    ):
        assert_allclose(each.fit(X).location_, expected, rtol=1e-9)


@every_version
def test_a_stored_estimator_has_the_step_that_it_was_given(version):
    fitted = [each for each in load(version).values() if hasattr(each, "location_")]
    assert fitted
    for each in fitted:
        if getattr(each, "edges", None) is not None:
            assert each.delta is None
            assert_allclose(each.delta_, np.median(np.diff(each.edges)), rtol=0.2)
        elif isinstance(each.delta, int | float):
            assert each.delta_.tolist() == [each.delta] * each.n_features_in_
        assert each.to_frame()["delta"].gt(0).all()


@every_version
def test_a_stored_sigma_has_no_interval(version):
    stored = load(version)
    results = [each for each in stored.values() if isinstance(each, sd.Estimate)]
    assert results
    for each in [*results, stored["PosteriorMeanEstimator"]]:
        assert each.to_frame()[["sigma_low", "sigma_high"]].isna().all(axis=None)


def test_the_posterior_mean_keeps_its_model_and_flags():
    old = load(1)["PosteriorMeanEstimator"]
    assert (old.outliers, old.correlation, old.rounding, old.n_outliers_.tolist()) == (0, "none", "nearest", [0, 0])
    assert [dict(flags) for flags in old.flags_] == [{}, {}]
    assert old.noise == load(2)["PosteriorMeanEstimator"].noise == "gaussian"
    assert (load(3)["wrapping"].noise, load(3)["wrapping"].period) == ("uniform", 22)
    for version in (2, 3, 4):
        assert [dict(flags) for flags in load(version)["flagged"].flags_] == FACTS[version]["flagged"]


@pytest.mark.parametrize("version", [3, 4])
def test_a_regressor_on_dates_and_a_curves_rate(version):
    stored, facts = load(version), FACTS[version]
    dates = stored["ramp"].index[::20].to_frame(name="date")
    assert_allclose(stored["dated_regressor"].predict(dates), facts["dated_predictions"], rtol=1e-12)
    assert stored["curve"].rate.tolist() == facts["rate"]
    assert list(stored["curve"].to_frame())[: len(facts["curve_columns"])] == facts["curve_columns"]


def test_units_zones_groups_a_gain_and_the_scorer():
    stored, (value, _) = load(4), FACTS[4]["predictions"]
    assert_allclose(stored["hourly_regressor"].predict([[0], [1200], [2400]] * u.min), value)
    in_utc = stored["ramp"].index[::20].tz_localize("Asia/Tokyo").tz_convert("UTC").to_frame(name="t")
    assert_allclose(stored["zoned_regressor"].predict(in_utc), value, atol=1e-4)

    ticks = stored["record"].readings
    assert stored["own_unit"].score(8 * ticks * u.ns) == pytest.approx(stored["own_unit"].score(ticks))
    drawn = sd.plot.curve(stored["ramp"], stored["grouped_curve"], quantity=1).lines
    assert {len(line.get_xdata()) for line in drawn} == {30}
    assert_allclose(stored["learnt_gain"].dither_gain_, stored["gain"].dither_gain)
    assert stored["scorer"] is sd.recovery_score


def test_a_table_of_edges_is_still_read(tmp_path):
    table = tmp_path / "edges.csv"
    table.write_text(FACTS[4]["edges"])
    log = "".join(f"{code}\n" for code in record.UNEVEN_CODES)
    (row,) = json.loads(record.output_of(["estimate", "LOG", "--edges", str(table), "--format", "json"], log))
    assert row["location"] == pytest.approx(FACTS[4]["location_on_edges"], abs=0.05 * row["standard_error"])


@since_version_2
def test_the_regressor_predicts_clones_and_refits(version):
    stored, hours, (value, error) = load(version), np.arange(60.0)[:, None], FACTS[version]["predictions"]
    regressor = stored["regressor"]
    assert repr(regressor) == "QuantizedRegressor(delta=1.0)"
    assert_allclose(regressor.predict(hours[::20], return_std=True), [value, error], rtol=1e-12)
    for each in (clone(regressor), regressor):
        assert_allclose(each.fit(hours, stored["ramp"]).predict(hours[::20]), value, atol=0.05 * min(error))


@every_version
def test_the_quantizer_goes_on_with_its_sequence(version):
    quantizer = load(version)["quantizer"]
    assert quantizer.draw_dither(2).tolist() == FACTS[version]["next_dither"]
    assert clone(quantizer).get_params() == quantizer.get_params()
    assert np.abs(quantizer.transform([[1.2, 3.4]]) - [1.2, 3.4]).max() <= 0.5


@pytest.mark.parametrize(("version", "name"), [(each, name) for each in FACTS for name in FACTS[each]["printed"]])
def test_results_curves_and_advice_print_as_they_did(version, name):
    stored, before = load(version)[name], FACTS[version]["printed"][name]
    for each in (stored, pickle.loads(pickle.dumps(stored))):
        if (version, name) == (1, "many"):  # Its table has gained two columns.
            assert set(before.split()) <= set(repr(each).split())
        else:
            assert repr(each) == before


def test_results_and_curves_tabulate():
    first, second = load(1), load(2)
    for many in (first["many"], second["many"]):
        assert list(many.to_frame())[:11] == [*FACTS[1]["columns"], "n_outliers", "n_effective"] == FACTS[2]["columns"]
        assert many.n_outliers.to_dict() == {"a": 0, "b": 0, "c": 0}
    assert (first["one"].n_outliers, first["one"].n_effective) == (0, 1000)
    assert list(second["curve"].to_frame())[:4] == FACTS[2]["curve_columns"]
    assert second["curves"].to_frame()["a", "value"].index.equals(second["ramp"].index)
    assert second["curves"].rate.isna().all(axis=None)
    assert second["curves"].rate.shape == second["curves"].value.shape
    assert isinstance(second["warning"], sd.ReadingsWarning)


@since_version_2
def test_a_stored_result_still_knows_its_outliers(version):
    stored = load(version)
    ax = sd.plot.fit(stored["record"].readings[:, 0] + 30 * np.eye(60)[0], stored["spiked"], quantity="a")
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "x"] == [[1]]


@pytest.mark.parametrize(
    ("version", "name"), [(each, name) for each in FACTS for name in FACTS[each] if name.startswith("loop")]
)
def test_the_closed_loop_resumes(version, name):
    loop, before = load(version)[name], FACTS[version][name]
    assert loop.ask().tolist() == before["pending"]
    for field in ("location", "low", "high", "n_readings", "sigma"):
        assert_allclose(getattr(loop.result(), field), before[field], atol=0.05 * min(before["standard_error"]))
    assert loop.result().to_frame()["flags"].tolist() == before["flags"]
    for row in generator(0).normal([20.3, 7.6], 0.05, (140, 2)):
        loop.tell(np.round(row + loop.ask()))
    result = loop.result()
    assert result.n_readings.tolist() == [200, 200]
    # The error to expect is 0.0047 steps, and would be 0.012 with dither that was not steered.
    assert_allclose(result.location, [20.3, 7.6], atol=0.025)
    assert result.standard_error.min() < 0.008


@every_version
def test_signatures(version):
    now = {name: record.signature(each) for name, each in record.public_callables()}
    for name, released in FACTS[version]["signatures"].items():
        if name in RESULTS:
            fields = [each.name for each in dataclasses.fields(RESULTS[name]) if each.name[0] != "_"]
            promised = [parameter for parameter, _, _ in released if parameter[0] != "_"]
            assert fields[: len(promised)] == promised
            continue
        current = {parameter: (kind, default) for parameter, kind, default in now[name]}
        changed = NEW_OF_ESTIMATORS if name.endswith(("Estimator", "Regressor")) else NEW_DEFAULTS
        for parameter, kind, default in released:
            assert current[parameter][0] == kind, name
            assert default is None or current[parameter][1] == changed.get(parameter, default), name
        positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
        assert [each[0] for each in now[name][: len(positional)]] == [each[0] for each in positional], name
        assert all(each[2] is not None for each in now[name] if each[0] not in [old[0] for old in released]), name


@every_version
def test_options(version):
    for command, options in FACTS[version]["options"].items():
        assert set(options) <= set(record.options_of(command))


@pytest.mark.parametrize("output", FACTS[4]["output_columns"])
def test_output_columns(output):
    now = record.output_columns(*output.split())
    for version in (2, 3, 4):
        released = FACTS[version]["output_columns"][output]
        assert now[: len(released)] == released


@every_version
def test_what_was_stored_has_a_dither_gain_of_one(version):
    stored = load(version)
    estimator = stored["PosteriorMeanEstimator"]
    assert (estimator.dither_gain, estimator.dither_gain_.tolist(), stored["one"].dither_gain) == (1, [1, 1], 1)
    assert stored["many"].dither_gain.to_dict() == {"a": 1, "b": 1, "c": 1}


@pytest.mark.parametrize(
    ("name", "now", "then"),
    [
        ("grouped_curve", "._stored\nGroups", "._readings.quantities\nGroups"),
        ("own_unit", "._stored\n_AstropyName", "._readings.units\n_AstropyName"),
        ("warning", "\nReadingsWarning", "._estimators.checks\nReadingsWarning"),
    ],
    ids=["groups in version 3", "a unit in version 3", "the warning in version 1"],
)
def test_classes_that_the_older_records_left_out(name, now, then):
    # The first protocol is text, so a module's name can be put back as that version wrote it.
    stored = pickle.dumps(load(4)[name], protocol=0)
    old = stored.replace(f"skdither{now}".encode(), f"skdither{then}".encode())
    assert old != stored
    assert repr(pickle.loads(old)) == repr(pickle.loads(stored))


def test_every_class_is_found_where_a_released_version_kept_it():
    """A module of today's that had one of those names would hide the one that is made up."""
    for module, names in sd._stored._OLD_MODULES.items():
        for name in names:
            assert pickle.loads(f"cskdither.{module}\n{name}\n.".encode()).__name__ == name


PRINT_EACH = "import pickle, sys; print(*map(pickle.loads, pickle.load(sys.stdin.buffer)))"


def assert_opened_alike_in_a_fresh_process(pickles):
    """The first thing that it hears of the package is the first pickle's module."""
    output = subprocess.check_output([sys.executable, "-X", "utf8", "-c", PRINT_EACH], input=pickle.dumps(pickles))
    expected = " ".join(str(pickle.loads(each)) for each in pickles)
    assert re.sub(r"0x\w+", "", output.decode()).split() == re.sub(r"0x\w+", "", expected).split()


def test_every_version_opens_in_a_process_that_has_not_imported_the_package():
    flags = pickle.dumps(load(4)["populations"].flags, protocol=0)
    in_a_module_that_has_gone = flags.replace(b"skdither._stored\n", b"skdither._posterior.flags\n")
    released = [(FOLDER / f"version_{version}.pickle").read_bytes() for version in FACTS]
    assert_opened_alike_in_a_fresh_process([in_a_module_that_has_gone, *released])


def test_so_does_what_is_stored_today():
    stored = load(4)
    assert_opened_alike_in_a_fresh_process([pickle.dumps(stored["populations"].flags), pickle.dumps(stored["curves"])])


def test_what_is_stored_today_names_no_module_that_may_move():
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    X = pd.DataFrame(load(4)["record"].readings, columns=["a", "b"])
    public = [getattr(sd, name) for name in sd.__all__ if isinstance(getattr(sd, name), type)]
    fitted = [make().fit(X) for make in public if make.__name__.endswith("Estimator")]
    fresh = [sd.estimate(X, by=np.arange(60) % 2), sd.smooth(X, delta=1), record.run_loop(X.to_numpy()[:3])]
    Spy(io.BytesIO(pickle.dumps([load(4), public, fitted, fresh]))).load()
    assert {module for module in modules if module.startswith("skdither")} == {"skdither", "skdither._stored"}


class MeanEstimator(sd.MeanEstimator):
    """A user's, by the same name."""


def test_a_users_subclass_is_stored_as_itself():
    fitted = pickle.loads(pickle.dumps(MeanEstimator(delta=2).fit([[2.0], [4.0]])))
    assert (type(fitted), fitted.delta, fitted.location_.tolist()) == (MeanEstimator, 2, [3])
