"""The integral over σ, by the trapezoid rule on a grid that adapts to each column.

The nodes are h apart in the coordinate t of the `prior`, so that

    ∫ p(readings | σ) p(σ) dσ ∝ h·Σ p(readings | tⱼ) p(tⱼ),

in which a node at t = 0 counts half. The integrand is smooth and even, so the error falls exponentially with h. Where
its logarithm has the second difference b, that error goes as exp(−2π²/b). A grid is lengthened until the posterior has
died away at both ends, and then halved until that error is small. Neither wastes a node.

References
----------
Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from skdither._integration.answer import interval_ends
from skdither._integration.prior import noise_share, ratio_and_prior_at, ratio_at, t_of
from skdither._readings import Rows, group_shares, runs
from skdither._types import Array

USUAL_DEPTH = 7.0
"""In log-probability: how far a grid reaches down the posterior. Under a thousandth of that lies beyond."""
GUESS_TAIL = 1e-4
"""A first guess spans the χ² limits of the variance, with this chance beyond each."""
_WIDEST = 1e7
"""The greatest σ considered, in units of the readings' range."""
_WIDEST_IF_BOUNDED = 10.0
"""Any σ fits if every reading is called an outlier, so with outliers the prior has to end."""

# These place the first nodes. A poor value costs a further round.
_FIRST_INTERVALS = 8
_FIRST_SPACING = 0.01, 0.2
"""In t: the least and the most."""
_FIRST_SLACK = 0.3
"""In spacings. The grid may stop so far short of the guess, which saves a node."""
_FEWEST_NODES = 3
"""A second difference needs so many."""

_LEAST_T = 1e-7
"""Stands in for t = 0, where the prior is 0/0."""
_END_MARGIN = 0.3
"""An end node must be lighter than e^−depth by this factor, since all the nodes beyond it are left out too."""
_TOLERANCE = 1e-3
"""The error that any one node may add, as a share of the whole posterior."""
_MOST_APART = 1.2
"""The squared distance between two nodes' means of μ, over the sum of their variances. From 2, their mixture dips."""
_TELLING_WEIGHT = 0.003
"""A lighter node is too small a part of an interval's tail to put a step into it."""
_MOST_NODES = 600
"""With so many, no node has more than a few thousandths of the weight, which bounds the error."""
_MOST_ADDED = 64
"""At one end in one round. Up to this, the number doubles each round."""
_TINY = 1e-9
"""Stands in for no rise, and its square for no density."""
_MOST_ROUNDS = 80
"""Only a guard: so many add thousands of nodes."""


class Guess(NamedTuple):
    """Where each column's grid starts."""

    least: Array
    greatest: Array
    """Ratios."""
    extent: Array
    """The range of the readings, plus a step."""


class _Nodes(NamedTuple):
    """The ratios that were tried, in that order."""

    ratio: Array
    log_prior: Array
    log_weight: Array
    unbounded: Array
    """For each column, whether its posterior has not died away at the greatest σ."""
    grids: "_Grids"

    def interval(self, confidence: float) -> Array:
        """Of each column's ratio, of shape (2, columns)."""
        grids = self.grids
        density = grids.weight * noise_share(ratio_at(grids.t))
        return ratio_at(_quantiles_of_densities(grids.column, grids.t, density, interval_ends(confidence)))


@dataclass(frozen=True)
class Locations(Rows):
    """The posterior of μ at each node, so that the grid can be made to suit that too."""

    share_of_variance: Array
    """How much of its column's variance of μ each node accounts for."""
    mean: Array | None = None
    variance: Array | None = None
    """Both are left out where no quantile of μ is wanted."""


@dataclass(frozen=True)
class _Tried(Rows):
    column: Array
    t: Array
    ratio: Array
    log_prior: Array
    log_weight: Array


_LogWeight = Callable[[Array, Array, Array], Array]
"""From the columns, ratios and log priors of some nodes to the log of prior times evidence at each."""


