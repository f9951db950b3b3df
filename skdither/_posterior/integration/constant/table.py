"""The posterior of many columns as matrix products, with σ unknown.

At fixed values of μ and σ, the log-likelihood Σᵢ log P(yᵢ | μ, σ) is linear in a column's histogram. So all the columns
of one class take one product of their histograms with a table of log P. `table_classes` sorts the columns,
`table_axes` places each class's points, and `table_terms` has the table and the product. A column whose posterior
spills over its table, or is too sharp for it, is left to the adaptive quadrature. See "The integral" in docs/method.md.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import logit

from skdither._kernels.products import product
from skdither._outliers import Background
from skdither._posterior.integration.common.noise import ratio_at
from skdither._posterior.integration.common.quantiles import (
    EULER_MACLAURIN,
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    USUAL_CONFIDENCE,
    first_above,
    interval_ends,
    share_of_the_way,
    to_logit,
)
from skdither._posterior.integration.constant.shortcut import Solved, can_give, is_held_and_resolved, moved, only_where
from skdither._posterior.integration.constant.table_classes import Basis, classify
from skdither._posterior.integration.constant.table_terms import Table, table_of
from skdither._readings.blocks.driver import store
from skdither._readings.core.block import HALF_STEP
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Rows
from skdither._types import Array, Fields

_CELLS_AT_ONCE = 2**18
"""Columns times values of μ and σ. They stay in the processor's cache."""
_SPILL = 4e-4
"""The most probability allowed at a table's two outermost locations, for a 95% interval."""
_SPILL_OF_RATIOS = 5 * _SPILL
"""The same at the ends of the range of σ, which matter less to the location."""
_WIDEST_KNOT_GAP = 0.8
"""In σ. An outlier near the good readings stretches their table, and wider gaps would blur them as more noise does."""
_SHARPEST = 0.33
"""The most probability allowed in one cell: that of a Gaussian 1.2 cells wide."""
_AROUND = np.array([-1, 0, 1])[:, None, None]


@dataclass(frozen=True)
class _Marginals(Rows):
    """The posteriors of μ and of σ in some columns."""

    row: Array
    mass: Array
    locations: Array
    """The probability in each cell, and its middle, measured from the column's centre."""
    sigma: Array
    fits: Array
    """Whether the table's ratios and knots suit the column."""
    ratio_mass: Array | None
    ratio_cells: Array
    """As :class:`Ratios` describes them. Their mass does not yet sum to one, and is None if no interval is wanted."""


