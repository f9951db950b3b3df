"""The posterior of many columns as matrix products, with σ unknown.

On a fixed grid of (μ, σ), the log-likelihood Σᵢ log P(yᵢ | μ, σ) is linear in a column's histogram. Each reading
is shared between its two nearest knots (linear binning), so a class of columns is one product of their histograms
with a table of log P at the knots. Outliers only change the table. A column whose posterior spills over its grid,
or is too sharp for it, is left to the adaptive quadrature.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from threading import Lock

import numpy as np
from scipy.special import logit, ndtr

from skdither._kernels.products import MOST_MULTIPLICATIONS, product
from skdither._posterior.integration.common.contamination import Background, Cluster
from skdither._posterior.integration.constant.lattice import MOST_CONFIDENCE, MOST_READINGS
from skdither._posterior.integration.constant.student import FINE_STEPS
from skdither._posterior.integration.constant.table_layout import FEW, QUIET, Basis, Class, Grid, classify, lay_out
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._readings.ragged import equal_rows
from skdither._types import Array, Fields
from skdither.theory._density import log_density

_MOST_ON_LEVELS = 2_500
"""The ridge of quiet plain readings narrows as they grow in number, and needs ever more ratios."""
_LEAST_BOUND, _BOUND_PER_READING = 60.0, 2.0
"""On what one reading can cost in log-likelihood. It keeps a cliff between two knots from reaching into the next cell.
It must exceed what all the other readings gain from too small a σ, or a far reading would simply be given up."""
_NEGLIGIBLE_LOG = -40.0
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""
_TILES = 16, 8, 4
"""Columns in one product: the most that leave it too small to wake BLAS's threads."""
_CELLS_AT_ONCE = 2**18
_SPILL = 4e-4
"""The most probability allowed at a grid's edge."""
_SPILL_OF_RATIOS = 5 * _SPILL
"""The same at the ends of the range of σ, which matter less to the location."""
_WIDEST_KNOT_GAP = 0.8
"""In σ. An outlier near the good readings stretches their table, and wider gaps would blur them as more noise does."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""
_CACHE_BYTES = 100e6
"""A frame of dithered readings among background counts cycles through about 90 MB of tables."""


@dataclass(frozen=True)
class _Table:
    grid: Grid
    outliers: bool
    shares_readings: bool
    """Whether readings may lie between its knots, as quiet plain ones do not."""
    log_terms: Array
    """Of shape (σ, μ, the knots below and above the centre and a last one for the prior)."""


CACHE: dict[Class, _Table] = {}
"""The tables last used, oldest first. Threads share it."""
_LOCK = Lock()


def _table_of(kind: Class) -> _Table:
    with _LOCK:
        if kind in CACHE:
            return CACHE.setdefault(kind, CACHE.pop(kind))
    table = _tabulate(kind)
    with _LOCK:
        CACHE[kind] = table
        while sum(each.log_terms.nbytes for each in CACHE.values()) > _CACHE_BYTES:
            del CACHE[next(iter(CACHE))]
    return table


def _tabulate(kind: Class) -> _Table:
    grid = lay_out(kind)
    ratio = grid.ratios[:, None, None]
    most_cost = _LEAST_BOUND + _BOUND_PER_READING * kind.n_readings
    # From this far out the bound has taken over, and the far tail is slow to compute.
    bounded_from = 0.5 + np.sqrt(2 * most_cost) * ratio
    distance = np.abs(grid.knots[:, None] - grid.locations)
    above = log_density(np.minimum(distance, bounded_from), ratio)
    outliers = bool(np.isfinite(kind.log_background))
    if outliers:
        above = np.log1p(np.exp(np.maximum(above - kind.log_background, -30)))
    above = np.maximum(above, -most_cost)
    # A constant for each knot cancels from the posterior. Without it the sums are small, and fit single precision.
    above -= above.max(axis=(0, 2), keepdims=True)
    widths = np.gradient(grid.locations, edge_order=2) if grid.widths is None else grid.widths
    prior = grid.log_prior[:, None, None] + np.log(widths)
    below = above[:, :0:-1, ::-1]
    log_terms = np.concatenate([below, above, prior], axis=1).swapaxes(1, 2)
    return _Table(grid, outliers, kind.basis != Basis.LEVELS, log_terms.astype(np.float32, order="C"))


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that the tables can do, and their answers."""
    fields: Fields = {"accurate": np.zeros(len(levels), dtype=bool)}
    usable, classes, centre = _choose(levels, background)
    by_size: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
    for rows in equal_rows(classes, usable & ((confidence or 0) <= MOST_CONFIDENCE)):
        basis, size, spread, log_background = classes[rows[0]].tolist()
        table = _table_of(Class(Basis(basis), int(size), int(spread), log_background))
        locations, at_once = table.grid.locations, max(_CELLS_AT_ONCE // table.log_terms[..., 0].size, 1)
        for part in (rows[first : first + at_once] for first in range(0, len(rows), at_once)):
            marginal, sigma, fits = _integrate_class(levels, part, centre[part], table)
            by_size[len(locations)].append((part, centre[part], marginal, sigma, fits, locations[None]))
    # One summary serves all classes whose grids are of a size.
    for parts in by_size.values():
        where, middle, marginal, sigma, fits, locations = map(np.concatenate, zip(*parts, strict=True))
        points = locations.repeat([len(part[0]) for part in parts], axis=0)
        answers = _summarise(marginal, points, levels.count[where], confidence)
        answers |= {name: answers[name] + middle for name in answers.keys() - {"standard_error"}}
        contained = marginal[:, 0] + marginal[:, -1] < _SPILL * min(20 * (1 - (confidence or 0)), 1)
        accurate = contained & fits & (marginal.max(axis=1) < _SHARPEST)
        store(fields, answers | {"sigma": sigma, "accurate": accurate}, where, len(levels))
    rows = np.flatnonzero(fields.pop("accurate"))
    return rows, {name: each[rows] for name, each in fields.items()}


def _choose(levels: Levels, background: Background | None) -> tuple[Array, Array, Array]:
    """Which columns are worth trying; and the classes and centres of all."""
    if background is None:
        count, mean, variance = levels.moments()
        good, least, greatest = Cluster(count, mean, np.sqrt(variance)), levels.least, levels.greatest
        log_background, n_distinct = np.full(len(levels), -np.inf), levels.size
    else:
        good, least, greatest = background.good, background.low, background.high
        log_background = background.log_class
        n_distinct = background.core(levels).sum(axis=1)
    mode = np.full(len(levels), np.nan)
    if (rows := np.flatnonzero((n_distinct < 6) & (good.deviation**2 < QUIET) & (good.count < _MOST_ON_LEVELS))).size:
        values = levels.values[rows]
        commonest = values[np.arange(len(rows)), levels.weights[rows].argmax(axis=1)]
        offsets = np.clip(values - commonest[:, None], -4, 4)
        mode[rows] = np.where((np.abs(offsets - np.round(offsets)) < 1e-9).all(axis=1), commonest, np.nan)
    usable = (n_distinct > 0.4 * good.count) & (greatest - least > 0.4) | (n_distinct > 2) & (greatest - least > 1.9)
    usable |= ~np.isnan(mode)
    # A few plain readings have a ridge too sharp for their grid, and few histograms.
    usable = np.where(good.count > FEW, usable, np.isnan(mode) & (n_distinct > 1) & (background is None))
    usable &= (good.count >= 3) | (levels.weights[:, 0] == 1) & (good.count == 2) & (n_distinct == 2)
    usable &= (good.count <= MOST_READINGS) & levels.is_ordinary
    return usable & (good.deviation < FINE_STEPS), *classify(good, least, greatest, mode, log_background)


def _integrate_class(levels: Levels, rows: Array, centre: Array, table: _Table) -> tuple[Array, Array, Array]:
    """The posterior of μ, the mean of σ, and whether the table's ratios and knots suit the column."""
    grid = table.grid
    offsets, weights = levels.about(rows, centre)
    of_location, of_ratio = _marginals(_bin(offsets, weights, grid.signed_knots), table)

    spill = of_ratio[:, -1] if grid.from_zero else of_ratio[:, -1] + of_ratio[:, 0]
    # Beyond the last knot only an outlier's probability is constant.
    if not table.outliers:
        farthest = np.maximum(-offsets[:, 0], levels.greatest[rows] - centre)
        spill = np.where(farthest > grid.knots[-1] * (1 + 1e-9), 1, spill)

    sigma = of_ratio @ grid.ratios
    if (no_mean := levels.count[rows] < 3).any():
        sigma = np.where(no_mean, (of_ratio @ grid.ratios**0.25) ** 4, sigma)

    fits = spill < _SPILL_OF_RATIOS
    if table.outliers and table.shares_readings:
        fits &= _knot_gap_at_edges(of_location @ grid.locations, grid.knots) < _WIDEST_KNOT_GAP * sigma
    return of_location, sigma, fits


def _knot_gap_at_edges(location: Array, knots: Array) -> Array:
    """The wider of the gaps between knots half a step to each side of the location, where quiet readings end."""
    edges = np.abs(location + np.array([[-0.5], [0.5]]))
    return np.asarray(np.interp(edges, knots, np.gradient(knots)).max(axis=0))


def _bin(offsets: Array, weights: Array | None, knots: Array) -> Array:
    """Each column's histogram on the knots, and a last entry of 1 for the prior. The outermost take all beyond them."""
    n_columns = len(offsets)
    width = len(knots) + 1
    place = np.interp(offsets, knots, np.arange(len(knots)))
    lower_knot = place.astype(np.intp)
    upper_share = np.subtract(place, lower_knot, out=place)
    # One count serves all columns, laid end to end.
    lower_knot += width * np.arange(n_columns)[:, None]

    def sum_by_knot(terms: Array | None) -> Array:
        flat = None if terms is None else terms.ravel()
        return np.bincount(lower_knot.ravel(), flat, n_columns * width)

    moved_up = sum_by_knot(upper_share if weights is None else upper_share * weights)
    end_to_end = sum_by_knot(weights) - moved_up
    end_to_end[1:] += moved_up[:-1]
    histograms = end_to_end.reshape(n_columns, width)
    histograms[:, -1] = 1
    return histograms


def _marginals(histograms: Array, table: _Table) -> tuple[Array, Array]:
    """The posterior of μ and that of σ, each summing to one."""
    n_columns = len(histograms)
    log_joint = _log_joint(histograms, table.log_terms)
    log_joint -= log_joint.max(axis=(0, 1))
    log_joint.clip(_NEGLIGIBLE_LOG, 0, out=log_joint)
    joint = np.exp(log_joint, out=log_joint)
    of_location = joint.sum(axis=0).T[:n_columns].astype(float, order="C")
    of_ratio = joint.sum(axis=1).T[:n_columns].astype(float, order="C")
    return of_location / of_location.sum(axis=1, keepdims=True), of_ratio / of_ratio.sum(axis=1, keepdims=True)


def _log_joint(histograms: Array, log_terms: Array) -> Array:
    """Of shape (σ, μ, columns), with a few empty columns after the last.

    BLAS rounds differently at the ragged edge of a product. So the columns go in whole tiles, along the axis that it
    treats as one vector, and a column's answer is the same in any block.
    """
    n_ratios, n_locations, n_knots = log_terms.shape
    tile = next((each for each in _TILES if each * n_locations * n_knots <= MOST_MULTIPLICATIONS), _TILES[-1])
    n_tiles = ceil(len(histograms) / tile)
    padded = np.zeros((n_tiles * tile, n_knots), np.float32)
    padded[: len(histograms)] = histograms
    tiles = padded.reshape(n_tiles, 1, tile, n_knots).swapaxes(2, 3)
    log_joint = np.empty((n_ratios, n_locations, n_tiles, tile), np.float32)
    np.matmul(log_terms, tiles, out=log_joint.transpose(2, 0, 1, 3))
    return log_joint.reshape(n_ratios, n_locations, -1)


def _summarise(marginal: Array, points: Array, count: Array, confidence: float | None) -> Fields:
    """From the probabilities of the cells about ``points``. Quantiles stand in for moments that do not exist."""
    mean = np.einsum("ij,ij->i", marginal, points)
    variance = np.einsum("ij,ij,ij->i", marginal, points, points) - mean**2
    fields = {"location": mean, "standard_error": np.sqrt(np.maximum(variance, 0))}
    below = product(marginal, _to_distribution(marginal.shape[1]))
    if (rows := np.flatnonzero(count < 4)).size:
        low, high = _quantiles(below[rows], points[rows], ndtr(np.array([-1.0, 1.0])))
        fields["standard_error"][rows] = 0.5 * (high - low)
        # The median of two readings' posterior is their midrange, which is the grid's centre.
        mean[count == 2] = 0
    if confidence is not None:
        fields["low"], fields["high"] = _quantiles(below, points, 0.5 + np.array([-0.5, 0.5]) * confidence)
    return fields


@lru_cache
def _to_distribution(size: int) -> Array:
    """To the probability below each cell's upper end, with the Euler–Maclaurin correction to the midpoint rule."""
    return np.ascontiguousarray((np.tri(size) + (np.eye(size, k=1) - np.eye(size)) / 24)[:-1].T)


def _quantiles(below: Array, points: Array, probabilities: Array) -> Array:
    tails, rows = probabilities[:, None], np.arange(len(below))
    cell = np.minimum(np.maximum((below > tails[..., None]).argmax(axis=2), 1), points.shape[1] - 2)
    around = cell + np.array([-1, 0, 1])[:, None, None]
    # A tail is nearly straight on the logit scale.
    left, right = logit(np.minimum(np.maximum(below[rows, around[:2]], 1e-9), 1 - 1e-9))
    shift = np.minimum(np.maximum((logit(tails) - left) / np.maximum(right - left, 1e-9), 0), 1) - 0.5
    before, middle, after = points[rows, around]
    return np.asarray(middle + 0.5 * shift * (after - before + shift * (after - 2 * middle + before)))
