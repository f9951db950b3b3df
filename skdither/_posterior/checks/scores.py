"""Each reading's score: its error, less the error that rounding is expected to give it. Lengths are in steps.

A score has mean zero under any dither, so a ramp of dither does not look like drift. To first order, the estimate's
own error is the mean of the scores about the true value. See "The shape of the noise" and "Correlation" in
docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from skdither._kernels.likelihood import truncated_moments
from skdither._posterior.checks.submission import Submission
from skdither._readings.core.block import Series
from skdither._types import Array

_ONE_HARMONIC_FROM = 0.25
"""From this σ/Δ, the noise has left only the sawtooth's first harmonic."""
NO_SAWTOOTH_FROM = 0.6
"""From this, it has left nothing."""
_LOGISTIC_SLOPE = 0.851
"""(1 + tanh(0.851·z))/2 stands in for Φ(z), to within 0.01 and at a tenth of the cost."""
_LEAST_RATIO = 1e-6
"""Stands in for no noise."""
_LEAST_RATIO_AT_A_RAIL = 0.02
"""With less, the error of the fit would outweigh the noise, and every such score would be zero or the wildest."""
WILDEST = 6
"""In σ, or in steps if those are greater. No one reading may decide a test of correlation."""
_GREATEST_FLOAT = np.finfo(float).max


@dataclass(frozen=True)
class Scores:
    """For the columns whose readings have an order and show more than one level."""

    row: Array
    good: Array
    """Which readings have a score."""
    about_mean: Array
    """Zero for the other readings."""


def scores_of(fit: Submission, kept: Array) -> Scores | None:
    """About the fitted values. ``kept`` marks the good readings in the series."""
    series = fit.series
    assert series is not None
    has_an_order = series.weights is None
    rows = np.flatnonzero((fit.good.size > 1) & ~fit.answer.stuck & has_an_order)
    if not len(rows):
        return None
    chosen = slice(None) if len(rows) == len(kept) else rows
    good = kept[chosen]
    on_levels = fit.spacing.repeats | fit.spacing.other_grid
    dithered = ~on_levels[rows] | (series.dither is not None)
    missing = None if good.all() else ~good

    location, ratio = fit.answer.location[rows], fit.answer.sigma[rows]
    score = _raw_scores(series.select(chosen), missing, location, ratio, dithered)
    return Scores(rows, good, _centred(score, missing))


def _centred(score: Array, missing: Array | None) -> Array:
    """In place: each row less its mean, and zero where a score is ``missing``."""
    size = np.full(len(score), score.shape[1], np.float32)
    if missing is not None:
        score[missing] = 0
        size[:] = np.maximum(size - missing.sum(axis=1), 1)
    score -= (score.sum(axis=1) / size)[:, None]
    if missing is not None:
        score[missing] = 0
    return score


def _raw_scores(series: Series, missing: Array | None, location: Array, fitted_ratio: Array, dithered: Array) -> Array:
    """Each reading's distance from the ``location``, less its sawtooth in the columns that are ``dithered``.

    They are in steps, or in σ where that is greater. ``missing`` marks the gaps and the outliers, if there are any.
    """
    error = series.steps - location[:, None]
    if missing is not None:
        error[missing] = 0
    # Where nothing bounds σ, it counts as one step.
    ratio = np.where(np.isnan(fitted_ratio), 1.0, np.minimum(fitted_ratio, _GREATEST_FLOAT))

    # Single precision is plenty, once wild readings and fine steps are scaled down.
    scale = np.maximum(ratio, 1)[:, None]
    score: Array = np.empty(error.shape, np.float32)
    np.clip(error / scale if scale.max() > 1 else error, -WILDEST, WILDEST, out=score, casting="same_kind")
    if dithered.any():
        rows = slice(None) if dithered.all() else dithered
        # Noise that was scaled down is over a step, and leaves no sawtooth.
        score[rows] -= sawtooth(score[rows], ratio[rows].astype(np.float32))

    if series.bounds is not None:
        irregular = np.flatnonzero((np.abs(series.bounds) != 0.5).any(axis=(1, 2)))
        if len(irregular):
            score[irregular] = _expected_noise(error[irregular], series.bounds[irregular], ratio[irregular])
    return score


def _expected_noise(error: Array, bounds: Array, ratio: Array) -> Array:
    """At a rail or in an uneven code, the score is the noise that is expected within the interval, in σ."""
    noise = np.maximum(ratio, _LEAST_RATIO_AT_A_RAIL)[:, None]
    _, mean, _ = truncated_moments((error + bounds[..., 0]) / noise, (error + bounds[..., 1]) / noise)
    return np.clip(mean, -WILDEST, WILDEST)


def sawtooth(error: Array, ratio: Array) -> Array:
    """The mean error of a reading under its own dither: the quantizer's sawtooth, smoothed by the noise."""
    place = error - np.rint(error)
    sharp = ratio < _ONE_HARMONIC_FROM
    if sharp.all():
        return _sharp_sawtooth(place, ratio)
    if not sharp.any():
        return _first_harmonic(place, ratio)
    place[sharp] = _sharp_sawtooth(place[sharp], ratio[sharp])
    place[~sharp] = _first_harmonic(place[~sharp], ratio[~sharp])
    return place


def _first_harmonic(place: Array, ratio: Array) -> Array:
    """sin(2π·place)/π, which the noise damps by exp(−2π²r²)."""
    damping = np.exp(-2 * (np.pi * np.minimum(ratio, NO_SAWTOOTH_FROM)) ** 2)
    height = np.where(ratio < NO_SAWTOOTH_FROM, damping / np.pi, 0)
    return np.sin(2 * np.pi * place) * height[:, None]


def _sharp_sawtooth(place: Array, ratio: Array) -> Array:
    """The place, less a step times the chance that the noise has crossed the nearer threshold."""
    z = np.abs(place)
    z -= 0.5
    z *= (_LOGISTIC_SLOPE / np.maximum(ratio, _LEAST_RATIO))[:, None]
    twice_the_chance = np.tanh(z, out=z)
    twice_the_chance += 1
    twice_the_chance *= np.sign(place)
    return place - 0.5 * twice_the_chance
