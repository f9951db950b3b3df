"""Whether the good readings contradict the step or σ. Each test raises about 1% false alarms at most.

For K readings, worth n independent ones, a stated ratio r = σ/Δ is tested three ways. Each must also be off by enough
to matter.

    Their range must not exceed 1 + 2z·r, where Φ(−z) = α/K.
    With much noise, n·variance/(r² + 1/12) is χ² with n − 1 degrees of freedom.
    With little, the shares pₖ of m plain levels get the G-test: 2n·Σ pₖ·log(pₖ/P(k | μ, σ)) is χ² with m − 1.

The step is wrong if the readings keep to another grid, or span too little. A reading falls within a range w with the
chance p ≤ min(w, 1), so all K do with a chance of at most K·p^(K − 1).
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtri, ndtri

from skdither._checks.fit import Drift, Finding, Fit, once_per_fit
from skdither._checks.precision import printing_error
from skdither._integration import Answer
from skdither._kernels import log_probability
from skdither._outliers import BACKGROUND_SHARE
from skdither._readings import UNDER_TWO_STEPS, UNLIKELY, Levels, Spacing, narrowness_chance
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

_NOISIER_LEVEL = 1e-3
"""The share of sound columns that each test finds too noisy for their σ."""
_QUIETER_LEVEL = 1e-4
"""The same for too quiet, which only makes an interval wider than it need be."""
_VARIANCE_MATTERS = 0.3
"""A variance that is off by a smaller part leaves the interval nearly right."""
_COUNTS_MATTER = 0.02
"""The G statistic for each reading. It is about twice the squared relative error of σ, so this is an error of 10%."""
_NOISY = 0.5
"""From this σ/Δ, readings have variance σ² + Δ²/12 with dither or without."""
_OFF_GRID = 1e-3
"""In steps. Had codes been nearer to the grid, loading would have put them exactly on it."""
_REPEATED_SHARE, _FEWEST_REPEATS = 0.2, 10
"""With more readings than both on the lowest code, noise or dither would have filled the next one too."""


WRONG_STEP = "The spacing or spread of the readings contradicts the step (delta) or sigma. Check both, and their unit."


def wrong_sigma(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """The interval also covers the answer with σ unknown, as far as dependence would stretch that."""
    where = refutes_sigma(fit)
    if where.any():
        free = fit.with_sigma_unknown(where).scaled(fit.efficiency**-0.5)
        error = np.hypot(free.standard_error, free.location - answer.location)
        yield Finding(
            "step_mismatch",
            where,
            "The readings contradict the sigma that was given or pooled, or the step (delta), so the interval also "
            "covers the answer with sigma unknown. Check both, and their unit.",
            answer=answer.covering(where, free.low, free.high, error),
        )


@once_per_fit
def refutes_sigma(fit: Fit) -> Array:
    misfits = np.full(len(fit), fit.doubts_sigma)
    if fit.instrument.states_sigma:
        plain = fit.spacing.repeats & (not fit.moves)
        refuted = _scatter_misfits(fit.residuals, plain, fit.stated, fit.efficiency, fit.fit_variance)
        # Background under the good readings would spoil the test.
        misfits |= refuted & (fit.outliers.n_near < 1 + BACKGROUND_SHARE * fit.every.count)
    if not misfits.any():
        return misfits
    value_is_lost = fit.drifts(Drift.RUNS) | fit.drifts(Drift.MOVED)
    has_another_cause = value_is_lost | fit.outliers_kept | fit.answer.stuck
    return misfits & ~has_another_cause


def _scatter_misfits(levels: Levels, plain: Array, ratio: Array, efficiency: Array, fit_variance: float) -> Array:
    """Whether a stated σ is wrong past doubt, and by enough to matter.

    ``levels`` lie about the fit. Its variance counts only where it moves, as it then takes up some of the noise.
    """
    ordinary = levels.as_ordinary()
    n_effective = _n_effective(levels, efficiency)
    refuted = _range_is_too_wide(ordinary, np.sqrt(ratio**2 + fit_variance))

    several_levels = levels.size > 1
    noisy = (ratio >= _NOISY) & several_levels & ~levels.has_rail & ~levels.is_uneven
    if noisy.any():
        variance_ratio = (ordinary.variance + fit_variance) / (ratio**2 + UNIFORM_VARIANCE)
        rows = np.flatnonzero(noisy & (np.abs(variance_ratio - 1) > _VARIANCE_MATTERS))
        chance_of_less = chdtr(n_effective[rows] - 1, n_effective[rows] * variance_ratio[rows])
        refuted[rows] |= (chance_of_less > 1 - _NOISIER_LEVEL) | (chance_of_less < _QUIETER_LEVEL)

    # With little noise the counts of the few levels say more.
    quiet = np.flatnonzero((ratio < _NOISY) & several_levels & plain)
    if len(quiet):
        refuted[quiet] |= _counts_misfit(levels.select(quiet), ratio[quiet], n_effective[quiet])
    return refuted


def _n_effective(levels: Levels, efficiency: Array) -> Array:
    """At least the two that a variance needs."""
    return np.maximum(levels.count * efficiency, 2)


def _range_is_too_wide(ordinary: Levels, scatter: Array) -> Array:
    n_sigmas = -ndtri(_NOISIER_LEVEL / np.maximum(ordinary.count, 1))
    # Without noise, two readings a whole step apart are impossible too.
    return ordinary.extent > 1 - 1e-9 + 2 * n_sigmas * scatter


def _counts_misfit(levels: Levels, ratio: Array, n_effective: Array) -> Array:
    """The G-test: twice the log-likelihood ratio of the levels' own shares to the fitted ones is χ²."""
    shares = levels.weights / levels.count[:, None]
    log_fitted = log_probability(levels.values, levels.bounds, np.maximum(ratio[:, None], 1e-9))
    for_each_reading = 2 * np.einsum("ij,ij->i", shares, np.log(shares + 1e-300) - log_fitted)
    past_doubt = chdtri(np.maximum(levels.size - 1, 1), _NOISIER_LEVEL) / n_effective
    return for_each_reading > np.maximum(past_doubt, _COUNTS_MATTER)


