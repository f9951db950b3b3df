"""The value and the rate that are reported, with their bands.

The smooth fit and the rough one have the weights wₖ ∝ exp(meritₖ). So where the readings cannot tell which is right,
the band holds both:

    m = Σ wₖ·mₖ,        v = Σ wₖ·(vₖ + (mₖ − m)²).

A spline's own variance takes σ as known, and ends with the readings. So each vₖ also has

    (∂m/∂log σ)²/I                          for the error of σ, where I is the information on log σ;
    2h²·e                                   for noise that was taken for the value, where h is a reading's leverage
                                            and e the standard error of σ²;
    rate²·t² + q₁·t + q₃·t³/3 + q₅·t⁵/20    at a time t beyond the readings, for the process noises q.

In a rest, quiet readings stay long on one level, and say only that the value is inside that step. A spline that glides
in and out claims to know where, but the value may as well have stopped just past the threshold. So there the band is
opened to the whole step.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from skdither._checks import RAIL_ERROR, SCALE_ERROR, has_two_levels, lone_threshold
from skdither._integration import POWERS, Answer, Mesh, Sites, Spline
from skdither._models.curve_log import Log, in_unit, units_of_time
from skdither._models.curve_search import CurveFit, smooth_and_rough
from skdither._outliers import FALSE_ALARM
from skdither._readings import FLOAT_SLACK, Intervals, Series
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

# One fit. Its means and variances have a row for the value and one for the rate.

_PRIOR_ERROR = 0.5
"""Of log σ, where the readings do not show σ. It is about what ``estimate`` finds for readings on two levels."""
_SHORTFALL = 2
"""Standard errors by which σ² may be too low: one by chance, and in a rough fit one by design."""
_NUDGE = 0.01
"""Of log σ, for a finite difference."""


def _moments_at(fit: CurveFit, log: Log, times: Array) -> tuple[Array, Array]:
    """At rising ``times``. Beyond the readings the means stay as they are, and the bands open."""
    mean, variance = _evaluated(fit.state.mesh, fit.spline, times)
    if log.learns_noise:
        variance += _variance_from_sigma(fit, log, times)
    if log.learns_noise and log.noise_may_change:
        variance[0] += np.interp(times, log.times, _noise_taken_for_value(fit))
    variance += _variance_beyond(fit, times, mean[1] ** 2 + variance[1])
    return mean, variance


def _evaluated(mesh: Mesh, spline: Spline, times: Array) -> tuple[Array, Array]:
    mean, variance = np.stack([mesh.at(spline.value(), times), mesh.at(spline.rate(), times)], axis=1)
    return mean, variance


def _variance_from_sigma(fit: CurveFit, log: Log, times: Array) -> Array:
    """The delta method in log σ.

    Quiet readings show how many σ the value is from a threshold, so an error in σ moves the curve.
    """
    state = fit.state
    tilt = fit.tilt
    ratios = state.noise.at_readings

    # The curve is linear in the sites' shifts, so the change of those gives the change of the curve.
    noisier = Sites.none(len(log)).tilt(log.readings, tilt.cavity_mean, tilt.cavity_variance, (1 + _NUDGE) * ratios)
    score_change = (noisier.held_by(log.rail_prior).slope - tilt.slope) / _NUDGE
    shift = state.responsibility * score_change / tilt.variance_left
    response = replace(state, sites=Sites(state.sites.precision, shift)).solve(log)

    # Each reading's score for log σ, with its prediction from the other readings moving along.
    moved, variance = state.mesh.at_readings(response.fitted)
    prediction_change = moved - shift * variance
    scores = ratios**2 * (tilt.slope**2 - tilt.curvature) + tilt.slope * prediction_change
    information = state.noise.totals(state.responsibility * scores**2) + _PRIOR_ERROR**-2

    stretch = np.searchsorted(log.times[state.noise.starts[1:]], times, side="right")
    return np.asarray(_evaluated(state.mesh, response, times)[0] ** 2 / information[stretch])


def _noise_taken_for_value(fit: CurveFit) -> Array:
    """At each reading. Where a fit has put σ² too low, its curve has taken up the rest of the noise.

    The share that it takes up is the reading's leverage: near one for a fast walk, and near zero for a slow one.
    """
    state = fit.state
    tilt = fit.tilt
    information = 0.5 * state.noise.totals(state.responsibility * tilt.curvature**2)
    error = np.maximum(information, 1e-100) ** -0.5
    leverage = state.responsibility * tilt.curvature * tilt.cavity_variance
    return np.asarray(leverage**2 * _SHORTFALL * error.repeat(state.noise.sizes))


def _variance_beyond(fit: CurveFit, times: Array, squared_rate: Array) -> Array:
    """What the last rate and the process noise add, before the first reading and after the last."""
    first, last = fit.state.mesh.times[[0, -1]]
    rows = np.flatnonzero((times < first) | (times > last))
    is_early = times[rows] < first
    distance = np.where(is_early, first - times[rows], times[rows] - last)
    strengths = fit.state.process_noise.cells[np.where(is_early, 0, -1)]
    walk, cubic, quintic = strengths.T * distance ** POWERS[:, None]

    # Each process adds what it would over a cell of that width.
    variance = np.zeros((2, len(times)))
    variance[0, rows] = squared_rate[rows] * distance**2 + walk + cubic / 3 + quintic / 20
    variance[1, rows] = (cubic + quintic / 3) / distance**2
    return variance


# The two together.

_RESOLUTIONS = 1e-10, 1e-7, 1e-4, 0.1
"""A fit that runs out of digits is made again to fewer. At the last, no reading is finer than the value's range."""
_NO_WEIGHT = 1e-9
"""A fit with less is not worth the time that it takes to evaluate."""


