"""What the posterior needs of each column: its likelihood, and where to look for the mass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri

from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels, condense
from skdither._readings.readings import Columns
from skdither._types import Array
from skdither.theory._noise import log_density

_STRAY_SPAN = 20.0
"""Strays are taken to spread over at least this many times the width of the good readings."""
_CHUNK = 2**17
_COLUMNS_AT_ONCE = 1100


@dataclass(frozen=True)
class Sample:
    """Weighted readings, and a description of their core: those that are not obviously stray."""

    levels: Levels
    count: Array
    n_inside: Array
    """Readings of the core that are not at a rail."""
    n_distinct: Array
    mean: Array
    variance: Array
    least: Array
    greatest: Array
    lower_edge: Array
    """Without noise the value could not be below this..."""
    upper_edge: Array
    """...nor above this."""
    log_stray: Array
    """Log of the odds of a stray times its density, −inf if there are none."""

    def __len__(self) -> int:
        return len(self.count)

    def select(self, rows: Columns) -> Self:
        fields = {name: field[rows] for name, field in vars(self).items() if name != "levels"}
        return replace(self, levels=self.levels.select(rows), **fields)

    @property
    def stuck(self) -> Array:
        """Whether all of the core is at one rail."""
        return np.isinf(self.lower_edge) | np.isinf(self.upper_edge)

    @property
    def robust(self) -> bool:
        return bool(np.isfinite(self.log_stray).any())

    def log_likelihood(self, column: Array, ratio: Array, location: Array) -> Array:
        """At each row of ``location``, for that row's column and ratio."""
        levels, result = self.levels, np.empty(location.shape)
        railed, robust = levels.sides.any(), self.robust
        n_rows = max(_CHUNK // (location.shape[1] * levels.values.shape[1]), 1)
        for start in range(0, len(column), n_rows):
            rows = slice(start, start + n_rows)
            chosen, r = column[rows], ratio[rows, None, None]
            residual = levels.values[chosen, None, :] - location[rows, :, None]
            terms = log_density(np.abs(residual), r)
            if railed:
                side = np.broadcast_to(levels.sides[chosen, None, :], terms.shape)
                at_rail = side != 0
                terms[at_rail] = log_ndtr(((0.5 - side * residual) / r)[at_rail])
            if robust:
                terms = np.logaddexp(terms, self.log_stray[chosen, None, None])
            result[rows] = np.einsum("ijk,ik->ij", terms, levels.weights[chosen])
        return result


def samples(levels: Levels, outliers: float, coarseness: float) -> Iterator[tuple[Array, Sample]]:
    """Describe the columns in batches of like size, so that little time goes on padding."""
    # Strays multiply the panels, and many readings on few levels the noise levels; both take memory.
    load = np.clip(np.sqrt(levels.count / levels.size) / 8, 1, 30) * (6 if outliers else 1)
    size_class = np.ceil(np.log2(levels.size))
    for each in np.unique(size_class):
        alike = np.flatnonzero(size_class == each)
        batch = np.cumsum(load[alike]) // _COLUMNS_AT_ONCE
        for rows in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
            yield rows, describe(levels.select(rows), outliers, coarseness)


def describe(levels: Levels, outliers: float, coarseness: float) -> Sample:
    """Find each column's core, and condense it. The error in the log-likelihood grows as ``coarseness``⁴."""
    present = levels.weights > 0
    core = _core(levels, outliers) & present if outliers else present
    if outliers:
        levels = snap(levels, measure_spacing(levels, core), core)
    levels = _close_sliver(levels, core)
    count, mean, variance = levels.moments(core)
    least, greatest = levels.extremes(core)
    log_stray = np.full(len(levels), -np.inf)
    if outliers:
        span = np.maximum(_STRAY_SPAN * np.maximum(np.sqrt(12 * variance), 1), _stray_span(levels, outliers))
        log_stray = np.log(outliers / (1 - outliers) / span)
    return Sample(
        levels=condense(levels, core, coarseness * np.maximum(count, levels.size) ** -0.25),
        count=count,
        n_inside=(levels.weights * (core & (levels.sides == 0))).sum(axis=1),
        n_distinct=core.sum(axis=1),
        mean=mean,
        variance=variance,
        least=least,
        greatest=greatest,
        lower_edge=levels.extremes(core & (levels.sides >= 0))[1] - 0.5,
        upper_edge=levels.extremes(core & (levels.sides <= 0))[0] + 0.5,
        log_stray=log_stray,
    )


def _close_sliver(levels: Levels, core: Array) -> Levels:
    """Set repeated extremes exactly a step apart where they nearly are, for the reason that ``snap`` gives.

    This is for dither that takes few values, so that one of them can fall on both sides of a threshold.
    """
    least, greatest = levels.extremes(core)
    sliver = 1 - (greatest - least)
    suspect = (sliver > 0) & (sliver < 1e-3)
    if not suspect.any():
        return levels
    bottom, top = levels.values == least[:, None], levels.values == greatest[:, None]
    suspect &= ((levels.weights * bottom).sum(axis=1) > 1) & ((levels.weights * top).sum(axis=1) > 1)
    return replace(levels, values=levels.values + (0.5 * sliver * suspect)[:, None] * (1.0 * top - bottom))


def _core(levels: Levels, outliers: float) -> Array:
    """Grow the tightest half of the good readings until no further reading is plausibly one of them."""
    n_rows, width = levels.values.shape
    count = levels.count
    needed = np.minimum(np.floor(0.5 * (1 - outliers) * count) + 1, count)[:, None]
    through = np.cumsum(levels.weights).reshape(n_rows, width)
    before = through - levels.weights
    last = np.searchsorted(through.ravel(), before + needed * (1 - 1e-9))
    fits = (last < (np.arange(n_rows) * width + levels.size)[:, None]) & (levels.weights > 0)
    last = np.where(fits, last, 0)
    # Plain readings tie often; the heavier window wins.
    length = levels.values.ravel()[last] - levels.values - 1e-6 * (through.ravel()[last] - before) / count[:, None]
    rows, best = np.arange(n_rows), np.argmin(np.where(fits, length, np.inf), axis=1)
    low, high = levels.values[rows, best], levels.values.ravel()[last[rows, best]]
    centre, reach = 0.5 * (low + high), np.maximum(2 * (high - low), 1.01)
    usual_extreme = -ndtri(0.1 / np.maximum(count, 50))
    for _ in range(4):
        core = np.abs(levels.values - centre[:, None]) <= reach[:, None]
        _, centre, variance = levels.moments(core)
        reach = np.maximum(usual_extreme * np.sqrt(variance), 1.01)
    return core


def _stray_span(levels: Levels, outliers: float) -> Array:
    """Twice the range of the middle half of the expected strays. One or two wild readings do not count."""
    count = levels.count[:, None]
    dropped = 0.25 * outliers * count + 2
    through = np.cumsum(levels.weights, axis=1)
    inner = (through > dropped) & (through - levels.weights < count - dropped) & (levels.weights > 0)
    least, greatest = levels.extremes(inner)
    return 2 * (greatest - least)
