"""Outliers among a regression's targets: the shared test of gaps, on the residuals.

See "The regressor" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.outliers.screening import screen
from skdither._readings.core.block import Intervals, Series
from skdither._readings.core.levels import levels_of
from skdither._readings.grid.gaps import FEWEST_READINGS
from skdither._types import Array

_MOST_ROUNDS = 30
_SETTLED = 0.1
"""In steps. The first fit stops at either, since it only has to show what lies many steps off."""
_EVEN_SWEEP = 0.1
"""In steps. Fitted values that leave no wider part of the step unvisited act as a dither."""


def too_far_to_fit(basis: Array, series: Series, weights: Array, zero: float) -> Array:
    """Judged about the robust fit, sought from ``zero``."""
    return _beyond(series, robust_residuals(basis, series.steps[0] - zero, weights), pitch=1.0, far_only=True)


def robust_residuals(basis: Array, targets: Array, weights: Array) -> Array:
    """About the fit of least absolute deviations, which no error code can draw away.

    It is found by least squares, with each reading weighted by one over its last residual.
    """
    residual = targets
    for _ in range(_MOST_ROUNDS):
        # The nearer half weigh alike, or the fit would cling to any reading that it passed through.
        least_size = max(np.median(np.abs(residual)), 1)
        weighted = basis.T * (weights / np.maximum(np.abs(residual), least_size))
        change = basis @ np.linalg.lstsq(weighted @ basis, weighted @ residual, rcond=None)[0]
        residual = residual - change
        if np.abs(change).max() < _SETTLED:
            break
    return residual


def beyond_a_gap(series: Series, value: Array) -> Array:
    """Judged about the fitted ``value``."""
    inputs = value if series.dither is None else value + series.dither[0]
    places_in_step = np.sort(inputs % 1)
    widest_unvisited = np.diff(places_in_step, append=places_in_step[0] + 1).max()
    # A plain reading is up to half a step off whatever the noise. Without a sweep to show that, only a step is far.
    pitch = 1.0 if widest_unvisited > _EVEN_SWEEP else 0.0
    return _beyond(series, series.steps[0] - value, pitch)


def _beyond(series: Series, residual: Array, pitch: float, far_only: bool = False) -> Array:
    # A reading at a rail agrees with any value beyond it.
    readings = Intervals.of(series)
    judged = ~np.where(residual > 0, np.isinf(readings.lower), np.isinf(readings.upper))
    if np.count_nonzero(judged) < FEWEST_READINGS:
        return np.zeros(len(residual), dtype=bool)
    levels = levels_of(replace(series, steps=residual[None], bounds=None), judged[None])
    screening = screen(levels, np.full(1, pitch))
    low, high = screening.far if far_only else screening.good
    return judged & ((residual < low) | (residual > high))
