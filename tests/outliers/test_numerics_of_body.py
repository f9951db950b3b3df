"""The counts behind the test of gaps, against plain NumPy; and the bound that spares the search for lumps."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skdither._outliers import gaps as body
from skdither._outliers.gaps import Edges, Ranks, spacing_of_lumps
from skdither._readings.levels import Levels
from tests.seeds import generator


def as_levels(columns):
    counted = [np.unique(each, return_counts=True) for each in columns]
    row = np.repeat(np.arange(len(columns)), [len(values) for values, _ in counted])
    values, weights = np.hstack(counted)
    return Levels.from_flat(np.bincount(row), values, weights)


def every_gap(levels):
    row, place = np.nonzero(levels.present[:, 1:])
    above = place >= levels.size[row] // 2
    n_inside = np.where(above, place, levels.size[row] - 2 - place)
    return Edges(row, np.where(above, place, place + 1), np.where(above, 1, -1), n_inside)


@pytest.mark.parametrize("digits", [0, 12], ids=["repeated", "single"])
@pytest.mark.parametrize("longest", [2, 16, 17, 200])
def test_ranks_count_as_numpy_does(longest, digits):
    rng = generator(longest)
    columns = [np.sort(rng.normal(0, 4, n).round(digits)) for n in (longest, 1, *rng.integers(1, longest, 6))]
    ranks = Ranks(as_levels(columns))
    for row, column in enumerate(columns):
        positions = np.r_[column, rng.normal(0, 6, 20), -np.inf, np.inf]
        assert_array_equal(ranks.below(np.full(len(positions), row), positions), np.searchsorted(column, positions))
        assert_array_equal(ranks.value(np.full(len(column), row), np.arange(len(column)) + 0.5), column)

    gaps = every_gap(ranks.levels)
    middle = 0.5 * (gaps.inward(ranks.levels, 0) + gaps.inward(ranks.levels, -1))
    assert_array_equal(ranks.below_gap(gaps), ranks.below(gaps.row, middle))


def test_the_bound_on_lumps_loses_none(monkeypatch):
    rng, columns = generator(0), []
    for _ in range(300):
        n, share_apart = rng.integers(10, 80), rng.uniform(0.2, 0.7)
        lump = np.where(rng.random(n) < share_apart, rng.integers(-2, 3, n), 0)
        columns.append((8 * lump + rng.normal(0, rng.choice([0.3, 1]), n)).round(rng.choice([0, 6])))
    levels = as_levels(columns)
    gaps = every_gap(levels)
    wide = gaps.select(np.abs(gaps.inward(levels, 0) - gaps.inward(levels, -1)) > 1.5)

    found = spacing_of_lumps(Ranks(levels), wide)
    assert 0.2 < np.mean(found > 0) < 0.8
    monkeypatch.setattr(body, "_most_in_lumps", lambda ranks, _: np.full(len(ranks.levels), np.inf))
    assert_array_equal(found, spacing_of_lumps(Ranks(levels), wide))
