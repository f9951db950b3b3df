"""``code_edges``: where a converter's codes begin and end, by the histogram test of IEEE 1241.

The share of readings below code k is the share of the input that lay below that code's lower edge. So with F the
input's distribution function, edge k is F⁻¹ of the cumulative histogram. That holds only where the
signal really went: not for a glitch, nor near an end of the signal, where noise alone carries readings further.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from skdither._readings import Source, as_sequence, check_number, float_array, warn
from skdither._types import Array
from skdither.theory import one_of, positive

_MOST_CODES = 2**24
_READINGS_PER_CODE = 100
"""Counts scatter by their square root, so this many fix a width to a tenth of a step."""
_GLITCH_GAP = 4
"""Codes that part a lone glitch from the rest. Each code's worth of readings beyond a gap asks for as many again."""
_PART_OF_A_CODE, _TRACE = 0.25, 0.02
"""Shares of the usual width. A signal that gives its outermost code the first has no tail of noise beyond it. The
Gaussian tail past the second would move an edge by under 0.01 σ."""


def code_edges(
    codes: Any, *, counts: Any = None, signal: str = "ramp", inputs: Any = None, period: Any = None
) -> Array:
    """Find the edges of a converter's codes, for the ``edges`` argument of :func:`estimate`.

    This is the histogram test of IEEE 1241. A few codes far beyond all the others are set aside as glitches. If the
    signal stops short of a rail, the codes in which it fades out cannot be measured, and get the average width.
    It warns of both, of codes not reached, and of too few readings to fix the widths to a tenth of a step.

    Parameters
    ----------
    codes : array-like
        The raw codes, from 0 up, under a signal that covers the range and a little more. NaN is a missing one.
    counts : array-like, optional
        How often each occurred.
    signal : {"ramp", "sine"}, default="ramp"
        A slow ramp or triangle, or whole periods of a sine.
    inputs : array-like, optional
        The known input for each code, which may then follow any course that covers the range.
    period : float, optional
        For codes that wrap, as a time-to-digital converter's do, under inputs spread evenly over this period. There
        are then no rails: the edges run from 0 to ``period``, and each code's width is its share of the readings.

    Returns
    -------
    ndarray of shape (greatest good code + 2,)
        Code k lies between ``edges[k]`` and ``edges[k + 1]``. The outermost codes reached are open-ended, and a
        missing code has no width. The unit is that of ``inputs``, or else ideal steps: the first and last measured
        edge lie where they would if each code k were centred on k.

    Examples
    --------
    >>> code_edges([0, 1, 2, 3, 4], counts=[900, 500, 0, 1000, 700]).tolist()
    [-inf, 0.5, 1.5, 1.5, 3.5, inf]
    """
    one_of("signal", signal, ("ramp", "sine"))
    codes, weights, inputs = _check(codes, counts, inputs)
    if period is not None and (signal != "ramp" or inputs is not None):
        raise ValueError("period is for inputs spread evenly round the circle. Leave out signal and inputs.")
    good = ~_are_glitches(codes, weights)
    codes, weights = codes[good], weights[good]
    histogram = np.bincount(codes, weights)
    reached = np.flatnonzero(histogram)
    if len(reached) < 3:
        raise ValueError("codes must reach at least three levels. Drive the converter over its whole range.")
    if period is not None:
        turn, through = positive("period", check_number("period", period)), np.cumsum(histogram)
        _warn_of_few(through[-1], through[-1] / len(reached))
        return np.append(0, np.where(through < through[-1], turn * through / through[-1], turn))
    first, last = int(reached[0]), int(reached[-1])
    # From the signal's lower end, over each edge, to its upper end.
    below = np.append(0, np.cumsum(histogram[first : last + 1])) / histogram.sum()
    if inputs is None:
        found = below if signal == "ramp" else -np.cos(np.pi * below)
    else:
        # Each distinct input stands at the middle of its share of the readings.
        levels, which = np.unique(inputs[good], return_inverse=True)
        share = np.bincount(which, weights) / weights.sum()
        found = np.interp(below, np.cumsum(share) - share / 2, levels)
        if np.cov(codes, inputs[good], aweights=weights)[0, 1] <= 0:
            raise ValueError("The codes must rise with inputs, but they do not. Check their order, or negate inputs.")
    low, high = _measured_edges(found, first)
    step, place = (found[high] - found[low]) / (high - low), np.arange(1, len(found) - 1)
    nearest = place.clip(low, high)
    inner = found[nearest] + step * (place - nearest)
    if inputs is None:
        inner = first + low - 0.5 + (inner - found[low]) / (found[high] - found[low]) * (high - low)
    _warn_of_gaps(histogram, first, last, sine=signal == "sine" and inputs is None)
    return np.concatenate([np.full(first + 1, -np.inf), inner, np.full(len(histogram) - last, np.inf)])


def _usual(sizes: Array) -> float:
    """The size of code that the median reading is in. The outermost codes, which may be rails, are left out."""
    sizes = np.sort(sizes[1:-1])
    return float(sizes[np.searchsorted(np.cumsum(sizes), 0.5 * sizes.sum())])