def integrate(levels: Levels, background: Background | None, confidence: float | None) -> Solved:
    if not can_give(confidence):
        return np.arange(0), {}
    classes = classify(levels, background)
    # One summary serves all the classes that have the same number of locations.
    by_size: dict[int, list[_Marginals]] = defaultdict(list)
    for kind, rows in classes.groups():
        table = table_of(kind)
        n_at_once = max(_CELLS_AT_ONCE // table.n_cells, 1)
        for first in range(0, len(rows), n_at_once):
            part = rows[first : first + n_at_once]
            marginals = _marginals(levels, part, classes.centre[part], table, for_interval=confidence is not None)
            by_size[len(table.axes.locations)].append(marginals)

    fields: Fields = {}
    accurate = np.zeros(len(levels), dtype=bool)
    for parts in by_size.values():
        found = _Marginals.join(parts)
        summary = _summarise(found, levels.count[found.row], confidence)
        store(fields, moved(summary, classes.centre[found.row]), found.row, len(levels))
        accurate[found.row] = found.fits & is_held_and_resolved(found.mass, _most_spill(confidence), _SHARPEST)
    return only_where(accurate, fields)


def _marginals(levels: Levels, rows: Array, centre: Array, table: Table, for_interval: bool) -> _Marginals:
    axes = table.axes
    offsets, weights = levels.about(rows, centre)
    of_location, of_ratio = table.posterior(offsets, weights)

    sigma = of_ratio @ axes.ratios.values
    no_mean = levels.count[rows] < FEWEST_FOR_MEAN
    if no_mean.any():
        lower_moment = of_ratio @ axes.ratios.values**LOWER_MOMENT
        sigma = np.where(no_mean, lower_moment ** (1 / LOWER_MOMENT), sigma)

    spill = of_ratio[:, -1] if axes.ratios.from_zero else of_ratio[:, -1] + of_ratio[:, 0]
    fits = spill < _SPILL_OF_RATIOS
    if not table.kind.has_outliers:
        # A reading beyond the last knot counts as on it. Only an outlier's probability is the same there.
        farthest = np.maximum(-offsets[:, 0], levels.greatest[rows] - centre)
        fits &= farthest <= axes.knots[-1] * (1 + 1e-9)
    elif table.kind.basis != Basis.LEVELS:
        # Readings on levels lie at the knots themselves, so those are never blurred.
        fits &= _knot_gap_at_edges(of_location @ axes.locations, axes.knots) < _WIDEST_KNOT_GAP * sigma
    return _Marginals(
        row=rows,
        mass=of_location,
        locations=axes.locations[None].repeat(len(rows), axis=0),
        sigma=sigma,
        fits=fits,
        ratio_mass=axes.ratios.finer_mass(of_ratio) if for_interval else None,
        ratio_cells=axes.ratios.cells[None].repeat(len(rows), axis=0),
    )


def _knot_gap_at_edges(location: Array, knots: Array) -> Array:
    """The wider of the gaps between knots half a step to each side of the location, where quiet readings end."""
    edges = np.abs(location + HALF_STEP[:, None])
    return np.interp(edges, knots, np.gradient(knots)).max(axis=0)


def _most_spill(confidence: float | None) -> float:
    """A wider interval has thinner tails, and can bear less spill in proportion."""
    thinner = 1 if confidence is None else min((1 - confidence) / (1 - USUAL_CONFIDENCE), 1)
    return _SPILL * thinner


def _summarise(found: _Marginals, count: Array, confidence: float | None) -> Fields:
    mass = found.mass
    locations = found.locations
    mean = np.einsum("ij,ij->i", mass, locations)
    variance = np.einsum("ij,ij,ij->i", mass, locations, locations) - mean**2
    error = np.sqrt(np.maximum(variance, 0))
    below = product(mass, _to_distribution(mass.shape[1]))

    no_variance = np.flatnonzero(count < FEWEST_FOR_VARIANCE)
    if len(no_variance):
        low, high = _quantiles(below[no_variance], locations[no_variance], ONE_DEVIATION)
        error[no_variance] = 0.5 * (high - low)
        # The median of two readings' posterior is their midrange, which is the table's centre.
        mean[count < FEWEST_FOR_MEAN] = 0

    fields = {"location": mean, "standard_error": error, "sigma": found.sigma}
    if confidence is not None:
        fields["low"], fields["high"] = _quantiles(below, locations, interval_ends(confidence))
        fields["sigma_low"], fields["sigma_high"] = _ratio_quantiles(found, interval_ends(confidence))
    return fields


@lru_cache
def _to_distribution(size: int) -> Array:
    """From the cells' masses to the probability below the upper end of each but the last."""
    running_sum = np.tri(size)
    next_less_own = np.eye(size, k=1) - np.eye(size)
    return np.ascontiguousarray((running_sum + next_less_own / EULER_MACLAURIN)[:-1].T)


def _quantiles(below: Array, locations: Array, probabilities: Array) -> Array:
    """Of shape (probabilities, columns)."""
    cell, from_middle = _places(below, probabilities)
    # The cells are uneven, so the location follows a parabola through three of their middles.
    before, middle, after = locations[np.arange(len(below)), cell + _AROUND]
    bend = after - 2 * middle + before
    return middle + 0.5 * from_middle * (after - before + from_middle * bend)


def _ratio_quantiles(found: _Marginals, probabilities: Array) -> Array:
    assert found.ratio_mass is not None
    below = product(found.ratio_mass, _to_distribution(found.ratio_mass.shape[1]))
    below /= np.einsum("ij->i", found.ratio_mass)[:, None]
    cell, from_middle = _places(below, probabilities)
    knee, start, width = found.ratio_cells.T
    return ratio_at(start + width * (cell + 0.5 + from_middle), knee)


def _places(below: Array, probabilities: Array) -> tuple[Array, Array]:
    """The cell that each quantile lies in, and how many cells from its middle."""
    cell = first_above(below, probabilities).clip(1, below.shape[1] - 1)
    at_start, at_end = to_logit(below[np.arange(len(below)), cell + _AROUND[:2]])
    return cell, share_of_the_way(at_start, at_end, logit(probabilities)[:, None]).clip(0, 1) - 0.5
