"""The range of a frame's background, without the strays that lie beyond it. Lengths are in the readings' unit.

See "A shared background" in docs/method.md.
"""

import numpy as np

from skdither._types import Array

_N_WILD, _WILD_SHARE = 2, 0.05
"""Of the distinct values on each side, so many and that share more may be error codes or garbage."""
_MOST_WILD = 0.25
"""However few the values are, their middle half is trusted."""
_STRAY_GAP, _STRAY_SPACINGS = 0.1, 6.0
"""A reading lies beyond the span if a gap parts it that is this part of the span, and so many of the floor's own."""
_PLACES_IN_A_STEP, _MOST_IF_PLAIN = 10, 3
"""Cut each step into so many places. Plain readings keep to a few of them, and dithered ones do not."""


def span_of(positions: Array, telling: Array, step: float) -> tuple[float, float]:
    """That of the ``positions`` that join on to the ``telling`` ones without a wide gap."""
    middle = np.median(telling)
    codes = np.unique(np.rint((telling - middle) / step))
    n_dropped = min(_N_WILD + int(_WILD_SHARE * len(codes)), int(_MOST_WILD * len(codes)))
    sure_low = middle + step * (codes[n_dropped] - 1)
    sure_high = middle + step * (codes[-1 - n_dropped] + 1)

    sure_width = sure_high - sure_low
    spacing = max(sure_width / len(codes), step)
    kept = _joined_to(positions, sure_low, sure_high, max(_STRAY_GAP * sure_width, _STRAY_SPACINGS * spacing))

    # A plain reading stands for its whole step, while dither has spread the readings half a step beyond the span.
    n_places = len(np.unique(np.rint(_PLACES_IN_A_STEP * telling / step)))
    dithered = n_places > _MOST_IF_PLAIN * len(codes) and np.ptp(kept) > 2 * step
    margin = -0.5 * step if dithered else 0.5 * step
    return kept.min() - margin, kept.max() + margin


def _joined_to(positions: Array, low: float, high: float, widest_gap: float) -> Array:
    """Those in that range, and those that no wider gap parts from them, up to one more width on each side."""
    width = high - low
    ordered = np.sort(positions[(positions >= low - width) & (positions <= high + width)])
    cluster = np.append(0, np.cumsum(np.diff(ordered) > widest_gap))
    in_range = cluster[(ordered >= low) & (ordered <= high)]
    return ordered[(cluster >= in_range[0]) & (cluster <= in_range[-1])]
