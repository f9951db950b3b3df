"""Run a kernel over all columns, in cache-sized blocks and on threads."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from joblib import effective_n_jobs

from skdither._readings.blocks.loading import Layout, load
from skdither._readings.core.block import Block, Origin
from skdither._readings.core.readings import Instrument, Readings
from skdither._types import Fields

T = TypeVar("T")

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

# Once it has freed so large an array, glibc's allocator keeps one block's memory for the next. Otherwise a fifth of the
# time goes on asking the system for it again. The array is never touched, so it costs nothing.
np.empty(33_000_000, np.uint8)


def over_blocks(
    task: Callable[[slice], T], readings: Readings, n_jobs: int | None, block_size: int = BLOCK_SIZE
) -> Iterator[tuple[slice, T]]:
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
        running: deque[tuple[slice, Future[T]]] = deque()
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


def store(results: Fields, fields: Fields, where: slice | np.ndarray, n_columns: int) -> None:
    """Write ``fields`` into ``results`` at ``where``, making room for any that are new."""
    for name, field in fields.items():
        if name not in results:
            blank = np.nan if field.dtype.kind == "f" else 0
            results[name] = np.full(n_columns, blank, dtype=field.dtype)
        results[name][where] = field
