"""The readings that a curve is fitted to: a pilot fit through them, and the unit in which their times are measured.

The pilot is a running median, which keeps a jump and drops a spike. A second difference of white noise has 6 times its
variance, so the pilot takes a reading's deviation from the curve to be

    median |yᵢ₋₁ − 2yᵢ + yᵢ₊₁| / (Φ⁻¹(¾)·√6),

and at least that of rounding. Only a reading that is further than this from the pilot may be an outlier.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from skdither._integration import MEDIAN_SIZE, N_STATES, RailPrior
from skdither._outliers import spared
from skdither._readings import UNDER_TWO_STEPS, Intervals, Series, levels_of
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# The pilot.

_FAR = 6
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
        return np.asarray(np.abs(self.residual) >= _FAR * self.local_spread)

    @property
    def stands_out(self) -> Array:
        return np.asarray(np.abs(self.residual) > self.local_spread)

    def beyond_a_gap(self) -> Array:
        """By the shared test of outliers."""
        whole = Series(steps=self.residual.round()[None], weights=None, bounds=None, dither=None)
        levels = levels_of(whole, np.ones(whole.steps.shape, dtype=bool))
        return np.asarray(~spared(levels, np.ones(1), whole.steps)[0])


def _look(values: Array, keeps_ends: bool) -> Pilot:
    """Unless it ``keeps_ends``, a leap to the last reading or two is a spike, and so is one from the first."""
    has_a_majority = len(values) > 2
    bends = np.abs(np.diff(values, 2) if has_a_majority else values - values[0])
    spread = float(max(np.median(bends) / _MEDIAN_BEND, np.sqrt(UNIFORM_VARIANCE)))
    local_spread = np.full(len(values), spread)
    if len(values) > _NOISE_SPAN:
        nearby = scipy.ndimage.median_filter(bends, _NOISE_SPAN, mode="mirror") / _MEDIAN_BEND
        local_spread = np.maximum(np.pad(nearby, 1, "edge"), spread)
    # On a steep slope the median would be the reading itself, however far off, so the slope is taken out first.
    ramp = _steep_part(values, spread)
    # Lone spikes go first, or one that comes just before a jump would count towards the level after it.
    mode = "nearest" if keeps_ends else "mirror"
    despiked = scipy.ndimage.median_filter(values - ramp, _SPIKE_SPAN, mode=mode)
    median = ramp + scipy.ndimage.median_filter(despiked, MEDIAN_SPAN, mode=mode)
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
    pace = (
        np.full(len(changes), np.median(changes))
        if is_short
        else scipy.ndimage.median_filter(changes, _PACE_SPAN, mode="mirror")
    )
    steep = np.abs(pace) > _STEEP * spread
    return np.append(0, np.cumsum(np.where(steep, pace, 0)))


# The log.

N_FIRST_CELLS = 32
"""A log's times are scaled so that it is about so many units long. Each unit starts as one cell."""
LEAST_IN_A_CELL = 4
"""Readings, in the first mesh."""
_OTHER_PACE = 16
"""A fit finds its own way from a start that is off by less."""
_N_LONG_LAGS = 4
"""Over a part of the log that is one in so many, the pace is that from one burst to the next."""
_FEWEST_LAGS = 3
"""No lag is over one in so many of the readings, so that one gap cannot be in most of them."""
_MOVED_SHARE = 0.1
"""Of the value's range. A greater change that noise cannot explain shows how fast the value can be."""
_SLOWEST, _FASTEST = 8.0, 0.02
"""Bounds on the time for such a change, in first cells. A faster one is a jump, and would only cost digits."""
_FURTHEST = 1e30
"""In first cells. A time beyond it is a wrong one, whose fifth power would overflow."""
_PRIOR_SPREAD = 10
"""Of the first value, in units of the value's range: as good as flat."""
_LOOSE_DIRECTIONS = 4
"""Beside its level, in which a curve may run off where all the readings are clipped. Each needs a prior."""


