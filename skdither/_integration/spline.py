"""A smoothing spline: the posterior of a sum of Wiener processes and jumps, given a Gaussian site for each reading.

The state is the value, with the trend's slope and curvature. Three Wiener processes drive it, integrated not at all,
once and twice. Alone they would give a linear, a cubic and a quintic spline. With the strengths q, they and a jump of
variance J add this to the value's variance over a time t:

    q₁·t + q₃·t³/3 + q₅·t⁵/20 + J.

The log is cut into a mesh of cells. Each has six unknowns: the state x at its start, and the change d ~ N(0, Q) that
those sources make to it, so that the next state is A·x + d. Within the cell, the curve is the polynomial that x and d
make likeliest, and a Brownian bridge about that. `kalman` passes what each cell's readings say on to the others.

If the log-evidence has the slope s and the curvature −C in the prior mean of d, then a source with the part Qₖ of Q

    pays the penalty sᵀQₖs,    and takes tr(C·Qₖ) degrees of freedom.

References
----------
Wahba (1978), "Improper priors, spline smoothing and the problem of guarding against model errors in regression".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdither._integration.kalman import Links, Steps, information, states, transposed
from skdither._integration.propagation import Sites
from skdither._types import Array

# The four sources, in a cell of unit width. A polynomial is its coefficients, in rising powers of the place in it.

WALK, CUBIC, QUINTIC, JUMP = range(4)
_N_SOURCES = 4
N_STATES = 3
_N_TERMS = 6
"""In the quintic that the value follows within a cell."""
_N_VARIANCE_TERMS = 2 * _N_TERMS - 1
POWERS = np.array([1, 3, 5])
"""Of a cell's width, by which each process's variance grows."""

_TRANSITION = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
"""From the state at the cell's start to that at its end, if nothing changes: Taylor's series."""
_FROM_STATE = np.eye(_N_TERMS, N_STATES) * _TRANSITION[0]
"""From that state to the polynomial of the value."""

_NOISE = np.zeros((_N_SOURCES, N_STATES, N_STATES))
"""For each source, the covariance of the change that it makes to the state."""
_NOISE[[WALK, JUMP], 0, 0] = 1
_NOISE[CUBIC, :2, :2] = [[1 / 3, 1 / 2], [1 / 2, 1]]
_NOISE[QUINTIC] = [[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]

_HERMITE = np.zeros((_N_SOURCES, _N_TERMS, N_STATES))
"""For each source, from that change to the polynomial that is its likeliest way there: Hermite's."""
_HERMITE[[WALK, JUMP], 1, 0] = 1
_HERMITE[CUBIC, 2:4, :2] = [[3, -1], [-2, 1]]
_HERMITE[QUINTIC, 3:] = np.array([[10, -4, 1 / 2], [-15, 7, -1], [6, -3, 1 / 2]])
_CROSS = _HERMITE @ _NOISE
"""The covariance of the value within the cell with that change, as a polynomial."""

_VALUE_VARIANCE = np.zeros((_N_SOURCES, _N_VARIANCE_TERMS))
"""For each source, the variance that it has given the value by the place x, as a polynomial: x, x³/3, x⁵/20 and x."""
_VALUE_VARIANCE[[WALK, CUBIC, QUINTIC, JUMP], [*POWERS, 1]] = _NOISE[:, 0, 0]
_RATE_VARIANCE = np.zeros((_N_SOURCES, _N_VARIANCE_TERMS))
"""The same for the rate: nothing, x, x³/3 and 1. A walk has no slope, and a jump is spread over its cell."""
_RATE_VARIANCE[[CUBIC, QUINTIC, JUMP], [1, 3, 0]] = _NOISE[CUBIC, 1, 1], _NOISE[QUINTIC, 1, 1], 1

_DERIVATIVE = np.diag(np.arange(1.0, _N_TERMS), 1)
"""Of a polynomial."""
_ORDERS = np.add.outer(np.arange(_N_TERMS), np.arange(_N_TERMS))
"""The power of the product of each two terms."""
_BY_ORDER = (_ORDERS.reshape(-1, 1) == np.arange(_N_VARIANCE_TERMS)).astype(float)


def _summed(strengths: Array, of_each_source: Array) -> Array:
    """For each cell, the sum of the sources' matrices, weighted by their ``strengths`` there."""
    flat = strengths @ of_each_source.reshape(len(of_each_source), -1)
    return flat.reshape(-1, *of_each_source.shape[1:])


def _collected(products: Array) -> Array:
    """For each cell, from the products of each two terms to the polynomial that is their sum."""
    return products.reshape(len(products), -1) @ _BY_ORDER


