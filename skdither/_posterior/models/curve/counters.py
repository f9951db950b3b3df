"""Running totals: their glitches, and the resets and rollovers across which they are joined.

A fall that noise cannot explain is a glitch if the total comes back to where it left off, and otherwise a reset.
Readings here are in steps from the counter's zero, and in the order of time. See "A counter" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from skdither._types import Array

_MOST_COUNTED = 2.0**64
"""No register holds more. A greater reading is an error code, such as 9.9e37."""
_FLICKER = 1.5
"""In steps. A reading near a threshold may fall back by one."""
_FAR_FALL = 8
"""In median falls of the noise: further than it goes in a million readings."""
_LEAST_NOISY_FALLS = 5
"""Fewer falls than this are events, and show no noise."""
_BRIEF = 2
"""Readings. A glitch that lasts longer must stay on one code, and be left or reached by a record leap."""
_FAR_RISE = 4
"""In median rises: more than counting gains in one gap."""
_STRANGE, _LARGE_RISE = 30, 0.9
"""At either end of the log, a leap of so many times that quantile of the other rises is a glitch, or a real draw."""
_ABSURD = 1e5
"""And a leap of so many times is no draw."""
_N_NEARBY = 8
"""Gaps on each side of a reset that give its pace."""
_TWO_ROUNDINGS = 2 / 12
"""The variance of the difference between two readings' places in their steps."""
_PLAUSIBLE = 4
"""In deviations of the rise across a reset."""
_LEAST_ROLLOVER = 100
"""In steps. A total that is reset every day reaches a smaller round number by chance."""
_NEAR_ZERO = 0.1
"""Of the reading before the fall."""
_RISES_FOR_A_RESET = 5
"""With fewer, a log looks no more like a counter than like a value that goes up and down."""


@dataclass(frozen=True)
class Joined:
    carried: Array
    """The whole steps to add to each reading, for what was counted before the resets."""
    seams: Array
    """For the gap after each reading, the variance of what that sum has missed there."""
    is_glitch: Array
    n_resets: int


def join(readings: Array, times: Array, delta: float, period: float) -> Joined:
    """``delta`` and ``period`` are in the readings' own unit. The period is NaN if none was given."""
    is_glitch = np.abs(readings) > max(_MOST_COUNTED, np.quantile(np.abs(readings), 0.5, method="lower"))
    tolerance = _tolerance(readings[~is_glitch])
    is_glitch[~is_glitch] = _glitches(readings[~is_glitch], delta, tolerance)
    rows = np.flatnonzero(~is_glitch)
    good = readings[rows]
    rises = np.diff(good)
    gaps = np.diff(times[rows])
    is_reset = _falls(good, tolerance)
    ordinary = np.flatnonzero(~is_reset & (gaps > 0))
    greatest_rise = rises.max(initial=0)
    rollovers = _rollovers(good.max(), delta, period)

    lost, seams = np.zeros((2, len(readings)))
    for gap in np.flatnonzero(is_reset):
        middle = np.searchsorted(ordinary, gap)
        nearby = ordinary[max(middle - _N_NEARBY, 0) : middle + _N_NEARBY]
        rise, variance = _rise_across(gaps[gap], rises[nearby], gaps[nearby])
        after = good[gap + 1]
        if tolerance < after <= greatest_rise:
            # The counter seems to have started from zero, so it has counted at least that much in this gap.
            rise = max(rise, after)
        drop = rise - rises[gap]
        fitting = rollovers[np.abs(rollovers - drop) <= _PLAUSIBLE * np.sqrt(variance)]
        lost[rows[gap + 1]] = fitting[0] if fitting.size else np.rint(drop)
        seams[rows[gap]] = 0 if fitting.size else variance
    return Joined(np.cumsum(lost), seams, is_glitch, int(is_reset.sum()))


def count_plain_resets(readings: Array, delta: float) -> int:
    """The falls to near zero of a log that otherwise only rises. Zero for any other log."""
    changes = np.diff(readings)
    mostly_rises = np.count_nonzero(changes > 0) >= _RISES_FOR_A_RESET * np.count_nonzero(changes < 0)
    if not mostly_rises or readings.min() < -_FLICKER:
        return 0
    good = readings[~_glitches(readings, delta, _FLICKER)]
    before, after = good[:-1], good[1:]
    falls = after < before
    near_zero = after <= np.maximum(_NEAR_ZERO * before, (after - before).max(initial=0))
    return int(falls.sum()) if near_zero[falls].all() else 0


def _tolerance(readings: Array) -> float:
    """The greatest fall that may be noise. Noise shows in the falls that keep most of the total."""
    before, after = readings[:-1], readings[1:]
    slips = (before - after)[(after < before) & (after > 0.5 * before)]
    if len(slips) < _LEAST_NOISY_FALLS:
        return _FLICKER
    return float(_FAR_FALL * np.median(slips))


