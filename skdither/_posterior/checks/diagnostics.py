"""What every model hands to the checks, and what follows from it. Lengths are in steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal

import numpy as np

from skdither._posterior.checks import circle, evenness, misfit
from skdither._posterior.checks.dither_mismatch import Fault, Mismatch, find_mismatch
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.outliers.screening import Outliers, screen
from skdither._readings.block import Origin, Series
from skdither._readings.caching import cached
from skdither._readings.grid import Spacing
from skdither._readings.levels import Levels
from skdither._readings.printing import printing_error
from skdither._readings.readings import Instrument
from skdither._types import Array

_LEVERAGE = 2.0
"""Steps that the estimate from two levels may move for each step that their mean does, as when one level is rare."""
BACKGROUND_SHARE = 0.03
"""If more of the readings are near outliers, others must lie among the good ones. Fewer may be the noise's own tail."""


class Drift(IntEnum):
    """What the order of the readings shows. The last three are for a fit that moves, a closed loop and a curve."""

    NONE, IGNORED, ALLOWED_FOR, SORTED, RUNS, MOVED, ROUGH = range(7)


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Each array has an element for each column. The properties are worked out once, and only if they are needed."""

    answer: Answer
    """Before any widening."""
    confidence: float
    origin: Origin
    instrument: Instrument
    pooled: bool = False
    """Whether σ is as good as known from other columns."""
    noisier_level: float = misfit.NOISIER_LEVEL
    """The chance, under a pooled σ, below which a column's scatter counts as too great for it."""
    may_wrap: bool = False
    """Whether the model takes a period."""
    uniform: bool = False
    """Whether the noise is said to include a step of uniform dither, so that one or two levels lack nothing."""
    any_shape: Array | None = None
    """The low and high end and the standard error, were the noise of unknown shape; NaN where that hardly matters."""
    without_sigma: Callable[[Array, Array], Answer]
    """Fits some columns again with σ unknown, given whether to seek near outliers in each."""
    doubts_sigma: Array | bool = False
    """Where the model has found by itself that the stated σ is too low."""
    every: Levels
    as_read: Levels
    """The readings that are not outliers. ``spacing`` is theirs, and ``good`` has them put on their grid."""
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
    drift: Array | Drift = Drift.NONE
    growth: Array | float = 1.0
    """Of the interval, for dependence. Weak evidence widens it a little with no drift declared."""
    hums: Array | bool = False
    residuals: Levels | None = None
    """Only for a value that moves, as are its mean variance, and the input and noise at the two outermost codes."""
    fit_variance: float = 0.0
    at_ends: tuple[Array, Array] | None = None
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

    def drifts(self, kind: Drift) -> Array:
        return self._drift_numbers == int(kind)

    @cached
    def _drift_numbers(self) -> Array:
        # NumPy is slow to convert an enumeration.
        return np.array([int(self.drift)]) if isinstance(self.drift, Drift) else self.drift

    @cached
    def stated(self) -> Array:
        """σ/Δ, or NaN."""
        return self.instrument.sigma / self.origin.delta

    @cached
    def known(self) -> Array:
        return ~np.isnan(self.stated) | self.pooled | self.uniform

    @cached
    def one_level(self) -> Array:
        return (self.good.greatest - self.good.least < 1e-6) & ~self.answer.stuck & (not self.uniform)

    @cached
    def unidentified(self) -> Array:
        ordinary = self.good.as_ordinary()
        two_levels = self.spacing.plain & (ordinary.greatest - ordinary.least < 1.5)
        return ~self.known & (self.answer.unbounded | two_levels | self.one_level)

    @cached
    def two_levels(self) -> Array:
        """Whether the value may be anywhere from the mean of two neighbouring levels to their threshold."""
        if self.any_shape is None:
            return np.zeros(len(self.good), dtype=bool)
        return self.unidentified & (self.good.size == 2) & ~np.isnan(self.any_shape[0]) & ~self.good.has_rail

    @cached
    def unchanged(self) -> Array:
        """The share of a code's width that the dither has spanned while the code stayed; 0 if it changed."""
        if self.codes is None:
            return np.zeros(len(self.good))
        stayed = (self.codes.size == 1) & (self.good.count >= 10) & ~self.answer.stuck
        return stayed * (self.good.greatest - self.good.least) / np.ptp(self.good.first_ends, axis=0)

    @cached
    def split(self) -> Array:
        return ~np.isnan(self.outliers.lower_population)

    @cached
    def sets_aside(self) -> Array:
        return np.asarray(self.outliers.count > 0)

    @cached
    def close_call(self) -> Array:
        """Whether readings that may be outliers decide the answer."""
        other = self.outliers.other_location
        if np.isnan(other).all():
            return np.zeros(len(other), dtype=bool)
        return (other < self.answer.low) | (other > self.answer.high)

    @cached
    def outliers_kept(self) -> Array:
        """Whether a stated share has left some in."""
        if self.screening != "stated":
            return np.zeros(len(self.good), dtype=bool)
        return screen(self.good, self.spacing.repeats).finds_any

    @cached
    def n_effective(self) -> Array:
        return np.maximum((self.every.count - self.outliers.count) / self.growth**2, np.minimum(self.good.count, 1))

    @cached
    def efficiency(self) -> Array:
        """The effective sample size over the number of good readings."""
        return self.n_effective / (self.every.count - self.outliers.count)

    @cached
    def stretched(self) -> tuple[Answer, Array]:
        """The answer scaled for dependence, but not past the readings' own range; and how much it grew."""
        answer, good, growth = self.answer, self.good, self.growth * np.ones(len(self.good))
        if not (growth > 1).any():
            return answer, growth
        # On two levels most of the interval is ignorance of σ, which correlation leaves as it is.
        two = np.flatnonzero(self.unidentified)
        sampling = _LEVERAGE**2 * good.select(two).moments()[2] / good.count[two] / answer.standard_error[two] ** 2
        growth[two] = np.sqrt(1 + (growth[two] ** 2 - 1) * np.minimum(sampling, 1))
        # If most readings are on an outermost level, the value may lie on its far side.
        first, last = (good.weights[np.arange(len(good)), end] > 0.7 * good.count for end in (0, good.size - 1))
        low = np.maximum(answer.location + growth * (answer.low - answer.location), good.least - 0.5 * first)
        high = np.minimum(answer.location + growth * (answer.high - answer.location), good.greatest + 0.5 * last)
        wider = answer.covering((growth > 1) & np.isfinite(answer.high - answer.low), low, high)
        grew = np.fmax((wider.high - wider.low) / (answer.high - answer.low), 1)
        return replace(wider, standard_error=answer.standard_error * grew), grew

    @cached
    def refutes_sigma(self) -> Array:
        if np.isnan(self.stated).all():
            return np.zeros(len(self.good), dtype=bool)
        about = self.residuals or self.good.shifted(-self.answer.location)
        plain = self.spacing.repeats & (self.residuals is None)
        return self._sigma_at_fault(misfit.refutes_sigma(about, plain, self.stated, self.efficiency, self.fit_variance))

    @cached
    def refutes_pool(self) -> Array:
        if not self.pooled:
            return np.zeros(len(self.good), dtype=bool)
        about = self.good.shifted(-self.answer.location)
        model = self.spacing.repeats, self.answer.sigma, self.efficiency
        return self._sigma_at_fault(misfit.refutes_pool(about, *model, self.noisier_level))

    def _sigma_at_fault(self, refuted: Array) -> Array:
        # Background under the good readings would spoil the test.
        refuted = refuted & (self.outliers.n_near < 1 + BACKGROUND_SHARE * self.every.count) | self.doubts_sigma
        # Where the fit does not follow the value, the misfit is not σ's fault.
        lost = self.drifts(Drift.RUNS) | self.drifts(Drift.MOVED)
        return refuted & ~(self.outliers_kept | self.answer.stuck | lost)

    @cached
    def printing(self) -> tuple[Array, Array]:
        """The error that too few printed digits leave, and whether they explain the uneven gaps between levels."""
        if self.codes is not None:
            return np.zeros(len(self.good)), np.zeros(len(self.good), dtype=bool)
        return printing_error(self.as_read, self.origin, self.instrument)

    @cached
    def error(self) -> Array:
        """The standard error once dependence is allowed for; along a curve, its median."""
        error = self.stretched[0].standard_error
        return error if self.residuals is None else np.nanmedian(error, keepdims=True)

    @cached
    def off_the_grid(self) -> Array:
        """Whether the levels by themselves contradict the step."""
        if self.codes is None:
            ratio = self.answer.sigma if self.pooled else self.stated
            misses = misfit.is_too_narrow(self.good, self.spacing, ratio) | self.spacing.other_grid
        else:
            misses = misfit.codes_miss_the_step(self.codes) & ~self.drifts(Drift.MOVED)
        return misses & self._has_grid

    @cached
    def misses_the_step(self) -> Array:
        if self.residuals is None or self.spacing.plain[0]:
            return self.off_the_grid
        # A curve that follows a faulty dither leaves little scatter too.
        too_close = misfit.scatters_too_little(self.residuals, self.fit_variance) & self.contradicts_dither(Fault.NONE)
        return self.off_the_grid | (too_close & self._has_grid)

    @cached
    def _has_grid(self) -> Array:
        return ~self.printing[1] & ~self.instrument.stepless & (self.instrument.edges is None)

    @cached
    def uneven_dither(self) -> Array:
        series = self.series
        if series is None or series.dither is None:
            return np.zeros(len(self.good), dtype=bool)
        # The error of a fitted value blurs its place in the step, as the noise does.
        blur = np.hypot(self.answer.sigma, np.sqrt(self.fit_variance))
        counts = series.counts
        return evenness.is_uneven(evenness.places_in_step(np.where(counts > 0, series.dither, 0)), counts, blur)

    @cached
    def mismatch(self) -> Mismatch:
        if self.codes is None or not self.dither_records:
            return Mismatch.none(len(self.good))
        readings = self.as_read, self.codes, self.uneven_dither
        each = [find_mismatch(record, *readings, self.confidence) for record in self.dither_records]
        found = min(each, key=lambda one: one.reach.min(where=one.fault != Fault.NONE, initial=np.inf))
        # A wrong step spoils the tests, and has a flag of its own.
        return replace(found, fault=np.where(self.off_the_grid, Fault.NONE, found.fault))

    def contradicts_dither(self, fault: Fault) -> Array:
        return self.mismatch.fault == int(fault)

    @cached
    def gain_unseen(self) -> Array:
        return np.full(len(self.good), self.instrument.gain_unseen)

    @cached
    def piles(self) -> tuple[Array, Array]:
        """Whether readings pile up at each end where no limit was given, and the outermost codes as logged."""
        instrument, delta, codes = self.instrument, self.origin.delta, self.good if self.codes is None else self.codes
        piled = misfit.piles_up(codes, self.efficiency, self.hums, self.at_ends)
        ends = self.origin.position(np.array([codes.least, codes.greatest]) - instrument.truncation)
        if self.dither_records and self.residuals is None and (rows := np.flatnonzero(piled.any(axis=1))).size:
            # A wide dither also spreads the codes evenly, and ends them abruptly.
            record = self.dither_records[0].select(rows)
            piled[rows] &= misfit.line_runs_past_the_ends(record.codes, record.dither, record.good)
        if self.good.bounds is not None:
            piled &= ~np.isinf(self.good.bounds).any(axis=1)
        if instrument.has_rails:
            # A converter with 2ⁿ codes ends at 2ⁿ − 1, which is easily forgotten.
            bits = np.log2(np.clip((instrument.high - np.nan_to_num(instrument.low, neginf=0)) / delta, 1, 1e30))
            one_short = (np.abs(bits - np.round(bits)) < 1e-9) & (np.abs((instrument.high - ends[1]) / delta - 1) < 0.1)
            heavy = codes.weights[np.arange(len(codes)), codes.size - 1] > 0.5 * codes.count
            piled[:, 1] |= one_short & (bits >= 6) & heavy
        # Printing that merges codes distorts their counts.
        merged = self.printing[1] & (self.printing[0] > 0.15)
        return piled.T & ~(self.split | merged) & (instrument.edges is None and not instrument.wraps), ends

    @cached
    def turn(self) -> Array | None:
        return None if self.origin.period is None else self.origin.period / self.origin.delta

    @cached
    def round_the_circle(self) -> Array:
        """The least half-width that the readings' spread round a circle allows."""
        assert self.turn is not None
        if self.residuals is not None:
            return circle.half_width_of_curve(self.usual_surprise, self.turn)
        return circle.half_width(self.good, self.turn, self.efficiency, self.confidence)

    @cached
    def undirected(self) -> Array:
        return np.zeros(len(self.good), dtype=bool) if self.turn is None else self.round_the_circle >= 0.5 * self.turn

    @cached
    def likely_period(self) -> Array:
        """Where no period was given, the one at which the readings seem to wrap; else NaN."""
        if not self.may_wrap or self.instrument.wraps or self.instrument.has_rails:
            return np.full(len(self.good), np.nan)
        return circle.likely_period(self.every, self.origin, self.answer.sigma, self.path)
