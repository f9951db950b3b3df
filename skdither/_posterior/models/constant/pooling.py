"""One σ for all columns: each column's evidence for it, with its location integrated out, is multiplied.

A few columns show where σ lies, and ever more of them refine that, so a large frame is read about once.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from skdither._posterior.checks import misfit
from skdither._posterior.integration.adaptive.panels import Rule
from skdither._posterior.integration.adaptive.quadrature import at_ratios
from skdither._posterior.integration.adaptive.sample import Sample, samples
from skdither._posterior.integration.common.contamination import Background
from skdither._posterior.integration.common.ladder import Guess, search
from skdither._posterior.integration.common.noise import SharedNoise, log_noise_prior
from skdither._posterior.integration.constant import lattice
from skdither._posterior.integration.constant.histograms import Memo, Solver
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.outliers.robust import Search, Share, set_aside
from skdither._readings.driver import LARGE_BLOCK_SIZE, over_blocks
from skdither._readings.grid import on_grid
from skdither._readings.levels import Levels
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

Total = Callable[[Solver], Any]
"""Sums over some columns a row that a solver finds from each one's levels and settings: its step, whether it is
plain, and whether it has counts."""

# Errors add up over the columns, so this is stricter than for one column.
_RULE = Rule(n_nodes=11, tolerance=1e-4, depth=13.0, coarseness=0.8)
_DEPTH = 7.0
_FIRST_READINGS, _GROWTH = 4_000, 10
_NEARLY_GAUSSIAN = 0.1
"""With an error below this, the posterior of log σ is as good as Gaussian."""
_PARABOLIC = 0.08
"""The stretch of log σ over which the evidence is as good as a parabola."""
_LAST_MOVE = 0.02
"""In log σ. The evidence of quiet plain readings is lopsided, so a longer move overshoots, and must be checked."""
_MOST_MOVES = 6
_LENIENCY = 2.0
"""Outliers are sought as if σ were this many times greater, so that no tail of the noise is lost to its estimate."""
_LEVELS = np.array([0.003, 0.01, 0.03, 0.1])
_FALSE_DISCOVERIES = 0.2
"""Of the columns that are found noisier, about so many may be no noisier than the pooled σ."""
_FEWEST_NOISIER, _READINGS_FOR_LEVEL = 3, 8_000


def pool(frame: Frame, share: Share) -> SharedNoise:
    """The posterior of a σ that all columns share. The prior is on σ over their typical step."""
    telling, shared, n_readings, step = frame.count > 1, None, float(_FIRST_READINGS), np.nan
    while n_readings < np.inf:
        if _GROWTH * len(columns := frame.sample(telling, n_readings)) > 3 * telling.sum():
            columns, n_readings = np.flatnonzero(telling), np.inf

        def total(solver: Solver, columns: Array = columns) -> Any:
            return sum(frame.apply(partial(_total, solver, frame.n_jobs), columns))

        if shared is not None:
            shared = _refined(total, share, step, shared, _NEARLY_GAUSSIAN * (1 if n_readings == np.inf else 3))
        if shared is None:
            shared, step = _searched(total, share)
        n_readings *= _GROWTH
    if shared is None:
        raise ValueError(
            "sigma='pooled' needs a column with at least two readings that are not at a limit. Give sigma instead."
        )
    return shared


def noisier_level(frame: Frame, share: Share, sigma: float) -> float:
    """How unlikely a column's scatter must be to count as too great for the pooled ``sigma``.

    Where many columns are noisier, less proof is needed of each (Benjamini and Hochberg, 1995).
    """
    columns = frame.sample(frame.count > 1, _READINGS_FOR_LEVEL)
    n_below = sum(frame.apply(partial(_total, partial(_is_below_levels, share, sigma), frame.n_jobs), columns))
    n_by_chance = _LEVELS * len(columns)
    earned = (n_below >= _FEWEST_NOISIER) & (n_by_chance < _FALSE_DISCOVERIES * n_below)
    return float(_LEVELS.max(where=earned, initial=misfit.NOISIER_LEVEL))


def _is_below_levels(share: Share, sigma: float, levels: Levels, settings: Array) -> Array:
    table = np.zeros((len(levels), len(_LEVELS)))
    for columns, part, background in _screened(share, sigma, levels, settings):
        if background is None:
            table[columns] = misfit.chance_of_scatter(part, sigma / settings[columns, 0])[:, None] < _LEVELS
    return table


def _searched(total: Total, share: Share) -> tuple[SharedNoise | None, float]:
    """The posterior, if the columns bound σ, and their typical step."""
    guesses = np.zeros(7) + total(partial(_guesses, share))
    if not guesses[0]:
        return None, np.nan
    step, least, greatest, extent, spread = np.exp(guesses[2:, None] / guesses[0])

    def log_weight_at(_: Array, ratio: Array, log_prior: Array) -> Array:
        return log_prior + total(partial(_log_evidence, ratio * step, spread[0], share, False))

    nodes = search(log_weight_at, Guess(least / step, greatest / step, extent / step), guesses[1] > 0, _DEPTH)
    kept = (weights := softmax(nodes.log_weight)) > 1e-5
    shared = SharedNoise(nodes.ratio[kept] * step, weights[kept] / weights[kept].sum())
    return None if nodes.unbounded[0] else shared, step[0]


def _refined(total: Total, share: Share, step: float, start: SharedNoise, most_error: float) -> SharedNoise | None:
    """Newton's method on a parabola in log σ, and then Laplace's approximation. None if that does not hold."""
    centre, spacing = start.mean, np.clip(start.relative_error, 0.01, 0.3)
    for _ in range(_MOST_MOVES):
        sigma = centre * np.exp(spacing * np.arange(-1, 2))
        before, middle, after = total(partial(_log_evidence, sigma, centre, share, True)) + log_noise_prior(
            sigma / step
        )
        if not (bend := 2 * middle - before - after) > (spacing / most_error) ** 2:
            return None
        move = 0.5 * spacing * (after - before) / bend
        centre *= np.exp(np.clip(move, -1, 1))
        error = spacing / np.sqrt(bend)
        if abs(move) < max(error, _LAST_MOVE) and spacing < max(1.5 * error, _PARABOLIC):
            nodes, weights = hermegauss(5)
            return SharedNoise(centre * np.exp(error * nodes), weights / weights.sum())
        spacing = max(error, 0.01)
    return None


def _total(solver: Solver, n_jobs: int | None, readings: Readings, instrument: Instrument, _: Array) -> Any:
    memo = Memo()

    def task(columns: slice) -> Any:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        levels, spacing = on_grid(block)
        histogram = np.full(len(levels), block.weights is not None)
        settings = np.column_stack([block.origin.delta, spacing.repeats, histogram])
        return memo.solve(solver, levels, settings)[0].sum(axis=0)

    return sum(part for _, part in over_blocks(task, readings, n_jobs, LARGE_BLOCK_SIZE // 2))


def _screened(
    share: Share, sigma: float, levels: Levels, settings: Array
) -> Iterator[tuple[Array, Levels, Background | None]]:
    """The columns of one population, less their outliers: those without a background, and those with one."""
    # On a few levels one outlier that is kept would raise σ for all, so there it gets no benefit of the doubt.
    few_levels = (settings[:, 1] > 0) & (4 * levels.size < levels.count)
    ratio = np.where(few_levels, 1, _LENIENCY) * sigma / settings[:, 0]
    screened = set_aside(levels, Search(share, histogram=settings[0, 2] > 0), settings[:, 1], ratio)
    suspects, background, rest = screened.on_background, screened.background, screened.levels
    if screened.verdict is not None:
        few_levels[suspects] = False
        rest = rest.inside(np.where(few_levels, screened.verdict.narrowest, [[-np.inf], [np.inf]]))
    single = np.isnan(screened.outliers.lower_population)
    if background is not None and single[suspects].any():
        yield suspects[single[suspects]], rest.select(suspects[single[suspects]]), background.select(single[suspects])
    single[suspects] = False
    if single.any():
        yield np.flatnonzero(single), rest if single.all() else rest.select(single), None


def _telling(levels: Levels, background: Background | None) -> Iterator[tuple[Array, Sample]]:
    for rows, sample in samples(levels, background, _RULE.coarseness):
        if (free := ~sample.stuck).any():
            yield rows[free], sample.select(free)


def _guesses(share: Share, levels: Levels, settings: Array) -> Array:
    """For each column: 1, whether it has outliers, log Δ, and the logs of its guesses at σ, range and spread."""
    table = np.zeros((len(levels), 7))
    for columns, part, background in _screened(share, np.nan, levels, settings):
        for rows, sample in _telling(part, background):
            least, greatest, extent = sample.guess_ratios()
            rows, ones = columns[rows], np.ones(len(rows))
            spread = np.sqrt(sample.variance * sample.count / np.maximum(sample.count - 1.5, 0.5) + UNIFORM_VARIANCE)
            logs = np.log(np.column_stack([ones, least + 1e-9, greatest, extent, spread]) * settings[rows, :1])
            table[rows] = np.column_stack([ones, ones * sample.robust, logs]) * (sample.count > 1)[:, None]
    return table


def _log_evidence(sigma: Array, usual: float, share: Share, near: bool, levels: Levels, settings: Array) -> Array:
    """At each ``sigma``, for outliers judged by the ``usual`` one. A lattice serves only ``near`` the readings' own."""
    table = np.zeros((len(levels), len(sigma)))
    for columns, part, background in _screened(share, usual, levels, settings):
        ratios, found = sigma / settings[columns, :1], np.full((len(columns), len(sigma)), np.nan)
        for place in range(len(sigma) * near):
            found[:, place] = lattice.log_evidence(part, background, ratios[:, place])
        left = np.flatnonzero(np.isnan(found).any(axis=1))
        found[left] = 0
        for rows, sample in _telling(part.select(left), background and background.select(left)):
            found[left[rows]] = at_ratios(sample, ratios[left[rows]], _RULE).log_weight.reshape(-1, len(sigma))
        table[columns] = found
    return table
