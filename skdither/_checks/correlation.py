"""How far correlation widens an interval.

An estimate's error is, to first order, a weighted sum of its readings' `scores` s. Their spectrum S is taken to be
white noise, alone or with a slow part of height h. That is an AR(1) process with the memory a = exp(−1/τ), or else
flicker:

    S(ω) = 1 + h·(1 − a)² / (1 − 2a·cos ω + a²),        S(ω) = 1 + h·ω₁/ω.

Each term c of the scores' cosine transform is an independent Gaussian, whose variance is proportional to S. So each
spectrum is weighed by its prior and by Whittle's likelihood of m such terms, with the scale integrated out:

    −2·log L = m·log mean(c²/S) + Σ log S.

Nothing is widened while white noise is likely. Scores that come in clumps, as under a ramp of dither, seem correlated
by chance more often. So for that choice log L is divided by κ, which is at least 1:

    κ = K·Σ (sᵢsᵢ₊₁)² / ((Σ sᵢ²)² + (Σ sᵢsᵢ₊₁)²).

A filter or a held sample bends the fast end of the spectrum, in a way that no S follows. So each S may also hold for
only the slowest quarter of the terms, or a quarter of that, and so on. A bin of n faster terms then has a level of its
own, and adds n·log mean(c²) to −2·log L, with a charge of log n for that one more parameter.

The error is a mixture of Gaussians over all those spectra, and the interval is that mixture's. A hum would pass for
correlation, so `hum` takes it out first. Readings that were sorted have no order, and dithered ones that are held
count once each. A constant's interval is not stretched past the readings' own range.

References
----------
Whittle (1953), "Estimation and information in stationary time series".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy.special import ndtr, ndtri, softmax

from skdither._checks import hum
from skdither._checks.fit import Drift, Finding, Fit, once_per_fit
from skdither._checks.scores import Scores
from skdither._integration import Answer, Posterior, gaussian_density, gaussian_reach, interval_ends
from skdither._kernels import find_roots, product
from skdither._readings import Levels, Rows, changes, equal_rows, is_sorted
from skdither._types import Array

# The checks.

_VISITED = 2
"""A movement passes for noise, so the values that were visited lie within about so many of that σ."""


def drift(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.drift is Drift.NONE and not fit.grows:
        return
    yield Finding(
        "drift",
        fit.drifts(Drift.IGNORED),
        "The readings drift or are correlated, so the interval is too narrow. Leave correlation at 'auto' to allow "
        "for that, or follow a moving value with smooth.",
    )
    wider, grew = stretched(fit)
    where = fit.drifts(Drift.ALLOWED_FOR)
    if where.any() or (grew > 1).any():
        yield Finding(
            "drift",
            where,
            "The readings drift or are correlated, so the interval grew {growth:.1f} times; the effective sample "
            "size is about {n_effective:,.0f}. To follow a value that moves, use smooth.",
            {"growth": grew, "n_effective": fit.n_effective},
            answer.covering(grew > 1, wider.low, wider.high, wider.standard_error),
            is_gradual=True,
        )
    yield Finding(
        "drift",
        fit.drifts(Drift.SORTED),
        "The readings run one way only, so they were taken as sorted and independent. If this is the order in which "
        "they came, the value drifts and the interval is too narrow: use smooth.",
    )


def wander_of_a_curve(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if not fit.moves or (fit.one_level | answer.stuck).all():
        return
    yield Finding(
        "drift",
        fit.drifts(Drift.RUNS),
        "The readings scatter about the fit in runs, so the noise is correlated or the value moves in ways that the "
        "fit cannot follow, and its standard errors are too small. Space the readings out.",
    )
    yield Finding(
        "drift",
        fit.drifts(Drift.ROUGH),
        "The value wanders, or the noise is correlated; the readings cannot tell which. The curve follows the "
        "wander, and the rate is the slope of the trend beneath it. If the value is known to be steady, use estimate.",
    )


def movement_under_a_loop(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.drift is Drift.NONE:
        return
    where = fit.drifts(Drift.MOVED)
    if where.any():
        spread = np.nan_to_num(fit.with_sigma_unknown(where).sigma, nan=np.inf)
        yield Finding(
            "drift",
            where,
            "The value moved while the loop ran, so no one value fits and the interval was widened. Start a new "
            "loop, or record the codes and the dither and use smooth.",
            answer=answer.reaching(where, _VISITED * spread, spread),
        )


# A constant's readings.

_FEWEST_HOLDS = 20
"""Fewer runs of equal dithered readings are more likely a dither that steps slowly."""
_MOSTLY_DISTINCT = 0.75
"""Of the readings. With more distinct values, or more runs, too few are held to matter."""
_RUNS_FOR_A_VALUE = 1.3
"""A held value has one run. With more than so many, the repeats come from a dither of few values."""
_LEVERAGE = 2.0
"""Steps that the estimate from two levels may move for each step that their mean does, as when one level is rare."""


def allowing_for_dependence(fit: Fit, scores: Scores, posterior: Posterior, noise_scale: Array, widen: bool) -> Fit:
    """With what the readings' order shows. Unless asked to ``widen`` the interval, this only notes it."""
    series = fit.series
    assert series is not None
    good = fit.good
    has_an_order = series.weights is None
    if not (has_an_order and len(scores.kept)):
        return fit
    found = _of_means(scores.centred(), scores.kept, scores.size, fit.confidence)
    if len(scores.kept) < len(fit):
        found = _Correlation.none(len(fit)).with_rows(scores.rows, found)
    growth = found.growth
    evident = found.evident
    suspects = np.flatnonzero(evident | (growth != 1))
    none_are_held = good.each_once
    if none_are_held and not len(suspects) and not found.hums.any():
        return fit

    was_sorted = np.zeros(len(fit), dtype=bool)
    if len(suspects):
        was_sorted[suspects] = is_sorted(series.steps[suspects])
        growth[was_sorted] = 1

    dithered = ~fit.spacing.repeats
    repeating = np.flatnonzero(dithered & ~was_sorted & (good.size < _MOSTLY_DISTINCT * good.count))
    if len(repeating):
        steps = series.steps[repeating]
        levels = good.select(repeating)
        answer = fit.answer.select(repeating)
        held = _growth_from_holds(steps, levels, answer, posterior, noise_scale[repeating])
        growth[repeating] = np.maximum(growth[repeating], held)
        evident[repeating] |= held > 1

    if not (evident | found.hums | (growth != 1)).any():
        return fit
    kind = np.where(was_sorted, Drift.SORTED, Drift.ALLOWED_FOR if widen else Drift.IGNORED)
    noted = replace(fit, drift=np.where(evident, kind, Drift.NONE), hums=found.hums)
    if not widen:
        return noted
    # A hum has passed for noise where the growth is below 1. On a few plain levels, rounding has a bias to be covered.
    narrowed = fit.answer.scaled(np.where(fit.few_levels, 1, np.minimum(growth, 1)))
    return replace(noted, answer=narrowed, growth=np.maximum(growth, 1))


