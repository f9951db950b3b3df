"""One σ for all columns: each column's evidence for it, with its location integrated out, is multiplied."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from skdither._posterior.integration.histograms import Memo, Solver
from skdither._posterior.integration.noise import plausible_ratios, search
from skdither._posterior.integration.quadrature import SharedNoise, at_ratios
from skdither._posterior.integration.sample import Sample, samples
from skdither._posterior.integration.slices import Rule
from skdither._posterior.outliers.robust import Share, set_aside
from skdither._readings.driver import over_blocks
from skdither._readings.grid import on_grid
from skdither._readings.levels import Levels
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array

OverParts = Callable[[Callable[[Readings, Instrument], Any]], list[Any]]
"""Applies a function to each part of the data, wherever that part is kept."""

# Errors add up over the columns, so this is stricter than for one column.
_RULE = Rule(n_nodes=11, tolerance=1e-4, depth=13.0, coarseness=0.8)
_DEPTH = 7.0


def _total(solver: Solver, n_jobs: int | None, readings: Readings, instrument: Instrument) -> Any:
    """The sum over all columns of a row that ``solver`` finds from a column's levels, step and plainness."""
    memo = Memo()

    def task(columns: slice) -> Any:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        if not len(block):
            return 0.0
        levels, spacing = on_grid(block)
        return memo.solve(solver, levels, np.column_stack([block.origin.delta, spacing.repeats]))[0].sum(axis=0)

    return sum(part for _, part in over_blocks(task, readings, n_jobs))


def _samples(share: Share, levels: Levels, settings: Array) -> Iterator[tuple[Array, Sample]]:
    """The columns that say anything of σ."""
    screened = set_aside(levels, share, settings[:, 1], True, np.nan)
    suspects, background, rest = screened.on_background, screened.background, screened.levels
    if screened.verdict is not None:
        # On a few levels one outlier that is kept would raise σ for all, so there the close calls are left out too.
        few_levels = (settings[:, 1] > 0) & (4 * levels.size < levels.count)
        kept = np.where(few_levels, screened.verdict.narrowest, screened.verdict.good)
        kept[:, suspects] = screened.verdict.far[:, suspects]
        rest = rest.inside(kept)
    for columns, among in ((np.setdiff1d(np.arange(len(levels)), suspects), None), (suspects, background)):
        for rows, sample in samples(rest.select(columns), among, _RULE.coarseness):
            if (useful := ~sample.stuck & np.isnan(screened.outliers.lower_population[columns[rows]])).any():
                yield columns[rows[useful]], sample.select(useful)


def _guesses(share: Share, levels: Levels, settings: Array) -> Array:
    """For each column: 1, whether it has outliers, log Δ, and the logs of its first guesses at σ and range."""
    table = np.zeros((len(levels), 6))
    for rows, sample in _samples(share, levels, settings):
        least, greatest, extent = plausible_ratios(sample)
        ones = np.ones(len(rows))
        logs = np.log(np.column_stack([ones, least + 1e-9, greatest, extent]) * settings[rows, :1])
        table[rows] = np.column_stack([ones, ones * sample.robust, logs]) * (sample.count > 1)[:, None]
    return table


def _log_evidence(sigma: Array, share: Share, levels: Levels, settings: Array) -> Array:
    table = np.zeros((len(levels), len(sigma)))
    for rows, sample in _samples(share, levels, settings):
        table[rows] = at_ratios(sample, sigma / settings[rows, :1], _RULE).log_weight.reshape(-1, len(sigma))
    return table


def pool(over_parts: OverParts, share: Share, n_jobs: int | None) -> SharedNoise:
    """The posterior of a σ that all columns share. The prior is on σ over their typical step."""
    guesses = np.zeros(6) + sum(over_parts(partial(_total, partial(_guesses, share), n_jobs)))
    if guesses[0] > 0:
        step, least, greatest, extent = np.exp(guesses[2:, None] / guesses[0])

        def log_weight_at(_: Array, ratio: Array, log_prior: Array) -> Array:
            return log_prior + sum(over_parts(partial(_total, partial(_log_evidence, ratio * step, share), n_jobs)))

        nodes = search(log_weight_at, (least / step, greatest / step, extent / step), guesses[1] > 0, _DEPTH)
        if not nodes.unbounded[0]:
            kept = (weights := softmax(nodes.log_weight)) > 1e-5
            return SharedNoise(nodes.ratio[kept] * step, weights[kept] / weights[kept].sum())
    raise ValueError(
        "sigma='pooled' needs a column with at least two readings that are not at a limit. Give sigma instead."
    )
