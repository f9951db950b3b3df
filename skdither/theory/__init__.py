"""The formulas of Rapp, Dawson and Goyal, vectorised.

Throughout, ``ratio`` is σ/Δ, ``n`` is the number of readings, and an NMSE is a mean squared error in squared
steps, with the true value uniform over one step.
"""

from typing import TYPE_CHECKING

import lazy_loader as _lazy_loader

# What is not in __all__ is offered only to the rest of the package.
from skdither.theory._arguments import as_numbers, at_least, one_of, positive
from skdither.theory._density import (
    GAUSSIAN_RATIO,
    LOG_SQRT_TAU,
    MOST_ROUNDING_VARIANCE,
    UNIFORM_VARIANCE,
    log_density,
    lower_tail,
)
from skdither.theory._formulas import (
    beta,
    boundaries,
    gg_shape,
    ncrb,
    nmse_mean,
    nmse_midrange,
    nmse_quantized_mean,
    nvar_ggml,
    regime,
    regime_between,
    xi1,
    xi2,
)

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

# The two distributions load on first use: scipy.stats alone would double the command line's start-up time.
__getattr__, _, _ = _lazy_loader.attach(__name__, submod_attrs={"_noise": ["gg_approximation", "noise_distribution"]})


def __dir__() -> list[str]:
    return __all__
