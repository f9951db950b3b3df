"""The interval that each reading stands for, where that is other than half a step to either side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skdither._readings.records import DISTINCT_SHARE, FLOAT_SLACK, GRID_SLACK, HALF_STEP
from skdither._types import Array
from skdither.theory import as_numbers

# Rails. At each, ``beyond`` is how many steps a reading lies past the limit, and so is negative inside it.

Refuse = Callable[[Array, str], None]
"""Raises an error that names the first column with a true element, and gives the reason."""

INFINITE = "include an infinity. Remove it, or mark it missing with NaN."
_OUTSIDE = "lie outside limits. Give the converter's lowest and highest output, in the readings' unit."
_ASK_FOR_DITHER = "If dither wider than a step was subtracted, pass the raw codes with dither= instead."
_CLEARLY_INSIDE = 1e-3
"""In steps. A reading that is nearer the limit may be the limit itself, printed with few digits."""
_NEAR_LIMIT = 2
"""In extents of the readings, or lengths of their tail. From further off, no dither would have reached the limit."""
_TAIL_MIDDLE_HEAD = (0.05, 0.5, 0.95)
_LEAST_SKEW = 0.3
"""Of those quantiles, before a tail is blamed on a rail."""
_SKEW_BY_CHANCE = 4
"""Over √K. The skew of Gaussian readings scatters by 0.75/√K about zero, so this is five of its deviations."""
_DITHERED_SHARE = 0.3
"""Of the readings. The tail holds 45% of them, and if they are dithered, few are a whole number of steps apart."""
_UNBROKEN = 1 / 4
"""Of the tail's length. A wider gap shows outliers, not a tail."""


def at_rails(
    values: Array, delta: Array, low: Array, high: Array, are_codes: bool, refuse: Refuse
) -> tuple[Array, Array | None]:
    """The values and their bounds in steps, open for those at a limit. ``delta`` and the limits are column vectors.

    Subtracted dither must have moved a reading by half a step at most, so that its code is still known.
    """
    least = np.fmin.reduce(values, axis=1, keepdims=True)
    greatest = np.fmax.reduce(values, axis=1, keepdims=True)
    refuse(np.isinf(least) | np.isinf(greatest), INFINITE)
    extent = (greatest - least) / delta

    bounds = None
    for outward, limit, outermost in ((-1, low, least), (1, high, greatest)):
        furthest = outward * (outermost - limit) / delta
        refuse(furthest > 0.5 + FLOAT_SLACK, _OUTSIDE if are_codes else f"{_OUTSIDE} {_ASK_FOR_DITHER}")
        # Only readings that spread over a step, and not far from the limit for their spread, can hide clipping.
        suspect = ((extent > 1) & (-furthest < _NEAR_LIMIT * extent))[:, 0]
        if suspect.any() and not are_codes:
            suspect[suspect] = _hides_clipping(outward * (values[suspect] - limit[suspect]) / delta[suspect])
            refuse(suspect, f"trail away from a limit, as clipped ones would. {_ASK_FOR_DITHER}")
        if (furthest > -0.5).any():
            bounds = np.tile(HALF_STEP, (*values.shape, 1)) if bounds is None else bounds
            values = _open_at_rail(values, bounds, delta, limit, outward)
    return values, bounds


def _open_at_rail(values: Array, bounds: Array, delta: Array, limit: Array, outward: int) -> Array:
    """Change ``bounds`` in place. The values are returned, since a rail that is off the grid moves its readings."""
    inner_end, outer_end = (0, 1) if outward > 0 else (1, 0)
    beyond = outward * (values - limit) / delta
    last_code = _last_code(beyond)
    off_grid = ~np.isnan(last_code)
    past_last_code = beyond > last_code + GRID_SLACK * np.minimum(-last_code, 1)
    railed = np.where(off_grid, past_last_code, beyond > -0.5)
    np.copyto(bounds[..., outer_end], outward * np.inf, where=railed)
    if not off_grid.any():
        return values

    # The rail takes over at the limit, or where the last code ends if that comes first. It counts as the next code,
    # so that the readings stay on one grid.
    threshold = np.minimum(last_code + 0.5, 0)
    moved = railed & off_grid
    on_last_code = ~railed & (beyond > last_code - 0.5)
    bounds[..., inner_end] = np.where(moved, outward * (threshold - last_code - 1), bounds[..., inner_end])
    bounds[..., outer_end] = np.where(on_last_code, outward * (threshold - last_code), bounds[..., outer_end])
    return np.where(moved, limit + outward * delta * (last_code + 1), values)


