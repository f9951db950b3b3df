"""The mean and the midrange."""

from skdither._estimators.base import LocationEstimator, WeightedEstimator
from skdither._kernels import averages
from skdither._readings.blocks.driver import LARGE_BLOCK_SIZE
from skdither._readings.blocks.loading import Layout
from skdither._readings.core.readings import Instrument, Readings
from skdither._types import Fields


class _Mean(WeightedEstimator):
    _layout = Layout.MOMENTS
    _trusts_sigma = False

    def _block_size_for(self, readings: Readings) -> int:
        """Readings that need no conversion are summed where they lie, so a larger block costs no memory."""
        return 2 * LARGE_BLOCK_SIZE if readings.values.dtype == float else LARGE_BLOCK_SIZE

    def _fit_readings(self, readings: Readings, instrument: Instrument) -> Fields:
        return self._run(lambda block: {"location": averages.mean(block)}, readings, instrument)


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
        return self._run(lambda block: {"location": averages.midrange(block)}, readings, instrument)
