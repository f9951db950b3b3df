"""The posterior of a constant, by the quickest way that is accurate for each column."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skdither._posterior.integration.adaptive import quadrature
from skdither._posterior.integration.common.answer import Answer
from skdither._posterior.integration.common.contamination import Background
from skdither._posterior.integration.constant import lattice, plain_mean, student, table
from skdither._readings.driver import store
from skdither._readings.levels import Levels
from skdither._types import Array, Fields


@dataclass(frozen=True)
class Posterior:
    """What is wanted of the integral."""

    confidence: float | None
    """None where no interval is."""
    shared: quadrature.SharedNoise | None = None
    uniform: bool = False
    """Whether the noise includes a whole step of uniform dither, which makes the plain mean unbiased."""

    def integrate(self, levels: Levels, noise: Array, background: Background | None = None) -> Answer:
        """``noise`` is σ/Δ, NaN if unknown, or what turns the shared σ into it."""
        n = len(levels)
        answer, left = Answer.blank(n), np.ones(n, dtype=bool)
        for rows, fields in self._shortcuts(levels, background, noise):
            store(vars(answer), {name: fields[name] for name in fields.keys() & vars(answer)}, rows, n)
            left[rows] = False
            if not left.any():
                return answer
        rest = levels.select(left), background and background.select(left), noise[left]
        store(vars(answer), quadrature.integrate(*rest, self.shared, self.confidence), left, n)
        return answer

    def _shortcuts(self, levels: Levels, background: Background | None, noise: Array) -> Iterator[tuple[Array, Fields]]:
        """The columns that need no quadrature, and their answers."""
        if self.shared is not None:
            ratio = np.where(self.shared.is_as_known(levels.count), noise * self.shared.mean, np.nan)
            yield lattice.integrate(levels, background, ratio, self.confidence)
        elif not np.isnan(noise).all():
            yield lattice.integrate(levels, background, noise, self.confidence)
        else:
            for way in (plain_mean,) if self.uniform else (table, student):
                yield way.integrate(levels, background, self.confidence)
