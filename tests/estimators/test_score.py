"""``score``, and the searches that rest on it. How often those pick the best is in the calibrations."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.pipeline import Pipeline

import skdither as sd
from tests import oracle
from tests.estimators.names import ESTIMATORS
from tests.oracle import simulate
from tests.seeds import generator, shifted, typical


def at(location, estimator):
    """Fitted, and then moved to that location."""
    fitted = estimator.fit(np.ones((1, len(location))))
    fitted.location_ = np.array(location, float)
    return fitted


@pytest.mark.parametrize("ratio", [0.05, 0.5])
def test_it_is_the_squared_error_under_a_dense_posterior(ratio):
    signal = typical(generator(0), [0.3, 0.1], ratio, (30, 2))
    X = sd.DitheredQuantizer(dither="stratified", random_state=shifted(0)).fit_transform(signal)
    grids = np.linspace(-0.6, 1, 801), np.geomspace(1e-3, 2, 80)
    mean, error = np.array([oracle.posterior(y, *grids)[:2] for y in X.T]).T
    expected = -np.mean(([0.35, 0] - mean) ** 2 + error**2)
    assert at([0.35, 0], sd.MeanEstimator()).score(X) == pytest.approx(expected, rel=0.02)
    assert at([5.6, 0], sd.MeanEstimator(delta=16)).score(16 * X) == pytest.approx(256 * expected, rel=0.02)


def test_only_the_location_counts():
    X = simulate(100, 0.3, 2)[1]
    X[::25] += 30
    scores = [at([0.1, 0.2], make(sigma=sigma)).score(X) for make in ESTIMATORS.values() for sigma in (None, 0, 5)]
    assert set(scores) == {scores[0]}
    assert scores[0] == pytest.approx(at([0.1, 0.2], sd.MeanEstimator()).score(np.delete(X, np.s_[::25], 0)), rel=0.02)


@pytest.mark.parametrize("X", [[[3]], [[3], [4]], [[3]] * 50, [[3], [4], [90]], [[255]] * 9, [[1e9], [np.nan]]])
def test_it_is_finite_and_prefers_the_nearer(X):
    limits = (0, 255) if X[0] == [255] else None
    near, far = (at([X[0][0] - off], sd.PosteriorMeanEstimator(limits=limits)).score(X) for off in (0, 2))
    assert -np.inf < far < near < 0


def test_readings_at_a_rail_bear_out_any_value_beyond_it():
    assert len({at([x], sd.PosteriorMeanEstimator(limits=(0, 255))).score([[255]] * 9) for x in (256, 300)}) == 1


def test_a_distance_goes_the_short_way_round():
    X = np.round(typical(generator(0), 0.05, 0.6, (60, 1)))
    on_a_line = at([-0.1], sd.PosteriorMeanEstimator()).score(X)
    assert at([359.9], sd.PosteriorMeanEstimator(period=360)).score(X % 360) == pytest.approx(on_a_line)


def winner(candidates, X, **settings):
    grid = [{name: [step] for name, step in steps} for steps in candidates]
    return GridSearchCV(Pipeline(candidates[0]), grid, refit=False, error_score="raise", **settings).fit(X).best_index_


@pytest.mark.parametrize("told", [True, False])
def test_a_search_finds_the_trimmed_mean_whoever_is_told_sigma(told):
    others, own = (None, 0.04) if told else (0.04, None)
    candidates = sd.MeanEstimator(sigma=others), sd.MidrangeEstimator(sigma=others), sd.AlphaTrimmedEstimator(sigma=own)
    assert winner([[("fit", each)] for each in candidates], simulate(125, 0.04, 1000)[1]) == 2


def test_a_search_finds_the_dither_and_the_step():
    def steps(dither, delta):
        quantizer = sd.DitheredQuantizer(delta=delta, dither=dither, random_state=shifted(0))
        return [("converter", quantizer), ("fit", sd.AutoDitherEstimator(delta=delta))]

    rng = generator(0)
    signal = rng.normal(rng.uniform(0, 20, 100), 0.01, (60, 100))
    assert winner([steps(None, 1), steps("gaussian", 1), steps("uniform", 2), steps("uniform", 1)], signal) == 3


def test_a_search_may_leave_out_one_reading_at_a_time():
    candidates = [[("fit", sd.MidrangeEstimator())], [("fit", sd.MeanEstimator())]]
    assert winner(candidates, simulate(20, 3, 500)[1], cv=LeaveOneOut()) == 1


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_grid_search_prefers_the_model_with_outliers(sigma):
    X = simulate(200, 0.05, 2)[1]
    X[::25] += 30
    search = GridSearchCV(sd.PosteriorMeanEstimator(sigma=sigma), {"outliers": [0, 0.05]}).fit(X)
    assert search.best_params_ == {"outliers": 0.05}


@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("dither", ["uniform", None])
def test_a_grid_search_prefers_the_model_with_rails(dither, sigma):
    signal = typical(generator(0), 254.8, 1, (300, 3))
    X = sd.DitheredQuantizer(dither=dither, limits=(0, 255), random_state=shifted(0)).fit_transform(signal)
    search = GridSearchCV(sd.PosteriorMeanEstimator(sigma=sigma), {"limits": [None, (0, 255)]}).fit(X)
    assert search.best_params_ == {"limits": (0, 255)}


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("ratio", "allowed"), [(0.1, ["alpha"]), (0.004, ["midrange", "alpha"]), (0.4, ["mean", "alpha"])]
)
def test_a_grid_search_ranks_fairly(ratio, allowed, known):
    names = ["mean", "midrange", "alpha"]
    candidates = [ESTIMATORS[name](sigma=ratio if known else None) for name in names]
    search = GridSearchCV(Pipeline([("fit", candidates[0])]), {"fit": candidates}, refit=False)
    search.fit(simulate(125, ratio, 400)[1])
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert names[search.best_index_] in allowed
