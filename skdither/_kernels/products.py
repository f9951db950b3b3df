"""Matrix products that stay on the calling thread."""

import numpy as np

from skdither._types import Array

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
