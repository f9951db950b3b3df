"""The posterior of each column together with the findings that qualify it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skdither import theory
from skdither._posterior import diagnostics
from skdither._posterior.diagnostics import Finding
from skdither._posterior.solver import Posterior
from skdither._readings.grid import measure_spacing, snap
from skdither._readings.levels import merge_equal
from skdither._readings.loading import Layout
from skdither._readings.readings import Block
from skdither._types import Array, Fields
from skdither.theory._regimes import regime_between


@dataclass(frozen=True)
class Assessment:
    """A kernel for blocks with their series: the posterior's answers, ``regime`` and ``findings``."""

    layout: ClassVar[Layout] = Layout.SORTED_AND_SERIES
    posterior: Posterior
    rounding: str = "nearest"

    def __call__(self, block: Block) -> Fields:
        levels = merge_equal(block)
        spacing = measure_spacing(levels)
        fields = self.posterior.solve(block, snap(levels, spacing))
        unbounded, stuck, extent = fields.pop("unbounded") > 0, fields.pop("stuck") > 0, fields.pop("extent")
        level = fields.pop("level")
        one_level = (extent < 1e-6) & ~stuck
        shared = self.posterior.shared
        known = ~np.isnan(block.ratio) if shared is None else np.full(len(block), shared.identified)
        ratio = np.where(known, fields["sigma"], np.nan)
        # Identical readings fit any value in their step if there is no noise, whatever the prior prefers.
        spans = one_level & ~known
        fields["low"] = np.where(spans, np.minimum(fields["low"], level - 0.5), fields["low"])
        fields["high"] = np.where(spans, np.maximum(fields["high"], level + 0.5), fields["high"])

        inner = diagnostics.inner_range(levels, block.count)
        found = {
            Finding.ONE_LEVEL: one_level & (block.count > 1),
            Finding.SIGMA_UNIDENTIFIED: ~known & (unbounded | ((spacing.plain | one_level) & (extent < 1.5))),
            Finding.STUCK_AT_RAIL: stuck,
            Finding.OUTLIERS: diagnostics.has_outliers(block, inner, spacing.plain, ratio),
            Finding.STEP_MISMATCH: diagnostics.contradicts_step(block, spacing, inner, ratio),
        }
        if block.sides is not None:
            found[Finding.CLIPPED] = np.count_nonzero(levels.sides, axis=1) > 0
        if block.series is not None and block.weights is None:
            drifts = diagnostics.drifts(block.series, fields["location"], fields["sigma"], spacing.plain)
            found[Finding.DRIFT] = drifts & ~stuck
        if block.dither is not None and block.series_weights is not None:
            found[Finding.UNEVEN_DITHER] = diagnostics.dither_is_uneven(block.dither, block.series_weights)
        return conclude(fields, found, block.count, block.grain, self.rounding)


def conclude(fields: Fields, found: dict[Finding, Array], count: Array, grain: Array, rounding: str) -> Fields:
    """Undo the rounding's bias, allow for float64's ``grain``, and add the regime and the findings."""
    imprecise = grain > 0.2 * fields["standard_error"]
    bias = 0.5 if rounding == "floor" else 0.0
    findings = np.zeros(len(count), dtype=np.uint16)
    for finding, where in (found | {Finding.PRECISION: imprecise}).items():
        findings[where] |= finding.value
    counts, which = np.unique(np.maximum(count, 1), return_inverse=True)
    return fields | {
        "location": fields["location"] + bias,
        "low": fields["low"] + bias - grain * imprecise,
        "high": fields["high"] + bias + grain * imprecise,
        "regime": regime_between(fields["sigma"], theory.xi1(counts)[which], theory.xi2(counts)[which]),
        "findings": findings,
    }