@dataclass(frozen=True)
class Log:
    """Readings in the order of their ``times``, which are in one of the :func:`units_of_time`."""

    times: Array
    values: Array
    """In steps."""
    readings: Intervals
    ratio: float
    """σ/Δ, or NaN where that is to be learnt."""
    given: Array
    """Each reading's responsibility, or NaN where that is to be learnt."""
    reset_variance: Array
    """For the gap after each reading, the variance of a shift that is in the readings but not in the value."""
    noise_may_change: bool
    keeps_ends: bool
    """Whether a leap at either end is the value's own, as a total's is."""
    resolution: float = 0.0
    """Of a time, in first cells; and of a reading, in prior deviations of the first value."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def learns_noise(self) -> bool:
        return bool(np.isnan(self.ratio))

    @cached_property
    def pilot(self) -> Pilot:
        return _look(self.values, self.keeps_ends)

    @cached_property
    def rail_prior(self) -> RailPrior | None:
        """The more often the readings come well inside the rails, the better they hold the curve by themselves."""
        clipped = np.isinf(self.readings.upper - self.readings.lower)
        if not clipped.any():
            return None
        is_deep = np.abs(self.values - np.median(self.values[clipped])) > UNDER_TWO_STEPS
        n_returns = np.count_nonzero(np.diff(clipped[clipped | is_deep])) / 2
        n_priors = 1 + _LOOSE_DIRECTIONS / (1 + n_returns)
        return RailPrior.along(self.readings, np.ones(len(self)), self.ratio, n_priors)

    @cached_property
    def first_state(self) -> Array:
        """The prior variances of the value, slope and curvature: wide enough for the fastest change in the log."""
        extent = np.ptp(self.pilot.median)
        duration = self._least_time_to_move(_MOVED_SHARE * extent + _FAR * self.pilot.spread)
        deviation = _PRIOR_SPREAD * (extent + self.pilot.spread)
        return (deviation / max(duration, _FASTEST) ** np.arange(N_STATES)) ** 2

    def _least_time_to_move(self, distance: float) -> float:
        """Readings that are 1, 2, 4 and more apart are tried."""
        median = self.pilot.median
        least = _SLOWEST
        for lag in 2 ** np.arange(int(np.log2(len(median)))):
            has_moved = np.abs(median[lag:] - median[:-lag]) > distance
            least = np.min(self.times[lag:] - self.times[:-lag], where=has_moved, initial=least)
        return least

    def resolved(self, unit: float, resolution: float) -> "Log":
        """With its times in that ``unit``."""
        times = in_unit(self.times, unit)
        return replace(self, times=times - np.fmod(times, resolution), resolution=resolution)

    def thinned(self, thinning: int) -> "Log":
        """It serves only as a start, so it has one σ: a stretch that it found by chance would be hard to undo."""
        rows = np.arange(0, len(self), thinning)
        readings = Intervals(self.readings.lower[rows], self.readings.upper[rows])
        reset_variance = np.add.reduceat(self.reset_variance, rows)
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            readings=readings,
            given=self.given[rows],
            reset_variance=reset_variance,
            noise_may_change=False,
        )


def in_unit(times: Array, unit: float) -> Array:
    return np.clip(times, -_FURTHEST * unit, _FURTHEST * unit) / unit


def units_of_time(clock: Array) -> list[float]:
    """Widths for a first cell, at the usual pace of the readings, which neither a gap nor a wrong timestamp changes.

    A log of bursts has two paces: that within a burst, and that from one to the next.
    """
    n_readings = len(clock)
    longest_lag = max(n_readings // _FEWEST_LAGS, 1)
    units: list[float] = []
    for wanted_lag in (n_readings // N_FIRST_CELLS, n_readings // _N_LONG_LAGS, LEAST_IN_A_CELL):
        unit = _unit_at_lag(clock, min(max(wanted_lag, LEAST_IN_A_CELL), longest_lag))
        if unit is not None and all(max(unit / other, other / unit) > _OTHER_PACE for other in units):
            units.append(unit)
    return units or [1.0]


def _unit_at_lag(clock: Array, lag: int) -> float | None:
    """From the median time between readings that are so many apart. None if all the times are one."""
    durations = clock[lag:] - clock[:-lag]
    if not durations.any():
        return None
    usual = np.quantile(durations[durations > 0], 0.5, method="lower")
    # Readings that share a time do not make the log longer.
    n_gaps = np.count_nonzero(durations) + lag - 1
    return float(usual * n_gaps / lag / N_FIRST_CELLS)
