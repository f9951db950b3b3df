"""A Kalman smoother, as two parallel scans.

A step says that the next state is N(Ax + b, C) given this one, x. A link also says that its readings weigh x by
exp(ηᵀx − xᵀJx/2). Two in a row make one, so each scan is a tree of batched products, in linear time.

The first scan runs backwards, and gathers what the later readings say of each state. Under that the caller makes each
step a posterior one, and the second scan runs forwards along those. So the wide prior of the first state meets all the
readings at once, and is never carried along at the cost of its digits. Nothing inverts C, so a stiff curve is no harder
than a loose one.

References
----------
Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian smoothers".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from skdither._types import Array

_IDENTITY = np.eye(3)

Message = tuple[Array, Array]
"""Stacks of a column vector and a matrix: a mean and its covariance, or η and J."""


class Steps(NamedTuple):
    """Stacks of A, b and C. The vectors are columns."""

    transition: Array
    offset: Array
    covariance: Array


class Links(NamedTuple):
    """The same, with η and J."""

    transition: Array
    offset: Array
    covariance: Array
    shift: Array
    precision: Array


Chain = TypeVar("Chain", Steps, Links)


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def information(links: Links) -> Message:
    """What its own readings and all later ones say of the state at each link's start; and nothing, at the very end."""
    n = len(links.offset)
    shift, precision = np.zeros((n + 1, 3, 1)), np.zeros((n + 1, 3, 3))
    if n == 1:
        shift[:1], precision[:1] = links.shift, links.precision
        return shift, precision

    # Solve the problem of half the size. One step back from the end of a pair then gives its middle.
    of_pairs, precision_of_pairs = information(_in_pairs(links, _joined_links))
    shift[:n:2], precision[:n:2] = of_pairs[:-1], precision_of_pairs[:-1]
    shift[1:n:2], precision[1:n:2] = _backward(_take(links, slice(1, n, 2)), shift[2::2], precision[2::2])
    return shift, precision


def states(steps: Steps, first: Message) -> Message:
    """The mean and the covariance of the state at each step's start."""
    n = len(steps.offset)
    if n == 1:
        return first
    mean, covariance = np.empty((n, 3, 1)), np.empty((n, 3, 3))
    mean[::2], covariance[::2] = states(_in_pairs(steps, _joined_steps), first)
    firsts = slice(0, n - 1, 2)
    mean[1::2], covariance[1::2] = _forward(mean[firsts], covariance[firsts], _take(steps, firsts))
    return mean, covariance


def _take(chain: Chain, rows: slice) -> Chain:
    return type(chain)(*[each[rows] for each in chain])


def _in_pairs(chain: Chain, join: Callable[[Chain, Chain], Chain]) -> Chain:
    """An odd one at the end is a pair by itself."""
    n = len(chain.offset)
    pairs = join(_take(chain, slice(0, n - 1, 2)), _take(chain, slice(1, n, 2)))
    if n % 2:
        return type(chain)(*map(np.concatenate, zip(pairs, _take(chain, slice(-1, None)), strict=True)))
    return pairs


def _forward(mean: Array, covariance: Array, step: Steps | Links) -> Message:
    transition = step.transition
    return transition @ mean + step.offset, transition @ covariance @ transposed(transition) + step.covariance


def _backward(link: Links, shift: Array, precision: Array, gain: Array | None = None) -> Message:
    """What a link's readings and the later ones say of the state at its start."""
    gain = np.linalg.inv(_IDENTITY + link.covariance @ precision) if gain is None else gain
    back = transposed(gain @ link.transition)
    return back @ (shift - precision @ link.offset) + link.shift, back @ precision @ link.transition + link.precision


def _joined_steps(first: Steps, second: Steps) -> Steps:
    return Steps(second.transition @ first.transition, *_forward(first.offset, first.covariance, second))


def _joined_links(first: Links, second: Links) -> Links:
    gain = np.linalg.inv(_IDENTITY + first.covariance @ second.precision)
    state = _forward(gain @ (first.offset + first.covariance @ second.shift), gain @ first.covariance, second)
    at_start = _backward(first, second.shift, second.precision, gain)
    return Links(second.transition @ gain @ first.transition, *state, *at_start)
