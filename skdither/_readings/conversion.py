"""Any library's container as pandas or NumPy, and then as numbers. No optional library is imported here."""

import re
import sys
from collections.abc import Callable, Iterator, ValuesView
from math import prod
from numbers import Integral
from threading import Lock
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd

from skdither._readings.records import EXACT_INTEGERS, Readings, to_floats
from skdither._readings.units import (
    Unit,
    astropy_values,
    in_unit,
    is_data_array,
    is_instance,
    is_nested,
    kind_of,
    unit_of,
)
from skdither._types import Array


def is_bare(data: Any) -> bool:
    """Whether it is nothing, or NumPy's plain numbers, and so needs none of the tests for other containers."""
    return data is None or (type(data) is np.ndarray and data.dtype.kind in "biuf")


def unwrap(data: Any, name: str = "readings") -> tuple[Any, Unit]:
    """``data`` in a container that the rest of the package knows, and the unit that it had.

    Tables become DataFrames and masks become NumPy's. Durations, Dask arrays, xarray's and stored arrays stay.
    """
    if is_bare(data):
        return data, None
    if is_instance(data, "scipy.sparse", "sparray") or is_instance(data, "scipy.sparse", "spmatrix"):
        raise TypeError(f"{name} is sparse, but a zero is a reading like any other. Pass {name}.toarray().")
    data = as_pandas_or_numpy(data)
    if isinstance(data, dict):
        return _from_columns(data, name)
    unit = unit_of(data)
    if kind_of(data) != "m" and not isinstance(data, pd.DataFrame):
        data = in_unit(name, data, unit, position=True)
    return _with_numpy_mask(data), unit


def as_pandas_or_numpy(data: Any) -> Any:
    """A table as a DataFrame or a dict of columns, a column as a Series, and an iterator as a list.

    The result may have an index that the original lacks; see :func:`has_index`.
    """
    if type(data) in (list, tuple, float, int) or is_bare(data) or isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, Iterator | ValuesView):
        return list(data)
    if is_instance(data, "astropy.table", "Table"):
        return {name: data[name] for name in data.colnames}
    if is_instance(data, "astropy.time", "TimeBase") and data.ndim == 1:
        return _from_astropy_times(data)
    if getattr(getattr(data, "dtype", None), "names", None):
        return _from_records(data)
    if isinstance(data, np.ndarray):
        # pandas before 3 takes a tick of five minutes for one.
        return data.astype(re.sub(r"\[\d+", "[", data.dtype.str), copy=False) if data.dtype.kind in "mM" else data
    if _is_dask_table(data):
        return data.compute()
    if is_instance(data, "xarray", "Dataset"):
        raise TypeError("An xarray Dataset holds several arrays. Pass one of them, or dataset.to_dataarray().")
    if is_instance(data, "pyarrow", "Array"):
        return _from_narwhals(narwhals.from_native(_pyarrow().chunked_array([data]), series_only=True)).rename(None)
    if is_instance(data, "pyarrow", "RecordBatch"):
        return as_pandas_or_numpy(_pyarrow().Table.from_batches([data]))

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.DataFrame):
        table = pd.DataFrame({name: _from_narwhals(found[name]) for name in found.columns})
        return _with_saved_index(table, found.to_native())
    return _from_narwhals(found) if isinstance(found, narwhals.Series) else data


def has_index(given: Any) -> bool:
    """Whether the caller's container labels its rows. Those of polars, Arrow and astropy know them only by position."""
    if isinstance(given, dict):
        return any(map(has_index, given.values()))
    if is_data_array(given):
        return given.ndim > 0 and given.dims[0] in given.indexes
    return isinstance(given, pd.Series | pd.DataFrame) or _is_dask_table(given)


def is_dask(data: object) -> bool:
    return is_instance(data, "dask.array", "Array")


def computed(data: Any) -> Any:
    """A lazy or stored array in memory. NumPy's own conversion would drop the mask of a Dask array."""
    if is_dask(data) or is_data_array(data):
        return data.compute()
    return np.asarray(data) if is_stored(data) else data


