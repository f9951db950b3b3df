"""The two boundaries in σ/Δ, and the three regimes between them."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdither._types import Array
from skdither.theory._arguments import at_least, one_of
from skdither.theory._errors import log_bias_decay, nmse_midrange, nvar_ggml

_N_CORRECTIONS = 2
"""Of an interpolated root. Each gains about three digits."""


def _log_ggml_variance(ratio: Array) -> Array:
    return np.log(nvar_ggml(ratio, 1))


def _minus_log_bias_decay(ratio: Array) -> Array:
    return -log_bias_decay(ratio)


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
