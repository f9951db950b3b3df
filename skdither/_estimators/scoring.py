"""The squared error to expect of an estimate, given readings that it has not seen.

Those readings alone give each column's value a posterior with mean m and variance v, so an estimate x has

    E (x − value)² = (x − m)² + v.

The posterior knows the converter, but nothing else of the estimator: σ is unknown to it, and it finds its own outliers.
So estimators are held to one yardstick. Readings that say little, as quiet plain ones do, leave v large, and so cannot
make an estimate from more of their kind look good.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.models.constant.model import fit_constants
from skdither._readings.blocks.driver import run_kernel
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.grid.grid import on_grid
from skdither._readings.tables.quantities import Quantities
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_CONFIDENCE = 0.95


def expected_squared_error(
    location: Array, held_out: Readings, instrument: Instrument, mean_dither: Array | None, n_jobs: int | None
) -> Array:
    """For each column; NaN if it has no reading or no estimate.

    With ``mean_dither``, the readings may be raw codes that came without their dither. Only their mean then counts.
    """
    instrument = replace(instrument, sigma=np.asarray(np.nan))
    noise = "gaussian"
    if mean_dither is not None and _are_codes(held_out, instrument, n_jobs):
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
    # A rail that was not given moves m as it moves the estimate, by up to the readings' own spread.
    piles_up = np.array(["pile_up" in flags for flags in found["flags"]])
    return distance**2 + variance + np.where(piles_up & np.isfinite(found["sigma"]), found["sigma"] ** 2, 0)


def _are_codes(readings: Readings, instrument: Instrument, n_jobs: int | None) -> bool:
    found = run_kernel(
        lambda block: {"plain": on_grid(block)[1].plain}, readings, instrument, layout=Layout.SORTED, n_jobs=n_jobs
    )
    return bool(2 * found["plain"].sum() > np.count_nonzero(found["count"]))
