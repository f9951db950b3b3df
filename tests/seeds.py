"""Every seed in the tests goes through here, so that ``SKDITHER_SEED_SHIFT=1`` runs them all on other readings."""

import os

import numpy as np
from scipy.special import ndtri

SHIFT = int(os.environ.get("SKDITHER_SEED_SHIFT") or 0)


def shifted(seed):
    # Shifts lie far apart, so that a loop over seeds never meets those of another shift.
    return seed + 1_000_003 * SHIFT


def generator(seed):
    return np.random.default_rng(shifted(seed))


def typical(rng, centre, sigma, shape=()):
    """As ``rng.normal``, but each column's noise is the Gaussian's even quantiles, in a random order.

    A clear case needs that, as one true sample in a hundred or so has a false outlier or an odd spread.
    """
    shape = np.broadcast_shapes(shape, np.shape(centre), np.shape(sigma))
    ranks = rng.random(shape).argsort(axis=0)
    return centre + sigma * ndtri((ranks + 0.5) / shape[0])