def _is_dask_table(data: object) -> bool:
    return is_instance(data, "dask.dataframe", "DataFrame") or is_instance(data, "dask.dataframe", "Series")


def _from_columns(columns: dict[Any, Any], name: str) -> tuple[pd.DataFrame, Unit]:
    """pandas aligns the columns that have an index. The others go by position, beside the first that has one."""
    series, units = {}, {}
    for label, column in columns.items():
        bare, unit = unwrap(column, name)
        series[label] = _as_series(bare)
        if isinstance(unit, str):
            units[label] = unit

    labelled = [label for label, column in columns.items() if has_index(column)]
    if not labelled:
        return pd.DataFrame(series), units or None
    index = series[labelled[0]].index
    for label, column in series.items():
        if label not in labelled and len(column) == len(index):
            series[label] = column.set_axis(index)
    # pandas would sort labels that come in different orders, and so lose the order in which the readings were taken.
    have_same_labels = all(len(each) == len(index) and each.index.isin(index).all() for each in series.values())
    return pd.DataFrame(series, index if have_same_labels else None), units or None


def _from_records(data: Any) -> dict[str, Any]:
    records = data if isinstance(data, np.ndarray) else data[:]
    if records.ndim != 1:
        raise ValueError(f"A structured array must have one axis; got shape {records.shape}. Choose one field.")
    return {name: records[name] for name in data.dtype.names}


def _from_astropy_times(times: Any) -> Any:
    """A ``TimeDelta`` as a quantity in seconds, and a ``Time`` as dates in UTC, unless its scale is a local clock."""
    if is_instance(times, "astropy.time", "TimeDelta"):
        return np.where(times.mask, np.nan, np.asarray(times.sec)) * sys.modules["astropy.units"].s
    if times.scale == "local":
        return pd.Series(np.asarray(times.datetime64)).mask(times.mask)
    return pd.Series(np.asarray(times.utc.datetime64)).mask(times.mask).dt.tz_localize("UTC")


def _pyarrow() -> Any:
    import pyarrow

    return pyarrow


def _with_saved_index(table: pd.DataFrame, given: Any) -> pd.DataFrame:
    """pandas saves its index as further columns. Arrow says which they are, and one with no name is known by that."""
    saved = (getattr(getattr(given, "schema", None), "pandas_metadata", None) or {}).get("index_columns", [])
    unnamed = [name for name in table if re.fullmatch(r"__index_level_\d+__", name)]
    levels = [name for name in table if name in saved or name in unnamed]
    if not 0 < len(levels) < table.shape[1]:
        return table
    return table.set_index(levels).rename_axis([None if name in unnamed else name for name in levels])


def _from_narwhals(column: Any) -> pd.Series:
    """Polars' own conversion needs pyarrow, and makes floats of integers with gaps, which loses digits."""
    native = column.to_native()
    if is_instance(getattr(native, "dtype", None), "polars", "Enum"):
        return pd.Series(pd.Categorical(native.to_list(), native.dtype.categories.to_list()), name=column.name or None)
    if is_instance(getattr(native, "type", None), "pyarrow", "DictionaryType"):
        if native.type.ordered:
            return native.to_pandas().rename(column.name or None)
        # pyarrow's own conversion would give each null one of the labels.
        column = narwhals.from_native(native.cast(native.type.value_type), series_only=True).alias(column.name)
    if column.dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, name=column.name or None)
    series = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _as_series(column: Any) -> pd.Series:
    if is_data_array(column) and column.ndim == 1:
        return computed(column).to_series()
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    return pd.Series(for_pandas(column))


def for_pandas(values: Any) -> Any:
    """NumPy's times in ticks that pandas reads rightly. It would cut picoseconds short, so those become seconds."""
    if isinstance(values, list | tuple) and {*map(type, values)} in ({np.datetime64}, {np.timedelta64}):
        values = as_pandas_or_numpy(np.array(values))
    is_fine = isinstance(values, np.ndarray) and re.search(r"m8\[[pfa]s", values.dtype.str)
    return values / np.timedelta64(1, "ms") / 1000 if is_fine else values


