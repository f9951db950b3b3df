"""The posterior where the step is too fine to matter: Student's t about the mean, in closed form."""

import numpy as np
from scipy.special import poch, stdtrit

from skdither._posterior.integration.contamination import Background
from skdither._readings.levels import Levels
from skdither._types import Array, Fields

FINE_STEPS = 100.0
"""A standard deviation, in steps, from which rounding changes the interval by under 10⁻⁵ of its width."""


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that this holds for, and their answers. σ is unknown."""
    rows = np.flatnonzero((levels.greatest - levels.least > 2 * FINE_STEPS) & (levels.count >= 4))
    if background is not None or not len(rows):
        return rows[:0], {}
    part = levels.select(rows)
    count, mean, variance = part.moments()
    fine = (variance > FINE_STEPS**2) & ~part.has_rail
    count, mean, variance = count[fine], mean[fine], variance[fine]
    sigma = np.sqrt(0.5 * count * variance) / poch(0.5 * count - 1, 0.5)
    fields = {"location": mean, "standard_error": np.sqrt(variance / (count - 3)), "sigma": sigma}
    if confidence is not None:
        half_width = stdtrit(count - 1, 0.5 + 0.5 * confidence) * np.sqrt(variance / (count - 1))
        fields |= {"low": mean - half_width, "high": mean + half_width}
    return rows[fine], fields
