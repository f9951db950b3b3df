"""``code_edges``: where a converter's codes begin and end, by the histogram test of IEEE 1241.

The share of readings below code k is the share of the input that lay below that code's lower edge. So with F the
input's distribution function, edge k is F⁻¹ of the cumulative histogram.
"""

from typing import Any

import numpy as np

from skdither._readings.cautions import warn
from skdither._readings.containers import float_array
from skdither._types import Array
from skdither.theory._arguments import one_of

_MOST_CODES = 2**24
_READINGS_PER_CODE = 100
"""Counts scatter by their square root, so this many fix a width to a tenth of a step."""


def code_edges(codes: Any, *, counts: Any = None, signal: str = "ramp", inputs: Any = None) -> Array:
    """Find the edges of a converter's codes, for the ``edges`` argument of :func:`estimate`.

    It warns if there are too few readings to fix the widths to a tenth of a step, and of codes not reached.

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

    Returns
    -------
    ndarray of shape (greatest code + 2,)
        Code k lies between ``edges[k]`` and ``edges[k + 1]``. The outermost codes reached are open-ended, and a
        missing code has no width. The unit is that of ``inputs``, or else ideal steps: the first and last finite
        edge lie where they would if each code k were centred on k.

    Examples
    --------
    >>> code_edges([0, 1, 2, 3, 4], counts=[900, 500, 0, 1000, 700]).tolist()
    [-inf, 0.5, 1.5, 1.5, 3.5, inf]
    """
    one_of("signal", signal, ("ramp", "sine"))
    codes, weights, inputs = _check(codes, counts, inputs)
    histogram = np.bincount(codes, weights)
    reached = np.flatnonzero(histogram)
    if len(reached) < 3:
        raise ValueError("codes must reach at least three levels. Drive the converter over its whole range.")
    first, last = int(reached[0]), int(reached[-1])
    below = np.cumsum(histogram[first:last]) / histogram.sum()
    if inputs is None:
        found = below if signal == "ramp" else -np.cos(np.pi * below)
        inner = first + 0.5 + (found - found[0]) / (found[-1] - found[0]) * (last - first - 1)
    else:
        # Each distinct input stands at the middle of its share of the readings.
        levels, which = np.unique(inputs, return_inverse=True)
        share = np.bincount(which, weights) / weights.sum()
        inner = np.interp(below, np.cumsum(share) - share / 2, levels)
        if np.cov(codes, inputs, aweights=weights)[0, 1] <= 0:
            raise ValueError("The codes must rise with inputs, but they do not. Check their order, or negate inputs.")
    _warn_of_gaps(histogram, first, last, sine=signal == "sine" and inputs is None)
    return np.concatenate([np.full(first + 1, -np.inf), inner, np.full(len(histogram) - last, np.inf)])


def _check(codes: Any, counts: Any, inputs: Any) -> tuple[Array, Array, Array | None]:
    given = {"codes": codes, "counts": counts, "inputs": inputs}
    arrays = {name: float_array(each, name) for name, each in given.items() if each is not None}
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


def _warn_of_gaps(histogram: Array, first: int, last: int, sine: bool) -> None:
    inner, total = histogram[first + 1 : last], histogram.sum()
    # A sine passes quickest through its middle, where the codes get 2/π of their share.
    per_code = inner.mean() * (2 / np.pi if sine else 1)
    if per_code < _READINGS_PER_CODE:
        warn(
            f"{total:,.0f} readings are too few to fix the codes' widths to a tenth of a step. "
            f"That needs about {total * _READINGS_PER_CODE / per_code:,.0f}."
        )
    # The top code is not known, but is one less than a power of two on nearly every converter.
    top = len(histogram) - 1 if len(histogram) > last + 1 else 2 ** last.bit_length() - 1
    missed = [f"codes 0 to {first - 1}"] * (first > 0) + [f"codes {last + 1} to {top}"] * (last < top and top > 7)
    if missed:
        warn(
            f"The record did not reach {' or '.join(missed)}, so the table treats the outermost codes that it did "
            "reach as rails. If the converter goes further, widen the signal."
        )
