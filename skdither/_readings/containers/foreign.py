"""Other libraries' containers as their pandas or NumPy twins. No optional library is imported here."""

import re
import sys
from collections.abc import Iterator, ValuesView
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd

from skdither._readings.containers.stored import is_stored
from skdither._readings.containers.units import (
    Unit,
    astropy_values,
    in_unit,
    is_data_array,
    is_instance,
    is_nested,
    kind_of,
    unit_of,
)


def unwrap(data: Any, name: str = "readings") -> tuple[Any, Unit]:
    """``data`` in a container that the rest of the package knows, and the unit that it had.

    Tables become DataFrames and masks become NumPy's. Durations, Dask arrays, xarray's and stored arrays stay.
    """
    if data is None or (type(data) is np.ndarray and data.dtype.kind in "biuf"):
        return data, None
    if is_instance(data, "scipy.sparse", "sparray") or is_instance(data, "scipy.sparse", "spmatrix"):
        raise TypeError(f"{name} is sparse, but a zero is a reading like any other. Pass {name}.toarray().")
    data = as_twin(data)
    if isinstance(data, dict):
        return _from_columns(data, name)
    unit = unit_of(data)
    if kind_of(data) != "m" and not isinstance(data, pd.DataFrame):
        data = in_unit(name, data, unit, position=True)
    return _with_numpy_mask(data), unit


def as_twin(data: Any) -> Any:
    """A table as a DataFrame or a dict of columns, a column as a Series, and an iterator as a list.

    A twin may have an index that the original lacks; see :func:`has_index`.
    """
    if type(data) in (list, tuple, float, int, type(None)) or isinstance(data, pd.DataFrame | pd.Series):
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
        return as_twin(_pyarrow().Table.from_batches([data]))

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
        values = as_twin(np.array(values))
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
