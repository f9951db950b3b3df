"""What the tables and the lattice have in common.

Each lays out fixed points from a rough description of the column, sums over them, and keeps only the answers that
prove to have fitted.
"""

from typing import Any

import numpy as np

from skdither._integration.answer import Answer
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


# Rough guesses at where a constant's posterior lies, and how wide it is, for laying out an integral.
#
# Every integrator checks its own result, so a poor guess costs time and not accuracy. See "The integral" in
# docs/method.md.

_CENTRE_ERROR = 1.7
"""Standard errors that are allowed for a guess at the centre being off."""
_MEAN_TAKES_OVER = 0.3
"""The σ/Δ by which the mean has replaced the midrange as the best guess; about the paper's ξ2."""
_FADING = 6.3
"""Fitted to ``theory.ncrb``. The rounding's share of the bound sets in over a σ/Δ of about one over this."""


def share_of_mean(ratio: Array) -> Array:
    """The best guess at the centre lies that share of the way from the midrange to the mean."""
    return np.minimum(ratio / _MEAN_TAKES_OVER, 1)


def reach_past_plateau(n_errors: float, error: Array, ratio: Array) -> Array:
    """There the log-likelihood falls at least as fast as a parabola in the standard ``error``, and as one in σ."""
    return np.minimum((n_errors + _CENTRE_ERROR) * error, n_errors * ratio)


def rough_bound(ratio: Array | float) -> Array:
    """The Cramér–Rao bound for one dithered reading, to a few percent: σ², and up to the rounding's 1/12."""
    return np.asarray(ratio**2 + np.tanh(_FADING * ratio) / 12)
