"""The posterior of a few readings on a known background, which may have separate peaks anywhere in its gate.

With σ known, a share ε of background and a gate of length L, it is proportional to

    Π (1 + P(yᵢ | μ, σ)/c),  c = ε/((1 − ε)·L).

Away from the readings that is 1, so only the excess over 1 needs nodes. Readings within reach of one another share a
patch of even nodes. The estimate is the mean of the heaviest peak, and the interval counts them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skdither._integration.answer import interval_ends, share_of_the_way, to_probit
from skdither._integration.fixed_points import rough_bound
from skdither._readings import Columns, Levels, Rows, equal_rows, in_batches, runs, starts_of, store
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE

_REACH = 5.0
"""In σ beyond its interval. Further from μ, a reading is as good as certain to be background."""
_LEAST_RATIO = 1e-4
"""Stands in for no noise. It is far finer than any spacing of the nodes."""
_MOST_TERMS, _ALWAYS_AFFORDED = 4_000, 32
"""Bounds on the cost: the terms of a column, and the nodes on each side of a reading that any column may have."""
_TERMS_AT_ONCE = 2**17
"""They stay in the processor's cache."""
_MORE_THAN_EXPECTED = 1.3
"""A column is laid out for so many times its expected good readings, and one more. Any sharper is done again."""
_FINEST = 0.05
"""Over the good readings: the least spacing. Without noise, they leave a plateau of about 2/K."""
_SIZE_STEP = 4
_SIZE_DIGITS = 3
"""Numbers of nodes are rounded up to that multiple and to so many binary digits, so that columns go together."""
_LARGEST_EXPONENT = 600
"""Beyond it, float64 would overflow or be slow."""
_SHARPEST = 0.45
"""The most probability allowed at one node: that of a Gaussian 0.9 nodes wide."""
_FINER, _MOST_OVER_BUDGET = 3, 4
"""A sharper column is done again with so many times the nodes, up to so many times the usual most."""
_VALLEY = 0.1
"""Two peaks are separate if the density between them falls below this share of the highest."""
_EULER_MACLAURIN = 24
"""A sum of midpoints falls short of the integral up to a cell's end by the next cell's mass less its own, over this."""
_FLAT = 1e-3
"""A change in log-density between nodes that counts as none."""
_TIE = 0.01
"""In the logarithm of a peak's mass, for each span. Of peaks so alike, the one nearest the usual value is taken."""
_FURTHEST_TIE = 2
"""In spans. A peak counts as no further off, so that distance never outweighs mass."""
_APART = 1.5
"""In the reach of a reading. Nearer peaks share readings, so one is no rival to the other."""


@dataclass(frozen=True)
class Points(Rows):
    """The distinct readings of some columns in rising order, one column after another. A rail counts as a code."""

    size: Array
    """For each column."""
    values: Array
    weights: Array
    widths: Array

    @classmethod
    def of(cls, levels: Levels) -> Self:
        present = levels.present
        widths = np.ones(levels.size.sum())
        if levels.bounds is not None:
            widths = np.nan_to_num(np.ptp(levels.bounds[present], axis=1), posinf=1)
        return cls(levels.size, levels.values[present], levels.weights[present], widths)

    def select(self, columns: Columns) -> Self:
        run, place = runs(self.size[columns])
        chosen = self.starts[columns][run] + place
        return type(self)(self.size[columns], self.values[chosen], self.weights[chosen], self.widths[chosen])

    def least(self, of_each: Array) -> Array:
        """For each column, the least of something over its points."""
        return np.minimum.reduceat(of_each, self.starts)

    def greatest(self, of_each: Array) -> Array:
        return np.maximum.reduceat(of_each, self.starts)

    @property
    def starts(self) -> Array:
        """The first point of each column."""
        return starts_of(self.size)

    @property
    def row(self) -> Array:
        """The column of each point."""
        return np.repeat(np.arange(len(self.size)), self.size)

    @property
    def count(self) -> Array:
        return np.add.reduceat(self.weights, self.starts)


