"""A first look at a moving log through a running median: its noise, its outliers and its sudden changes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, maximum_filter1d, median_filter

from skdither._posterior.outliers.screening import spared
from skdither._readings.block import Series
from skdither._readings.levels import levels_of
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
    jump: Array
    """For the gap after each reading, the variance of a sudden change there; mostly zero."""

    @property
    def far_out(self) -> Array:
        return np.abs(self.residual) >= FAR * self.spread

    @property
    def stands_out(self) -> Array:
        return np.where(self.jump > 0, self.far_out, np.abs(self.residual) > self.spread)

    def beyond_a_gap(self) -> Array:
        """By the shared test of outliers."""
        whole = Series(steps=self.residual.round()[None], weights=None, bounds=None, dither=None)
        return np.asarray(~spared(levels_of(whole, np.ones(whole.steps.shape, dtype=bool)), np.ones(1), whole.steps)[0])


def look(values: Array) -> Pilot:
    second = np.abs(np.diff(values, 2)) if len(values) > 2 else np.abs(values - values[0])
    spread = float(max(np.median(second) / (0.6745 * np.sqrt(6)), np.sqrt(UNIFORM_VARIANCE)))
    # On a steep slope the median would be the reading itself, however far off, so the slope is taken out first.
    pace = median_filter(np.diff(values), _PACE_SPAN, mode="mirror") if len(values) > _PACE_SPAN else 0 * values[1:]
    slope = np.append(0, np.cumsum(pace * (np.abs(pace) > FAR / 2 * spread)))
    median = slope + median_filter(values - slope, 5, mode="mirror")
    # Two readings cannot outvote one another.
    return Pilot(median, (values - median) * (len(values) > 2), spread, _jumps(median, spread))


def _jumps(median: Array, spread: float) -> Array:
    gaps, sudden = np.abs(np.diff(median, append=median[-1])), np.zeros(len(median), dtype=bool)
    if len(median) > 3 * _SPAN:
        change = np.abs(median[_SPAN:] - median[:-_SPAN])
        fast = np.append(change > FAR * spread + 8 * np.median(change), np.zeros(_SPAN, dtype=bool))
        stretch, n_stretches = label(maximum_filter1d(fast, _SPAN, origin=(_SPAN - 1) // 2))
        bounds = np.flatnonzero(np.diff(stretch > 0, prepend=False, append=False)).reshape(n_stretches, 2)
        for start, stop in bounds.tolist():
            part = gaps[start:stop]
            steep, sloping = (start + np.flatnonzero(part >= share * part.max())[[0, -1]] for share in (0.5, 0.15))
            # A change that eases in or out goes on well below a step, for several times as long as it took to ease.
            first, last = sloping + _MARGIN * (sloping - steep) + [-1, 1]
            sudden[max(first, 0) : last + 1] = True
    return sudden * (np.convolve(gaps**2, [0.01, 1, 0.01])[1:-1] + (0.5 * spread) ** 2)
