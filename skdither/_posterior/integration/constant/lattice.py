"""The posterior of many columns with σ known, on an even lattice in μ.

The posterior is smooth on the scale of σ, so sums over a lattice that fine are as good as integrals (Trefethen and
Weideman, 2014). Within a short cell of readings, log P is a quintic in the reading. So the log-likelihood of a class
of columns is one product of their moments in each cell with a table of those quintics. A column whose posterior spills
over its lattice, or is too sharp for it, is left to the adaptive quadrature.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri, sici

from skdither._kernels.likelihood import log_contaminated
from skdither._kernels.products import product
from skdither._posterior.integration.common.contamination import Background
from skdither._posterior.integration.common.rough import rough_bound
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._readings.ragged import equal_rows
from skdither._types import Array, Fields
from skdither.theory._density import log_density

MOST_READINGS = 6_000
"""With more, quadrature costs little beside sorting them."""
MOST_CONFIDENCE = 0.995
_SPACING = 0.6, 0.42
"""The most that nodes are apart: in σ, and in the standard errors to be expected."""
_SIZES = np.array([32, 40, 48, 64, 96, 128, 192, 256, 384])
_N_ERRORS = 5.8, 8.0
"""How far a lattice reaches, in those errors or in σ: without a background and with one."""
_MEAN_TAKES_OVER = 0.2
_SPILL = 3e-7, 1e-4
"""The most probability allowed at a lattice's ends: as a rule, and where the background or σ is known only roughly."""
_SHARPEST = 0.31
"""The most allowed at any one node: that of a Gaussian 1.3 nodes wide."""
_CELLS_PER_SIGMA = 2.0
_REACH = 6.0
"""In σ. Further inside its interval, a reading's probability is 1 to nine digits."""
_LARGEST_TABLE = 160_000
_FEW_LEVELS = 12
_MOST_TERMS = 5_000
"""Of a column that has no table, as when each has its own σ. Beyond this the quadrature is quicker."""
_TERMS_AT_ONCE = 2**18
_FITTED_AT = 0.5 + 0.5 * chebyshev.chebpts1(6)
_TO_POWERS = np.linalg.inv(np.vander(_FITTED_AT, increasing=True))


@dataclass(frozen=True)
class _Table:
    inner: float
    """Readings nearer than this to the centre have the same probability at every node."""
    width: float
    """Of a cell. The cells lie side by side on both sides, from ``inner`` outwards."""
    n_cells: int
    """On each side."""
    quintics: Array
    """Of shape (powers × cells, nodes)."""


def integrate(
    levels: Levels, background: Background | None, ratio: Array, confidence: float | None
) -> tuple[Array, Fields]:
    """The columns that a lattice can do, and their answers. A NaN ``ratio`` is passed over."""
    fields: Fields = {"accurate": np.zeros(len(levels), dtype=bool)}
    lattices = _log_likelihoods(levels, background, ratio) if (confidence or 0) <= MOST_CONFIDENCE else ()
    for rows, centre, spacing, log_likelihood in lattices:
        mass, _, accurate = _normalise(log_likelihood, background is None)
        found = {name: spacing * each for name, each in _summarise(mass, confidence).items()}
        found |= {name: found[name] + centre for name in found.keys() - {"standard_error"}}
        store(fields, found | {"accurate": accurate}, rows, len(levels))
    rows = np.flatnonzero(fields.pop("accurate"))
    return rows, {name: each[rows] for name, each in fields.items()} | {"sigma": ratio[rows]}


def log_evidence(levels: Levels, background: Background | None, ratio: Array) -> Array:
    """log ∫ L dμ, less a term that does not depend on σ. NaN for the columns that a lattice cannot do."""
    found = np.full(len(levels), np.nan)
    for rows, _, spacing, log_likelihood in _log_likelihoods(levels, background, ratio):
        _, log_total, accurate = _normalise(log_likelihood, False)
        found[rows] = np.where(accurate, log_total + np.log(spacing), np.nan)
    return found


