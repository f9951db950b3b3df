"""One σ for all columns: each column's evidence for it, with its location integrated out, is multiplied."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from skdither._posterior.histograms import Memo
from skdither._posterior.noise_search import Lattice, plausible_ratios
from skdither._posterior.sample import samples
from skdither._posterior.slices import Rule
from skdither._posterior.solver import SharedNoise, at_ratios
from skdither._readings.driver import over_blocks
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels, merge_equal
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings
from skdither._types import Array

Survey = Callable[[Callable[[Readings, Instrument], Any]], list[Any]]
"""Applies a function to each part of the data, wherever that part is kept."""

# Errors add up over the columns, so this is stricter than for one column.
_RULE = Rule(n_nodes=11, tolerance=1e-4, depth=13.0, coarseness=0.8)
_DEPTH = 7.0


def in_memory(readings: Readings, instrument: Instrument) -> Survey:
    return lambda function: [function(readings, instrument)]


def _total(
    solver: Callable[[Levels, Array], Array], n_jobs: int | None, readings: Readings, instrument: Instrument
) -> Any:
    """The sum over all columns of a row that ``solver`` finds from a column's levels and step."""
    memo = Memo()

    def task(columns: slice) -> Any:
        block, _, _ = load(readings, instrument, columns, Layout.SORTED)
        if not len(block):
            return 0.0
        levels = merge_equal(block)
        return memo.solve(solver, snap(levels, measure_spacing(levels)), block.delta)[0].sum(axis=0)

    return sum(part for _, part in over_blocks(task, readings, n_jobs))


def _guesses(outliers: float, levels: Levels, delta: Array) -> Array:
    """For columns that say anything of σ: 1, log Δ, and the logs of their first guesses at σ and range."""
    table = np.zeros((len(levels), 5))
    for rows, sample in samples(levels, outliers, _RULE.coarseness):
        least, greatest, extent = plausible_ratios(sample)
        logs = np.log(np.column_stack([np.ones(len(rows)), least + 1e-9, greatest, extent]) * delta[rows, None])
        table[rows] = np.column_stack([np.ones(len(rows)), logs]) * (~sample.stuck & (sample.count > 1))[:, None]
    return table


def _log_evidence(sigma: Array, outliers: float, levels: Levels, delta: Array) -> Array:
    table = np.zeros((len(levels), len(sigma)))
    for rows, sample in samples(levels, outliers, _RULE.coarseness):
        if (free := ~sample.stuck).any():
            mixture = at_ratios(sample.select(free), sigma / delta[rows[free], None], _RULE)
            table[rows[free]] = mixture.log_weight.reshape(-1, len(sigma))
    return table


def pool(survey: Survey, outliers: float, n_jobs: int | None) -> SharedNoise:
    """The posterior of a σ that all columns share. The prior is on σ over their typical step."""
    guesses = np.zeros(5) + sum(survey(partial(_total, partial(_guesses, outliers), n_jobs)))
    if guesses[0] > 0:
        step, least, greatest, extent = np.exp(guesses[1:, None] / guesses[0])
        lattice = Lattice(least / step, greatest / step, extent / step, walled=outliers > 0)
        sigma, log_weight = np.empty(0), np.empty(0)
        while not len(sigma) or lattice.extend(log_weight, _DEPTH):
            _, ratio, log_prior = lattice.take()
            evidence = sum(survey(partial(_total, partial(_log_evidence, ratio * step, outliers), n_jobs)))
            sigma, log_weight = np.append(sigma, ratio * step), np.append(log_weight, log_prior + evidence)
        if not lattice.unbounded[0]:
            weights = softmax(log_weight)
            kept = weights > 1e-5
            return SharedNoise(sigma[kept], weights[kept] / weights[kept].sum())
    raise ValueError(
        "sigma='pooled' needs a column with at least two readings that are not at a limit. Give sigma instead."
    )
