"""The floor that all columns share, as the pixels of a frame share the ambient light.

A sample of the columns is laid about their peaks and judged as one column, by the test of `background`. The gate is the
range of them all. With σ given or pooled, each may instead have its own, and then only the length L is shared.

A peak that was picked from few readings is too sharp. So the floor's share ε, and σ unless that is given, maximise the
evidence with each column's value integrated out (empirical Bayes):

    Σ log ∫ Π ((1 − ε)·P(yᵢ | μ, σ) + ε/L) dμ/L.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, logit

from skdither._integration import (
    Points,
    Prior,
    SharedNoise,
    frame_evidence,
    log_noise_prior,
    log_normal_interval,
    nodes_beside,
)
from skdither._models.frame import Frame
from skdither._models.robust import Share
from skdither._outliers import BACKGROUND_SHARE, FALSE_ALARM, LEAST_EXTENT, find_pulse_of_frame, gate_of
from skdither._readings import Instrument, Layout, Levels, Origin, Readings, Rows, load, on_grid, over_blocks
from skdither._types import Array
from skdither.theory import UNIFORM_VARIANCE

FEWEST_COLUMNS = 8
"""Fewer could all have a wide noise by chance."""
_MOST_READINGS = 5_000
"""A longer log shows any background by itself, and would be slow to sort twice."""
_READINGS, _READINGS_FOR_SIGMA = 8_000, 30_000
"""In the sample: enough to show a floor, and with few photons to fix σ to 1%."""
_BRIGHT = 50
"""Good readings in a column. The posterior of more would also be too sharp for the evidence's nodes."""
_FIRST_TERMS, _TERMS = 50_000, 800_000
"""Readings times the nodes beside each, the cost of one look at the evidence: while far off, and at the end."""
_MOST_OF_GATE = 0.9
"""The quantile of the columns' ranges that gives the length of their own gates, so that strays do not stretch it."""
_UNASKED = FALSE_ALARM**3
"""The rate of false alarms where nobody has said that the columns are alike. The prior alone cannot reach it."""
_MOST_CLEAN = 0.1
"""Of the columns, beyond chance: those that may have no floor, as pixels in the shade."""

_SHARES = 1e-3, 0.999
"""Bounds on the first guess. Nearer to 0 or 1, the evidence hardly slopes."""
_LEAST_OF_GUESS = 0.3
"""Of the first guess at the share. If less is left, the floor was mostly the flanks of a wider pulse."""
_LEAST_HEIGHT = 3.0
"""Times the floor. A lower pulse of few readings is the peak of a noise, as of a triangular one."""
_SHORTEST_OWN_GATE = 25.0
"""In deviations. A few readings of a long-tailed noise fill a shorter one as evenly."""
_LEAST_RATIO = 0.1
"""The first guess at σ/Δ where rounding hides it."""
_FURTHEST = 4.0
"""How far a search may go, in the share's log-odds and in log σ."""
_NUDGE = 1e-3
"""In log σ, for a finite difference."""
_LEAST_SLOPE = 0.02
"""In log-evidence, over about a standard error. The search stops there."""
_MOST_LOOKS, _MOST_LOOKS_IN_A_STEP = 30, 5
"""The evidence is slightly rough, as its nodes change with σ, so a search might otherwise never stop."""


@dataclass(frozen=True)
class Ambient:
    """In the readings' unit."""

    share: float
    low: float
    high: float
    usual: float
    sigma: float = np.nan
    """NaN if it is given."""
    follows_columns: bool = False
    """Whether only the gate's length is shared, as when each pixel has its own, or it is a whole period."""
    on_levels: bool = False
    """Whether the readings are plain, and so coarse that they repeat."""
    sigma_error: float = np.inf
    """Of log σ. It is worked out only for a pool."""

    def prior(self, origin: Origin, ratio: Array, middle: Array) -> Prior:
        """For columns of that ``ratio`` if σ is given. Some gates lie about each column's own ``middle``."""
        prior = self.about(middle, origin.delta, ratio if np.isnan(self.sigma) else self.sigma / origin.delta)
        if self.follows_columns:
            return prior
        low, high, usual = origin.steps(np.array([[self.low], [self.high], [self.usual]]))
        return replace(prior, low=low, high=high, usual=usual)

    def noise(self, confidence: float) -> SharedNoise:
        """Faint columns are integrated at its one σ."""
        interval = log_normal_interval(self.sigma, self.sigma_error, confidence)
        return replace(SharedNoise.at(self.sigma), interval=interval)

    def is_bright(self, frame: Frame) -> bool:
        """Whether most columns have so many good readings that picking their peaks biases nothing."""
        return bool((1 - self.share) * np.median(frame.count[frame.count > 0]) >= _BRIGHT)

    def about(self, middle: Array, delta: Array, ratio: Array) -> Prior:
        """With a gate of this length about each ``middle``."""
        half_length = 0.5 * (self.high - self.low) / delta
        return Prior(ratio, np.full(len(ratio), self.share), middle - half_length, middle + half_length, middle)


