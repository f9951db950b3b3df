"""Numerics that several folders share: many roots or histograms at once, and products that stay on one thread."""

from collections.abc import Callable

import numpy as np

from skdither._types import Array

# Newton's method with a bracket.

Equation = Callable[[Array | slice, Array], tuple[Array, Array]]
"""Maps the rows still unsolved, and a point for each, to a decreasing function's value and slope there."""


def find_roots(
    equation: Equation, start: Array, low: Array, high: Array, *, tolerance: float = 1e-6, max_iter: int = 200
) -> tuple[Array, Array, Array]:
    """Find each root in ``[low, high]``. Returns the roots, the iterations used, and which converged.

    A row stops when its value is within ``tolerance`` of zero, and still takes that last step, which about
    squares the error. The equations are scaled so that such a value means near, whatever the slope.
    """
    roots = np.clip(start, low, high)
    n_iter = np.ones(len(roots), dtype=np.int32)
    rows = np.flatnonzero(low < high)
    x, low, high = roots[rows], low[rows], high[rows]
    last_size = np.full(len(rows), np.inf)
    for iteration in range(1, max_iter + 1):
        if not len(rows):
            break
        value, slope = equation(slice(None) if len(rows) == len(roots) else rows, x)
        low, high = np.where(value > 0, x, low), np.where(value < 0, x, high)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = x - value / slope
        size = np.abs(value)
        inside = (newton >= low) & (newton <= high)
        done = (size < tolerance) | (high - low <= 4 * np.spacing(np.abs(x)))
        useful = inside & (done | (size < 0.7 * last_size))
        x = np.where(useful, newton, np.where(done, x, 0.5 * (low + high)))
        roots[rows], n_iter[rows] = x, iteration
        last_size = np.where(useful, size, np.inf)
        rows, x, low, high, last_size = (each[~done] for each in (rows, x, low, high, last_size))
    converged = np.ones(len(roots), dtype=bool)
    converged[rows] = False
    return roots, n_iter, converged


def balance(score: Array, stiffness: Array, sign: Array, weights: Array | None) -> tuple[Array, Array]:
    """Half the log of the upward score over the downward score, and its slope in the location.

    Each reading has a score towards its side, ``sign``, of a size that grows by ``stiffness`` per
    unit of distance. Unlike the net force, the ratio keeps its meaning where every force is tiny.
    """
    if weights is not None:
        score, stiffness = score * weights, stiffness * weights
    total, net = score.sum(axis=1), np.einsum("ij,ij->i", score, sign)
    total_slope, net_slope = -np.einsum("ij,ij->i", stiffness, sign), -stiffness.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.clip(net / total, -1, 1)
        return np.arctanh(share), (net_slope - share * total_slope) / (total * (1 - share**2))


# Histograms.


def sums_by_bin(bins: Array, n_bins: int, weights: Array | None, *terms: Array) -> list[Array]:
    """The sum of the ``weights`` in each bin, and then that of each of the ``terms`` times them.

    The weights may be a mask. The ``bins`` of the others are then changed to a spare one, which is quicker.
    """
    flat_bins = bins.ravel().astype(np.intp, copy=False)
    if weights is None or weights.dtype == bool:
        if weights is not None:
            flat_bins[~weights.ravel()] = n_bins
        summed = [None, *(each.ravel() for each in terms)]
    else:
        summed = [weights.ravel(), *((each * weights).ravel() for each in terms)]
    return [np.bincount(flat_bins, each, n_bins + 1)[:n_bins] for each in summed]


# Products.

_MOST_ROWS = 64
MOST_MULTIPLICATIONS = 250_000
"""In one product. OpenBLAS starts threads of its own from 2¹⁸, and they would fight ours."""


def product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix`` for a small matrix, in pieces too small to wake BLAS's threads."""
    piece = min(MOST_MULTIPLICATIONS // matrix.size or 1, _MOST_ROWS)
    if len(rows) < piece:
        return np.asarray(rows @ matrix)
    result = np.empty((len(rows), matrix.shape[1]), np.result_type(rows, matrix))
    whole = len(rows) // piece * piece
    stacked = result[:whole].reshape(-1, piece, matrix.shape[1])
    np.matmul(rows[:whole].reshape(-1, piece, len(matrix)), matrix, out=stacked)
    np.matmul(rows[whole:], matrix, out=result[whole:])
    return result
