import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import skdither as sd
from tests.oracle import coverage, fits_rate, mse, simulate
from tests.seeds import generator


def plain(value, ratio, n, seed=0):
    return np.round(generator(seed).normal(value, ratio, n))


@pytest.mark.parametrize("ratio", [0.004, 0.04, 0.3, 1])
def test_one_percent_of_outliers(ratio):
    truth, X = simulate(125, ratio, 3000)
    rng = generator(1)
    is_outlier = rng.random(X.shape) < 0.01
    result = sd.estimate(np.where(is_outlier, truth + rng.uniform(-10, 10, X.shape), X), delta=1)
    assert mse(result.location, truth) <= 1.25 * mse(sd.estimate(X, delta=1, outliers=0).location, truth)
    assert coverage(result, truth) >= 0.92
    assert ratio > 0.1 or result.n_outliers.sum() == pytest.approx(is_outlier.sum(), rel=0.1)


@given(
    code=st.sampled_from([8190, -127, 65535, 9.9e37]),
    share=st.sampled_from([0.02, 0.16, 0.4]),
    n=st.sampled_from([50, 1000]),
    ratio=st.sampled_from([0.35, 1, 4]),
    in_one_run=st.booleans(),
)
@example(code=-127, share=0.02, n=50, ratio=4, in_one_run=False)
@example(code=9.9e37, share=0.4, n=50, ratio=1, in_one_run=False)
@example(code=-9.9e37, share=0.4, n=1000, ratio=0.35, in_one_run=True)
def test_an_error_code_leaves_the_good_readings_answer(code, share, n, ratio, in_one_run):
    y = plain(120.3, ratio, n)
    bad = (np.arange(n) if in_one_run else generator(1).permutation(n)) < share * n
    good, result = sd.estimate(y[~bad]), sd.estimate(np.where(bad, code, y))
    assert (result.location, result.high) == pytest.approx((good.location, good.high), abs=1e-5 * good.standard_error)
    assert result.n_outliers == bad.sum()
    assert f"{bad.sum()} of {n:,} readings" in result.flags["outliers"]
    # Advice may follow: beside readings near 127, a code of −127 could be a signed byte that wrapped.
    quoted = float(result.flags["outliers"].partition("the mean would be ")[2].split()[0].rstrip("."))
    assert quoted == pytest.approx(np.where(bad, code, y).mean(), rel=1e-4)


@pytest.mark.parametrize("in_one_run", [False, True])
def test_an_error_code_near_noisy_readings(in_one_run):
    X, bad = plain(120, 8, (100, 100)), (np.arange(100) if in_one_run else generator(1).permutation(100)) < 40
    X[bad] = 0
    # At 15 σ, one run of it in a hundred is a close call, and is kept as a state of the value.
    result = sd.estimate(X)
    assert fits_rate(kept := result.n_outliers < 40, 0.01 * in_one_run)
    assert (result.high[kept] > 118).all()


@pytest.mark.parametrize("ratio", [0.3, 1, 3])
@pytest.mark.parametrize("share", [0.5, 0.8])
def test_a_pulse_on_background(share, ratio):
    rng = generator(0)
    truth, bins = rng.uniform(15, 113, 300), np.arange(128)
    counts = (np.round(rng.normal(truth, ratio, (200, 300)))[..., None] == bins).sum(axis=0).T
    counts += rng.poisson(200 * share / (1 - share) / 128, counts.shape)
    result = sd.estimate(bins, counts=counts)
    assert mse(result.location, truth) <= 1.3 * mse(sd.estimate(bins, counts=counts, outliers=share).location, truth)
    # The broad pulse under most background has 0.092, and 300 columns measure that to 8%.
    assert mse(result.location, truth) < 0.01 * (1 + ratio**2) + 2 * stats.sem((result.location - truth) ** 2)
    assert np.mean(result.n_outliers / result.n_readings) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("sizes", "distance", "ratio"), [((100, 100), 12, 1), ((120, 80), 300, 2), ((20, 20), 8, 0.1)])
def test_two_populations(sizes, distance, ratio, shuffled):
    y = np.append(plain(20, ratio, sizes[0]), plain(20 + distance, ratio, sizes[1], seed=1))
    result = sd.estimate(generator(0).permutation(y) if shuffled else y, delta=1)
    assert "two populations" in result.flags["outliers"]
    assert result.low < 20
    assert result.high > 20 + distance


def test_two_pulses_on_background():
    counts = np.full(128, 4) + np.bincount(np.append(plain(30, 1, 200), plain(90, 1, 170)).astype(int), minlength=128)
    assert "two populations" in sd.estimate(np.arange(128), counts=counts).flags["outliers"]


@pytest.mark.parametrize("counts", [[994, 6], [999, 1], [3, 990, 7]])
def test_a_rare_neighbouring_level_is_no_outlier(counts):
    levels = 7984 + 16 * np.arange(len(counts))
    result = sd.estimate(levels, counts=counts)
    assert (result.location, result.n_outliers) == (sd.estimate(levels, counts=counts, outliers=0).location, 0)


