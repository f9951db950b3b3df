"""The gain of a recorded dither: the slope of a regression of the raw codes on it.

Two thresholds lie a known step apart, so the dithers at which they are crossed measure the gain. One threshold shows
only the gain over σ.

The line has the height a at the dither's mean d̄, and the slope b. The constant is then fitted as if b were exact, so an
error e in b adds this independent error to the value at dither 0:

    e·|cov(a, b)/var b − d̄|.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skdither._checks import CLEAR_GAIN, Fit, leverage
from skdither._integration import gaussian_reach
from skdither._models.regression import Line, fit_line
from skdither._readings import Block, Instrument, Layout, Quantities, Readings, run_kernel
from skdither._types import Fields
from skdither.theory import UNIFORM_VARIANCE

_COLUMNS_IN_A_BLOCK = 8
"""Each takes a regression of its own, so more would only hold up the progress bar."""
_ROUNDING = 0.01
"""In steps. Ends of codes that are nearer than this are one threshold."""
_BIAS_RATIOS = 0.0, 0.3, 1.5
_SHAPE_BIAS = 0.0, 0.36, 0.0
"""At those σ/Δ: the RMS relative bias that simulated skewed noise gives the gain, times the dither's span cubed.
It comes from thresholds near the ends of the dither's range, which are seen from one side only."""


@dataclass(frozen=True)
class GainLearner:
    confidence: float
    allows_for_shape: bool
    n_jobs: int | None

    def learn(
        self, quantities: Quantities, instrument: Instrument, advance: Callable[[int], object] | None
    ) -> Instrument:
        """The instrument with each quantity's gain, and with what its doubt adds to the location's error."""
        learnt = quantities.collect(quantities.apply(self._of_part, instrument, advance))
        gain = np.nan_to_num(learnt["gain"])
        return replace(instrument, dither_gain=gain, gain_error=learnt["gain_error"], gain_unseen=~learnt["seen"])

    def _of_part(self, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
        # With a gain of zero, the codes are loaded as they are.
        raw = replace(instrument, dither_gain=np.asarray(0.0))
        options |= {"layout": Layout.SORTED_AND_SERIES, "block_size": _COLUMNS_IN_A_BLOCK * readings.n_rows}
        return run_kernel(partial(self._of_block, readings), readings, raw, n_jobs=self.n_jobs, **options)

    def _of_block(self, readings: Readings, block: Block) -> Fields:
        assert block.series is not None
        weighted = replace(block, series=replace(block.series, weights=block.series.counts))
        gain, error = np.zeros((2, len(block)))
        seen = np.zeros(len(block), dtype=bool)
        # If no column has a reading, the driver tries a block without dither, to learn the names of the fields.
        if block.series.dither is not None:
            for row, column in enumerate(block.columns):
                recorded = readings.dither_floats(slice(column, column + 1), block.series.steps[[row]])[0]
                line = fit_line(recorded, weighted.select(np.array([row])))
                gain[row], error[row], seen[row] = self._of_line(line)
        return {"gain": gain * block.origin.delta, "gain_error": error * block.origin.delta, "seen": seen}

    def _of_line(self, line: Line) -> tuple[float, float, bool]:
        """In steps: the gain, what its doubt adds to the standard error at dither 0, and whether it is seen."""
        two_thresholds = line.good.lower.max() > line.good.upper.min() + _ROUNDING
        if not (two_thresholds and line.spread > 0):
            # At the dither's mean, the value is within half a step of the codes' mean.
            reach = 0.5 * leverage(np.array(line.centre), np.array(line.spread))
            return 0.0, float(reach / gaussian_reach(self.confidence)), False

        slope_error = np.sqrt(line.covariance[1, 1])
        seen = abs(line.slope) > CLEAR_GAIN * slope_error
        if self.allows_for_shape:
            span = max(abs(line.slope) * line.spread / np.sqrt(UNIFORM_VARIANCE), 1)
            bias = line.slope * np.interp(line.ratio, _BIAS_RATIOS, _SHAPE_BIAS) / span**3
            slope_error = np.hypot(slope_error, bias)
        # The constant is fitted as if the gain were exact. Each unit of error in the gain moves it by this much.
        lever = line.covariance[0, 1] / line.covariance[1, 1] - line.centre
        return line.slope, abs(lever) * slope_error, seen


def allowing_for_gain(fit: Fit) -> Fit:
    """Add the error of a gain that was learnt. Where none could be, the answer rests on the codes' mean."""
    instrument = fit.instrument
    answer = fit.answer
    if not instrument.gain_error.any():
        return fit
    # The Gaussian fit would take the dither for noise, and two levels would leave that to its prior.
    ignored = instrument.gain_unseen & (instrument.dither_gain == 0)
    location = np.where(ignored, fit.good.mean, answer.location)
    moved = replace(answer, location=location, low=np.fmin(answer.low, location), high=np.fmax(answer.high, location))
    return replace(fit, answer=moved.with_error(instrument.gain_error / fit.origin.delta, fit.confidence))
