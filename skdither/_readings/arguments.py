"""Checks on the settings that the estimators and the functions above them share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skdither._readings.readings import Instrument
from skdither._types import Array, Seed
from skdither.theory._arguments import as_numbers, at_least, positive


def per_column(name: str, value: Any, shape: tuple[int, ...], labels: Any = None) -> Array:
    """One number (0-d), or a flat array with one for each column. A Series or dict is matched by label."""
    if isinstance(value, dict | pd.Series) and labels is not None:
        value, labels = pd.Series(value), pd.Index(labels)
        absent = labels[~labels.isin(value.index)]
        if len(absent) or not value.index.is_unique:
            problem = f"no value for {absent[0]!r}" if len(absent) else "repeated labels"
            raise ValueError(f"{name} has {problem}. Label it like the readings, or pass an array in their order.")
        value = value.reindex(labels)
    array = as_numbers(name, value)
    if array.ndim == 0:
        return array
    if array.shape != shape and array.shape != (np.prod(shape),):
        wanted = f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"
        raise ValueError(f"{name} must be one number or one per column ({wanted}); got shape {array.shape}.")
    return array.ravel()


def is_pooled(sigma: Any) -> bool:
    if isinstance(sigma, str) and sigma != "pooled":
        raise ValueError(f"sigma must be a number, one per column, None or 'pooled'; got {sigma!r}.")
    return isinstance(sigma, str)


def check_instrument(delta: Any, sigma: Any, limits: Any, shape: tuple[int, ...], labels: Any = None) -> Instrument:
    step = positive("delta", per_column("delta", delta, shape, labels))
    unknown = sigma is None or is_pooled(sigma)
    noise = np.nan if unknown else at_least("sigma", per_column("sigma", sigma, shape, labels), 0)
    if limits is None:
        return Instrument.of(step, noise)
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError(f"limits must be (low, high), with None for a side that has no rail; got {limits!r}.")
    low, high = (
        per_column("limits", default if limit is None else limit, shape, labels)
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if not (high - low > 0.75 * step).all():
        raise ValueError(f"limits must be (low, high), at least one step apart; got {limits!r}.")
    return Instrument.of(step, noise, low, high)


def check_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a single number; got {value!r}.")
    return float(value)


def check_confidence(confidence: Any) -> float:
    if not 0 < check_number("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    return float(confidence)


def check_outliers(outliers: Any) -> float:
    if not 0 <= check_number("outliers", outliers) < 1:
        raise ValueError(f"outliers must be a share from 0 up to but not including 1, such as 0.01; got {outliers!r}.")
    return float(outliers)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not (check_number(name, value) >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of threads, or -1 for all cores; got {n_jobs!r}.")


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    weights = np.asarray(sample_weight)
    weights = at_least("sample_weight", weights.astype(float) if weights.dtype == bool else weights, 0)
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(f"sample_weight must have one count per row (length {n_rows}); got shape {weights.shape}.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one weight must be non-zero.")
    return weights


def make_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    if isinstance(random_state, Integral) and random_state >= 0:
        # A stream of our own, or the dither would be tied to a signal simulated from the same seed.
        return np.random.default_rng(np.random.SeedSequence(int(random_state), spawn_key=tuple(b"dither")))
    raise ValueError(
        f"random_state must be None, an integer from 0 up, a RandomState or a Generator; got {random_state!r}."
    )
