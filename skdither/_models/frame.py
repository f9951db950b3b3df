"""The quantities of one call, taken together: which of them to learn from, and how to reach those.

Columns are picked by their place in the whole, so blocks and chunks change nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skdither._readings import GOLDEN, LARGE_BLOCK_SIZE, Instrument, Layout, Quantities, Readings, Rows, run_kernel
from skdither._types import Array, Fields

_LONG = 256
"""A column counts as no more readings than this, so that a sample has several even of long ones."""


@dataclass(frozen=True)
class _Choice(Rows):
    instrument: Instrument
    rank: Array
    """Each column's place in the sample, or −1."""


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

    def apply(self, function: Callable[[Readings, Instrument, Array], Any], columns: Array) -> list[Any]:
        """Call ``function`` wherever some of the ``columns`` are kept. It also gets their places among them."""
        rank = np.full(len(self.count), -1)
        rank[columns] = np.arange(len(columns))
        results = self.quantities.apply(partial(_on_chosen, function), _Choice(self.instrument, rank))
        return [result for _, result in results if result is not None]


def _count(n_jobs: int | None, readings: Readings, instrument: Instrument) -> Fields:
    # Rails and uneven codes do not change a count.
    bare = Instrument.of(instrument.delta)
    options: dict[str, Any] = {"layout": Layout.FIRST_FEW, "n_jobs": n_jobs, "block_size": LARGE_BLOCK_SIZE}
    found = run_kernel(lambda _: {}, readings, bare, **options)
    return found | {"has_counts": np.full(readings.n_columns, readings.weights is not None)}


def _on_chosen(function: Callable[[Readings, Instrument, Array], Any], readings: Readings, choice: _Choice) -> Any:
    chosen = choice.rank >= 0
    if not chosen.any():
        return None
    return function(readings.only(chosen), choice.instrument.select(chosen), choice.rank[chosen])
