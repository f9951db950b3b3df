"""Background that all columns share, as the pixels of a frame share the ambient light.

No one column of a few readings can show it, but a sample of them can. Its share, and σ unless that is given, maximise
their evidence with each one's value integrated out. It is believed only if what it explains is a level floor.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy.special import expit, logit

from skdither._posterior.integration.common.noise import log_noise_prior
from skdither._posterior.integration.constant import peaks
from skdither._posterior.integration.constant.patches import Prior, nodes_beside
from skdither._posterior.integration.constant.points import Points
from skdither._posterior.models.constant.ambient_span import span_of
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.outliers import shared
from skdither._posterior.outliers.background import is_far_wider
from skdither._posterior.outliers.pulse import PULSE_GAIN
from skdither._posterior.outliers.robust import Share
from skdither._readings.block import Origin
from skdither._readings.driver import over_blocks
from skdither._readings.grid import on_grid
from skdither._readings.loading import Layout, load
from skdither._readings.readings import Instrument, Readings, Rows
from skdither._types import Array

_FIRST_TERMS, _TERMS = 50_000, 800_000
"""The cost of one look at the sample: while σ is sought, and then. For few photons the second fixes it to 1%."""
_NODES_AT_A_GLANCE = 12
_FEWEST_COLUMNS = 8
_SHARES = 1e-3, 0.999
_MOST_UNEVEN, _FEWEST_IN_THIRD = 4.0, 3
"""Take the span in thirds, by the distance from each column's value. The tail of the noise thins out from the middle
third to the last, and a level floor does not. Neither may hold over so many times the other, nor fewer readings."""
_TAIL_REACH = 3.0
"""Times as far as the good readings go. Others within it may be the tail of a wider noise."""
_MOST_OF_GATE = 0.9
"""The quantile that gives the width of a range gate, so that a few strays do not stretch it."""
_LONGEST_GATED = 200
"""Columns of more readings show their own background, so the search is not worth its time."""
_FEW_STRAYS = 0.1
"""A bright column finds a smaller share of outliers by their gaps, and needs no help from other ranges."""
_TOWERS = 6.0
"""A pulse so many times as high as the background is no turn of a hum. With 1% of noise, those rise 4.5 times."""


@dataclass(frozen=True)
class Ambient:
    """In the readings' unit."""

    share: float
    low: float
    high: float
    usual: float
    sigma: float = np.nan
    """NaN if it is given."""
    inset: float = 0.0
    """How far the median clear peak lies from the span's nearer end, as a part of the span."""
    follows_columns: bool = False
    """Whether only the span's width is shared, as when each pixel has its own range gate."""

    def prior(self, origin: Origin, ratio: Array, middle: Array) -> Prior:
        """For columns of that ``ratio`` if σ is given. Some spans lie about each column's own ``middle``."""
        if origin.period is None and not self.follows_columns:
            low, high, usual = origin.steps(np.array([[self.low], [self.high], [self.usual]]))
        else:
            width = self.high - self.low if origin.period is None else origin.period
            low, high, usual = middle + np.array([[-0.5], [0.5], [0]]) * width / origin.delta
        ratio = ratio if np.isnan(self.sigma) else self.sigma / origin.delta
        return Prior(ratio, np.full(len(ratio), self.share), low, high, usual)


@dataclass(frozen=True)
class _Sample(Rows):
    points: Points
    origin: Origin
    ratio: Array
    rank: Array

    @property
    def extremes(self) -> Array:
        first = self.points.starts
        return self.points.values[[first, first + self.points.size - 1]]

    @property
    def positions(self) -> Array:
        return self.origin.select(self.points.row).position(self.points.values)

    @property
    def step(self) -> float:
        return float(np.median(self.origin.delta))

    def prior(self, ambient: Ambient) -> Prior:
        return ambient.prior(self.origin, self.ratio, self.extremes.mean(axis=0))

    def first(self, n_beside: Array | int, n_terms: int) -> Self:
        affordable = np.searchsorted(np.cumsum(2 * n_beside * self.points.size), n_terms)
        return self.select(np.arange(min(max(int(affordable), _FEWEST_COLUMNS), len(self.ratio))))


