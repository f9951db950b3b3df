"""A posterior as a weighted sum of slices: its moments and quantiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from skdither._kernels import roots
from skdither._posterior.integration.adaptive.sample import Sample
from skdither._posterior.integration.adaptive.slices import N_CELLS, Panels, Rule, integrate
from skdither._readings.ragged import group_logsumexp, group_max, group_shares
from skdither._types import Array


@dataclass(frozen=True)
class Mixture:
    """The posterior of the location in several columns. The arrays have one element per slice."""

    n_columns: int
    column: Array
    ratio: Array
    log_weight: Array
    """Not normalised."""
    slice_mean: Array
    slice_variance: Array
    parts: tuple[tuple[Panels, Array], ...]
    """Panels, and the share that each has of its slice."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        column: Array,
        ratio: Array,
        rule: Rule,
        log_prior: Array | None = None,
        log_found: Array | float = -np.inf,
    ) -> Self:
        """Integrate slices, and weight each by its evidence, times its prior if there is one."""
        # σ = 0 becomes a σ too small to matter, but at which the log-likelihood keeps some digits.
        conflict = np.maximum(sample.lower_edge - sample.upper_edge, 0) * np.sqrt(np.minimum(sample.count, 1e4))
        least = np.maximum(np.maximum(1e-10, 3e-17 * sample.count), 1e-6 * conflict)
        ratio = np.maximum(ratio, least[column])
        panels = integrate(sample, column, ratio, rule, log_prior, log_found)
        owner = panels.owner
        log_weight = group_logsumexp(panels.log_mass, owner, len(ratio)) + (0 if log_prior is None else log_prior)
        share = group_shares(panels.log_mass, owner, len(ratio))
        centre, spread = panels.moments()
        mean = np.bincount(owner, share * centre)
        variance = np.bincount(owner, share * (spread + (centre - mean[owner]) ** 2))
        return cls(len(sample), column, ratio, log_weight, mean, variance, ((panels, share),))

    def joined(self, other: Self) -> Self:
        arrays = ("column", "ratio", "log_weight", "slice_mean", "slice_variance")
        later = ((replace(panels, owner=panels.owner + len(self.ratio)), share) for panels, share in other.parts)
        joined = {name: np.append(getattr(self, name), getattr(other, name)) for name in arrays}
        return type(self)(self.n_columns, parts=(*self.parts, *later), **joined)

    @cached_property
    def weights(self) -> Array:
        return group_shares(self.log_weight, self.column, self.n_columns)

    def expected(self, values: Array) -> Array:
        """Each column's posterior mean of something known for each slice."""
        return np.bincount(self.column, self.weights * values)

    @cached_property
    def mean(self) -> Array:
        return self.expected(self.slice_mean)

    @cached_property
    def squared_error(self) -> Array:
        """Of the column's mean, in each slice."""
        return self.slice_variance + (self.slice_mean - self.mean[self.column]) ** 2

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(self.expected(self.squared_error))

    def quantiles(self, columns: Array, probabilities: list[float]) -> Array:
        """Quantiles of the chosen ``columns`` (a mask), of shape (probabilities, chosen)."""
        weights = self.weights * columns[self.column]
        negligible = 1e-6 * min(min(probabilities), 1 - max(probabilities))
        masses = [share * weights[panels.owner] for panels, share in self.parts]
        panels = Panels.join([part.select(m > negligible) for (part, _), m in zip(self.parts, masses, strict=True)])
        mass = np.concatenate([each[each > negligible] for each in masses])
        column = (np.cumsum(columns) - 1)[self.column[panels.owner]]
        n_columns = int(columns.sum())
        mass = mass / np.bincount(column, mass, n_columns)[column]
        distribution, density = (table.ravel() for table in panels.cells())
        first_cell = np.arange(len(mass)) * (N_CELLS + 1)
        cells_per_step = N_CELLS / (panels.right - panels.left)

        def probit(rows: Array | slice, x: Array) -> tuple[Array, Array]:
            """Φ⁻¹ of the distribution function, which is nearly straight, and its slope."""
            at = np.full(n_columns, np.nan)
            at[rows] = x
            active = np.flatnonzero(~np.isnan(at[column]))
            where, scale = column[active], cells_per_step[active]
            position = (at[where] - panels.left[active]) * scale
            within = np.clip(position, 0, N_CELLS)
            cell = np.minimum(within.astype(np.intp), N_CELLS - 1)
            u = within - cell
            cell += first_cell[active]
            start, slope, next_slope = distribution[cell], density[cell], density[cell + 1]
            rise = distribution[cell + 1] - start
            square, cube = 3 * rise - 2 * slope - next_slope, slope + next_slope - 2 * rise
            below = start + u * (slope + u * (square + u * cube))
            height = (slope + u * (2 * square + 3 * u * cube)) * scale * (position == within)
            z = ndtri(np.clip(np.bincount(where, mass[active] * below, n_columns)[rows], 1e-30, 1 - 1e-16))
            total_height = np.bincount(where, mass[active] * height, n_columns)[rows]
            return z, total_height * np.sqrt(2 * np.pi) * np.exp(0.5 * z**2)

        low, high = -group_max(-panels.left, column, n_columns), group_max(panels.right, column, n_columns)

        def quantile(target: float) -> Array:
            def equation(rows: Array | slice, x: Array) -> tuple[Array, Array]:
                z, slope = probit(rows, x)
                return target - z, -slope

            start = (self.mean + target * self.deviation)[columns]
            return roots.solve(equation, start, low, high, tolerance=1e-5)[0]

        return np.array([quantile(ndtri(each)) for each in probabilities])
