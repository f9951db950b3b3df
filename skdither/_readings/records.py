"""The records in which readings travel, from the caller's array to a model, and the warning about doubtful ones.

One quantity is a column of the caller's data, and a row of our arrays. A block is a few of them, scaled to steps. In it
each reading is an interval that held the noisy value. That lies about the reading less its dither, and ordinarily
reaches half a step to either side. A rail opens one end and an uneven code has a width of its own, so where there are
such, ``bounds`` holds both ends.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from math import isfinite, prod
from typing import Any, Self

import numpy as np

from skdither._readings.rows import Columns, Rows, is_everything
from skdither._stored import Stored
from skdither._types import Array

# The caller's readings, and what is known of the instrument.

GRID_SLACK = 0.22
"""How far from the grid, in steps, printing with too few digits may leave a plain reading."""
DISTINCT_SHARE = 0.7
"""Of the readings. Under a fine dither nearly all are distinct. With fewer distinct values than this, they repeat."""
EXACT_INTEGERS = 2**53
"""A float64 holds every whole number up to this one."""


def column_name(names: Any, column: int) -> str:
    """How to call a column in a message."""
    label = column if names is None else names[column]
    return f"column {label.item() if isinstance(label, np.generic) else label!r}"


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
        chosen: dict[str, Any] = {name: each[columns] for name in _OF_COLUMNS if (each := getattr(self, name)).ndim}
        return replace(self, **chosen) if chosen else self

    @property
    def truncation(self) -> float:
        """How far below the middle of its interval a reading is logged, in steps."""
        return 0.5 if self.rounding == "floor" else 0.0

    @property
    def known_step(self) -> Array:
        """As a result reports it."""
        return np.where(self.stepless, np.nan, self.delta)

    @property
    def states_sigma(self) -> bool:
        return _has_any(self.sigma)

    @property
    def wraps(self) -> bool:
        return _has_any(self.period)

    @property
    def has_figures(self) -> bool:
        return _has_any(self.figures)

    @property
    def has_rails(self) -> bool:
        return self.edges is not None or _has_any(self.low) or _has_any(self.high)


_OF_COLUMNS = [each.name for each in fields(Instrument) if each.name not in ("rounding", "edges", "inferred")]


def _has_any(setting: Array) -> bool:
    """Whether it is finite for any column. Most settings are one number, for which NumPy is slow."""
    return bool(np.isfinite(setting).any()) if setting.ndim else isfinite(setting)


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

    def all_floats(self) -> tuple[Array, Array]:
        return self.floats(slice(0, self.n_columns))

    def dither_floats(self, columns: slice, values: Array) -> Array:
        """The dither of some columns as float64, laid out like their ``values``, and known wherever those are."""
        recorded = self.dither if self.subtracted is None else self.subtracted
        copy = self.gather(recorded, columns).astype(float, order="C" if values.flags.c_contiguous else "K")
        dither: Array = np.ma.filled(copy, np.nan)
        if np.isfinite(dither).all():
            return dither
        unknown = ~np.isfinite(dither)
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


# A block.

HALF_STEP = np.array([-0.5, 0.5])
"""The bounds of an ordinary reading."""
UNDER_TWO_STEPS = 1.5
"""Levels that are nearer than this are the same or neighbours, however they were printed."""
FLOAT_SLACK = 1e-6
"""In steps. Readings that differ by less do so only by the rounding of float64."""


@dataclass(frozen=True)
class Origin(Rows):
    """The one way out: where the columns of a block lie in the readings' unit."""

    offset: Array
    """Holds the high digits of large integers, which ``centre`` could not."""
    centre: Array
    delta: Array
    period: Array | None = None
    start: Array | None = None
    """Of the one turn in which a location is given, if the readings wrap: zero, or half a period below it."""

    def position(self, steps: Array) -> Array:
        return self.offset + (self.centre + self.delta * steps)

    @property
    def resolution(self) -> Array:
        """The gap between neighbouring float64 values here, in steps."""
        return np.spacing(np.abs(self.offset + self.centre)) / self.delta

    def steps(self, position: Array) -> Array:
        """On a circle, the nearest of the position's turns."""
        distance = (position - self.offset) - self.centre
        if self.period is not None:
            distance = distance - self.period * np.rint(distance / self.period)
        return distance / self.delta

    def turned_to(self, location: Array) -> Self:
        """Moved by the whole turns that bring a ``location`` in steps into its turn, and then on a line."""
        if self.period is None or self.start is None:
            return self
        turns = np.floor((self.position(location) - self.start) / self.period)
        return replace(self, centre=self.centre - turns * self.period, period=None, start=None)


@dataclass(frozen=True, kw_only=True)
class Series(Rows):
    """The readings in the order in which they were taken. The fields are as in :class:`Block`."""

    steps: Array
    weights: Array | None
    bounds: Array | None
    dither: Array | None
    """In steps, if it was recorded."""

    @property
    def counts(self) -> Array:
        """How many readings each entry stands for; zero where it is missing."""
        return (~np.isnan(self.steps)).astype(float) if self.weights is None else self.weights

    def at(self, places: Array) -> "Series":
        """Some of each column's readings, in that order."""
        return replace(self, **{name: each[:, places] for name, each in vars(self).items() if each is not None})


def changes(steps: Array) -> Array:
    """From each reading to the next that is not missing; NaN after the last."""
    closed = np.take_along_axis(steps, np.argsort(np.isnan(steps), axis=1, kind="stable"), 1)
    return np.diff(closed, axis=1)


def is_sorted(steps: Array) -> Array:
    rises = changes(steps)
    return np.asarray(~((rises > 0).any(axis=1) & (rises < 0).any(axis=1)))


@dataclass(frozen=True)
class Intervals:
    """Where each noisy value lay, in steps."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, series: Series) -> Self:
        """For a series of one column."""
        return cls(*(series.steps[0, :, None] + (HALF_STEP if series.bounds is None else series.bounds[0])).T)

    @property
    def stuck(self) -> bool:
        return bool(np.isinf(self.lower).all() or np.isinf(self.upper).all())


@dataclass(frozen=True)
class Summary(Rows):
    """What two passes over unsorted readings find, in steps."""

    middle: Array
    """The mean, or the midrange."""
    spread: Array
    """The standard deviation, or a quarter of the range, which is about as large."""


@dataclass(frozen=True, kw_only=True)
class Block(Rows):
    """A few columns in steps about their own origins, one to a row. Each has at least one reading."""

    columns: Array
    """Their numbers among all the columns."""
    steps: Array
    """Readings less dither, NaN where missing. If sorted, the missing ones come last."""
    size: Array
    """Number of entries that are not missing."""
    count: Array
    """Number of readings that they stand for."""
    ratio: Array
    """σ/Δ, NaN where unknown."""
    origin: Origin
    instrument: Instrument
    weights: Array | None = None
    """Zero where missing."""
    bounds: Array | None = None
    """The ends of each interval, measured from its entry in ``steps``, along a last axis of two."""
    series: Series | None = None
    summary: Summary | None = None

    def __len__(self) -> int:
        return len(self.steps)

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


# Warnings.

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