def _with_numpy_mask(data: Any) -> Any:
    if is_instance(data, "astropy.utils.masked", "Masked"):
        return np.ma.masked_array(data.unmasked, data.mask)
    if is_instance(data, "astropy.nddata", "NDData"):
        return astropy_values(data)
    if not is_nested(data):
        return data
    items = [_with_numpy_mask(computed(item)) for item in data]
    if not any(isinstance(item, np.ma.MaskedArray) for item in items):
        return items
    if len(set(map(np.shape, items))) > 1:
        raise ValueError("The rows of the readings differ in length. Pad the short ones with NaN.")
    if np.ndim(items[0]):
        return np.ma.stack(items)
    return [np.nan if np.ma.is_masked(item) else item for item in items]


# Numbers, without copying an array or losing a digit.


def numeric_array(data: Any, name: str, place: Callable[[tuple[int, ...]], str] | None = None) -> Array:
    """An array of real numbers, masked or NaN where missing. ``place`` words the index of a bad element."""
    if data is not None and is_bare(data):
        return np.asarray(data)
    data = computed(unwrap(data, name)[0])
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        data = _from_pandas(data)
    try:
        # Some containers, such as netCDF's variables, convert to a masked array.
        array = np.asanyarray(data)
        array = array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pad the short ones with NaN.") from error
    if isinstance(data, list | tuple) and _has_lost_numbers(array):
        array = np.asarray(data, dtype=object)
    kind = array.dtype.kind
    if kind in "biuf":
        return array
    if kind == "c":
        raise ValueError(f"Complex data not supported in {name}. Pass the real and imaginary parts as columns.")
    if kind == "m":
        return array / np.timedelta64(1, "s")
    if kind == "M":
        raise ValueError(f"{name} holds dates. Subtract a reference time; durations are read in seconds.")
    return _from_objects(array, name, place)


def _has_lost_numbers(array: Array) -> bool:
    """Whether, in converting a list, NumPy may have made text of every element, or floats of large integers."""
    kind = array.dtype.kind
    return kind in "US" or (kind == "f" and bool((abs(array) >= EXACT_INTEGERS).any()))


def float_array(data: Any, name: str) -> Array:
    """The same as float64, with NaN where missing."""
    return np.ma.filled(numeric_array(data, name).astype(float), np.nan)


def _from_pandas(column: Any) -> Array:
    if isinstance(column.dtype, np.dtype | pd.SparseDtype):
        return np.asarray(column)
    if column.dtype.kind in "biu":
        integers = column.to_numpy(dtype=np.uint64 if column.dtype.kind == "u" else np.int64, na_value=0)
        return np.ma.masked_array(integers, np.asarray(column.isna()))
    if column.dtype.kind in "mM":
        in_nanoseconds = f"{column.dtype.kind}8[ns]"
        return column.to_numpy(dtype=in_nanoseconds, na_value=np.array("NaT", in_nanoseconds)[()])
    # Single precision stays so, as inferring the step allows for the rounding of the number format.
    return column.to_numpy(dtype=f"f{column.dtype.itemsize}" if column.dtype.kind == "f" else object, na_value=np.nan)


