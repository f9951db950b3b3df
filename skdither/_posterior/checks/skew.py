"""Skewed noise biases the Gaussian fit to quiet dithered readings. Their scores show by how much.

Under a whole step of even dither, a reading's place within the step is the dither's alone. So the expected rounding
error averages to zero for any noise, and the fit plus the mean score is unbiased. See "The shape of the noise" in
docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.checks.evidence import Evidence
from skdither._posterior.checks.scores import SAWTOOTH_FADES, Scores
from skdither._types import Array

_BY_CHANCE = 0.4
"""In standard errors. Simulated Gaussian noise gives a mean score as large less than once in a hundred."""
_FEWEST = 100
"""With fewer readings, the bias of even one-sided noise is smaller than that."""


def allowing_for_skew(fit: Evidence, scores: Scores, growth: Array) -> Evidence:
    """Move each answer by its mean score, where that is more than chance. ``growth`` is the error's, by correlation."""
    answer = fit.answer
    quiet = answer.sigma[scores.row] < SAWTOOTH_FADES[1]
    evident = np.abs(scores.mean) > _BY_CHANCE * (np.maximum(growth, 1) * answer.standard_error)[scores.row]
    enough = fit.good.count[scores.row] >= _FEWEST
    chosen = scores.dithered & quiet & evident & enough & fit.good.is_ordinary[scores.row]
    if not chosen.any():
        return fit

    rows = scores.row[chosen]
    part = answer.select(rows)
    shift = scores.mean[chosen]
    moved = replace(part, location=part.location + shift, low=part.low + shift, high=part.high + shift)
    error = np.linalg.norm(scores.about_mean[chosen], axis=1) / fit.good.count[rows]
    wider = np.maximum(error / part.standard_error, 1)
    return replace(fit, answer=answer.with_rows(rows, moved.scaled(wider)))
