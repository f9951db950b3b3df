"""A class's table of log P(y | μ, σ), and its product with histograms. See "The integral" in docs/method.md.

The table has log P for a reading at each of some knots. A reading between two knots is shared between them (linear
binning). Outliers only change the table, to log(P + c).
"""

from dataclasses import dataclass
from math import ceil
from threading import Lock

import numpy as np

from skdither._kernels.products import MOST_MULTIPLICATIONS
from skdither._posterior.integration.constant.table_axes import Axes, lay_out
from skdither._posterior.integration.constant.table_classes import TableClass
from skdither._types import Array
from skdither.theory._density import log_density

_LEAST_BOUND, _BOUND_PER_READING = 60.0, 2.0
"""On what one reading can cost in log-likelihood. It keeps a cliff between two knots from reaching into the next cell.
It must exceed what all the other readings gain from too small a σ, or a far reading would simply be given up."""
_NEGLIGIBLE_LOG_ODDS = -30
"""Of a reading's being good. Single precision loses any less."""
_NEGLIGIBLE_LOG = -40.0
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""
_TILES = 16, 8, 4
"""Columns in one product: the most that leave it too small to wake BLAS's threads."""
_CACHE_BYTES = 100e6
"""A frame of dithered readings among background counts cycles through about 90 MB of tables."""


@dataclass(frozen=True)
class Table:
    kind: TableClass
    axes: Axes
    log_terms: Array
    """Of shape (σ, μ, the knots below and above the centre and a last one for the prior)."""

    @property
    def n_cells(self) -> int:
        return self.log_terms[..., 0].size

    def posterior(self, offsets: Array, weights: Array | None) -> tuple[Array, Array]:
        """For each row of readings about the centre: the posterior of μ and that of σ, each summing to one."""
        log_joint = _log_joint(_bin(offsets, weights, self.axes.signed_knots), self.log_terms)
        log_joint -= log_joint.max(axis=(0, 1))
        log_joint.clip(_NEGLIGIBLE_LOG, 0, out=log_joint)
        joint = np.exp(log_joint, out=log_joint)

        def summed_over(axis: int) -> Array:
            mass = joint.sum(axis=axis).T[: len(offsets)].astype(float, order="C")
            return mass / mass.sum(axis=1, keepdims=True)

        return summed_over(axis=0), summed_over(axis=1)


CACHE: dict[TableClass, Table] = {}
"""The tables last used, oldest first. Threads share it."""
_LOCK = Lock()


def table_of(kind: TableClass) -> Table:
    with _LOCK:
        if kind in CACHE:
            # Put back, it is the newest.
            table = CACHE.pop(kind)
            CACHE[kind] = table
            return table
    table = _tabulate(kind)
    with _LOCK:
        CACHE[kind] = table
        while sum(each.log_terms.nbytes for each in CACHE.values()) > _CACHE_BYTES:
            oldest = next(iter(CACHE))
            del CACHE[oldest]
    return table


def _tabulate(kind: TableClass) -> Table:
    axes = lay_out(kind)
    above = _log_probabilities(kind, axes)
    # A constant for each knot cancels from the posterior. Without it the sums are small, and fit single precision.
    above -= above.max(axis=(0, 2), keepdims=True)
    # The knots below the centre mirror those above it.
    below = above[:, :0:-1, ::-1]
    widths = np.gradient(axes.locations, edge_order=2) if axes.widths is None else axes.widths
    prior = axes.ratios.log_prior[:, None, None] + np.log(widths)
    log_terms = np.concatenate([below, above, prior], axis=1).swapaxes(1, 2)
    return Table(kind, axes, log_terms.astype(np.float32, order="C"))


def _log_probabilities(kind: TableClass, axes: Axes) -> Array:
    """Of shape (σ, knots from the centre up, μ)."""
    ratio = axes.ratios.values[:, None, None]
    most_cost = _LEAST_BOUND + _BOUND_PER_READING * kind.n_readings
    # From this far out the bound has taken over, and the far tail is slow to compute.
    bounded_from = 0.5 + np.sqrt(2 * most_cost) * ratio
    distance = np.abs(axes.knots[:, None] - axes.locations)
    log_if_good = log_density(np.minimum(distance, bounded_from), ratio)
    if not kind.has_outliers:
        return np.maximum(log_if_good, -most_cost)
    # log(1 + P/c), which is log(P + c) but for a constant.
    log_odds = np.maximum(log_if_good - kind.log_background, _NEGLIGIBLE_LOG_ODDS)
    return np.log1p(np.exp(log_odds))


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
