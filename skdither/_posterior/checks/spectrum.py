"""The spectrum of the scores at zero frequency, which over K is the variance of their mean.

The `spectra` that it may be are weighed by the likelihood of Whittle (1953): each term of the cosine transform is an
independent Gaussian, whose variance is the spectrum there. See "Correlation" in docs/method.md.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtr, ndtri

from skdither._kernels import roots
from skdither._kernels.products import product
from skdither._posterior.checks.spectra import Spectra, spectra_for
from skdither._posterior.integration.common.quantiles import gaussian_density, interval_ends
from skdither._types import Array

SPILL = 0.2
"""Of a hum's frequency: how far its power may spill to each side, if it is not quite steady."""
_LEAST_WHITE = 0.01
"""The share of white noise that is added to every spectrum."""
_TOLERANCE = 1e-3
"""On the logarithm of an interval's tail."""


def binned_power(scores: Array) -> Array:
    """For each row, the power of its cosines in each frequency bin."""
    edges = spectra_for(scores.shape[1]).edges
    cosines = fft.dct(scores.astype(float), axis=1, overwrite_x=True)[:, 1:]
    return np.asarray(np.add.reduceat(cosines**2, edges[:-1], axis=1) + 1e-100)


def posterior(power: Array, n: int, lines: Array, band: float = 1.0) -> tuple[Array, Array]:
    """Each spectrum's probability, and the standard error under it over that of independent scores. The first is white.

    ``power`` is the binned power of ``n`` scores a row. ``lines`` has, for each row, the cycles of any hums, or 0.
    The bins that those may spill into are left out. So are those beyond the ``band``, the slowest share of frequencies.
    """
    spectra = spectra_for(n)
    n_in_bin = spectra.n_in_bin
    used = _clear_of(lines, spectra.edges) & (spectra.edges[1:] <= band * n)
    n_used = used @ n_in_bin

    mean_of_all = power.sum(axis=1) / n_in_bin.sum()
    mean_of_used = power.sum(axis=1, where=used) / n_used
    # However finely a smooth movement is read, its faint high frequencies must not dictate the fit at the lowest.
    shares = np.where(used, power + _LEAST_WHITE * n_in_bin * mean_of_used[:, None], 0)
    shares /= shares.sum(axis=1, keepdims=True)

    whitened = product(shares, spectra.inverse)
    weights = _weights(spectra, used, whitened)
    return weights, np.sqrt(whitened * spectra.variance * (mean_of_used / mean_of_all)[:, None])


def _weights(spectra: Spectra, used: Array, whitened: Array) -> Array:
    """With the overall scale integrated out under Jeffreys' prior, log L = −(n·log whitened + Σ log spectrum)/2.

    It is worked out in place, since a block's rows times its spectra are about as many as its readings.
    """
    n_used = used @ spectra.n_in_bin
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


def half_width(weights: Array, scale: Array, confidence: float) -> Array:
    """The half-width of each mixture of centred Gaussians, over that of a standard one."""
    tail, _ = interval_ends(confidence)
    z_without_growth = -ndtri(tail) / scale

    def excess_in_tail(rows: Array | slice, log_growth: Array) -> tuple[Array, Array]:
        """In logarithms, and its slope."""
        z = np.exp(log_growth)[:, None] * z_without_growth[rows]
        beyond = np.einsum("ij,ij->i", weights[rows], ndtr(-z)) + 1e-300
        # The density at a greater z is nothing, and slow to find.
        slope = -np.einsum("ij,ij->i", weights[rows], z * gaussian_density(np.minimum(z, 30)))
        return np.log(beyond / tail), slope / beyond

    if_gaussian = 0.5 * np.log(np.einsum("ij,ij->i", weights, scale**2))
    least, greatest = np.log(scale.min(axis=1)), np.log(scale.max(axis=1))
    return np.exp(roots.solve(excess_in_tail, if_gaussian, least, greatest, tolerance=_TOLERANCE)[0])
