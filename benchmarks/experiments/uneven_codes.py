"""A converter whose widths scatter by 0.3 step, and four of whose 256 codes are nine steps wide."""

import numpy as np

import skdither as sd
from experiments.measures import Share
from experiments.simulation import Signal, cover


def known_edges(rng, trials, n, ratio, dithered, told, outlier=False):
    widths = np.maximum(rng.normal(1, 0.3, 254), 0.05)
    widths[31::64] = 9
    edges = np.r_[-np.inf, 0.5 + np.cumsum(np.r_[0, widths]), np.inf]
    signal = Signal(rng, n, ratio, trials)
    offset = rng.uniform(5, edges[-2] - 5, trials)
    values = signal.values + offset
    if outlier:
        values[3] = (offset + 40) % edges[-2]
    record = signal.record(values, dither="uniform" if dithered else None, edges=edges)
    dither = record.dither if dithered else None
    result = sd.estimate(record.codes, dither=dither, edges=edges, sigma=ratio if told else None)
    return {"cover": cover(result, signal.truth + offset), "outliers counted": Share(result.n_outliers == outlier)}
