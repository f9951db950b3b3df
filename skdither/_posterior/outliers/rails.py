"""Keep a pile of readings at a rail from passing for the bulk, and the tail beside it for outliers."""

from dataclasses import replace

import numpy as np

from skdither._readings.levels import Levels
from skdither._types import Array

_FEWEST_FOR_A_SCALE = 5
_BREAK = 5.0
"""A gap this many times a tail's length ends it. Five readings of an exponential tail leave one in 250 such gaps."""


def gathered(levels: Levels) -> Levels:
    """Ordinary levels with each rail's readings on one point, however dither has spread them."""
    if levels.bounds is None:
        return levels
    rows, weights = np.arange(len(levels)), levels.weights.copy()
    for end, sign in enumerate((-1, 1)):
        railed = np.isinf(levels.bounds[..., end]) & (weights > 0)
        outermost, total = np.where(railed, sign * levels.stand_ins, -np.inf).argmax(axis=1), (weights * railed).sum(1)
        weights[railed] = 0
        weights[rows, outermost] += total
    moved = np.where(weights > 0, weights, levels.weights)
    return replace(levels, weights=moved, fixed_pivot=levels.pivot).where(weights > 0).as_ordinary()


def without_pile(levels: Levels) -> Levels:
    """Cut down a pile on the first or last level, if a tail lies beside it."""
    rows, heaviest = np.arange(len(levels)), levels.weights.argmax(axis=1)
    pile, at_end = levels.weights[rows, heaviest], (heaviest == 0) | (heaviest == levels.size - 1)
    rows = np.flatnonzero(at_end & (levels.size > 3) & (pile > 2) & (pile < 0.93 * levels.count))
    if not len(rows):
        return levels
    others = levels.select(rows)
    others = others.where(np.arange(others.values.shape[1]) != heaviest[rows, None])
    first, middle, last = np.abs(others.quantiles([0, 0.5, 1]) - levels.values[rows, heaviest[rows], None]).T
    # A tail starts right beside the pile, and is densest there.
    nearest, farthest = np.minimum(first, last), np.maximum(first, last)
    is_tail = (nearest < np.maximum(1.5, 0.4 * middle)) & ((middle < 0.45 * farthest) | (others.count < 100))
    weights = levels.weights.copy()
    weights[rows[is_tail], heaviest[rows[is_tail]]] = others.weights.max(axis=1)[is_tail]
    return replace(levels, weights=weights)


def range_with_tail(levels: Levels) -> tuple[Array, Array]:
    """Where most readings are at a rail: how far the others go before a gap that no tail would have.

    The rail hides σ, so a gap is judged by the readings before it, or by how tight those beyond it are.
    """
    median = levels.quantiles([0.5])
    offsets, (gaps, inner, below) = levels.values - median, levels.gaps_about(median[:, 0])
    tail = levels.weights * (np.abs(offsets) > 0.9)
    n_inner = np.abs(np.cumsum(tail, axis=1)[:, :-1] - (tail * (offsets < 0)).sum(axis=1, keepdims=True))
    least, greatest = levels.least[:, None], levels.greatest[:, None]
    beyond = np.where(below, levels.values[:, :-1] - least, greatest - levels.values[:, 1:])
    breaks = (gaps > _BREAK * (inner + 2)) & ((n_inner >= _FEWEST_FOR_A_SCALE) | (gaps > 3 * beyond))
    return levels.range_between(breaks, below)
