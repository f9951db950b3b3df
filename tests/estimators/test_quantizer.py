import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.utils import estimator_checks

from skdither import DitheredQuantizer
from tests.seeds import generator, shifted

STEADY = np.full((2000, 2), [0.3, 17.9])


@pytest.mark.parametrize("dither", ["uniform", "stratified"])
def test_subtractive_dither_leaves_a_uniform_error(dither):
    delta = np.array([1, 4])
    record = DitheredQuantizer(delta=delta, dither=dither, random_state=shifted(0)).fit(STEADY).quantize(STEADY)
    assert stats.kstest(((record.readings - STEADY) / delta).ravel() + 0.5, "uniform").pvalue > 1e-5
    assert_array_equal(record.codes, delta * np.floor((STEADY + record.dither) / delta + 0.5))
    assert_array_equal(record.readings, record.codes - record.dither)


def test_gaussian_dither_is_not_subtracted():
    record = (
        DitheredQuantizer(dither="gaussian", dither_sigma=0.7, random_state=shifted(0)).fit(STEADY).quantize(STEADY)
    )
    assert_array_equal(record.readings, np.round(record.readings))
    assert record.dither.std() == pytest.approx(0.7, rel=0.06)


def test_rounding_and_limits():
    def convert(values, **settings):
        return DitheredQuantizer(dither=None, **settings).fit_transform(np.c_[values]).ravel()

    assert_array_equal(convert([-1.5, -0.5, 0.5, 1.5, 2.5, np.nan]), [-1, 0, 1, 2, 3, np.nan])
    assert_allclose(convert([0.3, 0.39, -0.3, -0.01], delta=0.1, rounding="floor"), [0.3, 0.3, -0.3, -0.1])
    assert_array_equal(convert([-9, 1, 9], limits=(0, 3)), [0, 1, 3])
    assert_array_equal(convert([-9, 9], limits=(None, 3)), [-9, 3])


@pytest.mark.parametrize("seed", [lambda: shifted(3), lambda: np.random.RandomState(shifted(3)), lambda: generator(3)])
def test_calls_draw_fresh_dither_and_a_seed_repeats_them(seed):
    def sequence():
        quantizer = DitheredQuantizer(random_state=seed()).fit(STEADY)
        return np.vstack([quantizer.transform(STEADY[:1]) for _ in range(5)])

    assert len(np.unique(sequence())) == 10
    assert_array_equal(sequence(), sequence())


def test_stratified_dither_is_even_among_the_readings_present():
    X = np.zeros((20, 2))
    X[::4, 1] = np.nan
    dither = DitheredQuantizer(dither="stratified", random_state=shifted(0)).fit(X).quantize(X).dither
    assert_allclose(np.diff(np.sort(dither[:, 0])), 1 / 20)
    assert_allclose(np.diff(np.sort(dither[~np.isnan(X[:, 1]), 1])), 1 / 15)
    assert np.abs(dither).max() <= 0.5
    assert (np.diff(dither[:, 0]) < 0).sum() > 3


def test_the_sequence_for_a_dac_is_the_one_that_transform_uses():
    quantizer = DitheredQuantizer(delta=2, dither="stratified", random_state=shifted(0))
    assert_array_equal(quantizer.draw_dither(9), quantizer.fit(STEADY[:, :1]).quantize(STEADY[:9, :1]).dither)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_transformer_general",
        "check_pipeline_consistency",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_checks_that_scikit_learn_skips(check):
    getattr(estimator_checks, check)("DitheredQuantizer", DitheredQuantizer(dither=None))


def test_labels_are_kept():
    X = pd.DataFrame({"a": [0.1, 0.2]}, index=["x", "y"])
    quantizer = DitheredQuantizer().set_output(transform="pandas").fit(X)
    for table in (quantizer.transform(X), quantizer.quantize(X).codes):
        assert (list(table.index), list(table.columns)) == (["x", "y"], ["a"])


@pytest.mark.parametrize(
    "settings",
    [
        {"delta": -1},
        {"dither": "triangular"},
        {"dither_sigma": -1},
        {"rounding": "ceil"},
        {"limits": (3, 0)},
        {"limits": (0, 2.5)},
        {"limits": 3},
        {"random_state": "seed"},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        DitheredQuantizer(**settings).fit(STEADY)


def test_infinities_are_refused():
    with pytest.raises(ValueError, match="column 1 include an infinity"):
        DitheredQuantizer().fit(STEADY).transform([[0, np.inf]])


def test_dither_is_independent_of_a_signal_from_the_same_seed():
    signal = generator(0).uniform(-0.5, 0.5, (1000, 1))
    dither = DitheredQuantizer(random_state=shifted(0)).fit(signal).quantize(signal).dither
    assert stats.pearsonr(signal[:, 0], dither[:, 0]).pvalue > 1e-5
