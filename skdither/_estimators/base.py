"""What every location estimator shares."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdither._estimators.inputs import fitted_labels, from_matrix, labels_of, remember, take_out_dither
from skdither._estimators.scoring import expected_squared_error
from skdither._estimators.suitability import (
    DOUBT,
    check_dither,
    check_sigma,
    convicted,
    grade,
    has_outliers,
    may_have_outliers,
    off_the_step,
    warn_of_outliers,
    warn_of_plain,
    warn_of_step,
)
from skdither._integration import Memo, Posterior
from skdither._models import Shared, learn_shared
from skdither._readings import (
    BLOCK_SIZE,
    LARGE_BLOCK_SIZE,
    Block,
    Instrument,
    Labels,
    Layout,
    Levels,
    Quantities,
    Readings,
    Unit,
    chances_of_misuse,
    check_instrument,
    check_n_jobs,
    is_pooled,
    name_columns,
    on_grid,
    over_blocks,
    run_kernel,
    warn,
    warn_of_missing,
    warn_of_precision,
)
from skdither._step import StepFinder, describe_instrument, step_of_bursts, steps_of_columns
from skdither._stored import Stored
from skdither._types import Array, Fields

_SECTIONS = {
    "shaped": """\
Parameters
----------
shape : float, array-like of shape (n_features,) or None, default=None
    The generalized Gaussian's shape p, from 2 to infinity. None means :func:`skdither.theory.gg_shape` of σ/Δ.
    If it is given, σ is not estimated, and ``sigma_`` is NaN unless ``sigma`` is a number.
{shared parameters}

Attributes
----------
{location}
{sigma}
shape_ : ndarray of shape (n_features,)
    The shape used.""",
    "likelihood": """\
Parameters
----------
solver : {"newton", "em"}, default="newton"
    Newton's method within a bracket needs a few iterations. The paper's EM iteration needs thousands when
    σ/Δ is small. Either gives a ``ConvergenceWarning`` if it stops short of the maximum.
max_iter : int, default=10_000
    The most iterations for any column.
{shared parameters}

Attributes
----------
{location}
{sigma}
n_iter_ : ndarray of shape (n_features,)
    Iterations used.""",
    "shared parameters": """\
delta : float, array-like of shape (n_features,) or None, default=None
    The quantizer's step, in the readings' unit. Like every setting per column, a Series or dict is matched by label.
    None infers it from plain readings or raw codes. Readings on no grid get 1 if they spread widely enough for that,
    and otherwise their mean. A step that is given is used, with a warning if the readings contradict it.
sigma : float, array-like of shape (n_features,), "pooled" or None, default=None
    Standard deviation of the Gaussian noise before the quantizer. None estimates it for each column, and
    ``"pooled"`` estimates one for all the columns that do not contradict it.
rounding : {"nearest", "floor"}, default="nearest"
    ``"floor"`` is for a converter that truncates, and adds the half step that it loses.
n_jobs : int or None, default=None
    Number of threads, as in joblib.""",
    "location": """\
location_ : ndarray of shape (n_features,)
    The estimate for each column; NaN if all its readings are missing.
delta_ : ndarray of shape (n_features,)
    ``delta``, or the step that was inferred; NaN if the readings show none.""",
    "sigma": """\
