"""The posterior of many columns as matrix products, with σ unknown.

On a fixed grid of (μ, σ), the log-likelihood Σᵢ log P(yᵢ | μ, σ) is linear in a column's histogram. Each reading
is shared between its two nearest knots (linear binning), so a class of columns is one product of their histograms
with a table of log P at the knots. Strays only change the table. A column whose posterior spills over its grid,
or is too sharp for it, is left to the adaptive quadrature.
"""

from collections import OrderedDict
from dataclasses import dataclass
from threading import Lock

import numpy as np
from scipy.special import logit

from skdither._posterior.clusters import Cluster
from skdither._posterior.strays import Background
from skdither._posterior.student import FINE_STEPS
from skdither._posterior.table_layout import QUIET, Basis, Class, Grid, classify, lay_out
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._types import Array, Fields
from skdither.theory._noise import log_density

COUNTS = 11, 6_000
"""With fewer readings the tails are too long for a grid; with more, quadrature costs little beside sorting them."""
MOST_CONFIDENCE = 0.995
_MOST_ON_LEVELS = 2_500
"""The ridge of quiet plain readings narrows as they grow in number, and needs ever more ratios."""
_STRAY_CLASS_WIDTH = 0.1
"""In the logarithm of the strays' density."""
_LEAST_LOG = -60.0
"""A floor under the table, which keeps a cliff between two knots from reaching into the next cell."""
_TILE = 32
"""Columns in one product with one σ's table. It is too small to wake BLAS's threads, which would fight ours."""
_CELLS_AT_ONCE = 2**18
_SPILL = 4e-4
"""The most probability allowed at a grid's edge."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""
_CACHE_BYTES = 48e6


@dataclass(frozen=True)
class _Table:
    grid: Grid
    log_terms: Array
    """Of shape (σ, knots below and above the centre and a last row for the prior, μ)."""


class _Cache:
    """The tables last used, up to a size. Threads may share it."""

    def __init__(self) -> None:
        self._tables: OrderedDict[Class, _Table] = OrderedDict()
        self._lock = Lock()
        self.nbytes = 0

    def get(self, kind: Class) -> _Table:
        with self._lock:
            if kind in self._tables:
                self._tables.move_to_end(kind)
                return self._tables[kind]
        table = _tabulate(kind)
        with self._lock:
            self.nbytes += table.log_terms.nbytes * (kind not in self._tables)
            self._tables[kind] = table
            while self.nbytes > _CACHE_BYTES:
                self.nbytes -= self._tables.popitem(last=False)[1].log_terms.nbytes
        return table


CACHE = _Cache()


def _tabulate(kind: Class) -> _Table:
    grid = lay_out(kind)
    above = log_density(np.abs(grid.knots.points[:, None] - grid.locations), grid.ratios[:, None, None])
    above = np.log(np.exp(np.maximum(above, _LEAST_LOG)) + np.exp(kind.log_stray))
    prior = grid.log_prior[:, None, None] + np.log(np.gradient(grid.locations, edge_order=2))
    return _Table(grid, np.concatenate([above, above[..., ::-1], prior], axis=1))


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that the tables can do, and their answers."""
    rows, classes, centre = _choose(levels, background) if (confidence or 0) <= MOST_CONFIDENCE else (np.arange(0),) * 3
    fields: Fields = {"accurate": np.zeros(len(levels), dtype=bool)}
    # Grids on levels have more locations than the others, so the two are summarised apart.
    for group in (classes[:, 0] == Basis.LEVELS, classes[:, 0] != Basis.LEVELS) if len(rows) else ():
        if group.any():
            answers = _integrate_alike(levels, rows[group], classes[group], centre[group], confidence)
            store(fields, answers, rows[group], len(levels))
    rows = np.flatnonzero(fields.pop("accurate"))
    return rows, {name: each[rows] for name, each in fields.items()}


def _choose(levels: Levels, background: Background | None) -> tuple[Array, Array, Array]:
    """The columns worth trying, in order of class, with their classes and centres."""
    if background is None:
        count, mean, variance = levels.moments()
        good, least, greatest = Cluster(count, mean, np.sqrt(variance)), levels.least, levels.greatest
        log_stray, n_distinct = np.full(len(levels), -np.inf), levels.size
    else:
        good, least, greatest = background.good, background.low, background.high
        log_stray = np.round(background.log_stray / _STRAY_CLASS_WIDTH) * _STRAY_CLASS_WIDTH
        n_distinct = background.core(levels).sum(axis=1)
    mode = np.full(len(levels), np.nan)
    if (rows := np.flatnonzero((n_distinct < 6) & (good.deviation**2 < QUIET) & (good.count < _MOST_ON_LEVELS))).size:
        values = levels.values[rows]
        commonest = values[np.arange(len(rows)), levels.weights[rows].argmax(axis=1)]
        offsets = np.clip(values - commonest[:, None], -4, 4)
        mode[rows] = np.where((np.abs(offsets - np.round(offsets)) < 1e-9).all(axis=1), commonest, np.nan)
    usable = (n_distinct > 0.4 * good.count) & (greatest - least > 0.4) | (n_distinct > 2) & (greatest - least > 1.9)
    usable = (usable | ~np.isnan(mode)) & (good.count >= COUNTS[0]) & (good.count <= COUNTS[1])
    if levels.bounds is not None:
        usable &= (np.abs(levels.bounds) == 0.5).all(axis=(1, 2))
    rows = np.flatnonzero(usable & (good.deviation < FINE_STEPS))
    classes, centre = classify(good.select(rows), least[rows], greatest[rows], mode[rows])
    classes = np.column_stack([classes, log_stray[rows]])
    order = np.lexsort(classes.T)
    return rows[order], classes[order], centre[order]


