"""Glitches of a level or two, which a pool can tell from noise although no one column can.

Beside quiet readings, a stray on the next level looks like noise on a value near the threshold. So each reading gets
the likelihood P + c, where c is the chance of a glitch onto any one level, the same in all columns. With E a column's
evidence ∫ Π (P + c) dμ, the number of glitches to expect among its readings is

    m = ∂ log E/∂ log c.

The frame has glitches if m stays above a few even for a c so small that Gaussian noise would give it next to none.
Then c = Σm/(W·ΣK), for K readings a column on W levels, and σ are found in turn (Dempster, Laird and Rubin, 1977).

References
----------
Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm".
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from skdither._outliers import Screening
from skdither._posterior.integration.adaptive.quadrature import at_ratios
from skdither._posterior.models.constant import pool_terms
from skdither._posterior.models.constant.frame import Frame
from skdither._readings.core.levels import Levels
from skdither._types import Array

_WINDOW = 5
"""W, about the median. A glitch that lands further off stands out by itself."""
_NOISY = 0.5
"""σ/Δ. In more noise, such glitches are lost, and do no harm."""
_READINGS = 30_000
"""In the sample: enough to meet one glitch in 10,000 readings."""
_BY_CHANCE = 0.01
"""The glitches that the test expects on each level, in the whole sample."""
_LEAST_EXCESS = 4
"""In σ. Readings that span no more than that and a step have none that the test would count."""
_FEWEST = 2.5
"""Glitches. One or two make their own columns unlike the pool."""
_FIRST_CHANCE = 0.002
"""It starts high, since a σ that has grown to hold the glitches would hide them."""
_MOST_SHARE = 0.03
"""Of a column's readings, and two more. With more strays it is a noisier column."""
_N_ROUNDS = 3
_NUDGE = 0.2
"""In log c, for a finite difference."""


def glitch_chance(frame: Frame, sigma: float, sigma_among: Callable[[float], float]) -> float:
    """c, or 0. ``sigma`` was pooled with no regard to glitches, and ``sigma_among`` pools it for any c."""
    columns = frame.sample(frame.count > 1, _READINGS)
    n_readings = frame.count[columns].sum()

    def expected(sigma: float, chance: float, least_excess: float) -> float:
        return float(pool_terms.total(frame, columns, partial(_n_glitches, sigma, chance, least_excess))[0])

    if expected(sigma, _BY_CHANCE / n_readings, _LEAST_EXCESS) < _FEWEST:
        return 0.0
    chance = _FIRST_CHANCE
    for _ in range(_N_ROUNDS):
        n_glitches = expected(sigma_among(chance), chance, -np.inf)
        if n_glitches < _FEWEST:
            return 0.0
        chance = n_glitches / (_WINDOW * n_readings)
    return chance


def _n_glitches(sigma: float, chance: float, least_excess: float, levels: Levels, settings: Array) -> Array:
    """A solver, as in `pool_terms`: m, in the quiet columns whose range exceeds a step by so many σ."""
    ratio = sigma / pool_terms.Settings(*settings.T).step
    near = levels.inside(levels.median + 0.5 * _WINDOW * np.array([[-1], [1]]))
    rows = np.flatnonzero((ratio < _NOISY) & (near.extent > 1 + least_excess * ratio))
    found = np.zeros((len(levels), 1))
    if not len(rows):
        return found

    part = near.select(rows)
    for side in (-0.5, 0.5):
        background = Screening.of_none(len(rows)).with_glitches(part, chance * np.exp(side * _NUDGE)).background
        for places, sample in pool_terms.not_stuck(part, background):
            log_evidence = at_ratios(sample, ratio[rows[places], None], pool_terms.RULE).log_weight
            found[rows[places], 0] += np.sign(side) * log_evidence / _NUDGE
    return np.where(found < 2 + _MOST_SHARE * levels.count[:, None], found, 0)
