"""Run the `checklist` over a fit. See "The checks" in docs/method.md."""

from typing import NamedTuple

import numpy as np

from skdither._posterior.checks.checklist import CHECKS, bit_of
from skdither._posterior.checks.diagnostics import Diagnostics
from skdither._posterior.checks.flags import WITH_FACTS, flags_of
from skdither._posterior.checks.sentences import FLOAT_PRECISION, SHAPE_UNIDENTIFIED, WRONG_STEP
from skdither._posterior.checks.sigma_interval import sigma_interval
from skdither._posterior.integration.common.answer import Answer
from skdither._types import Array, Fields
from skdither.theory._regimes import boundaries, regime_between

_NEEDS_A_FLAG = 2.0
"""No interval is widened by a greater factor without a flag that says why."""
_QUOTED_TO = 0.1
"""Of σ, or a step if that is more. The sentences round what they quote to a few digits beyond this."""


class Verdict(NamedTuple):
    answer: Answer
    """Widened."""
    flags: Array
    failed: Array
    """For each column, a bit for each check that it failed."""


def run_checks(fit: Diagnostics) -> Verdict:
    answer = before_shape = fit.answer
    failed = np.zeros(len(fit.good), dtype=np.int64)
    factors: dict[int, Array] = {}
    # An interval with no ends has no width to scale.
    with np.errstate(invalid="ignore", divide="ignore"):
        for place, check in enumerate(CHECKS):
            where = check.test(fit)
            any_failed = np.count_nonzero(where) > 0
            if any_failed:
                failed[where] |= 1 << place
            if check.sentence is SHAPE_UNIDENTIFIED:
                before_shape = answer
            if check.widening is not None and (any_failed or check.always):
                wider = check.widening(fit, answer, where)
                if check.if_doubled and wider is not answer:
                    factors[1 << place] = _widening_factor(fit, answer, wider)
                answer = wider
    if factors:
        failed |= _to_blame(factors)
    flags = flags_of(failed, _facts(fit, before_shape) if (failed & WITH_FACTS).any() else {})
    return Verdict(answer, flags, failed)


def _widening_factor(fit: Diagnostics, answer: Answer, wider: Answer) -> Array:
    """For each column. Along a value that moves, it is the median."""
    factor = np.fmax(wider.width / answer.width, 1)
    return np.median(factor, keepdims=True) if fit.moves else factor


def _to_blame(factors: dict[int, Array]) -> Array:
    """The bits of the checks that doubled an interval. If they did so only together, the one that did most."""
    bits = np.array(list(factors))[:, None]
    each = np.array(list(factors.values()))
    did_most = (each == each.max(axis=0)) & (each.prod(axis=0) > _NEEDS_A_FLAG)
    return np.where((each > _NEEDS_A_FLAG) | did_most, bits, 0).sum(axis=0)


def _facts(fit: Diagnostics, gaussian: Answer) -> Fields:
    """What the sentences quote, in the readings' unit. The ``gaussian`` answer makes no allowance for the shape."""
    outliers = fit.outliers
    piled, ends = fit.piles
    origin = fit.origin if fit.moves else fit.origin.turned_to(fit.answer.location)
    given_gain = np.broadcast_to(fit.instrument.dither_gain, len(fit.good))
    # The mean and the good range are compared with readings as they were logged.
    as_logged = {"mean": fit.every.mean, "good_low": outliers.good_low, "good_high": outliers.good_high}
    return {name: origin.position(each - fit.instrument.truncation) for name, each in as_logged.items()} | {
        "lower_population": origin.position(outliers.lower_population),
        "upper_population": origin.position(outliers.upper_population),
        "good_mean": origin.position(fit.good.mean),
        "gaussian_low": origin.position(gaussian.low),
        "gaussian_high": origin.position(gaussian.high),
        "pile_low": np.where(piled[0], ends[0], fit.instrument.low),
        "pile_high": np.where(piled[1], ends[1], fit.instrument.high),
        "peak_probability": outliers.peak_probability,
        "period": fit.likely_period,
        "count": fit.every.count,
        "n_outliers": outliers.count,
        "n_effective": fit.n_effective,
        "n_resets": np.full(len(fit.good), fit.n_resets),
        "growth": fit.stretched.growth,
        "two_steps": 2 * origin.delta,
        "given_gain": given_gain,
        "reversed_gain": -given_gain,
        "shown_gain": given_gain * fit.mismatch.gain,
        "scale": origin.delta * np.fmax(_QUOTED_TO * fit.answer.sigma, 1),
    }


def estimate_fields(fit: Diagnostics) -> Fields:
    """The checked estimate of a constant, under the names of a result's fields."""
    answer, flags, failed = run_checks(fit)
    sigma_low, sigma_high = sigma_interval(fit)
    return {name: getattr(answer, name) for name in ("location", "standard_error", "low", "high", "sigma")} | {
        "sigma_low": sigma_low,
        "sigma_high": sigma_high,
        "n_outliers": np.round(fit.outliers.count).astype(np.int64),
        "n_effective": fit.n_effective,
        "regime": regime_between(answer.sigma, *boundaries(fit.every.count)),
        "flags": flags,
        "imprecise": (failed & bit_of(FLOAT_PRECISION)) > 0,
        "off_grid": (failed & bit_of(WRONG_STEP)) > 0,
    }
