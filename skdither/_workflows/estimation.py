"""``estimate``: the front door."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from skdither._estimators.posterior import prepare
from skdither._kernels.quantizing import ROUNDINGS
from skdither._readings import cautions
from skdither._readings.arguments import check_instrument, check_n_jobs
from skdither._readings.arranging import find_quantities
from skdither._readings.driver import run_kernel, store
from skdither._readings.quantities import Quantities
from skdither._readings.readings import Instrument, Readings
from skdither._readings.step_inference import Census, common_step, take_census
from skdither._types import Array, Fields
from skdither._workflows.progress import progress_bar
from skdither._workflows.result import Estimate, build_estimate
from skdither.theory._arguments import one_of

_MOST_INSTRUMENTS = 1_000
"""More quantities than this are one sensor array, which has one step."""


class UnknownStepError(ValueError):
    """The readings do not show their step."""


def estimate(
    readings: Any,
    *,
    delta: Any = None,
    sigma: Any = None,
    dither: Any = None,
    counts: Any = None,
    limits: tuple[Any, Any] | None = None,
    outliers: float = 0.0,
    rounding: str = "nearest",
    confidence: float = 0.95,
    axis: int = 0,
    by: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the value behind repeated quantized readings, with an interval, and flag what could spoil it.

    The method is that of :class:`PosteriorMeanEstimator`. ``delta``, ``sigma`` and each of ``limits`` may be
    one number or one per quantity; a Series or dict is matched to the quantities' labels.

    Parameters
    ----------
    readings : list, array, Series, DataFrame or Dask array
        Plain readings, readings with their dither subtracted, or raw codes if ``dither`` is given. They are in
        the order in which they were taken, and NaN is a missing one.
    delta : float, array-like or None, default=None
        The quantizer's step. None infers it from plain readings or raw codes: one step for all quantities
        where one fits, and otherwise one for each.
    sigma : float, array-like, "pooled" or None, default=None
        The Gaussian noise before the quantizer. None integrates it out for each quantity; ``"pooled"`` takes
        it to be the same for all.
    dither : array-like or column name, optional
        What was added before each reading, in the readings' unit. A 1-D sequence serves every quantity.
    counts : array-like or column name, optional
        How often each reading occurred. With 1-D ``readings`` it may hold many histograms, each along ``axis``.
    limits : (low, high), optional
        The converter's lowest and highest output; either may be None. A reading there is only a bound.
    outliers : float, default=0.0
        The expected share of stray readings. A rough value is enough; err high.
    rounding : {"nearest", "floor"}, default="nearest"
        ``"floor"`` is for a converter that truncates, and adds the half step that it loses.
    confidence : float, default=0.95
        The posterior probability of the interval.
    axis : int, default=0
        The axis along which a quantity's readings lie.
    by : column name, list of names, or a label for each row, optional
        Makes each group of rows a quantity, as in ``DataFrame.groupby``. Rows without a label form a group.
    n_jobs : int or None, default=None
        Number of threads, as in joblib.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    Estimate
        Its fields are scalars for one quantity, and otherwise have the data's shape and labels less ``axis``.

    Examples
    --------
    >>> result = estimate([11968, 11984], counts=[898, 102], sigma=4)
    >>> result.delta, round(result.location, 1), round(result.standard_error, 1)
    (16.0, 11971.0, 0.2)
    """
    one_of("rounding", rounding, ROUNDINGS)
    check_n_jobs(n_jobs)
    quantities = find_quantities(readings, counts, dither, axis, by)
    if delta is None:
        delta = _infer_step(quantities, n_jobs)
    instrument = check_instrument(delta, sigma, limits, quantities.shape or (1,), quantities.labels)

    def survey(function: Callable[..., Any]) -> list[Any]:
        return [result for _, result in quantities.apply(function, instrument)]

    kernel = prepare(survey, sigma, outliers, confidence, rounding, n_jobs)
    assess = partial(run_kernel, kernel, layout=kernel.layout, n_jobs=n_jobs)
    with progress_bar(progress, quantities.size, "quantities") as advance:
        fields = _collect(quantities, quantities.apply(assess, instrument, advance))
    cautions.warn_of_missing(quantities.name, fields["count"])
    return build_estimate(quantities, fields, instrument.delta, confidence)


def infer_step(readings: Any, *, axis: int = 0, by: Any = None, n_jobs: int | None = None) -> float | Array:
    """The step that ``estimate`` would infer: one for all quantities, or a flat array."""
    check_n_jobs(n_jobs)
    return _infer_step(find_quantities(readings, None, None, axis, by), n_jobs)


def _collect(quantities: Quantities, parts: Any) -> Fields:
    results: Fields = {}
    for where, fields in parts:
        if isinstance(where, slice):
            return fields
        # A part of short groups counts in fewer bits than a later one may need.
        if "count" in fields and fields["count"].dtype.kind == "u":
            fields["count"] = fields["count"].astype(np.int64)
        store(results, fields, where, quantities.size)
    return results


def _infer_step(quantities: Quantities, n_jobs: int | None) -> float | Array:
    unit = Instrument.of(1.0)
    census = reduce(Census.__add__, (part for _, part in quantities.apply(partial(take_census, n_jobs), unit)))
    if (step := common_step(census)) is not None:
        return step
    where, one_level = "", not census.n_gaps
    if census.n_gaps and 1 < quantities.size <= _MOST_INSTRUMENTS:
        own = _collect(quantities, quantities.apply(_own_steps, unit))
        if not (unknown := np.isnan(own["step"]) & own["present"]).any():
            return np.where(own["present"], own["step"], np.nanmin(own["step"]))
        where, one_level = f" in {quantities.name(int(unknown.argmax()))}", own["one_level"][unknown.argmax()]
    reason = "do not leave one level" if one_level else "sit on no clear grid, as is so once dither is subtracted"
    raise UnknownStepError(f"The step cannot be inferred: the readings{where} {reason}. Give delta.")


def _own_steps(readings: Readings, _: Instrument) -> Fields:
    """Each column's step, for a table whose columns come from different instruments."""
    columns = np.arange(readings.n_columns)
    censuses = [take_census(None, readings.only(columns == column)) for column in columns]
    return {
        "step": np.array([common_step(census) for census in censuses], dtype=float),
        "one_level": np.array([not census.n_gaps for census in censuses]),
        "present": (~np.isnan(readings.floats(slice(0, len(columns)))[0])).sum(axis=1) > 0,
    }
