"""∫ L(μ, σ) dμ at each of several values of σ, by adaptive Chebyshev interpolation of log L.

A slice is one column at one σ/Δ. Its log-likelihood is a parabola when the noise is large and a plateau with
steep shoulders when it is small. So it is cut into panels, interpolated by a polynomial on each, and panels
are halved or added until those that hold any mass are accurate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from skdither._kernels.products import product
from skdither._posterior.integration.adaptive.sample import Sample
from skdither._posterior.integration.common.rough import rough_bound
from skdither._readings.ragged import group_max
from skdither._readings.readings import Rows
from skdither._types import Array

N_CELLS = 32
"""Equal cells in a panel at whose ends its distribution function is known."""
_N_FINE = 36
_STEEP = 40.0
"""A fall in log-likelihood across a panel that the fine rule can no longer integrate."""
_MOST_ROUNDS = 120
# The next three only place the first panels. A poor value costs a further round, and never accuracy.
_MEAN_TAKES_OVER = 0.3
"""The σ/Δ by which the mean has replaced the midrange as the best guess; about the paper's ξ2."""
_CENTRE_ERROR = 1.7
"""Standard errors allowed for that guess being off."""
_SHOULDER = 5.0
"""How far, in σ, the plateau's edge is rounded off; Φ(−5) is lost in the tolerance."""

_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(_N_FINE)
_TO_SERIES = np.linalg.inv(legendre.legvander(_FINE_NODES, _N_FINE - 1))
_TO_MOMENTS = _FINE_WEIGHTS[:, None] * _FINE_NODES[:, None] ** [1, 2]
_CELL_ENDS = np.linspace(-1, 1, N_CELLS + 1)
_TO_DENSITY = legendre.legval(_CELL_ENDS, _TO_SERIES)
_TO_DISTRIBUTION = legendre.legval(_CELL_ENDS, legendre.legint(_TO_SERIES, lbnd=-1))


@dataclass(frozen=True)
class Rule:
    """How hard to work."""

    n_nodes: int
    tolerance: float
    """On a panel's last Chebyshev terms times its mass over the greatest. The true error is far smaller."""
    depth: float
    """How far the log-likelihood must have fallen where the integral stops."""
    coarseness: float
    """See :func:`skdither._posterior.integration.adaptive.sample.describe`."""

    @cached_property
    def nodes(self) -> Array:
        return chebyshev.chebpts2(self.n_nodes)

    @cached_property
    def to_series(self) -> Array:
        return np.linalg.inv(chebyshev.chebvander(self.nodes, self.n_nodes - 1)).T

    @cached_property
    def to_fine(self) -> Array:
        return self.to_series @ chebyshev.chebvander(_FINE_NODES, self.n_nodes - 1).T


@dataclass(frozen=True)
class Panels(Rows):
    """Pieces of the location axis, in no order."""

    owner: Array
    """Index of the slice."""
    left: Array
    right: Array
    ends: Array
    """Log-likelihood at left and right."""
    outer: Array
    """Whether left and right are the slice's ends."""
    shape: Array
    """Density at the fine nodes, for a panel of unit mass on [−1, 1]."""
    log_mass: Array
    top: Array
    """Greatest log-likelihood seen at a node."""
    error: Array
    fall: Array

    def moments(self) -> tuple[Array, Array]:
        """Mean and variance within each panel."""
        first, second = product(self.shape, _TO_MOMENTS).T
        half = 0.5 * (self.right - self.left)
        return self.left + half * (1 + first), half**2 * np.maximum(second - first**2, 1e-8)

    def cells(self) -> tuple[Array, Array]:
        """Distribution function at the ends of the cells, and its slope per cell."""
        return product(self.shape, _TO_DISTRIBUTION), product(self.shape, _TO_DENSITY * (2 / N_CELLS))


def _first_cuts(sample: Sample, column: Array, ratio: Array, depth: float) -> Array:
    """Rising cuts for each slice. They need only be roughly right, but then one round is enough."""
    mean, count = sample.mean[column], sample.count[column]
    lower, upper = sample.lower_edge[column], sample.upper_edge[column]
    middle = 0.5 * (lower + upper)
    centre = middle + (mean - middle) * np.minimum(ratio / _MEAN_TAKES_OVER, 1)
    spread = np.sqrt(rough_bound(ratio) / count)
    n_spreads = np.sqrt(2 * depth)
    half_plateau = np.maximum(0.5 * (upper - lower), 0)
    reach = half_plateau + np.minimum((n_spreads + _CENTRE_ERROR) * spread, n_spreads * ratio)
    reach = np.maximum(reach, 16 * np.spacing(np.abs(centre)))
    flat = np.maximum(half_plateau - _SHOULDER * ratio, 0)
    # Where the shoulders are far enough apart to be told from a parabola, each gets a panel.
    flat = np.where(reach > 0.5 * _SHOULDER * ratio, flat, reach)
    cuts = [centre - reach, centre - flat, centre + flat, centre + reach]
    if not sample.robust:
        return np.column_stack(cuts)
    # Were the outermost readings outliers, the value could lie a step further out.
    cuts += [centre - reach - 1, centre + reach + 1]
    # Outliers flatten the slopes that would lead to a narrow peak at a threshold of the commonest level.
    commonest = sample.levels.weights.argmax(axis=1)[column]
    level = sample.levels.values[column, commonest]
    sharp = (sample.n_distinct < 0.5 * sample.count)[column] & (ratio < 0.1)
    cuts += [np.where(sharp, level + edge + z * ratio, cuts[0]) for edge in (-0.5, 0.5) for z in (-4, 4)]
    return np.sort(np.column_stack(cuts), axis=1)


