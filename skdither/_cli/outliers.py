"""Tell the user which lines of the file were taken for outliers."""

from typing import Any

import numpy as np

from skdither._cli.selection import Selection
from skdither._posterior.checks.flags import good_range
from skdither._readings.arguments import check_instrument
from skdither._readings.labels import Labels
from skdither._readings.levels import merge_equal, stand_ins
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Readings
from skdither._types import Array
from skdither._workflows.result import Estimate

_MOST_QUANTITIES = 5
_MOST_NAMED = 3


def as_inputs(record: Readings, edges: Array | None, limits: Any) -> Array:
    """One quantity's readings as the fit compared them with its good range: less the dither, in the edges' unit."""
    if edges is None:
        return record.values[0] - (0 if record.dither is None else record.dither[0])
    instrument = check_instrument(Labels(()), None, limits=limits, edges=edges)
    block, _ = load(record, instrument, slice(0, 1), Layout.SORTED_AND_SERIES)
    assert block.series is not None
    steps, bounds = block.series.steps, block.series.bounds
    return block.origin.position(steps if bounds is None else stand_ins(steps, bounds, merge_equal(block).pivot))[0]


def name_outliers(selection: Selection, result: Estimate, edges: Array | None, limits: Any, notes: list[str]) -> None:
    if not np.any(result.n_outliers):
        return
    labels, counts, flags = result.to_frame().index, np.ravel(result.n_outliers), np.ravel(result.flags)
    for position in np.flatnonzero(counts)[:_MOST_QUANTITIES].tolist():
        low, high = good_range(flags[position])
        record, lines = selection.record(position)
        values, inputs = record.values[0], as_inputs(record, edges, limits)
        rows = np.flatnonzero((inputs < low) | (inputs > high))
        named = [
            f"{values[row]:.12g} " + (f"(reading {row + 1})" if lines is None else f"on line {lines[row]}")
            for row in rows[:_MOST_NAMED]
        ]
        more = f" and {len(rows) - len(named):,} more" * (len(rows) > len(named))
        if named:
            notes.append(f"Outliers in {labels.tolist()[position]!r}: {', '.join(named)}{more}.")
