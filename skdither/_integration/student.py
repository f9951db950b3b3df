"""The two answers that have a closed form, both about the plain mean of K readings with the variance s².

With about a step of noise, the readings are as good as Gaussian with the variance σ² + 1/12 (Sheppard's correction).
Then μ has Student's distribution with K − 1 degrees of freedom and the scale s/√(K − 1), and K·s²/(σ² + 1/12) is χ²
with as many. Rounding leaves two traces. Its fourth cumulant, −1/120, lets the readings' third moment m₃ move the
posterior off their mean; and it biases the mean of plain readings. So this way is taken where their sum,

    |m₃|/(720·s⁶) + exp(−2π²σ²)/π,

is a small part of the standard error.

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
from skdither._integration.fixed_points import Solved, only_where, together
from skdither._outliers import Background
from skdither._readings import Levels
from skdither._types import Array, Fields
from skdither.theory import MOST_ROUNDING_VARIANCE, UNIFORM_VARIANCE

# Noise that hides the step.

FINE_STEPS = 100.0
"""A standard deviation, in steps, from which even the widths of uneven codes do not matter."""
_LEAST_VARIANCE, _CHANCE_OF_LESS = 0.45, 0.999
"""The lower limit of the variance, at that confidence, must be above this. It is a σ of 0.6 steps."""
_LEAST_RANGE = 1.9
"""Three levels, with room for printing."""
_MOST_TRACE = 0.02
"""In standard errors."""


def by_student(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    """σ is unknown."""
    # The range rules out quiet columns without a sum.
    may_be_noisy = levels.extent > _LEAST_RANGE
    if background is not None or not may_be_noisy.any():
        return together([])
    count, mean, variance = levels.moments()
    least = np.where(levels.is_uneven, FINE_STEPS**2, _LEAST_VARIANCE)
    noisy = may_be_noisy & (variance > least) & (count >= 2) & ~levels.has_rail
    if not noisy.any():
        return together([])

    rows = np.flatnonzero(noisy)
    # Picking rows out costs more than it saves, unless they are few.
    skewness = _skewness(levels.select(rows)) if 2 * len(rows) < len(levels) else _skewness(levels)[rows]
    count, mean, variance = count[rows], mean[rows], variance[rows]
    of_skew = np.abs(skewness) / 720 / variance / variance
    of_bias = np.exp(-2 * np.pi**2 * (variance - UNIFORM_VARIANCE)) / np.pi / np.sqrt(variance)
    is_surely_noisy = variance_interval(count, variance, _CHANCE_OF_LESS)[0] > _LEAST_VARIANCE
    accurate = is_surely_noisy & ((of_skew + of_bias) * np.sqrt(count) < _MOST_TRACE)
    return only_where(accurate, rows, _summarise(count, mean, variance, confidence))


def _skewness(levels: Levels) -> Array:
    z = levels.values - levels.mean[:, None]
    z *= 1 / np.sqrt(np.maximum(levels.variance, _LEAST_VARIANCE))[:, None]
    cubes = z * z
    cubes *= z
    return np.asarray(np.einsum("ij,ij->i", levels.weights, cubes) / levels.count)


def _summarise(count: Array, mean: Array, variance: Array, confidence: float | None) -> Fields:
    freedom = count - 1
    scale = np.sqrt(variance / freedom)
    error = np.sqrt(variance / np.maximum(freedom - 2, 1))
    no_variance = count < FEWEST_FOR_VARIANCE
    error[no_variance] = (scale * student_reach(count, ONE_DEVIATION[1]))[no_variance]

    # The mean of the deviation to the power p is (K·s²/2)^(p/2) Γ((ν − p)/2) / Γ(ν/2), for ν degrees of freedom.
    power = np.where(count < FEWEST_FOR_MEAN, LOWER_MOMENT, 1)
    ratio_of_gammas = poch(0.5 * (freedom - power), 0.5 * power)
    deviation = np.sqrt(0.5 * count * variance) / ratio_of_gammas ** (1 / power)

    fields = {"location": mean, "standard_error": error, "sigma": _less_rounding(deviation**2)}
    if confidence is not None:
        reach = scale * student_reach(count, interval_ends(confidence)[1])
        fields |= {"low": mean - reach, "high": mean + reach}
        fields["sigma_low"], fields["sigma_high"] = _less_rounding(variance_interval(count, variance, confidence))
    return fields


def _less_rounding(variance: Array) -> Array:
    """σ."""
    return np.sqrt(np.maximum(variance - UNIFORM_VARIANCE, 0))


# Uniform noise.


def by_plain_mean(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    """A rail or a background would bias the mean, so such columns are left."""
    rows = np.flatnonzero((levels.count >= 2) & ~levels.has_rail)
    if background is not None or not len(rows):
        return together([])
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