def _growth_from_holds(steps: Array, good: Levels, answer: Answer, posterior: Posterior, noise_scale: Array) -> Array:
    """For dithered readings that are each repeated: the interval of one from each run, over that of all.

    With little noise most scores are zero, so they hardly show it, and the error falls faster than 1/√K.
    """
    n_runs = 1 + (np.abs(changes(steps)) > 0).sum(axis=1)
    n_outliers = (~np.isnan(steps)).sum(axis=1) - good.count
    has_long_runs = (n_runs >= _FEWEST_HOLDS) & (n_runs < _MOSTLY_DISTINCT * good.count)
    runs_are_distinct = n_runs < _RUNS_FOR_A_VALUE * good.size + n_outliers
    held = has_long_runs & runs_are_distinct
    growth = np.ones(len(good))
    if not held.any():
        return growth

    part = good.select(held)
    once_each = Levels(part.values, part.weights * (n_runs[held] / part.count)[:, None], part.size, part.bounds)
    of_runs = posterior.integrate(once_each, noise_scale[held])
    of_all = answer.select(held)
    with np.errstate(invalid="ignore"):
        reach = np.maximum(of_runs.high - of_all.location, of_all.location - of_runs.low)
        growth[held] = np.fmax(2 * reach / of_all.width, 1)
    return growth


