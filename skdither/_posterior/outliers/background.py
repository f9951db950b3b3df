"""Background: a level floor of outliers, far wider than the pulse of good readings that stands on it.

Its density is the c of the contaminated Gaussian, learnt from the readings (empirical Bayes). That model would also
take the tail of a skewed noise for background. So where `floor` finds a tail, the pulse is cut out with it instead.
See "Background" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skdither._posterior.integration.common.contamination import Background, Cluster
from skdither._posterior.outliers import floor
from skdither._posterior.outliers.pulse import Pulse, Window, densest_window, fit_pulse, usual_core
from skdither._posterior.outliers.rivals import find_rivals
from skdither._readings.core.levels import Levels
from skdither._readings.core.readings import Rows
from skdither._readings.grid.gaps import FALSE_ALARM
from skdither._types import Array
from skdither.theory._density import LOG_SQRT_TAU, UNIFORM_VARIANCE

_FEWEST = 4
"""Fewer outliers cannot show a floor, and are left to the test of gaps."""
_LEAST_SPAN = 14.0
"""In steps. Over fewer levels, a peak on a floor is as well explained by uneven codes."""
_LEAST_WIDTH = 3.0
"""Of a floor, in widths of its pulse."""
_ROOM = 1.5 * _LEAST_WIDTH
"""The same in widths of the densest window, which is narrower than the pulse. It decides what is worth a fit."""
_WIDTH_POWER = 3
"""Beyond its telling width, the odds of a floor grow as this power of its width. No noise has so long a tail."""
_LEVEL_GAIN = LOG_SQRT_TAU + 0.5 + 0.5 * np.log(UNIFORM_VARIANCE)
"""How much better a uniform fits uniform readings than a Gaussian does, in log-likelihood for each."""
_ROUNDED_BELOW, _ROUNDED_TO = 500, 0.4
"""With fewer good readings log c is no more precise than this, and once it is rounded, columns share tables."""
_LIT = 1.0
"""Counts in each bin. A histogram with so full a floor is of light, and its outliers are no stray readings."""
_HOLLOW = 2
"""Beside a pulse at one end, a misfit counts so many times over: a hum's hollow is only a little wider than level."""
_MISSED_AT_THE_END = 2
"""Readings at no distance, which allow for how short of its end a few readings leave the floor."""


class _Proof(NamedTuple):
    """What is asked of a floor. Widths are in those of its pulse."""

    more_width: float
    """Beyond the least, in proportion to its share of the readings."""
    telling_width: float
    leniency: float
    """Times the usual log-odds are waived for a floor with few of the readings; none for one with half."""


# A pulse at one end of the range may be a rail, the turn of a hum or skewed noise, so it has more to prove. The
# calibrations `outliers/pulse` and `shape` show what these values find, and what they leave alone.
_AT_AN_END = _Proof(more_width=16.0, telling_width=30.0, leniency=1.5)
_FLANKED = _Proof(more_width=4.0, telling_width=6.0, leniency=2.0)


@dataclass(frozen=True)
class Floors(Rows):
    """The columns that may have a background."""

    row: Array
    good: Window
    """The pulse, with its tail if it has one."""
    has_tail: Array
    """If so, the ``background`` is not to be used."""
    background: Background
    log_odds: Array
    """Above zero, the floor is set aside."""
    second: Array
    """Where another pulse of like size stands on it, or NaN."""


@dataclass(frozen=True)
class _Scene(Rows):
    """A pulse on a floor, in each of some columns."""

    levels: Levels
    pulse: Pulse
    core: Window
    density: Array
    """Of the floor, in readings for each step."""
    good: Window
    """The core, with its tail if it has one."""
    has_tail: Array


