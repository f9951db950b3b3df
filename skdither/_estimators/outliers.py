"""Look for readings that would ruin the paper's estimators, at little cost to those that have none."""

from typing import NamedTuple

import numpy as np

from skdither._outliers import screen
from skdither._readings.core.block import Block
from skdither._readings.core.levels import Levels
from skdither._readings.grid.grid import Spacing, on_grid
from skdither._types import Array

_QUIET = 3.0
"""With σ unknown, a range of this many steps is let pass."""


def may_have_outliers(block: Block, ratio: Array) -> Array:
    """Which summarised columns are worth sorting: those wider than a stated σ, or else their first few, would have."""
    assert block.summary is not None
    spread = block.summary.spread
    suspect = spread > np.where(np.isnan(ratio), _QUIET / 5, 0.33 + 1.6 * ratio)
    if (rows := np.flatnonzero(suspect & np.isnan(ratio))).size:
        first = np.sort(block.steps[rows], axis=1)
        # The shortest third of 16 Gaussian readings spans about half a deviation, and seldom under a fifth.
        third = max(first.shape[1] // 3, 1)
        suspect[rows] = ~(
            spread[rows] < 5 * np.fmin.reduce(first[:, third:] - first[:, :-third], axis=1, initial=np.inf)
        )
    return suspect


def has_outliers(block: Block, ratio: Array, rate: float) -> Array:
    """For a sorted block: the test that ``estimate`` makes, at the given rate of false alarms."""
    least, greatest = block.extremes()
    # Nothing is wrong with readings that the step and the noise explain, whichever are the outermost.
    found = (greatest - least > np.where(np.isnan(ratio), _QUIET, 1.25 + 8 * ratio)) & (block.count >= 4)
    if (rows := np.flatnonzero(found)).size:
        levels, spacing = on_grid(block.select(rows))
        found[rows] = screen(levels, spacing.repeats, ratio[rows], rate).finds_any
    return found


class Screened(NamedTuple):
    good: Levels
    spacing: Spacing
    low: Array
    high: Array

    def spares(self, steps: Array) -> Array:
        return (steps >= self.low[:, None]) & (steps <= self.high[:, None])


def without_outliers(block: Block) -> Screened:
    """A sorted block's levels, less the outliers that they show by themselves."""
    levels, spacing = on_grid(block)
    ranges = screen(levels, spacing.repeats).good
    return Screened(levels.inside(ranges), spacing, *ranges)