@once_per_fit
def stretched(fit: Fit) -> tuple[Answer, Array]:
    """The answer once its random error has the fit's growth; and the factor by which its interval really grew."""
    answer = fit.answer
    good = fit.good
    growth = np.full(len(fit), fit.growth, dtype=float)
    # A line's answer comes widened, since each of its directions grows by its own factor.
    if fit.moves or not fit.grows:
        return answer, growth

    factor = growth.copy()
    rows = np.flatnonzero(fit.unidentified)
    # There the rest of the interval is ignorance of σ, which correlation leaves as it is.
    random_variance = _LEVERAGE**2 * good.select(rows).variance / good.count[rows]
    random_share = np.minimum(random_variance / answer.standard_error[rows] ** 2, 1)
    factor[rows] = np.sqrt(1 + (growth[rows] ** 2 - 1) * random_share)

    scaled = answer.scaled(factor)
    low = np.maximum(scaled.low, good.least)
    high = np.minimum(scaled.high, good.greatest)

    wider = answer.covering((factor > 1) & np.isfinite(answer.width), low, high)
    grew = np.fmax(wider.width / answer.width, 1)
    return replace(wider, standard_error=answer.standard_error * grew), grew


# Any scores.

FEWEST_SCORES = 8
"""Fewer scores have no spectrum to speak of."""
_LIKELY, _EVIDENT = 0.5, 0.05
"""The probabilities of white noise below which the interval is widened, and flagged. Independent readings pass them at
most one time in 25, and one in 100."""
SLIGHT_GROWTH = 1.05
"""Millions of readings can prove a correlation too weak to matter. Below this growth it earns no flag."""
_LEAST_GROWTH = 0.5
"""Under a hum. One that keeps time with the sampling repeats its rounding errors, which the scores cannot show."""

_LEAST_WHITE = 0.01
"""Of the scores' power, added as white noise. The faint fast end of a smooth movement must not dictate the slow end."""
_ONE_CROSSING = 0.25
"""The power of one reading that crosses a threshold. It is added too, so that a few tiny scores do not count."""
_TINY = 1e-20
"""Stands in for the power of a band in which a fit has left no cosine free."""
_FAINTEST = 1e-9
"""And this for that of scores that are all zero."""
_DECISIVE = 60
"""Log-odds. Single precision holds their exponential."""
_TOLERANCE = 0.03
"""On the logarithm of an interval's tail, before the last step about squares it."""

_N_SINGLE_BINS = 4
_BINS_IN_AN_OCTAVE = 2
"""The slowest few cosines have a bin each, and the others share them."""
_PLACES_IN_BIN = np.array([0.17, 0.5, 0.83])
"""The middles of its thirds, over which a spectrum is averaged."""
_NARROWING, _FEWEST_IN_A_BAND = 4, 32
"""Fewer cosines would leave their level in doubt, which the mixture does not allow for."""
_FLICKER_IN_MEAN = 2
"""Times its height. Flicker has no long-run mean, so the mean is given the power at half the lowest frequency."""

_SHORTEST_TIME = 0.5
"""In readings. The longest is twice the record, which cannot be told from any longer."""
_LOWEST, _HIGHEST = 0.3, 3e3
"""The heights run from 0.3, which is too weak to be seen, to 3,000 K, which is past ``_STRONGEST`` at every time."""
_TIMES_IN_AN_OCTAVE = 1.5
"""Time constants, for each height in an octave."""
_FINER_FROM, _FINER_POWER, _MOST_FINER = 100, 0.3, 4
"""A long record tells closer spectra apart. From so many readings, both get finer as this power of their number."""
_LEAST_SEEN = 1.5
"""Times the white noise, at the lowest frequency. A weaker process counts as white."""
_STRONGEST = 300.0
"""The process's variance over the white noise's, at which it is a pure AR(1) for all purposes."""
# Short records show little, so there the prior leans further to white noise and to short memory, as 1/√K. It was set by
# simulation to widen about 4% of independent columns; any fewer, and 100 dithered AR(1) readings cover under 90%.
_WHITE_LEAN, _MOST_WHITE = 1.6, 0.9
"""The prior probability of white noise is a half, and this over √K."""
_SHORT_LEAN, _SHORT_POWERS = 5, (0.15, 0.6)
"""A time's prior falls as a power of it, which is this over √K, within these bounds."""


