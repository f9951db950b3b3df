"""No interval is more than doubled without a flag that says why. All readings are simulated."""

import re

import numpy as np
import pytest

import skdither as sd
from tests.noises import readings
from tests.oracle import simulate
from tests.seeds import generator, typical


def width(result):
    return result.high - result.low


def has(result, name):
    return np.array([name in flags for flags in result.flags])


@pytest.mark.parametrize(("n", "ratio"), [(100, 0.2), (100, 0.5), (2000, 0.4), (10_000, 0.3), (10_000, 0.6)])
def test_the_shape_is_flagged_where_it_doubles_the_interval(n, ratio):
    X = simulate(n, ratio, 100, dithered=False)[1]
    settings = {"delta": 1, "outliers": 0, "correlation": "none"}
    result, gaussian = sd.estimate(X, **settings), sd.estimate(X, noise="gaussian", **settings)
    assert has(result, "shape_unidentified").tolist() == (width(result) > 2 * width(gaussian)).tolist()
    assert not has(gaussian, "shape_unidentified").any()


def test_the_sentence_gives_the_narrower_interval_and_how_to_get_it():
    y = 0.25 * np.round(typical(generator(0), 80.3, 0.3, 10_000))
    sentence, gaussian = sd.estimate(y).flags["shape_unidentified"], sd.estimate(y, noise="gaussian")
    quoted = re.search(r'([\d.]+) to ([\d.]+): pass noise="gaussian"', sentence).groups()
    assert list(map(float, quoted)) == pytest.approx([gaussian.low, gaussian.high], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "n", "ratio", "dithered"),
    [
        ("gaussian", 1000, 1, True),
        ("laplace", 125, 0.3, False),
        ("two states", 25, 2, True),
        ("two states", 125, 2, False),
    ],
)
def test_any_other_doubling_is_flagged(name, n, ratio, dithered):
    X = readings(name, n, ratio, 1000, dithered=dithered)[1]
    X[3, ::2] += np.round(ratio * generator(3).uniform(4, 12, 500))
    result = sd.estimate(X, delta=1)
    naive = sd.estimate(X, delta=1, outliers=0, correlation="none", noise="gaussian")
    doubled = width(result) > 2 * width(naive)
    assert doubled.any()
    assert all(result.flags[doubled])