def integrate(
    sample: Sample, column: Array, ratio: Array, rule: Rule, log_prior: Array | None, log_found: Array | float
) -> Panels:
    """Cover the slices, each a ``column`` at a ``ratio``, with accurate panels.

    With ``log_prior``, a slice is only as accurate as its share of its column's posterior requires, counting
    the greatest mass ``log_found`` in earlier slices.
    """
    slice_group, n_groups = (np.arange(len(ratio)), len(ratio)) if log_prior is None else (column, len(sample))
    prior = np.zeros(len(ratio)) if log_prior is None else log_prior
    # Among outliers the likelihood never falls to zero, so the value is confined to near the core.
    least, greatest = sample.least[column], sample.greatest[column]
    room = 10 * (greatest - least + 1) + 5 * ratio if sample.robust else np.inf
    leftmost, rightmost = least - room, greatest + room

    def measure(owner: Array, left: Array, right: Array, outer: Array) -> Panels:
        half = 0.5 * (right - left)
        location = (left + half)[:, None] + half[:, None] * rule.nodes
        values = sample.log_likelihood(column[owner], ratio[owner], location)
        ends, top = values[:, [0, -1]], values.max(axis=1)
        values -= top[:, None]
        fine = product(values, rule.to_fine)
        peak = fine.max(axis=1)
        shape = np.exp(np.maximum(fine - peak[:, None], -100))
        mass = np.einsum("ij,j->i", shape, _FINE_WEIGHTS)
        shape /= mass[:, None]
        # Rounding noise in a huge log-likelihood is not an error that halving could cure.
        error = np.maximum(np.abs(product(values, rule.to_series[:, -2:].copy())).sum(axis=1) - 1e-14 * np.abs(top), 0)
        log_mass = top + peak + np.log(mass * half)
        return Panels(owner, left, right, ends, outer, shape, log_mass, top, error, -values.min(axis=1))

    cuts = _first_cuts(sample, column, ratio, rule.depth)
    owner, index = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
    left, right = cuts[owner, index], cuts[owner, index + 1]
    panels = measure(owner, left, right, np.column_stack([left == cuts[owner, 0], right == cuts[owner, -1]]))
    finished: list[Panels] = []
    for _ in range(_MOST_ROUNDS):
        owner, left, right, outer = panels.owner, panels.left, panels.right, panels.outer
        group, width = slice_group[owner], right - left
        # How far the mass may be off, in logs. A corner can hide a peak between two nodes.
        doubt = 2 * panels.error + np.where(panels.error > 0.3, 0.15, 0.01) * panels.fall
        log_mass = panels.log_mass + prior[owner]
        greatest_mass = np.maximum(log_found, group_max(log_mass - doubt, group, n_groups))
        share = log_mass + doubt - greatest_mass[group]
        rough = (panels.error > 1) | (panels.fall > _STEEP)
        harm = share + np.log(np.where(rough, 100, panels.error + 1e-300))
        halve = (harm > np.log(rule.tolerance)) & (width > 1e3 * np.spacing(np.abs(left)))
        high_end = outer & (panels.ends > (group_max(panels.top, owner, ratio.size)[owner] - rule.depth)[:, None])
        down, up = high_end[:, 0] & (left > leftmost[owner]), high_end[:, 1] & (right < rightmost[owner])

        busy = np.bincount(group[halve | down | up], minlength=n_groups)[group] > 0
        if not busy.any():
            return Panels.join([*finished, panels])
        finished.append(panels.select(~busy))
        outer[:, 0] &= ~down
        outer[:, 1] &= ~up
        middle = 0.5 * (left + right)
        first, last = np.array([True, False]), np.array([False, True])
        further_left = np.maximum(left - 2 * width, leftmost[owner])
        further_right = np.minimum(right + 2 * width, rightmost[owner])
        new = [
            (owner[halve], left[halve], middle[halve], outer[halve] & first),
            (owner[halve], middle[halve], right[halve], outer[halve] & last),
            (owner[down], further_left[down], left[down], np.tile(first, (down.sum(), 1))),
            (owner[up], right[up], further_right[up], np.tile(last, (up.sum(), 1))),
        ]
        added = measure(*map(np.concatenate, zip(*new, strict=True)))
        panels = Panels.join([panels.select(busy & ~halve), added])
    raise ValueError(
        "The posterior could not be integrated: the readings are wildly at odds with delta and sigma. "
        "Check both, or set outliers."
    )
