"""Outliers among a regression's targets: the screening of a steady value, on the residuals e.

The first fit is that of least absolute deviations, which no error code can draw away. It is least squares, repeated
with the weights 1/max(|e|, median |e|, 1). Only readings far from it are set aside. Nearer ones are judged about the
exact fit.

Strays lie all along a fit, so near outliers must too. The fit is cut into N parts with equally many readings. They are
kept if a part has hardly any, and either of these is below the rate of false alarms:

    N·P(so few in that part), by Poisson's distribution;
    C(N, m)·P(so few in those m parts), by the binomial, for the outliers that lie beside a good reading.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betainc, comb, pdtr

from skdither._outliers.gaps import FALSE_ALARM, FEWEST_READINGS
from skdither._outliers.screening import Screening, screen
from skdither._readings import Intervals, Series, levels_of
from skdither._types import Array

_MOST_ROUNDS = 30
_SETTLED = 0.1
"""In steps. The first fit stops at either, since it only has to show what lies many steps off."""
_EVEN_SWEEP = 0.1
"""In steps. Fitted values that leave no wider part of the step unvisited act as a dither."""
_N_PARTS = 8
"""Of the fit, with equally many readings. A dwell that holds a quarter of them fills one."""
_HARDLY_ANY = 0.1
"""Of the usual count in a part. Real strays may well be a few times as common at one end of a range."""


def too_far_to_fit(basis: Array, series: Series, weights: Array, zero: float) -> Array:
    """Judged about the robust fit, sought from ``zero``."""
    residual = robust_residuals(basis, series.steps[0] - zero, weights)
    judged, screening = _screened(series, residual, level_gap=1.0)
    return judged & _outside(screening.far, residual)


def robust_residuals(basis: Array, targets: Array, weights: Array) -> Array:
    """About the fit of least absolute deviations."""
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


def outliers_about(value: Array, series: Series, most_by_gaps: float) -> Array:
    """Judged about the fitted ``value``. Gaps must take less weight than ``most_by_gaps``."""
    weights = series.counts[0]
    inputs = value if series.dither is None else value + series.dither[0]
    places_in_step = np.sort(inputs % 1)
    widest_unvisited = np.diff(places_in_step, append=places_in_step[0] + 1).max()
    # A plain reading is up to half a step off whatever the noise. Without a sweep to show that, only a step is far.
    level_gap = 1.0 if widest_unvisited > _EVEN_SWEEP else 0.0
    residual = series.steps[0] - value
    judged, screening = _screened(series, residual, level_gap)

    far = judged & _outside(screening.far, residual)
    near = judged & _outside(screening.good, residual) & ~far
    order = np.argsort(value)
    found = far | near if _lie_all_along(near[order], weights[order]) else far
    is_too_many = not len(screening.on_background) and weights @ found >= most_by_gaps
    return found & (not is_too_many)


def _lie_all_along(is_outlier: Array, weights: Array) -> bool:
    """Strays do. If a part of the fit has hardly any, they are what it misses, as the sweeps beside a dwell are."""
    part = (_N_PARTS * (np.cumsum(weights) - weights) / weights.sum()).astype(np.intp)
    shares = np.bincount(part, weights) / weights.sum()
    counts = np.bincount(part, weights * is_outlier)
    expected = shares * counts.sum()
    has_hardly_any = counts < _HARDLY_ANY * expected
    if not has_hardly_any.any():
        return True
    if (has_hardly_any & (_N_PARTS * pdtr(counts, expected) < FALSE_ALARM)).any():
        return False

    # A few that keep to some parts are the tails of a noisier group, unless they are one burst with none between.
    is_beside_good = np.convolve(~is_outlier, [1, 0, 1], "same") > 0
    apart = np.bincount(part, weights * (is_outlier & is_beside_good))
    chance = betainc(apart[~has_hardly_any].sum(), apart[has_hardly_any].sum() + 1, shares[~has_hardly_any].sum())
    return not comb(_N_PARTS, has_hardly_any.sum()) * chance < FALSE_ALARM


def _screened(series: Series, residual: Array, level_gap: float) -> tuple[Array, Screening]:
    """Which readings can be judged, and the screening of those."""
    # A reading at a rail agrees with any value beyond it.
    readings = Intervals.of(series)
    judged = ~np.where(residual > 0, np.isinf(readings.lower), np.isinf(readings.upper))
    if np.count_nonzero(judged) < FEWEST_READINGS:
        return judged, Screening.of_none(1)
    levels = levels_of(replace(series, steps=residual[None], bounds=None), judged[None])
    return judged, screen(levels, np.full(1, level_gap))


def _outside(ends: Array, residual: Array) -> Array:
    low, high = ends
    return np.asarray((residual < low) | (residual > high))
