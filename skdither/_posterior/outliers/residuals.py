"""Outliers among a regression's targets: the shared test, on the residuals."""

from dataclasses import replace

import numpy as np

from skdither._posterior.outliers.screening import screen
from skdither._readings.block import Intervals, Series
from skdither._readings.levels import levels_of
from skdither._types import Array

_MOST_ROUNDS = 30
_EVEN_SWEEP = 0.1
"""In steps. Fitted values that leave no wider part of the step unvisited act as a dither."""


def too_far_to_fit(basis: Array, series: Series, weights: Array, zero: float) -> Array:
    """Judged about the fit of least absolute deviations, sought from ``zero``. No error code can draw that away."""
    residual = series.steps[0] - zero
    for _ in range(_MOST_ROUNDS):
        weighted = basis.T * (weights / np.maximum(np.abs(residual), max(np.median(np.abs(residual)), 1)))
        change = basis @ np.linalg.lstsq(weighted @ basis, weighted @ residual, rcond=None)[0]
        residual = residual - change
        if np.abs(change).max() < 0.1:
            break
    return _beyond(series, residual, 1.0, far_only=True)


def beyond_a_gap(series: Series, value: Array) -> Array:
    """Judged about the fitted ``value``."""
    phases = np.sort((value + (0 if series.dither is None else series.dither[0])) % 1)
    # A plain reading is up to half a step off whatever the noise. Without a sweep to show that, only a step is far.
    return _beyond(series, series.steps[0] - value, 1.0 * (np.diff(phases, append=phases[0] + 1).max() > _EVEN_SWEEP))


def _beyond(series: Series, residual: Array, pitch: float, far_only: bool = False) -> Array:
    # A reading at a rail agrees with any value beyond it.
    readings = Intervals.of(series)
    judged = ~np.where(residual > 0, np.isinf(readings.lower), np.isinf(readings.upper))
    if np.count_nonzero(judged) < 3:
        return np.zeros(len(residual), dtype=bool)
    verdict = screen(levels_of(replace(series, steps=residual[None], bounds=None), judged[None]), np.full(1, pitch))
    low, high = verdict.far if far_only else verdict.good
    return np.asarray(judged & ((residual < low) | (residual > high)))
