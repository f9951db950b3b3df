"""Tell the user which lines of the file were taken for strays."""

import numpy as np

from skdither._cli.selection import Selection
from skdither._posterior.flags import good_range
from skdither._workflows.result import Estimate

_MOST_QUANTITIES = 5
_MOST_NAMED = 3


def name_strays(selection: Selection, result: Estimate, notes: list[str]) -> None:
    labels, counts, flags = result.to_frame().index, np.ravel(result.n_outliers), np.ravel(result.flags)
    for position in np.flatnonzero(counts)[:_MOST_QUANTITIES].tolist():
        low, high = good_range(flags[position])
        values, dither, lines = selection.record(position)
        rows = np.flatnonzero((values - dither < low) | (values - dither > high))
        named = [
            f"{values[row]:.12g} " + (f"(reading {row + 1})" if lines is None else f"on line {lines[row]}")
            for row in rows[:_MOST_NAMED]
        ]
        more = f" and {len(rows) - len(named):,} more" * (len(rows) > len(named))
        if named:
            notes.append(f"Strays in {labels.tolist()[position]!r}: {', '.join(named)}{more}.")
