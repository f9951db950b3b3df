"""Records and arrays with a row for each column of readings: selecting, joining and grouping their rows."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np

from skdither._types import Array, Fields

Columns = slice | Array
_T = TypeVar("_T")


class cached(Generic[_T]):
    """``functools.cached_property`` as it is from Python 3.12.

    In 3.11 all instances share one lock, so threads that work on different blocks would wait for one another.
    """

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        vars(instance)[self._compute.__name__] = value
        return value


def take(values: Array, columns: Columns) -> Array:
    """Select from a setting that is one value for all columns (0-d), or one for each."""
    return values[columns] if values.ndim else values


def is_everything(rows: Columns) -> bool:
    """Whether a selection plainly leaves out nothing, so that no copy need be made."""
    if isinstance(rows, slice):
        return rows == slice(None)
    return rows.dtype == bool and np.count_nonzero(rows) == len(rows)


class Rows:
    """A dataclass whose arrays have one row for each column of readings."""

    def select(self, rows: Columns, /) -> Self:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        chosen = dict(vars(self))
        for name, each in chosen.items():
            if each is not None:
                chosen[name] = each.select(rows) if isinstance(each, Rows) else each[rows]
        return type(self)(**chosen)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Their rows, one part after another."""
        if len(parts) == 1:
            return parts[0]

        def joined(field_of_each: tuple[Any, ...]) -> Any:
            first = field_of_each[0]
            if first is None:
                return None
            return first.join(field_of_each) if isinstance(first, Rows) else np.concatenate(field_of_each)

        return cls(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))

    def with_rows(self, rows: Columns, other: Self) -> Self:
        """A copy, with ``other`` in place of those rows."""
        copies: dict[str, Any] = {}
        for name, each in vars(self).items():
            if isinstance(each, Rows):
                copies[name] = each.with_rows(rows, getattr(other, name))
            else:
                copies[name] = each.copy()
                copies[name][rows] = getattr(other, name)
        return type(self)(**copies)


def store(results: Fields, fields: Fields, where: slice | np.ndarray, n_columns: int) -> None:
    """Write ``fields`` into ``results`` at ``where``, making room for any that are new."""
    for name, field in fields.items():
        if name in results:
            results[name][where] = field
        elif isinstance(where, slice) and field.shape == (n_columns,):
            results[name] = field.copy()
        else:
            results[name] = np.full(n_columns, np.nan if field.dtype.kind == "f" else 0, dtype=field.dtype)
            results[name][where] = field


# Groups and runs of unequal size in one flat array: where they lie, and reductions over them.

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


def sorted_by(keys: Array, *arrays: Array | None) -> list[Any]:
    """Each array with its rows in the order of those of the ``keys``. It may have a further axis, or be None."""
    # One flat index is several times as fast as a pair.
    order = np.argsort(keys, axis=1)
    order += np.arange(0, keys.size, keys.shape[1])[:, None]
    return [None if each is None else each.reshape(keys.size, *each.shape[2:]).take(order, axis=0) for each in arrays]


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