def _integrate_alike(levels: Levels, rows: Array, classes: Array, centre: Array, confidence: float | None) -> Fields:
    is_first = np.append(True, (classes[1:] != classes[:-1]).any(axis=1))
    starts = np.flatnonzero(is_first).tolist()
    unweighted = levels.is_unweighted and levels.size.min() == levels.values.shape[1]
    marginals, locations, (sigma, spill) = [], [], np.empty((2, len(rows)))
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        basis, count, spread, log_stray = classes[start].tolist()
        table = CACHE.get(Class(Basis(basis), int(count), int(spread), log_stray))
        locations.append(table.grid.locations)
        at_once = max(_CELLS_AT_ONCE // table.log_terms[:, 0].size, 1)
        for first in range(start, stop, at_once):
            part = slice(first, min(first + at_once, stop))
            offsets = levels.values[rows[part]] - centre[part, None]
            histograms, outside = _bin(offsets, None if unweighted else levels.weights[rows[part]], table.grid)
            of_location, of_ratio = _marginals(histograms, table)
            marginals.append(of_location)
            sigma[part] = of_ratio @ table.grid.ratios
            # Beyond the last knot only a stray's probability is constant.
            spill[part] = (
                of_ratio[:, -1] + of_ratio[:, 0] * (not table.grid.from_zero) + outside * (log_stray == -np.inf)
            )
    marginal = np.concatenate(marginals)
    fields = _summarise(marginal, np.array(locations)[np.cumsum(is_first) - 1], confidence)
    for name in fields.keys() - {"standard_error"}:
        fields[name] += centre
    contained = marginal[:, 0] + marginal[:, -1] < _SPILL * min(20 * (1 - (confidence or 0)), 1)
    return fields | {"sigma": sigma, "accurate": contained & (spill < 5 * _SPILL) & (marginal.max(axis=1) < _SHARPEST)}


def _bin(offsets: Array, weights: Array | None, grid: Grid) -> tuple[Array, Array]:
    """Each column's histogram on the knots, with a last one for the prior; and whether a reading is beyond them."""
    knots, stretch = grid.knots.points, grid.knots
    n_knots, n_columns = len(knots), len(offsets)
    distance = np.abs(offsets)
    outside = distance.max(axis=1) > knots[-1] * (1 + 1e-9)
    np.minimum(distance, knots[-1], out=distance)
    # Single precision only picks the cell; a reading that it puts just outside is extrapolated to.
    t = np.arcsinh((distance.astype(np.float32) - np.float32(stretch.middle)) * np.float32(1 / stretch.scale))
    cell = ((t - np.float32(stretch.t[0])) * np.float32((1 - 1e-6) / (stretch.t[1] - stretch.t[0]))).astype(np.intp)
    distance -= knots.take(cell, mode="clip")
    distance *= (1 / np.diff(knots)).take(cell, mode="clip")
    width = 2 * n_knots + 1
    cell += (offsets < 0) * n_knots + np.arange(0, n_columns * width, width)[:, None]
    upper = np.bincount(cell.ravel(), (distance if weights is None else distance * weights).ravel(), n_columns * width)
    histograms = np.bincount(cell.ravel(), None if weights is None else weights.ravel(), n_columns * width) - upper
    histograms[1:] += upper[:-1]
    histograms[width - 1 :: width] = 1
    return histograms.reshape(n_columns, width), outside


def _marginals(histograms: Array, table: _Table) -> tuple[Array, Array]:
    """The posterior of μ and that of σ, each summing to one."""
    n_columns, (n_ratios, _, n_locations) = len(histograms), table.log_terms.shape
    log_joint = np.empty((n_columns, n_ratios, n_locations))
    for start in range(0, n_columns, _TILE):
        tile = slice(start, start + _TILE)
        np.matmul(histograms[tile], table.log_terms, out=log_joint[tile].transpose(1, 0, 2))
    flat = log_joint.reshape(n_columns, -1)
    flat -= flat.max(axis=1, keepdims=True)
    # Single precision is enough from here, and subnormal numbers would be slow.
    joint = np.maximum(log_joint.astype(np.float32), np.float32(-40))
    np.exp(joint, out=joint)
    of_location, of_ratio = np.einsum("ijk->ik", joint).astype(float), np.einsum("ijk->ij", joint).astype(float)
    return of_location / of_location.sum(axis=1, keepdims=True), of_ratio / of_ratio.sum(axis=1, keepdims=True)


def _summarise(marginal: Array, points: Array, confidence: float | None) -> Fields:
    """Moments and quantiles from the probabilities of the cells about ``points``."""
    mean = np.einsum("ij,ij->i", marginal, points)
    variance = np.einsum("ij,ij,ij->i", marginal, points, points) - mean**2
    fields = {"location": mean, "standard_error": np.sqrt(np.maximum(variance, 0))}
    if confidence is not None:
        # The distribution function at the cells' ends, with the Euler–Maclaurin correction to the midpoint rule.
        below, rows = np.cumsum(marginal[:, :-1], axis=1) + np.diff(marginal, axis=1) / 24, np.arange(len(mean))
        for name, level in (("low", 0.5 - 0.5 * confidence), ("high", 0.5 + 0.5 * confidence)):
            cell = np.clip((below < level).sum(axis=1), 1, points.shape[1] - 2)
            # A tail is nearly straight on the logit scale.
            left, right = (logit(np.clip(below[rows, cell + side], 1e-9, 1 - 1e-9)) for side in (-1, 0))
            shift = np.clip((logit(level) - left) / np.maximum(right - left, 1e-9), 0, 1) - 0.5
            before, middle, after = (points[rows, cell + side] for side in (-1, 0, 1))
            fields[name] = middle + 0.5 * shift * (after - before + shift * (after - 2 * middle + before))
    return fields
