"""Tell the user which lines of the file were taken for outliers."""

import numpy as np

from skdither._cli.selection import Selection
from skdither._posterior.checks.flags import good_range
from skdither._readings.edges import check_edges
from skdither._types import Array
from skdither._workflows.result import Estimate

_MOST_QUANTITIES = 5
_MOST_NAMED = 3


def as_inputs(codes: Array, edges: Array | None, near: Array) -> Array:
    """With edges, each code as the middle of the step within it that is nearest to ``near``."""
    if edges is None:
        return codes
    index, half = np.nan_to_num(np.round(codes)).astype(np.intp), check_edges(edges)[1] / 2
    lower, upper = edges[index], edges[index + 1]
    margin = np.minimum(half, (upper - lower) / 2)
    return np.clip(near, lower + margin, upper - margin) + 0 * codes


def name_outliers(selection: Selection, result: Estimate, edges: Array | None, notes: list[str]) -> None:
    if not np.any(result.n_outliers):
        return
    labels, counts, flags = result.to_frame().index, np.ravel(result.n_outliers), np.ravel(result.flags)
    for position in np.flatnonzero(counts)[:_MOST_QUANTITIES].tolist():
        low, high = good_range(flags[position])
        values, dither, lines = selection.record(position)
        inputs = as_inputs(values, edges, np.ravel(result.location)[position] + dither) - dither
        rows = np.flatnonzero((inputs < low) | (inputs > high))
        named = [
            f"{values[row]:.12g} " + (f"(reading {row + 1})" if lines is None else f"on line {lines[row]}")
            for row in rows[:_MOST_NAMED]
        ]
        more = f" and {len(rows) - len(named):,} more" * (len(rows) > len(named))
        if named:
            notes.append(f"Outliers in {labels.tolist()[position]!r}: {', '.join(named)}{more}.")
