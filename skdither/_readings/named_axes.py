"""xarray's DataArrays: axes by name on the way in, and coordinates on the way out."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from skdither._readings.units import is_instance
from skdither._types import Array


def is_data_array(data: object) -> bool:
    return is_instance(data, "xarray", "DataArray")


def from_data_arrays(
    readings: Any, counts: Any, dither: Any, axis: int, dim: Any
) -> tuple[list[Any], int, tuple[pd.Index, ...], Callable[[Array, str], Any]]:
    """The three as bare arrays, the axis of the readings, the labels of the other axes, and the way back."""
    import xarray

    widest = max(filter(is_data_array, (readings, counts)), key=lambda each: each.ndim)
    if dim is not None and dim not in widest.dims:
        raise ValueError(f"dim must be one of {', '.join(map(repr, widest.dims))}; got {dim!r}.")
    if dim is None and axis not in range(-widest.ndim, widest.ndim):
        raise ValueError(f"axis is out of range; got {axis!r}. Give dim, one of {', '.join(map(repr, widest.dims))}.")
    along = widest.dims[axis] if dim is None else dim
    others = [each for each in widest.dims if each != along]
    coordinates = {name: each.variable for name, each in widest.coords.items() if along not in each.dims}

    def bare(name: str, array: Any) -> Any:
        if not is_data_array(array):
            return array
        shared = {each: widest.indexes[each] for each in array.indexes if each in widest.indexes}
        try:
            array = array.sel({each: index for each, index in shared.items() if not index.equals(array.indexes[each])})
            return (array.variable if array.dims == (along,) else array.variable.set_dims(dict(widest.sizes))).data
        except (KeyError, ValueError) as error:
            raise ValueError(f"{name} must have the dimensions and coordinates of the readings ({error}).") from error

    def wrap(field: Array, name: str) -> Any:
        if dim is None:
            return field if others else field.item()
        return xarray.DataArray(field.copy(), coordinates, others, name)

    arrays = [bare("readings", readings), bare("counts", counts), bare("dither", dither)]
    return arrays, widest.get_axis_num(along), axes_of(widest, others), wrap


def axes_of(array: Any, dims: Any) -> tuple[pd.Index, ...]:
    """The labels along ``dims``, each index named after its dimension."""
    indexes = (array.get_index(each) for each in dims)
    return tuple(index if index.nlevels > 1 else index.rename(each) for index, each in zip(indexes, dims, strict=True))
