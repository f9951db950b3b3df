"""What the tables and the lattice have in common. See "The integral" in docs/method.md.

Each lays out fixed points from a rough description of the column, sums over them, and keeps only the answers that
prove to have fitted.
"""

from typing import Any

import numpy as np

from skdither._posterior.integration.common.answer import Answer
from skdither._types import Array, Fields

Solved = tuple[Array, Fields]
"""The columns that a shortcut has done, and their answers."""

MOST_READINGS = 6_000
"""With more, the quadrature costs little beside sorting them."""
_MOST_CONFIDENCE = 0.995
"""The ends of a wider interval lie too near the last of the fixed points."""
_SIZES_IN_AN_OCTAVE = 2
"""Counts are rounded to so many for each doubling, so that columns can share their points."""


def can_give(confidence: float | None) -> bool:
    return confidence is None or confidence <= _MOST_CONFIDENCE


def size_class(count: Array) -> Array:
    return np.rint(_SIZES_IN_AN_OCTAVE * np.log2(count))


def count_of_class(size: Any) -> Any:
    return 2 ** (size / _SIZES_IN_AN_OCTAVE)


def is_held_and_resolved(mass: Array, most_spill: float, sharpest: float) -> Array:
    """Whether each row of probabilities has died away at its two ends, and has no more than so much at one point."""
    is_held = mass[:, 0] + mass[:, -1] < most_spill
    is_resolved = mass.max(axis=1) < sharpest
    return is_held & is_resolved


def moved(fields: Fields, by: Array) -> Fields:
    """An answer that was found about a centre, put back in its place."""
    return {name: each + by if name in Answer.POSITIONS else each for name, each in fields.items()}


def only_where(accurate: Array, fields: Fields) -> Solved:
    rows = np.flatnonzero(accurate)
    return rows, {name: each[rows] for name, each in fields.items()}
