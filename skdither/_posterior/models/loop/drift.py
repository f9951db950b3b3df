"""Page's (1954) running test for a value that moves under a closed loop. See "The closed loop" in docs/method.md.

Each reading falls above or below the threshold nearest to the estimate, with a chance that the posterior gives. If the
value has moved, the log-odds of falling above have shifted. For each of a few shifts, the statistic sums the
log-likelihood ratio of that shift to none, and starts again whenever it would go below zero.
"""

import numpy as np

from skdither._types import Array

SHIFTS = np.array([-3.0, -1.0, 1.0, 3.0])
"""In the log-odds: for a move of about two σ, or of two thirds of one, either way."""
_FALSE_ALARM = 0.002
"""For each shift. A statistic passes h within K readings with a chance below K·e^−h."""


def nearest_threshold(reading: Array, location: Array, n_codes_below: Array, n_codes_above: Array) -> Array:
    """Which one is asked must not depend on the answer, so a reading at a rail counts too, and none lies beyond one."""
    n_steps_up = np.clip(np.floor(location - reading), -n_codes_below, n_codes_above - 1)
    return reading + n_steps_up + 0.5


def log_likelihood_ratios(was_above: Array, chance_above: Array) -> Array:
    """For each quantity and shift."""
    if_above = np.where(was_above[:, None], SHIFTS, 0)
    return if_above - np.log1p(chance_above[:, None] * np.expm1(SHIFTS))


def has_moved(cusum: Array, count: Array) -> Array:
    return cusum.max(axis=1) > np.log(np.maximum(count, 1) / _FALSE_ALARM)
