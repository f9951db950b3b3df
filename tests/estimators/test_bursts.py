"""``BurstTransformer``. All readings are simulated."""

import pickle

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.covariance import EmpiricalCovariance
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import skdither as sd
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.seeds import generator, shifted

pytestmark = pytest.mark.filterwarnings("ignore:.*lie far from the rest")
BURSTS = simulate(20, 0.1, 60)[1].T


@pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning", "ignore::UserWarning")
@pytest.mark.parametrize("transformer", [sd.BurstTransformer(), sd.BurstTransformer(sd.AutoDitherEstimator())])
def test_scikit_learn_checks(transformer):
    assert {result["status"] for result in estimator_checks.check_estimator(transformer)} <= {"passed", "skipped"}
    for check in (
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
    ):
        check("BurstTransformer", transformer)


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_row_gets_its_estimators_answer(name, sigma):
    X = np.where(np.arange(20) < np.arange(60)[:, None] % 15 + 6, BURSTS, np.nan)
    before, estimator = X.copy(), ESTIMATORS[name](sigma=sigma)
    found = sd.BurstTransformer(estimator).fit_transform(X)
    assert not hasattr(estimator, "location_")
    assert_array_equal(X, before)
    assert_allclose(found, estimator.fit(X.T).location_[:, None], atol=1e-9)


def photons(n_bursts):
    rng = generator(0)
    truth = rng.uniform(20, 180, n_bursts)
    signal = rng.normal(truth[:, None], 0.5, (n_bursts, 8))
    return truth, np.round(np.where(rng.random(signal.shape) < 0.4, rng.uniform(0, 200, signal.shape), signal))


@pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
@pytest.mark.parametrize("X", [BURSTS, photons(150)[1]], ids=["clean", "on a background"])
@pytest.mark.parametrize(
    "estimator",
    [
        sd.PosteriorMeanEstimator(),
        sd.PosteriorMeanEstimator(sigma="pooled"),
        sd.PosteriorMeanEstimator(sigma=0.5),
        sd.AlphaTrimmedEstimator(sigma="pooled"),
        sd.AutoDitherEstimator(sigma=0.5, q_estimator="posterior_mean"),
    ],
    ids=str,
)
def test_a_row_does_not_depend_on_its_batch(estimator, X):
    fitted = pickle.loads(pickle.dumps(sd.BurstTransformer(estimator).fit(X)))
    assert_allclose(np.vstack([fitted.transform(X[[row]]) for row in range(8)]), fitted.transform(X)[:8], atol=1e-4)
    assert not [name for name in vars(fitted.estimator_) if name.endswith("_")]


def test_the_pooled_sigma_and_the_background_are_those_of_the_whole():
    X = photons(300)[1]
    fitted = sd.BurstTransformer().set_params(estimator__sigma="pooled", estimator__n_jobs=2).fit(X)
    whole = sd.estimate(X, axis=1, delta=1, sigma="pooled")
    assert fitted.estimator_.sigma == pytest.approx(0.5, rel=0.15)
    assert fitted.estimator.sigma == "pooled"
    assert_allclose(fitted.transform(X)[:, 0], whole.location, atol=1e-3)


def test_labels_standard_errors_and_bursts_that_say_too_little():
    X = pd.DataFrame(BURSTS[:3], index=list("xyz")).add_prefix("reading_")
    X.iloc[1, 1:] = X.iloc[2] = np.nan
    transformer = sd.BurstTransformer(with_standard_error=True).set_output(transform="pandas")
    with pytest.warns(sd.ReadingsWarning, match="missing in row 'z'"):
        found = transformer.fit_transform(X)
    first = sd.estimate(BURSTS[0], delta=1)
    expected = {
        "location": [first.location, BURSTS[1, 0], np.nan],
        "standard_error": [first.standard_error, np.nan, np.nan],
    }
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, X.index))


def test_several_sensors_units_and_a_foreign_estimator():
    X = pd.DataFrame(np.hstack([BURSTS, 5 * BURSTS]))
    coarse = sd.BurstTransformer(sd.PosteriorMeanEstimator(delta=5))
    both = make_column_transformer((sd.BurstTransformer(), slice(0, 20)), (coarse, slice(20, 40))).fit(X)
    assert list(both.get_feature_names_out()) == ["bursttransformer-1__location", "bursttransformer-2__location"]
    assert_allclose(both.transform(X) @ [5, -1], 0, atol=1e-5)

    in_volts = sd.BurstTransformer(sd.PosteriorMeanEstimator(delta=1000 * u.mV)).fit(BURSTS * u.V)
    assert_allclose(in_volts.transform(1000 * BURSTS * u.mV), both.transform(X)[:, :1], atol=1e-5)
    assert_allclose(sd.BurstTransformer(EmpiricalCovariance()).fit_transform(BURSTS)[:, 0], BURSTS.mean(axis=1))


def test_a_search_reaches_the_estimator_before_a_model():
    rng = generator(0)
    truth = rng.uniform(0, 10, 200)
    model = make_pipeline(
        sd.DitheredQuantizer(random_state=shifted(0)), sd.BurstTransformer("alpha"), LinearRegression()
    )
    search = GridSearchCV(model, {"bursttransformer__estimator__alpha": [1, 0.1]}, cv=2)
    assert search.fit(rng.normal(truth[:, None], 0.03, (200, 50)), truth).best_index_ == 1


def test_dither_is_stratified_along_each_burst():
    signal = generator(0).uniform(0, 9, (40, 1)) + np.zeros(50)
    signal[3, 20:] = np.nan
    quantizer = sd.DitheredQuantizer(dither="stratified", axis=1, random_state=shifted(0)).fit(signal)
    errors = np.abs(np.nanmean(quantizer.transform(signal) - signal, axis=1))
    assert (errors <= 0.5 / np.isfinite(signal).sum(axis=1)).all()
    assert_allclose(np.diff(np.sort(quantizer.draw_dither(3))), 1 / 50)
    with pytest.raises(ValueError, match="axis must be 0"):
        quantizer.set_params(axis=2).fit(signal)


@pytest.mark.parametrize(
    ("settings", "X", "message"),
    [
        ({"estimator": "mean", "with_standard_error": True}, BURSTS, "gives no standard error"),
        ({"estimator": sd.MeanEstimator}, BURSTS, "an instance with fit"),
        ({"estimator": StandardScaler()}, BURSTS, "must set location_"),
        ({"estimator": sd.MeanEstimator(delta=np.ones(20))}, BURSTS, "one number for all bursts"),
        ({"with_standard_error": "yes"}, BURSTS, "True or False"),
        ({}, [[1, 2], [3, np.inf]], "row 1 include an infinity"),
        ({}, {"a": [1] * u.V, "b": [1] * u.mV}, "differ in unit"),
    ],
)
def test_bad_input_is_named(settings, X, message):
    with pytest.raises(ValueError, match=message):
        sd.BurstTransformer(**settings).fit_transform(X)
