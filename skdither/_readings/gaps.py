"""The one test for outliers: is a gap wider than the tail of the readings inside it would cross?

It assumes only that the noise's tails fall at least exponentially. Beyond any point such a tail is exponential again
(Rényi, 1953), so the outermost readings inside a gap show its scale. On levels the tail is geometric, and with the
ratio integrated out, the chance of the gap is a ratio of beta functions. Lengths are in steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array

FALSE_ALARM = 0.003
"""The chance, at each end, that an exponential tail loses a reading. A Gaussian one does so less often."""
DOUBT = 0.05
"""A gap that is likelier than this is not even a close call."""
FAR = 30.0
"""In tail scales plus a step. Past so wide a gap, readings are not taken for another state of the value."""
LIKE_SIZE = 1 / 3
"""The share that the lesser of two populations exceeds."""
_TAIL = 3, 20
"""The fewest and most readings that show a tail. With 20, a gap must be only 16% wider than if its scale were known."""
_FEW = 2
"""More readings than this, close together, are a cluster."""
_LEAST_GAP = 6.0
"""In spacings of the middle readings. Narrower gaps are too likely to be worth the test."""
_WITHIN_NOISE = 6.0, 8.0
"""In stated σ, beyond one step: a range that holds no outlier, and the widest that agrees with that σ."""


@dataclass(frozen=True)
class Gaps(Rows):
    """The gaps that are at least a close call. Each has the minority of its column's readings beyond it."""

    row: Array
    middle: Array
    above: Array
    """Whether the minority lies above it."""
    n_beyond: Array
    chance: Array
    """That the tail would leave it."""
    cluster_chance: Array
    """The same, allowing that many readings beyond may be another part of the noise. This decides."""
    far: Array
    splits: Array
    """Whether it parts two populations of like size, of which neither is an error code."""


def find_gaps(levels: Levels, pitch: Array, ratio: Array | float = np.nan) -> Gaps:
    """``pitch`` is 1 where the readings keep to levels and 0 where they are dithered. ``ratio`` is a stated σ/Δ."""
    ordinary, widths, railed = _in_order(levels)
    values, weights, count, size = ordinary.values, ordinary.weights, levels.count, levels.size
    # Readings at a rail or in a wide code are not known to better than a step, however they were dithered.
    unit = np.maximum(np.maximum(_pitch_of(ordinary, widths, pitch), levels.has_rail | levels.is_uneven), 1 / size)
    ratio = np.broadcast_to(ratio, len(levels))
    row, place = _worth_testing(ordinary, widths, unit, ratio)
    through = np.cumsum(weights, axis=1)
    n_beyond = np.minimum(through[row, place], count[row] - through[row, place])
    above = n_beyond < through[row, place]
    outward, edge = np.where(above, 1, -1), place + ~above

    inward = edge[:, None] - outward[:, None] * np.arange(_TAIL[1] + 1)
    at = row[:, None], inward.clip(0, size[row, None] - 1)
    # Equal dithered readings are one held sample, and a pile at a rail hides how far its readings spread.
    tail = np.where(pitch[row, None] > 0, weights[at], np.minimum(weights[at], 1)) * (inward == at[1])
    if railed is not None:
        piled = (tail * railed[at]).sum(axis=1, keepdims=True)
        tail = np.where(railed[at], tail * np.minimum(_TAIL[0] / (piled + 1e-300), 1), tail)
    wanted = np.clip(0.5 * (count[row] - n_beyond), *_TAIL)
    tail *= np.cumsum(tail, axis=1) - tail <= wanted[:, None]
    depth = np.abs(values[at] - values[row, edge, None]) * (tail > 0)
    n_tail = np.maximum(tail.sum(axis=1) - 1, 1e-9)
    scale = np.einsum("ij,ij->i", tail, depth.max(axis=1, keepdims=True) - depth) / n_tail

    # Rounding alone spreads the readings over a step. Only the rest of their range, and of the gap, is noise.
    unit, ratio, width = unit[row], ratio[row], widths[row, place]
    extent = np.abs(values[row, edge] - values[row, np.where(above, 0, size[row] - 1)])
    scale = np.minimum(scale, 0.5 * np.maximum(extent - 1, 0) + unit)
    excess = width - np.maximum(unit, 1 - extent)
    fits_sigma = extent <= 1 + _WITHIN_NOISE[1] * ratio

    def chance_of(excess: Array) -> Array:
        excess, total = np.maximum(excess, 0), 1 + n_tail * scale / unit
        geometric = np.exp(betaln(total + excess / unit, n_tail) - betaln(total, n_tail))
        gaussian = np.exp(-0.5 * np.minimum(excess / (ratio + 1e-3), 40) ** 2)
        return np.where(fits_sigma, np.minimum(geometric, gaussian), geometric)

    first, n_cluster, n_alike = values[row, edge + outward], 0 * scale, 0 * scale
    if (wide := chance_of(excess) < DOUBT).any():
        reaches = (first + outward * reach for reach in (np.maximum(width, 1), 0.999))
        below = [_count_below(ordinary, through, row[wide], reach[wide]) for reach in reaches]
        n_cluster[wide], n_alike[wide] = np.abs(below - through[row, place][wide])
    # A missing code may lie before a cluster. And the more readings lie beyond, the further out they must be.
    excess, far_gap = excess - (n_cluster > _FEW) * np.maximum(unit, 1), FAR * (scale + np.maximum(unit, 1))
    chance, share = chance_of(excess), np.maximum(n_beyond - _FEW, 0) / count[row]
    is_code = (width > far_gap) & (n_alike > 0.9 * n_cluster) & (n_beyond < 0.5 * count[row])
    splits = (n_cluster > np.maximum(LIKE_SIZE * count[row], _FEW)) & ~is_code
    middle = first - 0.5 * outward * np.abs(first - values[row, edge])
    gaps = Gaps(row, middle, above, n_beyond, chance, chance_of(excess - share * far_gap), width > far_gap, splits)
    return gaps.select(chance < DOUBT)


