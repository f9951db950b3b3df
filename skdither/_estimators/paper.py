"""The paper's estimators, as scikit-learn classes. Their mathematics is in the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from skdither._estimators.base import LocationEstimator, WeightedEstimator, for_each_column
from skdither._estimators.inputs import labels_of
from skdither._kernels import (
    alpha_trimmed,
    block_mean,
    ggml,
    maximise_by_em,
    maximise_by_newton,
    midrange,
    nearly_best,
    nonlinear,
)
from skdither._readings import BLOCK_SIZE, LARGE_BLOCK_SIZE, Block, Instrument, Layout, Readings, check_count, take
from skdither._types import Array, Fields
from skdither.theory import at_least, gg_shape, one_of

# The mean and the midrange.


class _Mean(WeightedEstimator):
    _layout = Layout.MOMENTS
    _trusts_sigma = False

    def _block_size_for(self, readings: Readings) -> int:
        """Readings that need no conversion are summed where they lie, so a larger block costs no memory."""
        return 2 * LARGE_BLOCK_SIZE if readings.values.dtype == float else LARGE_BLOCK_SIZE

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        return self._run(lambda block: {"location": block_mean(block)}, readings, instrument)


class MeanEstimator(_Mean):
    """The mean of dithered readings.

    Its mean squared error is (σ² + Δ²/12)/K, which nothing beats by much once σ/Δ passes about 1/3.
    It makes no use of ``sigma``.

    Parameters
    ----------
    {shared parameters}

    Attributes
    ----------
    {location}

    Examples
    --------
    >>> MeanEstimator().fit([[0.1], [0.2], [0.9]]).location_.round(3)
    array([0.4])
    """


class QuantizedMeanEstimator(_Mean):
    """The mean of plain readings: the paper's Q.

    It keeps a bias that no number of readings removes. That is negligible from σ/Δ ≈ 1/3 for a hundred readings, and
    from about 1/2 for thousands. It makes no use of ``sigma``.

    Parameters
    ----------
    {shared parameters}

    Attributes
    ----------
    {location}

    Examples
    --------
    >>> QuantizedMeanEstimator().fit([[234], [235]], sample_weight=[636, 364]).location_
    array([234.364])
    """

    _plain_only = "MeanEstimator"


class MidrangeEstimator(LocationEstimator):
    """Halfway between the least and the greatest dithered reading.

    Without Gaussian noise its mean squared error is Δ²/(2(K + 1)(K + 2)). With noise it all but stops
    improving. It makes no use of ``sigma``.

    Parameters
    ----------
    {shared parameters}

    Attributes
    ----------
    {location}

    Examples
    --------
    >>> MidrangeEstimator().fit([[0.1], [0.2], [0.9]]).location_.round(3)
    array([0.5])
    """

    _layout = Layout.EXTREMES
    _block_size = LARGE_BLOCK_SIZE
    _trusts_sigma = False

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        return self._run(lambda block: {"location": midrange(block)}, readings, instrument)


# Dithered noise, treated as generalized Gaussian.


class _GeneralizedGaussian(LocationEstimator):
    _expects_dither = True
    _block_size = LARGE_BLOCK_SIZE

    def _fit_shaped(
        self,
        kernel: Callable[[Block, Array], Fields],
        shape: Array | None,
        readings: Readings,
        instrument: Instrument,
    ) -> Fields:
        """Run a kernel with each column's shape: the one given, or else the one that matches σ/Δ."""
        if shape is None:
            instrument = self._with_sigma(readings, instrument)
            # σ is unknown only for a single reading, which every shape leaves as it is.
            shape = np.asarray(gg_shape(np.nan_to_num(instrument.sigma / instrument.delta, nan=np.inf)))

        def shaped(block: Block) -> Fields:
            return kernel(block, np.broadcast_to(take(shape, block.columns), len(block)))

        fields = self._run(shaped, readings, instrument)
        return fields | {
            "sigma": for_each_column(instrument.sigma, readings),
            "shape": for_each_column(shape, readings),
        }


class AlphaTrimmedEstimator(_GeneralizedGaussian):
    """The mean of the outermost dithered readings; the paper's recommendation.

    It keeps the share α of the readings that lie furthest out and drops the middle, the opposite of
    ``scipy.stats.trim_mean``. It is the mean at α = 1 and the midrange for Kα ≤ 2.

    Parameters
    ----------
    alpha : float, array-like of shape (n_features,) or None, default=None
        The share kept, from 0 to 1. None means 2/p̂, with p̂ from :func:`skdither.theory.gg_shape`. If it is
        given, σ is not estimated, and ``sigma_`` is NaN unless ``sigma`` is a number.
    {shared parameters}

    Attributes
    ----------
    {location}
    {sigma}
    alpha_ : ndarray of shape (n_features,)
        The share used.

    Examples
    --------
    >>> import numpy as np
    >>> from skdither import DitheredQuantizer
    >>> signal = np.random.default_rng(0).normal(0.3, 0.04, (500, 1))
    >>> readings = DitheredQuantizer(random_state=0).fit_transform(signal)
    >>> fitted = AlphaTrimmedEstimator(sigma=0.04).fit(readings)
    >>> bool(abs(fitted.location_[0] - 0.3) < 0.02), fitted.alpha_.round(2)
    (True, array([0.14]))
    """

    def __init__(
        self,
        *,
        alpha: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, rounding=rounding, n_jobs=n_jobs)
        self.alpha = alpha

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        def kernel(block: Block, shape: Array) -> Fields:
            return {"location": alpha_trimmed(block, 2 / shape)}

        if self.alpha is None:
            fields = self._fit_shaped(kernel, None, readings, instrument)
            fields["alpha"] = np.divide(2, shape := fields.pop("shape"), out=shape)
            return fields
        alpha = labels_of(readings).match("alpha", self.alpha)
        if not ((alpha >= 0) & (alpha <= 1)).all():
            raise ValueError(f"alpha must lie from 0 (the midrange) to 1 (the mean); got {self.alpha!r}.")
        with np.errstate(divide="ignore"):
            fields = self._fit_shaped(kernel, np.asarray(2 / alpha), readings, instrument)
        del fields["shape"]
        return fields | {"alpha": for_each_column(alpha, readings)}


