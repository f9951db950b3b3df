"""The caller's readings, and what is known of the instrument that took them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

import numpy as np

from skdither._types import Array

Columns = slice | Array
GRID_SLACK = 0.22
"""How far from the grid, in steps, printing with too few digits may leave a plain reading."""
DISTINCT_SHARE = 0.7
"""Of the readings. Under a fine dither nearly all are distinct. With fewer distinct values than this, they repeat."""
EXACT_INTEGERS = 2**53
"""A float64 holds every whole number up to this one."""


def take(values: Array, columns: Columns) -> Array:
    """Select from a setting that is one value for all columns (0-d), or one for each."""
    return values[columns] if values.ndim else values


def is_everything(rows: Columns) -> bool:
    """Whether a selection plainly leaves out nothing, so that no copy need be made."""
    if isinstance(rows, slice):
        return rows == slice(None)
    return rows.dtype == bool and np.count_nonzero(rows) == len(rows)


def column_name(names: Any, column: int) -> str:
    """How to call a column in a message."""
    label = column if names is None else names[column]
    return f"column {label.item() if isinstance(label, np.generic) else label!r}"


class Rows:
    """A dataclass whose arrays have one row for each column of readings."""

    def select(self, rows: Columns, /) -> Self:
        chosen = dict(vars(self))
        for name, each in chosen.items():
            if each is not None:
                chosen[name] = each.select(rows) if isinstance(each, Rows) else each[rows]
        return type(self)(**chosen)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Their rows, one part after another."""
        if len(parts) == 1:
            return parts[0]

        def joined(field_of_each: tuple[Any, ...]) -> Any:
            first = field_of_each[0]
            if first is None:
                return None
            return first.join(field_of_each) if isinstance(first, Rows) else np.concatenate(field_of_each)

        return cls(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))

    def with_rows(self, rows: Columns, other: Self) -> Self:
        """A copy, with ``other`` in place of those rows."""
        copies: dict[str, Any] = {}
        for name, each in vars(self).items():
            if isinstance(each, Rows):
                copies[name] = each.with_rows(rows, getattr(other, name))
            else:
                copies[name] = each.copy()
                copies[name][rows] = getattr(other, name)
        return type(self)(**copies)


@dataclass(frozen=True)
class Instrument(Rows):
    """Step, noise and rails in the readings' unit, each 0-d or one per column. Unknown is NaN."""

    delta: Array
    sigma: Array
    low: Array
    high: Array
    rounding: str = "nearest"
    edges: Array | None = None
    """If the codes are uneven. The readings and the rails are then codes, and ``delta`` is their usual width."""
    stepless: Array = field(default_factory=lambda: np.asarray(False))
    """Where no step could be found, and ``delta`` is merely too small to matter."""
    period: Array = field(default_factory=lambda: np.asarray(np.nan))
    """Where the readings wrap."""
    dither_gain: Array = field(default_factory=lambda: np.asarray(1.0))
    """What one unit of the recorded dither adds to the input. NaN until it has been learnt."""
    gain_error: Array = field(default_factory=lambda: np.asarray(0.0))
    """What a gain that was learnt adds to the standard error of the value at dither 0."""
    gain_unseen: Array = field(default_factory=lambda: np.asarray(False))
    """Where it was to be learnt, but the codes do not show it."""
    inferred: bool = False
    """Whether ``delta`` came from the readings, which are then not to be held against it."""
    figures: Array = field(default_factory=lambda: np.asarray(np.nan))
    """Where the readings were rounded to so many significant figures, and ``delta`` is the usual unit of the last."""

    @classmethod
    def of(cls, delta: Any, sigma: Any = np.nan) -> Self:
        return cls(np.asarray(delta, float), np.asarray(sigma, float), np.asarray(-np.inf), np.asarray(np.inf))

    def select(self, columns: Columns) -> Self:
        if is_everything(columns):
            return self
        names = vars(self).keys() - {"rounding", "edges", "inferred"}
        chosen: dict[str, Any] = {name: take(getattr(self, name), columns) for name in names}
        return replace(self, **chosen)

    @property
    def truncation(self) -> float:
        """How far below the middle of its interval a reading is logged, in steps."""
        return 0.5 if self.rounding == "floor" else 0.0

    @property
    def known_step(self) -> Array:
        """As a result reports it."""
        return np.where(self.stepless, np.nan, self.delta)

    @property
    def wraps(self) -> bool:
        return not np.isnan(self.period).all()

    @property
    def has_rails(self) -> bool:
        return self.edges is not None or bool((np.isfinite(self.low) | np.isfinite(self.high)).any())


@dataclass(frozen=True)
class Readings:
    """The caller's numbers, not yet copied or converted, with each column's readings along the last axis.

    ``values`` may be masked, memory-mapped or stored. Its leading axes count as one flat axis of columns.
    ``weights`` and ``dither`` have its shape; with ``dither``, the values are raw codes.
    """

    values: Any
    weights: Any = None
    dither: Any = None
    offset: Array | None = None
    """Already subtracted from each column, to keep the low digits of large integers."""
    names: Any = None
    """Indexed by column number."""
    subset: Array | None = None
    subtracted: Any = None
    """In place of ``dither``, for estimators that have no use for raw codes: it is taken off as the values are read."""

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
        if chosen.all():
            return self
        return replace(self, subset=np.flatnonzero(chosen) if self.subset is None else self.subset[chosen])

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
        if self.subtracted is not None:
            values = values - self.dither_floats(columns, values)
        return values, offset

    def dither_floats(self, columns: slice, values: Array) -> Array:
        """The dither of some columns as float64. It must be known wherever their ``values`` are."""
        recorded = self.dither if self.subtracted is None else self.subtracted
        dither: Array = np.ma.filled(self.gather(recorded, columns).astype(float), np.nan)
        unknown = ~np.isfinite(dither)
        if not unknown.any():
            return dither
        lacking = np.flatnonzero((unknown & ~np.isnan(values)).any(axis=1))
        if len(lacking):
            raise ValueError(
                f"The readings in {self.name(columns.start + lacking[0])} have a dither that is infinite or missing. "
                "Give it, or set those readings to NaN."
            )
        return np.where(unknown, np.nan, dither)


def to_floats(values: Array) -> tuple[Array, Array]:
    """Convert 2-D values to float64, first moving each row of very large integers towards zero.

    Returns the floats, which may share memory with ``values``, and each row's offset.
    """
    data = np.asarray(np.ma.getdata(values))
    floats = data / np.timedelta64(1, "s") if data.dtype.kind == "m" else data.astype(float, copy=False)
    offset = np.zeros(len(data))
    missing = np.ma.getmask(values)
    if data.dtype.kind in "iu" and data.itemsize == 8 and np.abs(floats).max(initial=0) >= EXACT_INTEGERS:
        middle = np.ma.median(np.ma.masked_array(floats, missing), axis=1).filled(0)
        # In halves of 32 bits every difference is exact and none can overflow.
        upper_half = (data >> 32).astype(float)
        lower_half = (data & 0xFFFFFFFF).astype(float)
        upper_offset = np.where(np.abs(middle) >= EXACT_INTEGERS / 2, np.round(middle / 2**32), 0)
        offset = upper_offset * 2**32
        floats = (upper_half - upper_offset[:, None]) * 2**32 + lower_half
    if missing is not np.ma.nomask:
        floats = np.where(missing, np.nan, floats)
    return floats, offset
