"""Readings that wrap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skdither as sd
from experiments import photons
from tests.noises import CASES
from tests.oracle import simulate
from tests.seeds import generator, typical

ANGLES = np.loadtxt(CASES / "wrapped_angle.csv", skiprows=1)


def shortest(difference, period=360):
    return (difference + period / 2) % period - period / 2


def test_an_encoder_at_its_wrap():
    result, on_line = sd.estimate(ANGLES, period=4096), sd.estimate(np.where(ANGLES < 2048, ANGLES + 4096, ANGLES))
    assert_allclose([result.location, result.low, result.high], [on_line.location, on_line.low, on_line.high])
    assert (result.delta, dict(result.flags)) == (1, {})
    assert result.location == pytest.approx(4095.2, abs=0.15)


@given(
    shift=st.integers(0, 359),
    ratio=st.sampled_from([0.2, 3, 70, 300]),
    dither=st.sampled_from([None, "recorded", "subtracted"]),
    sigma=st.sampled_from([None, "pooled"]),
    share=st.sampled_from([0, 0.2]),
)
def test_a_shift_round_the_circle_shifts_the_answer_and_nothing_else(shift, ratio, dither, sigma, share):
    rng, shape = generator(0), (30, 10)
    signal = np.where(rng.random(shape) < share, rng.uniform(0, 360, shape), typical(rng, 100.3, ratio, shape))
    added = rng.uniform(-0.5, 0.5, shape) * (dither is not None)

    def fit(by):
        codes, settings = np.round(signal + added) + by, {"delta": 1, "sigma": sigma, "period": 360}
        if dither == "recorded":
            return sd.estimate(codes % 360, dither=added, **settings)
        return sd.estimate((codes - added) % 360, **settings)

    before, after = fit(0), fit(shift - 100)
    assert ((after.location >= 0) & (after.location <= 360)).all()
    assert_allclose(shortest(after.location - before.location - shift + 100), 0, atol=1e-5)
    for end in ("low", "high"):
        assert_allclose(getattr(after, end) - after.location, getattr(before, end) - before.location, atol=1e-5)
    assert list(map(list, after.flags)) == list(map(list, before.flags))
    assert_array_equal(after.n_outliers, before.n_outliers)


def test_a_frame_of_photons_shifts_too():
    X = photons.frame(generator(0), 200, 8, 0.5)[1]
    before, after = (sd.estimate((X + by) % 8000, sigma="pooled", period=8000) for by in (0, 3210))
    assert_allclose(shortest(after.location - before.location - 3210, 8000), 0, atol=1e-6)


def test_a_pulse_at_the_wrap_of_a_histogram_on_background():
    rng = generator(0)
    counts = rng.poisson(5, 128) + np.bincount(np.round(typical(rng, 127.6, 1.5, 300)).astype(int) % 128, minlength=128)
    result = sd.estimate(np.arange(128), counts=counts, period=128)
    assert abs(shortest(result.location - 127.6, 128)) < 4 * result.standard_error < 0.6


def test_a_negative_reading_puts_the_location_about_zero():
    y = 181 + simulate(400, 2, 1, dithered=False)[1][:, 0]
    table = pd.DataFrame({"signed": shortest(y), "unsigned": y, "zero": (y - 182) % 360})
    result = sd.estimate(table, period=360)
    assert_allclose(result.location, y.mean() + np.array([-360, 0, 178]), atol=1e-3)
    assert ((result.low < result.location) & (result.location < result.high)).all()


def test_readings_round_the_whole_circle_get_the_whole_circle():
    result = sd.estimate(generator(0).permutation(360), period=360)
    assert result.high - result.low == pytest.approx(360)
    assert "whole circle" in repr(result)
    assert_allclose(np.ptp(sd.PosteriorMeanEstimator(period=360).fit([[5]]).interval_), 360)


@pytest.mark.parametrize("digits", [4, 15])
def test_the_step_of_printed_radians_is_found_across_the_wrap(digits):
    step = 2 * np.pi / 4096
    radians = np.round(step * (simulate(200, 1, 1, dithered=False)[1][:, 0] % 4096), digits)
    assert sd.estimate(radians, period=2 * np.pi).delta == pytest.approx(step, rel=0.04)


def test_the_estimator_scores_across_the_wrap():
    X = simulate(60, 1, 4, dithered=False)[1]
    wrapped, on_line = sd.PosteriorMeanEstimator(period=360).fit(X % 360), sd.PosteriorMeanEstimator().fit(X)
    assert_allclose(shortest(wrapped.location_), on_line.location_, atol=1e-9)
    assert wrapped.score(X[::-1] % 360) == pytest.approx(on_line.score(X))


@pytest.mark.parametrize("pace", [0.7, -9, 130])
def test_a_curve_runs_on_through_the_wrap(pace):
    rng, times = generator(0), generator(1).permutation(400)
    y = np.round(typical(rng, 350 + pace * times + 5 * np.sin(times / 40), 0.3))
    y[np.isin(times, [100, 250])] += 170 * (pace == 0.7)
    wrapped, on_line = sd.smooth(y % 360, times=times, period=360), sd.smooth(y, times=times, delta=1)
    turns = (wrapped.value - on_line.value) / 360
    assert_allclose(turns, round(turns[0]), atol=1e-6)
    assert 0 <= np.median(wrapped.value) <= 360


def test_a_curve_through_readings_with_no_direction_says_so():
    curve = sd.smooth(generator(0).integers(0, 360, 300), period=360)
    assert_allclose(curve.high - curve.low, 360)
    assert "whole circle" in repr(curve)


def test_edges_of_a_time_to_digital_converter():
    edges = sd.code_edges(np.arange(6), counts=[1000, 2000, 0, 3000, 1500, 500], period=8000)
    assert edges.tolist() == [0, 1000, 3000, 3000, 6000, 7500, 8000]
    codes = np.searchsorted(edges, typical(generator(0), 7900, 600, 2000) % 8000, "right") - 1
    result = sd.estimate(codes, edges=edges, period=8000)
    assert abs(shortest(result.location - 7900, 8000)) < 4 * result.standard_error < 500


@pytest.mark.parametrize(
    ("period", "step", "start"), [(360, 1, 0), (360, 0.5, -180), (4096, 1, 0), (2 * np.pi, np.pi / 512, 0)]
)
def test_readings_at_both_ends_get_a_sentence_that_names_period(period, step, start):
    y = start + step * (simulate(100, 2, 1, dithered=False)[1][:, 0] % round(period / step))
    assert f"period={period:.16g}" in sd.estimate(y, delta=step).flags["outliers"]
    assert "period=" in repr(sd.estimate(np.append(y, start + period / 2), delta=step))
    assert "period=" in repr(sd.smooth(start + (step * np.arange(-150, 150)) % period, delta=step))


def test_a_short_period_must_be_a_whole_number_of_steps():
    assert "period=" not in repr(sd.estimate(range(7), counts=[240, 70, 45, 25, 12, 6, 2], correlation="none"))
    assert "period=360" in repr(sd.estimate([315, 0, 45], counts=[30, 50, 20]))


def test_a_dropout_or_an_error_code_gets_no_such_sentence():
    y = 1000 + simulate(100, 1, 1, dithered=False)[1][:, 0]
    for code in (0, 4095, 65535):
        assert "period" not in repr(sd.estimate(np.append(y, code)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.estimate(ANGLES, period=0), "period must"),
        (lambda: sd.estimate(ANGLES, period=4096, limits=(0, 4095)), "no rail"),
        (lambda: sd.estimate(ANGLES, period=1, delta=1), "two steps"),
        (lambda: sd.estimate([0, 1], edges=[-np.inf, 1, 2], period=3), "must be finite"),
        (lambda: sd.estimate([0, 1, np.inf], delta=1, period=8), "infinity"),
        (lambda: sd.estimate([4095] * 30 + [0] * 5), "If they wrap, give period"),
        (lambda: sd.code_edges([0, 1, 2], period=8, signal="sine"), "spread evenly"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("pace", [40, -70])
@pytest.mark.parametrize("spacing", ["two gaps", "random", "an outage"])
def test_the_rate_counts_the_turns_in_a_long_gap(spacing, pace):
    rng = generator(0)
    gaps = {"two gaps": rng.choice([1.0, 1, 1, 9], 200), "random": rng.exponential(1, 200)}
    times = (gaps | {"an outage": 1 + 60.0 * (np.arange(200) == 100)})[spacing].cumsum()
    curve = sd.smooth(np.round(typical(rng, pace * times, 0.5)) % 360, times=times, period=360, delta=1)
    assert np.abs(curve.rate - pace).max() < 0.5


@pytest.mark.parametrize("swing", [0, 50])
def test_a_value_that_stays_or_swings_gains_no_turn_in_a_long_gap(swing):
    rng = generator(0)
    times = rng.choice([1.0, 1, 1, 1, 50], 300).cumsum()
    angles = np.round(typical(rng, swing * np.sin(times / 3), 7))
    assert np.ptp(sd.smooth(angles % 360, times=times, period=360).value) < 180


def test_a_leap_among_noise_is_no_wrap():
    """The readings fill 0 to 15, and go from one end to the other, but their neighbours are far from the ends."""
    y = np.round(7.5 + 3 * np.sin(np.arange(200) / 30))
    y[150:166] = 8, 11, 5, 9, 6, 0, 15, 8, 4, 10, 7, 12, 3, 9, 6, 8
    assert "period=" not in repr(sd.smooth(y, delta=1))
