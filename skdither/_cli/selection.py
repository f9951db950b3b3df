"""Decide which columns of a file are readings, which label them, and which are neither."""

import re
import unicodedata
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.cells import in_one_unit, split_prefix, why_not_numbers
from skdither._cli.clock import doubt_the_fractions, fraction_columns, spread_time, time_column
from skdither._cli.columns import is_index, names_a_time, names_an_index, numbers_the_rows, words
from skdither._cli.forgotten_dither import suspect_dither
from skdither._cli.messages import UnknownFormError, listed
from skdither._cli.sheet import Sheet
from skdither._readings import Readings, looks_like_times
from skdither._types import Array

_MOST_UNLIKE_COLUMNS = 200
"""More columns than this are a sensor array, with one step and at most a few leading labels."""
_N_LEADING = 3
_MOST_HINTS = 3
_MOST_EXPLAINED = 20


@dataclass(frozen=True)
class Selection:
    """The arguments for ``estimate``."""

    readings: Any
    axis: int = 0
    by: list[pd.Series] | None = None
    dither: pd.Series | None = None
    counts: pd.Series | None = None
    lines: Array | None = None
    """The line of the file on which each row stands."""
    group: Any = 0
    """The number of each row's group."""
    labelled: Sequence[int] = ()
    """Columns that could group the rows further."""

    @property
    def has_unlike_columns(self) -> bool:
        return self.readings.ndim == 2 and self.axis == 0 and 1 < self.readings.shape[1] <= _MOST_UNLIKE_COLUMNS

    def labels(self, index: pd.Index) -> pd.DataFrame:
        """The index of the result as named columns."""
        if not isinstance(self.readings, pd.DataFrame):
            first_axis = 1 if self.axis == 0 else 0
            names = [f"axis_{first_axis + level}" for level in range(index.nlevels)]
        elif self.by is None:
            names = ["quantity"]
        else:
            names = [*(key.name for key in self.by), "quantity"][: index.nlevels]
        distinct = [f"{name}_{place}" if name in names[:place] else name for place, name in enumerate(names)]
        table = index.set_names(range(index.nlevels)).to_frame(index=False)
        return table.astype(object).set_axis(distinct, axis=1)

    def record(self, position: int) -> tuple[Readings, Array | None]:
        """For the quantity at a position in the result: its readings as one column, and their lines if it has any."""
        if not isinstance(self.readings, pd.DataFrame):
            stack = np.moveaxis(self.readings, self.axis, -1)
            values = stack[np.unravel_index(position, stack.shape[:-1])]
            return Readings(np.asarray(values, dtype=float)[None]), None
        if self.axis:
            cells = self.readings.iloc[position]
            rows = np.full(len(cells), position)
        else:
            group, column = divmod(position, self.readings.shape[1])
            rows = np.flatnonzero(self.group == group)
            if self.counts is not None:
                rows = rows[self.counts.to_numpy(float)[rows] > 0]
            cells = self.readings.iloc[rows, column]
        counts = None if self.counts is None else self.counts.to_numpy(float)[None, rows]
        dither = None if self.dither is None else self.dither.to_numpy(float)[None, rows]
        readings = Readings(cells.to_numpy(float, na_value=np.nan)[None], counts, dither)
        return readings, None if self.lines is None else self.lines[rows]


def select(source: Sheet | Array, options: Namespace, notes: list[str], taken: Sequence[int] = ()) -> Selection:
    """``taken`` are columns that the command has another use for."""
    if not isinstance(source, Sheet):
        if options.column or options.by or options.dither or options.counts:
            raise ValueError(f"Options that name a column need a table, but this array has shape {source.shape}.")
        return Selection(source, axis=-1 if options.across_rows else 0)
    if options.across_rows:
        return _across_rows(source, options, notes)
    return _down_columns(source, options, notes, taken)


