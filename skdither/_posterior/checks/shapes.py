"""How far the mean of plain readings may be from the value, when the shape of the noise is unknown.

Rounding biases that mean by an amount that depends on the value, on σ and on the shape. The counts of the levels give
a posterior over many cells, each one choice of all three, and so over the bias. The shapes are two-piece generalized
Gaussians, from peaked to flat and from even to nearly one-sided, and a hum. See "The shape of the noise" in
docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from skdither._posterior.integration.common.noise import log_noise_prior
from skdither._posterior.integration.common.quantiles import interval_ends
from skdither._readings.core.levels import Levels
from skdither._types import Array

WIDEST = 1.0
"""The variance of the readings, in steps squared, from which only strongly skewed noise has a bias that matters."""

# The prior weights were set by the calibrations `shape/plain` and `gaussian/plain`, which show the cover that they
# give and its price on Gaussian noise.
_LAPLACE, _GAUSSIAN, _UNIFORM = 1.0, 2.0, 200.0
"""The power p in the density exp(−|x|ᵖ)."""
_EVEN_WEIGHTS = {_LAPLACE: 2.0, _GAUSSIAN: 48.0, _UNIFORM: 7.0}
_SKEWS, _SKEWED_WEIGHT = (2.0, 8.0), 1.0
"""One side's scale over the other's, for a Laplace and a Gaussian peak, each way round."""
_HUM_BLURS, _HUM_WEIGHT = (0.15, 0.3), 5.0
"""The Gaussian noise on a hum, over its amplitude."""
_N_PHASES = 32
"""Of a hum. They lie closer together than its blur."""
_X = np.linspace(-16, 16, 6401)
"""Where the densities are worked out: as far as Laplace's has any mass."""

_MOST_READINGS = 600
"""More count as this many, since real noise has none of the shapes exactly, and the nearest must not win outright."""
_LOCATIONS = np.arange(-0.2, 0.8, 1 / 32)
_RATIOS = np.geomspace(0.06, 1.2, 40)
"""Fine enough for that many readings. A column is mirrored so that its mean lies from 0 to ½."""
_REACH = 4
"""Levels on each side that are told apart."""
_LEAST_SHARE = 1e-6
"""Of the readings, on any level. One stray reading then cannot rule out a shape."""

_GROUP = 40
"""Cells in a group. Each product is then too small to wake BLAS's threads, which would fight ours."""
_COLUMNS_AT_ONCE = 8
"""Their cells stay in the processor's cache."""
_NEGLIGIBLE_LOG = np.float32(-30)
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""


@dataclass(frozen=True)
class _Cells:
    log_terms: Array
    """Of shape (cells in a group, levels and a last row for the prior, groups), with the groups in order of bias."""
    bias: Array
    """The mean of each group of cells."""


def rounding_bias(levels: Levels, confidence: float) -> Array:
    """For each column, a row of the posterior mean of its mean's bias and the ends of an interval for that bias."""
    nearest_level = np.round(levels.mean - levels.least) + levels.least
    mirrored = levels.mean < nearest_level
    offsets = levels.values - nearest_level[:, None]
    posterior = _posterior_of_bias(_counts(levels, np.where(mirrored[:, None], -offsets, offsets)))

    bias = _cells().bias
    mean = posterior @ bias
    low, high = (_quantile(posterior, bias, each) for each in interval_ends(confidence))
    return np.where(mirrored, [-mean, -high, -low], [mean, low, high]).T


def _counts(levels: Levels, offsets: Array) -> Array:
    """On each level within reach, and a last entry of 1 for the prior."""
    is_on_level = np.rint(offsets).clip(-_REACH, _REACH)[..., None] == np.arange(-_REACH, _REACH + 1)
    counts = np.einsum("ij,ijk->ik", levels.weights, is_on_level)
    discount = np.minimum(_MOST_READINGS / levels.count, 1)
    return np.column_stack([counts * discount[:, None], np.ones(len(levels))]).astype(np.float32)


