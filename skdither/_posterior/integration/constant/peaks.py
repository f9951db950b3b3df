"""The posterior of a few readings on a known background, which may have separate peaks anywhere in its span.

With σ known it is proportional to Π (1 + P(yᵢ | μ, σ)/c). Away from the readings that is 1, so only the excess over 1
needs nodes. They lie on an even lattice about each run of readings that are within reach of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from skdither._posterior.integration.common.rough import rough_bound
from skdither._posterior.integration.constant.points import Points
from skdither._readings.driver import store
from skdither._readings.ragged import equal_rows, starts_of
from skdither._readings.readings import Rows
from skdither._types import Array, Fields

_REACH = 5.0
"""In σ beyond its interval. Further from μ, a reading is as good as certain to be background."""
_LEAST_RATIO = 1e-4
_MOST_TERMS, _ALWAYS_AFFORDED = 4_000, 32
"""Bounds on the cost: the terms of a column, and the nodes on each side of a reading that any column may have."""
_TERMS_AT_ONCE = 2**17
_SHARPEST = 0.45
"""The most probability allowed at one node: that of a Gaussian 0.9 nodes wide."""
_VALLEY = 0.1
"""Two peaks are separate if the density between them falls below this share of the highest."""
_FLAT = 1e-3
"""A change in log-density between nodes that counts as none."""
_TIE = 0.01
"""In the logarithm of a peak's mass. Of peaks so alike, the one nearest the usual value is taken."""


@dataclass(frozen=True)
class Prior(Rows):
    """What is known of each column beforehand, in steps."""

    ratio: Array
    share: Array
    low: Array
    high: Array
    """The background's span, over which the prior on μ is flat."""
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


class _Lattice:
    """The posterior of some columns, with ``n_beside`` nodes on each side of every reading."""

    def __init__(self, points: Points, prior: Prior, n_beside: int) -> None:
        ratio, row = np.maximum(prior.ratio, _LEAST_RATIO), points.row
        self.reach = _reach(points, prior)
        self.spacing = self.reach / n_beside
        spacing, beside = self.spacing[row], np.arange(-n_beside, n_beside + 1)

        # A reading shares nodes with its neighbour if they are within reach of a common one.
        starts_run = (np.diff(row, prepend=-1) > 0) | (np.diff(points.values, prepend=0) > (len(beside) + 1) * spacing)
        first, run = np.flatnonzero(starts_run), np.cumsum(starts_run) - 1
        last = np.append(first[1:], len(row)) - 1
        middle = 0.5 * (points.values[first] + points.values[last])
        offset = (points.values - middle[run]) / spacing
        place = np.rint(offset).astype(np.intp)
        length = place[last] - place[first] + len(beside)
        self.run_starts = starts_of(length)
        centre = self.run_starts + n_beside - place[first]
        self.node_of_term = (centre[run] + place)[:, None] + beside
        self.row = row[first].repeat(length)
        self.nodes = middle.repeat(length) + (np.arange(length.sum()) - centre.repeat(length)) * self.spacing[self.row]

        # Each reading adds a term at the nodes beside it.
        distance = np.abs((offset - place)[:, None] - beside) * (spacing / ratio[row])[:, None]
        half_width = (0.5 * points.widths / ratio[row])[:, None]
        self.ends = half_width - distance, -half_width - distance
        self.background = (prior.background[row] * points.widths)[:, None]
        self.odds = (ndtr(self.ends[0]) - ndtr(self.ends[1])) / self.background
        log_density = np.bincount(self.node_of_term.ravel(), (np.log1p(self.odds) * points.weights[:, None]).ravel())

        self.starts = self.run_starts[np.diff(row[first], prepend=-1) > 0]
        top = np.maximum.reduceat(log_density, self.starts)
        flat, span = np.exp(-np.minimum(top, 600)), prior.span
        excess = np.exp(np.maximum(log_density - top[self.row], -600)) - flat[self.row]
        total = self.spacing * np.add.reduceat(excess, self.starts) + flat * span
        self.log_odds = top + np.log(total / span)
        """That the column has a value at all, against its being all background."""
        self.mass, self.flat = np.maximum(excess, 0) * (self.spacing / total)[self.row], flat / total
        """The probability at each node beyond the constant density far from all readings, and that density."""
        self.log_density = log_density


