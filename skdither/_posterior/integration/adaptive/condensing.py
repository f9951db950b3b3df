"""Fewer points with nearly the same likelihood, by two-point Gaussian quadrature.

A run of close readings becomes the two weighted points that have the same count and first three moments, so the
error in any smooth sum over them goes as the fourth power of the run's length.
"""

import numpy as np

from skdither._readings.levels import Levels
from skdither._types import Array

_KEPT_EXACTLY = 4
"""The outermost readings go in runs of two, which lose nothing."""


def condense(levels: Levels, core: Array, growth: Array) -> Levels:
    """Condense the ``core``, and keep the points outside it as they are.

    The likelihood bends sharply only for readings near an end of their interval, which among intervals of one
    width are the outermost. So runs lengthen with their depth, each about ``1 + growth`` times the last.
    """
    used = np.arange(levels.values.shape[1]) < levels.size[:, None]
    row, values, weights, core = np.nonzero(used)[0], levels.values[used], levels.weights[used], core[used]
    # Only points of one column and one kind of interval can be merged.
    new_kind, bounds = np.diff(row, prepend=-1) > 0, None
    if levels.bounds is not None:
        order = np.lexsort((*levels.bounds[used].T, row))
        values, weights, core, bounds = values[order], weights[order], core[order], levels.bounds[used][order]
        new_kind[1:] |= (bounds[1:] != bounds[:-1]).any(axis=1)
    kind, through = np.cumsum(new_kind) - 1, np.cumsum(core)
    from_below = through - (through - core)[new_kind][kind]
    from_above = np.bincount(kind, core)[kind] + 1 - from_below
    depth, rate = np.minimum(from_below, from_above) * core, growth[row]
    deeper = np.log1p(0.5 * rate * np.maximum(depth - _KEPT_EXACTLY, 0)) / np.log1p(rate)
    run = np.ceil(0.5 * np.minimum(depth, _KEPT_EXACTLY) + deeper - 1e-9) * np.sign(from_above - from_below)
    starts = new_kind | ~core
    starts[1:] |= (run[1:] != run[:-1]) | ~core[:-1]

    first = np.flatnonzero(starts)
    length = np.diff(first, append=len(values))
    count = np.add.reduceat(weights, first)
    mean = np.add.reduceat(weights * values, first) / count
    deviation = values - np.repeat(mean, length)
    squares = weights * deviation**2
    variance = np.add.reduceat(squares, first) / count
    split = (length > 1) & (variance > 0)
    variance = np.where(split, variance, 1.0)
    lean = np.add.reduceat(squares * deviation, first) / (2 * count * variance)
    reach = np.sqrt(variance + lean**2)
    lower_share = np.where(split, 0.5 + 0.5 * lean / reach, 1.0)

    points = np.column_stack([np.where(split, mean + lean - reach, mean), mean + lean + reach])
    shares = np.column_stack([lower_share, 1 - lower_share])
    kept = shares > 0
    source = first[np.nonzero(kept)[0]]
    bounds = None if bounds is None else bounds[source]
    return Levels.from_flat(row[source], points[kept], (shares * count[:, None])[kept], bounds)
