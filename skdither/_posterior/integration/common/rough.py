"""Rough guesses at where a constant's posterior lies, and how wide it is, for laying out an integral.

Every integrator checks its own result, so a poor guess costs time and not accuracy. See "The integral" in
docs/method.md.
"""

import numpy as np

from skdither._types import Array

_CENTRE_ERROR = 1.7
"""Standard errors that are allowed for a guess at the centre being off."""
_MEAN_TAKES_OVER = 0.3
"""The σ/Δ by which the mean has replaced the midrange as the best guess; about the paper's ξ2."""
_FADING = 6.3
"""Fitted to ``theory.ncrb``. The rounding's share of the bound sets in over a σ/Δ of about one over this."""


def share_of_mean(ratio: Array) -> Array:
    """The best guess at the centre lies that share of the way from the midrange to the mean."""
    return np.minimum(ratio / _MEAN_TAKES_OVER, 1)


def reach_past_plateau(n_errors: float, error: Array, ratio: Array) -> Array:
    """There the log-likelihood falls at least as fast as a parabola in the standard ``error``, and as one in σ."""
    return np.minimum((n_errors + _CENTRE_ERROR) * error, n_errors * ratio)


def rough_bound(ratio: Array | float) -> Array:
    """The Cramér–Rao bound for one dithered reading, to a few percent: σ², and up to the rounding's 1/12."""
    return np.asarray(ratio**2 + np.tanh(_FADING * ratio) / 12)
