"""The prior on σ/Δ, and the search for where its posterior lies.

The nodes sit on an even lattice in t = asinh √(r/c). That is √r for small r and log r for large r, so the
prior is nearly flat in t, and the posterior is an even function of it. The trapezoid rule then converges
exponentially (Trefethen and Weideman, 2014), and widening or halving the lattice wastes no node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skdither._readings.ragged import group_shares, runs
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


def position(ratio: Array | float, knee: float = _KNEE) -> Array:
    return np.arcsinh(np.sqrt(ratio / knee))


def node_at(t: Array, knee: float = _KNEE) -> tuple[Array, Array]:
    """The ratio at a position on the lattice, and the log of the prior there per unit of t."""
    ratio = knee * np.sinh(t) ** 2
    return ratio, log_noise_prior(ratio) - np.log(np.tanh(t))


class Nodes(NamedTuple):
    """The values of σ/Δ that were tried, in that order."""

    ratio: Array
    log_prior: Array
    log_weight: Array
    unbounded: Array
    """For each column, whether its posterior has not died away at the greatest σ."""


def search(
    log_weight_at: Callable[[Array, Array, Array], Array],
    guess: tuple[Array, Array, Array],
    bounded: Array | bool,
    depth: float,
    of_location: Callable[[], tuple[Array, tuple[Array, Array] | None]] = lambda: (np.zeros(1), None),
) -> Nodes:
    """Widen and halve each column's lattice until the weight has fallen by ``depth`` at its ends, and is smooth.

    ``log_weight_at`` takes the columns, ratios and log priors of new nodes, and gives prior times evidence. ``guess``
    is as from :func:`plausible_ratios`; where ``bounded``, the prior ends at a few times that range. ``of_location``
    gives, for all nodes so far, their shares of the location's variance, and perhaps its mean and variance at each.
    """
    cap = position(np.where(bounded, _WIDEST_AMONG_OUTLIERS, _WIDEST) * guess[2])
    low, high = position(guess[0]), np.minimum(position(guess[1]), cap)
    spacing = np.clip((high - low) / _FIRST_INTERVALS, *_FIRST_SPACING)
    start, stop = np.floor(low / spacing + 0.3), np.ceil(high / spacing - 0.3)
    column, place = runs(np.maximum(stop - start + 1, 3).astype(np.intp))
    t, tried = (start[column] + place) * spacing[column], []
    for round_ in range(_MOST_ROUNDS):
        ratio, log_prior = node_at(np.maximum(t, 1e-7))
        log_prior -= np.log(2) * (t == 0)
        tried.append((column, t, ratio, log_prior, log_weight_at(column, ratio, log_prior)))
        column, t, ratio, log_prior, log_weight = map(np.concatenate, zip(*tried, strict=True))
        order, (tail, moments) = np.lexsort((t, column)), of_location()
        column, t = column[order], t[order]
        log_density = log_weight[order] + np.log(2) * (t == 0)
        weight = group_shares(log_density, column, len(cap))
        matters = np.maximum(weight, np.broadcast_to(tail, t.shape)[order]) > 0.3 * np.exp(-depth)
        first = np.flatnonzero(np.diff(column, prepend=-1))
        last = np.append(first[1:], len(t)) - 1
        down, up = matters[first] & (t[first] > 0), matters[last] & (t[last] < cap)
        unbounded = matters[last] & ~up & np.logical_not(bounded)

        adjacent = (column[1:] == column[:-1]) & (np.diff(t) < 1.5 * spacing[column[1:]])
        # On a Gaussian whose log has second difference b, the trapezoid rule errs by 2·exp(−2π²/b).
        rise = np.where(adjacent, np.diff(log_density), np.nan)
        before, after = np.append(np.nan, rise), np.append(rise, np.nan)
        bend = np.abs(after - np.where(t == 0, -after, before))
        coarse = weight * np.exp(-2 * np.pi**2 / (bend + 1e-9)) > _TOLERANCE
        if moments is not None:
            # Nodes whose locations hardly overlap would put steps into the distribution function.
            mean, variance = (each[order] for each in moments)
            apart = np.diff(mean) ** 2 > 1.2 * (variance[1:] + variance[:-1])
            coarse[1:] |= adjacent & apart & (np.minimum(weight[1:], weight[:-1]) > 0.003)
        halve = (np.bincount(column, coarse) > 0) & (np.bincount(column) < _MOST_NODES) & ~(down | up | unbounded)
        between = np.flatnonzero(adjacent & halve[column[1:]] & (matters[1:] | matters[:-1]))

        n_further, lowest = min(2**round_, 64), np.round(t[first] / spacing)
        lower, below = runs(down * np.minimum(n_further, lowest).astype(np.intp))
        upper, above = runs(up * np.minimum(n_further, np.ceil((cap - t[last]) / spacing)).astype(np.intp))
        ends = (lowest[lower] - below - 1) * spacing[lower], t[last][upper] + (above + 1) * spacing[upper]
        t = np.concatenate([*ends, 0.5 * (t[between] + t[between + 1])])
        column, spacing = np.concatenate([lower, upper, column[between]]), np.where(halve, spacing / 2, spacing)
        if not len(t):
            return Nodes(ratio, log_prior, log_weight, unbounded)
    raise ValueError("The posterior of sigma could not be integrated. Give sigma, or set outliers.")
