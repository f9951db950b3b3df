"""Noise that is not Gaussian, but has no outliers, must fare no worse than under the plain mean."""

import numpy as np
import pandas as pd
import pytest

import skdither as sd
from tests.noises import CASES, readings
from tests.seeds import generator, typical


@pytest.mark.parametrize(
    "name", ["uneven_codes.txt", "square_one_quiet_level.txt", "tight_minority.csv", "missing_code.txt"]
)
def test_no_reading_is_dropped(name):
    y = pd.read_csv(CASES / name, header=0 if name.endswith("csv") else None).iloc[:, 0]
    result = sd.estimate(y)
    assert (result.n_outliers, result.location) == (0, pytest.approx(y.mean(), abs=0.01))
    assert result.high - result.low > 3.9 * y.sem()


@pytest.mark.parametrize("counts", [[200, 194, 6], [1400, 590, 10], [1900, 100, 3], [30, 70, 1]])
def test_a_missing_code_parts_no_populations(counts):
    result = sd.estimate([-1, 1, 2], counts=counts, delta=1)
    assert not {"outliers", "pile_up"} & set(result.flags)
    assert result.high - result.low < 0.45


def test_wild_readings_beside_a_step_that_is_slightly_wrong():
    result = sd.estimate(np.loadtxt(CASES / "all_strays_crash.txt"), delta=0.97)
    assert (result.location, result.n_outliers) == (pytest.approx(100, abs=1), 3)


def test_gaps_never_take_the_majority():
    y = np.round(typical(generator(0), 120, 1, 100))
    y[:30], y[30:60] = 8190, -127
    result = sd.estimate(generator(1).permutation(y), delta=1)
    assert result.n_outliers < 50
    assert "outliers" in result.flags
    assert result.low < 119.5 < result.high


@pytest.mark.parametrize(("distance", "n_outliers"), [(2, 0), (3, 1)])
def test_a_glitch_beside_one_level_leaves_the_value_anywhere_in_it(distance, n_outliers):
    result = sd.estimate(np.insert(np.zeros(60), 20, distance), delta=1)
    assert result.n_outliers == n_outliers
    assert result.low <= -0.5 + 1e-9 < 0.5 - 1e-9 <= result.high


def test_a_state_that_the_value_stays_in_is_kept():
    y = np.round(typical(generator(0), 20, 0.6, 400))
    y[100:130] += 15
    assert sd.estimate(y).n_outliers == 0
    assert sd.estimate(generator(1).permutation(y)).n_outliers == 30


@pytest.mark.parametrize(("step", "offset"), [(1, 0), (0.08, 1.013), (2.5, 0.7), (12.5, 3)])
def test_the_step_beside_a_sharp_peak_or_a_quiet_level(step, offset):
    rng = generator(0)
    peak = rng.permutation(np.append(np.zeros(120), rng.integers(-3, 9, 80)))
    assert sd.estimate(np.round(step * peak + offset, 6)).delta == pytest.approx(step)
    result = sd.estimate(y := np.round(step * np.loadtxt(CASES / "square_one_quiet_level.txt") + offset, 6))
    assert (result.delta, result.n_outliers) == (pytest.approx(step), 0)
    assert result.low < y.mean() < result.high


@pytest.mark.parametrize("name", ["exponential", "uniform", "hum"])
def test_the_papers_estimators_do_not_warn_of_it(name, recwarn):
    sd.MeanEstimator().fit(readings(name, 500, 4, 300, dithered=True)[1])
    assert not [each for each in recwarn if "lie far" in str(each.message)]


def test_readings_on_many_uneven_levels_need_no_step():
    rng = generator(0)
    y = np.linalg.norm(np.round(typical(rng, [500.3, 0, 0], 0.7, (500, 3))), axis=1)
    result = sd.estimate(y)
    assert (result.location, result.n_outliers) == (pytest.approx(y.mean(), abs=0.01), 0)
    assert "no_step" in result.flags
