"""A regression as its integrators see it, and its posterior at one σ. See "The regressor" in docs/method.md."""

from dataclasses import dataclass

from skdither._posterior.integration.common.rails import RailPrior
from skdither._posterior.integration.moving.propagation import Sites
from skdither._readings.core.block import Intervals
from skdither._types import Array

_PRIOR_SPREAD = 100.0
"""Of each coefficient, in units of the readings' range: as good as flat."""


@dataclass(frozen=True)
class Problem:
    """Distinct readings less their least-squares fit. The basis is orthonormal under the weights, per reading."""

    basis: Array
    readings: Intervals
    residual: Array
    weights: Array
    extent: float
    """The range of the readings, plus a step."""
    rail_prior: RailPrior | None

    @property
    def prior_variance(self) -> float:
        return (_PRIOR_SPREAD * self.extent) ** 2


@dataclass(frozen=True)
class Gaussian:
    """The posterior of the coefficients at one σ."""

    ratio: float
    mean: Array
    covariance: Array
    log_evidence: float
    sites: Sites
