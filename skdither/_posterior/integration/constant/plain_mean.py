"""The mean of the readings and its own interval: the answer when the noise includes a whole step of uniform dither."""

import numpy as np
from scipy.special import ndtri, stdtrit

from skdither._posterior.integration.common.contamination import Background
from skdither._readings.levels import Levels
from skdither._types import Array, Fields


def summarise(levels: Levels, confidence: float | None) -> Fields:
    """For columns of at least two readings.

    Student's interval is too short where nearly all readings are on one level. The others are then binomial, so the
    interval also reaches that of Wilson (1927) on each side.
    """
    count, mean, variance = levels.moments()
    offset = mean - levels.least - np.round(mean - levels.least)
    error = np.sqrt(variance / (count - 1))
    sigma = np.sqrt(np.maximum(variance - np.abs(offset) * (1 - np.abs(offset)), 0)) * (levels.size > 2)
    fields = {"location": mean, "standard_error": np.maximum(error, 1 / count), "sigma": sigma}
    if confidence is not None:
        share, k = np.array([-offset, offset]), ndtri(0.5 + 0.5 * confidence) ** 2 / count
        wilson = (share + 0.5 * k + np.sqrt(np.maximum(k * share * (1 - share) + 0.25 * k**2, 0))) / (1 + k) - share
        # Student's quantile is slow, and most columns have the same count.
        counts, which = np.unique(count, return_inverse=True)
        below, above = np.maximum(wilson, stdtrit(counts - 1, 0.5 + 0.5 * confidence)[which] * error)
        fields |= {"low": mean - below, "high": mean + above}
    return fields


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that this holds for, and their answers. A rail or a background would bias the mean."""
    rows = np.flatnonzero((levels.count >= 2) & ~levels.has_rail & (background is None))
    return rows, summarise(levels.select(rows), confidence) if len(rows) else {}