def _from_objects(array: Array, name: str, place: Callable[[tuple[int, ...]], str] | None) -> Array:
    objects = np.array(np.ma.getdata(array), dtype=object)
    missing = np.ma.getmaskarray(array) | pd.isna(objects)
    objects[missing] = 0
    for index, item in np.ndenumerate(objects):
        if isinstance(item, str | bytes):
            raise ValueError(
                f"{name} holds the text {item!r}{'' if place is None else place(index)}. "
                "Convert it to a number, for example with pandas.to_numeric, or leave it out."
            )
    if all(isinstance(item, Integral) for item in objects.flat):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= objects.min(initial=0) and objects.max(initial=0) <= np.iinfo(dtype).max:
                return np.ma.masked_array(objects.astype(dtype), missing)
        raise ValueError(f"{name} holds integers beyond 64 bits. Subtract a common offset from them first.")
    try:
        return np.where(missing, np.nan, objects.astype(float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers only: {error}") from error


def from_frame(frame: pd.DataFrame) -> Readings:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        values = frame.to_numpy(dtype=None if len(dtypes) == 1 else float)
        if len(dtypes) == 1 or not (np.abs(values) >= EXACT_INTEGERS).any():
            return Readings(values.T, names=frame.columns)
    if all(dtype.kind == "f" and getattr(dtype, "subtype", dtype).itemsize == 4 for dtype in dtypes):
        return Readings(frame.to_numpy(dtype=np.float32, na_value=np.nan).T, names=frame.columns)
    # Each column has a type of its own, and only floats about an offset can hold them all.
    values = np.empty(frame.shape[::-1])
    offset = np.empty(frame.shape[1])
    for place, (label, column) in enumerate(frame.items()):
        row = slice(place, place + 1)
        values[row], offset[row] = to_floats(numeric_array(column, f"Column {label!r}")[None])
    return Readings(values, offset=offset, names=frame.columns)


def transposed(array: Any, order: list[int]) -> Any:
    """A view with the axes in ``order``, which reads nothing yet."""
    if not is_stored(array):
        return array.transpose(order)
    numeric_array(np.empty(0, array.dtype), "The stored array")
    return _StoredArray(array, order)


# Arrays on disk, such as HDF5's and Zarr's, read a slab at a time.

_SLAB_SIZE = 2**21
"""Readings in a slab. Larger ones unpack each compressed chunk fewer times, and take more memory."""
_MOST_STRETCH = 4
"""A slab may be so many times too large, if it then holds whole chunks, each of which is unpacked only once."""
_SLABS_KEPT = 2
"""One more than is being read, for the threads that are still on the last."""


def is_stored(data: object) -> bool:
    return is_instance(data, "h5py", "Dataset") or is_instance(data, "zarr", "Array")


class _StoredArray:
    """A stored array seen with its axes in another ``order``, the last of which holds each column's readings."""

    def __init__(self, source: Any, order: list[int]) -> None:
        self._source = source
        self._order = order
        self.shape = tuple(source.shape[axis] for axis in order)
        self.dtype = np.dtype(source.dtype)
        self.ndim = len(order)
        # A slab has one index on each axis before `_cut`, `_run` indices on that axis, and all of the later ones.
        sizes = [prod(self.shape[axis + 1 :]) for axis in range(self.ndim - 1)]
        self._cut = next((axis for axis, size in enumerate(sizes) if size <= _SLAB_SIZE), self.ndim - 2)
        self._run = max(_SLAB_SIZE // sizes[self._cut], 1)
        chunk = (source.chunks or [1] * self.ndim)[order[self._cut]]
        if chunk <= _MOST_STRETCH * self._run:
            self._run = max(self._run // chunk, 1) * chunk
        self._slabs: dict[tuple[int, ...], Array] = {}
        self._lock = Lock()

    def __getitem__(self, columns: slice | tuple[Array, ...]) -> Array:
        """The readings of some columns in rising order, given as an index for each leading axis."""
        index = (np.arange(columns.start, columns.stop),) if isinstance(columns, slice) else columns
        slab, within = np.divmod(index[self._cut], self._run)
        corners = np.column_stack([*index[: self._cut], slab])
        starts_a_slab = np.diff(corners, axis=0).any(axis=1)
        in_slab = [np.zeros_like(slab)] * self._cut + [within, *index[self._cut + 1 :]]
        parts = []
        for run in np.split(np.arange(len(slab)), np.flatnonzero(starts_a_slab) + 1):
            held = self._slab(tuple(corners[run[0]]))
            parts.append(held[tuple(place[run] for place in in_slab)])
        return np.concatenate(parts)

    def _slab(self, corner: tuple[int, ...]) -> Array:
        with self._lock:
            if corner not in self._slabs:
                box = [slice(None)] * self.ndim
                for axis, length, place in zip(self._order, [1] * self._cut + [self._run], corner, strict=False):
                    box[axis] = slice(int(place) * length, (int(place) + 1) * length)
                if len(self._slabs) == _SLABS_KEPT:
                    del self._slabs[next(iter(self._slabs))]
                self._slabs[corner] = np.asarray(self._source[tuple(box)]).transpose(self._order)
            return self._slabs[corner]
