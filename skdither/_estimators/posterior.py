"""The posterior mean, with its standard error and interval."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdither._estimators.base import WeightedEstimator
from skdither._estimators.suitability import beyond_luck, off_the_step
from skdither._models import Ambient, Shared, fit_constants, learn_shared
from skdither._readings import (
    PRECISION_CURE,
    UNLIKELY,
    Instrument,
    Labels,
    Quantities,
    Readings,
    check_gain_has_dither,
    check_outliers,
    is_pooled,
    name_columns,
    warn,
)
from skdither._types import Array, Fields

_MANY_OUTLIERS = 0.02
"""Of the readings. Glitches are seldom so common."""


class PosteriorMeanEstimator(WeightedEstimator):
    """The estimate of least mean squared error, with an interval, for dithered and plain readings alike.

    It is the posterior mean under the exact likelihood and a flat prior on the location. With σ given, that is
    the estimator of Pitman (1939). Otherwise σ is integrated out, under a prior that makes the answer the mean with
    Student's t interval when σ ≫ Δ. Values beyond a rail are then less likely, and clipped columns get the median.

    Parameters
    ----------
    limits : tuple of two or None, default=None
        The converter's lowest and highest output, each a number, one per column, or None. A reading there
        says only that the input was at least that far out. Subtracted dither must be within half a step.
    outliers : "auto" or float, default="auto"
        ``"auto"`` finds outliers and learns their share. A number states it, and 0 keeps every reading.
    correlation : {"auto", "none"}, default="auto"
        ``"auto"`` widens the interval where the rows, in their order, show wander or held samples.
    confidence : float, default=0.95
        The posterior probability of ``interval_`` and ``sigma_interval_``, which have equal tails.
    edges : array-like of shape (n_codes + 1,) or None, default=None
        In place of ``delta``, for a converter with uneven codes; see :func:`code_edges`. ``X`` then holds the
        codes, or what ``DitheredQuantizer`` makes with the same edges, and the results are in the edges' unit.
    noise : {"auto", "gaussian", "uniform"}, default="auto"
        Unless ``sigma`` is given or pooled, ``"auto"`` allows for noise of unknown shape: it widens the interval of
        plain readings on a few levels, and keeps evenly dithered ones free of bias. ``"gaussian"`` is the paper's
        model. ``"uniform"`` says that the noise includes a whole step of dither that was not recorded, or a clock's
        random phase; the answer is then the plain mean, and ``edges`` cannot be given.
    period : float, array-like or None, default=None
        For readings that wrap, such as 360 for degrees or 4096 for a 12-bit angle. A column's location then lies
        in 0 to ``period``, or within half a period of 0 if it has a negative reading. Its interval may reach beyond.
    dither_gain : float, array-like or "auto", default=1.0
        What one unit of the ``dither`` that is given to ``fit`` adds to the input, in the readings' unit. The location
        is the value at dither 0. ``"auto"`` learns it for each column, which needs a dither of two steps or more.
    {shared parameters}

    Attributes
    ----------
    {location}
    {sigma}
    standard_error_ : ndarray of shape (n_features,)
        The posterior standard deviation, widened as the interval is. With σ unknown and under four readings there
        is none, and this is half the width of the 68% interval.
    interval_ : ndarray of shape (n_features, 2)
        Its ends are infinite where the readings set no bound.
    sigma_interval_ : ndarray of shape (n_features, 2)
        The same for ``sigma_``. It starts at 0 where the readings cannot tell that from no noise at all.
    n_outliers_, n_effective_, dither_gain_ : ndarray of shape (n_features,)
        As in :class:`Estimate`.
    flags_ : ndarray of shape (n_features,)
        For each column, a mapping like :attr:`skdither.Estimate.flags`.

    Examples
    --------
    >>> fitted = PosteriorMeanEstimator(sigma=0.3).fit([[234], [235]], sample_weight=[636, 364])
    >>> fitted.location_.round(2), fitted.interval_.round(2)
    (array([234.4]), array([[234.37, 234.42]]))
    """

    _uses_codes = True
    _trusts_sigma = False

    def __init__(
        self,
        *,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        outliers: float | str = "auto",
        correlation: str = "auto",
        confidence: float = 0.95,
        edges: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
        noise: str = "auto",
        period: ArrayLike | None = None,
        dither_gain: ArrayLike | str = 1.0,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, rounding=rounding, n_jobs=n_jobs)
        self.limits = limits
        self.outliers = outliers
        self.correlation = correlation
        self.confidence = confidence
        self.edges = edges
        self.noise = noise
        self.period = period
        self.dither_gain = dither_gain

    def _settings(self) -> dict[str, Any]:
        names = "limits", "edges", "period", "dither_gain"
        return super()._settings() | {name: getattr(self, name) for name in names}

    def _contradicted(self, readings: Readings, instrument: Instrument, fields: Fields) -> Array:
        off_grid = beyond_luck(fields.pop("off_grid"), UNLIKELY)
        # Under too fine a step, the neighbours of the commonest level pass for outliers.
        lost_many = fields["n_outliers"] > _MANY_OUTLIERS * fields["count"]
        if instrument.inferred or instrument.edges is not None or instrument.wraps or not lost_many.any():
            return off_grid
        return off_grid | (lost_many & off_the_step(readings, instrument))

    def _fitted_instrument(self, labels: Labels) -> Instrument:
        # Where the codes showed no clear gain, the dither is left out.
        return replace(self._instrument(labels), dither_gain=np.nan_to_num(self.dither_gain_))

    def _hold_the_noise(self, bursts: Quantities, instrument: Instrument) -> None:
        shared = learn_shared(bursts, instrument, self.sigma, check_outliers(self.outliers), self.n_jobs)
        if is_pooled(self.sigma):
            self._hold_sigma(shared)
        self._held = {} if shared.ambient is None else asdict(shared.ambient)

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        check_gain_has_dither(instrument, readings.dither)
        settings = self.sigma, self.outliers, self.correlation, self.noise, self.confidence, self.n_jobs
        held = (self._parent or self)._held
        shared = None if held is None else Shared(Ambient(**held) if held else None)
        fields = fit_constants(Quantities.of(readings), instrument, *settings, shared=shared)
        if (imprecise := fields.pop("imprecise")).any():
            where = name_columns(readings.name, imprecise)
            warn(f"A float64 cannot hold the estimate's precision in {where}. {PRECISION_CURE}")
        del fields["regime"]
        fields["dither_gain"] = fields["dither_gain"].copy()
        fields["interval"] = np.column_stack([fields.pop("low"), fields.pop("high")])
        fields["sigma_interval"] = np.column_stack([fields.pop("sigma_low"), fields.pop("sigma_high")])
        return fields
