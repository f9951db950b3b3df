"""What each column adds to a pooled σ: its first guesses, and its evidence ∫ L(μ, σ) dμ.

Each is a solver, which gives a row for each column, and ``total`` sums those rows. See "Pooling" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skdither._outliers import Background
from skdither._posterior.integration.adaptive.panels import Rule
from skdither._posterior.integration.adaptive.quadrature import at_ratios
from skdither._posterior.integration.adaptive.sample import Sample, samples
from skdither._posterior.integration.constant import lattice
from skdither._posterior.integration.constant.histograms import Memo, Solver
from skdither._posterior.models.constant.ambient import Ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.robust import Policy, on_floor, on_grid_inside, screened
from skdither._readings.blocks.driver import LARGE_BLOCK_SIZE, over_blocks
from skdither._readings.blocks.loading import Layout, load
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.grid.grid import on_grid
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

Outlying = Policy | Ambient
"""Which outliers each column is to look for, or the floor that the frame has shown."""

_RULE = Rule(n_nodes=11, tolerance=1e-4, depth=13.0, coarseness=0.8)
"""Errors add up over the columns, so this is stricter than for one column with σ unknown."""
_LENIENCY = 2.0
"""Outliers are sought as if σ were this many times greater, so that no tail of the noise is lost to its estimate."""
_MANY_REPEATS = 4
"""Plain readings keep to a few levels if each holds more than so many."""
_READINGS_FOR_A_LOOK = 4_000
_LOST_FREEDOM = 1.5
"""Over K less this, the sum of squares gives a nearly unbiased deviation."""


class Settings(NamedTuple):
    """The columns of a solver's settings."""

    step: Array
    pitch: Array
    has_counts: Array


class Guesses(NamedTuple):
    """The columns of the rows that ``guesses`` gives. Lengths are in the readings' unit."""

    n_columns: float
    n_with_outliers: float
    log_step: float
    log_least: float
    log_greatest: float
    """Of σ."""
    log_extent: float
    log_spread: float
    """The readings' deviation, with the rounding."""


def total(frame: Frame, columns: Array, solver: Solver) -> Any:
    return sum(frame.apply(partial(_total_of_part, solver, frame.n_jobs), columns))


def _total_of_part(solver: Solver, n_jobs: int | None, readings: Readings, instrument: Instrument, _: Array) -> Any:
    memo = Memo()

    def task(columns: slice) -> Any:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        levels, spacing = on_grid(block)
        has_counts = np.full(len(levels), block.weights is not None)
        settings = Settings(block.origin.delta, spacing.repeats, has_counts)
        rows, _ = memo.solve(solver, levels, np.column_stack(settings))
        return rows.sum(axis=0)

    return sum(part for _, part in over_blocks(task, readings, n_jobs, LARGE_BLOCK_SIZE // 2))


def guesses(outliers: Outlying, levels: Levels, settings: Array) -> Array:
    """A row of ``Guesses`` for each column; zeros for one that says nothing of σ."""
    steps = Settings(*settings.T).step
    found = np.zeros((len(levels), len(Guesses._fields)))
    for columns, part, background in _screened(outliers, np.nan, levels, settings):
        for places, sample in _not_stuck(part, background):
            rows = columns[places]
            guess = sample.guess_ratios()
            freedom = np.maximum(sample.count - _LOST_FREEDOM, 0.5)
            spread = np.sqrt(sample.variance * sample.count / freedom + UNIFORM_VARIANCE)
            ones = np.ones(len(rows))
            in_steps = np.column_stack([ones, guess.least + 1e-9, guess.greatest, guess.extent, spread])
            has_outliers = np.full(len(rows), sample.robust)
            of_each = np.column_stack([ones, has_outliers, np.log(in_steps * steps[rows, None])])
            found[rows] = np.where(sample.count[:, None] > 1, of_each, 0)
    return found


def log_evidence(
    sigma: Array, usual: float, outliers: Outlying, levels: Levels, settings: Array, *, near: bool
) -> Array:
    """At each ``sigma``, for outliers judged by the ``usual`` one. A lattice serves only ``near`` the readings' own."""
    steps = Settings(*settings.T).step
    found = np.zeros((len(levels), len(sigma)))
    for columns, part, background in _screened(outliers, usual, levels, settings):
        ratios = sigma / steps[columns, None]
        left = np.arange(len(columns))
        if near:
            on_lattice = np.column_stack([lattice.log_evidence(part, background, each) for each in ratios.T])
            # The two ways differ by a constant, so a column takes all its values from one.
            failed = np.isnan(on_lattice).any(axis=1)
            found[columns[~failed]] = on_lattice[~failed]
            left = np.flatnonzero(failed)
        its_background = background and background.select(left)
        found[columns[left]] = by_quadrature(part.select(left), its_background, ratios[left])
    return found


def by_quadrature(levels: Levels, background: Background | None, ratios: Array) -> Array:
    """The log-evidence at each column's row of ``ratios``; zero for one that is stuck at a rail."""
    found = np.zeros(ratios.shape)
    for rows, sample in _not_stuck(levels, background):
        found[rows] = at_ratios(sample, ratios[rows], _RULE).log_weight.reshape(len(rows), -1)
    return found


def is_plain(frame: Frame) -> bool:
    """Whether most columns repeat their levels."""
    columns = frame.sample(frame.count > 1, _READINGS_FOR_A_LOOK)
    n_plain = total(frame, columns, lambda _, settings: Settings(*settings.T).pitch[:, None])
    return bool(n_plain > 0.5 * len(columns))


def _screened(
    outliers: Outlying, sigma: float, levels: Levels, settings: Array
) -> Iterator[tuple[Array, Levels, Background | None]]:
    """The columns of one population, less their outliers: those with a background, and then those without."""
    step, pitch, has_counts = Settings(*settings.T)
    histogram = has_counts[0] > 0
    rows = np.arange(len(levels))
    if isinstance(outliers, Ambient):
        few_levels = (pitch > 0) & (levels.count > _MANY_REPEATS * levels.size)
        ratio = np.where(few_levels, 1, _LENIENCY) * sigma / step
        # Only a pulse that stands out shows σ.
        own = on_floor(levels, rows, Policy("auto", histogram), outliers.about(levels.median, step, ratio))
        bright = own.select(own.are_bright)
        if not len(bright.rows):
            return
        rows, found = bright.rows, bright.screening(ratio)
    else:
        # As in the fit by which each column became a member.
        found = screened(levels, replace(outliers, histogram=histogram), pitch, np.full(len(levels), np.nan))

    kept = on_grid_inside(levels.select(rows), found.kept)
    if len(found.on_background):
        yield rows[found.on_background], kept.select(found.on_background), found.background
    clean = np.isnan(found.populations[0])
    clean[found.on_background] = False
    # On a floor, a pulse that was cut out with its tail has a part of that floor in it.
    if clean.any() and not isinstance(outliers, Ambient):
        yield rows[clean], kept.select(clean), None


def _not_stuck(levels: Levels, background: Background | None) -> Iterator[tuple[Array, Sample]]:
    """Readings that are all at one rail say nothing of σ."""
    for rows, sample in samples(levels, background, _RULE.coarseness):
        free = ~sample.stuck
        if free.any():
            yield rows[free], sample.select(free)
