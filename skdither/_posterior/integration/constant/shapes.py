"""How far the mean of plain readings may be from the value, when the shape of the noise is unknown.

Rounding biases that mean by an amount that depends on the value, on σ and on the shape. The counts of the levels give
a posterior over a grid of all three, and so over the bias. The shapes are two-piece generalized Gaussians, from
peaked to flat and from even to nearly one-sided, and a hum.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from skdither._posterior.integration.common.noise import log_noise_prior
from skdither._readings.levels import Levels
from skdither._types import Array

WIDEST = 1.0
"""The variance of the readings, in steps squared, from which only strongly skewed noise has a bias that matters."""
_POWERS = {1.0: 2.0, 2.0: 48.0, 200.0: 7.0}
"""The even shapes, with their prior weights: Laplace, Gaussian and uniform. All the weights were set by the tables
`noise` and `shape` of benchmarks/accuracy.py, which show the cover that they give and its price on Gaussian noise."""
_SKEWS = {2.0: 1.0, 8.0: 1.0}
"""One side's scale over the other's, for a Laplace and a Gaussian peak, each way round."""
_HUMS = {0.15: 5.0, 0.3: 5.0}
"""The Gaussian noise on a hum, over its amplitude."""
_MOST_READINGS = 600
"""More count as this many, since real noise has none of the shapes exactly, and the nearest must not win outright."""
_LOCATIONS, _RATIOS = np.arange(-0.2, 0.8, 1 / 32), np.geomspace(0.06, 1.2, 40)
"""Fine enough for that many readings. A column is mirrored so that its mean lies from 0 to ½."""
_REACH = 4
"""Levels on each side that are told apart."""
_GROUP = 40
"""Cells in a group. Each product is then too small to wake BLAS's threads, which would fight ours."""
_COLUMNS_AT_ONCE = 8
"""Their cells stay in the processor's cache."""


@dataclass(frozen=True)
class _Table:
    log_terms: Array
    """Of shape (cells in a group, levels and a last row for the prior, groups), with the groups in order of bias."""
    bias: Array
    """The mean of each group of cells."""


def _shapes(x: Array) -> list[tuple[float, Array]]:
    """Each shape's prior weight, and its density at ``x`` up to a factor."""

    def two_piece(power: float, skew: float) -> Array:
        return np.asarray(np.exp(-(np.minimum(np.abs(x) * np.where(x < 0, skew, 1), 700 ** (1 / power)) ** power)))

    turn = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    shapes = [(weight, two_piece(power, 1)) for power, weight in _POWERS.items()]
    for (skew, weight), power, way in product(_SKEWS.items(), (1, 2), (1, -1)):
        shapes.append((weight, two_piece(power, skew)[::way]))
    for blur, weight in _HUMS.items():
        shapes.append((weight, np.exp(-0.5 * ((x[:, None] - turn) / blur) ** 2).sum(axis=1)))
    return shapes


@cache
def _table() -> _Table:
    x, levels, parts = np.linspace(-16, 16, 6401), np.arange(-2 * _REACH, 2 * _REACH + 1), []
    for weight, density in _shapes(x):
        mass = density / density.sum()
        offset = x - mass @ x
        z = (levels[:-1, None, None] + 0.5 - _LOCATIONS[:, None]) / _RATIOS
        below = np.interp(z, offset / np.sqrt(mass @ offset**2), np.cumsum(mass) - 0.5 * mass)
        bias = levels[-1] - below.sum(axis=0) - _LOCATIONS[:, None]
        shares = np.diff(below[_REACH:-_REACH], axis=0, prepend=0, append=1)
        prior = np.log(weight) + log_noise_prior(_RATIOS) + 0 * bias
        parts.append(np.concatenate([np.log(np.maximum(shares, 1e-6)), [prior, bias]]).reshape(len(shares) + 2, -1))
    cells = np.hstack(parts)
    cells = cells[:, np.argsort(cells[-1])]
    grouped = cells.reshape(len(cells), -1, _GROUP)
    return _Table(np.ascontiguousarray(grouped[:-1].transpose(2, 0, 1), np.float32), grouped[-1].mean(axis=1))


def rounding_bias(levels: Levels, confidence: float) -> Array:
    """For each column, a row of the posterior mean of its mean's bias and the ends of an interval for that bias."""
    table, mean, least = _table(), levels.mean[:, None], levels.least[:, None]
    nearest = np.round(mean - least) + least
    sign = np.where(mean < nearest, -1, 1)
    place = np.rint(sign * (levels.values - nearest)).clip(-_REACH, _REACH)[..., None] == np.arange(-_REACH, _REACH + 1)
    counts = np.einsum("ij,ijk->ik", levels.weights, place) * np.minimum(_MOST_READINGS / levels.count, 1)[:, None]
    counts, posterior = np.c_[counts, np.ones(len(levels))].astype(np.float32), np.empty((len(levels), len(table.bias)))
    for start in range(0, len(levels), _COLUMNS_AT_ONCE):
        # Each column has products of its own. In one for all, some processors round a row by its place in it.
        joint = (counts[start : start + _COLUMNS_AT_ONCE, None, None] @ table.log_terms)[:, :, 0]
        joint -= joint.max(axis=(1, 2), keepdims=True)
        np.exp(np.maximum(joint, np.float32(-30), out=joint), out=joint)
        posterior[start : start + _COLUMNS_AT_ONCE] = joint.sum(axis=1)
    posterior /= posterior.sum(axis=1, keepdims=True)
    below, widths = np.cumsum(posterior, axis=1), np.gradient(table.bias)
    ends = (((tail - below) / posterior + 1).clip(0, 1) @ widths for tail in 0.5 + 0.5 * confidence * np.array([-1, 1]))
    found = np.column_stack([posterior @ table.bias, *(table.bias[0] - 0.5 * widths[0] + end for end in ends)])
    return np.asarray(np.where(sign > 0, found, -found[:, [0, 2, 1]]))
