"""A quick sample of the cases that ``benchmarks/referee.py`` draws at random."""

from itertools import count, islice

import numpy as np

from benchmarks import referee
from tests.oracle import fits_rate
from tests.seeds import generator


def short_cases(rng):
    cases = (referee.draw_steady(rng) for _ in count())
    return (case for case in cases if case["readings"] <= 500)


def test_a_steady_value_is_seldom_worse_than_the_mean_and_never_far_worse():
    rng = generator(0)
    figures = [referee.judge_steady(case, rng) for case in islice(short_cases(rng), 40)]
    bounds = referee.STEADY_BOUNDS.items()
    failed = [any(not low <= each[name] <= high for name, (low, high) in bounds) for each in figures]
    assert fits_rate(failed, 0.02)
    assert max(each["error over the mean's"] for each in figures) < 3


def test_the_referee_fails_an_estimate_that_is_off(monkeypatch):
    estimate = referee.skdither.estimate
    monkeypatch.setattr(referee.skdither, "estimate", lambda X, **options: estimate(X + np.nanstd(X), **options))
    assert {"error over the mean's", "cover"} <= set(referee.referee("steady", 0)[1])
