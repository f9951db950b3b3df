"""The paper's flowchart, and the short names by which it and ``compare`` know the estimators."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skdither._estimators.base import LocationEstimator, for_each_column
from skdither._estimators.paper import (
    AlphaTrimmedEstimator,
    DitheredMLEstimator,
    GGMLEstimator,
    MeanEstimator,
    MidrangeEstimator,
    NearlyBestEstimator,
    NonlinearEstimator,
    QuantizedMeanEstimator,
    QuantizedMLEstimator,
)
from skdither._estimators.posterior import PosteriorMeanEstimator
from skdither._estimators.suitability import grade, warn_of_plain
from skdither._readings import (
    LARGE_BLOCK_SIZE,
    UNLIKELY,
    Block,
    Instrument,
    Layout,
    Readings,
    chances_of_misuse,
    needs_screening,
    run_kernel,
    store,
)
from skdither._types import Array, Fields
from skdither.theory import boundaries, one_of, regime_between

_BRANCHES = ("midrange", "alpha", "q", "qml")
"""Each is also the short name of the paper's choice for it."""
_COLUMNS_AT_ONCE = 2**18


class AutoDitherEstimator(LocationEstimator):
    """Choose the paper's estimator for each column, from that column's own count and σ/Δ.

    Dithered readings get the midrange below ξ1 and the α-trimmed mean up to ξ2. Plain readings get quantized
    maximum likelihood below ξ2. From ξ2 up, both get the mean (Q).

    Parameters
    ----------
    dithered : "auto" or bool, default="auto"
        ``"auto"`` takes a column as plain if its readings sit on one grid.
    midrange_estimator, alpha_estimator, q_estimator, qml_estimator : estimator, str or None, default=None
        What each branch runs: anything with ``fit`` and ``location_``, a short name such as ``"dml"``, or None for the
        paper's choice. A clone is fitted, with this estimator's ``delta``, ``sigma_``, ``rounding`` and ``n_jobs`` if
        it has them. Nested names such as ``alpha_estimator__alpha`` also work while a branch is a name or None.
    {shared parameters}

    Attributes
    ----------
    {location}
    {sigma}
    regime_ : ndarray of shape (n_features,)
        1, 2 or 3; 0 for a column without readings.
    method_ : ndarray of shape (n_features,)
        ``"midrange"``, ``"alpha"``, ``"q"`` or ``"qml"``; empty for a column without readings.
    xi1_, xi2_ : ndarray of shape (n_features,)
        The boundaries for each column's count.
    estimators_ : dict
        Each method that was used, and its estimator, fitted on the columns where ``method_`` names it.

    Examples
    --------
    >>> import numpy as np
    >>> from skdither import DitheredQuantizer
    >>> sigma = [0.004, 0.04, 0.4]
    >>> signal = np.random.default_rng(0).normal(0.3, sigma, (125, 3))
    >>> readings = DitheredQuantizer(random_state=0).fit_transform(signal)
    >>> AutoDitherEstimator(sigma=sigma).fit(readings).method_.tolist()
    ['midrange', 'alpha', 'q']
    """

    def __init__(
        self,
        *,
        dithered: bool | str = "auto",
        midrange_estimator: Any = None,
        alpha_estimator: Any = None,
        q_estimator: Any = None,
        qml_estimator: Any = None,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, rounding=rounding, n_jobs=n_jobs)
        self.dithered = dithered
        self.midrange_estimator = midrange_estimator
        self.alpha_estimator = alpha_estimator
        self.q_estimator = q_estimator
        self.qml_estimator = qml_estimator

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one first puts the estimator itself in a branch that is a name or None."""
        for method in _BRANCHES:
            name = f"{method}_estimator"
            if any(key.startswith(f"{name}__") for key in params):
                params[name] = _template(method, params.get(name, getattr(self, name)))
        return super().set_params(**params)

    def _check_takes(self, dither: Any) -> None:
        if dither is not None and not self.dithered:
            raise ValueError(
                "AutoDitherEstimator(dithered=False) is made for plain readings, and takes no dither. "
                "Use AutoDitherEstimator(dithered='auto')."
            )

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        one_of("dithered", self.dithered, ("auto", True, False))
        templates = {method: _template(method, getattr(self, f"{method}_estimator")) for method in _BRANCHES}
        instrument = self._with_sigma(readings, instrument)
        fields = self._inspect(readings, instrument)
        plain = fields.pop("plain")
        fields |= _regimes(fields["count"], instrument)
        # Indexed by regime, then again for plain readings.
        flowchart = np.array(["", "midrange", "alpha", "q", "", "qml", "qml", "q"])
        branch = fields["regime"] + np.int8(4) * plain
        location, estimators = np.full(readings.n_columns, np.nan), {}
        for method, template in templates.items():
            if (chosen := (flowchart == method)[branch]).any():
                part = instrument if chosen.all() else instrument.select(chosen)
                estimators[method] = self._fit_branch(template, readings.only(chosen), part)
                location[chosen] = estimators[method].location_
        self.estimators_ = estimators
        sigma = for_each_column(instrument.sigma, readings)
        return fields | {"location": location, "method": flowchart[branch], "sigma": sigma}

    def _inspect(self, readings: Readings, instrument: Instrument) -> Fields:
        """Count each column's readings and see whether they are plain, warning as the branches would."""

        def first_look(block: Block) -> Fields:
            return {"suspect": needs_screening(block)}

        def screen(block: Block) -> Fields:
            plain, wrong_step = chances_of_misuse(block)
            return grade(plain, wrong_step, readings.n_columns) | {"is_plain": plain < UNLIKELY}

        run = partial(run_kernel, n_jobs=self.n_jobs, block_size=LARGE_BLOCK_SIZE)
        fields = run(first_look, readings, instrument, layout=Layout.FIRST_FEW)
        suspect, fields["is_plain"] = fields.pop("suspect"), np.zeros(readings.n_columns, dtype=bool)
        if suspect.any():
            screened = run(screen, readings.only(suspect), instrument.select(suspect), layout=Layout.SORTED)
            store(fields, screened, suspect, readings.n_columns)
            if self.dithered and self.dithered != "auto":
                grades = fields["plain"] * ~instrument.stepless
                warn_of_plain(readings, grades, "AutoDitherEstimator(dithered=True)")
        plain = fields["is_plain"] if self.dithered == "auto" else np.full(readings.n_columns, not self.dithered)
        wrong_step = fields.get("wrong_step", np.zeros(readings.n_columns, np.int8))
        return {"count": fields["count"], "plain": plain, "wrong_step": wrong_step}

    def _fit_branch(self, template: Any, readings: Readings, instrument: Instrument) -> Any:
        estimator = clone(template, safe=False)
        # σ is unknown only for a single reading, for which its value makes no difference.
        sigma = np.nan_to_num(instrument.sigma)[()]
        tell(estimator, delta=instrument.delta[()], sigma=sigma, rounding=self.rounding, n_jobs=self.n_jobs)
        if isinstance(estimator, LocationEstimator):
            return estimator._fit_as_branch(readings, self, instrument)
        values, offset = readings.all_floats()
        if self.rounding == "floor" and not hasattr(estimator, "rounding"):
            offset = offset + 0.5 * instrument.delta
        estimator.fit((values + offset[:, None]).T)
        return estimator


