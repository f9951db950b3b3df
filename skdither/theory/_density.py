"""A dithered reading's error: Gaussian noise of r steps, plus a uniform one step wide.

Its density and its distribution function are

    f(x) = Φ((x + ½)/r) − Φ((x − ½)/r),        F(x) = r·(G((x + ½)/r) − G((x − ½)/r)),    G(z) = z·Φ(z) + φ(z).
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from skdither._types import Array

UNIFORM_VARIANCE = 1 / 12
MOST_ROUNDING_VARIANCE = 1 / 4
"""That of readings that fall on two neighbouring levels alike."""
LOG_SQRT_TAU = 0.5 * np.log(2 * np.pi)
GAUSSIAN_RATIO = 1e4
"""Above this σ/Δ the noise is Gaussian to machine precision, and differences of Φ only lose digits."""
_DEEP_TAIL = 30.0
_NEGLIGIBLE = 8.0


def log_density(distance: Array, ratio: Array | float) -> Array:
    """log[Φ((x + ½)/r) − Φ((x − ½)/r)] for an error x of ``distance`` ≥ 0 steps, and r > 0.

    It is both the density of a dithered reading and the probability of a plain one.
    """
    near = (0.5 - distance) / ratio
    # Φ is the costly part, and with little noise most of its values are zero or one to machine precision.
    live = near < _NEGLIGIBLE
    near, width = near[live], np.broadcast_to(1 / ratio, live.shape)[live]
    far = near - width
    probability = ndtr(near)
    both = far > np.minimum(near, 0) - _NEGLIGIBLE
    probability[both] -= ndtr(far[both])
    # The difference can vanish, or dip below zero, only where it is replaced further down.
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(probability, out=probability)
        if (tail := near < -_DEEP_TAIL).any():
            near, far, width = near[tail], far[tail], width[tail]
            # Φ(far)/Φ(near), with the exponents subtracted before they can lose digits.
            share = np.exp(0.5 * width * (near + far)) * erfcx(-far / np.sqrt(2)) / erfcx(-near / np.sqrt(2))
            logs[tail] = log_ndtr(near) + np.log1p(-share)
    result = np.zeros(live.shape)
    result[live] = logs
    if np.max(ratio, initial=0.0) > GAUSSIAN_RATIO:
        spread = np.hypot(ratio, np.sqrt(UNIFORM_VARIANCE))
        gaussian = -0.5 * (distance / spread) ** 2 - np.log(spread) - LOG_SQRT_TAU
        result = np.where(ratio > GAUSSIAN_RATIO, gaussian, result)
    return result


def lower_tail(error: Array, ratio: Array | float) -> Array:
    """The distribution function at ``error`` ≤ 0 steps, for r > 0."""

    def integral_of_ndtr(z: Array) -> Array:
        z = np.clip(z, -40, 1e150)
        return z * ndtr(z) + np.exp(-0.5 * z * z - LOG_SQRT_TAU)

    exact = ratio * (integral_of_ndtr((error + 0.5) / ratio) - integral_of_ndtr((error - 0.5) / ratio))
    return np.where(ratio > GAUSSIAN_RATIO, ndtr(error / np.hypot(ratio, np.sqrt(UNIFORM_VARIANCE))), exact)
