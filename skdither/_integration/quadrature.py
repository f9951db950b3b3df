"""The posterior of a constant by adaptive quadrature: the slowest way, and the only one that takes any column.

For readings yᵢ with the counts wᵢ, where c is the odds of an outlier times its density,

    log L(μ, σ) = Σ wᵢ·log(P(yᵢ | μ, σ) + c),        p(μ | y) ∝ p(μ) ∫ L(μ, σ) p(σ) dσ.

A slice is one column's L along μ, at one σ. Its logarithm is a parabola when the noise is large. When that is small it
is a plateau with steep shoulders, over the values that would explain all the readings without noise. So each slice is
cut into panels, on each of which log L is one Chebyshev polynomial. The exponential of that is integrated by a fine
Gauss–Legendre rule, and panels are halved or added until those that hold any mass are accurate.

The posterior is a mixture of the slices, each weighted by its evidence ∫ L dμ and its prior:

    p(μ | y) = Σ w(σ)·p(μ | σ, y).

σ is known, or has the nodes that the `trapezoid` rule chooses. If it is pooled, w is the pool's posterior alone, which
has this column's evidence already. The estimate is the mean; or the median, where a rail or too few readings leave the
posterior a long tail.

To save time, a run of close readings becomes the two weighted points with the same count and first three moments. That
is Gaussian quadrature, so the error in log L goes as the fourth power of the run's length.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import chdtri, ndtri

from skdither._integration.answer import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_VARIANCE,
    LOWER_MOMENT,
    ONE_DEVIATION,
    USUAL_CONFIDENCE,
    gaussian_density,
    interval_ends,
)
from skdither._integration.fixed_points import reach_past_plateau, rough_bound, share_of_mean
from skdither._integration.prior import RailPrior, SharedNoise
from skdither._integration.trapezoid import GUESS_TAIL, Guess, Locations, integrate_sigma
from skdither._kernels import find_roots, log_contaminated, log_probability, product
from skdither._outliers import Background
from skdither._readings import (
    Levels,
    Rows,
    group_logsumexp,
    group_max,
    group_shares,
    in_batches,
    measure_spacing,
    runs,
    snap,
    snap_extremes,
    starts_of,
    store,
)
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE

# What is needed of each column: its likelihood, and where to look for the mass.

_TERMS_AT_ONCE = 2**17
"""They stay in the processor's cache."""

# These bound the memory that a batch of columns takes, and leave the answers as they are.
_LOAD_AT_ONCE = 1100
"""An ordinary column is a load of 1."""
_REPEATS_IN_A_LOAD = 64
_MOST_LOAD_FROM_REPEATS = 30
"""Many readings on few levels need more ratios, as the square root of the readings on each."""
_LOAD_OF_OUTLIERS = 6
"""They multiply the panels."""
_SMALLEST_SIZE_CLASS = 4
"""Points. Smaller columns are padded to so many, since a batch of their own would cost more."""

# These make the first guess at σ, which the search then corrects.
_QUIET_VARIANCE = 0.3
"""Over the distinct readings. Rounding may hide a σ² that large, however little they vary."""
_FEWEST_FOR_RANGE = 30
"""From so many readings, the range bounds a small σ more closely than the variance does."""
_SIGMA_OVER_EXCESS = 1 / 8, 0.8
"""The least and the greatest σ, over the part of the range that exceeds one step."""
_HIDDEN_SPACINGS = 9
"""A σ of so many spacings of the sorted readings can leave no such excess at all."""
_LEAST_SPAN = 0.9
"""The least ratio is at most this share of the greatest."""


