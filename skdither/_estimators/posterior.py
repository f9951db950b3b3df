"""The posterior mean, with its standard error and interval."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdither._estimators.base import WeightedEstimator
from skdither._posterior.assessment import Assessment
from skdither._posterior.diagnostics import Finding
from skdither._posterior.flags import flags_of
from skdither._posterior.pooling import Survey, in_memory, pool
from skdither._posterior.solver import Posterior
from skdither._readings import cautions
from skdither._readings.arguments import check_confidence, check_instrument, check_outliers, is_pooled
from skdither._readings.readings import Instrument, Readings
from skdither._types import Fields


class PosteriorMeanEstimator(WeightedEstimator):
    """The estimate of least mean squared error, with an interval, for dithered and plain readings alike.

    It is the posterior mean under the exact likelihood and a flat prior on the location. With σ given, that is
    Pitman's estimator. Otherwise σ is integrated out, under a prior that makes the answer the mean with
    Student's t interval when σ ≫ Δ.

    Parameters
    ----------
    limits : (low, high) or None, default=None
        The converter's lowest and highest output, each a number, one per column, or None. A reading there
        says only that the input was at least that far out. Subtracted dither must be within half a step.
    outliers : float, default=0.0
        The expected share of stray readings. A rough value is enough; err high.
    confidence : float, default=0.95
        The posterior probability of ``interval_``, which has equal tails.
    {shared parameters}

    Attributes
    ----------
    {location}
    {sigma}
    standard_error_ : ndarray of shape (n_features,)
        The posterior standard deviation. With σ unknown and under four readings there is none, and this is
        half the width of the 68% interval.
    interval_ : ndarray of shape (n_features, 2)
        Its ends are infinite where the readings set no bound.
    flags_ : ndarray of shape (n_features,)
        For each column, a mapping like :attr:`skdither.Estimate.flags`.

    Examples
    --------
    >>> fitted = PosteriorMeanEstimator(sigma=0.3).fit([[234], [235]], sample_weight=[636, 364])
    >>> fitted.location_.round(2), fitted.interval_.round(2)
    (array([234.4]), array([[234.37, 234.42]]))
    """

    _layout = Assessment.layout

    def __init__(
        self,
        *,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        outliers: float = 0.0,
        confidence: float = 0.95,
        delta: ArrayLike = 1.0,
        sigma: ArrayLike | None = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, n_jobs=n_jobs)
        self.limits = limits
        self.outliers = outliers
        self.confidence = confidence

    def _instrument(self, readings: Readings) -> Instrument:
        return check_instrument(self.delta, self.sigma, self.limits, (readings.n_columns,), readings.names)

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        survey = in_memory(readings, instrument)
        kernel = prepare(survey, self.sigma, self.outliers, self.confidence, "nearest", self.n_jobs)
        fields = self._run(kernel, readings, instrument)
        findings = fields.pop("findings")
        if (imprecise := findings & Finding.PRECISION.value > 0).any():
            where = cautions.name_columns(readings.name, imprecise)
            cautions.warn(f"A float64 cannot hold the estimate's precision in {where}. {cautions.PRECISION_CURE}")
        del fields["regime"]
        interval = np.column_stack([fields.pop("low"), fields.pop("high")])
        return fields | {"interval": interval, "flags": flags_of(findings, fields["count"])}


def prepare(
    survey: Survey, sigma: Any, outliers: float, confidence: float, rounding: str, n_jobs: int | None
) -> Assessment:
    """The kernel behind this estimator and ``estimate``, with σ pooled over ``survey`` if that is asked."""
    outliers, confidence = check_outliers(outliers), check_confidence(confidence)
    shared = pool(survey, outliers, n_jobs) if is_pooled(sigma) else None
    return Assessment(Posterior(confidence, outliers, shared), rounding)