@dataclass(frozen=True)
class Prior(Rows):
    """What is known of each column beforehand, in steps."""

    ratio: Array
    share: Array
    low: Array
    high: Array
    """The gate, over which the prior on μ is flat."""
    usual: Array

    @property
    def span(self) -> Array:
        return self.high - self.low

    @property
    def is_resolved(self) -> Array:
        """False for a column that is centred on an error code so huge that the span is lost in rounding."""
        return np.spacing(np.abs(self.low)) < 1e-9 * self.span

    @property
    def background(self) -> Array:
        """The c of the contaminated Gaussian."""
        return self.share / ((1 - self.share) * self.span)


@dataclass(frozen=True)
class Patches:
    """Where the nodes of some columns lie: one column after another, each in rising order."""

    reach: Array
    spacing: Array
    """For each column: how far from a reading there are nodes, and how far apart they are."""
    nodes: Array
    row: Array
    """The column of each node."""
    patch_starts: Array
    starts: Array
    """The first node of each patch, and of each column."""
    beside: Array
    """For each reading, the nodes within its reach."""
    distance: Array
    """From those, in spacings."""

    @classmethod
    def about(cls, points: Points, prior: Prior, n_beside: int) -> Self:
        """With so many nodes on each side of every reading."""
        row = points.row
        reach = _reach(points, prior)
        spacing = reach / n_beside
        shifts = np.arange(-n_beside, n_beside + 1)

        # A reading starts a patch if it has no node in common with the one before.
        starts_column = np.diff(row, prepend=-1) > 0
        out_of_reach = np.diff(points.values, prepend=0) > (len(shifts) + 1) * spacing[row]
        starts_patch = starts_column | out_of_reach
        patch = np.cumsum(starts_patch) - 1
        first = np.flatnonzero(starts_patch)
        last = np.append(first[1:], len(row)) - 1

        # Each patch has a node at its midrange, and the others whole spacings from that.
        midrange = 0.5 * (points.values[first] + points.values[last])
        offset = (points.values - midrange[patch]) / spacing[row]
        nearest = np.rint(offset).astype(np.intp)
        length = nearest[last] - nearest[first] + len(shifts)
        patch_starts = starts_of(length)
        middle_node = patch_starts + n_beside - nearest[first]

        row_of_node = row[first].repeat(length)
        from_middle = np.arange(length.sum()) - middle_node.repeat(length)
        return cls(
            reach=reach,
            spacing=spacing,
            nodes=midrange.repeat(length) + from_middle * spacing[row_of_node],
            row=row_of_node,
            patch_starts=patch_starts,
            starts=patch_starts[starts_column[first]],
            beside=(middle_node[patch] + nearest)[:, None] + shifts,
            distance=np.abs((offset - nearest)[:, None] - shifts),
        )


@dataclass(frozen=True)
class OnPatches:
    """The posterior of some columns: a constant density over the whole span, and more at the nodes."""

    patches: Patches
    ends: tuple[Array, Array]
    """For each reading and each node beside it: the upper and the lower end of its interval, in σ from the node."""
    background: Array
    odds: Array
    """That reading's c, and its odds P/c of being good if the value is at that node."""
    log_density: Array
    """At each node, over that far from all readings."""
    flat: Array
    """For each column, the density far from all readings."""
    mass: Array
    """The probability at each node beyond that."""
    log_odds: Array
    """That the column has a value at all, against its being all background."""

    @classmethod
    def of(cls, points: Points, prior: Prior, n_beside: int) -> Self:
        patches = Patches.about(points, prior, n_beside)
        row = points.row
        ratio = np.maximum(prior.ratio, _LEAST_RATIO)[row]
        distance = patches.distance * (patches.spacing[row] / ratio)[:, None]
        half_width = (0.5 * points.widths / ratio)[:, None]
        upper, lower = half_width - distance, -half_width - distance
        background = (prior.background[row] * points.widths)[:, None]
        odds = (ndtr(upper) - ndtr(lower)) / background
        log_density = np.bincount(patches.beside.ravel(), (np.log1p(odds) * points.weights[:, None]).ravel())

        # These densities are over that at the column's highest node.
        top = np.maximum.reduceat(log_density, patches.starts)
        flat = np.exp(-np.minimum(top, _LARGEST_EXPONENT))
        excess = np.exp(np.maximum(log_density - top[patches.row], -_LARGEST_EXPONENT)) - flat[patches.row]
        total = patches.spacing * np.add.reduceat(excess, patches.starts) + flat * prior.span
        return cls(
            patches=patches,
            ends=(upper, lower),
            background=background,
            odds=odds,
            log_density=log_density,
            flat=flat / total,
            mass=np.maximum(excess, 0) * (patches.spacing / total)[patches.row],
            log_odds=top + np.log(total / prior.span),
        )

    @property
    def greatest_mass(self) -> Array:
        """At any one node of each column."""
        return np.maximum.reduceat(self.mass, self.patches.starts)