@pytest.mark.parametrize("value", [255, 257, 262])
@pytest.mark.parametrize("outliers", ["auto", 0])
def test_a_tail_beside_a_rail_is_no_outlier(value, outliers):
    X = np.minimum(plain(value, 4, (200, 200)), 255)
    result = sd.estimate(X, limits=(0, 255), outliers=outliers)
    assert np.mean(["outliers" in flags for flags in result.flags]) <= 0.02


def test_a_close_call_does_not_depend_on_the_other_columns():
    levels, counts = [23, 26, 27, 28, 29, 40, 71, 5000], [[1, 2, 19, 16, 1, 0, 1, 0], [0, 5, 15, 15, 5, 1, 0, 1]]
    alone = sd.estimate(levels, counts=counts[0], sigma=1)
    assert sd.estimate(levels, counts=counts, axis=1, sigma=1).high[0] == pytest.approx(alone.high)


def test_outliers_among_pooled_columns():
    X = simulate(100, 0.15, 40)[1]
    expected = sd.estimate(X, delta=1, sigma="pooled", outliers=0).sigma
    X[3, ::2], X[4, ::3] = 9, -500
    assert sd.estimate(X, delta=1, sigma="pooled").sigma == pytest.approx(expected, rel=0.02)


def test_real_outliers(data):
    codes = pd.read_csv(data / "arduino_input_noise_0.csv")["code"]
    volts = pd.read_csv(data / "DS1204B-A-original.csv", skiprows=2, header=None)[2]
    for readings, expected, digits in ((codes, 554.723, 3), (volts, 9.2186, 4)):
        result = sd.estimate(readings)
        assert (round(result.location, digits), result.n_outliers) == (expected, 1)


def test_real_photon_histograms_beat_a_parabola_through_the_peak(data):
    scenes = [
        each for each in json.loads((data / "tmf8820_distance_data.json").read_text()) if each["dist_to_plane"] >= 0.05
    ]
    truth, counts = (
        np.array([1e3 * each["dist_to_plane"] for each in scenes]),
        np.array([each["hists"][4] for each in scenes]),
    )

    def error(location):
        return np.sqrt(mse(np.polyval(np.polyfit(location, truth, 1), location), truth))

    peak = counts.argmax(axis=1)
    left, middle, right = (counts[np.arange(len(peak)), peak + side] for side in (-1, 0, 1))
    parabola = peak + 0.5 * (left - right) / (left - 2 * middle + right)
    assert error(sd.estimate(np.arange(128), counts=counts, axis=1).location) < 0.9 * error(parabola)
    rng = generator(0)
    thinned = rng.multinomial(1000, counts / counts.sum(axis=1, keepdims=True)) + rng.multinomial(
        1000, [1 / 128] * 128, len(counts)
    )
    assert error(sd.estimate(np.arange(128), counts=thinned, axis=1).location) <= 1.6


def test_a_broad_pulse_with_the_share_given():
    rng = generator(0)
    truth = rng.uniform(20, 108, 300)
    pulse = (np.round(rng.normal(truth, 3, (200, len(truth))))[..., None] == np.arange(128)).sum(axis=0).T
    result = sd.estimate(np.arange(128), counts=pulse + rng.poisson(800 / 128, pulse.shape), outliers=0.8)
    assert np.abs(result.location - truth).max() < 1.5


@pytest.mark.parametrize("dithered", [False, True])
@pytest.mark.parametrize("ratio", [0.3, 4])
def test_a_tail_beside_a_rail_is_kept_and_an_outlier_beyond_it_is_not(ratio, dithered):
    rng = generator(0)
    truth, dither = 254.5 + ratio * rng.uniform(-1, 1.5, 100), dithered * rng.uniform(-0.5, 0.5, (125, 100))
    codes = np.minimum(np.round(rng.normal(truth, ratio, dither.shape) + dither), 255)
    settings = {"delta": 1, "limits": (0, 255), "correlation": "none"}
    clean = sd.estimate(codes[1:], dither=dither[1:] if dithered else None, **settings)
    codes[0] = 20
    contaminated = sd.estimate(codes, dither=dither if dithered else None, **settings)
    assert np.mean(clean.n_outliers > 0) <= 0.02
    assert np.mean(np.abs(contaminated.location - clean.location) < 0.05 * clean.standard_error) >= 0.98


@pytest.mark.parametrize(("n", "distance", "least", "most"), [(7, 0, 0, 0.004), (200, 10, 0.85, 1)])
def test_how_often_two_populations_are_told_of(n, distance, least, most):
    X = simulate(n, 1 if distance else 10, 3000)[1] + distance * (np.c_[:n] % 2)
    told = np.array(["two populations" in flags.get("outliers", "") for flags in sd.estimate(X, delta=1).flags])
    assert fits_rate(told, most)
    assert told.mean() >= least
