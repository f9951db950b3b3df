"""Jumps: gaps between two readings in which the value may change by any amount, and keep its slope.

A running median proposes them. Each stays only while its Bayes factor, against the same curve without it, outweighs
the prior odds against a jump in any one gap. A change that is merely fast loses its jumps as the curve learns to bend.
See "The curve" in docs/method.md.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.splines import Spline
from skdither._posterior.integration.moving.wiener import JUMP
from skdither._posterior.models.curve.pilot import MEDIAN_SPAN, Pilot
from skdither._types import Array

_LEAST_SIZE = 4
"""In deviations of a reading. Noise proposes smaller ones all the time, and the curve can bend that far by itself."""
_PACE_SPAN = 7
"""Gaps whose median change is the slope, from which a jump stands out."""


def proposed(pilot: Pilot) -> Array:
    """For the gap after each reading, the prior variance of a jump: the square of the change seen there, or zero."""
    changes = np.diff(pilot.median, append=pilot.median[-1])
    if len(changes) <= MEDIAN_SPAN:
        return np.zeros(len(changes))
    sizes = np.abs(changes - median_filter(changes, _PACE_SPAN, mode="mirror"))
    large = sizes > _LEAST_SIZE * pilot.local_spread
    peaks = large & (sizes == maximum_filter1d(sizes, MEDIAN_SPAN))
    follows_a_peak = np.append(False, peaks[:-1])
    return np.where(peaks & ~follows_a_peak, sizes**2, 0.0)


def pruned(jumps: Array, mesh: Mesh, spline: Spline) -> Array:
    """Without those that the readings do not bear out."""
    gaps = np.flatnonzero(jumps)
    cells = mesh.cell_of(gaps)
    # The Savage–Dickey ratio: the prior's density at a jump of zero, over the posterior's.
    variance_left = np.maximum(1 - spline.freedom[cells, JUMP], 1e-9)
    log_bayes_factor = 0.5 * (np.log(variance_left) + spline.roughness[cells, JUMP] / variance_left)
    kept = jumps.copy()
    kept[gaps[log_bayes_factor < _log_odds_against(jumps)]] = 0
    return kept


def log_prior(jumps: Array) -> float:
    return -np.count_nonzero(jumps) * _log_odds_against(jumps)


def _log_odds_against(jumps: Array) -> float:
    """A jump is as rare as this log shows it to be."""
    return float(np.log(len(jumps) / max(int(np.count_nonzero(jumps)), 1)))
