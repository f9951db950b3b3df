"""The estimate of a constant in each column of a block: screen and integrate, allow for what the model omits, check.

See "Outliers", "The shape of the noise" and "Correlation" in docs/method.md.
"""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from skdither._outliers import Outliers, is_a_movement
from skdither._posterior.checks.dependence import allowing_for_dependence, measure_dependence
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.checks.noise_shape import allowing_for_shape
from skdither._posterior.checks.scores import scores_of
from skdither._posterior.checks.skew import allowing_for_skew
from skdither._posterior.checks.submission import Apart
from skdither._posterior.checks.verdict import estimate_fields
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.constant.histograms import Memo, may_recur
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant import robust
from skdither._posterior.models.constant.ambient import Ambient
from skdither._posterior.models.constant.gain import allowing_for_gain
from skdither._posterior.models.constant.robust import Policy
from skdither._readings.blocks.driver import run_kernel
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.block import Block, Series
from skdither._readings.core.levels import Levels, code_levels, merge_equal, stand_ins
from skdither._readings.core.readings import Instrument, Readings, Rows
from skdither._readings.grid.grid import Spacing, measure_spacing, snap
from skdither._types import Array, Fields

_BLOCK_SIZE = 420_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 22 MB a thread."""
_PILE, _PILE_OVER_FLOOR = 1.5, 3
"""Readings at the rails: more than one stray, and so many times what the floor puts in two codes."""
_FEWEST_IN_A_STATE = 3
"""Near outliers. Two may follow one another by chance."""


@dataclass(frozen=True)
class _Columns(Rows):
    """What the screening and the integral need of a block."""

    levels: Levels
    noise_scale: Array
    pitch: Array
    series: Series
    stand_ins: Array
    """For the series, as the levels have them."""


@dataclass(frozen=True)
class Constant:
    """A kernel for blocks with their series. One instance serves one fit, as it remembers the histograms it met."""

    posterior: Posterior
    policy: Policy
    ambient: Ambient | None
    allows_for_correlation: bool
    allows_for_shape: bool
    stands_apart: Apart = Apart.NOT_ASKED
    _memo: Memo = field(default_factory=Memo)
    _shape_memo: Memo = field(default_factory=Memo)

    def run(self, n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
        # Uneven codes, counts and recorded dither each add arrays of the block's size.
        is_lean = readings.weights is None and readings.dither is None and instrument.edges is None
        options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _BLOCK_SIZE if is_lean else _BLOCK_SIZE // 2}
        if self.posterior.uniform:
            # The mean needs no σ, and the checks of a stated one are for Gaussian noise.
            found = run_kernel(self, readings, replace(instrument, sigma=np.asarray(np.nan)), n_jobs=n_jobs, **options)
            for name in ("sigma", "sigma_low", "sigma_high"):
                found[name] = np.where(np.isnan(instrument.sigma), found[name], instrument.sigma)
        else:
            found = run_kernel(self, readings, instrument, n_jobs=n_jobs, **options)
        found["n_effective"][found["count"] == 0] = 0
        flag_the_empty(found["flags"], found["count"])
        return found

    def __call__(self, block: Block) -> Fields:
        as_read = merge_equal(block)
        spacing = measure_spacing(as_read)
        columns = self._columns(block, as_read, spacing)
        every = columns.levels
        policy = replace(self.policy, histogram=columns.series.weights is not None)
        answer, outliers = self._solve(block, columns, policy)

        good = every
        if outliers.count.any():
            # Without its outliers, a column may prove to be on a grid.
            as_read = as_read.where(outliers.spares(every.stand_ins))
            spacing = measure_spacing(as_read)
            good = snap(as_read, spacing)
        keeps_all = block.complete and good is every
        kept = np.ones(columns.stand_ins.shape, bool) if keeps_all else outliers.spares(columns.stand_ins)

        series = columns.series
        assert self.posterior.confidence is not None
        fit = Diagnostics(
            answer=answer,
            confidence=self.posterior.confidence,
            origin=block.origin,
            instrument=block.instrument,
            pool=self.posterior.shared,
            stands_apart=self.stands_apart,
            may_wrap=True,
            uniform=self.posterior.uniform,
            without_sigma=partial(self._without_sigma, columns, policy),
            doubts_sigma=outliers.too_wide > 0,
            every=every,
            as_read=as_read,
            spacing=spacing,
            good=good,
            codes=None if series.dither is None else code_levels(series, kept),
            series=series,
            dither_records=() if series.dither is None else (Record.about(answer.location[:, None], series, kept),),
            outliers=outliers,
            screening="auto" if policy.share == "auto" else "stated",
        )
        return estimate_fields(self._with_allowances(fit, kept, columns.noise_scale))

    def _columns(self, block: Block, as_read: Levels, spacing: Spacing) -> _Columns:
        series = block.series
        assert series is not None
        levels = snap(as_read, spacing)
        # Uniform dither moves a reading by one more step, so a level twice as far is still a neighbour.
        pitch_of_levels = 2.0 if self.posterior.uniform else 1.0
        return _Columns(
            levels=levels,
            noise_scale=block.ratio if self.posterior.shared is None else 1 / block.origin.delta,
            pitch=np.where(spacing.repeats, pitch_of_levels, 0.0),
            series=series,
            stand_ins=series.steps if series.bounds is None else stand_ins(series.steps, series.bounds, levels.pivot),
        )

    def _with_allowances(self, fit: Diagnostics, kept: Array, noise_scale: Array) -> Diagnostics:
        """For skew, a learnt gain, dependence and the noise's shape. The scores are those of the Gaussian fit."""
        scores = scores_of(fit, kept)
        if self.allows_for_shape:
            fit = allowing_for_skew(fit)
        fit = allowing_for_gain(fit)
        if scores is not None:
            dependence = measure_dependence(fit, scores, self.posterior, noise_scale)
            fit = allowing_for_dependence(fit, dependence, self.allows_for_correlation)
        if self.allows_for_shape:
            fit = allowing_for_shape(fit, self._shape_memo)
        return fit

    def _without_sigma(self, columns: _Columns, policy: Policy, rows: Array, seek_near: Array) -> Answer:
        unknown = np.full(len(rows), np.nan)
        unshared = replace(self.posterior, shared=None)
        levels = columns.levels.select(rows)
        answer, _ = robust.solve(unshared, levels, replace(policy, near=seek_near), unknown, columns.pitch[rows])
        return answer

    def _solve(self, block: Block, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        """Near outliers that follow one another are a state of the value, and are kept after all."""
        answer, outliers = self._solve_in_frame(block, columns, policy)
        # Among a few photons, strays follow one another by chance.
        is_faint = (columns.levels.count - outliers.count <= robust.FAINT) & (self.ambient is not None)
        suspects = np.flatnonzero((outliers.n_near >= _FEWEST_IN_A_STATE) & ~is_faint)
        if policy.share != "auto" or policy.histogram or not len(suspects):
            return answer, outliers

        kept = outliers.select(suspects).spares(columns.stand_ins[suspects])
        moving = suspects[is_a_movement(columns.series.steps[suspects], kept, answer.location[suspects])]
        if not len(moving):
            return answer, outliers
        with_state, far_only = self._solve_each_histogram_once(columns.select(moving), replace(policy, near=False))
        return answer.with_rows(moving, with_state), outliers.with_rows(moving, far_only)

    def _solve_in_frame(self, block: Block, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        if self.ambient is None:
            return self._solve_each_histogram_once(columns, policy)
        levels = columns.levels
        prior = self.ambient.prior(block.origin, block.ratio, middle=0.5 * (levels.least + levels.greatest))
        # Readings that pile up at a rail are bounds, and no pulse.
        of_floor = 2 * prior.share * levels.count / np.maximum(prior.span, 1)
        n_at_rails = (levels.weights * levels.railed).sum(axis=1)
        piled = n_at_rails >= np.minimum(levels.count, _PILE + _PILE_OVER_FLOOR * of_floor)
        is_on_floor = ~piled & prior.is_resolved

        answer = Answer.blank(len(levels))
        outliers = Outliers.none(len(levels))
        if is_on_floor.any():
            rows = np.flatnonzero(is_on_floor)
            part = columns.select(rows)
            settings = policy, part.noise_scale, part.pitch, prior.select(rows)
            for places, its_answer, its_outliers in robust.solve_on_floor(self.posterior, part.levels, *settings):
                answer = answer.with_rows(rows[places], its_answer)
                outliers = outliers.with_rows(rows[places], its_outliers)
        if not is_on_floor.all():
            its_answer, its_outliers = self._solve_each_histogram_once(columns.select(~is_on_floor), policy)
            answer = answer.with_rows(~is_on_floor, its_answer)
            outliers = outliers.with_rows(~is_on_floor, its_outliers)
        return answer, outliers

    def _solve_each_histogram_once(self, columns: _Columns, policy: Policy) -> tuple[Answer, Outliers]:
        if not may_recur(columns.levels).any():
            return robust.solve(self.posterior, columns.levels, policy, columns.noise_scale, columns.pitch)

        def solver(levels: Levels, settings: Array) -> Array:
            noise_scale, pitch, _ = settings.T
            return _packed(*robust.solve(self.posterior, levels, policy, noise_scale, pitch))

        # All that can change an answer must be among the settings by which it is remembered.
        settings = np.column_stack([columns.noise_scale, columns.pitch, np.full(len(columns.pitch), policy.near)])
        return _unpacked(*self._memo.solve(solver, columns.levels, settings))


def _packed(answer: Answer, outliers: Outliers) -> Array:
    """A row of numbers for each column."""
    return np.column_stack([*vars(answer).values(), *vars(outliers).values()])


def _unpacked(packed: Array, origin: Array) -> tuple[Answer, Outliers]:
    """The other way, with the positions moved back from zero to each column's ``origin``."""
    of_answer, of_outliers = np.split(np.ascontiguousarray(packed.T), [len(fields(Answer))])
    answer = Answer(*of_answer)
    outliers = Outliers(*of_outliers)
    for record in (answer, outliers):
        for name in record.POSITIONS:
            getattr(record, name)[:] += origin
    return replace(answer, stuck=answer.stuck > 0, unbounded=answer.unbounded > 0), outliers
