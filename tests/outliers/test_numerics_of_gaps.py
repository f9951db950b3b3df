"""The test of gaps, against the distributions that it rests on."""

import numpy as np
import pytest
from scipy import stats

from skdither._outliers.gaps import find_gaps
from skdither._readings.levels import Levels
from tests.seeds import generator


def single(values):
    values = np.sort(np.atleast_2d(values), axis=1)
    return Levels(values, np.ones(values.shape), np.full(len(values), values.shape[1]))


def test_fine_readings_follow_fishers_distribution():
    inside = np.sort(generator(0).exponential(1e6, 200))
    scale = np.mean(np.arange(2, 22) * -np.diff(inside[:-22:-1]))
    gaps = find_gaps(single(np.append(inside, inside[-1] + 9 * scale)), np.zeros(1))
    assert gaps.chance[gaps.n_beyond == 1][-1:] == pytest.approx(stats.f.sf(9, 2, 40), rel=1e-4)


@pytest.mark.parametrize("distance", [2, 3, 6])
def test_levels_follow_a_geometric_tail(distance):
    levels = Levels(np.array([[0.0, distance]]), np.array([[100.0, 1]]), np.array([2]))
    expected = stats.beta(1, 99).expect(lambda ratio: ratio ** (distance - 1), epsabs=0)
    assert find_gaps(levels, np.ones(1), rate=0.05).chance == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("level_gap", [0, 1])
def test_a_mirror_image_has_the_same_gaps(level_gap):
    values = generator(0).standard_t(1.5, (300, 41)) * (1000 if level_gap else 0.1)
    one, other = (find_gaps(single(sign * values), np.full(300, level_gap)) for sign in (1, -1))
    assert len(one.row) > 100
    assert np.sort(one.middle) == pytest.approx(np.sort(-other.middle))
    assert np.sort(one.chance) == pytest.approx(np.sort(other.chance))
