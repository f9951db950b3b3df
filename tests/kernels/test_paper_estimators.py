import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import skdither as sd
from skdither import theory
from tests import oracle
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.reference import SAMPLES

FOR_DITHERED = ["alpha", "nearly_best", "nonlinear", "ggml", "dml"]


@pytest.mark.parametrize(("ratio", "readings", "locations"), SAMPLES)
def test_reference_locations(ratio, readings, locations):
    for name, expected in locations.items():
        found = ESTIMATORS[name](sigma=ratio).fit(np.c_[readings]).location_[0]
        assert found == pytest.approx(expected, abs=1e-8), name


@pytest.mark.parametrize("n", [2, 3, 4, 5, 24, 125])
@pytest.mark.parametrize("ratio", [0.004, 0.04, 0.3, 2])
@pytest.mark.parametrize("name", ["alpha_trimmed", "nearly_best", "nonlinear", "ggml"])
def test_against_naive_versions(name, ratio, n):
    _, X = simulate(n, ratio, 4)
    shape = theory.gg_shape(ratio)
    expected = [getattr(oracle, name)(y, 2 / shape if name == "alpha_trimmed" else shape) for y in X.T]
    assert_allclose(ESTIMATORS[name.removesuffix("_trimmed")](sigma=ratio).fit(X).location_, expected, atol=1e-9)


@pytest.mark.parametrize("name", [*FOR_DITHERED, "auto"])
def test_no_noise_gives_the_midrange(name):
    _, X = simulate(30, 0, 5)
    assert_allclose(ESTIMATORS[name](sigma=0).fit(X).location_, (X.min(axis=0) + X.max(axis=0)) / 2, atol=1e-10)


def test_alpha_and_shape_can_be_given():
    _, X = simulate(11, 0.1, 3)
    fitted = sd.AlphaTrimmedEstimator(alpha=[0, 0.95, 1]).fit(X)
    assert_allclose(fitted.location_, [oracle.alpha_trimmed(y, a) for y, a in zip(X.T, [0, 0.95, 1], strict=True)])
    assert_array_equal(fitted.alpha_, [0, 0.95, 1])
    assert_allclose(sd.GGMLEstimator(shape=2).fit(X).location_, X.mean(axis=0))
    for estimator in (sd.AlphaTrimmedEstimator(alpha=1.5), sd.NonlinearEstimator(shape=1)):
        with pytest.raises(ValueError, match=r"(alpha|shape) must"):
            estimator.fit(X)


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize("ratio", [0.1, 0.4, 3])
def test_maximum_likelihood_agrees_with_scipy(ratio, dithered):
    _, X = simulate(60, ratio, 8, dithered=dithered)
    X = X[:, np.ptp(X, axis=0) > 0]
    # SciPy's own first simplex is too small beside zero, and stops there.
    censored = (stats.CensoredData.interval_censored(y + 9.5, y + 10.5) for y in X.T)
    expected = [stats.norm.fit(each, fscale=ratio)[0] - 10 for each in censored]
    make = sd.DitheredMLEstimator if dithered else sd.QuantizedMLEstimator
    assert_allclose(make(sigma=ratio).fit(X).location_, expected, atol=1e-4)
    assert_allclose(make(sigma=ratio, solver="em").fit(X).location_, make(sigma=ratio).fit(X).location_, atol=2e-7)


@pytest.mark.parametrize("dithered", [True, False])
@pytest.mark.parametrize("n", [5, 125])
@pytest.mark.parametrize("ratio", [1e-5, 0.004, 0.04, 0.3, 30])
def test_maximum_likelihood_finds_the_true_maximiser(ratio, n, dithered):
    _, X = simulate(n, ratio, 500, dithered=dithered)
    fitted = sd.QuantizedMLEstimator(sigma=ratio).fit(X)
    assert_allclose(fitted.location_[:25], [oracle.maximum_likelihood(y, ratio) for y in X.T[:25]], atol=1e-8)
    assert np.median(fitted.n_iter_) <= 6


def test_maximum_likelihood_with_a_wild_reading():
    _, X = simulate(125, 0.04, 300)
    X[0, :3] = 5, -300, 1e4
    expected = [oracle.maximum_likelihood(y, 0.04) for y in X.T[:3]]
    with pytest.warns(sd.ReadingsWarning, match="column 0 and 2 more lie far"):
        assert_allclose(sd.QuantizedMLEstimator(sigma=0.04).fit(X).location_[:3], expected, rtol=1e-5)


