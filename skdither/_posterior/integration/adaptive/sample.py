"""What the adaptive integral needs of each column: its likelihood, and where to look for the mass.

The log-likelihood is Σ wᵢ log(P(yᵢ | μ, σ) + c), where c is the odds of an outlier times its density.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from skdither._kernels.likelihood import log_contaminated, log_probability
from skdither._posterior.integration.adaptive.condensing import condense
from skdither._posterior.integration.common.contamination import Background
from skdither._readings.grid import measure_spacing, snap, snap_extremes
from skdither._readings.levels import Levels
from skdither._readings.readings import Rows
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_TERMS_AT_ONCE = 2**17
_COLUMNS_AT_ONCE = 1100


@dataclass(frozen=True, kw_only=True)
class Sample(Rows):
    """Weighted readings, and a description of their core: those that are not obviously outliers."""

    levels: Levels
    count: Array
    n_inside: Array
    """Readings of the core that are not at a rail."""
    n_distinct: Array
    mean: Array
    variance: Array
    least: Array
    greatest: Array
    lower_edge: Array
    """Without noise the value could not be below this..."""
    upper_edge: Array
    """...nor above this."""
    log_background: Array
    """log c, or −inf in a sample without outliers."""

    def __len__(self) -> int:
        return len(self.count)

    @property
    def stuck(self) -> Array:
        """Whether all of the core is at one rail."""
        return np.isinf(self.lower_edge) | np.isinf(self.upper_edge)

    @property
    def robust(self) -> bool:
        return bool(np.isfinite(self.log_background).any())

    def log_likelihood(self, column: Array, ratio: Array, location: Array) -> Array:
        """At each row of ``location``, for that row's column and ratio."""
        levels, result, robust = self.levels, np.empty(location.shape), self.robust
        n_rows = max(_TERMS_AT_ONCE // (location.shape[1] * levels.values.shape[1]), 1)
        for start in range(0, len(column), n_rows):
            rows = slice(start, start + n_rows)
            chosen = column[rows]
            residual = levels.values[chosen, None, :] - location[rows, :, None]
            bounds = None if levels.bounds is None else levels.bounds[chosen, None]
            if robust:
                log_background = self.log_background[chosen, None, None]
                terms = log_contaminated(residual, bounds, ratio[rows, None, None], log_background)
            else:
                terms = log_probability(residual, bounds, ratio[rows, None, None])
            result[rows] = np.einsum("ijk,ik->ij", terms, levels.weights[chosen])
        return result


def samples(levels: Levels, background: Background | None, coarseness: float) -> Iterator[tuple[Array, Sample]]:
    """Describe the columns in batches of like size, so that little time goes on padding."""
    # Outliers multiply the panels, and many readings on few levels the nodes in σ; both take memory.
    load = np.clip(np.sqrt(levels.count / levels.size) / 8, 1, 30) * (1 if background is None else 6)
    size_class = np.ceil(np.log2(np.maximum(levels.size, 4)))
    for each in np.unique(size_class):
        alike = np.flatnonzero(size_class == each)
        batch = np.cumsum(load[alike]) // _COLUMNS_AT_ONCE
        for rows in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
            yield rows, describe(levels.select(rows), background and background.select(rows), coarseness)


def describe(levels: Levels, background: Background | None, coarseness: float) -> Sample:
    """Describe each column's core, and condense it. The error in the log-likelihood grows as ``coarseness``⁴."""
    core = levels.weights > 0 if background is None else background.core(levels)
    if background is not None:
        levels = snap(levels, measure_spacing(levels, core), core)
    levels = snap_extremes(levels, core)
    ordinary = replace(levels, values=levels.stand_ins)
    count, mean, variance = ordinary.moments(core)
    least, greatest = ordinary.extremes(core)
    lower, upper = levels.ends
    return Sample(
        levels=condense(levels, core, coarseness * np.maximum(count, levels.size) ** -0.25),
        count=count,
        n_inside=(levels.weights * (core & ~levels.railed)).sum(axis=1),
        n_distinct=core.sum(axis=1),
        mean=mean,
        variance=variance,
        least=least,
        greatest=greatest,
        lower_edge=np.where(core, lower, -np.inf).max(axis=1),
        upper_edge=np.where(core, upper, np.inf).min(axis=1),
        log_background=np.full(len(levels), -np.inf) if background is None else background.log_background,
    )


def plausible_ratios(sample: Sample) -> tuple[Array, Array, Array]:
    """A first guess at each column's least and greatest σ/Δ, and the range of its readings plus a step."""
    extent = sample.greatest - sample.least
    freedom = np.maximum(sample.count - 1, 1)
    squares = sample.count * (sample.variance + UNIFORM_VARIANCE / sample.n_distinct**2)
    # Dither adds 1/12 to the variance. Readings on a few levels may have had none.
    added = np.where(sample.n_distinct > 0.5 * sample.count, UNIFORM_VARIANCE, 0.0)
    least = np.sqrt(np.maximum(squares / chdtri(freedom, 1e-4) - UNIFORM_VARIANCE, 0))
    greatest = np.sqrt(np.maximum(squares / chdtri(freedom, 1 - 1e-4) - added, 0.3 / sample.n_distinct))
    # With little noise the range says more than the variance.
    excess = np.maximum(extent - 1, 0)
    small_noise = np.where(sample.count >= 30, 0.8 * excess + 9 / sample.n_distinct, np.inf)
    greatest = np.minimum(greatest, small_noise)
    least = np.minimum(np.maximum(least, excess / 8), 0.9 * greatest)
    return least, greatest, extent + 1
