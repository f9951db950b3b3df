"""The posterior of a constant among outliers. Lengths are in steps.

Readings beyond a gap are cut off. Background stays, and the likelihood P + c discounts it: at the fitted μ and σ, a
reading is background with the chance c/(P + c). In that P, the standard error of μ is added to the noise.

Where a frame has shown a level floor of background, a pulse that stands out has its own c. With m readings on a floor
of length L, beside k good ones, and the frame's c₀ worth a readings,

    c = (m + a)/(k·L + a/c₀).

A fainter column leans on the frame's c and σ, and its posterior may have several peaks. Against background alone, the
odds for a pulse among n readings with a share ε of background are

    εⁿ ∫ Π (1 + P(yᵢ | μ, σ)/c) dμ/L.

Background alone gives odds whose mean is 1, so it passes 1/α at most with the chance α, which is one less the
confidence. A column that does not has shown no pulse, and its interval is the gate. Unless it is dimmer than the frame,
its number of readings speaks for a pulse too, and Poisson's exp(−(1 − ε)·n) takes the place of εⁿ.

References
----------
Box and Tiao (1968), "A Bayesian approach to some outlier problems".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import expit

from skdither._integration import QUIET, UNIFORM_REACH, Answer, Points, Posterior, Prior, by_peaks, gaussian_reach
from skdither._kernels import log_probability, log_width
from skdither._outliers import LIKE_SIZE, Outliers, Pulse, Screening, find_pulse, gate_of, screen, screen_with_share
from skdither._readings import UNLIKELY, Levels, Rows, measure_spacing, snap
from skdither._types import Array

Share = float | Literal["auto"]
FAINT = 10
"""So few good readings do not show their own width or share."""
_THIRD_LEVEL = 0.2
"""σ/Δ. With less noise, a third level has no readings to hide."""
_FRAMES_WEIGHT = 3
"""In readings of a column's own floor: what the frame's share is worth beside them."""
_CONVINCING = 0.9
"""The chance of being an outlier that some reading must have. At a half, over 1% of clean columns would have one."""
_SURELY_GOOD, _SURELY_NOT = -3, 8
"""In σ beyond the end of a reading's interval. Only between these is the likelihood worth working out."""


@dataclass(frozen=True)
class Policy:
    """Which outliers to look for."""

    share: Share
    histogram: bool = False
    """Whether the readings came with counts."""
    near: bool = True
    """If this is false, only readings far from all others are set aside."""
    glitch_chance: float = 0.0
    """That of a reading landing on a level beside its own, if a pool has shown any."""


def solve(
    posterior: Posterior, levels: Levels, policy: Policy, noise_scale: Array, level_gap: Array
) -> tuple[Answer, Outliers]:
    """Each column by itself."""
    return _integrate(posterior, levels, screened(levels, policy, level_gap, posterior.ratio(noise_scale)), noise_scale)


def screened(levels: Levels, policy: Policy, level_gap: Array, ratio: Array) -> Screening:
    """``ratio`` is a stated σ/Δ, or NaN."""
    if policy.share == 0:
        return Screening.of_none(len(levels))
    if policy.share != "auto":
        return screen_with_share(levels, level_gap, policy.share)
    found = screen(levels, level_gap, ratio, histogram=policy.histogram, near=policy.near)
    return found.with_glitches(levels, policy.glitch_chance) if policy.glitch_chance else found


def on_grid_inside(levels: Levels, ranges: Array) -> Levels:
    """The levels in a range. An outlier off the grid may have hidden that they are on it."""
    inside = levels.inside(ranges)
    return inside if inside is levels else snap(inside, measure_spacing(inside))


def _integrate(posterior: Posterior, levels: Levels, found: Screening, noise_scale: Array) -> tuple[Answer, Outliers]:
    """The columns that have a background, and then the others."""
    if found.is_empty:
        return posterior.integrate(levels, noise_scale), Outliers.none(len(levels))
    kept_range = found.kept
    kept = on_grid_inside(levels, kept_range)
    outliers = Outliers.of(kept_range, found.populations, n_far=levels.count - levels.count_inside(found.far))
    outliers = replace(outliers, n_near=levels.count - kept.count - outliers.n_far, too_wide=1.0 * found.too_wide)
    rows = found.on_background
    if found.background is None or not len(rows):
        return posterior.integrate(kept, noise_scale), outliers

    pulses = kept.select(rows)
    of_pulses = posterior.integrate(pulses, noise_scale[rows], found.background)
    chance = _chance_of_background(pulses, found.background.log_background, of_pulses)
    # Without a finite fit, all that can be said is which readings lie outside the inliers' range.
    vague = ~np.isfinite(of_pulses.standard_error)
    chance[vague] = ~found.background.inliers(pulses)[vague]
    outliers = outliers.with_rows(rows, _with_background(outliers.select(rows), pulses, chance))

    answer = Answer.blank(len(levels)).with_rows(rows, of_pulses)
    others = np.setdiff1d(np.arange(len(levels)), rows)
    if len(others):
        answer = answer.with_rows(others, posterior.integrate(kept.select(others), noise_scale[others]))
    return answer, outliers


