"""What is left of the Gaussian answer if the noise has another shape.

Under even dither the plain mean is unbiased, but carries the rounding errors. The Gaussian fit predicts each of those
as a sawtooth of the reading's place within the step, smoothed by σ. That place is the dither's alone, so the sawtooth
has mean zero whatever the noise. So this has no bias, and is the estimate:

    mean of (y − sawtooth(y − μ, σ)).

The Gaussian interval moves there, and widens to the standard error of that mean if it is greater.

Without dither, rounding biases the mean by an amount b that depends on the value, on σ and on the shape. Each cell is
one choice of all three, and gives the level k a share pₖ. The counts nₖ then give a posterior over the cells, and so
over b:

    log p(cell | counts) = Σ nₖ·log pₖ + log prior(shape) + log prior(σ) + a constant.

Very many readings count as fewer, since no shape is exactly right. The shapes are two-piece generalized Gaussians, from
peaked to flat and from even to nearly one-sided, and a hum.

The Gaussian estimate stands. Its interval also covers the mean less b, with the errors of both added in quadrature; the
mean with a small b of either sign; on two levels, their threshold; and among glitches, all of the commonest level.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from skdither._checks.dither import is_uneven, places_in_step
from skdither._checks.fit import Finding, Fit, once_per_fit
from skdither._checks.precision import printing_error
from skdither._checks.scores import Scores
from skdither._integration import Answer, gaussian_reach, interval_ends, log_noise_prior, plain_mean
from skdither._kernels import NO_SAWTOOTH_FROM
from skdither._outliers import BACKGROUND_SHARE
from skdither._readings import UNDER_TWO_STEPS, Levels
from skdither._types import Array

# Dithered readings.

_MOST_IN_TAIL = 2
_MOST_DEVIATIONS, _MOST_SIGMAS = 20.0, 100.0
"""Lognormal noise seldom leaves more readings beyond a gap, or further off. The rest understate its σ."""


def allowing_for_skew(fit: Fit, scores: Scores) -> Fit:
    """Move each answer to the mean less the sawtooth, and widen it to the standard error of that."""
    answer, good = fit.answer, fit.good
    # At a rail, in uneven codes or on a background, the mean itself is biased.
    moves = scores.varies & ~fit.spacing.plain & good.is_ordinary & (good.count >= 2) & np.isfinite(answer.sigma)
    if fit.has_outliers:
        moves &= fit.outliers.n_near <= BACKGROUND_SHARE * fit.every.count

    if moves.any():
        quiet = moves & (answer.sigma < NO_SAWTOOTH_FROM)
        n_quiet = np.count_nonzero(quiet)
        has_noisy = n_quiet < np.count_nonzero(moves)
        mean, variance = np.array(good.moments()[1:]) if has_noisy else np.zeros((2, len(fit)))
        if n_quiet:
            among = quiet[scores.rows]
            moves[quiet] = ~_had_uneven_dither(fit, scores)[among]
            shift, its_variance = scores.moments()
            mean[quiet], variance[quiet] = answer.location[quiet] + shift[among], its_variance[among]
        answer = _moved_to_mean(answer, moves, good.count, mean, variance)
    return replace(fit, answer=_reaching_the_tail(fit, answer) if fit.has_outliers else answer)


def _had_uneven_dither(fit: Fit, scores: Scores) -> Array:
    """For the rows of the ``scores``."""
    if fit.uneven_dither is not None:
        return fit.uneven_dither[scores.rows]
    return is_uneven(places_in_step(scores.errors), scores.weights, scores.ratio)


def _reaching_the_tail(fit: Fit, answer: Answer) -> Answer:
    """A tail that is longer than exponential leaves gaps, so one or two near outliers may belong in the mean."""
    outliers = fit.outliers
    are_few = (outliers.n_near > 0) & (outliers.n_near <= _MOST_IN_TAIL) & (outliers.n_far == 0)
    if not are_few.any():
        return answer
    every, good = fit.every.select(are_few), fit.good.select(are_few)
    pull = np.zeros(len(fit))
    pull[are_few] = every.mean - good.mean
    distance = np.abs(pull[are_few]) * every.count / outliers.n_near[are_few]
    furthest = np.minimum(_MOST_DEVIATIONS * np.sqrt(good.variance), 0.5 + _MOST_SIGMAS * answer.sigma[are_few])
    may_be_tail = are_few & ~fit.borrows_sigma
    may_be_tail[are_few] &= distance < furthest
    return answer.covering(may_be_tail, answer.low + pull, answer.high + pull)


def _moved_to_mean(answer: Answer, where: Array, count: Array, mean: Array, variance: Array) -> Answer:
    error = np.sqrt(np.maximum(variance, 0) / np.maximum(count - 1, 1))
    widens = where & (error > answer.standard_error)
    growth = np.divide(error, answer.standard_error, out=np.ones(len(error)), where=widens)
    low, high = mean + growth * (np.array([answer.low, answer.high]) - answer.location)
    moved = [mean, growth * answer.standard_error, low, high]
    as_they_were = [answer.location, answer.standard_error, answer.low, answer.high]
    location, standard_error, low, high = np.where(where, moved, as_they_were)
    return replace(answer, location=location, standard_error=standard_error, low=low, high=high)


# Plain readings.

_EITHER_WAY = 0.069
"""In steps. Up to this size the counts show how large a bias may be, but not its sign. It is the most by which uniform
noise biases the mean the other way than Gaussian noise does: the first trough of the sinc function, over π."""
_NEARLY_ALL = 0.95
"""Of the readings. Even Laplace's noise then puts only one in 8,000 two levels away."""


