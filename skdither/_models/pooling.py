"""One σ for many columns. Each member of the pool has a value μ of its own, so

    p(σ | frame) ∝ p(σ) Π ∫ L(μ, σ) dμ.

A column is a member if its own interval for σ, at a very high confidence, holds the pooled σ. The search starts from
the σ that the most intervals hold, and then finds σ and the members in turn. So the others have no pull.

A few columns show where σ lies, by the trapezoid rule. Ever more of them refine that, so that a large frame is read
about once. If the log-posterior is l₋, l₀ and l₊ at three values of log σ that are h apart, and b = 2l₀ − l₋ − l₊, then
Newton's method and Laplace's approximation give log σ

    the step  h·(l₊ − l₋)/2b,    and the standard error  h/√b.

Plain readings on one or two levels show σ only together, by the share that have two, and a noisier column cannot be
told among them. Where nearly all members are such, the values' intervals allow for a further error in σ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from skdither._checks import sigma_ends_for_correlation
from skdither._integration import (
    USUAL_DEPTH,
    Guess,
    Memo,
    Rule,
    Sample,
    SharedNoise,
    Solver,
    evidence_on_lattice,
    integrate_sigma,
    log_noise_prior,
    log_normal_interval,
    mixture_at_ratios,
    noise_share,
    samples,
)
from skdither._models.ambient import Ambient
from skdither._models.frame import Frame
from skdither._models.robust import Policy, on_floor, on_grid_inside, screened
from skdither._outliers import Background
from skdither._readings import LARGE_BLOCK_SIZE, Instrument, Layout, Levels, Readings, load, on_grid, over_blocks
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE

# What each column adds: its first guesses, and its evidence. A solver gives a row of those for each.

_Outlying = Policy | Ambient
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
    level_gap: Array
    has_counts: Array


class _Guesses(NamedTuple):
    """The columns of the rows that ``_first_guesses`` gives. Lengths are in the readings' unit."""

    n_columns: float
    n_with_outliers: float
    log_step: float
    log_least: float
    log_greatest: float
    """Of σ."""
    log_extent: float
    log_spread: float
    """The readings' deviation, with the rounding."""


def sum_over_columns(frame: Frame, columns: Array, solver: Solver) -> Any:
    return sum(total for _, total in frame.apply(partial(_total_of_part, solver, frame.n_jobs), columns))


