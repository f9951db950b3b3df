"""What follows from a model's `submission`: each thing that a check asks of a fit. See "The checks" in docs/method.md.

Each property has an element for each column. It is worked out once, and only if some check needs it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skdither._outliers import BACKGROUND_SHARE, screen
from skdither._posterior.checks import circle, evenness, misfit, piles
from skdither._posterior.checks.dependence import Stretched, stretch
from skdither._posterior.checks.dither_mismatch import Fault, Mismatch, find_mismatch
from skdither._posterior.checks.periods import likely_period
from skdither._posterior.checks.printing import printing_error
from skdither._posterior.checks.submission import Drift, Submission
from skdither._readings.core.block import FLOAT_SLACK, UNDER_TWO_STEPS
from skdither._readings.core.caching import cached
from skdither._readings.core.levels import Levels
from skdither._types import Array
from skdither.theory._regimes import boundaries

_FEWEST_FOR_DEAD = 10
"""Readings. With fewer, a live converter under random dither keeps its code at least one time in five."""
_MERGES_CODES = 0.15
"""In steps. Printing with a greater error has rounded to over half a step, so that it may have merged codes."""


class Printing(NamedTuple):
    error: Array
    """That which too few printed digits leave."""
    explains_gaps: Array
    """Whether they are why the gaps between the levels are uneven."""


class Piles(NamedTuple):
    """Each of shape (2, columns), for the lowest code and the highest."""

    found: Array
    """Where readings pile up although no limit was given."""
    codes: Array
    """As they were logged."""


@dataclass(frozen=True, kw_only=True)
class Diagnostics(Submission):
    # What the levels can show.

    @cached
    def stated(self) -> Array:
        """σ/Δ, or NaN."""
        return self.instrument.sigma / self.origin.delta

    @cached
    def known(self) -> Array:
        """Whether σ is, or is not needed."""
        return ~np.isnan(self.stated) | self.pooled | self.uniform

    @cached
    def one_level(self) -> Array:
        return (self.good.extent < FLOAT_SLACK) & ~self.answer.stuck & (not self.uniform)

    @cached
    def may_be_noisy(self) -> Array:
        """Of readings on one level: whether σ may be so great that plain readings do as well as dithered ones."""
        if not self.one_level.any():
            return self.one_level
        greatest = np.where(self.known, self.answer.sigma, self.answer.sigma_high)
        return self.one_level & (self.good.count > 1) & (greatest >= boundaries(self.every.count)[1])

    @cached
    def unidentified(self) -> Array:
        """Whether σ rests on its prior."""
        two_levels = self.spacing.plain & (self.good.as_ordinary().extent < UNDER_TWO_STEPS)
        return ~self.known & (self.answer.unbounded | two_levels | self.one_level)

    @cached
    def two_levels(self) -> Array:
        """Whether the value may be anywhere from the mean of two neighbouring levels to their threshold."""
        if self.any_shape is None:
            return self.in_every_column(False)
        return self.unidentified & (self.good.size == 2) & ~np.isnan(self.any_shape.low) & ~self.good.has_rail

    @cached
    def unchanged(self) -> Array:
        """The share of a code's width that the dither has spanned while the code stayed; 0 if it changed."""
        if self.codes is None:
            return np.zeros(len(self.good))
        stayed = (self.codes.size == 1) & (self.good.count >= _FEWEST_FOR_DEAD) & ~self.answer.stuck
        return np.where(stayed, self.good.extent / self.code_width, 0)

    @property
    def code_width(self) -> Array:
        """Of the least reading's."""
        lower, upper = self.good.first_ends
        return upper - lower

    # Outliers.

    @cached
    def split(self) -> Array:
        """Whether there are two populations."""
        return ~np.isnan(self.outliers.lower_population)

    @cached
    def sets_aside(self) -> Array:
        return self.outliers.count > 0

    @cached
    def borrows_sigma(self) -> Array:
        """Whether the frame's was taken, although none was given or pooled."""
        return (self.outliers.borrows > 0) & ~self.known

    @cached
    def outliers_kept(self) -> Array:
        """Whether a stated share has left some in."""
        if self.screening != "stated":
            return self.in_every_column(False)
        return screen(self.good, self.spacing.repeats).finds_any

    # Dependence.

    def drifts(self, kind: Drift) -> Array:
        return self._drift_numbers == int(kind)

    @cached
    def _drift_numbers(self) -> Array:
        # NumPy is slow to convert an enumeration.
        return np.array([int(self.drift)]) if isinstance(self.drift, Drift) else self.drift

    @cached
    def n_effective(self) -> Array:
        n_good = self.every.count - self.outliers.count
        return np.maximum(n_good / self.growth**2, np.minimum(self.good.count, 1))

    @cached
    def efficiency(self) -> Array:
        """The effective sample size over the number of good readings."""
        return self.n_effective / (self.every.count - self.outliers.count)

    @cached
    def stretched(self) -> Stretched:
        growth = np.full(len(self.good), self.growth, dtype=float)
        # A line's answer comes widened, since each of its directions grows by its own factor.
        if self.moves or not (growth > 1).any():
            return Stretched(self.answer, growth)
        return stretch(self.answer, self.good, growth, self.unidentified)

    @cached
    def error(self) -> Array:
        """The standard error once dependence is allowed for; along a curve, its median."""
        error = self.stretched.answer.standard_error
        return np.nanmedian(error, keepdims=True) if self.moves else error

    # A wrong σ.

    @cached
    def refutes_sigma(self) -> Array:
        misfits = self.in_every_column(self.doubts_sigma)
        if not np.isnan(self.stated).all():
            about_fit = self.residuals or self.good.shifted(-self.answer.location)
            plain = self.spacing.repeats & (not self.moves)
            refuted = misfit.refutes_sigma(about_fit, plain, self.stated, self.efficiency, self.fit_variance)
            # Background under the good readings would spoil the test.
            misfits |= refuted & (self.outliers.n_near < 1 + BACKGROUND_SHARE * self.every.count)
        if not misfits.any():
            return misfits
        value_is_lost = self.drifts(Drift.RUNS) | self.drifts(Drift.MOVED)
        has_another_cause = value_is_lost | self.outliers_kept | self.answer.stuck
        return misfits & ~has_another_cause

    # A wrong step.

    @cached
    def printing(self) -> Printing:
        if self.codes is not None:
            return Printing(np.zeros(len(self.good)), self.in_every_column(False))
        return Printing(*printing_error(self.as_read, self.origin, self.instrument))

    @cached
    def off_the_grid(self) -> Array:
        """Whether the levels by themselves contradict the step."""
        if self.codes is None:
            ratio = self.answer.sigma if self.pooled else self.stated
            misses = misfit.is_too_narrow(self.good, self.spacing, ratio) | self.spacing.other_grid
        else:
            misses = misfit.codes_miss_the_step(self.codes) & ~self.drifts(Drift.MOVED)
        return misses & self._was_told_a_grid

    @cached
    def misses_the_step(self) -> Array:
        if self.residuals is None or self.spacing.plain[0]:
            return self.off_the_grid
        # A curve that follows a faulty dither leaves little scatter too.
        too_close = misfit.scatters_too_little(self.residuals, self.fit_variance) & self.dither_fault_is(Fault.NONE)
        return self.off_the_grid | (too_close & self._was_told_a_grid)

    @cached
    def _was_told_a_grid(self) -> Array:
        return ~self.printing.explains_gaps & (self.instrument.edges is None and not self.instrument.inferred)

    # A faulty dither.

    @cached
    def uneven_dither(self) -> Array:
        series = self.series
        if series is None or series.dither is None:
            return self.in_every_column(False)
        # The error of a fitted value blurs its place in the step, as the noise does.
        blur = np.hypot(self.answer.sigma, np.sqrt(self.fit_variance))
        counts = series.counts
        places = evenness.places_in_step(np.where(counts > 0, series.dither, 0))
        return evenness.is_uneven(places, counts, blur)

    @cached
    def mismatch(self) -> Mismatch:
        if self.codes is None or not self.dither_records:
            return Mismatch.none(len(self.good))
        of_each_record = [
            find_mismatch(record, self.as_read, self.codes, self.uneven_dither, self.confidence)
            for record in self.dither_records
        ]
        sharpest = min(of_each_record, key=Mismatch.least_reach_of_a_fault)
        # A wrong step spoils the tests, and has a flag of its own.
        return replace(sharpest, fault=np.where(self.off_the_grid, Fault.NONE, sharpest.fault))

    def dither_fault_is(self, fault: Fault) -> Array:
        return self.mismatch.fault == int(fault)

    @cached
    def gain_unseen(self) -> Array:
        return self.in_every_column(self.instrument.gain_unseen)

    # Rails that were not given.

    @cached
    def piles(self) -> Piles:
        codes = self.good if self.codes is None else self.codes
        as_logged = self.origin.position(np.array([codes.least, codes.greatest]) - self.instrument.truncation)
        found = self._heavy_ends(codes)
        if self.instrument.has_rails:
            found[:, 1] |= piles.is_one_code_short(codes, as_logged[1], self.instrument, self.origin.delta)

        printing_merges_codes = self.printing.explains_gaps & (self.printing.error > _MERGES_CODES)
        counts_mislead = self.split | printing_merges_codes
        can_clip = self.instrument.edges is None and not self.instrument.wraps
        return Piles(found.T & ~counts_mislead & can_clip, as_logged)

    def _heavy_ends(self, codes: Levels) -> Array:
        """Of shape (columns, 2)."""
        found = piles.piles_up(codes, self.efficiency, self.hums, self.at_ends)
        if self.dither_records and not self.moves and found.any():
            # A wide dither also spreads the codes evenly, and ends them abruptly.
            rows = np.flatnonzero(found.any(axis=1))
            record = self.dither_records[0].select(rows)
            found[rows] &= piles.line_runs_past_the_ends(record.codes, record.dither, record.good)
        if self.good.bounds is not None:
            is_a_known_rail = np.isinf(self.good.bounds).any(axis=1)
            found &= ~is_a_known_rail
        return found

    # Readings that wrap.

    @cached
    def turn(self) -> Array | None:
        """The period, in steps."""
        return None if self.origin.period is None else self.origin.period / self.origin.delta

    @cached
    def round_the_circle(self) -> Array:
        """The least half-width that the readings' spread round a circle allows."""
        assert self.turn is not None
        if self.moves:
            return circle.half_width_of_curve(self.usual_surprise, self.turn)
        return circle.half_width(self.good, self.turn, self.efficiency, self.confidence)

    @cached
    def undirected(self) -> Array:
        if self.turn is None:
            return self.in_every_column(False)
        return self.round_the_circle >= 0.5 * self.turn

    @cached
    def likely_period(self) -> Array:
        """Where no period was given, the one at which the readings seem to wrap; else NaN."""
        if not self.may_wrap or self.instrument.wraps or self.instrument.has_rails:
            return np.full(len(self.good), np.nan)
        return likely_period(self.every, self.origin, self.answer.sigma, self.path)
