"""Decide which columns of a file are readings, which label them, and which are neither."""

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli.files.sheet import Sheet, listed
from skdither._types import Array

_MOST_UNLIKE_COLUMNS = 200
"""More columns than this are a sensor array, with one step and at most a few leading labels."""
_ALWAYS_AN_INDEX = re.compile(r"time[ _]?stamp|date|epoch|^index$|^unnamed", re.IGNORECASE)
_OFTEN_AN_INDEX = re.compile(
    r"time|zeit|#|(?<![a-z])(t|ts|n|i|k|no|nr|id|idx|row|seq|s|ms|us|ns|secs?|seconds|millis|micros|ticks?|"
    r"sample|frame|count|counter|number|trial|elapsed)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    """The arguments for ``estimate``."""

    readings: Any
    axis: int = 0
    by: list[pd.Series] | None = None
    dither: pd.Series | None = None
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

    def record(self, position: int) -> tuple[Array, Array, Array | None]:
        """For the quantity at a position in the result: its readings, their dither, and their lines if it has any."""
        if not isinstance(self.readings, pd.DataFrame):
            stack = np.moveaxis(self.readings, self.axis, -1)
            values = np.asarray(stack[np.unravel_index(position, stack.shape[:-1])], dtype=float)
            return values, np.zeros(len(values)), None
        group, column = divmod(position, self.n_columns)
        rows = np.arange(len(self.readings)) if self.by is None else np.flatnonzero(self._groups() == group)
        cells = self.readings.iloc[position] if self.axis else self.readings.iloc[rows, column]
        rows = np.full(len(cells), position) if self.axis else rows
        dither = np.zeros(len(rows)) if self.dither is None else self.dither.to_numpy(float)[rows]
        return cells.to_numpy(float, na_value=np.nan), dither, None if self.lines is None else self.lines[rows]


def select(source: Sheet | Array, options: Namespace, notes: list[str]) -> Selection:
    if not isinstance(source, Sheet):
        if options.column or options.by or options.dither:
            raise ValueError(f"--column, --by and --dither need a table, but this array has shape {source.shape}.")
        return Selection(source, axis=-1 if options.across_rows else 0)
    if options.across_rows and (options.by or options.dither):
        raise ValueError("--across-rows makes each row a quantity, so it cannot go with --by or --dither.")
    keys = list(dict.fromkeys(_find(source, name, "--by") for name in options.by or ()))
    dither = _find(source, options.dither, "--dither") if options.dither else None
    others = [column for column in range(len(source.names)) if column not in keys and column != dither]
    label = _label_column(source) if options.across_rows else None
    if options.column:
        chosen = list(dict.fromkeys(_find(source, name, "--column") for name in options.column))
        if not set(chosen) <= set(others):
            raise ValueError("A column cannot be both readings (--column) and --by or --dither.")
    else:
        chosen = _readings_among(source, [column for column in others if column != label], options.across_rows, notes)
    readings = source.numbers(chosen, notes)
    if not any(column.notna().any() for _, column in readings.items()):
        raise ValueError(f"There is no reading in {listed('column', [repr(name) for name in readings])}.")
    if options.across_rows:
        if label is None or label in chosen:
            readings.index = np.arange(1, len(readings) + 1)
        else:
            readings.index = _unique(source.text(label))
            notes.append(f"The rows are labelled by column {source.names[label]!r}.")
        return Selection(readings, axis=1, lines=source.lines)
    by = [_in_order_of_appearance(source.text(key), source.names[key]) for key in keys]
    return Selection(
        readings, 0, by or None, None if dither is None else source.numbers([dither], notes).iloc[:, 0], source.lines
    )


def _in_order_of_appearance(labels: Array, name: str) -> pd.Series:
    return pd.Series(pd.Categorical(labels, pd.unique(labels)), name=name)


def _unique(labels: Array) -> list[str]:
    repeat = pd.Series(labels).groupby(labels).cumcount()
    return [f"{label} ({n + 1})" if n else label for label, n in zip(labels, repeat, strict=True)]


def _find(sheet: Sheet, name: str, option: str) -> int:
    """By exact name, else by name in any case, else by number."""
    if name in sheet.names:
        return sheet.names.index(name)
    alike = [column for column, each in enumerate(sheet.names) if each.casefold() == name.strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    if name.isdecimal() and 1 <= int(name) <= len(sheet.names):
        return int(name) - 1
    raise ValueError(f"{option} {name!r} is not in the file, which has {listed('column', map(repr, sheet.names), 30)}.")


def _label_column(sheet: Sheet) -> int | None:
    """The first column, if it names or numbers the rows. Rows in rising order make every column look like that."""
    if not sheet.numeric[0]:
        return 0
    numbered = len(sheet.names) > 1 and _is_index(sheet, 0)
    return 0 if numbered and (_OFTEN_AN_INDEX.search(sheet.names[0]) or not _is_index(sheet, 1)) else None


def _readings_among(sheet: Sheet, columns: list[int], across_rows: bool, notes: list[str]) -> list[int]:
    text = [column for column in columns if not sheet.numeric[column]]
    numeric = [column for column in columns if sheet.numeric[column]]
    suspects = [] if across_rows else numeric if len(numeric) <= _MOST_UNLIKE_COLUMNS else numeric[:3]
    indices = [column for column in suspects if _is_index(sheet, column)]
    reasons = [
        f"{listed('column', [repr(sheet.names[column]) for column in group])}: {why}"
        for group, why in ((text, "not numbers"), (indices, "a timestamp or counter"))
        if group
    ]
    if len(indices) == len(numeric):
        raise ValueError(
            f"No column looks like readings ({'; '.join(reasons) or 'none is left'}). Name one with --column."
        )
    notes += [f"Left out {reason}." for reason in reasons]
    return [column for column in numeric if column not in indices]


def _is_index(sheet: Sheet, column: int) -> bool:
    """Whether a column counts or times the rows: by its name, or by an order that readings would not keep."""
    name, values = sheet.names[column], sheet.rough_numbers(column)
    steps = np.diff(values[np.isfinite(values)])
    if _ALWAYS_AN_INDEX.search(name) and len(sheet.names) > 1:
        return True
    moves = steps[steps != 0]
    if not len(moves):
        return False
    named = len(sheet.names) > 1 and (not name.strip() or bool(_OFTEN_AN_INDEX.search(name)))
    counts_from_start = values[0] in (0, 1) and len(steps) > 1 and (steps == 1).all()
    if (moves > 0).all() or (moves < 0).all():
        return (
            named or counts_from_start or len(moves) >= 7 or (len(steps) >= 4 and np.allclose(steps, steps[0], atol=0))
        )
    # A counter or clock may wrap, or start again for each group.
    return len(moves) >= (6 if named else 16) and max((moves > 0).mean(), (moves < 0).mean()) >= (
        0.75 if named else 0.9
    )
