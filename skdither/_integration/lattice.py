"""The posterior of many columns with σ known, on a lattice of values μⱼ that are h apart.

The posterior is smooth on the scale of σ, so with h a part of that, a sum is as good as the integral:

    ∫ L(μ) dμ = h·Σ L(μⱼ),        log L(μⱼ) = Σᵢ log P(yᵢ | μⱼ, σ).

Within a cell of readings half a σ long, log P is a quintic in the reading's place x. So with the coefficients a of
those quintics, which all columns of like size share, log L is one matrix product:

    log L(μⱼ) = Σ over cells, and k = 0 … 5, of aₖⱼ·Σᵢ xᵢᵏ.

A clipped reading has log Φ((μⱼ − y + ½)/σ) for its term, and so has cells of its own.

A column whose posterior spills over its lattice, or is too sharp for it, is left to the `quadrature`.

References
----------
Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import log_ndtr

from skdither._integration.beside_rail import BesideRail, at_one_rail
from skdither._integration.fixed_points import (
    MOST_READINGS,
    Solved,
    can_give,
    count_of_class,
    is_held_and_resolved,
    moved,
    only_where,
    reach_past_plateau,
    rough_bound,
    share_of_mean,
    size_class,
    summarise,
    together,
    unit_nodes,
)
from skdither._kernels import log_contaminated, product, sums_by_bin
from skdither._outliers import Background
from skdither._readings import Levels, equal_rows
from skdither._types import Array
from skdither.theory import log_density

# The quintics.

_CERTAIN_FROM = 6.0
"""In σ. Further inside its interval, a reading's probability is 1 to nine digits."""
_CELLS_PER_SIGMA = 2.0
_N_POWERS = 6
"""Over such a cell, so many powers hold the answer within a thousandth of its standard error."""
_MOST_COEFFICIENTS = 160_000
"""With more, one column's product would cost as much as its terms."""
_FITTED_AT = 0.5 + 0.5 * chebyshev.chebpts1(_N_POWERS)
"""Places in a cell, from 0 to 1."""
_TO_POWERS = np.linalg.inv(np.vander(_FITTED_AT, increasing=True))


def _log_terms(residual: Array, ratio: Array | float, log_background: Array | float) -> Array:
    """log P, or log((P + c)/(1 + c)). Either is zero for a reading that is certain."""
    if np.isfinite(log_background).any():
        return log_contaminated(residual, None, ratio, log_background) - np.logaddexp(0, log_background)
    return log_density(np.abs(residual), ratio)


def _log_terms_if_clipped(residual: Array, ratio: Array | float) -> Array:
    """At a high rail."""
    return np.asarray(log_ndtr((0.5 - residual) / ratio))