def _total_of_part(solver: Solver, n_jobs: int | None, readings: Readings, instrument: Instrument) -> Any:
    memo = Memo()

    def task(columns: slice) -> Any:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        levels, spacing = on_grid(block)
        has_counts = np.full(len(levels), block.weights is not None)
        settings = Settings(block.origin.delta, spacing.repeats, has_counts)
        rows, _ = memo.solve(solver, levels, np.column_stack(settings))
        return rows.sum(axis=0)

    return sum(part for _, part in over_blocks(task, readings, n_jobs, LARGE_BLOCK_SIZE // 2))


def _first_guesses(outliers: _Outlying, levels: Levels, settings: Array) -> Array:
    """A row of ``_Guesses`` for each column; zeros for one that says nothing of σ."""
    steps = Settings(*settings.T).step
    found = np.zeros((len(levels), len(_Guesses._fields)))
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


def _column_evidence(
    sigma: Array, usual: float, outliers: _Outlying, levels: Levels, settings: Array, *, near: bool
) -> Array:
    """At each ``sigma``, for outliers judged by the ``usual`` one. A lattice serves only ``near`` the readings' own."""
    steps = Settings(*settings.T).step
    found = np.zeros((len(levels), len(sigma)))
    for columns, part, background in _screened(outliers, usual, levels, settings):
        ratios = sigma / steps[columns, None]
        left = np.arange(len(columns))
        if near:
            on_lattice = np.column_stack([evidence_on_lattice(part, background, each) for each in ratios.T])
            # The two ways differ by a constant, so a column takes all its values from one.
            failed = np.isnan(on_lattice).any(axis=1)
            found[columns[~failed]] = on_lattice[~failed]
            left = np.flatnonzero(failed)
        its_background = background and background.select(left)
        found[columns[left]] = evidence_by_quadrature(part.select(left), its_background, ratios[left])
    return found


def evidence_by_quadrature(levels: Levels, background: Background | None, ratios: Array) -> Array:
    """The log-evidence at each column's row of ``ratios``; zero for one that is stuck at a rail."""
    found = np.zeros(ratios.shape)
    for rows, sample in _not_stuck(levels, background):
        found[rows] = mixture_at_ratios(sample, ratios[rows], _RULE).log_weight.reshape(len(rows), -1)
    return found


def is_plain(frame: Frame) -> bool:
    """Whether most columns repeat their levels."""
    columns = frame.sample(frame.count > 1, _READINGS_FOR_A_LOOK)
    n_plain = sum_over_columns(frame, columns, lambda _, settings: Settings(*settings.T).level_gap[:, None])
    return bool(n_plain > 0.5 * len(columns))


def _screened(
    outliers: _Outlying, sigma: float, levels: Levels, settings: Array
) -> Iterator[tuple[Array, Levels, Background | None]]:
    """The columns of one population, less their outliers: those with a background, and then those without."""
    step, level_gap, has_counts = Settings(*settings.T)
    histogram = has_counts[0] > 0
    rows = np.arange(len(levels))
    if isinstance(outliers, Ambient):
        few_levels = (level_gap > 0) & (levels.count > _MANY_REPEATS * levels.size)
        ratio = np.where(few_levels, 1, _LENIENCY) * sigma / step
        # Only a pulse that stands out shows σ.
        own = on_floor(levels, rows, Policy("auto", histogram), outliers.about(levels.median, step, ratio))
        bright = own.select(own.are_bright)
        if not len(bright.rows):
            return
        rows, found = bright.rows, bright.screening(ratio)
    else:
        # As in the fit by which each column became a member.
        found = screened(levels, replace(outliers, histogram=histogram), level_gap, np.full(len(levels), np.nan))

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


# The search for σ and the members.

_Total = Callable[[Solver], Any]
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
"""A lighter node is dropped, since every column would be integrated at it."""
_MAY_BE_ZERO = 0.01
"""Of the heaviest node. If that at σ = 0 weighs more, the interval starts there."""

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
"""If these do not settle it, the posterior is no parabola, and the grid takes over."""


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


class _Pool(NamedTuple):
    noise: SharedNoise
    members: Array

    def fits_most(self, own: OwnNoise) -> bool:
        n_telling = np.count_nonzero(own.tells)
        n_apart = np.count_nonzero(~self.members)
        return bool(n_apart < _MOST_APART * (n_telling + 1))


def pool(frame: Frame, outliers: _Outlying, own: OwnNoise, confidence: float) -> _Pool | None:
    """None unless the members bound σ. The prior is on σ over their typical step."""
    shared = None
    step = np.nan
    members = own.admits(own.most_admitted())
    for columns, is_last in _growing_samples(frame):
        most_error = _NEARLY_GAUSSIAN if is_last else _ROUGHLY_GAUSSIAN
        for _ in range(_MOST_ROUNDS):
            total = partial(sum_over_columns, frame, columns[members[columns]])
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
    if np.mean(own.least[members] < _HIDDEN * step) > _NEARLY_NONE_SHOW_IT and is_plain(frame):
        shared = shared.doubted(_UNSEEN_ERROR)
    low, high = sigma_ends_for_correlation(np.array(shared.interval), shared.mean, np.median(own.growth))
    return _Pool(replace(shared, interval=(low, high)), members)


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


def _searched(total: _Total, outliers: _Outlying, confidence: float) -> tuple[SharedNoise | None, float]:
    """The posterior on a grid, if the columns bound σ; and their typical step."""
    guesses = _Guesses(*(np.zeros(len(_Guesses._fields)) + total(partial(_first_guesses, outliers))))
    if not guesses.n_columns:
        return None, np.nan

    def typical(sum_of_logs: float) -> Array:
        return np.exp(np.array([sum_of_logs]) / guesses.n_columns)

    step = typical(guesses.log_step)
    spread = typical(guesses.log_spread)[0]
    first = Guess(
        least=typical(guesses.log_least) / step,
        greatest=typical(guesses.log_greatest) / step,
        extent=typical(guesses.log_extent) / step,
    )

    def log_weight_at(_: Array, ratio: Array, log_prior: Array) -> Array:
        return log_prior + total(partial(_column_evidence, ratio * step, spread, outliers, near=False))

    nodes = integrate_sigma(log_weight_at, first, bounded=guesses.n_with_outliers > 0, depth=USUAL_DEPTH)
    if nodes.unbounded[0]:
        return None, step[0]
    weights = softmax(nodes.log_weight)
    kept = weights > _LEAST_WEIGHT
    low, high = nodes.interval(confidence)[:, 0] * step
    may_be_zero = weights[nodes.ratio.argmin()] > _MAY_BE_ZERO * weights.max()
    interval = 0.0 if may_be_zero else low, high
    return SharedNoise(nodes.ratio[kept] * step, weights[kept] / weights[kept].sum(), interval=interval), step[0]


def _refined(
    total: _Total, outliers: _Outlying, step: float, start: SharedNoise, most_error: float, confidence: float
) -> SharedNoise | None:
    """Newton's method on a parabola in log σ, and then Laplace's approximation. None if that does not hold."""
    centre = start.mean
    spacing = np.clip(start.relative_error, _LEAST_SPACING, _ROUGHLY_GAUSSIAN)
    for _ in range(_MOST_MOVES):
        sigma = centre * np.exp(spacing * np.array([-1, 0, 1]))
        log_evidence = total(partial(_column_evidence, sigma, centre, outliers, near=True))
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
