"""The log-likelihood at a lattice's nodes, as one matrix product. See "The integral" in docs/method.md.

Within a short cell of readings, log P is a quintic in the reading. So a column's log-likelihood is the product of its
moments in each cell with the coefficients of those quintics, which all columns of like size share.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from skdither._kernels.likelihood import log_contaminated
from skdither._kernels.products import product
from skdither._types import Array
from skdither.theory._density import log_density

CERTAIN_FROM = 6.0
"""In σ. Further inside its interval, a reading's probability is 1 to nine digits."""
_CELLS_PER_SIGMA = 2.0
_N_POWERS = 6
"""Over such a cell, so many powers hold the answer within a thousandth of its standard error."""
_MOST_COEFFICIENTS = 160_000
"""With more, one column's product would cost as much as its terms."""
_FITTED_AT = 0.5 + 0.5 * chebyshev.chebpts1(_N_POWERS)
"""Places in a cell, from 0 to 1."""
_TO_POWERS = np.linalg.inv(np.vander(_FITTED_AT, increasing=True))


def unit_nodes(size: int) -> Array:
    """One apart, about zero."""
    return np.arange(size) - 0.5 * (size - 1)


def log_terms(residual: Array, ratio: Array | float, log_background: Array | float) -> Array:
    """log P, or log((P + c)/(1 + c)). Either is zero for a reading that is certain."""
    if np.isfinite(log_background).any():
        return log_contaminated(residual, None, ratio, log_background) - np.logaddexp(0, log_background)
    return log_density(np.abs(residual), ratio)


@dataclass(frozen=True)
class Quintics:
    inner: float
    """Readings nearer than this to the centre are certain at every node."""
    width: float
    """Of a cell. The cells lie side by side on both sides, from ``inner`` outwards."""
    n_cells: int
    """On both sides together."""
    coefficients: Array
    """Of shape (powers × cells, nodes)."""

    def log_likelihood(self, offsets: Array, weights: Array | None) -> Array:
        """For each row of readings about the centre, which are overwritten."""
        if self.inner:
            # With little noise only the outermost readings say anything. The gap between the two sides is closed.
            telling = (offsets.min(axis=0) < -self.inner) | (offsets.max(axis=0) > self.inner)
            offsets = offsets.compress(telling, axis=1)
            weights = None if weights is None else weights.compress(telling, axis=1)
            offsets -= np.clip(offsets, -self.inner, self.inner)
        cell, place = self._cells_and_places(offsets)
        return product(self._moments(cell, place, weights), self.coefficients)

    def _cells_and_places(self, offsets: Array) -> tuple[Array, Array]:
        """Each reading's cell, numbered on through all the columns, and its place in that. It works in place."""
        place = offsets
        place *= 1 / self.width
        place += self.n_cells // 2
        # Only an outlier lies beyond the cells, where its probability is constant.
        np.clip(place, 0, self.n_cells - 1e-9, out=place)
        cell = np.floor(place)
        place -= cell
        cell += self.n_cells * np.arange(len(place), dtype=float)[:, None]
        return cell.astype(np.intp).ravel(), place

    def _moments(self, cell: Array, place: Array, weights: Array | None) -> Array:
        """For each column and cell, the sums of the powers of the readings' places."""
        n_columns = len(place)
        moments = np.empty((n_columns, _N_POWERS, self.n_cells))
        terms = weights
        for power in range(_N_POWERS):
            if power:
                terms = place if terms is None else terms * place
            sums = np.bincount(cell, None if terms is None else terms.ravel(), n_columns * self.n_cells)
            moments[:, power] = sums.reshape(n_columns, self.n_cells)
        return moments.reshape(n_columns, -1)


@lru_cache(maxsize=48)
def fit_quintics(ratio: float, spacing: float, n_nodes: int, log_background: float) -> Quintics | None:
    """None if they would be too many."""
    nodes = spacing * unit_nodes(n_nodes)
    width = ratio / _CELLS_PER_SIGMA
    inner = max(0.5 - nodes[-1] - CERTAIN_FROM * ratio, 0)
    # No good reading lies further from the centre than this. An outlier's cells run on until it is far from every node.
    outer = 0.5 + CERTAIN_FROM * ratio
    if np.isfinite(log_background):
        outer += nodes[-1]
    n_on_a_side = int((outer - inner) / width) + 1
    if 2 * n_on_a_side * _N_POWERS * n_nodes > _MOST_COEFFICIENTS:
        return None

    readings = inner + width * (np.arange(n_on_a_side) + _FITTED_AT[:, None])
    above = log_terms(readings[..., None] - nodes, ratio, log_background)
    below = above[::-1, ::-1, ::-1]
    coefficients = np.tensordot(_TO_POWERS, np.concatenate([below, above], axis=1), 1)
    return Quintics(inner, width, 2 * n_on_a_side, coefficients.reshape(-1, n_nodes))
