"""The posterior of a constant on a background that is known from the whole frame."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from skdither._posterior.integration import peaks
from skdither._posterior.integration.peaks import Prior
from skdither._posterior.integration.points import Points
from skdither._posterior.integration.posterior import Answer
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.grid import UNLIKELY
from skdither._readings.levels import Levels
from skdither._types import Array

_FAINT = 32
"""With more good readings than this, a column can show its own background, and its own share of it."""
MOST_READINGS = 5_000
_SECOND_TRIES = 0.04
"""The share of columns whose good readings spread so far that they are solved again, which costs only time."""


def tail_reach(ratio: Array) -> Array:
    """Three times as far as the good readings go. Others within it may be the tail of a wider noise."""
    return 3 * (0.5 + 3 * ratio)


def solve(
    levels: Levels, prior: Prior, confidence: float, by_itself: Callable[[Array], tuple[Answer, Outliers]]
) -> tuple[Answer, Outliers]:
    """Faint columns lean on the frame. The others are solved ``by_itself``, unless that finds no pulse in them."""
    answer, outliers = Answer.blank(len(levels)), Outliers.none(len(levels))
    # Readings that pile up at a rail are bounds, and no peak.
    piled = (levels.weights * levels.railed).sum(axis=1) >= np.minimum(levels.count, 2)
    leans = ~piled & prior.is_resolved & (levels.count <= MOST_READINGS)
    # Few distinct readings count as few, since one glitch beside them looks like a rare level.
    faint = leans & (np.minimum(levels.size, (1 - prior.share) * levels.count) <= _FAINT)

    def lean(rows: Array) -> tuple[Answer, Outliers, Array]:
        """A tail beside the peak shows a wider noise, which a column's own answer allows for. Also: is it slight?"""
        found, apart = on_background(Points.of(levels.select(rows)), prior.select(rows), confidence)
        return found, apart, 3 * apart.n_unexplained < levels.count[rows] - apart.count

    alone = ~faint
    if (rows := np.flatnonzero(faint)).size:
        found, apart, slight = lean(rows)
        answer, outliers, alone[rows] = answer.with_rows(rows, found), outliers.with_rows(rows, apart), ~slight
    if (rows := np.flatnonzero(alone)).size:
        found, apart = by_itself(rows)
        answer, outliers = answer.with_rows(rows, found), outliers.with_rows(rows, apart)
        least, greatest = levels.extremes(levels.within(outliers.good_low, outliers.good_high))
        widest = 1 - 2 * ndtri(0.5 * _SECOND_TRIES / np.maximum(levels.count, 1)) * prior.ratio
        lost = leans & ~faint & (greatest - least > widest) & np.isnan(outliers.lower_population)
        if (rows := np.flatnonzero(lost)).size:
            found, apart, slight = lean(rows)
            kept_background = (greatest - least > 3 * tail_reach(prior.ratio))[rows]
            better = (apart.n_unexplained == 0) | slight & kept_background
            answer = answer.with_rows(rows[better], found.select(better))
            outliers = outliers.with_rows(rows[better], apart.select(better))
    return answer, outliers


def on_background(points: Points, prior: Prior, confidence: float) -> tuple[Answer, Outliers]:
    """The answer, and what it leaves as background."""
    found, n = peaks.integrate(points, prior, confidence), len(points.size)
    location, error = found["location"], found["standard_error"]
    low, high = np.minimum(found["low"], location), np.maximum(found["high"], location)
    separate = (low < found["start"]) | (high > found["stop"])
    widened = np.maximum(error, separate * 0.5 * (high - low) / ndtri(0.5 + 0.5 * confidence))
    answer = Answer(location, widened, low, high, prior.ratio, *np.zeros((2, n), dtype=bool))

    # A reading is good if that is likelier than not, and so is the nearest to the location.
    row, first = points.row, points.starts
    distance, spread = np.abs(points.values - location[row]), (np.hypot(prior.ratio, error) + 1e-9)[row]
    inside = ndtr((0.5 * points.widths - distance) / spread) - ndtr((-0.5 * points.widths - distance) / spread)
    good = (inside > prior.background[row] * points.widths) | (distance == np.minimum.reduceat(distance, first)[row])
    least, greatest = (each.reduceat(np.where(good, points.values, np.nan), first) for each in (np.fmin, np.fmax))
    below, above = points.values < least[row], points.values > greatest[row]
    # The good range ends halfway between the intervals of the outermost good readings and of the next ones.
    lower, upper = points.values + np.array([[-0.5], [0.5]]) * points.widths
    starts = np.minimum.reduceat(np.where([good, above], lower, np.inf), first, axis=1)
    stops = np.maximum.reduceat(np.where([below, good], upper, -np.inf), first, axis=1)
    good_range = 0.5 * (starts + stops)

    # Background alone gives odds whose mean is 1, so by Markov's inequality it is unlikely to give these.
    second = found["next_log_odds"] > -np.log(UNLIKELY)
    split = second & ~separate & (found["next_log_odds"] * (1 - LIKE_SIZE) > LIKE_SIZE * found["log_odds"])
    populations = np.where(split, np.sort([location, found["next_location"]], axis=0), np.nan)
    outliers = Outliers.of(good_range, populations, np.zeros(n), n_apart := points.total(below | above))

    # A level floor puts a binomial number of its readings near the good ones.
    reach = tail_reach(prior.ratio)
    n_near = points.total((below | above) & (distance < reach[row]))
    part = np.minimum(2 * reach / prior.span, 1)
    crowded = (n_near > 0) & (betainc(n_near + 1e-9, n_apart - n_near + 1, part) < UNLIKELY)
    peak_probability = np.where(separate, found["probability"], np.nan)
    return answer, replace(outliers, n_unexplained=n_near * crowded, peak_probability=peak_probability)
