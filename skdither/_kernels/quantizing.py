"""The converter, the dither put before it, and the error that rounding is expected to leave.

Under its own dither, a reading at the place x in the step, from −½ to ½, has a mean error that is the quantizer's
sawtooth smoothed by the noise. For r = σ/Δ, that is nearly

    x − sign(x)·Φ((|x| − ½)/r)  with little noise,    and  exp(−2π²r²)·sin(2πx)/π  with more.
"""

import numpy as np

from skdither._types import Array

DITHERS = ("uniform", "stratified", "gaussian", None)
SUBTRACTIVE = ("uniform", "stratified")
_ONE_HARMONIC_FROM = 0.25
"""From this σ/Δ, the noise has left only the sawtooth's first harmonic."""
NO_SAWTOOTH_FROM = 0.6
"""From this, it has left nothing."""
_LOGISTIC_SLOPE = 0.851
"""(1 + tanh(0.851·z))/2 stands in for Φ(z), to within 0.01 and at a tenth of the cost."""
_LEAST_RATIO = 1e-6
"""Stands in for no noise."""


def quantize(steps: Array, rounding: str = "nearest") -> Array:
    """Whole steps. A value on a threshold goes up, where ``np.round`` would send it to the even code."""
    shifted = steps + 0.5 if rounding == "nearest" else steps
    # 0.3 / 0.1 is just under 3, and must not lose a code for it.
    return np.floor(shifted * (1 + np.copysign(4e-16, shifted)))


def encode(inputs: Array, edges: Array) -> Array:
    """The code whose edges hold each input. One beyond them gets the outermost code that has a width."""
    real = np.flatnonzero(edges[1:] > edges[:-1])
    return np.where(
        np.isnan(inputs), np.nan, np.clip(np.searchsorted(edges, inputs, side="right") - 1, real[0], real[-1])
    )


def draw_dither(kind: str | None, present: Array, generator: np.random.Generator) -> Array:
    """In steps, for the readings marked ``present``, which are rows here. Gaussian dither has unit variance."""
    if kind == "uniform":
        return generator.uniform(-0.5, 0.5, present.shape)
    if kind == "gaussian":
        return generator.standard_normal(present.shape)
    if kind is None:
        return np.zeros(present.shape)
    # Missing readings rank last, so that those present still cover the step evenly.
    rank = np.where(present, generator.random(present.shape), np.inf).argsort(axis=0).argsort(axis=0)
    shift = generator.random(present.shape[1])
    return np.where(present, (rank + shift) / np.maximum(present.sum(axis=0), 1) - 0.5, 0.0)


def sawtooth(error: Array, ratio: Array) -> Array:
    """For a row of errors at each ``ratio``."""
    place = np.rint(error)
    np.subtract(error, place, out=place)
    sharp = ratio < _ONE_HARMONIC_FROM
    if sharp.all():
        return _sharp_sawtooth(place, ratio)
    if not sharp.any():
        return _first_harmonic(place, ratio)
    place[sharp] = _sharp_sawtooth(place[sharp], ratio[sharp])
    place[~sharp] = _first_harmonic(place[~sharp], ratio[~sharp])
    return place


def crossings(error: Array, bounds: Array, ratio: Array) -> Array:
    """For intervals of any ``bounds``: the chance that the noise falls short of each, less that it passes it.

    With little noise and ordinary bounds, that is the error less its sawtooth.
    """
    slope = (_LOGISTIC_SLOPE / np.maximum(ratio, _LEAST_RATIO))[:, None]
    lower, upper = (((error + bounds[..., end]) * slope).clip(-20, 20).astype(np.float32) for end in (0, 1))
    return np.asarray(0.5 * (np.tanh(lower) + np.tanh(upper)))


def _first_harmonic(place: Array, ratio: Array) -> Array:
    """sin(2π·place)/π, which the noise damps by exp(−2π²r²)."""
    damping = np.exp(-2 * (np.pi * np.minimum(ratio, NO_SAWTOOTH_FROM)) ** 2)
    height = np.where(ratio < NO_SAWTOOTH_FROM, damping / np.pi, 0)
    return np.sin(2 * np.pi * place) * height[:, None]


def _sharp_sawtooth(place: Array, ratio: Array) -> Array:
    """The place, less a step times the chance that the noise has crossed the nearer threshold. It works in place."""
    z = np.abs(place)
    z -= 0.5
    z *= (_LOGISTIC_SLOPE / np.maximum(ratio, _LEAST_RATIO))[:, None]
    chance = np.tanh(z, out=z)
    chance += 1
    chance *= 0.5
    chance *= np.sign(place)
    place -= chance
    return place
