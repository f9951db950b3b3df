"""Which of a file's columns show their step, and a note of the steps that were inferred."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from skdither._cli.selection import Selection
from skdither._readings.settings.arguments import check_period
from skdither._readings.tables.arranging import find_quantities
from skdither._step import find_steps
from skdither._types import Array

Result = TypeVar("Result", bound=Any)
_MOST_LISTED = 8


def with_steps(
    fit: Callable[[Selection], Result], chosen: Selection, options: Namespace, notes: list[str]
) -> tuple[Selection, Result]:
    infers = options.delta is None and not options.edges
    if infers and chosen.has_unlike_columns and not options.column:
        chosen = _without_constants(chosen, options.period, notes)
    result = fit(chosen)
    if infers:
        notes += _tell_of_steps(pd.Series(np.ravel(result.delta)).dropna().unique())
    return chosen, result


def _without_constants(chosen: Selection, period: float | None, notes: list[str]) -> Selection:
    """A column that never changes and has no step to borrow is more likely a setting than a quantity."""
    quantities = find_quantities(chosen.readings, counts=chosen.counts)
    steps = find_steps(quantities, check_period(quantities.labels, period), None)
    if not steps.census.n_gaps.any():
        return chosen
    is_constant = steps.guessed & (steps.census.n_levels == 1)
    for name in chosen.readings.columns[is_constant]:
        notes.append(f"Left out column {name!r}: it never changes. Give --column and --delta to see it.")
    for name in chosen.readings.columns[steps.guessed & ~is_constant]:
        notes.append(f"Column {name!r} shows no step, so its last digit was taken. Give --column and --delta.")
    return replace(chosen, readings=chosen.readings.loc[:, ~is_constant])


def _tell_of_steps(steps: Array) -> list[str]:
    if not len(steps):
        return []
    shown = [f"{step:.5g}" for step in steps[:_MOST_LISTED]]
    if len(steps) > _MOST_LISTED:
        shown.append("...")
    return [f"Inferred {'a step' if len(steps) == 1 else 'steps'} of {', '.join(shown)}; --delta overrides."]
