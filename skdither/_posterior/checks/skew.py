"""An estimate from dithered readings that is unbiased for noise of any shape. Lengths are in steps.

Under even dither the plain mean is unbiased, but carries the rounding errors. The Gaussian fit predicts each of those
as a sawtooth of the reading's place within the step. That place is the dither's alone, so the sawtooth has mean zero
whatever the noise, and subtracting it adds no bias. See "The shape of the noise" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._outliers import BACKGROUND_SHARE
from skdither._posterior.checks import evenness
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.scores import NO_SAWTOOTH_FROM, sawtooth
from skdither._posterior.integration.common.answer import Answer
from skdither._types import Array

_MOST_IN_TAIL = 2
_MOST_DEVIATIONS, _MOST_SIGMAS = 20.0, 100.0
"""Lognormal noise seldom leaves more readings beyond a gap, or further off. The rest understate its σ."""


def allowing_for_skew(fit: Diagnostics) -> Diagnostics:
    """Move each answer to the mean less the sawtooth, and widen it to the standard error of that."""
    answer = fit.answer
    dithered = ~fit.spacing.plain & (fit.good.size > 1) & (fit.good.count >= 2)
    on_background = fit.outliers.n_near > BACKGROUND_SHARE * fit.every.count
    # At a rail, in uneven codes or on a background, the mean itself is biased.
    eligible = dithered & fit.good.is_ordinary & ~on_background
    quiet = eligible & (answer.sigma < NO_SAWTOOTH_FROM)
    noisy = eligible & (answer.sigma >= NO_SAWTOOTH_FROM)

    if noisy.any():
        answer = _moved_to_mean(answer, np.flatnonzero(noisy), *fit.good.select(noisy).moments())
    if quiet.any():
        good = fit.good.select(quiet)
        ratio = answer.sigma[quiet]
        places = evenness.places_in_step(good.values - answer.location[quiet, None])
        corrected = replace(good, values=good.values - sawtooth(places, ratio.astype(np.float32)))
        count, mean, variance = corrected.moments()
        even = ~evenness.is_uneven(places, good.weights, ratio)
        answer = _moved_to_mean(answer, np.flatnonzero(quiet)[even], count[even], mean[even], variance[even])
    return replace(fit, answer=_reaching_the_tail(fit, answer))


def _reaching_the_tail(fit: Diagnostics, answer: Answer) -> Answer:
    """A tail that is longer than exponential leaves gaps, so one or two near outliers may belong in the mean."""
    outliers = fit.outliers
    are_few = (outliers.n_near > 0) & (outliers.n_near <= _MOST_IN_TAIL) & (outliers.n_far == 0)
    if not are_few.any():
        return answer
    pull = fit.every.mean - fit.good.mean
    distance = np.abs(pull) * fit.every.count / np.maximum(outliers.n_near, 1)
    furthest = np.minimum(_MOST_DEVIATIONS * np.sqrt(fit.good.variance), 0.5 + _MOST_SIGMAS * answer.sigma)
    may_be_tail = are_few & (distance < furthest) & ~fit.borrows_sigma
    return answer.covering(may_be_tail, answer.low + pull, answer.high + pull)


def _moved_to_mean(answer: Answer, rows: Array, count: Array, mean: Array, variance: Array) -> Answer:
    """The moments are those of the readings in the ``rows``."""
    part = answer.select(rows)
    shift = mean - part.location
    moved = replace(part, location=mean, low=part.low + shift, high=part.high + shift)
    growth = np.fmax(np.sqrt(variance / (count - 1)) / part.standard_error, 1)
    return answer.with_rows(rows, moved.scaled(growth))