def _basis_of(from_state: Array, cross: Array, inverse_noise: Array) -> Array:
    """For each cell, from its unknowns to a polynomial. ``cross`` is that one's covariance with the change."""
    from_change = cross @ inverse_noise
    return np.concatenate([np.broadcast_to(from_state, from_change.shape), from_change], axis=2)


# The mesh.

_LEAST_WIDTH = 1e-12
"""For a log whose readings all have one time."""
_LEAST_VARIANCE = 1e-30
"""Rounding could leave a polynomial of the variance below zero."""


@dataclass(frozen=True)
class _Polynomials:
    """The mean and the variance in each cell, in the place within it, which runs from 0 to 1."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Mesh:
    times: Array
    """Of the readings, in order."""
    starts: Array
    """The first reading in each cell, at whose time it begins."""

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.times))

    @cached_property
    def start_times(self) -> Array:
        return self.times[self.starts]

    @cached_property
    def widths(self) -> Array:
        return np.maximum(np.diff(self.start_times, append=self.times[-1]), _LEAST_WIDTH)

    @cached_property
    def places(self) -> Array:
        """Where each reading is in its cell, from 0 to 1."""
        return (self.times - self.start_times.repeat(self.sizes)) / self.widths.repeat(self.sizes)

    @cached_property
    def is_one_gap(self) -> Array:
        """Whether each cell has readings only at its start, but for any at its far end, where the log ends."""
        first_at_the_end = np.searchsorted(self.times, self.times[-1])
        last = np.append(self.starts[1:], first_at_the_end) - 1
        return self.times[last] == self.start_times

    def moments(self, weights: Array, n_powers: int) -> Array:
        """For each cell, the sums of the readings' ``weights`` times the powers of their places, from the 0th."""
        terms = weights.copy()
        moments = [np.add.reduceat(terms, self.starts)]
        for _ in range(n_powers - 1):
            terms *= self.places
            moments.append(np.add.reduceat(terms, self.starts))
        return np.column_stack(moments)

    def at_readings(self, curve: _Polynomials) -> tuple[Array, Array]:
        """The mean and the variance."""
        return _evaluated(curve, self.sizes, self.places)

    def at(self, curve: _Polynomials, times: Array) -> tuple[Array, Array]:
        """The same at rising ``times``. Beyond the readings it stays as at the nearest."""
        inside = np.clip(times, self.times[0], self.times[-1])
        cell = np.searchsorted(self.start_times, inside, side="right") - 1
        places = (inside - self.start_times[cell]) / self.widths[cell]
        return _evaluated(curve, np.bincount(cell, minlength=len(self.starts)), places)

    def cell_of(self, readings: Array) -> Array:
        """The cell that holds each of the ``readings``, given by their numbers."""
        return np.searchsorted(self.starts, readings, side="right") - 1

    def cut(self, cells: Array, parts: int) -> Array:
        """The readings at which to cut the chosen cells into that many parts."""
        return (self.starts[cells, None] + self.sizes[cells, None] * np.arange(1, parts) // parts).ravel()

    def refined(self, cuts: Array) -> "Mesh":
        """With further cells, though never between readings of one time, nor one of no width at the end."""
        times = self.times[cuts]
        first_at_those_times = np.searchsorted(self.times, times[times < self.times[-1]])
        return Mesh(self.times, np.union1d(self.starts, first_at_those_times))


def _evaluated(curve: _Polynomials, sizes: Array, places: Array) -> tuple[Array, Array]:
    variance = _horner(curve.variance, sizes, places)
    return _horner(curve.mean, sizes, places), np.maximum(variance, _LEAST_VARIANCE)


def _horner(polynomials: Array, sizes: Array, places: Array) -> Array:
    total = np.zeros(len(places))
    for coefficient in polynomials.T[::-1]:
        total *= places
        total += coefficient.repeat(sizes)
    return total


# The spline.

_LOOSEST = 1e4
"""In variances of the first value. A looser cell would fit no differently, and only cost digits."""
_LONGEST_GAP = 64.0
"""In first cells. A longer one is a break in the log. Carried across it, a slope would cost every digit."""
_FINEST = 1e-4
"""A reading's least deviation, over that of the change in its cell. The variances then keep half their digits."""
_STATE, _CHANGE = slice(N_STATES), slice(N_STATES, None)
"""The two halves of a cell's unknowns."""
_IDENTITY = np.eye(N_STATES)


@dataclass(frozen=True)
class Spline:
    """A posterior. Each cell's unknowns are in units of its width."""

    widths: Array
    strengths: Array
    """Each source's variance over each cell."""
    inverse_noise: Array
    basis: Array
    """From the unknowns to the polynomial of the value."""
    mean: Array
    covariance: Array
    roughness: Array
    """For each cell and source, the penalty that the mean pays."""
    freedom: Array
    """For each cell and source, the degrees of freedom that it takes from the readings."""
    start_penalty: float
    """That which the first state pays, and the state after each break."""
    narrowing: Array
    """The posterior precision over the prior's, for the first state and then for each cell's change."""

    @cached_property
    def fitted(self) -> _Polynomials:
        """The part of the value that the readings were fitted to."""
        return self._carried(self.basis)

    def value(self) -> _Polynomials:
        cross = _summed(self.strengths, _CROSS)
        return self._with_bridge(self.fitted, self.basis, cross, _VALUE_VARIANCE)

    def rate(self) -> _Polynomials:
        """Of the trend and the jumps. The walk has no slope, and is left out."""
        cross = _summed(self.strengths[:, CUBIC:], _DERIVATIVE @ _CROSS[CUBIC:])
        basis = _basis_of(_DERIVATIVE @ _FROM_STATE, cross, self.inverse_noise)
        per_cell = self._with_bridge(self._carried(basis), basis, cross, _RATE_VARIANCE)
        widths = self.widths[:, None]
        return _Polynomials(per_cell.mean / widths, per_cell.variance / widths**2)

    def jumps(self) -> tuple[Array, Array]:
        """The mean and the variance of each cell's jump."""
        prior_variance = self.strengths[:, JUMP]
        pull_on_value = (self.inverse_noise @ self.mean[:, _CHANGE])[:, 0, 0]
        return prior_variance * pull_on_value, prior_variance * np.maximum(1 - self.freedom[:, JUMP], 0)

    def log_occam_factor(self) -> float:
        """The evidence over the likelihood of the mean curve."""
        _, log_narrowing = np.linalg.slogdet(self.narrowing)
        return float(-0.5 * (log_narrowing.sum() + self.roughness.sum() + self.start_penalty))

    def _carried(self, basis: Array) -> _Polynomials:
        """The mean and the variance that the unknowns give a polynomial."""
        variance = _collected(basis @ self.covariance @ transposed(basis))
        return _Polynomials((basis @ self.mean)[..., 0], variance)

    def _with_bridge(self, carried: _Polynomials, basis: Array, cross: Array, variances: Array) -> _Polynomials:
        """The bridge's variance is that of the processes, less what their change over the cell explains."""
        explained = _collected(basis[..., _CHANGE] @ transposed(cross))
        return _Polynomials(carried.mean, carried.variance + (self.strengths @ variances - explained))


def fit_spline(mesh: Mesh, sites: Sites, process_noise: Array, jump: Array, first_state: Array) -> Spline:
    """``process_noise`` has each process's in each cell, and ``jump`` the variance of each cell's jump.

    ``first_state`` is the variance of the three parts of the state before any reading.
    """
    breaks = _breaks(mesh)
    widths, strengths = _widths_and_strengths(mesh, breaks, process_noise, jump, first_state)
    unit_noise = _summed(strengths, _NOISE)
    inverse_noise = np.linalg.inv(unit_noise)
    unit_basis = _basis_of(_FROM_STATE, _summed(strengths, _CROSS), inverse_noise)

    # Neighbours must agree on the unit of time, so the smoother works in that of the mesh and not in each cell's own.
    scale = widths[:, None] ** np.arange(N_STATES)
    squared_scale = scale[:, None] * scale[..., None]
    to_unit = np.hstack([scale, scale])[..., None]
    transition = _TRANSITION * scale[:, None, :] / scale[:, :, None]
    basis = unit_basis * transposed(to_unit)

    # The normal equations of each cell's own readings.
    own_precision = transposed(basis) @ mesh.moments(sites.precision, _N_VARIANCE_TERMS)[:, _ORDERS] @ basis
    own_shift = transposed(basis) @ mesh.moments(sites.shift, _N_TERMS)[..., None]
    cells = _smoothed(transition, unit_noise / squared_scale, own_precision, own_shift, first_state, breaks)

    roughness, freedom = _by_source(cells, strengths, squared_scale)
    first_penalty = np.sum(cells.mean[0, _STATE, 0] ** 2 / first_state)
    return Spline(
        widths=widths,
        strengths=strengths,
        inverse_noise=inverse_noise,
        basis=unit_basis,
        mean=to_unit * cells.mean,
        covariance=to_unit * cells.covariance * transposed(to_unit),
        roughness=np.where(breaks[:, None], 0, roughness),
        freedom=np.where(breaks[:, None], 0, np.minimum(freedom, N_STATES)),
        start_penalty=float(first_penalty + roughness[breaks].sum()),
        narrowing=cells.narrowing,
    )


def least_variance(mesh: Mesh, process_noise: Array) -> Array:
    """That each reading's site may have. It meets the change over its own cell, and over the one before."""
    widths = np.where(_breaks(mesh), 0, mesh.widths)
    looseness = (process_noise * widths[:, None] ** POWERS).sum(axis=1)
    return _FINEST**2 * np.maximum(looseness, np.append(0, looseness[:-1])).repeat(mesh.sizes)


def _breaks(mesh: Mesh) -> Array:
    return (mesh.widths > _LONGEST_GAP) & mesh.is_one_gap


def _widths_and_strengths(
    mesh: Mesh, breaks: Array, process_noise: Array, jump: Array, first_state: Array
) -> tuple[Array, Array]:
    """Across a break the state is forgotten: the cell is made short, and as loose as the first state."""
    value_variance, slope_variance, _ = first_state
    widths = np.where(breaks, np.sqrt(value_variance / slope_variance), mesh.widths)
    strengths = np.column_stack([process_noise * widths[:, None] ** POWERS, jump])
    strengths[breaks] = 0
    strengths[breaks, QUINTIC] = value_variance / _NOISE[QUINTIC, 0, 0]
    return widths, np.minimum(strengths, _LOOSEST * value_variance)


class _Cells(NamedTuple):
    """What all the readings say of each cell's unknowns."""

    mean: Array
    covariance: Array
    slope: Array
    curvature: Array
    """Of minus the log-evidence, in the prior mean of the cell's change."""
    narrowing: Array


def _smoothed(
    transition: Array, noise: Array, own_precision: Array, own_shift: Array, first_state: Array, breaks: Array
) -> _Cells:
    links = _links(transition, noise, own_precision, own_shift)
    # Nothing passes back across a break, whose wide change would only cost digits.
    links.transition[breaks] = links.covariance[breaks] = 0
    later_shift, later_precision = information(links)
    first_narrowing = _IDENTITY + first_state[:, None] * later_precision[:1]
    first_covariance = np.linalg.solve(first_narrowing, np.diag(first_state)[None])
    first_mean = np.linalg.solve(first_narrowing, first_state[:, None] * later_shift[:1])

    # The later readings see the state at the cell's end.
    to_end = np.concatenate([transition, np.broadcast_to(_IDENTITY, transition.shape)], axis=2)
    precision = own_precision + transposed(to_end) @ later_precision[1:] @ to_end
    shift = own_shift + transposed(to_end) @ later_shift[1:]

    # Given the state x at its start, the change has the mean Q·(pull − resistance·x) and the covariance Q·gain.
    narrowing = _IDENTITY + precision[:, _CHANGE, _CHANGE] @ noise
    gain = np.linalg.inv(narrowing)
    pull = gain @ shift[:, _CHANGE]
    resistance = gain @ precision[:, _CHANGE, _STATE]
    response = -noise @ resistance
    steps = Steps(transition + response, noise @ pull, noise @ gain)
    start, start_covariance = states(steps, (first_mean, first_covariance))

    slope = pull - resistance @ start
    from_start = np.concatenate([np.broadcast_to(_IDENTITY, response.shape), response], axis=1)
    covariance = from_start @ start_covariance @ transposed(from_start)
    covariance[:, _CHANGE, _CHANGE] += steps.covariance
    return _Cells(
        mean=np.concatenate([start, noise @ slope], axis=1),
        covariance=covariance,
        slope=slope,
        curvature=gain @ precision[:, _CHANGE, _CHANGE] - resistance @ start_covariance @ transposed(resistance),
        narrowing=np.concatenate([first_narrowing, narrowing]),
    )


def _links(transition: Array, noise: Array, precision: Array, shift: Array) -> Links:
    """Each cell with its change integrated out, under the ``precision`` and ``shift`` of its own readings."""
    change_covariance = np.linalg.solve(_IDENTITY + noise @ precision[:, _CHANGE, _CHANGE], noise)
    # The readings fix the sum of the two halves, so the change falls back as the state rises.
    trade_off = precision[:, _STATE, _CHANGE] @ change_covariance
    return Links(
        transition=transition - transposed(trade_off),
        offset=change_covariance @ shift[:, _CHANGE],
        covariance=change_covariance,
        shift=shift[:, _STATE] - trade_off @ shift[:, _CHANGE],
        precision=precision[:, _STATE, _STATE] - trade_off @ precision[:, _CHANGE, _STATE],
    )


def _by_source(cells: _Cells, strengths: Array, squared_scale: Array) -> tuple[Array, Array]:
    """Each source's roughness sᵀQs and freedom tr(CQ): for its noise Q, and the change's slope s and curvature C."""
    in_unit_cell = np.stack([cells.slope * transposed(cells.slope), cells.curvature]) / squared_scale
    traces = in_unit_cell.reshape(2, len(strengths), -1) @ _NOISE.reshape(_N_SOURCES, -1).T
    roughness, freedom = np.maximum(strengths * traces, 0)
    return roughness, freedom
