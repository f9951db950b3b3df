"""A recorded dither beside its codes, and the statistics that test one against the other. Lengths are in steps.

Each holds for noise of any shape, and is at most standard normal if the record is right and the order does not matter.
See "Checking the recorded dither" in docs/method.md.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, stdtr

from skdither._posterior.checks.dither_line import centred, weighted_mean
from skdither._readings.block import Series
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_MOST_BINS = 64
_MATTERS = 0.01
"""The RMS by which the dither must be off. Enough readings would show any real network to be a hair from its gain."""
_STAIRCASE_TREND = 0.5 * np.sqrt(UNIFORM_VARIANCE), np.sqrt(UNIFORM_VARIANCE)
"""The RMS of the trend that rounding gives a step of dither without noise: with the threshold at its middle, or end."""
_QUIET = 0.7, 0.9
"""Shares of the readings within half a step of the value. Between them, the noise may cease to blur that end."""
_FURTHEST_CODE = 2.5
"""In standard deviations. A code counts as no further out, so that no spike decides a test."""
_TINY = 1e-300


@dataclass(frozen=True)
class Record(Rows):
    """A row for each column of readings. Where a reading is missing, its error is zero."""

    error: Array
    """The code, less the dither and the fitted value."""
    dither: Array
    """Its mean stands in where it is missing."""
    inputs: Array
    """The dither plus the fitted value."""
    counts: Array
    good: Array
    """The counts again, but zero for outliers."""
    bounds: Array | None

    @classmethod
    def about(cls, value: Array, series: Series, kept: Array) -> Self:
        """The ``value`` has a column of its own if it is a constant. ``kept`` marks the good readings."""
        assert series.dither is not None
        counts = series.counts
        error, dither = series.steps - value, series.dither
        if not counts.all():
            error = np.where(counts > 0, error, 0)
            dither = np.where(np.isnan(dither), np.nanmean(dither, axis=1, keepdims=True), dither)
        return cls(error, dither, dither + value, counts, counts if kept.all() else counts * kept, series.bounds)

    @property
    def codes(self) -> Array:
        """Less the fitted value."""
        return self.error + self.dither

    def clear_of_rails(self) -> Array:
        """The good counts, at the inputs at which no reading was clipped."""
        if self.bounds is None:
            return self.good
        at_low, at_high = (np.isinf(self.bounds[..., end]) & (self.good > 0) for end in (0, 1))
        above = self.inputs.max(axis=1, where=at_low, initial=-np.inf, keepdims=True)
        below = self.inputs.min(axis=1, where=at_high, initial=np.inf, keepdims=True)
        return self.good * ((self.inputs > above) & (self.inputs < below))


class Statistic(NamedTuple):
    z: Array
    regressor: Array
    """What each reading was multiplied by."""


def across_steps(record: Record) -> Statistic:
    """Dithers that differ by whole steps must leave the same error. Readings are compared within bins of the step."""
    # A steady value under one step of dither has no two such readings.
    wide = np.ptp(record.inputs, axis=1, keepdims=True) > 1
    if not wide.any():
        return Statistic(np.zeros(len(wide)), np.broadcast_to(0.0, record.dither.shape))
    weights = record.clear_of_rails() * wide
    n_rows, count = len(weights), weights.sum(axis=1, keepdims=True)
    whole = np.floor(record.error)
    place = record.error - whole
    n_bins = np.clip(np.floor(np.sqrt(count)), 1, _MOST_BINS)
    cells = np.minimum(place * n_bins, n_bins - 1).astype(np.intp) + _MOST_BINS * np.arange(n_rows)[:, None]

    def totals(values: Array | float) -> Array:
        return np.bincount(cells.ravel(), (weights * values).ravel(), n_rows * _MOST_BINS).reshape(n_rows, -1)

    def within_bins(values: Array) -> Array:
        return values - (totals(values) / np.maximum(size, _TINY)).ravel()[cells]

    size = totals(1.0)
    response, regressor = within_bins(whole), within_bins(record.dither + place)
    products, squares = totals(response * regressor), totals(regressor**2)
    variances = squares * totals(response**2) / np.maximum(size - 1, 1)

    # Where the dither's range ends beside a threshold, that one bin looks like a fault.
    others = np.arange(_MOST_BINS) != np.abs(products).argmax(axis=1)[:, None]
    total = np.abs(products.sum(axis=1, where=others))
    # The added constants keep rounding errors of the arithmetic from counting.
    z = total / np.sqrt(variances.sum(axis=1, where=others) + 1e-6)
    slope = total / (squares.sum(axis=1, where=others) + 1e-6)
    spread = np.sqrt(weighted_mean(centred(record.dither, weights) ** 2, weights))
    return Statistic(np.where(slope * spread > _MATTERS, z, 0), regressor * weights)


def trend(record: Record, uneven: Array) -> Statistic:
    """The error must not rise or fall with the dither by more than rounding can explain.

    Under ``uneven`` dither that is half a step, and for uneven codes half the widest.
    """
    weights = record.clear_of_rails()
    count = weights.sum(axis=1)
    regressor = centred(record.dither, weights)
    spread = np.sqrt(weighted_mean(regressor**2, weights))
    size = np.abs(weighted_mean(record.error * regressor, weights)) / np.maximum(spread, _TINY)
    scatter = weighted_mean(centred(record.error, weights) ** 2, weights) - size**2

    quiet = weighted_mean(np.abs(record.error) <= 0.5, weights)
    allowed = np.where(uneven, 0.5, np.interp(quiet, _QUIET, _STAIRCASE_TREND))
    if record.bounds is not None:
        reach = np.abs(np.nan_to_num(record.bounds, posinf=0.5, neginf=0.5))
        allowed = np.where((reach != 0.5).any(axis=(1, 2)), np.maximum(reach.max(axis=(1, 2)), 0.5), allowed)
    freedom = np.maximum(count - 2, _TINY)
    t = (size - allowed) / np.sqrt(np.maximum(scatter, UNIFORM_VARIANCE) / freedom)
    z = np.zeros(len(t))
    z[t > 0] = -ndtri(np.maximum(stdtr(freedom[t > 0], -t[t > 0]), _TINY))
    return Statistic(z, regressor * weights)


def rivals(record: Record, dithers: list[Array]) -> list[Statistic]:
    """Codes rise with their own dither, so no other of the ``dithers`` may go with them better than the record does.

    Near outliers count here, as the few readings that tell against a record may have been taken for those.
    """
    codes, weights = centred(record.codes, record.good), record.counts
    furthest = np.maximum(_FURTHEST_CODE * np.sqrt(weighted_mean(codes**2, record.good)), 1)[:, None]
    response = centred(np.clip(codes, -furthest, furthest), weights)
    variance = weighted_mean(response**2, weights) / np.maximum(weights.sum(axis=1) - 1, 1)
    statistics = []
    for dither in dithers:
        regressor = centred(dither - record.dither, weights)
        error = np.sqrt(variance * weighted_mean(regressor**2, weights))
        # The added constant keeps rounding errors of the arithmetic from counting.
        statistics.append(Statistic(weighted_mean(response * regressor, weights) / (error + 1e-9), regressor))
    return statistics
