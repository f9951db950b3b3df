"""Pipelines and grid searches that would otherwise be silently wrong."""

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

import skdither as sd
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical

PAPER = [name for name in ESTIMATORS if name != "posterior_mean"]


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize("outlier", [slice(7, 8), slice(0, 1), slice(0, 200, 25), slice(0, 200, 3)])
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_estimators_warn_of_outliers(name, outlier, sigma):
    X = pd.DataFrame(20.3 + simulate(200, 0.05, 3)[1], columns=["a", "b", "c"])
    X.iloc[outlier, 1] += 30
    with pytest.warns(sd.ReadingsWarning) as caught:
        fitted = ESTIMATORS[name](sigma=sigma).fit(X)
    assert any(
        "column 'b' lie far" in str(each.message) and "PosteriorMeanEstimator" in str(each.message) for each in caught
    )
    assert name != "midrange" or fitted.location_[1] == pytest.approx((X["b"].min() + X["b"].max()) / 2)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_takes_floor_rounding(name):
    signal = typical(generator(0), 2 * 20.3, 0.1, (400, 2))
    pipeline = make_pipeline(
        sd.DitheredQuantizer(delta=2, rounding="floor", random_state=shifted(0)),
        ESTIMATORS[name](delta=2, rounding="floor"),
    )
    assert_allclose(pipeline.fit(signal)[-1].location_, 2 * 20.3, atol=0.15)
    assert pipeline.score(signal) > -(0.2**2)


@pytest.mark.parametrize("with_truth", [False, True])
def test_recovery_score_picks_dither(with_truth):
    for seed in range(2):
        rng = generator(seed)
        truth = np.tile(rng.uniform(0, 50, 10), (200, 1))
        pipeline = make_pipeline(sd.DitheredQuantizer(random_state=shifted(seed)), sd.PosteriorMeanEstimator())
        search = GridSearchCV(
            pipeline, {"ditheredquantizer__dither": [None, "uniform"]}, scoring=sd.recovery_score, cv=3
        )
        search.fit(typical(rng, truth, 0.05), truth if with_truth else None)
        assert search.best_params_ == {"ditheredquantizer__dither": "uniform"}


def test_recovery_score_is_a_squared_distance():
    X = pd.DataFrame({"a": [1.0, 3.0], "b": [10.0, 10.0]})
    fitted = sd.MeanEstimator().fit(X)
    for y in (
        pd.DataFrame({"b": [12, 12], "a": [3, 3]}),
        pd.Series({"b": 12, "a": 3}),
        [3, 12],
        [[3, 12], [3, np.nan]],
    ):
        assert sd.recovery_score(fitted, X, y) == pytest.approx(
            -2.5 if np.ndim(y) < 2 or isinstance(y, pd.DataFrame) else -2
        )
    doubled = make_pipeline(FunctionTransformer(lambda x: 2 * x), sd.DitheredQuantizer(dither=None), sd.MeanEstimator())
    assert sd.recovery_score(doubled.fit(X), X + 0.1) == pytest.approx(-0.04)
    with pytest.raises(ValueError, match="y needs a column for each"):
        sd.recovery_score(fitted, X, [1, 2, 3])


NESTINGS = {
    "columns": lambda quantizer: make_column_transformer((quantizer, ["b", "a"])),
    "pandas": lambda quantizer: make_column_transformer((quantizer, ["b", "a"])).set_output(transform="pandas"),
    "union": make_union,
    "deep": lambda quantizer: make_union(make_column_transformer((make_pipeline(quantizer), ["b", "a"]))),
    "method": lambda quantizer: FunctionTransformer(quantizer.fit_transform),
}


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
@pytest.mark.parametrize("y", [None, pd.Series({"c": 0.0, "b": 7.3, "a": 20.2})])
def test_recovery_score_sees_through_any_nesting(nest, y):
    X = pd.DataFrame(typical(generator(0), [20.2, 7.3], 0.01, (400, 2)), columns=["a", "b"])
    truth = X.mean() if y is None else y[["a", "b"]]
    scores = []
    for dither in (None, "uniform"):
        quantizer = sd.DitheredQuantizer(dither=dither, random_state=shifted(0))
        pipeline = make_pipeline(nest(quantizer), sd.MeanEstimator()).fit(X)
        scores.append(sd.recovery_score(pipeline, X, y))
        assert scores[-1] == pytest.approx(-np.mean((np.sort(pipeline[-1].location_) - np.sort(truth)) ** 2))
        assert np.ptp(np.asarray(pipeline[0].transform(X)) % 1) != np.ptp(X.to_numpy() % 1)
    assert scores[0] < 10 * scores[1]


