"""Cases that one small rule decides, and that no calibration draws. All readings are simulated."""

import numpy as np
import pytest

import skdither as sd
from tests.seeds import generator, typical

VALUE = 100.3


def with_dither(dither, sigma, gain=1, **options):
    codes = np.round(typical(generator(0), VALUE, sigma, len(dither)) + gain * dither)
    return sd.estimate(codes, dither=dither, delta=1, **options)


def share_flagged(result, flag):
    return np.mean([flag in flags for flags in result.flags])


def test_a_dither_that_steps_slowly_is_no_held_sample():
    rng = generator(0)
    dither = np.repeat((np.arange(16) + 0.5) / 16 - 0.5, 30)
    codes = np.round(rng.normal(rng.random(100), 0.002, (480, 100)) + dither[:, None])
    assert share_flagged(sd.estimate(codes, dither=dither, delta=1), "drift") < 0.2


def test_two_hums_are_both_taken_out():
    rng = generator(0)
    turns = np.arange(2000)[:, None] / 17.3 + rng.random(40)
    hums = 4 * np.sin(2 * np.pi * turns) + 3 * np.sin(2 * np.pi * turns / 3.7)
    result = sd.estimate(np.round(rng.normal(VALUE + hums)), delta=1)
    assert share_flagged(result, "drift") < 0.3


def test_a_dither_that_never_arrived_shows_through_noise():
    dither = generator(1).uniform(-0.5, 0.5, 2000)
    assert "dither_mismatch" in with_dither(dither, sigma=0.5, gain=0).flags


def test_a_gain_that_is_a_hair_off_is_no_mismatch():
    dither = generator(1).uniform(-2, 2, 300_000)
    assert "dither_mismatch" not in with_dither(dither, sigma=0.05, gain=1.008).flags


def test_a_curve_does_not_hide_a_slow_dither_of_the_wrong_sign():
    time = np.arange(1200)
    dither = (time % 64 + 0.5) / 64 - 0.5
    codes = np.round(generator(0).normal(VALUE + time / 400 - dither, 0.1))
    assert "dither_mismatch" in sd.smooth(codes, dither=dither, delta=1).flags


def test_a_sigma_that_is_a_little_off_is_not_refuted():
    readings = np.round(typical(generator(0), VALUE, 2.1, 50_000))
    assert "step_mismatch" not in sd.estimate(readings, delta=1, sigma=2).flags


def test_nor_do_the_counts_of_a_few_levels_refute_it():
    readings = np.round(typical(generator(0), VALUE, 0.42, 50_000))
    assert "step_mismatch" not in sd.estimate(readings, delta=1, sigma=0.4).flags


def test_dithered_codes_that_skip_levels_contradict_the_step():
    dither = generator(1).uniform(-2, 2, 200)
    codes = 4 * np.round((VALUE + 2 + dither) / 4)
    assert "step_mismatch" in sd.estimate(codes, dither=dither, delta=1).flags


@pytest.mark.parametrize(("limit", "is_one_too_many"), [(16, False), (1024, True)])
def test_only_a_large_power_of_two_is_taken_for_a_limit_that_is_off_by_one(limit, is_one_too_many):
    flags = sd.estimate(np.full(100, limit - 1), delta=1, limits=(0, limit)).flags
    assert ("pile_up" in flags) == is_one_too_many


def test_a_short_tail_is_no_pile():
    rng = generator(0)
    readings = np.round(rng.random(100) + rng.gamma(4, 0.5, (3000, 100)))
    assert share_flagged(sd.estimate(readings, delta=1), "pile_up") < 0.1


def test_two_levels_at_the_ends_of_a_turn_in_radians_may_wrap():
    assert "period=6.28" in sd.estimate([0, 6.28] * 10).flags["outliers"]