def integrate_sigma(
    log_weight_at: _LogWeight,
    guess: Guess,
    bounded: Array | bool,
    depth: float,
    locations_so_far: Callable[[], Locations] | None = None,
    further: Array | float = 0,
) -> _Nodes:
    """Grow each column's grid until the log of the weight has fallen by ``depth`` at its ends, and is smooth.

    Where ``bounded``, the prior ends at a few times the readings' range. ``locations_so_far`` describes all the nodes
    that have been tried, in that order. A tail towards great σ is followed ``further`` down.
    """
    highest = t_of(np.where(bounded, _WIDEST_IF_BOUNDED, _WIDEST) * guess.extent)
    new_column, new_t, spacing = _first_nodes(guess, highest)
    rounds = []
    for n_done in range(_MOST_ROUNDS):
        rounds.append(_try_nodes(log_weight_at, new_column, new_t))
        tried = _Tried.join(rounds)
        grids = _Grids(tried, spacing, depth, locations_so_far() if locations_so_far else None)

        needs_lower = grids.matters[grids.first] & (grids.t[grids.first] > 0)
        tail_goes_on = grids.importance[grids.last] > _END_MARGIN * np.exp(-depth - further)
        needs_higher = tail_goes_on & (grids.t[grids.last] < highest)
        unbounded = grids.matters[grids.last] & ~needs_higher & np.logical_not(bounded)
        # A grid is halved only once it is long enough.
        needs_halving = grids.are_too_coarse() & ~(needs_lower | needs_higher | unbounded)

        n_added = min(2**n_done, _MOST_ADDED)
        added = (
            grids.below(np.where(needs_lower, n_added, 0)),
            grids.above(np.where(needs_higher, n_added, 0), highest),
            grids.between(needs_halving),
        )
        new_column = np.concatenate([column for column, _ in added])
        new_t = np.concatenate([t for _, t in added])
        spacing = np.where(needs_halving, spacing / 2, spacing)
        if not len(new_t):
            return _Nodes(tried.ratio, tried.log_prior, tried.log_weight, unbounded, grids)
    raise ValueError("The posterior of sigma could not be integrated. Give sigma, or set outliers.")


def _first_nodes(guess: Guess, highest: Array) -> tuple[Array, Array, Array]:
    """The column and t of each, and each column's spacing. They lie at whole multiples of that."""
    low = t_of(guess.least)
    high = np.minimum(t_of(guess.greatest), highest)
    spacing = np.clip((high - low) / _FIRST_INTERVALS, *_FIRST_SPACING)
    start = np.floor(low / spacing + _FIRST_SLACK)
    stop = np.ceil(high / spacing - _FIRST_SLACK)
    n_nodes = np.maximum(stop - start + 1, _FEWEST_NODES).astype(np.intp)
    column, place = runs(n_nodes)
    return column, (start[column] + place) * spacing[column], spacing


def _try_nodes(log_weight_at: _LogWeight, column: Array, t: Array) -> _Tried:
    ratio, log_density = ratio_and_prior_at(np.maximum(t, _LEAST_T))
    log_prior = log_density + _log_trapezoid_weight(t)
    return _Tried(column, t, ratio, log_prior, log_weight_at(column, ratio, log_prior))


def _log_trapezoid_weight(t: Array) -> Array:
    """The node at t = 0 ends the range, and so counts half."""
    return np.where(t == 0, -np.log(2), 0.0)


