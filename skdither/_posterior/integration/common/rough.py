"""First guesses."""

import numpy as np

from skdither._types import Array


def rough_bound(ratio: Array | float) -> Array:
    """A fit to the Cramér–Rao bound for one dithered reading, good to a few percent."""
    return np.asarray(ratio**2 + np.tanh(6.3 * ratio) / 12)