def _last_code(beyond: Array) -> Array:
    """Where readings sit on a limit that is off the others' grid, how far inside it the last code is; else NaN."""
    inside = np.isfinite(beyond) & (beyond < -_CLEARLY_INSIDE)
    # With no reading inside, a large whole number stands in, and the limit is then on the grid.
    nearest = np.max(beyond, axis=1, where=inside, initial=-1e15, keepdims=True)
    gaps = np.where(inside, beyond - nearest, 0)
    share_a_grid = (np.abs(gaps - np.round(gaps)) < GRID_SLACK).all(axis=1, keepdims=True)
    limit_is_off_it = (nearest > -0.5) | (np.abs(nearest - np.round(nearest)) > GRID_SLACK)
    limit_is_reached = (np.abs(beyond) < FLOAT_SLACK).any(axis=1, keepdims=True)
    return np.where(share_a_grid & limit_is_off_it & limit_is_reached, nearest - np.ceil(nearest), np.nan)


def _hides_clipping(beyond: Array) -> Array:
    """Whether dithered readings have one long unbroken tail, which points away from a limit nearby.

    A code that clipped under a large dither comes back far inside the limit once that dither is subtracted.
    """
    beyond.sort(axis=1)
    size = (~np.isnan(beyond)).sum(axis=1)
    tail, middle, head = (beyond[np.arange(len(size)), (share * size).astype(int)] for share in _TAIL_MIDDLE_HEAD)
    length = middle - tail
    least_skew = np.maximum(_LEAST_SKEW, _SKEW_BY_CHANCE / np.sqrt(size + 1))
    is_skewed = length - (head - middle) > least_skew * (head - tail)
    stops_short_of_limit = (-middle < _NEAR_LIMIT * length) & (head < -0.5)
    found = is_skewed & (length > 1) & stops_short_of_limit

    ordered = beyond[found]
    gaps = np.diff(ordered, axis=1)
    in_tail = (ordered[:, :-1] >= tail[found, None]) & (ordered[:, 1:] <= middle[found, None])
    n_fractional = (in_tail & (np.abs(gaps - np.rint(gaps)) > FLOAT_SLACK)).sum(axis=1)
    widest_gap = np.max(gaps, axis=1, where=in_tail, initial=0)
    found[found] = (n_fractional > _DITHERED_SHARE * size[found]) & (widest_gap < _UNBROKEN * length[found])
    return found


# Converters whose codes differ in width: code k lies between ``edges[k]`` and ``edges[k + 1]``.

_HAIR = 1e-9
"""In steps: far more than the rounding error of an edge, and far less than any standard error."""


def check_edges(edges: Any) -> tuple[Array, float]:
    """The table as a copy, and its step: the median width of the codes that have one."""
    table = np.array(as_numbers("edges", edges))
    if table.ndim != 1 or len(table) < 3 or np.isnan(table).any():
        raise ValueError("edges must be one sequence of at least three numbers, none missing, as from code_edges.")
    falls = table[1:] < table[:-1]
    if falls.any():
        k = int(falls.argmax())
        raise ValueError(
            f"edges must not fall, but edges[{k + 1}] = {table[k + 1]:g} is below edges[{k}] = {table[k]:g}."
        )
    finite = table[np.isfinite(table)]
    if not len(finite):
        raise ValueError("edges are all infinite. Give the inputs at which the code changes.")
    widths = np.diff(finite)
    step = float(np.median(widths[widths > 0])) if widths.any() else 1.0
    return table, step


