"""What a model hands to the checks, and what a check hands back.

A fitted value that moves acts as a known dither, so its residuals are tested as a steady value's readings would be.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import wraps
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np

from skdither._integration import Answer, Memo, SharedNoise
from skdither._outliers import Outliers, screen
from skdither._readings import (
    FLOAT_SLACK,
    UNDER_TWO_STEPS,
    Block,
    Instrument,
    Levels,
    Origin,
    Series,
    Spacing,
    cached,
    code_levels,
    levels_of,
    measure_spacing,
    snap,
)
from skdither._types import Array, Fields

_T = TypeVar("_T")

_FEW_LEVELS = 1.0
"""The variance of the readings, in steps squared, from which only strongly skewed noise has a bias that matters."""
_QUOTED_TO = 0.1
"""Of σ, or a step if that is more. The sentences round a position to a few digits beyond this."""
_EVEN_GAPS = 1.1
"""Levels are evenly spaced if their median gap is under so many times the least, which allows for printing."""


class Finding(NamedTuple):
    """Of two with one flag, the later speaks."""

    flag: str
    where: Array | bool
    """The columns in which it is raised."""
    sentence: str
    facts: Fields | None = None
    """What the sentence quotes in braces, for each column."""
    answer: Answer | None = None
    """With the interval that allows for it. No check moves a location."""
    is_gradual: bool = False
    """Whether faint signs widen that too, with no flag unless they double it."""
    adds: bool = False
    """Whether its sentence follows an earlier one of its flag, and does not replace it."""


class Drift(IntEnum):
    """What the order of the readings shows."""

    NONE = 0
    IGNORED = 1
    """Correlation, in readings that the user asked to take as independent."""
    ALLOWED_FOR = 2
    SORTED = 3
    RUNS = 4
    """Neighbouring readings lie on the same side of a curve."""
    MOVED = 5
    """The value under a closed loop did."""
    ROUGH = 6
    """A curve wanders at random."""


class Apart(IntEnum):
    """Why columns keep their own σ."""

    NOT_ASKED = 0
    UNLIKE_THE_POOL = 1
    NO_POOL = 2


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Each array has an element or a row for each column."""

    answer: Answer
    """Before any widening."""
    confidence: float
    origin: Origin
    instrument: Instrument

    # The readings.
    every: Levels
    as_read: Levels
    """Those that are not outliers. ``spacing`` is theirs, and ``good`` has them put on their grid."""
    spacing: Spacing
    good: Levels
    codes: Levels | None = None
    """The good readings' raw codes, if dither is known to have been subtracted."""
    outliers: Outliers
    screening: Literal["auto", "stated", "residuals"] = "auto"
    """Whether the outliers' share was learnt, or stated, or they were found among a regression's residuals."""
    may_wrap: bool = False
    """Whether the model takes a period."""

    # Their order, where the model keeps it.
    series: Series | None = None
    kept: Array | None = None
    """Which of the series are good."""
    value: Array | None = None
    """At each of them, under Gaussian noise. A constant has one for each column."""
    dither_is_recorded: bool = False
    uneven_dither: Array | None = None
    """Where the series' dither is, if the model has tested that already."""
    drift: Array | Drift = Drift.NONE
    growth: Array | float = 1.0
    """Of the interval, for dependence. Weak signs of it widen the interval a little with no drift declared."""
    hums: Array | bool = False

    # The noise.
    pool: SharedNoise | None = None
    """The σ that these columns share with others."""
    stands_apart: Apart = Apart.NOT_ASKED
    uniform: bool = False
    """Whether the noise is said to include a step of uniform dither, so that one or two levels lack nothing."""
    shapes: Memo | None = None
    """If the noise may have any shape: what that does to the histograms that were met so far."""
    without_sigma: Callable[[Array], Answer]
    """Fits some columns again with σ unknown."""
    doubts_sigma: Array | bool = False
    """Where the model has found by itself that the stated σ is too low."""

    # Only for a value that moves.
    predicted: Array | None = None
    """The value at each reading, as the others alone would put it."""
    fit_variance: float = 0.0
    """The mean variance of the fitted value."""
    path: Array | None = None
    """All its readings, in the order of time."""
    on_change: bool = False
    """Whether they were logged only when they changed."""
    skipping: float = 0.0
    """The share of such rows that skip a level."""
    is_counter: bool = False
    """Whether they were said to be a running total."""
    n_resets: int = 0
    """How often that started again. Counted also in readings that only look like one."""

    @classmethod
    def along(cls, block: Block, every: Series, is_good: Array, series: Series, value: Array, **others: Any) -> Self:
        """For one column that moves. The ``series`` has its good readings, and any that a log on change left out."""
        all_kept = np.ones(series.steps.shape, dtype=bool)
        as_read = levels_of(series, all_kept)
        spacing = _spacing_of_a_path(as_read)
        n_outliers = np.count_nonzero(~is_good) if every.weights is None else every.weights[0, ~is_good].sum()
        return cls(
            origin=block.origin,
            instrument=block.instrument,
            every=levels_of(every, np.ones((1, len(is_good)), dtype=bool)),
            as_read=as_read,
            spacing=spacing,
            good=snap(as_read, spacing),
            codes=None if series.dither is None else code_levels(series, all_kept),
            outliers=replace(Outliers.none(1), n_far=np.array([n_outliers], dtype=float)),
            series=series,
            kept=all_kept,
            value=value[None],
            **others,
        )

    def __len__(self) -> int:
        return len(self.good)

    @property
    def moves(self) -> bool:
        return self.predicted is not None

    @cached
    def residuals(self) -> Levels:
        if not self.moves:
            return self.good.shifted(-self.answer.location)
        assert self.series is not None
        assert self.kept is not None
        return levels_of(replace(self.series, steps=self.series.steps - self.value), self.kept)

    @property
    def pooled(self) -> bool:
        """Whether σ is as good as known from other columns."""
        return self.pool is not None and self.pool.identified

    @cached
    def stated(self) -> Array:
        """σ/Δ, or NaN."""
        return self.instrument.sigma / self.origin.delta

    @cached
    def known(self) -> Array:
        """Whether σ is, or is not needed."""
        return np.isfinite(self.stated) | (self.pooled or self.uniform)

    @cached
    def may_keep_to_levels(self) -> bool:
        """Whether any column is plain or has a single value. If not, several checks have nothing to do."""
        return bool((self.spacing.plain | (self.good.extent < FLOAT_SLACK)).any())

    @cached
    def has_outliers(self) -> bool:
        return self.outliers.are_any

    @cached
    def grows(self) -> bool:
        return bool(np.count_nonzero(self.growth > 1))

    @cached
    def one_level(self) -> Array:
        return (self.good.extent < FLOAT_SLACK) & ~self.answer.stuck & (not self.uniform)

    @cached
    def unidentified(self) -> Array:
        """Whether σ rests on its prior."""
        if not self.may_keep_to_levels:
            return ~self.known & self.answer.unbounded
        two_levels = self.spacing.plain & (self.good.as_ordinary().extent < UNDER_TWO_STEPS)
        return ~self.known & (self.answer.unbounded | two_levels | self.one_level)

    @cached
    def few_levels(self) -> Array:
        """Whether the readings are plain, and so quiet that rounding may bias their mean."""
        found = self.spacing.plain.copy()
        rows = np.flatnonzero(found)
        if len(rows):
            found[rows] = self.good.select(rows).as_ordinary().variance < _FEW_LEVELS
        return found

    @cached
    def split(self) -> Array:
        """Whether there are two populations."""
        return ~np.isnan(self.outliers.lower_population)

    @cached
    def borrows_sigma(self) -> Array:
        """Whether the frame's was taken, although none was given or pooled."""
        return (self.outliers.borrows > 0) & ~self.known

    @cached
    def outliers_kept(self) -> Array:
        """Whether a stated share has left some in."""
        if self.screening != "stated":
            return np.zeros(len(self), dtype=bool)
        return screen(self.good, self.spacing.repeats).finds_any

    def drifts(self, kind: Drift) -> Array:
        # NumPy is slow to convert an enumeration.
        return np.asarray(self.drift == int(kind))

    @cached
    def n_good(self) -> Array:
        return self.every.count - self.outliers.count if self.has_outliers else self.every.count

    @cached
    def n_effective(self) -> Array:
        return np.maximum(self.n_good / self.growth**2, np.minimum(self.good.count, 1))

    @cached
    def efficiency(self) -> Array:
        """The effective sample size over the number of good readings."""
        return self.n_effective / self.n_good

    def with_sigma_unknown(self, where: Array) -> Answer:
        """Blank in the other columns."""
        free = self.without_sigma(np.flatnonzero(where))
        return free if where.all() else Answer.blank(len(self)).with_rows(where, free)

    def quoting(self, **positions: Array) -> Fields:
        """Positions in steps as facts: in the readings' unit, and with the scale to which they are rounded."""
        origin = self.origin if self.moves else self.origin.turned_to(self.answer.location)
        scale = origin.delta * np.fmax(_QUOTED_TO * self.answer.sigma, 1)
        return {name: origin.position(each) for name, each in positions.items()} | {"scale": scale}


def once_per_fit(compute: Callable[[Fit], _T]) -> Callable[[Fit], _T]:
    """For what several checks need."""

    @wraps(compute)
    def remembered(fit: Fit) -> _T:
        if compute.__name__ not in vars(fit):
            vars(fit)[compute.__name__] = compute(fit)
        found: _T = vars(fit)[compute.__name__]
        return found

    return remembered


def _spacing_of_a_path(levels: Levels) -> Spacing:
    """A value may jump between levels that are far apart, so only evenly spaced ones show another step."""
    spacing = measure_spacing(levels)
    gaps = np.diff(levels.values[0])
    evenly_spaced = len(gaps) > 1 and np.median(gaps) < _EVEN_GAPS * gaps.min()
    return replace(spacing, other_grid=spacing.other_grid & evenly_spaced)
