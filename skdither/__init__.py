"""Recover a value far below one quantizer step from repeated noisy readings."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from skdither import _stored

__version__ = "0.4.0"

if TYPE_CHECKING:
    from skdither import plot as plot
    from skdither import theory as theory
    from skdither._estimators.auto import AutoDitherEstimator as AutoDitherEstimator
    from skdither._estimators.bursts import BurstTransformer as BurstTransformer
    from skdither._estimators.conventional import MeanEstimator as MeanEstimator
    from skdither._estimators.conventional import MidrangeEstimator as MidrangeEstimator
    from skdither._estimators.conventional import QuantizedMeanEstimator as QuantizedMeanEstimator
    from skdither._estimators.generalized import AlphaTrimmedEstimator as AlphaTrimmedEstimator
    from skdither._estimators.generalized import GGMLEstimator as GGMLEstimator
    from skdither._estimators.generalized import NearlyBestEstimator as NearlyBestEstimator
    from skdither._estimators.generalized import NonlinearEstimator as NonlinearEstimator
    from skdither._estimators.likelihood import DitheredMLEstimator as DitheredMLEstimator
    from skdither._estimators.likelihood import QuantizedMLEstimator as QuantizedMLEstimator
    from skdither._estimators.posterior import PosteriorMeanEstimator as PosteriorMeanEstimator
    from skdither._estimators.quantizer import DitheredQuantizer as DitheredQuantizer
    from skdither._estimators.recovery import recovery_score as recovery_score
    from skdither._estimators.regressor import QuantizedRegressor as QuantizedRegressor
    from skdither._readings.core.cautions import ReadingsWarning as ReadingsWarning
    from skdither._workflows.adaptive import AdaptiveDither as AdaptiveDither
    from skdither._workflows.advice import Advice as Advice
    from skdither._workflows.advice import advise as advise
    from skdither._workflows.calibration import code_edges as code_edges
    from skdither._workflows.comparison import compare as compare
    from skdither._workflows.estimation import estimate as estimate
    from skdither._workflows.result import Estimate as Estimate
    from skdither._workflows.smoothing import Curve as Curve
    from skdither._workflows.smoothing import smooth as smooth

# Names load on first use, so that `skdither --help` does not wait for SciPy and scikit-learn.
_HOMES = {
    "AdaptiveDither": "_workflows.adaptive",
    "Advice": "_workflows.advice",
    "AlphaTrimmedEstimator": "_estimators.generalized",
    "AutoDitherEstimator": "_estimators.auto",
    "BurstTransformer": "_estimators.bursts",
    "Curve": "_workflows.smoothing",
    "DitheredMLEstimator": "_estimators.likelihood",
    "DitheredQuantizer": "_estimators.quantizer",
    "Estimate": "_workflows.result",
    "GGMLEstimator": "_estimators.generalized",
    "MeanEstimator": "_estimators.conventional",
    "MidrangeEstimator": "_estimators.conventional",
    "NearlyBestEstimator": "_estimators.generalized",
    "NonlinearEstimator": "_estimators.generalized",
    "PosteriorMeanEstimator": "_estimators.posterior",
    "QuantizedMLEstimator": "_estimators.likelihood",
    "QuantizedMeanEstimator": "_estimators.conventional",
    "QuantizedRegressor": "_estimators.regressor",
    "ReadingsWarning": "_readings.core.cautions",
    "advise": "_workflows.advice",
    "code_edges": "_workflows.calibration",
    "compare": "_workflows.comparison",
    "estimate": "_workflows.estimation",
    "recovery_score": "_estimators.recovery",
    "smooth": "_workflows.smoothing",
}
__all__ = list(_HOMES)

_stored.open_old_modules()


def __getattr__(name: str) -> object:
    if name in ("plot", "theory"):
        return _import_module(f"skdither.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'skdither' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"skdither.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "theory", "__version__"])
