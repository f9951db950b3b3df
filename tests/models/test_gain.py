"""The gain of a recorded dither, given and learnt. All readings are simulated."""

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skdither as sd
from experiments.simulation import covers
from tests.seeds import generator, typical


def record(span=2, n=200, n_columns=3, middle=0.0, ratio=0.05):
    """The truth, the codes, and those of an 8-bit DAC less 127.5, plus ``middle``."""
    rng = generator(0)
    truth, dac = 511 + rng.random(n_columns), rng.integers(0, 256, (n, n_columns)) - 127.5 + middle
    return truth, np.round(truth + ratio * rng.standard_normal(dac.shape) + span / 256 * dac), dac


def test_a_gain_that_is_given_scales_the_dither():
    _, codes, dac = record(middle=127.5)
    scaled = sd.estimate(codes, dither=dac / 128)
    labelled = pd.DataFrame(codes, columns=list("abc")), dac * [1, 2, -4]
    for result, gain in [
        (sd.estimate(codes, dither=dac.astype(np.uint8), dither_gain=1 / 128), 1 / 128),
        (sd.estimate(codes * u.mV, dither=dac, dither_gain=u.V / 128_000), 1 / 128),
        (
            sd.estimate(labelled[0], dither=labelled[1], dither_gain={"c": -1 / 512, "a": 1 / 128, "b": 1 / 256}),
            [1 / 128, 1 / 256, -1 / 512],
        ),
    ]:
        assert_allclose([result.location, result.high], [scaled.location, scaled.high], atol=1e-7, rtol=0)
        assert_allclose(result.dither_gain, gain)
    assert scaled.dither_gain.tolist() == [1, 1, 1]
    assert "dither_gain" in repr(result)
    assert "dither_gain" not in repr(scaled)
    assert_allclose(sd.smooth(codes, dither=dac, dither_gain=1 / 128).value, sd.smooth(codes, dither=dac / 128).value)


@pytest.mark.parametrize("middle", [0, 127.5, 2000])
def test_the_value_at_dither_zero_is_the_regressions_intercept(middle):
    _, codes, dac = record(span=-2.7, n_columns=1, middle=middle, ratio=0.1)
    result = sd.estimate(codes[:, 0], dither=dac[:, 0], dither_gain="auto", noise="gaussian", correlation="none")
    line = sd.QuantizedRegressor().fit(dac, codes[:, 0])
    value, error = line.predict([[0]], return_std=True)
    assert result.dither_gain == pytest.approx(line.coef_[0])
    assert result.location == pytest.approx(value[0], abs=0.2 * error[0])
    assert result.standard_error == pytest.approx(error[0], rel=0.1)


@pytest.mark.parametrize("middle", [0, 127.5])
@pytest.mark.parametrize("span", [0, 0.6])
def test_fewer_than_two_thresholds_show_no_gain(span, middle):
    truth, codes, dac = record(span, n_columns=3, middle=middle, ratio=0.02)
    result = sd.estimate(5 * codes, dither=dac, dither_gain="auto", delta=5)
    assert np.isnan(result.dither_gain).all()
    assert all("at least two steps, which is 10 " in flags["dither_mismatch"] for flags in result.flags)
    assert not any("uneven_dither" in flags for flags in result.flags)
    assert_allclose(result.location, 5 * codes.mean(axis=0))
    assert covers(result, 5 * truth).all()


def test_a_dither_that_never_changes_leaves_the_value_open():
    result = sd.estimate(np.round(typical(generator(0), 5, 1, 50)), dither=np.full(50, 3), dither_gain="auto")
    assert (result.low, result.high) == (-np.inf, np.inf)


def test_a_record_that_is_a_row_late_shows_no_gain():
    _, codes, dac = record()
    result = sd.estimate(codes, dither=np.roll(dac, 1, axis=0), dither_gain="auto")
    assert all("row" in flags["dither_mismatch"] for flags in result.flags)


def test_each_way_to_hold_the_readings_learns_the_same_gain():
    _, codes, dac = record(span=3)
    expected = sd.estimate(codes, dither=dac, dither_gain="auto")
    long = pd.DataFrame({"code": codes.T.ravel(), "dac": dac.T.ravel(), "channel": np.repeat(list("abc"), 200)})
    counted = long.groupby(list(long)).size().reset_index(name="n")
    for result in [
        sd.estimate(da.from_array(codes, (200, 2)), dither=dac, dither_gain="auto"),
        sd.estimate(long, dither="dac", by="channel", dither_gain="auto"),
        sd.estimate(counted, dither="dac", counts="n", by="channel", dither_gain="auto"),
        sd.estimate(codes % 512, dither=dac, dither_gain="auto", period=512),
    ]:
        assert_allclose(result.dither_gain, expected.dither_gain, rtol=1e-3)
        assert_allclose(result.location, expected.location, atol=1e-3, rtol=0)


def test_error_codes_gaps_and_a_rail_leave_the_gain():
    truth, codes, dac = record(span=5, n=600)
    codes = np.minimum(codes, 513)
    codes[::9], codes[1::7], codes[:, 1] = 0, np.nan, np.nan
    with pytest.warns(sd.ReadingsWarning, match="Every reading is missing"):
        result = sd.estimate(codes, dither=dac, dither_gain="auto", limits=(None, 513))
    assert_allclose(result.dither_gain, [5 / 256, np.nan, 5 / 256], rtol=0.03)
    assert_allclose(result.location, truth * [1, np.nan, 1], atol=0.04, rtol=0)


@pytest.mark.parametrize("gain", [np.nan, np.inf, None, "learn", True])
def test_a_bad_gain_is_refused(gain):
    with pytest.raises(ValueError, match="dither_gain must be a finite number"):
        sd.estimate([1, 2], dither=[0, 1], dither_gain=gain)


def test_a_gain_needs_a_dither_and_smooth_needs_a_number():
    for call in (sd.estimate, sd.smooth, lambda X, **gain: sd.PosteriorMeanEstimator(**gain).fit(X)):
        with pytest.raises(ValueError, match="Give dither, with the raw codes"):
            call([[1], [2], [2]], dither_gain=2)
    with pytest.raises(ValueError, match="smooth needs dither_gain as a number"):
        sd.smooth([1, 2, 2], dither=[0, 1, 2], dither_gain="auto")
