"""What every location estimator shares."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdither._estimators import docstrings, scoring, suitability
from skdither._estimators.inputs import as_fitted, remember, weights_for
from skdither._estimators.noise import NoiseKernel
from skdither._estimators.outliers import has_outliers, may_have_outliers
from skdither._posterior.checks.scores import NO_SAWTOOTH_FROM
from skdither._posterior.models.constant.frame import Frame
from skdither._posterior.models.constant.pooling import pool
from skdither._posterior.outliers.screening import spared
from skdither._readings.blocks.driver import BLOCK_SIZE, LARGE_BLOCK_SIZE, over_blocks, run_kernel
from skdither._readings.blocks.loading import Layout, load
from skdither._readings.containers.labels import Labels
from skdither._readings.containers.matrix import Matrix, from_matrix, labels_of
from skdither._readings.containers.units import Unit
from skdither._readings.core import cautions
from skdither._readings.core.block import Block
from skdither._readings.core.levels import Levels, merge_equal
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.grid import grid
from skdither._readings.settings.arguments import check_instrument, check_n_jobs, is_pooled
from skdither._readings.tables.arranging import dither_beside
from skdither._readings.tables.quantities import Quantities
from skdither._stored import Stored
from skdither._types import Array, Fields


class LocationEstimator(Stored, BaseEstimator):
    """Checks the input, finds σ if it is needed, and runs a subclass's kernel over the columns."""

    _layout: ClassVar[Layout] = Layout.SORTED
    _block_size: ClassVar[int] = BLOCK_SIZE
    _expects_dither: ClassVar[bool] = False
    """Whether to warn of plain readings and of a step that they contradict."""
    _parent: "LocationEstimator | None" = None
    """While it is fitted as a branch: the meta-estimator, which has already checked the step and the dither."""

    _plain_only: ClassVar[str | None] = None
    """If it takes only plain readings: the name of its counterpart for dithered ones."""
    _uses_codes: ClassVar[bool] = False
    """Whether it gains from the raw codes and the dither apart. Otherwise the dither is just subtracted."""

    _unit: Unit = None
    _columns: list[Any] | None = None
    _mean_dither: Array | None = None
    """For each column, in the readings' unit, if a dither was given to ``fit``."""

    # With metadata routing on, a dither that is passed is always wanted.
    __metadata_request__fit: ClassVar = {"dither": True}
    __metadata_request__score: ClassVar = {"dither": True}

    def __init__(
        self,
        *,
        delta: ArrayLike = 1.0,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        self.delta = delta
        self.sigma = sigma
        self.rounding = rounding
        self.n_jobs = n_jobs

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:
            cls.__doc__ = docstrings.expand(cls.__doc__)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: None = None, *, dither: ArrayLike | None = None) -> Self:
        """Estimate the value behind each column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A row for each reading and a column for each quantity. NaN is a missing reading.
        y : None
            Ignored.
        dither : array-like of shape (n_samples,) or (n_samples, n_features), optional
            What was added before each reading. ``X`` is then the raw codes.
        """
        return self._fit(X, None, dither)

    def score(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None, *, dither: ArrayLike | None = None
    ) -> float:
        """Mean log-density of held-out readings at ``location_``, under the exact noise model.

        A ``sigma`` that was given is used. Otherwise each column takes the σ that suits the held-out readings
        best, so estimators differ only by their location. Readings at ``limits`` count as bounds. Outliers are found
        from the held-out readings alone and left out, so all estimators are scored on the same ones. The score is
        always finite, and higher is better. To compare different readings, use :func:`recovery_score`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Further readings of the same quantities.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.
        dither : array-like of shape (n_samples,) or (n_samples, n_features), optional
            As in ``fit``. A search without metadata routing gives the dither to ``fit`` alone. Raw codes that come
            without theirs after such a fit are scored with it as further noise, which tells estimators apart less well.
        """
        check_is_fitted(self)
        matrix = as_fitted(self, X)
        readings = self._readings(matrix, sample_weight, dither)
        instrument = self._fitted_instrument(matrix.labels)

        def task(columns: slice) -> Array:
            block, present = load(readings, instrument, columns, Layout.SORTED)
            if not len(block):
                return np.zeros(2)
            levels, origin = merge_equal(block), block.origin
            spacing, expected, ratio = grid.measure_spacing(levels), self.location_[columns][present], block.ratio
            good = spared(levels, spacing.repeats, levels.stand_ins)
            if dither is None and self._mean_dither is not None:
                expected = expected + np.where(spacing.plain, self._mean_dither[columns][present], 0)
                ratio = np.where(spacing.plain, _ratio_under_unknown_dither(levels, good), ratio)
            residual = levels.values - origin.steps(expected)[:, None]
            weights = levels.weights * (good & ~np.isnan(residual))
            count = weights.sum(axis=1)
            total = scoring.log_likelihood(np.nan_to_num(residual) * (weights > 0), levels.bounds, weights, ratio)
            return np.array([(total - count * np.log(origin.delta)).sum(), count.sum()])

        total, count = np.sum([part for _, part in over_blocks(task, readings, self.n_jobs)], axis=0)
        if not count:
            raise ValueError("X has no reading to score in any column that has an estimate.")
        return float(total / count)

    def _readings(self, matrix: Matrix, sample_weight: ArrayLike | None, dither: ArrayLike | None) -> Readings:
        readings = matrix.readings
        if sample_weight is not None:
            weights = weights_for(sample_weight, matrix.source.rows, readings.n_rows)
            readings = replace(readings, weights=np.broadcast_to(weights, readings.values.shape))
        if dither is None:
            return readings
        self._check_takes_dither()
        beside = dither_beside(matrix, dither)
        return replace(readings, dither=beside) if self._uses_codes else replace(readings, subtracted=beside)

    def _check_takes_dither(self) -> None:
        if self._plain_only is not None:
            raise ValueError(
                f"{type(self).__name__} is made for plain readings, and takes no dither. Use {self._plain_only}."
            )

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None, dither: ArrayLike | None) -> Self:
        matrix = from_matrix(X)
        readings = self._readings(matrix, sample_weight, dither)
        check_n_jobs(self.n_jobs)
        fields = self._fit_readings(readings, self._instrument(matrix.labels))
        remember(self, matrix)
        gain = np.nan_to_num(fields.get("dither_gain", 1.0))
        self._mean_dither = None if dither is None else gain * _mean_dither(readings, self.n_jobs)
        cautions.warn_of_missing(readings.name, fields.pop("count"))
        cautions.warn_of_precision(readings, fields["location"])
        return self._keep(fields)

    def _fit_as_branch(self, readings: Readings, parent: "LocationEstimator") -> Self:
        self._parent = parent
        try:
            fields = self._fit_readings(readings, self._instrument(labels_of(readings)))
        finally:
            del self._parent
        del fields["count"]
        self.n_features_in_ = readings.n_columns
        return self._keep(fields)

    def _instrument(self, labels: Labels) -> Instrument:
        return check_instrument(labels, self.delta, self.sigma, rounding=self.rounding)

    def _fitted_instrument(self, labels: Labels) -> Instrument:
        """With whatever ``fit`` has learnt of it that ``score`` needs."""
        return self._instrument(labels)

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        """Each column's ``count``, and the fitted attributes by their names without the underscore."""
        raise NotImplementedError

    def _keep(self, fields: Fields) -> Self:
        self.location_ = fields.pop("location")
        for name, field in fields.items():
            setattr(self, f"{name}_", field)
        return self

    def _with_sigma(self, readings: Readings, instrument: Instrument) -> Instrument:
        """Fill in σ if the caller left it open."""
        if self.sigma is None:
            run = partial(run_kernel, layout=Layout.SORTED, n_jobs=self.n_jobs, block_size=LARGE_BLOCK_SIZE)
            return replace(instrument, sigma=run(NoiseKernel(), readings, instrument)["sigma"])
        if is_pooled(self.sigma):
            shared = pool(Frame.of(Quantities.of(readings), instrument, self.n_jobs), 0.0)
            return replace(instrument, sigma=np.asarray(shared.mean))
        return instrument

    def _block_size_for(self, readings: Readings) -> int:
        return self._block_size

    def _run(self, kernel: Callable[[Block], Fields], readings: Readings, instrument: Instrument) -> Fields:
        """Run a kernel, and warn of what it or the readings show to be amiss."""

        screen = self._expects_dither and self._parent is None
        stated = not isinstance((self if self._parent is None else self._parent).sigma, str | None)
        run = partial(run_kernel, n_jobs=self.n_jobs, block_size=self._block_size_for(readings))
        # A branch of a meta-estimator has only its share of the false alarms.
        chance = suitability.OUTLIER_FALSE_ALARM / prod(readings.values.shape[:-1])

        def find_outliers(block: Block) -> Fields:
            # A σ that was estimated from these readings has been stretched to fit their outliers.
            ratio = block.ratio if stated else np.full(len(block), np.nan)
            if block.summary is not None:
                return {"outliers": may_have_outliers(block, ratio)}
            return {"outliers": has_outliers(block, ratio, chance)}

        def screened(block: Block) -> Fields:
            fields = kernel(block) | find_outliers(block)
            return fields | suitability.grade(*grid.screen(block), readings.n_columns) if screen else fields

        fields = run(screened, readings, instrument, layout=self._layout)
        suspect = fields.pop("outliers")
        if self._layout is not Layout.SORTED and suspect.any():
            found = run(find_outliers, readings.only(suspect), instrument.select(suspect), layout=Layout.SORTED)
            suspect[suspect.copy()] = found["outliers"]
        suitability.warn_of_outliers(readings, suspect, type(self).__name__)
        if screen:
            suitability.warn_of_plain(readings, fields.pop("plain"), type(self).__name__)
            suitability.warn_of_step(readings, fields.pop("wrong_step"))
        if (unconverged := fields.pop("unconverged", np.zeros(0))).any():
            warnings.warn(
                f"{type(self).__name__} did not converge in {cautions.name_columns(readings.name, unconverged)}. "
                "For maximum likelihood, use solver='newton' or raise max_iter.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return fields


class WeightedEstimator(LocationEstimator):
    """An estimator for which a weight means as many equal rows."""

    def fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None, *, dither: ArrayLike | None = None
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
        dither : array-like of shape (n_samples,) or (n_samples, n_features), optional
            What was added before each reading. ``X`` is then the raw codes.
        """
        return self._fit(X, sample_weight, dither)


def _mean_dither(readings: Readings, n_jobs: int | None) -> Array:
    """Over each column's readings; zero if it has none."""
    codes = replace(readings, subtracted=None)

    def task(columns: slice) -> Array:
        values = codes.floats(columns)[0]
        present = ~np.isnan(values)
        return readings.dither_floats(columns, values).sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)

    return np.concatenate([part for _, part in over_blocks(task, readings, n_jobs)])


def _ratio_under_unknown_dither(levels: Levels, good: Array) -> Array:
    """The dither has made the codes' mean unbiased. A σ that is too small would score them as plain readings."""
    return np.maximum(np.sqrt(levels.moments(good)[2]), NO_SAWTOOTH_FROM)


def for_each_column(setting: Array, readings: Readings) -> Array:
    """A fitted attribute from a setting that may be one value for all."""
    return np.broadcast_to(setting, readings.n_columns).copy()