@dataclass(frozen=True)
class Blend:
    fits: tuple[CurveFit, CurveFit]
    """The smooth one, and the rough."""
    weights: Array
    log: Log
    """As it was fitted."""
    unit: float
    """Of its times, in that of the caller's."""

    @classmethod
    def of(cls, log: Log) -> Self:
        """Where the times allow two paces, the one that predicts the readings better."""
        blends = []
        for unit in units_of_time(log.times):
            for resolution in _RESOLUTIONS:
                scaled = log.resolved(unit, resolution)
                with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(all="raise", under="ignore"):
                    fits = smooth_and_rough(scaled)
                    merits = [fit.merit for fit in fits]
                    # LAPACK passes on a NaN without raising.
                    if np.isfinite(merits).all():
                        blends.append(cls(fits, softmax(merits), scaled, unit))
                        break
        if not blends:
            raise ValueError("The readings are too many steps apart to compute with. Check delta, or mark them as NaN.")
        return max(blends, key=lambda blend: blend.likelier.log_prediction)

    @property
    def likelier(self) -> CurveFit:
        return self.fits[self.weights.argmax()]

    @property
    def is_rough(self) -> bool:
        """Past doubt."""
        return bool(self.weights[0] < FALSE_ALARM)

    @property
    def ratio(self) -> float:
        return float(self.weights @ [fit.state.noise.rms for fit in self.fits])

    def at(self, times: Array) -> tuple[Array, Array]:
        """The means and the variances at rising ``times``. Each has a row for the value and one for the rate."""
        counted = np.flatnonzero(self.weights > _NO_WEIGHT)
        moments = np.array([_moments_at(self.fits[each], self.log, in_unit(times, self.unit)) for each in counted])
        means, variances = moments[:, 0], moments[:, 1]
        mean = np.average(means, axis=0, weights=self.weights[counted])
        variance = np.average(variances + (means - mean) ** 2, axis=0, weights=self.weights[counted])
        scale = np.array([[1], [self.unit]])
        return mean / scale, variance / scale**2


# Rests.

_LEAST_READINGS = 9
"""The middle half of a shorter stay could be still by chance."""
_SLOWER = 4
"""A value rests if it stays on a level so many times longer than its pace would take. A wave's crest stays less."""