def _falls(readings: Array, tolerance: float) -> Array:
    """The gaps with a fall that is no noise. In a log without noise, that includes one from a single step to zero."""
    before, after = readings[:-1], readings[1:]
    falls = before - after > tolerance
    slips = (after < before) & ~falls
    to_zero = np.abs(after) < 0.5
    flickers = np.count_nonzero(slips & ~to_zero) > 0
    return np.asarray(falls if flickers else falls | slips)


def _glitches(readings: Array, delta: float, tolerance: float) -> Array:
    """Runs of readings that lie far below or above the total, which goes on afterwards as if they had not been."""
    is_glitch = np.zeros(len(readings), dtype=bool)
    # A run is a stay on one level. A glitch has a fall at one end of its run, and a leap at the other.
    first = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.diff(first, append=len(readings))
    levels = readings[first]
    falls = _falls(levels, tolerance)
    rises = np.diff(levels)
    padded = np.pad(falls, 1)
    beside_a_fall = padded[:-2] | padded[2:]
    record = rises[~beside_a_fall].max(initial=0) + tolerance
    # A small register that rolls over also comes back near its old reading, but at its usual pace.
    usual_rise = np.median(np.diff(readings, prepend=readings[0]))

    for fall in np.flatnonzero(falls).tolist():
        for runs in _explanations(fall, len(levels)):
            before, after = runs[0] - 1, runs[-1] + 1
            if is_glitch[first[before]] or is_glitch[first[fall]] or is_glitch[first[fall + 1]]:
                continue
            leap = levels[after] - levels[runs].max() if runs[0] > fall else levels[runs].min() - levels[before]
            skipped = levels[after] - levels[before]
            comes_back = -tolerance <= skipped < 0.5 * leap
            is_brief = lengths[runs].sum() <= _BRIEF and leap > min(record, _FAR_RISE * usual_rise)
            is_stuck = len(runs) == 1 and leap > record
            if comes_back and (is_brief or is_stuck):
                is_glitch[first[runs[0]] : first[after]] = True
    return is_glitch | _glitches_at_the_ends(levels, lengths, falls, delta).repeat(lengths)


def _explanations(fall: int, n_runs: int) -> list[Array]:
    """The runs that could be a glitch with that fall: one or two after it, or before it. None touches an end."""
    choices = ([fall + 1], [fall], [fall + 1, fall + 2], [fall - 1, fall])
    return [np.array(runs) for runs in choices if runs[0] > 0 and runs[-1] < n_runs - 1]


def _glitches_at_the_ends(levels: Array, lengths: Array, falls: Array, delta: float) -> Array:
    """For each run. None is seen to come back, so it must be what a failed read gives: zero, or a full register."""
    found = np.zeros(len(levels), dtype=bool)
    if len(levels) <= _N_NEARBY:
        return found
    rises = np.diff(levels)
    leaps = rises / max(np.quantile(np.abs(rises[1:-1]), _LARGE_RISE), 1)
    is_full = np.isclose(_rollovers(levels[-1], delta, np.nan), levels[-1] + 1, rtol=0, atol=0.5).any()
    drops_out = falls[-1] and lengths[-1] == 1 and abs(levels[-1]) < 0.5
    found[0] = leaps[0] > _STRANGE and abs(levels[0]) < 0.5
    found[-1] = leaps[-1] > (_STRANGE if is_full else _ABSURD) or drops_out
    return found


def _rise_across(gap: float, nearby_rises: Array, nearby_gaps: Array) -> tuple[float, float]:
    """What the total is likely to have gained in the gap of a reset, and the variance of that."""
    if not len(nearby_gaps):
        return 0.0, _TWO_ROUNDINGS
    # The next gap is unlikely to have a burst, so bursts are trimmed from the guess. They count in its variance.
    paces = np.sort(nearby_rises / nearby_gaps)
    n_trimmed = len(paces) // _N_NEARBY
    usual_pace = paces[n_trimmed : len(paces) - n_trimmed].mean()
    return float(max(usual_pace, 0) * gap), float(_TWO_ROUNDINGS + paces.var() * gap**2)


def _rollovers(greatest: float, delta: float, period: float) -> Array:
    """In steps, where the counter may roll over: at its period, or else where a register of digits or bits is full."""
    if not np.isnan(period):
        return np.array([period / delta])
    full = max(greatest + 1, 1) * (1 - 1e-9)
    in_digits = 10 ** np.ceil(np.log10(full * delta)) / delta
    in_bits = 2 ** np.ceil(np.log2(full))
    sizes = np.sort([in_digits, in_bits])
    return sizes[sizes >= _LEAST_ROLLOVER]
