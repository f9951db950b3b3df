"""The posterior of many columns as matrix products, with σ unknown.

A table has log P(x | μ, σ) for a reading at each of some knots x, at fixed values of μ and σ. Each reading is shared
between the two knots beside it (linear binning), which gives a column's histogram h. The log-posterior is linear in it:

    log p(μ, σ | y) = Σₓ hₓ·log P(x | μ, σ) + log p(σ) + a constant.

So all the columns of one class take one product of their histograms with one table. `table_inside` and `table_at_rail`
say what the classes are. The ratios are the midpoint rule in the coordinate t of the `prior`.

Linear binning errs by a twelfth of the table's second difference along x, on average, which would pass for noise. So
that is taken off the table beforehand, unless the readings have too few values for their errors to average out.

A column whose posterior spills over its table, or is too sharp for it, is left to the `quadrature`. So the numbers that
choose a class or set a reach cost only time. Those that set a spacing decide the accuracy, which the tests hold to 0.1
standard errors at an interval's ends.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from threading import Lock
from typing import Self, TypeVar

import numpy as np

from skdither._integration.answer import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    USUAL_CONFIDENCE,
    interval_ends,
)
from skdither._integration.fixed_points import (
    Solved,
    at_places,
    is_held_and_resolved,
    moved,
    only_where,
    places_of_quantiles,
    quantiles,
    summarise,
    together,
)
from skdither._integration.prior import noise_share, ratio_and_prior_at, ratio_at, t_of
from skdither._kernels import MOST_MULTIPLICATIONS, product, sums_by_bin
from skdither._readings import Rows
from skdither._types import Array, Fields
from skdither.theory import log_density

# A table's ratios. Here n is the number of readings.

_LEAST_SPAN = 1.5
"""The greatest ratio over the least."""
FROM_ZERO = 0.25
"""Ratios that would start below this share of their end, in t, start at zero. A few more then leave nothing below."""
_SPACING = 1.9
"""In standard errors of t. The midpoint rule is then within 1% on a Gaussian."""
_SIZE = 11, 40
"""The fewest and the most. The posterior of t is far from Gaussian where the readings hardly show σ."""
_INSIDE_THE_END = 0.2
"""In t. The information is taken so far below the last ratio, where the posterior may still have mass."""
_REACH, _N_DISTANCES = 6, 300
"""The information is summed over so many errors of a reading, out to so many σ beyond half a step."""
_NUDGE = 0.001
"""In t, for a finite difference."""
_N_FINER = 32
"""σ's interval is found on a multiple of so many cells, at least twice as many as the ratios."""
_FLOOR = 1e-9
"""Under the probabilities, since a parabola through a steeper fall would overshoot."""


@dataclass(frozen=True)
class Ratios:
    values: Array
    log_prior: Array
    from_zero: bool
    """Whether they start at σ = 0, so that no mass can lie below them."""
    cells: Array
    """The knee, start and width in t of finer cells over the same range."""
    noise_shares: Array
    """In each of those."""
    to_finer: Array
    """Interpolates a log-density to those, by a parabola through the three nearest values."""

    def finer_mass(self, mass: Array) -> Array:
        """From the posterior at the values, in proportion to that for σ's interval in each finer cell."""
        log_density = np.log(mass + _FLOOR)
        return np.asarray(np.exp(product(log_density, self.to_finer), dtype=np.float32) * self.noise_shares)

    @classmethod
    def even_in_t(cls, knee: float, start: float, stop: float, size: int) -> Self:
        values, log_prior = ratio_and_prior_at(start + (stop - start) * midpoints(size), knee)
        n_finer = _N_FINER * ceil(2 * size / _N_FINER)
        finer = ratio_at(start + (stop - start) * midpoints(n_finer), knee)
        cells = np.array([knee, start, (stop - start) / n_finer])
        return cls(values, log_prior, start == 0, cells, noise_share(finer), _to_finer(size, n_finer))

    @classmethod
    def resolving(cls, low: float, high: float, n: float) -> Self:
        """From ``low`` to ``high``, and enough for the information that ``n`` dithered readings hold on σ."""
        # A σ below the spacing of the sorted readings cannot be seen.
        knee = 1 / n
        start, stop = range_of_t(low, max(high, _LEAST_SPAN * low), knee, FROM_ZERO)
        n_errors = (stop - start) * np.sqrt(n * _information(stop - _INSIDE_THE_END, knee, high))
        return cls.even_in_t(knee, start, stop, int(np.clip(n_errors / _SPACING, *_SIZE)))


