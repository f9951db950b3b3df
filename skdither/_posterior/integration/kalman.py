"""The two-filter Kalman smoother, as a parallel scan (Särkkä and García-Fernández, 2021).

A link says that the next state is N(Ax + b, C) given this one, x, and that its readings weigh x by
exp(ηᵀx − xᵀJx/2). Two links in a row make one, so all messages follow from a tree of batched products, in linear
time. Nothing inverts C, so a stiff curve is no harder than a loose one.
"""

from typing import NamedTuple

import numpy as np

from skdither._types import Array


class Links(NamedTuple):
    """Stacks of A, b, C, η and J. The vectors are columns."""

    transition: Array
    offset: Array
    covariance: Array
    shift: Array
    precision: Array

    def take(self, rows: slice) -> "Links":
        return Links(*(each[rows] for each in self))


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _join(first: Links, second: Links) -> Links:
    gain = np.linalg.inv(np.eye(first.covariance.shape[-1]) + first.covariance @ second.precision)
    forward, back = second.transition @ gain, transposed(gain @ first.transition)
    return Links(
        forward @ first.transition,
        forward @ (first.offset + first.covariance @ second.shift) + second.offset,
        forward @ first.covariance @ transposed(second.transition) + second.covariance,
        back @ (second.shift - second.precision @ first.offset) + first.shift,
        back @ second.precision @ first.transition + first.precision,
    )


def messages(links: Links, prior: Links) -> tuple[Links, Links]:
    """For each link, all before it and all after it, each as one link.

    The first holds the state's mean and covariance at its start, and the second the information at its end.
    """
    n = len(links.offset)
    if n == 1:
        return prior, Links(*(np.zeros_like(each) for each in prior))
    left, right = links.take(slice(0, n - 1, 2)), links.take(slice(1, n, 2))
    unpaired = links.take(slice(n - n % 2, n))
    pairs = Links(*map(np.concatenate, zip(_join(left, right), unpaired, strict=True)))
    outer_before, outer_after = messages(pairs, prior)
    whole = slice(n // 2)
    inner_before, inner_after = _join(outer_before.take(whole), left), _join(right, outer_after.take(whole))
    before, after = (Links(*(np.empty_like(each) for each in links)) for _ in range(2))
    for field in range(len(links)):
        before[field][::2], before[field][1::2] = outer_before[field], inner_before[field]
        after[field][: n - 1 : 2], after[field][1::2] = inner_after[field], outer_after[field][whole]
        after[field][-1] = outer_after[field][-1]
    return before, after
