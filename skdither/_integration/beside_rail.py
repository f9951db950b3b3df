"""A rough guess at columns that have readings at one rail, from which the tables and the lattice are laid out.

A low rail is seen in a mirror, as a high one. Each reading is known to lie under some thresholds. They are a step
apart, and end at the knee R. Under dither their places are uniform, so for z = (R − μ)/σ,

    their number has the mean      σ·G₁(z),     G₁ = z·Φ(z) + φ(z);
    twice their summed depths,     σ²·G₂(z),    G₂ = z·G₁ + Φ(z).

With little noise, the readings that conflict most say more: the highest of the intervals' lower ends, and the lowest of
their upper ends. Once the rail hides all but m of the readings, the standard error of μ is about σ/√m.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skdither._integration.answer import gaussian_density
from skdither._integration.prior import RailPrior
from skdither._readings import Levels, is_whole
from skdither._types import Array

_Z = np.linspace(-4, 8, 121)
_G1 = _Z * ndtr(_Z) + gaussian_density(_Z)
_G2 = _Z * _G1 + ndtr(_Z)
_TINY = 1e-12

_SIGMA_OVER_CONFLICT = 1 / 6, 1 / 3, 0.8
"""The least, the usual with no rail near, and the greatest."""
_QUIET_CONFLICT = 0.55
"""In steps. Up to here, the middle of the conflict is a better guess at μ than the mean is."""


class Guess(NamedTuple):
    location: Array
    ratio: Array
    plateau: Array
    """The width of the values that would explain all the readings without noise."""


def at_one_rail(levels: Levels) -> Array:
    """The columns with some readings at one rail, and the others in ordinary steps."""
    if levels.bounds is None:
        return np.arange(0)
    at_low, at_high = levels.rails
    return np.flatnonzero((at_low != at_high) & ~levels.is_uneven & ~levels.is_stuck)


@dataclass(frozen=True)
class BesideRail:
    """Such columns, with the rail above them."""

    outward: Array
    """−1 for those that are mirrored, and 1 for the others."""
    levels: Levels
    """In no order."""
    clipped: Array
    n_inside: Array
    is_plain: Array
    prior: RailPrior

    @classmethod
    def of(cls, levels: Levels) -> Self:
        outward = np.where(levels.rails[1], 1.0, -1.0)
        values = levels.values * outward[:, None]
        clipped = levels.railed
        n_inside = np.einsum("ij,ij->i", levels.weights, ~clipped)
        is_plain = is_whole(values[:, 1] - values[:, 0])
        is_plain[is_plain] = is_whole(values[is_plain] - values[is_plain, :1]).all(axis=1)
        prior = RailPrior.of_constants(values - 0.5, np.where(clipped, np.inf, values + 0.5), levels.weights)
        mirrored = Levels(values, levels.weights, levels.size, each_once=levels.each_once)
        return cls(outward, mirrored, clipped, n_inside, is_plain, prior)

    @property
    def knee(self) -> Array:
        """Plain readings meet only thresholds that are a whole step apart, and each stands for the step about it."""
        return self.prior.knee[:, 1] + 0.5 * self.is_plain

    def guess(self, ratio: Array | None = None) -> Guess:
        """At σ/Δ too, unless that is given."""
        levels, knee = self.levels, self.knee
        depth = (knee - 0.5)[:, None] - levels.values
        n_under = np.floor(depth + 1)
        weighted = levels.weights * n_under
        first = np.einsum("ij->i", weighted) / levels.count

        highest_lower = levels.values.max(axis=1) - 0.5
        lowest_upper = np.where(self.clipped | ~levels.present, np.inf, levels.values).min(axis=1) + 0.5
        conflict = np.maximum(highest_lower - lowest_upper, 0) + self.is_plain
        is_clear = (conflict < _QUIET_CONFLICT) & (knee - highest_lower > 0.5 * conflict)

        if ratio is None:
            second = np.einsum("ij,ij->i", weighted, 2 * depth + 1 - n_under) / levels.count
            by_moments = first / np.interp(first**2 / (second + _TINY), _G1**2 / _G2, _G1)
            least, usual, greatest = np.multiply.outer(_SIGMA_OVER_CONFLICT, conflict)
            ratio = np.where(is_clear, usual, by_moments.clip(least, greatest))

        # Past the last z, G₁ is z itself.
        location = knee - first + ratio * np.interp(first / (ratio + _TINY), _G1, _G1 - _Z)
        # The rail cuts off only the upper side of the conflict, so μ is not far below its middle.
        middle = 0.5 * (highest_lower + lowest_upper)
        location = np.where(is_clear, middle, np.maximum(location, middle - 0.25 * conflict))
        return Guess(location, ratio, np.maximum(lowest_upper - highest_lower, 0))
