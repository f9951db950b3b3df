"""Two columns that may be a histogram: each value once, and how often it was read."""

from itertools import pairwise

import numpy as np
import pandas as pd

from skdither._cli.columns import names_a_time, names_an_index, numbers_the_rows, words
from skdither._cli.files.sheet import Sheet
from skdither._types import Array

_COUNTS = {*words("count counts n freq frequency occurrences hits tally anzahl")}
_LOW_END = 0.6
"""Of the peak. Readings after their rows' numbers look much like counts, so there both ends must fall below this."""
_FEWEST_FOR_ENDS = 4
_ONE_PEAK = 2.6
"""Times the peak: the most that one peak's counts rise and fall in all. A smooth one has twice its height."""


def counts_column(sheet: Sheet, columns: list[int], group: Array | None, notes: list[str]) -> int | None:
    """If two columns are a histogram, the one with the counts. Without a name that says so, it is only suspected."""
    if len(columns) == 3 and numbers_the_rows(sheet, columns[0]):
        columns = columns[1:]
    if len(columns) != 2:
        _refuse_counts_among_others(sheet, columns, group)
        return None
    for column, other in (columns, columns[::-1]):
        histogram = _as_histogram(sheet, column, other, group)
        if histogram is None:
            continue
        counts, order = histogram
        name = sheet.names[column]
        other_numbers_rows = _names_row_numbers(sheet.names[other].lower())
        is_a_counter = (np.diff(counts) == 1).all()
        if _COUNTS & {*words(name)} and not other_numbers_rows and not is_a_counter:
            return column
        if not _has_a_peak(counts[order], comes_first=column < other):
            continue
        if _has_only_one_peak(counts[order]) and not words(name) and not other_numbers_rows:
            raise ValueError(_doubt(column, other))
        notes.append(_doubt(column, other))
    return None


def _refuse_counts_among_others(sheet: Sheet, columns: list[int], group: Array | None) -> None:
    """A histogram may also have its bins' edges, or shares. Then nothing says which column has the values."""
    for other, column in pairwise(columns):
        histogram = _as_histogram(sheet, column, other, group) if _COUNTS & {*words(sheet.names[column])} else None
        if histogram and _has_a_peak(histogram[0], comes_first=False) and _has_only_one_peak(histogram[0]):
            raise ValueError(_doubt(column, other))


def _doubt(column: int, other: int) -> str:
    doubt = f"Column {column + 1} may count how often each value in column {other + 1} was read."
    return f"{doubt} Give --counts {column + 1} if so, or else name the readings with --column."


def _as_histogram(sheet: Sheet, column: int, other: int, group: Array | None) -> tuple[Array, Array] | None:
    """If ``column`` could count the values in ``other``: the counts, and the order that sorts the values."""
    counts = sheet.rough_numbers(column)
    values = sheet.rough_numbers(other)
    present = ~np.isnan(counts + values)
    counts, values = counts[present], values[present]
    are_counts = present.any() and (counts >= 0).all() and not (counts % 1).any()
    if not are_counts or names_a_time(sheet.names[other]):
        return None
    if pd.DataFrame({"value": values, "group": None if group is None else group[present]}).duplicated().any():
        return None

    # A histogram is sorted by its values. Or it is sorted by its counts, and then has most values in its range.
    order = np.argsort(values)
    by_value = group is not None or (np.diff(order) == 1).all() or (np.diff(order) == -1).all()
    is_dense = np.ptp(values) < 2 * len(values) * np.diff(values[order]).min(initial=np.inf)
    by_count = is_dense and (np.diff(counts) <= 0).all()
    return (counts, order) if by_value or by_count else None


def _names_row_numbers(name: str) -> bool:
    """An "index" may also be a histogram's bin."""
    return name == "t" or (names_an_index(name) and not name.endswith("index"))


def _has_a_peak(counts: Array, comes_first: bool) -> bool:
    # Readings vary less than this beside their size, unless they are all small.
    varies_widely = counts.max() > 2 * counts.min() + 3
    has_low_ends = max(counts[0], counts[-1]) < _LOW_END * counts.max()
    return bool(varies_widely and (comes_first or len(counts) < _FEWEST_FOR_ENDS or has_low_ends))


def _has_only_one_peak(counts: Array) -> bool:
    rise_and_fall = np.abs(np.diff(counts, prepend=0, append=0)).sum()
    # Small counts scatter by their root, which roughens the peak.
    return bool(rise_and_fall < _ONE_PEAK * counts.max() + 2 * np.sqrt(counts.max()))
