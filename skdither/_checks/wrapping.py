"""Readings that wrap: how well they show a direction, and whether they wrap although no period was given.

Each of K readings is a point on the unit circle. If their mean has the length R, and m₂ is their mean cosine of twice
the angle from it, then the sine of its error has the variance

    (1 − m₂)/(2KR²).

If they have no direction, Rayleigh's statistic KR² is exponential.

Where no period was given, a power of two, 360 and 2π are tried. The readings must fill one turn from end to end, and
lie no further apart across the wrap than they do elsewhere.

References
----------
Fisher (1993), "Statistical analysis of circular data".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skdither._checks.fit import Finding, Fit
from skdither._integration import MEDIAN_SIZE, UNIFORM_REACH, Answer, gaussian_reach
from skdither._readings import UNDER_TWO_STEPS, Levels, Origin, changes
from skdither._types import Array

# With a period.

_FALSE_DIRECTION = 1e-3
"""The chance that readings spread evenly round the circle are found to have a direction, by Rayleigh's test."""
_WIDEST_SCATTER = 1 / 8
"""In turns. With more deviation about a curve, it can no longer be told when a turn is gained or lost."""


def no_direction(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """This check alone may also narrow an interval, since one period holds every value."""
    if fit.origin.period is None:
        return
    turn = fit.origin.period / fit.origin.delta
    reach = (
        _half_width_of_curve(fit, turn) if fit.moves else _half_width(fit.good, turn, fit.efficiency, fit.confidence)
    )
    wider = answer.reaching(reach > 0, reach, reach / gaussian_reach(fit.confidence))
    is_whole_turn = wider.width >= turn * (1 - 1e-9)
    location = answer.location
    within_a_turn = replace(
        wider,
        low=np.where(is_whole_turn, location - 0.5 * turn, np.minimum(wider.low, location)),
        high=np.where(is_whole_turn, location + 0.5 * turn, np.maximum(wider.high, location)),
        standard_error=np.where(is_whole_turn, 0.5 * turn / UNIFORM_REACH, wider.standard_error),
    )
    yield Finding(
        "sigma_unidentified",
        False,
        "The readings spread over most of the circle, so they show its direction poorly and the interval was "
        "widened. Check period, or follow a value that moves with smooth.",
        answer=within_a_turn,
        is_gradual=True,
    )
    yield Finding(
        "sigma_unidentified",
        reach >= 0.5 * turn,
        "The readings spread round the whole circle, so they show no value and the interval is a whole period. Check "
        "period, or follow a value that moves with smooth.",
    )


def _half_width(levels: Levels, turn: Array, efficiency: Array, confidence: float) -> Array:
    """For readings that span over half a ``turn``, that of their circular mean's interval; else 0.

    On a line they would seem to say more, since the circle was cut where that suits them best.
    """
    found = np.zeros(len(levels))
    rows = np.flatnonzero(levels.extent > 0.5 * turn)
    if len(rows):
        found[rows] = turn[rows] * _half_width_in_turns(levels.select(rows), turn[rows], efficiency[rows], confidence)
    return found


def _half_width_in_turns(levels: Levels, turn: Array, efficiency: Array, confidence: float) -> Array:
    points = np.exp(2j * np.pi * levels.values / turn[:, None])
    mean = np.einsum("ij,ij->i", levels.weights, points) / levels.count
    mean_square = np.einsum("ij,ij->i", levels.weights, points**2) / levels.count
    second_moment = (mean_square * np.exp(-2j * np.angle(mean))).real

    rayleigh = levels.count * efficiency * np.abs(mean) ** 2 + 1e-12
    sine = gaussian_reach(confidence) * np.sqrt(0.5 * (1 - second_moment) / rayleigh)
    has_a_direction = (rayleigh > -np.log(_FALSE_DIRECTION)) & (sine < 1)
    return np.where(has_a_direction, np.arcsin(np.minimum(sine, 1)) / (2 * np.pi), 0.5)


def _half_width_of_curve(fit: Fit, turn: Array) -> Array:
    """Half a turn, if the readings lie too far from where the others would put them; else 0."""
    assert fit.series is not None
    deviation = np.median(np.abs(fit.series.steps - fit.predicted)) / MEDIAN_SIZE
    return np.where(deviation > _WIDEST_SCATTER * turn, 0.5 * turn, 0)


# Without one.

_LEAST_PERIOD = 16
"""In steps, and for a power of two in the readings' unit as well."""
_OFF_THE_GRID = 0.1
"""In steps. A circle has a whole number of levels, which a shorter period can show."""
_NEAR_AN_END = 1 / 6
"""Of the period."""
_ACROSS = 1 - 2 * _NEAR_AN_END
"""Readings that are near opposite ends are more than this part of it apart."""
_MOST_BETWEEN = 0.2
"""The share of a steady value's readings that may lie further from both ends, as outliers."""
_USUAL_GAPS = 4.0
"""Across the wrap, readings are no further apart than this many times their usual distance, or their noise."""
_FEWEST_NEAR = 2 * _USUAL_GAPS
"""Fewer readings near the ends count as so many, or their whole range would pass for a usual gap."""
_LIKELY_LEVELS = 256
"""Two levels at the ends are taken for one step apart, which says nothing of the real step. So many are assumed."""


@dataclass(frozen=True)
class _Turns:
    """Each of shape (periods, columns), in steps."""

    length: Array
    start: Array
    """Zero, or half a turn below it for signed readings."""
    slack: Array
    """A little more than the real step."""
    gap: Array
    """From the greatest reading, across the wrap, to the least."""


def unstated_period(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if not fit.may_wrap or fit.instrument.wraps or fit.instrument.has_rails:
        return
    if (fit.every.extent * fit.origin.delta).max() > _ACROSS * 2 * np.pi:
        period = _likely_period(fit.every, fit.origin, answer.sigma, fit.path)
        yield Finding(
            "outliers",
            ~np.isnan(period),
            "Readings lie at both ends of a range of {period:.16g}. If they wrap, as angles and timers do, give "
            "period={period:.16g}.",
            {"period": period},
            adds=True,
        )


def _likely_period(levels: Levels, origin: Origin, ratio: Array, path: Array | None) -> Array:
    """In the readings' unit; NaN where there is none.

    ``path`` has the steps, in order, of a value that moves, which may also visit all that lies between the ends.
    """
    extent = levels.extent * origin.delta
    power_of_two = 2 ** np.rint(np.log2(np.maximum(extent, _LEAST_PERIOD)))
    periods = np.array(np.broadcast_arrays(power_of_two, 360, 2 * np.pi))
    turns = _turns(levels, periods / origin.delta, zero=origin.steps(np.zeros(1)))

    within = (levels.least >= turns.start - turns.slack) & (levels.greatest <= turns.start + turns.length + turns.slack)
    on_the_grid = (turns.length >= _LEAST_PERIOD) | (np.abs(turns.length - np.rint(turns.length)) < _OFF_THE_GRID)
    fills = within & on_the_grid & (levels.extent > _ACROSS * turns.length)
    wraps = _steady_wraps(levels, turns, ratio, fills) if path is None else fills & _path_wraps(path, turns)
    return np.fmin.reduce(np.where(wraps, periods, np.nan))


def _turns(levels: Levels, length: Array, zero: Array) -> _Turns:
    slack = UNDER_TWO_STEPS * np.where(length >= _LEAST_PERIOD, 1, length / _LIKELY_LEVELS)
    is_signed = levels.least < zero - slack
    return _Turns(length, np.where(is_signed, zero - 0.5 * length, zero), slack, length - levels.extent)


def _path_wraps(path: Array, turns: _Turns) -> Array:
    """Whether it goes straight from one end to the other, by a move that would be a usual one on a circle."""
    moves = np.abs(changes(path))
    usual_move = np.median(moves) if moves.size else 0
    longest_usual = np.maximum(turns.slack, _USUAL_GAPS * usual_move)
    # Noise may leap from end to end too, but it comes from the middle and goes back there.
    on_circle = np.minimum(moves, turns.length - moves)
    is_leap = np.pad(on_circle > np.maximum(longest_usual, _NEAR_AN_END * turns.length), ((0, 0), (1, 1)))
    crosses = (moves > _ACROSS * turns.length) & ~is_leap[:, :-2] & ~is_leap[:, 2:]
    return crosses.any(axis=1, keepdims=True) & (turns.gap <= longest_usual)


def _steady_wraps(levels: Levels, turns: _Turns, ratio: Array, among: Array) -> Array:
    """Whether most readings lie near the two ends, and would be one close group on a circle."""
    wraps = np.zeros(among.shape, dtype=bool)
    # If these two readings lie far from both ends, so do the many between them.
    lower, upper = levels.ranked(levels.count[:, None] * [0.5 - _MOST_BETWEEN, 0.5 + _MOST_BETWEEN]).T
    margin = _NEAR_AN_END * turns.length
    fills_the_middle = (lower > turns.start + margin) & (upper < turns.start + turns.length - margin)
    suspects = np.nonzero(among & ~fills_the_middle & (turns.gap <= np.fmax(turns.slack, _USUAL_GAPS * ratio)))
    _, columns = suspects
    if not len(columns):
        return wraps

    part = levels.select(columns)
    turn = turns.length[suspects][:, None]
    from_wrap = (part.values - turns.start[suspects][:, None] + 0.5 * turn) % turn - 0.5 * turn
    near = (np.abs(from_wrap) < _NEAR_AN_END * turn) & part.present
    usual_gap = np.ptp(np.where(near, from_wrap, 0), axis=1) / np.maximum(near.sum(axis=1), _FEWEST_NEAR)
    is_close = turns.gap[suspects] <= np.maximum(turns.slack[suspects], _USUAL_GAPS * usual_gap)
    are_most = (part.weights * near).sum(axis=1) >= (1 - _MOST_BETWEEN) * part.count
    wraps[suspects] = is_close & are_most
    return wraps
