from . import plot as plot
from . import theory as theory
from ._estimators import AlphaTrimmedEstimator as AlphaTrimmedEstimator
from ._estimators import AutoDitherEstimator as AutoDitherEstimator
from ._estimators import BurstTransformer as BurstTransformer
from ._estimators import DitheredMLEstimator as DitheredMLEstimator
from ._estimators import DitheredQuantizer as DitheredQuantizer
from ._estimators import GGMLEstimator as GGMLEstimator
from ._estimators import MeanEstimator as MeanEstimator
from ._estimators import MidrangeEstimator as MidrangeEstimator
from ._estimators import NearlyBestEstimator as NearlyBestEstimator
from ._estimators import NonlinearEstimator as NonlinearEstimator
from ._estimators import PosteriorMeanEstimator as PosteriorMeanEstimator
from ._estimators import QuantizedMeanEstimator as QuantizedMeanEstimator
from ._estimators import QuantizedMLEstimator as QuantizedMLEstimator
from ._estimators import QuantizedRegressor as QuantizedRegressor
from ._estimators import recovery_score as recovery_score
from ._readings import ReadingsWarning as ReadingsWarning
from ._workflows import AdaptiveDither as AdaptiveDither
from ._workflows import Advice as Advice
from ._workflows import Curve as Curve
from ._workflows import Estimate as Estimate
from ._workflows import advise as advise
from ._workflows import code_edges as code_edges
from ._workflows import compare as compare
from ._workflows import estimate as estimate
from ._workflows import smooth as smooth

__version__: str
__all__: list[str]
