"""The adaptive quadrature, to which the shortcuts are held, against a dense grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from tests import oracle
from tests.integration.shortcuts import SHORTCUTS, switch_off
from tests.models.test_constant import answers
from tests.oracle import simulate


@pytest.mark.parametrize(
    ("n", "ratio", "dithered", "options"),
    [
        (8, 0.04, True, {}),
        (25, 0.1, True, {}),
        (125, 0.004, True, {}),
        (125, 0.3, True, {}),
        (30, 0.5, False, {}),
        (40, 1.0, True, {"limits": (None, 1)}),
        (40, 0.1, True, {"outliers": 0.05}),
    ],
)
def test_unknown_sigma_against_a_dense_grid(n, ratio, dithered, options, monkeypatch):
    switch_off(monkeypatch, *SHORTCUTS)
    y = simulate(n, ratio, 1, dithered=dithered)[1][:, 0]
    model = {}
    if "limits" in options:
        y, model = y - np.maximum(np.round(y) - 1, 0), {"high_rail": 1}
    if "outliers" in options:
        model = {"outlier": 0.05 / 0.95 / (20 * max(np.sqrt(12) * y[2:].std(), 1))}
        y[:2] = 6, -4
    found = answers(sd.estimate(y, delta=1, correlation="none", noise="gaussian", **options))
    locations = found[0] + 25 * found[1] * np.linspace(-1, 1, 1001)
    expected = oracle.posterior(y, locations, np.geomspace(1e-7, 30, 100), **model)
    assert_allclose(found[:4], expected[:4], atol=0.02 * found[1])
    assert found[4] == pytest.approx(expected[4], rel=0.02)


def test_the_long_ridge_beyond_a_rail_against_a_dense_grid(monkeypatch):
    """Only two readings are inside."""
    switch_off(monkeypatch, *SHORTCUTS)
    dither = (np.arange(125) + 0.5) / 125 - 0.5
    y = np.where(np.isin(np.arange(125), [0, 9]), -1, 0) - dither
    found = sd.estimate(y, delta=1, limits=(None, 0), outliers=0, correlation="none", noise="gaussian")
    locations = found.location + found.standard_error * np.linspace(-3, 150, 2500)
    *_, high, _ = oracle.posterior(y, locations, np.geomspace(5e-3, 50, 70), high_rail=0)
    assert found.high == pytest.approx(high, abs=0.05 * found.standard_error)


def test_pooling_one_column_changes_nothing(monkeypatch):
    switch_off(monkeypatch, *SHORTCUTS)
    y = simulate(20, 0.3, 1)[1][:, 0]
    pooled, alone = sd.estimate(y, delta=1, sigma="pooled"), sd.estimate(y, delta=1, noise="gaussian")
    assert_allclose(answers(pooled), answers(alone), atol=2e-3)


@pytest.mark.parametrize("ratio", [0.004, 0.3])
def test_a_few_readings_that_are_equal_by_chance_count_as_often_as_they_occur(ratio):
    """In a long column they are not merged, as they are where counts are given."""
    y = simulate(50_000, ratio, 1)[1][:, 0]
    y[:3] = y[3], y.max(), np.median(y)
    values, counts = np.unique(y, return_counts=True)
    listed, counted = sd.estimate(y, delta=1, correlation="none"), sd.estimate(values, counts=counts, delta=1)
    for name in ("location", "low", "high"):
        assert getattr(listed, name) == pytest.approx(getattr(counted, name), abs=0.02 * counted.standard_error)
