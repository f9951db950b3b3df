"""Every seed in the tests goes through here, so that ``SKDITHER_SEED_SHIFT=1`` runs them all on other readings."""

import os

import numpy as np

SHIFT = int(os.environ.get("SKDITHER_SEED_SHIFT") or 0)


def shifted(seed):
    # Shifts lie far apart, so that a loop over seeds never meets those of another shift.
    return seed + 1_000_003 * SHIFT


def generator(seed):
    return np.random.default_rng(shifted(seed))
