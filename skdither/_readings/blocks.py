"""Turn readings into blocks of intervals in steps, and run a kernel over them, on threads.

The caller's array is copied only a block at a time. Dither, its gain, floor rounding, rails, uneven codes, significant
figures and wrapping all end here, so a kernel sees no unit, label or empty column. Its results go back the same way.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TypeVar

import numpy as np
from joblib import effective_n_jobs

from skdither._readings.intervals import INFINITE, Refuse, at_rails, decode, to_figures
from skdither._readings.levels import count_present, sort_readings
from skdither._readings.records import GRID_SLACK, Block, Instrument, Origin, Readings, Series, Summary
from skdither._readings.rows import store
from skdither._readings.wrapping import about_peak, along_path
from skdither._types import Array, Fields

# One block.

_N_FIRST = 16
"""Readings kept of an unsorted column: enough to tell an ordinary one from one that needs a closer look."""
_MOST_STEPS = 1e100
"""Between a column's extremes. The squares of much greater distances would overflow."""
_TOO_FAR_APART = "are too many steps apart to compute with. Check delta, or mark the outlier as NaN."
_FINEST_FIGURE = 1e-3
"""In steps. Under significant figures, only a reading so near to a limit is at it."""
_SAFE_SUM = 1e6
"""A plain sum may be this many times the readings' spread, and the mean still keeps ten digits of that spread."""


class Layout(Enum):
    """What a kernel needs of its block, cheapest first."""

    FIRST_FEW = auto()
    """Only the first few readings, though all are checked and counted."""
    MOMENTS = auto()
    """Those, and a summary of all by their mean and variance."""
    EXTREMES = auto()
    """Those, and a summary of all by their least and greatest."""
    SORTED = auto()
    SORTED_AND_SERIES = auto()


def load(
    readings: Readings, instrument: Instrument, columns: slice, layout: Layout, clock: Array | None = None
) -> tuple[Block, Array]:
    """Scale ``columns`` to a block. Also returns which of them have any reading, and so are in it.

    ``clock`` has the times of one column whose value moves, by which readings that wrap are followed.
    """

    def refuse(bad: Array, reason: str) -> None:
        if bad.any():
            first = columns.start + np.nonzero(bad)[0][0]
            raise ValueError(f"The readings in {readings.name(first)} {reason}")

    instrument = instrument.select(columns)
    delta = np.full(columns.stop - columns.start, instrument.delta)
    keeps_series = layout is Layout.SORTED_AND_SERIES
    taken, origin = _intervals(readings, instrument, columns, delta, clock, refuse, in_rows=keeps_series)
    is_sorted = keeps_series or layout is Layout.SORTED
    with np.errstate(invalid="ignore", over="ignore"):
        centred = _sorted(taken, delta) if is_sorted else _summarised(taken, delta, layout)
    if not centred.is_finite.all():
        refuse(np.isinf(taken.steps), INFINITE)
        refuse(~centred.is_finite, _TOO_FAR_APART)

    steps = centred.values
    series = None
    if keeps_series:
        series = replace(taken, steps=taken.steps - centred.centre[:, None])
    if (delta != 1).any():
        for each in [steps] if series is None else [steps, series.steps]:
            each /= delta[:, None] if instrument.delta.ndim else instrument.delta

    block = Block(
        columns=np.arange(columns.start, columns.stop),
        steps=steps,
        size=centred.size,
        count=centred.size.astype(float) if centred.weights is None else centred.weights.sum(axis=1),
        ratio=instrument.sigma / delta,
        origin=replace(origin, centre=origin.centre + centred.centre),
        instrument=instrument,
        weights=centred.weights,
        bounds=centred.bounds,
        series=series,
        summary=centred.summary,
    )
    present = centred.size > 0
    return block if present.all() else block.select(present), present


