"""Which `table` serves a column that has readings at one rail.

A clipped reading at the knot x has the probability Φ((μ − x + ½)/σ), so those go in a histogram of their own. The prior
on μ differs from column to column, and is added after the product.

A class has like counts, like numbers m of readings inside the rail, and a like guess at σ. That is rough (see
`beside_rail`), so the table is wide. It reaches furthest where m is small, since the posterior then runs along a ridge,
to great values of σ and far beyond the rail. Plain readings have the levels themselves for knots.
"""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri

from skdither._integration.answer import FEWEST_FOR_VARIANCE
from skdither._integration.beside_rail import BesideRail, at_one_rail
from skdither._integration.fixed_points import Solved, can_give, count_of_class, rough_bound, size_class, together
from skdither._integration.table import (
    FROM_ZERO,
    Axes,
    Knots,
    Marginals,
    Ratios,
    Table,
    answers,
    bounded_log_density,
    less_binning_error,
    most_cost,
    range_of_t,
    stretched,
    table_of,
)
from skdither._outliers import Background
from skdither._readings import Levels, equal_rows
from skdither._types import Array

# The classes.

_OF_PLATEAU, _OF_SPACING = 0.3, 0.4
"""However small σ is, the posterior is as broad as these shares of a plateau and of the sorted readings' spacing."""
_RAIL_ERROR = 0.8
"""In σ/√m: about the standard error, once the rail has hidden most of the readings."""
_NOISE_CLASS, _INSIDE_CLASS = np.log(1.7), np.log(2.8)
"""The widths of the classes."""

_MOST_READINGS = 700
"""With more, the guess is too many standard errors off."""
_FEWEST_AROUND_FEW = 30
"""Readings, if too few are inside for a variance. With fewer in all, nothing may bound σ."""
_DISTINCT_SHARE = 0.4
"""Dithered readings are mostly distinct."""
_PLAIN_NOISE = 0.5, 10
"""With less, the posterior of plain readings is too thin a ridge. With more, they have too many levels for knots."""


class _RailClass(NamedTuple):
    size: int
    noise: int
    inside: int
    on_levels: bool
    shift: int
    """On levels the centre is the rail's own, and the locations lie about so many of their scale above it."""


class _Scales(NamedTuple):
    """Of one class, or of each column's."""

    n: Any
    noise: Any
    n_inside: Any

    @classmethod
    def of(cls, size: Any, noise: Any, inside: Any) -> Self:
        return cls(count_of_class(size), np.exp(noise * _NOISE_CLASS), np.exp(inside * _INSIDE_CLASS))

    @property
    def error(self) -> Any:
        return np.maximum(np.sqrt(rough_bound(self.noise) / self.n), _RAIL_ERROR * self.noise / np.sqrt(self.n_inside))

    @property
    def even(self) -> Any:
        """How far the locations are evenly spaced: a few errors, unless the posterior may be square or skewed."""
        unless_square = np.clip(_EVEN_IF_SQUARE * self.n * self.noise, 1, _EVEN_ERRORS)
        return self.error * np.minimum(unless_square, _EVEN_IF_SKEWED * np.sqrt(self.n_inside))


def _classify(columns: BesideRail) -> tuple[Array, Array, Array]:
    """Whether each has a table, a row of the fields of its class, and its centre."""
    levels = columns.levels
    location, ratio, plateau = columns.guess()
    noise = ratio + _OF_PLATEAU * plateau + _OF_SPACING / levels.count
    sizes = np.rint([size_class(levels.count), np.log(noise) / _NOISE_CLASS, np.log(columns.n_inside) / _INSIDE_CLASS])

    least, most = _PLAIN_NOISE
    on_levels = columns.is_plain & (noise < most)
    shift = np.where(on_levels, np.rint((location - columns.knee) / _Scales.of(*sizes).even), 0)
    is_spread = (levels.size > _DISTINCT_SHARE * levels.count) | (noise > most)
    is_smooth = np.where(on_levels, (noise > least) & (levels.size > 2), is_spread)
    is_bounded = (columns.n_inside >= FEWEST_FOR_VARIANCE) | (levels.count >= _FEWEST_AROUND_FEW)
    return is_smooth & is_bounded, np.vstack([sizes, on_levels, shift]).T, np.where(on_levels, columns.knee, location)


# The table. Its numbers were set against the quadrature, from 5 to 700 readings.

# Reaches.
_SLACK = 2.2
"""The factor by which a class's noise may be off."""
_TAIL_ABOVE, _TAIL_BELOW = 7.5, 3.0
"""Over about √m: how much further the ratios reach, in their logarithm."""
_HIDDEN, _HIDDEN_IN_TAIL, _NO_NOISE = 14, 6, 4
"""In spacings of the readings: a σ that they may hide, one from which the tail may start, and a noise that may be 0."""
_N_ERRORS = 12
_KNOT_REACH = 8
"""In σ."""

# Spacings.
_EVEN_ERRORS, _EVEN_IF_SQUARE, _EVEN_IF_SKEWED = 4, 0.6, 0.7
"""At most; for each spacing of the readings in the noise; and for each unit of √m."""
_LOCATION_SPACING, _SIZE_STEP = 0.11, 8
"""In the arcsinh. The number of locations is rounded up, so that several classes share a summary."""
_KNEE = 0.2
"""Of a spacing of the readings. A smaller σ leaves the posterior as it is."""
_ERRORS_APART, _WIDEST_APART = 1.9, 0.26
"""The ratios: in standard errors at a fixed μ, and in t."""
_EVEN_KNOTS = 0.4
"""How far about half a step they are evenly spaced, in σ."""
_N_KNOTS, _N_KNOTS_IF_SQUARE, _ROUNDED_FROM = 42, 60, 3
"""On each side. A plateau's corners need more, until the noise is so many spacings of the readings."""


