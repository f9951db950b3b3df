"""A first look at a moving log through a running median: its noise, its outliers and its sudden changes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, maximum_filter1d, median_filter

from skdither._posterior.outliers.screening import spared
from skdither._readings.block import Series
from skdither._readings.levels import levels_of
from skdither._posterior.models.curve.knobs import K
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

FAR = 6
"""In deviations: further than noise goes."""
_SPAN = 4
"""Readings over which a change is measured, so that a ramp of two steps a reading stands out from the noise."""
_PACE_SPAN = 15
_MARGIN = 5
"""With this, an exponential approach is within 10⁻³ of its end when the change is over."""


@dataclass(frozen=True)
class Pilot:
    median: Array
    """Of five readings. It keeps an edge and drops an outlier."""
    residual: Array
    """From the median. Only a reading that stands out can be an outlier; one on the way through a change does not."""
    spread: float
    """The deviation of a reading from the curve, rounding included."""
    local_spread: Array
    jump: Array
    """For the gap after each reading, the variance of a sudden change there; mostly zero."""

    @property
    def far_out(self) -> Array:
        return np.abs(self.residual) >= FAR * self.local_spread

    @property
    def stands_out(self) -> Array:
        return np.abs(self.residual) > self.local_spread

    def beyond_a_gap(self) -> Array:
        """By the shared test of outliers."""
        whole = Series(steps=self.residual.round()[None], weights=None, bounds=None, dither=None)
        return np.asarray(~spared(levels_of(whole, np.ones(whole.steps.shape, dtype=bool)), np.ones(1), whole.steps)[0])


def look(values: Array) -> Pilot:
    second = np.abs(np.diff(values, 2)) if len(values) > 2 else np.abs(values - values[0])
    spread = float(max(np.median(second) / (0.6745 * np.sqrt(6)), np.sqrt(UNIFORM_VARIANCE)))
    local = np.full(len(values), spread)
    if len(values) > 31:
        local = np.maximum(np.pad(median_filter(second, 31, mode="mirror"), 1, "edge") / (0.6745 * np.sqrt(6)), spread)
    # On a steep slope the median would be the reading itself, however far off, so the slope is taken out first.
    pace = median_filter(np.diff(values), _PACE_SPAN, mode="mirror") if len(values) > _PACE_SPAN else 0 * values[1:]
    slope = np.append(0, np.cumsum(pace * (np.abs(pace) > FAR / 2 * spread)))
    median = slope + median_filter(values - slope, 5, mode="mirror")
    # Two readings cannot outvote one another.
    return Pilot(median, (values - median) * (len(values) > 2), spread, local, _jumps(median, local))


def _jumps(median: Array, spread: Array) -> Array:
    changes = np.diff(median, append=median[-1])
    if len(median) < 6:
        return 0 * changes
    sizes = np.abs(changes - median_filter(changes, 7, mode="mirror"))
    found = (sizes > K("JMIN", 4) * spread) & (sizes == maximum_filter1d(sizes, 5))
    found[1:] &= ~found[:-1]
    return found * sizes**2
