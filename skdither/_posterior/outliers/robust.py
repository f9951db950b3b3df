"""The posterior of a constant among outliers: screen, integrate, and let the likelihood decide which they are."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from skdither._kernels.likelihood import log_probability, log_width
from skdither._posterior.integration.contamination import Background
from skdither._posterior.integration.posterior import Answer, Posterior
from skdither._posterior.outliers import screening
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import Levels
from skdither._types import Array

Share = float | Literal["auto"]
_CONVINCING = 0.9
"""The chance of being an outlier that some reading must have. At a half, over 1% of clean columns would have one."""


@dataclass(frozen=True)
class Screened:
    levels: Levels
    """Without the far outliers."""
    outliers: Outliers
    suspects: Array
    """The columns that may have nearer ones, to which ``background`` belongs."""
    background: Background | None


def screen(levels: Levels, share: Share, plain: Array, seek_near: Array | bool, ratio: Array | float) -> Screened:
    """``ratio`` is a stated σ/Δ, or NaN."""
    outliers = Outliers.none(len(levels))
    if share and share != "auto":
        return Screened(levels, outliers, np.arange(len(levels)), screening.with_share(levels, share))
    if not share or not (rows := np.flatnonzero(screening.may_have_outliers(levels, plain, ratio))).size:
        return Screened(levels, outliers, np.arange(0), None)
    far, background = screening.screen(levels.select(rows), plain[rows])
    outliers = outliers.with_rows(rows, far)
    if far.n_far.any():
        levels = levels.where(levels.within(outliers.good_low, outliers.good_high))
        # An outlier off the grid may have hidden that the rest are on it.
        levels = snap(levels, measure_spacing(levels))
    suspect = np.isfinite(background.log_background) & np.broadcast_to(seek_near, len(levels))[rows]
    return Screened(levels, outliers, rows[suspect], background.select(suspect) if suspect.any() else None)


def solve(
    posterior: Posterior, levels: Levels, share: Share, noise: Array, plain: Array, seek_near: Array | bool = True
) -> tuple[Answer, Outliers]:
    """``noise`` is as for the posterior. Without ``seek_near``, only readings far from all others are set aside."""
    screened = screen(levels, share, plain, seek_near, noise if posterior.shared is None else np.nan)
    if screened.background is None:
        return posterior.integrate(screened.levels, noise), screened.outliers
    answer, near = fit_suspects(posterior, screened, noise[screened.suspects])
    # Unless the fit calls some reading an outlier, the model without outliers stands.
    found = (near.n_near > 0) | (share != "auto")
    rows = screened.suspects[found]
    answer = Answer.blank(len(levels)).with_rows(rows, answer.select(found))
    if (clean := np.setdiff1d(np.arange(len(levels)), rows)).size:
        answer = answer.with_rows(clean, posterior.integrate(screened.levels.select(clean), noise[clean]))
    return answer, screened.outliers.with_rows(rows, near.select(found))


def fit_suspects(posterior: Posterior, screened: Screened, noise: Array) -> tuple[Answer, Outliers]:
    """Integrate among outliers. Each reading's chance of being one, at that location and noise, gives their number."""
    assert screened.background is not None
    levels, far = screened.levels.select(screened.suspects), screened.outliers.select(screened.suspects)
    answer = posterior.integrate(levels, noise, background := screened.background)
    error, residual = np.nan_to_num(answer.standard_error, posinf=0), levels.values - answer.location[:, None]
    if levels.is_uneven.any():
        # Within a wide code the posterior is flat and ends sharply, so each reading is judged from its nearer end.
        reach = (np.sqrt(3) * error * levels.is_uneven)[:, None]
        error, residual = error * ~levels.is_uneven, residual - np.clip(residual, -reach, reach)
    spread = np.hypot(np.nan_to_num(answer.sigma), error) + 1e-9
    # Only the readings within a few σ of an edge need the formula.
    beyond = (np.abs(residual) - 0.5) / spread[:, None]
    near = ((beyond > -3) & (beyond < 8)) | (levels.bounds is not None)
    good, scale = np.where(beyond < 0, 0.0, -np.inf), np.broadcast_to(spread[:, None], near.shape)
    good[near] = log_probability(residual[near], None if levels.bounds is None else levels.bounds[near], scale[near])
    log_odds = (background.log_background[:, None] + log_width(levels.bounds)) - good
    chance = 1 / (1 + np.exp(-np.clip(log_odds, -40, 40).astype(np.float32)))
    # Without a finite fit, all that can be said is which readings lie outside the core.
    vague = ~np.isfinite(answer.standard_error) | ((chance > 0.5) | (levels.weights == 0)).all(axis=1)
    chance[vague] = ~background.core(levels)[vague]
    n_likely, n_expected = ((levels.weights * each).sum(axis=1) for each in (chance > 0.5, chance))
    # The good range ends halfway to the nearest outlier, which leaves room for readings that were moved to the grid.
    ordinary, present = replace(levels, values=levels.stand_ins), levels.weights > 0
    low, high = ordinary.extremes(present & (chance <= 0.5))
    below = ordinary.extremes(present & (ordinary.values < low[:, None]))[1]
    above = ordinary.extremes(present & (ordinary.values > high[:, None]))[0]
    n_near = np.maximum(n_likely, np.floor(n_expected)) * ((chance > _CONVINCING) & present).any(axis=1)
    n_apart = np.maximum(levels.count - background.good.count, (levels.weights * ~background.core(levels)).sum(axis=1))
    low, high = np.maximum(0.5 * (low + below), far.good_low), np.minimum(0.5 * (high + above), far.good_high)
    return answer, replace(far, good_low=low, good_high=high, n_near=n_near, n_unexplained=n_near - 1.3 * n_apart)


def held_out(levels: Levels, plain: Array) -> Outliers:
    """The outliers by the readings' own showing, whatever estimate they are to be compared with."""
    outliers = Outliers.none(len(levels))
    if not (rows := np.flatnonzero(screening.may_have_outliers(levels, plain))).size:
        return outliers
    found = solve(Posterior(None), levels.select(rows), "auto", np.full(len(rows), np.nan), plain[rows])[1]
    return outliers.with_rows(rows, found)
