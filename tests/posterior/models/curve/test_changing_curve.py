"""Simulated logs that are not alike all along, or move fast: rests, jumps, noisier stretches and quick signals."""

import numpy as np
import pytest
from scipy.signal import savgol_filter

import skdither as sd
from skdither._posterior.models.curve.noise import _likeliest_path
from tests.oracle import coverage, mse
from tests.seeds import generator

TIME = np.arange(400)[:, None]
OFFSETS = np.array([0.1, 0.35, 0.6, 0.85])


def read(truth, ratio):
    return np.round(generator(0).normal(truth, ratio))


def test_a_rise_after_a_rest_is_no_row_of_jumps():
    power = 4 * np.maximum(np.sin(TIME / 30 - 1) - 0.3, 0)
    readings = read(power.cumsum(axis=0) - power / 2 + OFFSETS, 0.05)
    best = min(mse(savgol_filter(readings, n, 3, deriv=1, axis=0), power) for n in range(5, 41, 2))
    assert mse(sd.smooth(readings, delta=1).rate, power) < 1.5 * best


def test_a_sawtooth_stays_sharp():
    truth = 0.1 * (TIME % 130) + OFFSETS
    assert np.abs(sd.smooth(read(truth, 0.2), delta=1).value - truth).max() < 0.5


def test_the_band_follows_the_noise():
    truth, noisy = 3 * np.sin(TIME / 60) + OFFSETS, TIME[:, 0] >= 280
    curve = sd.smooth(read(truth, np.where(noisy, 2.5, 0.3)[:, None]), delta=1)
    covered, width = (curve.low < truth) & (truth < curve.high), curve.high - curve.low
    assert min(covered[noisy].mean(), covered[~noisy].mean()) > 0.85
    assert np.median(width[noisy]) > 2.5 * np.median(width[~noisy])
    assert not any("outliers" in each for each in curve.flags)


def test_the_stretches_are_the_best_of_all_paths():
    log_mass = generator(0).normal(size=(7, 3))
    paths = np.indices([3] * 7).reshape(7, -1).T
    totals = log_mass[np.arange(7), paths].sum(axis=1) - 0.8 * np.count_nonzero(np.diff(paths), axis=1)
    assert _likeliest_path(log_mass, 0.8).tolist() == paths[totals.argmax()].tolist()


@pytest.mark.parametrize("length", [200, 4000])
def test_a_value_at_rest_may_be_anywhere_in_its_step(length):
    rise = np.linspace(0, 6, 100)
    truth = 0.4 + np.concatenate([rise, np.full(length, 6), 6 + rise])
    curve = sd.smooth(read(truth, 0.02), delta=1)
    rest = slice(100, 100 + length)
    assert curve.low[rest].max() <= 5.5
    assert curve.high[rest].min() >= 6.5
    assert curve.standard_error[rest].min() > 0.28


@pytest.mark.parametrize("cycle", [8.3, 29])
@pytest.mark.parametrize(("height", "ratio"), [(2, 0.1), (20, 1)])
def test_a_fast_sine_is_not_noise(cycle, height, ratio):
    truth = height * np.sin(2 * np.pi * TIME[:, 0] / cycle)
    readings = read(truth, ratio)
    curve = sd.smooth(readings, delta=1)
    assert mse(curve.value, truth) < mse(readings, truth)
    assert coverage(curve, truth) > 0.85


def test_a_faint_fast_sine_comes_out_no_worse_than_its_readings():
    truth = 1.7 * np.sin(2 * np.pi * TIME / [8.3, 11])
    readings = read(truth, 0.8)
    assert mse(sd.smooth(readings, delta=1).value, truth) < mse(readings, truth)


def test_the_band_of_a_fast_walk_allows_for_noise_that_passes_for_it():
    truth = generator(1).normal(0, 2, (150, 6)).cumsum(axis=0)
    assert coverage(sd.smooth(read(truth, 1), delta=1), truth) > 0.85


def test_a_fast_walk_is_not_noise():
    truth = generator(1).normal(0, 3, (150, 4)).cumsum(axis=0)
    readings = read(truth, 0.3)
    assert mse(sd.smooth(readings, delta=1).value, truth) < 1.1 * mse(readings, truth)


def test_a_spike_just_before_a_jump_does_not_move_it():
    truth = 0.45 * (TIME[:150, 0] % 50)
    readings = read(truth, 0.2)
    readings[97] -= 37
    assert np.abs(sd.smooth(readings, delta=1).value - truth).max() < 0.5


def test_a_spike_near_a_jump_is_no_tail_of_a_pile():
    truth = np.repeat([100, 90, 78.5, 96], [28, 39, 22, 61])
    readings = read(truth, 0.09)
    readings[81] += 30
    assert np.abs(sd.smooth(readings, delta=1).value - truth).max() < 0.6