def wrong_step(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding("step_mismatch", misses_the_step(fit), WRONG_STEP)


@once_per_fit
def misses_the_step(fit: Fit) -> Array:
    if fit.codes is None:
        ratio = fit.answer.sigma if fit.pooled else fit.stated
        misses = _is_too_narrow(fit.good, fit.spacing, ratio) | fit.spacing.other_grid
    else:
        misses = codes_miss_the_step(fit.codes) & ~fit.drifts(Drift.MOVED)
    return misses & was_told_a_grid(fit) if misses.any() else misses


def was_told_a_grid(fit: Fit) -> Array:
    _, printing_explains_gaps = printing_error(fit)
    return ~printing_explains_gaps & (fit.instrument.edges is None and not fit.instrument.inferred)


def _is_too_narrow(levels: Levels, spacing: Spacing, ratio: Array) -> Array:
    """Whether the readings spread far less than the step and σ allow."""
    if levels.extent.min() >= 1 and np.isnan(ratio).all():
        return np.zeros(len(levels), dtype=bool)
    chance = narrowness_chance(levels.extent, levels.count, ratio, spacing.plain)
    return (chance < UNLIKELY) & ~levels.has_rail


def codes_miss_the_step(codes: Levels) -> Array:
    """Whether raw codes are off the grid, or keep to a coarser one."""
    offsets = codes.values - codes.least[:, None]
    off_grid = np.abs(offsets - np.round(offsets)).max(axis=1) > _OFF_GRID

    first_gap = np.min(offsets, axis=1, where=offsets > 0.5, initial=np.inf)
    skips_a_code = np.isfinite(first_gap) & (first_gap > UNDER_TWO_STEPS)
    repeated = codes.weights[:, 0] > np.maximum(_REPEATED_SHARE * codes.count, _FEWEST_REPEATS)
    return off_grid | (repeated & skips_a_code)
