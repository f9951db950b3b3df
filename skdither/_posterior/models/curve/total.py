"""What a curve through a running total must be: continuous across each reset, and never falling.

See "A counter" in docs/method.md.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.quantiles import gaussian_reach
from skdither._posterior.models.curve.blend import Blend
from skdither._posterior.models.curve.log import in_unit
from skdither._types import Array

_CURVES = ("location", "low", "high")
_MOST_BELOW = 0.1
"""The share of the readings that glitches and small corrections may leave below the total."""
_LEAST_ERROR = 0.5
"""In steps. A reset at rest drops up to a whole step that no reading shows, however sure the spline is."""


def without_seams(value: Answer, rate: Answer, blend: Blend, times: Array, confidence: float) -> tuple[Answer, Answer]:
    """The readings were joined across each reset only to about a step. The fit found the rest as a jump.

    That jump is taken out of the curve, and its uncertainty stays in the total from there on.
    """
    log = blend.log
    fit = blend.likelier
    if not log.seams.any():
        return value, rate
    mesh = fit.state.mesh
    seams = np.add.reduceat(log.seams, mesh.starts)
    # A real jump in the same gap shares what was found, in proportion to its prior variance.
    real = np.add.reduceat(fit.state.jumps, mesh.starts)
    share = np.divide(seams, seams + real, out=np.zeros(len(seams)), where=seams > 0)
    jump, jump_variance = fit.spline.jumps()
    shift = share * jump
    variance = share**2 * jump_variance + (1 - share) * seams
    error = np.where(seams > 0, np.maximum(np.sqrt(variance), _LEAST_ERROR), 0)

    nodes = np.append(mesh.start_times, mesh.times[-1])
    as_fitted = in_unit(times, blend.unit)
    shift_so_far = np.interp(as_fitted, nodes, np.append(0, np.cumsum(shift)))
    # A meter may drop its fraction of a step at every reset, so the errors are added as if they were all alike.
    error_so_far = np.interp(as_fitted, nodes, np.append(0, np.cumsum(error)))
    reach = gaussian_reach(confidence) * error_so_far
    total = replace(
        value,
        location=value.location - shift_so_far,
        standard_error=np.hypot(value.standard_error, error_so_far),
        low=value.low - shift_so_far - reach,
        high=value.high - shift_so_far + reach,
    )

    cell = np.searchsorted(nodes[1:-1], as_fitted, side="right")
    return total, _bridged(rate, as_fitted, seams[cell] > 0)


def _bridged(rate: Answer, times: Array, in_a_seam: Array) -> Answer:
    """The rate within a seam holds its jump, so it is taken from both sides instead."""
    order = _in_order(times)
    outside = order[~in_a_seam[order]]
    if not outside.size:
        return rate

    def bridged(curve: Array) -> Array:
        return np.where(in_a_seam, np.interp(times, times[outside], curve[outside]), curve)

    return replace(rate, **{name: bridged(getattr(rate, name)) for name in _CURVES})


def falls_clearly(value: Answer, times: Array) -> bool:
    """Whether the curve lies well below where it has been, at so many of the times that it can be no total."""
    order = _in_order(times)
    reached = np.maximum.accumulate(value.low[order])
    return bool(np.mean(value.high[order] < reached - 1) > _MOST_BELOW)


def never_falling(value: Answer, rate: Answer, times: Array) -> tuple[Answer, Answer]:
    """The nearest curve that never falls, by isotonic regression; and the nearest rate that is never below zero."""
    order = _in_order(times)
    error = value.standard_error[order]
    # One set of weights keeps the curve between the edges of its band.
    weights = error**-2 if np.isfinite(error).all() else None

    def rising(curve: Array) -> Array:
        result = curve.copy()
        if np.isfinite(curve[order]).all():
            result[order] = isotonic_regression(curve[order], weights=weights).x
        return result

    total = replace(value, **{name: rising(getattr(value, name)) for name in _CURVES})
    pace = np.maximum(rate.location, 0)
    # However far below zero the free rate was, the band keeps its reach above.
    reach = rate.high - rate.location
    return total, replace(rate, location=pace, low=np.maximum(rate.low, 0), high=pace + reach)


def _in_order(times: Array) -> Array:
    """The rows that have a time."""
    return np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