def _in_order(levels: Levels) -> tuple[Levels, Array, Array | None]:
    """Ordinary levels, the gap after each, and which are at a rail. Beside a wide code a gap starts at its end."""
    if levels.bounds is None:
        return levels, np.diff(levels.values, axis=1), None
    present = levels.weights > 0
    order = np.arange(len(levels))[:, None], np.argsort(np.where(present, levels.stand_ins, np.inf), axis=1)
    lower, upper = (np.where(present, end, np.inf)[order] for end in levels.ends)
    start, stop = np.maximum.accumulate(upper, axis=1)[:, :-1], np.minimum.accumulate(lower[:, ::-1], axis=1)[:, -2::-1]
    inner = present[order][:, 1:]
    return levels.as_ordinary(), np.subtract(stop + 1, start, where=inner, out=0.0 * inner), levels.railed[order]


def _pitch_of(levels: Levels, widths: Array, pitch: Array) -> Array:
    """Well-filled levels that are evenly spaced show their own step, which may be coarser than the one stated."""
    if not pitch.any():
        return 1.0 * pitch
    filled = np.where(np.minimum(levels.weights[:, 1:], levels.weights[:, :-1]) > _FEW, widths, np.inf)
    least = filled.min(axis=1, initial=np.inf)
    even = (filled < 1.2 * least[:, None]).sum(axis=1) > 1
    return np.where(even & (pitch > 0), np.maximum(least, pitch), pitch)


def _worth_testing(levels: Levels, widths: Array, unit: Array, ratio: Array) -> tuple[Array, Array]:
    """The row and place of each gap that a quick look does not clear."""
    extent, reach = levels.greatest - levels.least, np.ceil(0.1 * levels.count)[:, None]
    middle = levels.ranked(np.floor(0.5 * levels.count)[:, None] + reach * [-1, 0, 1])
    least = np.maximum(_LEAST_GAP * (np.diff(middle, axis=1) / reach).min(axis=1), 1.5 * unit)
    cleared = (extent < 1 + np.fmax(0.5 * unit, _WITHIN_NOISE[0] * ratio)) | (levels.count < 3)
    return np.nonzero(widths > np.where(cleared, np.inf, least)[:, None])  # type: ignore[return-value]


def _count_below(levels: Levels, through: Array, row: Array, position: Array) -> Array:
    """How many of a row's readings lie below a position. Complex numbers sort by row first, so one search serves."""
    rows, which = np.unique(row, return_inverse=True)
    keys = np.arange(len(rows))[:, None] + 0j * through[0]
    keys.imag = np.where(levels.weights[rows] > 0, levels.values[rows], np.inf)
    place = np.searchsorted(keys.ravel(), which + 1j * position) - which * keys.shape[1]
    return through[row, place - 1] * (place > 0)