def midpoints(size: int) -> Array:
    """Of so many equal parts of the range from 0 to 1."""
    return (np.arange(size) + 0.5) / size


def _to_finer(size: int, n_finer: int) -> Array:
    places = size * midpoints(n_finer) - 0.5
    nearest = np.clip(np.rint(places), 1, size - 2).astype(np.intp)
    x = places - nearest
    matrix = np.zeros((size, n_finer))
    matrix[nearest + np.array([[-1], [0], [1]]), np.arange(n_finer)] = x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2
    return matrix


def range_of_t(low: float, high: float, knee: float, from_zero: float) -> tuple[float, float]:
    start, stop = t_of(np.array([low, high]), knee)
    return start if start > from_zero * stop else 0.0, stop


def _information(t: float, knee: float, greatest_ratio: float) -> float:
    """Fisher's, on t, of one dithered reading: its mean squared score, summed over all that it may be off."""
    distance, spacing = np.linspace(0, 0.5 + _REACH * greatest_ratio, _N_DISTANCES, retstep=True)
    at_t, nudged = (log_density(distance, knee * np.sinh(each) ** 2) for each in (t, t - _NUDGE))
    score = (at_t - nudged) / _NUDGE
    return float(2 * spacing * np.exp(at_t) @ score**2)


# Its knots and locations.


