"""The spectrum of the scores at zero frequency, which over K is the variance of their mean.

It is taken to be white noise plus one AR(1) process. The likelihood of Whittle (1953) on the cosine transform, binned
by half octaves, gives a posterior over that process's strength and time constant. See "Correlation" in docs/method.md.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import ndtr, ndtri

from skdither._kernels import roots
from skdither._kernels.products import product
from skdither._types import Array

SPILL = 0.2
"""Of a hum's frequency: how far its power may spill to each side, if it is not quite steady."""
_LEAST_WHITE = 0.01
"""The share of white noise that is added to every spectrum."""
_STRONGEST = 300.0
"""The process's variance over the white noise's, at which it is a pure AR(1) for all purposes."""


def binned_power(scores: Array) -> Array:
    """For each row, the power of its cosines in each frequency bin."""
    edges = _spectra(scores.shape[1]).edges
    cosines = fft.dct(scores.astype(float), axis=1, overwrite_x=True)[:, 1:]
    return np.asarray(np.add.reduceat(cosines**2, edges[:-1], axis=1) + 1e-100)


def posterior(power: Array, n: int, lines: Array, band: float = 1.0) -> tuple[Array, Array]:
    """Each spectrum's probability, and the standard error under it over that of independent scores. The first is white.

    ``power`` is the binned power of ``n`` scores a row. ``lines`` has, for each row, the cycles of any hums, or 0.
    The bins that those may spill into are left out. So are those beyond the ``band``, the slowest share of frequencies.
    """
    spectra = _spectra(n)
    n_in_bin = np.diff(spectra.edges)
    used = _clear_of(lines, spectra.edges) & (spectra.edges[1:] <= band * n)
    n_used = used @ n_in_bin

    mean_of_all = power.sum(axis=1) / n_in_bin.sum()
    mean_of_used = power.sum(axis=1, where=used) / n_used
    # However finely a smooth movement is read, its faint high frequencies must not dictate the fit at the lowest.
    shares = np.where(used, power + _LEAST_WHITE * n_in_bin * mean_of_used[:, None], 0)
    shares /= shares.sum(axis=1, keepdims=True)

    # The overall scale is integrated out under Jeffreys' prior.
    whitened = product(shares, spectra.inverse)
    weights = _weights(spectra, used, whitened)
    return weights, np.sqrt(whitened * spectra.variance * (mean_of_used / mean_of_all)[:, None])


def _weights(spectra: "_Spectra", used: Array, whitened: Array) -> Array:
    """Worked out in place, since a block's rows times its spectra are about as many as its readings."""
    n_used = used @ np.diff(spectra.edges)
    weights: Array = np.log(whitened)
    weights *= n_used[:, None]
    weights += spectra.log_volume.sum(axis=0) if used.all() else product(used.astype(float), spectra.log_volume)
    weights *= -0.5
    weights += spectra.log_prior
    weights -= weights.max(axis=1, keepdims=True)
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _clear_of(lines: Array, edges: Array) -> Array:
    """Of shape (rows, bins). Each cosine has half a cycle more than the one before."""
    cosine = 2 * lines[..., None]
    spilt = (edges[1:] > (1 - SPILL) * cosine) & (edges[:-1] < (1 + SPILL) * cosine)
    return np.asarray(~spilt.any(axis=1))


@dataclass(frozen=True)
class _Spectra:
    """The candidate spectra for a record of one length. The first is white."""

    edges: Array
    """Of the frequency bins, as counts of cosines."""
    inverse: Array
    log_volume: Array
    """Of shape (bins, spectra): one over the spectrum, and its logarithm summed over the bin."""
    log_prior: Array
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
    log_volume = n_in_bin[:, None] * np.log(spectrum)
    return _Spectra(edges, 1 / spectrum, log_volume, np.log(prior), np.append(1, variance[kept]))


def half_width(weights: Array, scale: Array, confidence: float) -> Array:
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
