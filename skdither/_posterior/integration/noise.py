"""The prior on σ/Δ, and the search for where its posterior lies.

The nodes sit on an even lattice in t = asinh √(r/c). That is √r for small r and log r for large r, so the
prior is nearly flat in t, and the posterior is an even function of it. The trapezoid rule then converges
exponentially, and widening or halving the lattice wastes none of the nodes already evaluated.
"""

import numpy as np
from scipy.special import chdtri

from skdither._posterior.integration.groups import group_max
from skdither._posterior.integration.sample import Sample
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_KNEE = 0.3
_WIDEST = 1e7
"""The greatest σ considered, in units of the readings' range."""
_WIDEST_AMONG_OUTLIERS = 10.0
"""Any σ fits if every reading is called an outlier, so with outliers the prior has to end."""
_FIRST_INTERVALS = 8
_FIRST_SPACING = (0.01, 0.2)
_TOLERANCE = 1e-3
_MOST_NODES = 600
"""With so many, no node has more than a few thousandths of the weight, which bounds the error."""
_MOST_ROUNDS = 80


def log_noise_prior(ratio: Array) -> Array:
    """√u·(1 + u) per unit of log r, where u is σ over the total noise of a dithered reading.

    For large r this is Jeffreys' prior, which gives Student's t. For small r the readings cannot tell one σ
    from another, so the prior must fall off, or its mass there would make every interval too narrow.
    """
    share = ratio / np.sqrt(ratio**2 + UNIFORM_VARIANCE)
    return 0.5 * np.log(share) + np.log1p(share)


def _position(ratio: Array) -> Array:
    return np.arcsinh(np.sqrt(ratio / _KNEE))


def _runs(length: Array) -> tuple[Array, Array]:
    """For runs of the given lengths, each element's run and its place in that run."""
    run = np.repeat(np.arange(len(length)), length)
    return run, np.arange(len(run)) - (np.cumsum(length) - length)[run]


