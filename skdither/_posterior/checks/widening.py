"""Ways to widen the intervals in ``fields``, in place, for what the likelihood leaves out. No location moves."""

import numpy as np
from scipy.special import ndtri

from skdither._readings.readings import Columns
from skdither._types import Array, Fields


def cover(fields: Fields, rows: Columns, low: Array | float, high: Array | float, error: Array | float = 0.0) -> None:
    """Make the interval reach ``low`` and ``high``, and the standard error at least ``error``."""
    fields["low"][rows] = np.minimum(fields["low"][rows], low)
    fields["high"][rows] = np.maximum(fields["high"][rows], high)
    fields["standard_error"][rows] = np.maximum(fields["standard_error"][rows], error)


def add_error(fields: Fields, error: Array, confidence: float) -> None:
    """Add an independent Gaussian error of that standard deviation."""
    if not (rows := np.flatnonzero(error)).size:
        return
    location, reach = fields["location"][rows], ndtri(0.5 + 0.5 * confidence) * error[rows]
    below, above = (np.hypot(fields[end][rows] - location, reach) for end in ("low", "high"))
    cover(fields, rows, location - below, location + above, np.hypot(fields["standard_error"][rows], error[rows]))


def stretch(fields: Fields, growth: Array, least: Array, greatest: Array) -> Array:
    """Scale the interval about the location, but not past the readings' own range. Returns how much it grew."""
    if not (rows := np.flatnonzero((growth > 1) & np.isfinite(fields["high"] - fields["low"]))).size:
        return np.ones(len(growth))
    location, low, high, error = (fields[name][rows] for name in ("location", "low", "high", "standard_error"))
    new_low = np.maximum(location + growth[rows] * (low - location), least[rows])
    new_high = np.minimum(location + growth[rows] * (high - location), greatest[rows])
    cover(fields, rows, new_low, new_high)
    grew = np.ones(len(growth))
    grew[rows] = (fields["high"][rows] - fields["low"][rows]) / np.maximum(high - low, 1e-300)
    fields["standard_error"][rows] = error * np.maximum(grew[rows], 1)
    return grew
