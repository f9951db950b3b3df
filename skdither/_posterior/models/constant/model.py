"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from skdither._posterior.checks.dependence import allowing_for_dependence, measure_dependence
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.checks.flags import add_to_outliers, flag_the_empty
from skdither._posterior.checks.misfit import NOISIER_LEVEL
from skdither._posterior.checks.noise_shape import allowing_for_shape
from skdither._posterior.checks.scores import scores_of
from skdither._posterior.checks.sentences import POOL_THEM
from skdither._posterior.checks.skew import allowing_for_skew
from skdither._posterior.checks.verdict import estimate_fields
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.constant.histograms import Memo, may_recur
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.models.constant.ambient import Ambient, find_ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.gain import GainLearner, allowing_for_gain
from skdither._posterior.models.constant.pooling import noisier_level, pool
from skdither._posterior.outliers import context
from skdither._posterior.outliers import shared as shared_background
from skdither._posterior.outliers.robust import Search, Share, solve
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.arguments import check_confidence, check_outliers, is_pooled
from skdither._readings.block import Block, Series
from skdither._readings.driver import run_kernel
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels, code_levels, merge_equal, stand_ins
from skdither._readings.loading import Layout
from skdither._readings.quantities import Quantities
from skdither._readings.readings import Columns, Instrument, Readings
from skdither._types import Array, Fields
from skdither.theory._arguments import one_of

