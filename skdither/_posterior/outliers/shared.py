"""The posterior of a constant on a background that is known from the whole frame."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.constant import peaks
from skdither._posterior.integration.constant.patches import Prior
from skdither._posterior.integration.constant.points import Points
from skdither._posterior.integration.constant.posterior import Posterior
from skdither._posterior.outliers import floor
from skdither._posterior.outliers.pulse import Window
from skdither._posterior.outliers.robust import on_grid_inside
from skdither._posterior.outliers.screening import Outliers
from skdither._readings.gaps import LIKE_SIZE
from skdither._readings.grid import UNLIKELY
from skdither._readings.levels import Levels
from skdither._types import Array

FAINT = 32
"""With more good readings than this, a column can show its own background, and its own share of it."""
MOST_READINGS = 5_000
_SECOND_TRIES = 0.04
"""The share of columns whose good readings spread so far that they are solved again, which costs only time."""


def solve(
    posterior: Posterior,
    levels: Levels,
    noise: Array,
    prior: Prior,
    by_itself: Callable[[Array], tuple[Answer, Outliers]],
) -> tuple[Answer, Outliers]:
    """Faint columns lean on the frame. The others are solved ``by_itself``, unless that finds no pulse in them."""
    answer, outliers = Answer.blank(len(levels)), Outliers.none(len(levels))
    # Readings that pile up at a rail are bounds, and no peak.
    piled = (levels.weights * levels.railed).sum(axis=1) >= np.minimum(levels.count, 2)
    may_lean = ~piled & prior.is_resolved & (levels.count <= MOST_READINGS)
    # Few distinct readings count as few, since one glitch beside them looks like a rare level.
    leans = may_lean & (np.minimum(levels.size, (1 - prior.share) * levels.count) <= FAINT)

    alone = np.flatnonzero(~leans)
    if len(alone):
        found, apart = by_itself(alone)
        answer, outliers = answer.with_rows(alone, found), outliers.with_rows(alone, apart)
        leans |= may_lean & _is_too_wide(levels, outliers, prior.ratio)

    rows = np.flatnonzero(leans)
    if len(rows):
        found, apart = _leaning(posterior, levels.select(rows), noise[rows], prior.select(rows))
        answer, outliers = answer.with_rows(rows, found), outliers.with_rows(rows, apart)
    return answer, outliers


def _is_too_wide(levels: Levels, outliers: Outliers, ratio: Array) -> Array:
    """Whether the good readings of one population lie further apart than σ allows."""
    least, greatest = levels.extremes(levels.within(outliers.good_low, outliers.good_high))
    widest = 1 - 2 * ndtri(0.5 * _SECOND_TRIES / np.maximum(levels.count, 1)) * ratio
    return np.asarray((greatest - least > widest) & np.isnan(outliers.lower_population))


def _leaning(posterior: Posterior, levels: Levels, noise: Array, prior: Prior) -> tuple[Answer, Outliers]:
    """The peak on the background. If more readings adjoin it than the background predicts, they are kept with it."""
    assert posterior.confidence is not None
    answer, outliers = on_background(Points.of(levels), prior, posterior.confidence)
    # One reading beside the peak is never too many.
    rows = np.flatnonzero(outliers.count > 1)
    if not len(rows):
        return answer, outliers

    part, apart = levels.select(rows).as_ordinary(), outliers.select(rows)
    low, high = part.extremes(part.within(apart.good_low, apart.good_high))
    core = Window(low, high, part.count - apart.count)
    density = floor.most_density(apart.count, prior.span[rows])
    whole, has_tail = floor.with_tail(part, core, density, part.present)
    if not has_tail.any():
        return answer, outliers

    rows, whole, apart = rows[has_tail], whole.select(has_tail), apart.select(has_tail)
    ranges = np.array([whole.low - 0.5, whole.high + 0.5])
    kept = on_grid_inside(levels.select(rows), ranges)
    populations = np.array([apart.lower_population, apart.upper_population])
    beyond = Outliers.of(ranges, populations, np.zeros(len(rows)), levels.count[rows] - kept.count)
    return answer.with_rows(rows, posterior.integrate(kept, noise[rows])), outliers.with_rows(rows, beyond)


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
    outliers = Outliers.of(good_range, populations, np.zeros(n), points.total(below | above))
    return answer, replace(outliers, peak_probability=np.where(separate, found["probability"], np.nan))