def _down_columns(sheet: Sheet, options: Namespace, notes: list[str], taken: Sequence[int]) -> Selection:
    keys = list(dict.fromkeys(columns.find(sheet, name, "--by") for name in options.by or ()))
    by = [_group_keys(sheet, key, notes) for key in keys]
    group = by[0].groupby(by, observed=True).ngroup().to_numpy() if by else np.zeros(sheet.n_rows, int)
    dither = columns.find(sheet, options.dither, "--dither") if options.dither else None
    counts = columns.find(sheet, options.counts, "--counts") if options.counts else None
    free = [column for column in range(len(sheet.names)) if column not in (*keys, dither, counts, *taken)]
    fractions = [column for column in fraction_columns(sheet) if column in free]
    clock_parts = spread_time(sheet) + fractions

    is_left_to_us = options.command == "estimate" and not options.column
    if is_left_to_us and counts is None:
        counts = counts_column(sheet, _numeric(sheet, free), group if by else None, notes)
        if counts is not None:
            notes.append(f"Read column {sheet.names[counts]!r} as counts. If it holds readings, name it with --column.")
            free.remove(counts)

    clock = None
    if options.column:
        chosen = _asked_for(sheet, options, free)
    elif counts is not None:
        # A histogram's values rise evenly, as a counter does. Only the numbers of its rows are left out.
        numeric = _numeric(sheet, free)
        counters = [each for each in numeric if columns.is_surely_an_index(sheet, each)][: len(numeric) - 1]
        chosen = _without(sheet, free, counters, "a timestamp or counter", notes)
    else:
        clock = None if taken else time_column(sheet, free)
        counters = _counters(sheet, _numeric(sheet, free), [clock, *clock_parts], options)
        chosen = _without(sheet, free, counters, "a timestamp or counter", notes)
        notes += doubt_the_fractions(sheet, fractions, chosen)

    readings = _readings(sheet, chosen, notes)
    if options.command == "estimate" and dither is None and counts is None:
        doubt = suspect_dither(sheet, chosen, _numeric(sheet, free), group)
        if doubt and is_left_to_us:
            raise ValueError(f"{doubt} If not, name the readings with --column.")
        notes += [doubt] if doubt else []
    if is_left_to_us and not by and dither is None and counts is None:
        notes += _doubt_the_layout(sheet, readings, has_times=clock is not None and not sheet.numeric[clock])
    units = _units_of(sheet, chosen, free, group)
    for column, unit in units:
        name = sheet.names[column]
        converted, _ = in_one_unit(readings[name].to_numpy(float), sheet.text(unit), name, notes)
        readings = readings.assign(**{name: converted})

    unit_columns = {unit for _, unit in units}
    unused = [column for column in free if column not in unit_columns][:_MOST_UNLIKE_COLUMNS]
    labelled = _labelled(sheet, [each for each in unused if [each] != chosen and each not in clock_parts], notes)
    return Selection(
        readings,
        by=by or None,
        dither=_numbers(sheet, dither, notes),
        counts=_numbers(sheet, counts, notes),
        lines=sheet.lines,
        group=group,
        labelled=labelled,
    )


def _numeric(sheet: Sheet, among: list[int]) -> list[int]:
    return [column for column in among if sheet.numeric[column]]


def _numbers(sheet: Sheet, column: int | None, notes: list[str]) -> pd.Series | None:
    return None if column is None else sheet.numbers([column], notes).iloc[:, 0]


def _asked_for(sheet: Sheet, options: Namespace, free: list[int]) -> list[int]:
    chosen = columns.find_each(sheet, options.column, "--column")
    if not set(chosen) <= set(free):
        raise ValueError("A column cannot be both readings (--column) and --by, --dither, --counts or the time.")
    return chosen


def _counters(sheet: Sheet, numeric: list[int], of_the_clock: list[int | None], options: Namespace) -> list[int]:
    """The columns of numbers that count or time the rows."""
    suspects = numeric if len(numeric) <= _MOST_UNLIKE_COLUMNS else numeric[:_N_LEADING]
    counters = [column for column in suspects if column in of_the_clock or columns.is_index(sheet, column)]
    if options.command == "smooth" and options.counter:
        counters = [column for column in counters if not columns.is_named_a_count(sheet, column)]
    leaves_no_readings = bool(numeric) and counters == numeric
    if leaves_no_readings and not columns.is_surely_an_index(sheet, counters[-1]):
        counters.pop()
    return counters


