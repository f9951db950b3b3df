"""What the order of the readings shows: their scores, held samples, sorting, and movement among outliers."""

import numpy as np

from skdither._kernels.likelihood import truncated_moments
from skdither._readings.block import Series
from skdither._types import Array

_SAWTOOTH_FADES = 0.25, 0.6
"""Values of σ/Δ. From the first only the sawtooth's first harmonic is left, and from the second nothing."""


def scores(series: Series, good: Array | None, location: Array, ratio: Array, dithered: Array) -> tuple[Array, Array]:
    """The score of each ``good`` reading, about the mean score and with the gaps closed; and their number.

    A score has mean zero whatever the dither, so a ramp of dither does not look like drift.
    """
    error, ratio = series.steps - location[:, None], np.nan_to_num(ratio, nan=1.0)
    if good is not None:
        error[~good] = 0
    # Single precision is plenty, once wild readings and fine steps are scaled down.
    scale = np.maximum(ratio, 1)[:, None]
    score: Array = np.clip(
        error / scale if scale.max() > 1 else error, -6, 6, out=np.empty(error.shape, np.float32), casting="same_kind"
    )
    if dithered.any():
        rows = slice(None) if dithered.all() else dithered
        score[rows] -= _expected_error(score[rows], ratio[rows].astype(np.float32))
    if series.bounds is not None and (rows := np.flatnonzero((np.abs(series.bounds) != 0.5).any(axis=(1, 2)))).size:
        noise = np.maximum(ratio[rows], 0.02)[:, None]
        ends = (error[rows] + series.bounds[rows, :, end] for end in (0, 1))
        score[rows] = 0.5 * np.clip(truncated_moments(*(end / noise for end in ends))[1], -6, 6)
    size = np.full(len(score), score.shape[1]) if good is None else good.sum(axis=1)
    score -= score.mean(axis=1, keepdims=True)
    if good is not None and (rows := np.flatnonzero(size < score.shape[1])).size:
        closed, used = np.zeros_like(score[rows]), np.arange(score.shape[1]) < size[rows, None]
        closed[used] = score[rows][good[rows]]
        score[rows] = (closed - closed.sum(axis=1, keepdims=True) / np.maximum(size[rows, None], 1)) * used
    return score, size


def _expected_error(error: Array, ratio: Array) -> Array:
    """The mean error of a reading under its own dither: the quantizer's sawtooth, smoothed by the noise."""
    phase = error - np.rint(error)
    sharp = ratio < _SAWTOOTH_FADES[0]
    if sharp.any():
        # A logistic curve stands in for Φ, to within 0.01 and at a tenth of the cost.
        slope = (1.702 / np.maximum(ratio, 1e-6))[:, None]
        expected = phase - np.copysign(1 / (1 + np.exp(np.minimum(slope * (0.5 - np.abs(phase)), 30))), phase)
        if sharp.all():
            return expected
    height = np.exp(-2 * (np.pi * np.minimum(ratio, 1)) ** 2) / np.pi * (ratio < _SAWTOOTH_FADES[1])
    harmonic = np.sin(2 * np.pi * phase) * height[:, None]
    return np.where(sharp[:, None], expected, harmonic) if sharp.any() else harmonic


def _changes(steps: Array) -> Array:
    """From each reading to the next that is not missing; NaN after the last."""
    closed = np.take_along_axis(steps, np.argsort(np.isnan(steps), axis=1, kind="stable"), 1)
    return np.diff(closed, axis=1)


def is_sorted(steps: Array) -> Array:
    changes = _changes(steps)
    return np.asarray(~((changes > 0).any(axis=1) & (changes < 0).any(axis=1)))


def n_runs(steps: Array) -> Array:
    """How many runs of equal readings there are."""
    return 1 + (np.abs(_changes(steps)) > 0).sum(axis=1)


def outliers_are_a_movement(steps: Array, good: Array, location: Array) -> Array:
    """Whether the value crept out to the supposed outliers and moved on among them. True outliers are jumped to."""
    outlier = ~good & ~np.isnan(steps)
    # On a logarithmic scale one wild reading cannot outvote the rest.
    distance = np.log(np.abs(np.where(outlier, steps - location[:, None], 1)) + 1e-9)
    typical = np.exp(distance.sum(axis=1) / np.maximum(outlier.sum(axis=1), 1))[:, None]
    small = np.abs(np.diff(steps, axis=1)) < 0.5 * typical
    crossing = (outlier[:, 1:] & good[:, :-1]) | (good[:, 1:] & outlier[:, :-1])
    among = outlier[:, 1:] & outlier[:, :-1]
    crept = (small & crossing).sum(axis=1) >= 0.5 * crossing.sum(axis=1)
    stayed = (small & among).sum(axis=1) > 0.7 * outlier.sum(axis=1)
    return crept & stayed & ~is_sorted(steps)
