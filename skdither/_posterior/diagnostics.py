"""Tests of the model against each column. The four that are statistical raise about 1% false alarms at most."""

from enum import IntFlag, auto

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from skdither._readings.grid import UNLIKELY, Spacing, narrowness_chance, too_wide
from skdither._readings.levels import Levels
from skdither._readings.readings import Block
from skdither._types import Array


class Finding(IntFlag):
    ONE_LEVEL = auto()
    SIGMA_UNIDENTIFIED = auto()
    CLIPPED = auto()
    STUCK_AT_RAIL = auto()
    OUTLIERS = auto()
    DRIFT = auto()
    STEP_MISMATCH = auto()
    UNEVEN_DITHER = auto()
    PRECISION = auto()
    NO_READINGS = auto()


_N_HARMONICS = 8


def inner_range(levels: Levels, count: Array) -> tuple[Array, Array]:
    """The least and greatest reading once an eighth, and at least one of four, is dropped from each end."""
    dropped = np.maximum(count // 8, count >= 4)[:, None]
    through = np.cumsum(levels.weights, axis=1)
    return levels.extremes((through > dropped) & (through - levels.weights < count[:, None] - dropped))


def has_outliers(block: Block, inner: tuple[Array, Array], plain: Array, ratio: Array) -> Array:
    """Whether a reading is further out than the bulk of them, or a known σ (else NaN), can explain."""
    least, greatest = block.extremes()
    counts, which = np.unique(np.maximum(block.count, 4), return_inverse=True)
    dropped = np.maximum(counts // 8, 1)
    # The inner range estimates the spread with about half the freedom that the readings in it would give.
    freedom = np.maximum(0.6 * (counts - 2 * dropped - 1), 0.8)
    factor = stdtrit(freedom, 0.002 / counts) / (2 * ndtri((dropped + 0.625) / (counts + 0.25)))
    width = np.where(plain, inner[1] - inner[0] + 1, np.maximum(inner[1] - inner[0], 0.8))
    middle = 0.5 * (inner[0] + inner[1])
    beyond_bulk = (np.maximum(greatest - middle, middle - least) > factor[which] * width) & (block.count >= 4)
    beyond_sigma = greatest - least > 1.25 - 2 * ndtri(0.01 / counts)[which] * ratio
    return beyond_bulk | (beyond_sigma & ~too_wide(inner[1] - inner[0], block.count, ratio))


def contradicts_step(block: Block, spacing: Spacing, inner: tuple[Array, Array], ratio: Array) -> Array:
    """Whether the readings keep to another grid, or spread far more or less than the step and σ allow."""
    least, greatest = block.extremes()
    wide = too_wide(inner[1] - inner[0], block.count, ratio)
    if block.dither is not None and block.series is not None:
        codes = block.series + block.dither
        codes -= np.fmin.reduce(codes, axis=1, keepdims=True)
        least_gap = np.min(codes, axis=1, where=codes > 0.5, initial=np.inf)
        # Had the codes been on the grid, loading would have put them exactly on it.
        off_grid = np.fmax.reduce(np.abs(codes - np.round(codes)), axis=1) > 1e-3
        repeated = (codes < 0.5).sum(axis=1) > np.maximum(0.2 * block.count, 10)
        return wide | off_grid | (repeated & (least_gap > 1.5) & np.isfinite(least_gap))
    narrow = narrowness_chance(greatest - least, block.count, ratio, spacing.plain) < UNLIKELY
    if block.sides is not None:
        narrow &= ~block.sides.any(axis=1)
    return wide | narrow | spacing.other_grid


def _surprise(error: Array, ratio: Array) -> Array:
    """Each error less what its dither made likely, so that a ramp of dither does not look like drift."""
    phase = error - np.round(error)
    # Little noise leaves the sawtooth whole but near its jump; more leaves its first harmonic.
    small = ratio < 0.25
    expected = np.empty(error.shape)
    flips = ndtr((np.abs(phase[small]) - 0.5) / np.maximum(ratio[small, None], 1e-9))
    expected[small] = phase[small] - np.copysign(flips, phase[small])
    expected[~small] = np.sin(2 * np.pi * phase[~small]) * np.exp(-2 * (np.pi * ratio[~small, None]) ** 2) / np.pi
    return error - expected


def drifts(series: Array, location: Array, ratio: Array, plain: Array) -> Array:
    """Whether neighbouring readings are correlated, or their running sum wanders too far."""
    residual = series - location[:, None]
    dithered = ~plain & (ratio < 0.6)
    if dithered.any():
        residual[dithered] = _surprise(residual[dithered], ratio[dithered])
    # Spikes would drown both statistics.
    reach = (1.5 + 4 * np.nan_to_num(ratio, nan=np.inf))[:, None]
    np.clip(residual, -reach, reach, out=residual)
    centre = residual.mean(axis=1, keepdims=True)
    if np.isnan(centre).any():
        residual = np.nan_to_num(residual - np.nanmean(residual, axis=1, keepdims=True))
    else:
        residual -= centre
    # The floors keep a handful of tiny residuals from counting as evidence.
    power = np.einsum("ij,ij->i", residual, residual) + 0.25
    products = residual[:, 1:] * residual[:, :-1]
    lagged = products.sum(axis=1)
    correlated = lagged > np.maximum(2.7 * np.sqrt(np.einsum("ij,ij->i", products, products) + 0.05), 0.05 * power)
    running = np.cumsum(residual, axis=1, out=residual)
    # Kolmogorov's distribution puts 0.4% above 1.76.
    return correlated | (np.abs(running, out=running).max(axis=1) > 1.76 * np.sqrt(power))


def dither_is_uneven(dither: Array, weights: Array) -> Array:
    """Whether a harmonic of the step survives in the dither, where Schuchman's condition says none does."""
    count = weights.sum(axis=1)
    turn = np.exp(2j * np.pi * np.nan_to_num(dither))
    harmonic, strongest = weights.astype(complex), np.zeros(len(dither))
    for _ in range(_N_HARMONICS):
        harmonic *= turn
        strongest = np.maximum(strongest, np.abs(harmonic.sum(axis=1)) / count)
    # For even dither, each harmonic's power times the count is exponential.
    return (count * strongest**2 > np.log(_N_HARMONICS / 0.005)) & (strongest > 0.1)
