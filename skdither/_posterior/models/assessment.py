"""The posterior of each column, widened for what its model leaves out, with the findings that qualify it."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from skdither._posterior.checks import misfit, widening
from skdither._posterior.checks.conclusion import Found, conclude
from skdither._posterior.checks.dependence import allow_for_dependence, good_in_series
from skdither._posterior.checks.findings import Finding
from skdither._posterior.checks.time_order import outliers_are_a_movement
from skdither._posterior.integration.contamination import within
from skdither._posterior.integration.histograms import Memo
from skdither._posterior.outliers.solver import Posterior
from skdither._readings.block import Block
from skdither._readings.driver import store
from skdither._readings.grid import Spacing, measure_spacing, snap
from skdither._readings.levels import Levels, code_levels, merge_equal
from skdither._readings.loading import Layout
from skdither._readings.printing import printing_error
from skdither._types import Array, Fields

_POSITIONS = ("location", "low", "high", "good_low", "good_high", "lower_population", "upper_population")
_OTHERS = ("standard_error", "sigma", "stuck", "unbounded", "n_outliers", "n_near", "n_unexplained")
_DEAD_FLAGGED, _DEAD_WIDENED, _DEAD = 0.9, 0.994, 1.05
"""Shares of a code's width that dither can span while the code stays. A live converter with no noise does so with a
chance of one less that share; at the second, widening adds under 3% to the mean width for 125 readings."""


@dataclass(frozen=True)
class Assessment:
    """A kernel for blocks with their series. One instance serves one fit, as it remembers the histograms it met."""

    layout: ClassVar[Layout] = Layout.SORTED_AND_SERIES
    posterior: Posterior
    confidence: float
    allows_for_correlation: bool
    _memo: Memo = field(default_factory=Memo)

    def __call__(self, block: Block) -> Fields:
        as_read = merge_equal(block)
        spacing = measure_spacing(as_read)
        levels = snap(as_read, spacing)
        fields = self._fit(block, levels, spacing.repeats)
        good = levels
        if fields["n_outliers"].any():
            kept = within(levels, fields["good_low"], fields["good_high"])
            as_read = as_read.where(kept)
            spacing = measure_spacing(as_read)
            good = snap(as_read, spacing)
        fields["mean"] = np.einsum("ij,ij->i", levels.weights, levels.values) / levels.count

        shared = self.posterior.shared
        known = ~np.isnan(block.ratio) if shared is None else np.full(len(block), shared.identified)
        found = self._of_levels(good, spacing, known, fields)
        found |= allow_for_dependence(block, good, spacing, fields, found, self.posterior, self.allows_for_correlation)
        found |= self._of_outliers(good, spacing, np.where(known, fields["sigma"], np.nan), fields)
        worth = fields["n_effective"] / (block.count - fields["n_outliers"])
        if known.any() and shared is None:
            found[Finding.SIGMA_REFUTED] = self._test_sigma(block, levels, good, spacing, worth, fields, found)

        codes, merged = good, np.zeros(len(block), dtype=bool)
        if block.series is not None and block.series.dither is not None:
            codes = code_levels(block.series, good_in_series(block, fields))
            found[Finding.UNEVEN_DITHER] = misfit.dither_is_uneven(block.series, fields["sigma"])
            found[Finding.CODE_NEVER_CHANGED] = _never_changed(codes, good, fields)
            mismatch = misfit.codes_miss_the_step(codes)
        else:
            error, explained = printing_error(as_read, block)
            found[Finding.FEW_DIGITS] = explained & (error > 0.3 * fields["standard_error"])
            widening.add_error(fields, error, self.confidence)
            narrow = misfit.is_too_narrow(good, spacing, np.where(known, fields["sigma"], np.nan))
            mismatch = (narrow | spacing.other_grid) & ~explained
            # Printing that merges codes distorts their counts.
            merged = explained & (error > 0.15)
        stepless = np.broadcast_to(block.instrument.stepless, len(block))
        even = block.instrument.edges is None
        found[Finding.STEP_MISMATCH], found[Finding.NO_STEP] = mismatch & ~stepless & even, stepless
        found[Finding.PILE_UP] = (
            _find_piles(block, codes, good, worth, fields) & even & ~(found[Finding.TWO_POPULATIONS] | merged)
        )
        return conclude(fields, found, block.count, block.origin, block.instrument.rounding)

    def _fit(self, block: Block, levels: Levels, plain: Array) -> Fields:
        noise = block.ratio if self.posterior.shared is None else 1 / block.origin.delta
        settings = np.column_stack([noise, plain, np.ones(len(block))])
        fields = self._solve(levels, settings) | ({} if levels.bounds is None else {"pivot": levels.pivot})
        rows = np.flatnonzero(fields["n_near"] >= 3)
        if len(rows) and self.posterior.outliers == "auto" and block.series is not None and block.weights is None:
            good = good_in_series(block, fields)[rows]
            if (rows := rows[outliers_are_a_movement(block.series.steps[rows], good, fields["location"][rows])]).size:
                store(fields, self._solve(levels.select(rows), settings[rows] * [1, 1, 0]), rows, len(block))
        return fields

    def _solve(self, levels: Levels, settings: Array) -> Fields:
        """Each row of ``settings`` has a column's noise, and whether it is plain and steady."""

        def solver(levels: Levels, settings: Array) -> Array:
            fields = self.posterior.solve(levels, settings[:, 0], settings[:, 1] > 0, settings[:, 2] > 0)
            return np.column_stack([fields[name] for name in _POSITIONS + _OTHERS])

        table, origin = self._memo.solve(solver, levels, settings)
        table[:, : len(_POSITIONS)] += origin[:, None]
        return dict(zip(_POSITIONS + _OTHERS, np.ascontiguousarray(table.T), strict=True))

    def _of_levels(self, good: Levels, spacing: Spacing, known: Array, fields: Fields) -> Found:
        """What too few levels, and rails, leave open."""
        stuck, ordinary = fields["stuck"] > 0, good.as_ordinary()
        one_level = (good.greatest - good.least < 1e-6) & ~stuck
        # Identical readings fit any value in their step if there is no noise, whatever the prior prefers.
        if (rows := np.flatnonzero(one_level & ~known)).size:
            widening.cover(fields, rows, *(end[:, 0] for end in good.select(rows).ends))
        two_levels = (spacing.plain & (ordinary.greatest - ordinary.least < 1.5)) | one_level
        return {
            Finding.ONE_LEVEL: one_level & (good.count > 1),
            Finding.SIGMA_UNIDENTIFIED: ~known & ((fields["unbounded"] > 0) | two_levels),
            Finding.STUCK_AT_RAIL: stuck,
            Finding.CLIPPED: good.has_rail,
        }

    def _of_outliers(self, good: Levels, spacing: Spacing, ratio: Array, fields: Fields) -> Found:
        lower, upper = fields["lower_population"], fields["upper_population"]
        split, distance = ~np.isnan(lower), upper - lower
        # The populations' medians are themselves rough.
        margin = 0.5 + 0.05 * distance[split]
        if split.any():
            widening.cover(fields, split, lower[split] - margin, upper[split] + margin, 0.5 * distance[split])
        found = {Finding.OUTLIERS_DISCOUNTED: fields["n_outliers"] > 0, Finding.TWO_POPULATIONS: split}
        if self.posterior.outliers != "auto":
            beside_a_rail = (good.weights * good.railed).sum(axis=1) > 0.1 * good.count
            found[Finding.OUTLIERS_KEPT] = (
                misfit.has_outliers(good.as_ordinary(), spacing.plain, ratio) & ~beside_a_rail
            )
        return found

    def _test_sigma(
        self, block: Block, levels: Levels, good: Levels, spacing: Spacing, worth: Array, fields: Fields, found: Found
    ) -> Array:
        """Where the readings refute the stated σ, the interval also covers what they say without it."""
        refuted = misfit.refutes_sigma(good, spacing.repeats, fields["location"], block.ratio, worth)
        # Background under the good readings would spoil that test.
        refuted &= fields["n_near"] < 1 + 0.03 * block.count
        if self.posterior.outliers == "auto":
            refuted |= fields["n_unexplained"] > 1 + 0.003 * block.count
        refuted &= ~found.get(Finding.OUTLIERS_KEPT, np.False_) & ~found[Finding.STUCK_AT_RAIL]
        if (rows := np.flatnonzero(refuted)).size:
            free = self.posterior.solve(
                levels.select(rows), np.full(len(rows), np.nan), spacing.repeats[rows], worth[rows] > 0.5
            )
            location, growth = free["location"], worth[rows] ** -0.5
            low, high = (location + growth * (free[end] - location) for end in ("low", "high"))
            error = np.hypot(growth * free["standard_error"], location - fields["location"][rows])
            widening.cover(fields, rows, low, high, error)
        return refuted


