"""Which `table` serves a column that has readings at one rail. A low rail is seen in a mirror, as a high one.

A clipped reading at the knot x has the probability Φ((μ − x + ½)/σ), so those go in a histogram of their own. The prior
on μ differs from column to column, and is added after the product.

A class has like counts, like numbers m of readings inside the rail, and a like guess at σ. The guess comes of the
thresholds that each reading is known to lie under. They are a step apart, and end at the knee R. Under dither their
places are uniform, so for z = (R − μ)/σ,

    their number has the mean      σ·G₁(z),     G₁ = z·Φ(z) + φ(z);
    twice their summed depths,     σ²·G₂(z),    G₂ = z·G₁ + Φ(z).

With little noise, the readings that conflict most say more: the highest of the intervals' lower ends, and the lowest of
their upper ends. Either guess is rough, so the table is wide. It reaches furthest where m is small, since the
posterior then runs along a ridge, to great values of σ and far beyond the rail.

Linear binning errs by a twelfth of a table's second difference on average, which would pass for noise and so move μ.
That much is taken off beforehand. Plain readings would all err alike, so their knots are the levels themselves.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from skdither._integration.answer import FEWEST_FOR_VARIANCE, gaussian_density
from skdither._integration.fixed_points import Solved, can_give, count_of_class, rough_bound, size_class, together
from skdither._integration.prior import RailPrior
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
from skdither._readings import Levels, equal_rows, is_whole
from skdither._types import Array

# The guess, and the class.

_Z = np.linspace(-4, 8, 121)
_G1 = _Z * ndtr(_Z) + gaussian_density(_Z)
_G2 = _Z * _G1 + ndtr(_Z)
_TINY = 1e-12

_SIGMA_OVER_CONFLICT = 1 / 6, 1 / 3, 0.8
"""The least, the usual with no rail near, and the greatest."""
_QUIET_CONFLICT = 0.55
"""In steps. Up to here, the middle of the conflict is a better guess at μ than the mean is."""
_OF_PLATEAU, _OF_SPACING = 0.3, 0.7
"""However small σ is, the posterior is as broad as these shares of a plateau and of the sorted readings' spacing."""
_RAIL_ERROR = 0.8
"""In σ/√m: about the standard error, once the rail has hidden most of the readings."""
_NOISE_CLASS, _INSIDE_CLASS = np.log(1.7), np.log(2.8)
"""The widths of the classes."""

_MOST_READINGS = 1_000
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


@dataclass(frozen=True)
class _Columns:
    """With the rail above them."""

    levels: Levels
    """In no order."""
    clipped: Array
    n_inside: Array
    is_plain: Array
    prior: RailPrior

    @classmethod
    def of(cls, levels: Levels, outward: Array) -> Self:
        values = levels.values * outward[:, None]
        clipped = levels.railed
        n_inside = np.einsum("ij,ij->i", levels.weights, ~clipped)
        is_plain = is_whole(values[:, 1] - values[:, 0])
        is_plain[is_plain] = is_whole(values[is_plain] - values[is_plain, :1]).all(axis=1)
        prior = RailPrior.of_constants(values - 0.5, np.where(clipped, np.inf, values + 0.5), levels.weights)
        return cls(
            Levels(values, levels.weights, levels.size, each_once=levels.each_once), clipped, n_inside, is_plain, prior
        )

    @property
    def knee(self) -> Array:
        """Plain readings meet only thresholds that are a whole step apart, and each stands for the step about it."""
        return self.prior.knee[:, 1] + 0.5 * self.is_plain


def _guess(columns: _Columns) -> tuple[Array, Array]:
    """At μ, and at the noise: σ, and a little for the breadth that the posterior has without any."""
    levels, knee = columns.levels, columns.knee
    depth = (knee - 0.5)[:, None] - levels.values
    n_under = np.floor(depth + 1)
    weighted = levels.weights * n_under
    first = np.einsum("ij->i", weighted) / levels.count
    second = np.einsum("ij,ij->i", weighted, 2 * depth + 1 - n_under) / levels.count

    highest_lower = levels.values.max(axis=1) - 0.5
    lowest_upper = np.where(columns.clipped | ~levels.present, np.inf, levels.values).min(axis=1) + 0.5
    conflict = np.maximum(highest_lower - lowest_upper, 0) + columns.is_plain
    plateau = np.maximum(lowest_upper - highest_lower, 0)
    is_clear = (conflict < _QUIET_CONFLICT) & (knee - highest_lower > 0.5 * conflict)

    least, usual, greatest = np.multiply.outer(_SIGMA_OVER_CONFLICT, conflict)
    by_moments = first / np.interp(first**2 / (second + _TINY), _G1**2 / _G2, _G1)
    ratio = np.where(is_clear, usual, by_moments.clip(least, greatest))
    # Past the last z, G₁ is z itself.
    location = knee - first + ratio * np.interp(first / (ratio + _TINY), _G1, _G1 - _Z)
    # The rail cuts off only the upper side of the conflict, so μ is not far below its middle.
    middle = 0.5 * (highest_lower + lowest_upper)
    location = np.where(is_clear, middle, np.maximum(location, middle - 0.25 * conflict))
    return location, ratio + _OF_PLATEAU * plateau + _OF_SPACING / levels.count


