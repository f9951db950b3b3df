"""The quantities of one call, taken together: which of them to learn from, and how to reach those.

Columns are picked by their place in the whole, so blocks and chunks change nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skdither._readings import GOLDEN, LARGE_BLOCK_SIZE, Instrument, Layout, Quantities, Readings, run_kernel
from skdither._types import Array, Fields

_LONG = 256
"""A column counts as no more readings than this, so that a sample has several even of long ones."""


@dataclass(frozen=True)
class Frame:
    quantities: Quantities
    instrument: Instrument
    count: Array
    """The readings in each column."""
    has_counts: Array
    """Whether they came as a histogram."""
    n_jobs: int | None

    @classmethod
    def of(cls, quantities: Quantities, instrument: Instrument, n_jobs: int | None) -> Self:
        counted = quantities.collect(quantities.apply(partial(_count, n_jobs), instrument))
        return cls(quantities, instrument, counted["count"].astype(float), counted["has_counts"], n_jobs)

    def sample(self, among: Array, n_readings: float) -> Array:
        """Columns ``among`` some, with about so many readings. They, and any first few of them, are evenly spread."""
        candidates = np.flatnonzero(among)
        shuffled = candidates[np.argsort(np.arange(len(candidates)) * GOLDEN % 1)]
        n_so_far = np.cumsum(np.minimum(self.count[shuffled], _LONG))
        return shuffled[: np.searchsorted(n_so_far, n_readings) + 1]

    def thinned(self, n_readings: float) -> Self:
        """As if only a sample of the columns had readings."""
        count = np.zeros(len(self.count))
        columns = self.sample(self.count > 1, n_readings)
        count[columns] = self.count[columns]
        return replace(self, count=count)

    def apply(self, function: Callable[[Readings, Instrument], Any], columns: Array) -> Iterator[tuple[Any, Any]]:
        """As :meth:`Quantities.apply`, on only those ``columns``."""
        among = np.zeros(len(self.count), dtype=bool)
        among[columns] = True
        return self.quantities.apply(function, self.instrument, among=among)


def _count(n_jobs: int | None, readings: Readings, instrument: Instrument) -> Fields:
    # Dither, rails and uneven codes do not change a count.
    bare = Instrument.of(instrument.delta)
    options: dict[str, Any] = {"layout": Layout.FIRST_FEW, "n_jobs": n_jobs, "block_size": LARGE_BLOCK_SIZE}
    found = run_kernel(lambda _: {}, replace(readings, dither=None, subtracted=None), bare, **options)
    return found | {"has_counts": np.full(readings.n_columns, readings.weights is not None)}
