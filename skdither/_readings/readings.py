"""What the kernels are given: the caller's readings, what is known of the instrument, and blocks of both."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np

from skdither._types import Array

Columns = slice | Array
GRID_SLACK = 0.22
"""How far from the grid, in steps, printing with too few digits may leave a plain reading."""
EXACT_INTEGERS = 2**53


def take(values: Array, columns: Columns) -> Array:
    """Select from a setting that is one value for all columns (0-d), or one for each."""
    return values[columns] if values.ndim else values


def column_name(names: Any, column: int) -> str:
    """How to call a column in a message."""
    label = column if names is None else names[column]
    return f"column {label.item() if isinstance(label, np.generic) else label!r}"


@dataclass(frozen=True)
class Instrument:
    """Step, noise and rails in the readings' unit, each 0-d or one per column. Unknown is NaN."""

    delta: Array
    sigma: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, delta: Any, sigma: Any = np.nan, low: Any = -np.inf, high: Any = np.inf) -> Self:
        return cls(*(np.asarray(value, dtype=float) for value in (delta, sigma, low, high)))

    def select(self, columns: Columns) -> Self:
        return self.of(*(take(value, columns) for value in (self.delta, self.sigma, self.low, self.high)))


@dataclass(frozen=True)
class Readings:
    """The caller's numbers, not yet copied or converted, with each column's readings along the last axis.

    ``values`` may be masked or memory-mapped. Its leading axes count as one flat axis of columns.
    ``weights`` and ``dither`` have its shape; with ``dither``, the values are raw codes.
    """

    values: Array
    weights: Array | None = None
    dither: Array | None = None
    offset: Array | None = None
    """Already subtracted from each column, to keep the low digits of large integers."""
    names: Any = None
    """Indexed by column number."""
    subset: Array | None = None

    @property
    def n_columns(self) -> int:
        return prod(self.values.shape[:-1]) if self.subset is None else len(self.subset)

    @property
    def n_rows(self) -> int:
        return self.values.shape[-1]

    def name(self, column: int) -> str:
        return column_name(self.names, int(column if self.subset is None else self.subset[column]))

    def only(self, chosen: Array) -> Self:
        """The columns where ``chosen`` is true, without a copy."""
        return self if chosen.all() else replace(self, subset=np.flatnonzero(chosen))

    def gather(self, array: Array, columns: slice) -> Array:
        """Some columns of ``values``, ``weights`` or ``dither``, as a 2-D array."""
        if self.subset is None and array.ndim == 2:
            return array[columns]
        flat = np.arange(columns.start, columns.stop) if self.subset is None else self.subset[columns]
        return array[np.unravel_index(flat, array.shape[:-1])]

    def floats(self, columns: slice) -> tuple[Array, Array]:
        """Some columns as float64 with NaN for missing, and the offset that each has had subtracted."""
        values, offset = to_floats(self.gather(self.values, columns))
        if self.offset is not None:
            offset = offset + self.offset[columns if self.subset is None else self.subset[columns]]
        return values, offset


def to_floats(values: Array) -> tuple[Array, Array]:
    """Convert 2-D values to float64, first moving each row of very large integers towards zero.

    Returns the floats, which may share memory with ``values``, and each row's offset.
    """
    data = np.asarray(np.ma.getdata(values))
    floats = data.astype(float, copy=False)
    offset = np.zeros(len(data))
    missing = np.ma.getmask(values)
    if data.dtype.kind in "iu" and data.itemsize == 8 and np.abs(floats).max(initial=0) >= EXACT_INTEGERS:
        middle = np.ma.median(np.ma.masked_array(floats, missing), axis=1).filled(0)
        # In halves of 32 bits every difference is exact and none can overflow.
        high = np.where(np.abs(middle) >= EXACT_INTEGERS / 2, np.round(middle / 2**32), 0)
        offset = high * 2**32
        floats = ((data >> 32).astype(float) - high[:, None]) * 2**32 + (data & 0xFFFFFFFF).astype(float)
    if missing is not np.ma.nomask:
        floats = np.where(missing, np.nan, floats)
    return floats, offset


@dataclass(frozen=True)
class Block:
    """A few columns in steps about their own origins, one to a row. Each has at least one reading."""

    columns: Array
    """Their numbers among all the columns."""
    steps: Array
    """Readings less dither, NaN where missing. If sorted, the missing ones come last."""
    size: Array
    """Number of entries that are not missing."""
    count: Array
    """Number of readings that they stand for."""
    delta: Array
    ratio: Array
    """σ/Δ, NaN where unknown."""
    grain: Array
    """The gap between neighbouring float64 values at the origin, in steps."""
    weights: Array | None = None
    """Zero where missing."""
    sides: Array | None = None
    """−1 or +1 for a reading at the low or high rail, else 0."""
    series: Array | None = None
    """``steps`` in the order they were taken."""
    dither: Array | None = None
    """In steps, in the order of ``series``."""
    series_weights: Array | None = None
    """With ``dither``: how many readings each element of ``series`` stands for."""

    total: Array | None = None
    """The sum of each row of ``steps``, if checking them has already found it."""

    def __len__(self) -> int:
        return len(self.steps)

    def select(self, rows: Columns) -> Self:
        return type(self)(*(None if field is None else field[rows] for field in vars(self).values()))  # type: ignore[arg-type]

    @property
    def complete(self) -> bool:
        return bool(self.size.min() == self.steps.shape[1])

    def ranked(self, rank: Array) -> Array:
        """Each column's entry at an index that depends on its size alone, in a sorted block."""
        if self.complete:
            return self.steps[:, rank[0]]
        return self.steps[np.arange(len(self)), rank]

    def extremes(self) -> tuple[Array, Array]:
        """Least and greatest reading, in a sorted block."""
        return self.steps[:, 0], self.ranked(self.size - 1)

    def filled(self) -> tuple[Array, Array | None]:
        """Steps with each column's least reading where one is missing, and weights that ignore those."""
        if self.complete:
            return self.steps, self.weights
        present = ~np.isnan(self.steps)
        weights = present.astype(float) if self.weights is None else self.weights
        return np.where(present, self.steps, self.steps[:, :1]), weights