def _intervals(
    readings: Readings,
    instrument: Instrument,
    columns: slice,
    delta: Array,
    clock: Array | None,
    refuse: Refuse,
    in_rows: bool,
) -> tuple[Series, Origin]:
    """Each reading's interval, with its middle still in the readings' unit.

    Putting each column's readings side by side in memory, ``in_rows``, pays where they are gone through often.
    """
    values, offset = readings.floats(columns)
    if in_rows:
        values = np.ascontiguousarray(values)
    weights = None
    if readings.weights is not None:
        weights = np.ma.filled(readings.gather(readings.weights, columns).astype(float), np.nan)
        refuse(~(np.isfinite(weights) & (weights >= 0)), "have a count that is negative, infinite or missing.")
        weights = np.where(np.isnan(values), 0.0, weights)
        values = np.where(weights > 0, values, np.nan)

    bounds = None
    are_codes = readings.dither is not None
    if instrument.has_rails:
        low = (instrument.low - offset)[:, None]
        high = (instrument.high - offset)[:, None]
        if instrument.edges is None:
            # The last figure of a reading beside a rail may be far finer than the usual one.
            reach = np.where(np.isnan(instrument.figures), delta, _FINEST_FIGURE * delta)
            values, bounds = at_rails(values, reach[:, None], low, high, are_codes, refuse)
        else:
            refuse(np.isinf(values), INFINITE)
            codes = values + offset[:, None]
            values, bounds = decode(codes, instrument.edges, delta[0], (low, high), are_codes, refuse)

    if instrument.has_figures and not are_codes:
        refuse(np.isinf(values), INFINITE)
        values, widths = to_figures(values, instrument.figures[..., None], delta[:, None], instrument.truncation)
        bounds = widths if bounds is None else np.where(np.isinf(bounds), bounds, widths)

    dither = None
    if are_codes:
        dither = readings.dither_floats(columns, values)
        if (instrument.dither_gain != 1).any():
            dither *= instrument.dither_gain[..., None]
    if instrument.wraps or are_codes:
        refuse(np.isinf(values), INFINITE)

    period = start = None
    if instrument.wraps:
        period = np.broadcast_to(instrument.period, len(values))
        has_negative = np.fmin.reduce(values, axis=1) + offset < 0
        start = np.where(has_negative, -0.5 * period, 0.0)
        phases = (values if dither is None else values - dither) / period[:, None]
        turns = about_peak(phases, weights) if clock is None else along_path(phases, clock)
        values = values - period[:, None] * turns

    base = delta * instrument.truncation
    if dither is not None:
        if instrument.edges is None:
            # The dither has digits that a large code would round away.
            middle, values = _on_grid(values, delta[:, None])
            base = base + middle
        values = values - dither
        dither /= delta[:, None]
    series = Series(steps=values, weights=weights, bounds=bounds, dither=dither)
    return series, Origin(offset, base, delta, period, start)


