"""The adviser and the Monte Carlo experiment."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.covariance import EmpiricalCovariance
from sklearn.pipeline import make_pipeline

import skdither as sd
from skdither import theory
from tests.estimators.names import ESTIMATORS
from tests.seeds import shifted


@pytest.mark.parametrize(
    ("sigma", "regime", "dither", "make", "mentions"),
    [
        (0.04, 1, "uniform", sd.MidrangeEstimator, ["stratified", "AdaptiveDither"]),
        (1.0, 2, "uniform", sd.AlphaTrimmedEstimator, ["AdaptiveDither"]),
        (5.0, 3, None, sd.QuantizedMeanEstimator, []),
    ],
)
def test_advice_in_each_regime(sigma, regime, dither, make, mentions):
    advice = sd.advise(delta=10, sigma=sigma, n_readings=125)
    assert (advice.regime, advice.dither, type(advice.estimator), advice.estimator.delta) == (regime, dither, make, 10)
    assert advice.rmse == pytest.approx(10 * sd.advise(delta=1, sigma=sigma / 10, n_readings=125).rmse)
    assert f"gains {np.log2(np.hypot(sigma, 10 / 12**0.5) / advice.rmse):.1f} bits over a single reading" in str(advice)
    assert 2**advice.bits_gained == pytest.approx(advice.rmse_without_dither / advice.rmse)
    assert [word for word in ("stratified", "AdaptiveDither") if word in str(advice)] == mentions


@pytest.mark.parametrize("n", [10**5, 10**5 + 1, 10**8, 10**12])
def test_the_forecast_for_many_readings_nears_the_bound(n):
    assert 1 < sd.advise(delta=1, sigma=0.04, n_readings=n).rmse / np.sqrt(theory.ncrb(0.04, n)) < 1.05


def test_noise_to_add_when_dither_cannot_be_subtracted():
    advice = sd.advise(delta=2, sigma=0.2, n_readings=25, can_subtract=False)
    assert np.hypot(advice.dither_sigma, 0.2) / 2 == pytest.approx(0.313144, rel=1e-5)
    assert sd.advise(delta=2, sigma=1, n_readings=25, can_subtract=False).dither is None
    assert "no dither at all" in str(sd.advise(delta=1, sigma=0.3, n_readings=10_000, can_subtract=False))


@pytest.mark.parametrize("can_subtract", [True, False])
@pytest.mark.parametrize(("sigma", "target"), [(0, 1e-3), (0.04, 0.05), (0.04, 1e-5), (2, 0.01)])
def test_the_fewest_readings_for_a_target(sigma, target, can_subtract):
    settings = {"delta": 1, "sigma": sigma, "can_subtract": can_subtract}
    advice = sd.advise(target_rmse=target, **settings)
    assert advice.rmse <= target < sd.advise(n_readings=advice.n_readings - 1, **settings).rmse


@pytest.mark.parametrize(
    "settings",
    [{}, {"n_readings": 5, "target_rmse": 1}, {"n_readings": 2.5}, {"target_rmse": 0}, {"target_rmse": 1e-12}],
)
def test_advise_refuses(settings):
    with pytest.raises(ValueError, match=r"n_readings|target_rmse"):
        sd.advise(delta=1, sigma=0.1, **settings)


def test_compare_matches_the_formulas():
    table = sd.compare(ratios=[0, 0.2], n_readings=[4, 25], n_trials=3000, random_state=shifted(0))
    assert list(table) == ["estimator", "ratio", "n_readings", "nmse", "nmse_se", "bias", "seconds"]
    assert list(table["estimator"].unique()) == list(ESTIMATORS)
    for query, formula in (
        ("estimator == 'mean'", theory.nmse_mean),
        ("estimator == 'q'", theory.nmse_quantized_mean),
        ("estimator in ('midrange', 'dml') and ratio == 0", lambda _, n: theory.nmse_midrange(n)),
    ):
        rows = table.query(query)
        assert (abs(rows["nmse"] - formula(rows["ratio"], rows["n_readings"])) < 5 * rows["nmse_se"]).all()
    gaussian = table.query("estimator == 'mean' and n_readings == 25")
    assert_allclose(gaussian["nmse_se"], gaussian["nmse"] * np.sqrt(2 / 3000), rtol=0.2)


def test_draws_are_shared_and_do_not_depend_on_n_jobs():
    settings = {"ratios": 0.1, "n_readings": [5, 300], "n_trials": 6000, "random_state": shifted(1)}
    one, two = (sd.compare(["mean", "mean", "alpha"], n_jobs=n, **settings) for n in (1, 2))
    assert_frame_equal(one.drop(columns="seconds"), two.drop(columns="seconds"), check_exact=True)
    nmse = one.set_index("estimator")["nmse"]
    assert nmse["mean-1"].tolist() == nmse["mean-2"].tolist() == sd.compare("mean", **settings)["nmse"].tolist()


def test_only_what_was_left_open_is_filled_in():
    settings = {"ratios": 0.04, "n_readings": 60, "n_trials": 300, "random_state": shifted(0)}
    left_open = sd.AlphaTrimmedEstimator()
    candidates = {
        "mean": "mean",
        "foreign": EmpiricalCovariance(),
        "wrong": sd.AlphaTrimmedEstimator(sigma=50),
        "right": sd.AlphaTrimmedEstimator(sigma=0.04),
        "open": left_open,
        "own step": sd.AlphaTrimmedEstimator(delta=5, rounding="floor"),
        "own step and sigma": sd.AlphaTrimmedEstimator(delta=5, sigma=0.2),
    }
    nmse = sd.compare(candidates, **settings)["nmse"]
    assert_allclose(nmse[:3], nmse[0])
    assert_allclose(nmse[3:], nmse[3])
    assert nmse[3] < nmse[0] / 2
    assert sd.compare([left_open], inform=False, **settings)["nmse"][0] != pytest.approx(nmse[3])
    assert left_open.sigma is None
    assert not hasattr(left_open, "location_")


def test_a_pipelines_quantizer_gives_the_dither():
    def behind(estimator, **settings):
        return make_pipeline(sd.DitheredQuantizer(**settings), estimator)

    pipelines = [
        behind(sd.MeanEstimator(), dither=None),
        behind(sd.MeanEstimator(), delta=5, rounding="floor"),
        behind(sd.MeanEstimator(), dither="gaussian", dither_sigma=0.3, random_state=shifted(1)),
        behind(sd.QuantizedMLEstimator(), dither="gaussian", dither_sigma=0.3),
        behind(sd.QuantizedMLEstimator(sigma=0.5), dither="gaussian", dither_sigma=0.3),
    ]
    settings = {"ratios": 0.4, "n_readings": 25, "n_trials": 6000, "random_state": shifted(0)}
    table = sd.compare(pipelines, **settings)
    expected = theory.nmse_quantized_mean(0.4, 25), theory.nmse_mean(0.4, 25), theory.nmse_quantized_mean(0.5, 25)
    assert (abs(table["nmse"][:3] - list(expected)) < 5 * table["nmse_se"][:3]).all()
    assert table["nmse"][3] == pytest.approx(table["nmse"][4])
    assert list(table["estimator"][:2]) == ["MeanEstimator, dither=None", "MeanEstimator, dither=uniform"]
    assert sd.compare(pipelines[1], n_jobs=2, **settings)["nmse"][0] == table["nmse"][1]


def test_memory_does_not_grow_with_the_trials():
    def peak(n_trials):
        tracemalloc.start()
        sd.compare("mean", ratios=0.1, n_readings=20, n_trials=n_trials)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(500_000) < 1.5 * peak(10_000)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimators": []},
        {"estimators": ["median"]},
        {"estimators": [sd.MeanEstimator]},
        {"ratios": -1},
        {"n_trials": 1},
        {"dither": "ramp"},
    ],
)
def test_compare_refuses(settings):
    with pytest.raises(ValueError, match=next(iter(settings)).rstrip("s")):
        sd.compare(**{"ratios": 0.1, "n_readings": 5} | settings)
