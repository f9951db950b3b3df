"""Better dither than random, the closed loop, and a dither that was recorded."""

import numpy as np

import skdither as sd
from experiments.measures import Mean, Median, Ratio
from experiments.noise import NOISES
from experiments.simulation import Signal, any_flag, cover, estimate, fit, flagged, rms

RECORDS = {
    "the right gain": lambda dac, gain: (dac, gain),
    "the DAC's codes, with no gain": lambda dac, gain: (dac, 1),
    "the wrong sign": lambda dac, gain: (dac, -gain),
    "a record one row late": lambda dac, gain: (np.roll(dac, 1, axis=0), gain),
    "a gain a quarter too high": lambda dac, gain: (dac, 1.25 * gain),
    "to learn the gain": lambda dac, gain: (dac, "auto"),
}
"""What `estimate` is told of a DAC that is centred on zero: the dither, and its gain."""


def closed_loop(rng, values, convert=lambda inputs: np.floor(inputs + 0.5), **settings):
    loop = sd.AdaptiveDither(**{"delta": 1} | settings, n_quantities=values.shape[1], random_state=rng)
    for row in values:
        loop.tell(convert(row + loop.ask()))
    return loop.result()


def better_than_random(rng, trials, n, ratio):
    signal = Signal(rng, n, ratio, trials)
    random = fit(signal.record(), sigma=ratio).location
    stratified = fit(signal.record(dither="stratified"), sigma=ratio).location
    right, too_high, too_low = (closed_loop(rng, signal.values, sigma=ratio * factor) for factor in (1, 3, 1 / 3))
    return {
        "stratified: gain": signal.error_ratio(random, stratified),
        "loop: gain": signal.error_ratio(random, right.location, ".3g"),
        "loop: cover": signal.cover(right),
        "told 3σ: gain": signal.error_ratio(random, too_high.location, ".3g"),
        "told σ/3: cover": signal.cover(too_low),
    }


def loop_in_doubt(rng, trials, n, ratio, told):
    """It is ``told`` so many times σ, or nothing. With little noise no loop can beat πσ²/(2K)."""
    signal = Signal(rng, n, ratio, trials)
    result = closed_loop(rng, signal.values, sigma=told and told * ratio)
    return {
        "MSE over πσ²/(2K)": Mean(signal.squared_errors(result.location) / (np.pi * ratio**2 / (2 * n))),
        "cover": signal.cover(result),
        "flagged": any_flag(result),
    }


def loop_with_a_coarse_dac(rng, trials, sigma):
    """The converter truncates, in steps of 8."""
    truth = rng.uniform(-1000, 1000, trials)
    settings = {"delta": 8, "sigma": sigma, "dither_step": 0.3, "rounding": "floor"}
    result = closed_loop(rng, rng.normal(truth, sigma, (60, trials)), lambda x: 8 * np.floor(x / 8), **settings)
    return {"cover": cover(result, truth)}


def loop_beside_a_rail(rng, trials, ratio, told, rounding):
    """Within a step of the low rail if the converter rounds, and of the high one if it truncates."""
    shift, lowest = (0.5, 254) if rounding == "floor" else (0, 0)
    values = rng.normal(shift + np.linspace(0.1, 0.9, trials), ratio, (200, trials))
    settings = {"sigma": ratio if told else None, "rounding": rounding, "limits": (0, 255)}
    beside, away = (
        closed_loop(rng, start + values, lambda inputs: np.round(inputs - shift).clip(0, 255), **settings)
        for start in (lowest, 100)
    )
    return {
        "cover": cover(beside, lowest + shift + np.linspace(0.1, 0.9, trials)),
        "flagged": any_flag(beside, apart_from=["clipped"]),
        "error over that away from it": Median(beside.standard_error / away.standard_error),
    }


