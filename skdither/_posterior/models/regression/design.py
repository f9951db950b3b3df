"""Features made orthonormal under the weights, by a singular value decomposition.

Coefficients are then fitted in a basis in which their errors are of like size, and nearly independent. A direction
that the features do not span is kept apart. See "The regressor" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._types import Array

_ROUNDING = 4 * np.finfo(float).eps
"""Of a feature's size: the error that a few operations leave in it."""
_COLLINEAR = 1e-9
"""A fall by this factor, from one singular value to the next, is to the rounding of features that were shifted or
printed since. Those of features that are only alike, as the powers of one are, fall by degrees."""


@dataclass(frozen=True)
class Design:
    """Its first coefficient is the value at ``centre``, and the others are the features'."""

    centre: Array
    scale: Array
    """By which each coefficient's column was divided."""
    basis: Array
    to_coefficients: Array
    """From the coefficients of the basis to those of the scaled columns."""
    open_directions: Array
    """In which those could move, and leave every fitted value as it is."""

    @classmethod
    def of(cls, features: Array, weights: Array, fit_intercept: bool) -> Self:
        share = weights / weights.sum()
        # About the first row, a feature that never varies comes out exactly zero.
        centre = features[0] + share @ (features - features[0]) if fit_intercept else np.zeros(features.shape[1])
        deviation = np.sqrt(share @ (features - centre) ** 2)
        varies = deviation > 2 * _ROUNDING * np.abs(centre)
        scale = np.append(1, np.where(varies, deviation, 1))
        constant = np.ones(len(share)) if fit_intercept else np.zeros(len(share))
        columns = np.column_stack([constant, (features - centre) * varies]) / scale

        # The small triangular factor has the same singular values and directions as the tall matrix.
        triangle = np.linalg.qr(np.sqrt(share)[:, None] * columns, mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        singular = np.pad(singular, (0, len(directions) - len(singular)))
        is_real = _are_real(singular, directions, sizes=np.hypot(1, np.append(0, centre * varies) / scale))
        if not is_real.any():
            raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
        to_coefficients = directions[is_real].T / singular[is_real]
        basis = columns @ to_coefficients

        # Rounding has bent the weakest directions, and a second pass sets them square again.
        squaring = np.linalg.inv(np.linalg.cholesky((share * basis.T) @ basis)).T
        return cls(centre, scale, basis @ squaring, to_coefficients @ squaring, directions[~is_real].T)


def _are_real(singular: Array, directions: Array, sizes: Array) -> Array:
    """Which directions are more than rounding error. ``sizes`` are those of the scaled columns before centring."""
    rounding = _ROUNDING * np.maximum(np.linalg.norm(directions * sizes, axis=1), singular[0])
    before_a_fall = np.logical_and.accumulate(singular > _COLLINEAR * np.append(0, singular[:-1]))
    return np.asarray((singular > rounding) & before_a_fall)
