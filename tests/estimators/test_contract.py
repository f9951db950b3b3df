"""What every location estimator promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from sklearn.utils.validation import has_fit_parameter

import skdither
from skdither import DitheredQuantizer, ReadingsWarning
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical

# Much of this input is deliberately unlike dithered readings.
pytestmark = pytest.mark.filterwarnings("ignore::skdither.ReadingsWarning")
WEIGHTED = [name for name, make in ESTIMATORS.items() if has_fit_parameter(make(), "sample_weight")]


@pytest.fixture(params=ESTIMATORS, scope="module")
def make(request):
    return ESTIMATORS[request.param]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [*ESTIMATORS.values(), DitheredQuantizer])
def test_scikit_learn_checks(estimator):
    results = estimator_checks.check_estimator(estimator())
    assert len(results) > 25
    assert {result["status"] for result in results} <= {"passed", "skipped"}
    estimator_checks.check_dataframe_column_names_consistency(estimator.__name__, estimator())


@given(
    n=st.sampled_from([1, 2, 3, 4, 25, 126]),
    ratio=st.sampled_from([0, 1e-6, 0.004, 0.1, 0.4, 100]),
    step=st.sampled_from([1e-12, 0.3, 1e9]),
    offset=st.sampled_from([0, -12.34, 1e9]),
    sign=st.sampled_from([1, -1]),
    known=st.booleans(),
    dithered=st.booleans(),
)
def test_equivariance(make, n, ratio, step, offset, sign, known, dithered):
    _, X = simulate(n, ratio, 3, dithered=dithered)
    plain = make(sigma=ratio if known else None).fit(X).location_
    shuffled = generator(0).permutation(X)
    moved = make(delta=step, sigma=ratio * step if known else None).fit(sign * step * (shuffled + offset))
    assert np.isfinite(plain).all()
    # With σ unknown, the posterior may be summed in single precision.
    precision = 1e-8 if known else 1e-6
    assert_allclose(sign * moved.location_ / step - offset, plain, atol=precision * (1 + ratio) + 2e-15 * abs(offset))


def test_these_are_all_the_estimators():
    public = {getattr(skdither, name) for name in skdither.__all__ if name.endswith("Estimator")}
    assert public == set(ESTIMATORS.values())


@pytest.mark.parametrize("ratio", [0, 0.04, 100])
def test_a_long_record(make, ratio):
    truth, X = simulate(100_000, ratio, 1)
    near = make(sigma=ratio).fit(X).location_
    far = make(delta=1e-12, sigma=ratio * 1e-12).fit(-1e-12 * (X[::-1] + 1e9)).location_
    assert_allclose(-far * 1e12 - 1e9, near, atol=1e-6)
    means_error = np.sqrt(skdither.theory.nmse_mean(ratio, len(X)))
    assert_allclose(near, truth, atol=5 * means_error + ratio * ("Midrange" in make.__name__))


def test_every_container_gives_the_float64_answer(make):
    X = generator(0).integers(100, 256, (30, 3)).astype(float)

    def fit(data):
        return make(delta=40, sigma=30).fit(data).location_

    frozen = X.copy()
    frozen.flags.writeable = False
    for data in (*(X.astype(kind) for kind in ("uint8", "int16", "float32", object)), frozen, X.tolist()):
        assert_allclose(fit(data), fit(X), rtol=1e-13)
    holes = np.zeros(X.shape, dtype=bool)
    holes[[0, 3, 4], [0, 0, 2]] = True
    gappy = np.where(holes, np.nan, X)
    nullable = pd.DataFrame(gappy).astype({0: "UInt8", 1: "Int64", 2: "Float32"})
    for data in (np.ma.masked_array(X.astype("uint8"), holes), nullable, np.where(holes, None, X).tolist()):
        assert_allclose(fit(data), fit(gappy), rtol=1e-13)


@pytest.mark.parametrize("known", [True, False])
def test_columns_are_fitted_as_if_alone(make, known):
    rng = generator(1)
    delta, sigma = rng.uniform(0.5, 2, 12), np.geomspace(0.001, 2, 12)
    X = np.column_stack(
        [simulate(40, s / d, 1, seed=i)[1] * d for i, (s, d) in enumerate(zip(sigma, delta, strict=True))]
    )
    X[rng.random(X.shape) < np.linspace(0, 0.8, 12)] = np.nan
    before = X.copy()
    together = make(delta=delta, sigma=sigma if known else None).fit(X).location_
    assert_array_equal(X, before)
    for j, column in enumerate(X.T):
        alone = make(delta=delta[j], sigma=sigma[j] if known else None).fit(column[~np.isnan(column), None])
        assert together[j] == pytest.approx(alone.location_[0], abs=1e-8)


def test_threads_and_blocks_change_nothing(make):
    _, X = simulate(125, 0.1, 2500)
    X[:, 1048:2096] = np.nan
    one = make(sigma=0.1).fit(X).location_
    assert_array_equal(make(sigma=0.1, n_jobs=2).fit(X).location_, one)
    assert_allclose(make(sigma=0.1).fit(X[:, -3:]).location_, one[-3:], atol=1e-9)


@pytest.mark.parametrize("sigma", [0.2, None, "pooled"])
@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_are_repeated_rows(name, sigma):
    _, X = simulate(20, 0.2, 4)
    X[2, 1] = np.nan
    X[0] = 50
    weights = np.arange(20) % 4
    weighted = ESTIMATORS[name](sigma=sigma).fit(X, sample_weight=weights)
    repeated = ESTIMATORS[name](sigma=sigma).fit(X.repeat(weights, axis=0))
    assert_allclose(weighted.location_, repeated.location_, atol=1e-9)
    assert weighted.score(X, sample_weight=weights) == pytest.approx(weighted.score(X.repeat(weights, axis=0)))


@pytest.mark.parametrize("sigma", [0.1, None, "pooled"])
def test_an_empty_column_spares_the_others(make, sigma):
    X = pd.DataFrame(simulate(30, 0.1, 2)[1], columns=["a", "b"])
    with pytest.warns(ReadingsWarning, match="missing in column 'gone'"):
        fitted = make(sigma=sigma).fit(X.assign(gone=np.nan))
    assert_allclose(fitted.location_, [*make(sigma=sigma).fit(X).location_, np.nan])
    assert np.isfinite(fitted.score(X.assign(gone=1.0)))


def test_nothing_but_missing_readings(make):
    with pytest.warns(ReadingsWarning, match="missing"):
        assert np.isnan(make().fit(np.full((3, 2), np.nan)).location_).all()


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        ([[0.0, 1.0], [0.5, np.inf]], {}, "column 1 include an infinity"),
        ([[-np.inf], [np.nan]], {}, "column 0 include an infinity"),
        (pd.DataFrame({"a": [0.1], "volts": [np.inf]}), {}, "column 'volts'"),
        (pd.DataFrame({"a": [0.1], "note": ["1.5"]}), {}, "'note' holds the text"),
        (pd.DataFrame({"when": pd.to_datetime(["2020-01-01"])}), {}, "'when' holds dates"),
        ([[0.1, "x"]], {}, "text 'x' in column 1"),
        ([[1, 2], [3]], {}, "differ in length"),
        (np.empty((0, 2)), {}, "X is empty"),
        ([0.1, 0.2], {}, r"X.reshape\(-1, 1\)"),
        ([[0.1]], {"delta": 0}, "delta must be positive"),
        ([[0.1]], {"delta": np.nan}, "delta must be positive"),
        ([[0.1]], {"delta": "auto"}, "delta must be a number"),
        ([[0.1]], {"delta": [1, 2]}, "delta must be one number or one per column"),
        ([[0.1]], {"sigma": -1}, "sigma must be"),
        ([[0.1]], {"sigma": np.nan}, "sigma must be"),
        ([[0.1]], {"sigma": "auto"}, "sigma must be"),
        ([[0.1]], {"sigma": [1, 2]}, "sigma must be one number"),
        ([[0.1]], {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named_and_leaves_a_fit_whole(make, X, settings, message):
    fitted = make(sigma=0.1).fit(simulate(5, 0.1, 3)[1])
    before = fitted.location_.copy()
    with pytest.raises(ValueError, match=message):
        fitted.set_params(**settings).fit(X)
    assert_array_equal(fitted.location_, before)
    assert fitted.n_features_in_ == 3


def test_large_integers_are_warned_of(make):
    with pytest.warns(ReadingsWarning, match="Subtract a common offset"):
        make(sigma=1).fit(10**18 + np.arange(6)[:, None])


@pytest.mark.parametrize("routing", [False, True])
def test_in_a_pipeline(make, routing):
    X = pd.DataFrame(typical(generator(0), [0.3, 7.6], 0.05, (200, 2)), columns=["near", "far"])
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(DitheredQuantizer(random_state=shifted(0)), make(sigma=0.05)).set_output(
            transform="pandas"
        )
        fitted = pickle.loads(pickle.dumps(clone(pipeline).fit(X)))
        assert np.isfinite(fitted.score(X))
    assert list(fitted[-1].feature_names_in_) == ["near", "far"]
    assert_allclose(fitted[-1].location_, [0.3, 7.6], atol=0.07)


@pytest.mark.parametrize("columns", [None, ["near", "far"], [7, 3], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])])
def test_a_table_has_every_fitted_attribute(make, columns):
    X = simulate(30, 0.1, 2)[1]
    with pytest.raises(NotFittedError):
        make().to_frame()
    fitted = make().fit(X if columns is None else pd.DataFrame(X, columns=columns))
    table = fitted.to_frame()
    assert list(table.index) == list(range(2) if columns is None else columns)
    assert table.columns[0] == "location"
    names = {name[:-1] for name in vars(fitted) if name.endswith("_")} - {
        "n_features_in",
        "feature_names_in",
        "estimators",
    }
    if "interval" in names:
        assert_array_equal(table[["low", "high"]], fitted.interval_)
        assert_array_equal(table[["sigma_low", "sigma_high"]], fitted.sigma_interval_)
        assert list(table["flags"]) == [", ".join(flags) for flags in fitted.flags_]
    for name in names - {"interval", "sigma_interval", "flags"}:
        assert_array_equal(table[name], getattr(fitted, f"{name}_"))
