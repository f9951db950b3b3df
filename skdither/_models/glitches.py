"""Glitches of a level or two, which a pool can tell from noise although no one column can.

Beside quiet readings, a stray on the next level looks like noise on a value near the threshold. So each reading gets
the likelihood P + c, where c is the chance of a glitch onto any one level, the same in all columns. Strays may also
come of a share π of noisier columns. With E = ∫ Π (P + c) dμ for a column of K readings, and Ē its mean over all σ, the
likeliest c maximises

    Σ log((1 − π)·E(σ, c) + π·Ē(c)) − 5c·ΣK

together with σ and π. Only the five levels about each median count. Glitches that reach one level may be commoner than
those that reach two, so the outer pair has its own chance where it shows a lower one.

That search is dear, so it is made only if Gaussian noise leaves some readings unexplained. Their number is
∂ log E/∂ log c, for a very small c.
"""

from functools import partial

import numpy as np
import scipy
from scipy.special import logsumexp

from skdither._models.frame import Frame
from skdither._models.pooling import Settings, evidence_by_quadrature, is_plain, sum_over_columns
from skdither._outliers import Screening
from skdither._readings import Levels
from skdither._types import Array

_N_INNER, _N_OUTER = 3, 2
"""Levels. A glitch that lands further off stands out by itself."""
_OUTER = 1.75
"""In steps from the mean. Readings about a threshold have their inner glitches at up to 1.5."""
_NOISY = 0.5
"""σ/Δ. In more noise, such glitches are lost, and do no harm."""

_READINGS = 30_000
"""In the sample: enough to meet one glitch in 10,000 readings."""
_BY_CHANCE = 0.1
"""The very small c, as a number of glitches on each level in the whole sample."""
_LEAST_EXCESS = 3
"""In σ. Readings that span no more than that and a step have none that is unexplained."""
_FEWEST = 2.5
"""Unexplained readings. One or two make their own columns unlike the pool."""

_SIGMAS = np.r_[0.025, 0.05, 0.09, 0.14, 0.2, np.geomspace(0.26, 1.1, 13), 1.4, 2, 3, 5, 10]
"""Times the σ that was pooled with no regard to glitches. They may have raised that tenfold, but mostly do less."""
_N_FINE = 400
"""Values of σ, and of c, at which the likelihood is interpolated."""
_DITHERED_READINGS, _MOST_COLUMNS = 5_000, 500
"""In the search. Dithered columns share no histograms, and c matters less to them."""
_CHANCES = np.array([3e-5, 2e-4, 6e-4, 1.2e-3, 2.5e-3, 5e-3, 1e-2])
"""Commoner strays are a background, or the noise's own tail."""
_SHARES = 0.003, 0.05, 0.2
"""π."""
_LEAST_GAIN, _AS_GOOD = 2.0, 0.2
"""In log-likelihood. The best c must gain the first over none. The least c within the second of the best is taken,
since in more noise a far greater one fits as well."""


def glitch_chance(frame: Frame, sigma: float) -> float:
    """c, or 0. ``sigma`` was pooled with no regard to glitches."""
    columns = frame.sample(frame.count > 1, _READINGS)
    least_chance = _BY_CHANCE / frame.count[columns].sum()
    if sum_over_columns(frame, columns, partial(_n_unexplained, sigma, least_chance))[0] < _FEWEST:
        return 0.0

    columns = frame.sample(frame.count > 1, _READINGS if is_plain(frame) else _DITHERED_READINGS)
    chances = np.append(least_chance, _CHANCES[2 * least_chance < _CHANCES])
    n_readings, n_outer, *terms = sum_over_columns(frame, columns[:_MOST_COLUMNS], partial(_terms, sigma, chances))
    fine = np.geomspace(least_chance, _CHANCES[-1], _N_FINE)
    over_chances = scipy.interpolate.CubicSpline(np.log(chances), np.reshape(terms, (len(chances), -1)))
    log_evidence = over_chances(np.log(fine)).max(axis=1)

    outer_chance = np.minimum(fine, max(n_outer / (_N_OUTER * n_readings), least_chance))
    n_expected = n_readings * (_N_INNER * fine + _N_OUTER * outer_chance)
    log_likelihood = log_evidence + n_outer * np.log(outer_chance / fine) - n_expected
    best = log_likelihood.max()
    return float(fine[np.argmax(log_likelihood > best - _AS_GOOD)]) if best > log_likelihood[0] + _LEAST_GAIN else 0.0


def _n_unexplained(sigma: float, chance: float, levels: Levels, settings: Array) -> Array:
    """A solver, as in `pooling`."""
    near, ratio = _near_and_ratio(sigma, levels, settings)
    rows = np.flatnonzero((ratio < _NOISY) & (near.extent > 1 + _LEAST_EXCESS * ratio))
    found = np.zeros((len(levels), 1))
    if len(rows):
        lesser, greater = (_log_evidence(near.select(rows), ratio[rows, None], c) for c in (chance / 2, chance))
        found[rows] = (greater - lesser) / np.log(2)
    return found


def _terms(sigma: float, chances: Array, levels: Levels, settings: Array) -> Array:
    """A solver: K, the readings on the outer levels, and the logarithm for each c, π and σ."""
    near, ratio = _near_and_ratio(sigma, levels, settings)
    coarse = np.stack([_log_evidence(near, ratio[:, None] * _SIGMAS, chance) for chance in chances], axis=1)
    places = np.log(_SIGMAS)
    log_evidence = scipy.interpolate.CubicSpline(places, coarse, axis=2)(np.linspace(places[0], places[-1], _N_FINE))
    log_mean = logsumexp(log_evidence, axis=2, keepdims=True, b=1 / _N_FINE)
    mixed = np.stack([np.logaddexp(np.log1p(-pi) + log_evidence, np.log(pi) + log_mean) for pi in _SHARES], axis=2)
    n_outer = np.sum(near.weights * (np.abs(near.imputed - near.mean[:, None]) > _OUTER), axis=1)
    return np.column_stack([near.count, n_outer, mixed.reshape(len(levels), -1)])


def _near_and_ratio(sigma: float, levels: Levels, settings: Array) -> tuple[Levels, Array]:
    reach = 0.5 * (_N_INNER + _N_OUTER)
    return levels.inside(levels.pivot + np.array([[-reach], [reach]])), sigma / Settings(*settings.T).step


def _log_evidence(levels: Levels, ratios: Array, chance: float) -> Array:
    """At each column's row of ``ratios``."""
    background = Screening.of_none(len(levels)).with_glitches(levels, chance).background
    return evidence_by_quadrature(levels, background, ratios)
