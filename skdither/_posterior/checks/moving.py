"""What a curve or a regression hands to the checks. A fitted value that moves acts as a known dither.

Its residuals are then tested as a steady value's readings would be. See "The checks" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from skdither._outliers import Outliers
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.checks.piles import InputsAtEnds
from skdither._posterior.integration.common.answer import Answer
from skdither._readings.core.block import UNDER_TWO_STEPS, Block, Series
from skdither._readings.core.levels import Levels, code_levels, levels_of, raw_codes
from skdither._readings.grid.grid import Spacing, measure_spacing, snap
from skdither._types import Array

SCALE_ERROR = 0.45
"""Two plain levels show how many σ the value is from their threshold, but hardly what σ is. This is the relative error
of a σ that rests on its prior, as ``estimate`` finds it for two levels."""
RAIL_ERROR = 0.7
"""In steps. If one of the two is a rail, σ may be far greater, and the whole fit further out. So its error is at least
this, which gives the interval the reach that ``estimate`` finds there."""
_SHORT_WINDOW = 9
"""In readings. This running mean keeps up with the value, and leaves a random dither nearly whole."""
_LONG_WINDOWS = 4
"""In the whole log. This one leaves a dither that repeats; one that is slower still cannot be told from the value."""
_EVEN_GAPS = 1.1
"""Levels are evenly spaced if their median gap is under so many times the least, which allows for printing."""


class Fitted(NamedTuple):
    """At each reading that was kept."""

    value: Array
    variance: Array
    predicted: Array
    """The value, as the other readings alone would put it."""


def has_two_levels(steps: Array) -> bool:
    # Rounding merges what differs only by that of float64.
    return len(np.unique(steps.round(6))) == 2


def lone_threshold(steps: Array) -> float | None:
    """The one between the readings' levels, if there are just two and they are neighbours."""
    are_neighbours = np.ptp(steps) < UNDER_TWO_STEPS and has_two_levels(steps)
    return float(steps.min() + steps.max()) / 2 if are_neighbours else None


def dither_records(kept: Series, value: Array) -> tuple[Record, ...]:
    """About the curve's ``value``; and less two running means, since a faulty dither may have bent the curve."""
    assert kept.dither is not None
    all_kept = np.ones(kept.steps.shape, dtype=bool)
    records = [Record.about(value[None], kept, all_kept)]
    for window in (_SHORT_WINDOW, max(len(value) // _LONG_WINDOWS, 1)):
        fast_dither = kept.dither - scipy.ndimage.uniform_filter1d(kept.dither, window) + kept.dither.mean()
        # The little that is left of a slower dither could match the value's own movement by chance.
        if fast_dither.var() > 0.5 * kept.dither.var():
            running_mean = scipy.ndimage.uniform_filter1d(kept.steps, window)
            record = Record.about(running_mean, replace(kept, dither=fast_dither), all_kept)
            records.append(replace(record, close_fit=False))
    return tuple(records)


def moving_diagnostics(
    block: Block,
    series: Series,
    good: Array,
    kept: Series,
    fitted: Fitted,
    answer: Answer,
    confidence: float,
    without_sigma: Callable[[], Answer],
) -> Diagnostics:
    """For one column's ``series``. The fit ``kept`` the ``good`` readings, and any that a log on change left out."""
    value = fitted.value
    all_kept = np.ones(kept.steps.shape, dtype=bool)
    as_read = levels_of(kept, all_kept)
    spacing = _spacing_of_a_path(as_read)
    # A lively curve leans towards each reading's own code, which would make an even dither look uneven.
    dither = None if kept.dither is None else kept.dither + fitted.predicted
    about_fit = replace(kept, steps=kept.steps - value, dither=dither)
    residuals = levels_of(about_fit, all_kept)
    n_outliers = np.count_nonzero(~good) if series.weights is None else series.weights[0, ~good].sum()
    return Diagnostics(
        answer=answer,
        confidence=confidence,
        origin=block.origin,
        instrument=block.instrument,
        without_sigma=lambda *_: without_sigma(),
        every=levels_of(series, np.ones((1, len(good)), dtype=bool)),
        as_read=as_read,
        spacing=spacing,
        good=snap(as_read, spacing),
        codes=None if kept.dither is None else code_levels(kept, all_kept),
        series=about_fit,
        outliers=replace(Outliers.none(1), n_far=np.array([n_outliers], dtype=float)),
        residuals=residuals,
        fit_variance=float(fitted.variance.mean()),
        usual_surprise=float(np.median(np.abs(kept.steps - fitted.predicted))),
        at_ends=_inputs_at_ends(kept, value, answer.sigma, residuals),
    )


def _spacing_of_a_path(levels: Levels) -> Spacing:
    """A value may jump between levels that are far apart, so only evenly spaced ones show another step."""
    spacing = measure_spacing(levels)
    gaps = np.diff(levels.values[0])
    evenly_spaced = len(gaps) > 1 and np.median(gaps) < _EVEN_GAPS * gaps.min()
    return replace(spacing, other_grid=spacing.other_grid & evenly_spaced)


def _inputs_at_ends(kept: Series, value: Array, ratio: Array, residuals: Levels) -> InputsAtEnds:
    inputs = value if kept.dither is None else value + kept.dither[0]
    codes = raw_codes(kept)[0]
    centre = [inputs[codes == end].mean() for end in (codes.min(), codes.max())]
    # Too large a stated σ must not make a pile of any outermost level.
    deviation = np.minimum(ratio, np.sqrt(residuals.variance)) + 1e-9
    return InputsAtEnds(np.array([centre]), deviation)