sigma_ : ndarray of shape (n_features,)
    ``sigma``, or its posterior mean; NaN where the readings set it no upper limit, as a single one does.""",
}
"""Documentation that several estimators share, put in place of a marker in braces."""


def _with_shared_sections(docstring: str) -> str:
    text = inspect.cleandoc(docstring)
    for name, section in _SECTIONS.items():
        text = text.replace(f"{{{name}}}", section)
    return text


_FIRST_COLUMNS = ("location", "standard_error", "low", "high", "sigma", "sigma_low", "sigma_high", "method", "regime")


class LocationEstimator(Stored, BaseEstimator):
    """Checks the input, finds σ if it is needed, and runs a subclass's kernel over the columns."""

    _layout: ClassVar[Layout] = Layout.SORTED
    _block_size: ClassVar[int] = BLOCK_SIZE
    _expects_dither: ClassVar[bool] = False
    """Whether to warn of plain readings and of a step that they contradict."""
    _parent: LocationEstimator | None = None
    """While it is fitted as a branch: the meta-estimator, which has already checked the step and the dither."""

    _plain_only: ClassVar[str | None] = None
    """If it takes only plain readings: the name of its counterpart for dithered ones."""
    _uses_codes: ClassVar[bool] = False
    """Whether it gains from the raw codes and the dither apart. Otherwise the dither is just subtracted."""

    _trusts_sigma: ClassVar[bool] = True
    """Whether its estimate rests on a σ that was given, with no check of its own."""

    _unit: Unit = None
    _columns: list[Any] | None = None
    _mean_dither: Array | None = None
    """For each column, in the readings' unit, if a dither was given to ``fit``."""
    _dither_name: str | None = None
    """If that was a column's name."""
    _step: dict[str, Any] | None = None
    """The fields of the instrument that were inferred, if any were."""
    _held: dict[str, Any] | None = None
    """Within a ``BurstTransformer``: the fields of any background, which no later fit may learn anew."""

    # With metadata routing on, a dither that is passed is always wanted.
    __metadata_request__fit: ClassVar = {"dither": True}
    __metadata_request__score: ClassVar = {"dither": True}

    def __init__(
        self,
        *,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        self.delta = delta
        self.sigma: Any = sigma
        self.rounding = rounding
        self.n_jobs = n_jobs

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:
            cls.__doc__ = _with_shared_sections(cls.__doc__)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: None = None, *, dither: ArrayLike | str | None = None) -> Self:
        """Estimate the value behind each column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A row for each reading and a column for each quantity. NaN is a missing reading.
        y : None
            Ignored.
        dither : array-like of shape (n_samples,) or (n_samples, n_features), or a column's name, optional
            What was added before each reading. ``X`` is then the raw codes.
        """
        return self._fit(X, None, dither)

    def score(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        *,
        dither: ArrayLike | str | None = None,
    ) -> float:
        """Minus the squared error to expect of ``location_``, given held-out readings; the mean over the columns.

        Those readings alone give each value and its variance, so no estimator gains or loses by its own ``sigma``.
        The score ranks estimators, dithers and steps alike. It is always finite, and higher is better. It includes
        the held-out readings' own uncertainty, so for the error itself use :func:`recovery_score` or :func:`compare`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Further readings of the same quantities.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.
        dither : array-like of shape (n_samples,) or (n_samples, n_features), or a column's name, optional
            As in ``fit``; a name that was given there need not be repeated. Raw codes that come without their dither,
            as in a search without metadata routing, show only their mean, which tells estimators apart less well.
        """
        check_is_fitted(self)
        if isinstance(dither, str):
            X, dither = take_out_dither(X, dither)
        elif dither is None and self._dither_name is not None:
            # It may have been subtracted already.
            with suppress(ValueError):
                X, dither = take_out_dither(X, self._dither_name)
        self._check_takes(dither)
        _, quantities = from_matrix(X, self, sample_weight, dither)
        readings = self._readings(quantities)
        instrument = self._fitted_instrument(quantities.labels)
        if readings.dither is not None and not instrument.has_rails and (instrument.dither_gain == 1).all():
            # Raw codes get further checks, whose false alarms would count against this estimator alone.
            readings = replace(readings, dither=None, subtracted=readings.dither)

        mean_dither = self._mean_dither if dither is None else None
        errors = expected_squared_error(self.location_, readings, instrument, mean_dither, self.n_jobs)
        if np.isnan(errors).all():
            raise ValueError("X has no reading to score in any column that has an estimate.")
        return -float(np.nanmean(errors))

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each column of ``X``, and a column for each fitted attribute, less its underscore.

        As in :meth:`Estimate.to_frame`, an interval is ``low`` and ``high``, and flags are their names with commas.
        """
        check_is_fitted(self)
        columns: dict[str, Any] = {}
        for name, attribute in vars(self).items():
            if name.endswith("interval_"):
                prefix = name.removesuffix("interval_")
                columns[f"{prefix}low"], columns[f"{prefix}high"] = attribute.T
            elif name == "flags_":
                columns["flags"] = [", ".join(flags) for flags in attribute]
            elif name.endswith("_") and name != "feature_names_in_" and isinstance(attribute, np.ndarray):
                columns[name.removesuffix("_")] = attribute
        order = [name for name in _FIRST_COLUMNS if name in columns] + sorted(columns.keys() - _FIRST_COLUMNS)
        return pd.DataFrame(columns, *fitted_labels(self).axes)[order]

    def _readings(self, quantities: Quantities) -> Readings:
        readings = quantities.readings
        return readings if self._uses_codes else replace(readings, dither=None, subtracted=readings.dither)

    def _check_takes(self, dither: Any) -> None:
        if dither is not None and self._plain_only is not None:
            raise ValueError(
                f"{type(self).__name__} is made for plain readings, and takes no dither. Use {self._plain_only}."
            )

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None, dither: ArrayLike | str | None) -> Self:
        name = dither if isinstance(dither, str) else None
        if name is not None:
            X, dither = take_out_dither(X, name)
        self._check_takes(dither)
        source, quantities = from_matrix(X, None, sample_weight, dither)
        instrument = self._instrument_of(quantities, steps_of_columns)
        readings = self._readings(quantities)
        fields = self._fields_of_each(readings, instrument)
        remember(self, source)
        self._step = _inferred_fields(instrument)
        self._dither_name = name
        gain = np.nan_to_num(fields.get("dither_gain", 1.0))
        self._mean_dither = None if dither is None else gain * _mean_dither(readings, self.n_jobs)
        return self._keep(fields)

    def _fields_of_each(self, readings: Readings, instrument: Instrument) -> Fields:
        """The fitted attributes of each column, once the readings have been held against the settings."""
        if not self._uses_codes:
            # The paper's estimators take every reading to be one step wide.
            instrument = replace(instrument, figures=np.asarray(np.nan))
        if readings.subtracted is not None:
            check_dither(readings, instrument)
        fields = self._fit_readings(readings, instrument)

        wrong_step = self._contradicted(readings, instrument, fields)
        if self._trusts_sigma and not np.isnan(instrument.sigma).any():
            check_sigma(readings, instrument, fields["location"], wrong_step)
        else:
            warn_of_step(readings, wrong_step)
        warn_of_missing(readings.name, fields.pop("count"))
        warn_of_precision(readings, fields["location"])
        return fields | {"delta": for_each_column(instrument.known_step, readings)}

    def _contradicted(self, readings: Readings, instrument: Instrument, fields: Fields) -> Array:
        """The columns that are at odds with a given step or σ. What the fit found of that leaves ``fields``."""
        found = fields.pop("wrong_step", None)
        if instrument.inferred and (found is None or np.isnan(instrument.sigma).any()):
            return np.zeros(0, dtype=bool)
        if found is None or readings.subtracted is not None:
            spotted = off_the_step(readings, instrument)
            return spotted if found is None else spotted | convicted(found)
        return convicted(found)

    def _hold_what_is_shared(self, bursts: Quantities) -> None:
        """Fix what these columns share, so that from now on each column is fitted by itself."""
        instrument = self._instrument_of(bursts, step_of_bursts)
        self._step = _inferred_fields(instrument)
        if instrument.inferred and not instrument.stepless:
            self.delta = float(instrument.delta)
        self._hold_the_noise(bursts, instrument)

    def _hold_the_noise(self, bursts: Quantities, instrument: Instrument) -> None:
        if is_pooled(self.sigma):
            self._hold_sigma(learn_shared(bursts, instrument, self.sigma, 0.0, self.n_jobs))
        self._held = {}

    def _hold_sigma(self, shared: Shared) -> None:
        if shared.noise is None:
            warn("No one pooled sigma fits most of the bursts, so each will have its own. Leave sigma at None.")
        self.sigma = None if shared.noise is None else shared.noise.mean

    def _fit_as_branch(self, readings: Readings, parent: LocationEstimator, of_parent: Instrument) -> Self:
        self._parent = parent
        self._step = _inferred_fields(of_parent)
        try:
            fields = self._fit_readings(readings, self._instrument(labels_of(readings)))
        finally:
            del self._parent
        del fields["count"]
        fields.pop("off_grid", None)
        self.n_features_in_ = readings.n_columns
        return self._keep(fields | {"delta": for_each_column(of_parent.known_step, readings)})

    def _settings(self) -> dict[str, Any]:
        """Those that describe the instrument."""
        return {"delta": self.delta, "sigma": self.sigma, "rounding": self.rounding}

    def _instrument_of(self, quantities: Quantities, find: StepFinder) -> Instrument:
        """With the step of these readings, unless one was given."""
        check_n_jobs(self.n_jobs)
        return describe_instrument(quantities, find, self.n_jobs, **self._settings())

    def _instrument(self, labels: Labels) -> Instrument:
        """With the step that was given, or that has been inferred."""
        if self._step is None:
            return check_instrument(labels, **self._settings())
        return replace(check_instrument(labels, **self._settings() | {"delta": self._step["delta"]}), **self._step)

    def _fitted_instrument(self, labels: Labels) -> Instrument:
        """With whatever ``fit`` has learnt of it that ``score`` needs."""
        return self._instrument(labels)

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        """Each column's ``count``, and the fitted attributes by their names without the underscore."""
        raise NotImplementedError

    def _keep(self, fields: Fields) -> Self:
        self.location_ = fields.pop("location")
        for name, attribute in fields.items():
            setattr(self, f"{name}_", attribute)
        return self

    def _with_sigma(self, readings: Readings, instrument: Instrument) -> Instrument:
        """Fill in σ if the caller left it open."""
        if self.sigma is None:
            run = partial(run_kernel, layout=Layout.SORTED, n_jobs=self.n_jobs, block_size=LARGE_BLOCK_SIZE)
            return replace(instrument, sigma=run(_NoiseKernel(), readings, instrument)["sigma"])
        if is_pooled(self.sigma):
            shared = learn_shared(Quantities.of(readings), instrument, self.sigma, 0.0, self.n_jobs)
            assert shared.apart is not None
            assert shared.own_sigma is not None
            if shared.apart.any():
                where = name_columns(readings.name, shared.apart)
                warn(f"No pooled sigma fits {where}, so each keeps its own. Pool only columns of like noise.")
            pooled = np.nan if shared.noise is None else shared.noise.mean
            return replace(instrument, sigma=np.where(shared.apart, shared.own_sigma, pooled))
        return instrument

    def _block_size_for(self, readings: Readings) -> int:
        return self._block_size

    def _run(self, kernel: Callable[[Block], Fields], readings: Readings, instrument: Instrument) -> Fields:
        """Run a kernel, and warn of what it or the readings show to be amiss."""

        screen = self._expects_dither and self._parent is None
        stated = not isinstance((self if self._parent is None else self._parent).sigma, str | None)
        run = partial(run_kernel, n_jobs=self.n_jobs, block_size=self._block_size_for(readings))
        # A branch of a meta-estimator has only its share of the false alarms.
        chance = DOUBT / prod(readings.values.shape[:-1])

        def find_outliers(block: Block) -> Fields:
            # A σ that was estimated from these readings has been stretched to fit their outliers.
            ratio = block.ratio if stated else np.full(len(block), np.nan)
            if block.summary is not None:
                return {"outliers": may_have_outliers(block, ratio)}
            return {"outliers": has_outliers(block, ratio, chance)}

        def screened(block: Block) -> Fields:
            fields = kernel(block) | find_outliers(block)
            return fields | grade(*chances_of_misuse(block), readings.n_columns) if screen else fields

        fields = run(screened, readings, instrument, layout=self._layout)
        suspect = fields.pop("outliers")
        if self._layout is not Layout.SORTED and suspect.any():
            found = run(find_outliers, readings.only(suspect), instrument.select(suspect), layout=Layout.SORTED)
            suspect[suspect.copy()] = found["outliers"]
        warn_of_outliers(readings, suspect, type(self).__name__)
        if screen:
            warn_of_plain(readings, fields.pop("plain") * ~instrument.stepless, type(self).__name__)
        if (unconverged := fields.pop("unconverged", np.zeros(0))).any():
            warnings.warn(
                f"{type(self).__name__} did not converge in {name_columns(readings.name, unconverged)}. "
                "For maximum likelihood, use solver='newton' or raise max_iter.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return fields


class WeightedEstimator(LocationEstimator):
    """An estimator for which a weight means as many equal rows."""

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        *,
        dither: ArrayLike | str | None = None,
    ) -> Self:
        """Estimate the value behind each column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A row for each reading and a column for each quantity. NaN is a missing reading.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was read. These are counts, so their scale matters.
        dither : array-like of shape (n_samples,) or (n_samples, n_features), or a column's name, optional
            What was added before each reading. ``X`` is then the raw codes.
        """
        return self._fit(X, sample_weight, dither)


