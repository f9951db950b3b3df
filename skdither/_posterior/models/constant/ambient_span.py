"""The range of a frame's background, without the strays that lie beyond it. Lengths are in the readings' unit."""

import numpy as np

from skdither._types import Array

_WILD = 0.05
"""The share of distinct values, on each side, that may be error codes or garbage far beyond the span."""
_STRAY_GAP, _STRAY_SPACINGS = 0.1, 6.0
"""A reading lies beyond the span if a gap parts it that is this part of the span, and so many of the floor's own."""


def span_of(positions: Array, telling: Array, step: float) -> tuple[float, float]:
    """That of the ``positions`` that join on to the ``telling`` ones without a wide gap."""
    middle = np.median(telling)
    codes = np.unique(np.rint((telling - middle) / step))
    dropped = min(2 + int(_WILD * len(codes)), len(codes) // 4)
    low, high = middle + step * (codes[[dropped, -1 - dropped]] + [-1, 1])
    widest_gap = max((high - low) * max(_STRAY_GAP, _STRAY_SPACINGS / len(codes)), _STRAY_SPACINGS * step)

    ordered = np.sort(positions[(positions >= 2 * low - high) & (positions <= 2 * high - low)])
    cluster = np.append(0, np.cumsum(np.diff(ordered) > widest_gap))
    inner = cluster[(ordered >= low) & (ordered <= high)]
    kept = ordered[(cluster >= inner[0]) & (cluster <= inner[-1])]

    # A plain reading stands for its whole step, while dither has spread the readings half a step beyond the span.
    dithered = len(np.unique(np.rint(10 * telling / step))) > 3 * len(codes) and np.ptp(kept) > 2 * step
    margin = -0.5 * step if dithered else 0.5 * step
    return kept.min() - margin, kept.max() + margin
