"""The paper's formulas: the shape of the noise, the estimators' errors, and the regimes between them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike
from scipy.special import gammaln, zeta

from skdither._types import Array
from skdither.theory._arguments import at_least, one_of
from skdither.theory._density import LOG_SQRT_TAU, UNIFORM_VARIANCE, log_density

# The generalized Gaussian whose kurtosis matches Gaussian plus uniform noise.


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


# Mean squared errors and bounds, in squared steps.


def nmse_mean(ratio: ArrayLike, n: ArrayLike) -> Any:
    """NMSE of the mean of dithered readings: (r² + 1/12)/n.

    Examples
    --------
    >>> f"{nmse_mean(0, 125):.2e}"
    '6.67e-04'
    """
    return (at_least("ratio", ratio, 0) ** 2 + UNIFORM_VARIANCE) / at_least("n", n, 1)


def nmse_midrange(n: ArrayLike) -> Any:
    """NMSE of the midrange of dithered readings that have no Gaussian noise: 1/(2(n + 1)(n + 2)).

    Examples
    --------
    >>> f"{nmse_midrange(125):.2e}"
    '3.12e-05'
    """
    count = at_least("n", n, 1)
    return 0.5 / ((count + 1) * (count + 2))


def nvar_ggml(ratio: ArrayLike, n: ArrayLike) -> Any:
    """Asymptotic variance of GGML if the noise were generalized Gaussian: β(p̂)(r² + 1/12)/n.

    It defines :func:`xi1`. It is neither a bound nor a forecast: at r = 0.04 it is 16% below :func:`ncrb`.
    """
    return beta(gg_shape(ratio)) * nmse_mean(ratio, n)


def ncrb(ratio: ArrayLike, n: ArrayLike) -> Any:
    """Cramér–Rao bound for dithered readings.

    It is 0.5536 r/n for small r, where no estimator comes near it until n·r exceeds about one, and tends to
    :func:`nmse_mean` for large r.

    Examples
    --------
    >>> round(float(ncrb(0.1, 1)), 5)
    0.05536
    """
    exact = at_least("ratio", ratio, 0)
    r = np.clip(exact, 0.01, 30.0)[..., None]
    # The information lies within ten σ of the step's edge; z counts σ from that edge.
    nodes, weights = np.polynomial.legendre.leggauss(96)
    start = np.maximum(-0.5 / r, -10.0)
    half = (10 - start) / 2
    z = start + half * (nodes + 1)
    distance = 0.5 + r * z
    log_slope = -0.5 * z**2 - LOG_SQRT_TAU + np.log(-np.expm1(-distance / r**2))
    information = 2 * (half / r * weights * np.exp(2 * log_slope - log_density(distance, r))).sum(axis=-1)
    # Outside the clipped range the two limits hold to machine precision.
    one = np.where(exact > 30, exact**2 + UNIFORM_VARIANCE, np.minimum(exact / 0.01, 1) / information)
    return (one / at_least("n", n, 1))[()]


def _harmonics(ratio: Array) -> tuple[Array, Array]:
    """Orders k of the quantizer's sawtooth, and the share of power exp(−4π²k²r²) that noise leaves each."""
    orders = np.arange(1.0, 25.0)
    return orders, np.exp(-((2 * np.pi * ratio[..., None] * orders) ** 2))


def nmse_quantized_mean(ratio: ArrayLike, n: ArrayLike) -> Any:
    """NMSE of the mean of plain readings.

    It is (r² + 1/12)/n plus a squared bias, (1 − 1/n) Σₖ exp(−4π²k²r²)/(2π²k²), which no number of readings
    removes. At r = 0 it is 1/12 for every n.

    Examples
    --------
    >>> round(float(nmse_quantized_mean(0.1, 25)), 5)
    0.03917
    """
    r = at_least("ratio", ratio, 0)
    orders, power = _harmonics(r)
    series = (power / orders**2).sum(axis=-1) / (2 * np.pi**2)
    # The series converges slowly for small r, where its Poisson sum has only three terms.
    squared_bias = np.where(r < 0.05, UNIFORM_VARIANCE - r / np.sqrt(np.pi) + r**2, series)
    return nmse_mean(r, n) + (1 - 1 / at_least("n", n, 1)) * squared_bias


def _log_bias_decay(ratio: Array) -> Array:
    """log of 2 Σₖ exp(−4π²k²r²), the rate at which that squared bias falls with r², for r > 0."""
    series = 2 * _harmonics(ratio)[1].sum(axis=-1)
    return np.log(np.where(ratio < 0.05, 0.5 / (np.sqrt(np.pi) * ratio) - 1, series))


