"""The share of background, and the σ, that give a survey the most evidence: empirical Bayes.

The log-evidence is Σ log ∫ Π ((1 − ε) P(yᵢ | μ, σ) + ε/span) dμ/span over the columns, for a share ε. `peaks` gives it
with its slopes. See "A shared background" in docs/method.md.
"""

from dataclasses import replace

import numpy as np
import scipy
from scipy.special import expit, logit

from skdither._posterior.integration.common.noise import log_noise_prior
from skdither._posterior.integration.constant import peaks
from skdither._posterior.integration.constant.patches import nodes_beside
from skdither._posterior.models.constant.survey import Ambient, Survey
from skdither._posterior.outliers.pulse import PULSE_GAIN
from skdither._types import Array

NODES_AT_A_GLANCE = 12
"""On each side of a reading. That is enough to tell a σ from one three times as great."""
_SCAN_START = 0.1
"""Of the span. A pulse with a greater σ leaves no room for a floor."""
_SCAN_STOP = 0.02
"""In steps. A few readings cannot tell a smaller σ from none."""
_SCAN_STRIDE = 1.2
"""In log σ. The fit then starts within a factor of two."""
_FIRST_SHARES = 0.01, 0.99
"""A fit starts between these. Nearer to 0 or 1, the evidence hardly slopes in the share's log-odds."""
_SHARES = 1e-3, 0.999
"""It ends between these."""
_LOG_SIGMA_MOVES = -4, 3
"""How far it may go from the scan's σ: over two of that one's strides."""
_NUDGE = 1e-3
"""In log σ, for a finite difference."""
_LEAST_SLOPE, _LEAST_GAIN = 0.05, 0.01
"""In log-evidence. The fit stops at either, far within a standard error of the best."""
_MOST_LOOKS, _MOST_LOOKS_IN_A_STEP = 30, 5
"""The evidence is slightly rough, as its nodes change with σ, so a search might otherwise never stop."""


def scan_for_sigma(survey: Survey, ambient: Ambient, learns_share: bool) -> Ambient:
    """Try ever smaller σ, each at the share that one round of expectation maximisation gives it."""
    n_beside = np.full(len(survey.ratio), NODES_AT_A_GLANCE)
    span = np.median(survey.prior(ambient).span * survey.origin.delta)
    log_sigmas = np.arange(np.log(_SCAN_START * span), np.log(_SCAN_STOP * survey.step), -_SCAN_STRIDE)

    tried: list[tuple[float, Ambient]] = []
    for sigma in np.exp(log_sigmas):
        guess = replace(ambient, sigma=sigma)
        if learns_share:
            n_good = peaks.evidence(survey.points, survey.prior(guess), n_beside).n_good
            guess = replace(guess, share=np.clip(1 - n_good / survey.points.count.sum(), *_FIRST_SHARES))
        gain = peaks.evidence(survey.points, survey.prior(guess), n_beside).gain
        tried.append((gain, guess))
        best_gain, best = max(tried, key=lambda each: each[0])
        is_past_a_clear_peak = best_gain > PULSE_GAIN and gain < best_gain - PULSE_GAIN
        if is_past_a_clear_peak:
            break
    return best


def fit_ambient(survey: Survey, start: Ambient, learns_share: bool) -> tuple[Ambient, float]:
    """The likeliest share and σ, and their gain in log-evidence over background alone.

    The search runs over the share's log-odds, and over the strides that log σ has taken from its start.
    """
    n_readings = survey.points.count.sum()
    learns_sigma = not np.isnan(start.sigma)
    # A coarse step hides most of what readings say of σ, so the search takes longer strides in it there.
    stride = np.sqrt(1 + survey.step / start.sigma) if learns_sigma else 1.0

    def ambient_at(place: Array) -> Ambient:
        log_odds, n_strides = place
        return replace(start, share=expit(log_odds), sigma=start.sigma * np.exp(stride * n_strides))

    def cost_and_slopes(place: Array) -> tuple[float, Array]:
        """For each reading, so that the search starts with a step of the right size."""
        ambient = ambient_at(place)
        prior = survey.prior(ambient)
        found = peaks.evidence(survey.points, prior, nodes_beside(survey.points, prior))
        # At the best share, as many readings prove to be good as it says.
        share_slope = found.n_good / n_readings - 1 + ambient.share
        if not learns_sigma:
            return -found.gain / n_readings, np.array([share_slope, 0])
        # Dithered readings may hardly show σ, and the prior keeps it from zero.
        log_prior, nudged = log_noise_prior(ambient.sigma / survey.step * np.exp([0, _NUDGE]))
        sigma_slope = found.slope + (nudged - log_prior) / _NUDGE
        return -(found.gain + log_prior) / n_readings, np.array([share_slope, -stride * sigma_slope / n_readings])

    first_log_odds = logit(max(start.share, _FIRST_SHARES[0]) if learns_share else start.share)
    share_bounds = logit(_SHARES) if learns_share else (first_log_odds, first_log_odds)
    best = scipy.optimize.minimize(
        cost_and_slopes,
        [first_log_odds, 0],
        jac=True,
        method="L-BFGS-B",
        bounds=[share_bounds, np.divide(_LOG_SIGMA_MOVES, stride)],
        options={
            "gtol": _LEAST_SLOPE / n_readings,
            "ftol": _LEAST_GAIN / n_readings,
            "maxfun": _MOST_LOOKS,
            "maxls": _MOST_LOOKS_IN_A_STEP,
        },
    )
    return ambient_at(best.x), -best.fun * n_readings
