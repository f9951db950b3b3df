"""The generalized Gaussian whose kurtosis matches Gaussian plus uniform noise."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike
from scipy.special import gammaln, zeta

from skdither._types import Array
from skdither.theory._arguments import at_least


def _log_kurtosis_over_uniform(inverse_shape: Array) -> Array:
    direct = gammaln(1 + inverse_shape) + gammaln(1 + 5 * inverse_shape) - 2 * gammaln(1 + 3 * inverse_shape)
    # Near the uniform the three terms cancel, so their Taylor series is summed instead.
    k = np.arange(2.0, 30.0)[:, None]
    series = (zeta(k) * (-inverse_shape) ** k * (1 + 5**k - 2 * 3**k) / k).sum(axis=0)
    return np.where(inverse_shape < 0.04, series, direct)


@cache
def _kurtosis_inverse() -> Chebyshev:
    """1/(p·u) as a polynomial in u = √log(kurtosis / 1.8): the root for every ratio, to 13 digits."""
    inverse_shape = 0.25 * (1 - np.cos(np.linspace(0, np.pi, 200)[1:]))
    u = np.sqrt(_log_kurtosis_over_uniform(inverse_shape))
    return Chebyshev.fit(u, inverse_shape / u, 22)


def gg_shape(ratio: ArrayLike) -> Any:
    """Shape p̂ of the generalized Gaussian that has the kurtosis of dithered noise.

    It solves Γ(1/p)Γ(5/p)/Γ(3/p)² = 3 − 1.2/(1 + 12 r²)². It is infinite (the uniform) at r = 0 and falls to
    2 (the Gaussian) as r grows.

    Examples
    --------
    >>> gg_shape([0.004, 0.04, 0.4]).round(2).tolist()
    [158.17, 14.31, 2.16]
    """
    excess = 12 * np.minimum(at_least("ratio", ratio, 0, allow_infinite=True), 1e8) ** 2
    u = np.sqrt(np.log1p(excess * (2 + excess) / (1.5 * (1 + excess) ** 2)))
    with np.errstate(divide="ignore"):
        return np.maximum(1 / (u * _kurtosis_inverse()(u)), 2.0)


def beta(shape: ArrayLike) -> Any:
    """Asymptotic variance of generalized-Gaussian maximum likelihood, relative to the mean's.

    β(p) = Γ(1/p)² / (p² Γ(2 − 1/p) Γ(3/p)): 1 at p = 2, and 3/p for large p.

    Examples
    --------
    >>> beta([2, 14.3]).round(3).tolist()
    [1.0, 0.219]
    """
    inverse = 1 / at_least("shape", shape, 1, allow_infinite=True)
    return 3 * inverse * np.exp(2 * gammaln(1 + inverse) - gammaln(2 - inverse) - gammaln(1 + 3 * inverse))
