"""What one or two levels cannot show, and the interval for σ.

Identical plain readings fit any value in their step if there is no noise, whatever the prior prefers. Two levels show
how many σ the value is from their threshold, but hardly what σ is. Under random dither, a live converter without noise
keeps its code for K readings with the chance 2/(K + 1).

σ's interval has equal tails of its posterior, under the prior times σ/√(σ² + 1/12). Where one value lies in the
interval of every reading, they may have had no noise at all, and the lower end is 0. Plain readings on one level may
come of a value in the middle of its step, which hides the most noise. So there the upper end is no less than the σ at
which K readings stay on it with the tail's chance,

    erf(1/(2√2·σ))ᴷ = (1 − confidence)/2.

Correlation leaves a variance less sure too. If it widens the value's interval g times, then under AR(1) noise it widens
that of log σ by

    √((g² + 1/g²)/2).
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import erfinv

from skdither._checks.fit import Finding, Fit
from skdither._integration import UNIFORM_REACH, Answer
from skdither._readings import DITHER_SPAN, FLOAT_SLACK, UNDER_TWO_STEPS
from skdither._types import Array
from skdither.theory import boundaries

SCALE_ERROR = 0.45
"""Two plain levels show how many σ the value is from their threshold, but hardly what σ is. This is the relative error
of a σ that rests on its prior, as ``estimate`` finds it for two levels."""
RAIL_ERROR = 0.7
"""In steps. If one of the two is a rail, σ may be far greater, and the whole fit further out. So its error is at least
this, which gives the interval the reach that ``estimate`` finds there."""
_FEWEST_FOR_DEAD = 10
"""Readings. With fewer, a live converter under random dither keeps its code at least one time in five."""
_ALIVE_BY_SPAN, _ALIVE_BY_COUNT = 0.006, 0.01
"""Chances that a live converter with no noise keeps its code: one less the share that the dither has spanned, and
2/(K + 1) under random dither. Widening at the first adds under 3% to the mean width for 125 readings."""
_ANY_SIGMA = np.array([[0], [np.inf]])
_DEAD = 1.05
"""Dither that spans so much of a code's width must change it."""


def one_level(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if not fit.may_keep_to_levels:
        return
    where = fit.one_level & (fit.good.count > 1)
    if not where.any():
        return
    yield Finding(
        "one_level",
        where,
        "The readings are all on one level, so more readings will not help. Add dither.",
    )
    # σ may be so great that plain readings do as well as dithered ones.
    greatest = np.where(fit.known, answer.sigma, answer.sigma_high)
    may_be_noisy = where & (greatest >= boundaries(fit.every.count)[1])
    yield Finding(
        "one_level",
        may_be_noisy,
        "The readings are all on one level, but are too few to show that the noise is small. Take more, and add "
        "dither if they stay there.",
    )
    yield Finding(
        "one_level",
        may_be_noisy & fit.known,
        "The readings are all on one level, although sigma is large enough to reach the next. More readings will "
        "help, and need no dither. If they stay on that level, check sigma and the channel.",
    )


def dead_channel(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """If the converter is dead, the dither has told nothing."""
    if fit.codes is None:
        return
    stayed = (fit.codes.size == 1) & (fit.good.count >= _FEWEST_FOR_DEAD) & ~answer.stuck
    code_width = _code_width(fit)
    spanned = np.where(stayed, fit.good.extent / code_width, 0)
    where = spanned > DITHER_SPAN
    if where.any():
        is_unlikely = (1 - spanned < _ALIVE_BY_SPAN) | (2 / (fit.good.count + 1) < _ALIVE_BY_COUNT)
        reach = np.where(spanned > _DEAD, np.inf, 0.5 * code_width)
        yield Finding(
            "one_level",
            where,
            "The code never changed although the dither spans the step, so the converter may be dead or at a rail. "
            "Check the channel and the dither, and give limits.",
            answer=answer.reaching(where & is_unlikely, reach, reach / UNIFORM_REACH),
        )


def _code_width(fit: Fit) -> Array:
    """Of the least reading's."""
    lower, upper = fit.good.first_ends
    return upper - lower


def unidentified_sigma(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.unidentified.any():
        yield Finding(
            "sigma_unidentified",
            fit.unidentified,
            "Sigma is not identifiable from these readings, so the answer leans on its prior. Give sigma, pool it "
            "over several quantities, or add dither.",
            answer=answer.covering(fit.one_level & ~fit.known, *fit.good.first_ends),
        )


def borrowed_sigma(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "sigma_unidentified",
        fit.borrows_sigma,
        "These readings cannot show their own sigma on the background, so that of all the quantities was taken. If "
        'they do share one, pass sigma="pooled".',
    )


def has_two_levels(steps: Array) -> bool:
    # Rounding merges what differs only by that of float64.
    return len(np.unique(steps.round(6))) == 2


def lone_threshold(steps: Array) -> float | None:
    """The one between the readings' levels, if there are just two and they are neighbours."""
    are_neighbours = np.ptp(steps) < UNDER_TWO_STEPS and has_two_levels(steps)
    return float(steps.min() + steps.max()) / 2 if are_neighbours else None


def sigma_interval(fit: Fit) -> Array:
    """In steps, of shape (2, columns)."""
    sigma = fit.answer.sigma
    if fit.pool is not None:
        return np.outer(fit.pool.interval, 1 / fit.origin.delta)
    if fit.instrument.states_sigma:
        return np.array([sigma, sigma])

    ends = np.array([fit.answer.sigma_low, fit.answer.sigma_high])
    if fit.grows:
        rows = (fit.growth > 1) & (sigma > 0)
        growth = np.broadcast_to(fit.growth, len(sigma))
        ends[:, rows] = sigma_ends_for_correlation(ends[:, rows], sigma[rows], growth[rows])

    may_be_noiseless = fit.good.as_ordinary().extent <= 1 + FLOAT_SLACK
    ends[0, may_be_noiseless] = 0
    if fit.may_keep_to_levels:
        rows = fit.one_level
        stays = (0.5 - 0.5 * fit.confidence) ** (1 / fit.good.count[rows])
        ends[1, rows] = np.fmax(ends[1, rows], _code_width(fit)[rows] / (np.sqrt(8) * erfinv(stays)))
    # Such readings say nothing of their own σ.
    ends[:, (fit.answer.unbounded & np.isnan(sigma)) | fit.borrows_sigma] = _ANY_SIGMA
    return ends


def sigma_ends_for_correlation(ends: Array, sigma: Array | float, growth: Array | float) -> Array:
    stretch = np.sqrt((growth**2 + growth**-2) / 2)
    return np.asarray(sigma * (ends / sigma) ** stretch)
