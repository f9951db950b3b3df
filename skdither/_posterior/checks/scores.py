"""Each reading's score: its error, less the error that rounding is expected to give it. Lengths are in steps.

A score has mean zero under any dither, so a ramp of dither does not look like drift. To first order, the estimate's
own error is the mean of the scores about the true value.
"""

from dataclasses import dataclass

import numpy as np

from skdither._kernels.likelihood import truncated_moments
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._readings.block import Series
from skdither._types import Array

SAWTOOTH_FADES = 0.25, 0.6
"""Values of σ/Δ. From the first only the sawtooth's first harmonic is left, and from the second nothing."""
_WILDEST = 6
"""In σ, or in steps if those are greater."""
_GREATEST_FLOAT = np.finfo(float).max


@dataclass(frozen=True)
class Scores:
    """For the columns whose readings have an order and show more than one level."""

    row: Array
    good: Array
    """Which readings have a score."""
    about_mean: Array
    """Zero for the other readings."""


def scores_of(fit: Diagnostics, kept: Array) -> Scores | None:
    """About the fitted values. ``kept`` marks the good readings in the series."""
    series = fit.series
    assert series is not None
    rows = np.flatnonzero((fit.good.size > 1) & ~fit.answer.stuck & (series.weights is None))
    if not len(rows):
        return None
    chosen = slice(None) if len(rows) == len(kept) else rows
    good = kept[chosen]
    dithered = (~(fit.spacing.repeats | fit.spacing.other_grid) | (series.dither is not None))[rows]
    others = None if good.all() else ~good

    score = _raw_scores(series.select(chosen), others, fit.answer.location[rows], fit.answer.sigma[rows], dithered)
    size = np.full(len(rows), good.shape[1], np.float32)
    if others is not None:
        score[others] = 0
        size[:] = np.maximum(good.sum(axis=1), 1)
    mean = score.sum(axis=1) / size
    score -= mean[:, None]
    if others is not None:
        score[others] = 0
    return Scores(rows, good, score)


def _raw_scores(series: Series, others: Array | None, location: Array, ratio: Array, dithered: Array) -> Array:
    error = series.steps - location[:, None]
    ratio = np.where(np.isnan(ratio), 1.0, np.minimum(ratio, _GREATEST_FLOAT))
    if others is not None:
        error[others] = 0

    # Single precision is plenty, once wild readings and fine steps are scaled down.
    scale = np.maximum(ratio, 1)[:, None]
    score: Array = np.empty(error.shape, np.float32)
    np.clip(error / scale if scale.max() > 1 else error, -_WILDEST, _WILDEST, out=score, casting="same_kind")
    if dithered.any():
        rows = slice(None) if dithered.all() else dithered
        score[rows] -= sawtooth(score[rows], ratio[rows].astype(np.float32))

    # At a rail or in an uneven code, the score is the noise that is expected within the reading's interval.
    if series.bounds is not None and (rows := np.flatnonzero((np.abs(series.bounds) != 0.5).any(axis=(1, 2)))).size:
        noise = np.maximum(ratio[rows], 0.02)[:, None]
        ends = (error[rows] + series.bounds[rows, :, end] for end in (0, 1))
        score[rows] = 0.5 * np.clip(truncated_moments(*(end / noise for end in ends))[1], -_WILDEST, _WILDEST)
    return score


def sawtooth(error: Array, ratio: Array) -> Array:
    """The mean error of a reading under its own dither: the quantizer's sawtooth, smoothed by the noise."""
    phase = error - np.rint(error)
    if not (sharp := ratio < SAWTOOTH_FADES[0]).any():
        height = np.exp(-2 * (np.pi * np.minimum(ratio, 1)) ** 2) / np.pi * (ratio < SAWTOOTH_FADES[1])
        return np.sin(2 * np.pi * phase) * height[:, None]
    if not sharp.all():
        for rows in (sharp, ~sharp):
            phase[rows] = sawtooth(phase[rows], ratio[rows])
        return phase
    # A logistic curve stands in for Φ, to within 0.01 and at a tenth of the cost.
    beyond = np.abs(phase)
    beyond -= 0.5
    beyond *= (0.851 / np.maximum(ratio, 1e-6))[:, None]
    np.tanh(beyond, out=beyond)
    beyond += 1
    beyond *= np.sign(phase)
    return phase - 0.5 * beyond
