"""A recorded dither against its codes. All readings are simulated."""

import re

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter

import skdither as sd
from skdither._posterior.checks.dither_line import fit_rough_line
from tests.noises import noise
from tests.oracle import coverage, fits_rate
from tests.seeds import generator

N = 200


def dither_of(kind, n, n_columns):
    """Over one step."""
    rng, rows = generator(1), np.arange(n)[:, None] + np.zeros(n_columns)
    return {
        "random": rng.uniform(-0.5, 0.5, rows.shape),
        "one ramp": (rows + 0.5) / n - 0.5,
        "short ramps": (rows % 16 + 0.5) / 16 - 0.5,
        "held": rng.uniform(-0.5, 0.5, rows.shape).repeat(8, axis=0)[:n],
        "gaussian": rng.normal(0, 0.3, rows.shape),
    }[kind]


def converter(span, kind="random", n=N, n_columns=200, ratio=0.05, shape="gaussian"):
    truth, dither = 511 + generator(0).random(n_columns), span * dither_of(kind, n, n_columns)
    return truth, np.round(truth + ratio * noise(shape, n, n_columns) + dither), dither


def sentences(result):
    return [flags["dither_mismatch"] for flags in np.ravel(result.flags) if "dither_mismatch" in flags]


def flagged(result):
    return np.array(["dither_mismatch" in flags for flags in result.flags])


def gain_in(sentence):
    return float(re.search(r"Pass dither_gain=([-+\de.]*\d)", sentence)[1])


@pytest.mark.parametrize("span", [0.4, 1, 2, 2.4, 9])
@pytest.mark.parametrize("kind", ["random", "one ramp", "short ramps", "held", "gaussian"])
def test_a_sound_record_is_seldom_flagged(kind, span):
    found = []
    for shape, ratio, n in [("gaussian", 0.02, 25), ("uniform", 2, 60), ("laplace", 0.2, N), ("exponential", 0.2, 999)]:
        _, codes, dither = converter(span, kind, n, 100, ratio, shape)
        found.append(flagged(sd.estimate(codes, dither=dither, delta=1)))
    assert fits_rate(found, 0.01)


@pytest.mark.parametrize("flaw", ["wander", "error code", "missing", "rail"])
@pytest.mark.parametrize("kind", ["random", "short ramps", "held"])
def test_another_flaw_is_not_blamed_on_the_record(kind, flaw):
    truth, codes, dither = converter(2, kind, 500)
    bad, limits = generator(3).random(codes.shape) < 0.1, None
    if flaw == "wander":
        codes = np.round(truth + 0.1 * lfilter([1], [1, -0.9], noise("gaussian", 500, 200), axis=0) + dither)
    elif flaw == "rail":
        codes, limits = np.minimum(codes, 512), (0, 512)
    else:
        codes[bad] = np.nan if flaw == "missing" else 8190
    assert fits_rate(flagged(sd.estimate(codes, dither=dither, delta=1, limits=limits)), 0.01)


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
    assert flagged(result).mean() > 0.9
    assert np.mean([words in each for each in sentences(result)]) > 0.7
    assert coverage(result, truth) > 0.93
    assert not any("uneven_dither" in flags for flags in result.flags[flagged(result)])


@pytest.mark.parametrize(("span", "recorded", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_flagged_along_a_curve(span, recorded, words):
    truth = 20 + 3 * np.sin(np.linspace(0, 4, 600))
    dither = span * dither_of("random", 600, 1)[:, 0]
    codes = np.round(generator(0).normal(truth, 0.05) + dither)
    curve = sd.smooth(codes, dither=recorded(dither), delta=1)
    # A value that moves crosses thresholds by itself, so one step of dither shows its gain.
    assert words in curve.flags["dither_mismatch"] or "show a gain" in curve.flags["dither_mismatch"]
    assert coverage(curve, truth) > 0.9


def test_a_curve_cannot_hide_a_ramp_of_dac_codes():
    dac = np.arange(800) % 16 * 16
    codes = np.round(generator(0).normal(np.linspace(20, 22, 800), 0.05) + dac / 128)
    flags = sd.smooth(codes, dither=dac).flags
    assert gain_in(flags["dither_mismatch"]) == pytest.approx(1 / 128, rel=0.05)
    assert "step_mismatch" not in flags
    assert "dither_mismatch" not in sd.smooth(codes, dither=dac, dither_gain=1 / 128).flags


@pytest.mark.parametrize("given", [1, -0.02, 0.05])
def test_the_gain_that_is_quoted_cures_it(given):
    truth, codes, dither = converter(2, n=1000, n_columns=20)
    volts, dac = 5 * codes, 128 * dither
    gains = np.array([gain_in(each) for each in sentences(sd.estimate(volts, dither=dac, dither_gain=given))])
    assert gains == pytest.approx(np.full(20, 5 / 128), rel=0.04)
    cured = sd.estimate(volts, dither=dac, dither_gain=gains)
    assert not flagged(cured).any()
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
    assert not flagged(result).any()


def test_wide_dither_is_no_pile_but_its_clipping_is():
    _, codes, dither = converter(3, n=2000, n_columns=100)
    assert fits_rate(["pile_up" in flags for flags in sd.estimate(codes, dither=dither).flags], 0.01)
    _, codes, dither = converter(8, n=2000, n_columns=20)
    assert all("pile_up" in flags for flags in sd.estimate(np.minimum(codes, 513), dither=dither).flags)


def test_a_dither_of_few_values_on_uneven_codes_is_not_plain():
    rng = generator(0)
    edges, dither = np.arange(40) - 0.5 + rng.uniform(-0.2, 0.2, 40), np.arange(640) % 32 / 16
    codes = np.digitize(rng.normal(20.3, 0.05, 640) + dither, edges) - 1
    result = sd.estimate(codes, dither=dither, edges=edges, correlation="none")
    assert not {"sigma_unidentified", "shape_unidentified"} & set(result.flags)
    assert result.location == pytest.approx(20.3, abs=0.03)


@pytest.mark.parametrize("ratio", [0.08, 0.3, 2])
def test_the_rough_line_is_near_the_maximum_of_the_likelihood(ratio):
    _, codes, dither = converter(2.5, n=500, n_columns=1, ratio=ratio)
    codes, dac = codes.T - 511, 100 * dither.T

    def misfit(line):
        law = stats.norm(line[0] + line[1] / 100 * (dac - dac.mean()), np.exp(line[2]))
        return -np.log(law.cdf(codes + 0.5) - law.cdf(codes - 0.5) + 1e-300).sum()

    best = optimize.minimize(misfit, [0.5, 1, np.log(0.5)], method="Nelder-Mead").x
    line = fit_rough_line(codes, None, dac, np.ones(codes.shape))
    assert (line.height[0], 100 * line.slope[0]) == pytest.approx(best[:2], abs=2e-3)
    assert line.ratio[0] == pytest.approx(np.exp(best[2]), rel=0.02)
