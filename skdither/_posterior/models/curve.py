"""The curve of each column, with its band and flags, in the readings' unit."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from skdither._posterior.checks.findings import Finding
from skdither._posterior.checks.flags import flag_the_empty, flags_of
from skdither._posterior.integration.propagation import Intervals
from skdither._posterior.models.adaptive_spline import N_FIRST_CELLS, fit_curve
from skdither._readings.block import HALF_STEP, Block
from skdither._readings.driver import store
from skdither._readings.grid import on_grid
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array, Fields

_BANDS = ("value", "standard_error", "low", "high")
_SCALE_ERROR = 0.45
"""The relative error of a σ that rests on its prior, as ``estimate`` finds it for two levels."""
_LONGEST_ERROR_RUN = 3
"""On average. A far level that the readings stay on for longer is a state of the value."""


def follow(
    readings: Readings, instrument: Instrument, clock: Array, confidence: float, advance: Callable[[int], object] | None
) -> Fields:
    """The bands have a row for each column. ``clock`` is NaN where a reading has no time, and so no value."""
    n = readings.n_columns
    fields: Fields = {name: np.full((n, len(clock)), np.nan) for name in _BANDS}
    fields |= {"count": np.zeros(n), "sigma": np.full(n, np.nan), "flags": np.empty(n, object)}
    for column in range(n):
        block, _ = load(readings, instrument, slice(column, column + 1), Layout.SORTED_AND_SERIES)
        if len(block) and block.series is not None and not np.isnan(block.series.steps[0] + clock).all():
            store(fields, _follow_one(block, clock, confidence), slice(column, column + 1), n)
        if advance is not None:
            advance(1)
    flag_the_empty(fields["flags"], fields["count"])
    return fields


def _follow_one(block: Block, clock: Array, confidence: float) -> Fields:
    series, origin = block.series, block.origin
    assert series is not None
    rows = np.flatnonzero(~np.isnan(series.steps[0] + clock))
    rows = rows[np.argsort(clock[rows], kind="stable")]
    count, mean = len(rows), series.steps[0, rows].mean()
    codes = series.steps[0, rows] + (0 if series.dither is None else series.dither[0, rows])
    is_code = _is_error_code(np.round(codes, 6))
    rows, codes = rows[~is_code], codes[~is_code]
    steps = series.steps[0, rows]
    bounds = np.broadcast_to(HALF_STEP, (len(rows), 2)) if series.bounds is None else series.bounds[0, rows]
    times = N_FIRST_CELLS * (clock - clock[rows[0]]) / (np.ptp(clock[rows]) or 1)
    try:
        with np.errstate(over="raise"):
            curve = fit_curve(times[rows], steps, Intervals(steps + bounds[:, 0], steps + bounds[:, 1]), block.ratio[0])
    except (np.linalg.LinAlgError, FloatingPointError) as error_in_fit:
        raise ValueError(
            "No curve could be fitted, as when sigma is stated too low for bursts of readings that are far apart. "
            "Leave sigma out, or smooth each burst by itself."
        ) from error_in_fit

    timed = np.argsort(times)[: np.count_nonzero(~np.isnan(times))]
    value, error = np.full((2, len(times)), np.nan)
    value[timed], variance = curve.mesh.at(curve.spline, times[timed])
    error[timed] = np.sqrt(variance)
    good = ~curve.is_outlier
    # Two plain levels show how many σ the value is from their threshold, but hardly what σ is.
    if unidentified := bool(np.isnan(block.ratio[0])) and len(np.unique(steps[good].round(6))) == 2:
        error = np.hypot(error, _SCALE_ERROR * (value - 0.5 * (steps[good].min() + steps[good].max())))
    reach = ndtri(0.5 + 0.5 * confidence) * error
    railed = np.isinf(bounds[good])
    stuck, one_level = railed.all(axis=0).any(), np.ptp(steps[good]) < 1e-6
    low, high = value - reach, value + reach
    if one_level or stuck:
        # The value may be anywhere in that one interval, however little the noise.
        level, ends = (
            steps[good].mean(),
            np.sort([(steps + bounds[:, 0])[good].max(), (steps + bounds[:, 1])[good].min()]),
        )
        value, error = level + 0 * times, np.ptp(ends) / np.sqrt(12) + 0 * times
        low, high = (end + 0 * times for end in ends)
    levels, spacing = on_grid(block)
    n_outliers = count - good.sum()
    found = {
        Finding.ONE_LEVEL: one_level and not stuck and count > 1,
        Finding.CODE_NEVER_CHANGED: np.ptp(codes[good]) < 1e-3 and np.ptp(steps[good]) > 0.9 and not stuck,
        Finding.SIGMA_UNIDENTIFIED: unidentified,
        Finding.ROUGHER_THAN_CURVE: curve.correlated and not (one_level or stuck),
        Finding.CLIPPED: railed.any(),
        Finding.STUCK_AT_RAIL: stuck,
        Finding.OUTLIERS_DISCOUNTED: n_outliers > 0,
        Finding.STEP_MISMATCH: spacing.other_grid[0]
        and not n_outliers
        and series.dither is None
        and levels.size[0] > 2,
        Finding.NO_STEP_IN_CURVE: block.instrument.stepless.any(),
    }
    facts = {"n_outliers": n_outliers, "count": count, "mean": origin.position(mean)[0], "scale": origin.delta[0]}
    findings = np.array([sum(finding.value for finding, holds in found.items() if holds)])
    return {name: origin.position(each) for name, each in (("value", value), ("low", low), ("high", high))} | {
        "standard_error": error * origin.delta,
        "sigma": origin.delta * np.where(np.isnan(block.ratio), curve.ratio, block.ratio),
        "count": np.array([count]),
        "flags": flags_of(findings, {name: np.array([fact]) for name, fact in facts.items()}),
    }


def _is_error_code(codes: Array) -> Array:
    """Readings of a value that lies far from all others, and that the log only ever visits briefly."""
    levels, which, counts = np.unique(codes, return_inverse=True, return_counts=True)
    n_runs = np.bincount(which[np.append(True, which[1:] != which[:-1])], minlength=len(levels))
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    usual = np.median(gaps[1:-1]) if len(levels) > 6 else 1.0
    apart = np.minimum(gaps[1:], gaps[:-1]) / max(usual, 1)
    # A lone far reading may be on the way through a change, unless it is absurdly far.
    return (
        (apart > np.where(counts > 2, 10, 1e5))
        & (counts < _LONGEST_ERROR_RUN * n_runs)
        & (counts < 0.5 * len(codes))
        & (levels != np.sort(codes)[len(codes) // 2])
    )[which]
