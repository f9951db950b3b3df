"""Which of a file's columns show their step, and a note of the steps that were inferred."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from skdither._cli.selection import Selection
from skdither._readings.arranging import find_quantities
from skdither._readings.steps import UnknownStepError, infer_steps

T = TypeVar("T")


def with_steps(
    fit: Callable[[Selection], T], selection: Selection, options: Namespace, notes: list[str]
) -> tuple[Selection, T]:
    """Fit the selection. Of columns that the user did not ask for, leave out those whose step cannot be inferred."""
    try:
        return selection, fit(selection)
    except UnknownStepError:
        if options.column or not selection.has_unlike_columns:
            raise
        kept = [
            name for name, column in selection.readings.items() if _shows_step(column, selection.counts, options.period)
        ]
        if not kept:
            raise
    for name in selection.readings.columns.drop(kept):
        notes.append(f"Left out column {name!r}: its step cannot be inferred. Use --column and --delta.")
    selection = replace(selection, readings=selection.readings[kept])
    return selection, fit(selection)


def _shows_step(readings: pd.Series, counts: pd.Series | None, period: float | None) -> bool:
    try:
        infer_steps(find_quantities(readings, counts=counts), None, period)
    except UnknownStepError:
        return False
    return True


def note_steps(delta: Any, notes: list[str]) -> None:
    distinct = pd.Series(np.ravel(delta)).dropna().unique()
    if len(distinct):
        listed = ", ".join(f"{step:.5g}" for step in distinct[:8]) + ", ..." * (len(distinct) > 8)
        notes.append(f"Inferred {'a step' if len(distinct) == 1 else 'steps'} of {listed}; --delta overrides.")
