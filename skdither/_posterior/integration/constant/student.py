"""The posterior where the step is too fine to matter: Student's t about the mean, in closed form.

For K readings of variance s², μ has K − 1 degrees of freedom and the scale s/√(K − 1), and K·s²/σ² is χ² with as many.
See "The integral" in docs/method.md.
"""

import numpy as np
from scipy.special import poch

from skdither._outliers import Background
from skdither._posterior.integration.common.quantiles import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    interval_ends,
    student_reach,
    variance_interval,
)
from skdither._posterior.integration.constant.shortcut import Solved
from skdither._readings.core.levels import Levels
from skdither._types import Array, Fields

FINE_STEPS = 100.0
"""A standard deviation, in steps, from which rounding changes the interval by under 10⁻⁵ of its width."""


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    """σ is unknown."""
    # No deviation exceeds half the range, which rules out most columns without a sum.
    may_be_fine = levels.extent > 2 * FINE_STEPS
    rows = np.flatnonzero(may_be_fine & (levels.count >= 2))
    if background is not None or not len(rows):
        return rows[:0], {}
    part = levels.select(rows)
    count, mean, variance = part.moments()
    fine = (variance >= FINE_STEPS**2) & ~part.has_rail
    return rows[fine], _summarise(count[fine], mean[fine], variance[fine], confidence)


def _summarise(count: Array, mean: Array, variance: Array, confidence: float | None) -> Fields:
    freedom = count - 1
    scale = np.sqrt(variance / freedom)
    error = np.sqrt(variance / np.maximum(freedom - 2, 1))
    no_variance = count < FEWEST_FOR_VARIANCE
    error[no_variance] = (scale * student_reach(count, ONE_DEVIATION[1]))[no_variance]

    # The mean of σᵖ is (K·s²/2)^(p/2) Γ((ν − p)/2) / Γ(ν/2), for ν degrees of freedom.
    power = np.where(count < FEWEST_FOR_MEAN, LOWER_MOMENT, 1)
    ratio_of_gammas = poch(0.5 * (freedom - power), 0.5 * power)
    sigma = np.sqrt(0.5 * count * variance) / ratio_of_gammas ** (1 / power)

    fields = {"location": mean, "standard_error": error, "sigma": sigma}
    if confidence is not None:
        reach = scale * student_reach(count, interval_ends(confidence)[1])
        fields |= {"low": mean - reach, "high": mean + reach}
        fields["sigma_low"], fields["sigma_high"] = np.sqrt(variance_interval(count, variance, confidence))
    return fields