@dataclass(frozen=True)
class _Correlation(Rows):
    growth: Array
    """Of the interval. It is 1 unless correlation is likely, and below 1 only where a hum passed for noise."""
    evident: Array
    """Whether that earns a flag."""
    hums: Array

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.ones(n), np.zeros(n, dtype=bool), np.zeros(n, dtype=bool))


def _of_means(scores: Array, good: Array, size: Array, confidence: float) -> _Correlation:
    """Each row of ``scores`` has a mean of zero, and is zero but at the ``size`` readings that are ``good``."""
    closed = _closed_up(scores, good, size)
    lags = _Lags.of(closed)
    found = _for_wander(closed, size, lags.clumping(size), np.zeros((len(scores), 0)), confidence)

    suspects = np.flatnonzero((found.growth > 1) | hum.may_hum(lags.correlations, size))
    if not len(suspects):
        return found
    for rows, clocked, is_there in hum.on_their_clocks(scores[suspects], good[suspects]):
        hums = hum.count_cycles(clocked) > 0
        if hums.any():
            found = found.with_rows(suspects[rows[hums]], _beside_hum(clocked[hums], is_there[hums], confidence))
    return found


class _Lags(NamedTuple):
    """For each row of scores."""

    power: Array
    correlations: Array
    """Of those that are one apart, and two."""
    squared_products: Array
    """Of neighbours, summed."""

    @classmethod
    def of(cls, scores: Array) -> Self:
        products = scores[:, 1:] * scores[:, :-1]
        sums = [
            np.einsum("ij,ij->i", scores, scores),
            np.einsum("ij->i", products),
            np.einsum("ij,ij->i", scores[:, 2:], scores[:, :-2]),
        ]
        power, *lagged = np.array(sums, float)
        power += _FAINTEST
        return cls(power, lagged / power, np.einsum("ij,ij->i", products, products))

    def clumping(self, size: Array | int) -> Array:
        """κ. The lag's term takes out part of what correlation itself adds, lest that hide its own evidence."""
        return np.maximum(size * self.squared_products / (self.power**2 * (1 + self.correlations[0] ** 2)), 1)


def covariance_for_correlation(scores: Array, good: Array, directions: Array, confidence: float) -> Array:
    """The covariance of the ``good`` scores' sums along orthonormal ``directions``, over that of independent scores.

    The fit has made each sum zero, and so has used up those cosines. Its errors stand unless correlation is evident.
    """
    _, clocked, is_there = next(hum.on_their_clocks(scores[None], good[None]))
    taken = hum.take_out(clocked, is_there)
    rest = taken.rest[is_there]
    deviation = taken.rest_deviation[0]

    spectra = _spectra(len(rest))
    cosines = fft.dct(directions, axis=0, norm="ortho")
    free = spectra.n_in_bin - spectra.binned((cosines**2).sum(axis=1))
    clumping = _Lags.of(rest[None]).clumping(len(rest))
    periodogram = _Periodogram.of(rest[None].copy(), free.clip(0), taken.lines, clumping)
    is_evident = periodogram.chance_of_white(spectra)[0] < _EVIDENT
    growth = periodogram.growth_of_cosines(spectra, confidence) if is_evident else np.ones(len(rest))
    of_wander = cosines * (deviation * growth)[:, None]
    covariance: Array = of_wander.T @ of_wander
    if not taken.lines.any():
        return covariance

    # The fit may have taken up one phase of a hum. So the other, which the imaginary part holds, stands for it.
    wave = (scores[good] - deviation * rest) / np.linalg.norm(scores)
    of_hum = 2 / np.sqrt(len(rest)) * fft.rfft(wave).conj() @ fft.rfft(directions, axis=0)
    return np.asarray(covariance + np.outer(of_hum, of_hum.conj()).real)