def _classify(columns: _Columns) -> tuple[Array, Array, Array]:
    """Whether each has a table, a row of the fields of its class, and its centre."""
    levels = columns.levels
    location, noise = _guess(columns)
    sizes = np.rint([size_class(levels.count), np.log(noise) / _NOISE_CLASS, np.log(columns.n_inside) / _INSIDE_CLASS])

    least, most = _PLAIN_NOISE
    on_levels = columns.is_plain & (noise < most)
    shift = np.where(on_levels, np.rint((location - columns.knee) / _Scales.of(*sizes).even), 0)
    is_spread = (levels.size > _DISTINCT_SHARE * levels.count) | (noise > most)
    is_smooth = np.where(on_levels, (noise > least) & (levels.size > 2), is_spread)
    is_bounded = (columns.n_inside >= FEWEST_FOR_VARIANCE) | (levels.count >= _FEWEST_AROUND_FEW)
    return is_smooth & is_bounded, np.vstack([sizes, on_levels, shift]).T, np.where(on_levels, columns.knee, location)


# The table. Its numbers were set against the quadrature, from 5 to 1,000 readings.

# Reaches.
_SLACK = 2.2
"""The factor by which a class's noise may be off."""
_TAIL_ABOVE, _TAIL_BELOW = 4.5, 3.0
"""Over √m: how much further the ratios reach, in their logarithm."""
_HIDDEN, _HIDDEN_IN_TAIL, _NO_NOISE = 10, 6, 4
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
_ERRORS_APART, _WIDEST_APART = 1.9, 0.2
"""The ratios: in standard errors at a fixed μ, and in t."""
_N_KNOTS, _EVEN_KNOTS = 48, 0.4
"""On each side, and how far about half a step they are evenly spaced, in σ."""


def _lay_out(kind: _RailClass) -> Axes:
    scales = _Scales.of(kind.size, kind.noise, kind.inside)
    n, noise, n_inside = scales
    low = max(noise - _NO_NOISE / n, 0) / _SLACK * np.exp(-_TAIL_BELOW / np.sqrt(n_inside))
    high = (noise * _SLACK + _HIDDEN_IN_TAIL / n) * np.exp(_TAIL_ABOVE / np.sqrt(n_inside)) + _HIDDEN / n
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
    return Axes(locations, Knots.stretched(last_knot, 0.5, _EVEN_KNOTS * noise, _N_KNOTS), ratios)


def _error_of_t(scales: _Scales) -> float:
    """A reading's information on log σ, which is 2t, is 2. It is ½ at a rail, and less if few are near a threshold."""
    n, noise, n_inside = scales
    of_a_reading = min(0.5 + 3 * n_inside / n, 2)
    likely_ratio = noise * _SLACK * np.exp(2 / np.sqrt(n_inside))
    return float(0.5 / np.sqrt(n * of_a_reading * min(2 * likely_ratio, 1)))


def _tabulate(kind: _RailClass) -> Table:
    axes = _lay_out(kind)
    n = count_of_class(kind.size)
    residual = np.outer([1, -1], axes.knots.distances) - axes.locations[:, None, None]
    ratio = axes.ratios.values[:, None, None, None]
    if_inside = bounded_log_density(np.abs(residual), ratio, n)
    if_clipped = np.maximum(log_ndtr((0.5 - residual) / ratio), -most_cost(n))
    # Of shape (σ, μ, the two sides for each of the two kinds, knots).
    log_terms = np.concatenate([if_inside, if_clipped], axis=2)
    if not kind.on_levels:
        log_terms = less_binning_error(log_terms)
    log_terms -= log_terms.max(axis=(0, 1))
    return Table.of(axes, log_terms.reshape(1, *axes.log_prior.shape, -1), axes.log_prior[None])


# The posterior.


def by_rail_table(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    if levels.bounds is None or background is not None or not can_give(confidence):
        return together([])
    at_low, at_high = levels.rails
    rows = np.flatnonzero((at_low != at_high) & ~levels.is_uneven & ~levels.is_stuck & (levels.count <= _MOST_READINGS))
    if not len(rows):
        return together([])
    outward = np.where(at_high[rows], 1.0, -1.0)
    found, fields = _at_high_rail(_Columns.of(levels.select(rows), outward), confidence)
    if len(found):
        fields["location"] *= outward[found]
        if confidence is not None:
            fields["low"], fields["high"] = np.sort(outward[found] * [fields["low"], fields["high"]], axis=0)
    return rows[found], fields


def _at_high_rail(columns: _Columns, confidence: float | None) -> Solved:
    usable, keys, centre = _classify(columns)
    parts = []
    for rows in equal_rows(keys, usable):
        table = table_of(_RailClass(*keys[rows[0]].astype(int).tolist()), _tabulate)
        parts += [_marginals(columns, batch, centre[batch], table) for batch in table.batches(rows)]
    return answers(parts, centre, columns.n_inside, confidence, by_median=True)


def _marginals(columns: _Columns, rows: Array, centre: Array, table: Table) -> Marginals:
    axes = table.axes
    offsets, weights = columns.levels.about(rows, centre)
    is_below = offsets < 0
    is_clipped = columns.clipped[rows, : offsets.shape[1]]
    histograms = axes.knots.histograms(offsets, weights, is_below + np.int32(2) * is_clipped, n_kinds=4)
    (log_joint,) = table.times(np.hstack(list(histograms)))
    log_joint += (
        columns.prior.select(rows).log_density(centre[:, None] + axes.locations).T.astype(np.float32, order="C")
    )

    # Under a wide dither some readings clip far below the value. With little noise, they are certain at any knot there.
    distance = np.abs(offsets)
    is_held = axes.knots.hold((distance * ~(is_clipped & is_below)).max(axis=1))
    found = Marginals.of(rows, log_joint, axes, columns.n_inside[rows], is_held)
    return replace(found, fits=found.fits & axes.knots.hold(np.fmin(distance.max(axis=1), _KNOT_REACH * found.sigma)))
