"""The spectra that scores may have, and their prior. See "Correlation" in docs/method.md.

Each is white noise plus one AR(1) process with the memory a = e^(−1/τ). Over the white noise's, it is
1 + h(1 − a)²/(1 − 2a·cos ω + a²), so h is the process's height at zero frequency.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from skdither._types import Array

_N_SINGLE_BINS = 4
_BINS_IN_AN_OCTAVE = 2
"""The slowest few cosines have a bin each, and the others share them."""
_PLACES_IN_BIN = np.array([0.17, 0.5, 0.83])
"""The middles of its thirds, over which a spectrum is averaged."""

_SHORTEST_TIME = 0.5
"""In readings. The longest is twice the record, which cannot be told from any longer."""
_LOWEST, _HIGHEST = 0.3, 3e3
"""The heights run from 0.3, which is too weak to be seen, to 3,000 K, which is past ``_STRONGEST`` at every time."""
_TIMES_IN_AN_OCTAVE = 1.5
"""Time constants, for each height in an octave."""
_FINER_FROM, _FINER_POWER, _MOST_FINER = 100, 0.3, 4
"""A long record tells closer spectra apart. From so many readings, both get finer as this power of their number."""

_LEAST_SEEN = 1.5
"""Times the white noise, at the lowest frequency. A weaker process counts as white."""
_STRONGEST = 300.0
"""The process's variance over the white noise's, at which it is a pure AR(1) for all purposes."""
# Short records show little, so there the prior leans further to white noise and to short memory, as 1/√K. It was set by
# simulation to widen about 4% of independent columns; any fewer, and 100 dithered AR(1) readings cover under 90%.
_WHITE_LEAN, _MOST_WHITE = 1.6, 0.9
"""The prior probability of white noise is a half, and this over √K."""
_SHORT_LEAN, _SHORT_POWERS = 5, (0.15, 0.6)
"""A time's prior falls as a power of it, which is this over √K, within these bounds."""


@dataclass(frozen=True)
class Spectra:
    """For a record of one length. The first is white."""

    edges: Array
    """Of the frequency bins, as counts of cosines."""
    inverse: Array
    log_volume: Array
    """Of shape (bins, spectra): one over the spectrum, and its logarithm summed over the bin."""
    log_prior: Array
    variance: Array
    """Of the mean, times K."""

    @cached_property
    def n_in_bin(self) -> Array:
        return np.diff(self.edges)


@lru_cache(maxsize=32)
def spectra_for(n: int) -> Spectra:
    edges = _bin_edges(n)
    n_in_bin = np.diff(edges)
    cosine = edges[:-1, None] + 1 + (n_in_bin[:, None] - 1) * _PLACES_IN_BIN
    frequency = np.pi / n * cosine

    time, height = _times_and_heights(n)
    memory = np.exp(-1 / time)
    shape = (1 - memory) ** 2 / (1 - 2 * memory * np.cos(frequency[..., None]) + memory**2)
    spectrum = 1 + height * shape.mean(axis=1)
    # The mean of a record that is not much longer than the memory varies less than the height alone would say.
    shortfall = 2 * memory * (1 - memory**n) / (n * (1 - memory**2))
    variance_of_mean = 1 + height * (1 - shortfall)

    process_variance = height * np.tanh(0.5 / time)
    kept = (spectrum[0] > _LEAST_SEEN) & (process_variance < _STRONGEST)
    with_white = np.column_stack([np.ones(len(n_in_bin)), spectrum[:, kept]])
    return Spectra(
        edges=edges,
        inverse=1 / with_white,
        log_volume=n_in_bin[:, None] * np.log(with_white),
        log_prior=np.log(_prior(time[kept], n)),
        variance=np.append(1, variance_of_mean[kept]),
    )


def _bin_edges(n: int) -> Array:
    n_shared = int(_BINS_IN_AN_OCTAVE * np.log2(n / _N_SINGLE_BINS))
    shared = np.round(np.geomspace(_N_SINGLE_BINS, n - 1, n_shared + 1))
    return np.union1d(np.arange(_N_SINGLE_BINS + 1), shared).astype(np.intp)


def _times_and_heights(n: int) -> tuple[Array, Array]:
    """Every pair of them."""
    in_an_octave = np.clip((n / _FINER_FROM) ** _FINER_POWER, 1, _MOST_FINER)
    longest = 2 * n
    n_times = int(_TIMES_IN_AN_OCTAVE * in_an_octave * np.log2(longest / _SHORTEST_TIME))
    n_heights = int(in_an_octave * np.log2(_HIGHEST / _LOWEST * n))
    times = np.geomspace(_SHORTEST_TIME, longest, n_times)
    heights = np.geomspace(_LOWEST, _HIGHEST * n, n_heights)
    time, height = np.meshgrid(times, heights)
    return time.ravel(), height.ravel()


def _prior(time: Array, n: int) -> Array:
    """Of white noise, and then of the processes with those times."""
    of_white = min(0.5 + _WHITE_LEAN / np.sqrt(n), _MOST_WHITE)
    weights = time ** -np.clip(_SHORT_LEAN / np.sqrt(n), *_SHORT_POWERS)
    return np.append(of_white, (1 - of_white) * weights / weights.sum())
