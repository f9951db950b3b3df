"""Allow for correlated readings in a block's intervals."""

import numpy as np

from skdither._posterior.checks import correlation, time_order, widening
from skdither._posterior.checks.conclusion import Found
from skdither._posterior.checks.findings import Finding
from skdither._posterior.outliers.solver import Posterior
from skdither._readings.block import Block, Series
from skdither._readings.grid import Spacing
from skdither._readings.levels import Levels, stand_ins
from skdither._types import Array, Fields

_FEWEST_HOLDS = 20
"""Fewer runs of equal dithered readings are more likely a dither that steps slowly."""
_LEVERAGE = 2.0
"""Steps that the estimate from two levels may move for each step that their mean does, as when one level is rare."""


def good_in_series(block: Block, fields: Fields) -> Array:
    """Which readings, in the order taken, are neither missing nor outliers."""
    series = _series(block)
    steps = series.steps if series.bounds is None else stand_ins(series.steps, series.bounds, fields["pivot"])
    return (steps >= fields["good_low"][:, None]) & (steps <= fields["good_high"][:, None])


def _series(block: Block) -> Series:
    assert block.series is not None
    return block.series


def allow_for_dependence(
    block: Block, good: Levels, spacing: Spacing, fields: Fields, found: Found, posterior: Posterior, widen: bool
) -> Found:
    """Widen the intervals in ``fields`` if that is wanted, and add ``n_effective`` and ``growth`` to them."""
    n = len(block)
    growth, evident, is_sorted = np.ones(n), np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    # Counts have no order, and one level shows none.
    rows = np.flatnonzero((good.size > 1) & ~found[Finding.STUCK_AT_RAIL] & (block.weights is None))
    if len(rows):
        chosen = slice(None) if len(rows) == n else rows
        kept = None if block.complete and not fields["n_outliers"].any() else good_in_series(block, fields)[chosen]
        series, location, ratio = _series(block).select(chosen), fields["location"][rows], fields["sigma"][rows]
        dithered = ~(spacing.repeats | spacing.other_grid)[rows] if series.dither is None else np.ones(len(rows), bool)
        scores = time_order.scores(series, kept, location, ratio, dithered)
        dependence = correlation.measure(*scores, posterior.confidence if widen else None)
        growth[rows], evident[rows] = dependence.growth, dependence.evident

        if (rows := np.flatnonzero(evident | (growth > 1))).size:
            is_sorted[rows] = time_order.is_sorted(_series(block).steps[rows])
            growth[is_sorted] = 1
        if widen and (rows := np.flatnonzero(~spacing.repeats & ~is_sorted & (good.size < 0.75 * good.count))).size:
            held = _growth_from_holds(block.select(rows), good.select(rows), fields, rows, posterior)
            growth[rows], evident[rows] = np.maximum(growth[rows], held), evident[rows] | (held > 1)

    fields["n_effective"] = np.maximum((block.count - fields["n_outliers"]) / growth**2, np.minimum(good.count, 1))
    # On two levels most of the interval is ignorance of σ, which correlation leaves as it is.
    if (rows := np.flatnonzero((growth > 1) & found[Finding.SIGMA_UNIDENTIFIED])).size:
        count, _, variance = good.select(rows).moments()
        sampling = np.minimum(_LEVERAGE**2 * variance / count / fields["standard_error"][rows] ** 2, 1)
        growth[rows] = np.sqrt(1 + (growth[rows] ** 2 - 1) * sampling)
    # If most readings are on an outermost level, the value may lie on its far side.
    first, last = (good.weights[np.arange(n), end] > 0.7 * good.count for end in (0, good.size - 1))
    fields["growth"] = widening.stretch(fields, growth, good.least - 0.5 * first, good.greatest + 0.5 * last)
    finding = Finding.DRIFT_ALLOWED_FOR if widen else Finding.DRIFT_IGNORED
    return {finding: evident & ~is_sorted, Finding.SORTED: evident & is_sorted}


def _growth_from_holds(block: Block, good: Levels, fields: Fields, rows: Array, posterior: Posterior) -> Array:
    """For dithered readings that are each repeated: the interval of one from each run, over that of all.

    With little noise most scores are zero, so they hardly show it, and the error falls faster than 1/√K.
    """
    runs, growth = time_order.n_runs(_series(block).steps), np.ones(len(block))
    if (
        held := (runs >= _FEWEST_HOLDS)
        & (runs < 0.75 * good.count)
        & (runs < 1.3 * good.size + fields["n_outliers"][rows])
    ).any():
        part = good.select(held)
        once = Levels(part.values, part.weights * (runs[held] / part.count)[:, None], part.size, part.bounds)
        noise = block.ratio if posterior.shared is None else 1 / block.origin.delta
        fit, location = posterior.integrate(once, noise[held]), fields["location"][rows[held]]
        low, high = fields["low"][rows[held]], fields["high"][rows[held]]
        with np.errstate(invalid="ignore"):
            growth[held] = np.fmax(2 * np.maximum(fit["high"] - location, location - fit["low"]) / (high - low), 1)
    return growth
