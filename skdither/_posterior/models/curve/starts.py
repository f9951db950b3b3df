"""The states from which searches start. A search finds only the nearest optimum, so there are several.

A spline with the process noise q, whose readings have the precision p per unit of time, averages them over a time of
about (qp)^(−1/2) for a walk, (qp)^(−1/4) for a cubic and (qp)^(−1/6) for a quintic. Each start sets q from that time.
See "The curve" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from skdither._posterior.integration.moving.mesh import Mesh
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.integration.moving.wiener import QUINTIC
from skdither._posterior.models.curve import jumps
from skdither._posterior.models.curve.bandwidth import missed_detail
from skdither._posterior.models.curve.log import LEAST_IN_A_CELL, N_FIRST_CELLS, Log
from skdither._posterior.models.curve.noise import Noise
from skdither._posterior.models.curve.process_noise import ProcessNoise
from skdither._posterior.models.curve.state import Fit, State
from skdither.theory._density import UNIFORM_VARIANCE

_LONG_GAP = 2
"""In first cells. The curve may do anything in a longer gap, so that must not share a cell with other readings."""
_LEAST_IN_A_FINE_CELL = 3
"""Readings. The search splits those cells that need it, which is far cheaper than to start with all split."""
_NEAR = 4
"""In σ, beyond a step: as far as a reading lies from a curve that has not missed it."""
_WIDEST_ROUGH = 8
"""In first cells. A process noise that starts weaker takes too many rounds to grow."""
_FIRST_WALK = 0.5
"""Of the strength at which a walk alone would follow the smooth fit's detail. From a weaker one the search may stall,
and take a fast walk for noise. A stronger one takes quick changes of the rate for jitter, which the rate leaves out."""


def coarse(log: Log) -> State:
    """A smooth curve that averages over one of a few dozen cells."""
    n_cells = min(len(log) // LEAST_IN_A_CELL + 1, N_FIRST_CELLS)
    window = max(len(log) / N_FIRST_CELLS, LEAST_IN_A_CELL)
    return _least_squares(log, window, n_cells, log.pilot.spread)


def fine(log: Log, smooth: Fit) -> State | None:
    """A smooth curve that is lively enough for what the ``smooth`` fit took for noise. None if that was noise."""
    spreads = np.sqrt(smooth.state.noise.at_readings**2 + UNIFORM_VARIANCE)
    detail = missed_detail(smooth.scores * spreads)
    if detail is None:
        return None
    spread = np.clip(detail.noise_left * np.median(spreads), np.sqrt(UNIFORM_VARIANCE), log.pilot.spread)
    # A quintic can follow about two windows' worth of detail.
    n_in_a_cell = max(2 * detail.window, _LEAST_IN_A_FINE_CELL)
    n_cells = int(len(log) / n_in_a_cell) + 1
    return _least_squares(log, detail.window, n_cells, spread)


def rough(log: Log, smooth: Fit) -> State:
    """A curve that follows the same detail as the ``smooth`` fit, but by changes of its slope and of its value."""
    state = smooth.state
    variance = state.noise.at_readings[state.mesh.starts] ** 2 + UNIFORM_VARIANCE
    precision = len(log) / N_FIRST_CELLS / variance
    quintic = state.process_noise.cells[:, QUINTIC]
    width = np.minimum((quintic * precision) ** (-1 / 6), _WIDEST_ROUGH)
    process_noise = ProcessNoise.rough(
        walk=_FIRST_WALK / (precision * width**2), cubic=1 / (precision * width**4), quintic=quintic.min()
    )
    # A rough value has large changes of its own, so only a reading beyond a gap is suspected.
    unjudged = np.isnan(log.given)
    suspect = unjudged & log.pilot.stands_out & log.pilot.beyond_a_gap()
    responsibility = np.where(unjudged & ~suspect, 1, state.responsibility)
    return replace(state, process_noise=process_noise, responsibility=responsibility, suspects=np.flatnonzero(suspect))


def after_thinned(log: Log, thinned: Fit) -> State:
    """The curve that was fitted to some of the readings, wherever that comes near the others."""
    state = coarse(log)
    known = thinned.state
    nodes = known.mesh.start_times
    mesh = state.mesh.refined(np.searchsorted(log.times, nodes))
    parent = np.searchsorted(nodes, mesh.start_times, side="right") - 1
    noise = Noise.constant(known.noise.rms, len(log))

    mean, variance = known.mesh.at(thinned.spline.fitted, log.times)
    no_sites = Sites.none(len(log))
    tilt = no_sites.tilt(log.readings, mean, variance, noise.at_readings)
    near = np.abs(log.values - mean) < 1 + _NEAR * noise.at_readings
    sites = Sites(*np.where(near, no_sites.moved(tilt, 1.0, state.responsibility), state.sites))
    return replace(state, mesh=mesh, sites=sites, noise=noise, process_noise=known.process_noise.inherited(parent))


def _least_squares(log: Log, window: float, n_cells: int, spread: float) -> State:
    """A quintic spline that averages over ``window`` readings, each taken as a point with that ``spread``."""
    proposed = jumps.proposed(log.pilot)
    # The cells have equal counts, but a jump or a long gap has one to itself.
    alone = np.flatnonzero((proposed + log.seams > 0)[:-1] | (np.diff(log.times) > _LONG_GAP))
    whole = Mesh(log.times, np.zeros(1, dtype=np.intp))
    mesh = whole.refined(np.concatenate([whole.cut(whole.starts, n_cells), alone, alone + 1]))

    usual_gap = N_FIRST_CELLS / len(log)
    strength = spread**2 * usual_gap / (window * usual_gap) ** 6
    unjudged = np.isnan(log.given)
    responsibility = np.where(unjudged, ~log.pilot.far_out, log.given)
    return State(
        mesh=mesh,
        sites=Sites(responsibility / spread**2, responsibility * log.values / spread**2),
        noise=Noise.constant(spread if log.learns_noise else log.ratio, len(log)),
        process_noise=ProcessNoise.smooth(np.full(len(mesh.starts), strength)),
        jumps=proposed,
        responsibility=responsibility,
        suspects=np.flatnonzero(unjudged & log.pilot.stands_out),
    )