def _inferred_fields(instrument: Instrument) -> dict[str, Any] | None:
    names = "delta", "stepless", "figures", "inferred"
    return {name: getattr(instrument, name) for name in names} if instrument.inferred else None


def _mean_dither(readings: Readings, n_jobs: int | None) -> Array:
    """Over each column's readings; zero if it has none."""
    codes = replace(readings, subtracted=None)

    def task(columns: slice) -> Array:
        values = codes.floats(columns)[0]
        present = ~np.isnan(values)
        return readings.dither_floats(columns, values).sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)

    return np.concatenate([part for _, part in over_blocks(task, readings, n_jobs)])


def for_each_column(setting: Array, readings: Readings) -> Array:
    """A fitted attribute from a setting that may be one value for all."""
    return np.broadcast_to(setting, readings.n_columns).copy()


@dataclass(frozen=True)
class _NoiseKernel:
    """The posterior mean of σ, as a kernel for sorted blocks. One instance serves one fit."""

    _memo: Memo = field(default_factory=Memo)

    def __call__(self, block: Block) -> Fields:
        def solver(levels: Levels, settings: Array) -> Array:
            return Posterior(None).integrate(levels, settings[:, 0]).sigma[:, None]

        return {"sigma": self._memo.solve(solver, on_grid(block)[0], block.ratio[:, None])[0][:, 0]}
