"""The one list of checks, which every model goes through, and the checks that only report what a model has found.

They run in this order, which is also that of a result's flags. Each is given the answer as the others have left it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from skdither._checks import correlation, dither, identification, misfit, precision, rails, shape, wrapping
from skdither._checks.fit import Apart, Drift, Finding, Fit
from skdither._checks.flags import flags_of
from skdither._integration import Answer, gaussian_reach
from skdither._types import Array, Fields
from skdither.theory import UNIFORM_VARIANCE, boundaries, regime_between

_NEEDS_A_FLAG = 2.0
"""No interval is widened by a greater factor without a flag that says why."""
_BURSTS_FOR_A_SKIP = 4
"""Bursts of up to two steps, of any size alike, skip a level once in four times."""
_OVERSHOOT = 1 / 3
"""The mean square distance of a place in a step from its edge."""
_MEDIAN_ERROR = 0.1
"""Of the distance between two populations. Each one's median may be a third of a σ off, and σ a quarter of that."""


def _outliers(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "outliers",
        fit.outliers_kept,
        "Some readings are outliers, far from the rest, and were not all discounted. Leave outliers at 'auto'.",
    )
    outliers = fit.outliers
    if fit.has_outliers:
        set_aside = outliers.count > 0
        # These are compared with readings as they were logged. Figures and notes find the outliers by the range.
        low = np.where(set_aside, outliers.good_low, -np.inf) - fit.instrument.truncation
        high = np.where(set_aside, outliers.good_high, np.inf) - fit.instrument.truncation
        facts = fit.quoting(mean=fit.every.mean - fit.instrument.truncation, good_low=low, good_high=high)
        sentence = (
            "Set aside {n_outliers:,.0f} of {count:,.0f} readings as outliers; with them the mean would be {mean}."
        )
        if fit.screening == "residuals":
            sentence = "{n_outliers:,.0f} of the targets lie far from the fit, and were set aside as outliers."
        yield Finding("outliers", set_aside, sentence, facts | {"n_outliers": outliers.count, "count": fit.every.count})