class _Grids:
    """The nodes so far: one column after another, each in rising order."""

    def __init__(self, tried: _Tried, spacing: Array, depth: float, locations: Locations | None) -> None:
        order = np.lexsort((tried.t, tried.column))
        self.column = tried.column[order]
        self.t = tried.t[order]
        self.spacing = spacing
        self.first = np.flatnonzero(np.diff(self.column, prepend=-1))
        self.last = np.append(self.first[1:], len(order)) - 1

        self.log_density = tried.log_weight[order] - _log_trapezoid_weight(self.t)
        self.weight = group_shares(self.log_density, self.column, len(spacing))
        self.locations = None if locations is None else locations.select(order)
        self.importance = self.weight
        if self.locations is not None:
            self.importance = np.maximum(self.weight, self.locations.share_of_variance)
        self.matters = self.importance > _END_MARGIN * np.exp(-depth)

        # Where no node mattered a grid was not halved, so there its nodes are two spacings apart or more.
        same_column = self.column[1:] == self.column[:-1]
        self.adjacent = same_column & (np.diff(self.t) < 1.5 * spacing[self.column[1:]])

    def are_too_coarse(self) -> Array:
        """For each column."""
        is_coarse = self.weight * self._trapezoid_error() > _TOLERANCE
        is_coarse[1:] |= self._locations_are_apart()
        has_room = np.bincount(self.column) < _MOST_NODES
        return has_room & (np.bincount(self.column, is_coarse) > 0)

    def _trapezoid_error(self) -> Array:
        """At each node. On a Gaussian whose log has the second difference b, the error goes as exp(−2π²/b)."""
        rise = np.where(self.adjacent, np.diff(self.log_density), np.nan)
        rise_after = np.append(rise, np.nan)
        # The posterior is even in t, so below zero it mirrors what lies above.
        rise_before = np.where(self.t == 0, -rise_after, np.append(np.nan, rise))
        bend = np.abs(rise_after - rise_before)
        return np.exp(-2 * np.pi**2 / (bend + 1e-9))

    def _locations_are_apart(self) -> Array | bool:
        """For each pair of neighbours. If their posteriors of μ hardly overlap, its distribution function has steps."""
        if self.locations is None or self.locations.mean is None or self.locations.variance is None:
            return False
        variance = self.locations.variance
        apart = np.diff(self.locations.mean) ** 2 > _MOST_APART * (variance[1:] + variance[:-1])
        both_tell = np.minimum(self.weight[1:], self.weight[:-1]) > _TELLING_WEIGHT
        return self.adjacent & apart & both_tell

    def below(self, n_wanted: Array) -> tuple[Array, Array]:
        """The column and t of so many new nodes under each grid, as far as zero."""
        n_to_zero = np.round(self.t[self.first] / self.spacing)
        column, place = runs(np.minimum(n_wanted, n_to_zero).astype(np.intp))
        return column, (n_to_zero[column] - place - 1) * self.spacing[column]

    def above(self, n_wanted: Array, highest: Array) -> tuple[Array, Array]:
        """The same on top of each, as far as the ``highest`` t."""
        top = self.t[self.last]
        n_to_highest = np.ceil((highest - top) / self.spacing).clip(0)
        column, place = runs(np.minimum(n_wanted, n_to_highest).astype(np.intp))
        return column, top[column] + (place + 1) * self.spacing[column]

    def between(self, halved: Array) -> tuple[Array, Array]:
        """The same halfway between the nodes that matter, in the columns that are ``halved``."""
        either_matters = self.matters[1:] | self.matters[:-1]
        lower = np.flatnonzero(self.adjacent & either_matters & halved[self.column[1:]])
        return self.column[lower], 0.5 * (self.t[lower] + self.t[lower + 1])


def _quantiles_of_densities(row: Array, place: Array, density: Array, probabilities: Array) -> Array:
    """Of shape (probabilities, rows), for densities that are known at a few rising places, one ``row`` after another.

    A parabola through the log-density gives it halfway between two places. From point to point it is then exponential.
    """
    log_density = np.log(np.maximum(density, _TINY**2))
    width = np.where(row[1:] == row[:-1], np.diff(place), np.nan)
    bend = np.diff(np.diff(log_density) / width) / (width[1:] + width[:-1])
    # Of the parabolas to either side, the flatter is less swayed by a steep tail.
    bulge = np.fmin(-np.append(bend, np.nan), -np.append(np.nan, bend)) * width**2 / 4
    halfway = 0.5 * (log_density[1:] + log_density[:-1]) + np.nan_to_num(bulge).clip(-1, 1)

    at_points = np.empty(2 * len(place) - 1)
    at_points[::2], at_points[1::2] = log_density, halfway
    rise = np.diff(at_points)
    half_width = np.nan_to_num(0.5 * width).repeat(2)
    mass = half_width * np.exp(at_points[:-1]) * exprel(rise)

    first = 2 * np.flatnonzero(np.diff(row, prepend=-1))
    mass /= np.add.reduceat(mass, first)[row[:-1].repeat(2)]
    through = np.cumsum(mass)
    wanted = probabilities[:, None] + np.arange(len(first))
    cell = np.searchsorted(through, wanted)
    share_of_mass = 1 - (through[cell] - wanted) / mass[cell]
    its_rise = np.where(rise[cell] == 0, _TINY, rise[cell])
    share_of_width = np.log1p(share_of_mass * np.expm1(its_rise)) / its_rise
    return np.asarray(place[cell // 2] + half_width[cell] * (cell % 2 + share_of_width))
