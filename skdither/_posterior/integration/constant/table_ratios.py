"""Which ratios σ/Δ a table has: how far they run, and how close they lie. See "The integral" in docs/method.md.

They are the midpoint rule in the coordinate t of `noise`, in which the prior is nearly flat. In a name, n is the number
of readings, and an excess is that of their half range over half a step.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skdither._kernels.products import product
from skdither._posterior.integration.common.noise import noise_share, ratio_and_prior_at, ratio_at, t_of
from skdither._types import Array
from skdither.theory._density import log_density, lower_tail

ABSURD = 1e-7
"""The chance of a class's spread under its first ratio, or its last."""
_MISSING_READINGS, _MOST_MISSING = 15, 0.85
"""The ratios end where so many readings are expected beyond a class's range; or that share of them, if it is fewer."""
_LEAST_SPAN = 1.5
"""The greatest ratio over the least."""
_FROM_ZERO = 0.25
"""Ratios that would start below this share of their end, in t, start at zero. A few more then leave nothing below."""
_SPACING = 1.9
"""In standard errors of t. The midpoint rule is then within 1% on a Gaussian."""
_SIZE = 11, 40
"""The fewest and the most. The posterior of t is far from Gaussian where the readings hardly show σ."""
_INSIDE_THE_END = 0.2
"""In t. The information is taken so far below the last ratio, where the posterior may still have mass."""
_LOOKED_UP = 1e-3, 4, 200
"""The ratios among which a bound is sought: from that share of a spacing of the readings, which is as good as none, to
one that no narrow range could have; and how many."""
_REACH, _N_DISTANCES = 6, 300
"""The information is summed over so many errors of a reading, out to so many σ beyond half a step."""
_NUDGE = 0.001
"""In t, for a finite difference."""
_N_FINER = 32
_FLOOR = 1e-9
"""Under the probabilities, since a parabola through a steeper fall would overshoot."""


@dataclass(frozen=True)
class Ratios:
    values: Array
    log_prior: Array
    from_zero: bool
    """Whether they start at σ = 0, so that no mass can lie below them."""
    cells: Array
    """The knee, start and width in t of ``_N_FINER`` cells over the same range, on which σ's interval is found."""
    noise_shares: Array
    """In each of those."""
    to_finer: Array
    """Interpolates a log-density to those, by a parabola through the three nearest values."""

    def finer_mass(self, mass: Array) -> Array:
        """From the posterior at the values, in proportion to that for σ's interval in each finer cell."""
        log_density = np.log(mass + _FLOOR)
        return np.asarray(np.exp(product(log_density, self.to_finer), dtype=np.float32) * self.noise_shares)

    @classmethod
    def even_in_t(cls, knee: float, start: float, stop: float, size: int) -> Self:
        values, log_prior = ratio_and_prior_at(start + (stop - start) * midpoints(size), knee)
        finer = ratio_at(start + (stop - start) * midpoints(_N_FINER), knee)
        cells = np.array([knee, start, (stop - start) / _N_FINER])
        return cls(values, log_prior, start == 0, cells, noise_share(finer), _to_finer(size))

    @classmethod
    def resolving(cls, low: float, high: float, n: float) -> Self:
        """From ``low`` to ``high``, and enough for the information that ``n`` dithered readings hold on σ."""
        # A σ below the spacing of the sorted readings cannot be seen.
        knee = 1 / n
        start, stop = range_of_t(low, max(high, _LEAST_SPAN * low), knee, _FROM_ZERO)
        n_errors = (stop - start) * np.sqrt(n * _information(stop - _INSIDE_THE_END, knee, high))
        return cls.even_in_t(knee, start, stop, int(np.clip(n_errors / _SPACING, *_SIZE)))


def midpoints(size: int) -> Array:
    """Of so many equal parts of the range from 0 to 1."""
    return (np.arange(size) + 0.5) / size


def _to_finer(size: int) -> Array:
    places = size * midpoints(_N_FINER) - 0.5
    nearest = np.clip(np.rint(places), 1, size - 2).astype(np.intp)
    x = places - nearest
    matrix = np.zeros((size, _N_FINER))
    matrix[nearest + np.array([[-1], [0], [1]]), np.arange(_N_FINER)] = x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2
    return matrix


def range_of_t(low: float, high: float, knee: float, from_zero: float) -> tuple[float, float]:
    start, stop = t_of(np.array([low, high]), knee)
    return start if start > from_zero * stop else 0.0, stop


def least_ratio_for(excess: float, n: float) -> float:
    """Below it, no reading would be so far out."""
    if excess <= 0:
        return 0.0
    return _ratio_that_expects(ABSURD, excess, n)


def greatest_ratio_for(excess: float, n: float) -> float:
    """Above it, many readings would be further out."""
    # Readings that leave a plateau have missed a part of the step even without noise.
    without_noise = 2 * n * max(-excess, 0)
    return _ratio_that_expects(min(without_noise + _MISSING_READINGS, _MOST_MISSING * n), excess, n)


def _ratio_that_expects(n_beyond: float, excess: float, n: float) -> float:
    """So many of the readings beyond that excess, on both sides together."""
    least, greatest, size = _LOOKED_UP
    ratios = np.geomspace(least / n, greatest, size)
    expected = 2 * n * lower_tail(np.asarray(-0.5 - excess), ratios)
    return float(np.interp(n_beyond, expected, ratios))


def _information(t: float, knee: float, greatest_ratio: float) -> float:
    """Fisher's, on t, of one dithered reading: its mean squared score, summed over all that it may be off."""
    distance, spacing = np.linspace(0, 0.5 + _REACH * greatest_ratio, _N_DISTANCES, retstep=True)
    at_t, nudged = (log_density(distance, knee * np.sinh(each) ** 2) for each in (t, t - _NUDGE))
    score = (at_t - nudged) / _NUDGE
    return float(2 * spacing * np.exp(at_t) @ score**2)
