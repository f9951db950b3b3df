"""Whether a constant's readings depend on one another, and how much wider that makes its interval."""

from dataclasses import replace

import numpy as np

from skdither._kernels.likelihood import truncated_moments
from skdither._posterior.checks import correlation
from skdither._posterior.checks.correlation import Correlation
from skdither._posterior.checks.evidence import Drift, Evidence
from skdither._posterior.integration.posterior import Answer, Posterior
from skdither._readings.block import Series, changes, is_sorted
from skdither._readings.levels import Levels
from skdither._types import Array

_FEWEST_HOLDS = 20
"""Fewer runs of equal dithered readings are more likely a dither that steps slowly."""
_SAWTOOTH_FADES = 0.25, 0.6
"""Values of σ/Δ. From the first only the sawtooth's first harmonic is left, and from the second nothing."""


def allowing_for_dependence(fit: Evidence, kept: Array, posterior: Posterior, noise: Array, widen: bool) -> Evidence:
    """``kept`` marks the good readings in the series, and ``noise`` is as for the posterior."""
    series, good = fit.series, fit.good
    assert series is not None
    found = _correlation(fit, series, kept)
    growth, evident = found.growth, found.evident

    in_order = np.zeros(len(kept), dtype=bool)
    suspects = np.flatnonzero(evident | (growth != 1))
    if len(suspects):
        in_order[suspects] = is_sorted(series.steps[suspects])
        growth[in_order | (not widen)] = 1

    repeating = np.flatnonzero(~fit.spacing.repeats & ~in_order & (good.size < 0.75 * good.count))
    if widen and len(repeating):
        part = series.steps[repeating], good.select(repeating), fit.answer.select(repeating)
        held = _growth_from_holds(*part, posterior, noise[repeating])
        growth[repeating] = np.maximum(growth[repeating], held)
        evident[repeating] |= held > 1

    drift = np.where(in_order, Drift.SORTED, Drift.ALLOWED_FOR if widen else Drift.IGNORED)
    return replace(
        fit,
        answer=_narrowed(fit, growth),
        drift=np.where(evident, drift, Drift.NONE),
        growth=np.maximum(growth, 1),
        hums=found.hums,
    )


def _correlation(fit: Evidence, series: Series, kept: Array) -> Correlation:
    none = Correlation.none(len(kept))
    # Counts have no order, and one level shows none.
    rows = np.flatnonzero((fit.good.size > 1) & ~fit.answer.stuck & (series.weights is None))
    if not len(rows):
        return none
    chosen = slice(None) if len(rows) == len(kept) else rows
    dithered = ~(fit.spacing.repeats | fit.spacing.other_grid) | (series.dither is not None)
    model = fit.answer.location[rows], fit.answer.sigma[rows], dithered[rows]
    scores = _scores(series.select(chosen), kept[chosen], *model)
    return none.with_rows(rows, correlation.measure(scores, kept[chosen], fit.confidence))


def _narrowed(fit: Evidence, growth: Array) -> Answer:
    """Where a hum has passed for noise. An interval that is mostly ignorance of σ stays as it is."""
    answer = fit.answer
    if not (growth < 1).any():
        return answer
    rows = np.flatnonzero((growth < 1) & ~fit.unidentified)
    part, factor = answer.select(rows), growth[rows]
    low = part.location + factor * (part.low - part.location)
    high = part.location + factor * (part.high - part.location)
    return answer.with_rows(rows, replace(part, low=low, high=high, standard_error=factor * part.standard_error))


def _growth_from_holds(steps: Array, good: Levels, answer: Answer, posterior: Posterior, noise: Array) -> Array:
    """For dithered readings that are each repeated: the interval of one from each run, over that of all.

    With little noise most scores are zero, so they hardly show it, and the error falls faster than 1/√K.
    """
    runs, growth = 1 + (np.abs(changes(steps)) > 0).sum(axis=1), np.ones(len(good))
    n_outliers = (~np.isnan(steps)).sum(axis=1) - good.count
    if (held := (runs >= _FEWEST_HOLDS) & (runs < 0.75 * good.count) & (runs < 1.3 * good.size + n_outliers)).any():
        part, every = good.select(held), answer.select(held)
        once = Levels(part.values, part.weights * (runs[held] / part.count)[:, None], part.size, part.bounds)
        fit = posterior.integrate(once, noise[held])
        with np.errstate(invalid="ignore"):
            reach = np.maximum(fit.high - every.location, every.location - fit.low)
            growth[held] = np.fmax(2 * reach / (every.high - every.low), 1)
    return growth


def _scores(series: Series, good: Array, location: Array, ratio: Array, dithered: Array) -> Array:
    """The score of each ``good`` reading, about the mean score; 0 for the others.

    A score has mean zero whatever the dither, so a ramp of dither does not look like drift.
    """
    error, ratio = series.steps - location[:, None], np.nan_to_num(ratio, nan=1.0)
    complete = good.all()
    if not complete:
        error[~good] = 0
    # Single precision is plenty, once wild readings and fine steps are scaled down.
    scale = np.maximum(ratio, 1)[:, None]
    score: Array = np.empty(error.shape, np.float32)
    np.clip(error / scale if scale.max() > 1 else error, -6, 6, out=score, casting="same_kind")
    if dithered.any():
        rows = slice(None) if dithered.all() else dithered
        score[rows] -= _expected_error(score[rows], ratio[rows].astype(np.float32))
    if series.bounds is not None and (rows := np.flatnonzero((np.abs(series.bounds) != 0.5).any(axis=(1, 2)))).size:
        noise = np.maximum(ratio[rows], 0.02)[:, None]
        ends = (error[rows] + series.bounds[rows, :, end] for end in (0, 1))
        score[rows] = 0.5 * np.clip(truncated_moments(*(end / noise for end in ends))[1], -6, 6)
    if not complete:
        score *= good
    size = np.maximum(good.sum(axis=1, keepdims=True), 1).astype(np.float32)
    score -= score.sum(axis=1, keepdims=True) / size
    if not complete:
        score *= good
    return score


def _expected_error(error: Array, ratio: Array) -> Array:
    """The mean error of a reading under its own dither: the quantizer's sawtooth, smoothed by the noise."""
    phase = error - np.rint(error)
    if not (sharp := ratio < _SAWTOOTH_FADES[0]).any():
        height = np.exp(-2 * (np.pi * np.minimum(ratio, 1)) ** 2) / np.pi * (ratio < _SAWTOOTH_FADES[1])
        return np.sin(2 * np.pi * phase) * height[:, None]
    if not sharp.all():
        for rows in (sharp, ~sharp):
            phase[rows] = _expected_error(phase[rows], ratio[rows])
        return phase
    # A logistic curve stands in for Φ, to within 0.01 and at a tenth of the cost.
    beyond = np.abs(phase)
    beyond -= 0.5
    beyond *= (0.851 / np.maximum(ratio, 1e-6))[:, None]
    np.tanh(beyond, out=beyond)
    beyond += 1
    beyond *= np.sign(phase)
    return phase - 0.5 * beyond