def _two_populations(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.split.any():
        where = fit.split & ~fit.drifts(Drift.MOVED)
        lower, upper = fit.outliers.lower_population, fit.outliers.upper_population
        # Each median is also rounded.
        margin = 0.5 + _MEDIAN_ERROR * (upper - lower)
        counts = {"n_outliers": fit.outliers.count, "count": fit.every.count}
        yield Finding(
            "outliers",
            where,
            "The readings form two populations of like size, near {lower_population} and {upper_population}, so no "
            "one value fits and the interval spans both. Estimate each apart. {n_outliers:,.0f} of {count:,.0f} "
            "readings were set aside.",
            fit.quoting(lower_population=lower, upper_population=upper) | counts,
            answer.covering(where, lower - margin, upper + margin, 0.5 * (upper - lower)),
        )


def _separate_peaks(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "outliers",
        ~np.isnan(fit.outliers.peak_probability),
        "Too few readings agree to outvote the background, so separate values fit them. The location is the "
        "likeliest peak, with a probability of {peak_probability:.0%}, and the interval reaches the others. Take "
        "more readings.",
        {"peak_probability": fit.outliers.peak_probability},
    )


def _no_pool(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "step_mismatch",
        fit.stands_apart is Apart.UNLIKE_THE_POOL,
        "The readings contradict the pooled sigma, so this quantity keeps its own, and has no part in the pool. "
        "Check this channel, or pool only quantities that have the same noise.",
        adds=True,
    )
    yield Finding(
        "step_mismatch",
        fit.stands_apart is Apart.NO_POOL,
        "No one pooled sigma fits most of the quantities, so each has its own. Pool only quantities that have the "
        "same noise, and leave out columns that are no readings.",
        adds=True,
    )


def _no_step(fit: Fit, answer: Answer) -> Iterator[Finding]:
    yield Finding(
        "no_step",
        fit.instrument.stepless,
        "The readings show no step, so they were taken as exact: a steady value gets their mean with Student's t "
        "interval. If they hide a step that you know, they do better with delta.",
    )


def _on_change(fit: Fit, answer: Answer) -> Iterator[Finding]:
    """In such a log, a value that moves in a burst between two polls lands anywhere in the new step.

    Only some bursts show, by skipping a level. The others pass for slow crossings, and any row may be one of them.
    """
    if fit.on_change:
        where = np.ones(len(fit), dtype=bool)
        error = np.sqrt(min(_BURSTS_FOR_A_SKIP * fit.skipping * _OVERSHOOT, UNIFORM_VARIANCE))
        yield Finding(
            "on_change",
            where,
            "The log seems to have a row only where the reading changed, so each level was taken to hold until the "
            "next row. A plain mean of such rows favours the busy times; average the curve over evenly spaced times.",
            answer=answer.reaching(where, gaussian_reach(fit.confidence) * error, error),
        )


def _resets(fit: Fit, answer: Answer) -> Iterator[Finding]:
    if fit.n_resets:
        n_resets = "1 reset" if fit.n_resets == 1 else f"{fit.n_resets:,} resets"
        yield Finding(
            "counter_reset",
            fit.is_counter,
            f"Found {n_resets}, at which the counter started again or rolled over. The total runs on from where it "
            "was. What it counted between the last reading and a reset is judged from the rate nearby.",
        )
        yield Finding(
            "counter_reset",
            not fit.is_counter,
            f"The readings only rise, but for what looks like {n_resets} to near zero, and the rate takes that for a "
            "real fall. If they are a running total that starts again, pass counter=True.",
        )


_CHECKS: tuple[Callable[[Fit, Answer], Iterator[Finding]], ...] = (
    identification.one_level,
    identification.dead_channel,
    identification.unidentified_sigma,
    shape.two_levels,
    identification.borrowed_sigma,
    rails.clipped,
    _outliers,
    _two_populations,
    _separate_peaks,
    correlation.drift,
    correlation.wander_of_a_curve,
    correlation.movement_under_a_loop,
    misfit.wrong_step,
    dither.too_little_scatter,
    misfit.wrong_sigma,
    _no_pool,
    dither.uneven_dither,
    precision.few_digits,
    precision.finer_than_float64,
    rails.pile_up,
    _no_step,
    wrapping.unstated_period,
    shape.any_shape,
    wrapping.no_direction,
    _on_change,
    dither.unseen_gain,
    dither.faulty_record,
    _resets,
)


def run_checks(fit: Fit) -> tuple[Answer, Array]:
    """The answer as widened, and each column's flags."""
    answer = fit.answer
    findings: list[Finding] = []
    factors: dict[int, Array] = {}
    # An interval with no ends has no width to scale.
    with np.errstate(invalid="ignore", divide="ignore"):
        for check in _CHECKS:
            for finding in check(fit, answer):
                if finding.answer is not None:
                    if finding.is_gradual:
                        factors[len(findings)] = _widening_factor(fit, answer, finding.answer)
                    answer = finding.answer
                findings.append(finding)
    if factors:
        for place, doubled in zip(factors, _to_blame(np.array(list(factors.values()))), strict=True):
            findings[place] = findings[place]._replace(where=findings[place].where | doubled)
    return answer, flags_of(findings, len(fit))


def _widening_factor(fit: Fit, answer: Answer, wider: Answer) -> Array:
    """For each column. Along a value that moves, it is the median."""
    factor = np.fmax(wider.width / answer.width, 1)
    return np.median(factor, keepdims=True) if fit.moves else factor


def _to_blame(factors: Array) -> Array:
    """For each widening and column, whether it doubled the interval. If they did only together, the greatest did."""
    did_most = (factors == factors.max(axis=0)) & (factors.prod(axis=0) > _NEEDS_A_FLAG)
    return np.asarray((factors > _NEEDS_A_FLAG) | did_most)


def estimate_fields(fit: Fit) -> Fields:
    """The checked estimate of a constant, under the names of a result's fields."""
    answer, flags = run_checks(fit)
    sigma_low, sigma_high = identification.sigma_interval(fit)
    return {name: getattr(answer, name) for name in ("location", "standard_error", "low", "high", "sigma")} | {
        "sigma_low": sigma_low,
        "sigma_high": sigma_high,
        "n_outliers": np.rint(fit.outliers.count).astype(np.int64),
        "n_effective": fit.n_effective,
        "regime": regime_between(answer.sigma, *boundaries(fit.every.count)),
        "flags": flags,
        "imprecise": precision.is_finer_than_float64(fit),
        "off_grid": misfit.misses_the_step(fit),
    }
