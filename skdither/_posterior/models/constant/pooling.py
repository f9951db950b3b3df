"""One σ for all columns: p(σ | frame) ∝ p(σ) Π ∫ L(μ, σ) dμ, a product over the columns, each with a μ of its own.

A few columns show where σ lies, and ever more of them refine that, so a large frame is read about once. `pool_terms`
has what each column adds. See "Pooling" in docs/method.md.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from skdither._posterior.checks import misfit
from skdither._posterior.integration.common import ladder
from skdither._posterior.integration.common.noise import SharedNoise, log_noise_prior
from skdither._posterior.integration.constant.histograms import Solver
from skdither._posterior.models.constant import pool_terms
from skdither._posterior.models.constant.ambient import Ambient
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.pool_terms import Guesses, Outlying
from skdither._types import Array

Total = Callable[[Solver], Any]
"""Sums, over some columns, the row that a solver finds for each."""

_FIRST_READINGS, _GROWTH = 4_000, 10
"""The first sample fixes σ to a few percent, so that each larger one needs only a step or two."""
_NEARLY_ALL = 0.3
"""A sample with more of the columns would save too little, so all are taken."""

_LEAST_WEIGHT = 1e-5
"""A lighter rung is dropped, since every column would be integrated at it."""

_NEARLY_GAUSSIAN = 0.1
"""With an error below this, the posterior of log σ is as good as Gaussian."""
_ROUGHLY_GAUSSIAN = 0.3
"""The same for a sample that only shows where the next is to start."""
_LEAST_SPACING = 0.01
"""In log σ. Over less, the errors of the integrals would swamp the parabola's bend."""
_PARABOLIC = 0.08
_SPACING_OVER_ERROR = 1.5
"""The evidence is as good as a parabola over that stretch of log σ, or over so many of its errors."""
_LAST_MOVE = 0.02
"""In log σ. The evidence of quiet plain readings is lopsided, so a longer move overshoots, and must be checked."""
_MOST_MOVES = 6
"""If these do not settle it, the posterior is no parabola, and the ladder takes over."""
_N_NODES = 5
"""Of the Gauss–Hermite rule that stands for the posterior. They reach nearly three errors to each side."""

_LEVELS = np.array([0.003, 0.01, 0.03, 0.1])
"""The levels at which columns may be tested for more noise than the pool's."""
_FALSE_DISCOVERIES = 0.2
"""Of the columns that are found noisier, about so many may be no noisier than the pooled σ."""
_FEWEST_NOISIER = 3
"""One or two show nothing of the frame as a whole."""
_READINGS_FOR_LEVEL = 8_000
"""A sample of dozens of columns, which is enough to show that many are noisier."""


def pool(frame: Frame, outliers: Outlying) -> SharedNoise:
    """The posterior of a σ that all columns share. The prior is on σ over their typical step."""
    shared = None
    step = np.nan
    for columns, is_last in _growing_samples(frame):
        total = partial(pool_terms.total, frame, columns)
        if shared is not None:
            shared = _refined(total, outliers, step, shared, _NEARLY_GAUSSIAN if is_last else _ROUGHLY_GAUSSIAN)
        if shared is None:
            shared, step = _searched(total, outliers)
    if shared is None and isinstance(outliers, Ambient):
        # No one pulse is clear enough, though they all are together.
        return SharedNoise.at(outliers.sigma)
    if shared is None:
        raise ValueError(
            "sigma='pooled' needs a column with at least two readings that are not at a limit. Give sigma instead."
        )
    return shared


def noisier_level(frame: Frame, outliers: Outlying, sigma: float) -> float:
    """How unlikely a column's scatter must be to count as too great for the pooled ``sigma``.

    Where many columns are noisier, less proof is needed of each (Benjamini and Hochberg, 1995).
    """
    columns = frame.sample(frame.count > 1, _READINGS_FOR_LEVEL)
    n_below = pool_terms.total(frame, columns, partial(pool_terms.is_noisier, _LEVELS, outliers, sigma))
    n_by_chance = _LEVELS * len(columns)
    earned = (n_below >= _FEWEST_NOISIER) & (n_by_chance < _FALSE_DISCOVERIES * n_below)
    return float(_LEVELS.max(where=earned, initial=misfit.NOISIER_LEVEL))


def _growing_samples(frame: Frame) -> Iterator[tuple[Array, bool]]:
    """Of the columns that can show σ; and whether it is the last sample, which has them all."""
    telling = frame.count > 1
    n_readings = _FIRST_READINGS
    columns = frame.sample(telling, n_readings)
    while 0 < len(columns) <= _NEARLY_ALL * telling.sum():
        yield columns, False
        n_readings *= _GROWTH
        columns = frame.sample(telling, n_readings)
    yield np.flatnonzero(telling), True


def _searched(total: Total, outliers: Outlying) -> tuple[SharedNoise | None, float]:
    """The posterior on a ladder, if the columns bound σ; and their typical step."""
    guesses = Guesses(*(np.zeros(len(Guesses._fields)) + total(partial(pool_terms.guesses, outliers))))
    if not guesses.n_columns:
        return None, np.nan

    def typical(sum_of_logs: float) -> Array:
        return np.exp(np.array([sum_of_logs]) / guesses.n_columns)

    step = typical(guesses.log_step)
    spread = typical(guesses.log_spread)[0]
    first = ladder.Guess(
        least=typical(guesses.log_least) / step,
        greatest=typical(guesses.log_greatest) / step,
        extent=typical(guesses.log_extent) / step,
    )

    def log_weight_at(_: Array, ratio: Array, log_prior: Array) -> Array:
        return log_prior + total(partial(pool_terms.log_evidence, ratio * step, spread, outliers, near=False))

    rungs = ladder.search(log_weight_at, first, bounded=guesses.n_with_outliers > 0, depth=ladder.USUAL_DEPTH)
    if rungs.unbounded[0]:
        return None, step[0]
    weights = softmax(rungs.log_weight)
    kept = weights > _LEAST_WEIGHT
    return SharedNoise(rungs.ratio[kept] * step, weights[kept] / weights[kept].sum()), step[0]


def _refined(
    total: Total, outliers: Outlying, step: float, start: SharedNoise, most_error: float
) -> SharedNoise | None:
    """Newton's method on a parabola in log σ, and then Laplace's approximation. None if that does not hold."""
    centre = start.mean
    spacing = np.clip(start.relative_error, _LEAST_SPACING, _ROUGHLY_GAUSSIAN)
    for _ in range(_MOST_MOVES):
        sigma = centre * np.exp(spacing * np.array([-1, 0, 1]))
        log_evidence = total(partial(pool_terms.log_evidence, sigma, centre, outliers, near=True))
        before, middle, after = log_evidence + log_noise_prior(sigma / step)
        bend = 2 * middle - before - after
        is_sharp_enough = bend > (spacing / most_error) ** 2
        if not is_sharp_enough:
            return None

        move = 0.5 * spacing * (after - before) / bend
        error = spacing / np.sqrt(bend)
        # The parabola says nothing of what lies over a factor of e away.
        centre *= np.exp(np.clip(move, -1, 1))
        has_settled = abs(move) < max(error, _LAST_MOVE)
        was_parabolic = spacing < max(_SPACING_OVER_ERROR * error, _PARABOLIC)
        if has_settled and was_parabolic:
            nodes, weights = hermegauss(_N_NODES)
            return SharedNoise(centre * np.exp(error * nodes), weights / weights.sum())
        spacing = max(error, _LEAST_SPACING)
    return None
