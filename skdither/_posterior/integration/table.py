"""The posterior of many columns as matrix products, with σ unknown.

On a fixed grid of (μ, σ), the log-likelihood Σᵢ log P(yᵢ | μ, σ) is linear in a column's histogram. Each reading
is shared between its two nearest knots (linear binning), so a class of columns is one product of their histograms
with a table of log P at the knots. Outliers only change the table. A column whose posterior spills over its grid,
or is too sharp for it, is left to the adaptive quadrature.
"""

from collections import defaultdict
from dataclasses import dataclass
from threading import Lock

import numpy as np
from scipy.special import logit

from skdither._posterior.integration.contamination import Background, Cluster
from skdither._posterior.integration.student import FINE_STEPS
from skdither._posterior.integration.table_layout import QUIET, Basis, Class, Grid, classify, lay_out
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._types import Array, Fields
from skdither.theory._density import log_density

COUNTS = 11, 6_000
"""With fewer readings the tails are too long for a grid; with more, quadrature costs little beside sorting them."""
MOST_CONFIDENCE = 0.995
_MOST_ON_LEVELS = 2_500
"""The ridge of quiet plain readings narrows as they grow in number, and needs ever more ratios."""
_OUTLIER_CLASS_WIDTH = 0.1
"""In the logarithm of the outliers' density."""
_LEAST_LOG = -60.0
"""A lower bound on the table, which keeps a cliff between two knots from reaching into the next cell."""
_TILE = 250_000
"""Multiplications in one product. OpenBLAS starts threads of its own from 2¹⁸, and they would fight ours."""
_STRIP = 4
_CELLS_AT_ONCE = 2**17
_SPILL = 4e-4
"""The most probability allowed at a grid's edge."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""
_CACHE_BYTES = 100e6
"""A frame of dithered readings among background counts cycles through about 90 MB of tables."""


@dataclass(frozen=True)
class _Table:
    grid: Grid
    outliers: bool
    log_terms: Array
    """Of shape (σ, knots below and above the centre and a last row for the prior, μ)."""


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
    # Twelve σ out the bound has taken over, and the far tail is slow to compute.
    above = log_density(np.minimum(np.abs(grid.knots.points[:, None] - grid.locations), 0.5 + 12 * ratio), ratio)
    outliers = bool(np.isfinite(kind.log_background))
    # Among outliers the terms are bounded, and those of far readings are zero, so single precision is enough.
    if outliers:
        above = np.log1p(np.exp(np.maximum(above - kind.log_background, -30).astype(np.float32)))
    above = np.maximum(above, _LEAST_LOG)
    prior = grid.log_prior[:, None, None] + np.log(np.gradient(grid.locations, edge_order=2))
    return _Table(grid, outliers, np.concatenate([above, above[..., ::-1], prior], axis=1, dtype=above.dtype))


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> tuple[Array, Fields]:
    """The columns that the tables can do, and their answers."""
    rows, classes, centre = _choose(levels, background) if (confidence or 0) <= MOST_CONFIDENCE else (np.arange(0),) * 3
    fields: Fields = {"accurate": np.zeros(len(levels), dtype=bool)}
    is_first = np.append(True, (classes[1:] != classes[:-1]).any(axis=1)) if len(rows) else rows
    starts = np.flatnonzero(is_first).tolist()
    by_size: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
        basis, size, spread, log_background = classes[start].tolist()
        table = _table_of(Class(Basis(basis), int(size), int(spread), log_background))
        locations, at_once = table.grid.locations, max(_CELLS_AT_ONCE // table.log_terms[:, 0].size, 1)
        for first in range(start, stop, at_once):
            part = slice(first, min(first + at_once, stop))
            marginal, sigma, spill = _integrate_class(levels, rows[part], centre[part], table)
            by_size[len(locations)].append((rows[part], centre[part], marginal, sigma, spill, locations[None]))
    # One summary serves all classes whose grids are of a size.
    for parts in by_size.values():
        where, middle, marginal, sigma, spill, locations = map(np.concatenate, zip(*parts, strict=True))
        answers = _summarise(marginal, locations.repeat([len(part[0]) for part in parts], axis=0), confidence)
        answers |= {name: answers[name] + middle for name in answers.keys() - {"standard_error"}}
        contained = marginal[:, 0] + marginal[:, -1] < _SPILL * min(20 * (1 - (confidence or 0)), 1)
        accurate = contained & (spill < 5 * _SPILL) & (marginal.max(axis=1) < _SHARPEST)
        store(fields, answers | {"sigma": sigma, "accurate": accurate}, where, len(levels))
    rows = np.flatnonzero(fields.pop("accurate"))
    return rows, {name: each[rows] for name, each in fields.items()}


def _choose(levels: Levels, background: Background | None) -> tuple[Array, Array, Array]:
    """The columns worth trying, in order of class, with their classes and centres."""
    if background is None:
        count, mean, variance = levels.moments()
        good, least, greatest = Cluster(count, mean, np.sqrt(variance)), levels.least, levels.greatest
        log_background, n_distinct = np.full(len(levels), -np.inf), levels.size
    else:
        good, least, greatest = background.good, background.low, background.high
        log_background = np.round(background.log_background / _OUTLIER_CLASS_WIDTH) * _OUTLIER_CLASS_WIDTH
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
    classes, centre = classify(good, least, greatest, mode, log_background)
    rows = np.flatnonzero(usable & (good.deviation < FINE_STEPS))
    rows = rows[np.lexsort(classes[rows].T)]
    return rows, classes[rows], centre[rows]


def _integrate_class(levels: Levels, rows: Array, centre: Array, table: _Table) -> tuple[Array, Array, Array]:
    """The posterior of μ, the mean of σ, and the probability at the ends of the range of σ."""
    unweighted = levels.is_unweighted and levels.size[rows].min() == levels.values.shape[1]
    weights = None if unweighted else levels.weights[rows]
    histograms, outside = _bin(levels.values[rows] - centre[:, None], weights, table.grid)
    of_location, of_ratio = _marginals(histograms, table)
    # Beyond the last knot only an outlier's probability is constant.
    spill = of_ratio[:, -1] + of_ratio[:, 0] * (not table.grid.from_zero) + outside * (not table.outliers)
    return of_location, of_ratio @ table.grid.ratios, spill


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
    n_columns, (n_ratios, n_knots, n_locations) = len(histograms), table.log_terms.shape
    # BLAS rounds differently in a last, partial strip of rows. Padding keeps a column's answer the same in any block.
    padded = np.zeros((-(-n_columns // _STRIP) * _STRIP, n_knots), table.log_terms.dtype)
    padded[:n_columns] = histograms
    log_joint = np.empty((len(padded), n_ratios, n_locations), padded.dtype)
    tile = max(_TILE // (n_knots * n_locations * _STRIP), 1) * _STRIP
    for start in range(0, n_columns, tile):
        np.matmul(padded[start : start + tile], table.log_terms, out=log_joint[start : start + tile].transpose(1, 0, 2))
    log_joint, joint = log_joint[:n_columns], np.empty((n_columns, n_ratios, n_locations), np.float32)
    np.subtract(log_joint, log_joint.max(axis=(1, 2), keepdims=True), out=joint, casting="same_kind")
    # Single precision is enough from here, and subnormal numbers would be slow.
    np.exp(np.maximum(joint, np.float32(-40), out=joint), out=joint)
    of_location, of_ratio = np.einsum("ijk->ik", joint).astype(float), np.einsum("ijk->ij", joint).astype(float)
    return of_location / of_location.sum(axis=1, keepdims=True), of_ratio / of_ratio.sum(axis=1, keepdims=True)


def _summarise(marginal: Array, points: Array, confidence: float | None) -> Fields:
    """Moments and quantiles from the probabilities of the cells about ``points``."""
    mean = np.einsum("ij,ij->i", marginal, points)
    variance = np.einsum("ij,ij,ij->i", marginal, points, points) - mean**2
    fields = {"location": mean, "standard_error": np.sqrt(np.maximum(variance, 0))}
    if confidence is not None:
        # The distribution function at the cells' ends, with the Euler–Maclaurin correction to the midpoint rule.
        below = np.cumsum(marginal[:, :-1], axis=1) + (marginal[:, 1:] - marginal[:, :-1]) / 24
        tails, rows = np.array([[0.5 - 0.5 * confidence], [0.5 + 0.5 * confidence]]), np.arange(len(mean))
        cell = np.minimum(np.maximum((below < tails[..., None]).sum(axis=2), 1), points.shape[1] - 2)
        around = cell + np.array([-1, 0, 1])[:, None, None]
        # A tail is nearly straight on the logit scale.
        left, right = logit(np.minimum(np.maximum(below[rows, around[:2]], 1e-9), 1 - 1e-9))
        shift = np.minimum(np.maximum((logit(tails) - left) / np.maximum(right - left, 1e-9), 0), 1) - 0.5
        before, middle, after = points[rows, around]
        fields["low"], fields["high"] = middle + 0.5 * shift * (after - before + shift * (after - 2 * middle + before))
    return fields
