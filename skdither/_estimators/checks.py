"""Warnings about readings that an estimator can use, but probably should not."""

import warnings
from collections.abc import Callable

import numpy as np

from skdither._kernels.readings import EXACT_INTEGERS, Readings
from skdither._types import Array, Fields

_FALSE_ALARM = 1e-6
"""For a whole fit, however many columns it has."""
_SUSPICIOUS, _CERTAIN = 1, 2

PRECISION_CURE = "Subtract a common offset from the readings first, such as the first one, and keep it apart."


class ReadingsWarning(UserWarning):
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
    integers = readings.offset is not None or readings.values.dtype.kind in "iu"
    if integers and max(np.fmax.reduce(result, axis=None), -np.fmin.reduce(result, axis=None)) > EXACT_INTEGERS:
        warn(f"A float64 result cannot hold the last digits of integers this large. {PRECISION_CURE}")


def grade(plain_chance: Array, wrong_step_chance: Array, n_columns: int) -> Fields:
    """Reduce each column's chances of looking as it does to a byte each."""
    chances = {"plain": plain_chance, "wrong_step": wrong_step_chance}
    return {name: (p < 1e-2).astype(np.int8) + (p < _FALSE_ALARM / n_columns) for name, p in chances.items()}


def convicted(grades: Array) -> Array:
    """Columns whose evidence stands alone, or is weak but shared by most."""
    suspicious = grades >= _SUSPICIOUS
    return suspicious if np.count_nonzero(suspicious) > max(0.5 * len(grades), 4) else grades == _CERTAIN


def warn_of_plain(readings: Readings, grades: Array, estimator: str) -> None:
    if (where := convicted(grades)).any():
        warn(
            f"{estimator} is made for dithered readings, but those in {name_columns(readings.name, where)} are "
            "plain: they sit on one grid. Use QuantizedMLEstimator or skdither.estimate."
        )


def warn_of_step(readings: Readings, grades: Array) -> None:
    if (where := convicted(grades)).any():
        warn(
            f"The spread of the readings in {name_columns(readings.name, where)} contradicts delta or sigma. "
            "Set delta to the quantizer's step, and sigma to the noise before it, both in the readings' unit."
        )
