"""Decide which columns of a file are readings, which label them, and which are neither."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.files.sheet import Sheet, listed
from skdither._readings.readings import Readings
from skdither._types import Array

_MOST_UNLIKE_COLUMNS = 200
"""More columns than this are a sensor array, with one step and at most a few leading labels."""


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

    @property
    def n_columns(self) -> int:
        return self.readings.shape[1]

    @property
    def has_unlike_columns(self) -> bool:
        return isinstance(self.readings, pd.DataFrame) and self.axis == 0 and 1 < self.n_columns <= _MOST_UNLIKE_COLUMNS

    def _groups(self) -> Any:
        return self.readings.groupby(self.by, observed=True).ngroup().to_numpy()

    def labels(self, index: pd.Index) -> pd.DataFrame:
        """The index of the result as named columns."""
        if not isinstance(self.readings, pd.DataFrame):
            names = [f"axis_{axis + (self.axis == 0)}" for axis in range(index.nlevels)]
        elif self.by is None:
            names = ["quantity"]
        else:
            names = [*(key.name for key in self.by), "quantity"][: index.nlevels]
        labels = index.set_names(range(index.nlevels)).to_frame(index=False).astype(object)
        labels.columns = [name if name not in names[:place] else f"{name}_{place}" for place, name in enumerate(names)]
        return labels

    def record(self, position: int) -> tuple[Readings, Array | None]:
        """For the quantity at a position in the result: its readings as one column, and their lines if it has any."""
        if not isinstance(self.readings, pd.DataFrame):
            stack = np.moveaxis(self.readings, self.axis, -1)
            return Readings(np.asarray(stack[np.unravel_index(position, stack.shape[:-1])], dtype=float)[None]), None
        group, column = divmod(position, self.n_columns)
        rows = np.arange(len(self.readings)) if self.by is None else np.flatnonzero(self._groups() == group)
        rows = rows if self.counts is None else rows[self.counts.to_numpy(float)[rows] > 0]
        cells = self.readings.iloc[position] if self.axis else self.readings.iloc[rows, column]
        rows = np.full(len(cells), position) if self.axis else rows
        companions = (None if each is None else each.to_numpy(float)[None, rows] for each in (self.counts, self.dither))
        readings = Readings(cells.to_numpy(float, na_value=np.nan)[None], *companions)
        return readings, None if self.lines is None else self.lines[rows]


def select(source: Sheet | Array, options: Namespace, notes: list[str], taken: tuple[int, ...] = ()) -> Selection:
    """``taken`` are columns that the command has another use for."""
    if not isinstance(source, Sheet):
        if options.column or options.by or options.dither or options.counts:
            raise ValueError(f"Options that name a column need a table, but this array has shape {source.shape}.")
        return Selection(source, axis=-1 if options.across_rows else 0)
    if options.across_rows and (options.by or options.dither or options.counts):
        raise ValueError("--across-rows makes each row a quantity, so it cannot go with --by, --dither or --counts.")
    keys = list(dict.fromkeys(columns.find(source, name, "--by") for name in options.by or ()))
    by = [_in_order_of_appearance(source.text(key), source.names[key]) for key in keys]
    dither, counts = (
        name and columns.find(source, name, option)
        for name, option in ((options.dither, "--dither"), (options.counts, "--counts"))
    )
    others = [column for column in range(len(source.names)) if column not in (*keys, dither, counts, *taken)]
    label = columns.label_column(source) if options.across_rows else None
    numeric = [column for column in others if source.numeric[column] and column != label]
    if counts is None and not (options.across_rows or options.column or taken):
        counts = columns.counts_column(
            source, numeric, by[0].groupby(by, observed=True).ngroup().to_numpy() if by else None
        )
        if counts is not None:
            notes.append(
                f"Read column {source.names[counts]!r} as counts. If it holds readings, name it with --column."
            )
            numeric.remove(counts)
    if options.column:
        chosen = list(
            dict.fromkeys(each for name in options.column for each in columns.find_all(source, name, "--column"))
        )
        if not set(chosen) <= set(others):
            raise ValueError("A column cannot be both readings (--column) and --by, --dither, --counts or the time.")
    elif counts is not None and len(numeric) == 1:
        chosen = numeric
    else:
        text = [column for column in others if not source.numeric[column] and column != label]
        chosen = _readings_among(source, numeric, text, options.across_rows, notes)
    if options.command == "estimate" and not options.across_rows and not keys:
        for column in [each for each in others if not source.numeric[each] and columns.has_few_labels(source, each)][
            :3
        ]:
            notes.append(
                f"Column {source.names[column]!r} has a few repeating labels; --by {column + 1} estimates each apart."
            )
    readings = source.numbers(chosen, notes)
    if not any(column.notna().any() for _, column in readings.items()):
        raise ValueError(f"There is no reading in {listed('column', [repr(name) for name in readings])}.")
    if options.across_rows:
        if label is None or label in chosen:
            readings = readings.set_axis(np.arange(1, len(readings) + 1))
        else:
            readings = readings.set_axis(_unique(source.text(label)))
            notes.append(f"The rows are labelled by column {source.names[label]!r}.")
        return Selection(readings, axis=1, lines=source.lines)
    dither, counts = (None if each is None else source.numbers([each], notes).iloc[:, 0] for each in (dither, counts))
    return Selection(readings, by=by or None, dither=dither, counts=counts, lines=source.lines)


def _in_order_of_appearance(labels: Array, name: str) -> pd.Series:
    return pd.Series(pd.Categorical(labels, pd.unique(labels)), name=name)


def _unique(labels: Array) -> list[str]:
    repeat = pd.Series(labels).groupby(labels).cumcount()
    return [f"{label} ({n + 1})" if n else label for label, n in zip(labels, repeat, strict=True)]


def _readings_among(
    sheet: Sheet, numeric: list[int], text: list[int], across_rows: bool, notes: list[str]
) -> list[int]:
    if across_rows:
        odd, why = columns.not_readings_of_a_row(sheet, numeric), "unlike the readings beside them"
    else:
        suspects = numeric if len(numeric) <= _MOST_UNLIKE_COLUMNS else numeric[:3]
        odd, why = [column for column in suspects if columns.is_index(sheet, column)], "a timestamp or counter"
    reasons = [
        f"{listed('column', [repr(sheet.names[column]) for column in group])}: {reason}"
        for group, reason in ((text, "not numbers"), (odd, why))
        if group
    ]
    if len(odd) == len(numeric):
        cure = "Name one with --column." if numeric else "Hexadecimal needs 0x before it."
        raise ValueError(f"No column looks like readings ({'; '.join(reasons) or 'none is left'}). {cure}")
    notes += [f"Left out {reason}." for reason in reasons]
    return [column for column in numeric if column not in odd]
