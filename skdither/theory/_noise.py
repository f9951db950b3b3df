"""A dithered reading's error, and the paper's approximation to it, as ``scipy.stats`` distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import gammaln, ndtri

from skdither._types import Array
from skdither.theory._arguments import at_least, positive
from skdither.theory._density import UNIFORM_VARIANCE, log_density, lower_tail
from skdither.theory._formulas import gg_shape


class _DitheredNoise(stats.rv_continuous):
    """Gaussian noise of standard deviation ``ratio`` plus a uniform on [−½, ½]."""

    _LEAST_RATIO = 1e-100

    def _argcheck(self, ratio: Array) -> Array:
        return ratio >= 0

    def _get_support(self, ratio: Array) -> tuple[Array, Array]:
        reach = np.where(ratio > 0, np.inf, 0.5)
        return -reach, reach

    def _logpdf(self, x: Array, ratio: Array) -> Array:
        density = log_density(np.atleast_1d(np.abs(x)), np.maximum(ratio, self._LEAST_RATIO))
        return np.where(ratio > 0, density, 0.0).reshape(np.broadcast(x, ratio).shape)

    def _pdf(self, x: Array, ratio: Array) -> Array:
        return np.exp(self._logpdf(x, ratio))

    def _cdf(self, x: Array, ratio: Array) -> Array:
        tail = lower_tail(-np.abs(x), np.maximum(ratio, self._LEAST_RATIO))
        return np.where(x < 0, tail, 1 - tail)

    def _sf(self, x: Array, ratio: Array) -> Array:
        return self._cdf(-x, ratio)

    def _ppf(self, q: Array, ratio: Array) -> Array:
        tail = np.minimum(q, 1 - q)
        low = ratio * ndtri(tail) - 0.5
        width = 1.0
        for _ in range(54):
            width /= 2
            low = np.where(self._cdf(low + width, ratio) <= tail, low + width, low)
        return np.where(q < 0.5, low, -low)

    def _isf(self, q: Array, ratio: Array) -> Array:
        return -self._ppf(q, ratio)

    def _rvs(self, ratio: Array, size: Any = None, random_state: Any = None) -> Array:
        return ratio * random_state.standard_normal(size) + random_state.uniform(-0.5, 0.5, size)

    def _stats(self, ratio: Array) -> tuple[float, Array, float, Array]:
        return 0.0, ratio**2 + UNIFORM_VARIANCE, 0.0, -1.2 / (1 + 12 * ratio**2) ** 2


_dithered_noise = _DitheredNoise(name="dithered_noise", shapes="ratio")


def _step(delta: ArrayLike, sigma: ArrayLike) -> Array:
    units = {str(getattr(each, "unit", getattr(each, "units", ""))) for each in (delta, sigma)} - {""}
    if len(units) > 1:
        raise ValueError(f"delta and sigma must be in one unit; got {' and '.join(sorted(units))}.")
    return positive("delta", delta)


def noise_distribution(delta: ArrayLike, sigma: ArrayLike) -> Any:
    """The exact error of a subtractively dithered reading, as a frozen ``scipy.stats`` distribution.

    Its density is [Φ((v + Δ/2)/σ) − Φ((v − Δ/2)/σ)]/Δ: uniform at σ = 0, Gaussian for σ ≫ Δ.

    Examples
    --------
    >>> round(float(noise_distribution(delta=1, sigma=0.1).pdf(0.5)), 3)
    0.5
    """
    step = _step(delta, sigma)
    return _dithered_noise(at_least("sigma", sigma, 0) / step, scale=step)


def gg_approximation(delta: ArrayLike, sigma: ArrayLike) -> Any:
    """The generalized Gaussian with the variance and kurtosis of :func:`noise_distribution`.

    Returns a frozen ``scipy.stats.gennorm``, or its limit ``scipy.stats.uniform`` at σ = 0.

    Examples
    --------
    >>> round(float(gg_approximation(delta=1, sigma=0.5).var()), 4)
    0.3333
    """
    step = _step(delta, sigma)
    ratio = at_least("sigma", sigma, 0) / step
    if not ratio.any():
        return stats.uniform(-step / 2, step)
    shape = gg_shape(np.maximum(ratio, 1e-12))
    width = np.sqrt((ratio**2 + UNIFORM_VARIANCE) * np.exp(gammaln(1 / shape) - gammaln(3 / shape)))
    return _generalized_gaussian(shape, scale=step * width)


class _GeneralizedGaussian(type(stats.gennorm)):  # type: ignore[misc]
    """SciPy's, but for the flat top of a large shape, where \\|x\\|^p underflows and its answers collapse."""

    @staticmethod
    def _flat_top(beta: Array) -> tuple[Array, Array]:
        """How far from zero the density is constant to machine precision, and that density."""
        return np.exp(-40 / beta), 0.5 * np.exp(-gammaln(1 + 1 / beta))

    def _logpdf(self, x: Array, beta: Array) -> Array:
        with np.errstate(over="ignore"):
            return super()._logpdf(x, beta)

    def _cdf(self, x: Array, beta: Array) -> Array:
        reach, height = self._flat_top(beta)
        with np.errstate(over="ignore"):
            return np.where(np.abs(x) < reach, 0.5 + x * height, super()._cdf(x, beta))

    def _ppf(self, q: Array, beta: Array) -> Array:
        reach, height = self._flat_top(beta)
        x = (q - 0.5) / height
        return np.where(np.abs(x) < reach, x, super()._ppf(q, beta))

    def _rvs(self, beta: Array, size: Any = None, random_state: Any = None) -> Array:
        return random_state.uniform(-1, 1, size) * random_state.gamma(1 + 1 / beta, size=size) ** (1 / beta)


_generalized_gaussian = _GeneralizedGaussian(name="gennorm")
