"""What an estimator keeps of the ``X`` that it was fitted on, and the rows that go with those of ``X``."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from skdither._readings.containers.alignment import Match, is_numbered
from skdither._readings.containers.foreign import as_twin, has_index
from skdither._readings.containers.labels import Labels
from skdither._readings.containers.matrix import Matrix, columns_to_keep, from_matrix
from skdither._readings.containers.source import Source
from skdither._readings.containers.units import is_data_array
from skdither._readings.settings.arguments import check_weights
from skdither._types import Array


def remember(estimator: Any, matrix: Matrix) -> None:
    """Call this last, so that a refused fit leaves an earlier one whole."""
    validate_data(estimator, matrix.data, skip_check_array=True)
    estimator._unit = matrix.labels.unit
    estimator._columns = columns_to_keep(matrix.data)


def as_fitted(estimator: Any, X: Any) -> Matrix:
    """``X`` in the unit, and with the columns, that the estimator was fitted on."""
    matrix = from_matrix(X, estimator._unit, estimator._columns)
    validate_data(estimator, matrix.data, reset=False, skip_check_array=True)
    return matrix


def take_out_dither(X: Any, name: str) -> tuple[Any, Any]:
    """``X`` without the column of that name, and the column. It may also be a level of the index, or a coordinate."""
    table = as_twin(X)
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


def weights_for(sample_weight: Any, rows: pd.Index | None, n_rows: int) -> Array:
    """How many times each row counts: one number for all, or one for each."""
    return check_weights(in_order("sample_weight", Source.of(sample_weight, "sample_weight"), rows).data, n_rows)


def _order_of_rows(name: str, own: pd.Index | None, wanted: pd.Index | None, by_numbers: bool) -> Array | None:
    """As ``alignment.order_of``, for the arguments that scikit-learn has rules of its own for.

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
