"""Groups and runs of unequal size in one flat array: where they lie, and reductions over them."""

import numpy as np

from skdither._types import Array

GOLDEN = (np.sqrt(5) - 1) / 2
"""Its multiples, less their whole parts, spread more evenly than those of any other number."""


def group_max(values: Array, group: Array, n_groups: int) -> Array:
    greatest = np.full(n_groups, -np.inf)
    np.maximum.at(greatest, group, values)
    return greatest


def group_logsumexp(values: Array, group: Array, n_groups: int) -> Array:
    top = group_max(values, group, n_groups)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(group, np.exp(values - top[group]), n_groups))


def group_shares(log_values: Array, group: Array, n_groups: int) -> Array:
    """exp(``log_values``), scaled to sum to one in each group."""
    values = np.exp(log_values - group_max(log_values, group, n_groups)[group])
    return values / np.bincount(group, values)[group]


def equal_rows(table: Array, among: Array) -> list[Array]:
    """The numbers of the rows ``among``, in groups whose rows of ``table`` are equal."""
    rows = np.flatnonzero(among)
    if len(rows) < 2:
        return [rows] * len(rows)
    rows = rows[np.lexsort(table[rows].T)]
    return np.split(rows, np.flatnonzero((table[rows[1:]] != table[rows[:-1]]).any(axis=1)) + 1)


def in_batches(rows: Array, cost: Array, budget: float) -> list[Array]:
    """The ``rows``, cut wherever the running total of their ``cost`` passes a multiple of the ``budget``."""
    batch = np.cumsum(cost) // budget
    return np.split(rows, np.flatnonzero(np.diff(batch)) + 1)


def starts_of(length: Array) -> Array:
    """Where runs of the given lengths start, one after another."""
    return np.cumsum(length) - length


def runs(length: Array) -> tuple[Array, Array]:
    """For runs of the given lengths, each element's run and its place in that run."""
    run = np.repeat(np.arange(len(length)), length)
    return run, np.arange(len(run)) - starts_of(length)[run]
