"""Matrix products that stay on the calling thread."""

import numpy as np

from skdither._types import Array

_ROWS = 64


def product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix`` for a small matrix, in pieces too small to wake BLAS's threads, which would fight ours."""
    result = np.empty((len(rows), matrix.shape[1]))
    whole = len(rows) // _ROWS * _ROWS
    stacked = result[:whole].reshape(-1, _ROWS, matrix.shape[1])
    np.matmul(rows[:whole].reshape(-1, _ROWS, len(matrix)), matrix, out=stacked)
    np.matmul(rows[whole:], matrix, out=result[whole:])
    return result