def _closed_up(scores: Array, good: Array, size: Array) -> Array:
    """The ``size`` good scores of each row, followed by zeros."""
    if size.min() == scores.shape[1]:
        return scores
    rows = np.flatnonzero(size < scores.shape[1])
    part = np.zeros_like(scores[rows])
    part[np.arange(scores.shape[1]) < size[rows, None]] = scores[rows][good[rows]]
    closed = scores.copy()
    closed[rows] = part
    return closed


def _for_wander(scores: Array, size: Array, clumping: Array, lines: Array, confidence: float) -> _Correlation:
    """Each row has ``size`` scores, and then zeros. ``lines`` are the hums that were taken out of it."""
    growth, chance_of_white = np.ones((2, len(size)))
    for rows in equal_rows(size[:, None], size >= FEWEST_SCORES):
        n = int(size[rows[0]])
        spectra = _spectra(n)
        periodogram = _Periodogram.of(scores[rows, :n], spectra.n_in_bin, lines[rows], clumping[rows])
        chance_of_white[rows] = periodogram.chance_of_white(spectra)
        likely = chance_of_white[rows] < _LIKELY
        if likely.any():
            growth[rows[likely]] = np.maximum(periodogram.select(likely).growth_of_mean(spectra, confidence), 1)
    evident = (chance_of_white < _EVIDENT) & (growth > SLIGHT_GROWTH)
    return _Correlation(growth, evident, hums=np.asarray(lines.any(axis=1)))


def _beside_hum(scores: Array, good: Array, confidence: float) -> _Correlation:
    """The interval that the readings would have without their hum, and then the hum's own mean as a known error."""
    taken = hum.take_out(scores, good)
    size = good.sum(axis=1)
    closed = _closed_up(taken.rest, good, size)
    rest = _for_wander(closed, size, _Lags.of(closed).clumping(size), taken.lines, confidence)
    reach = taken.rest_deviation * rest.growth
    # Beside a known error, the interval can miss on one side only.
    with_leftover = (np.abs(taken.leftover) + reach * ndtri(confidence)) / gaussian_reach(confidence)
    growth = np.maximum(np.maximum(reach, with_leftover), _LEAST_GROWTH)
    return _Correlation(growth, rest.evident & (reach > SLIGHT_GROWTH), rest.hums)


# Whittle's posterior.