@dataclass(frozen=True)
class _Quintics:
    inner: float
    """Readings nearer than this to the centre are certain at every node."""
    width: float
    """Of a cell. The cells lie side by side on both sides, from ``inner`` outwards."""
    n_cells: int
    """On both sides together."""
    coefficients: Array
    """Of shape (powers × cells, nodes). Any cells for clipped readings follow the others."""

    def log_likelihood(self, offsets: Array, weights: Array | None, clipped: Array | None) -> Array:
        """For each row of readings about the centre, which are overwritten."""
        if self.inner:
            # With little noise only the outermost readings say anything. The gap between the two sides is closed.
            telling = (offsets.min(axis=0) < -self.inner) | (offsets.max(axis=0) > self.inner)
            offsets = offsets.compress(telling, axis=1)
            weights, clipped = (each if each is None else each.compress(telling, axis=1) for each in (weights, clipped))
            offsets -= np.clip(offsets, -self.inner, self.inner)
        cell, place = self._cells_and_places(offsets)
        if clipped is not None:
            cell += self.n_cells * clipped
        return product(_moments(cell, place, weights, len(self.coefficients) // _N_POWERS), self.coefficients)

    def _cells_and_places(self, offsets: Array) -> tuple[Array, Array]:
        """Each reading's cell, and its place in that. It works in place."""
        place = offsets
        place *= 1 / self.width
        place += self.n_cells // 2
        # Only an outlier lies beyond the cells, where its probability is constant.
        np.clip(place, 0, self.n_cells - 1e-9, out=place)
        cell = place.astype(np.intp)
        place -= cell
        return cell, place


def _moments(cell: Array, place: Array, weights: Array | None, n_cells: int) -> Array:
    """For each column, power and cell, the sum of that power of the readings' places."""
    n_columns = len(place)
    cell += np.arange(0, n_columns * n_cells, n_cells)[:, None]
    powers = accumulate([place] * (_N_POWERS - 1), np.multiply)
    sums = sums_by_bin(cell, n_columns * n_cells, weights, *powers)
    return np.hstack([each.reshape(n_columns, n_cells) for each in sums])


@lru_cache(maxsize=48)
def _fit_quintics(
    ratio: float, spacing: float, n_nodes: int, log_background: float, has_rail: bool
) -> _Quintics | None:
    """None if they would be too many."""
    nodes = spacing * unit_nodes(n_nodes)
    width = ratio / _CELLS_PER_SIGMA
    inner = max(0.5 - nodes[-1] - _CERTAIN_FROM * ratio, 0)
    # No good reading lies further from the centre than this. An outlier's cells run on until it is far from every node.
    outer = 0.5 + _CERTAIN_FROM * ratio
    if np.isfinite(log_background):
        outer += nodes[-1]
    n_on_a_side = int((outer - inner) / width) + 1
    if 2 * n_on_a_side * _N_POWERS * n_nodes > _MOST_COEFFICIENTS:
        return None

    readings = inner + width * (np.arange(n_on_a_side) + _FITTED_AT[:, None])
    above = _log_terms(readings[..., None] - nodes, ratio, log_background)
    below = above[::-1, ::-1, ::-1]
    cells = [below, above]
    if has_rail:
        cells += [_log_terms_if_clipped(each[..., None] - nodes, ratio) for each in (-readings[::-1, ::-1], readings)]
    coefficients = np.tensordot(_TO_POWERS, np.concatenate(cells, axis=1), 1)
    return _Quintics(inner, width, 2 * n_on_a_side, coefficients.reshape(-1, n_nodes))


# The lattices.

_MOST_SIGMAS_APART, _MOST_ERRORS_APART = 0.6, 0.42
"""Bounds on the nodes' spacing: in σ, which sets the posterior's sharpest corner, and in its standard errors."""
_SIZES = np.array([32, 40, 48, 64, 96, 128, 192, 256, 384])
"""The numbers of nodes. There are few, so that many columns share one. Beyond the last, the quadrature is quicker."""
_N_ERRORS, _N_ERRORS_ON_BACKGROUND = 5.8, 8.0
"""How far a lattice reaches, in standard errors or in σ. A background makes the tails longer."""
_N_ERRORS_AT_RAIL = 8.0
"""There the centre is a rougher guess."""
_INSIDE_CLASS, _STEEPER_INSIDE = 4, 3.5
"""The factor within which the numbers of unclipped readings are alike; and how much more steeply the posterior may fall
on their side than beyond the rail."""
_LEAST_RATIO = 1e-12
"""Stands in for a ratio of 0 or NaN while the lattices are laid out. Such columns are then passed over."""

_SPILL = 3e-7
"""The most probability allowed at a lattice's two ends."""
_ROUGH_SPILL = 1e-4
"""The same where the background or σ is itself known only roughly."""
_SHARPEST = 0.31
"""The most allowed at any one node: that of a Gaussian 1.3 nodes wide."""
_NEGLIGIBLE_LOG = -60
"""Below the peak. Much lower, and the exponentials would be slow."""

_FEW_LEVELS = 12
"""On so few, the quintics' errors would add up, and they would save nothing."""
_MOST_TERMS = 5_000
"""Of a column that has no quintics, as when each has its own σ. Beyond this the quadrature is quicker."""
_TERMS_AT_ONCE = 2**18
"""They stay in the processor's cache."""


@dataclass(frozen=True)
class _Lattices:
    """For each column."""

    usable: Array
    by_quintics: Array
    """Whether it is worth trying to share quintics with other columns."""
    centre: Array
    spacing: Array
    size: Array
    """A place in ``_SIZES``."""
    ratio: Array
    log_background: Array
    outward: Array
    """1 for a column at the high rail, −1 at the low one, and 0 at none."""


def by_lattice(levels: Levels, background: Background | None, ratio: Array, confidence: float | None) -> Solved:
    """A NaN ``ratio`` is passed over."""
    if not can_give(confidence):
        return together([])
    most_spill = _SPILL if background is None else _ROUGH_SPILL
    lattices = _lay_out(levels, background, ratio, at_one_rail(levels) if background is None else np.arange(0))
    solved = []
    for rows, log_likelihood in _log_likelihoods(levels, lattices):
        mass, _ = _normalise(log_likelihood)
        nodes = lattices.spacing[rows, None] * unit_nodes(mass.shape[1])
        fields = moved(summarise(mass, nodes, confidence), lattices.centre[rows]) | {"sigma": ratio[rows]}
        solved.append(only_where(is_held_and_resolved(mass, most_spill, _SHARPEST), rows, fields))
    return together(solved)


def evidence_on_lattice(levels: Levels, background: Background | None, ratio: Array) -> Array:
    """log ∫ L dμ, less a term that does not depend on σ. NaN for the columns that a lattice cannot do."""
    found = np.full(len(levels), np.nan)
    # While σ is unknown, the prior beyond a rail is not flat.
    lattices = _lay_out(levels, background, ratio, at_rail=np.arange(0))
    for rows, log_likelihood in _log_likelihoods(levels, lattices):
        mass, log_sum = _normalise(log_likelihood)
        accurate = is_held_and_resolved(mass, _ROUGH_SPILL, _SHARPEST)
        found[rows] = np.where(accurate, log_sum + np.log(lattices.spacing[rows]), np.nan)
    return found


def _lay_out(levels: Levels, background: Background | None, given_ratio: Array, at_rail: Array) -> _Lattices:
    """Of the columns with clipped readings, only those ``at_rail`` are usable."""
    if background is None:
        exact_count = levels.count
        mean = levels.mean
        least, greatest = levels.least, levels.greatest
        log_background = np.full(len(levels), -np.inf)
        n_errors = _N_ERRORS
    else:
        exact_count = background.good.count
        mean = background.good.centre
        least, greatest = background.low, background.high
        log_background = background.log_class
        n_errors = _N_ERRORS_ON_BACKGROUND
    count = count_of_class(size_class(exact_count))
    ratio = np.fmax(given_ratio, _LEAST_RATIO)
    error = np.sqrt(rough_bound(ratio) / count)

    # The best guess lies between the midrange and the mean, and is as unsure as they are apart.
    share_of_midrange = 1 - share_of_mean(ratio)
    apart = mean - 0.5 * (least + greatest)
    centre = mean - share_of_midrange * apart
    doubt = share_of_midrange * np.minimum(np.abs(apart), ratio)

    half_plateau = 0.5 * np.maximum(1 - (greatest - least), 0)
    reach = half_plateau + reach_past_plateau(n_errors, error, ratio) + doubt
    spacing = np.minimum(_MOST_SIGMAS_APART * ratio, _MOST_ERRORS_APART * error)
    outward = np.zeros(len(levels))
    if len(at_rail):
        columns = BesideRail.of(levels.select(at_rail))
        outward[at_rail] = columns.outward
        centre[at_rail], reach[at_rail], spacing[at_rail] = _beside_rail(columns, ratio[at_rail], error[at_rail])
    size = np.searchsorted(_SIZES, 2 * reach / spacing)

    affordable = (size < len(_SIZES)) & (count <= MOST_READINGS)
    agrees_with_sigma = np.maximum(greatest - centre, centre - least) < 0.5 + _CERTAIN_FROM * ratio
    usable = affordable & agrees_with_sigma & (given_ratio > 0) & (levels.is_ordinary | (outward != 0))

    share_a_ratio = np.fmin.reduce(given_ratio) == np.fmax.reduce(given_ratio)
    many_points = levels.size > np.minimum(0.5 * count, _FEW_LEVELS)
    return _Lattices(usable, share_a_ratio & many_points, centre, spacing, size, ratio, log_background, outward)


def _beside_rail(columns: BesideRail, ratio: Array, unclipped_error: Array) -> tuple[Array, Array, Array]:
    """The centre, the reach and the spacing."""
    location, _, plateau = columns.guess(ratio)
    # Rounded, so that columns can share a lattice.
    n_inside = _INSIDE_CLASS ** np.floor(np.emath.logn(_INSIDE_CLASS, columns.n_inside))
    of_inside = ratio / np.sqrt(n_inside)
    reach = 0.5 * plateau + reach_past_plateau(_N_ERRORS_AT_RAIL, np.maximum(unclipped_error, of_inside), ratio)
    sharpest = np.maximum(unclipped_error, of_inside / _STEEPER_INSIDE)
    return columns.outward * location, reach, np.minimum(_MOST_SIGMAS_APART * ratio, _MOST_ERRORS_APART * sharpest)


def _log_likelihoods(levels: Levels, lattices: _Lattices) -> Iterator[tuple[Array, Array]]:
    """For some columns at a time: their rows, and log L at their nodes."""
    for rows, n_nodes, quintics in _alike(levels, lattices):
        most_points = levels.size[rows].max()
        n_terms = most_points * n_nodes if quintics is None else most_points + len(quintics.coefficients)
        n_parts = min(len(rows) * n_terms // _TERMS_AT_ONCE + 1, len(rows))
        for part in np.array_split(rows, n_parts):
            offsets, weights = levels.about(part, lattices.centre[part])
            outward = lattices.outward[part, None]
            clipped = levels.railed[part, : offsets.shape[1]] if outward.any() else None
            if clipped is not None:
                offsets *= outward
            if quintics is None:
                found = _term_by_term(offsets, weights, clipped, lattices, part, n_nodes)
            else:
                found = quintics.log_likelihood(offsets, weights, clipped)
            yield part, found if clipped is None else np.where(outward > 0, found, found[:, ::-1])


def _alike(levels: Levels, lattices: _Lattices) -> Iterator[tuple[Array, int, _Quintics | None]]:
    """The usable columns in groups, each with its number of nodes, and the quintics that it shares if that pays."""
    # Term by term, columns need not have the same spacing or background.
    has_rail = lattices.outward != 0
    keys = np.column_stack([lattices.size, has_rail, lattices.spacing, lattices.log_background])
    keys[~lattices.by_quintics, 2:] = 0

    for rows in equal_rows(keys, lattices.usable):
        first = rows[0]
        n_nodes = int(_SIZES[lattices.size[first]])
        quintics = None
        if lattices.by_quintics[first]:
            quintics = _fit_quintics(
                lattices.ratio[first], lattices.spacing[first], n_nodes, lattices.log_background[first], has_rail[first]
            )
        if quintics is None:
            rows = rows[levels.size[rows] * n_nodes <= _MOST_TERMS]
        if len(rows):
            yield rows, n_nodes, quintics


def _term_by_term(
    offsets: Array, weights: Array | None, clipped: Array | None, lattices: _Lattices, rows: Array, n_nodes: int
) -> Array:
    nodes = lattices.spacing[rows, None, None] * unit_nodes(n_nodes)
    ratio = lattices.ratio[rows, None, None]
    residual = offsets[..., None] - nodes
    terms = _log_terms(residual, ratio, lattices.log_background[rows, None, None])
    if clipped is not None:
        terms[clipped] = _log_terms_if_clipped(residual[clipped], ratio[np.nonzero(clipped)[0], 0])
    return terms.sum(axis=1) if weights is None else np.einsum("ijk,ij->ik", terms, weights)


def _normalise(log_likelihood: Array) -> tuple[Array, Array]:
    """The probability at each node, and the log of the sum of L."""
    top = log_likelihood.max(axis=1)
    mass = np.exp((log_likelihood - top[:, None]).clip(_NEGLIGIBLE_LOG, 0))
    total = mass.sum(axis=1)
    mass /= total[:, None]
    return mass, top + np.log(total)
