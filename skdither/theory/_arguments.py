"""Checks on the arguments of the formulas."""

import numpy as np
from numpy.typing import ArrayLike

from skdither._types import Array


def as_numbers(name: str, value: ArrayLike) -> Array:
    """Convert to float64, refusing text even where it spells a number."""
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)  # type: ignore[union-attr]
        if array.dtype.kind in "iuf" or (
            array.dtype.kind == "O" and not any(isinstance(item, str | None) for item in array.flat)
        ):
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a number or an array of numbers; got {value!r}.")


def at_least(name: str, value: ArrayLike, least: float, *, allow_infinite: bool = False) -> Array:
    """Convert to float64 and require every element to be ``least`` or more."""
    array = as_numbers(name, value)
    valid = (array >= least) & (allow_infinite | np.isfinite(array))
    if not valid.all():
        finite = "" if allow_infinite else "finite and "
        raise ValueError(f"{name} must be {finite}at least {least:g}; got {array[~valid].flat[0]:g}.")
    return array


def positive(name: str, value: ArrayLike) -> Array:
    """Convert to float64 and require every element to be finite and above zero."""
    array = as_numbers(name, value)
    valid = (array > 0) & np.isfinite(array)
    if not valid.all():
        raise ValueError(f"{name} must be positive and finite; got {array[~valid].flat[0]:g}.")
    return array


def one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Require one of a few named options."""
    if not (isinstance(value, str | bool | np.bool_ | None) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