def _never_changed(codes: Levels, good: Levels, fields: Fields) -> Array:
    """Whether the code stayed while the dither crossed its whole width. If so, the dither has told nothing."""
    lower, upper = (end[:, 0] for end in good.ends)
    width = upper - lower
    spanned = (good.greatest - good.least) / width * ((codes.size == 1) & (good.count >= 10))
    rows = np.flatnonzero(spanned > _DEAD_WIDENED)
    reach = np.where(spanned[rows] > _DEAD, np.inf, 0.5 * width[rows])
    widening.cover(fields, rows, fields["location"][rows] - reach, fields["location"][rows] + reach, reach / np.sqrt(3))
    return spanned > _DEAD_FLAGGED


def _find_piles(block: Block, codes: Levels, good: Levels, worth: Array, fields: Fields) -> Array:
    """Whether readings pile up where no limit was given. The limits to try go into ``fields``."""
    instrument, delta = block.instrument, block.origin.delta
    piled = misfit.piles_up(codes, worth)
    shift = 0.5 * (instrument.rounding == "floor")
    lowest, highest = (block.origin.position(end - shift) for end in (codes.least, codes.greatest))
    if good.bounds is not None:
        piled &= ~np.isinf(good.bounds).any(axis=1)
        # A converter with 2ⁿ codes ends at 2ⁿ − 1, which is easily forgotten.
        bits = np.log2(np.minimum((instrument.high - np.nan_to_num(instrument.low, neginf=0)) / delta, 1e30).clip(1))
        one_short = (np.abs(bits - np.round(bits)) < 1e-9) & (np.abs(instrument.high - highest - delta) < 0.1 * delta)
        piled[:, 1] |= (
            one_short & (bits >= 6) & (codes.weights[np.arange(len(codes)), codes.size - 1] > 0.5 * codes.count)
        )
    fields["pile_low"] = np.where(piled[:, 0], lowest, instrument.low)
    fields["pile_high"] = np.where(piled[:, 1], highest, instrument.high)
    return piled[:, 0] | piled[:, 1]
