"""What the density of far outliers predicts, and the readings that are too dense for it. Lengths are in steps.

A stretch is scored by its count less twice the predicted count: the excess mass of Müller and Sawitzki (1991). Within
the best stretch a reading is more likely good than not. No stretch that adjoins it holds over twice the prediction.
"""

import numpy as np
from scipy.special import xlogy

from skdither._posterior.outliers.pulse import Window
from skdither._readings.gaps import FALSE_ALARM
from skdither._readings.levels import Levels
from skdither._types import Array

_MOST_OVER_MEDIAN = 4.0
"""A floor is counted as nowhere denser than so many times its median. That takes up to a fifth off a sparse one."""
_SAG = 2.0
"""In readings. A tail thins out steadily, so past a stretch that falls so far short, a clump is the floor's own."""


def far_density(levels: Levels, core: Window, resolution: Array) -> Array:
    """The readings in each step outside the ``core``. A tail, a lump or an error code among them adds little.

    Nothing finer than the ``resolution`` counts as a lump.
    """
    outside = np.where(levels.within(core.low, core.high), 0, levels.weights)
    levels, weights = _in_cells(levels, outside, resolution)
    count = 0.5 * (weights[:, 1:] + weights[:, :-1])
    length = np.where((count > 0) & levels.present[:, 1:], np.diff(levels.values, axis=1), 0)
    density = count / np.maximum(length, 1e-300)

    # The median is over the length of the range, not over the readings.
    rows = np.arange(len(levels))
    order = np.argsort(density, axis=1)
    through = np.cumsum(length[rows[:, None], order], axis=1)
    median = density[rows, order[rows, (through >= 0.5 * through[:, -1:]).argmax(axis=1)]]
    counted = np.minimum(count, _MOST_OVER_MEDIAN * median[:, None] * length).sum(axis=1)
    return np.asarray(np.maximum(counted, 1e-9) / np.maximum(through[:, -1], 1))


def _in_cells(levels: Levels, weights: Array, width: Array) -> tuple[Levels, Array]:
    """The points merged into cells of that ``width``, and the sums of the ``weights`` in those."""
    cells = np.rint((levels.values - levels.least[:, None]) / width[:, None]) * width[:, None]
    row, place = np.nonzero(levels.present)
    values = cells[row, place]
    starts = np.flatnonzero((place == 0) | (np.diff(values, prepend=0) > 0))
    merged = Levels.from_flat(row[starts], values[starts], np.add.reduceat(levels.weights[row, place], starts))
    sums = np.zeros(merged.values.shape)
    sums[merged.present] = np.add.reduceat(weights[row, place], starts)
    return merged, sums


def most_density(count: Array, length: Array) -> Array:
    """A few outliers show their density only roughly, so allow for two standard errors more."""
    return (np.sqrt(count) + 1) ** 2 / length


def with_tail(levels: Levels, core: Window, density: Array, among: Array) -> tuple[Window, Array]:
    """The ``core`` and what adjoins it too densely, ``among`` some points; and whether that is a tail of the noise.

    It is if the ``density`` would seldom give so many.
    """
    low, high = core.low, core.high
    among = among | levels.within(low, high)
    before, through = _excess(levels, levels.weights, density)
    below = (levels.values <= low[:, None]) & among
    above = (levels.values >= high[:, None]) & among
    rows = np.arange(len(levels))
    # Between neighbouring levels the score falls by one step's worth, which is no sag.
    sag = _SAG + 2 * density
    last_place = levels.values.shape[1] - 1
    start = levels.values[rows, last_place - _best_end(-before[:, ::-1], -through[:, ::-1], below[:, ::-1], sag)]
    stop = levels.values[rows, _best_end(through, before, above, sag)]

    inside = levels.weights * levels.within(start, stop)
    n_adjoining = inside.sum(axis=1) - core.count
    n_predicted = density * ((stop - start) - (high - low))
    is_tail = is_too_many(n_adjoining, n_predicted)
    return Window(start, stop, inside.sum(axis=1)), is_tail


def _best_end(after: Array, before: Array, allowed: Array, sag: Array) -> Array:
    """The place with the highest score, walking outward over the ``allowed`` points until the score has sagged."""
    score = np.where(allowed, after, -np.inf)
    best_so_far = np.maximum.accumulate(score, axis=1)
    sagged = allowed[:, 1:] & (before[:, 1:] < best_so_far[:, :-1] - sag[:, None])
    score[:, 1:][np.logical_or.accumulate(sagged, axis=1)] = -np.inf
    return score.argmax(axis=1)


def _excess(levels: Levels, weights: Array, density: Array) -> tuple[Array, Array]:
    """The running score, before and after each point. That of a stretch is the difference between its ends."""
    through = np.cumsum(weights, axis=1) - 2 * density[:, None] * (levels.values - levels.least[:, None])
    return through - weights, through


def is_too_many(count: Array, predicted: Array, n_tries: Array | int = 1) -> Array:
    """By the Chernoff bound on a Poisson count."""
    surprise = xlogy(count, count / (predicted + 1e-300)) - (count - predicted)
    return np.asarray((count > predicted) & (surprise > np.log(n_tries / FALSE_ALARM)))
