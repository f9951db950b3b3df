"""With a quantity to a row: whether a table may be so, which column labels the rows, and which are no readings."""

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from skdither._cli.columns import is_index, names_an_index, words
from skdither._cli.files.sheet import Sheet

_SETTINGS = {*words("run trial set setpoint nominal target reference gain id mean average std")}
_FEWEST_READINGS = 3
"""In a row. Fewer show no range against which another column could be called far."""
_N_COMPARED = 20
_FAR = 3
"""In the widest range of a row's readings."""
_MOST_LOOKED_AT = 1000
_FEWEST_COLUMNS = 3
_CLEARLY = 3
"""One spread is clearly the greater if it is this many times the other."""
_ANY_NUMBER = r"(?<![\w.])-?\d[-+\w.]*"


def label_column(sheet: Sheet) -> int | None:
    """The first column, if it names or numbers the rows. Rows in rising order make every column look like that."""
    if not sheet.numeric[0]:
        return 0
    if len(sheet.names) == 1 or not is_index(sheet, 0):
        return None
    return 0 if names_an_index(sheet.names[0]) or not is_index(sheet, 1) else None


def not_readings_of_a_row(sheet: Sheet, columns: list[int]) -> list[int]:
    """Such as a run number or a set point. None are left out if that would leave no readings."""
    # Names such as r1, r2 and r3 are a family, and then no other column holds readings.
    stems = {column: re.sub(r"[\W\d_]+", "", sheet.names[column]).lower() for column in columns}
    numbered = Counter(stems[column] for column in columns if re.search(r"\d", sheet.names[column]))
    families = {stem for stem, size in numbered.items() if stem and size > 1}
    if families:
        return [column for column in columns if stems[column] not in families]

    odd = [column for column in columns if _SETTINGS & {*words(sheet.names[column])}]
    rest = [column for column in columns if column not in odd]
    while len(rest) > _FEWEST_READINGS and _is_far_from(sheet, rest[0], rest[len(rest) // 2 :][:_N_COMPARED]):
        odd.append(rest.pop(0))
    return odd if rest else []


def _is_far_from(sheet: Sheet, column: int, others: list[int]) -> bool:
    """In most rows."""
    values = sheet.rough_numbers(column)
    readings = [sheet.rough_numbers(other) for other in others]
    low = np.fmin.reduce(readings)
    high = np.fmax.reduce(readings)
    distance = np.maximum(low - values, values - high)
    return bool(np.mean(distance > _FAR * np.nanmax(high - low)) > 0.5)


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