def _units_of(sheet: Sheet, chosen: list[int], free: list[int], group: Array) -> list[tuple[int, int]]:
    """Pairs of a column of readings, and a column of changing units that follows it before any other numbers do."""
    units = [column for column in free if _has_ranges(sheet, column, group)]
    pairs = product(chosen, units)
    return [(column, unit) for column, unit in pairs if column < unit and not sheet.numeric[column + 1 : unit].any()]


def _labelled(sheet: Sheet, among: list[int], notes: list[str]) -> list[int]:
    labelled = [column for column in among if has_labels(sheet, column)]
    for column in labelled[:_MOST_HINTS]:
        notes.append(f"Column {sheet.names[column]!r} has repeating labels; --by {column + 1} takes each apart.")
    return labelled


def _across_rows(sheet: Sheet, options: Namespace, notes: list[str]) -> Selection:
    label = _label_column(sheet)
    chosen = columns.find_each(sheet, options.column, "--column")
    if not chosen:
        free = [column for column in range(len(sheet.names)) if column != label]
        odd = _not_readings_of_a_row(sheet, _numeric(sheet, free))
        chosen = _without(sheet, free, odd, "unlike the readings beside them", notes)
    readings = _readings(sheet, chosen, notes)
    if label is None or label in chosen:
        return Selection(readings.set_axis(np.arange(1, len(readings) + 1)), axis=1, lines=sheet.lines)

    notes.append(f"The rows are labelled by column {sheet.names[label]!r}.")
    names = sheet.text(label)
    n_before = pd.Series(0, names).groupby(level=0).cumcount()
    distinct = [f"{name} ({n + 1})" if n else name for name, n in zip(names, n_before, strict=True)]
    return Selection(readings.set_axis(distinct), axis=1, lines=sheet.lines)


def _readings(sheet: Sheet, chosen: list[int], notes: list[str]) -> pd.DataFrame:
    readings = sheet.readings(chosen, notes)
    if not any(column.notna().any() for _, column in readings.items()):
        raise ValueError(f"There is no reading in {listed('column', [repr(name) for name in readings])}.")
    return readings


def _has_ranges(sheet: Sheet, column: int, group: Array) -> bool:
    """Whether it gives the units of the numbers before it, and those change within one quantity as V and mV do."""
    if sheet.numeric[column]:
        return False
    power, _ = split_prefix(sheet.top(column)[0])
    if power is None:
        return False
    units = pd.DataFrame({"group": group, "unit": sheet.text(column)}).drop_duplicates()
    without_prefixes = units.assign(unit=[split_prefix(unit)[1] for unit in units["unit"]])
    return bool(without_prefixes.duplicated().any())


def _without(sheet: Sheet, among: list[int], odd: list[int], why: str, notes: list[str]) -> list[int]:
    """The columns of numbers that are not ``odd``. The notes name all the rest."""
    text = [column for column in among if not sheet.numeric[column]]
    reasons = []
    for left_out, reason in ((text, "not numbers"), (odd, why)):
        if left_out:
            reasons.append(f"{listed('column', [repr(sheet.names[each]) for each in left_out])}: {reason}")
    causes = {sheet.names[column]: why_not_numbers(sheet.top(column)) for column in text[:_MOST_EXPLAINED]}
    cures = [f"Column {name!r} is text.{cause}" for name, cause in causes.items() if cause]

    chosen = [column for column in _numeric(sheet, among) if column not in odd]
    if not chosen:
        if odd and not cures:
            cures = ["If one is, name it with --column."]
        fault = f"No column looks like readings ({'; '.join(reasons) or 'none is left'})."
        kind = UnknownFormError if sheet.writing else ValueError
        raise kind(" ".join([fault, *cures]))
    notes += [f"Left out {reason}." for reason in reasons]
    # Beside readings, text that could be hexadecimal is more likely an address.
    notes += [cure for cure in cures if "0x" not in cure]
    return chosen


# Columns that say which sensor or part a row is from.

