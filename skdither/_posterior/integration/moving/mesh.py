"""The cells into which a spline cuts a log, and polynomials on them. See "The curve" in docs/method.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdither._types import Array

_LEAST_WIDTH = 1e-12
"""For a log whose readings all have one time."""
_LEAST_VARIANCE = 1e-30
"""Rounding could leave a polynomial of the variance below zero."""


@dataclass(frozen=True)
class Polynomials:
    """The mean and the variance in each cell, in the place within it, which runs from 0 to 1."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Mesh:
    times: Array
    """Of the readings, in order."""
    starts: Array
    """The first reading in each cell, at whose time it begins."""

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.times))

    @cached_property
    def start_times(self) -> Array:
        return self.times[self.starts]

    @cached_property
    def widths(self) -> Array:
        return np.maximum(np.diff(self.start_times, append=self.times[-1]), _LEAST_WIDTH)

    @cached_property
    def places(self) -> Array:
        """Where each reading is in its cell, from 0 to 1."""
        return (self.times - self.start_times.repeat(self.sizes)) / self.widths.repeat(self.sizes)

    @cached_property
    def is_one_gap(self) -> Array:
        """Whether each cell has readings only at its start, but for any at its far end, where the log ends."""
        first_at_the_end = np.searchsorted(self.times, self.times[-1])
        last = np.append(self.starts[1:], first_at_the_end) - 1
        return self.times[last] == self.start_times

    def moments(self, weights: Array, n_powers: int) -> Array:
        """For each cell, the sums of the readings' ``weights`` times the powers of their places, from the 0th."""
        terms = weights.copy()
        moments = [np.add.reduceat(terms, self.starts)]
        for _ in range(n_powers - 1):
            terms *= self.places
            moments.append(np.add.reduceat(terms, self.starts))
        return np.column_stack(moments)

    def at_readings(self, curve: Polynomials) -> tuple[Array, Array]:
        """The mean and the variance."""
        return _evaluated(curve, self.sizes, self.places)

    def at(self, curve: Polynomials, times: Array) -> tuple[Array, Array]:
        """The same at rising ``times``. Beyond the readings it stays as at the nearest."""
        inside = np.clip(times, self.times[0], self.times[-1])
        cell = np.searchsorted(self.start_times, inside, side="right") - 1
        places = (inside - self.start_times[cell]) / self.widths[cell]
        return _evaluated(curve, np.bincount(cell, minlength=len(self.starts)), places)

    def cell_of(self, readings: Array) -> Array:
        """The cell that holds each of the ``readings``, given by their numbers."""
        return np.searchsorted(self.starts, readings, side="right") - 1

    def cut(self, cells: Array, parts: int) -> Array:
        """The readings at which to cut the chosen cells into that many parts."""
        return (self.starts[cells, None] + self.sizes[cells, None] * np.arange(1, parts) // parts).ravel()

    def refined(self, cuts: Array) -> "Mesh":
        """With further cells, though never between readings of one time, nor one of no width at the end."""
        times = self.times[cuts]
        first_at_those_times = np.searchsorted(self.times, times[times < self.times[-1]])
        return Mesh(self.times, np.union1d(self.starts, first_at_those_times))


def _evaluated(curve: Polynomials, sizes: Array, places: Array) -> tuple[Array, Array]:
    variance = _horner(curve.variance, sizes, places)
    return _horner(curve.mean, sizes, places), np.maximum(variance, _LEAST_VARIANCE)


def _horner(polynomials: Array, sizes: Array, places: Array) -> Array:
    total = np.zeros(len(places))
    for coefficient in polynomials.T[::-1]:
        total *= places
        total += coefficient.repeat(sizes)
    return total