@dataclass(frozen=True, kw_only=True)
class Sample(Rows):
    """Weighted readings, and a description of their inliers: those that are not obviously outliers."""

    levels: Levels
    count: Array
    n_inside: Array
    """Inliers that are not at a rail."""
    n_distinct: Array
    mean: Array
    variance: Array
    least: Array
    greatest: Array
    lower_edge: Array
    """Without noise the value could not be below this..."""
    upper_edge: Array
    """...nor above this."""
    log_background: Array
    """log c, or −inf in a sample without outliers."""
    rail_prior: RailPrior | None
    """None if the prior on μ is flat."""

    def __len__(self) -> int:
        return len(self.count)

    @property
    def has_rail(self) -> Array:
        return self.n_inside < self.count

    @property
    def stuck(self) -> Array:
        """Whether all the inliers are at one rail."""
        return np.isinf(self.lower_edge) | np.isinf(self.upper_edge)

    @property
    def robust(self) -> bool:
        """Whether the likelihood allows for outliers."""
        return bool(np.isfinite(self.log_background).any())

    def log_likelihood(self, column: Array, ratio: Array, location: Array) -> Array:
        """At each row of ``location``, for that row's column and ratio."""
        levels = self.levels
        robust = self.robust
        result = np.empty(location.shape)
        n_rows = max(_TERMS_AT_ONCE // (location.shape[1] * levels.values.shape[1]), 1)
        for start in range(0, len(column), n_rows):
            rows = slice(start, start + n_rows)
            chosen = column[rows]
            residual = levels.values[chosen, None, :] - location[rows, :, None]
            bounds = None if levels.bounds is None else levels.bounds[chosen, None]
            if robust:
                log_background = self.log_background[chosen, None, None]
                terms = log_contaminated(residual, bounds, ratio[rows, None, None], log_background)
            else:
                terms = log_probability(residual, bounds, ratio[rows, None, None])
            result[rows] = np.einsum("ijk,ik->ij", terms, levels.weights[chosen])
        if self.rail_prior is not None:
            result += self.rail_prior.select(column).log_density(location)
        return result

    def guess_ratios(self) -> Guess:
        """From the χ² limits of the variance, less what rounding adds; and from the range, where that says more."""
        freedom = np.maximum(self.count - 1, 1)
        # Readings that are all alike still need a scale.
        squares = self.count * (self.variance + UNIFORM_VARIANCE / self.n_distinct**2)
        least_variance = squares / chdtri(freedom, GUESS_TAIL) - UNIFORM_VARIANCE
        # Readings on a few levels may have had no dither, and then rounding may have added nothing.
        mostly_distinct = self.n_distinct > 0.5 * self.count
        surely_added = np.where(mostly_distinct, UNIFORM_VARIANCE, 0.0)
        greatest_variance = squares / chdtri(freedom, 1 - GUESS_TAIL) - surely_added
        least_by_variance = np.sqrt(np.maximum(least_variance, 0))
        greatest_by_variance = np.sqrt(np.maximum(greatest_variance, _QUIET_VARIANCE / self.n_distinct))

        extent = self.greatest - self.least
        excess = np.maximum(extent - 1, 0)
        least_by_range = _SIGMA_OVER_EXCESS[0] * excess
        greatest_by_range = _SIGMA_OVER_EXCESS[1] * excess + _HIDDEN_SPACINGS / self.n_distinct
        greatest_by_range[self.count < _FEWEST_FOR_RANGE] = np.inf

        greatest = np.minimum(greatest_by_variance, greatest_by_range)
        least = np.maximum(least_by_variance, least_by_range)
        return Guess(np.minimum(least, _LEAST_SPAN * greatest), greatest, extent + 1)


def samples(levels: Levels, background: Background | None, coarseness: float) -> Iterator[tuple[Array, Sample]]:
    """Describe the columns in batches of like size, so that little time goes on padding."""
    repeats = levels.count / levels.size
    load = np.clip(np.sqrt(repeats / _REPEATS_IN_A_LOAD), 1, _MOST_LOAD_FROM_REPEATS)
    if background is not None:
        load = load * _LOAD_OF_OUTLIERS
    size_class = np.ceil(np.log2(np.maximum(levels.size, _SMALLEST_SIZE_CLASS)))
    for each in np.unique(size_class):
        alike = np.flatnonzero(size_class == each)
        for rows in in_batches(alike, load[alike], _LOAD_AT_ONCE):
            chosen = slice(None) if len(rows) == len(levels) else rows
            yield rows, _describe(levels.select(chosen), background and background.select(chosen), coarseness)


def _describe(levels: Levels, background: Background | None, coarseness: float) -> Sample:
    """Describe each column's inliers, and condense them. The error in the log-likelihood grows as ``coarseness``⁴."""
    inliers = levels.present if background is None else background.inliers(levels)
    if background is not None:
        # Outliers off the grid may have hidden that the inliers are on it.
        levels = snap(levels, measure_spacing(levels, inliers), inliers)
    levels = snap_extremes(levels, inliers)

    ordinary = replace(levels, values=levels.imputed)
    count, mean, variance = ordinary.moments(inliers)
    least, greatest = ordinary.extremes(inliers)
    n_inside = levels.weights.sum(axis=1, where=inliers & ~levels.railed)
    # The error goes as the count times the fourth power of the growth, so this keeps it the same for any count.
    growth = coarseness * np.maximum(count, levels.size) ** -0.25
    condensed = _condense(levels, inliers, growth)
    lower, upper = levels.ends
    return Sample(
        levels=condensed,
        count=count,
        n_inside=n_inside,
        n_distinct=inliers.sum(axis=1),
        mean=mean,
        variance=variance,
        least=least,
        greatest=greatest,
        lower_edge=lower.max(axis=1, where=inliers, initial=-np.inf),
        upper_edge=upper.min(axis=1, where=inliers, initial=np.inf),
        log_background=np.full(len(levels), -np.inf) if background is None else background.log_background,
        rail_prior=RailPrior.of_constants(lower, upper, levels.weights * inliers) if (n_inside < count).any() else None,
    )


# Fewer points with nearly the same likelihood.

_KEPT_EXACTLY = 4
"""The outermost readings go in runs of two, which lose nothing."""


def _condense(levels: Levels, inliers: Array, growth: Array) -> Levels:
    """Condense the ``inliers``, and keep the other points as they are.

    The likelihood bends sharply only for readings near an end of their interval, which among intervals of one
    width are the outermost. So runs lengthen with their depth, each about ``1 + growth`` times the last.
    """
    is_padded = levels.size.min() < levels.values.shape[1]
    used = np.arange(levels.values.shape[1]) < levels.size[:, None] if is_padded else None
    values, weights, is_inlier = (
        each.reshape(-1) if used is None else each[used] for each in (levels.values, levels.weights, inliers)
    )

    # Only points of one kind can be merged: those of one column whose intervals have the same bounds.
    row_starts = kind_starts = starts_of(levels.size)
    bounds = None
    if levels.bounds is not None:
        bounds = levels.bounds.reshape(-1, 2) if used is None else levels.bounds[used]
        order = np.lexsort((*bounds.T, runs(levels.size)[0]))
        values, weights, is_inlier, bounds = values[order], weights[order], is_inlier[order], bounds[order]
        kind_starts = np.union1d(row_starts, 1 + np.flatnonzero((bounds[1:] != bounds[:-1]).any(axis=1)))

    def row_of(place: Array) -> Array:
        return np.searchsorted(row_starts, place, side="right") - 1

    first = _run_starts(kind_starts, is_inlier, growth[row_of(kind_starts)])
    points, point_weights = _two_points_for_each_run(values, weights, first)
    kept = point_weights > 0
    source = first[np.nonzero(kept)[0]]
    size = np.bincount(row_of(source))
    return Levels.from_flat(size, points[kept], point_weights[kept], None if bounds is None else bounds[source])


def _run_starts(kind_starts: Array, is_inlier: Array, growth: Array) -> Array:
    """The first point of each run. An outlier is a run of its own, and the inliers of a kind lie side by side."""
    starts_run = np.append(~is_inlier, True)
    starts_run[1:] |= ~is_inlier
    starts_run[kind_starts] = True
    so_far = np.flatnonzero(starts_run)
    first, n_inliers = so_far[:-1], np.diff(so_far)
    first, n_inliers = first[n_inliers > 1], n_inliers[n_inliers > 1]
    growth = growth[np.searchsorted(kind_starts, first, side="right") - 1]

    # From each end to the middle, the runs have the lengths 2, 2, 2, 2(1 + growth), 2(1 + growth)² and so on.
    half = n_inliers // 2
    n_outer = _KEPT_EXACTLY // 2
    n_inner = np.log1p(0.5 * growth * np.maximum(half - _KEPT_EXACTLY, 0)) / np.log1p(growth)
    kind, run = runs(n_outer + np.ceil(n_inner).astype(np.intp) + 1)
    inner_depth = 2 * np.expm1(np.maximum(run - n_outer, 0) * np.log1p(growth[kind])) / growth[kind]
    depth = np.minimum(2 * np.minimum(run, n_outer) + (inner_depth + 1e-6).astype(np.intp), half[kind])
    starts_run[first[kind] + depth] = True
    starts_run[(first + n_inliers)[kind] - depth] = True
    return np.flatnonzero(starts_run[:-1])


def _two_points_for_each_run(values: Array, weights: Array, first: Array) -> tuple[Array, Array]:
    """Their values and weights, each of shape (runs, 2). A run of one value has all its weight on the first.

    With d = m₃/2m₂ from the central moments, the points lie at the mean + d ± √(m₂ + d²).
    """
    length = np.diff(first, append=len(values))
    count = np.add.reduceat(weights, first)
    mean = np.add.reduceat(weights * values, first) / count
    # In place, since a column may be very long.
    deviation = np.repeat(-mean, length)
    deviation += values
    powers = weights * deviation
    powers *= deviation
    variance = np.add.reduceat(powers, first) / count
    powers *= deviation

    varies = (length > 1) & (variance > 0)
    safe_variance = np.where(varies, variance, 1.0)
    lean = np.add.reduceat(powers, first) / (2 * count * safe_variance)
    reach = np.sqrt(safe_variance + lean**2)

    lower = np.where(varies, mean + lean - reach, mean)
    upper = mean + lean + reach
    lower_share = np.where(varies, 0.5 + 0.5 * lean / reach, 1.0)
    shares = np.column_stack([lower_share, 1 - lower_share])
    return np.column_stack([lower, upper]), shares * count[:, None]


# Panels.

_N_CELLS = 32
"""Equal cells in a panel at whose ends its distribution function is known."""
_N_FINE = 36
_STEEP = 40.0
"""A fall in log-likelihood across a panel that so many fine nodes can no longer integrate."""
_NEGLIGIBLE_LOG = -100
"""Below a panel's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""
_ROUNDING = 1e-14
"""Of a log-likelihood's size. Halving a panel cannot cure an error that small."""
_LEAST_VARIANCE = 1e-8
"""In squared half-widths. Rounding could otherwise leave a sharp panel with less than none."""

# Each matrix maps the density at the fine nodes, on [−1, 1], to something else.
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(_N_FINE)
_TO_SERIES = np.linalg.inv(legendre.legvander(_FINE_NODES, _N_FINE - 1))
_TO_MOMENTS = _FINE_WEIGHTS[:, None] * _FINE_NODES[:, None] ** [1, 2]
_CELL_ENDS = np.linspace(-1, 1, _N_CELLS + 1)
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
    """How far the readings are condensed. The error from that grows as its fourth power."""

    @cached_property
    def nodes(self) -> Array:
        return chebyshev.chebpts2(self.n_nodes)

    @cached_property
    def _to_series(self) -> Array:
        return np.linalg.inv(chebyshev.chebvander(self.nodes, self.n_nodes - 1)).T

    @cached_property
    def to_last_terms(self) -> Array:
        """From values at the nodes to the last two terms of their series, since one may vanish by symmetry."""
        return self._to_series[:, -2:].copy()

    @cached_property
    def to_fine(self) -> Array:
        """From values at the nodes to those at the fine nodes."""
        return self._to_series @ chebyshev.chebvander(_FINE_NODES, self.n_nodes - 1).T


@dataclass(frozen=True)
class _Stretches(Rows):
    """Pieces of the axis of μ, in no order."""

    owner: Array
    """Index of the slice."""
    left: Array
    right: Array
    is_first: Array
    is_last: Array
    """Whether the slice begins or ends there."""

    @property
    def width(self) -> Array:
        return self.right - self.left

    def nodes(self, rule: Rule) -> Array:
        half = 0.5 * self.width
        return (self.left + half)[:, None] + half[:, None] * rule.nodes


@dataclass(frozen=True)
class _Panels(_Stretches):
    at_left: Array
    at_right: Array
    top: Array
    """The log-likelihood at the two ends, and the greatest at any node."""
    fall: Array
    """From that to the least."""
    error: Array
    """Of the polynomial, as its last terms show it."""
    log_mass: Array
    shape: Array
    """The density at the fine nodes, for a panel of unit mass on [−1, 1]."""

    @classmethod
    def of(cls, stretches: _Stretches, log_likelihood: Array, rule: Rule) -> Self:
        """``log_likelihood`` has a row for each stretch, at its nodes."""
        top = log_likelihood.max(axis=1)
        from_top = log_likelihood - top[:, None]
        last_terms = np.abs(product(from_top, rule.to_last_terms)).sum(axis=1)

        fine = product(from_top, rule.to_fine)
        peak = fine.max(axis=1)
        density = np.exp(np.maximum(fine - peak[:, None], _NEGLIGIBLE_LOG))
        mass = np.einsum("ij,j->i", density, _FINE_WEIGHTS)
        density /= mass[:, None]
        return cls(
            **vars(stretches),
            # Copies, so that the values at the other nodes can be freed.
            at_left=log_likelihood[:, 0].copy(),
            at_right=log_likelihood[:, -1].copy(),
            top=top,
            fall=-from_top.min(axis=1),
            error=np.maximum(last_terms - _ROUNDING * np.abs(top), 0),
            log_mass=top + peak + np.log(mass * (0.5 * stretches.width)),
            shape=density,
        )

    def moments(self) -> tuple[Array, Array]:
        """Mean and variance within each panel."""
        first, second = product(self.shape, _TO_MOMENTS).T
        half = 0.5 * self.width
        mean = self.left + half * (1 + first)
        variance = half**2 * np.maximum(second - first**2, _LEAST_VARIANCE)
        return mean, variance

    def cells(self) -> tuple[Array, Array]:
        """The distribution function at the ends of the cells, and its slope per cell."""
        cell_width = 2 / _N_CELLS
        return product(self.shape, _TO_DISTRIBUTION), product(self.shape, _TO_DENSITY * cell_width)


# Covering each slice with panels.

# These only place the first panels. A poor value costs a further round.
_SHOULDER = 5.0
"""How far, in σ, the plateau's edge is rounded off; Φ(−5) is lost in the tolerance."""
_FEWEST_FLOATS = 16
"""Distinct float64 values on each side of the centre, however small σ is."""
_SHARP_RATIO = 0.1
_PEAK_REACH = 4
"""Below that ratio, a peak at a threshold gets a panel of its own, which reaches so many σ to each side."""

_ROOM_IN_RANGES, _ROOM_IN_SIGMAS = 10, 5
"""Among outliers the likelihood never falls to zero, so μ is kept within so far of the inliers."""

_CORNER_ERROR = 0.3
"""A polynomial with a greater error has met a corner, which can hide a peak between two nodes."""
_HIDDEN_AT_CORNER, _HIDDEN_IF_SMOOTH = 0.15, 0.01
"""How high such a peak may be, as a share of the panel's fall. Less would lose peaks, and more halve empty panels."""
_USELESS_ERROR = 1.0
_HARM_IF_USELESS = 100
"""With an error of a factor of e, or too steep a fall, the error is itself unknown, and is taken to be so great."""
_FEWEST_FLOATS_TO_HALVE = 1e3
"""In a narrower panel, the nodes could not be placed to three digits."""
_GROWTH = 2
"""A panel that is added at an end is so many times as wide as its neighbour."""
_MOST_ROUNDS = 120
"""Each halves or trebles a stretch, so these reach any scale at which readings could agree with delta and sigma."""


def _cover_with_panels(
    sample: Sample, column: Array, ratio: Array, rule: Rule, log_prior: Array | None, log_found: Array | float
) -> _Panels:
    """Cover the slices, each a ``column`` at a ``ratio``, with accurate panels.

    With ``log_prior``, a slice is only as accurate as its share of its column's posterior requires, counting
    the greatest mass ``log_found`` in earlier slices.
    """
    n_slices = len(ratio)
    # The panels of one group are held to the same standard.
    if log_prior is None:
        group_of_slice = np.arange(n_slices)
        n_groups = n_slices
        log_prior = np.zeros(n_slices)
    else:
        group_of_slice = column
        n_groups = len(sample)
    leftmost, rightmost = _limits(sample, column, ratio)

    def measured(stretches: _Stretches) -> _Panels:
        owner = stretches.owner
        return _Panels.of(stretches, sample.log_likelihood(column[owner], ratio[owner], stretches.nodes(rule)), rule)

    panels = measured(_between(_first_cuts(sample, column, ratio, rule.depth)))
    finished: list[_Panels] = []
    for _ in range(_MOST_ROUNDS):
        owner = panels.owner
        group = group_of_slice[owner]
        log_harm = _log_harm(panels, panels.log_mass + log_prior[owner], group, n_groups, log_found)
        can_halve = panels.width > _FEWEST_FLOATS_TO_HALVE * np.spacing(np.abs(panels.left))
        halve = can_halve & (log_harm > np.log(rule.tolerance))

        low_enough = group_max(panels.top, owner, n_slices)[owner] - rule.depth
        go_left = panels.is_first & (panels.at_left > low_enough) & (panels.left > leftmost[owner])
        go_right = panels.is_last & (panels.at_right > low_enough) & (panels.right < rightmost[owner])

        n_changes = np.bincount(group[halve | go_left | go_right], minlength=n_groups)
        busy = n_changes[group] > 0
        if not busy.any():
            return _Panels.join([*finished, panels])
        finished.append(panels.select(~busy))

        panels = replace(panels, is_first=panels.is_first & ~go_left, is_last=panels.is_last & ~go_right)
        new = [
            *_halves(panels, halve),
            _to_the_left(panels, go_left, leftmost),
            _to_the_right(panels, go_right, rightmost),
        ]
        panels = _Panels.join([panels.select(busy & ~halve), measured(_Stretches.join(new))])
    raise ValueError(
        "The posterior could not be integrated: the readings are wildly at odds with delta and sigma. "
        "Check both, or set outliers."
    )


def _limits(sample: Sample, column: Array, ratio: Array) -> tuple[Array, Array]:
    """The least and the greatest μ of each slice."""
    least, greatest = sample.least[column], sample.greatest[column]
    room = _ROOM_IN_RANGES * (greatest - least + 1) + _ROOM_IN_SIGMAS * ratio if sample.robust else np.inf
    return least - room, greatest + room


def _first_cuts(sample: Sample, column: Array, ratio: Array, depth: float) -> Array:
    """Rising cuts for each slice. They need only be roughly right, but then one round is enough."""
    lower, upper = sample.lower_edge[column], sample.upper_edge[column]
    midrange = 0.5 * (lower + upper)
    centre = midrange + (sample.mean[column] - midrange) * share_of_mean(ratio)

    error = np.sqrt(rough_bound(ratio) / sample.count[column])
    n_errors = np.sqrt(2 * depth)
    half_plateau = np.maximum(0.5 * (upper - lower), 0)
    reach = half_plateau + reach_past_plateau(n_errors, error, ratio)
    reach = np.maximum(reach, _FEWEST_FLOATS * np.spacing(np.abs(centre)))

    # Where the shoulders are far enough apart to be told from a parabola, each gets a panel.
    has_shoulders = reach > 0.5 * _SHOULDER * ratio
    flat = np.where(has_shoulders, np.maximum(half_plateau - _SHOULDER * ratio, 0), reach)
    cuts = [centre - reach, centre - flat, centre + flat, centre + reach]
    if not sample.robust:
        return np.column_stack(cuts)

    # Were the outermost readings outliers, the value could lie a step further out.
    cuts += [centre - reach - 1, centre + reach + 1]
    # Outliers flatten the slopes that would lead to a narrow peak at a threshold of the commonest level.
    commonest = sample.levels.values[column, sample.levels.weights.argmax(axis=1)[column]]
    on_levels = sample.n_distinct < 0.5 * sample.count
    may_peak = on_levels[column] & (ratio < _SHARP_RATIO)
    for threshold in (commonest - 0.5, commonest + 0.5):
        for n_sigmas in (-_PEAK_REACH, _PEAK_REACH):
            # A repeated cut makes no panel.
            cuts.append(np.where(may_peak, threshold + n_sigmas * ratio, cuts[0]))
    return np.sort(np.column_stack(cuts), axis=1)


def _between(cuts: Array) -> _Stretches:
    owner, index = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
    left, right = cuts[owner, index], cuts[owner, index + 1]
    return _Stretches(owner, left, right, is_first=left == cuts[owner, 0], is_last=right == cuts[owner, -1])


def _log_harm(panels: _Panels, log_mass: Array, group: Array, n_groups: int, log_found: Array | float) -> Array:
    """Each panel's error, times the most that its mass may be, over the least that its group's greatest may be."""
    hidden = np.where(panels.error > _CORNER_ERROR, _HIDDEN_AT_CORNER, _HIDDEN_IF_SMOOTH) * panels.fall
    doubt = 2 * panels.error + hidden
    log_greatest = np.maximum(log_found, group_max(log_mass - doubt, group, n_groups))
    log_share = log_mass + doubt - log_greatest[group]
    useless = (panels.error > _USELESS_ERROR) | (panels.fall > _STEEP)
    return log_share + np.log(np.where(useless, _HARM_IF_USELESS, panels.error + 1e-300))


def _halves(panels: _Panels, chosen: Array) -> tuple[_Stretches, _Stretches]:
    owner = panels.owner[chosen]
    left = panels.left[chosen]
    right = panels.right[chosen]
    middle = 0.5 * (left + right)
    never = np.zeros(len(owner), dtype=bool)
    return (
        _Stretches(owner, left, middle, is_first=panels.is_first[chosen], is_last=never),
        _Stretches(owner, middle, right, is_first=never, is_last=panels.is_last[chosen]),
    )


def _to_the_left(panels: _Panels, chosen: Array, leftmost: Array) -> _Stretches:
    owner = panels.owner[chosen]
    right = panels.left[chosen]
    left = np.maximum(right - _GROWTH * panels.width[chosen], leftmost[owner])
    always = np.ones(len(owner), dtype=bool)
    return _Stretches(owner, left, right, is_first=always, is_last=~always)


def _to_the_right(panels: _Panels, chosen: Array, rightmost: Array) -> _Stretches:
    owner = panels.owner[chosen]
    left = panels.right[chosen]
    right = np.minimum(left + _GROWTH * panels.width[chosen], rightmost[owner])
    always = np.ones(len(owner), dtype=bool)
    return _Stretches(owner, left, right, is_first=~always, is_last=always)


# The mixture of the slices: its moments and quantiles.

# σ = 0 becomes the greatest of three ratios, each too small to matter, at which the log-likelihood keeps some digits.
_LEAST_RATIO = 1e-10
_LEAST_RATIO_PER_READING = 3e-17
"""The posterior narrows as σ over the count, and must stay wide enough for float64."""
_LEAST_RATIO_IN_CONFLICT = 1e-6
"""Of the gap between intervals that do not meet. Each then costs 10¹² in log-likelihood, which leaves four digits."""
_MOST_IN_CONFLICT = 1e4
"""Those costs add up, so that ratio grows as the root of the count. This keeps it too small to matter."""

_NEGLIGIBLE = 1e-6
"""Of the thinnest tail that is asked for. A lighter panel moves no quantile."""
_TOLERANCE = 1e-5
"""On a quantile's probit, and so about in standard errors."""


@dataclass(frozen=True)
class _Mixture:
    """The posterior of the location in several columns. The arrays have one element per slice."""

    n_columns: int
    column: Array
    ratio: Array
    log_weight: Array
    """Not normalised."""
    slice_mean: Array
    slice_variance: Array
    parts: tuple[tuple[_Panels, Array], ...]
    """Panels, and the share that each has of its slice."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        column: Array,
        ratio: Array,
        rule: Rule,
        log_prior: Array | None = None,
        log_found: Array | float = -np.inf,
    ) -> Self:
        """Integrate slices, and weight each by its evidence, times its prior if there is one."""
        ratio = np.maximum(ratio, _least_ratio(sample)[column])
        panels = _cover_with_panels(sample, column, ratio, rule, log_prior, log_found)
        owner = panels.owner
        log_evidence = group_logsumexp(panels.log_mass, owner, len(ratio))
        log_weight = log_evidence if log_prior is None else log_evidence + log_prior

        share = group_shares(panels.log_mass, owner, len(ratio))
        panel_mean, panel_variance = panels.moments()
        mean = np.bincount(owner, share * panel_mean)
        variance = np.bincount(owner, share * (panel_variance + (panel_mean - mean[owner]) ** 2))
        return cls(len(sample), column, ratio, log_weight, mean, variance, ((panels, share),))

    def joined(self, other: Self) -> Self:
        """With the ``other`` slices of the same columns after its own."""
        renumbered = [(replace(panels, owner=panels.owner + len(self.ratio)), share) for panels, share in other.parts]
        return replace(
            self,
            column=np.append(self.column, other.column),
            ratio=np.append(self.ratio, other.ratio),
            log_weight=np.append(self.log_weight, other.log_weight),
            slice_mean=np.append(self.slice_mean, other.slice_mean),
            slice_variance=np.append(self.slice_variance, other.slice_variance),
            parts=(*self.parts, *renumbered),
        )

    @cached_property
    def weights(self) -> Array:
        return group_shares(self.log_weight, self.column, self.n_columns)

    def expected(self, values: Array) -> Array:
        """Each column's posterior mean of something known for each slice."""
        return np.bincount(self.column, self.weights * values)

    @cached_property
    def mean(self) -> Array:
        return self.expected(self.slice_mean)

    @cached_property
    def squared_error(self) -> Array:
        """Of the column's mean, in each slice."""
        return self.slice_variance + (self.slice_mean - self.mean[self.column]) ** 2

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(self.expected(self.squared_error))

    def quantiles(self, columns: Array, probabilities: Array) -> Array:
        """Quantiles of the chosen ``columns`` (a mask), of shape (probabilities, chosen)."""
        thinnest_tail = min(probabilities.min(), 1 - probabilities.max())
        distribution = self._distribution(columns, _NEGLIGIBLE * thinnest_tail)
        mean = self.mean[columns]
        deviation = self.deviation[columns]
        return np.array([distribution.where_probit_is(z, start=mean + z * deviation) for z in ndtri(probabilities)])

    def _distribution(self, columns: Array, least_mass: float) -> "_Distribution":
        weights = np.where(columns[self.column], self.weights, 0)
        heavy_panels = []
        masses = []
        for panels, share in self.parts:
            mass = share * weights[panels.owner]
            heavy = mass > least_mass
            heavy_panels.append(panels.select(heavy))
            masses.append(mass[heavy])
        panels = _Panels.join(heavy_panels)
        place_among_chosen = np.cumsum(columns) - 1
        column = place_among_chosen[self.column[panels.owner]]
        return _Distribution(panels, np.concatenate(masses), column, int(columns.sum()))


def _least_ratio(sample: Sample) -> Array:
    conflict = np.maximum(sample.lower_edge - sample.upper_edge, 0)
    total_conflict = conflict * np.sqrt(np.minimum(sample.count, _MOST_IN_CONFLICT))
    for_the_count = np.maximum(_LEAST_RATIO, _LEAST_RATIO_PER_READING * sample.count)
    return np.maximum(for_the_count, _LEAST_RATIO_IN_CONFLICT * total_conflict)


class _Distribution:
    """Each column's distribution function, as a sum over its panels, which may overlap."""

    def __init__(self, panels: _Panels, mass: Array, column: Array, n_columns: int) -> None:
        self._column = column
        self._n_columns = n_columns
        self._mass = mass / np.bincount(column, mass, n_columns)[column]
        self._left = panels.left
        self._cells_per_step = _N_CELLS / panels.width
        self._below, self._slope = (table.ravel() for table in panels.cells())
        self._least = -group_max(-panels.left, column, n_columns)
        self._greatest = group_max(panels.right, column, n_columns)

    def where_probit_is(self, target: float, start: Array) -> Array:
        """By Newton's method. Φ⁻¹ of a distribution function is nearly straight."""

        def shortfall(rows: Array | slice, location: Array) -> tuple[Array, Array]:
            below, density = self._at(rows, location)
            z = ndtri(np.clip(below, 1e-30, 1 - 1e-16))
            return target - z, -density / gaussian_density(z)

        return find_roots(shortfall, start, self._least, self._greatest, tolerance=_TOLERANCE)[0]

    def _at(self, rows: Array | slice, location: Array) -> tuple[Array, Array]:
        """For some of the columns: the probability below each one's ``location``, and the density there."""
        of_column = np.full(self._n_columns, np.nan)
        of_column[rows] = location
        panels = np.flatnonzero(~np.isnan(of_column[self._column]))
        column = self._column[panels]
        cells_per_step = self._cells_per_step[panels]

        in_cells = (of_column[column] - self._left[panels]) * cells_per_step
        clipped = np.clip(in_cells, 0, _N_CELLS)
        below, slope = self._within(panels, clipped)
        density = np.where(in_cells == clipped, slope * cells_per_step, 0)

        mass = self._mass[panels]
        total_below = np.bincount(column, mass * below, self._n_columns)
        total_density = np.bincount(column, mass * density, self._n_columns)
        return total_below[rows], total_density[rows]

    def _within(self, panels: Array, in_cells: Array) -> tuple[Array, Array]:
        """Each panel's own distribution function and its slope, by Hermite's cubic between two ends of cells."""
        cell = np.minimum(in_cells.astype(np.intp), _N_CELLS - 1)
        u = in_cells - cell
        start = panels * (_N_CELLS + 1) + cell
        below = self._below[start]
        slope = self._slope[start]
        next_slope = self._slope[start + 1]
        rise = self._below[start + 1] - below
        square = 3 * rise - 2 * slope - next_slope
        cube = slope + next_slope - 2 * rise
        return below + u * (slope + u * (square + u * cube)), slope + u * (2 * square + 3 * u * cube)


# The answer for each column.

_PRECISE = Rule(n_nodes=13, tolerance=1e-6, depth=18.0, coarseness=0.25)
"""For a single σ: about seven digits."""
_QUICK = Rule(n_nodes=8, tolerance=1.5e-2, depth=9.0, coarseness=2.2)
"""For many values of σ: within about two hundredths of the standard error."""
_QUICK_AMONG_OUTLIERS = replace(_QUICK, coarseness=0.5)
"""Outliers put corners into the likelihood, which condensing would round off."""
_SHALLOWER_IN_SIGMA = 2
"""In log-probability. The tails of σ matter less to the location than its own do."""
_FURTHER_AT_RAIL = 4
"""Beyond a rail they are one long ridge, of which much lies past any node."""


def by_quadrature(
    levels: Levels,
    background: Background | None,
    noise_scale: Array,
    shared: SharedNoise | None,
    confidence: float | None,
) -> Fields:
    """The fields of an ``Answer``. The ratio is ``noise_scale``, times the ``shared`` σ if any; NaN if unknown."""
    is_known = not np.isnan(noise_scale).any()
    has_few_ratios = is_known and (shared is None or shared.is_prior)
    rule = _PRECISE if has_few_ratios else _rule_for_many_ratios(background is not None, confidence)

    results: Fields = {}
    for rows, sample in samples(levels, background, rule.coarseness):
        stuck = sample.stuck
        free = ~stuck
        if stuck.any():
            ratio = noise_scale[rows[stuck]] * (1 if shared is None else shared.mean)
            store(results, _stuck(sample.select(stuck), ratio, confidence), rows[stuck], len(levels))
        if free.any():
            if is_known or shared is not None:
                fields = _with_sigma_given(sample.select(free), noise_scale[rows[free]], shared, rule, confidence)
            else:
                fields = _with_sigma_unknown(sample.select(free), rule, confidence)
            store(results, fields, rows[free], len(levels))
        store(results, {"stuck": stuck}, rows, len(levels))
    return results


def mixture_at_ratios(sample: Sample, ratio: Array, rule: Rule) -> _Mixture:
    """Every column at each of its row of ratios, weighted by the evidence alone."""
    column = np.repeat(np.arange(len(sample)), ratio.shape[1])
    return _Mixture.of(sample, column, ratio.ravel(), rule)


def _rule_for_many_ratios(has_outliers: bool, confidence: float | None) -> Rule:
    rule = _QUICK_AMONG_OUTLIERS if has_outliers else _QUICK
    if confidence is None or confidence <= USUAL_CONFIDENCE:
        return rule
    # A wider interval reaches further into the tails.
    rarity = (1 - USUAL_CONFIDENCE) / (1 - confidence)
    return replace(rule, tolerance=rule.tolerance / rarity, depth=rule.depth + np.log(rarity))


def _with_sigma_given(
    sample: Sample, noise_scale: Array, shared: SharedNoise | None, rule: Rule, confidence: float | None
) -> Fields:
    """Exactly, or up to the ``shared`` posterior."""
    shared = shared or SharedNoise.at(1.0)
    # A σ that is known holds the value near a rail by itself.
    is_vague = not (shared.is_prior or shared.identified)
    if not is_vague:
        sample = replace(sample, rail_prior=None)
    mixture = mixture_at_ratios(sample, noise_scale[:, None] * shared.sigma, rule)
    log_shared = np.tile(np.log(shared.weights), len(sample))
    if shared.is_prior:
        return _summarise(replace(mixture, log_weight=log_shared + mixture.log_weight), confidence)
    # These columns' evidence is in the shared posterior already, and must not count twice.
    mixture = replace(mixture, log_weight=log_shared)
    fields = _summarise(mixture, confidence)
    _take_medians(fields, mixture, sample.has_rail & is_vague)
    return fields | {"sigma": noise_scale * shared.mean}


def _with_sigma_unknown(sample: Sample, rule: Rule, confidence: float | None) -> Fields:
    mixture: _Mixture | None = None

    def log_weight_at(column: Array, ratio: Array, log_prior: Array) -> Array:
        nonlocal mixture
        log_found = -np.inf if mixture is None else group_max(mixture.log_weight, mixture.column, len(sample))
        new = _Mixture.of(sample, column, ratio, rule, log_prior, log_found)
        mixture = new if mixture is None else mixture.joined(new)
        return new.log_weight

    def locations_so_far() -> Locations:
        assert mixture is not None
        # The variance, where it exists, has a longer tail in σ than the posterior itself.
        inverse_variance = np.where(sample.n_inside >= FEWEST_FOR_VARIANCE, 1 / mixture.deviation**2, 0)
        share_of_variance = mixture.weights * mixture.squared_error * inverse_variance[mixture.column]
        if confidence is None:
            return Locations(share_of_variance)
        return Locations(share_of_variance, mixture.slice_mean, mixture.slice_variance)

    bounded = (sample.n_inside > 1) & sample.robust
    depth = rule.depth - _SHALLOWER_IN_SIGMA
    further = _FURTHER_AT_RAIL * sample.has_rail
    nodes = integrate_sigma(log_weight_at, sample.guess_ratios(), bounded, depth, locations_so_far, further)
    assert mixture is not None
    fields = _summarise(mixture, confidence)
    _replace_missing_moments(fields, mixture, sample)

    # Where σ may be any size, so may the error.
    if_unbounded: dict[str, Any] = {
        "location": sample.mean,
        "standard_error": np.inf,
        "low": -np.inf,
        "high": np.inf,
        "sigma": np.nan,
        "unbounded": True,
    }
    fields = {name: np.where(nodes.unbounded, if_unbounded[name], each) for name, each in fields.items()}
    if confidence is not None:
        fields["sigma_low"], fields["sigma_high"] = nodes.interval(confidence)
    return fields


def _summarise(mixture: _Mixture, confidence: float | None) -> Fields:
    fields = {
        "location": mixture.mean.copy(),
        "standard_error": mixture.deviation.copy(),
        "sigma": mixture.expected(mixture.ratio),
        "unbounded": np.zeros(mixture.n_columns, dtype=bool),
    }
    if confidence is not None:
        every_column = np.ones(mixture.n_columns, dtype=bool)
        fields["low"], fields["high"] = mixture.quantiles(every_column, interval_ends(confidence))
    return fields


def _replace_missing_moments(fields: Fields, mixture: _Mixture, sample: Sample) -> None:
    """Where too few readings lie inside the rails for a moment to exist, put in what stands in for it."""
    no_variance = sample.n_inside < FEWEST_FOR_VARIANCE
    if no_variance.any():
        below, above = mixture.quantiles(no_variance, ONE_DEVIATION)
        fields["standard_error"][no_variance] = 0.5 * (above - below)

    no_mean = sample.n_inside < FEWEST_FOR_MEAN
    _take_medians(fields, mixture, no_mean | sample.has_rail)
    lower_moment = mixture.expected(mixture.ratio**LOWER_MOMENT)
    fields["sigma"][no_mean] = lower_moment[no_mean] ** (1 / LOWER_MOMENT)


def _take_medians(fields: Fields, mixture: _Mixture, columns: Array) -> None:
    """Where the posterior has so long a tail, as beyond a rail, that it would drag a mean along."""
    if columns.any():
        fields["location"][columns] = mixture.quantiles(columns, np.array([0.5]))[0]


def _stuck(sample: Sample, ratio: Array, confidence: float | None) -> Fields:
    """Every reading is at one rail, so the value has one bound at most."""
    miss = 1 - (confidence or USUAL_CONFIDENCE)
    # Were the value so many σ inside the rail's threshold, all readings would pass it with the chance `miss`.
    n_sigmas = np.maximum(-ndtri(miss ** (1 / sample.count)), 0)
    margin = np.where(n_sigmas > 0, np.nan_to_num(n_sigmas * ratio, nan=np.inf), 0)
    at_top = np.isinf(sample.upper_edge)
    low = np.where(at_top, sample.lower_edge - margin, -np.inf)
    high = np.where(at_top, np.inf, sample.upper_edge + margin)
    _, as_read, _ = sample.levels.moments(sample.levels.railed)
    return {
        "location": np.clip(as_read, low, high),
        "low": low,
        "high": high,
        "standard_error": np.full(len(sample), np.inf),
        "sigma": ratio,
        "unbounded": np.isnan(ratio),
    }
