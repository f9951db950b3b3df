"""How much wider an interval must be because the readings are not independent.

The estimate's error is, to first order, the mean of the readings' scores, so its variance is their spectrum at
zero frequency over K. The spectrum is taken to be white noise plus one AR(1) process. The likelihood of Whittle
(1953) on the cosine transform, binned by half octaves, gives a posterior over that process's strength and time
constant, and the interval is the quantile of the resulting mixture.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import chdtri, ndtr, ndtri, softmax, stdtrit

from skdither._kernels import roots
from skdither._kernels.products import product
from skdither._posterior.checks import hum
from skdither._types import Array

_FEWEST = 8
_WORTH_A_LOOK = 1.5, 1.2
_EVIDENT = 2.75, 1.76
"""For the lag statistic, which is standard normal, and the running sum, which has Kolmogorov's distribution.
Independent readings pass the first pair about one time in seven, and the second once in 200."""
_IN_RUNS = -ndtri(2e-4)
_ALWAYS_LOOK = 500
"""From this many readings, a slow wander can matter and still pass both statistics."""
_SHORT = 200
"""Below this many readings a matrix product is the quicker way to a running sum."""
_SLIGHT_GROWTH = 1.05
"""Millions of readings can prove a correlation too weak to matter. Below this growth it earns no flag."""
_LEAST_WHITE = 0.01
"""The share of white noise that is added to every spectrum."""
_STRONGEST = 300.0
"""The process's variance over the white noise's, at which it is a pure AR(1) for all purposes."""


def measure(scores: Array, size: Array, confidence: float) -> tuple[Array, Array, Array]:
    """The interval's growth, which is 1 unless correlation is likely; whether that earns a flag; and whether it hums.

    Each row of ``scores`` has ``size`` of them about zero, and then zeros.
    """
    growth, evident = _for_wander(scores, size, confidence)
    hums = np.zeros(len(size), dtype=bool)
    for n in np.unique(size[growth > 1]).tolist():
        rows = np.flatnonzero((growth > 1) & (size == n))
        if (cycles := hum.count_cycles(scores[rows, :n])).any():
            hums[rows := rows[cycles > 0]] = True
            growth[rows], evident[rows] = _beside_hum(scores[rows, :n], cycles[cycles > 0], confidence)
    return growth, evident, hums


def _for_wander(scores: Array, size: Array, confidence: float) -> tuple[Array, Array]:
    lag, running = _statistics(scores)
    growth, evident = np.ones(len(size)), (lag > _EVIDENT[0]) | (running > _EVIDENT[1])
    suspect = (lag > _WORTH_A_LOOK[0]) | (running > _WORTH_A_LOOK[1]) | (size >= _ALWAYS_LOOK) & (running > 0.8)
    suspect &= size >= _FEWEST
    for n in np.unique(size[suspect]).tolist():
        rows = np.flatnonzero(suspect & (size == n))
        weights, scale = _spectral_posterior(scores[rows, :n])
        evident[rows] |= weights[:, 0] < 0.01
        if (likely := (weights[:, 0] < 0.5) | evident[rows]).any():
            growth[rows[likely]] = np.maximum(_quantile(weights[likely], scale[likely], confidence), 1)
    return growth, evident & ~(suspect & (growth < _SLIGHT_GROWTH))


def _beside_hum(scores: Array, cycles: Array, confidence: float) -> tuple[Array, Array]:
    """The means of whole cycles stand in for the readings. The last part of a cycle adds a known error."""
    means, size = hum.cycle_means(scores, cycles)
    leftover = means.sum(axis=1) / size
    means = (means - leftover[:, None]) * (np.arange(means.shape[1]) < size[:, None])
    independent = np.sqrt(np.mean(np.square(scores, dtype=float), axis=1) / scores.shape[1])
    error = np.sqrt(np.square(means).sum(axis=1) / (size * (size - 1))) + 1e-9 * independent
    wander, wanders = _for_wander(means / (error * np.sqrt(size))[:, None], size, confidence)
    too_wide = (size - 1) * (error / independent) ** 2 > chdtri(size - 1, 1 / 200)
    evident, level = too_wide | wanders & (wander * error > independent), 0.5 + 0.5 * confidence
    # So few means show the error roughly, so with no sign of more it is at most that of independent readings.
    usual, reach = ndtri(level) * independent, error * stdtrit(size - 1, level)
    reach = np.where(evident | (wander > 1), wander * reach, np.minimum(reach, usual))
    growth = np.maximum(np.maximum(reach, np.abs(leftover) + reach * ndtri(confidence) / ndtri(level)) / usual, 1)
    return growth, evident & (growth > _SLIGHT_GROWTH)


def come_in_runs(scores: Array, n_deviations: float = _IN_RUNS) -> bool:
    """For the scores about a value that moves, whose fit has taken up any slow wander: whether neighbours agree."""
    products = scores[1:] * scores[:-1]
    return bool(products.sum() > n_deviations * np.sqrt(np.square(products).sum()))


def _statistics(scores: Array) -> tuple[Array, Array]:
    """A self-normalised sum over the first three lags, and the CUSUM. Neither needs scores of equal variance."""
    past = scores[:, :-1].copy()
    past[:, 1:] += 0.5 * scores[:, :-2]
    past[:, 2:] += 0.25 * scores[:, :-3]
    past *= scores[:, 1:]
    # The added constants keep a handful of tiny scores from counting as evidence.
    power = np.einsum("ij,ij->i", scores, scores) + 0.25
    lag = past.sum(axis=1) / np.sqrt(np.einsum("ij,ij->i", past, past) + 0.05)
    n = scores.shape[1]
    running = product(scores, np.tri(n, dtype=scores.dtype).T.copy()) if n < _SHORT else np.cumsum(scores, axis=1)
    return lag, np.abs(running, out=running).max(axis=1) / np.sqrt(power)


@dataclass(frozen=True)
class _Spectra:
    """The candidate spectra for a record of one length. The first is white."""

    starts: Array
    """Of the frequency bins."""
    inverse: Array
    """Of shape (bins, spectra)."""
    log_weight: Array
    """The prior, and the part of the likelihood that does not depend on the readings."""
    variance: Array
    """Of the mean, times K."""


@lru_cache(maxsize=32)
def _spectra(n: int) -> _Spectra:
    edges = np.union1d(np.arange(5), np.round(np.geomspace(4, n - 1, int(2 * np.log2(n / 4)) + 1))).astype(np.intp)
    n_in_bin = np.diff(edges)
    frequency = np.pi / n * (edges[:-1, None] + 1 + (n_in_bin[:, None] - 1) * np.array([0.17, 0.5, 0.83]))
    # Time constants from half a reading to twice the record, and heights at zero frequency over the white noise's.
    # A long record tells closer ones apart.
    fine = np.clip((n / 100) ** 0.3, 1, 4)
    times = np.geomspace(0.5, 2 * n, int(1.5 * fine * np.log2(4 * n)))
    time, height = map(np.ravel, np.meshgrid(times, np.geomspace(0.3, 3e3 * n, int(fine * np.log2(1e4 * n)))))
    memory = np.exp(-1 / time)
    shape = (1 - memory) ** 2 / (1 - 2 * memory * np.cos(frequency[..., None]) + memory**2)
    spectrum = 1 + height * shape.mean(axis=1)
    variance = 1 + height * (1 - 2 * memory * (1 - memory**n) / (n * (1 - memory**2)))
    # Short records show little, so there the prior leans further to white noise and to short memory. It was set by
    # simulation to widen about 4% of independent columns; any fewer, and 100 dithered AR(1) readings cover under 90%.
    white, preference = min(0.5 + 1.6 / np.sqrt(n), 0.9), np.clip(5 / np.sqrt(n), 0.15, 0.6)
    # A process too weak to be seen even at the lowest frequency counts as white.
    prior = (spectrum[0] > 1.5) * (height * np.tanh(0.5 / time) < _STRONGEST) * time**-preference
    kept = prior > 0
    prior = np.append(white, (1 - white) * prior[kept] / prior.sum())
    spectrum = np.column_stack([np.ones(len(n_in_bin)), spectrum[:, kept]])
    log_weight = np.log(prior) - 0.5 * n_in_bin @ np.log(spectrum)
    return _Spectra(edges[:-1], 1 / spectrum, log_weight, np.append(1, variance[kept]))


def _spectral_posterior(scores: Array) -> tuple[Array, Array]:
    """Each spectrum's probability, and the standard error under it over that under white noise."""
    n = scores.shape[1]
    spectra = _spectra(n)
    power = np.add.reduceat(fft.dct(scores.astype(float), axis=1)[:, 1:] ** 2, spectra.starts, axis=1)
    # However finely a smooth movement is read, its faint high frequencies must not dictate the fit at the lowest.
    power += power.sum(axis=1, keepdims=True) * np.diff(spectra.starts, append=n - 1) / (n - 1) * _LEAST_WHITE
    # The overall scale is integrated out under Jeffreys' prior.
    whitened = product(power / power.sum(axis=1, keepdims=True), spectra.inverse)
    return softmax(spectra.log_weight - 0.5 * (n - 1) * np.log(whitened), axis=1), np.sqrt(spectra.variance * whitened)


def _quantile(weights: Array, scale: Array, confidence: float) -> Array:
    """The half-width of each mixture of centred Gaussians, over that of a standard one."""
    tail = 0.5 * (1 - confidence)
    inverse = -ndtri(tail) / scale

    def equation(rows: Array | slice, log_growth: Array) -> tuple[Array, Array]:
        z = np.exp(log_growth)[:, None] * inverse[rows]
        beyond = np.einsum("ij,ij->i", weights[rows], ndtr(-z)) + 1e-300
        density = np.einsum("ij,ij->i", weights[rows], z * np.exp(-0.5 * np.minimum(z, 30) ** 2)) / np.sqrt(2 * np.pi)
        return np.log(beyond / tail), -density / beyond

    start = 0.5 * np.log(np.einsum("ij,ij->i", weights, scale**2))
    return np.exp(roots.solve(equation, start, np.log(scale.min(axis=1)), np.log(scale.max(axis=1)), tolerance=1e-3)[0])
