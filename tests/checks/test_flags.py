"""A clear case for each flag. How often they are raised, rightly and wrongly, is in the calibrations."""

import pickle

import numpy as np
import pytest

import skdither as sd
from tests.oracle import assert_covers, nist, simulate
from tests.seeds import generator, typical


def steady(n, ratio, dither, seed=0, shift=0.0):
    """Raw codes of 20 quantities under the given dither."""
    rng = generator(seed)
    return np.floor(rng.uniform(-0.5, 0.5, 20) + shift + ratio * rng.standard_normal((n, 20)) + dither + 0.5)


def share(result, name):
    return np.mean([name in flags for flags in result.flags])


@pytest.mark.parametrize(
    ("readings", "settings", "expected"),
    [
        ([115] * 50, {"delta": 1}, {"one_level", "sigma_unidentified"}),
        ([115] * 50, {"delta": 1, "sigma": 0.1}, {"one_level"}),
        ([234, 235], {"counts": [636, 364]}, {"sigma_unidentified", "shape_unidentified"}),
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


@pytest.mark.parametrize(
    ("n", "sigma", "advice"),
    [(50, None, "will not help"), (3, 0.05, "will not help"), (3, 0.5, "will help"), (3, None, "Take more")],
)
def test_the_advice_on_one_level_follows_sigma(n, sigma, advice):
    assert advice in sd.estimate([7] * n, delta=1, sigma=sigma).flags["one_level"]


def test_drift_and_held_samples():
    trend = np.c_[np.linspace(0, 1, 500)]
    dither = generator(1).uniform(-0.5, 0.5, (500, 20))
    assert share(sd.estimate(steady(500, 0.4, 0, shift=trend)), "drift") == 1
    assert share(sd.estimate(steady(500, 0.02, dither, shift=0.6 * trend), dither=dither), "drift") == 1
    assert share(sd.estimate(steady(250, 2, 0).repeat(2, axis=0)), "drift") == 1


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


@pytest.mark.parametrize(
    ("clip", "limits", "advice"),
    [
        ((0, None), None, "limits=(0, None)"),
        ((None, 0), None, "limits=(None, 0)"),
        ((None, 4095), (0, 4096), "limits=(0, 4095)"),
    ],
)
@pytest.mark.parametrize("ratio", [1.5, 20])
def test_a_pile_names_the_limits_to_try(clip, limits, advice, ratio):
    value = 0.2 + max(each for each in clip if each is not None)
    y = np.clip(np.round(typical(generator(0), value, ratio, 1000)), *clip)
    assert advice in sd.estimate(y, limits=limits).flags["pile_up"]
    assert_covers(sd.estimate(y, limits=clip), value)


def test_piles_under_dither_and_on_the_last_code():
    dither = generator(1).uniform(-0.5, 0.5, (1000, 20))
    assert share(sd.estimate(np.maximum(steady(1000, 2, dither), 0), dither=dither), "pile_up") == 1
    assert "limits=(0, 4095)" in sd.estimate([4095] * 30, delta=1, limits=(0, 4096)).flags["pile_up"]


@pytest.mark.parametrize(("span", "width"), [(1, 1), (3, np.inf)])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_code_that_never_changes_under_dither(span, width, sigma):
    result = sd.estimate([255] * 200, dither=np.linspace(-span / 2, span / 2, 200), delta=1, sigma=sigma)
    assert "dead" in result.flags["one_level"]
    assert result.high - result.low >= width


def test_a_sigma_that_the_counts_refute():
    levels, counts = [19, 20, 21], [13, 1564, 423]
    right, wrong = (sd.estimate(levels, counts=counts, sigma=sigma) for sigma in (0.3, 0.15))
    assert (list(right.flags), list(wrong.flags)) == ([], ["step_mismatch"])
    assert wrong.low < right.location < wrong.high


@pytest.mark.parametrize(
    "readings", [[0, 1, 1, 0, 1] * 9, [0, 1, 2, 1] * 9, np.linspace(-0.6, 0.6, 50)[np.arange(50) * 19 % 50]]
)
def test_readings_impossible_without_noise_get_no_tiny_error(readings):
    result = sd.estimate(readings, delta=1, sigma=0)
    assert result.standard_error >= sd.estimate(readings, delta=1, correlation="none", noise="gaussian").standard_error
    assert "step_mismatch" in result.flags


def test_printing_is_allowed_for_when_the_inferred_step_shows_it():
    codes = np.round(typical(generator(0), 500, 1, 4000))
    volts = codes * 3.3 / 1023
    printed, exact = (sd.estimate(each, correlation="none") for each in (volts.round(3), volts))
    assert ("precision" in printed.flags, "precision" in exact.flags) == (True, False)
    assert printed.standard_error > 1.5 * exact.standard_error


def test_noise_makes_uneven_dither_harmless():
    dither = np.linspace(-0.25, 0.25, 64)
    assert share(sd.estimate(steady(64, 1, dither[:, None]), dither=dither, delta=1), "uneven_dither") == 0
