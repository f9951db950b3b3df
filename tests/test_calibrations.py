"""A thin slice of each calibration, and the bounds that they rest on. ``benchmarks/calibrate.py`` runs them whole."""

import numpy as np
import pytest

import calibrate
import referee
import skdither as sd
from calibrations import CALIBRATIONS
from experiments import measures
from experiments.measures import Claim, Exact, Mean, Median, Ratio, Share, at_least, at_most
from tests.seeds import generator, shifted

SLICED = {name: row for name, row in CALIBRATIONS.items() if row.thin}


def test_every_experiment_has_a_slice():
    assert {row.experiment for row in SLICED.values()} == {row.experiment for row in CALIBRATIONS.values()}


@pytest.mark.parametrize("name", SLICED)
def test_the_first_case(name):
    if not calibrate.runnable(name):
        pytest.skip("real readings: set SKDITHER_DATA to the folder that holds them")
    row = CALIBRATIONS[name]
    assert [each for each in calibrate.verdicts(name, row.cases[0], row.thin, shifted(0)) if not each["holds"]] == []


DRAWS = {
    "share": (0.3, lambda rng: Share(rng.random(400) < 0.3)),
    "mean": (2, lambda rng: Mean(rng.normal(2, 1, 8))),
    "median": (np.log(2), lambda rng: Median(rng.exponential(size=300))),
    "ratio": (3, lambda rng: Ratio(rng.gamma(3, size=50), over=rng.gamma(4, 0.25, size=50))),
}


@pytest.mark.parametrize(("truth", "draw"), DRAWS.values(), ids=DRAWS)
def test_a_true_claim_fails_at_the_stated_rate_and_a_false_one_mostly(truth, draw, monkeypatch):
    monkeypatch.setattr(measures, "FALSE_ALARM", 0.2)
    rng = generator(0)
    drawn = [draw(rng) for _ in range(300)]
    # The rate scatters by 0.023, and limits that are counts keep a little below it.
    assert 0.07 < np.mean([not each.allows(Claim(truth, truth)) for each in drawn]) < 0.31
    for wrong in (at_least(2 * truth), at_most(0.3 * truth)):
        assert np.mean([each.allows(wrong) for each in drawn]) < 0.1


def test_a_figure_that_is_no_number_allows_nothing():
    assert not any(
        each.allows(at_most(1)) for each in (Exact(np.nan), Mean([0, np.nan]), Ratio([np.nan] * 2, over=[1] * 2))
    )


def test_the_command_runs_rows_by_name_and_fails_with_a_claim(monkeypatch, capsys):
    row = CALIBRATIONS["outliers/two populations"]._replace(trials=50)
    for claim, status in ((at_least(0.5), 0), (at_most(0.1), 1)):
        monkeypatch.setitem(CALIBRATIONS, "outliers/two populations", row._replace(claims={"told of two": claim}))
        assert calibrate.main(["outliers/two", "--n-jobs", "1"]) == status
        assert f"{2 * status} of 2 claims fail" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        calibrate.main(["no such row"])


@pytest.mark.parametrize("kind", referee.KINDS)
def test_the_referee_judges_each_kind(kind):
    assert not any(fault.startswith("raised") for fault in referee.referee(kind, 0)[1])


def test_the_referee_fails_an_estimate_that_is_off(monkeypatch):
    estimate = sd.estimate
    monkeypatch.setattr(sd, "estimate", lambda X, **options: estimate(X + np.nanstd(X), **options))
    assert {"error over the mean's", "cover"} <= set(referee.referee("steady", 0)[1])