@dataclass(frozen=True)
class OnFloor(Rows):
    """The columns ``rows``, each with its own pulse on the floor that their frame has shown."""

    rows: Array
    pulse: Pulse
    background: Array
    """Each one's c, drawn towards the frame's."""

    def screening(self, ratio: Array) -> Screening:
        n = len(self.rows)
        return Screening.of_none(n).with_pulses(np.arange(n), self.pulse, self.background, ratio[self.rows])

    @property
    def are_bright(self) -> Array:
        return self.pulse.stands_out & (self.pulse.gaussian.count > FAINT)


def on_floor(levels: Levels, rows: Array, policy: Policy, frame: Prior) -> OnFloor:
    """No column has to prove the floor again."""
    ordinary = levels.select(rows).without_rails().as_ordinary()
    low, high = gate_of(ordinary)
    pulse = find_pulse(ordinary, np.minimum(low, frame.low[rows]), np.maximum(high, frame.high[rows]), policy.histogram)
    background = frame.background[rows]
    if policy.share == "auto":
        # A column's own gate may be shorter than the frame's.
        length = np.maximum(pulse.floor.length - (pulse.gate.length - (high - low)), 0)
        exposure = length * pulse.gaussian.count + _FRAMES_WEIGHT / background
        background = (pulse.floor.count + _FRAMES_WEIGHT) / exposure
    return OnFloor(rows, pulse, background)


def solve_on_floor(
    posterior: Posterior, levels: Levels, policy: Policy, noise_scale: Array, level_gap: Array, frame: Prior
) -> Iterator[tuple[Array, Answer, Outliers]]:
    """For some of the columns at a time. A later answer replaces an earlier one."""
    leans = np.ones(len(levels), dtype=bool)
    share = frame.share.copy()
    rows = np.flatnonzero(levels.count > FAINT)
    if len(rows):
        own = on_floor(levels, rows, policy, frame)
        if policy.share == "auto":
            # A pixel may be dimmer than the frame. Three standard errors are allowed, and that of √count is ½.
            most_good = (np.sqrt(own.pulse.gaussian.count) + 1.5) ** 2
            share[rows] = np.maximum(share[rows], 1 - most_good / levels.count[rows])
        leans[rows[own.are_bright]] = False

        # A third level would show σ, but the floor hides the few readings on it.
        is_quiet = (level_gap[rows] > 0) & (own.pulse.gaussian.deviation**2 < QUIET)
        hides_sigma = is_quiet & np.isnan(noise_scale[rows]) & (frame.ratio[rows] > _THIRD_LEVEL)
        for borrows, scale in ((False, noise_scale), (True, frame.ratio)):
            part = own.select(own.are_bright & (hides_sigma == borrows))
            if len(part.rows):
                screening = part.screening(posterior.ratio(noise_scale))
                answer, outliers = _integrate(posterior, levels.select(part.rows), screening, scale[part.rows])
                yield part.rows, answer, replace(outliers, borrows=outliers.borrows + borrows)
                # With a σ of its own and no clear outlier, a column owes nothing to the frame.
                alone = part.rows[(outliers.count == 0) & np.isnan(scale[part.rows])]
                if len(alone):
                    yield alone, *solve(posterior, levels.select(alone), policy, noise_scale[alone], level_gap[alone])
    if leans.any():
        assert posterior.confidence is not None
        prior = replace(frame, share=share).select(leans)
        is_dim = (share > frame.share)[leans]
        yield np.flatnonzero(leans), *_leaning(levels.select(leans), prior, is_dim, posterior.confidence)