@dataclass(frozen=True)
class _Sample(Rows):
    """Columns from all over the frame. Any first few of them are evenly spread too."""

    points: Points
    origin: Origin
    ratio: Array

    @property
    def step(self) -> float:
        return float(np.median(self.origin.delta))

    @property
    def ranges(self) -> Array:
        return self.points.greatest(self.points.values) - self.points.least(self.points.values)

    def prior(self, ambient: Ambient) -> Prior:
        points = self.points
        middle = 0.5 * (points.least(points.values) + points.greatest(points.values))
        return ambient.prior(self.origin, self.ratio, middle)

    def is_one(self, gate: Ambient) -> bool:
        """Whether all columns have that one gate. Their own gates are fitted to their readings, and so prove less."""
        return self.origin.period is not None or not gate.follows_columns

    def first(self, ambient: Ambient, n_terms: int) -> Self:
        """As many columns as have about ``n_terms``."""
        of_each = 2 * nodes_beside(self.points, self.prior(ambient)) * self.points.size
        n_columns = max(int(np.searchsorted(np.cumsum(of_each), n_terms)), FEWEST_COLUMNS)
        return self.select(np.arange(min(n_columns, len(of_each))))


def find_ambient(frame: Frame, share: Share, shares_sigma: bool) -> Ambient | None:
    """None unless the frame shows a floor. ``shares_sigma`` says whether σ is given or pooled."""
    is_short = (frame.count <= _MOST_READINGS) | frame.has_counts
    columns = frame.sample((frame.count >= 2) & is_short, _READINGS_FOR_SIGMA if shares_sigma else _READINGS)
    if len(columns) < FEWEST_COLUMNS:
        return None
    places, parts = zip(*frame.apply(_load, columns), strict=True)
    as_kept = _Sample.join(parts)
    if as_kept.ranges.max() < LEAST_EXTENT:
        return None
    sample = as_kept.select(pd.Index(np.concatenate(places)).get_indexer(columns))

    for gate in _gates(sample, may_follow_columns=shares_sigma):
        resolved = sample.select(np.flatnonzero(sample.prior(gate).is_resolved))
        start = _as_one_column(resolved, gate, shares_sigma) if len(resolved.ratio) >= FEWEST_COLUMNS else None
        if start is not None:
            ambient = start if share == "auto" else replace(start, share=share)
            if ambient.is_bright(frame):
                return ambient
            return _learn(resolved, ambient, learns_share=share == "auto", with_error=shares_sigma)
    return None


def _load(readings: Readings, instrument: Instrument) -> _Sample:
    def task(columns: slice) -> _Sample:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        levels, _ = on_grid(block)
        # A pile at a rail is no pulse.
        return _Sample(Points.of(levels.without_rails()), block.origin, block.ratio)

    return _Sample.join([part for _, part in over_blocks(task, readings, None)])


def _gates(sample: _Sample, may_follow_columns: bool) -> list[Ambient]:
    """Those to try: one for all columns, and perhaps one about each."""
    points = sample.points
    positions = sample.origin.select(points.row).position(points.values)
    usual = float(np.median(positions))
    if sample.origin.period is not None:
        return [Ambient(np.nan, 0, float(np.median(sample.origin.period)), usual, follows_columns=True)]
    steps = np.sort(positions - usual)[None] / sample.step
    low, high = usual + sample.step * np.ravel(gate_of(Levels(steps, np.ones(steps.shape), np.array([steps.size]))))
    common = Ambient(np.nan, low, high, usual)
    if not may_follow_columns:
        return [common]
    length = np.quantile((sample.ranges + 1) * sample.origin.delta, _MOST_OF_GATE, method="lower")
    return [common, replace(common, low=0, high=length, follows_columns=True)]


