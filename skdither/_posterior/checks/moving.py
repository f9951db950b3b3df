"""The evidence of a curve or a regression. A fitted value that moves acts as a known dither."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from skdither._posterior.checks.correlation import come_in_runs
from skdither._posterior.checks.diagnostics import Diagnostics, Drift
from skdither._posterior.checks.dither_record import Record
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.block import Block, Series
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import code_levels, levels_of, raw_codes
from skdither._types import Array

SCALE_ERROR = 0.45
"""Two plain levels show how many σ the value is from their threshold, but hardly what σ is. This is the relative error
of a σ that rests on its prior, as ``estimate`` finds it for two levels."""
_SHORT_WINDOW = 9
"""In readings. This running mean keeps up with the value, and leaves a random dither nearly whole."""
_LONG_WINDOWS = 4
"""In the whole log. This one leaves a dither that repeats; one that is slower still cannot be told from the value."""


class Fitted(NamedTuple):
    """At each reading that was kept."""

    value: Array
    variance: Array
    scores: Array
    predicted: Array
    """The value, as the other readings alone would put it."""


def lone_threshold(steps: Array) -> float | None:
    """The one between the readings' levels, if there are just two."""
    levels = np.unique(steps.round(6))
    return float(levels.mean()) if len(levels) == 2 else None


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
    value, all_kept = fitted.value, np.ones(kept.steps.shape, dtype=bool)
    every, as_read = levels_of(series, np.ones((1, len(good)), dtype=bool)), levels_of(kept, all_kept)
    inputs, codes = value + (0 if kept.dither is None else kept.dither[0]), raw_codes(kept)[0]
    # A lively curve leans towards each reading's own code, which would make an even dither look uneven.
    dither = None if kept.dither is None else kept.dither + fitted.predicted
    about = replace(kept, steps=kept.steps - value, dither=dither)
    residuals = levels_of(about, all_kept)
    at_ends = np.array([[inputs[codes == end].mean() for end in (codes.min(), codes.max())]])
    # Too large a stated σ must not make a pile of any outermost level.
    noise = np.minimum(answer.sigma, np.sqrt(residuals.moments()[2])) + 1e-9
    # A value may jump between levels that are far apart, so only evenly spaced ones show another step.
    spacing, gaps = measure_spacing(as_read), np.diff(as_read.values[0])
    spacing = replace(spacing, other_grid=spacing.other_grid & (len(gaps) > 1 and np.median(gaps) < 1.1 * gaps.min()))
    weights = 1 if series.weights is None else series.weights[0]
    return Diagnostics(
        answer=answer,
        confidence=confidence,
        origin=block.origin,
        instrument=block.instrument,
        without_sigma=lambda *_: without_sigma(),
        every=every,
        as_read=as_read,
        spacing=spacing,
        good=snap(as_read, spacing),
        codes=None if kept.dither is None else code_levels(kept, all_kept),
        series=about,
        outliers=replace(Outliers.none(1), n_far=np.array([(~good * weights).sum()], dtype=float)),
        drift=Drift.RUNS if come_in_runs(fitted.scores) else Drift.NONE,
        residuals=residuals,
        fit_variance=float(fitted.variance.mean()),
        usual_surprise=float(np.median(np.abs(kept.steps - fitted.predicted))),
        at_ends=(at_ends, noise),
    )
