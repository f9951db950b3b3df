"""Readings that were printed to so many significant figures, so that their step grows tenfold at each power of ten."""

import numpy as np

from skdither._readings.core.block import HALF_STEP
from skdither._types import Array

_UNDER_A_POWER = 1e-7
"""In decades. A float32 may fall so far short of the power of ten that it stands for."""
_LEAST_SIZE = 1e-3
"""In steps. Zero has no figures, and counts as so large."""
_HAIR = 4e-9
"""Of its width. Each interval shrinks by this, lest two overlap and a value between them explain both without noise."""


def last_place(size: Array, figures: Array | int) -> Array:
    """The unit of the last figure of a positive number."""
    return 10.0 ** (np.floor(np.log10(size) + _UNDER_A_POWER) + 1 - figures)


def to_figures(values: Array, figures: Array, delta: Array, truncation: float) -> tuple[Array, Array]:
    """Each value moved as the middle of its interval asks, and its bounds in steps.

    ``figures`` and ``delta`` are column vectors. Where the figures are NaN, the readings are ordinary.
    """
    size = np.maximum(np.abs(values), _LEAST_SIZE * delta)
    outward = last_place(size, figures)
    inward = last_place(size - 0.5 * outward, figures)
    below = np.where(values < 0, outward, inward) * (0.5 - truncation)
    above = np.where(values < 0, inward, outward) * (0.5 + truncation)

    width = (below + above) / delta
    is_ordinary = np.isnan(width) | (np.abs(width - 1) < _HAIR)
    moved = np.where(np.isnan(width), values, values + 0.5 * (above - below) - truncation * delta)
    return moved, np.where(is_ordinary, 1, width * (1 - _HAIR))[..., None] * HALF_STEP
