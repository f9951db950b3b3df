"""From a posterior in steps and its findings to the fields of a result."""

import numpy as np

from skdither._posterior.checks import widening
from skdither._posterior.checks.findings import Finding
from skdither._posterior.checks.flags import WITH_FACTS, flags_of
from skdither._readings.block import Origin
from skdither._types import Array, Fields
from skdither.theory._regimes import boundaries, regime_between

Found = dict[Finding, Array]
"""Where each finding holds."""

_KEPT = ("location", "standard_error", "low", "high", "sigma", "n_effective")
_QUOTED_POSITIONS = ("mean", "good_low", "good_high", "lower_population", "upper_population")
_QUOTED = ("n_outliers", "n_effective", "growth", "pile_low", "pile_high")


def conclude(fields: Fields, found: Found, count: Array, origin: Origin, rounding: str) -> Fields:
    """Allow for the resolution of float64, and add the regime and the flags."""
    truncation = 0.5 * (rounding == "floor")
    resolution = origin.resolution
    imprecise = resolution > 0.2 * fields["standard_error"]
    if imprecise.any():
        low, high, error = (fields[name][imprecise] for name in ("low", "high", "standard_error"))
        gap = resolution[imprecise]
        widening.cover(fields, imprecise, low - gap, high + gap, np.hypot(error, 0.5 * gap))
    findings = np.zeros(len(count), dtype=np.uint32)
    for finding, where in (found | {Finding.FLOAT_PRECISION: imprecise}).items():
        if where.any():
            findings[where] |= finding.value

    facts: Fields = {}
    if (findings & WITH_FACTS).any():
        facts = {name: origin.position(fields[name]) for name in _QUOTED_POSITIONS if name in fields}
        # The good range is compared with readings as they were logged.
        facts |= {name: facts[name] - truncation * origin.delta for name in ("mean", "good_low", "good_high")}
        facts |= {name: fields[name] for name in _QUOTED if name in fields}
        facts |= {"count": count, "scale": origin.delta * np.fmax(0.1 * fields["sigma"], 1)}
    return {name: fields[name] for name in _KEPT} | {
        "n_outliers": np.round(fields["n_outliers"]).astype(np.int64),
        "regime": regime_between(fields["sigma"], *boundaries(count)),
        "flags": flags_of(findings, facts),
        "imprecise": imprecise,
    }
