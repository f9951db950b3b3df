"""``fit`` and ``score`` with raw codes and their dither. All readings are simulated."""

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import EmpiricalCovariance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import skdither as sd
from tests.estimators.names import ESTIMATORS
from tests.seeds import generator, typical

FOR_DITHER = [make for name, make in ESTIMATORS.items() if name not in ("q", "qml")]


def record(n=120, n_columns=3, shared=False, offset=0.0, seed=0):
    rng = generator(seed)
    truth = 100 + rng.random(n_columns)
    dither = offset + rng.uniform(-0.5, 0.5, (n, 1 if shared else n_columns))
    return np.round(typical(rng, truth, 0.05, (n, n_columns)) + dither), dither


@pytest.mark.parametrize("sigma", [0.05, None, "pooled"])
@pytest.mark.parametrize("shape", ["as X", "one for each row", "one column"])
@pytest.mark.parametrize("make", FOR_DITHER)
def test_it_gives_what_subtracting_gives(make, shape, sigma):
    codes, dither = record(shared=shape != "as X")
    codes[3, 1] = np.nan
    given, before = dither[:, 0] if shape == "one for each row" else dither, (codes.copy(), dither.copy())
    fitted, by_hand = make(sigma=sigma).fit(codes, dither=given), make(sigma=sigma).fit(codes - dither)
    assert_allclose(fitted.location_, by_hand.location_, atol=1e-7, rtol=0)
    assert fitted.score(codes, dither=given) == pytest.approx(by_hand.score(codes - dither), abs=1e-5)
    assert fitted.score(codes - dither) == pytest.approx(by_hand.score(codes - dither), abs=1e-5)
    assert_array_equal([codes, dither + 0 * codes], [before[0], before[1] + 0 * codes])


@pytest.mark.parametrize("make", [sd.MeanEstimator, sd.MidrangeEstimator])
def test_an_estimator_that_needs_no_step_takes_any(make):
    codes, dither = (each * 0.004 for each in record())
    assert_allclose(make().fit(codes, dither=dither).location_, make().fit(codes - dither).location_, rtol=1e-12)


@pytest.mark.parametrize("make", [sd.MeanEstimator, sd.PosteriorMeanEstimator])
def test_weights_count_beside_it(make):
    (codes, dither), counts = record(), np.arange(120) % 3
    weighted = make(sigma=0.05).fit(codes, sample_weight=counts, dither=dither)
    assert_allclose(weighted.location_, make(sigma=0.05).fit((codes - dither).repeat(counts, axis=0)).location_)


def test_a_foreign_branch_gets_it_subtracted():
    codes, dither = record()
    fitted = sd.AutoDitherEstimator(sigma=0.05, alpha_estimator=EmpiricalCovariance()).fit(codes, dither=dither)
    assert_allclose(fitted.location_, (codes - dither).mean(axis=0))


def test_labels_are_matched_and_units_converted():
    codes, dither = record()
    expected = sd.MeanEstimator().fit(codes - dither).location_
    table, beside = (pd.DataFrame(each, columns=list("abc")) for each in (codes, dither))
    for X, given in [
        (table, beside.iloc[::-1, ::-1]),
        (pl.from_pandas(table), pl.from_pandas(beside)),
        (codes.astype(np.uint8), dither.tolist()),
        (codes * u.mV, dither / 1000 * u.V),
    ]:
        assert_allclose(sd.MeanEstimator().fit(X, dither=given).location_, expected)


@pytest.mark.parametrize("make", [sd.AutoDitherEstimator, sd.PosteriorMeanEstimator])
@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame,
        pl.DataFrame,
        lambda columns: {"a": columns["a"] * u.mV, "dac": columns["dac"] / 1000 * u.V},
        lambda columns: pd.DataFrame(columns).set_index("dac"),
    ],
    ids=["pandas", "polars", "units", "index"],
)
def test_it_may_be_a_name(make, table):
    codes, dither = record(n_columns=1)
    X, by_hand = table({"dac": dither[:, 0], "a": codes[:, 0]}), make().fit(codes, dither=dither)
    fitted = make().fit(X, dither="dac")
    assert fitted.to_frame()["location"].to_dict() == pytest.approx({"a": by_hand.location_[0]})
    expected = pytest.approx(by_hand.score(codes, dither=dither))
    assert fitted.score(X, dither="dac") == fitted.score(X) == expected
    assert fitted.score(pd.DataFrame(codes - dither, columns=["a"])) == expected


