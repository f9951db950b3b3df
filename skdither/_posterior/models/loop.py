"""The estimate and findings of a closed loop, from its memory."""

import numpy as np

from skdither._posterior.checks import widening
from skdither._posterior.checks.conclusion import Found
from skdither._posterior.checks.findings import Finding
from skdither._posterior.integration import quadrature
from skdither._posterior.integration.mixture import Mixture
from skdither._posterior.integration.sample import describe
from skdither._posterior.models.tracker import FACTORS, LOG_PRIOR_OF_FACTORS, Tracker
from skdither._posterior.outliers.solver import held_out_outliers
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._types import Array, Fields


def summarise(tracker: Tracker, rows: Array, code_changed: Array, confidence: float) -> tuple[Fields, Found]:
    """For the quantities ``rows``, which have readings."""
    levels, drifted = tracker.memory.select(rows).levels(), tracker.drifted[rows]
    # After a jump neither side is an outlier.
    outlier = held_out_outliers(levels, np.zeros(len(rows), dtype=bool)) & ~drifted[:, None]
    good = levels.where(~outlier)
    noise = tracker.ratio[rows, 0] if tracker.stated else np.full(len(rows), np.nan)
    fields, doubted = quadrature.integrate(good, None, noise, None, confidence), np.zeros(len(rows), dtype=bool)
    stuck = fields["stuck"]
    if tracker.stated and not stuck.all():
        answers, doubted[~stuck] = _with_larger_sigmas(good.select(~stuck), tracker.ratio[rows[~stuck]], confidence)
        store(fields, answers, ~stuck, len(rows))
        fields["sigma"] = noise
    if drifted.any():
        # The movement passes for noise, so the values that were visited lie within about two such σ.
        free = quadrature.integrate(good.select(drifted), None, np.full(drifted.sum(), np.nan), None, None)
        location, spread = fields["location"][drifted], np.nan_to_num(free["sigma"], nan=np.inf)
        widening.cover(fields, drifted, location - 2 * spread, location + 2 * spread, spread)
    dead = ~code_changed & ~stuck & (good.count >= 10) & (good.greatest - good.least > 0.9)
    widening.cover(fields, dead, fields["location"][dead] - 0.5, fields["location"][dead] + 0.5, 12**-0.5)
    fields |= {"n_outliers": levels.count - good.count, "n_effective": good.count, "mean": levels.moments()[1]}
    fields |= {"good_low": good.least, "good_high": good.greatest}
    return fields, {
        Finding.CODE_NEVER_CHANGED: dead,
        Finding.SIGMA_UNIDENTIFIED: fields["unbounded"],
        Finding.CLIPPED: good.has_rail,
        Finding.STUCK_AT_RAIL: stuck,
        Finding.OUTLIERS_DISCOUNTED: fields["n_outliers"] > 0,
        Finding.MOVED_IN_LOOP: drifted,
        Finding.STEP_MISMATCH: doubted & ~drifted,
    }


def _with_larger_sigmas(levels: Levels, ratio: Array, confidence: float) -> tuple[Fields, Array]:
    """The posterior over the stated σ and its multiples, and where those have won."""
    column, rule = np.repeat(np.arange(len(levels)), len(FACTORS)), quadrature.PRECISE
    sample = describe(levels, None, rule.coarseness)
    mixture = Mixture.of(sample, column, ratio.ravel(), rule, np.tile(LOG_PRIOR_OF_FACTORS, len(levels)))
    return quadrature.summarise(mixture, confidence), mixture.weights[:: len(FACTORS)] < 0.05
