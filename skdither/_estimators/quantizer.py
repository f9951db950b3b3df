"""The dithered quantizer, as a transformer."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdither._estimators.inputs import fitted_labels, from_matrix, remember
from skdither._kernels import DITHERS, SUBTRACTIVE, draw_dither, encode, quantize
from skdither._readings import (
    INFINITE,
    Instrument,
    Labels,
    Quantities,
    Unit,
    check_count,
    check_instrument,
    make_generator,
    warn_of_precision,
)
from skdither._stored import Stored
from skdither._types import Array, Seed
from skdither.theory import at_least, one_of

USUAL_DITHER = 1 / 3
"""The standard deviation of Gaussian dither, in steps, unless another is given."""


@dataclass(frozen=True)
class Quantized(Stored):
    """One pass through the quantizer. Each field has the shape, unit and labels of the input."""

    readings: Any
    """What ``transform`` returns: the codes, less the dither if it is subtractive."""
    codes: Any
    """The converter's raw output, a whole number of steps, or with ``edges`` the code's number."""
    dither: Any
    """What was added before the converter."""


class DitheredQuantizer(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Simulate a converter: add dither, round to a step, and subtract the dither again.

    Each call draws fresh dither. ``fit`` starts the sequence anew, so a seed reproduces all of it.

    Parameters
    ----------
    delta : float or array-like of shape (n_features,), default=1.0
        The step.
    dither : {"uniform", "stratified", "gaussian", None}, default="uniform"
        ``"uniform"`` is independent over one step. ``"stratified"`` spreads the values of each call
        evenly over the step, with one random shift and in random order. Both are subtracted.
        ``"gaussian"`` is not, so like None it gives plain readings.
    dither_sigma : float, array-like of shape (n_features,) or None, default=None
        Standard deviation of Gaussian dither. None means a third of the step; :func:`skdither.advise` gives
        the best value.
    rounding : {"nearest", "floor"}, default="nearest"
        ``"floor"`` truncates, which leaves the readings half a step low.
    limits : tuple of two or None, default=None
        The lowest and highest code, each a multiple of the step or None.
    edges : array-like of shape (n_codes + 1,) or None, default=None
        In place of ``delta``: the code is k for an input from ``edges[k]`` up to ``edges[k + 1]``. Dither is scaled
        to the median width, and is counted in such widths when it is subtracted from a code.
    random_state : int, RandomState, Generator or None, default=None
        The source of the dither.
    axis : {0, 1}, default=0
        The axis along which the repeats lie, and so along which ``"stratified"`` is even. Before a
        :class:`BurstTransformer` it is 1.

    Examples
    --------
    >>> signal = [[0.3], [0.3], [0.3], [0.3]]
    >>> DitheredQuantizer(dither=None).fit_transform(signal).ravel()
    array([0., 0., 0., 0.])
    >>> record = DitheredQuantizer(random_state=0).fit(signal).quantize(signal)
    >>> bool((record.readings == record.codes - record.dither).all())
    True
    """

    _unit: Unit = None
    _columns: list[Any] | None = None
    _bypassed = False
    """Whether the signal passes unchanged, as in the copy that ``recovery_score`` takes the truth from."""

    def __init__(
        self,
        *,
        delta: ArrayLike = 1.0,
        dither: str | None = "uniform",
        dither_sigma: ArrayLike | None = None,
        rounding: str = "nearest",
        limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        edges: ArrayLike | None = None,
        random_state: Seed = None,
        axis: int = 0,
    ) -> None:
        self.delta = delta
        self.dither = dither
        self.dither_sigma = dither_sigma
        self.rounding = rounding
        self.limits = limits
        self.edges = edges
        self.random_state = random_state
        self.axis = axis

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = self.dither is not None
        return tags

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Check the settings against ``X``, of shape (n_samples, n_features), and start the dither anew."""
        source, columns = from_matrix(X)
        self._read(columns)
        generator = make_generator(self.random_state)
        remember(self, source)
        self._generator = generator
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Quantize ``X``, of shape (n_samples, n_features), with fresh dither. NaN stays NaN."""
        return self._convert(X)[0]

    def quantize(self, X: ArrayLike) -> Quantized:
        """Like :meth:`transform`, but return ``.readings``, the raw ``.codes`` and the ``.dither`` used."""
        *parts, table = self._convert(X)
        if isinstance(table, pd.DataFrame):
            return Quantized(*(pd.DataFrame(part, index=table.index, columns=table.columns) for part in parts))
        return Quantized(*parts)

    def draw_dither(self, n_readings: int) -> Array:
        """The dither for the next ``n_readings``, of shape (n_readings, n_features), to load into a DAC.

        Before ``fit`` there is a column for each ``delta``, and each call starts from ``random_state``.
        """
        fitted = hasattr(self, "n_features_in_")
        n_steps = len(self.delta) if isinstance(self.delta, dict) else np.size(self.delta)
        labels = fitted_labels(self) if fitted else Labels.of_settings(n_steps, self.delta)
        _, scale = self._settings(labels)
        present = np.ones((check_count("n_readings", n_readings), *labels.shape), dtype=bool)
        return scale * self._draw(present, self._generator if fitted else make_generator(self.random_state))

    def _draw(self, present: Array, generator: np.random.Generator) -> Array:
        if self.axis == 1:
            return draw_dither(self.dither, present.T, generator).T
        return draw_dither(self.dither, present, generator)

    def _settings(self, labels: Labels) -> tuple[Instrument, Array]:
        """The converter, and what turns standard dither into the readings' unit."""
        one_of("dither", self.dither, DITHERS)
        if not isinstance(self.axis, Integral) or self.axis not in (0, 1):
            raise ValueError(f"axis must be 0 for repeats down a column, or 1 for along a row; got {self.axis!r}.")
        is_default_step = isinstance(self.delta, float) and self.delta == 1
        delta = None if self.edges is not None and is_default_step else self.delta
        instrument = check_instrument(labels, delta, None, self.limits, self.rounding, self.edges)
        for limit in (instrument.low, instrument.high):
            steps = np.nan_to_num(limit / (instrument.delta if self.edges is None else 1), posinf=0, neginf=0)
            if (np.abs(steps - np.round(steps)) > 1e-3).any():
                raise ValueError(f"limits must be codes, which are multiples of delta; got {self.limits!r}.")
        spread = instrument.delta * USUAL_DITHER
        if self.dither_sigma is not None:
            spread = at_least("dither_sigma", labels.match("dither_sigma", self.dither_sigma), 0)
        return instrument, spread if self.dither == "gaussian" else instrument.delta

    def _read(self, columns: Quantities) -> tuple[Array, Instrument, Array]:
        readings = columns.readings
        values, offset = readings.all_floats()
        if (infinite := np.isinf(values).any(axis=1)).any():
            raise ValueError(f"The readings in {readings.name(int(infinite.argmax()))} {INFINITE}")
        signal = values.T + offset
        warn_of_precision(readings, signal)
        return signal, *self._settings(columns.labels)

    def _convert(self, X: ArrayLike) -> tuple[Array, Array, Array, Any]:
        check_is_fitted(self)
        source, columns = from_matrix(X, self)
        signal, instrument, scale = self._read(columns)
        if self._bypassed:
            return signal, signal, 0 * signal, source.data
        dither = scale * self._draw(~np.isnan(signal), self._generator)
        if instrument.edges is None:
            codes, subtracted = instrument.delta * quantize((signal + dither) / instrument.delta, self.rounding), dither
        else:
            codes, subtracted = encode(signal + dither, instrument.edges), dither / instrument.delta
        codes = np.clip(codes, instrument.low, instrument.high)
        return codes - subtracted if self.dither in SUBTRACTIVE else codes.copy(), codes, dither, source.data
