"""The two answers that have a closed form, both about the plain mean of K readings with the variance s².

Where the step is too fine to matter, μ has Student's distribution with K − 1 degrees of freedom and the scale
s/√(K − 1), and K·s²/σ² is χ² with as many.

Where the noise includes a whole step of uniform dither, the mean is unbiased too. But Student's interval is too short
if nearly all readings are on one level. The share p of the others is then binomial, so on each side the interval also
reaches the end of Wilson's. For the Gaussian quantile z, and k = z²/K, that is

    (p + k/2 + √(k·p·(1 − p) + k²/4)) / (1 + k).

References
----------
Wilson (1927), "Probable inference, the law of succession, and statistical inference".
"""

import numpy as np
from scipy.special import poch

from skdither._integration.answer import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    gaussian_reach,
    interval_ends,
    student_reach,
    variance_interval,
)
from skdither._integration.fixed_points import Solved
from skdither._outliers import Background
from skdither._readings import Levels
from skdither._types import Array, Fields
from skdither.theory import MOST_ROUNDING_VARIANCE

# A fine step.

FINE_STEPS = 100.0
"""A standard deviation, in steps, from which rounding changes the interval by under 10⁻⁵ of its width."""


def by_student(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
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


# Uniform noise.


def by_plain_mean(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    """A rail or a background would bias the mean, so such columns are left."""
    rows = np.flatnonzero((levels.count >= 2) & ~levels.has_rail)
    if background is not None or not len(rows):
        return rows[:0], {}
    return rows, plain_mean(levels.select(rows), confidence)


def plain_mean(levels: Levels, confidence: float | None) -> Fields:
    """For columns of at least two readings."""
    count, mean, variance = levels.moments()
    error = np.sqrt(variance / (count - 1))
    above_least = mean - levels.least
    past_nearest_level = above_least - np.round(above_least)

    # With no other noise, a share p of the readings falls on the next level, which gives the variance p(1 − p).
    share_on_next = np.abs(past_nearest_level)
    noise_variance = np.maximum(variance - share_on_next * (1 - share_on_next), 0)
    sigma = np.where(levels.size > 2, np.sqrt(noise_variance), 0)

    # One reading on the next level moves the mean by 1/K, so no error is finer than that.
    fields = {"location": mean, "standard_error": np.maximum(error, 1 / count), "sigma": sigma}
    if confidence is not None:
        student = student_reach(count, interval_ends(confidence)[1]) * error
        fields["low"] = mean - np.maximum(student, _wilson_reach(-past_nearest_level, count, confidence))
        fields["high"] = mean + np.maximum(student, _wilson_reach(past_nearest_level, count, confidence))
        # Readings that are all alike may have just missed the next level.
        least, most = variance_interval(count, np.maximum(variance, 1 / count), confidence)
        fields["sigma_low"] = np.minimum(np.sqrt(np.maximum(least - MOST_ROUNDING_VARIANCE, 0)), sigma)
        fields["sigma_high"] = np.sqrt(most)
    return fields


def _wilson_reach(share: Array, count: Array, confidence: float) -> Array:
    """How far above a binomial ``share`` the upper end of Wilson's interval lies."""
    k = gaussian_reach(confidence) ** 2 / count
    half_width = np.sqrt(np.maximum(k * share * (1 - share) + 0.25 * k**2, 0))
    return (share + 0.5 * k + half_width) / (1 + k) - share