def most_beside(points: Points) -> Array:
    return np.maximum(_MOST_TERMS // (2 * points.size), _ALWAYS_AFFORDED)


def nodes_beside(points: Points, prior: Prior) -> Array:
    """How many nodes each column needs on each side of a reading, if it has no more good readings than is likely."""
    count = points.count
    n_good = np.clip(_MORE_THAN_EXPECTED * (1 - prior.share) * count + 1, 1, np.maximum(count, 1))
    # Plain readings on both sides of a threshold fix the value to a part of σ.
    on_levels = 2 * points.size < count
    error = np.where(on_levels, prior.ratio, np.sqrt(rough_bound(prior.ratio))) / np.sqrt(n_good)
    spacing = np.maximum(np.minimum(prior.ratio, error), _FINEST / n_good)
    wanted = _SIZE_STEP * np.ceil(_reach(points, prior) / spacing / _SIZE_STEP)
    return np.minimum(wanted, most_beside(points)).astype(np.intp)


def posteriors(points: Points, prior: Prior, n_beside: Array) -> Iterator[tuple[Array, Points, OnPatches]]:
    """For some columns at a time: their rows, their points and their posterior. Those with no nodes are left out."""
    _, n_digits = np.frexp(n_beside)
    unit = 2 ** np.maximum(n_digits - _SIZE_DIGITS, 0)
    rounded = (n_beside + unit - 1) // unit * unit
    for alike in equal_rows(rounded[:, None], rounded > 0):
        n_terms = 2 * rounded[alike] * points.size[alike]
        for rows in in_batches(alike, n_terms, _TERMS_AT_ONCE):
            part = points.select(rows)
            yield rows, part, OnPatches.of(part, prior.select(rows), int(rounded[rows[0]]))


def _reach(points: Points, prior: Prior) -> Array:
    return 0.5 * points.greatest(points.widths) + _REACH * prior.ratio


class FrameEvidence(NamedTuple):
    """Summed over some columns, with each one's value integrated out."""

    gain: float
    """The log-likelihood, over that of background alone."""
    slope: float
    """Of that, in log σ."""
    n_good: float
    """The expected count of the readings that are not background."""


def frame_evidence(points: Points, prior: Prior, n_beside: Array) -> FrameEvidence:
    gain = slope = n_good = 0.0
    for rows, part, posterior in posteriors(points, prior, n_beside):
        patches = posterior.patches
        gain += posterior.log_odds.sum() + part.count @ np.log(prior.share[rows])

        # For each reading and each node beside it: the chance that the value is there and the reading is background.
        at_node = posterior.mass + (posterior.flat * patches.spacing)[patches.row]
        as_background = at_node.take(patches.beside) / (1 + posterior.odds) * part.weights[:, None]
        n_good += np.sum(as_background * posterior.odds)

        # Φ(z) has the slope −z·φ(z) in log σ. Beyond ten σ that is nothing, and slow to find.
        upper, lower = (end * np.exp(-0.5 * np.minimum(end**2, 10**2)) for end in posterior.ends)
        slope += np.sum(as_background * (lower - upper) / posterior.background) / np.sqrt(2 * np.pi)
    return FrameEvidence(gain, slope, n_good)


def by_peaks(points: Points, prior: Prior, confidence: float) -> Fields:
    """For each column, the fields of its heaviest peak and of the next, and the interval of the whole posterior."""
    fields: Fields = {}
    n_beside = nodes_beside(points, prior)
    most = _MOST_OVER_BUDGET * most_beside(points)
    too_sharp = np.zeros(len(n_beside), dtype=bool)
    while n_beside.any():
        for rows, _, posterior in posteriors(points, prior, n_beside):
            its_prior = prior.select(rows)
            found = _heaviest(posterior, its_prior)
            found["low"], found["high"] = (_quantile(posterior, each) for each in interval_ends(confidence))
            store(fields, found, rows, len(n_beside))
            too_sharp[rows] = posterior.greatest_mass > _SHARPEST
        again = too_sharp & (n_beside < most)
        n_beside = np.where(again, np.minimum(_FINER * n_beside, most), 0)
    return fields


def _peak_starts(posterior: OnPatches) -> Array:
    """The first node of each patch, and the bottom of each deep valley in it. A flat shoulder is no valley."""
    patches = posterior.patches
    rises = np.diff(posterior.log_density)
    # NaN marks the gap between two patches, which is neither flat nor a slope.
    rises[patches.patch_starts[1:] - 1] = np.nan
    not_flat = np.flatnonzero(~(np.abs(rises) < _FLAT))
    before, after = not_flat[:-1], not_flat[1:]
    turns_up = (rises[before] < 0) & (rises[after] > 0)
    valleys = (before[turns_up] + after[turns_up] + 1) // 2
    deep = posterior.mass[valleys] < _VALLEY * posterior.greatest_mass[patches.row[valleys]]
    return np.sort(np.append(patches.patch_starts, valleys[deep]))


def _heaviest(posterior: OnPatches, prior: Prior) -> Fields:
    patches = posterior.patches
    mass = posterior.mass
    first = _peak_starts(posterior)
    length = np.diff(first, append=len(mass))
    row = patches.row[first]

    # Each peak's moments are taken about its first node, to keep their digits.
    offset = patches.nodes - patches.nodes[first].repeat(length)
    weight = np.add.reduceat(mass, first) + 1e-300
    shift = np.add.reduceat(mass * offset, first) / weight
    variance = np.add.reduceat(mass * offset**2, first) / weight - shift**2
    mean = patches.nodes[first] + shift

    from_usual = np.abs(mean - prior.usual[row]) / prior.span[row]
    merit = np.log(weight) - _TIE * np.minimum(from_usual, _FURTHEST_TIE)
    best = _best_of_each(merit, row)
    is_rival = np.abs(mean - mean[best][row]) > _APART * patches.reach[row]
    next_best = _best_of_each(np.where(is_rival, merit, -np.inf), row)

    # No peak is known more sharply than to the cell of one node.
    error = np.maximum(np.sqrt(np.abs(variance[best])), patches.spacing * np.sqrt(UNIFORM_VARIANCE))
    return {
        "location": mean[best],
        "standard_error": error,
        "probability": weight[best],
        "start": patches.nodes[first[best]],
        "stop": patches.nodes[first[best] + length[best] - 1],
        "log_odds": posterior.log_odds,
        "next_location": mean[next_best],
        "next_log_odds": np.where(is_rival[next_best], posterior.log_odds + np.log(weight[next_best]), -np.inf),
    }


def _best_of_each(merit: Array, row: Array) -> Array:
    """For each column, the first of its peaks that has the greatest merit, but for rounding."""
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    is_best = merit >= np.maximum.reduceat(merit, starts)[row] - 1e-9
    return np.minimum.reduceat(np.where(is_best, np.arange(len(row)), len(row)), starts)


def _quantile(posterior: OnPatches, probability: float) -> Array:
    """Within a node's cell. The flat part counts half on each side, so this serves only where that is small."""
    patches = posterior.patches
    mass = posterior.mass
    first = patches.starts
    last = np.append(first[1:], len(mass)) - 1
    through = np.cumsum(mass)
    half_of_flat = 0.5 * (1 - np.add.reduceat(mass, first))
    before_column = (through - mass)[first] - half_of_flat
    node = np.searchsorted(through, before_column + probability).clip(first, last)

    # A peak's tail is nearly straight on the probit scale.
    before, after = (mass[np.clip(node + side, first, last)] for side in (-1, 1))
    start = through[node] - mass[node] - before_column + (mass[node] - before) / _EULER_MACLAURIN
    stop = through[node] - before_column + (after - mass[node]) / _EULER_MACLAURIN
    share = share_of_the_way(*to_probit(np.array([start, stop, np.full(len(node), probability)])))
    return np.asarray(patches.nodes[node] + patches.spacing * (np.clip(share, -1, 2) - 0.5))
