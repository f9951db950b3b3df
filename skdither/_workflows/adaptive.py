"""``AdaptiveDither``: choose each dither from the readings so far."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdither._posterior.conclusion import conclude
from skdither._posterior.findings import Finding
from skdither._posterior.flags import flag_the_empty
from skdither._posterior.tracker import Tracker
from skdither._readings.arguments import ROUNDINGS, check_confidence, check_count, make_generator
from skdither._readings.block import Origin
from skdither._readings.containers import numeric_array
from skdither._readings.driver import store
from skdither._readings.labels import Labels
from skdither._readings.quantities import Quantities
from skdither._readings.readings import GRID_SLACK, to_floats
from skdither._readings.units import in_unit
from skdither._types import Array, Fields, Seed
from skdither._workflows.result import Estimate, build_estimate
from skdither.theory._arguments import at_least, one_of, positive

_QUANTITIES_AT_ONCE = 512


class AdaptiveDither:
    """A closed loop for instruments that can set the dither before each reading.

    Each dither puts a threshold of the quantizer next to the current estimate, where a reading tells most. The
    mean squared error nears πσ²/(2K), however coarse the step. Time and memory per reading are constant.

    Parameters
    ----------
    delta : float or array-like of shape (n_quantities,)
        The quantizer's step.
    sigma : float or array-like of shape (n_quantities,)
        The Gaussian noise before the quantizer. The loop converges if it is off by a factor of three. If it is
        stated too low, the interval is too narrow for the first few hundred readings, so err high.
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
    >>> loop = AdaptiveDither(delta=1, sigma=0.01, random_state=0)
    >>> for _ in range(100):
    ...     loop.tell(np.round(41.3 + rng.normal(0, 0.01) + loop.ask()))
    >>> loop.result().location.round(2)
    array([41.3])
    """

    def __init__(
        self,
        *,
        delta: ArrayLike,
        sigma: ArrayLike,
        n_quantities: int = 1,
        dither_step: ArrayLike | None = None,
        rounding: str = "nearest",
        random_state: Seed = None,
    ) -> None:
        shape = (check_count("n_quantities", n_quantities),)
        self._labels = labels = Labels.of_settings(shape[0], delta, sigma, dither_step)
        one_of("rounding", rounding, ROUNDINGS)
        self._rounding = rounding
        self._delta = np.full(shape, positive("delta", labels.match("delta", delta)))
        self._ratio = at_least("sigma", labels.match("sigma", sigma), 0) / self._delta
        self._dither_step = None
        if dither_step is not None:
            self._dither_step = positive("dither_step", labels.match("dither_step", dither_step)).copy()
            if (self._dither_step > 0.5 * self._delta * (1 + 1e-9)).any():
                raise ValueError(f"dither_step must be at most half of delta to move a threshold; got {dither_step!r}.")
        self._generator = make_generator(random_state)
        self._tracker = Tracker.start(self._ratio)
        # Each quantity's first code, in two parts so that a large integer keeps its digits.
        self._offset, self._first_code = np.zeros(shape), np.zeros(shape)
        self._pending: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"_labels": Labels(state["_delta"].shape)} | state, _tracker=Tracker(**vars(state["_tracker"]))
        )

    def ask(self) -> Array:
        """The dither to add before the next reading, of shape (n_quantities,) and within half a step.

        Asking again before :meth:`tell` gives the same dither.
        """
        if self._pending is None:
            steps = 0.5 - self._tracker.target()
            if (unread := self._tracker.count == 0).any():
                steps[unread] = self._generator.random(unread.sum())
            dither = (steps - np.round(steps)) * self._delta
            if self._dither_step is not None:
                most = np.floor(0.5 * self._delta / self._dither_step + 1e-9)
                dither = np.clip(np.round(dither / self._dither_step), -most, most) * self._dither_step
            self._pending = np.clip(dither, -0.5 * self._delta, 0.5 * self._delta)
        return self._pending.copy()

    def tell(self, quantized: ArrayLike) -> None:
        """Take the converter's raw output under the dither last asked for, one value per quantity.

        NaN is a missed reading. A refused call changes nothing, so it can be made again.
        """
        if self._pending is None:
            raise RuntimeError("Call ask() and apply its dither before each tell().")
        labels = self._labels
        if isinstance(quantized, dict | pd.Series) and len(quantized) == len(self._delta):
            # Without labelled settings, the first labelled readings fix the order.
            labels = replace(labels, axes=labels.axes or Labels.of_settings(len(self._delta), quantized).axes)
            quantized = [quantized[key] for key in labels.order("quantized", list(quantized.keys()))]
        if labels.unit is not None:
            quantized = in_unit("quantized", quantized, labels.unit, position=True)
        codes = np.atleast_1d(numeric_array(quantized, "quantized"))
        if codes.shape != self._delta.shape:
            raise ValueError(
                f"quantized must have one reading per quantity, shape {self._delta.shape}; got {codes.shape}."
            )
        column, offset = to_floats(codes[:, None])
        if np.isinf(column).any():
            raise ValueError("quantized includes an infinity. Mark a missed reading with NaN.")
        unread = self._tracker.count == 0
        first_offset, first_code = (
            np.where(unread, offset, self._offset),
            np.where(unread, column[:, 0], self._first_code),
        )
        steps = ((offset - first_offset) + (column[:, 0] - first_code)) / self._delta
        if (off_grid := np.abs(steps - np.round(steps)) > GRID_SLACK).any():
            raise ValueError(
                f"quantized[{off_grid.argmax()}] is not a whole number of steps from the first reading. "
                "Pass the converter's raw output, with the dither not subtracted, and check delta."
            )
        self._tracker = self._tracker.updated(np.round(steps) - self._pending / self._delta)
        self._offset, self._first_code, self._pending, self._labels = first_offset, first_code, None, labels

    def result(self, *, confidence: float = 0.95) -> Estimate:
        """The estimate and interval so far. Its fields have shape (n_quantities,), and are NaN before a reading."""
        confidence = check_confidence(confidence)
        count, size = self._tracker.count, len(self._delta)
        names = ("location", "low", "high", "standard_error", "trust")
        steps: Fields = {name: np.full(size, np.nan) for name in names}
        read = np.flatnonzero(count)
        for start in range(0, len(read), _QUANTITIES_AT_ONCE):
            rows = read[start : start + _QUANTITIES_AT_ONCE]
            summary, trust = self._tracker.summary(rows, confidence)
            store(steps, summary | {"trust": trust}, rows, size)
        origin = Origin(self._offset, self._first_code + 0.5 * self._delta * (self._rounding == "floor"), self._delta)
        found = {Finding.STEP_MISMATCH: steps["trust"] < 0.05}
        steps |= {"sigma": self._ratio, "n_outliers": 0 * count, "n_effective": count}
        fields = conclude(steps, found, count, origin, self._rounding)
        fields |= {name: origin.position(fields[name]) for name in names[:3]}
        fields |= {name: self._delta * fields[name] for name in ("standard_error", "sigma")}
        fields |= {"count": count, "regime": fields["regime"] * (count > 0)}
        flag_the_empty(fields["flags"], count)
        return build_estimate(Quantities(Labels((size,)), []), fields, self._delta, confidence)