class Lattice:
    """The nodes tried for each column, in the order in which :meth:`take` handed them out."""

    def __init__(self, least_ratio: Array, greatest_ratio: Array, extent: Array, bounded: Array | bool = False) -> None:
        """Where ``bounded``, the prior ends at a few times the ``extent``, and σ is never unbounded."""
        self.cap, self._bounded = _position(np.where(bounded, _WIDEST_AMONG_OUTLIERS, _WIDEST) * extent), bounded
        low, high = _position(least_ratio), np.minimum(_position(greatest_ratio), self.cap)
        self.spacing = np.clip((high - low) / _FIRST_INTERVALS, *_FIRST_SPACING)
        first, last = np.floor(low / self.spacing + 0.3), np.ceil(high / self.spacing - 0.3)
        column, place = _runs(np.maximum(last - first + 1, 3).astype(np.intp))
        self._pending = column, (first[column] + place) * self.spacing[column]
        self.column, self.position = np.empty(0, dtype=np.intp), np.empty(0)
        self.unbounded = np.zeros(len(low), dtype=bool)
        """Columns whose posterior has not died away at the greatest σ."""
        self._round = 0

    def take(self) -> tuple[Array, Array, Array]:
        """The nodes to evaluate next: their columns, ratios, and log prior weights."""
        column, t = self._pending
        self.column, self.position = np.append(self.column, column), np.append(self.position, t)
        ratio = _KNEE * np.sinh(np.maximum(t, 1e-7)) ** 2
        return column, ratio, log_noise_prior(ratio) - np.log(np.tanh(np.maximum(t, 1e-7)) * np.where(t > 0, 1, 2))

    def extend(
        self,
        log_weight: Array,
        depth: float,
        tail: Array | None = None,
        spread: tuple[Array, Array] | None = None,
    ) -> bool:
        """Plan further nodes from the posterior weight of all so far. False if none are needed.

        The weight, and the share ``tail`` of some integral with a longer tail, must fall by ``depth`` at
        the ends. ``spread`` is the mean and variance of the location at each node.
        """
        self._round += 1
        if self._round > _MOST_ROUNDS:
            raise ValueError("The posterior of sigma could not be integrated. Give sigma, or set outliers.")
        order = np.lexsort((self.position, self.column))
        column, t, n_columns = self.column[order], self.position[order], len(self.spacing)
        log_density = log_weight[order] + np.log(2) * (t == 0)
        log_density -= group_max(log_density, column, n_columns)[column]
        density = np.exp(log_density)
        weight = density / np.bincount(column, density)[column]
        reach = weight if tail is None else np.maximum(weight, tail[order])
        matters = reach > 0.3 * np.exp(-depth)
        first = np.flatnonzero(np.diff(column, prepend=-1))
        last = np.append(first[1:], len(t)) - 1
        down, up = matters[first] & (t[first] > 0), matters[last] & (t[last] < self.cap)
        self.unbounded = matters[last] & ~up & np.logical_not(self._bounded)

        adjacent = (column[1:] == column[:-1]) & (np.diff(t) < 1.5 * self.spacing[column[1:]])
        # On a Gaussian whose log has second difference b, the trapezoid rule errs by 2·exp(−2π²/b).
        rise = np.where(adjacent, np.diff(log_density), np.nan)
        before, after = np.append(np.nan, rise), np.append(rise, np.nan)
        bend = np.abs(after - np.where(t == 0, -after, before))
        coarse = weight * np.exp(-2 * np.pi**2 / (bend + 1e-9)) > _TOLERANCE
        if spread is not None:
            # Nodes whose locations hardly overlap would put steps into the distribution function.
            mean, variance = spread[0][order], spread[1][order]
            apart = np.diff(mean) ** 2 > 1.2 * (variance[1:] + variance[:-1])
            coarse[1:] |= adjacent & apart & (np.minimum(weight[1:], weight[:-1]) > 0.003)
        halve = (np.bincount(column, coarse) > 0) & (np.bincount(column) < _MOST_NODES) & ~(down | up | self.unbounded)
        between = np.flatnonzero(adjacent & halve[column[1:]] & (matters[1:] | matters[:-1]))

        n_further = min(2 ** (self._round - 1), 64)
        lower, below = _runs(down * np.minimum(n_further, np.round(t[first] / self.spacing)).astype(np.intp))
        upper, above = _runs(up * np.minimum(n_further, np.ceil((self.cap - t[last]) / self.spacing)).astype(np.intp))
        self._pending = (
            np.concatenate([lower, upper, column[between]]),
            np.concatenate(
                [
                    (np.round(t[first] / self.spacing)[lower] - below - 1) * self.spacing[lower],
                    t[last][upper] + (above + 1) * self.spacing[upper],
                    0.5 * (t[between] + t[between + 1]),
                ]
            ),
        )
        self.spacing = np.where(halve, self.spacing / 2, self.spacing)
        return len(self._pending[0]) > 0


def plausible_ratios(sample: Sample) -> tuple[Array, Array, Array]:
    """A first guess at each column's least and greatest σ/Δ, and the range of its readings plus a step."""
    extent = sample.greatest - sample.least
    freedom = np.maximum(sample.count - 1, 1)
    squares = sample.count * (sample.variance + UNIFORM_VARIANCE / sample.n_distinct**2)
    # Dither adds 1/12 to the variance. Readings on a few levels may have had none.
    added = np.where(sample.n_distinct > 0.5 * sample.count, UNIFORM_VARIANCE, 0.0)
    least = np.sqrt(np.maximum(squares / chdtri(freedom, 1e-4) - UNIFORM_VARIANCE, 0))
    greatest = np.sqrt(np.maximum(squares / chdtri(freedom, 1 - 1e-4) - added, 0.3 / sample.n_distinct))
    # With little noise the range says more than the variance.
    excess = np.maximum(extent - 1, 0)
    small_noise = np.where(sample.count >= 30, 0.8 * excess + 9 / sample.n_distinct, np.inf)
    greatest = np.minimum(greatest, small_noise)
    least = np.minimum(np.maximum(least, excess / 8), 0.9 * greatest)
    return least, greatest, extent + 1