def _are_glitches(codes: Array, weights: Array) -> Array:
    """Which readings lie beyond a gap that is long for how little there is behind it. Missing codes leave no such."""
    histogram = np.bincount(codes, weights)
    if len(reached := np.flatnonzero(histogram)) < 4:
        return np.zeros(len(codes), dtype=bool)
    fullness, gaps = np.minimum(histogram[reached] / _usual(histogram[reached]), 1), np.diff(reached)
    below = np.cumsum(fullness)[:-1]
    above = fullness.sum() - below
    # Some converters use only every second or sixteenth code.
    breaks = gaps > _GLITCH_GAP * np.median(gaps) * (1 + np.minimum(below, above))
    low = reached[1:][breaks & (below < above)].max(initial=reached[0])
    high = reached[:-1][breaks & (below > above)].min(initial=reached[-1])
    glitch = ((codes < low) | (codes > high)) & (weights > 0)
    if glitch.any():
        named = np.unique(codes[glitch]).tolist()
        warn(
            f"Set aside {weights[glitch].sum():,.0f} of {weights.sum():,.0f} readings as glitches, far from the codes "
            f"{low} to {high} that the others have: {', '.join(map(str, named[:5]))}{', ...' * (len(named) > 5)}. "
            "If the converter does give such codes, widen the signal."
        )
    return glitch


def _measured_edges(found: Array, first: int) -> tuple[int, int]:
    """The places in ``found`` of the first and last edge that lie clear of where the signal fades out."""
    widths = np.diff(found)
    places = np.flatnonzero(widths > 0)
    low, high = outermost = 1, len(widths) - 1
    if len(places) > 2:
        shares = widths / _usual(widths[places])
        low, high = 1 + _n_fading(shares), len(widths) - 1 - _n_fading(shares[::-1])
    if low >= high or found[low] == found[high]:
        if (low, high) != outermost:
            warn("The codes thin out from the middle, as for noise alone, so the edges are unsure. Widen the signal.")
        return outermost
    ends = (1, low - 1), (high, outermost[1] - 1)
    if thin := [f"codes {first + a} to {first + b}" if a < b else f"code {first + a}" for a, b in ends if a <= b]:
        warn(
            f"The signal fades out in {' and '.join(thin)}, so the table has the average width there, and no measured "
            "one. Widen the signal."
        )
    return low, high


def _n_fading(shares: Array) -> int:
    """How many codes after the outermost are short of readings, given each code's apparent share of the usual width.

    The signal ends where the shares pass a half. Noise takes readings from as far inside that as it puts them outside.
    """
    if shares[0] >= _PART_OF_A_CODE:
        return 0
    end = int(np.argmax(shares >= 0.5))
    faint = int(np.flatnonzero((shares[:end] > 0) & (shares[:end] < _TRACE)).max(initial=0))
    return 2 * end - (faint + int(np.argmax(shares[faint:] >= _TRACE)))


def _check(codes: Any, counts: Any, inputs: Any) -> tuple[Array, Array, Array | None]:
    source = as_sequence(Source.of(codes, "codes"), "codes")
    if source.data.ndim > 1:
        # Codes in one row of a table have no labels along them that a companion could share.
        source = Source.of(float_array(source.data, "codes"))
    arrays = {"codes": float_array(source.data, "codes")}
    for name, companion in (("counts", counts), ("inputs", inputs)):
        if companion is not None:
            arrays[name] = float_array(source.beside(name, as_sequence(Source.of(companion, name), name)), name)
    shape = arrays["codes"].shape
    if arrays["codes"].size != max(shape, default=0):
        raise ValueError(f"codes must be one converter's readings, in one sequence; got shape {shape}.")
    for name, array in arrays.items():
        if array.size != arrays["codes"].size:
            raise ValueError(
                f"{name} must have one value for each of the {arrays['codes'].size} codes; got {array.size}."
            )
    present = ~np.isnan(arrays["codes"] + arrays.get("inputs", np.zeros(shape)).reshape(shape)).ravel()
    arrays = {name: array.ravel()[present] for name, array in arrays.items()}
    codes, weights = arrays["codes"], arrays.get("counts", np.ones(present.sum()))
    if (bad := (codes != np.round(codes)) | (codes < 0) | (codes >= _MOST_CODES)).any():
        raise ValueError(
            f"codes must be whole numbers from 0 to {_MOST_CODES - 1:,}; got {codes[bad][0]:.15g}. "
            "Pass the raw codes, shift signed ones to start at 0, and mark a failed reading with NaN."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all() or np.isinf(arrays.get("inputs", 0)).any():
        raise ValueError("counts must be finite and not negative, and inputs must be finite.")
    return codes.astype(np.intp), weights, arrays.get("inputs")


def _warn_of_few(total: float, per_code: float) -> None:
    if per_code < _READINGS_PER_CODE:
        warn(
            f"{total:,.0f} readings are too few to fix the codes' widths to a tenth of a step. "
            f"That needs about {total * _READINGS_PER_CODE / per_code:,.0f}."
        )


def _warn_of_gaps(histogram: Array, first: int, last: int, sine: bool) -> None:
    # A sine passes quickest through its middle, where the codes get 2/π of their share.
    _warn_of_few(histogram.sum(), histogram[first + 1 : last].mean() * (2 / np.pi if sine else 1))
    # The top code is not known, but is one less than a power of two on nearly every converter.
    top = len(histogram) - 1 if len(histogram) > last + 1 else 2 ** last.bit_length() - 1
    missed = [f"codes 0 to {first - 1}"] * (first > 0) + [f"codes {last + 1} to {top}"] * (last < top and top > 7)
    if missed:
        warn(
            f"The record did not reach {' or '.join(missed)}, so the table treats the outermost codes that it did "
            "reach as rails. If the converter goes further, widen the signal."
        )
