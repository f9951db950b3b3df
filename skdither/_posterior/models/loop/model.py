"""The estimate of a closed loop: the posterior of a constant, from the points in its memory.

See "The closed loop" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._outliers import Outliers, screen
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.submission import Drift
from skdither._posterior.checks.verdict import estimate_fields
from skdither._posterior.integration.adaptive import quadrature
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.models.loop.tracker import FACTORS, Tracker
from skdither._readings.core.block import Origin, Series
from skdither._readings.core.levels import Levels, levels_of
from skdither._readings.core.readings import Instrument
from skdither._readings.grid.grid import measure_spacing
from skdither._types import Array, Fields

_SURE = 0.95
_DOUBTED = (1 - _SURE) * FACTORS.sigma[0] + _SURE * FACTORS.sigma[1]
"""The posterior mean of the factor on a stated σ, once the next larger one is that likely."""


def summarise(
    tracker: Tracker, rows: Array, code_changed: Array, origin: Origin, instrument: Instrument, confidence: float
) -> Fields:
    """For the quantities ``rows``, which have readings."""
    every = tracker.memory.select(rows).levels()
    has_moved = tracker.drifted[rows]
    screening = screen(every, pitch=np.zeros(len(rows)))
    steady = every.within(*screening.good)
    # After a jump neither side is an outlier.
    good = every.where(steady | has_moved[:, None])
    outliers = Outliers.of(np.array([good.least, good.greatest]), screening.populations, every.count - good.count)
    codes = _codes(every, steady, code_changed)

    stated = tracker.ratio[rows, 0] if tracker.stated else np.full(len(rows), np.nan)
    answer = _integrate(good, stated, confidence)
    doubts_sigma = answer.sigma > _DOUBTED * stated
    answer = _allowing_for_rails(answer, codes, origin, instrument, tracker.stated)

    def without_sigma(chosen: Array, _: Array) -> Answer:
        return _integrate(good.select(chosen), np.full(len(chosen), np.nan), confidence)

    fit = Diagnostics(
        answer=replace(answer, sigma=stated) if tracker.stated else answer,
        confidence=confidence,
        origin=origin,
        instrument=replace(instrument, sigma=stated * origin.delta),
        without_sigma=without_sigma,
        doubts_sigma=doubts_sigma,
        every=every,
        as_read=good,
        spacing=measure_spacing(good),
        good=good,
        codes=codes,
        outliers=outliers,
        drift=np.where(has_moved, Drift.MOVED, Drift.NONE),
    )
    return estimate_fields(fit)


def _codes(every: Levels, among: Array, code_changed: Array) -> Levels:
    """The dither is within half a step, so a point's code is the nearest whole step."""
    codes = np.where(code_changed[:, None], np.round(every.values), 0)
    return levels_of(Series(steps=codes, weights=every.weights, bounds=None, dither=None), among)


def _allowing_for_rails(answer: Answer, codes: Levels, origin: Origin, instrument: Instrument, stated: bool) -> Answer:
    """No threshold gets past a rail, so a value beyond it is seen from one threshold only, as by two plain levels."""
    as_logged = origin.position(answer.location - instrument.truncation)
    beyond_a_rail = (as_logged < instrument.low) | (as_logged > instrument.high)
    pinned = beyond_a_rail & (codes.size <= 2)
    if not stated:
        # With no noise at all, the value would be at that last threshold.
        last = origin.steps(np.clip(as_logged, instrument.low, instrument.high)) + instrument.truncation
        answer = answer.covering(pinned, last, last)
    return replace(answer, unbounded=answer.unbounded | pinned)


def _integrate(levels: Levels, ratio: Array, confidence: float) -> Answer:
    """The tables are laid out for dither that covers the step, which a loop's does not."""
    factors = None if np.isnan(ratio).any() else FACTORS
    return replace(Answer.blank(len(levels)), **quadrature.integrate(levels, None, ratio, factors, confidence))
