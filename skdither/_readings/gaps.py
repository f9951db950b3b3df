"""The one test for outliers: is a gap wider than the tail of the readings inside it would cross?

It assumes only that the noise's tails fall at least exponentially. Beyond any point such a tail is exponential again
(Rényi, 1953), so the outermost readings inside a gap show its scale. On levels the tail is geometric, and with the
ratio integrated out, the chance of the gap is a ratio of beta functions. Lengths are in steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, ndtr

from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array

FALSE_ALARM = 0.005
"""The chance that an exponential tail loses its outermost reading. A Gaussian one does so less often."""
_DOUBT = 0.05
"""A gap that is likelier than this is not even a close call."""
_FAR = 30.0
"""In tail scales plus a step. Past so wide a gap, readings are not taken for another state of the value."""
LIKE_SIZE = 1 / 3
"""The share that the lesser of two populations exceeds."""
_TAIL = 3, 20
"""The fewest and most readings that show a tail. With 20, a gap must be only 15% wider than if its scale were known."""
_FEW = 2
"""More readings than this, and than a third of the root of the count, may be a part of the noise."""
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
    """That the tail would leave it, allowing that many readings beyond may be another part of the noise."""
    far: Array
    """Whether what lies beyond is too far off, or too like an error code, to be a state of the value."""
    splits: Array
    """Whether it parts two populations of like size, of which neither is an error code."""


@dataclass(frozen=True)
class _Candidates(Rows):
    row: Array
    edge: Array
    """The place of the last point inside the gap."""
    n_inside: Array
    """How many points lie further in than that."""
    outward: Array
    width: Array
    excess: Array
    """How much of the width is more than rounding explains."""
    unit: Array
    """The finest length that the readings resolve."""
    most_scale: Array
    """Rounding alone spreads the readings over a step, so the tail's scale is at most half the rest of their range,
    and the two units by which that range may fall short."""
    ratio: Array
    """The stated σ/Δ if the readings inside agree with it, else NaN."""


def find_gaps(levels: Levels, pitch: Array, ratio: Array | float = np.nan) -> Gaps | None:
    """``pitch`` is 1 where the readings keep to levels and 0 where they are dithered. ``ratio`` is a stated σ/Δ."""
    ordinary, widths, railed = _with_widths(levels)
    # Readings at a rail or in a wide code are not known to better than a step, however they were dithered.
    irregular = levels.has_rail | levels.is_uneven
    unit = np.maximum(_pitch_of(ordinary, widths, pitch), np.where(irregular, 1, 1 / levels.size))
    if (gaps := _candidates(ordinary, widths, unit, np.broadcast_to(ratio, len(levels)))) is None:
        return None
    n_tail, scale = _tail(ordinary, railed, pitch > 0, gaps)
    bare = _chance(gaps, gaps.excess, n_tail, scale)
    if not (wide := bare < _DOUBT).any():
        return None
    gaps, n_tail, scale = gaps.select(wide), n_tail[wide], scale[wide]
    inner, outer = (ordinary.values[gaps.row, gaps.edge + each] for each in (0, gaps.outward))
    middle, count = 0.5 * (inner + outer), levels.count[gaps.row]
    # Beside a huge error code a step is lost in rounding.
    one_value = np.maximum(0.999, 2 * np.abs(np.spacing(outer)))
    positions = np.array([middle, outer + gaps.outward * np.maximum(gaps.width, 1), outer + gaps.outward * one_value])
    n_below, *further = _count_below(ordinary, gaps.row, positions)
    n_beyond, (n_cluster, n_alike) = np.where(gaps.outward > 0, count - n_below, n_below), np.abs(further - n_below)

    few, step = np.maximum(_FEW, np.sqrt(count) / 3), np.maximum(gaps.unit, 1)
    far_gap, is_cluster = _FAR * (scale + step), n_cluster > few
    # An error code is one value over and over: far off, or beside readings too noisy to repeat themselves so.
    is_code = is_cluster & (n_alike > 0.9 * n_cluster) & (n_beyond < 0.5 * count)
    is_code &= (gaps.width > far_gap) | (scale > step)
    # A missing code may lie before a cluster. And the more other readings lie beyond, the further out they must be.
    excess, allowance = gaps.excess - is_cluster * step, ~is_code * np.maximum(n_beyond - few, 0) / count * far_gap
    doubt, chance = (_chance(gaps, each, n_tail, scale) for each in (excess, excess - allowance))
    far, splits = (gaps.width > far_gap) | is_code, is_cluster & (n_cluster > LIKE_SIZE * count) & ~is_code
    # Between populations nothing is set aside, and the more readings lie beyond, the less a tail explains the gap.
    chance = np.where(splits, bare[wide] * (_FEW + 1) / np.maximum(n_beyond, _FEW + 1), chance)
    kept = np.where(splits, excess > 0, doubt < _DOUBT)
    found = Gaps(gaps.row, middle, gaps.outward > 0, n_beyond, chance, far, splits)
    return found.select(kept) if kept.any() else None


def _chance(gaps: _Candidates, excess: Array, n_tail: Array, scale: Array) -> Array:
    excess, total = np.maximum(excess, 0), 1 + n_tail * scale / gaps.unit
    geometric = np.exp(betaln(total + excess / gaps.unit, n_tail) - betaln(total, n_tail))
    # A stated σ says that the noise is Gaussian.
    return np.fmin(geometric, 2 * ndtr(-excess / (gaps.ratio + 1e-3)))


def _tail(levels: Levels, railed: Array | None, plain: Array, gaps: _Candidates) -> tuple[Array, Array]:
    """How many readings show the tail inside each gap, and its scale: their mean distance from the innermost."""
    row, edge, n_inside = gaps.row[:, None], gaps.edge[:, None], gaps.n_inside[:, None]
    inward = edge - gaps.outward[:, None] * np.arange(_TAIL[1] + 1)
    place = inward.clip(0, levels.size[row] - 1)
    at = place + row * levels.values.shape[1]
    # Equal dithered readings are one held sample, and a pile at a rail hides how far its readings spread.
    tail = np.minimum(levels.weights.take(at), np.where(plain[row], np.inf, 1)) * (inward == place)
    if railed is not None:
        piled = (tail * railed.take(at)).sum(axis=1, keepdims=True)
        tail = np.where(railed.take(at), tail * _TAIL[0] / np.maximum(piled, _TAIL[0]), tail)
    # The tail is at most the outer half of the readings inside. One heavy level among many cannot stand for it alone.
    wanted = np.clip(0.5 * (tail.sum(axis=1, keepdims=True) + np.maximum(n_inside - _TAIL[1], 0)), *_TAIL)
    if (short := np.flatnonzero(gaps.n_inside < 4 * _TAIL[1])).size:
        part, outer = tail[short], np.arange(_TAIL[1] + 1) <= n_inside[short] // 4
        tail[short] *= (np.cumsum(part, axis=1) - part <= wanted[short]) | outer
    values = levels.values.take(at)
    depth = np.abs(values - values[:, :1]) * (tail > 0)
    n_tail = np.maximum(tail.sum(axis=1) - 1, 1e-9)
    # If the first reading beyond is noise, it too has come all the way through the tail.
    deepest = depth.max(axis=1)
    scale = (np.einsum("ij,ij->i", tail, deepest[:, None] - depth) + deepest) / n_tail
    return n_tail, np.minimum(scale, gaps.most_scale)


def _with_widths(levels: Levels) -> tuple[Levels, Array, Array | None]:
    """Ordinary levels, the gap after each, and which are at a rail. Beside a wide code a gap starts at its end."""
    if levels.bounds is None:
        return levels, np.diff(levels.values, axis=1), None
    present, order = levels.present, levels.order
    lower, upper = (np.where(present, end, np.inf)[order] for end in levels.ends)
    start, stop = np.maximum.accumulate(upper, axis=1)[:, :-1], np.minimum.accumulate(lower[:, ::-1], axis=1)[:, -2::-1]
    inner = present[order][:, 1:]
    return levels.as_ordinary(), np.subtract(stop + 1, start, where=inner, out=0.0 * inner), levels.railed[order]


def _pitch_of(levels: Levels, widths: Array, pitch: Array) -> Array:
    """Well-filled levels show their own spacing, which a wrong step or missing codes make wider than one."""
    if not pitch.any():
        return 1.0 * pitch
    filled = np.where(np.minimum(levels.weights[:, 1:], levels.weights[:, :-1]) > _FEW, widths, np.inf)
    usual = filled < 1.2 * filled.min(axis=1, initial=np.inf, keepdims=True) + 2
    n_usual = usual.sum(axis=1) * (pitch > 0)
    return np.maximum(pitch, widths.sum(axis=1, where=usual) / np.maximum(n_usual, 1) * (n_usual > 1))


def _candidates(levels: Levels, widths: Array, unit: Array, ratio: Array) -> _Candidates | None:
    """The gaps that two quick looks do not clear."""
    extent, reach = levels.greatest - levels.least, np.ceil(0.1 * levels.count)[:, None]
    if (cleared := (extent < 1 + np.fmax(0.5 * unit, _WITHIN_NOISE[0] * ratio)) | (levels.count < 3)).all():
        return None
    middle = levels.ranked(np.floor(0.5 * levels.count)[:, None] + reach * [-1, 0, 1])
    least = np.maximum(_LEAST_GAP * (np.diff(middle, axis=1) / reach).min(axis=1), 1.5 * unit)
    row, place = np.divmod(np.flatnonzero(widths > np.where(cleared, np.inf, least)[:, None]), widths.shape[1])
    values, first = levels.values.ravel(), row * levels.values.shape[1]
    above = values.take(first + place) >= middle[:, 1].take(row)
    edge, outward, unit, ratio = place + ~above, np.where(above, 1, -1), unit[row], ratio[row]
    width, n_inside = widths.take(first - row + place), np.where(above, edge, levels.size[row] - 1 - edge)
    extent = np.abs(values.take(first + edge) - values.take(first + edge - outward * n_inside))
    excess, most_scale = width - np.maximum(unit, 1 - extent), 0.5 * np.maximum(extent - 1, 0) + 2 * unit
    ratio = np.where(extent <= 1 + _WITHIN_NOISE[1] * ratio, ratio, np.nan)
    # The inner half of a tail of single readings bounds its scale from below.
    half = np.minimum(n_inside // 4, _TAIL[1] // 2) * outward * (unit < 1)
    least_scale = 0.5 * np.abs(values.take(first + edge - half) - values.take(first + edge - 2 * half))
    if not (kept := excess > np.fmin(-np.log(_DOUBT) * np.minimum(least_scale, most_scale), 1.9 * ratio)).any():
        return None
    return _Candidates(row, edge, n_inside, outward, width, excess, unit, most_scale, ratio).select(kept)


def _count_below(levels: Levels, row: Array, positions: Array) -> Array:
    """How many of a row's readings lie below each position. Complex numbers sort by row first, so one search serves."""
    rows, which = np.unique(row, return_inverse=True)
    keys, through = np.zeros(levels.values[rows].shape, complex), np.cumsum(levels.weights[rows], axis=1)
    keys.real = np.arange(len(rows))[:, None]
    keys.imag = np.where(levels.weights[rows] > 0, levels.values[rows], np.inf)
    place = np.searchsorted(keys.ravel(), which + 1j * positions) - which * keys.shape[1]
    return np.asarray(through[which, place - 1] * (place > 0))