def test_a_search_with_a_name_needs_no_routing():
    codes, dither = record(shared=True)
    found = search().fit(pd.DataFrame(codes, columns=list("abc")).assign(dac=dither), fit__dither="dac")
    assert_allclose(found.cv_results_["mean_test_score"], search().fit(codes - dither).cv_results_["mean_test_score"])


@pytest.mark.parametrize("make", [sd.MeanEstimator, sd.PosteriorMeanEstimator])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda dither: dither[:-1], r"dither must have shape \(120, 3\), or length 120"),
        (lambda dither: dither[0], "dither must have shape"),
        (lambda dither: "dac", "dither='dac' is not a column"),
        (lambda dither: dither * [1, np.nan, 1], "column 1 have a dither that is infinite or missing"),
    ],
)
def test_a_bad_dither_is_refused(make, spoil, message):
    codes, dither = record()
    with pytest.raises(ValueError, match=message):
        make().fit(codes, dither=spoil(dither))


@pytest.mark.parametrize(
    ("estimator", "cure"),
    [
        (sd.QuantizedMeanEstimator(), "Use MeanEstimator"),
        (sd.QuantizedMLEstimator(sigma=0.3), "Use DitheredMLEstimator"),
        (sd.AutoDitherEstimator(dithered=False, sigma=0.3), "dithered='auto'"),
    ],
)
def test_an_estimator_for_plain_readings_names_the_one_to_use(estimator, cure):
    codes, dither = record()
    with pytest.raises(ValueError, match=cure):
        estimator.fit(codes, dither=dither)
    with pytest.raises(ValueError, match=cure):
        estimator.fit(codes).score(codes, dither=dither)


def search():
    pipeline = Pipeline([("same", FunctionTransformer()), ("fit", sd.AlphaTrimmedEstimator(sigma=0.05))])
    return GridSearchCV(pipeline, {"fit__alpha": [1, 0.17, 0]}, cv=3, error_score="raise")


SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2]))
routes_to_a_pipelines_score = pytest.mark.skipif(
    SKLEARN < (1, 8), reason="before 1.8, scikit-learn's default scorer gives a Pipeline no metadata"
)


def bare_search():
    return GridSearchCV(sd.AlphaTrimmedEstimator(sigma=0.05), {"alpha": [1, 0.17, 0]}, cv=3, error_score="raise")


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("make", [bare_search, pytest.param(search, marks=routes_to_a_pipelines_score)])
def test_a_search_with_routing_is_the_search_by_hand(make, shared):
    codes, dither = record(shared=shared)
    by_hand = make().fit(codes - dither)
    given = dither[:, 0] if shared else dither
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make().fit(codes, dither=given)
        assert routed.score(codes, dither=given) == pytest.approx(by_hand.score(codes - dither))
    assert_allclose(routed.cv_results_["mean_test_score"], by_hand.cv_results_["mean_test_score"])


def test_a_pipeline_takes_it_with_routing_and_without():
    codes, dither = record()
    by_hand = search().estimator.fit(codes - dither)
    assert_allclose(search().estimator.fit(codes, fit__dither=dither)[-1].location_, by_hand[-1].location_)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = search().estimator.fit(codes, dither=dither)
        assert routed.score(codes, dither=dither) == pytest.approx(by_hand[-1].score(codes - dither))


@pytest.mark.parametrize("offset", [0, 3.3])
def test_a_search_without_routing_still_finds_the_best(offset):
    codes, dither = record(n=600, n_columns=2000, offset=offset)
    found = search().fit(codes, fit__dither=dither)
    assert found.best_params_ == {"fit__alpha": 0.17}
    by_hand = sd.AlphaTrimmedEstimator(alpha=0.17).fit(codes - dither)
    assert_allclose(found.best_estimator_[-1].location_, by_hand.location_)


def test_the_posterior_mean_scores_with_the_gain_that_it_learnt():
    rng = generator(0)
    dac = rng.integers(0, 256, 400)
    codes = np.round(typical(rng, [20.3, 7.6], 0.05, (400, 2)) + dac[:, None] / 100)
    fitted = sd.PosteriorMeanEstimator(dither_gain="auto").fit(codes, dither=dac)
    assert_allclose(fitted.dither_gain_, 0.01, rtol=0.06)
    assert_array_equal(fitted.location_, sd.estimate(codes, dither=dac, dither_gain="auto").location)
    by_hand = fitted.score(codes - np.outer(dac, fitted.dither_gain_))
    assert fitted.score(codes, dither=dac) == pytest.approx(by_hand, abs=1e-5)
