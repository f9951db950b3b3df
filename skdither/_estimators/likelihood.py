"""Maximum likelihood under the exact noise model."""

from collections.abc import Callable
from typing import ClassVar

from numpy.typing import ArrayLike

from skdither._estimators.base import WeightedEstimator, for_each_column
from skdither._kernels import averages, maximum_likelihood
from skdither._readings.core.block import Block
from skdither._readings.core.readings import Instrument, Readings
from skdither._readings.settings.arguments import check_count
from skdither._types import Array, Fields
from skdither.theory._arguments import one_of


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
                return maximum_likelihood.newton(block, max_iter)
            return maximum_likelihood.expectation_maximization(block, max_iter, type(self)._em_start)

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
    _em_start = averages.midrange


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
    _em_start = averages.mean
