"""Checks on the settings that the estimators and the functions above them share."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from skdither._readings.conversion import as_pandas_or_numpy, float_array
from skdither._readings.intervals import check_edges
from skdither._readings.labels import Labels
from skdither._readings.records import UNDER_TWO_STEPS, Instrument
from skdither._readings.units import in_unit, unit_of
from skdither._types import Array, Seed
from skdither.theory import at_least, one_of, positive

ROUNDINGS = ("nearest", "floor")
_ONE_STEP_AS_PRINTED = 0.75
"""In steps. Limits that were written with few digits may be a little less than a step apart."""


def is_pooled(sigma: Any) -> bool:
    if isinstance(sigma, str) and sigma != "pooled":
        raise ValueError(f"sigma must be a number, one per column, None or 'pooled'; got {sigma!r}.")
    return isinstance(sigma, str)


def check_instrument(
    labels: Labels,
    delta: Any,
    sigma: Any = None,
    limits: Any = None,
    rounding: str = "nearest",
    edges: Any = None,
    period: Any = None,
    dither_gain: Any = 1.0,
) -> Instrument:
    one_of("rounding", rounding, ROUNDINGS)
    if edges is not None:
        if delta is not None or rounding != "nearest":
            other = "delta" if delta is not None else "rounding"
            raise ValueError(f"Give edges or {other}, not both: the edges already say where each code begins and ends.")
        # The readings are bare codes, so the edges set the unit.
        labels = replace(labels, unit=labels.unit or unit_of(edges))
        edges, delta = check_edges(in_unit("edges", as_pandas_or_numpy(edges), labels.unit, position=True))
    step = positive("delta", labels.match("delta", delta))
    is_unknown = sigma is None or is_pooled(sigma)
    noise = np.nan if is_unknown else at_least("sigma", labels.match("sigma", sigma), 0)
    low, high = _check_limits(labels, limits, step if edges is None else 1)
    gain = _check_gain(labels, dither_gain)
    instrument = Instrument(step, np.asarray(noise), low, high, rounding, edges, dither_gain=gain)
    return instrument if period is None else _on_circle(instrument, check_period(labels, period))


def _check_limits(labels: Labels, limits: Any, step: Array | float) -> tuple[Array, Array]:
    """A side without a rail is infinite."""
    if limits is None:
        return np.asarray(-np.inf), np.asarray(np.inf)
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError(f"limits must be (low, high), with None for a side that has no rail; got {limits!r}.")
    low, high = limits
    low = np.asarray(-np.inf) if low is None else labels.match("limits", low, position=True)
    high = np.asarray(np.inf) if high is None else labels.match("limits", high, position=True)
    if not (high - low > _ONE_STEP_AS_PRINTED * step).all():
        raise ValueError(f"limits must be (low, high), at least one step apart; got {limits!r}.")
    return low, high


def _check_gain(labels: Labels, dither_gain: Any) -> Array:
    """``"auto"`` becomes NaN."""
    if isinstance(dither_gain, str) and dither_gain == "auto":
        return np.asarray(np.nan)
    gain = None if isinstance(dither_gain, str | bool | None) else labels.match("dither_gain", dither_gain)
    if gain is None or not np.isfinite(gain).all():
        raise ValueError(f"dither_gain must be a finite number, one per column, or 'auto'; got {dither_gain!r}.")
    return gain


def check_gain_has_dither(instrument: Instrument, dither: Any) -> None:
    if dither is None and (instrument.dither_gain != 1).any():
        raise ValueError("dither_gain scales the recorded dither, but there is none. Give dither, with the raw codes.")


def check_period(labels: Labels, period: Any) -> Array:
    return np.asarray(np.nan) if period is None else positive("period", labels.match("period", period))


def _on_circle(instrument: Instrument, period: Array) -> Instrument:
    if replace(instrument, edges=None).has_rails:
        raise ValueError("Give period or limits, not both: readings that wrap have no rail.")
    if instrument.edges is not None and not (period * (1 + 1e-9) >= np.ptp(instrument.edges)).all():
        raise ValueError(
            "With period, edges must be finite and span one period at most, and period is in their unit. "
            "Find them with code_edges(period=)."
        )
    if instrument.edges is None and not (period > UNDER_TWO_STEPS * instrument.delta).all():
        raise ValueError("period must be at least two steps (delta). Give both in the readings' unit.")
    return replace(instrument, period=period)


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


def check_outliers(outliers: Any) -> float | Literal["auto"]:
    if isinstance(outliers, str) and outliers == "auto":
        return "auto"
    if isinstance(outliers, str) or not 0 <= check_number("outliers", outliers) < 1:
        raise ValueError(f"outliers must be 'auto', or a share from 0 up to but not including 1; got {outliers!r}.")
    return float(outliers)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not (check_number(name, value) >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of threads, or -1 for all cores; got {n_jobs!r}.")


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    weights = at_least("sample_weight", float_array(sample_weight, "sample_weight"), 0)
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
