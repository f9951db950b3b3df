"""A smoothing spline on a mesh of cells: the posterior of a sum of Wiener processes (Wahba, 1978).

There are three, integrated not at all, once and twice. Alone they give a linear, a cubic and a quintic spline. The
first is a random walk, and the other two make up the trend. A cell may also let the value jump, which keeps the slope
across a sudden change. The state at each node is the value, with the trend's first two derivatives. Within a cell the
curve is the polynomial that the states at its ends make likeliest, and a Brownian bridge about that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdither._posterior.integration.moving.kalman import Links, messages, transposed
from skdither._posterior.integration.moving.propagation import Sites
from skdither._types import Array

WALK, CUBIC, QUINTIC, JUMP = range(4)
"""The sources of change."""

# In a cell of unit width: the state's transition, and the polynomials that the state brings.
_TRANSITION = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
_FROM_STATE = np.eye(6, 3) * [1, 1, 1 / 2]
# For each source, the covariance of its change to the state, and the Hermite polynomials that carry that change.
_NOISE, _HERMITE = np.zeros((4, 3, 3)), np.zeros((4, 6, 3))
_NOISE[[WALK, JUMP], 0, 0] = _HERMITE[[WALK, JUMP], 1, 0] = 1
_NOISE[CUBIC, :2, :2], _HERMITE[CUBIC, 2:4, :2] = [[1 / 3, 1 / 2], [1 / 2, 1]], [[3, -1], [-2, 1]]
_NOISE[QUINTIC] = [[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]]
_HERMITE[QUINTIC, 3:] = np.array([[10, -4, 1 / 2], [-15, 7, -1], [6, -3, 1 / 2]])
_CROSS = _HERMITE @ _NOISE
# Polynomials for each source's variance of the value, and of the rate. The rate leaves the walk out.
_VALUE_VARIANCE = np.eye(11)[[1, 3, 5, 1]] * np.c_[[1, 1 / 3, 1 / 20, 1]]
_RATE_VARIANCE = np.eye(11)[[0, 1, 3, 0]] * np.c_[[0, 1, 1 / 3, 1]]
_DERIVATIVE = np.diag(np.arange(1.0, 6), 1)
_ORDERS = np.add.outer(np.arange(6), np.arange(6))
_BY_ORDER = 1.0 * (_ORDERS.reshape(-1, 1) == np.arange(11))
POWERS = np.array([1, 3, 5])
"""Of a cell's width, by which each process's variance grows."""
_LOOSEST = 1e4
"""In variances of the first value. A looser cell would fit no differently, and only cost digits."""
_LONGEST_GAP = 64.0
"""In first cells. A longer one is a break in the log. Carried across it, a slope would cost every digit."""


@dataclass(frozen=True)
class Polynomials:
    """The mean and the variance in each cell, in the place within it, which runs from 0 to 1."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Spline:
    """A posterior. Each cell has six unknowns: the state at its start, and the change to it, in units of its width."""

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
    own_information: tuple[Array, Array]
    """The precision that each cell's readings give its unknowns, and their covariance given the readings before."""

    @cached_property
    def fitted(self) -> Polynomials:
        """The part of the value that the readings were fitted to."""
        return self._carried(self.basis)

    def value(self) -> Polynomials:
        return self._with_bridge(self.fitted, self.basis, self.strengths @ _CROSS.reshape(4, -1), _VALUE_VARIANCE)

    def rate(self) -> Polynomials:
        cross = self.strengths[:, CUBIC:] @ (_DERIVATIVE @ _CROSS[CUBIC:]).reshape(3, -1)
        basis = _basis(_DERIVATIVE @ _FROM_STATE, cross, self.inverse_noise)
        rate, widths = self._with_bridge(self._carried(basis), basis, cross, _RATE_VARIANCE), self.widths[:, None]
        return Polynomials(rate.mean / widths, rate.variance / widths**2)

    def jumps(self) -> tuple[Array, Array]:
        """The mean and the variance of each cell's jump."""
        prior_variance = self.strengths[:, JUMP]
        pull = (self.inverse_noise @ self.mean[:, 3:])[:, 0, 0]
        return prior_variance * pull, prior_variance * np.maximum(1 - self.freedom[:, JUMP], 0)

    def log_occam_factor(self) -> float:
        """The evidence over the likelihood of the mean curve."""
        precision, prior = self.own_information
        narrowing = np.linalg.slogdet(np.eye(6) + precision @ prior)[1].sum()
        return float(-0.5 * (narrowing + self.roughness.sum() + self.start_penalty))

    def _carried(self, basis: Array) -> Polynomials:
        return Polynomials((basis @ self.mean)[..., 0], _collected(basis @ self.covariance @ transposed(basis)))

    def _with_bridge(self, carried: Polynomials, basis: Array, cross: Array, variances: Array) -> Polynomials:
        explained = _collected(basis[..., 3:] @ transposed(cross.reshape(-1, 6, 3)))
        return Polynomials(carried.mean, carried.variance + (self.strengths @ variances - explained))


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
    def widths(self) -> Array:
        return np.maximum(np.diff(self.times[self.starts], append=self.times[-1]), 1e-12)

    @cached_property
    def places(self) -> Array:
        """Where each reading is in its cell, from 0 to 1."""
        return (self.times - np.repeat(self.times[self.starts], self.sizes)) / np.repeat(self.widths, self.sizes)

    @cached_property
    def _last_times(self) -> Array:
        """Of each cell's readings, but for any at its far end, where the log ends."""
        return self.times[np.append(self.starts[1:], np.searchsorted(self.times, self.times[-1])) - 1]

    def fit(self, sites: Sites, process_noise: Array, jump: Array, first_state: Array) -> Spline:
        """``process_noise`` has each process's in each cell, and ``jump`` the variance of each cell's jump.

        ``first_state`` is the variance of the three parts of the state before any reading.
        """
        # Across a break the state is forgotten: the cell is made short, and as loose as the first state.
        breaks = (self.widths > _LONGEST_GAP) & (self.times[self.starts] == self._last_times)
        widths = np.where(breaks, np.sqrt(first_state[0] / first_state[1]), self.widths)
        strengths = np.column_stack([process_noise * widths[:, None] ** POWERS, jump])
        strengths[breaks] = first_state[0] / _NOISE[QUINTIC, 0, 0] * (np.arange(4) == QUINTIC)
        strengths = np.minimum(strengths, _LOOSEST * first_state[0])
        unit_noise = (strengths @ _NOISE.reshape(4, -1)).reshape(-1, 3, 3)
        inverse_noise = np.linalg.inv(unit_noise)
        unit_basis = _basis(_FROM_STATE, strengths @ _CROSS.reshape(4, -1), inverse_noise)
        scale = widths[:, None] ** np.arange(3)
        transition = _TRANSITION * scale[:, None, :] / scale[:, :, None]
        to_unit, squared_scale = np.hstack([scale, scale])[..., None], scale[:, None] * scale[..., None]
        noise, basis = unit_noise / squared_scale, unit_basis * transposed(to_unit)
        # What a cell's readings say of its six unknowns.
        own_precision = transposed(basis) @ self._moments(sites.precision, 11)[:, _ORDERS] @ basis
        shift = transposed(basis) @ self._moments(sites.shift, 6)[..., None]

        left = np.linalg.solve(np.eye(3) + noise @ own_precision[:, 3:, 3:], noise)
        lean = own_precision[:, :3, 3:] @ left
        links = Links(
            transition - transposed(lean),
            left @ shift[:, 3:],
            left,
            shift[:, :3] - lean @ shift[:, 3:],
            own_precision[:, :3, :3] - lean @ own_precision[:, 3:, :3],
        )
        (start, start_covariance), (later_shift, later_precision) = messages(links, np.diag(first_state))

        to_end = np.concatenate([transition, np.eye(3) + 0 * transition], axis=2)
        precision = own_precision + transposed(to_end) @ later_precision @ to_end
        prior_mean, prior = np.concatenate([start, 0 * start], axis=1), np.zeros(precision.shape)
        prior[:, :3, :3], prior[:, 3:, 3:] = start_covariance, noise
        gain = np.linalg.inv(np.eye(6) + precision @ prior)
        # The slope and curvature of the log-evidence in the unknowns' prior mean, as in the disturbance smoother.
        slope = gain @ (shift + transposed(to_end) @ later_shift - precision @ prior_mean)
        slope_and_curvature = np.stack([slope[:, 3:] * transposed(slope[:, 3:]), gain[:, 3:] @ precision[..., 3:]])
        per_unit = slope_and_curvature / squared_scale
        roughness, freedom = (strengths * (per_unit.reshape(2, -1, 9) @ _NOISE.reshape(4, -1).T)).clip(0)
        return Spline(
            widths=widths,
            strengths=strengths,
            inverse_noise=inverse_noise,
            basis=unit_basis,
            mean=to_unit * (prior_mean + prior @ slope),
            covariance=to_unit * (prior @ gain) * transposed(to_unit),
            roughness=roughness * ~breaks[:, None],
            freedom=np.minimum(freedom, 3) * ~breaks[:, None],
            start_penalty=float(first_state @ slope[0, :3, 0] ** 2 + roughness[breaks].sum()),
            own_information=(own_precision, prior),
        )

    def _moments(self, weights: Array, n_orders: int) -> Array:
        moments, weights = [np.add.reduceat(weights, self.starts)], weights.copy()
        for _ in range(n_orders - 1):
            weights *= self.places
            moments.append(np.add.reduceat(weights, self.starts))
        return np.column_stack(moments)

    def at_readings(self, curve: Polynomials) -> tuple[Array, Array]:
        """The mean and the variance."""
        return _evaluated(curve, self.sizes, self.places)

    def at(self, curve: Polynomials, times: Array) -> tuple[Array, Array]:
        """The same at rising ``times``. Beyond the readings it stays as at the nearest."""
        inside, edges = np.clip(times, self.times[0], self.times[-1]), self.times[self.starts]
        cell = np.searchsorted(edges, inside, side="right") - 1
        return _evaluated(curve, np.bincount(cell, minlength=len(edges)), (inside - edges[cell]) / self.widths[cell])

    def cell_of(self, readings: Array) -> Array:
        """The cell that holds each of the ``readings``, given by their numbers."""
        return np.searchsorted(self.starts, readings, side="right") - 1

    def cut(self, cells: Array, parts: int) -> Array:
        """The readings at which to cut the chosen cells into that many parts."""
        return (self.starts[cells, None] + self.sizes[cells, None] * np.arange(1, parts) // parts).ravel()

    def refined(self, cuts: Array) -> "Mesh":
        """With further cells, though never between readings of one time, nor one of no width at the end."""
        cuts = cuts[self.times[cuts] < self.times[-1]]
        return Mesh(self.times, np.union1d(self.starts, np.searchsorted(self.times, self.times[cuts])))


def _basis(from_state: Array, cross: Array, inverse_noise: Array) -> Array:
    """``cross`` is the covariance of a polynomial's coefficients with the change to the state."""
    from_change = cross.reshape(-1, 6, 3) @ inverse_noise
    return np.concatenate([np.broadcast_to(from_state, from_change.shape), from_change], axis=2)


def _collected(products: Array) -> Array:
    """The polynomial whose terms are these, of the order of their row plus that of their column."""
    return np.asarray(products.reshape(len(products), -1) @ _BY_ORDER)


def _evaluated(curve: Polynomials, sizes: Array, places: Array) -> tuple[Array, Array]:
    mean, variance = np.zeros((2, len(places)))
    for total, polynomials in ((mean, curve.mean), (variance, curve.variance)):
        for coefficient in polynomials.T[::-1]:
            total *= places
            total += coefficient.repeat(sizes)
    return mean, np.maximum(variance, 1e-30)
