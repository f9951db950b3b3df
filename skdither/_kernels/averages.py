"""The mean and the midrange, which need no sorting."""

import numpy as np

from skdither._readings.readings import Block
from skdither._types import Array


def mean(block: Block) -> Array:
    if block.total is not None and block.weights is None:
        return block.total / block.count
    terms = block.steps if block.weights is None else block.steps * block.weights
    return (np.sum if block.complete else np.nansum)(terms, axis=1) / block.count


def midrange(block: Block) -> Array:
    return 0.5 * (np.fmin.reduce(block.steps, axis=1) + np.fmax.reduce(block.steps, axis=1))
