"""The times in a file: which column has them, and what they are."""

import re
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

from skdither._cli import columns
from skdither._cli.files.cells import TIME
from skdither._cli.files.sheet import Sheet

_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?")


def find_times(sheet: Sheet, options: Namespace, notes: list[str]) -> tuple[int | None, pd.Series | None]:
    """The column that ``--time`` names, or else the first that holds times, with its values; or neither."""
    if options.time:
        return (column := columns.find(sheet, options.time, "--time")), _times(sheet, column, notes)
    for column, name in enumerate(sheet.names[:20] if len(sheet.names) > 1 else []):
        first = sheet.text(column, slice(1))[0]
        if sheet.numeric[column]:
            steps = np.diff(sheet.rough_numbers(column))
            # A counter that wraps, or a column that was asked for as readings, is no clock.
            named = columns.words(name) & columns.TIMES or (column == 0 and not columns.words(name))
            is_clock = named and columns.is_index(sheet, column) and not ((steps < 0).any() and (steps > 0).any())
        else:
            is_clock = bool(re.fullmatch(TIME, first.strip("[]")) or _TIME_OF_DAY.fullmatch(first))
        if is_clock and not any(column in columns.find_all(sheet, each, "--column") for each in options.column or ()):
            notes.append(f"The times are in column {name!r}; --time overrides.")
            return column, _times(sheet, column, notes)
    notes.append("The rows are taken to be evenly spaced; --time names a column of times.")
    return None, None


def _times(sheet: Sheet, column: int, notes: list[str]) -> pd.Series:
    name = sheet.names[column]
    if sheet.numeric[column]:
        return sheet.numbers([column], notes)[name]
    texts = pd.Series(sheet.text(column), name=name).str.strip("[]").str.replace(r"(?<=:\d\d),", ".", regex=True)
    following = sheet.text(column + 1) if column + 1 < len(sheet.names) else [""]
    if ":" not in texts[0] and _TIME_OF_DAY.fullmatch(following[0]):
        texts += " " + pd.Series(following)
    texts, readings = texts.where(texts.str.strip() != ""), []
    if _TIME_OF_DAY.fullmatch(texts.dropna().iloc[0] if texts.notna().any() else ""):
        elapsed = pd.to_timedelta(texts.where(texts.str.count(":") > 1, texts + ":00"), errors="coerce")
        # The clock starts again at midnight.
        readings = [elapsed + pd.to_timedelta((elapsed.ffill().diff() < -pd.Timedelta(hours=12)).cumsum(), "D")]
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forms = (
                [{"format": "ISO8601"}]
                if re.match(r"\d{4}-", texts.fillna("")[0])
                else [{"dayfirst": False}, {"dayfirst": True}]
            )
            readings = [pd.to_datetime(texts, errors="coerce", utc=True, **form) for form in forms]
    if not (whole := [each for each in readings if each.count() == texts.count() > 0]):
        raise ValueError(
            f"Column {name!r} cannot be read as times. Write them as ISO 8601, or name another with --time."
        )
    # With the day and the month the wrong way round, each midnight would be a month long.
    return min(whole, key=lambda times: times.diff().abs().sum()).rename(name)
