"""The interval-censored Gaussian likelihood. A reading says that the noisy value lay between a and b, so

    P(y | μ, σ) = Φ((b − μ)/σ) − Φ((a − μ)/σ).

Ordinarily a and b are half a step to each side of y. At a rail, one is infinite. Outliers add a constant c to P, in
proportion to the interval's width. Between the standardised ends α and β, with Z = Φ(β) − Φ(α), the noise has

    the mean  m = (φ(α) − φ(β))/Z,    and the variance  1 − m² − (β·φ(β) − α·φ(α))/Z.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from skdither._types import Array
from skdither.theory import GAUSSIAN_RATIO, LOG_SQRT_TAU, log_density

_CERTAIN, _LEAST_LOG_BACKGROUND = 7.5, -16.0
"""The Gaussian tail beyond the first is a millionth of the second, or less."""


def log_probability(residual: Array, bounds: Array | None, ratio: Array | float) -> Array:
    """For readings ``residual`` steps above μ, whose ``bounds`` are as in a block."""
    if bounds is None:
        return log_density(np.abs(residual), ratio)
    lower, upper = bounds[..., 0], bounds[..., 1]
    is_open = np.isinf(lower) | np.isinf(upper)
    lower, upper, width = np.where(is_open, 0, lower), np.where(is_open, 0, upper), np.where(is_open, 1, upper - lower)
    terms = log_density(np.abs(residual + 0.5 * (lower + upper)) / width, ratio / width)
    if is_open.any():
        inside = np.minimum(residual + bounds[..., 1], -residual - bounds[..., 0]) / ratio
        at_rail = np.broadcast_to(is_open, terms.shape)
        terms[at_rail] = log_ndtr(np.broadcast_to(inside, terms.shape)[at_rail])
    return terms


def log_contaminated(
    residual: Array, bounds: Array | None, ratio: Array | float, log_background: Array | float
) -> Array:
    """log(P + c), where c is the background in one step."""
    if bounds is not None or np.max(ratio) > GAUSSIAN_RATIO or np.min(log_background) < _LEAST_LOG_BACKGROUND:
        return np.logaddexp(log_probability(residual, bounds, ratio), log_background + log_width(bounds))
    # Beside c no tail matters, and with little noise most of the probabilities are zero or one.
    near = (0.5 - np.abs(residual)) / ratio
    probability, live = 1.0 * (near > 0), np.abs(near) < _CERTAIN
    near = near[live]
    far, found = near - np.broadcast_to(1 / ratio, live.shape)[live], ndtr(near)
    both = far > -_CERTAIN
    found[both] -= ndtr(far[both])
    probability[live] = found
    return np.log(probability + np.exp(log_background))


def log_width(bounds: Array | None) -> Array | float:
    """How much likelier an outlier is to fall in each interval than in an ordinary one. A rail counts as ordinary."""
    if bounds is None:
        return 0.0
    return np.log(np.nan_to_num(bounds[..., 1] - bounds[..., 0], posinf=1))


def truncated_moments(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """For a standard Gaussian between two ends: its log-probability, its mean, and one less its variance.

    The last two are the slope of that log-probability in μ, and minus its curvature.
    """
    flip = lower > -upper
    near, far = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
    near = np.clip(near, -1e4, 40)
    far = np.clip(far, np.minimum(near, 0) - 40, near - 1e-7)
    log_near = log_ndtr(near)
    log_mass = log_near + np.log(-np.expm1(log_ndtr(far) - log_near))
    at_near, at_far = (np.exp(-0.5 * end**2 - LOG_SQRT_TAU - log_mass) for end in (near, far))
    mean = at_far - at_near
    return log_mass, np.where(flip, -mean, mean), np.clip(mean**2 + near * at_near - far * at_far, 0, 1)
