"""The posterior where the step is too fine to matter: Student's t about the mean, in closed form."""

import numpy as np
from scipy.special import ndtr, poch, stdtrit

from skdither._posterior.integration.common.contamination import Background
from skdither._readings.levels import Levels
from skdither._types import Array, Fields

FINE_STEPS = 100.0
"""A standard deviation, in steps, from which rounding changes the interval by under 10⁻⁵ of its width."""


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that this holds for, and their answers. σ is unknown."""
    rows = np.flatnonzero((levels.greatest - levels.least > 2 * FINE_STEPS) & (levels.count >= 2))
    if background is not None or not len(rows):
        return rows[:0], {}
    part = levels.select(rows)
    count, mean, variance = part.moments()
    fine = (variance >= FINE_STEPS**2) & ~part.has_rail
    count, mean, variance = count[fine], mean[fine], variance[fine]
    # Where a moment does not exist, the same stands in for it as in the quadrature.
    scale, power = np.sqrt(variance / (count - 1)), np.where(count < 3, 0.25, 1)
    error = np.sqrt(variance / np.maximum(count - 3, 1))
    error[count < 4] = (scale * _quantile(count, ndtr(1.0)))[count < 4]
    sigma = np.sqrt(0.5 * count * variance) / poch(0.5 * (count - 1 - power), 0.5 * power) ** (1 / power)
    fields = {"location": mean, "standard_error": error, "sigma": sigma}
    if confidence is not None:
        half_width = scale * _quantile(count, 0.5 + 0.5 * confidence)
        fields |= {"low": mean - half_width, "high": mean + half_width}
    return rows[fine], fields


def _quantile(count: Array, probability: float) -> Array:
    """Of Student's t. It is slow to find, and the columns have few distinct counts."""
    distinct, which = np.unique(count, return_inverse=True)
    return np.asarray(stdtrit(distinct - 1, probability)[which])
