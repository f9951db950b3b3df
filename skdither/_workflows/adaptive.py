"""``AdaptiveDither``: choose each dither from the readings so far."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdither._checks import flag_the_empty
from skdither._models import Tracker, summarise_loop
from skdither._readings import (
    EXACT_INTEGERS,
    GRID_SLACK,
    Instrument,
    Labels,
    Origin,
    Quantities,
    check_confidence,
    check_count,
    check_instrument,
    has_index,
    in_readings_unit,
    in_unit,
    is_data_array,
    make_generator,
    numeric_array,
    store,
    to_floats,
)
from skdither._stored import Stored
from skdither._types import Array, Fields, Seed
from skdither._workflows.result import Estimate, build_estimate
from skdither.theory import positive

_QUANTITIES_AT_ONCE = 512
_FAR = 20
"""Steps from the origin beyond which a code may be an outlier, and so need not be on the grid."""


class AdaptiveDither(Stored):
    """A closed loop for instruments that can set the dither before each reading.

    Each dither puts a threshold of the quantizer next to the current estimate, where a reading tells most. The
    mean squared error nears πσ²/(2K), however coarse the step. Time and memory per reading are constant.
    Outliers are set aside, and a value that moves is flagged.

    Parameters
    ----------
    delta : float or array-like of shape (n_quantities,)
        The quantizer's step.
    sigma : float, array-like of shape (n_quantities,) or None, default=None
        The Gaussian noise before the quantizer. None learns it, for a little more error. If it is stated too low,
        the interval is too narrow for the first few hundred readings.
    limits : tuple of two or None, default=None
        The converter's lowest and highest output; either may be None. A reading there is only a bound.
    n_quantities : int, default=1
        How many quantities are read at once, each with a dither of its own.
    dither_step : float, array-like of shape (n_quantities,) or None, default=None
        The resolution of the DAC, at most half of ``delta``. Every dither is then a multiple of it.
    rounding : {"nearest", "floor"}, default="nearest"
        ``"floor"`` is for a converter that truncates.
    random_state : int, RandomState, Generator or None, default=None
        The source of the first dither.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> loop = AdaptiveDither(delta=1, random_state=0)
    >>> for _ in range(100):
    ...     loop.tell(np.round(41.3 + rng.normal(0, 0.01) + loop.ask()))
    >>> loop.result().location.round(2)
    array([41.3])
    """

    def __init__(
        self,
        *,
        delta: ArrayLike,
        sigma: ArrayLike | None = None,
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        n_quantities: int = 1,
        dither_step: ArrayLike | None = None,
        rounding: str = "nearest",
        random_state: Seed = None,
    ) -> None:
        n = check_count("n_quantities", n_quantities)
        if isinstance(sigma, str):
            raise ValueError(f"sigma must be a number, one per quantity, or None; got {sigma!r}.")
        self._labels = Labels.of_settings(
            n, delta, sigma, dither_step, *(limits if isinstance(limits, tuple | list) else ())
        )
        instrument = check_instrument(self._labels, delta, sigma, limits, rounding)
        self._rounding, self._delta = rounding, np.full(n, instrument.delta)
        self._ratio = instrument.sigma / self._delta
        self._limits = np.full(n, instrument.low), np.full(n, instrument.high)
        self._dither_step = None
        if dither_step is not None:
            self._dither_step = positive("dither_step", self._labels.match("dither_step", dither_step)).copy()
            if (self._dither_step > 0.5 * self._delta * (1 + 1e-9)).any():
                raise ValueError(f"dither_step must be at most half of delta to move a threshold; got {dither_step!r}.")
        self._generator = make_generator(random_state)
        self._tracker = Tracker.start(n, None if sigma is None else self._ratio)
        # Each quantity's origin is one of its codes, in two parts so that a large integer keeps its digits.
        self._offset, self._first_code = np.zeros(n), np.zeros(n)
        self._code_changed = np.zeros(n, dtype=bool)
        self._pending: Array | None = None

    def ask(self) -> Array:
        """The dither to add before the next reading, of shape (n_quantities,) and within half a step.

        Asking again before :meth:`tell` gives the same dither.
        """
        if self._pending is None:
            # No threshold lies beyond a rail, so there the dither leans as far back as it can.
            low, high = ((limit - self._offset - self._first_code) / self._delta for limit in self._limits)
            steps = 0.5 - np.clip(self._tracker.target(), low + 1e-9, high - 1e-9)
            if (unread := self._tracker.memory.count == 0).any():
                steps[unread] = self._generator.random(unread.sum())
            dither = (steps - np.round(steps)) * self._delta
            if self._dither_step is not None:
                most = np.floor(0.5 * self._delta / self._dither_step + 1e-9)
                dither = np.clip(np.round(dither / self._dither_step), -most, most) * self._dither_step
            self._pending = np.clip(dither, -0.5 * self._delta, 0.5 * self._delta)
        return self._pending.copy()

    def tell(self, quantized: ArrayLike) -> None:
        """Take the converter's raw output under the dither last asked for, one value per quantity.

        NaN is a missed reading. A Series or dict is matched by label. A refused call changes nothing, so it can be
        made again.
        """
        if self._pending is None:
            raise RuntimeError("Call ask() and apply its dither before each tell().")
        code, offset, labels = self._read(quantized)
        # An error code such as 9.9e37 would leave no digits for the readings after it, so it is never the origin.
        unread = (self._tracker.memory.count == 0) & ~(np.abs(code) > EXACT_INTEGERS * self._delta)
        origin = np.where(unread, offset, self._offset), np.where(unread, np.nan_to_num(code), self._first_code)
        steps = np.clip(((offset - origin[0]) + (code - origin[1])) / self._delta, -1e60, 1e60)
        off_grid = np.abs(steps - np.round(steps)) > GRID_SLACK
        if (wrong := off_grid & (np.abs(steps) < _FAR) & (np.abs(self._tracker.memory.median) < _FAR)).any():
            raise ValueError(
                f"quantized[{wrong.argmax()}] is not a whole number of steps from the first reading. "
                "Pass the converter's raw output, with the dither not subtracted, and check delta."
            )
        below, above = (
            sign * (code + offset - limit) / self._delta for sign, limit in zip((-1, 1), self._limits, strict=True)
        )
        if (outside := np.maximum(below, above) > 0.5).any():
            raise ValueError(f"quantized[{outside.argmax()}] lies outside limits. Check them, or pass NaN to skip it.")
        steps = np.where(off_grid, steps, np.round(steps))
        n_below, n_above = (np.ceil(np.nan_to_num(-each, nan=np.inf) - 0.5).clip(0) for each in (below, above))
        tracker = self._tracker.updated(steps - self._pending / self._delta, n_below, n_above)
        self._code_changed = self._code_changed | (np.abs(steps) > 0.5)
        # If the first code was an outlier, the origin moves to one among the good readings.
        if (
            moves := (np.abs(steps) > _FAR) & (np.abs(steps - tracker.memory.median) < 2) & (np.abs(steps) < 1e15)
        ).any():
            tracker = tracker.shifted(np.where(moves, steps, 0))
            origin = np.where(moves, offset, origin[0]), np.where(moves, code, origin[1])
        self._tracker, (self._offset, self._first_code), self._pending, self._labels = tracker, origin, None, labels

    def _read(self, quantized: Any) -> tuple[Array, Array, Labels]:
        """The codes in the quantities' order, as floats about an offset; and the labels, which they may bring."""
        labels, n = self._labels, len(self._delta)
        if is_data_array(quantized) and has_index(quantized):
            quantized = quantized.to_series()
        if isinstance(quantized, dict | pd.Series) and len(quantized) == n:
            labels = replace(labels, axes=labels.axes or Labels.of_settings(n, quantized).axes)
            quantized = [quantized[key] for key in labels.order("quantized", list(quantized.keys()))]
        if labels.unit is not None:
            quantized = in_unit("quantized", quantized, labels.unit, position=True)
        codes = np.atleast_1d(numeric_array(quantized, "quantized"))
        if codes.shape != (n,):
            raise ValueError(f"quantized must have one reading per quantity, shape {(n,)}; got {codes.shape}.")
        column, offset = to_floats(codes[:, None])
        if np.isinf(column).any():
            raise ValueError("quantized includes an infinity. Mark a missed reading with NaN.")
        return column[:, 0], offset, labels

    def result(self, *, confidence: float = 0.95) -> Estimate:
        """The estimate and interval so far. Its fields have shape (n_quantities,), and are NaN before a reading."""
        confidence = check_confidence(confidence)
        count, n = self._tracker.memory.count, len(self._delta)
        fields: Fields = {name: np.full(n, np.nan) for name in ("location", "low", "high", "standard_error")}
        fields |= {"regime": np.zeros(n, np.int8), "n_outliers": np.zeros(n, np.int64), "n_effective": np.zeros(n)}
        of_sigma = "sigma", "sigma_low", "sigma_high"
        fields |= {name: np.empty(n) for name in of_sigma} | {"flags": np.empty(n, object), "count": count}
        instrument = Instrument(self._delta, self._ratio * self._delta, *self._limits, self._rounding)
        origin = Origin(self._offset, self._first_code + self._delta * instrument.truncation, self._delta)
        read = np.flatnonzero(count)
        for start in range(0, len(read), _QUANTITIES_AT_ONCE):
            rows = read[start : start + _QUANTITIES_AT_ONCE]
            where = origin.select(rows), instrument.select(rows)
            part = summarise_loop(self._tracker, rows, self._code_changed[rows], *where, confidence)
            store(fields, in_readings_unit(part, origin.select(rows)), rows, n)
        as_stated = self._tracker.stated | (count == 0)
        fields |= {name: np.where(as_stated, instrument.sigma, fields[name]) for name in of_sigma}
        flag_the_empty(fields["flags"], count)
        return build_estimate(Quantities(Labels((n,)), []), fields, self._delta, confidence)