def _on_grid(codes: Array, delta: Array) -> tuple[Array, Array]:
    """A middle code of each column, and the codes from there, put exactly on the grid if nine in ten are near it."""
    ordered = np.sort(codes, axis=1)
    size = count_present(ordered)
    base = ordered[np.arange(len(codes)), size // 2]
    steps = np.subtract(codes, base[:, None], out=ordered)
    steps /= delta
    whole = np.rint(steps)
    if not (steps == whole).all():
        has_other_grid = 10 * (np.abs(steps - whole) >= GRID_SLACK).sum(axis=1) > size
        whole[has_other_grid] = steps[has_other_grid]
    whole *= delta
    return base, whole


@dataclass(frozen=True)
class _Centred:
    """The fields of a block, about one of each column's readings, but not yet scaled to steps."""

    values: Array
    centre: Array
    size: Array
    is_finite: Array
    weights: Array | None
    bounds: Array | None
    summary: Summary | None = None


def _sorted(taken: Series, delta: Array) -> _Centred:
    """About the middle reading, since a wild one would round the others away."""
    ordered, weights, bounds = sort_readings(taken.steps, taken.weights, taken.bounds)
    rows = np.arange(len(ordered))
    size = count_present(ordered)
    centre = ordered[rows, size // 2]
    extent = np.where(size > 0, ordered[rows, size - 1] - ordered[:, 0], 0.0)
    ordered -= centre[:, None]
    return _Centred(ordered, centre, size, extent < _MOST_STEPS * delta, weights, bounds)


def _summarised(taken: Series, delta: Array, layout: Layout) -> _Centred:
    """The first few readings, about the first of them."""
    values = taken.steps
    # One pass, which the summary needs anyway, shows whether there is anything missing or infinite.
    ends = (values.min(axis=1), values.max(axis=1)) if layout is Layout.EXTREMES else None
    total = values.sum(axis=1) if ends is None else ends[0] + ends[1]
    is_finite = np.isfinite(total)
    size = np.full(len(values), values.shape[1])
    centre = values[:, 0].copy()
    if not is_finite.all():
        is_finite = ~(np.isinf(total) | np.isinf(values).any(axis=1))
        size -= np.isnan(values).sum(axis=1)
        centre[np.isnan(centre)] = np.fmin.reduce(values[np.isnan(centre)], axis=1)

    summary = None
    if ends is not None:
        summary = _extremes(values, ends, centre, delta)
    elif layout is Layout.MOMENTS and is_finite.all():
        summary = _moments(values, taken.weights, total, size, centre, delta)
    first_few = values[:, :_N_FIRST] - centre[:, None]
    return _Centred(first_few, centre, size, is_finite, taken.weights, taken.bounds, summary)


def _moments(values: Array, weights: Array | None, total: Array, size: Array, centre: Array, delta: Array) -> Summary:
    """Keeps the caller's memory order, since a transpose would cost more than the mean."""
    if weights is None:
        mean = total / size
        variance = np.einsum("ij,ij->i", values, values) / size - mean**2
        if (total**2 < _SAFE_SUM**2 * variance).all():
            return Summary((mean - centre) / delta, np.sqrt(np.abs(variance)) / delta)
    terms = values - centre[:, None]
    if size.min() < values.shape[1]:
        terms[np.isnan(terms)] = 0
    weighted = terms if weights is None else terms * weights
    count = size if weights is None else weights.sum(axis=1)
    mean = weighted.sum(axis=1) / count
    variance = np.einsum("ij,ij->i", weighted, terms) / count - mean**2
    return Summary(mean / delta, np.sqrt(np.abs(variance)) / delta)


def _extremes(values: Array, ends: tuple[Array, Array], centre: Array, delta: Array) -> Summary:
    least, greatest = ends
    if np.isnan(least).any():
        least = np.fmin.reduce(values, axis=1)
        greatest = np.fmax.reduce(values, axis=1)
    return Summary(((least - centre) + (greatest - centre)) / (2 * delta), (greatest - least) / (4 * delta))


# All the blocks.

_T = TypeVar("_T")

BLOCK_SIZE = 2**17
"""Readings per block: 1 MB, so that a kernel's temporaries stay in cache."""
LARGE_BLOCK_SIZE = 2**19
"""For kernels of a few passes, on which the interpreter's time per block would otherwise show."""
_MOST_COLUMNS = 2**13
"""In a block. With few readings each, a kernel's arrays for each column would otherwise outgrow the cache."""
_QUEUED_PER_THREAD = 4
"""Blocks. Enough to keep every thread busy, and few enough that their results need little memory."""
_POSITIONS = ("location", "low", "high")
_LENGTHS = ("sigma", "sigma_low", "sigma_high", "standard_error")

# Once it has freed so large an array, glibc's allocator keeps one block's memory for the next. Otherwise a fifth to
# two thirds of the time goes on asking the system for it again. The array is never touched, so it costs nothing.
np.empty(33_000_000, np.uint8)


def over_blocks(
    task: Callable[[slice], _T], readings: Readings, n_jobs: int | None, block_size: int = BLOCK_SIZE
) -> Iterator[tuple[slice, _T]]:
    """Yield each block's columns and ``task(columns)``, in order. Blocks do not depend on ``n_jobs``."""
    n_columns = readings.n_columns
    width = min(max(block_size // readings.n_rows, 1), _MOST_COLUMNS)
    blocks = (slice(start, min(start + width, n_columns)) for start in range(0, n_columns, width))
    n_threads = 1 if n_columns <= width else effective_n_jobs(n_jobs)
    if n_threads == 1:
        yield from ((columns, task(columns)) for columns in blocks)
        return
    # joblib polls for results every 10 ms, which is longer than a whole fit of the mean.
    with ThreadPoolExecutor(n_threads) as pool:
        running: deque[tuple[slice, Future[_T]]] = deque()
        for columns in blocks:
            running.append((columns, pool.submit(task, columns)))
            if len(running) > _QUEUED_PER_THREAD * n_threads:
                done, future = running.popleft()
                yield done, future.result()
        yield from ((columns, future.result()) for columns, future in running)


def run_kernel(
    kernel: Callable[[Block], Fields],
    readings: Readings,
    instrument: Instrument,
    *,
    layout: Layout,
    n_jobs: int | None,
    block_size: int = BLOCK_SIZE,
    advance: Callable[[int], object] | None = None,
) -> Fields:
    """Collect the kernel's fields for every column, with positions and lengths back in the readings' unit.

    The field ``count`` is added. A column with no reading gets NaN, or zero in a field that is not a float.
    """

    def task(columns: slice) -> Fields:
        block, present = load(readings, instrument, columns, layout)
        if not len(block):
            return {}
        fields = in_readings_unit(kernel(block), block.origin)
        fields["count"] = block.size if block.weights is None else block.count
        if len(block) == len(present):
            return fields
        padded: Fields = {}
        store(padded, fields, present, len(present))
        return padded | {"count": np.nan_to_num(padded["count"])}

    count_type = np.min_scalar_type(readings.n_rows) if readings.weights is None else np.dtype(float)
    results: Fields = {"count": np.zeros(readings.n_columns, dtype=count_type)}
    for columns, fields in over_blocks(task, readings, n_jobs, block_size):
        store(results, fields, columns, readings.n_columns)
        if advance is not None:
            advance(columns.stop - columns.start)
    if len(results) == 1:
        # No column had a reading. One reading shows which fields the kernel has.
        sample = Readings(np.zeros((1, 1)))
        block, _ = load(sample, Instrument.of(1.0, 1.0), slice(0, 1), layout)
        nothing = {name: field[:0] for name, field in kernel(block).items()}
        store(results, nothing, slice(0), readings.n_columns)
    return results


def in_readings_unit(fields: Fields, origin: Origin) -> Fields:
    turned = origin.turned_to(fields["location"]) if "location" in fields else origin
    positions = {name: turned.position(fields[name]) for name in fields.keys() & _POSITIONS}
    if origin.start is not None and positions:
        # Rounding may have left it a hair below its turn.
        positions["location"] = np.maximum(positions["location"], origin.start)
    lengths = {name: fields[name] * origin.delta for name in fields.keys() & _LENGTHS}
    return fields | positions | lengths


@contextmanager
def progress_bar(show: bool, total: int, unit: str) -> Iterator[Callable[[int], object] | None]:
    """Gives the function that advances the bar, or None if there is to be no bar."""
    if not show:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield bar.update
