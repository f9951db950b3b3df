"""What every model hands to the checks. `diagnostics` works out what follows. See "The checks" in docs/method.md."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from skdither._outliers import Outliers
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.checks.piles import InputsAtEnds
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._readings.core.block import Origin, Series
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Instrument
from skdither._readings.grid.grid import Spacing
from skdither._types import Array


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


class AnyShape(NamedTuple):
    """The answer, were the noise of unknown shape; NaN where that hardly matters."""

    low: Array
    high: Array
    standard_error: Array


@dataclass(frozen=True, kw_only=True)
class Submission:
    """Each array has an element for each column."""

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
    series: Series | None = None
    dither_records: tuple[Record, ...] = ()
    """If the dither was recorded. A value that moves has several, and of those that fail the sharpest speaks."""
    outliers: Outliers
    screening: Literal["auto", "stated", "residuals"] = "auto"
    """Whether the outliers' share was learnt, or stated, or they were found among a regression's residuals."""
    may_wrap: bool = False
    """Whether the model takes a period."""

    # The noise.
    pool: SharedNoise | None = None
    """The σ that these columns share with others."""
    stands_apart: Apart = Apart.NOT_ASKED
    uniform: bool = False
    """Whether the noise is said to include a step of uniform dither, so that one or two levels lack nothing."""
    any_shape: AnyShape | None = None
    without_sigma: Callable[[Array, Array], Answer]
    """Fits some columns again with σ unknown, given whether to seek near outliers in each."""
    doubts_sigma: Array | bool = False
    """Where the model has found by itself that the stated σ is too low."""

    # Their order.
    drift: Array | Drift = Drift.NONE
    growth: Array | float = 1.0
    """Of the interval, for dependence. Weak signs of it widen the interval a little with no drift declared."""
    hums: Array | bool = False

    # Only for a value that moves.
    residuals: Levels | None = None
    fit_variance: float = 0.0
    """The mean variance of the fitted value."""
    at_ends: InputsAtEnds | None = None
    usual_surprise: float = 0.0
    """The median distance of its readings from where the others would put them."""
    path: Array | None = None
    """Its readings, in the order of time."""
    on_change: bool = False
    """Whether they were logged only when they changed."""
    skipping: float = 0.0
    """The share of such rows that skip a level."""
    is_counter: bool = False
    """Whether they were said to be a running total."""
    n_resets: int = 0
    """How often that started again. Counted also in readings that only look like one."""

    @property
    def moves(self) -> bool:
        return self.residuals is not None

    @property
    def pooled(self) -> bool:
        """Whether σ is as good as known from other columns."""
        return self.pool is not None and self.pool.identified

    def in_every_column(self, truth: Array | bool) -> Array:
        return np.full(len(self.good), truth)
