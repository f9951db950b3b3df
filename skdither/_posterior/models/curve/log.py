"""The readings that a curve is fitted to, and the unit in which their times are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdither._posterior.models.curve.pilot import FAR, Pilot, look
from skdither._readings.block import Intervals
from skdither._types import Array

N_FIRST_CELLS = 32
LEAST_IN_A_CELL = 4
"""Readings, in the first mesh."""
_OTHER_PACE = 16
"""A fit finds its own way from a start that is off by less."""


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
    seams: Array
    """For the gap after each reading, the variance of a shift that is in the readings but not in the value."""
    noise_may_change: bool

    def __len__(self) -> int:
        return len(self.values)

    @property
    def learns_noise(self) -> bool:
        return bool(np.isnan(self.ratio))

    @cached_property
    def pilot(self) -> Pilot:
        return look(self.values)

    @cached_property
    def first_state(self) -> Array:
        """The prior variances of the value, slope and curvature: wide enough for the fastest change in the log."""
        median, spread, duration = self.pilot.median, self.pilot.spread, 8.0
        for lag in 2 ** np.arange(int(np.log2(len(median)))):
            moved = np.abs(median[lag:] - median[:-lag]) > 0.1 * np.ptp(median) + FAR * spread
            duration = np.min(self.times[lag:] - self.times[:-lag], where=moved, initial=duration)
        return np.asarray((10 * (np.ptp(median) + spread) / max(duration, 0.02) ** np.arange(3)) ** 2)

    def thinned(self, thinning: int) -> "Log":
        """It serves only as a start, so it has one σ: a stretch that it found by chance would be hard to undo."""
        rows = np.arange(0, len(self), thinning)
        readings = Intervals(self.readings.lower[rows], self.readings.upper[rows])
        seams = np.add.reduceat(self.seams, rows)
        return Log(
            times=self.times[rows],
            values=self.values[rows],
            readings=readings,
            ratio=self.ratio,
            given=self.given[rows],
            seams=seams,
            noise_may_change=False,
        )


def units_of_time(clock: Array) -> list[float]:
    """Widths for a first cell, at the usual pace of the readings, which neither a gap nor a wrong timestamp changes.

    A log of bursts has two paces: that within a burst, and that from one to the next.
    """
    n, units = len(clock), list[float]()
    for lag in (n // N_FIRST_CELLS, n // 4, 0):
        lag = max(min(max(lag, LEAST_IN_A_CELL), n // 3), 1)
        if (durations := clock[lag:] - clock[:-lag]).any():
            usual = np.quantile(durations[durations > 0], 0.5, method="lower")
            unit = float(usual * (np.count_nonzero(durations) + lag - 1) / lag / N_FIRST_CELLS)
            units += [unit] * all(max(unit / other, other / unit) > _OTHER_PACE for other in units)
    return units or [1.0]
