"""The estimate of a closed loop, from its memory."""

from dataclasses import replace

import numpy as np

from skdither._posterior.checks.diagnostics import Diagnostics, Drift
from skdither._posterior.checks.verdict import estimate_fields
from skdither._posterior.integration.adaptive import quadrature
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.models.loop.tracker import FACTORS, Tracker
from skdither._posterior.outliers.screening import Outliers, screen
from skdither._readings.block import Origin, Series
from skdither._readings.grid import measure_spacing
from skdither._readings.levels import Levels, levels_of
from skdither._readings.readings import Instrument
from skdither._types import Array, Fields

_DOUBTED = 0.05 + 0.95 * FACTORS.sigma[1]
"""The posterior mean of the factor on a stated σ, once the next larger one is 95% likely."""


def summarise(
    tracker: Tracker, rows: Array, code_changed: Array, origin: Origin, instrument: Instrument, confidence: float
) -> Fields:
    """For the quantities ``rows``, which have readings."""
    every, moved = tracker.memory.select(rows).levels(), tracker.drifted[rows]
    # The dither is within half a step, so a point's code is the nearest whole step.
    codes = np.round(every.values) * code_changed[:, None]
    series = Series(steps=codes, weights=every.weights, bounds=None, dither=None)
    verdict = screen(every, np.zeros(len(rows)))
    steady = every.within(*verdict.good)
    # After a jump neither side is an outlier.
    good = every.where(steady | moved[:, None])
    outliers = Outliers.of(np.array([good.least, good.greatest]), verdict.populations, every.count - good.count)

    stated = tracker.ratio[rows, 0] if tracker.stated else np.full(len(rows), np.nan)
    answer = _integrate(good, stated, confidence)
    # No threshold gets past a rail, and a value beyond it is seen from one threshold only, as by two plain levels.
    logged = origin.position(answer.location - instrument.truncation)
    pinned = ((logged < instrument.low) | (logged > instrument.high)) & ((kept := levels_of(series, steady)).size < 3)
    # With no noise at all, it would be at that last threshold.
    last = origin.steps(np.clip(logged, instrument.low, instrument.high)) + instrument.truncation
    answer = answer.covering(pinned & (not tracker.stated), last, last)
    fit = Diagnostics(
        answer=replace(answer, sigma=stated if tracker.stated else answer.sigma, unbounded=answer.unbounded | pinned),
        confidence=confidence,
        origin=origin,
        instrument=replace(instrument, sigma=stated * origin.delta),
        without_sigma=lambda chosen, _: _integrate(good.select(chosen), np.full(len(chosen), np.nan), confidence),
        doubts_sigma=answer.sigma > _DOUBTED * stated,
        every=every,
        as_read=good,
        spacing=measure_spacing(good),
        good=good,
        codes=kept,
        outliers=outliers,
        drift=np.where(moved, Drift.MOVED, Drift.NONE),
    )
    return estimate_fields(fit)


def _integrate(levels: Levels, ratio: Array, confidence: float) -> Answer:
    """The tables are laid out for dither that covers the step, which a loop's does not."""
    return Answer(**quadrature.integrate(levels, None, ratio, None if np.isnan(ratio).any() else FACTORS, confidence))
