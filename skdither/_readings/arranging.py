"""Find the quantities in a list, a stack, a table or a long table, with their counts and dither."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.chunked import is_dask, split_into_chunks
from skdither._readings.containers import from_frame, numeric_array
from skdither._readings.quantities import Positions, Quantities, flat_labels
from skdither._readings.readings import Readings
from skdither._types import Array


def find_quantities(readings: Any, counts: Any, dither: Any, axis: int, by: Any) -> Quantities:
    if isinstance(readings, dict):
        readings = pd.DataFrame({label: pd.Series(column) for label, column in readings.items()})
    if by is not None:
        return _grouped(readings, counts, dither, axis, by)
    if isinstance(readings, pd.DataFrame):
        readings, counts, dither = _split_off(readings, counts, dither)
    counts, dither = (_aligned(each, readings, axis) for each in (counts, dither))
    table = next((each for each in (readings, counts) if isinstance(each, pd.DataFrame)), None)
    offset = None
    if isinstance(readings, pd.DataFrame):
        _check_axis(axis, 2)
        found = from_frame(readings.T if axis % 2 else readings)
        readings, offset = found.values if axis % 2 else found.values.T, found.offset
    values, counts, dither = _stack(axis, readings, counts, dither)

    shape, axes = values.shape[:-1], () if table is None else (table.axes[1 - axis % 2],)
    if is_dask(values):
        return split_into_chunks(values, counts, dither, axes)
    names = axes[0] if axes else Positions(shape)
    if not shape:
        values, counts, dither = (each if each is None else each[None] for each in (values, counts, dither))
        names = [readings.name] if isinstance(readings, pd.Series) and readings.name is not None else names
    return Quantities(shape, [(slice(None), Readings(values, counts, dither, offset, names))], axes)


def _check_axis(axis: Any, n_axes: int) -> None:
    if not (isinstance(axis, Integral) and -n_axes <= int(axis) < n_axes):
        raise ValueError(f"axis must be an integer from {-n_axes} to {n_axes - 1} for these readings; got {axis!r}.")


def _numbers(data: Any, name: str) -> Any:
    if is_dask(data):
        numeric_array(np.empty(0, data.dtype), name)
        if np.isnan(data.shape).any():
            raise ValueError(f"{name} has chunks of unknown size. Call .compute_chunk_sizes() on it first.")
        return data
    if isinstance(data, pd.DataFrame):
        found = from_frame(data)
        return (found.values if found.offset is None else found.values + found.offset[:, None]).T
    return numeric_array(data, name)


def _stack(axis: int, readings: Any, counts: Any, dither: Any) -> list[Any]:
    """Views of one shape, with ``axis`` last. A 1-D array lies along ``axis`` and serves every quantity."""
    given = {"readings": readings, "counts": counts, "dither": dither}
    arrays = {name: _numbers(each, name) for name, each in given.items() if each is not None or name == "readings"}
    shape = arrays["readings"].shape
    if len(shape) == 1 and counts is not None and arrays["counts"].ndim > 1:
        shape = arrays["counts"].shape
    if not shape:
        raise ValueError("readings must be a sequence of repeated readings, not a single value.")
    if 0 in shape:
        raise ValueError(f"readings is empty (shape {shape}). Give at least one reading.")
    _check_axis(axis, len(shape))
    order = [each for each in range(len(shape)) if each != axis % len(shape)] + [axis % len(shape)]
    lazy = any(is_dask(array) for array in arrays.values())
    for name, array in arrays.items():
        if array.shape not in (shape, (shape[axis],)):
            raise ValueError(
                f"{name} must have shape {shape}, or length {shape[axis]} to serve every quantity; got {array.shape}."
            )
        if lazy and not is_dask(array):
            from dask.array import from_array

            array = from_array(array)
        full = tuple(shape[each] for each in order)
        arrays[name] = array.transpose(order) if array.shape == shape else _repeated(array, full)
    return [arrays.get(name) for name in given]


def _repeated(array: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.masked_array(np.broadcast_to(array.data, shape), np.broadcast_to(np.ma.getmaskarray(array), shape))
    return np.broadcast_to(array, shape)


def _aligned(companion: Any, readings: Any, axis: int) -> Any:
    """Put pandas counts or dither in the order of the readings, if they have the same labels in another."""
    if isinstance(companion, pd.Series | pd.DataFrame) and isinstance(readings, pd.Series | pd.DataFrame):
        _check_axis(axis, max(readings.ndim, companion.ndim))
        targets = readings.axes if companion.ndim == readings.ndim else [readings.axes[axis % readings.ndim]]
        own_axes = range(companion.ndim) if companion.ndim <= readings.ndim else [axis % 2]
        for own, target in zip(own_axes, targets, strict=True):
            labels = companion.axes[own]
            if labels.is_unique and len(labels) == len(target) and labels.isin(target).all():
                companion = companion.reindex(target, axis=own)
    return companion


def _split_off(table: pd.DataFrame, counts: Any, dither: Any) -> tuple[pd.DataFrame, Any, Any]:
    """Counts and dither may be named columns of the table."""
    companions = {"counts": counts, "dither": dither}
    for name, label in companions.items():
        if isinstance(label, str):
            if label not in table.columns:
                raise ValueError(f"{name}={label!r} is not a column. The columns are {list(table.columns)}.")
            companions[name], table = table[label], table.drop(columns=label)
    return table, companions["counts"], companions["dither"]


def _grouped(readings: Any, counts: Any, dither: Any, axis: int, by: Any) -> Quantities:
    if axis != 0 or is_dask(readings) or np.ndim(readings) not in (1, 2):
        raise ValueError("by groups the rows of a table or list in memory. Leave axis at 0, or reshape the readings.")
    if not isinstance(readings, pd.Series | pd.DataFrame):
        array = numeric_array(readings, "readings")
        index = by.index if isinstance(by, pd.Series) and len(by) == len(array) else None
        readings = pd.DataFrame(array.tolist() if np.ma.isMaskedArray(array) else array, index)
    table = readings.to_frame() if isinstance(readings, pd.Series) else readings
    if isinstance(by, pd.Series) and not table.index.isin(by.index).all():
        by = by.array
    try:
        groups = table.groupby(
            list(by) if isinstance(by, tuple) and by not in table else by, dropna=False, observed=True
        )
        group, keys = groups.ngroup().to_numpy(), groups.size().index
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"by must name columns of the table, or give a label for each of its {len(table)} rows ({error})."
        ) from error
    named = [key.name if isinstance(key, pd.Series) else key for key in (by if isinstance(by, list | tuple) else [by])]
    if table is readings and len(named) < table.shape[1] + 1:
        table = table.drop(columns=[key for key in named if isinstance(key, Hashable) and key in table.columns])
    table, counts, dither = _split_off(table, counts, dither)
    whole: Readings = find_quantities(table, counts, dither, 0, None).parts[0][1]
    axes = (keys,) if table.shape[1] == 1 else (keys, table.columns)
    return Quantities(tuple(map(len, axes)), _pad_groups(whole, group, flat_labels(axes)), axes)


def _pad_groups(whole: Readings, group: Array, labels: pd.Index) -> list[tuple[Array, Readings]]:
    """Lay groups of like size side by side, so that one long group does not pad all the others."""
    order, size = np.argsort(group, kind="stable"), np.bincount(group)
    first, size_class = np.cumsum(size) - size, np.ceil(np.log2(size))
    parts = []
    for each in np.unique(size_class):
        members = np.flatnonzero(size_class == each)
        place = np.arange(size[members].max())
        rows = order[first[members, None] + np.minimum(place, size[members, None] - 1)]
        weights, dither = (None if array is None else array[:, rows] for array in (whole.weights, whole.dither))
        padding = np.broadcast_to(place >= size[members, None], (whole.n_columns, *rows.shape))
        where = (members * whole.n_columns + np.arange(whole.n_columns)[:, None]).ravel()
        offset = None if whole.offset is None else whole.offset.repeat(len(members))
        padded = np.ma.masked_where(padding, whole.values[:, rows])
        parts.append(
            (where, replace(whole, values=padded, weights=weights, dither=dither, offset=offset, names=labels[where]))
        )
    return parts
