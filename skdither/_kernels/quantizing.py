"""The converter, and the dither put before it. Rows are readings here, as the caller has them."""

import numpy as np

from skdither._types import Array

DITHERS = ("uniform", "stratified", "gaussian", None)
SUBTRACTIVE = ("uniform", "stratified")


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
    """Dither in steps for the readings marked ``present``; Gaussian dither has unit variance."""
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