def find_background(levels: Levels, far: Array, apart: Array, rate: float, histogram: bool) -> Floors | None:
    """Among the readings within the ranges ``far``. Gaps have parted those outside the ranges ``apart``.

    ``rate`` is that of false alarms, and ``histogram`` says whether the readings came with counts.
    """
    rows = _worth_a_fit(levels, far, apart)
    if not len(rows):
        return None
    near = _without_rails(levels.select(rows).inside(far[:, rows]))
    pulse = fit_pulse(near, densest_window(near))
    found = pulse.needed & usual_core(near, pulse.centre, pulse.count, pulse.deviation).any(axis=1)
    if not found.any():
        return None
    rows = rows[found]
    scene = _scene(near.select(found), pulse.select(found), apart[:, rows])

    floor_below = (scene.levels.least < scene.good.low) | np.isfinite(far[0, rows])
    floor_above = (scene.levels.greatest > scene.good.high) | np.isfinite(far[1, rows])
    flanked = floor_below & floor_above
    log_odds = _log_odds(scene, flanked) + np.log(rate)
    rivals = find_rivals(scene.levels, scene.pulse, scene.good)
    # Two pulses, of which one ends the range, may be the turns of a hum.
    may_be_hum = ~flanked & ~np.isnan(rivals.second)
    possible = np.isfinite(log_odds) & ~rivals.lumpy & ~may_be_hum
    if not possible.any():
        return None

    if histogram:
        scene = _without_echo_tails(scene)
    return Floors(rows, scene.good, scene.has_tail, _background(scene), log_odds, rivals.second).select(possible)


def _worth_a_fit(levels: Levels, far: Array, apart: Array) -> Array:
    """The columns that gaps have left far wider than their densest part."""
    rows = np.flatnonzero(_may_show_a_floor(levels))
    if len(rows):
        rows = rows[_has_room_for_a_floor(_without_rails(levels.select(rows).inside(apart[:, rows])))]
    if len(rows):
        rows = rows[_may_show_a_floor(_without_rails(levels.select(rows).inside(far[:, rows])))]
    return rows


def _may_show_a_floor(levels: Levels) -> Array:
    return np.asarray((levels.size > _FEWEST) & (levels.extent > _LEAST_SPAN))


def _has_room_for_a_floor(levels: Levels) -> Array:
    extent = levels.extent
    # No window is narrower than one step, which settles most columns without a search.
    has_room = extent > _ROOM
    rows = np.flatnonzero(has_room)
    if len(rows):
        densest = densest_window(levels.select(rows))
        has_room[rows] = extent[rows] > _ROOM * (densest.extent + 1)
    return has_room


def _without_rails(levels: Levels) -> Levels:
    """As ordinary levels. A pile at a rail is no pulse."""
    if levels.bounds is None:
        return levels
    only_rails = levels.railed.all(axis=1, where=levels.present, keepdims=True)
    return levels.where(~levels.railed | only_rails).as_ordinary()


def _core(levels: Levels, pulse: Pulse) -> Window:
    among = usual_core(levels, pulse.centre, pulse.count, pulse.deviation)
    return Window(*levels.extremes(among), levels.weights.sum(axis=1, where=among))


def _scene(levels: Levels, pulse: Pulse, apart: Array) -> _Scene:
    core = _core(levels, pulse)
    density = floor.far_density(levels, core, resolution=np.maximum(pulse.deviation, 1))
    length = levels.span - core.extent
    most = floor.most_density(density * length, length)
    stretch, has_tail = floor.with_tail(levels, core, most, levels.within(*apart))
    good = core.with_rows(has_tail, stretch.select(has_tail))
    return _Scene(levels, pulse, core, density, good, has_tail)


def _without_echo_tails(scene: _Scene) -> _Scene:
    """In a histogram of light, the tail is of the timer's own making and says nothing of the distance.

    So it counts as background, and the peak alone is fitted again, from the readings near it.
    """
    echoes = np.flatnonzero(scene.has_tail & (scene.density > _LIT))
    if not len(echoes):
        return scene
    lit = scene.select(echoes)
    near = lit.levels.inside(np.array([lit.good.low, lit.good.high]))
    peak = fit_pulse(near, densest_window(near))
    core = _core(lit.levels, peak)
    return replace(
        scene,
        pulse=scene.pulse.with_rows(echoes, peak),
        core=scene.core.with_rows(echoes, core),
        good=scene.good.with_rows(echoes, core),
        has_tail=scene.has_tail & (scene.density <= _LIT),
    )


def _background(scene: _Scene) -> Background:
    pulse = scene.pulse
    exact = np.log(scene.density / pulse.count)
    rounded = np.round(exact / _ROUNDED_TO) * _ROUNDED_TO
    log_background = np.where(pulse.count < _ROUNDED_BELOW, rounded, exact)
    good = Cluster(pulse.count, pulse.centre, pulse.deviation)
    return Background(log_background, scene.core.low, scene.core.high, good)


