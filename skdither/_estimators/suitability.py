"""Warnings about readings that an estimator can use, but probably should not."""

import numpy as np
from scipy.special import bdtrc

from skdither._readings.core.cautions import name_columns, warn
from skdither._readings.core.readings import Readings
from skdither._types import Array, Fields

DOUBT, FALSE_ALARM = 2e-3, 1e-6
"""For a whole fit, however many columns it has: the chance of a sign that is worth a word, and of one that is sure."""
_SUSPICIOUS, _CERTAIN = 1, 2


def grade(plain_chance: Array, wrong_step_chance: Array, n_columns: int) -> Fields:
    return {"plain": grade_of(plain_chance, n_columns), "wrong_step": grade_of(wrong_step_chance, n_columns)}


def grade_of(chance: Array, n_columns: int) -> Array:
    """Reduce each column's chance of looking as it does to a byte."""
    return (chance < 1e-2).astype(np.int8) + (chance < FALSE_ALARM / n_columns)


def convicted(grades: Array) -> Array:
    """Columns whose signs are clear by themselves, or are weak but shared by most."""
    suspicious = grades >= _SUSPICIOUS
    return suspicious if np.count_nonzero(suspicious) > max(0.5 * len(grades), 4) else grades == _CERTAIN


def beyond_luck(flagged: Array, false_alarm: float) -> Array:
    """The columns that are ``flagged``, unless they are no more than the false alarms of so many."""
    n_flagged = int(flagged.sum())
    return flagged & bool(n_flagged and bdtrc(n_flagged - 1, len(flagged), false_alarm) < DOUBT)


def warn_of_plain(readings: Readings, grades: Array, estimator: str) -> None:
    if (where := convicted(grades)).any():
        warn(
            f"{estimator} is made for dithered readings, but those in {name_columns(readings.name, where)} are "
            "plain: they sit on one grid. Use QuantizedMLEstimator or skdither.estimate."
        )


def warn_of_step(readings: Readings, where: Array, finding: str = "") -> None:
    if where.any():
        warn(
            f"The spread of the readings in {name_columns(readings.name, where)} contradicts delta or sigma. {finding}"
            "Set delta to the quantizer's step, and sigma to the noise before it, both in the readings' unit. "
            "Either is learnt from the readings if it is None."
        )


def warn_of_outliers(readings: Readings, where: Array, estimator: str) -> None:
    if where.any():
        warn(
            f"Some readings in {name_columns(readings.name, where)} lie far from the rest, and {estimator} takes "
            "them at face value. Use PosteriorMeanEstimator, which finds outliers and allows for them."
        )
