"""The posterior of a constant among outliers: screen, integrate, and in a close call integrate the other way too."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.contamination import Background
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.outliers.discounting import discounted
from skdither._posterior.outliers.screening import Outliers, Screening, screen
from skdither._posterior.outliers.stated import with_share
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels
from skdither._types import Array

Share = float | Literal["auto"]
_MOVES = 0.5
"""In standard errors. A close call that would move the interval less is not worth a wider one."""


@dataclass(frozen=True)
class Search:
    """Which outliers to look for."""

    share: Share
    histogram: bool = False
    """Whether the readings came with counts."""
    near: Array | bool = True
    """Where this is false, only readings far from all others are set aside."""


@dataclass(frozen=True)
class Screened:
    levels: Levels
    """Without the readings that were cut off. A Gaussian pulse keeps its background, for the likelihood to discount."""
    outliers: Outliers
    on_background: Array
    background: Background | None
    verdict: Screening | None = None

    @classmethod
    def with_all(cls, levels: Levels) -> Self:
        return cls(levels, Outliers.none(len(levels)), np.arange(0), None)


def set_aside(levels: Levels, search: Search, pitch: Array, ratio: Array | float) -> Screened:
    """``ratio`` is a stated σ/Δ, or NaN."""
    if search.share == 0:
        return Screened.with_all(levels)
    if search.share != "auto":
        return Screened(levels, Outliers.none(len(levels)), np.arange(len(levels)), with_share(levels, search.share))

    verdict = screen(levels, pitch, ratio, histogram=search.histogram)
    if verdict.clears_all:
        return Screened.with_all(levels)
    verdict = verdict.with_far_only(~np.broadcast_to(search.near, len(levels)))
    kept = verdict.good.copy()
    kept[:, verdict.on_background] = verdict.far[:, verdict.on_background]
    rest = on_grid_inside(levels, kept)
    n_far = levels.count - levels.count_inside(verdict.far)
    outliers = Outliers.of(kept, verdict.populations, n_far, levels.count - rest.count - n_far)
    return Screened(rest, outliers, verdict.on_background, verdict.background, verdict)


def on_grid_inside(levels: Levels, ranges: Array) -> Levels:
    """The levels in a range. An outlier off the grid may have hidden that they are on it."""
    rest = levels.inside(ranges)
    return rest if rest is levels else snap(rest, measure_spacing(rest))


def solve(posterior: Posterior, levels: Levels, search: Search, noise: Array, pitch: Array) -> tuple[Answer, Outliers]:
    """``noise`` is as for the posterior."""
    ratio = noise if posterior.shared is None else noise * posterior.shared.mean
    screened = set_aside(levels, search, pitch, ratio)
    answer, outliers = _integrate(posterior, screened, noise)
    if screened.verdict is None:
        return answer, outliers

    for other in (screened.verdict.widest, screened.verdict.narrowest):
        close = np.flatnonzero((other != screened.verdict.good).any(axis=0))
        if len(close):
            other_answer = _other_answer(posterior, on_grid_inside(levels.select(close), other[:, close]), noise[close])
            outliers = outliers.with_rows(
                close, _with_other(outliers.select(close), answer.select(close), other_answer)
            )
    return answer, outliers


def _integrate(posterior: Posterior, screened: Screened, noise: Array) -> tuple[Answer, Outliers]:
    levels, outliers, lit = screened.levels, screened.outliers, screened.on_background
    if screened.background is None or not len(lit):
        return posterior.integrate(levels, noise), outliers

    pulses = levels.select(lit)
    of_pulses = posterior.integrate(pulses, noise[lit], screened.background)
    outliers = outliers.with_rows(lit, discounted(pulses, screened.background, of_pulses, outliers.select(lit)))
    answer = Answer.blank(len(levels)).with_rows(lit, of_pulses)
    others = np.setdiff1d(np.arange(len(levels)), lit)
    if len(others):
        answer = answer.with_rows(others, posterior.integrate(levels.select(others), noise[others]))
    return answer, outliers


def _other_answer(posterior: Posterior, levels: Levels, noise: Array) -> Answer:
    # Were all the rest on one level, the value could be anywhere in it.
    anywhere = (levels.size == 1) & np.isnan(noise) & (not posterior.uniform)
    return posterior.integrate(levels, noise).covering(anywhere, *levels.first_ends)


def _with_other(outliers: Outliers, answer: Answer, other: Answer) -> Outliers:
    slack = _MOVES * np.nan_to_num(answer.standard_error, posinf=0)
    moves = (other.low < answer.low - slack) | (other.high > answer.high + slack)
    low, high = np.fmin(other.low, outliers.other_low), np.fmax(other.high, outliers.other_high)
    held = replace(outliers, other_location=other.location, other_low=low, other_high=high)
    return outliers.with_rows(moves, held.select(moves))
