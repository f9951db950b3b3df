"""The gain of a recorded dither: the slope of a regression of the raw codes on it.

Two thresholds lie a known step apart, so the dithers at which they are crossed measure the gain. One threshold shows
only the gain over σ. See "The dither's gain" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks.dither_line import CLEAR_GAIN, leverage
from skdither._posterior.models.regression import fit_line
from skdither._readings.block import Block
from skdither._readings.driver import run_kernel
from skdither._readings.loading import Layout
from skdither._readings.quantities import Quantities
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array, Fields

_COLUMNS_IN_A_BLOCK = 8
"""Each takes a regression of its own, so more would only hold up the progress bar."""


def with_learnt_gain(
    quantities: Quantities,
    instrument: Instrument,
    confidence: float,
    n_jobs: int | None,
    advance: Callable[[int], object] | None,
) -> Instrument:
    """The instrument with each quantity's gain, and with what its doubt adds to the location's error."""
    learnt = quantities.collect(quantities.apply(partial(_learn, confidence, n_jobs), instrument, advance))
    return replace(
        instrument,
        dither_gain=np.nan_to_num(learnt["gain"]),
        gain_error=learnt["gain_error"],
        gain_unseen=~learnt["seen"],
    )


def _learn(
    confidence: float,
    n_jobs: int | None,
    readings: Readings,
    instrument: Instrument,
    advance: Callable[[int], object] | None = None,
) -> Fields:
    def kernel(block: Block) -> Fields:
        found = np.zeros((len(block), 3))
        if block.series is not None and block.series.dither is not None:
            for row, column in enumerate(block.columns):
                recorded = readings.dither_floats(slice(column, column + 1), block.series.steps[[row]])[0]
                found[row] = _gain_of(block.select(np.array([row])), recorded, confidence)
        gain, error, seen = found.T
        return {"gain": gain * block.origin.delta, "gain_error": error * block.origin.delta, "seen": seen > 0}

    # With a gain of zero, the codes are loaded as they are.
    raw = replace(instrument, dither_gain=np.asarray(0.0))
    size = _COLUMNS_IN_A_BLOCK * readings.n_rows
    return run_kernel(
        kernel, readings, raw, layout=Layout.SORTED_AND_SERIES, n_jobs=n_jobs, block_size=size, advance=advance
    )


def _gain_of(block: Block, recorded: Array, confidence: float) -> tuple[float, float, bool]:
    """For one column, in steps: the gain, what its doubt adds to the error at dither 0, and whether it is seen."""
    assert block.series is not None
    line = fit_line(recorded, replace(block, series=replace(block.series, weights=block.series.counts)))
    two_thresholds = line.good.lower.max() > line.good.upper.min() + 0.5
    if not (two_thresholds and line.spread > 0):
        # Under the dither's mean, the value is within half a step of the codes' own.
        reach = 0.5 * leverage(np.array(line.centre), np.array(line.spread))
        return 0.0, float(reach / ndtri(0.5 + 0.5 * confidence)), False

    slope_error = np.sqrt(line.covariance[1, 1])
    # The constant is fitted as if the gain were exact. This is how far one standard error of the gain moves it.
    shift = (line.covariance[0, 1] - line.centre * line.covariance[1, 1]) / slope_error
    return line.slope, abs(shift), abs(line.slope) > CLEAR_GAIN * slope_error