# The two boundaries in σ/Δ, and the three regimes between them.

_N_CORRECTIONS = 2
"""Of an interpolated root. Each gains about three digits."""


def _log_ggml_variance(ratio: Array) -> Array:
    return np.log(nvar_ggml(ratio, 1))


def _minus_log_bias_decay(ratio: Array) -> Array:
    return -_log_bias_decay(ratio)


@cache
def _tabulated(increasing: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The function's values, and log r at each."""
    ratios = np.concatenate([np.geomspace(1e-30, 0.01, 3000, endpoint=False), np.geomspace(0.01, 2, 3000)])
    return increasing(ratios), np.log(ratios)


def _root(increasing: Callable[[Array], Array], target: Array) -> Array:
    """The r at which ``increasing(r)`` is the target, to 11 digits.

    SciPy's splines and solvers would add a quarter to the time that the command line takes to start.
    """
    table = _tabulated(increasing)
    first_guess = np.interp(target, *table)
    log_ratio = first_guess
    for _ in range(_N_CORRECTIONS):
        overshoot = np.interp(increasing(np.exp(log_ratio)), *table) - first_guess
        log_ratio = log_ratio - overshoot
    return np.exp(log_ratio)


def xi1(n: ArrayLike, method: str = "exact") -> Any:
    """The σ/Δ below which the midrange is as good as any estimator.

    Parameters
    ----------
    n : array-like
        Number of readings.
    method : {"exact", "cubic", "linear"}
        ``"exact"`` is where :func:`nvar_ggml` equals :func:`nmse_midrange`. The others are the paper's fits:
        the cubic holds up to n ≈ 1,000, the linear from 20 to a few thousand.

    Examples
    --------
    >>> xi1([5, 25, 125]).round(4).tolist()
    [0.1098, 0.0385, 0.0096]
    """
    one_of("method", method, ("exact", "cubic", "linear"))
    count = at_least("n", n, 1)
    if method == "exact":
        return _root(_log_ggml_variance, np.log(count * nmse_midrange(count)))
    coefficients = [0.0104, -0.1760, 0.0274, -1.8511] if method == "cubic" else [-0.9301, -0.1963]
    return np.exp(np.polyval(coefficients, np.log(count)))


def xi2(n: ArrayLike, method: str = "exact") -> Any:
    """The σ/Δ from which dither no longer helps the mean.

    Parameters
    ----------
    n : array-like
        Number of readings.
    method : {"exact", "fit"}
        ``"exact"`` minimises :func:`nmse_quantized_mean`. ``"fit"`` is the paper's, with its misprinted
        coefficient 0.328 read as 0.0328.

    Examples
    --------
    >>> xi2([5, 25, 125]).round(4).tolist()
    [0.2296, 0.3131, 0.3737]
    """
    one_of("method", method, ("exact", "fit"))
    count = at_least("n", n, 1)
    if method == "fit":
        return np.sqrt(np.polyval([-0.000756, 0.0328, 0.0], np.log(count)))
    # At the minimum the bias falls as fast as the variance grows: (n − 1) · decay = 1.
    others = np.where(count > 1, count - 1, 1)
    return _root(_minus_log_bias_decay, np.log(others)) * (count > 1)


def regime(ratio: ArrayLike, n: ArrayLike) -> Any:
    """1 below :func:`xi1` (nearly uniform noise), 3 from :func:`xi2` up (nearly Gaussian), 2 between.

    Below three readings the boundaries cross, and 3 takes precedence: every estimator is then the mean.

    Examples
    --------
    >>> regime([0.004, 0.04, 0.4], 125).tolist()
    [1, 2, 3]
    """
    return regime_between(at_least("ratio", ratio, 0, allow_infinite=True), xi1(n), xi2(n))[()]


def regime_between(ratio: Array, first: Array, second: Array) -> Array:
    """:func:`regime` for boundaries that are already known. An unknown (NaN) ratio is in regime 3."""
    return np.where(ratio < second, np.where(ratio < first, np.int8(1), np.int8(2)), np.int8(3))


def boundaries(count: Array) -> tuple[Array, Array]:
    """ξ1 and ξ2 for many counts, most of which are usually equal. A count below one is taken as one."""
    if (count == count[0]).all():
        return _boundaries(max(float(count[0]), 1.0))
    distinct, which = np.unique(np.maximum(count, 1), return_inverse=True)
    return xi1(distinct)[which], xi2(distinct)[which]


@lru_cache(maxsize=256)
def _boundaries(count: float) -> tuple[Array, Array]:
    return xi1(count), xi2(count)
