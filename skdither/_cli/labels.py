"""Columns that say which sensor or part a row is from."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.files.sheet import Sheet
from skdither._cli.wording import listed
from skdither._readings.tables.written_times import looks_like_times
from skdither._types import Array

_NAMED = re.compile(r"(?i)(^|[\W_])(ch|chan|channel|kanal|sensor|probe|device|node|station|part|id|address|run)\W*$")
_TAKING_TURNS = 0.15
"""The share of rows on which the label changes, if one sensor reports ten times as often as another."""
_SHARING_TIMES = 0.1
"""The share of rows that repeat a time. Fewer may come from a coarse clock."""


def group_keys(sheet: Sheet, column: int, notes: list[str]) -> pd.Series:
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