@dataclass(frozen=True)
class Knots:
    """Distances of a reading from the centre, to either side."""

    distances: Array
    middle: float = 0.0
    scale: float | None = None
    """Both as in :func:`stretched`. Without a scale, the distances are the whole numbers from zero."""

    @classmethod
    def stretched(cls, last: float, middle: float, scale: float, size: int) -> Self:
        return cls(stretched(0, last, middle, scale, size), middle, scale)

    def hold(self, distance: Array) -> Array:
        """A reading beyond the last knot counts as on it."""
        return np.asarray(distance <= self.distances[-1] * (1 + 1e-9))

    @property
    def signed(self) -> Array:
        """On both sides of the centre."""
        return np.append(-self.distances[:0:-1], self.distances)

    def histograms(self, offsets: Array, weights: Array | None, apart: Array | None = None) -> Array:
        """On the signed knots, for a row of readings about each centre. Those ``apart`` have a second one, after it."""
        n_signed = 2 * len(self.distances) - 1
        width = n_signed if apart is None else 2 * n_signed
        # The histograms are laid end to end.
        middles = np.arange(n_signed // 2, len(offsets) * width, width, dtype=float)
        place = self._places(offsets) + middles[:, None]
        if apart is not None:
            place += n_signed * apart
        lower_knot = place.astype(np.intp)
        upper_share = np.subtract(place, lower_knot, out=place)
        count, moved_up = sums_by_bin(lower_knot, len(offsets) * width, weights, upper_share)
        end_to_end = count - moved_up
        end_to_end[1:] += moved_up[:-1]
        return end_to_end.reshape(-1, width)

    def _places(self, offsets: Array) -> Array:
        """Counted in knots from the centre. Inverting their formula is three times as fast as searching for them."""
        last = len(self.distances) - 1
        if self.scale is None:
            return np.asarray(offsets.clip(-last, last))
        start, stop = self._ends
        # An outlier may be too far off for single precision.
        furthest = self.distances[-1]
        signed = offsets.clip(-furthest, furthest, out=np.empty(offsets.shape, np.float32))
        u = np.abs(signed)
        u -= np.float32(self.middle)
        u *= np.float32(1 / self.scale)
        place = _arcsinh(u)
        place -= start
        place *= last / (stop - start)
        return np.asarray(np.copysign(place.clip(0, last, out=place), signed, out=place))

    @cached_property
    def _ends(self) -> Array:
        assert self.scale is not None
        return np.asarray(np.arcsinh((self.distances[[0, -1]] - self.middle) / self.scale), np.float32)


def _arcsinh(u: Array) -> Array:
    """NumPy's own is several times slower on most processors."""
    size = u * u
    size += 1
    np.sqrt(size, out=size)
    size += np.abs(u)
    return np.copysign(np.log(size, out=size), u, out=size)


def stretched(low: float, high: float, middle: float, scale: float, size: int) -> Array:
    """Points middle + scale · sinh(s) for even s: about evenly spaced within the scale, and ever wider outside."""
    start, stop = np.arcsinh(np.subtract([low, high], middle) / scale)
    return middle + scale * np.sinh(np.linspace(start, stop, size))


@dataclass(frozen=True)
class Axes:
    locations: Array
    knots: Knots
    ratios: Ratios
    widths: Array | None = None
    """Of the locations' cells, where they grow too fast to be found by differences."""

    @property
    def log_prior(self) -> Array:
        """Of shape (σ, μ)."""
        widths = np.gradient(self.locations, edge_order=2) if self.widths is None else self.widths
        return self.ratios.log_prior[:, None] + np.log(widths)


# The table, and its product with histograms.

_LEAST_BOUND, _BOUND_PER_READING = 60.0, 2.0
"""On what one reading can cost in log-likelihood. It keeps a cliff between two knots from reaching into the next cell.
It must exceed what all the other readings gain from too small a σ, or a far reading would simply be given up."""
_SMOOTH_BEND = 2
"""A greater second difference is a cliff, beside which taking off its share would overshoot."""
_TILE = 16
"""Columns in one product."""
_CELLS_AT_ONCE = 2**19
"""Columns times values of μ and σ. They stay in the processor's cache."""
_CACHE_BYTES = 100e6
"""A frame at a rail, or one of dithered readings among background counts, cycles through about half as much."""


def most_cost(n_readings: float) -> float:
    return _LEAST_BOUND + _BOUND_PER_READING * n_readings


def less_binning_error(log_terms: Array) -> Array:
    """In place, along a last axis of knots."""
    log_terms[..., 1:-1] -= np.diff(log_terms, 2).clip(-_SMOOTH_BEND, _SMOOTH_BEND) / 12
    return log_terms


def bounded_log_density(distance: Array, ratio: Array, n_readings: float) -> Array:
    bound = most_cost(n_readings)
    # From this far out the bound has taken over, and the far tail is slow to compute.
    bounded_from = 0.5 + np.sqrt(2 * bound) * ratio
    return np.maximum(log_density(np.minimum(distance, bounded_from), ratio), -bound)


@dataclass(frozen=True)
class Table:
    axes: Axes
    shape: tuple[int, ...]
    """Its parts, and the ratios and the locations of each."""
    pieces: Array
    """Of shape (parts, pieces, cells, the knots and the prior). A piece is too small to wake BLAS's threads."""

    @classmethod
    def of(cls, axes: Axes, log_terms: Array, log_prior: Array) -> Self:
        """The ``log_prior`` has the shape (parts, σ, μ), and the ``log_terms`` have the knots after those."""
        n_parts, n_cells, width = len(log_prior), log_prior[0].size, log_terms.shape[-1] + 1
        n_pieces = ceil(n_cells * width * _TILE / MOST_MULTIPLICATIONS)
        cells = np.zeros((n_parts, n_pieces * ceil(n_cells / n_pieces), width), np.float32)
        cells[:, :n_cells, :-1] = log_terms.reshape(n_parts, n_cells, -1)
        cells[:, :n_cells, -1] = log_prior.reshape(n_parts, n_cells)
        return cls(axes, log_prior.shape, cells.reshape(n_parts, n_pieces, -1, width))

    def batches(self, rows: Array) -> Iterator[Array]:
        size = _TILE * max(_CELLS_AT_ONCE // (_TILE * self.pieces[..., 0].size), 1)
        return (rows[first : first + size] for first in range(0, len(rows), size))

    def times(self, *histograms: Array) -> Array:
        """From (columns, knots) for each part, to (parts, σ, μ, columns), with a few empty columns after the last.

        BLAS rounds differently at the ragged edge of a product. So the columns go in whole tiles, along the axis that
        it treats as one vector, and a column's answer is the same in any block.
        """
        n_parts, n_pieces, n_in_piece, width = self.pieces.shape
        n_columns = len(histograms[0])
        n_tiles = ceil(n_columns / _TILE)
        padded = np.zeros((n_parts, n_tiles * _TILE, width), np.float32)
        padded[:, :n_columns, :-1] = histograms
        padded[..., -1] = 1
        tiles = padded.reshape(n_parts, 1, n_tiles, _TILE, width).swapaxes(3, 4)
        found = np.empty((n_parts, n_pieces, n_in_piece, n_tiles, _TILE), np.float32)
        np.matmul(self.pieces[:, :, None], tiles, out=found.swapaxes(2, 3))
        _, n_ratios, n_locations = self.shape
        by_cell = found.reshape(n_parts, n_pieces * n_in_piece, -1)
        return by_cell[:, : n_ratios * n_locations].reshape(*self.shape, -1)


_Class = TypeVar("_Class", bound=Hashable)
_CACHE: dict[Hashable, Table] = {}
"""The tables last used, oldest first. Threads share it."""
_LOCK = Lock()


def table_of(kind: _Class, tabulate: Callable[[_Class], Table]) -> Table:
    key = tabulate, kind
    with _LOCK:
        if key in _CACHE:
            # Put back, it is the newest.
            table = _CACHE.pop(key)
            _CACHE[key] = table
            return table
    table = tabulate(kind)
    with _LOCK:
        _CACHE[key] = table
        while sum(each.pieces.nbytes for each in _CACHE.values()) > _CACHE_BYTES:
            oldest = next(iter(_CACHE))
            del _CACHE[oldest]
    return table


# The answer for each column.

_NEGLIGIBLE_LOG = -40.0
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""
_SPILL = 4e-4
"""The most probability allowed at a table's two outermost locations, for a 95% interval."""
_SPILL_OF_RATIOS = 5 * _SPILL
"""The same at the ends of the range of σ, which matter less to the location."""
_SPILL_OF_RIDGE, _LOST = 0.5, 0.1
"""At a rail, what the last ratio may hold: as a share of the usual spill, and of the variance."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""
_HALF = np.array([0.5])


@dataclass(frozen=True)
class Marginals(Rows):
    """The posteriors of μ and of σ in some columns."""

    row: Array
    mass: Array
    locations: Array
    """The probability in each cell, and its middle, measured from the column's centre."""
    sigma: Array
    fits: Array
    """Whether the table's ratios and knots suit the column."""
    at_last_ratio: Array
    """The probability there."""
    ratio_mass: Array
    ratio_cells: Array
    """As :class:`Ratios` describes them. Their mass does not yet sum to one."""

    @classmethod
    def of(cls, rows: Array, log_joint: Array, axes: Axes, n_inside: Array, fits: Array) -> Self:
        """``log_joint`` has the shape (σ, μ, columns), and is overwritten. ``n_inside`` counts readings at no rail."""
        # Two reductions along long rows are quicker than one along short ones.
        by_ratio = log_joint.reshape(len(log_joint), -1)
        top = by_ratio.max(axis=0).reshape(log_joint.shape[1:])
        top[:] = top.max(axis=0)
        by_ratio -= top.ravel()
        joint = np.exp(log_joint.clip(_NEGLIGIBLE_LOG, 0, out=log_joint), out=log_joint)

        of_location = joint.sum(axis=0).T[: len(rows)].astype(float, order="C")
        of_ratio = joint.sum(axis=1).T[: len(rows)].astype(float, order="C")
        total = of_ratio.sum(axis=1, keepdims=True)
        of_location /= total
        of_ratio /= total

        ratios = axes.ratios
        sigma = of_ratio @ ratios.values
        if n_inside.min() < FEWEST_FOR_MEAN:
            lower_moment = of_ratio @ ratios.values**LOWER_MOMENT
            sigma = np.where(n_inside < FEWEST_FOR_MEAN, lower_moment ** (1 / LOWER_MOMENT), sigma)
        spill = of_ratio[:, -1] if ratios.from_zero else of_ratio[:, -1] + of_ratio[:, 0]
        return cls(
            row=rows,
            mass=of_location,
            locations=axes.locations[None].repeat(len(rows), axis=0),
            sigma=sigma,
            fits=fits & (spill < _SPILL_OF_RATIOS),
            at_last_ratio=of_ratio[:, -1],
            ratio_mass=ratios.finer_mass(of_ratio),
            ratio_cells=ratios.cells[None].repeat(len(rows), axis=0),
        )


def answers(
    parts: Iterable[Marginals], centre: Array, n_inside: Array, confidence: float | None, at_rail: bool = False
) -> Solved:
    """Those that prove to be accurate. The ``centre`` and ``n_inside`` are of all the columns."""
    # One summary serves all the classes that have the same numbers of locations and of finer cells.
    by_size: dict[tuple[int, int], list[Marginals]] = defaultdict(list)
    for part in parts:
        by_size[part.mass.shape[1], part.ratio_mass.shape[1]].append(part)

    solved = []
    for alike in by_size.values():
        found = Marginals.join(alike)
        summary = _summarise(found, n_inside[found.row], confidence, by_median=at_rail)
        accurate = found.fits & is_held_and_resolved(found.mass, _most_spill(confidence), _SHARPEST)
        if at_rail:
            accurate &= _ridge_is_held(found, summary["standard_error"], n_inside[found.row], confidence)
        solved.append(only_where(accurate, found.row, moved(summary, centre[found.row])))
    return together(solved)


def _ridge_is_held(found: Marginals, error: Array, n_inside: Array, confidence: float | None) -> Array:
    """At a rail the tail of σ is that of μ, so what lies beyond the ratios would move the interval and the variance."""
    variance_lost = found.at_last_ratio * found.locations[:, -1] ** 2 * (n_inside >= FEWEST_FOR_VARIANCE)
    return (found.at_last_ratio < _SPILL_OF_RIDGE * _most_spill(confidence)) & (variance_lost < _LOST * error**2)


def _most_spill(confidence: float | None) -> float:
    """A wider interval has thinner tails, and can bear less spill in proportion."""
    thinner = 1 if confidence is None else min((1 - confidence) / (1 - USUAL_CONFIDENCE), 1)
    return _SPILL * thinner


def _summarise(found: Marginals, n_inside: Array, confidence: float | None, by_median: bool) -> Fields:
    fields = summarise(found.mass, found.locations, confidence=None) | {"sigma": found.sigma}
    if by_median:
        (fields["location"],) = quantiles(found.mass, found.locations, _HALF)
    if n_inside.min() < FEWEST_FOR_VARIANCE:
        no_variance = n_inside < FEWEST_FOR_VARIANCE
        low, high = quantiles(found.mass[no_variance], found.locations[no_variance], ONE_DEVIATION)
        fields["standard_error"][no_variance] = 0.5 * (high - low)
    if confidence is not None:
        mass = found.ratio_mass / np.einsum("ij->i", found.ratio_mass)[:, None]
        of_location, place = places_of_quantiles(interval_ends(confidence), found.mass, mass)
        fields["low"], fields["high"] = at_places(found.locations, of_location)
        knee, start, width = found.ratio_cells.T
        fields["sigma_low"], fields["sigma_high"] = ratio_at(start + width * (place + 0.5), knee)
    return fields