def decode(
    readings: Array, edges: Array, delta: float, limits: tuple[Array, Array], are_codes: bool, refuse: Refuse
) -> tuple[Array, Array]:
    """The middle of each reading's interval in the edges' unit, and its bounds in steps.

    Unless they ``are_codes``, readings may have had dither of up to half a step subtracted, counted in steps.
    """
    present = ~np.isnan(readings)
    codes = np.round(readings)
    subtracted = np.where(np.abs(codes - readings) > FLOAT_SLACK, codes - readings, 0)
    if subtracted.any():
        refuse(
            subtracted.any(axis=1) & (are_codes | ~_looks_like_dither(subtracted, present)),
            "are not whole numbers, but with edges they must be the raw codes. Pass any dither as dither=.",
        )
    lower, upper = _ends_of_codes(codes, edges, limits, refuse)

    with np.errstate(invalid="ignore"):
        # A code that is open at one end has its middle half a step from the other.
        middle = np.select(
            [np.isinf(lower), np.isinf(upper)], [upper - delta / 2, lower + delta / 2], (lower + upper) / 2
        )
        middle = np.where(present, middle, np.nan)
        bounds = np.where(present[..., None], np.stack([lower - middle, upper - middle], axis=-1) / delta, HALF_STEP)
    # Even codes become ordinary readings, to the last digit. The others shrink a hair, so that no two overlap: a value
    # in the overlap would explain both without noise, and that would outweigh the whole true posterior.
    is_even = np.abs(np.abs(bounds) - 0.5) < _HAIR
    shrunk = np.sign(bounds) * np.maximum(np.abs(bounds) - 4 * _HAIR, 0.5 * np.abs(bounds))
    return middle - subtracted * delta, np.where(is_even, np.round(bounds, 1), shrunk)


def _looks_like_dither(fractions: Array, present: Array) -> Array:
    n_distinct = (np.diff(np.sort(np.round(fractions, 6), axis=1), axis=1) > 0).sum(axis=1) + 1
    return np.asarray((n_distinct > DISTINCT_SHARE * present.sum(axis=1)) & (np.abs(fractions) < 0.5).all(axis=1))


def _ends_of_codes(codes: Array, edges: Array, limits: tuple[Array, Array], refuse: Refuse) -> tuple[Array, Array]:
    """A missing reading gets those of code 0."""
    last_code = len(edges) - 2
    _refuse_code(
        refuse,
        (codes < 0) | (codes > last_code),
        codes,
        f"outside the table, whose codes run from 0 to {last_code}. Mark it missing with NaN, or check edges.",
    )
    low, high = limits
    refuse((codes < low) | (codes > high), "lie outside limits. With edges, give the lowest and highest code.")
    present = ~np.isnan(codes)
    index = np.where(present, codes, 0).astype(np.intp)
    lower, upper = edges[index], edges[index + 1]
    _refuse_code(
        refuse,
        present & (lower == upper),
        codes,
        "which has no width in edges. Measure the edges with more readings, over a range that includes it.",
    )
    return np.where(codes == low, -np.inf, lower), np.where(codes == high, np.inf, upper)


def _refuse_code(refuse: Refuse, bad: Array, codes: Array, reason: str) -> None:
    if bad.any():
        refuse(bad, f"include the code {codes[bad][0]:.15g}, {reason}")


# Readings that were printed to so many significant figures, so that their step grows tenfold at each power of ten.

_UNDER_A_POWER = 1e-7
"""In decades. A float32 may fall so far short of the power of ten that it stands for."""
_LEAST_SIZE = 1e-3
"""In steps. Zero has no figures, and counts as so large."""
_SHRINKAGE = 4e-9
"""Of its width. Each interval shrinks by this, lest two overlap and a value between them explain both without noise."""


def last_place(size: Array, figures: Array | int) -> Array:
    """The unit of the last figure of a positive number."""
    return 10.0 ** (np.floor(np.log10(size) + _UNDER_A_POWER) + 1 - figures)


def to_figures(values: Array, figures: Array, delta: Array, truncation: float) -> tuple[Array, Array]:
    """Each value moved as the middle of its interval asks, and its bounds in steps.

    ``figures`` and ``delta`` are column vectors. Where the figures are NaN, the readings are ordinary.
    """
    size = np.maximum(np.abs(values), _LEAST_SIZE * delta)
    outward = last_place(size, figures)
    inward = last_place(size - 0.5 * outward, figures)
    below = np.where(values < 0, outward, inward) * (0.5 - truncation)
    above = np.where(values < 0, inward, outward) * (0.5 + truncation)

    width = (below + above) / delta
    is_ordinary = np.isnan(width) | (np.abs(width - 1) < _SHRINKAGE)
    moved = np.where(np.isnan(width), values, values + 0.5 * (above - below) - truncation * delta)
    return moved, np.where(is_ordinary, 1, width * (1 - _SHRINKAGE))[..., None] * HALF_STEP
