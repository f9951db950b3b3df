"""The one way in: check a few columns, and scale them to steps."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from skdither._readings.readings import GRID_SLACK, Block, Instrument, Readings
from skdither._types import Array

_MOST_STEPS = 1e100
_GLANCE = 16
INFINITE = "include an infinity. Remove it, or mark it missing with NaN."


class Layout(Enum):
    """What a kernel needs of its block, cheapest first."""

    GLANCE = auto()
    """Only the first few readings, though all are checked and counted."""
    AS_GIVEN = auto()
    SORTED = auto()
    SORTED_AND_SERIES = auto()


@dataclass(frozen=True)
class Origin:
    """The one way out: where the columns of a block lie in the readings' unit."""

    offset: Array
    centre: Array
    delta: Array

    def position(self, steps: Array) -> Array:
        return self.offset + (self.centre + self.delta * steps)


def load(readings: Readings, instrument: Instrument, columns: slice, layout: Layout) -> tuple[Block, Origin, Array]:
    """Scale ``columns`` to a block. Also returns which of them have any reading, and so are in it."""
    values, offset = readings.floats(columns)
    instrument = instrument.select(columns)
    delta = np.broadcast_to(instrument.delta, len(values))

    def refuse(bad: Array, reason: str) -> None:
        if bad.any():
            column = columns.start + np.nonzero(bad)[0][0]
            raise ValueError(f"The readings in {readings.name(column)} {reason}")

    weights = dither = series_weights = total = None
    if readings.weights is not None:
        weights = np.ma.filled(readings.gather(readings.weights, columns).astype(float), np.nan)
        refuse(~(np.isfinite(weights) & (weights >= 0)), "have a count that is negative, infinite or missing.")
        weights = np.where(np.isnan(values), 0.0, weights)
        values = np.where(weights > 0, values, np.nan)
    sides = None
    if np.isfinite(instrument.low).any() or np.isfinite(instrument.high).any():
        # Subtracted dither moves a reading by at most half a step, so its code is still known.
        above = (values - (instrument.high - offset)[:, None]) / delta[:, None]
        below = ((instrument.low - offset)[:, None] - values) / delta[:, None]
        refuse(
            np.isfinite(values) & (np.maximum(above, below) > 0.5 + 1e-6),
            "lie outside limits. Give the converter's lowest and highest output, in the readings' unit.",
        )
        sides = (above > -0.5).astype(np.int8) - (below > -0.5)
    if readings.dither is not None:
        dither = np.ma.filled(readings.gather(readings.dither, columns).astype(float), np.nan)
        refuse(
            ~np.isfinite(dither) & ~np.isnan(values),
            "have a dither that is infinite or missing. Give it, or set those readings to NaN.",
        )
        refuse(np.isinf(values), INFINITE)
        series_weights = 1.0 * ~np.isnan(values) if weights is None else weights
        # The dither has digits that a large code would round away.
        base, values = _on_grid(values, delta[:, None])
        values -= dither
        dither = dither / delta[:, None]

    series = values if layout is Layout.SORTED_AND_SERIES else None
    with np.errstate(invalid="ignore", over="ignore"):
        if layout in (Layout.GLANCE, Layout.AS_GIVEN):
            steps, size, centre, finite, total = _centre_as_given(values, _GLANCE if layout is Layout.GLANCE else None)
        else:
            steps, weights, sides = _sort(values, weights, sides)
            size, centre, reach = _centre_sorted(steps)
            finite = reach < _MOST_STEPS * delta
        if not finite.all():
            refuse(np.isinf(values), INFINITE)
            refuse(~finite, "are too many steps apart to compute with. Check delta, or mark the stray as NaN.")
    if (delta != 1).any():
        steps /= delta[:, None] if instrument.delta.ndim else instrument.delta
    if total is not None:
        total /= delta
    if series is not None:
        series = (series - centre[:, None]) / delta[:, None]

    if dither is not None:
        centre = centre + base

    count = size.astype(float) if weights is None else weights.sum(axis=1)
    ratio, grain = instrument.sigma / delta, np.spacing(np.abs(offset + centre)) / delta
    numbers = np.arange(columns.start, columns.stop)
    block = Block(
        numbers, steps, size, count, delta, ratio, grain, weights, sides, series, dither, series_weights, total
    )
    present = size > 0
    if not present.all():
        block, offset, centre = block.select(present), offset[present], centre[present]
    return block, Origin(offset, centre, block.delta), present


def _on_grid(codes: Array, delta: Array) -> tuple[Array, Array]:
    """A middle code of each column, and the codes from there, put exactly on the grid if nine in ten are near it."""
    ordered = np.sort(codes, axis=1)
    size = (~np.isnan(codes)).sum(axis=1)
    base = ordered[np.arange(len(codes)), size // 2]
    steps = (codes - base[:, None]) / delta
    whole = np.round(steps)
    far = 10 * (np.abs(steps - whole) >= GRID_SLACK).sum(axis=1, keepdims=True) > size[:, None]
    return base, np.where(far, steps, whole) * delta


def _centre_as_given(values: Array, n_kept: int | None) -> tuple[Array, Array, Array, Array, Array | None]:
    """Subtract a reading from each column, keeping the memory order: a transpose would cost more than a mean."""
    centre = values[:, 0].copy()
    absent = np.isnan(centre)
    if absent.any():
        centre[absent] = np.fmin.reduce(values[absent], axis=1)
    steps = values[:, :n_kept] - centre[:, None]
    # One sum shows whether there is anything missing or infinite to look for.
    total = (steps if n_kept is None else values).sum(axis=1)
    finite = np.isfinite(total)
    if finite.all():
        return steps, np.full(len(values), values.shape[1]), centre, finite, total if n_kept is None else None
    finite = ~(np.isinf(total) | np.isinf(values).any(axis=1))
    return steps, values.shape[1] - np.isnan(values).sum(axis=1), centre, finite, None


def _sort(values: Array, *companions: Array | None) -> tuple[Array, Array | None, Array | None]:
    """A sorted, contiguous copy of ``values``, and weights and sides in its order."""
    if all(companion is None for companion in companions):
        ordered = np.array(values, order="C")
        ordered.sort(axis=1)
        return ordered, None, None
    order = np.argsort(values, axis=1)
    weights, sides = (None if each is None else np.take_along_axis(each, order, 1) for each in companions)
    return np.take_along_axis(values, order, 1), weights, sides


def _centre_sorted(ordered: Array) -> tuple[Array, Array, Array]:
    """Subtract each column's middle reading in place; a wild one would round the others away."""
    rows = np.arange(len(ordered))
    size = np.full(len(ordered), ordered.shape[1])
    if np.isnan(ordered[:, -1]).any():
        size = size - np.isnan(ordered).sum(axis=1)
    centre = ordered[rows, size // 2]
    reach = np.where(size > 0, ordered[rows, size - 1] - ordered[:, 0], 0.0)
    ordered -= centre[:, None]
    return size, centre, reach
