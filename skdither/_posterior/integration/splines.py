"""A quintic smoothing spline on a mesh of cells, as weighted least squares with the penalty Σ ∫ f‴(t)² dt / qⱼ.

That is the posterior under a twice-integrated Wiener process with process noise qⱼ in cell j (Wahba, 1978). The
state at each node is f with its first two derivatives, and a cell holds the Hermite polynomial between its two. A cell
may also let the level alone jump, which keeps the slope across a sudden change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from skdither._posterior.integration.kalman import Links, messages, transposed
from skdither._posterior.integration.propagation import Sites
from skdither._types import Array

# In a cell of unit width: the state's transition, its noise, and the polynomials that the state and that noise bring.
_TRANSITION = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
_NOISE = np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])
_POLYNOMIALS = block_diag(np.diag([1, 1, 1 / 2]), [[10, -4, 1 / 2], [-15, 7, -1], [6, -3, 1 / 2]])
_ORDERS = np.add.outer(np.arange(6), np.arange(6))


@dataclass(frozen=True)
class Spline:
    """A posterior: in each cell, polynomials for the mean and the variance."""

    mean: Array
    variance: Array
    roughness: Array
    """∫ f‴² / q in each cell, for the mean."""
    freedom: Array
    """The degrees of freedom that each cell takes from the readings, of its three."""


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
        return np.maximum(np.diff(self.times[self.starts], append=self.times[-1]), 1e-9)

    @cached_property
    def _places(self) -> Array:
        """Where each reading is in its cell, from 0 to 1."""
        return (self.times - np.repeat(self.times[self.starts], self.sizes)) / np.repeat(self.widths, self.sizes)

    def fit(self, sites: Sites, process_noise: Array, jump: Array, first_state: Array) -> Spline:
        """``jump`` is the variance of each cell's jump, and ``first_state`` that of the three parts of the state."""
        scale = self.widths[:, None] ** np.arange(3)
        transition = _TRANSITION * scale[:, None, :] / scale[:, :, None]
        smooth_noise = _NOISE * (process_noise * self.widths**5)[:, None, None] / scale[:, None] / scale[..., None]
        noise = smooth_noise + jump[:, None, None] * np.diag([1, 0, 0])
        # What a cell's readings say of its state and its noise, which are the first and last three unknowns.
        basis = _POLYNOMIALS * np.tile(scale, 2)[:, None, :]
        precision = transposed(basis) @ self._moments(sites.precision, 11)[:, _ORDERS] @ basis
        shift = transposed(basis) @ self._moments(sites.shift, 6)[..., None]

        left = np.linalg.solve(np.eye(3) + noise @ precision[:, 3:, 3:], noise)
        lean = precision[:, :3, 3:] @ left
        links = Links(
            transition - transposed(lean),
            left @ shift[:, 3:],
            left,
            shift[:, :3] - lean @ shift[:, 3:],
            precision[:, :3, :3] - lean @ precision[:, 3:, :3],
        )
        nothing = Links(*(np.zeros_like(each[:1]) for each in links))
        before, after = messages(links, nothing._replace(covariance=np.diag(first_state)[None]))

        to_end = np.concatenate([transition, np.eye(3) + 0 * transition], axis=2)
        precision += transposed(to_end) @ after.precision @ to_end
        prior_mean, prior = np.concatenate([before.offset, 0 * before.offset], axis=1), np.zeros(precision.shape)
        prior[:, :3, :3], prior[:, 3:, 3:] = before.covariance, noise
        gain = np.linalg.inv(np.eye(6) + precision @ prior)
        # The slope and curvature of the log-evidence in the unknowns' prior mean, as in the disturbance smoother.
        slope = gain @ (shift + transposed(to_end) @ after.shift - precision @ prior_mean)
        curvature = (gain @ precision)[:, 3:, 3:]
        products = basis @ prior @ gain @ transposed(basis)
        return Spline(
            mean=(basis @ (prior_mean + prior @ slope))[..., 0],
            variance=products.reshape(len(basis), -1) @ (_ORDERS.reshape(-1, 1) == np.arange(11)),
            roughness=(transposed(slope[:, 3:]) @ smooth_noise @ slope[:, 3:])[:, 0, 0].clip(0),
            freedom=np.einsum("ijk,ijk->i", smooth_noise, curvature).clip(0, 3),
        )

    def _moments(self, weights: Array, n_orders: int) -> Array:
        moments, weights = [np.add.reduceat(weights, self.starts)], weights.copy()
        for _ in range(n_orders - 1):
            weights *= self._places
            moments.append(np.add.reduceat(weights, self.starts))
        return np.column_stack(moments)

    def at_readings(self, spline: Spline) -> tuple[Array, Array]:
        """The mean and the variance."""
        mean, variance = (_horner(each, self.sizes, self._places) for each in (spline.mean, spline.variance))
        return mean, np.maximum(variance, 1e-30)

    def at(self, spline: Spline, times: Array) -> tuple[Array, Array]:
        """The same at rising ``times``. Beyond the readings the mean stays level, and the band opens."""
        inside, edges = np.clip(times, self.times[0], self.times[-1]), self.times[self.starts]
        cell = np.searchsorted(edges, inside, side="right") - 1
        sizes, places = np.bincount(cell, minlength=len(edges)), (inside - edges[cell]) / self.widths[cell]
        mean, variance = (_horner(each, sizes, places) for each in (spline.mean, spline.variance))
        if (rows := np.flatnonzero(times != inside)).size:
            slope = _horner(spline.mean[:, 1:] * np.arange(1, 6), sizes, places)[rows] / self.widths[cell[rows]]
            beyond = np.abs(times - inside)[rows]
            variance[rows] = variance[rows] * (1 + beyond / self.widths.mean()) ** 3 + (slope * beyond) ** 2
        return mean, np.maximum(variance, 1e-30)

    def cut(self, cells: Array, parts: int) -> Array:
        """The readings at which to cut the chosen cells into that many parts."""
        return (self.starts[cells, None] + self.sizes[cells, None] * np.arange(1, parts) // parts).ravel()

    def refined(self, cuts: Array) -> "Mesh":
        """With further cells, though never between readings of one time, nor one of no width at the end."""
        cuts = cuts[self.times[cuts] < self.times[-1]]
        return Mesh(self.times, np.union1d(self.starts, np.searchsorted(self.times, self.times[cuts])))


def _horner(polynomials: Array, sizes: Array, places: Array) -> Array:
    total = np.zeros(len(places))
    for coefficient in polynomials.T[::-1]:
        total *= places
        total += np.repeat(coefficient, sizes)
    return total
