"""The two-filter Kalman smoother, as a parallel scan (Särkkä and García-Fernández, 2021).

A link says that the next state is N(Ax + b, C) given this one, x, and that its readings weigh x by
exp(ηᵀx − xᵀJx/2). Two links in a row make one, so all messages follow from a tree of batched products, in linear
time. Nothing inverts C, so a stiff curve is no harder than a loose one. See "The curve" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from skdither._types import Array

_IDENTITY = np.eye(3)

Message = tuple[Array, Array]
"""Stacks of a column vector and a matrix: a mean and its covariance, or η and J."""


class Links(NamedTuple):
    """Stacks of A, b, C, η and J. The vectors are columns."""

    transition: Array
    offset: Array
    covariance: Array
    shift: Array
    precision: Array

    def take(self, rows: slice) -> "Links":
        return Links(*[each[rows] for each in self])


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _forward(mean: Array, covariance: Array, link: Links) -> tuple[Message, Array]:
    """The state after a link's readings and its transition; and the gain."""
    gain = np.linalg.inv(_IDENTITY + covariance @ link.precision)
    forward = link.transition @ gain
    mean = forward @ (mean + covariance @ link.shift) + link.offset
    return (mean, forward @ covariance @ transposed(link.transition) + link.covariance), gain


def _backward(link: Links, shift: Array, precision: Array, gain: Array | None = None) -> Message:
    """What a link's readings and the later ones say of the state at its start."""
    gain = np.linalg.inv(_IDENTITY + link.covariance @ precision) if gain is None else gain
    back = transposed(gain @ link.transition)
    return back @ (shift - precision @ link.offset) + link.shift, back @ precision @ link.transition + link.precision


def _join(first: Links, second: Links) -> Links:
    state, gain = _forward(first.offset, first.covariance, second)
    information = _backward(first, second.shift, second.precision, gain)
    return Links(second.transition @ gain @ first.transition, *state, *information)


def messages(links: Links, first_covariance: Array) -> tuple[Message, Message]:
    """For each link, the state at its start given all before it, and what all after it say of the state at its end."""
    n = len(links.offset)
    mean, shift = np.zeros((2, n, 3, 1))
    covariance, precision = np.zeros((2, n, 3, 3))
    if n == 1:
        return (mean, first_covariance[None]), (shift, precision)

    # Join the links in pairs, of which an odd one at the end is its own, and solve that problem of half the size.
    firsts, seconds = slice(0, n - 1, 2), slice(1, n, 2)
    pairs = _join(links.take(firsts), links.take(seconds))
    if n % 2:
        pairs = Links(*map(np.concatenate, zip(pairs, links.take(slice(-1, None)), strict=True)))
    (mean[::2], covariance[::2]), (shift_after, precision_after) = messages(pairs, first_covariance)
    shift[seconds], precision[seconds] = shift_after[: n // 2], precision_after[: n // 2]

    # One step from each end of a pair gives the messages in its middle.
    (mean[seconds], covariance[seconds]), _ = _forward(mean[firsts], covariance[firsts], links.take(firsts))
    shift[firsts], precision[firsts] = _backward(links.take(seconds), shift[seconds], precision[seconds])
    return (mean, covariance), (shift, precision)
