"""Notes for tables whose columns may not be quantities at all."""

import warnings

import numpy as np
import pandas as pd

from skdither._cli.files.sheet import Sheet
from skdither._cli.names import words
from skdither._cli.times.time_parts import may_be_cut_off

_MOST_LOOKED_AT = 1000
_FEWEST_COLUMNS = 3
_CLEARLY = 3
"""One spread is clearly the greater if it is this many times the other."""
_ANY_NUMBER = r"(?<![\w.])-?\d[-+\w.]*"


def doubt_the_fractions(sheet: Sheet, fractions: list[int], chosen: list[int]) -> list[str]:
    """The digits after 09:14:00 and a comma may be its milliseconds or a reading, whichever they were taken for."""
    notes = []
    for column in fractions:
        taken_for = f"Column {sheet.names[column]!r} was taken for the fractions of the seconds before it"
        notes.append(f"{taken_for}. If it holds readings, give --column {column + 1}.")
    for column in chosen:
        if may_be_cut_off(sheet, column) and sheet.numeric.sum() > 1:
            doubt = f"Column {sheet.names[column]!r} may be the fractions of the seconds before it"
            notes.append(f"{doubt}. If so, name the readings with --column.")
    return notes


def doubt_the_layout(sheet: Sheet, readings: pd.DataFrame, has_times: bool) -> list[str]:
    """Each row may be a quantity, or the columns may be one sequence that is wrapped over the lines."""
    values = readings.iloc[:_MOST_LOOKED_AT, :_MOST_LOOKED_AT].to_numpy(float, na_value=np.nan)
    n_rows, n_columns = values.shape
    if has_times or n_columns < _FEWEST_COLUMNS or n_rows < 2:
        return []
    # NumPy warns of a row or column with no reading, which the medians then pass over.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        down = np.nanmedian(np.nanstd(values, axis=0, ddof=1))
        along = np.nanmedian(np.nanstd(values, axis=1, ddof=1))
    if along > _CLEARLY * down:
        return []
    notes = []
    rows_differ = down > _CLEARLY * along
    if rows_differ or n_columns > n_rows or _names_each_row(sheet):
        notes.append("Each column was read as a quantity. If a row holds the readings of one, give --across-rows.")
    is_bare = sheet.writing is not None and n_columns == len(sheet.names) and not any(map(words, sheet.names[1:]))
    if is_bare and not rows_differ:
        notes.append(
            f"The columns are much alike. To read every number as one sequence, give --pattern '{_ANY_NUMBER}'"
        )
    return notes


def _names_each_row(sheet: Sheet) -> bool:
    labels = sheet.top(0)
    return not sheet.numeric[0] and len(set(labels)) == len(labels)
