"""Running totals: their glitches, and the resets and rollovers across which they are joined.

A fall that noise cannot explain is a glitch if the total comes back to where it left off, and otherwise a reset. In the
gap g of a reset, the total is taken to have kept the pace of the gaps nearby. So it rose by

    mean(pace)·g,    with the variance  2/12 + var(pace)·g².

If a rollover fits that, it is exact. Otherwise the readings are joined to the nearest step, and the curve finds the
rest as a jump of that variance, which is then taken out. Last, isotonic regression makes the curve one that never
falls.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from skdither._integration import Answer, gaussian_reach
from skdither._models.curve_bands import Blend
from skdither._models.curve_log import in_unit
from skdither._types import Array

# Joining the readings. They are in steps from the counter's zero, and in the order of time.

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
class _Joined:
    carried: Array
    """The whole steps to add to each reading, for what was counted before the resets."""
    reset_variance: Array
    """For the gap after each reading, the variance of what that sum has missed there."""
    is_glitch: Array
    n_resets: int


def join(readings: Array, times: Array, delta: float, period: float) -> _Joined:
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

    lost, reset_variance = np.zeros((2, len(readings)))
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
        reset_variance[rows[gap]] = 0 if fitting.size else variance
    return _Joined(np.cumsum(lost), reset_variance, is_glitch, int(is_reset.sum()))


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


# The curve through them.

_CURVES = ("location", "low", "high")
_MOST_BELOW = 0.1
"""The share of the readings that glitches and small corrections may leave below the total."""
_LEAST_ERROR = 0.5
"""In steps. A reset at rest drops up to a whole step that no reading shows, however sure the spline is."""


def across_resets(value: Answer, rate: Answer, blend: Blend, times: Array, confidence: float) -> tuple[Answer, Answer]:
    """The readings were joined across each reset only to about a step. The fit found the rest as a jump.

    That jump is taken out of the curve, and its uncertainty stays in the total from there on.
    """
    log = blend.log
    fit = blend.likelier
    if not log.reset_variance.any():
        return value, rate
    mesh = fit.state.mesh
    reset_variance = np.add.reduceat(log.reset_variance, mesh.starts)
    # A real jump in the same gap shares what was found, in proportion to its prior variance.
    real = np.add.reduceat(fit.state.jumps, mesh.starts)
    share = np.divide(
        reset_variance, reset_variance + real, out=np.zeros(len(reset_variance)), where=reset_variance > 0
    )
    jump, jump_variance = fit.spline.jumps()
    shift = share * jump
    variance = share**2 * jump_variance + (1 - share) * reset_variance
    error = np.where(reset_variance > 0, np.maximum(np.sqrt(variance), _LEAST_ERROR), 0)

    nodes = np.append(mesh.start_times, mesh.times[-1])
    as_fitted = in_unit(times, blend.unit)
    shift_so_far = np.interp(as_fitted, nodes, np.append(0, np.cumsum(shift)))
    # A meter may drop its fraction of a step at every reset, so the errors are added as if they were all alike.
    error_so_far = np.interp(as_fitted, nodes, np.append(0, np.cumsum(error)))
    reach = gaussian_reach(confidence) * error_so_far
    total = replace(
        value,
        location=value.location - shift_so_far,
        standard_error=np.hypot(value.standard_error, error_so_far),
        low=value.low - shift_so_far - reach,
        high=value.high - shift_so_far + reach,
    )

    cell = np.searchsorted(nodes[1:-1], as_fitted, side="right")
    return total, _bridged(rate, as_fitted, reset_variance[cell] > 0)


def _bridged(rate: Answer, times: Array, in_a_reset: Array) -> Answer:
    """The rate within a reset holds its jump, so it is taken from both sides instead."""
    order = _in_order(times)
    outside = order[~in_a_reset[order]]
    if not outside.size:
        return rate

    def bridged(curve: Array) -> Array:
        return np.where(in_a_reset, np.interp(times, times[outside], curve[outside]), curve)

    return replace(rate, **{name: bridged(getattr(rate, name)) for name in _CURVES})


def falls_clearly(value: Answer, times: Array) -> bool:
    """Whether the curve lies well below where it has been, at so many of the times that it can be no total."""
    order = _in_order(times)
    reached = np.maximum.accumulate(value.low[order])
    return bool(np.mean(value.high[order] < reached - 1) > _MOST_BELOW)


def never_falling(value: Answer, rate: Answer, times: Array) -> tuple[Answer, Answer]:
    """The nearest curve that never falls, by isotonic regression; and the nearest rate that is never below zero."""
    order = _in_order(times)
    error = value.standard_error[order]
    # One set of weights keeps the curve between the edges of its band.
    weights = error**-2 if np.isfinite(error).all() else None

    def rising(curve: Array) -> Array:
        result = curve.copy()
        if np.isfinite(curve[order]).all():
            result[order] = scipy.optimize.isotonic_regression(curve[order], weights=weights).x
        return result

    total = replace(value, **{name: rising(getattr(value, name)) for name in _CURVES})
    pace = np.maximum(rate.location, 0)
    # However far below zero the free rate was, the band keeps its reach above.
    reach = rate.high - rate.location
    return total, replace(rate, location=pace, low=np.maximum(rate.low, 0), high=pace + reach)


def _in_order(times: Array) -> Array:
    """The rows that have a time."""
    return np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
