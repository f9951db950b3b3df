"""The paper's estimators hold a given σ and a recorded dither against the readings. All readings are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skdither as sd
from tests.estimators.names import ESTIMATORS
from tests.seeds import generator, shifted, typical


def converted(ratio, dither, shape=(125, 40)):
    rng = generator(0)
    signal = typical(rng, rng.uniform(0, 9, shape[1]), ratio, shape)
    return sd.DitheredQuantizer(dither=dither, random_state=shifted(0)).fit_transform(signal)


def shown_sigma(estimator, X, **options):
    with pytest.warns(sd.ReadingsWarning, match="contradicts delta or sigma") as caught:
        estimator.fit(X, **options)
    (only,) = caught
    return float(re.search(r"show a sigma of (\S+),", str(only.message))[1])


@pytest.mark.parametrize(
    ("name", "dither", "ratio", "told", "shown"),
    [
        ("auto", "gaussian", 0.04, 0.04, 0.336),
        ("qml", None, 0.3, 0.1, 0.3),
        ("alpha", "uniform", 0.1, 0.5, 0.1),
        ("dml", "uniform", 0.1, 0, 0.1),
        ("ggml", "stratified", 3, 0.04, 3),
        ("nearly_best", "uniform", 0.3, 0.04, 0.3),
        ("nonlinear", "uniform", 1, 3, 1),
    ],
)
def test_a_wrong_sigma_is_obeyed_and_warned_of_once(name, dither, ratio, told, shown):
    estimator = ESTIMATORS[name](delta=5, sigma=5 * told)
    assert shown_sigma(estimator, 5 * converted(ratio, dither)) == pytest.approx(5 * shown, rel=0.25)
    assert (estimator.sigma_ == 5 * told).all()


def test_the_one_column_that_contradicts_it_is_named():
    X = pd.DataFrame(converted([0.05, 0.4, 0.05], "uniform", (5000, 3)), columns=list("abc"))
    with pytest.warns(sd.ReadingsWarning, match="in column 'b' contradicts"):
        sd.AlphaTrimmedEstimator(sigma=0.05).fit(X)


def test_outliers_are_not_taken_for_its_noise():
    X = converted(0.3, "uniform", (200, 9))
    X[5] += 500
    with pytest.warns(sd.ReadingsWarning) as caught:
        sd.AlphaTrimmedEstimator(sigma=0.04).fit(X)
    assert any(re.search(r"show a sigma of 0\.[23]", str(each.message)) for each in caught)


def test_a_histogram_contradicts_it_too():
    levels, counts = [[0], [1], [2]], [160, 680, 160]
    assert shown_sigma(sd.QuantizedMLEstimator(sigma=0.2), levels, sample_weight=counts) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("arrange", [np.asarray, lambda X: np.sort(X, axis=0)], ids=["as read", "sorted"])
def test_a_right_sigma_passes_whatever_the_estimate(arrange):
    X = arrange(converted(0.004, "uniform", (3000, 10)))
    assert_allclose(sd.AlphaTrimmedEstimator(alpha=1, sigma=0.004).fit(X).location_, X.mean(axis=0))


def record(span, shape=(250, 9)):
    rng = generator(0)
    dither = span * rng.uniform(-0.5, 0.5, shape)
    return np.round(typical(rng, rng.uniform(500, 510, shape[1]), 0.05, shape) + dither), dither


@pytest.mark.parametrize("step", [1, 0.004])
@pytest.mark.parametrize("name", ["mean", "midrange", "auto"])
@pytest.mark.parametrize(
    ("span", "spoil", "cause"),
    [
        (1, lambda dither: (dither + 0.5) * 255, "not as a DAC's codes"),
        (1, np.negative, "wrong sign"),
        (1, lambda dither: np.roll(dither, 1, axis=0), "one row late"),
        (3, lambda dither: 100 * dither, r"gain of about 0\.0(09[789]|1)"),
        (3, np.negative, r"gain of about -(0\.9[789]|1)"),
    ],
)
def test_a_record_that_the_codes_contradict_is_refused(span, spoil, cause, name, step):
    codes, dither = (step * each for each in record(span))
    fitted = ESTIMATORS[name](**({"delta": step} if name == "auto" else {})).fit(codes, dither=dither)
    before = fitted.location_
    with pytest.raises(ValueError, match=f"contradict the recorded dither.*{cause}"):
        fitted.fit(codes, dither=step * spoil(dither / step))
    assert_array_equal(fitted.location_, before)


def test_lesser_doubt_is_warned_of():
    codes, dither = record(1)
    with pytest.warns(sd.ReadingsWarning, match="codes in column 4 contradict the recorded dither"):
        sd.MeanEstimator().fit(codes, dither=np.where(np.arange(9) == 4, -dither, dither))
    codes, dither = record(4, (20_000, 2))
    with pytest.warns(sd.ReadingsWarning, match=r"gain of about 0\.9[45]"):
        sd.MeanEstimator().fit(codes, dither=1.05 * dither)