def test_recovery_score_takes_its_truth_by_the_one_way():
    X = {"a": [1.0, 3.0] * u.V, "b": [10.0, 10.0] * u.V}
    for steps in ([], [sd.DitheredQuantizer(dither=None)]):
        fitted = make_pipeline(*steps, sd.MeanEstimator()).fit(X)
        for y in (
            [3000, 12000] * u.mV,
            {"b": 12000 * u.mV, "a": 3 * u.V},
            {"b": 12, "a": 3},
            pl.Series([3, 12]),
            pl.DataFrame({"b": [12, 12], "a": [3, 3]}),
            pd.Series({"true a": 3, "true b": 12}),
        ):
            assert sd.recovery_score(fitted, X, y) == pytest.approx(-2.5)
        assert sd.recovery_score(fitted, {"a": [3000] * u.mV, "b": [12000] * u.mV}) == pytest.approx(-2.5)
        with pytest.raises(ValueError, match="y has no column 'b'"):
            sd.recovery_score(fitted, X, {"c": 12, "a": 3})
    unnamed = make_pipeline(make_column_transformer((FunctionTransformer(), ["b", "a"])), sd.MeanEstimator())
    with pytest.warns(sd.ReadingsWarning, match="used by position"):
        assert sd.recovery_score(unnamed.fit(pd.DataFrame(X)), X, {"b": 12, "a": 3}) == pytest.approx(-2.5)


@pytest.mark.parametrize("labels", [[10, 20], [1, 0], [0.5, 1.5]])
@pytest.mark.parametrize(
    "steps",
    [
        [],
        [sd.DitheredQuantizer(dither=None)],
        [sd.DitheredQuantizer(dither=None).set_output(transform="pandas")],
        [make_column_transformer((sd.DitheredQuantizer(dither=None), [1, 0]))],
    ],
    ids=["alone", "after a quantizer", "with pandas output", "with the columns swapped"],
)
def test_recovery_score_matches_labels_that_are_numbers(steps, labels):
    X = pd.DataFrame([[1.0, 10.0], [3.0, 10.0]], columns=labels)
    fitted, y = make_pipeline(*steps, sd.MeanEstimator()).fit(X), pd.Series([3, 12], labels)
    for truth in (y, y.iloc[::-1], y.iloc[::-1].to_frame().T):
        assert sd.recovery_score(fitted, X, truth) == pytest.approx(-2.5)
    if not steps:
        assert sd.recovery_score(fitted, X, pl.Series([3, 12])) == pytest.approx(-2.5)
        assert sd.recovery_score(fitted, X.iloc[:, ::-1]) == 0


@pytest.mark.parametrize("period", [360, {"b": 100, "a": 360}])
def test_recovery_score_goes_the_short_way_round(period):
    turn = np.array([360, 360 if period == 360 else 100])
    signal = typical(generator(0), -0.1, 0.6, (200, 2))
    X = pd.DataFrame(signal % turn, columns=["a", "b"])
    fitted = sd.PosteriorMeanEstimator(period=period).fit(X.round() % turn)
    on_a_line = sd.PosteriorMeanEstimator().fit(signal.round()).location_
    for truth in ([-0.1, -0.1], turn - 0.1):
        assert sd.recovery_score(fitted, X, truth) == pytest.approx(-np.mean((on_a_line + 0.1) ** 2))
    assert sd.recovery_score(fitted, X) == pytest.approx(-np.mean((on_a_line - signal.mean(axis=0)) ** 2))
