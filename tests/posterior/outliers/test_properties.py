"""The two promises of the screening, on simulated logs whose ingredients are drawn at random."""

import numpy as np
import pytest

import skdither as sd
from benchmarks.referee import SHAPES, between, pick
from tests.oracle import coverage, fits_rate, mse
from tests.seeds import generator

LUMPS = {
    "jitter": lambda codes, rng: codes + between(rng, 0.002, 0.1) * rng.standard_normal(codes.shape),
    "magnitude": lambda codes, rng: np.hypot(codes, np.round(3 * rng.standard_normal(codes.shape))),
    "calibration curve": lambda codes, rng: codes + (codes - 500) ** 2 / 300 + rng.normal(0, 0.01, codes.shape),
}


def plain_codes(rng, shape, n, n_columns):
    sigma = between(rng, 0.8, 6)
    return sigma, np.round(500 + rng.random(n_columns) + sigma * SHAPES[shape](rng, (n, n_columns)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("lumps", LUMPS)
def test_no_reading_within_a_lumpy_body_is_set_aside(lumps, seed):
    rng = generator(seed)
    n = pick(rng, [500, 2000])
    X = LUMPS[lumps](plain_codes(rng, list(SHAPES)[seed], n, 30)[1], rng)
    result = sd.estimate(X, delta=1e-9)
    # The body is taken to be all but the outermost 2%.
    assert (result.n_outliers <= 0.02 * n).all()
    assert not any("two populations" in flags.get("outliers", "") for flags in result.flags)

    # Nor does a close call reach into it.
    error = X.std(axis=0) / np.sqrt(n)
    assert (np.abs(result.location - X.mean(axis=0)) < 1.5 * error).all()
    assert np.median((result.high - result.low) / error) < 1.1 * 2 * 1.96


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", ["gamma", "exponential", "laplace"])
def test_far_spikes_cost_the_noise_only_as_many_readings_as_their_density_predicts(shape, seed):
    rng = generator(seed)
    n, share = pick(rng, [500, 2000, 8000]), between(rng, 0.003, 0.03)
    sigma, codes = plain_codes(rng, shape, n, 30)
    spread = sigma + 0.3
    spiked = rng.random(codes.shape) < share
    spikes = codes + np.round(spread * rng.uniform(25, 100, codes.shape)) * rng.choice([-1, 1], codes.shape)
    result, clean = sd.estimate(np.where(spiked, spikes, codes)), sd.estimate(np.where(spiked, np.nan, codes))

    density = share * n / (2 * 75 * spread)
    predicted = density * np.ptp(codes, axis=0).mean()
    n_lost = result.n_outliers - spiked.sum(axis=0) - clean.n_outliers
    assert -0.1 <= n_lost.mean() <= predicted + 0.1
    assert np.mean(np.abs(result.location - clean.location) / clean.standard_error) < 0.15


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(("ratio", "dithered"), [(0.05, True), (0.8, False), (8, False)])
def test_a_far_burst_is_no_state_of_the_value(ratio, dithered, scattered):
    rng = generator(0)
    truth, dither = rng.random(60), rng.uniform(-0.5, 0.5, (500, 60)) * dithered
    X = np.round(rng.normal(truth, ratio, dither.shape) + dither) - dither
    X[200:225] += np.round((ratio + 0.3) * rng.uniform(30, 100, (25, 60) if scattered else 60))
    assert fits_rate(sd.estimate(X, delta=1).n_outliers != 25, 0.02)


def test_several_error_codes_are_all_set_aside():
    rng = generator(0)
    codes = plain_codes(rng, "gamma", 500, 60)[1]
    bad = rng.random(codes.shape) < 0.15
    result = sd.estimate(np.where(bad, rng.choice([0, 8190, 8191, -999], codes.shape), codes))
    assert fits_rate(result.n_outliers != bad.sum(axis=0), 0.02)


def test_a_skewed_noise_keeps_its_tail_on_a_floor():
    rng = generator(0)
    truth, shape = 500 + rng.random(60), (2000, 60)
    good = np.round(truth + 3 * SHAPES["exponential"](rng, shape))
    floor = rng.random(shape) < 0.1
    result = sd.estimate(np.where(floor, rng.integers(300, 800, shape), good))
    # A Gaussian pulse on that floor has a hundred times the error.
    assert mse(result.location, truth) < 3 * mse(good.mean(axis=0, where=~floor), truth)
    assert coverage(result, truth) > 0.75


def test_two_populations_say_how_many_readings_were_set_aside():
    rng = generator(0)
    y = np.round(np.r_[rng.normal(20, 1, 100), rng.normal(60, 1, 100), [8190] * 7])
    sentence = sd.estimate(rng.permutation(y)).flags["outliers"]
    assert "two populations" in sentence
    assert "7 of 207 readings were set aside" in sentence


def test_readings_on_many_uneven_levels_need_no_step():
    rng = generator(0)
    y = np.linalg.norm(np.round(rng.normal([500.3, 0, 0], 0.7, (500, 3))), axis=1)
    result = sd.estimate(y)
    assert (result.location, result.n_outliers) == (pytest.approx(y.mean(), abs=0.01), 0)
    assert "no_step" in result.flags


@pytest.mark.parametrize("gravity", [25, 256])
@pytest.mark.parametrize("n_axes", [2, 3])
def test_an_accelerometer_at_rest_keeps_its_readings(n_axes, gravity):
    """The length of a vector of codes has a few exact values in each lump."""
    rng = generator(0)
    rest = np.array([gravity, 0, 0])[:n_axes] + rng.random((40, n_axes))
    X = np.linalg.norm(np.round(rng.normal(rest, rng.uniform(0.8, 2, (40, 1)), (1000, 40, n_axes))), axis=2)
    assert fits_rate(sd.estimate(9.81 / gravity * X).n_outliers > 20, 0.005)
