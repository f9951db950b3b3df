"""The background for a share of outliers that the user states."""

import numpy as np

from skdither._posterior.integration.common.contamination import Background, Cluster
from skdither._posterior.outliers.background import is_far_wider
from skdither._posterior.outliers.pulse import densest_window, fit_pulse, shortest_window, usual_core
from skdither._readings.levels import Levels
from skdither.theory._density import UNIFORM_VARIANCE

OUTLIER_SPAN = 20.0
"""A few outliers are taken to spread over this many times the width of the good readings, which is √12 deviations."""


def with_share(levels: Levels, share: float) -> Background:
    """The background for a stated ``share`` of outliers.

    Their span is twice the range of the middle half of the expected outliers, if that is more than the usual span.
    """
    levels = levels.as_ordinary()
    half = shortest_window(levels, 0.5 * (1 - share))
    centre, reach = 0.5 * (half.low + half.high), np.maximum(2 * (half.high - half.low), 1.01)
    count, centre, variance = levels.moments(core := levels.within(centre - reach, centre + reach))
    for _ in range(3):
        count, centre, variance = levels.moments(core := usual_core(levels, centre, levels.count, np.sqrt(variance)))
    good = Cluster(count, centre, np.sqrt(np.maximum(variance, UNIFORM_VARIANCE)))
    usual_span = OUTLIER_SPAN * np.sqrt(12) * good.deviation
    # A dense background draws that search outwards without end.
    too_many = count > min(1 - 0.7 * share, 1.3 * (1 - share)) * levels.count
    if (rows := np.flatnonzero(too_many & (count >= 30) & (variance > 4))).size:
        pulse = fit_pulse(part := levels.select(rows), densest_window(part))
        found = pulse.needed & is_far_wider((part.greatest - part.least + 1) / pulse.width, 0, True)
        rows, pulse = rows[found], pulse.select(found)
        good = good.with_rows(rows, pulse)
        core[rows] = usual_core(levels, good.centre, good.count, good.deviation)[rows]
        # It also shows its own span. A wider one would thin it, and a broad Gaussian would take its place.
        usual_span[rows] = np.minimum(
            OUTLIER_SPAN * np.sqrt(12) * pulse.deviation, (levels.greatest - levels.least + 1)[rows]
        )
    # One or two wild readings do not count.
    dropped, through = 0.25 * share * levels.count[:, None] + 2, np.cumsum(levels.weights, axis=1)
    inner = (through > dropped) & (through - levels.weights < levels.count[:, None] - dropped) & (levels.weights > 0)
    least, greatest = levels.extremes(inner)
    log_background = np.log(share / (1 - share) / np.maximum(usual_span, 2 * (greatest - least)))
    low, high = levels.extremes(core)
    return Background(log_background, low, high, good)
