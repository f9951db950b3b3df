"""The posterior of a constant, p(μ | y) ∝ ∫ Π P(yᵢ | μ, σ) p(σ) dσ, by the quickest way that suits each column.

Each shortcut takes the columns that it can do accurately, and the adaptive quadrature takes the rest.
See "The integral" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skdither._outliers import Background
from skdither._posterior.integration.adaptive import quadrature
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.noise import SharedNoise
from skdither._posterior.integration.constant import lattice, plain_mean, student, table
from skdither._posterior.integration.constant.shortcut import Solved
from skdither._readings.blocks.driver import store
from skdither._readings.core.levels import Levels
from skdither._types import Array


@dataclass(frozen=True)
class Posterior:
    """What is wanted of the integral."""

    confidence: float | None
    """None where no interval is."""
    shared: SharedNoise | None = None
    uniform: bool = False
    """Whether the noise includes a whole step of uniform dither, which makes the plain mean unbiased."""

    def ratio(self, noise_scale: Array) -> Array:
        """Each column's σ/Δ, or NaN. With a shared σ, its ``noise_scale`` is 1/Δ; without, it is that ratio itself."""
        return noise_scale if self.shared is None else noise_scale * self.shared.mean

    def integrate(self, levels: Levels, noise_scale: Array, background: Background | None = None) -> Answer:
        answer = Answer.blank(len(levels))
        unsolved = np.ones(len(levels), dtype=bool)
        for rows, fields in self._shortcuts(levels, background, noise_scale):
            store(vars(answer), fields, rows, len(levels))
            unsolved[rows] = False
            if not unsolved.any():
                return answer

        its_background = background and background.select(unsolved)
        fields = quadrature.integrate(
            levels.select(unsolved), its_background, noise_scale[unsolved], self.shared, self.confidence
        )
        store(vars(answer), fields, unsolved, len(levels))
        return answer

    def _shortcuts(self, levels: Levels, background: Background | None, noise_scale: Array) -> Iterator[Solved]:
        if self.shared is not None:
            ratio = np.where(self.shared.is_as_known(levels.count), self.ratio(noise_scale), np.nan)
            yield lattice.integrate(levels, background, ratio, self.confidence)
        elif not np.isnan(noise_scale).all():
            yield lattice.integrate(levels, background, noise_scale, self.confidence)
        elif self.uniform:
            yield plain_mean.integrate(levels, background, self.confidence)
        else:
            yield table.integrate(levels, background, self.confidence)
            yield student.integrate(levels, background, self.confidence)
