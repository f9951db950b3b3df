import numpy as np

from skdither._posterior.models.curve.knobs import K
from skdither._types import Array


def missed_bandwidth(scores: Array) -> tuple[float, float] | None:
    n = len(scores)
    if n < 16:
        return None
    power = np.abs(np.fft.rfft(scores)[1:]) ** 2 + 1e-300
    frequency = 2 * np.pi * np.arange(1, len(power) + 1) / n
    bands = np.unique(np.geomspace(1, len(power), 100).astype(int)) - 1
    counts = np.diff(bands, append=len(power))
    power, frequency = np.add.reduceat(power, bands), np.add.reduceat(frequency, bands) / counts
    cutoffs = np.geomspace(2 * np.pi / n, 2, 50)
    # Flat below the cutoff
    best = None
    below_power, below_count = np.cumsum(power)[:-1], np.cumsum(counts)[:-1]
    total, count = power.sum(), counts.sum()
    low, high = below_power / below_count, np.maximum(total - below_power, 1e-12 * total) / (count - below_count)
    gain = count * np.log(total / count) - below_count * np.log(low) - (count - below_count) * np.log(high)
    gain = np.where((low > high) & (frequency[:-1] < 2), gain, 0)
    at = gain.argmax()
    if gain[at] < K("GATE", 2):
        return None
    return float(1 / frequency[at] / K("OVER", 1.4)), float(np.sqrt(high[at] / (total / count)))
