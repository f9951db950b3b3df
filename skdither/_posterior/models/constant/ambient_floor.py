"""Whether the readings that a fit leaves as a frame's background are a level floor, and not the tail of the noise.

They are sorted into thirds of the span, by their distance from their column's value. A tail thins out from one third to
the next, and a level floor does not. See "A shared background" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.common.quantiles import USUAL_CONFIDENCE
from skdither._posterior.models.constant.ambient_span import span_of
from skdither._posterior.models.constant.survey import Ambient, Survey
from skdither._posterior.outliers import shared
from skdither._types import Array

_N_PARTS = 3
_MOST_UNEVEN, _FEWEST_IN_THIRD = 4.0, 3
"""No third may hold over so many times another, nor fewer readings."""
_GOOD_REACH = 3
"""In σ beyond half a step: as far as the good readings go."""
_TAIL_REACH = 3.0
"""Times as far as that. Others within it may be the tail of a wider noise, and do not show the span."""
MOST_OF_GATE = 0.9
"""The quantile that gives the width of a range gate, so that a few strays do not stretch it."""
_CLARITY_POWER = 4
"""Only a clear peak says where the value is. Each counts as this power of its probability, so a tie as a sixteenth."""


def as_level_floor(survey: Survey, ambient: Ambient) -> Ambient | None:
    """With the span of the readings that it leaves as background; None unless those are level."""
    points = survey.points
    row = points.row
    prior = survey.prior(ambient)
    answer, outliers = shared.on_background(points, prior, USUAL_CONFIDENCE)
    is_background = (points.values < outliers.good_low[row]) | (points.values > outliers.good_high[row])
    distance = np.abs(points.values - answer.location[row])
    is_far = is_background & (distance > _TAIL_REACH * (0.5 + _GOOD_REACH * prior.ratio[row]))
    if is_far.sum() < 2 * _FEWEST_IN_THIRD:
        return None
    if ambient.follows_columns:
        in_unit = distance * survey.origin.delta[row]
        return _as_level_in_gates(ambient, in_unit[is_background], points.weights[is_background])

    positions = survey.positions
    low, high = span_of(positions, positions[is_far], survey.step)
    spanned = replace(ambient, low=low, high=high)
    floor = survey.prior(spanned)
    if not floor.is_resolved.all():
        return None

    # For each reading, the share of the span that lies nearer to its column's value. On a level floor that is uniform.
    room = np.array([answer.location - floor.low, floor.high - answer.location])
    share_nearer = np.minimum(distance, room[:, row]).sum(axis=0) / floor.span[row]
    counted = is_background & (points.values >= floor.low[row]) & (points.values <= floor.high[row])
    thirds, _ = np.histogram(share_nearer[counted], _N_PARTS, (0, 1), weights=points.weights[counted])
    # The pulse hides a part of the nearest third.
    if not _is_even(thirds[1:]):
        return None
    return replace(spanned, inset=_median_of_the_clear(room.min(axis=0) / floor.span, outliers.peak_probability))


def _as_level_in_gates(ambient: Ambient, distance: Array, weights: Array) -> Ambient | None:
    """The background's ``distance`` from each column's value shows the gate's width.

    A width that is fitted so would suit a long tail of the noise too, so the nearest third must also be even.
    """
    reach = np.quantile(distance, MOST_OF_GATE, method="lower") / MOST_OF_GATE
    thirds, _ = np.histogram(distance, _N_PARTS, (0, reach), weights=weights)
    return replace(ambient, high=2 * reach) if _is_even(thirds) else None


def _is_even(thirds: Array) -> bool:
    return bool(thirds.min() >= max(thirds.max() / _MOST_UNEVEN, _FEWEST_IN_THIRD))


def _median_of_the_clear(values: Array, peak_probability: Array) -> float:
    """``peak_probability`` is NaN where a column has only one peak."""
    order = np.argsort(values)
    clarity = np.nan_to_num(peak_probability, nan=1) ** _CLARITY_POWER
    through = np.cumsum(clarity[order])
    return values[order[np.searchsorted(through, 0.5 * through[-1])]]
