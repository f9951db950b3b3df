"""scikit-learn's own rules for ``X``, ``y`` and ``sample_weight``, and what an estimator keeps of its ``X``."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from skdither._readings import (
    Labels,
    Match,
    Quantities,
    Readings,
    Source,
    Unit,
    as_pandas_or_numpy,
    as_sequence,
    check_weights,
    has_index,
    is_data_array,
    is_numbered,
    is_stored,
    numeric_array,
    order_of,
    take_in,
)
from skdither._types import Array


def from_matrix(
    X: Any, fitted: Any = None, sample_weight: Any = None, dither: Any = None, unit: Unit = None
) -> tuple[Source, Quantities]:
    """``X``, and a quantity for each of its columns. It is held to the unit and the columns that were ``fitted``."""
    source = features_of(X, unit) if fitted is None else features_of(X, fitted._unit, fitted._columns)
    if not isinstance(source.data, pd.DataFrame) and not is_stored(source.data):
        source = replace(source, data=numeric_array(source.data, "X", _in_column))
    _check_shape(source.data)
    if fitted is not None:
        validate_data(fitted, source.data, reset=False, skip_check_array=True)
    counts = None
    if sample_weight is not None:
        n_rows = source.data.shape[0]
        weights = in_order("sample_weight", Source.of(sample_weight, "sample_weight"), source.rows)
        counts = np.broadcast_to(check_weights(weights.data, n_rows), n_rows)
    if dither is not None:
        dither = as_sequence(Source.of(dither, "dither", source.unit), "dither")
    return source, take_in(source, counts=counts, dither=dither, in_memory=True)


def features_of(X: Any, fitted_unit: Unit = None, fitted_columns: list[Any] | None = None) -> Source:
    """``X`` as a DataFrame if it labels its columns. Nothing in it is checked yet."""
    source = Source.of(X, "X", fitted_unit, position=True)
    if len(source.indexes) != 2 or source.indexes[1] is None:
        return source
    source = source.as_table()
    if fitted_columns is None or len(fitted_columns) != source.data.shape[1]:
        return source
    order = order_of("X", source.data.columns, pd.Index(fitted_columns), "column")
    if order is None:
        return source
    table = source.data.take(order, axis=1)
    return replace(source, data=table, indexes=(source.rows, table.columns))


def columns_to_keep(data: Any) -> list[Any] | None:
    """The labels that scikit-learn would neither keep nor check, since they are not text."""
    if not isinstance(data, pd.DataFrame) or data.columns.inferred_type == "string":
        return None
    return list(data.columns)


def _check_shape(array: Any) -> None:
    if array.ndim < 2:
        raise ValueError(
            f"Expected a 2D array, got a {array.ndim}D array instead. Reshape your data with X.reshape(-1, 1) "
            "if it is repeated readings of one quantity, or call skdither.estimate(X)."
        )
    if array.ndim > 2:
        raise ValueError(
            f"Expected a 2D array, got a {array.ndim}D array instead. Reshape your data with "
            "X.reshape(len(X), -1), or call skdither.estimate(X, axis=0), which keeps the shape."
        )
    if 0 in array.shape:
        what = "feature(s)" if len(array) else "sample(s)"
        raise ValueError(f"X is empty: 0 {what} (shape={array.shape}) while a minimum of 1 is required.")


def labels_of(readings: Readings) -> Labels:
    """The labels of a matrix's columns, or of those that were chosen from it."""
    if not isinstance(readings.names, pd.Index):
        return Labels((readings.n_columns,))
    names = readings.names if readings.subset is None else readings.names[readings.subset]
    return Labels((readings.n_columns,), (names,))


def _in_column(index: tuple[int, ...]) -> str:
    return f" in column {index[1]}" if len(index) == 2 else ""


def remember(estimator: Any, source: Source) -> None:
    """Call this last, so that a refused fit leaves an earlier one whole."""
    validate_data(estimator, source.data, skip_check_array=True)
    estimator._unit = source.unit
    estimator._columns = columns_to_keep(source.data)


def take_out_dither(X: Any, name: str) -> tuple[Any, Any]:
    """``X`` without the column of that name, and the column. It may also be a level of the index, or a coordinate."""
    table = as_pandas_or_numpy(X)
    if not isinstance(table, dict | pd.DataFrame) or name not in table:
        return X, Source.of(X, "X").named("dither", name)
    if isinstance(table, pd.DataFrame) and has_index(X):
        return table.drop(columns=name), table[name]
    # An index that was made up in converting the table must not pass for the caller's.
    columns = {label: each.array if isinstance(table, pd.DataFrame) else each for label, each in table.items()}
    dither = columns.pop(name)
    return columns, dither


def fitted_labels(estimator: Any) -> Labels:
    names = getattr(estimator, "feature_names_in_", estimator._columns)
    axes = () if names is None else (pd.Index(names),)
    return Labels((estimator.n_features_in_,), axes, estimator._unit)


def in_order(name: str, source: Source, rows: pd.Index | None, by_numbers: bool = True) -> Source:
    """``y`` or ``sample_weight``, in the order of those ``rows``."""
    order = _order_of_rows(name, source.rows, rows, by_numbers)
    if order is None:
        return source
    data = source.data[order] if is_data_array(source.data) else source.data.take(order)
    return replace(source, data=data, indexes=(rows, *source.indexes[1:]))


def _order_of_rows(name: str, own: pd.Index | None, wanted: pd.Index | None, by_numbers: bool) -> Array | None:
    """As ``order_of``, for the arguments that scikit-learn has rules of its own for.

    scikit-learn pairs these by position, and many programs lose an index on their way to a fit. So nothing is refused.
    Where one side is merely numbered there is a warning, and ``by_numbers`` says whether the numbers count as labels.
    """
    if own is None or wanted is None or own.equals(wanted) or len(own) != len(wanted):
        return None
    match = Match(own, wanted)
    are_both_given = not is_numbered(own) and not is_numbered(wanted)
    if not match.is_complete or match.may_be_chance:
        if match.is_out_of_place and are_both_given:
            _warn_of_pairing(f"{match.fault(name, 'row')}, so it is used by position.")
        return None
    if are_both_given:
        return match.places
    outcome = "it was put in their order" if by_numbers else "it is used by position"
    _warn_of_pairing(f"The rows of {name} are numbered in another order than those beside it, and {outcome}.")
    return match.places if by_numbers else None


def _warn_of_pairing(doubt: str) -> None:
    warnings.warn(f"{doubt} Give both one index, or pass an array in order.", DataConversionWarning, stacklevel=5)
