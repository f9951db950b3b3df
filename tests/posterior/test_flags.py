import pickle

import numpy as np
import pytest

import skdither as sd
from tests.oracle import nist, simulate

ALARMS = ("outliers", "drift", "step_mismatch", "uneven_dither")


def steady(n, ratio, dither, seed=0, shift=0.0):
    """Raw codes of 400 quantities under the given dither."""
    rng = np.random.default_rng(seed)
    return np.floor(rng.uniform(-0.5, 0.5, 400) + shift + ratio * rng.standard_normal((n, 400)) + dither + 0.5)


def share(result, name):
    return np.mean([name in flags for flags in result.flags])


@pytest.mark.parametrize("kind", ["plain", "uniform", "ramp"])
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("n", "ratio"), [(5, 1), (25, 0.2), (125, 0.004), (125, 0.4), (60, 30)])
def test_clean_readings_raise_few_alarms(n, ratio, known, kind):
    dither = {
        "plain": np.zeros((n, 400)),
        "uniform": np.random.default_rng(1).uniform(-0.5, 0.5, (n, 400)),
        "ramp": np.tile(np.c_[np.arange(n) / n - 0.5], 400),
    }[kind]
    codes = steady(n, ratio, dither)
    result = sd.estimate(codes, dither=None if kind == "plain" else dither, delta=1, sigma=ratio if known else None)
    assert max(share(result, name) for name in ALARMS) < 0.02


@pytest.mark.parametrize(
    ("readings", "settings", "expected"),
    [
        ([115] * 50, {"delta": 1}, {"one_level", "sigma_unidentified"}),
        ([115] * 50, {"delta": 1, "sigma": 0.1}, {"one_level"}),
        ([234, 235], {"counts": [636, 364]}, {"sigma_unidentified"}),
        ([234, 235], {"counts": [636, 364], "sigma": 0.25}, set()),
        ([2, 3, 4], {"counts": [20, 50, 30], "limits": (0, 4)}, {"clipped"}),
        ([2, 3, 4, 40], {"counts": [20, 50, 30, 1]}, {"outliers"}),
        ([2, 3, 4, 40], {"counts": [20, 50, 30, 1], "outliers": 0.01}, {"outliers"}),
        ([16, 32, 48], {"counts": [20, 50, 30], "delta": 1}, {"step_mismatch"}),
        ([1, 2, 3], {"counts": [20, 50, 30], "delta": 1.5}, {"step_mismatch"}),
        (list(range(7)), {"counts": [2, 9, 24, 30, 24, 9, 2], "delta": 1.07}, {"step_mismatch"}),
        ([1.001, 1.002, 1.003], {"counts": [20, 50, 30], "delta": 1}, {"step_mismatch"}),
        ([1, 2, 3], {"counts": [20, 50, 30], "sigma": 30}, {"step_mismatch"}),
    ],
)
def test_each_flag_is_raised_for_its_cause(readings, settings, expected):
    result = sd.estimate(readings, **settings)
    assert set(result.flags) == expected
    for sentence in pickle.loads(pickle.dumps(result)).flags.values():
        assert sentence in repr(result)


def test_drift_and_correlation():
    trend = np.c_[np.linspace(0, 1, 125)]
    dither = np.random.default_rng(1).uniform(-0.5, 0.5, (125, 400))
    assert share(sd.estimate(steady(125, 0.4, 0, shift=trend)), "drift") > 0.95
    assert share(sd.estimate(steady(125, 0.02, dither, shift=0.6 * trend), dither=dither), "drift") > 0.9
    assert share(sd.estimate(steady(60, 2, 0).repeat(2, axis=0)), "drift") > 0.9


@pytest.mark.parametrize("name", ["Michelso", "Mavro"])
def test_correlated_reference_data(data, name):
    assert "drift" in sd.estimate(nist(data / "nist" / f"{name}.dat")[0]).flags


@pytest.mark.parametrize("dither", [np.linspace(-0.25, 0.25, 64), np.tile([-0.5, -0.25, 0, 0.25], 16), np.zeros(64)])
def test_dither_that_misses_part_of_the_step(dither):
    assert share(sd.estimate(steady(64, 0.02, dither[:, None]), dither=dither, delta=1), "uneven_dither") == 1


def test_codes_that_are_not_on_the_step():
    dither = np.linspace(-0.5, 0.5, 50, endpoint=False)
    assert "step_mismatch" in sd.estimate(simulate(50, 0.2, 1)[1][:, 0], dither=dither, delta=1).flags


def test_the_estimator_has_the_same_flags():
    X = np.c_[np.ones(40), np.arange(40)]
    assert list(sd.PosteriorMeanEstimator().fit(X).flags_) == list(sd.estimate(X).flags)