_BLOCK_SIZE = 420_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 22 MB a thread."""
_MANY_COLUMNS, _SHORT = 50, 100
"""With σ unknown, a frame is looked at for background if so many of its columns have at most so many readings."""


def fit_constants(
    quantities: Quantities,
    instrument: Instrument,
    sigma: Any,
    outliers: Any,
    correlation: str,
    noise: str,
    confidence: float,
    n_jobs: int | None,
    advance: Callable[[int], object] | None = None,
) -> Fields:
    """Check the options, learn what the columns share, and fit each."""
    one_of("correlation", correlation, ("auto", "none"))
    one_of("noise", noise, ("auto", "gaussian", "uniform"))
    share, confidence, uniform = check_outliers(outliers), check_confidence(confidence), noise == "uniform"
    if uniform and instrument.edges is not None:
        raise ValueError(
            "noise='uniform' cannot be used with edges. It takes the plain mean, which a step of dither makes "
            "unbiased only if all codes are equally wide. Leave noise at 'auto', and give the dither if it is known."
        )
    allows_for_shape = noise == "auto" and sigma is None
    if np.isnan(instrument.dither_gain).any():
        instrument = GainLearner(confidence, allows_for_shape, n_jobs).learn(quantities, instrument, advance)
        # That was nearly all of the work.
        advance = None
    shared = ambient = None
    level = NOISIER_LEVEL
    if not uniform and (is_pooled(sigma) or (sigma is not None and share != 0 and quantities.size > 1)):
        ambient = find_ambient(frame := Frame.of(quantities, instrument, n_jobs), share)
        if is_pooled(sigma) and ambient:
            shared = SharedNoise.at(ambient.sigma)
        elif is_pooled(sigma):
            shared = pool(frame, share)
            level = noisier_level(frame, share, shared.mean)
    posterior = Posterior(confidence, shared, uniform)
    kernel = Constant(posterior, share, ambient, correlation == "auto", allows_for_shape, level)
    fields = quantities.collect(quantities.apply(partial(_fit, kernel, n_jobs), instrument, advance))
    if sigma is None and share == "auto" and not uniform and quantities.size >= _MANY_COLUMNS:
        _advise_pooling(Frame(quantities, instrument, fields["count"].astype(float), n_jobs), fields)
    gain = np.where(instrument.gain_unseen, np.nan, instrument.dither_gain)
    fields["dither_gain"] = np.broadcast_to(gain, quantities.size)
    return fields


def _advise_pooling(frame: Frame, fields: Fields) -> None:
    """If short columns show a background together, say so in those that it has spoilt or that lost readings to it."""
    short, step = (frame.count >= 2) & (frame.count <= _SHORT), frame.instrument.delta
    spread = short & ((fields["sigma"] > step) | (fields["n_outliers"] > 0))
    if short.sum() < _MANY_COLUMNS or spread.sum() < _MANY_COLUMNS // 5:
        return
    if ambient := find_ambient(replace(frame, count=frame.count * short), "auto", at_a_glance=True):
        spoilt = short & ((fields["sigma"] > 5 * ambient.sigma + step) | (fields["n_outliers"] > 0))
        add_to_outliers(fields["flags"], spoilt, POOL_THEM)


def _fit(kernel: "Constant", n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
    # Uneven codes, counts and recorded dither each add arrays of the block's size.
    lean = readings.weights is None and readings.dither is None and instrument.edges is None
    options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _BLOCK_SIZE // (1 if lean else 2)}
    if kernel.posterior.uniform:
        # The mean needs no σ, and the checks of a stated one are for Gaussian noise.
        found = run_kernel(kernel, readings, replace(instrument, sigma=np.asarray(np.nan)), n_jobs=n_jobs, **options)
        found["sigma"] = np.where(np.isnan(instrument.sigma), found["sigma"], instrument.sigma)
    else:
        found = run_kernel(kernel, readings, instrument, n_jobs=n_jobs, **options)
    found["n_effective"][found["count"] == 0] = 0
    flag_the_empty(found["flags"], found["count"])
    return found


@dataclass(frozen=True)
class Constant:
    """A kernel for blocks with their series. One instance serves one fit, as it remembers the histograms it met."""

    posterior: Posterior
    share: Share
    ambient: Ambient | None
    allows_for_correlation: bool
    allows_for_shape: bool
    noisier_level: float
    _memo: Memo = field(default_factory=Memo)
    _shape_memo: Memo = field(default_factory=Memo)

    def __call__(self, block: Block) -> Fields:
        series, posterior, as_read = block.series, self.posterior, merge_equal(block)
        assert series is not None
        assert posterior.confidence is not None
        spacing = measure_spacing(as_read)
        every = good = snap(as_read, spacing)
        noise = block.ratio if posterior.shared is None else 1 / block.origin.delta
        steps = series.steps if series.bounds is None else stand_ins(series.steps, series.bounds, every.pivot)

        # Uniform dither moves a reading by one more step, so a level twice as far is still a neighbour.
        pitch = spacing.repeats * (1.0 + posterior.uniform)

        search = Search(self.share, histogram=series.weights is not None)

        def by_itself(rows: Columns) -> tuple[Answer, Outliers]:
            levels = every.select(rows)
            return self._solve_in_order(levels, search, noise[rows], pitch[rows], series.select(rows), steps[rows])

        if self.ambient is None:
            answer, outliers = by_itself(slice(None))
        else:
            middle = 0.5 * (every.least + every.greatest)
            prior = self.ambient.prior(block.origin, block.ratio, middle)
            answer, outliers = shared_background.solve(posterior, every, noise, prior, by_itself)

        if outliers.count.any():
            as_read = as_read.where(outliers.spares(every.stand_ins))
            good = snap(as_read, spacing := measure_spacing(as_read))
        kept = np.ones(steps.shape, bool) if block.complete and good is every else outliers.spares(steps)

        def without_sigma(rows: Array, seek_near: Array) -> Answer:
            unknown = np.full(len(rows), np.nan)
            alone = replace(posterior, shared=None)
            return solve(alone, every.select(rows), replace(search, near=seek_near), unknown, pitch[rows])[0]

        fit = Diagnostics(
            answer=answer,
            confidence=posterior.confidence,
            origin=block.origin,
            instrument=block.instrument,
            pooled=posterior.shared is not None and posterior.shared.identified,
            noisier_level=self.noisier_level,
            may_wrap=True,
            uniform=posterior.uniform,
            without_sigma=without_sigma,
            doubts_sigma=(outliers.n_unexplained > 1 + 0.003 * block.count) & (self.share == "auto"),
            every=every,
            as_read=as_read,
            spacing=spacing,
            good=good,
            codes=None if series.dither is None else code_levels(series, kept),
            series=series,
            dither_records=() if series.dither is None else (Record.about(answer.location[:, None], series, kept),),
            outliers=outliers,
            screening="auto" if self.share == "auto" else "stated",
        )
        scores = scores_of(fit, kept)
        if self.allows_for_shape:
            fit = allowing_for_skew(fit)
        fit = allowing_for_gain(fit)
        if scores is not None:
            dependence = measure_dependence(fit, scores, posterior, noise)
            fit = allowing_for_dependence(fit, dependence, self.allows_for_correlation)
        return estimate_fields(allowing_for_shape(fit, self._shape_memo) if self.allows_for_shape else fit)

    def _solve_in_order(
        self, levels: Levels, search: Search, noise: Array, pitch: Array, series: Series, steps: Array
    ) -> tuple[Answer, Outliers]:
        """Near outliers that follow one another are a state of the value, and are kept after all."""
        answer, outliers = self._solve(levels, search, noise, pitch)
        if self.share == "auto" and not search.histogram and (rows := np.flatnonzero(outliers.n_near >= 3)).size:
            kept = outliers.select(rows).spares(steps[rows])
            if (rows := rows[context.is_a_movement(series.steps[rows], kept, answer.location[rows])]).size:
                again = self._solve(levels.select(rows), replace(search, near=False), noise[rows], pitch[rows])
                return answer.with_rows(rows, again[0]), outliers.with_rows(rows, again[1])
        return answer, outliers

    def _solve(self, levels: Levels, search: Search, noise: Array, pitch: Array) -> tuple[Answer, Outliers]:
        """Screen and integrate, once for each distinct histogram."""
        if not may_recur(levels).any():
            return solve(self.posterior, levels, search, noise, pitch)

        def solver(levels: Levels, settings: Array) -> Array:
            records = solve(self.posterior, levels, search, settings[:, 0], settings[:, 1])
            return np.column_stack([each for record in records for each in vars(record).values()])

        table, origin = self._memo.solve(
            solver, levels, np.column_stack([noise, pitch, np.full(len(pitch), search.near)])
        )
        first, second = np.split(np.ascontiguousarray(table.T), [len(fields(Answer))])
        answer = Answer(*first)
        second[: Outliers.N_POSITIONS] += origin
        moved = {name: getattr(answer, name) + origin for name in ("location", "low", "high")}
        return replace(answer, stuck=answer.stuck > 0, unbounded=answer.unbounded > 0, **moved), Outliers(*second)
