"""The squared error to expect of an estimate, given readings that it has not seen.

Those readings alone give each column's value a posterior with mean m and variance v, so an estimate x has

    E (x − value)² = (x − m)² + v.

The posterior knows the converter, but nothing else of the estimator: σ is unknown to it, and it finds its own outliers.
So estimators are held to one yardstick. Readings that say little, as quiet plain ones do, leave v large, and so cannot
make an estimate from more of their kind look good.

A rail that the estimator was not told of would move m as it moves x, unseen. So readings that pile up add σ² to v.
"""

from dataclasses import replace

import numpy as np

from skdither._checks import piles_up
from skdither._estimators.suitability import without_outliers
from skdither._models import fit_constants
from skdither._readings import Block, Instrument, Layout, Quantities, Readings, Series, levels_of, run_kernel
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE

_CONFIDENCE = 0.95
_PILE_LENIENCY = 2.0
"""Each reading counts so many times in the test for a pile, as a fold has few and a false alarm here costs little."""


def expected_squared_error(
    location: Array, held_out: Readings, instrument: Instrument, mean_dither: Array | None, n_jobs: int | None
) -> Array:
    """For each column; NaN if it has no reading or no estimate.

    With ``mean_dither``, the readings may be raw codes that came without their dither. Only their mean then counts.
    """
    instrument = replace(instrument, sigma=np.asarray(np.nan))
    noise = "gaussian"
    seen = run_kernel(_first_look, held_out, instrument, layout=Layout.SORTED, n_jobs=n_jobs)
    if mean_dither is not None and 2 * seen["plain"].sum() > np.count_nonzero(seen["count"]):
        location = location + mean_dither
        noise = "uniform" if instrument.edges is None else noise
    found = fit_constants(Quantities.of(held_out), instrument, None, "auto", "none", noise, _CONFIDENCE, n_jobs)

    # Readings that are all at a rail say only that the value lies beyond it.
    is_one_sided = np.isinf(found["low"]) != np.isinf(found["high"])
    distance = location - np.where(is_one_sided, np.clip(location, found["low"], found["high"]), found["location"])
    if instrument.wraps:
        distance -= instrument.period * np.rint(distance / instrument.period)

    # Where the readings set σ no limit, as a single one does, the variance of rounding stands in.
    error = found["standard_error"]
    variance = np.where(np.isfinite(error), error**2, UNIFORM_VARIANCE * instrument.delta**2)
    return distance**2 + variance + np.where(seen["piled"] & np.isfinite(found["sigma"]), found["sigma"] ** 2, 0)


def _first_look(block: Block) -> Fields:
    good, spacing, *_ = without_outliers(block)
    # Where dither has been subtracted, each code is the nearest whole step.
    zero = block.origin.steps(np.zeros(len(block))) + block.instrument.truncation
    grid = np.where(spacing.plain, good.least, zero)[:, None]
    codes = Series(steps=np.round(good.values - grid), weights=good.weights, bounds=None, dither=None)
    piled = piles_up(levels_of(codes, good.present), np.full(len(block), _PILE_LENIENCY), False, None).any(axis=1)
    may_clip_unseen = ~good.has_rail & ~good.is_uneven & (not block.instrument.wraps)
    return {"plain": spacing.plain, "piled": piled & may_clip_unseen}
