"""Run the table of checks over a fit."""

import numpy as np

from skdither._posterior.checks.evidence import Evidence
from skdither._posterior.checks.flags import WITH_FACTS, flags_of
from skdither._posterior.checks.sentences import FLOAT_PRECISION
from skdither._posterior.checks.table import CHECKS, bit_of
from skdither._posterior.integration.posterior import Answer
from skdither._types import Array, Fields
from skdither.theory._regimes import boundaries, regime_between


def run_checks(fit: Evidence) -> tuple[Answer, Array, Array]:
    """The widened answer; and for each column its flags, and whether float64 is too coarse for it."""
    answer, failed = fit.answer, np.zeros(len(fit.good), dtype=np.uint32)
    # An interval with no ends has no width to scale.
    with np.errstate(invalid="ignore", divide="ignore"):
        for place, check in enumerate(CHECKS):
            if any_failed := (where := check.test(fit)).any():
                failed |= where * np.uint32(1 << place)
            if check.widening is not None and (any_failed or check.always):
                answer = check.widening(fit, answer, where)
    flags = flags_of(failed, _facts(fit) if (failed & WITH_FACTS).any() else {})
    return answer, flags, failed & bit_of(FLOAT_PRECISION) > 0


def _facts(fit: Evidence) -> Fields:
    """What the sentences quote, in the readings' unit."""
    outliers, (piled, ends) = fit.outliers, fit.piles
    origin = fit.origin if fit.residuals is not None else fit.origin.turned_to(fit.answer.location)
    # The mean and the good range are compared with readings as they were logged.
    as_logged = {"mean": fit.every.mean, "good_low": outliers.good_low, "good_high": outliers.good_high}
    return {name: origin.position(each - fit.instrument.truncation) for name, each in as_logged.items()} | {
        "lower_population": origin.position(outliers.lower_population),
        "upper_population": origin.position(outliers.upper_population),
        "good_mean": origin.position(fit.good.mean),
        "other_location": origin.position(outliers.other_location),
        "pile_low": np.where(piled[0], ends[0], fit.instrument.low),
        "pile_high": np.where(piled[1], ends[1], fit.instrument.high),
        "peak_probability": outliers.peak_probability,
        "period": fit.likely_period,
        "count": fit.every.count,
        "n_outliers": outliers.count,
        "n_effective": fit.n_effective,
        "growth": fit.stretched[1],
        "scale": origin.delta * np.fmax(0.1 * fit.answer.sigma, 1),
    }


def estimate_fields(fit: Evidence) -> Fields:
    """The checked estimate of a constant, under the names of a result's fields."""
    answer, flags, imprecise = run_checks(fit)
    return {name: getattr(answer, name) for name in ("location", "standard_error", "low", "high", "sigma")} | {
        "n_outliers": np.round(fit.outliers.count).astype(np.int64),
        "n_effective": fit.n_effective,
        "regime": regime_between(answer.sigma, *boundaries(fit.every.count)),
        "flags": flags,
        "imprecise": imprecise,
    }