def find_ambient(frame: Frame, share: Share, at_a_glance: bool = False) -> Ambient | None:
    """None unless the frame shows a background. A glance takes only enough of it to say whether it does."""
    if share == 0:
        return None
    n_terms = 4 * _FIRST_TERMS if at_a_glance else _TERMS
    columns = frame.sample((frame.count >= 2) & (frame.count <= shared.MOST_READINGS), n_terms / _NODES_AT_A_GLANCE / 2)
    if len(columns) < _FEWEST_COLUMNS:
        return None
    sample = _gather(frame, columns)
    widths = (np.ptp(sample.extremes, axis=0) + 1) / (4 * np.nan_to_num(sample.ratio) + 1)
    if is_far_wider(widths, 0, True).sum() < _FEWEST_COLUMNS:
        return None

    positions = sample.positions
    start = Ambient(
        0.5 if share == "auto" else share, *span_of(positions, positions, sample.step), np.median(positions)
    )
    found = _learn(sample, start, share == "auto", n_terms, at_a_glance)
    if found is not None or at_a_glance or frame.instrument.wraps:
        return found
    return _learn_gates(sample, start, share == "auto")


def _learn_gates(sample: _Sample, start: Ambient, learns_share: bool) -> Ambient | None:
    """For columns whose background lies in a range of their own, and that cannot show it by themselves."""
    count = np.median(sample.points.count)
    if count > _LONGEST_GATED:
        return None
    extents = (np.ptp(sample.extremes, axis=0) + 1) * sample.origin.delta
    width = np.quantile(extents, _MOST_OF_GATE, method="lower")
    found = _learn(sample, replace(start, low=0, high=width, follows_columns=True), learns_share, _TERMS, False)
    if found is None:
        return None
    judged_alone = (1 - found.share) * count > shared.FAINT and found.share < _FEW_STRAYS
    return None if judged_alone else found


def _learn(sample: _Sample, ambient: Ambient, learns_share: bool, n_terms: int, at_a_glance: bool) -> Ambient | None:
    """From a first guess at the ``ambient``. None unless it is a level floor, with pulses that stand out."""
    if len(columns := np.flatnonzero(sample.prior(ambient).is_resolved)) < _FEWEST_COLUMNS:
        return None
    sample = sample.select(columns)
    if np.isnan(sample.ratio).all():
        ambient = _scan(sample.first(_NODES_AT_A_GLANCE, _FIRST_TERMS), ambient, learns_share)
    if not is_far_wider(_width(prior := sample.prior(ambient)), 0, True):
        return None
    n_beside = nodes_beside(sample.points, prior)
    ambient, gain = _fit(sample.first(n_beside, _FIRST_TERMS), ambient, learns_share)
    if (even := _if_even(sample := sample.first(n_beside, n_terms), ambient)) is None:
        return None
    ambient, gain = (even, gain) if at_a_glance else _fit(sample, even, learns_share)
    width, share = _width(sample.prior(ambient)), ambient.share
    is_pulse = gain > PULSE_GAIN and (ambient.inset * width > 2 or width * (1 - share) / share > _TOWERS)
    return ambient if is_pulse and is_far_wider(width, share, True) else None


def _gather(frame: Frame, columns: Array) -> _Sample:
    sample = _Sample.join(frame.apply(_load, columns))
    return sample.select(np.argsort(sample.rank))


def _load(readings: Readings, instrument: Instrument, rank: Array) -> _Sample:
    def task(columns: slice) -> _Sample:
        block, _ = load(readings, instrument, columns, Layout.SORTED)
        return _Sample(Points.of(on_grid(block)[0]), block.origin, block.ratio, rank[columns])

    return _Sample.join([part for _, part in over_blocks(task, readings, None)])


def _width(prior: Prior) -> Array:
    """Of the span, in widths of a pulse."""
    return np.median(prior.span / (4 * prior.ratio + 1))


def _scan(sample: _Sample, ambient: Ambient, learns_share: bool) -> Ambient:
    """Try ever smaller σ, each at the share that one round of expectation maximisation gives it."""
    prior, points = sample.prior(ambient), sample.points
    span, step = np.median(prior.span * sample.origin.delta), sample.step
    n_beside, tried = np.full(len(points.size), _NODES_AT_A_GLANCE), []
    for sigma in np.exp(np.arange(np.log(span / 10), np.log(0.02 * step), -1.2)):
        guess = replace(ambient, sigma=sigma)
        if learns_share:
            n_good = peaks.evidence(points, sample.prior(guess), n_beside)[2]
            guess = replace(guess, share=np.clip(1 - n_good / points.count.sum(), 0.01, 0.99))
        tried.append((peaks.evidence(points, sample.prior(guess), n_beside)[0], guess))
        best, found = max(tried, key=lambda each: each[0])
        if best > PULSE_GAIN and tried[-1][0] < best - PULSE_GAIN:
            break
    return found


