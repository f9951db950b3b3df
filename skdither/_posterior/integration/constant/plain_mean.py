"""The mean of the readings and its own interval: the answer when the noise includes a whole step of uniform dither.

Student's interval is too short where nearly all readings are on one level. The others are then binomial, so the
interval also reaches that of Wilson (1927) on each side. See "The shape of the noise" in docs/method.md.
"""

import numpy as np

from skdither._outliers import Background
from skdither._posterior.integration.common.quantiles import (
    gaussian_reach,
    interval_ends,
    student_reach,
    variance_interval,
)
from skdither._posterior.integration.constant.shortcut import Solved
from skdither._readings.core.levels import Levels
from skdither._types import Array, Fields
from skdither.theory._density import MOST_ROUNDING_VARIANCE


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    """A rail or a background would bias the mean, so such columns are left."""
    rows = np.flatnonzero((levels.count >= 2) & ~levels.has_rail)
    if background is not None or not len(rows):
        return rows[:0], {}
    return rows, summarise(levels.select(rows), confidence)


def summarise(levels: Levels, confidence: float | None) -> Fields:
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
