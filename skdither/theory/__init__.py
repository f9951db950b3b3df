"""The formulas of Rapp, Dawson and Goyal, vectorised.

Throughout, ``ratio`` is σ/Δ, ``n`` is the number of readings, and an NMSE is a mean squared error in squared
steps, with the true value uniform over one step.
"""

from skdither.theory._errors import ncrb, nmse_mean, nmse_midrange, nmse_quantized_mean, nvar_ggml
from skdither.theory._noise import gg_approximation, noise_distribution
from skdither.theory._regimes import regime, xi1, xi2
from skdither.theory._shape import beta, gg_shape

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