@pytest.mark.parametrize("settings", [{"solver": "em", "max_iter": 500}, {"max_iter": 1}])
def test_a_solver_that_stops_short_says_so(settings):
    with pytest.warns(ConvergenceWarning, match="did not converge in column"):
        sd.DitheredMLEstimator(sigma=0.004, **settings).fit(simulate(125, 0.004, 20)[1])


@pytest.mark.parametrize("name", FOR_DITHERED)
def test_warnings_of_readings_that_do_not_suit(name):
    _, X = simulate(50, 0.3, 3)
    with pytest.warns(sd.ReadingsWarning, match="column 0 and 2 more are plain"):
        ESTIMATORS[name](sigma=0.3).fit(np.round(X))
    for readings, sigma in ((0.005 * X, None), (16 * np.round(X), None), (50 * X, 0.3)):
        with pytest.warns(sd.ReadingsWarning) as caught:
            ESTIMATORS[name](delta=1, sigma=sigma).fit(readings)
        assert any("contradicts delta" in str(warning.message) for warning in caught)


def test_the_flowchart_goes_column_by_column():
    sigma = np.array([0.004, 0.04, 0.4, 0.1, 0.4, 0.04])
    X = np.column_stack([simulate(125, r, 1, dithered=j not in (3, 4), seed=j)[1] for j, r in enumerate(sigma)])
    X[5:, 5] = np.nan
    fitted = sd.AutoDitherEstimator(sigma=sigma).fit(X)
    assert fitted.method_.tolist() == ["midrange", "alpha", "q", "qml", "q", "midrange"]
    assert fitted.regime_.tolist() == [1, 2, 3, 2, 3, 1]
    assert_allclose([fitted.xi1_, fitted.xi2_], [xi([125] * 5 + [5]) for xi in (theory.xi1, theory.xi2)])
    for method, branch in fitted.estimators_.items():
        chosen = fitted.method_ == method
        alone = ESTIMATORS[method](sigma=sigma[chosen]).fit(X[:, chosen])
        assert_allclose([fitted.location_[chosen], branch.location_], [alone.location_] * 2)
    assert set(sd.AutoDitherEstimator(sigma=sigma, dithered=False).fit(X).method_) == {"q", "qml"}
    with pytest.warns(sd.ReadingsWarning, match="column 3 and 1 more are plain"):
        assert sd.AutoDitherEstimator(sigma=sigma, dithered=True).fit(X).method_[3] == "alpha"
    with pytest.warns(sd.ReadingsWarning, match="contradicts delta"):
        sd.AutoDitherEstimator(delta=1).fit(0.005 * X)


def test_a_branch_takes_a_short_name():
    X = simulate(125, 0.1, 5)[1]
    named = sd.AutoDitherEstimator(sigma=0.1, alpha_estimator="dml")
    assert_allclose(named.fit(X).location_, sd.DitheredMLEstimator(sigma=0.1).fit(X).location_)
    nested = named.set_params(alpha_estimator="ggml", alpha_estimator__shape=2)
    assert_allclose(nested.fit(X).location_, X.mean(axis=0), atol=1e-6)
    with pytest.raises(ValueError, match="alpha_estimator must be one of 'mean'"):
        named.set_params(alpha_estimator="median").fit(X)


def test_a_grid_search_reaches_the_branches():
    _, X = simulate(125, 0.1, 200)
    search = GridSearchCV(sd.AutoDitherEstimator(sigma=0.1), {"alpha_estimator__alpha": [0.0, 0.4, 1.0]}).fit(X)
    assert search.best_params_ == {"alpha_estimator__alpha": 0.4}
    foreign = sd.AutoDitherEstimator(sigma=0.1, alpha_estimator=EmpiricalCovariance()).fit(X)
    assert_allclose(foreign.location_, X.mean(axis=0))
    assert not hasattr(foreign.alpha_estimator, "location_")


@pytest.mark.parametrize("name", ["Michelso", "Mavro", "NumAcc1", "NumAcc2", "NumAcc3", "NumAcc4"])
def test_certified_means(data, name):
    readings, certified = oracle.nist(data / "nist" / f"{name}.dat")
    for make in (sd.MeanEstimator, sd.QuantizedMeanEstimator):
        assert make().fit(readings[:, None]).location_[0] == pytest.approx(certified, rel=1e-15)
