"""Mean squared errors and bounds, in squared steps."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdither._types import Array
from skdither.theory._arguments import at_least
from skdither.theory._density import LOG_SQRT_TAU, UNIFORM_VARIANCE, log_density
from skdither.theory._shape import beta, gg_shape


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


def log_bias_decay(ratio: Array) -> Array:
    """log of 2 Σₖ exp(−4π²k²r²), the rate at which that squared bias falls with r², for r > 0."""
    series = 2 * _harmonics(ratio)[1].sum(axis=-1)
    return np.log(np.where(ratio < 0.05, 0.5 / (np.sqrt(np.pi) * ratio) - 1, series))