def _lay_out(kind: _RailClass) -> Axes:
    scales = _Scales.of(kind.size, kind.noise, kind.inside)
    n, noise, n_inside = scales
    low = max(noise - _NO_NOISE / n, 0) / _SLACK * np.exp(-_TAIL_BELOW / np.sqrt(n_inside))
    high = (noise * _SLACK + _HIDDEN_IN_TAIL / n) * np.exp(_TAIL_ABOVE / np.sqrt(n_inside + 1)) + _HIDDEN / n
    start, stop = range_of_t(low, high, _KNEE / n, FROM_ZERO)
    spacing = min(_ERRORS_APART * _error_of_t(scales), _WIDEST_APART)
    ratios = Ratios.even_in_t(_KNEE / n, start, stop, ceil((stop - start) / spacing))

    # Under any σ, the share of the readings that is inside shows how many σ the value lies beyond the knee.
    below = _N_ERRORS * scales.error + high * 2 / np.sqrt(n)
    above = below - high * ndtri(0.5 * min(n_inside / n, 1))
    span = np.arcsinh(below / scales.even) + np.arcsinh(above / scales.even)
    locations = stretched(-below, above, 0, scales.even, _SIZE_STEP * ceil(span / _LOCATION_SPACING / _SIZE_STEP))

    last_knot = 0.5 + _KNOT_REACH * noise + _EVEN_ERRORS * scales.error
    if kind.on_levels:
        middle = kind.shift * scales.even
        return Axes(middle + locations, Knots(np.arange(last_knot + max(-middle, 0) + 1)), ratios)
    n_knots = _N_KNOTS if n * noise > _ROUNDED_FROM else _N_KNOTS_IF_SQUARE
    return Axes(locations, Knots.stretched(last_knot, 0.5, _EVEN_KNOTS * noise, n_knots), ratios)


def _error_of_t(scales: _Scales) -> float:
    """A reading's information on log σ, which is 2t, is 2. It is ½ at a rail, and less if few are near a threshold."""
    n, noise, n_inside = scales
    of_a_reading = min(0.5 + 3 * n_inside / n, 2)
    likely_ratio = noise * _SLACK * np.exp(2 / np.sqrt(n_inside))
    return float(0.5 / np.sqrt(n * of_a_reading * min(2 * likely_ratio, 1)))


def _tabulate(kind: _RailClass) -> Table:
    axes = _lay_out(kind)
    n = count_of_class(kind.size)
    residual = axes.knots.signed - axes.locations[:, None]
    ratio = axes.ratios.values[:, None, None]
    if_inside = bounded_log_density(np.abs(residual), ratio, n)
    if_clipped = np.maximum(log_ndtr((0.5 - residual) / ratio), -most_cost(n))
    log_terms = np.stack([if_inside, if_clipped], axis=2)
    if not kind.on_levels:
        log_terms = less_binning_error(log_terms)
    log_terms -= log_terms.max(axis=(0, 1))
    return Table.of(axes, log_terms.reshape(1, *axes.log_prior.shape, -1), axes.log_prior[None])


# The posterior.


def by_rail_table(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    rows = at_one_rail(levels)
    rows = rows[levels.count[rows] <= _MOST_READINGS]
    if not len(rows) or background is not None or not can_give(confidence):
        return together([])
    columns = BesideRail.of(levels.select(rows))
    found, fields = _at_high_rail(columns, confidence)
    if len(found):
        outward = columns.outward[found]
        fields["location"] *= outward
        if confidence is not None:
            fields["low"], fields["high"] = np.sort(outward * [fields["low"], fields["high"]], axis=0)
    return rows[found], fields


def _at_high_rail(columns: BesideRail, confidence: float | None) -> Solved:
    usable, keys, centre = _classify(columns)
    parts = []
    for rows in equal_rows(keys, usable):
        table = table_of(_RailClass(*keys[rows[0]].astype(int).tolist()), _tabulate)
        parts += [_marginals(columns, batch, centre[batch], table) for batch in table.batches(rows)]
    return answers(parts, centre, columns.n_inside, confidence, at_rail=True)


def _marginals(columns: BesideRail, rows: Array, centre: Array, table: Table) -> Marginals:
    axes = table.axes
    offsets, weights = columns.levels.about(rows, centre)
    is_clipped = columns.clipped[rows, : offsets.shape[1]]
    (log_joint,) = table.times(axes.knots.histograms(offsets, weights, apart=is_clipped))
    log_prior = np.zeros(log_joint.shape[1:], np.float32)
    log_prior[:, : len(rows)] = columns.prior.select(rows).log_density(centre[:, None] + axes.locations).T
    log_joint += log_prior

    # Under a wide dither some readings clip far below the value. With little noise, they are certain at any knot there.
    distance = np.abs(offsets)
    is_held = axes.knots.hold((distance * ~(is_clipped & (offsets < 0))).max(axis=1))
    found = Marginals.of(rows, log_joint, axes, columns.n_inside[rows], is_held)
    return replace(found, fits=found.fits & axes.knots.hold(np.fmin(distance.max(axis=1), _KNOT_REACH * found.sigma)))
