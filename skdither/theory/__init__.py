"""The formulas of Rapp, Dawson and Goyal, vectorised.

Throughout, ``ratio`` is σ/Δ, ``n`` is the number of readings, and an NMSE is a mean squared error in squared
steps, with the true value uniform over one step.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from skdither.theory._errors import ncrb, nmse_mean, nmse_midrange, nmse_quantized_mean, nvar_ggml
from skdither.theory._regimes import regime, xi1, xi2
from skdither.theory._shape import beta, gg_shape

if TYPE_CHECKING:
    from skdither.theory._noise import gg_approximation, noise_distribution

__all__ = [
    "beta",
    "gg_approximation",
    "gg_shape",
    "ncrb",
    "nmse_mean",
    "nmse_midrange",
    "nmse_quantized_mean",
    "noise_distribution",
    "nvar_ggml",
    "regime",
    "xi1",
    "xi2",
]


def __getattr__(name: str) -> object:
    # The two distributions load on first use: scipy.stats alone would double the command line's start-up time.
    if name not in __all__:
        raise AttributeError(f"module 'skdither.theory' has no attribute {name!r}")
    return getattr(_import_module("skdither.theory._noise"), name)


def __dir__() -> list[str]:
    return __all__
