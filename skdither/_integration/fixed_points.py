"""Sums over fixed points, which the tables and the lattice share.

Each lays out its points from a rough description of the column, and keeps only the answers that prove to have fitted.
The points are evenly spaced in some coordinate, in which the posterior is smooth. So their masses pⱼ give its moments
as plain sums. Sinc interpolation gives the probability below the ith, with the sine integral Si:

    Fᵢ = Σ pⱼ·(½ + Si(π·(i − j))/π).

Between two points, the coordinate of a quantile is Hermite's cubic in the probit Φ⁻¹(F).

References
----------
Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri, sici

from skdither._integration.answer import Answer, gaussian_density, interval_ends, share_of_the_way, to_probit
from skdither._kernels import product
from skdither._types import Array, Fields

Solved = tuple[Array, Fields]
"""The columns that a shortcut has done, and their answers."""

MOST_READINGS = 6_000
"""With more, the quadrature costs little beside sorting them."""
_MOST_CONFIDENCE = 0.995
"""The ends of a wider interval lie too near the last of the fixed points."""
_NEIGHBOURS = np.array([-1, 0, 1])[:, None, None]
_SIZES_IN_AN_OCTAVE = 2
"""Counts are rounded to so many for each doubling, so that columns can share their points."""


def can_give(confidence: float | None) -> bool:
    return confidence is None or confidence <= _MOST_CONFIDENCE


def size_class(count: Array) -> Array:
    return np.rint(_SIZES_IN_AN_OCTAVE * np.log2(count))


def count_of_class(size: Any) -> Any:
    return 2 ** (size / _SIZES_IN_AN_OCTAVE)


def is_held_and_resolved(mass: Array, most_spill: float, sharpest: float) -> Array:
    """Whether each row of probabilities has died away at its two ends, and has no more than so much at one point."""
    is_held = mass[:, 0] + mass[:, -1] < most_spill
    is_resolved = mass.max(axis=1) < sharpest
    return is_held & is_resolved


def moved(fields: Fields, by: Array) -> Fields:
    """An answer that was found about a centre, put back in its place."""
    return {name: each + by if name in Answer.POSITIONS else each for name, each in fields.items()}


def only_where(accurate: Array, rows: Array, fields: Fields) -> Solved:
    if accurate.all():
        return rows, fields
    return rows[accurate], {name: each[accurate] for name, each in fields.items()}


def together(parts: list[Solved]) -> Solved:
    if len(parts) < 2:
        return parts[0] if parts else (np.arange(0), {})
    rows, fields = zip(*parts, strict=True)
    return np.concatenate(rows), {name: np.concatenate([each[name] for each in fields]) for name in fields[0]}


def unit_nodes(size: int) -> Array:
    """One apart, about zero."""
    return np.arange(size) - 0.5 * (size - 1)


def summarise(mass: Array, locations: Array, confidence: float | None) -> Fields:
    """The moments and the interval. Both arrays have a row for each column."""
    mean = np.einsum("ij,ij->i", mass, locations)
    variance = np.einsum("ij,ij,ij->i", mass, locations, locations) - mean**2
    fields = {"location": mean, "standard_error": np.sqrt(np.maximum(variance, 0))}
    if confidence is not None:
        fields["low"], fields["high"] = quantiles(mass, locations, interval_ends(confidence))
    return fields


def quantiles(mass: Array, locations: Array, probabilities: Array) -> Array:
    """Of shape (probabilities, columns)."""
    return at_places(locations, *places_of_quantiles(probabilities, mass))


def at_places(locations: Array, place: Array) -> Array:
    """The points may be uneven, so the location follows a parabola through the nearest three."""
    nearest = np.rint(place).clip(1, locations.shape[1] - 2)
    before, middle, after = locations[np.arange(len(locations)), nearest.astype(np.intp) + _NEIGHBOURS]
    offset = place - nearest
    return middle + 0.5 * offset * (after - before + offset * (after - 2 * middle + before))


def places_of_quantiles(probabilities: Array, *masses: Array) -> Array:
    """Of shape (masses, probabilities, columns), counted in points from the first."""
    of_each = [_beside(mass, probabilities) for mass in masses]
    after, below, mass = map(np.array, zip(*of_each, strict=True))
    z = to_probit(below)
    u = share_of_the_way(z[:, 0], z[:, 1], ndtri(probabilities)[:, None]).clip(0, 1)
    # How much steeper than a straight line the place rises with u, at each of the two. Beyond 2 the cubic could turn.
    steeper = np.minimum((z[:, 1:] - z[:, :1]) * gaussian_density(z) / mass - 1, 2)
    rest = 1 - u
    return np.asarray(after - rest + u * rest * (rest * steeper[:, 0] - u * steeper[:, 1]))


def _beside(mass: Array, probabilities: Array) -> tuple[Array, Array, Array]:
    """The point after each quantile; and for that and the one before, the probability below it and its own."""
    below = product(mass, _to_distribution(mass.shape[1]))
    after = np.maximum((below > probabilities[:, None, None]).argmax(axis=2), 1)
    both = np.arange(len(mass)), after + _NEIGHBOURS[:2]
    return after, below[both], mass[both]


@lru_cache
def _to_distribution(size: int) -> Array:
    """From the masses of the points to the probability below each."""
    sine_integral, _ = sici(np.pi * (unit_nodes(size) - unit_nodes(size)[:, None]))
    return 0.5 + sine_integral / np.pi


# Rough guesses at where a posterior lies, and how wide it is. A poor one costs time, and not accuracy.

_CENTRE_ERROR = 1.7
"""Standard errors that are allowed for a guess at the centre being off."""
_MEAN_TAKES_OVER = 0.3
"""The σ/Δ by which the mean has replaced the midrange as the best guess; about the paper's ξ2."""
_FADING = 6.3
"""Fitted to ``theory.ncrb``. The rounding's share of the bound sets in over a σ/Δ of about one over this."""


def share_of_mean(ratio: Array) -> Array:
    """The best guess at the centre lies that share of the way from the midrange to the mean."""
    return np.minimum(ratio / _MEAN_TAKES_OVER, 1)


def reach_past_plateau(n_errors: float, error: Array, ratio: Array) -> Array:
    """There the log-likelihood falls at least as fast as a parabola in the standard ``error``, and as one in σ."""
    return np.minimum((n_errors + _CENTRE_ERROR) * error, n_errors * ratio)


def rough_bound(ratio: Array | float) -> Array:
    """The Cramér–Rao bound for one dithered reading, to a few percent: σ², and up to the rounding's 1/12."""
    return np.asarray(ratio**2 + np.tanh(_FADING * ratio) / 12)
