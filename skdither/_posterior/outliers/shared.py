"""The posterior of a constant on a background that is known from the whole frame."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from skdither._kernels.groups import starts_of
from skdither._posterior.integration import peaks
from skdither._posterior.integration.peaks import Floor, Points
from skdither._posterior.integration.posterior import Answer
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.grid import UNLIKELY
from skdither._readings.levels import Levels
from skdither._types import Array

_FAINT = 32
"""With more good readings than this, a column can show its own background, and its own share of it."""
MOST_READINGS = 5_000
_STRAY_CHANCE = 0.04
"""That good readings alone spread so far that a column is solved again, which costs only time."""


def tail_reach(ratio: Array) -> Array:
    """Three times as far as the good readings go. Others within it may be the tail of a wider noise."""
    return 3 * (0.5 + 3 * ratio)


def solve(
    levels: Levels, floor: Floor, confidence: float, by_itself: Callable[[Array], tuple[Answer, Outliers]]
) -> tuple[Answer, Outliers]:
    """Faint columns lean on the frame. The others are solved ``by_itself``, unless that finds no pulse in them."""
    answer, outliers = Answer.blank(len(levels)), Outliers.none(len(levels))
    # Readings that pile up at a rail are bounds, and no peak.
    piled = (levels.weights * levels.railed).sum(axis=1) >= np.minimum(levels.count, 2)
    leans = ~piled & floor.is_resolved & (levels.count <= MOST_READINGS)
    # Few distinct readings count as few, since one glitch beside them looks like a rare level.
    faint = leans & (np.minimum(levels.size, (1 - floor.share) * levels.count) <= _FAINT)
    extent = np.zeros(len(levels))
    if (rows := np.flatnonzero(~faint)).size:
        own, set_aside = by_itself(rows)
        answer, outliers = answer.with_rows(rows, own), outliers.with_rows(rows, set_aside)
        least, greatest = levels.extremes(levels.within(outliers.good_low, outliers.good_high))
        extent = greatest - least
        too_wide = extent > 1 - 2 * ndtri(0.5 * _STRAY_CHANCE / np.maximum(levels.count, 1)) * floor.ratio
        leans &= faint | too_wide & np.isnan(outliers.lower_population)
    if (rows := np.flatnonzero(leans)).size:
        found, background = on_floor(Points.of(levels.select(rows)), floor.select(rows), confidence)
        # A tail beside the peak shows a wider noise, which the column's own answer allows for. That is no help if the
        # tail is slight and that answer has kept the floor too.
        tail, n_good = background.n_unexplained, levels.count[rows] - background.count
        taken = faint[rows] | (tail == 0) | (3 * tail < n_good) & (extent > 3 * tail_reach(floor.ratio))[rows]
        answer = answer.with_rows(rows[taken], found.select(taken))
        outliers = outliers.with_rows(rows[taken], background.select(taken))
    return answer, outliers


def on_floor(points: Points, floor: Floor, confidence: float) -> tuple[Answer, Outliers]:
    """The answer, and what it leaves as background."""
    found, n = peaks.integrate(points, floor, confidence), len(points.size)
    location, error = found["location"], found["standard_error"]
    low, high = np.minimum(found["low"], location), np.maximum(found["high"], location)
    separate = (low < found["start"]) | (high > found["stop"])
    widened = np.maximum(error, separate * 0.5 * (high - low) / ndtri(0.5 + 0.5 * confidence))
    answer = Answer(location, widened, low, high, floor.ratio, *np.zeros((2, n), dtype=bool))

    # A reading is good if that is likelier than not, and so is the nearest to the location.
    row, first = points.row, starts_of(points.size)
    distance, spread = np.abs(points.values - location[row]), (np.hypot(floor.ratio, error) + 1e-9)[row]
    inside = ndtr((0.5 * points.widths - distance) / spread) - ndtr((-0.5 * points.widths - distance) / spread)
    good = (inside > floor.background[row] * points.widths) | (distance == np.minimum.reduceat(distance, first)[row])
    least, greatest = (each.reduceat(np.where(good, points.values, np.nan), first) for each in (np.fmin, np.fmax))
    below, above = points.values < least[row], points.values > greatest[row]
    nearest_below = np.maximum.reduceat(np.where(below, points.values, -np.inf), first)
    nearest_above = np.minimum.reduceat(np.where(above, points.values, np.inf), first)
    good_range = 0.5 * np.array([least + nearest_below, greatest + nearest_above])

    # Background alone gives odds whose mean is 1, so by Markov's inequality it is unlikely to give these.
    second = found["next_log_odds"] > -np.log(UNLIKELY)
    split = second & ~separate & (found["next_log_odds"] * (1 - LIKE_SIZE) > LIKE_SIZE * found["log_odds"])
    populations = np.where(split, np.sort([location, found["next_location"]], axis=0), np.nan)
    outliers = Outliers.of(good_range, populations, np.zeros(n), n_apart := points.total(below | above))

    # A level floor puts a binomial number of its readings near the good ones.
    reach = tail_reach(floor.ratio)
    n_near = points.total((below | above) & (distance < reach[row]))
    part = np.minimum(2 * reach / (floor.high - floor.low), 1)
    crowded = (n_near > 0) & (betainc(n_near + 1e-9, n_apart - n_near + 1, part) < UNLIKELY)
    peak_probability = np.where(separate, found["probability"], np.nan)
    return answer, replace(outliers, n_unexplained=n_near * crowded, peak_probability=peak_probability)