_NAMED = re.compile(r"(?i)(^|[\W_])(ch|chan|channel|kanal|sensor|probe|device|node|station|part|id|address|run)\W*$")
_TAKING_TURNS = 0.15
"""The share of rows on which the label changes, if one sensor reports ten times as often as another."""
_SHARING_TIMES = 0.1
"""The share of rows that repeat a time. Fewer may come from a coarse clock."""


def _group_keys(sheet: Sheet, column: int, notes: list[str]) -> pd.Series:
    """The labels, with their groups in order of appearance."""
    labels = sheet.text(column)
    name = sheet.names[column]
    distinct = pd.Series(pd.unique(labels), dtype=object)
    folded = distinct.map(lambda label: unicodedata.normalize("NFKC", label).casefold())
    alike = distinct[folded.duplicated(keep=False)]
    if len(alike):
        twins = listed("label", map(ascii, alike))
        notes.append(f"In column {name!r}, the {twins} differ only in case or Unicode form. They are kept apart.")
    return pd.Series(pd.Categorical(labels, distinct), name=name)


def has_labels(sheet: Sheet, column: int) -> bool:
    """Whether its values repeat as labels do. Numbers must take turns, or have a name such as "channel"."""
    if sheet.numeric[column]:
        values = sheet.rough_numbers(column)
        is_named = _NAMED.search(sheet.names[column])
        if not is_named or (values % 1).any() or len(pd.unique(values)) > columns.MOST_CHANNELS:
            return columns.take_turns(values)
    elif looks_like_times(sheet.top(column)):
        return False
    counts = pd.Series(sheet.text(column)).value_counts().drop("", errors="ignore")
    # There are two rows to a label on average, and at least two labels come back.
    return 1 < len(counts) <= counts.sum() / 2 and counts.iloc[1] > 1


def ask_for_groups(sheet: Sheet, labelled: Sequence[int], readings: pd.DataFrame, times: Any, group: Array) -> None:
    """One curve between several sensors would be wrong, and nothing in it would say so."""
    keys = pd.DataFrame({"group": group, "time": np.arange(len(group)) if times is None else times.rank()}).dropna()
    order = keys.sort_values(["group", "time"], kind="stable").index
    for column in labelled:
        name = sheet.names[column]
        labels = pd.Series(sheet.text(column))[order]
        rows = readings.drop(columns=name, errors="ignore").iloc[order].astype(float)
        if _jump_between(rows, labels):
            sign = "between which the readings jump to and fro"
        elif _share_times(keys, labels):
            sign = "that share their times"
        else:
            continue
        raise ValueError(f"Column {name!r} has labels {sign}. Give --by {column + 1} to smooth each apart.")


def _jump_between(rows: pd.DataFrame, labels: pd.Series) -> bool:
    """A status changes as one value goes on. Sensors take turns, and each goes on from its own last reading."""
    take_turns = (labels != labels.shift()).mean() > _TAKING_TURNS
    from_own_last = rows.groupby(labels.to_numpy()).diff().abs().mean()
    from_row_before = rows.diff().abs().mean()
    return bool(take_turns and (2 * from_own_last < from_row_before).any())


def _share_times(keys: pd.DataFrame, labels: pd.Series) -> bool:
    """Whether many rows repeat a time, and the labels tell most of those apart."""
    n_repeats = keys.duplicated().sum()
    n_within_a_label = keys.assign(label=labels).duplicated().sum()
    return bool(n_repeats > _SHARING_TIMES * len(keys) and n_repeats > 2 * n_within_a_label)


# Two columns that may be a histogram: each value once, and how often it was read.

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


# With a quantity to a row: whether a table may be so, which column labels the rows, and which are no readings.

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


def _label_column(sheet: Sheet) -> int | None:
    """The first column, if it names or numbers the rows. Rows in rising order make every column look like that."""
    if not sheet.numeric[0]:
        return 0
    if len(sheet.names) == 1 or not is_index(sheet, 0):
        return None
    return 0 if names_an_index(sheet.names[0]) or not is_index(sheet, 1) else None


def _not_readings_of_a_row(sheet: Sheet, columns: list[int]) -> list[int]:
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


def _doubt_the_layout(sheet: Sheet, readings: pd.DataFrame, has_times: bool) -> list[str]:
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
