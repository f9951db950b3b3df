"""Detail that a stiff curve has left in its residuals, found from their spectrum.

White noise has one level of power at all frequencies. Missed detail raises it below some cutoff. The two are compared
by Whittle's likelihood, at every cutoff. See "The curve" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from skdither._types import Array

_LEAST_READINGS = 16
"""Fewer have too few frequencies to show two levels."""
_N_CUTOFFS = 100
"""They are then about a tenth apart, which is closer than a start need be."""
_HIGHEST_CUTOFF = 2.0
"""In radians a reading, or a cycle in three. Above it too little of the spectrum is left to show the noise."""
_LEAST_GAIN = 6.0
"""In log-likelihood. A false alarm costs only the time of one more search."""
_HEADROOM = 1.4
"""A spline halves what lies at its own cutoff, so that is put higher than the detail's."""


class Detail(NamedTuple):
    window: float
    """In readings: over how many a curve may average, and still follow it."""
    noise_left: float
    """The share of the residuals' deviation that is white."""


def missed_detail(residuals: Array) -> Detail | None:
    if len(residuals) < _LEAST_READINGS:
        return None
    power = np.abs(np.fft.rfft(residuals)[1:]) ** 2
    total = power.sum()
    if not total > 0:
        return None
    n_below = np.unique(np.geomspace(1, len(power) - 1, _N_CUTOFFS).astype(int))
    n_above = len(power) - n_below
    cutoffs = 2 * np.pi * n_below / len(residuals)

    # Each level is a multiple of the mean power.
    share_below = (np.cumsum(power)[n_below - 1] / total).clip(1e-12, 1 - 1e-12)
    level_below = share_below * len(power) / n_below
    level_above = (1 - share_below) * len(power) / n_above
    gains = -n_below * np.log(level_below) - n_above * np.log(level_above)
    gains = np.where((level_below > level_above) & (cutoffs < _HIGHEST_CUTOFF), gains, 0)
    best = gains.argmax()
    if gains[best] < _LEAST_GAIN:
        return None
    return Detail(window=1 / (_HEADROOM * cutoffs[best]), noise_left=np.sqrt(level_above[best]))
