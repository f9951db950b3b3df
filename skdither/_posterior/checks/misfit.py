"""Tests of the model against each column's good readings. Each raises about 1% false alarms at most."""

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr, ndtri

from skdither._kernels.likelihood import log_probability
from skdither._posterior.checks.dither_line import fit_rough_line
from skdither._readings.grid import UNLIKELY, Spacing, narrowness_chance, too_wide
from skdither._readings.levels import Levels
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

NOISIER_LEVEL = 1e-3
"""The share of sound columns that are found too noisy for their σ."""
_VARIANCE_MATTERS = 0.3
"""A variance that is off by a smaller part leaves the interval nearly right."""
_NOISY = 0.5
"""From this σ/Δ, readings have variance σ² + Δ²/12 with dither or without."""
_FEWEST_IN_PILE = 5
_TURN_OF_HUM = 4.0
"""The last level of a pure sine holds up to 2.4 times the readings of the next, and chance adds to that."""
_PILE_EVIDENCE = 5.5
"""In log-likelihood for a rail. It is about the number of readings expected beyond the last level, so e^−5.5."""


def refutes_sigma(levels: Levels, plain: Array, ratio: Array, efficiency: Array, fit_variance: float) -> Array:
    """Whether a stated σ is wrong past doubt, and by enough to matter.

    ``levels`` lie about the fit. Its variance counts only where it moves, as it then takes up some of the noise.
    """
    ordinary, count = levels.as_ordinary(), np.maximum(levels.count * efficiency, 2)
    dropped = np.maximum(levels.count // 8, levels.count >= 4)
    low, high = ordinary.ranked(np.column_stack([dropped, np.ceil(levels.count) - 1 - dropped])).T
    scatter = np.sqrt(ratio**2 + fit_variance)
    # Without noise, two readings a whole step apart are impossible too.
    widest = 1 - 1e-9 - 2 * ndtri(0.001 / np.maximum(levels.count, 4)) * scatter
    refuted = too_wide(high - low, count, scatter) | (ordinary.greatest - ordinary.least > widest)

    if (noisy := (ratio >= _NOISY) & ~levels.has_rail & ~levels.is_uneven & (levels.size > 1)).any():
        variance = (ordinary.moments()[2] + fit_variance) / (ratio**2 + UNIFORM_VARIANCE)
        rows = np.flatnonzero(noisy & (np.abs(variance - 1) > _VARIANCE_MATTERS))
        below = chdtr(count[rows] - 1, count[rows] * variance[rows])
        refuted[rows] |= (below > 1 - NOISIER_LEVEL) | (below < 1e-4)

    # With little noise the counts of the few levels say more: the G-test, whose statistic per reading is about
    # twice the squared relative error of σ.
    if (rows := np.flatnonzero(plain & (ratio < _NOISY) & (levels.size > 1))).size:
        part = levels.select(rows)
        shares = part.weights / part.count[:, None]
        fitted = log_probability(part.values, part.bounds, np.maximum(ratio[rows, None], 1e-9))
        statistic = 2 * np.einsum("ij,ij->i", shares, np.log(shares + 1e-300) - fitted)
        refuted[rows] |= statistic > np.maximum(chdtri(np.maximum(part.size - 1, 1), 1e-3) / count[rows], 0.02)
    return refuted


def refutes_pool(levels: Levels, plain: Array, ratio: Array, efficiency: Array, level: float) -> Array:
    """Whether a column is noisier than the pooled σ allows. On a few levels, the tests of a stated σ decide."""
    refuted = chance_of_scatter(levels, ratio, efficiency) < level
    quiet = np.flatnonzero(ratio < _NOISY)
    if len(quiet):
        refuted[quiet] |= refutes_sigma(levels.select(quiet), plain[quiet], ratio[quiet], efficiency[quiet], 0.0)
    return np.asarray(refuted)


def chance_of_scatter(levels: Levels, ratio: Array, efficiency: Array | float = 1.0) -> Array:
    """That noise of that σ/Δ gives so great a variance, by the χ² test; 1 if the excess is too slight to matter."""
    # Quiet readings about a threshold fall on both sides of it, which gives them a variance of up to a quarter.
    rounding = np.where(ratio < _NOISY, 0.25, UNIFORM_VARIANCE)
    variance = levels.as_ordinary().moments()[2] / (ratio**2 + rounding)
    count = np.maximum(levels.count * efficiency, 2)
    rows = np.flatnonzero((variance > 1 + _VARIANCE_MATTERS) & ~levels.is_uneven)
    chance = np.ones(len(levels))
    chance[rows] = chdtrc(count[rows] - 1, count[rows] * variance[rows])
    return chance


def is_too_narrow(levels: Levels, spacing: Spacing, ratio: Array) -> Array:
    """Whether the readings spread far less than the step and σ allow."""
    if np.isnan(ratio).all() and (levels.greatest - levels.least >= 1).all():
        return np.zeros(len(levels), dtype=bool)
    chance = narrowness_chance(levels.greatest - levels.least, levels.count, ratio, spacing.plain)
    return (chance < UNLIKELY) & ~levels.has_rail


def scatters_too_little(residuals: Levels, fit_variance: float) -> Array:
    """Readings on no grid of the step have had dither subtracted, and so must scatter over a whole step."""
    count, _, variance = residuals.moments()
    share = np.maximum(1 - fit_variance / UNIFORM_VARIANCE, 0.5)
    chance = chdtr(share * count, count * variance / UNIFORM_VARIANCE)
    return np.asarray((chance < UNLIKELY) & (variance < 0.5 * UNIFORM_VARIANCE) & ~residuals.has_rail)


def codes_miss_the_step(codes: Levels) -> Array:
    """Whether raw codes are off the grid, or keep to a coarser one."""
    offsets = codes.values - codes.least[:, None]
    least_gap = np.min(offsets, axis=1, where=offsets > 0.5, initial=np.inf)
    # Had the codes been on the grid, loading would have put them exactly on it.
    off_grid = np.abs(offsets - np.round(offsets)).max(axis=1) > 1e-3
    repeated = codes.weights[:, 0] > np.maximum(0.2 * codes.count, 10)
    return off_grid | (repeated & (least_gap > 1.5) & np.isfinite(least_gap))


def piles_up(codes: Levels, efficiency: Array, hums: Array | bool, fit: tuple[Array, Array] | None) -> Array:
    """Of shape (columns, 2): whether the lowest and the highest level hold far more than a Gaussian's end would.

    The statistic is the gain in log-likelihood from reading that level as a rail. ``fit`` is the mean input at
    each end and its deviation, by default from the moments of the codes.
    """
    piled = np.zeros((len(codes), 2), dtype=bool)
    if codes.is_unweighted:
        return piled
    ends = np.arange(len(codes))[:, None], np.column_stack([0 * codes.size, codes.size - 1])
    heavy = codes.weights[ends] >= np.maximum(0.08 * codes.count[:, None], _FEWEST_IN_PILE)
    if (rows := np.flatnonzero((codes.size > 2) & heavy.any(axis=1))).size:
        part, weight = codes.select(rows), codes.weights[ends][rows]
        next_in = rows[:, None], ends[1][rows] + [1, -1]
        beside = codes.weights[next_in]
        _, mean, variance = part.moments()
        centre, deviation = fit or (mean[:, None], np.sqrt(np.maximum(variance - UNIFORM_VARIANCE, 0.01))[:, None])
        distance = (np.column_stack([part.least, part.greatest]) - centre) * [-1, 1]
        tail, beyond = ndtr((0.5 - distance) / deviation), ndtr((-0.5 - distance) / deviation)
        gain = weight * efficiency[rows, None] * -np.log1p(-np.minimum(beyond / (tail + 1e-300), 1 - 1e-12))
        found = (gain > _PILE_EVIDENCE) & (beyond > 0.015) & heavy[rows] & (weight > 0.7 * beside)
        # A trend also ends abruptly, but on both sides, and with no more there than beside it. A hum turns there.
        doubtful = 2 * (found.all(axis=1) | (efficiency[rows] < 0.5))
        excess = np.where(np.broadcast_to(hums, len(codes))[rows], _TURN_OF_HUM, doubtful)
        # A missing code leaves its neighbours heavy.
        apart = np.abs(codes.values[ends][rows] - codes.values[next_in]) > 1.5
        piled[rows] = found & (weight > excess[:, None] * beside) & ~(apart & (beside >= _FEWEST_IN_PILE))
    return piled


def line_runs_past_the_ends(codes: Array, dither: Array, weights: Array) -> Array:
    """Of shape (columns, 2): whether the codes' own line against the dither expects readings beyond the outermost."""
    line = fit_rough_line(codes, None, dither, weights)
    inputs, ratio = codes - line.residuals, line.ratio[:, None]
    lowest = codes.min(axis=1, where=weights > 0, initial=np.inf, keepdims=True)
    highest = codes.max(axis=1, where=weights > 0, initial=-np.inf, keepdims=True)
    chances = ndtr((lowest - 0.5 - inputs) / ratio), ndtr((inputs - highest - 0.5) / ratio)
    return np.column_stack([(weights * each).sum(axis=1) > _PILE_EVIDENCE for each in chances])
