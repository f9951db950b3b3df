"""Features made orthonormal under the weights, by a singular value decomposition.

Coefficients are then fitted in a basis in which their errors are of like size, and nearly independent. A direction
that the features do not span is kept apart. See "The regressor" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._types import Array

_COLLINEAR = 1e-9
"""A singular value below this share of the greatest is rounding error."""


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
        centre = _centre(features, share) if fit_intercept else np.zeros(features.shape[1])
        deviation = np.sqrt(share @ (features - centre) ** 2)
        scale = np.append(1, np.where(deviation > 0, deviation, 1))
        constant = np.ones(len(share)) if fit_intercept else np.zeros(len(share))
        columns = np.column_stack([constant, features - centre]) / scale

        # The small triangular factor has the same singular values and directions as the tall matrix.
        triangle = np.linalg.qr(np.sqrt(share)[:, None] * columns, mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
        if not rank:
            raise ValueError("X is zero throughout, so there is nothing to fit. Set fit_intercept=True.")
        to_coefficients = directions[:rank].T / singular[:rank]
        return cls(centre, scale, columns @ to_coefficients, to_coefficients, directions[rank:].T)


def _centre(features: Array, share: Array) -> Array:
    """A feature that never varies must come out exactly zero, which its mean would not ensure."""
    varies = np.ptp(features, axis=0) > 0
    return np.where(varies, share @ features, features[0])
