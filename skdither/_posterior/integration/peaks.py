"""The posterior of a few readings on a known background, which may have separate peaks anywhere in its span.

With σ known it is proportional to Π (1 + P(yᵢ | μ, σ)/c). Away from the readings that is 1, so only the excess over 1
needs nodes. They lie on an even lattice about each run of readings that are within reach of one another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from skdither._kernels.groups import equal_rows, runs, starts_of
from skdither._posterior.integration.slices import rough_bound
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._readings.readings import Columns, Rows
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
_TIE = 0.01
"""In the logarithm of a peak's mass. Of peaks so alike, the one nearest the usual value is taken."""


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
        present, widths = levels.present, np.ones(levels.size.sum())
        if levels.bounds is not None:
            widths = np.nan_to_num(np.ptp(levels.bounds[present], axis=1), posinf=1)
        return cls(levels.size, levels.values[present], levels.weights[present], widths)

    def select(self, columns: Columns) -> Self:
        run, place = runs(self.size[columns])
        chosen = starts_of(self.size)[columns][run] + place
        return type(self)(self.size[columns], self.values[chosen], self.weights[chosen], self.widths[chosen])

    def total(self, of_each: Array) -> Array:
        """For each column, the sum of something over its readings."""
        return np.add.reduceat(self.weights * of_each, starts_of(self.size))

    @property
    def row(self) -> Array:
        """The column of each point."""
        return np.repeat(np.arange(len(self.size)), self.size)

    @property
    def count(self) -> Array:
        return np.add.reduceat(self.weights, starts_of(self.size))


@dataclass(frozen=True)
class Floor(Rows):
    """What is known of each column beforehand, in steps."""

    ratio: Array
    share: Array
    low: Array
    high: Array
    """The background's span, over which the prior on μ is flat."""
    usual: Array

    @property
    def is_resolved(self) -> Array:
        """False for a column that is centred on an error code so huge that the span is lost in rounding."""
        return np.spacing(np.abs(self.low)) < 1e-3

    @property
    def background(self) -> Array:
        """The c of the contaminated Gaussian."""
        return self.share / ((1 - self.share) * (self.high - self.low))


class _Lattice:
    """The posterior of some columns, with ``n_beside`` nodes on each side of every reading."""

    def __init__(self, points: Points, floor: Floor, n_beside: int) -> None:
        ratio, row = np.maximum(floor.ratio, _LEAST_RATIO), points.row
        self.reach = _reach(points, floor)
        self.spacing = self.reach / n_beside
        spacing, beside = self.spacing[row], np.arange(-n_beside, n_beside + 1)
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

        distance = np.abs((offset - place)[:, None] - beside) * (spacing / ratio[row])[:, None]
        half_width = (0.5 * points.widths / ratio[row])[:, None]
        self.ends = half_width - distance, -half_width - distance
        self.background = (floor.background[row] * points.widths)[:, None]
        self.odds = (ndtr(self.ends[0]) - ndtr(self.ends[1])) / self.background
        log_density = np.bincount(self.node_of_term.ravel(), (np.log1p(self.odds) * points.weights[:, None]).ravel())

        self.starts = self.run_starts[np.diff(row[first], prepend=-1) > 0]
        top = np.maximum.reduceat(log_density, self.starts)
        level, span = np.exp(-np.minimum(top, 600)), floor.high - floor.low
        excess = np.exp(np.maximum(log_density - top[self.row], -600)) - level[self.row]
        total = self.spacing * np.add.reduceat(excess, self.starts) + level * span
        self.log_odds = top + np.log(total / span)
        """That the column has a value at all, against its being all background."""
        self.mass, self.level = np.maximum(excess, 0) * (self.spacing / total)[self.row], level / total
        """The probability of each node over that of the floor, and the floor's own density."""
        self.log_density = log_density


def _reach(points: Points, floor: Floor) -> Array:
    return 0.5 * np.maximum.reduceat(points.widths, starts_of(points.size)) + _REACH * floor.ratio


