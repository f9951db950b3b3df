"""A recorded dither against its codes. All readings are simulated."""

import re

import numpy as np
import pytest

import skdither as sd
from experiments.dither import pattern_of
from experiments.simulation import covers
from tests.seeds import generator, typical


def converter(span, pattern="random", n=1000, n_columns=9, ratio=0.05):
    rng = generator(0)
    truth = 511 + rng.random(n_columns)
    dither = span * pattern_of(rng, pattern, (n, n_columns))
    return truth, np.round(typical(rng, truth, ratio, dither.shape) + dither), dither


def sentences(result):
    return [flags["dither_mismatch"] for flags in np.ravel(result.flags) if "dither_mismatch" in flags]


def flagged(result):
    return np.array(["dither_mismatch" in flags for flags in result.flags])


def gain_in(sentence):
    return float(re.search(r"Pass dither_gain=([-+\de.]*\d)", sentence)[1])


FAULTS = {
    # The true span, what was recorded for it, and words of the commonest sentence.
    "DAC codes": (1, lambda dither: (dither + 0.5) * 255, "give dither_gain"),
    "DAC codes, two steps": (2, lambda dither: (dither + 1) * 128, "show a gain of about 0.00"),
    "wrong sign": (1, lambda dither: -dither, "Pass dither_gain=-1 "),
    "a quarter too large": (2, lambda dither: 1.25 * dither, "show a gain of about 0."),
    "a row late": (1, lambda dither: np.roll(dither, 1, axis=0), "one row late"),
    "a row early": (2, lambda dither: np.roll(dither, -1, axis=0), "one row early"),
    "three rows late": (2, lambda dither: np.roll(dither, 3, axis=0), "the row of its own reading"),
}


@pytest.mark.parametrize(("span", "recorded", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_flagged_and_the_interval_holds(span, recorded, words):
    truth, codes, dither = converter(span)
    result = sd.estimate(codes, dither=recorded(dither), delta=1)
    assert flagged(result).sum() >= 7
    assert sum(words in each for each in sentences(result)) >= 3
    assert covers(result, truth).sum() >= 7
    assert not any("uneven_dither" in flags for flags in result.flags[flagged(result)])


@pytest.mark.parametrize(("span", "recorded", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_flagged_along_a_curve(span, recorded, words):
    truth = 20 + 3 * np.sin(np.linspace(0, 4, 600))
    dither = span * generator(1).uniform(-0.5, 0.5, 600)
    codes = np.round(typical(generator(0), truth, 0.05) + dither)
    curve = sd.smooth(codes, dither=recorded(dither), delta=1)
    # A value that moves crosses thresholds by itself, so one step of dither shows its gain.
    assert words in curve.flags["dither_mismatch"] or "show a gain" in curve.flags["dither_mismatch"]
    assert covers(curve, truth).mean() > 0.9


def test_a_curve_cannot_hide_a_ramp_of_dac_codes():
    dac = np.arange(800) % 16 * 16
    codes = np.round(typical(generator(0), np.linspace(20, 22, 800), 0.05) + dac / 128)
    flags = sd.smooth(codes, dither=dac).flags
    assert gain_in(flags["dither_mismatch"]) == pytest.approx(1 / 128, rel=0.05)
    assert "step_mismatch" not in flags
    assert "dither_mismatch" not in sd.smooth(codes, dither=dac, dither_gain=1 / 128).flags


@pytest.mark.parametrize("given", [1, -0.02, 0.05])
def test_the_gain_that_is_quoted_cures_it(given):
    truth, codes, dither = converter(2, n=1000, n_columns=20)
    volts, dac = 5 * codes, 128 * dither
    gains = np.array([gain_in(each) for each in sentences(sd.estimate(volts, dither=dac, dither_gain=given))])
    assert len(gains) == 20
    assert np.median(gains) == pytest.approx(5 / 128, rel=0.02)
    cured = sd.estimate(volts, dither=dac, dither_gain=gains)
    assert flagged(cured).sum() <= 2
    assert cured.location == pytest.approx(5 * truth, abs=0.15)


def test_a_histogram_is_checked_too():
    _, codes, dither = converter(2, "short ramps", 800, 1)
    pairs, counts = np.unique(np.hstack([codes, dither]), axis=0, return_counts=True)
    assert "dither_mismatch" not in sd.estimate(pairs[:, 0], dither=pairs[:, 1], counts=counts).flags
    assert "dither_mismatch" in sd.estimate(pairs[:, 0], dither=-pairs[:, 1], counts=counts).flags


def test_a_wrong_step_is_not_blamed_on_the_record():
    _, codes, dither = converter(1, n_columns=20, ratio=0.2)
    result = sd.estimate(2.3 * codes, dither=2.3 * dither, delta=1)
    assert all("step_mismatch" in flags for flags in result.flags)
    assert flagged(result).sum() <= 2


def test_the_clipping_of_a_wide_dither_is_a_pile():
    _, codes, dither = converter(8, n=2000)
    assert all("pile_up" in flags for flags in sd.estimate(np.minimum(codes, 513), dither=dither).flags)


def test_a_dither_of_few_values_on_uneven_codes_is_not_plain():
    rng = generator(0)
    edges, dither = np.arange(40) - 0.5 + rng.uniform(-0.2, 0.2, 40), np.arange(640) % 32 / 16
    codes = np.digitize(typical(rng, 20.3, 0.05, 640) + dither, edges) - 1
    result = sd.estimate(codes, dither=dither, edges=edges, correlation="none")
    assert not {"sigma_unidentified", "shape_unidentified"} & set(result.flags)
    assert result.location == pytest.approx(20.3, abs=0.03)