def _template(method: str, given: Any) -> Any:
    return as_estimator(f"{method}_estimator", method if given is None else given)


def tell(estimator: Any, **settings: Any) -> None:
    """Set those of ``settings`` that the estimator has."""
    if hasattr(estimator, "get_params"):
        own = estimator.get_params(deep=False)
        estimator.set_params(**{name: value for name, value in settings.items() if name in own})


def _regimes(count: Array, instrument: Instrument) -> Fields:
    fields: Fields = {
        "xi1": np.empty(len(count)),
        "xi2": np.empty(len(count)),
        "regime": np.empty(len(count), np.int8),
    }
    for start in range(0, len(count), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        n, part = count[columns], instrument.select(columns)
        first, second = boundaries(n)
        fields["xi1"][columns], fields["xi2"][columns] = np.where(n > 0, first, np.nan), np.where(n > 0, second, np.nan)
        fields["regime"][columns] = regime_between(part.sigma / part.delta, first, second) * (n > 0)
    return fields


ESTIMATORS: dict[str, type[LocationEstimator]] = {
    "mean": MeanEstimator,
    "midrange": MidrangeEstimator,
    "alpha": AlphaTrimmedEstimator,
    "nearly_best": NearlyBestEstimator,
    "nonlinear": NonlinearEstimator,
    "ggml": GGMLEstimator,
    "dml": DitheredMLEstimator,
    "q": QuantizedMeanEstimator,
    "qml": QuantizedMLEstimator,
    "auto": AutoDitherEstimator,
    "posterior_mean": PosteriorMeanEstimator,
}

MADE_FOR_PLAIN = tuple(each for each in ESTIMATORS.values() if each._plain_only is not None)


def as_estimator(name: str, given: Any) -> Any:
    """The argument of that ``name``: an estimator as it is, or a new one for a short name."""
    if isinstance(given, str):
        one_of(f"A short name in {name}", given, tuple(ESTIMATORS))
        return ESTIMATORS[given]()
    if isinstance(given, type) or not hasattr(given, "fit"):
        raise ValueError(f"{name} takes a short name, or an instance with fit and location_; got {given!r}.")
    return given


def fitted_attribute(estimator: Any, name: str, n_columns: int) -> Array:
    """Of an estimator that may be another's, and so may not keep to our conventions."""
    found = np.asarray(getattr(estimator, f"{name}_", 0), dtype=float)
    if found.shape != (n_columns,):
        raise ValueError(f"{type(estimator).__name__}.fit(X) must set {name}_, with one value per column of X.")
    return found
