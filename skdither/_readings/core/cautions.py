"""The warning about readings that can be used but probably should not, and the cases that any caller has."""

import warnings
from collections.abc import Callable

import numpy as np

from skdither._readings.core.readings import EXACT_INTEGERS, Readings
from skdither._stored import Stored
from skdither._types import Array

PRECISION_CURE = "Subtract a common offset from the readings first, such as the first one, and keep it apart."


class ReadingsWarning(Stored, UserWarning):
    """The readings do not suit the estimator or its settings, so the answer may be poor or missing."""


def name_columns(name: Callable[[int], str], where: Array) -> str:
    others = int(np.count_nonzero(where)) - 1
    return name(int(where.argmax())) + (f" and {others:,} more" if others else "")


def warn(message: str) -> None:
    warnings.warn(message, ReadingsWarning, stacklevel=4)


def warn_of_missing(name: Callable[[int], str], count: Array) -> None:
    if not count.all():
        warn(f"Every reading is missing in {name_columns(name, count == 0)}, so the estimate there is NaN.")


def warn_of_precision(readings: Readings, result: Array) -> None:
    if readings.offset is None and readings.values.dtype.kind not in "iu":
        return
    largest = max(np.fmax.reduce(result, axis=None), -np.fmin.reduce(result, axis=None))
    if largest > EXACT_INTEGERS:
        warn(f"A float64 result cannot hold the last digits of integers this large. {PRECISION_CURE}")