def _log_odds(scene: _Scene, flanked: Array) -> Array:
    """For a level floor around the good readings, against a hump or a tail of the noise. −inf unless far wider."""
    pulse = scene.pulse
    good = scene.good
    span = scene.levels.span
    n_good = np.where(scene.has_tail, good.count, pulse.count)
    share = 1 - n_good / scene.levels.count
    good_width = np.where(scene.has_tail, np.maximum(good.extent, pulse.width), pulse.width)
    width = span / good_width

    n_floor, misfit = _misfit(scene.levels, good, span)
    may_be_tail = ~flanked & (share < 0.5)
    log_likelihood_ratio = np.where(
        may_be_tail, _against_a_tail(scene, span), _against_a_hump(n_floor, misfit, flanked)
    )
    log_odds = log_likelihood_ratio + _log_prior_odds(width, share, flanked)

    far_wider = (width > _LEAST_WIDTH) & is_far_wider(span / pulse.width, share, flanked)
    has_enough = n_floor > _FEWEST - 0.5
    return np.where(far_wider & has_enough, log_odds, -np.inf)


def _log_prior_odds(width: Array, share: Array, flanked: Array) -> Array:
    """For a floor of that ``width``, in widths of the good readings, and that ``share`` of all the readings."""
    leniency = np.where(flanked, _FLANKED.leniency, _AT_AN_END.leniency)
    # The tails of a noise reach a little over the least width, so there nothing is waived.
    clearly_wider = np.clip(width - _LEAST_WIDTH, 0, 1)
    for_a_small_share = -np.log(FALSE_ALARM) * leniency * np.maximum(1 - 2 * share, 0) * clearly_wider

    telling_width = np.where(flanked, _FLANKED.telling_width, _AT_AN_END.telling_width)
    for_width = _WIDTH_POWER * np.log(np.maximum(width / telling_width, 1))
    return for_a_small_share + for_width


def _against_a_hump(n_floor: Array, misfit: Array, flanked: Array) -> Array:
    """How much better a level floor fits its readings than a Gaussian does, in log-likelihood.

    A hump is narrower than a level floor. Beside a pulse at one end, a wider one is the hollow of a hum.
    """
    cost = np.where(flanked, np.maximum(misfit, 0), _HOLLOW * np.abs(misfit))
    return n_floor * (_LEVEL_GAIN - cost)


def _misfit(levels: Levels, good: Window, span: Array) -> tuple[Array, Array]:
    """The count of the readings that are not ``good``, and the log of a level floor's deviation over theirs."""
    outside = levels.weights * ~levels.within(good.low, good.high)
    # With the pulse cut out, the two sides of the floor meet. A trace of weight serves a column with no floor.
    closed_up = levels.values - np.clip(levels.values, good.low[:, None], good.high[:, None])
    count, _, variance = Levels(closed_up, outside + 1e-12 * levels.weights, levels.size).moments()
    # Few readings stop short of the floor's ends.
    length = (span - good.extent) * (count + 1) / np.maximum(count - 1, 1)
    variance_if_level = length**2 * UNIFORM_VARIANCE
    return count, 0.5 * np.log(variance_if_level / (variance + UNIFORM_VARIANCE))


def _against_a_tail(scene: _Scene, span: Array) -> Array:
    """How much better a level floor fits the readings outside the core than an exponential tail, in log-likelihood."""
    levels = scene.levels
    outside = levels.weights * ~levels.within(scene.core.low, scene.core.high)
    count = outside.sum(axis=1)
    distance = np.abs(levels.values - scene.pulse.centre[:, None])
    scale = np.sum(outside * distance, axis=1) / (count + _MISSED_AT_THE_END)
    # For each reading, the floor gives −log span, and the tail −log scale − 1.
    return np.asarray(count * (1 + np.log((scale + 1e-9) / span)))


def could_be_a_floor(width: Array | float) -> Array:
    """Whether it is far wider than its pulse even in the case of which the least is asked."""
    return is_far_wider(width, share=0, flanked=True)


def is_far_wider(width: Array | float, share: Array | float, flanked: Array | bool) -> Array:
    """Whether a floor of that ``width``, in widths of its pulse, and that ``share`` of the readings may be one."""
    more_width = np.where(flanked, _FLANKED.more_width, _AT_AN_END.more_width)
    return np.asarray(width > _LEAST_WIDTH + share * more_width)
