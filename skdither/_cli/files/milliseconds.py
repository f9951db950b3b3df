"""Three digits after a time and a comma, as in 09:14:00,123, may be its milliseconds or a reading."""

import numpy as np

from skdither._types import Array

_LEAST_LEAP = 0.05
"""Unrelated fractions of a second differ by 0.3, and those of a steady logger by its period. Readings differ less."""


def are_scattered(fractions: Array) -> bool:
    """Over the second, and from row to row."""
    return bool(np.ptp(fractions) >= 0.5 and np.median(np.abs(np.diff(fractions))) > _LEAST_LEAP)


def are_fractions(fractions: Array) -> bool:
    """Given the digits as fractions of a second: whether they behave as those do."""
    steps = np.diff(fractions)
    # A loop that sleeps for whole seconds falls a little further behind each time, which a noisy reading does not.
    creeps = steps.any() and (steps % 1 < _LEAST_LEAP).all()
    has_leading_zeros = fractions.min() < 0.1
    return bool(creeps or has_leading_zeros or are_scattered(fractions))
