"""The fit behind ``estimate`` and ``PosteriorMeanEstimator``."""

from collections.abc import Callable
from functools import partial
from typing import Any

from skdither._posterior.checks.flags import flag_the_empty
from skdither._posterior.models.assessment import Assessment
from skdither._posterior.models.pooling import OverParts, pool
from skdither._posterior.outliers.solver import Posterior
from skdither._readings.arguments import check_confidence, check_outliers, is_pooled
from skdither._readings.driver import run_kernel
from skdither._readings.readings import Instrument, Readings
from skdither._types import Fields
from skdither.theory._arguments import one_of

_BLOCK_SIZE = 420_000
"""Readings in a block: enough columns in each class of table to hide the interpreter's time, in 22 MB a thread."""


def prepare(
    over_parts: OverParts, sigma: Any, outliers: Any, correlation: str, confidence: float, n_jobs: int | None
) -> Callable[..., Fields]:
    """Check the options and pool σ if that is asked. Returns the function that fits any part of the data."""
    one_of("correlation", correlation, ("auto", "none"))
    outliers, confidence = check_outliers(outliers), check_confidence(confidence)
    shared = pool(over_parts, outliers, n_jobs) if is_pooled(sigma) else None
    return partial(_fit, Assessment(Posterior(confidence, outliers, shared), confidence, correlation == "auto"), n_jobs)


def _fit(kernel: Assessment, n_jobs: int | None, readings: Readings, instrument: Instrument, **options: Any) -> Fields:
    # Bounds, counts and recorded dither each add arrays of the block's size.
    lean = readings.weights is None and readings.dither is None and not instrument.has_rails
    size = _BLOCK_SIZE // (1 if lean else 2)
    fields = run_kernel(kernel, readings, instrument, layout=kernel.layout, n_jobs=n_jobs, block_size=size, **options)
    fields["n_effective"][fields["count"] == 0] = 0
    flag_the_empty(fields["flags"], fields["count"])
    return fields