def _posterior_of_bias(counts: Array) -> Array:
    """Each column's probability for each group of cells."""
    cells = _cells()
    posterior = np.empty((len(counts), len(cells.bias)))
    for start in range(0, len(counts), _COLUMNS_AT_ONCE):
        rows = slice(start, start + _COLUMNS_AT_ONCE)
        # Each column has products of its own. In one for all, some processors round a row by its place in it.
        log_joint = (counts[rows, None, None] @ cells.log_terms)[:, :, 0]
        log_joint -= log_joint.max(axis=(1, 2), keepdims=True)
        np.maximum(log_joint, _NEGLIGIBLE_LOG, out=log_joint)
        posterior[rows] = np.exp(log_joint, out=log_joint).sum(axis=1)
    return posterior / posterior.sum(axis=1, keepdims=True)


def _quantile(posterior: Array, bias: Array, probability: float) -> Array:
    """Each group's probability is spread evenly over its width."""
    widths = np.gradient(bias)
    through = np.cumsum(posterior, axis=1)
    share_passed = np.clip((probability - through) / posterior + 1, 0, 1)
    return bias[0] - 0.5 * widths[0] + share_passed @ widths


@cache
def _cells() -> _Cells:
    of_each_shape = [_cells_of_shape(weight, density) for weight, density in _shapes()]
    log_terms = np.hstack([terms for terms, _ in of_each_shape])
    bias = np.hstack([bias for _, bias in of_each_shape])
    order = np.argsort(bias)
    grouped = log_terms[:, order].reshape(len(log_terms), -1, _GROUP).transpose(2, 0, 1)
    return _Cells(np.ascontiguousarray(grouped, np.float32), bias[order].reshape(-1, _GROUP).mean(axis=1))


def _cells_of_shape(weight: float, density: Array) -> tuple[Array, Array]:
    """At each location and ratio: the log of each level's share and of the prior; and the bias of the mean."""
    mass = density / density.sum()
    centred = _X - mass @ _X
    standardised = centred / np.sqrt(mass @ centred**2)

    # The bias needs the whole tail, so its thresholds reach twice as far as the levels that are told apart.
    top_level = 2 * _REACH
    thresholds = np.arange(-top_level, top_level) + 0.5
    z = (thresholds[:, None, None] - _LOCATIONS[:, None]) / _RATIOS
    below = np.interp(z, standardised, np.cumsum(mass) - 0.5 * mass)
    mean_reading = top_level - below.sum(axis=0)
    bias = mean_reading - _LOCATIONS[:, None]

    shares = np.diff(below[_REACH:-_REACH], axis=0, prepend=0, append=1)
    log_prior = np.broadcast_to(np.log(weight) + log_noise_prior(_RATIOS), bias.shape)
    log_terms = np.concatenate([np.log(np.maximum(shares, _LEAST_SHARE)), [log_prior]])
    return log_terms.reshape(len(log_terms), -1), bias.ravel()


def _shapes() -> Iterator[tuple[float, Array]]:
    """Each shape's prior weight, and its density up to a factor."""
    for power, weight in _EVEN_WEIGHTS.items():
        yield weight, _two_piece(power, skew=1)
    for skew, power in product(_SKEWS, (_LAPLACE, _GAUSSIAN)):
        density = _two_piece(power, skew)
        yield _SKEWED_WEIGHT, density
        yield _SKEWED_WEIGHT, density[::-1]
    hum = np.cos(np.pi * (np.arange(_N_PHASES) + 0.5) / _N_PHASES)
    for blur in _HUM_BLURS:
        yield _HUM_WEIGHT, np.exp(-0.5 * ((_X[:, None] - hum) / blur) ** 2).sum(axis=1)


def _two_piece(power: float, skew: float) -> Array:
    distance = np.abs(_X) * np.where(_X < 0, skew, 1)
    # Beyond an exponent of 700 the density is nothing, and the power could overflow.
    return np.exp(-(np.minimum(distance, 700 ** (1 / power)) ** power))