def _fit(sample: _Sample, start: Ambient, learns_share: bool) -> tuple[Ambient, float]:
    """The likeliest share and σ, and their gain in log-likelihood over background alone."""
    points, total, step = sample.points, sample.points.count.sum(), sample.step

    # A coarse step hides most of what readings say of σ, so the search takes longer strides in it there.
    stride = 1.0 if np.isnan(start.sigma) else np.sqrt(1 + step / start.sigma)

    def at(x: Array) -> Ambient:
        return replace(start, share=expit(x[0]), sigma=start.sigma * np.exp(stride * x[1]))

    def cost(x: Array) -> tuple[float, Array]:
        prior = sample.prior(ambient := at(x))
        gain, slope, n_good = peaks.evidence(points, prior, nodes_beside(points, prior))
        if np.isnan(ambient.sigma):
            return -gain / total, np.array([n_good / total - 1 + ambient.share, 0])
        # Dithered readings may hardly show σ, and the prior keeps it from zero.
        log_prior, nearby = log_noise_prior(ambient.sigma / step * np.exp([0, 1e-3]))
        slope += (nearby - log_prior) / 1e-3
        return -(gain + log_prior) / total, np.array([n_good / total - 1 + ambient.share, -stride * slope / total])

    odds = logit(max(start.share, 0.01) if learns_share else start.share)
    bounds = [logit(_SHARES) if learns_share else (odds, odds), (-4 / stride, 3 / stride)]
    options = {"gtol": 0.05 / total, "ftol": 0.01 / total, "maxfun": 30, "maxls": 5}
    found = scipy.optimize.minimize(cost, [odds, 0], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return at(found.x), -found.fun * total


def _if_even(sample: _Sample, ambient: Ambient) -> Ambient | None:
    """With the span of the readings that it leaves as background, if those are a level floor."""
    points, row, prior = sample.points, sample.points.row, sample.prior(ambient)
    answer, outliers = shared.on_background(points, prior, 0.95)
    apart = (points.values < outliers.good_low[row]) | (points.values > outliers.good_high[row])
    distance = np.abs(points.values - answer.location[row])
    far = apart & (distance > _TAIL_REACH * (0.5 + 3 * prior.ratio[row]))
    if far.sum() < 2 * _FEWEST_IN_THIRD:
        return None
    if ambient.follows_columns:
        return _if_even_in_gates(ambient, (distance * sample.origin.delta[row])[apart], points.weights[apart])

    positions = sample.positions
    low, high = span_of(positions, positions[far], sample.step)
    if not (prior := sample.prior(ambient := replace(ambient, low=low, high=high))).is_resolved.all():
        return None
    room = np.array([answer.location - prior.low, prior.high - answer.location])
    # Only a clear peak says where the value is.
    insets = room.min(axis=0) / prior.span
    through = np.cumsum(np.nan_to_num(outliers.peak_probability, nan=1)[order := np.argsort(insets)] ** 4)
    inset = insets[order[np.searchsorted(through, 0.5 * through[-1])]]
    apart &= (points.values >= prior.low[row]) & (points.values <= prior.high[row])
    # The part of the span that is nearer to the column's value than a reading is.
    nearer = np.minimum(distance, room[:, row]).sum(axis=0) / prior.span[row]
    thirds = np.histogram(nearer[apart], 3, (0, 1), weights=points.weights[apart])[0]
    return replace(ambient, inset=inset) if _is_even(thirds[1:]) else None


def _if_even_in_gates(ambient: Ambient, distance: Array, weights: Array) -> Ambient | None:
    """The background's ``distance`` from each column's value shows the gate's width.

    A width that is fitted so would suit a long tail of the noise too, so the nearest third must also be even.
    """
    reach = np.quantile(distance, _MOST_OF_GATE, method="lower") / _MOST_OF_GATE
    thirds = np.histogram(distance, 3, (0, reach), weights=weights)[0]
    return replace(ambient, high=2 * reach) if _is_even(thirds) else None


def _is_even(thirds: Array) -> bool:
    return bool(thirds.min() >= max(thirds.max() / _MOST_UNEVEN, _FEWEST_IN_THIRD))
