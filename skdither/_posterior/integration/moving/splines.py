"""A smoothing spline on a `mesh` of cells: the posterior of the sum of the processes in `wiener` (Wahba, 1978).

Each cell has six unknowns: the state at its start, and the change that the processes make to it. Within the cell, the
curve is the polynomial that those make likeliest, and a Brownian bridge about that. `kalman` passes what each cell's
readings say on to the others. See "The curve" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdither._posterior.integration.moving import wiener
from skdither._posterior.integration.moving.kalman import Links, Steps, information, states, transposed
from skdither._posterior.integration.moving.mesh import Mesh, Polynomials
from skdither._posterior.integration.moving.propagation import Sites
from skdither._posterior.integration.moving.wiener import (
    CUBIC,
    JUMP,
    N_SOURCES,
    N_STATES,
    N_TERMS,
    N_VARIANCE_TERMS,
    POWERS,
    QUINTIC,
)
from skdither._types import Array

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
    def fitted(self) -> Polynomials:
        """The part of the value that the readings were fitted to."""
        return self._carried(self.basis)

    def value(self) -> Polynomials:
        cross = wiener.summed(self.strengths, wiener.CROSS)
        return self._with_bridge(self.fitted, self.basis, cross, wiener.VALUE_VARIANCE)

    def rate(self) -> Polynomials:
        """Of the trend and the jumps. The walk has no slope, and is left out."""
        cross = wiener.summed(self.strengths[:, CUBIC:], wiener.DERIVATIVE @ wiener.CROSS[CUBIC:])
        basis = wiener.basis_of(wiener.DERIVATIVE @ wiener.FROM_STATE, cross, self.inverse_noise)
        per_cell = self._with_bridge(self._carried(basis), basis, cross, wiener.RATE_VARIANCE)
        widths = self.widths[:, None]
        return Polynomials(per_cell.mean / widths, per_cell.variance / widths**2)

    def jumps(self) -> tuple[Array, Array]:
        """The mean and the variance of each cell's jump."""
        prior_variance = self.strengths[:, JUMP]
        pull_on_value = (self.inverse_noise @ self.mean[:, _CHANGE])[:, 0, 0]
        return prior_variance * pull_on_value, prior_variance * np.maximum(1 - self.freedom[:, JUMP], 0)

    def log_occam_factor(self) -> float:
        """The evidence over the likelihood of the mean curve."""
        _, log_narrowing = np.linalg.slogdet(self.narrowing)
        return float(-0.5 * (log_narrowing.sum() + self.roughness.sum() + self.start_penalty))

    def _carried(self, basis: Array) -> Polynomials:
        """The mean and the variance that the unknowns give a polynomial."""
        variance = wiener.collected(basis @ self.covariance @ transposed(basis))
        return Polynomials((basis @ self.mean)[..., 0], variance)

    def _with_bridge(self, carried: Polynomials, basis: Array, cross: Array, variances: Array) -> Polynomials:
        """The bridge's variance is that of the processes, less what their change over the cell explains."""
        explained = wiener.collected(basis[..., _CHANGE] @ transposed(cross))
        return Polynomials(carried.mean, carried.variance + (self.strengths @ variances - explained))


def fit_spline(mesh: Mesh, sites: Sites, process_noise: Array, jump: Array, first_state: Array) -> Spline:
    """``process_noise`` has each process's in each cell, and ``jump`` the variance of each cell's jump.

    ``first_state`` is the variance of the three parts of the state before any reading.
    """
    breaks = _breaks(mesh)
    widths, strengths = _widths_and_strengths(mesh, breaks, process_noise, jump, first_state)
    unit_noise = wiener.summed(strengths, wiener.NOISE)
    inverse_noise = np.linalg.inv(unit_noise)
    unit_basis = wiener.basis_of(wiener.FROM_STATE, wiener.summed(strengths, wiener.CROSS), inverse_noise)

    # Neighbours must agree on the unit of time, so the smoother works in that of the mesh and not in each cell's own.
    scale = widths[:, None] ** np.arange(N_STATES)
    squared_scale = scale[:, None] * scale[..., None]
    to_unit = np.hstack([scale, scale])[..., None]
    transition = wiener.TRANSITION * scale[:, None, :] / scale[:, :, None]
    basis = unit_basis * transposed(to_unit)

    # The normal equations of each cell's own readings.
    own_precision = transposed(basis) @ mesh.moments(sites.precision, N_VARIANCE_TERMS)[:, wiener.ORDERS] @ basis
    own_shift = transposed(basis) @ mesh.moments(sites.shift, N_TERMS)[..., None]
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
    strengths[breaks, QUINTIC] = value_variance / wiener.NOISE[QUINTIC, 0, 0]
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
    traces = in_unit_cell.reshape(2, len(strengths), -1) @ wiener.NOISE.reshape(N_SOURCES, -1).T
    roughness, freedom = np.maximum(strengths * traces, 0)
    return roughness, freedom