def _as_one_column(sample: _Sample, gate: Ambient, shares_sigma: bool) -> Ambient | None:
    """A first guess at the share and σ; None unless the floor is flat and one pulse stands out of it."""
    points = sample.points
    prior = sample.prior(gate)
    levels = Levels.from_flat(points.size, points.values, points.weights)
    pulse, n_on_floor = find_pulse_of_frame(levels, prior.low, prior.high, unit=sample.origin.delta / sample.step)
    share = np.clip(pulse.density * pulse.gate.length / pulse.gate.count, *_SHARES).item()
    believed = pulse.is_believed(FALSE_ALARM if shares_sigma else _UNASKED) & np.isnan(pulse.second)
    # With a σ for each column, gaps serve a sparse floor as well.
    is_of_use = shares_sigma or share > BACKGROUND_SHARE
    # Noisier columns could pass for a floor, unless they are said to share σ and fill one gate evenly.
    is_safe = (shares_sigma and sample.is_one(gate)) or _is_in_every_column(n_on_floor, points.count - 1)
    if not (believed.item() and is_of_use and is_safe):
        return None
    # Each distance has the rounding of two readings, and a place in the step.
    ratio = np.sqrt(np.maximum(pulse.gaussian.deviation**2 - 3 * UNIFORM_VARIANCE, _LEAST_RATIO**2)).item()
    sigma = ratio * sample.step if np.isnan(sample.ratio).all() else np.nan
    return replace(gate, share=share, sigma=sigma, on_levels=bool(points.weights.max() > 1 and ratio < 1))


def _is_in_every_column(n_on_floor: Array, count: Array) -> bool:
    share = n_on_floor.sum() / count.sum()
    n_clean_by_chance = np.sum((1 - share) ** count)
    return bool(np.sum(n_on_floor == 0) < n_clean_by_chance + _MOST_CLEAN * len(count))


def _learn(sample: _Sample, start: Ambient, learns_share: bool, with_error: bool) -> Ambient | None:
    """None unless the pulses still stand out, and leave the floor that was seen."""
    rough, _ = _fit(sample.first(start, _FIRST_TERMS), start, learns_share, with_error=False)
    ambient, gain = _fit(sample.first(rough, _TERMS), rough, learns_share, with_error)
    prior = sample.prior(ambient)
    deviation = np.sqrt(prior.ratio**2 + UNIFORM_VARIANCE)
    height = np.median(1 / (np.sqrt(2 * np.pi) * deviation * prior.background))
    stands_out = gain > -2 * np.log(FALSE_ALARM) and height > _LEAST_HEIGHT
    leaves_the_floor = ambient.share > _LEAST_OF_GUESS * start.share
    is_no_tail = sample.is_one(ambient) or np.median(prior.span / deviation) > _SHORTEST_OWN_GATE
    return ambient if stands_out and leaves_the_floor and is_no_tail else None


def _fit(sample: _Sample, start: Ambient, learns_share: bool, with_error: bool) -> tuple[Ambient, float]:
    """The likeliest share and σ, and their gain in log-evidence over background alone."""
    n_readings = sample.points.count.sum()
    learns_sigma = not np.isnan(start.sigma)
    # A coarse step hides most of what readings say of σ, so the search takes longer strides in it there.
    stride = np.sqrt(1 + sample.step / start.sigma) if learns_sigma else 1.0
    scales = np.array([1, stride]) / np.sqrt(n_readings)

    def ambient_at(place: Array) -> Ambient:
        in_log_odds, in_log_sigma = np.clip(place * scales, -_FURTHEST, _FURTHEST)
        share = expit(logit(start.share) + in_log_odds)
        return replace(start, share=float(share), sigma=float(start.sigma * np.exp(in_log_sigma)))

    def cost_and_slopes(place: Array) -> tuple[float, Array]:
        ambient = ambient_at(place)
        prior = sample.prior(ambient)
        gain, sigma_slope, n_good = frame_evidence(sample.points, prior, nodes_beside(sample.points, prior))
        # At the best share, as many readings prove to be good as it says.
        share_slope = (1 - ambient.share) * n_readings - n_good if learns_share else 0
        if not learns_sigma:
            return -gain, -scales * [share_slope, 0]
        # Dithered readings may hardly show σ, and the prior keeps it from zero.
        log_prior, nudged = log_noise_prior(ambient.sigma / sample.step * np.exp([0, _NUDGE]))
        return -gain - log_prior, -scales * [share_slope, sigma_slope + (nudged - log_prior) / _NUDGE]

    options = {"gtol": _LEAST_SLOPE, "ftol": 0, "maxfun": _MOST_LOOKS, "maxls": _MOST_LOOKS_IN_A_STEP}
    best = scipy.optimize.minimize(cost_and_slopes, [0, 0], jac=True, method="L-BFGS-B", options=options)
    if not (learns_sigma and with_error):
        return ambient_at(best.x), -best.fun
    # A unit of place is about a standard error, so the slopes one unit away give the curvature.
    curvature = np.array([cost_and_slopes(best.x + unit)[1] - best.jac for unit in np.eye(2)])
    with_share_free = curvature[1, 1] - curvature[0, 1] * curvature[1, 0] / max(curvature[0, 0], _LEAST_SLOPE)
    error = scales[1] / np.sqrt(with_share_free) if with_share_free > 0 else np.inf
    return replace(ambient_at(best.x), sigma_error=float(error)), -best.fun