def _leaning(levels: Levels, prior: Prior, is_dim: Array, confidence: float) -> tuple[Answer, Outliers]:
    """The mean of the heaviest peak, with the interval of them all."""
    found = by_peaks(Points.of(levels), prior, confidence)
    location = found["location"]
    low = np.minimum(found["low"], location)
    high = np.maximum(found["high"], location)
    peak = replace(Answer.blank(len(location)), location=location, low=low, high=high, sigma=prior.ratio)
    peak = replace(peak, standard_error=found["standard_error"])

    log_odds = found["log_odds"] + levels.count * np.where(is_dim, np.log(prior.share), prior.share - 1)
    has_no_pulse = log_odds < -np.log(1 - confidence)
    answer = peak.covering(has_no_pulse, prior.low, prior.high)
    reaches_past = (answer.low < found["start"]) | (answer.high > found["stop"])
    answer = answer.covering(reaches_past, answer.low, answer.high, 0.5 * answer.width / gaussian_reach(confidence))

    split = _has_a_like_peak(found["log_odds"], found["next_log_odds"]) & ~reaches_past
    populations = np.where(split, np.sort([location, found["next_location"]], axis=0), np.nan)
    outliers = replace(
        Outliers.none(len(location)),
        lower_population=populations[0],
        upper_population=populations[1],
        borrows=np.ones(len(location)),
        peak_probability=np.where(reaches_past, found["probability"] * expit(log_odds), np.nan),
    )
    return answer, _with_background(outliers, levels, _chance_of_background(levels, np.log(prior.background), peak))


def _has_a_like_peak(log_odds: Array, next_log_odds: Array) -> Array:
    """A peak's log-odds grow with its readings, so they stand for its size."""
    is_real = next_log_odds > -np.log(UNLIKELY)
    return is_real & (next_log_odds * (1 - LIKE_SIZE) > LIKE_SIZE * log_odds)


def _chance_of_background(levels: Levels, log_background: Array, answer: Answer) -> Array:
    """For each point, at the fitted location and noise."""
    error = np.nan_to_num(answer.standard_error, posinf=0)
    residual = levels.values - answer.location[:, None]
    if levels.is_uneven.any():
        # Within a wide code the posterior is flat and ends sharply, so each reading is judged from its nearer end.
        reach = np.where(levels.is_uneven, UNIFORM_REACH * error, 0)[:, None]
        residual = residual - np.clip(residual, -reach, reach)
        error = np.where(levels.is_uneven, 0, error)
    # The doubt about the location blurs a reading's interval as the noise does.
    blur = np.hypot(np.nan_to_num(answer.sigma), error) + 1e-9
    spread = np.broadcast_to(blur[:, None], residual.shape)

    beyond = (np.abs(residual) - 0.5) / spread
    unsure = ((beyond > _SURELY_GOOD) & (beyond < _SURELY_NOT)) | (levels.bounds is not None)
    bounds = None if levels.bounds is None else levels.bounds[unsure]
    log_good = np.where(beyond < 0, 0.0, -np.inf)
    log_good[unsure] = log_probability(residual[unsure], bounds, spread[unsure])

    log_odds = log_background[:, None] + log_width(levels.bounds) - log_good
    # Single precision is plenty, and quicker, as long as the exponential stays in its range.
    odds_against = np.exp(-np.clip(log_odds, -40, 40).astype(np.float32))
    return np.where(levels.present, 1 / (1 + odds_against), 1)


def _with_background(far: Outliers, levels: Levels, chance: Array) -> Outliers:
    """The ``far`` outliers, and the readings that are more likely background than not. One is always good."""
    good = chance <= 0.5
    good[np.arange(len(good)), chance.argmin(axis=1)] = True
    n_likely = (levels.weights * ~good).sum(axis=1)
    n_expected = np.minimum(np.floor((levels.weights * chance).sum(axis=1)), levels.count - 1)
    convincing = ((chance > _CONVINCING) & levels.present).any(axis=1)

    # The range ends halfway to the nearest outlier, which leaves room for readings that were moved to the grid.
    ordinary = replace(levels, values=levels.imputed)
    low, high = ordinary.extremes(good)
    _, below = ordinary.extremes(levels.present & (ordinary.values < low[:, None]))
    above, _ = ordinary.extremes(levels.present & (ordinary.values > high[:, None]))
    return replace(
        far,
        good_low=np.maximum(0.5 * (low + below), far.good_low),
        good_high=np.minimum(0.5 * (high + above), far.good_high),
        n_near=np.where(convincing, np.maximum(n_likely, n_expected), 0),
    )
