"""One σ for many columns: p(σ | frame) ∝ p(σ) Π ∫ L(μ, σ) dμ, a product over the members, each with a μ of its own.

A column is a member if its own interval for σ, at a very high confidence, holds the pooled σ. The search starts from
the σ that the most intervals hold, and then finds σ and the members in turn. So the others have no pull.

Plain readings on one or two levels show σ only together, by the share that have two, and a noisier column cannot be
told among them. Where nearly all members are such, the values' intervals allow for a further error in σ.

A few columns show where σ lies, and ever more of them refine that, so a large frame is read about once. `pool_terms`
has what each column adds. See "Pooling" in docs/method.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from skdither._posterior.checks.sigma_interval import for_correlation
from skdither._posterior.integration.common import ladder
from skdither._posterior.integration.common.noise import SharedNoise, log_noise_prior, log_normal_interval, noise_share
from skdither._posterior.integration.constant.histograms import Solver
from skdither._posterior.models.constant import pool_terms
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.pool_terms import Guesses, Outlying
from skdither._types import Array, Fields

Total = Callable[[Solver], Any]
"""Sums, over some columns, the row that a solver finds for each."""

OWN_CONFIDENCE = 0.99
"""Of each column's own interval. The tables are still quick at that."""
_FURTHER_DOWN, _FURTHER_UP = 1.25, 1.5
"""In log σ, its ends are moved out so many times as far. One sound column in 1,000 is then too noisy, and one in 10,000
too quiet."""
_FOR_THE_PRIOR = 0.4
"""A wide interval far below a step is held up by the prior, so its lower end goes further down. In short, quiet columns
the few that show any noise would otherwise be left out, and σ would collapse."""
_MATTERS = 1.15
"""A σ that is off by a smaller factor leaves the interval nearly right."""
_MANY_OUTLIERS = 0.1
"""With a greater share set aside, the rest may be a chance clump in a wider noise."""
_MOST_ROUNDS = 5
_SETTLED = 0.0005
"""The search stops once no greater share of the columns joins or leaves."""
_MOST_APART = 0.3
"""Of the columns, and one more. Where more contradict the pool, many of the members are likely to differ too."""
_NEARLY_NONE_SHOW_IT, _HIDDEN = 0.95, 0.05
"""That share of the members have an interval of their own that starts below that σ/Δ, which no third level shows."""
_UNSEEN_ERROR = 0.15
"""Of log σ. A tenth of the columns with three times the noise would raise it by 0.18."""

_FIRST_READINGS, _GROWTH = 4_000, 10
"""The first sample fixes σ to a few percent, so that each larger one needs only a step or two."""
_NEARLY_ALL = 0.3
"""A sample with more of the columns would save too little, so all are taken."""

_LEAST_WEIGHT = 1e-5
"""A lighter rung is dropped, since every column would be integrated at it."""
_MAY_BE_ZERO = 0.01
"""Of the heaviest rung. If that at σ = 0 weighs more, the interval starts there."""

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


@dataclass(frozen=True)
class OwnNoise:
    """What each column says of σ by itself, in the readings' unit."""

    sigma: Array
    """NaN if it says nothing."""
    least: Array
    greatest: Array
    growth: Array
    """Of its value's interval, for correlation."""

    @classmethod
    def of(cls, fields: Fields, step: Array) -> Self:
        """From a fit at ``OWN_CONFIDENCE``."""
        sigma = np.where(np.isfinite(fields["sigma_high"]), fields["sigma"], np.nan)
        low_over_sigma = fields["sigma_low"] / sigma
        on_its_prior = (1 - noise_share(fields["sigma_low"] / step)) * -np.log(np.maximum(low_over_sigma, 1e-9))
        least = sigma * np.minimum(low_over_sigma ** (_FURTHER_DOWN + _FOR_THE_PRIOR * on_its_prior), 1 / _MATTERS)
        greatest = sigma * np.maximum((fields["sigma_high"] / sigma) ** _FURTHER_UP, _MATTERS)
        may_be_a_clump = fields["n_outliers"] > _MANY_OUTLIERS * fields["count"]
        n_good = np.maximum(fields["count"] - fields["n_outliers"], 1)
        growth = np.sqrt(n_good / np.maximum(fields["n_effective"], 1))
        return cls(sigma, least, np.where(may_be_a_clump, np.inf, greatest), growth)

    @classmethod
    def none(cls, n: int) -> Self:
        """So that all columns are members."""
        unknown = np.full(n, np.nan)
        return cls(unknown, unknown, unknown, np.ones(n))

    @property
    def tells(self) -> Array:
        return ~np.isnan(self.sigma)

    def admits(self, sigma: float) -> Array:
        return ~((sigma < self.least) | (sigma > self.greatest))

    def most_admitted(self) -> float:
        """The least such σ; NaN, which all admit, if no column tells."""
        least, greatest = np.sort([self.least[self.tells], self.greatest[self.tells]], axis=1)
        n_admitting = np.arange(len(least)) - np.searchsorted(greatest, least)
        return least[n_admitting.argmax()] if len(least) else np.nan


class Pool(NamedTuple):
    noise: SharedNoise
    members: Array

    def fits_most(self, own: OwnNoise) -> bool:
        n_telling = np.count_nonzero(own.tells)
        n_apart = np.count_nonzero(~self.members)
        return bool(n_apart < _MOST_APART * (n_telling + 1))


def pool(frame: Frame, outliers: Outlying, own: OwnNoise, confidence: float) -> Pool | None:
    """None unless the members bound σ. The prior is on σ over their typical step."""
    shared = None
    step = np.nan
    members = own.admits(own.most_admitted())
    for columns, is_last in _growing_samples(frame):
        most_error = _NEARLY_GAUSSIAN if is_last else _ROUGHLY_GAUSSIAN
        for _ in range(_MOST_ROUNDS):
            total = partial(pool_terms.total, frame, columns[members[columns]])
            if shared is not None:
                shared = _refined(total, outliers, step, shared, most_error, confidence)
            if shared is None:
                shared, step = _searched(total, outliers, confidence)
            if shared is None:
                break
            before, members = members, own.admits(shared.mean)
            if np.mean(before[columns] != members[columns]) <= _SETTLED:
                break
    if shared is None:
        return None
    if np.mean(own.least[members] < _HIDDEN * step) > _NEARLY_NONE_SHOW_IT and pool_terms.is_plain(frame):
        shared = shared.doubted(_UNSEEN_ERROR)
    low, high = for_correlation(np.array(shared.interval), shared.mean, np.median(own.growth))
    return Pool(replace(shared, interval=(low, high)), members)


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


def _searched(total: Total, outliers: Outlying, confidence: float) -> tuple[SharedNoise | None, float]:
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
    low, high = rungs.interval(confidence)[:, 0] * step
    may_be_zero = weights[rungs.ratio.argmin()] > _MAY_BE_ZERO * weights.max()
    interval = 0.0 if may_be_zero else low, high
    return SharedNoise(rungs.ratio[kept] * step, weights[kept] / weights[kept].sum(), interval=interval), step[0]


def _refined(
    total: Total, outliers: Outlying, step: float, start: SharedNoise, most_error: float, confidence: float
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
            return SharedNoise.log_normal(centre, error, log_normal_interval(centre, error, confidence))
        spacing = max(error, _LEAST_SPACING)
    return None