def two_levels(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """The value may be anywhere from the mean of two neighbouring levels to their threshold."""
    if not fit.may_keep_to_levels:
        return
    where = _leans_on_shape(fit) & fit.unidentified & (fit.good.size == 2) & ~fit.good.has_rail
    if where.any():
        yield Finding(
            "sigma_unidentified",
            where,
            "Two levels show neither sigma nor the shape of the noise, so the interval holds both their threshold "
            "and their mean, {good_mean}. Give sigma, pool it over several quantities, or add dither. If the "
            "readings count clock ticks or encoder pulses, or had a whole step of dither that was not recorded, the "
            'mean is right: pass noise="uniform".',
            fit.quoting(good_mean=fit.good.mean),
        )


def any_shape(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if not fit.may_keep_to_levels:
        return
    where = _leans_on_shape(fit)
    rows = np.flatnonzero(where)
    if not len(rows):
        return
    low, high = np.full((2, len(fit)), np.nan)
    low[rows], high[rows] = _interval(fit, rows)
    wider = replace(answer, low=low, high=high, standard_error=0.5 * (high - low) / gaussian_reach(fit.confidence))
    wider = wider.with_error(printing_error(fit)[0], fit.confidence)
    yield Finding(
        "shape_unidentified",
        False,
        "So few levels cannot show the shape of the noise, and allowing for any shape has widened the interval. If "
        'the noise is Gaussian, it is only {gaussian_low} to {gaussian_high}: pass noise="gaussian". Or add dither.',
        fit.quoting(gaussian_low=answer.low, gaussian_high=answer.high),
        answer.covering(where, wider.low, wider.high, wider.standard_error),
        is_gradual=True,
    )


@once_per_fit
def _leans_on_shape(fit: Fit) -> Array:
    if fit.shapes is None:
        return np.zeros(len(fit), dtype=bool)
    has_a_spread = (fit.good.size > 1) & (fit.good.count >= 2)
    return fit.few_levels & has_a_spread & ~fit.known & ~fit.answer.stuck


def _interval(fit: Fit, rows: Array) -> tuple[Array, Array]:
    assert fit.shapes is not None
    levels = fit.good.select(rows).as_ordinary()

    def solver(histograms: Levels, _: Array) -> Array:
        return rounding_bias(histograms, fit.confidence)

    biases, _ = fit.shapes.solve(solver, levels, settings=np.ones((len(rows), 1)))
    bias, least_bias, most_bias = biases.T
    plain = plain_mean(levels, fit.confidence)
    mean = plain["location"]
    growth = np.broadcast_to(fit.growth, len(fit))[rows]
    random_below = growth * (mean - plain["low"])
    random_above = growth * (plain["high"] - mean)

    # A rail or an uneven code biases the mean in another way, which the Gaussian answer has allowed for.
    irregular = (fit.good.has_rail | fit.good.is_uneven)[rows]
    centre = np.where(irregular, fit.answer.location[rows], mean - bias)
    # The greater the bias, the lower the value.
    if_sign_is_right = (
        centre - np.hypot(most_bias - bias, random_below),
        centre + np.hypot(least_bias - bias, random_above),
    )
    doubtful_size = np.minimum(np.maximum(np.abs(least_bias), np.abs(most_bias)), _EITHER_WAY)
    if_either_sign = (
        centre + bias - np.hypot(doubtful_size, random_below),
        centre + bias + np.hypot(doubtful_size, random_above),
    )
    # On two levels, no noise at all would put the value at their threshold.
    threshold = 0.5 * (levels.least + levels.greatest)
    if_two_levels = np.where(levels.size == 2, [threshold, mean], centre)
    # No noise that keeps nearly all readings on one level reaches past the next. If some do, or there is a background,
    # the few others may all be strays, and the value anywhere in that level.
    fullest = levels.values[np.arange(len(levels)), levels.weights.argmax(axis=1)]
    reaches_past = np.maximum(levels.greatest - fullest, fullest - levels.least) > UNDER_TWO_STEPS
    has_glitches = (reaches_past | fit.borrows_sigma[rows]) & (levels.weights.max(axis=1) > _NEARLY_ALL * levels.count)
    if_glitches = np.where(has_glitches, [fullest - 0.5, fullest + 0.5], centre)

    reached = np.array([*if_sign_is_right, *if_either_sign, *if_two_levels, *if_glitches])
    return reached.min(axis=0), reached.max(axis=0)


# The bias of their mean.

# The prior weights were set by the calibrations `shape/plain` and `gaussian/plain`, which show the cover that they
# give and its price on Gaussian noise.
_LAPLACE, _GAUSSIAN, _UNIFORM = 1.0, 2.0, 200.0
"""The power p in the density exp(−|x|ᵖ)."""
_EVEN_WEIGHTS = {_LAPLACE: 2.0, _GAUSSIAN: 48.0, _UNIFORM: 7.0}
_SKEWS, _SKEWED_WEIGHT = (2.0, 8.0), 1.0
"""One side's scale over the other's, for a Laplace and a Gaussian peak, each way round."""
_HUM_BLURS, _HUM_WEIGHT = (0.15, 0.3), 5.0
"""The Gaussian noise on a hum, over its amplitude."""
_N_PHASES = 32
"""Of a hum. They lie closer together than its blur."""
_X = np.linspace(-16, 16, 6401)
"""Where the densities are worked out: as far as Laplace's has any mass."""

_MOST_READINGS = 600
"""More count as this many, since real noise has none of the shapes exactly, and the nearest must not win outright."""
_LOCATIONS = np.arange(-0.2, 0.8, 1 / 32)
_RATIOS = np.geomspace(0.06, 1.2, 40)
"""Fine enough for that many readings. A column is mirrored so that its mean lies from 0 to ½."""
_REACH = 4
"""Levels on each side that are told apart."""
_LEAST_SHARE = 1e-6
"""Of the readings, on any level. One stray reading then cannot rule out a shape."""

_GROUP = 40
"""Cells in a group. Each product is then too small to wake BLAS's threads, which would fight ours."""
_COLUMNS_AT_ONCE = 8
"""Their cells stay in the processor's cache."""
_NEGLIGIBLE_LOG = np.float32(-30)
"""Below the posterior's peak. Much lower, and the exponentials would be subnormal numbers, which are slow."""


@dataclass(frozen=True)
class _Cells:
    log_terms: Array
    """Of shape (cells in a group, levels and a last row for the prior, groups), with the groups in order of bias."""
    bias: Array
    """The mean of each group of cells."""


def rounding_bias(levels: Levels, confidence: float) -> Array:
    """For each column, a row of the posterior mean of its mean's bias and the ends of an interval for that bias."""
    nearest_level = np.round(levels.mean - levels.least) + levels.least
    mirrored = levels.mean < nearest_level
    offsets = levels.values - nearest_level[:, None]
    posterior = _posterior_of_bias(_counts(levels, np.where(mirrored[:, None], -offsets, offsets)))

    bias = _cells().bias
    mean = posterior @ bias
    low, high = (_quantile(posterior, bias, each) for each in interval_ends(confidence))
    return np.where(mirrored, [-mean, -high, -low], [mean, low, high]).T


def _counts(levels: Levels, offsets: Array) -> Array:
    """On each level within reach, and a last entry of 1 for the prior."""
    is_on_level = np.rint(offsets).clip(-_REACH, _REACH)[..., None] == np.arange(-_REACH, _REACH + 1)
    counts = np.einsum("ij,ijk->ik", levels.weights, is_on_level)
    discount = np.minimum(_MOST_READINGS / levels.count, 1)
    return np.column_stack([counts * discount[:, None], np.ones(len(levels))]).astype(np.float32)


def _posterior_of_bias(counts: Array) -> Array:
    """Each column's probability for each group of cells."""
    cells = _cells()
    posterior = np.empty((len(counts), len(cells.bias)))
    for start in range(0, len(counts), _COLUMNS_AT_ONCE):
        rows = slice(start, start + _COLUMNS_AT_ONCE)
        # Each column has products of its own. In one for all, some processors round a row by its place in it.
        log_joint = (counts[rows, None, None] @ cells.log_terms)[:, :, 0]
        log_joint -= log_joint.max(axis=(1, 2), keepdims=True)
        np.maximum(log_joint, _NEGLIGIBLE_LOG, out=log_joint)
        posterior[rows] = np.exp(log_joint, out=log_joint).sum(axis=1)
    return posterior / posterior.sum(axis=1, keepdims=True)


def _quantile(posterior: Array, bias: Array, probability: float) -> Array:
    """Each group's probability is spread evenly over its width."""
    widths = np.gradient(bias)
    through = np.cumsum(posterior, axis=1)
    share_passed = np.clip((probability - through) / posterior + 1, 0, 1)
    return bias[0] - 0.5 * widths[0] + share_passed @ widths


@cache
def _cells() -> _Cells:
    of_each_shape = [_cells_of_shape(weight, density) for weight, density in _shapes()]
    log_terms = np.hstack([terms for terms, _ in of_each_shape])
    bias = np.hstack([bias for _, bias in of_each_shape])
    order = np.argsort(bias)
    grouped = log_terms[:, order].reshape(len(log_terms), -1, _GROUP).transpose(2, 0, 1)
    return _Cells(np.ascontiguousarray(grouped, np.float32), bias[order].reshape(-1, _GROUP).mean(axis=1))


def _cells_of_shape(weight: float, density: Array) -> tuple[Array, Array]:
    """At each location and ratio: the log of each level's share and of the prior; and the bias of the mean."""
    mass = density / density.sum()
    centred = _X - mass @ _X
    standardised = centred / np.sqrt(mass @ centred**2)

    # The bias needs the whole tail, so its thresholds reach twice as far as the levels that are told apart.
    top_level = 2 * _REACH
    thresholds = np.arange(-top_level, top_level) + 0.5
    z = (thresholds[:, None, None] - _LOCATIONS[:, None]) / _RATIOS
    below = np.interp(z, standardised, np.cumsum(mass) - 0.5 * mass)
    mean_reading = top_level - below.sum(axis=0)
    bias = mean_reading - _LOCATIONS[:, None]

    shares = np.diff(below[_REACH:-_REACH], axis=0, prepend=0, append=1)
    log_prior = np.broadcast_to(np.log(weight) + log_noise_prior(_RATIOS), bias.shape)
    log_terms = np.concatenate([np.log(np.maximum(shares, _LEAST_SHARE)), [log_prior]])
    return log_terms.reshape(len(log_terms), -1), bias.ravel()


def _shapes() -> Iterator[tuple[float, Array]]:
    """Each shape's prior weight, and its density up to a factor."""
    for power, weight in _EVEN_WEIGHTS.items():
        yield weight, _two_piece(power, skew=1)
    for skew, power in itertools.product(_SKEWS, (_LAPLACE, _GAUSSIAN)):
        density = _two_piece(power, skew)
        yield _SKEWED_WEIGHT, density
        yield _SKEWED_WEIGHT, density[::-1]
    hum = np.cos(np.pi * (np.arange(_N_PHASES) + 0.5) / _N_PHASES)
    for blur in _HUM_BLURS:
        yield _HUM_WEIGHT, np.exp(-0.5 * ((_X[:, None] - hum) / blur) ** 2).sum(axis=1)


def _two_piece(power: float, skew: float) -> Array:
    distance = np.abs(_X) * np.where(_X < 0, skew, 1)
    # Beyond an exponent of 700 the density is nothing, and the power could overflow.
    return np.exp(-(np.minimum(distance, 700 ** (1 / power)) ** power))