class _Shaped(_GeneralizedGaussian):
    def __init__(
        self,
        *,
        shape: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, rounding=rounding, n_jobs=n_jobs)
        self.shape = shape

    def _kernel(self, block: Block, shape: Array) -> Fields:
        raise NotImplementedError

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        shape = None
        if self.shape is not None:
            shape = labels_of(readings).match("shape", self.shape)
            shape = at_least("shape", shape, 2, allow_infinite=True)
        return self._fit_shaped(self._kernel, shape, readings, instrument)


class NearlyBestEstimator(_Shaped):
    """Öten and de Figueiredo's weighted sum of the sorted dithered readings.

    With fᵢ the generalized-Gaussian density at quantile i/(K + 1), and zero beyond the ends, reading i weighs
    fᵢ(fᵢ₋₁ − 2fᵢ + fᵢ₊₁). It is the midrange for an infinite shape, and near the mean for a shape of 2.

    {shaped}

    Examples
    --------
    >>> NearlyBestEstimator(sigma=0.2).fit([[-0.3], [-0.2], [0.1], [0.7]]).location_.round(2)
    array([0.14])
    """

    def _kernel(self, block: Block, shape: Array) -> Fields:
        return {"location": nearly_best(block, shape)}


class NonlinearEstimator(_Shaped):
    """Beaulieu and Guo's estimator: pairs of sorted dithered readings, weighted by their spread.

    The i-th least and i-th greatest reading weigh their difference to the power p − 2. It is the midrange for
    an infinite shape; for a shape of 2 it is the mean, less the middle reading of an odd count.

    {shaped}

    Examples
    --------
    >>> NonlinearEstimator(shape=3).fit([[-0.3], [-0.2], [0.1], [0.7]]).location_.round(2)
    array([0.14])
    """

    def _kernel(self, block: Block, shape: Array) -> Fields:
        return {"location": nonlinear(block, shape)}


class GGMLEstimator(_Shaped, WeightedEstimator):
    """Maximum likelihood for dithered readings whose noise is taken to be generalized Gaussian.

    It minimises the sum of the errors' sizes to the power p: the mean for a shape of 2, and the midrange for
    an infinite one.

    {shaped}

    Examples
    --------
    >>> GGMLEstimator(shape=4).fit([[-0.3], [-0.2], [0.1], [0.7]]).location_.round(2)
    array([0.17])
    """

    _block_size = BLOCK_SIZE

    def _kernel(self, block: Block, shape: Array) -> Fields:
        location, converged = ggml(block, shape)
        return {"location": location, "unconverged": ~converged}


# Maximum likelihood under the exact noise model.


class _MaximumLikelihood(WeightedEstimator):
    _em_start: ClassVar[Callable[[Block], Array]]

    def __init__(
        self,
        *,
        solver: str = "newton",
        max_iter: int = 10_000,
        delta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(delta=delta, sigma=sigma, rounding=rounding, n_jobs=n_jobs)
        self.solver = solver
        self.max_iter = max_iter

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        one_of("solver", self.solver, ("newton", "em"))
        max_iter = check_count("max_iter", self.max_iter)

        def kernel(block: Block) -> Fields:
            if self.solver == "newton":
                return maximise_by_newton(block, max_iter)
            return maximise_by_em(block, max_iter, type(self)._em_start)

        instrument = self._with_sigma(readings, instrument)
        return self._run(kernel, readings, instrument) | {"sigma": for_each_column(instrument.sigma, readings)}


class DitheredMLEstimator(_MaximumLikelihood):
    """Maximum likelihood for dithered readings.

    It maximises Σ log[Φ((y − μ + Δ/2)/σ) − Φ((y − μ − Δ/2)/σ)]: the midrange at σ = 0, and the mean for σ ≫ Δ.

    {likelihood}

    Examples
    --------
    >>> DitheredMLEstimator(sigma=0.1).fit([[-0.3], [-0.2], [0.1], [0.7]]).location_.round(2)
    array([0.18])
    """

    _expects_dither = True
    _em_start = midrange


class QuantizedMLEstimator(_MaximumLikelihood):
    """Maximum likelihood for plain readings: the paper's QML.

    The likelihood is that of :class:`DitheredMLEstimator`. It removes the bias of the mean wherever the
    readings reach two levels, but only as well as σ is known; on one level it returns that level.

    {likelihood}

    Examples
    --------
    >>> QuantizedMLEstimator(sigma=0.15).fit([[7984], [7985]], sample_weight=[9, 1]).location_.round(2)
    array([7984.31])
    """

    _plain_only = "DitheredMLEstimator"
    _em_start = block_mean