@dataclass(frozen=True)
class _Periodogram(Rows):
    power: Array
    """Of shape (rows, bins). That of the cosines in a bin together, in units of the scores' variance."""
    counts: Array
    """How many of them are free to show the noise."""
    clumping: Array
    """For each row, κ."""

    @classmethod
    def of(cls, scores: Array, free: Array, lines: Array, clumping: Array) -> Self:
        """``free`` is the number of cosines in each bin that the fit has left. The ``scores`` are overwritten."""
        spectra = _spectra(scores.shape[1])
        cosines = fft.dct(scores, axis=1, norm="ortho", overwrite_x=True)
        n_free = free.sum()
        power = spectra.binned(np.square(cosines, out=cosines)) + _ONE_CROSSING / n_free * free
        power *= n_free / power.sum(axis=1, keepdims=True)
        if not lines.size:
            return cls((power + _LEAST_WHITE * free) / (1 + _LEAST_WHITE), free[None].repeat(len(power), 0), clumping)

        counts = free * _clear_of(lines, spectra.edges)
        power[counts == 0] = 0
        mean = power.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True).clip(1)
        return cls((power + _LEAST_WHITE * counts * mean) / (1 + _LEAST_WHITE), counts, clumping)

    def chance_of_white(self, spectra: "_Spectra") -> Array:
        # In place and in single precision, since a block's rows times its spectra are as many as its readings.
        weights = _deviance(self.power, self.counts, spectra, np.float32)[0]
        weights *= (-0.5 / self.clumping[:, None]).astype(np.float32)
        weights += spectra.log_prior.astype(np.float32)
        weights -= weights[:, :1].copy()
        np.exp(weights.clip(-_DECISIVE, _DECISIVE, out=weights), out=weights)
        return np.asarray(1 / np.einsum("ij->i", weights))

    def growth_of_mean(self, spectra: "_Spectra", confidence: float) -> Array:
        weights, level = self._posterior(spectra)
        return _half_width(weights, level * spectra.variance_of_mean, confidence)

    def growth_of_cosines(self, spectra: "_Spectra", confidence: float) -> Array:
        """For one row: that of its mean, and then of its sum along each other cosine."""
        weights, level = self._posterior(spectra)
        has_own_level = ~spectra.bands.T & (self.counts.T > 0)
        variance = np.where(has_own_level[..., None], self._own_levels.T[..., None], level / spectra.inverse[:, None])
        variance = np.concatenate([level * spectra.variance_of_mean, variance])
        growth = _half_width(np.broadcast_to(weights, variance.shape), variance, confidence)
        return growth.repeat(np.diff(spectra.edges, prepend=-1))

    def _posterior(self, spectra: "_Spectra") -> tuple[Array, Array]:
        """The probabilities and the levels, of shape (rows, bands, spectra)."""
        in_bands = [_deviance(self.power * band, self.counts * band, spectra, np.float64) for band in spectra.bands]
        deviance, level = np.stack(in_bands, axis=2)
        alone = self.counts * np.log(self._own_levels) + np.log(self.counts.clip(1))
        deviance += product(alone, ~spectra.bands.T)[..., None]
        return softmax(spectra.log_prior - 0.5 * deviance, axis=(1, 2)), level

    @property
    def _own_levels(self) -> Array:
        return np.divide(self.power, self.counts, out=np.ones(self.power.shape), where=self.counts > 0)


def _deviance(power: Array, counts: Array, spectra: "_Spectra", precision: type) -> tuple[Array, Array]:
    """For each row and spectrum: −2·log L of the bins that count, and mean(c²/S), which is the white noise's level."""
    n_cosines = counts.sum(axis=1, keepdims=True)
    shares = (power + _TINY) / np.maximum(n_cosines, 1)
    level = product(shares.astype(precision), spectra.inverse.astype(precision))
    deviance: Array = np.log(level)
    deviance *= n_cosines.astype(precision)
    are_alike = len(counts) == 1 or (counts == counts[0]).all()
    deviance += product(counts[:1] if are_alike else counts, spectra.logarithm).astype(precision)
    return deviance, level


def _clear_of(lines: Array, edges: Array) -> Array:
    """Of shape (rows, bins). Each cosine has half a cycle more than the one before."""
    cosine = 2 * lines[..., None]
    spilt = (edges[1:] > (1 - hum.SPILL) * cosine) & (edges[:-1] < (1 + hum.SPILL) * cosine)
    return np.asarray(~spilt.any(axis=1))


def _half_width(weights: Array, variance: Array, confidence: float) -> Array:
    """The half-width of each row's mixture of centred Gaussians, over that of a standard one."""
    weights = weights.reshape(len(weights), -1)
    scale = np.sqrt(variance).reshape(weights.shape)
    tail, _ = interval_ends(confidence)
    z_without_growth = -ndtri(tail) / scale

    def excess_in_tail(rows: Array | slice, log_growth: Array) -> tuple[Array, Array]:
        """In logarithms, and its slope."""
        z = np.exp(log_growth)[:, None] * z_without_growth[rows]
        beyond = np.einsum("ij,ij->i", weights[rows], ndtr(-z)) + 1e-300
        # The density at a greater z is nothing, and slow to find.
        slope = -np.einsum("ij,ij->i", weights[rows], z * gaussian_density(np.minimum(z, 30)))
        return np.log(beyond / tail), slope / beyond

    if_gaussian = 0.5 * np.log(np.einsum("ij,ij->i", weights, scale**2))
    least, greatest = np.log(scale.min(axis=1)), np.log(scale.max(axis=1))
    return np.exp(find_roots(excess_in_tail, if_gaussian, least, greatest, tolerance=_TOLERANCE)[0])


