"""``estimate``: the front door."""

from typing import Any

from skdither._models import fit_constants
from skdither._readings import check_gain_has_dither, check_n_jobs, progress_bar, take_in, warn_of_missing
from skdither._step import describe_instrument, steps_of_steady_values
from skdither._workflows.result import Estimate, build_estimate


def estimate(
    readings: Any,
    *,
    delta: Any = None,
    edges: Any = None,
    sigma: Any = None,
    dither: Any = None,
    counts: Any = None,
    limits: tuple | None = None,
    outliers: float | str = "auto",
    correlation: str = "auto",
    rounding: str = "nearest",
    confidence: float = 0.95,
    axis: int = 0,
    by: Any = None,
    dim: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    noise: str = "auto",
    period: Any = None,
    dither_gain: Any = 1.0,
) -> Estimate:
    """Estimate the value behind repeated quantized readings, with an interval, and flag what could spoil it.

    The method is that of :class:`PosteriorMeanEstimator`. ``delta``, ``sigma`` and each of ``limits`` may be
    one number or one per quantity; anything labelled is matched to the quantities' labels, and anything with a
    unit is converted to the readings'. The results are bare numbers in that unit, which for durations is seconds.
    Likewise ``dither``, ``counts`` and ``by`` are aligned on the readings' labels if both have any, and otherwise go by
    position. Each may also name a column, a level of the index or a coordinate.

    Parameters
    ----------
    readings : sequence, array, table, or an xarray, Dask, HDF5 or Zarr array
        Plain readings, readings with their dither subtracted, or raw codes if ``dither`` is given. They are in
        the order in which they were taken, and NaN is a missing one.
    delta : float, array-like or None, default=None
        The quantizer's step. None infers it from plain readings or raw codes: one step for all quantities
        where one fits, and otherwise one for each. Readings that show none get their mean and the flag ``no_step``.
    edges : array-like of shape (n_codes + 1,), optional
        In place of ``delta``, for a converter with uneven codes; see :func:`code_edges`. The readings and ``limits``
        are then codes, and ``sigma``, ``dither`` and the results are in the edges' unit. Infinite edges are rails.
    sigma : float, array-like, "pooled" or None, default=None
        The Gaussian noise before the quantizer. None integrates it out for each quantity; ``"pooled"`` takes
        it to be the same for all that do not contradict that. Pool it for a frame of few photons on a background.
    dither : array-like or column name, optional
        What was added before each reading: in the readings' unit, or in any other with ``dither_gain``. A 1-D
        sequence serves every quantity. If the codes contradict it, the flag is ``dither_mismatch``.
    counts : array-like or column name, optional
        How often each reading occurred. With 1-D ``readings`` it may hold many histograms, each along ``axis``.
    limits : tuple of two, optional
        The converter's lowest and highest output; either may be None. A reading there is only a bound.
    outliers : "auto" or float, default="auto"
        ``"auto"`` finds outliers and learns their share. A number states it, and 0 keeps every reading.
    correlation : {"auto", "none"}, default="auto"
        ``"auto"`` widens the interval where the readings show wander or held samples.
    rounding : {"nearest", "floor"}, default="nearest"
        ``"floor"`` is for a converter that truncates, and adds the half step that it loses.
    confidence : float, default=0.95
        The posterior probability of the interval.
    axis : int, default=0
        The axis along which a quantity's readings lie.
    by : column name, ``pandas.Grouper``, list of those, or a label for each row, optional
        Makes each group of rows a quantity, as in ``DataFrame.groupby``. Rows without a label form a group.
    dim : str, optional
        The name of the readings' axis in an xarray DataArray. The fields are then DataArrays too.
    n_jobs : int or None, default=None
        Number of threads, as in joblib.
    progress : bool, default=False
        Whether to show a progress bar.
    noise : {"auto", "gaussian", "uniform"}, default="auto"
        Unless ``sigma`` is given or pooled, ``"auto"`` allows for noise of unknown shape: it widens the interval of
        plain readings on a few levels, and keeps evenly dithered ones free of bias. ``"gaussian"`` is the paper's
        model. ``"uniform"`` says that the noise includes a whole step of dither that was not recorded, or a clock's
        random phase; the answer is then the plain mean, and ``edges`` cannot be given.
    period : float, array-like or None, default=None
        For readings that wrap, such as 360 for degrees or 4096 for a 12-bit angle. A quantity's location then lies
        in 0 to ``period``, or within half a period of 0 if it has a negative reading. Its interval may reach beyond.
    dither_gain : float, array-like or "auto", default=1.0
        What one unit of ``dither`` adds to the input, in the readings' unit, so that ``dither`` may be the codes
        written to a DAC. The location is the value at dither 0. ``"auto"`` learns the gain of each quantity, and the
        interval allows for its error. That needs a dither of two steps or more, and a regression for each quantity.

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
    check_n_jobs(n_jobs)
    quantities = take_in(readings, counts=counts, dither=dither, by=by, axis=axis, dim=dim)
    settings = {"delta": delta, "edges": edges, "sigma": sigma, "limits": limits, "rounding": rounding}
    settings |= {"period": period, "dither_gain": dither_gain}
    instrument = describe_instrument(quantities, steps_of_steady_values, n_jobs, **settings)
    check_gain_has_dither(instrument, dither)
    with progress_bar(progress, quantities.size, "quantities") as advance:
        fields = fit_constants(quantities, instrument, sigma, outliers, correlation, noise, confidence, n_jobs, advance)
    warn_of_missing(quantities.name, fields["count"])
    return build_estimate(quantities, fields, instrument.known_step, confidence)