def _reach(points: Points, prior: Prior) -> Array:
    return 0.5 * np.maximum.reduceat(points.widths, points.starts) + _REACH * prior.ratio


def _most_beside(points: Points) -> Array:
    return np.maximum(_MOST_TERMS // (2 * points.size), _ALWAYS_AFFORDED)


def nodes_beside(points: Points, prior: Prior) -> Array:
    """How many nodes each column needs on each side of a reading, if it has no more good readings than is likely."""
    count = points.count
    n_good = np.clip(1.3 * (1 - prior.share) * count + 1, 1, np.maximum(count, 1))
    # Plain readings on both sides of a threshold fix the value to a part of σ.
    error = np.where(2 * points.size < count, prior.ratio, np.sqrt(rough_bound(prior.ratio))) / np.sqrt(n_good)
    spacing = np.maximum(np.minimum(prior.ratio, error), 0.05 / n_good)
    return np.minimum(4 * np.ceil(0.25 * _reach(points, prior) / spacing), _most_beside(points)).astype(np.intp)


def _lattices(points: Points, prior: Prior, n_beside: Array) -> Iterator[tuple[Array, Points, _Lattice]]:
    # So that columns of like need go together, it is rounded up to three binary digits.
    unit = 2 ** np.maximum(np.frexp(n_beside)[1] - 3, 0)
    n_beside = -(-n_beside // unit) * unit
    for alike in equal_rows(n_beside[:, None], n_beside > 0):
        batch = np.cumsum(2 * n_beside[alike] * points.size[alike]) // _TERMS_AT_ONCE
        for rows in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
            part = points.select(rows)
            yield rows, part, _Lattice(part, prior.select(rows), int(n_beside[rows[0]]))


def evidence(points: Points, prior: Prior, n_beside: Array) -> tuple[float, float, float]:
    """Over all columns: the log-likelihood over that of background alone, its slope in log σ, and the good count."""
    totals = np.zeros(3)
    for rows, part, lattice in _lattices(points, prior, n_beside):
        chance = lattice.mass + (lattice.flat * lattice.spacing)[lattice.row]
        weight = chance.take(lattice.node_of_term) / (1 + lattice.odds) * part.weights[:, None]
        upper, lower = (end * np.exp(-0.5 * np.minimum(end**2, 100)) for end in lattice.ends)
        slope = np.sum(weight * (lower - upper) / lattice.background) / np.sqrt(2 * np.pi)
        totals += lattice.log_odds.sum() + part.count @ np.log(prior.share[rows]), slope, np.sum(weight * lattice.odds)
    return totals[0], totals[1], totals[2]


def integrate(points: Points, prior: Prior, confidence: float) -> Fields:
    """For each column, the fields of its heaviest peak and of the next, and the interval of the whole posterior."""
    fields: Fields = {}
    n_beside, most = nodes_beside(points, prior), _most_beside(points)
    too_sharp = np.zeros(len(n_beside), dtype=bool)
    while n_beside.any():
        for rows, _, lattice in _lattices(points, prior, n_beside):
            found = _heaviest(lattice, part := prior.select(rows))
            found["low"], found["high"] = (_quantile(lattice, part, 0.5 + side * confidence) for side in (-0.5, 0.5))
            too_sharp[rows] = np.maximum.reduceat(lattice.mass, lattice.starts) > _SHARPEST
            store(fields, found, rows, len(points.size))
        n_beside = np.minimum(3 * n_beside, 4 * most) * (too_sharp & (n_beside < 4 * most))
    return fields


def _peak_starts(lattice: _Lattice) -> Array:
    """The first node of each run, and of each deep valley in it. A flat shoulder is no valley."""
    rises = np.diff(lattice.log_density)
    rises[lattice.run_starts[1:] - 1] = np.nan
    sloping = np.flatnonzero(~(np.abs(rises) < _FLAT))
    turns = np.flatnonzero((rises[sloping[:-1]] < 0) & (rises[sloping[1:]] > 0))
    valleys = (sloping[turns] + sloping[turns + 1] + 1) // 2
    deep = lattice.mass[valleys] < _VALLEY * np.maximum.reduceat(lattice.mass, lattice.starts)[lattice.row[valleys]]
    return np.sort(np.append(lattice.run_starts, valleys[deep]))


def _heaviest(lattice: _Lattice, prior: Prior) -> Fields:
    mass, nodes, first = lattice.mass, lattice.nodes, _peak_starts(lattice)
    row, length = lattice.row[first], np.diff(first, append=len(mass))
    offset = nodes - nodes[first].repeat(length)
    weight = np.add.reduceat(mass, first) + 1e-300
    shift, square = (np.add.reduceat(mass * each, first) / weight for each in (offset, offset**2))
    mean, span = nodes[first] + shift, prior.span[row]
    merit = np.log(weight) - _TIE * np.minimum(np.abs(mean - prior.usual[row]) / span, 2)
    starts = np.flatnonzero(np.diff(row, prepend=-1))

    def first_by(merit: Array) -> Array:
        greatest = merit >= np.maximum.reduceat(merit, starts)[row] - 1e-9
        return np.minimum.reduceat(np.where(greatest, np.arange(len(row)), len(row)), starts)

    best = first_by(merit)
    # Nearer peaks share readings with the best.
    apart = np.abs(mean - mean[best][row]) > 1.5 * lattice.reach[row]
    next_best = first_by(np.where(apart, merit, -np.inf))
    return {
        "location": mean[best],
        "standard_error": np.maximum(np.sqrt(np.abs(square - shift**2))[best], lattice.spacing / np.sqrt(12)),
        "probability": weight[best],
        "start": nodes[first[best]],
        "stop": nodes[first[best] + length[best] - 1],
        "log_odds": lattice.log_odds,
        "next_location": mean[next_best],
        "next_log_odds": np.where(apart[next_best], lattice.log_odds + np.log(weight[next_best]), -np.inf),
    }


def _quantile(lattice: _Lattice, prior: Prior, probability: float) -> Array:
    """Between the two cell ends that the quantile lies within, or else beyond all the readings."""
    mass, starts, spacing, span = lattice.mass, lattice.starts, lattice.spacing, prior.span
    through, stops = np.cumsum(mass), np.append(starts[1:], len(mass)) - 1
    before = (through - mass)[starts]

    def below(node: Array) -> Array:
        passed = np.clip(lattice.nodes[node] + 0.5 * spacing - prior.low, 0, span)
        return np.asarray(through[node] - before + lattice.flat * passed)

    left, right = starts, stops
    while (right - left > 1).any():
        middle = (left + right) // 2
        reached = below(middle) >= probability
        left, right = np.where(reached, left, middle), np.where(reached, middle, right)
    # The Euler–Maclaurin correction to the midpoint rule. A peak's tail is nearly straight on the probit scale.
    ends = [below(node) + (mass[np.minimum(node + 1, stops)] - mass[node]) / 24 for node in (left, right)]
    shares, length = np.array([*ends, probability + 0 * span]), lattice.nodes[right] - lattice.nodes[left]
    start, stop, wanted = np.where(length < 1.5 * spacing, ndtri(shares.clip(1e-9, 1 - 1e-9)), shares)
    within = (wanted - start) / np.maximum(stop - start, 1e-300)
    found = lattice.nodes[left] + 0.5 * spacing + np.clip(within * length, -0.5 * spacing, length + 0.5 * spacing)
    found = np.where(below(starts) > probability, prior.low + probability / lattice.flat, found)
    return np.where(below(stops) < probability, prior.high - (1 - probability) / lattice.flat, found)