def _normalise(log_likelihood: Array, strict: bool) -> tuple[Array, Array, Array]:
    """The probability at each node, the log of the sum of L, and whether the lattice holds and resolves it."""
    top = log_likelihood.max(axis=1)
    mass = np.exp((log_likelihood - top[:, None]).clip(-60, 0))
    total = mass.sum(axis=1)
    mass /= total[:, None]
    return mass, top + np.log(total), (mass[:, 0] + mass[:, -1] < _SPILL[not strict]) & (total * _SHARPEST > 1)


def _log_likelihoods(
    levels: Levels, background: Background | None, ratio: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For some columns at a time: their rows, the centres and spacings of their lattices, and log L at the nodes."""
    if background is None:
        count, mean, least, greatest = levels.count, levels.mean, levels.least, levels.greatest
        log_background = np.full(len(levels), -np.inf)
    else:
        count, mean, least, greatest = background.good.count, background.good.centre, background.low, background.high
        log_background = background.log_class
    count, noise = 2 ** (np.rint(2 * np.log2(count)) / 2), np.fmax(ratio, 1e-12)
    error, n_errors = np.sqrt(rough_bound(noise) / count), _N_ERRORS[background is not None]
    # The best guess moves from the midrange to the mean as the noise grows, and is as unsure as they are apart.
    lean, apart = np.minimum(noise / _MEAN_TAKES_OVER, 1) ** 0.6, mean - 0.5 * (least + greatest)
    centre, plateau = mean - (1 - lean) * apart, 0.5 * np.maximum(1 - (greatest - least), 0)
    reach = plateau + np.minimum((n_errors + 1.7) * error, n_errors * noise)
    reach += (1 - lean) * np.minimum(np.abs(apart), noise)
    spacing = np.minimum(_SPACING[0] * noise, _SPACING[1] * error)
    size = np.searchsorted(_SIZES, 2 * reach / spacing)
    usable = (size < len(_SIZES)) & (count <= MOST_READINGS) & (ratio > 0) & levels.is_ordinary
    usable &= np.maximum(greatest - centre, centre - least) < 0.5 + _REACH * noise
    # On a few levels the quintics' errors would add up, and a table saves nothing.
    tabled = (levels.size > np.minimum(0.5 * count, _FEW_LEVELS)) & (np.fmin.reduce(ratio) == np.fmax.reduce(ratio))
    for rows in equal_rows(np.column_stack([size, count * tabled, np.where(tabled, log_background, 0)]), usable):
        first, n_nodes = rows[0], int(_SIZES[size[rows[0]]])
        table = _tabulate(noise[first], spacing[first], n_nodes, log_background[first]) if tabled[first] else None
        if table is None and not (rows := rows[levels.size[rows] * n_nodes <= _MOST_TERMS]).size:
            continue
        n_terms = levels.size[rows].max() * n_nodes if table is None else levels.size[rows].max() + len(table.quintics)
        for part in np.array_split(rows, min(len(rows) * n_terms // _TERMS_AT_ONCE + 1, len(rows))):
            offsets, weights = levels.about(part, centre[part])
            if table is None:
                nodes = spacing[part, None, None] * _nodes(n_nodes)
                terms = _log_terms(offsets[..., None] - nodes, *(x[part, None, None] for x in (noise, log_background)))
                found = terms.sum(axis=1) if weights is None else np.einsum("ijk,ij->ik", terms, weights)
            else:
                found = product(_moments(offsets, weights, table), table.quintics)
            yield part, centre[part], spacing[part], found


def _nodes(size: int) -> Array:
    return np.arange(size) - 0.5 * (size - 1)


def _log_terms(residual: Array, ratio: Array | float, log_background: Array | float) -> Array:
    """Zero for a reading that is certain, with a background or without."""
    if np.isfinite(log_background).any():
        return log_contaminated(residual, None, ratio, log_background) - np.logaddexp(0, log_background)
    return log_density(np.abs(residual), ratio)


@lru_cache(maxsize=48)
def _tabulate(ratio: float, spacing: float, n_nodes: int, log_background: float) -> _Table | None:
    nodes = spacing * _nodes(n_nodes)
    inner, width = max(0.5 - nodes[-1] - _REACH * ratio, 0), ratio / _CELLS_PER_SIGMA
    n_cells = int((0.5 + nodes[-1] * np.isfinite(log_background) + _REACH * ratio - inner) / width) + 1
    if 2 * len(_FITTED_AT) * n_cells * n_nodes > _LARGEST_TABLE:
        return None
    above = inner + width * (np.arange(n_cells) + _FITTED_AT[:, None])
    terms = _log_terms(above[..., None] - nodes, ratio, log_background)
    quintics = np.tensordot(_TO_POWERS, np.concatenate([terms[::-1, ::-1, ::-1], terms], axis=1), 1)
    return _Table(inner, width, n_cells, quintics.reshape(-1, n_nodes))


def _moments(offsets: Array, weights: Array | None, table: _Table) -> Array:
    """For each column and cell, the sums of the powers of the readings' places in that cell."""
    n_columns, n_cells = len(offsets), 2 * table.n_cells
    if table.inner:
        # With little noise only the outermost readings say anything.
        telling = (offsets.min(axis=0) < -table.inner) | (offsets.max(axis=0) > table.inner)
        offsets, weights = offsets.compress(telling, 1), None if weights is None else weights.compress(telling, 1)
        offsets -= np.clip(offsets, -table.inner, table.inner)
    offsets *= 1 / table.width
    offsets += table.n_cells
    # Only an outlier lies beyond the cells, where its probability is constant.
    place = np.clip(offsets, 0, n_cells - 1e-9, out=offsets)
    whole = np.floor(place)
    place -= whole
    whole += np.arange(0.0, n_columns * n_cells, n_cells)[:, None]
    cell, power = whole.astype(np.intp).ravel(), weights
    moments = np.empty((n_columns, len(_FITTED_AT), n_cells))
    for order in range(len(_FITTED_AT)):
        if order:
            power = place if power is None else power * place
        sums = np.bincount(cell, None if power is None else power.ravel(), n_columns * n_cells)
        moments[:, order] = sums.reshape(n_columns, n_cells)
    return moments.reshape(n_columns, -1)


@lru_cache
def _to_distribution(size: int) -> Array:
    """From the masses of the nodes to the probability below each, by the integral of sinc interpolation."""
    return np.asarray(0.5 + sici(np.pi * (_nodes(size) - _nodes(size)[:, None]))[0] / np.pi)


def _summarise(mass: Array, confidence: float | None) -> Fields:
    """Moments and quantiles, in spacings from the lattice's centre."""
    nodes = _nodes(mass.shape[1])
    mean, square = np.einsum("ij,j->i", mass, nodes), np.einsum("ij,j->i", mass, nodes**2)
    fields = {"location": mean, "standard_error": np.sqrt(np.maximum(square - mean**2, 0))}
    if confidence is not None:
        below, tails = product(mass, _to_distribution(len(nodes))), 0.5 + np.array([[-0.5], [0.5]]) * confidence
        cell = np.clip((below > tails[..., None]).argmax(axis=2), 1, len(nodes) - 1)
        ends = np.arange(len(mass)), np.array([cell - 1, cell])
        # Position is nearly straight in the probit of the probability, so Hermite's cubic finds it.
        z = ndtri(np.clip(below[ends], 1e-9, 1 - 1e-9))
        rise = np.maximum(z[1] - z[0], 1e-9)
        u, bend = (ndtri(tails) - z[0]) / rise, rise * np.exp(-0.5 * z**2) / (np.sqrt(2 * np.pi) * mass[ends]) - 1
        fields["low"], fields["high"] = nodes[cell - 1] + u + u * (1 - u) * ((1 - u) * bend[0] - u * bend[1])
    return fields