@dataclass(frozen=True)
class _Rests:
    start: Array
    stop: Array
    """The times of each one's first and last reading."""
    step: Intervals

    @classmethod
    def of(cls, times: Array, value: Array, readings: Intervals) -> Self:
        """``value`` is the curve at the readings."""
        first = np.flatnonzero(np.diff(np.rint(value), prepend=np.nan) != 0)
        last = np.append(first[1:], len(times)) - 1
        is_long = last - first + 1 >= _LEAST_READINGS

        # Noise flickers across the thresholds at both ends of a stay, so only its middle half must be still.
        margin = (last - first) // 4
        n_changes = np.append(0, np.cumsum(readings.lower[1:] != readings.lower[:-1]))
        is_quiet = n_changes[first + margin] == n_changes[last - margin]

        middle = first + margin
        lower, upper = readings.lower[middle], readings.upper[middle]
        rests = is_long & is_quiet & _has_slowed(times, value, first, last) & np.isfinite(upper - lower)
        return cls(times[first[rests]], times[last[rests]], Intervals(lower[rests], upper[rests]))

    def opened(self, value: Answer, rate: Answer, times: Array) -> tuple[Answer, Answer]:
        """Within a rest, the value's band holds the whole step, and the rate's holds zero."""
        if not len(self.start):
            return value, rate
        nearest = np.maximum(np.searchsorted(self.start, times, side="right") - 1, 0)
        resting = (times >= self.start[nearest]) & (times <= self.stop[nearest])
        lower, upper = self.step.lower[nearest], self.step.upper[nearest]
        error = (upper - lower) * np.sqrt(UNIFORM_VARIANCE)
        still = np.zeros(len(times))
        return value.covering(resting, lower, upper, error), rate.covering(resting, still, still)


def _has_slowed(times: Array, value: Array, first: Array, last: Array) -> Array:
    """Whether each stay on a level lasts far longer than the pace at its slower end would take to cross it."""
    rise = np.abs(value[first[1:]] - value[last[:-1]])
    time_for_a_step = (times[first[1:]] - times[last[:-1]]) / rise
    at_slower_end = np.maximum(np.append(0, time_for_a_step), np.append(time_for_a_step, 0))
    duration = times[last] - times[first]
    # The log shows only a part of its first and last stay: on average, half.
    duration[np.unique([0, len(first) - 1])] *= 2
    return np.asarray(duration > _SLOWER * at_slower_end)


# The bands.


def bands(blend: Blend, good: Series, read_at: Array, times: Array, confidence: float) -> tuple[Answer, Answer]:
    """At all the ``times``, of which some may be NaN. The ``good`` readings were ``read_at`` some of them."""
    steps = good.steps[0]
    readings = Intervals.of(good)
    distinct, place = np.unique(np.concatenate([times, read_at]), return_inverse=True)
    timed = ~np.isnan(distinct)
    mean, variance = np.full((2, 2, len(distinct)), np.nan)
    mean[:, timed], variance[:, timed] = blend.at(distinct[timed])
    threshold = lone_threshold(steps) if blend.log.learns_noise else None
    if threshold is not None:
        # With no scale, the whole curve may be stretched about the threshold.
        variance = np.maximum(variance, (SCALE_ERROR * (mean - [[threshold], [0]])) ** 2)
        variance[0] += RAIL_ERROR**2 * (blend.log.rail_prior is not None)

    wanted, read = np.split(place, [len(times)])
    value = Answer.gaussian(mean[0, wanted], variance[0, wanted], blend.ratio, readings.stuck, confidence)
    rate = Answer.gaussian(mean[1, wanted], variance[1, wanted], blend.ratio, readings.stuck, confidence)
    if readings.stuck or np.ptp(steps) < FLOAT_SLACK:
        return _on_one_level(value, rate, steps.mean(), readings, np.ptp(read_at))
    if blend.log.learns_noise and has_two_levels(steps):
        value = replace(value, unbounded=np.array([True]))
    return _Rests.of(read_at, mean[0, read], readings).opened(value, rate, times)


def _on_one_level(
    value: Answer, rate: Answer, level: float, readings: Intervals, duration: float
) -> tuple[Answer, Answer]:
    """The value may be anywhere in that one interval, however little the noise, and may have crossed all of it."""
    low, high = sorted([readings.lower.max(), readings.upper.min()])
    error = (high - low) * np.sqrt(UNIFORM_VARIANCE)
    pace = (high - low) / duration if duration else np.inf
    flat = np.where(np.isnan(value.location), np.nan, 0.0)
    return (
        replace(value, location=flat + level, standard_error=flat + error, low=flat + low, high=flat + high),
        replace(rate, location=flat, low=flat - pace, high=flat + pace),
    )


def widened_alike(rate: Answer, before: Answer, after: Answer) -> Answer:
    """The rate's band grows as the checks made that of the value grow."""
    with np.errstate(invalid="ignore"):
        return rate.scaled(np.fmax(after.standard_error / before.standard_error, 1))
