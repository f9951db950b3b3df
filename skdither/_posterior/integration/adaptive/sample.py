"""What the adaptive integral needs of each column: its likelihood, and where to look for the mass.

The log-likelihood is Σ wᵢ log(P(yᵢ | μ, σ) + c), where c is the odds of an outlier times its density. With σ
unknown, the log of the prior beyond the `rails` is added. See "The integral" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from skdither._kernels.likelihood import log_contaminated, log_probability
from skdither._outliers import Background
from skdither._posterior.integration.adaptive.condensing import condense
from skdither._posterior.integration.common.ladder import GUESS_TAIL, Guess
from skdither._posterior.integration.common.rails import RailPrior
from skdither._readings.core.levels import Levels
from skdither._readings.core.ragged import in_batches
from skdither._readings.core.readings import Rows
from skdither._readings.grid.grid import measure_spacing, snap, snap_extremes
from skdither._types import Array
from skdither.theory._density import UNIFORM_VARIANCE

_TERMS_AT_ONCE = 2**17
"""They stay in the processor's cache."""

# These bound the memory that a batch of columns takes, and leave the answers as they are.
_LOAD_AT_ONCE = 1100
"""An ordinary column is a load of 1."""
_REPEATS_IN_A_LOAD = 64
_MOST_LOAD_FROM_REPEATS = 30
"""Many readings on few levels need more ratios, as the square root of the readings on each."""
_LOAD_OF_OUTLIERS = 6
"""They multiply the panels."""
_SMALLEST_SIZE_CLASS = 4
"""Points. Smaller columns are padded to so many, since a batch of their own would cost more."""

# These make the first guess at σ, which the search then corrects.
_QUIET_VARIANCE = 0.3
"""Over the distinct readings. Rounding may hide a σ² that large, however little they vary."""
_FEWEST_FOR_RANGE = 30
"""From so many readings, the range bounds a small σ more closely than the variance does."""
_SIGMA_OVER_EXCESS = 1 / 8, 0.8
"""The least and the greatest σ, over the part of the range that exceeds one step."""
_HIDDEN_SPACINGS = 9
"""A σ of so many spacings of the sorted readings can leave no such excess at all."""
_LEAST_SPAN = 0.9
"""The least ratio is at most this share of the greatest."""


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
    rail_prior: RailPrior | None
    """None if the prior on μ is flat."""

    def __len__(self) -> int:
        return len(self.count)

    @property
    def has_rail(self) -> Array:
        return self.n_inside < self.count

    @property
    def stuck(self) -> Array:
        """Whether all of the core is at one rail."""
        return np.isinf(self.lower_edge) | np.isinf(self.upper_edge)

    @property
    def robust(self) -> bool:
        """Whether the likelihood allows for outliers."""
        return bool(np.isfinite(self.log_background).any())

    def log_likelihood(self, column: Array, ratio: Array, location: Array) -> Array:
        """At each row of ``location``, for that row's column and ratio."""
        levels = self.levels
        robust = self.robust
        result = np.empty(location.shape)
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
        if self.rail_prior is not None:
            result += self.rail_prior.select(column).log_density(location)
        return result

    def guess_ratios(self) -> Guess:
        """From the χ² limits of the variance, less what rounding adds; and from the range, where that says more."""
        freedom = np.maximum(self.count - 1, 1)
        # Readings that are all alike still need a scale.
        squares = self.count * (self.variance + UNIFORM_VARIANCE / self.n_distinct**2)
        least_variance = squares / chdtri(freedom, GUESS_TAIL) - UNIFORM_VARIANCE
        # Readings on a few levels may have had no dither, and then rounding may have added nothing.
        mostly_distinct = self.n_distinct > 0.5 * self.count
        surely_added = np.where(mostly_distinct, UNIFORM_VARIANCE, 0.0)
        greatest_variance = squares / chdtri(freedom, 1 - GUESS_TAIL) - surely_added
        least_by_variance = np.sqrt(np.maximum(least_variance, 0))
        greatest_by_variance = np.sqrt(np.maximum(greatest_variance, _QUIET_VARIANCE / self.n_distinct))

        extent = self.greatest - self.least
        excess = np.maximum(extent - 1, 0)
        least_by_range = _SIGMA_OVER_EXCESS[0] * excess
        greatest_by_range = _SIGMA_OVER_EXCESS[1] * excess + _HIDDEN_SPACINGS / self.n_distinct
        greatest_by_range[self.count < _FEWEST_FOR_RANGE] = np.inf

        greatest = np.minimum(greatest_by_variance, greatest_by_range)
        least = np.maximum(least_by_variance, least_by_range)
        return Guess(np.minimum(least, _LEAST_SPAN * greatest), greatest, extent + 1)


def samples(levels: Levels, background: Background | None, coarseness: float) -> Iterator[tuple[Array, Sample]]:
    """Describe the columns in batches of like size, so that little time goes on padding."""
    repeats = levels.count / levels.size
    load = np.clip(np.sqrt(repeats / _REPEATS_IN_A_LOAD), 1, _MOST_LOAD_FROM_REPEATS)
    if background is not None:
        load = load * _LOAD_OF_OUTLIERS
    size_class = np.ceil(np.log2(np.maximum(levels.size, _SMALLEST_SIZE_CLASS)))
    for each in np.unique(size_class):
        alike = np.flatnonzero(size_class == each)
        for rows in in_batches(alike, load[alike], _LOAD_AT_ONCE):
            yield rows, _describe(levels.select(rows), background and background.select(rows), coarseness)


def _describe(levels: Levels, background: Background | None, coarseness: float) -> Sample:
    """Describe each column's core, and condense it. The error in the log-likelihood grows as ``coarseness``⁴."""
    core = levels.present if background is None else background.core(levels)
    if background is not None:
        # Outliers off the grid may have hidden that the core is on it.
        levels = snap(levels, measure_spacing(levels, core), core)
    levels = snap_extremes(levels, core)

    ordinary = replace(levels, values=levels.stand_ins)
    count, mean, variance = ordinary.moments(core)
    least, greatest = ordinary.extremes(core)
    lower, upper = levels.ends
    n_inside = (levels.weights * (core & ~levels.railed)).sum(axis=1)
    # The error goes as the count times the fourth power of the growth, so this keeps it the same for any count.
    growth = coarseness * np.maximum(count, levels.size) ** -0.25
    return Sample(
        levels=condense(levels, core, growth),
        count=count,
        n_inside=n_inside,
        n_distinct=core.sum(axis=1),
        mean=mean,
        variance=variance,
        least=least,
        greatest=greatest,
        lower_edge=np.where(core, lower, -np.inf).max(axis=1),
        upper_edge=np.where(core, upper, np.inf).min(axis=1),
        log_background=np.full(len(levels), -np.inf) if background is None else background.log_background,
        rail_prior=RailPrior.of_constants(lower, upper, levels.weights * core) if (n_inside < count).any() else None,
    )