def recorded(rng, trials, span, told):
    """An 8-bit DAC that spans so many steps."""
    signal = Signal(rng, 200, 0.05, trials)
    dac = rng.integers(0, 256, signal.values.shape) - 127.5
    gain = span / 256
    dither, dither_gain = RECORDS[told](dac, gain)
    result = sd.estimate(np.round(signal.values + gain * dac), dither=dither, dither_gain=dither_gain, delta=1)
    return {
        "flagged": flagged(result, "dither_mismatch"),
        "RMS error": f"{rms(result.location - signal.truth):.3f}",
        "cover": signal.cover(result),
    }


GAIN_RECIPES = {
    "learnt from each log": (0, False),
    "learnt from each log, with `dither=dac - 127.5`": (127.5, False),
    "learnt once from a like log, and then given": (0, True),
}
"""The DAC code at which the value is wanted, and whether the gain is learnt only once."""


def gain_recipe(rng, trials, recipe):
    """The circuit of the manual: four shuffled ramps of an 8-bit DAC over two steps, with resistors up to 1% off."""
    middle, once = GAIN_RECIPES[recipe]
    gain = rng.uniform(0.98, 1.02, trials) / 128

    def log(gain_told):
        signal = Signal(rng, 1024, 0.05, trials)
        dac = rng.permuted(np.tile(np.arange(256)[:, None], (4, 1, trials)), axis=1).reshape(1024, trials) - middle
        return signal, estimate(np.round(signal.values + gain * dac), dither=dac, dither_gain=gain_told)

    signal, result = log(log("auto")[1].dither_gain if once else "auto")
    return {"RMS error": f"{rms(result.location - signal.truth):.4f}", "cover": signal.cover(result)}


def pattern_of(rng, pattern, shape):
    """Dither over one step."""
    rows = np.broadcast_to(np.arange(shape[0])[:, None], shape)
    if pattern == "gaussian":
        return rng.normal(0, 0.3, shape)
    if pattern in ("one ramp", "short ramps"):
        length = 16 if pattern == "short ramps" else shape[0]
        return (rows % length + 0.5) / length - 0.5
    return rng.uniform(-0.5, 0.5, shape).repeat(8 if pattern == "held" else 1, axis=0)[: shape[0]]


def sound_record(rng, trials, pattern, span, noise, ratio, n):
    dither = span * pattern_of(rng, pattern, (n, trials))
    codes = np.round(rng.random(trials) + ratio * NOISES[noise](rng, dither.shape) + dither)
    result = estimate(codes, dither=dither)
    return {"flagged": flagged(result, "dither_mismatch"), "said to pile up": flagged(result, "pile_up")}


def record_beside_a_flaw(rng, trials, pattern, flaw):
    """The record itself is sound."""
    signal = Signal(rng, 500, 0.23, trials, memory=0.9) if flaw == "wander" else Signal(rng, 500, 0.05, trials)
    dither = 2 * pattern_of(rng, pattern, signal.values.shape)
    codes = np.round(511.5 + signal.values + dither)
    if flaw in ("missing", "error code"):
        codes[rng.random(codes.shape) < 0.1] = np.nan if flaw == "missing" else 8190
    limits = (0, 512) if flaw == "rail" else None
    result = estimate(np.minimum(codes, 512) if limits else codes, dither=dither, limits=limits)
    return {"flagged": flagged(result, "dither_mismatch")}


def learnt_gain(rng, trials, n, noise, ratio, middle):
    """Two steps of dither, from an 8-bit DAC whose codes lie about ``middle``."""
    truth = rng.random(trials)
    dac = rng.integers(0, 256, (n, trials)) - 127.5 + middle
    codes = np.round(truth + ratio * NOISES[noise](rng, dac.shape) + dac / 128)
    result = sd.estimate(codes, dither=dac, dither_gain="auto")
    known = sd.estimate(codes, dither=dac, dither_gain=1 / 128)
    return {
        "cover": cover(result, truth),
        "MSE over that with the gain told": Ratio((result.location - truth) ** 2, over=(known.location - truth) ** 2),
        "gain's error": Median(np.nan_to_num(np.abs(128 * result.dither_gain - 1), nan=1)),
    }
