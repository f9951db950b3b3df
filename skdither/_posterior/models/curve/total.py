"""What a curve through a running total must be: continuous across each reset, and never falling."""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from skdither._posterior.integration.posterior import Answer
from skdither._posterior.models.curve.blend import Blend
from skdither._types import Array


def without_seams(value: Answer, rate: Answer, blend: Blend, times: Array, confidence: float) -> tuple[Answer, Answer]:
    """The readings were joined across each reset only to about a step. The fit found the rest as a jump.

    That jump is taken out of the curve, and its uncertainty stays in the total from there on.
    """
    log, fit = blend.log, blend.likelier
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

    nodes = np.append(mesh.times[mesh.starts], mesh.times[-1])
    scaled_times = times / blend.unit
    shift_so_far = np.interp(scaled_times, nodes, np.append(0, np.cumsum(shift)))
    variance_so_far = np.interp(scaled_times, nodes, np.append(0, np.cumsum(variance)))
    cell = np.searchsorted(nodes[1:-1], scaled_times, side="right")
    rate_of_shift = (shift / mesh.widths)[cell] / blend.unit
    return _moved(value, -shift_so_far).with_error(np.sqrt(variance_so_far), confidence), _moved(rate, -rate_of_shift)


def never_falling(value: Answer, rate: Answer, times: Array) -> tuple[Answer, Answer]:
    """The nearest curve that never falls, by isotonic regression. Where it has to be level, its rate is zero."""
    order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
    error = value.standard_error[order]
    # One set of weights keeps the curve between the edges of its band.
    weights = error**-2 if np.isfinite(error).all() else None

    def rising(curve: Array) -> Array:
        result = curve.copy()
        if np.isfinite(curve[order]).all():
            result[order] = isotonic_regression(curve[order], weights=weights).x
        return result

    total = replace(value, location=rising(value.location), low=rising(value.low), high=rising(value.high))
    was_levelled = ~np.isclose(total.location, value.location, rtol=1e-14, atol=1e-9, equal_nan=True)
    pace = np.where(was_levelled, 0, np.maximum(rate.location, 0))
    low = np.clip(rate.low, 0, pace)
    # However far below zero the free rate was, the band keeps its reach above.
    high = np.maximum(rate.location, 0) + (rate.high - rate.location)
    return total, replace(rate, location=pace, low=low, high=high)


def _moved(answer: Answer, by: Array) -> Answer:
    return replace(answer, location=answer.location + by, low=answer.low + by, high=answer.high + by)