def _most_beside(points: Points) -> Array:
    return np.maximum(_MOST_TERMS // (2 * points.size), _ALWAYS_AFFORDED)


def nodes_beside(points: Points, floor: Floor) -> Array:
    """How many nodes each column needs on each side of a reading, if it has no more good readings than is likely."""
    count = points.count
    n_good = np.clip(1.3 * (1 - floor.share) * count + 1, 1, np.maximum(count, 1))
    # Plain readings on both sides of a threshold fix the value to a part of σ.
    error = np.where(2 * points.size < count, floor.ratio, np.sqrt(rough_bound(floor.ratio))) / np.sqrt(n_good)
    spacing = np.maximum(np.minimum(floor.ratio, error), 0.05 / n_good)
    return np.minimum(4 * np.ceil(0.25 * _reach(points, floor) / spacing), _most_beside(points)).astype(np.intp)


def _lattices(points: Points, floor: Floor, n_beside: Array) -> Iterator[tuple[Array, Points, _Lattice]]:
    # So that columns of like need go together, it is rounded up to three binary digits.
    unit = 2 ** np.maximum(np.frexp(n_beside)[1] - 3, 0)
    n_beside = -(-n_beside // unit) * unit
    for alike in equal_rows(n_beside[:, None], n_beside > 0):
        batch = np.cumsum(2 * n_beside[alike] * points.size[alike]) // _TERMS_AT_ONCE
        for rows in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
            part = points.select(rows)
            yield rows, part, _Lattice(part, floor.select(rows), int(n_beside[rows[0]]))


def evidence(points: Points, floor: Floor, n_beside: Array) -> tuple[float, float, float]:
    """Over all columns: the log-likelihood over that of background alone, its slope in log σ, and the good count."""
    totals = np.zeros(3)
    for rows, part, lattice in _lattices(points, floor, n_beside):
        chance = lattice.mass + (lattice.level * lattice.spacing)[lattice.row]
        weight = chance.take(lattice.node_of_term) / (1 + lattice.odds) * part.weights[:, None]
        upper, lower = (end * np.exp(-0.5 * np.minimum(end**2, 100)) for end in lattice.ends)
        slope = np.sum(weight * (lower - upper) / lattice.background) / np.sqrt(2 * np.pi)
        totals += lattice.log_odds.sum() + part.count @ np.log(floor.share[rows]), slope, np.sum(weight * lattice.odds)
    return totals[0], totals[1], totals[2]


def integrate(points: Points, floor: Floor, confidence: float) -> Fields:
    """For each column, the fields of its heaviest peak and of the next, and the interval of the whole posterior."""
    fields: Fields = {}
    n_beside, most = nodes_beside(points, floor), _most_beside(points)
    too_sharp = np.zeros(len(n_beside), dtype=bool)
    while n_beside.any():
        for rows, _, lattice in _lattices(points, floor, n_beside):
            found = _heaviest(lattice, part := floor.select(rows))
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


def _heaviest(lattice: _Lattice, floor: Floor) -> Fields:
    mass, nodes, first = lattice.mass, lattice.nodes, _peak_starts(lattice)
    row, length = lattice.row[first], np.diff(first, append=len(mass))
    offset = nodes - nodes[first].repeat(length)
    weight = np.add.reduceat(mass, first) + 1e-300
    shift, square = (np.add.reduceat(mass * each, first) / weight for each in (offset, offset**2))
    mean, span = nodes[first] + shift, (floor.high - floor.low)[row]
    merit = np.log(weight) - _TIE * np.minimum(np.abs(mean - floor.usual[row]) / span, 2)
    starts = np.flatnonzero(np.diff(row, prepend=-1))

    def first_by(merit: Array) -> Array:
        return np.minimum.reduceat(
            np.where(merit >= np.maximum.reduceat(merit, starts)[row] - 1e-9, np.arange(len(row)), len(row)), starts
        )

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


def _quantile(lattice: _Lattice, floor: Floor, probability: float) -> Array:
    """Between the two cell ends that the quantile lies within, or else on the floor beyond all the readings."""
    mass, starts, spacing, span = lattice.mass, lattice.starts, lattice.spacing, floor.high - floor.low
    through, stops = np.cumsum(mass), np.append(starts[1:], len(mass)) - 1
    before = (through - mass)[starts]

    def below(node: Array, row: Array | slice) -> Array:
        on_floor = np.clip(lattice.nodes[node] + 0.5 * spacing[row] - floor.low[row], 0, span[row])
        return np.asarray(through[node] - before[row] + lattice.level[row] * on_floor)

    left, right, every = starts.copy(), stops.copy(), slice(None)
    while (right - left > 1).any():
        middle = (left + right) // 2
        reached = below(middle, every) >= probability
        left, right = np.where(reached, left, middle), np.where(reached, middle, right)
    # The Euler–Maclaurin correction to the midpoint rule. A peak's tail is nearly straight on the probit scale.
    ends = [below(node, every) + (mass[np.minimum(node + 1, stops)] - mass[node]) / 24 for node in (left, right)]
    shares, length = np.array([*ends, probability + 0 * span]), lattice.nodes[right] - lattice.nodes[left]
    start, stop, wanted = np.where(length < 1.5 * spacing, ndtri(shares.clip(1e-9, 1 - 1e-9)), shares)
    within = (wanted - start) / np.maximum(stop - start, 1e-300)
    found = lattice.nodes[left] + 0.5 * spacing + np.clip(within * length, -0.5 * spacing, length + 0.5 * spacing)
    found = np.where(below(starts, every) > probability, floor.low + probability / lattice.level, found)
    return np.where(below(stops, every) < probability, floor.high - (1 - probability) / lattice.level, found)
