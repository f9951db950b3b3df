"""The constants of a spline's four sources of change, in a cell of unit width. See "The curve" in docs/method.md.

Three are Wiener processes, integrated not at all, once and twice. Alone they give a linear, a cubic and a quintic
spline (Wahba, 1978). The fourth is a jump of the value. The state is the value with the trend's slope and curvature.
A polynomial is its coefficients, in rising powers of the place in the cell.
"""

import numpy as np

from skdither._types import Array

WALK, CUBIC, QUINTIC, JUMP = range(4)
N_SOURCES = 4
N_STATES = 3
N_TERMS = 6
"""In the quintic that the value follows within a cell."""
N_VARIANCE_TERMS = 2 * N_TERMS - 1
POWERS = np.array([1, 3, 5])
"""Of a cell's width, by which each process's variance grows."""

TRANSITION = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
"""From the state at the cell's start to that at its end, if nothing changes: Taylor's series."""
FROM_STATE = np.eye(N_TERMS, N_STATES) * TRANSITION[0]
"""From that state to the polynomial of the value."""

NOISE = np.zeros((N_SOURCES, N_STATES, N_STATES))
"""For each source, the covariance of the change that it makes to the state."""
NOISE[[WALK, JUMP], 0, 0] = 1
NOISE[CUBIC, :2, :2] = [[1 / 3, 1 / 2], [1 / 2, 1]]
NOISE[QUINTIC] = [[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]

_HERMITE = np.zeros((N_SOURCES, N_TERMS, N_STATES))
"""For each source, from that change to the polynomial that is its likeliest way there: Hermite's."""
_HERMITE[[WALK, JUMP], 1, 0] = 1
_HERMITE[CUBIC, 2:4, :2] = [[3, -1], [-2, 1]]
_HERMITE[QUINTIC, 3:] = np.array([[10, -4, 1 / 2], [-15, 7, -1], [6, -3, 1 / 2]])
CROSS = _HERMITE @ NOISE
"""The covariance of the value within the cell with that change, as a polynomial."""

VALUE_VARIANCE = np.zeros((N_SOURCES, N_VARIANCE_TERMS))
"""For each source, the variance that it has given the value by the place x, as a polynomial: x, x³/3, x⁵/20 and x."""
VALUE_VARIANCE[[WALK, CUBIC, QUINTIC, JUMP], [*POWERS, 1]] = NOISE[:, 0, 0]
RATE_VARIANCE = np.zeros((N_SOURCES, N_VARIANCE_TERMS))
"""The same for the rate: nothing, x, x³/3 and 1. A walk has no slope, and a jump is spread over its cell."""
RATE_VARIANCE[[CUBIC, QUINTIC, JUMP], [1, 3, 0]] = NOISE[CUBIC, 1, 1], NOISE[QUINTIC, 1, 1], 1

DERIVATIVE = np.diag(np.arange(1.0, N_TERMS), 1)
"""Of a polynomial."""
ORDERS = np.add.outer(np.arange(N_TERMS), np.arange(N_TERMS))
"""The power of the product of each two terms."""
_BY_ORDER = (ORDERS.reshape(-1, 1) == np.arange(N_VARIANCE_TERMS)).astype(float)


def summed(strengths: Array, of_each_source: Array) -> Array:
    """For each cell, the sum of the sources' matrices, weighted by their ``strengths`` there."""
    flat = strengths @ of_each_source.reshape(len(of_each_source), -1)
    return flat.reshape(-1, *of_each_source.shape[1:])


def collected(products: Array) -> Array:
    """For each cell, from the products of each two terms to the polynomial that is their sum."""
    return products.reshape(len(products), -1) @ _BY_ORDER


def basis_of(from_state: Array, cross: Array, inverse_noise: Array) -> Array:
    """For each cell, from its unknowns to a polynomial. ``cross`` is that one's covariance with the change."""
    from_change = cross @ inverse_noise
    return np.concatenate([np.broadcast_to(from_state, from_change.shape), from_change], axis=2)