# The spectra that are weighed.


@dataclass(frozen=True)
class _Spectra:
    """For a record of one length. The first is white."""

    edges: Array
    """Of the frequency bins, as counts of cosines."""
    bands: Array
    """Of shape (bands, bins): where a spectrum may hold. The first has all the bins."""
    inverse: Array
    logarithm: Array
    """Both of shape (bins, spectra)."""
    log_prior: Array
    variance_of_mean: Array
    """Times K."""

    @cached_property
    def n_in_bin(self) -> Array:
        return np.diff(self.edges).astype(float)

    def binned(self, terms: Array) -> Array:
        """Summed along the last axis, which has one for the mean and then one for each cosine."""
        return np.add.reduceat(terms, 1 + self.edges[:-1], axis=-1)


@lru_cache(maxsize=32)
def _spectra(n: int) -> _Spectra:
    edges = _bin_edges(n)
    cosine = edges[:-1, None] + 1 + (np.diff(edges)[:, None] - 1) * _PLACES_IN_BIN
    frequency = np.pi / n * cosine

    times, heights = _times_and_heights(n)
    time, height = (each.ravel() for each in np.meshgrid(times, heights))
    memory = np.exp(-1 / time)
    shape = (1 - memory) ** 2 / (1 - 2 * memory * np.cos(frequency[..., None]) + memory**2)
    # The mean of a record that is not much longer than the memory varies less than the height alone would say.
    shortfall = 2 * memory * (1 - memory**n) / (n * (1 - memory**2))
    process_variance = height * np.tanh(0.5 / time)

    # Flicker has the prior of the longest time.
    spectrum = 1 + np.hstack([height * shape.mean(axis=1), heights * (1 / cosine).mean(axis=1, keepdims=True)])
    variance_of_mean = 1 + np.append(height * (1 - shortfall), _FLICKER_IN_MEAN * heights)
    time = np.append(time, np.full(len(heights), times[-1]))
    kept = (spectrum[0] > _LEAST_SEEN) & (np.append(process_variance, heights / n) < _STRONGEST)

    with_white = np.column_stack([np.ones(len(spectrum)), spectrum[:, kept]])
    n_bands = 1 + max(int(np.emath.logn(_NARROWING, n / _FEWEST_IN_A_BAND)), 0)
    return _Spectra(
        edges=edges,
        bands=edges[1:] <= n / _NARROWING ** np.arange(n_bands)[:, None],
        inverse=1 / with_white,
        logarithm=np.log(with_white),
        log_prior=np.log(_prior(time[kept], n)),
        variance_of_mean=np.append(1, variance_of_mean[kept]),
    )


def _bin_edges(n: int) -> Array:
    n_shared = int(_BINS_IN_AN_OCTAVE * np.log2(n / _N_SINGLE_BINS))
    shared = np.round(np.geomspace(_N_SINGLE_BINS, n - 1, n_shared + 1))
    return np.union1d(np.arange(_N_SINGLE_BINS + 1), shared).astype(np.intp)


def _times_and_heights(n: int) -> tuple[Array, Array]:
    in_an_octave = np.clip((n / _FINER_FROM) ** _FINER_POWER, 1, _MOST_FINER)
    longest = 2 * n
    n_times = int(_TIMES_IN_AN_OCTAVE * in_an_octave * np.log2(longest / _SHORTEST_TIME))
    n_heights = int(in_an_octave * np.log2(_HIGHEST / _LOWEST * n))
    return np.geomspace(_SHORTEST_TIME, longest, n_times), np.geomspace(_LOWEST, _HIGHEST * n, n_heights)


def _prior(time: Array, n: int) -> Array:
    """Of white noise, and then of the processes with those times."""
    of_white = min(0.5 + _WHITE_LEAN / np.sqrt(n), _MOST_WHITE)
    weights = time ** -np.clip(_SHORT_LEAN / np.sqrt(n), *_SHORT_POWERS)
    return np.append(of_white, (1 - of_white) * weights / weights.sum())
