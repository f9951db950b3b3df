"""A constant behind each column: the model of ``estimate`` and ``PosteriorMeanEstimator``."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from skdither._posterior.checks.dependence import allowing_for_dependence
from skdither._posterior.checks.evidence import Evidence
from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.checks.noise_shape import allowing_for_shape
from skdither._posterior.checks.verdict import estimate_fields
from skdither._posterior.integration.histograms import Memo
from skdither._posterior.integration.posterior import Answer, Posterior
from skdither._posterior.models.pooling import OverParts, pool
from skdither._posterior.outliers import context
from skdither._posterior.outliers.robust import Share, solve
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.arguments import check_confidence, check_outliers, is_pooled
from skdither._readings.block import Block
from skdither._readings.driver import run_kernel
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels, code_levels, merge_equal, stand_ins
from skdither._readings.loading import Layout
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array, Fields
from skdither.theory._arguments import one_of

_BLOCK_SIZE = 420_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 22 MB a thread."""


def prepare(
    over_parts: OverParts,
    sigma: Any,
    outliers: Any,
    correlation: str,
    noise: str,
    confidence: float,
    n_jobs: int | None,
) -> Callable[..., Fields]:
    """Check the options and pool σ if that is asked. Returns the function that fits any part of the data."""
    one_of("correlation", correlation, ("auto", "none"))
    one_of("noise", noise, ("auto", "gaussian", "uniform"))
    share, confidence, uniform = check_outliers(outliers), check_confidence(confidence), noise == "uniform"
    shared = pool(over_parts, share, n_jobs) if is_pooled(sigma) and not uniform else None
    posterior = Posterior(confidence, shared, uniform)
    return partial(_fit, Constant(posterior, share, correlation == "auto", noise == "auto" and sigma is None), n_jobs)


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
    allows_for_correlation: bool
    allows_for_shape: bool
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
        answer, outliers = self._solve(every, noise, pitch, seek_near=True)
        if self.share == "auto" and series.weights is None and (rows := np.flatnonzero(outliers.n_near >= 3)).size:
            kept = outliers.select(rows).spares(steps[rows])
            if (rows := rows[context.is_a_movement(series.steps[rows], kept, answer.location[rows])]).size:
                again = self._solve(every.select(rows), noise[rows], pitch[rows], seek_near=False)
                answer, outliers = answer.with_rows(rows, again[0]), outliers.with_rows(rows, again[1])

        if outliers.count.any():
            as_read = as_read.where(outliers.spares(every.stand_ins))
            good = snap(as_read, spacing := measure_spacing(as_read))
        kept = np.ones(steps.shape, bool) if block.complete and good is every else outliers.spares(steps)

        def without_sigma(rows: Array, seek_near: Array) -> Answer:
            unknown = np.full(len(rows), np.nan)
            return solve(posterior, every.select(rows), self.share, unknown, pitch[rows], seek_near)[0]

        fit = Evidence(
            answer=answer,
            confidence=posterior.confidence,
            origin=block.origin,
            instrument=block.instrument,
            pooled=posterior.shared is not None and posterior.shared.identified,
            uniform=posterior.uniform,
            without_sigma=without_sigma,
            doubts_sigma=(outliers.n_unexplained > 1 + 0.003 * block.count) & (self.share == "auto"),
            every=every,
            as_read=as_read,
            spacing=spacing,
            good=good,
            codes=None if series.dither is None else code_levels(series, kept),
            series=series,
            outliers=outliers,
            screening="auto" if self.share == "auto" else "stated",
        )
        fit = allowing_for_dependence(fit, kept, posterior, noise, self.allows_for_correlation)
        return estimate_fields(allowing_for_shape(fit, self._shape_memo) if self.allows_for_shape else fit)

    def _solve(self, levels: Levels, noise: Array, pitch: Array, seek_near: bool) -> tuple[Answer, Outliers]:
        """Screen and integrate, once for each distinct histogram."""

        def solver(levels: Levels, settings: Array) -> Array:
            records = solve(self.posterior, levels, self.share, settings[:, 0], settings[:, 1], seek_near)
            return np.column_stack([each for record in records for each in vars(record).values()])

        table, origin = self._memo.solve(solver, levels, np.column_stack([noise, pitch, 0 * pitch + seek_near]))
        first, second = np.split(np.ascontiguousarray(table.T), [len(fields(Answer))])
        answer = Answer(*first)
        second[: Outliers.N_POSITIONS] += origin
        moved = {name: getattr(answer, name) + origin for name in ("location", "low", "high")}
        return replace(answer, stuck=answer.stuck > 0, unbounded=answer.unbounded > 0, **moved), Outliers(*second)
