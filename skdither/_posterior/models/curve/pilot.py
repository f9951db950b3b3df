"""A first look at a moving log through a running median: its noise, and the readings that may be outliers.

See "The curve" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from skdither._outliers import spared
from skdither._posterior.integration.common.quantiles import MEDIAN_SIZE
from skdither._readings.core.block import Series
from skdither._readings.core.levels import levels_of
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

FAR = 6
"""In deviations: further than noise goes."""
MEDIAN_SPAN = 5
"""Readings. Their median keeps an edge, and drops two outliers in a row."""
_PACE_SPAN = 15
"""Gaps whose median change is the slope."""
_NOISE_SPAN = 31
"""Readings whose median bend gives the noise nearby, to a quarter or so."""
_MEDIAN_BEND = MEDIAN_SIZE * np.sqrt(6)
"""The median size of a second difference of white noise, in its deviations. Its variance is 1 + 4 + 1."""
_SPIKE_SPAN = 3
"""Readings. Their median drops a lone spike."""
_STEEP = 3
"""In deviations for each reading. No median of the changes of noise is so great."""


@dataclass(frozen=True)
class Pilot:
    median: Array
    residual: Array
    """From the median. Only a reading that stands out can be an outlier; one on the way through a change does not."""
    spread: float
    """The deviation of a reading from the curve, rounding included."""
    local_spread: Array
    """The same, raised where the log is noisier or livelier than usual."""

    @property
    def far_out(self) -> Array:
        return np.asarray(np.abs(self.residual) >= FAR * self.local_spread)

    @property
    def stands_out(self) -> Array:
        return np.asarray(np.abs(self.residual) > self.local_spread)

    def beyond_a_gap(self) -> Array:
        """By the shared test of outliers."""
        whole = Series(steps=self.residual.round()[None], weights=None, bounds=None, dither=None)
        levels = levels_of(whole, np.ones(whole.steps.shape, dtype=bool))
        return np.asarray(~spared(levels, np.ones(1), whole.steps)[0])


def look(values: Array, keeps_ends: bool) -> Pilot:
    """Unless it ``keeps_ends``, a leap to the last reading or two is a spike, and so is one from the first."""
    has_a_majority = len(values) > 2
    bends = np.abs(np.diff(values, 2) if has_a_majority else values - values[0])
    spread = float(max(np.median(bends) / _MEDIAN_BEND, np.sqrt(UNIFORM_VARIANCE)))
    local_spread = np.full(len(values), spread)
    if len(values) > _NOISE_SPAN:
        nearby = median_filter(bends, _NOISE_SPAN, mode="mirror") / _MEDIAN_BEND
        local_spread = np.maximum(np.pad(nearby, 1, "edge"), spread)
    # On a steep slope the median would be the reading itself, however far off, so the slope is taken out first.
    ramp = _steep_part(values, spread)
    # Lone spikes go first, or one that comes just before a jump would count towards the level after it.
    mode = "nearest" if keeps_ends else "mirror"
    despiked = median_filter(values - ramp, _SPIKE_SPAN, mode=mode)
    median = ramp + median_filter(despiked, MEDIAN_SPAN, mode=mode)
    # Of two readings, neither can be called the outlier.
    residual = values - median if has_a_majority else np.zeros(len(values))
    return Pilot(median, residual, spread, local_spread)


def _steep_part(values: Array, spread: float) -> Array:
    """The sum of the slope, wherever that is too steep for noise."""
    changes = np.diff(values)
    # The median of two changes may be half a spike.
    if len(changes) < _SPIKE_SPAN:
        return np.zeros(len(values))
    is_short = len(values) <= _PACE_SPAN
    pace = np.full(len(changes), np.median(changes)) if is_short else median_filter(changes, _PACE_SPAN, mode="mirror")
    steep = np.abs(pace) > _STEEP * spread
    return np.append(0, np.cumsum(np.where(steep, pace, 0)))
