"""Decide which columns of a file are readings, which label them, and which are neither."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import columns, labels
from skdither._cli.across_rows import doubt_the_layout, label_column, not_readings_of_a_row
from skdither._cli.errors import UnknownFormError
from skdither._cli.files.cells import why_not_numbers
from skdither._cli.files.sheet import Sheet
from skdither._cli.files.units import in_one_unit, split_prefix
from skdither._cli.histograms import counts_column
from skdither._cli.times.clock import doubt_the_fractions, fraction_columns, spread_time, time_column
from skdither._cli.wording import listed
from skdither._readings.core.readings import Readings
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
    by = [labels.group_keys(sheet, key, notes) for key in keys]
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
    if is_left_to_us and not by and dither is None and counts is None:
        notes += doubt_the_layout(sheet, readings, has_times=clock is not None and not sheet.numeric[clock])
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
    labelled = [column for column in among if labels.has_labels(sheet, column)]
    for column in labelled[:_MOST_HINTS]:
        notes.append(f"Column {sheet.names[column]!r} has repeating labels; --by {column + 1} takes each apart.")
    return labelled


def _across_rows(sheet: Sheet, options: Namespace, notes: list[str]) -> Selection:
    label = label_column(sheet)
    chosen = columns.find_each(sheet, options.column, "--column")
    if not chosen:
        free = [column for column in range(len(sheet.names)) if column != label]
        odd = not_readings_of_a_row(sheet, _numeric(sheet, free))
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
